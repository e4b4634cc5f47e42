"""The sandwiches for two sets of clusters and for a series, whose meat is a sum over pairs of rows.

With X′WX = R′R, row i has the score sᵢ = wᵢeᵢ·R⁻ᵀxᵢ. The meat is n/(n − p) times ΣΣkᵢⱼsᵢsⱼ′ in
a series, with Bartlett's kᵢⱼ = 1 − |i − j|/(lags + 1).

For the clusters a and b it is Mₐ + M_b − M_ab, where ab is their cells. Each M is the sum of
squares of its own G clusters' scores, times G/(G − 1)·(n − 1)/(n − p).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.linalg import triangular
from blm_fn.linalg.sandwich import UNSEEN, unseen_directions

_ROUNDING = 1e-10


def _clustered(scores: Array, codes: Indices) -> Array:
    from scipy import sparse

    n = len(codes)
    count = int(codes.max()) + 1
    sums = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), (count, n)) @ scores
    return np.asarray(count / (count - 1) * (sums.T @ sums))


class SummedSandwich(NamedTuple):
    """A sandwich whose contrasts all have one df. It answers what a `Sandwich` does."""

    R: Array
    meat: Array  # over `unit`², which two sets of clusters can leave indefinite
    unit: float
    df: float
    unseen: Array  # orthonormal ℓ's, whose errors leave no trace in the residuals

    @classmethod
    def two_way(
        cls, R: Array, U: Array, e: Array, first: Indices, second: Indices, cells: Indices
    ) -> SummedSandwich:
        """Cameron, Gelbach and Miller's, from U = XR⁻¹ and the residuals e, both whitened."""
        n, p = U.shape
        unit = float(np.abs(e).max()) or 1.0
        scores = U * (e / unit)[:, None]
        meat = _clustered(scores, first) + _clustered(scores, second) - _clustered(scores, cells)
        df = min(first.max(), second.max())  # one less than the fewer clusters
        unseen = unseen_directions(U, [first, second])
        return cls(R, meat * (n - 1) / (n - p), unit, float(df), unseen)

    @classmethod
    def lagged(cls, R: Array, U: Array, e: Array, lags: int) -> SummedSandwich:
        """Newey and West's, from the sums of the scores over each window of lags + 1 rows.

        Its df are n/Σk², those of a spectral estimate with this window.
        """
        n, p = U.shape
        unit = float(np.abs(e).max()) or 1.0
        totals = np.zeros((n + lags, p))
        totals[:n] = U * (e / unit)[:, None]
        np.cumsum(totals, axis=0, out=totals)
        totals[lags + 1 :] -= totals[: n - 1].copy()
        meat = totals.T @ totals / (lags + 1) * n / (n - p)
        kernel = 1 - np.arange(1, lags + 1) / (lags + 1)
        df = min(n / (1 + 2 * kernel @ kernel), n - p)
        return cls(R, meat, unit, float(df), unseen_directions(U, [None]))

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * float(np.abs(self.meat).max())

    @property
    def is_indefinite(self) -> bool:
        """Whether some contrast that the residuals can see has a negative variance."""
        seen = np.eye(len(self.R)) - self.unseen.T @ self.unseen
        return bool(np.linalg.eigvalsh(seen @ self.meat @ seen)[0] < -self._tolerance)

    @property
    def cost(self) -> int:
        """The multiplications for one contrast's df."""
        return self.meat.size

    def _units(self, T: Array) -> tuple[Array, Array]:
        """Each contrast's ℓ = R⁻ᵀt as a unit vector, and its length."""
        ells = triangular.solve(self.R, T.T, transposed=True)
        lengths = triangular.column_norms(ells)
        return ells / np.where(lengths > 0, lengths, 1.0), lengths

    def _variances(self, units: Array) -> Array:
        return np.asarray(np.einsum("pq,pq->q", units, self.meat @ units))

    def scales(self, T: Array) -> Array:
        units, lengths = self._units(T)
        return np.asarray(self.unit * lengths * np.sqrt(np.maximum(self._variances(units), 0.0)))

    def dfs(self, T: Array) -> Array:
        """Each contrast's df; NaN if the residuals cannot see it, or its variance is negative."""
        units, _ = self._units(T)
        is_unseen = np.sum((self.unseen @ units) ** 2, axis=0) > UNSEEN
        return np.where(is_unseen | (self._variances(units) < -self._tolerance), np.nan, self.df)

    def root(self, T: Array) -> Array:
        """H, for the estimate H′H of the covariance of Tθ̂; NaN if that is indefinite."""
        units, lengths = self._units(T)
        sizes, axes = np.linalg.eigh(units.T @ self.meat @ units)
        roots = np.where(sizes < -self._tolerance, np.nan, np.sqrt(np.maximum(sizes, 0.0)))
        return np.asarray(self.unit * roots[:, None] * axes.T * lengths)

    def joint_df(self, T: Array) -> float:
        """The df of the estimate's Wishart law; NaN unless it is positive definite for T."""
        units, _ = self._units(T)
        if (
            self.unseen.size
            and np.linalg.norm(self.unseen @ np.linalg.qr(units)[0], 2) ** 2 > UNSEEN
        ):
            return np.nan
        is_definite = np.linalg.eigvalsh(units.T @ self.meat @ units)[0] > self._tolerance
        return self.df if is_definite else np.nan
