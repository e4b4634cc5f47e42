"""A covariance whose rows each have a scale of their own."""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, record
from blm_fn.linalg.covariance import Covariance


@record
class ScaledCovariance(Covariance):
    """Σ = SCS, for S = diag(`scales`) and C the `inner` covariance."""

    scales: Array
    inner: Covariance

    def whiten(self, rows: Array) -> Array:
        return self.inner.whiten(rows / self.scales[:, None])

    def solve(self, rows: Array) -> Array:
        return self.inner.solve(rows / self.scales[:, None]) / self.scales[:, None]

    def log_det(self) -> float:
        return self.inner.log_det() + 2 * float(np.log(self.scales).sum())

    def diagonal(self) -> Array:
        return self.inner.diagonal() * self.scales**2

    def precision_diagonal(self) -> Array:
        return self.inner.precision_diagonal() / self.scales**2

    def dense(self) -> Array:
        return self.inner.dense() * np.outer(self.scales, self.scales)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.inner.draw(rng, count) * self.scales[:, None]

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        old, new = np.split(self.scales, [len(seen)])
        shift, rest = self.inner.condition(seen / old[:, None])
        return shift * new[:, None], ScaledCovariance(new, rest)
