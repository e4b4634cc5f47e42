"""Laws of a quantity whose log is a t."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from blm_fn._labels import Axes, select
from blm_fn._record import Array, record, replaced, trusted
from blm_fn.distributions.pointwise import Indexable, plain
from blm_fn.distributions.student import StudentT


@record
class Warped(Indexable):
    """shift + gain·exp(T) for Student t's T, or T itself where `gain` is 0.

    The exponential of a t has no mean, so its `mean` and `std` are inf. Use its quantiles.
    """

    _loc: Array
    _scale: Array
    _df: Array
    _gain: Array
    _shift: Array
    _labels: Axes = attrs.field(eq=False)

    def __getitem__(self, key: Any) -> Warped:
        key, labels = select(self._labels, self._shape(), key)
        parts = self._loc, self._scale, self._df, self._gain, self._shift
        loc, scale, df, gain, shift = (
            np.array(np.broadcast_to(p, self._shape())[key]) for p in parts
        )
        return Warped(loc, scale, df, gain, shift, labels)

    def _shown(self) -> dict[str, object]:
        return {"median": self.ppf(0.5)}

    def _shape(self) -> tuple[int, ...]:
        return self._loc.shape

    def _axes(self) -> Axes:
        return self._labels

    @property
    def _t(self) -> StudentT:
        return trusted(StudentT, loc=self._loc, scale=self._scale, df=self._df, _labels=())

    def _forward(self, t: Array) -> Array:
        return np.where(self._gain > 0, self._shift + self._gain * np.exp(t), t)

    def _back(self, x: Array) -> Array:
        return np.where(self._gain > 0, np.log(np.maximum(x - self._shift, 0) / self._gain), x)

    def _logpdf(self, x: Array) -> Array:
        t = self._back(x)
        density = self._t._logpdf(t) - np.where(self._gain > 0, t + np.log(self._gain), 0.0)
        return np.where(np.isinf(t), -np.inf, density)

    def _tail(self, x: Array, upper: bool) -> Array:
        return self._t._tail(self._back(x), upper)

    def _quantile(self, q: Array, upper: bool) -> Array:
        first = self._df.flat[0] if self._df.size else self._df
        shared = replaced(self._t, df=first) if (self._df == first).all() else self._t  # quicker
        return self._forward(shared._quantile(q, upper))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._forward(self._t._draw(rng, shape))

    def mean(self) -> Array:
        """The mean: inf for the exponential of a t, or the t's own where `gain` is 0."""
        return plain(np.where(self._gain > 0, np.inf, self._t.mean()))

    def std(self) -> Array:
        """The standard deviation: inf for the exponential of a t, or the t's where `gain` is 0."""
        return plain(np.where(self._gain > 0, np.inf, self._t.std()))


def warped(law: StudentT, gain: Array | float = 1.0, shift: Array | float = 0.0) -> Warped:
    """The law of shift + gain·exp(T); with a gain of 0, T's own in this form."""
    loc, scale, df, gain, shift = map(np.asarray, (law.loc, law.scale, law.df, gain, shift))
    return Warped(loc, scale, df, gain, shift, law._labels)
