"""Errors that the rows of a group share alike."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, record
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Clusters
from blm_fn.noise.base import (
    BoundNoise,
    ImpossibleNoise,
    Keep,
    Noise,
    RowFields,
    Values,
    per_row,
    read_groups,
)
from blm_fn.structures import Parameter, Range, Task, Whitened
from blm_fn.structures.parameters import plain_name, uniform


@record
class Exchangeable(Noise):
    """Correlation ρ between any two rows of a group, and none between groups.

    `groups` has one label per row, or is a column's name. With m rows in the largest group,
    −1/(m − 1) < ρ < 1.

    >>> Exchangeable(0.3, [7, 7, 9])
    Exchangeable(rho=0.3, groups=[0, 0, 1])
    """

    rho: float
    groups: Indices | str

    _row_fields: ClassVar[RowFields] = {"groups": "labels"}
    _learnt_fields: ClassVar = ("rho",)

    def __init__(self, rho: float, groups: ArrayLike | str) -> None:
        codes = read_groups(groups)
        self._set(groups, rho=_checked(rho, _largest(codes)), groups=codes)

    def _bind(self, n: int, keep: Keep) -> _BoundExchangeable:
        return _BoundExchangeable(self, n, keep)


def _largest(groups: Indices | str) -> int:
    return 1 if isinstance(groups, str) else int(np.bincount(groups, minlength=1).max())


def _checked(rho: float, largest: int) -> float:
    rho = scalars.number(rho, "rho", above=-1, below=1)
    if (1 - rho) + largest * rho <= 1e-14:
        raise ImpossibleNoise(
            f"rho must be above -1/{largest - 1} for a group of {largest} rows to have a "
            f"positive definite covariance; got {rho!r}."
        )
    return rho


class _BoundExchangeable(BoundNoise[Exchangeable]):
    is_batched = True

    def __init__(self, noise: Exchangeable, n: int, keep: Keep) -> None:
        super().__init__(noise, n, keep)
        self.codes = self.groups()[keep]
        self.largest = _largest(self.codes)

    def groups(self) -> Indices:
        return per_row(self.noise.groups)

    def covariance(self, learnt: Values) -> Covariance:
        rho = _checked(learnt.get("rho", self.noise.rho), self.largest)
        return Clusters(1 - rho, np.full(self.codes.max(initial=-1) + 1, rho), self.codes)

    def learnable(self, task: Task) -> list[Parameter]:
        within = Range(-1 / max(self.largest - 1, 1), 1)
        return [uniform(plain_name("rho"), self.noise.rho, within)._replace(null=0.0)]

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        """R has the eigenvalue 1 + (m − 1)ρ on the mean of a group of m, and 1 − ρ on the rest."""
        assert self.blocks is not None
        sizes = np.bincount(self.blocks)
        within = 1 - settings
        between = within + sizes * settings
        sums = [[np.bincount(self.blocks, column) for column in each] for each in columns]
        means = np.array(sums) / sizes
        whitened = (columns - means[..., self.blocks]) / np.sqrt(within)[:, None]
        whitened += (means / np.sqrt(between)[:, None])[..., self.blocks]
        log_det = np.log(between).sum(axis=1) + (sizes - 1).sum() * np.log(within[:, 0])
        return Whitened(whitened, log_det)
