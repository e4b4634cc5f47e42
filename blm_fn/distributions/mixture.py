"""Pointwise mixtures of t's, the result of averaging over models."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from blm_fn._labels import Axes, select
from blm_fn._record import EPS, Array, record
from blm_fn.distributions.pointwise import Pointwise, plain
from blm_fn.distributions.student import StudentT, student


@record
class Mixture(Pointwise):
    """At each point, a mixture of k t's. `selection.predictive` returns one.

    `components` has shape (..., k) and `weights` (k,) sums to 1. `coverage` is the posterior
    probability of the models behind the components, before the weights were rescaled.
    """

    components: StudentT
    weights: Array
    coverage: float

    def __getitem__(self, key: Any) -> "Mixture":
        key, labels = select(self._axes(), self._shape(), key)
        places = np.array(np.arange(np.prod(self._shape(), dtype=int)).reshape(self._shape())[key])
        loc, scale = (
            values.reshape(-1, len(self.weights))[places].copy()
            for values in (self.components.loc, self.components.scale)
        )
        return Mixture(student(loc, scale, self.components.df, labels), self.weights, self.coverage)

    def __len__(self) -> int:
        return len(self.components.loc[..., 0][()])

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Mixture"]:
        return (self[i] for i in range(len(self)))

    def _shown(self) -> dict[str, object]:
        return {"mean": self.mean(), "components": len(self.weights), "coverage": self.coverage}

    def _shape(self) -> tuple[int, ...]:
        return self.components.loc.shape[:-1]

    def _axes(self) -> Axes:
        return self.components._axes()

    def mean(self) -> Array:
        """The mean; inf where it does not exist, as in scipy."""
        return plain(self.components.mean() @ self.weights)

    def std(self) -> Array:
        """The standard deviation, within and between components."""
        loc = self.components.loc
        between = (loc - (loc @ self.weights)[..., None]) ** 2
        return plain(np.sqrt((self.components.var() + between) @ self.weights))

    def _logpdf(self, x: Array) -> Array:
        terms = self.components._logpdf(x[..., None]) + np.log(self.weights)
        total: Array = special.logsumexp(terms, axis=-1) if terms.size else terms.sum(axis=-1)
        return total

    def _tail(self, x: Array, upper: bool) -> Array:
        return np.minimum(self.components._tail(x[..., None], upper) @ self.weights, 1.0)

    def _quantile(self, q: Array, upper: bool) -> Array:
        # Newton's method, kept inside the bracket that the components' own quantiles give.
        ends = self.components._quantile(q[..., None], upper)
        low, high, x = ends.min(axis=-1), ends.max(axis=-1), ends @ self.weights
        resolution = 16 * EPS * (np.abs(x) + self.components.scale @ self.weights)
        for _ in range(200):
            excess = (q - self._tail(x, True)) if upper else (self._tail(x, False) - q)
            low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
            newton = x - excess / np.exp(self._logpdf(x))
            inside = ((low < newton) & (newton < high)) | (np.abs(newton - x) <= resolution)
            x, previous = np.where(inside, newton, (low + high) / 2), x
            if not (np.abs(x - previous) > resolution).any():
                break
        return x

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        chosen = rng.choice(len(self.weights), size=shape, p=self.weights)[..., None]
        loc, scale = (
            np.take_along_axis(np.broadcast_to(values, (*shape, len(self.weights))), chosen, -1)
            for values in (self.components.loc, self.components.scale)
        )
        return student(loc[..., 0], scale[..., 0], self.components.df)._draw(rng, shape)
