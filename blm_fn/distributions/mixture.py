"""Pointwise mixtures, the result of averaging over models."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from blm_fn._labels import Axes, select
from blm_fn._record import EPS, Array, Indices, Mask, record, replaced, trusted
from blm_fn.distributions.pointwise import Indexable, Pointwise, plain
from blm_fn.distributions.positive import Gamma, InverseGamma
from blm_fn.distributions.student import StudentT
from blm_fn.distributions.warped import Warped, warped
from blm_fn.inputs import scalars

_MOST_ITERATIONS = 200
_AS_GOOD_AS_NORMAL = 1e18
"""The df that stands for a normal among t's."""


@record
class Mixture(Indexable):
    """At each point, a mixture of k laws. An `Average` and `selection.predictive` give one.

    `components` has shape (..., k) and `weights` (k,) sums to 1. From `formula.loo`, each point has
    weights of its own, (n, k). `coverage` is the posterior probability of the models behind the
    components, before the weights were rescaled.
    """

    components: StudentT | Warped | Gamma | InverseGamma
    weights: Array
    coverage: float

    def __getitem__(self, key: Any) -> Mixture:
        key, labels = select(self._axes(), self._shape(), key)
        parts = key if isinstance(key, tuple) else (key,)
        whole = any(part is Ellipsis for part in parts)
        place = (*parts, slice(None)) if whole else (*parts, ...)
        chosen = replaced(self.components[place], _labels=labels)
        return Mixture(chosen, self._weights_at(place), self.coverage)

    def _weights_at(self, place: Any) -> Array:
        return self.weights if self.weights.ndim == 1 else np.asarray(self.weights[place])

    def _weighed(self, values: Array) -> Array:
        """The weighted mean over the last axis, which is that of the components."""
        if self.weights.ndim == 1:
            return np.asarray(values @ self.weights)
        return np.asarray(np.sum(values * self.weights, axis=-1))

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            hint = " Use ppf(0.5), interval() or to_frame()." * (name in ("loc", "scale", "df"))
            raise AttributeError(f"A Mixture has no {name}.{hint}")

    def _shown(self) -> dict[str, object]:
        partial = self.coverage if self.coverage < 1 else None
        return {"median": self.ppf(0.5), "components": self.weights.shape[-1], "coverage": partial}

    def _shape(self) -> tuple[int, ...]:
        return tuple(self.components._shape()[:-1])

    def _axes(self) -> Axes:
        return tuple(self.components._axes())

    def _labelled(self, axes: Axes) -> Mixture:
        return replaced(self, components=self.components._labelled(axes))

    def mean(self) -> Array:
        """The mean; inf where it does not exist, as in scipy."""
        return plain(self._weighed(self.components.mean()))

    def std(self) -> Array:
        """The standard deviation, within and between components."""
        means = self.components.mean()
        sds = self.components.std()
        means = np.where(np.isfinite(means), means, 0.0)  # their sds are then not finite either
        spreads = np.hypot(sds, means - self._weighed(means)[..., None])
        return plain(np.hypot.reduce(spreads * np.sqrt(self.weights), axis=-1))

    def tail(self, x: ArrayLike) -> Array:
        """Twice the probability on the far side of x: the level at which an interval reaches it."""
        below = np.nextafter(at := self._argument(x, "x"), -np.inf)  # a point mass at x counts
        return plain(np.minimum(2 * np.minimum(self.cdf(at), self.sf(below)), 1.0))

    def _logpdf(self, x: Array) -> Array:
        terms = self.components._logpdf(x[..., None]) + np.log(self.weights)
        total: Array = special.logsumexp(terms, axis=-1) if terms.size else terms.sum(axis=-1)
        return total

    def _tail(self, x: Array, upper: bool) -> Array:
        tails: Array = self.components._tail(x[..., None], upper)
        return np.minimum(self._weighed(tails), 1.0)

    def _at(self, places: Indices) -> Mixture:
        """The laws at some places of the flattened shape."""
        if not self._shape():
            return self
        place = np.unravel_index(places, self._shape())
        laws = replaced(self.components, _labels=())[place]
        return Mixture(laws, self._weights_at(place), self.coverage)

    def _newton_step(
        self, x: Array, low: Array, high: Array, q: Array, upper: bool
    ) -> tuple[Array, Array, Array, Mask]:
        """The next guesses at some quantiles, their brackets, and which of them are final."""
        excess = (q - self._tail(x, True)) if upper else (self._tail(x, False) - q)
        low = np.where(excess < 0, x, low)
        high = np.where(excess > 0, x, high)
        newton = x - excess / self._weighed(np.exp(self.components._logpdf(x[..., None])))
        # Newton's error is about the square of this one's, so one last step ends it.
        near = (np.abs(excess) <= 1e-9 * np.minimum(q, 1 - q)) & np.isfinite(newton)
        after = np.where(near | ((low < newton) & (newton < high)), newton, _between(low, high))
        return after, low, high, near | (np.abs(after - x) <= 4 * EPS * np.abs(after))

    def _quantile(self, q: Array, upper: bool) -> Array:
        # Newton's method, kept inside the bracket that the components' own quantiles give.
        ends = self.components._quantile(q[..., None], upper)
        shape = ends.shape[:-1]
        largest = np.finfo(float).max / 4
        fallback = ends.min(axis=-1)
        high = ends.max(axis=-1)
        start = self._weighed(np.clip(ends, -largest, largest))
        settled = ~(fallback < high)
        x, low, high, q = (
            np.array(np.broadcast_to(part, shape)).ravel()
            for part in (start, np.maximum(fallback, -largest), np.minimum(high, largest), q)
        )
        places = np.broadcast_to(np.arange(math.prod(self._shape())).reshape(self._shape()), shape)
        left = np.flatnonzero(~settled)
        for _ in range(_MOST_ITERATIONS):
            if len(left) == 0:
                break
            laws = self._at(places.flat[left])
            x[left], low[left], high[left], done = laws._newton_step(
                x[left], low[left], high[left], q[left], upper
            )
            left = left[~done]
        found: Array = x.reshape(shape)
        # Bisection only creeps towards a point mass, which is among the ends.
        nearest = np.take_along_axis(
            ends, np.argmin(np.abs(ends - found[..., None]), -1)[..., None], -1
        )[..., 0]
        found = np.where(np.abs(nearest - found) < 1e-30 * np.abs(start), nearest, found)
        return np.asarray(np.where(settled, fallback, found))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if self.weights.ndim == 1:
            chosen = rng.choice(len(self.weights), size=shape, p=self.weights)
        else:
            ends = np.cumsum(self.weights, axis=-1)[..., :-1]
            chosen = np.sum(rng.random(shape)[..., None] >= ends, axis=-1)
        places: Any = np.indices(self._shape(), sparse=True)
        draws: Array = replaced(self.components, _labels=())[(*places, chosen)]._draw(rng, shape)
        return draws


def _between(low: Array, high: Array) -> Array:
    """A point inside a bracket: 0 if it can be, where a point mass may lie; else a middle."""
    far = np.abs(high) / 1e6 > np.abs(low)
    far |= np.abs(low) / 1e6 > np.abs(high)
    geometric = np.sign(low + high) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
    middle = np.where(far & (geometric != 0), geometric, (low + high) / 2)
    return np.where((low < 0) & (high > 0), 0.0, middle)


def _gathered(laws: Sequence[Any], gather: Callable[[list[Array], int], Array]) -> Any:
    if any(isinstance(law, Warped) for law in laws):
        laws = [law if isinstance(law, Warped) else warped(law, 0.0) for law in laws]
    first = laws[0]
    count = sum(math.prod(law._shape()) for law in laws)
    scalars.afford(3 * count, "The mixture", "Ask for less at a time.")
    fields = {
        name: gather([np.broadcast_to(getattr(law, name), law._shape()) for law in laws], -1)
        for name in first.__getstate__()
        if name != "_labels"
    }
    if not isinstance(first, StudentT):
        return replaced(first, **fields)
    df = fields.pop("df")
    if df.size and (df == df.flat[0]).all():
        return replaced(first, **fields, df=np.float64(df.flat[0]))
    return trusted(StudentT, **fields, df=np.minimum(df, _AS_GOOD_AS_NORMAL), _labels=first._labels)


def side_by_side(laws: Sequence[Any]) -> Any:
    """Stack laws of one kind and shape along a new last axis."""
    return _gathered(laws, np.stack)


def joined(laws: Sequence[Any]) -> Any:
    """Concatenate results of `side_by_side` along their last axis."""
    return _gathered(laws, np.concatenate)


def mixture_of(laws: Iterable[Pointwise], weights: Array) -> Mixture:
    """The mixture of some laws of one kind and shape."""
    return Mixture(side_by_side(list(laws)), weights, 1.0)


def studentized(law: StudentT | Mixture, y: Array) -> Array:
    """(y − loc)/scale. A mixture's scale allows for the spread of its members' locations."""
    if isinstance(law, StudentT):
        return np.asarray((y - law.loc) / law.scale)
    assert isinstance(law.components, StudentT)
    locs, scales = law.components.loc, law.components.scale
    middle = np.sum(locs * law.weights, axis=1)
    variances = np.sum((scales**2 + (locs - middle[:, None]) ** 2) * law.weights, axis=1)
    return np.asarray((y - middle) / np.sqrt(variances))
