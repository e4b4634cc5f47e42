"""What a compact fit keeps in place of its rows."""

from __future__ import annotations

from typing import NoReturn

import attrs

from blm_fn._record import Record, record
from blm_fn.errors import InputError
from blm_fn.formula.fitting.encoder import ResponseSums
from blm_fn.formula.language.sketches import Sketch
from blm_fn.formula.language.tallies import Tally
from blm_fn.noise import Noise
from blm_fn.noise.arguments import learnable, remarks_on, values_of
from blm_fn.noise.base import Keep
from blm_fn.structures import Name


@record
class Digest(Record):
    """What the report and the marginal means need of some rows."""

    n: int
    sums: ResponseSums
    r_squared: float | None  # None where it is not defined
    cautions: tuple[str, ...]  # those that the residuals gave
    sketches: dict[str, Sketch] = attrs.field(eq=False)  # of the columns of the fixed terms
    tally: Tally | None = attrs.field(eq=False)  # None once it is no longer small
    anchor: float | None  # of the left side's inverse, if it has one


@record
class DescribedNoise(Noise):
    """What a report says of a noise that had values for each row, without those values."""

    values: tuple[tuple[Name, float], ...]
    learns: tuple[Name, ...]
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, noise: Noise) -> DescribedNoise:
        values = tuple(values_of(noise).items())
        return cls(values, tuple(learnable(noise)), tuple(remarks_on(noise)))

    def __init__(
        self,
        values: tuple[tuple[Name, float], ...],
        learns: tuple[Name, ...],
        remarks: tuple[str, ...],
    ) -> None:
        self._set(None, values=values, learns=learns, remarks=remarks)

    def _bind(self, n: int, keep: Keep) -> NoReturn:
        raise InputError("The noise had values for each row, and a compact fit has no rows.")

    def _learns(self) -> list[Name]:
        return list(self.learns)

    def _stated(self) -> dict[Name, float]:
        return dict(self.values)

    def _remarks(self) -> list[str]:
        return list(self.remarks)
