"""Errors that the rows of a group share alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, record, replaced
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Clusters
from blm_fn.noise.base import (
    ImpossibleNoise,
    Keep,
    Noise,
    Task,
    UnknownNoise,
    Variates,
    Wanted,
    bound_groups,
    common_size,
    filled,
    named,
    read_groups,
)
from blm_fn.structures import Whitened
from blm_fn.structures.parameters import Parameter, Range, uniform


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

    def __init__(self, rho: float, groups: ArrayLike | str) -> None:
        codes = read_groups(groups)
        self._set(groups, rho=self._checked(rho, codes), groups=codes)

    @staticmethod
    def _checked(rho: float, codes: Indices | str) -> float:
        rho = scalars.number(rho, "rho", above=-1, below=1)
        largest = _largest(codes)
        if (1 - rho) + largest * rho <= 1e-14:
            raise ImpossibleNoise(
                f"rho must be above -1/{largest - 1} for a group of {largest} rows to have a "
                f"positive definite covariance; got {rho!r}."
            )
        return rho

    def _wanted(self) -> list[Wanted]:
        return named((self.groups, "labels"))

    def _bound(self, variates: Variates) -> Noise:
        return replaced(self, groups=bound_groups(self.groups, variates))

    def _size(self) -> int | None:
        return common_size(groups=self.groups)

    def _blocks(self, n: int) -> Indices:
        codes: Indices = filled(self.groups)
        return codes

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        codes = self._blocks(n)
        shared = np.full(codes.max(initial=-1) + 1, self._checked(self.rho, codes[keep]))
        return Clusters(1 - self.rho, shared, codes[keep])

    def _learns(self) -> list[str]:
        return ["rho"]

    def _parameters(self, task: Task) -> list[Parameter]:
        largest = _largest(filled(self.groups)[task.kept])
        return [uniform("rho", self.rho, Range(-1 / max(largest - 1, 1), 1))._replace(null=0.0)]

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        return (_UnknownExchangeable if free else UnknownNoise)(self, free, task.kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        """Whether ρ suits the groups' sizes is checked on the rows that are kept."""
        rho = scalars.number(values.get("rho", self.rho), "rho", above=-1, below=1)
        return replaced(self, rho=rho)

    def _stated(self) -> dict[str, float]:
        return {"rho": self.rho}


def _largest(groups: Indices | str) -> int:
    return 1 if isinstance(groups, str) else int(np.bincount(groups, minlength=1).max())


class _UnknownExchangeable(UnknownNoise):
    """R has the eigenvalue 1 + (m − 1)ρ on the mean of a group of m, and 1 − ρ on the rest."""

    blocks: Indices

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        sizes = np.bincount(self.blocks)
        within = 1 - settings
        between = within + sizes * settings
        sums = [[np.bincount(self.blocks, column) for column in each] for each in columns]
        means = np.array(sums) / sizes
        whitened = (columns - means[..., self.blocks]) / np.sqrt(within)[:, None]
        whitened += (means / np.sqrt(between)[:, None])[..., self.blocks]
        log_det = np.log(between).sum(axis=1) + (sizes - 1).sum() * np.log(within[:, 0])
        return Whitened(whitened, log_det)
