"""What a kernel is, and how kernels combine."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Data, Names, Record, brief, record, replaced
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars, tables

BLOCK_ENTRIES = 2**15
"""Kernels are evaluated in blocks of this size, so that their temporaries stay in the cache."""


class Setting(NamedTuple):
    """One number that `tune` may vary. All but an angle are positive."""

    path: str  # how to reach it from the kernel, such as "parts[0].length"
    kind: str  # "length", "period", "roughness" (a length without units), "scale" or "angle"
    axis: int | None  # its place, if it is one of a vector
    value: float
    space: tuple[int, ...] = ()  # the columns of the locations that its kernel sees
    along: tuple[int, ...] = ()  # those of them that it measures


class Kernel(Record, ABC):
    """A stationary covariance function. Combine kernels with `+` and `*`, or scale by a number."""

    __array_ufunc__ = None  # so that a numpy scalar times a kernel comes to __rmul__

    @abstractmethod
    def _matrix(self, a: Array, b: Array) -> Array:
        """A fresh array of k(aᵢ, bⱼ)."""

    @abstractmethod
    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        """The matrix, and its derivative by the log of each parameter, or by an angle itself."""

    @abstractmethod
    def _features(self, points: Array) -> Array:
        """Coordinates in which a short distance means a high correlation: the kernel's metric."""

    @abstractmethod
    def _on(self, dimension: int, names: Names) -> Kernel:
        """This kernel, checked against the locations' columns and ready to work on them."""

    @abstractmethod
    def _parameters(self) -> list[Setting]: ...

    @abstractmethod
    def _with(self, values: Iterator[float]) -> Kernel:
        """This kernel with its parameters, in order, taken from `values`."""

    def _variances(self, values: Iterator[Any]) -> Any:
        """k(0) with the parameters, which may be arrays, taken from `values`."""
        for _ in self._parameters():
            next(values)
        return 1.0

    def _variance(self) -> float:
        return float(self._variances(each.value for each in self._parameters()))

    def _space(self) -> list[int]:
        """The columns of the locations that this kernel sees, in the order that it meets them."""
        return list(dict.fromkeys(column for each in self._parameters() for column in each.space))

    def _between(self, a: Array, b: Array) -> Array:
        """`_matrix`, a block at a time."""
        result = np.empty((len(a), len(b)))
        step = max(BLOCK_ENTRIES // max(len(b), 1), 1)
        for start in range(0, len(a), step):
            result[start : start + step] = self._matrix(a[start : start + step], b)
        return result

    @guarded
    def __call__(self, locations: Data, others: Data = None) -> Array:
        """The (n, m) matrix between two sets of locations, or (n, n) within one."""
        a, axes, _ = tables.design(locations, None, None, "locations")
        b = a if others is None else tables.design(others, a.shape[1], axes, "others").values
        kernel = self._on(a.shape[1], axes)
        scalars.afford(len(a) * len(b), "The kernel matrix", "Evaluate it in chunks.")
        return kernel._between(a, b)

    def __add__(self, other: Kernel) -> Kernel:
        return Sum((self, other))

    def __mul__(self, other: Kernel | float) -> Kernel:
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


def refill(like: Array | float, values: Iterator[float]) -> Any:
    """The next values, in the shape of `like`."""
    return [next(values) for _ in like] if isinstance(like, np.ndarray) else next(values)


def read_axes(axes: Any) -> tuple[int | str, ...] | None:
    """The argument `axes`: a column's index or name, or several."""
    if axes is None:
        return None
    single = isinstance(axes, str | int | np.integer)
    listed = scalars.sequence([axes] if single else axes, "axes", "a list of indices or names")
    scalars.count(len(listed), "The number of axes", at_least=1)
    return tuple(
        str(key) if isinstance(key, str) else scalars.count(key, "An axis", at_least=-(2**31))
        for key in listed
    )


@record
class Selective(Kernel):
    """A kernel that sees only the columns `axes` of the locations, or all if that is None."""

    axes: tuple[int | str, ...] | None
    _columns: tuple[int, ...] = attrs.field(eq=False)  # where they are, as found by `_on`

    def _set(self, axes: Any, **fields: Any) -> None:
        self.__setstate__({"axes": read_axes(axes), "_columns": (), **fields})

    def _shown(self) -> dict[str, object]:
        shown = super()._shown()
        shown["axes"] = shown.pop("axes")  # last, as in the call
        return shown

    def _seen(self, points: Array) -> Array:
        return points if self.axes is None else points[:, self._columns]

    def _found(self, dimension: int, names: Names) -> tuple[int, ...]:
        keys = self.axes or range(dimension)
        columns = tuple(scalars.position(key, names, dimension, "A kernel's axes") for key in keys)
        if len(set(columns)) < len(columns):
            raise InputError(f"A kernel's axes, {brief(self.axes)}, give one column twice.")
        return columns

    def _on(self, dimension: int, names: Names) -> Kernel:
        columns = self._found(dimension, names)
        sizes = {p.path: p.axis + 1 for p in self._parameters() if p.axis is not None}
        for path, size in sizes.items():
            if size != len(columns):
                whose = "locations" if self.axes is None else "its axes"
                raise InputError(
                    f"The kernel's {path} has {size} entries, but {whose} has {len(columns)} "
                    "columns. Give one number, or one per column."
                )
        return replaced(self, _columns=columns)

    def _settings(self, path: str, kind: str, value: Array | float) -> list[Setting]:
        """The settings for a parameter: one for a number, or one for each axis for a vector."""
        space = self._columns
        if not isinstance(value, np.ndarray):
            return [Setting(path, kind, None, value, space, space)]
        return [
            Setting(path, kind, axis, item, space, space[axis : axis + 1])
            for axis, item in enumerate(value.tolist())
        ]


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

    def _features(self, points: Array) -> Array:
        return self.kernel._features(points)

    def _on(self, dimension: int, names: Names) -> Kernel:
        return replaced(self, kernel=self.kernel._on(dimension, names))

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

    def _on(self, dimension: int, names: Names) -> Kernel:
        return replaced(self, parts=tuple(part._on(dimension, names) for part in self.parts))


class Sum(_Combination):
    """The covariance of the sum of independent processes, its `parts`."""

    def _matrix(self, a: Array, b: Array) -> Array:
        return np.asarray(sum(part._matrix(a, b) for part in self.parts))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        matrices, slopes = zip(*(part._gradients(a, b) for part in self.parts), strict=True)
        return np.asarray(sum(matrices)), [slope for part_slopes in slopes for slope in part_slopes]

    def _features(self, points: Array) -> Array:
        shares = (part._variance() / self._variance() for part in self.parts)
        each = zip(self.parts, shares, strict=True)
        return np.hstack([math.sqrt(share) * part._features(points) for part, share in each])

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
            for i, part_slopes in enumerate(slopes)
            for slope in part_slopes
        ]

    def _features(self, points: Array) -> Array:
        return np.hstack([part._features(points) for part in self.parts])

    def _variances(self, values: Iterator[Any]) -> Any:
        return math.prod(part._variances(values) for part in self.parts)

    def __repr__(self) -> str:
        return " * ".join(map(_operand, self.parts))
