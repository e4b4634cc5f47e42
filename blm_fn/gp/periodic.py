"""The periodic kernel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, record, replaced
from blm_fn.gp.kernels import Kernel, Selective, Setting, decay, per_axis, refill


@record
class Periodic(Selective):
    """exp(−2·Σ sin²(π·Δ/period)/length²), summed over the axes.

    `length` has no units. On a line this is scikit-learn's `ExpSineSquared`; in more dimensions
    the sum over axes keeps it positive semidefinite, which the Euclidean distance would not.

    >>> Periodic(1.0, period=12)([0, 12]).round(12).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    length: Array | float
    period: Array | float

    def __init__(self, length: ArrayLike, period: ArrayLike, *, axes: Any = None) -> None:
        self._set(axes, length=per_axis(length, "length"), period=per_axis(period, "period"))

    def _phases(self, a: Array, b: Array) -> Iterator[tuple[Array, float]]:
        """For each axis, the phases π·Δ/period and the weight 2/length²."""
        a = self._seen(a)
        b = self._seen(b)
        lengths, periods = (np.broadcast_to(v, a.shape[1]) for v in (self.length, self.period))
        for x, y, length, period in zip(a.T, b.T, lengths, periods, strict=True):
            yield np.subtract.outer(x, y) * (np.pi / period), 2 / length**2

    def _matrix(self, a: Array, b: Array) -> Array:
        return decay(np.asarray(sum(w * np.sin(phase) ** 2 for phase, w in self._phases(a, b))))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        axes = list(self._phases(a, b))
        exponents = [weight * np.sin(phase) ** 2 for phase, weight in axes]
        matrix = decay(np.sum(exponents, axis=0))
        by_length = [2 * matrix * exponent for exponent in exponents]
        by_period = [matrix * weight * phase * np.sin(2 * phase) for phase, weight in axes]
        return matrix, [
            *(by_length if np.ndim(self.length) else [np.sum(by_length, axis=0)]),
            *(by_period if np.ndim(self.period) else [np.sum(by_period, axis=0)]),
        ]

    def _features(self, points: Array) -> Array:
        angles = self._seen(points) * (2 * np.pi / self.period)
        return np.hstack([np.cos(angles) / self.length, np.sin(angles) / self.length])

    def _parameters(self) -> list[Setting]:
        lengths = self._settings("length", "roughness", self.length)
        return lengths + self._settings("period", "period", self.period)

    def _with(self, values: Iterator[float]) -> Kernel:
        length = per_axis(refill(self.length, values), "length")
        return replaced(self, length=length, period=per_axis(refill(self.period, values), "period"))
