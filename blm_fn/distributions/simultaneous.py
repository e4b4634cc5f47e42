"""The largest of some correlated |t|'s, on which simultaneous intervals rest.

With t = Lz/s for unit rows L, write z as a length times a direction u. Given u, the largest |t| is
max|Lu| times the root of rF, where r is the rank. So only u needs a quadrature, on a fixed design.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array

_MOST_WORK = 2**25
_FEWEST, _MOST = 13, 18
"""The fewest and the most directions in the quadrature, as powers of 2."""

_NODES = 2048
_ROWS_AT_ONCE = 2**12
_NULL = 1e-12


class Largest(NamedTuple):
    """The law of max|t|."""

    reaches: Array  # equally likely values of max|Lu|
    rank: int
    df: float

    @classmethod
    def of(cls, covariance: Array, df: float) -> Largest:
        from scipy.stats import qmc

        sds = np.sqrt(covariance.diagonal())
        live = np.flatnonzero(sds > 0)
        if not live.size:
            return cls(np.ones(1), 1, df)
        sizes, axes = np.linalg.eigh(
            covariance[np.ix_(live, live)] / np.outer(sds[live], sds[live])
        )
        kept = sizes > _NULL * len(live)
        L = (axes * np.sqrt(np.abs(sizes)))[:, kept][:, ::-1]
        power = int(np.clip(math.log2(_MOST_WORK / len(L)), _FEWEST, _MOST))
        design = qmc.Sobol(L.shape[1], seed=0)
        reaches = []
        for _ in range(2**power // _ROWS_AT_ONCE):
            z = special.ndtri(design.random(_ROWS_AT_ONCE) + 2.0**-31)
            reaches.append(np.abs(z @ L.T).max(axis=1) / np.linalg.norm(z, axis=1))
        return cls(
            np.sort(np.concatenate(reaches)).reshape(_NODES, -1).mean(axis=1), L.shape[1], df
        )

    def tails(self, limits: Array) -> Array:
        """P(max|t| > each limit)."""
        squares = (limits[:, None] / self.reaches) ** 2
        if math.isinf(self.df):
            return np.asarray(special.chdtrc(self.rank, squares).mean(axis=1))
        return np.asarray(special.fdtrc(self.rank, self.df, squares / self.rank).mean(axis=1))

    def _limits(self, tails: Array | float) -> Array:
        """The critical values of a single |t| for these two-sided tail probabilities."""
        half = np.divide(tails, 2)
        return np.asarray(
            -special.ndtri(half) if math.isinf(self.df) else -special.stdtrit(self.df, half)
        )

    def level_for_each(self, level: float) -> float:
        """The level for each interval at which all hold together with probability `level`."""
        from scipy import optimize

        def excess(log_tail: float) -> float:
            return float(self.tails(self._limits(np.exp([log_tail])))[0]) - (1 - level)

        alone = math.log1p(-level)
        if excess(alone) <= 0:
            return level
        return float(-np.expm1(optimize.brentq(excess, alone - 30, alone, xtol=1e-10)))

    def adjusted(self, tails: Array) -> Array:
        """Adjusted p values: for each p value, the probability that the smallest is below it."""
        return np.maximum(self.tails(self._limits(np.maximum(tails, 1e-300))), tails)
