"""The way from a formula to the verbs: through the core's, or through those of `mixed`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import attrs
import numpy as np

from blm_fn import mixed
from blm_fn._record import Array, Data, Indices, Record, record, replaced
from blm_fn.conjugate import (
    Average,
    Belief,
    Fitted,
    Law,
    NormalGammaPosterior,
    NormalPosterior,
    Posterior,
    weighted_of,
)
from blm_fn.conjugate.parameters import marginal
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.shifts import shifted
from blm_fn.formula.fitting.clocks import Clock, clock_among
from blm_fn.formula.fitting.reading import Reading
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.variables import Variables
from blm_fn.inputs.columns import Column
from blm_fn.noise import Noise
from blm_fn.noise.arguments import remarks_on, series_of

AnyPosterior: TypeAlias = (
    NormalGammaPosterior
    | NormalPosterior
    | Average[Posterior]
    | mixed.Posterior
    | Average[mixed.Posterior]
)


class Learning(NamedTuple):
    """What to do about the unknown parameters."""

    method: str
    fixed: str | Iterable[str]
    progress: bool
    priors: Mapping[str, Any]


@record
class Route(Record, ABC):
    """A subclass turns tables into one family's arguments. Each `posterior` is one that it gave."""

    reading: Reading
    noise: Noise | None  # with any values that were tuned
    tuned: tuple[tuple[str, float], ...] = attrs.field(default=(), kw_only=True)  # those, by name
    clock: Clock | None = attrs.field(default=None, kw_only=True, eq=False)

    @abstractmethod
    def fitted(self, prior: Belief, learning: Learning) -> tuple[Self, AnyPosterior]:
        """The route with what it has learnt, and the posterior."""

    @abstractmethod
    def predictive(
        self,
        posterior: AnyPosterior,
        table: Data,
        noise: Noise | None,
        continuing: bool,
        missing: str,
    ) -> Law: ...

    @abstractmethod
    def latent(
        self, posterior: AnyPosterior, table: Data, effects: bool, joint: bool, missing: str
    ) -> Law | JointLaw: ...

    @abstractmethod
    def left_out(self, posterior: AnyPosterior, lenient: bool) -> Law:
        """Each row's law given the others. `lenient` is as in `leave_one_out`."""

    @abstractmethod
    def values(self, posterior: AnyPosterior, unit: float) -> dict[str, float]:
        """Each parameter as it was tuned or given, in a report's terms, given the noise's sd."""

    @abstractmethod
    def series(self, posterior: AnyPosterior) -> Indices | None:
        """The series of each of the table's rows, if the noise takes them as steps in time."""

    def with_clock(self, posterior: AnyPosterior, columns: Mapping[str, Column]) -> Self:
        """The route, with the one of the terms' columns that counts those steps, if any does."""
        if (series := self.series(posterior)) is None:
            return self
        return replaced(self, clock=clock_among(columns, series, self.reading.labels))

    def check_sequel(self, new: Variables, spanning: Noise | None) -> None:
        """Warn if the clock says that new rows are not the next steps, as a noise takes them."""
        series = series_of(spanning, len(self.reading.kept) + len(new.kept))
        if self.clock is not None and series is not None and self.clock.name in new.arrived:
            self.clock.check_sequel(new.arrived[self.clock.name], series)

    def population(
        self, posterior: Fitted, table: Data, joint: bool, missing: str
    ) -> Law | JointLaw:
        """`latent` without the effects."""
        X, variables = self.reading.new_rows(table, missing)
        law: Law | JointLaw = marginal(posterior, X, joint=joint)
        return shifted(law, self.reading.offset(variables))

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that label the rows' groups."""
        return ()

    @property
    def has_known_errors(self) -> bool:
        """Whether each row came with its standard error."""
        return False

    def predicts(self, columns: Iterable[str]) -> bool:
        """Whether a table with these columns has a band for new data, wherever its rows are."""
        return True

    def counts(self, posterior: AnyPosterior) -> list[str]:
        """The number of each group's levels, in words."""
        return []

    def shares(self, posterior: AnyPosterior) -> dict[str, float]:
        """R² and its kin, by name."""
        has_terms = bool(matrix_of(self.reading.design).terms)
        return {"R²": self.r_squared(posterior)} if has_terms else {}

    @abstractmethod
    def learnt_noise(self, posterior: AnyPosterior) -> Noise | None:
        """The noise with its strata, at one member's values."""

    def remarks(self, posterior: AnyPosterior) -> list[str]:
        """What a reader needs to know to read the parameters."""
        return remarks_on(self.learnt_noise(posterior))

    @abstractmethod
    def weights(self, posterior: AnyPosterior) -> Array | None:
        """The weights of the rows kept, if the noise is no more than weights."""

    def least_squares_weights(self, posterior: AnyPosterior) -> Array | None:
        """The rows' `weights` if the fit is by least squares; None otherwise."""
        if self.groups or self.tuned or isinstance(posterior, Average):
            return None
        state = weighted_of(posterior).members.specimen()
        return self.weights(posterior) if state.ledger.flat == state.p else None

    def r_squared(self, posterior: AnyPosterior) -> float:
        line = self.reading.line(posterior.trend.mean)
        weights = self.weights(posterior)
        return self.reading.r_squared(line, np.ones(len(line)) if weights is None else weights)
