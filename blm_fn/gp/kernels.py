"""What a kernel is, how kernels combine, and the periodic one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Data, Record, brief, record
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars, tables

BLOCK_ENTRIES = 2**15
"""Kernels are evaluated in blocks of this size, so that their temporaries stay in the cache."""


class Setting(NamedTuple):
    """One positive number that `tune` may vary."""

    path: str  # how to reach it from the kernel, such as "parts[0].length"
    kind: str  # "length", "period", "roughness" (a length without units) or "scale"
    axis: int | None
    value: float


class Kernel(Record, ABC):
    """A stationary covariance function. Combine kernels with `+` and `*`, or scale by a number."""

    __array_ufunc__ = None  # so that a numpy scalar times a kernel comes to __rmul__

    @abstractmethod
    def _matrix(self, a: Array, b: Array) -> Array:
        """A fresh array of k(aᵢ, bⱼ)."""

    @abstractmethod
    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        """The matrix, and its derivative by the log of each parameter."""

    @abstractmethod
    def _parameters(self) -> list[Setting]: ...

    @abstractmethod
    def _with(self, values: Iterator[float]) -> "Kernel":
        """The same kernel with its parameters, in order, taken from `values`."""

    def _variances(self, values: Iterator[Any]) -> Any:
        """k(0) with the parameters, which may be arrays, taken from `values`."""
        for _ in self._parameters():
            next(values)
        return 1.0

    def _variance(self) -> float:
        return float(self._variances(each.value for each in self._parameters()))

    def _require_dimension(self, dimension: int) -> None:
        axes = {p.path: p.axis + 1 for p in self._parameters() if p.axis is not None}
        for path, size in axes.items():
            if size != dimension:
                raise InputError(
                    f"The kernel's {path} has {size} entries, but locations has {dimension} "
                    "columns. Give one number, or one per column."
                )

    def _between(self, a: Array, b: Array) -> Array:
        """`_matrix`, a block at a time."""
        result, step = np.empty((len(a), len(b))), max(BLOCK_ENTRIES // max(len(b), 1), 1)
        for start in range(0, len(a), step):
            result[start : start + step] = self._matrix(a[start : start + step], b)
        return result

    @guarded
    def __call__(self, locations: Data, others: Data = None) -> Array:
        """The (n, m) matrix between two sets of locations, or (n, n) within one."""
        a, axes, _ = tables.design(locations, None, None, "locations")
        b = a if others is None else tables.design(others, a.shape[1], axes, "others").values
        self._require_dimension(a.shape[1])
        scalars.afford(len(a) * len(b), "The kernel matrix", "Evaluate it in chunks.")
        return self._between(a, b)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum((self, other))

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        return Product((self, other)) if isinstance(other, Kernel) else Scaled(self, other)

    __rmul__ = __mul__


def decay(exponent: Array) -> Array:
    """exp(−exponent), stopped near 1e-100: subnormal numbers would slow BLAS down many times."""
    result = np.minimum(exponent, 230.0)
    return np.exp(np.negative(result, out=result), out=result)


def checked_kernel(value: object) -> Kernel:
    """An argument that must be a kernel."""
    if not isinstance(value, Kernel):
        raise scalars.wrong_type(value, "kernel", "a kernel such as gp.Matern(1.0)")
    return value


def per_axis(value: ArrayLike, name: str) -> Any:
    """A positive number, or a vector of them."""
    values = arrays.positive(value, name, 0, 1)
    if values.size == 0:
        raise InputError(f"{name} must be a number, or one number per axis; got none.")
    return values if values.ndim else float(values)


def axis_parameters(path: str, kind: str, value: Array | float) -> list[Setting]:
    """One parameter, or one for each axis."""
    if isinstance(value, np.ndarray):
        return [Setting(path, kind, axis, float(item)) for axis, item in enumerate(value)]
    return [Setting(path, kind, None, value)]


def refill(like: Array | float, values: Iterator[float]) -> Any:
    """The next values, in the shape of `like`."""
    return [next(values) for _ in like] if isinstance(like, np.ndarray) else next(values)


@record
class Periodic(Kernel):
    """exp(−2·Σ sin²(π·Δ/period)/length²), summed over the axes.

    `length` has no units. On a line this is scikit-learn's `ExpSineSquared`; in more dimensions
    the sum over axes keeps it positive semidefinite, which the Euclidean distance would not.

    >>> Periodic(1.0, period=12)([0, 12]).round(12).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    length: Array | float
    period: Array | float

    def __init__(self, length: ArrayLike, period: ArrayLike) -> None:
        self.__setstate__(
            {"length": per_axis(length, "length"), "period": per_axis(period, "period")}
        )

    def _axes(self, a: Array, b: Array) -> Iterator[tuple[Array, float]]:
        """For each axis, the phases π·Δ/period and the weight 2/length²."""
        lengths, periods = (np.broadcast_to(v, a.shape[1]) for v in (self.length, self.period))
        for x, y, length, period in zip(a.T, b.T, lengths, periods, strict=True):
            yield np.subtract.outer(x, y) * (np.pi / period), 2 / length**2

    def _matrix(self, a: Array, b: Array) -> Array:
        return decay(np.asarray(sum(w * np.sin(phase) ** 2 for phase, w in self._axes(a, b))))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        axes = list(self._axes(a, b))
        exponents = [weight * np.sin(phase) ** 2 for phase, weight in axes]
        matrix = decay(np.sum(exponents, axis=0))
        by_length = [2 * matrix * exponent for exponent in exponents]
        by_period = [matrix * weight * phase * np.sin(2 * phase) for phase, weight in axes]
        return matrix, [
            *(by_length if np.ndim(self.length) else [np.sum(by_length, axis=0)]),
            *(by_period if np.ndim(self.period) else [np.sum(by_period, axis=0)]),
        ]

    def _parameters(self) -> list[Setting]:
        lengths = axis_parameters("length", "roughness", self.length)
        return lengths + axis_parameters("period", "period", self.period)

    def _with(self, values: Iterator[float]) -> Kernel:
        return Periodic(refill(self.length, values), refill(self.period, values))


@record
class Scaled(Kernel):
    """`scale` * `kernel`. The scale multiplies the variance."""

    kernel: Kernel
    scale: float

    def __init__(self, kernel: Kernel, scale: float) -> None:
        scale = scalars.number(scale, "A kernel's scale", above=0)
        self.__setstate__({"kernel": checked_kernel(kernel), "scale": scale})

    def _matrix(self, a: Array, b: Array) -> Array:
        return self.scale * self.kernel._matrix(a, b)

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        matrix, slopes = self.kernel._gradients(a, b)
        matrix = self.scale * matrix
        return matrix, [matrix, *(self.scale * slope for slope in slopes)]

    def _parameters(self) -> list[Setting]:
        inner = [p._replace(path=f"kernel.{p.path}") for p in self.kernel._parameters()]
        return [Setting("scale", "scale", None, self.scale), *inner]

    def _with(self, values: Iterator[float]) -> Kernel:
        scale = next(values)
        return Scaled(self.kernel._with(values), scale)

    def _variances(self, values: Iterator[Any]) -> Any:
        return next(values) * self.kernel._variances(values)

    def __repr__(self) -> str:
        return f"{brief(self.scale)} * {_operand(self.kernel)}"


def _operand(kernel: Kernel) -> str:
    return f"({kernel!r})" if isinstance(kernel, Sum) else repr(kernel)


@record
class _Combination(Kernel):
    parts: tuple[Kernel, ...]

    def __init__(self, parts: tuple[Kernel, ...]) -> None:
        flat: list[Kernel] = []
        for part in map(checked_kernel, scalars.sequence(parts, "parts", "a list of kernels")):
            flat += part.parts if isinstance(part, type(self)) else [part]
        scalars.count(len(flat), "The number of kernels", at_least=1)
        self.__setstate__({"parts": tuple(flat)})

    def _parameters(self) -> list[Setting]:
        return [
            parameter._replace(path=f"parts[{i}].{parameter.path}")
            for i, part in enumerate(self.parts)
            for parameter in part._parameters()
        ]

    def _with(self, values: Iterator[float]) -> Kernel:
        return type(self)(tuple(part._with(values) for part in self.parts))


class Sum(_Combination):
    """The covariance of the sum of independent processes, its `parts`."""

    def _matrix(self, a: Array, b: Array) -> Array:
        return np.asarray(sum(part._matrix(a, b) for part in self.parts))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        matrices, slopes = zip(*(part._gradients(a, b) for part in self.parts), strict=True)
        return np.asarray(sum(matrices)), [slope for own in slopes for slope in own]

    def _variances(self, values: Iterator[Any]) -> Any:
        return sum(part._variances(values) for part in self.parts)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(_Combination):
    """The product of its `parts`."""

    def _matrix(self, a: Array, b: Array) -> Array:
        return np.asarray(math.prod(part._matrix(a, b) for part in self.parts))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        matrices, slopes = zip(*(part._gradients(a, b) for part in self.parts), strict=True)
        return np.asarray(math.prod(matrices)), [
            slope * math.prod(matrices[:i] + matrices[i + 1 :])
            for i, own in enumerate(slopes)
            for slope in own
        ]

    def _variances(self, values: Iterator[Any]) -> Any:
        return math.prod(part._variances(values) for part in self.parts)

    def __repr__(self) -> str:
        return " * ".join(map(_operand, self.parts))
