"""What all pointwise laws share: argument checks, point masses and intervals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._labels import Axes, frame, in_step
from blm_fn._record import Array, Labels, Record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars

if TYPE_CHECKING:
    import pandas as pd

_Law = TypeVar("_Law", bound="Pointwise")

Size: TypeAlias = int | tuple[int, ...] | None


def plain(values: Array) -> Array:
    """A numpy scalar in place of a 0-d array, as scipy returns."""
    return np.asarray(values)[()]


def points(value: ArrayLike, name: str) -> Array:
    """Where a law is evaluated: infinities are allowed, NaN is not."""
    values = arrays.floats(value, name)
    scalars.afford(values.size, name, "Evaluate it in chunks.")
    arrays.require_finite(np.where(np.isnan(values), np.nan, 0.0), name)
    return values


def draw_shape(size: Size) -> tuple[int, ...]:
    """A `size` argument as a shape."""
    sizes = () if size is None else size if isinstance(size, tuple | list) else (size,)
    return tuple(scalars.count(item, "size") for item in sizes)


def draw_generator(random_state: Any, rng: Any, shape: tuple[int, ...]) -> np.random.Generator:
    """The generator for `rvs`, once the draws are known to fit. Never numpy's global one."""
    scalars.afford(math.prod(max(k, 1) for k in shape), "size", "Draw in batches.")
    if rng is not None:
        if random_state is not None:
            raise InputError("rng and random_state are two names for one thing: pass only one.")
        return scalars.generator(rng)
    if random_state is None:
        return np.random.default_rng()
    return scalars.generator(random_state, "random_state")


class Pointwise(Record, ABC):
    """An array of laws on the real line. Every method broadcasts its argument against them."""

    @abstractmethod
    def _shape(self) -> tuple[int, ...]: ...

    def _axes(self) -> Axes:
        return ()

    def _labelled(self, axes: Axes) -> Self:
        return replaced(self, _labels=axes)

    def _centre(self) -> Array:
        return self.ppf(0.5)

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if `upper`, else P(X ≤ x)."""

    @abstractmethod
    def _quantile(self, q: Array, upper: bool) -> Array:
        """The inverse of `_tail`."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def mean(self) -> Array:
        """The mean; inf where it does not exist, as in scipy."""

    @abstractmethod
    def std(self) -> Array:
        """The standard deviation; inf or NaN where it does not exist, as in scipy."""

    def var(self) -> Array:
        """The variance; inf or NaN where it does not exist, as in scipy."""
        with np.errstate(over="ignore"):
            return self.std() ** 2

    def _argument(self, value: ArrayLike, name: str, *, probability: bool = False) -> Array:
        values = points(in_step(value, self._axes(), name), name)
        try:
            shape = np.broadcast_shapes(values.shape, self._shape())
        except ValueError:
            raise InputError(
                f"{name} has shape {values.shape}, which does not broadcast against the "
                f"distribution's shape {self._shape()}. For a grid, pass {name}[:, None]."
            ) from None
        scalars.afford(math.prod(shape), name, "Evaluate it in chunks.")
        if probability and (outside := (values < 0) | (values > 1)).any():
            raise InputError(f"{name} must be between 0 and 1; got {values[outside][0]:g}.")
        return values

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density. A point mass gives inf at its point and −inf elsewhere."""
        with np.errstate(all="ignore"):
            return plain(self._logpdf(self._argument(x, "x")))

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        with np.errstate(all="ignore"):
            return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        with np.errstate(all="ignore"):
            return plain(self._tail(self._argument(x, "x"), False))

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate far into the upper tail."""
        with np.errstate(all="ignore"):
            return plain(self._tail(self._argument(x, "x"), True))

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile at probability q."""
        with np.errstate(all="ignore"):
            return plain(self._quantile(self._argument(q, "q", probability=True), False))

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the equal-tailed interval with probability `level`."""
        tail = (1 - self._argument(level, "level", probability=True)) / 2
        with np.errstate(all="ignore"):
            return plain(self._quantile(tail, False)), plain(self._quantile(tail, True))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table of each law's `median`, and the `lower` and `upper` ends of its interval.

        Its index holds the labels of what the laws describe, with a level for each of their axes.
        """
        lower, upper = self.interval(scalars.number(level, "level", above=0, below=1))
        return frame({"median": self.ppf(0.5), "lower": lower, "upper": upper}, self._axes())

    def rvs(self, size: Size = None, random_state: Any = None, *, rng: Any = None) -> Array:
        """Independent draws, from a generator or a seed: `rng`, or `random_state` as in scipy.

        As in scipy, `size` is the shape of the result: (k, m) gives k draws of each of m laws.
        A size that scipy would refuse, because the laws' shape does not fit it, is put in front
        of their shape.
        """
        shape = draw_shape(size)
        law_shape = self._shape()
        ends = zip(reversed(law_shape), reversed(shape), strict=False)
        if len(law_shape) > len(shape) or any(a not in (1, b) for a, b in ends):
            shape += law_shape
        with np.errstate(all="ignore"):
            return plain(self._draw(draw_generator(random_state, rng, shape), shape))


def shape_of(law: Pointwise) -> tuple[int, ...]:
    """The shape of an array of laws."""
    return law._shape()


def labels_of(law: Pointwise) -> Axes:
    """The labels along the leading axes of an array of laws."""
    return law._axes()


def labelled(law: _Law, *axes: Labels) -> _Law:
    """An array of laws with `axes` as its labels."""
    return law._labelled(axes)


def centre(law: Pointwise) -> Array:
    """The median of each law in an array."""
    return law._centre()


def quantile(law: Pointwise, q: Array, *, upper: bool) -> Array:
    """The point with the probability q below it, or above it, for a q that needs no check."""
    return law._quantile(q, upper)


class LocationScale(Pointwise):
    """X = loc + scale·Z for a standard law Z. A zero scale is a point mass at loc."""

    @abstractmethod
    def _affine(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def _standard_logpdf(self, z: Array) -> Array: ...

    @abstractmethod
    def _standard_tail(self, z: Array, upper: bool) -> Array: ...

    @abstractmethod
    def _standard_quantile(self, q: Array, upper: bool) -> Array: ...

    @abstractmethod
    def _standard_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def _standard_moments(self) -> tuple[Array | float, Array | float]:
        """The mean and standard deviation of Z."""

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self._affine()[0])

    def _stretch(self, z: Array | float) -> Array:
        scale = self._affine()[1]
        with np.errstate(all="ignore"):
            return np.where(scale == 0, 0.0, scale * z)

    def _logpdf(self, x: Array) -> Array:
        loc, scale = self._affine()
        density = self._standard_logpdf((x - loc) / scale) - np.log(scale)
        return np.where(scale == 0, np.where(x == loc, np.inf, -np.inf), density)

    def _tail(self, x: Array, upper: bool) -> Array:
        loc, scale = self._affine()
        step = x < loc if upper else x >= loc
        return np.where(scale == 0, step, self._standard_tail((x - loc) / scale, upper))

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self._affine()[0] + self._stretch(self._standard_quantile(q, upper))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._affine()[0] + self._stretch(self._standard_draw(rng, shape))

    def mean(self) -> Array:
        """The mean; inf where it does not exist, as in scipy."""
        return plain(self._affine()[0] + self._stretch(self._standard_moments()[0]))

    def std(self) -> Array:
        """The standard deviation; inf or NaN where it does not exist, as in scipy."""
        return plain(self._stretch(self._standard_moments()[1]))


class Indexable(Pointwise):
    """Pointwise laws that can be taken one by one along their first axis."""

    @abstractmethod
    def __getitem__(self, key: Any) -> Self: ...

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self._shape())[()])

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))
