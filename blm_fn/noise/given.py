"""Noises that are given by their numbers: a matrix, or a few factors."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, record, replaced
from blm_fn.errors import guarded
from blm_fn.inputs import arrays
from blm_fn.linalg import low_rank_parts
from blm_fn.linalg.covariance import Covariance, Diagonal, Full, Woodbury
from blm_fn.linalg.triangular import row_squares, semidefinite_root
from blm_fn.noise.base import BoundNoise, Keep, Noise, Values, differs_from_one
from blm_fn.structures import Name, Parameter, Task
from blm_fn.structures.parameters import ratio

_SCALE = Name("scale")


@record
class Dense(Noise):
    """Any (n, n) covariance Σ, factorised once.

    It may be singular where only a prediction is asked of it, as when a new row repeats a given
    one. Rows that are absorbed need it to be positive definite.

    >>> Dense([[1.0, 0.5], [0.5, 1.0]])
    Dense(covariance=<2 x 2 array>)
    """

    covariance: Array

    @guarded
    def __init__(self, covariance: ArrayLike) -> None:
        self._set(covariance, covariance=arrays.symmetric(covariance, "covariance"))
        if self._whole().cholesky[1] is not None:
            semidefinite_root(self.covariance, "covariance")

    def _whole(self) -> Full:
        if "_full" not in self.__dict__:
            self.__dict__["_full"] = Full(self.covariance)
        full: Full = self.__dict__["_full"]
        return full

    def _size(self) -> int:
        return len(self.covariance)

    def _is_weighted(self) -> bool:
        return differs_from_one(self.covariance.diagonal())

    def _bind(self, n: int, keep: Keep) -> _BoundDense:
        return _BoundDense(self, n, keep)


class _BoundDense(BoundNoise[Dense]):
    def covariance(self, learnt: Values) -> Covariance:
        if isinstance(self.keep, slice):
            return self.noise._whole()
        return Full(self.noise.covariance[np.ix_(self.keep, self.keep)])


@record
class LowRank(Noise):
    """Σ = D + ZZ′: a positive `diagonal`, a number or (n,), and `factors` Z of shape (n, k).

    >>> LowRank(1.0, [[1.0], [2.0]])
    LowRank(diagonal=[1, 1], factors=<2 x 1 array>)
    """

    diagonal: Array
    factors: Array

    _learns_scales: ClassVar = True

    def __init__(self, diagonal: ArrayLike, factors: ArrayLike) -> None:
        d, Z = low_rank_parts(diagonal, factors)
        self._set(factors, diagonal=d, factors=Z)

    def _size(self) -> int:
        return len(self.diagonal)

    def _learns(self) -> list[Name]:
        return [_SCALE]

    def _with(self, learnt: Values) -> Noise:
        return replaced(self, factors=self.factors * learnt.get(_SCALE, 1.0))

    def _is_weighted(self) -> bool:
        return differs_from_one(self.diagonal + row_squares(self.factors))

    def _bind(self, n: int, keep: Keep) -> _BoundLowRank:
        return _BoundLowRank(self, n, keep)


class _BoundLowRank(BoundNoise[LowRank]):
    """The one parameter multiplies the factors."""

    def covariance(self, learnt: Values) -> Covariance:
        variances = self.noise.diagonal[self.keep]
        factors = self.noise.factors[self.keep] * learnt.get(_SCALE, 1.0)
        return Woodbury(Diagonal(len(variances), variances), factors)

    def learnable(self, task: Task) -> list[Parameter]:
        factors = self.noise.factors
        size = float(np.mean(factors**2 / self.noise.diagonal[:, None])) * factors.shape[1]
        unit = 1 / math.sqrt(size) if size > 0 else 1.0  # at which the factors match the diagonal
        return [ratio(_SCALE, 1.0, unit)._replace(starts=(unit / 5, unit, 5 * unit))]
