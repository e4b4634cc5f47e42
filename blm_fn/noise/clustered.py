"""Errors that the rows of a group share alike."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, Mask, record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import group_codes
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Clusters
from blm_fn.noise.base import Noise, UnknownNoise
from blm_fn.structures import Whitened
from blm_fn.structures.parameters import Parameter, Range, uniform


@record
class Exchangeable(Noise):
    """Correlation ρ between any two rows of a group, and none between groups.

    `groups` has one label per row. With m rows in the largest group, −1/(m − 1) < ρ < 1.

    >>> Exchangeable(0.3, [7, 7, 9])
    Exchangeable(rho=0.3, groups=[0, 0, 1])
    """

    rho: float
    groups: Indices

    def __init__(self, rho: float, groups: ArrayLike) -> None:
        codes = group_codes(groups, "groups")
        self._set(groups, rho=self._checked(rho, codes), groups=codes)

    @staticmethod
    def _checked(rho: float, codes: Indices) -> float:
        rho = scalars.number(rho, "rho", above=-1, below=1)
        largest = int(np.bincount(codes, minlength=1).max())
        if (1 - rho) + largest * rho <= 1e-14:
            raise InputError(
                f"rho must be above -1/{largest - 1} for a group of {largest} rows to have a "
                f"positive definite covariance; got {rho!r}."
            )
        return rho

    def _parameters(self) -> list[Parameter]:
        largest = int(np.bincount(self.groups, minlength=1).max())
        return [uniform("rho", self.rho, Range(-1 / max(largest - 1, 1), 1))]

    def _unknown(
        self, free: Sequence[Parameter], kept: Mask, given: Collection[str]
    ) -> UnknownNoise:
        return _UnknownExchangeable(self, free, kept) if free else UnknownNoise(self, free, kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        return replaced(self, rho=self._checked(values.get("rho", self.rho), self.groups))

    def _size(self) -> int:
        return len(self.groups)

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        shared = np.full(self.groups.max(initial=-1) + 1, self.rho)
        return Clusters(1 - self.rho, shared, self.groups[keep])


class _UnknownExchangeable(UnknownNoise):
    """R has the eigenvalue 1 + (m − 1)ρ on the mean of a group of m, and 1 − ρ on the rest."""

    def __init__(self, noise: Exchangeable, free: Sequence[Parameter], kept: Mask) -> None:
        super().__init__(noise, free, kept)
        _, self.codes, self.sizes = np.unique(
            noise.groups[kept], return_inverse=True, return_counts=True
        )

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        within = 1 - settings
        between = within + self.sizes * settings
        means = np.array([np.bincount(self.codes, column) for column in columns]) / self.sizes
        whitened = (columns - means[:, self.codes]) / np.sqrt(within)[:, None]
        whitened += (means / np.sqrt(between)[:, None])[:, :, self.codes]
        log_det = np.log(between).sum(axis=1) + (self.sizes - 1).sum() * np.log(within[:, 0])
        return Whitened(whitened, log_det)
