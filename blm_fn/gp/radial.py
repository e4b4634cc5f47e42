"""Kernels that are a function of r, the distance in units of `length`."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial.distance import cdist

from blm_fn._record import Array, Names, record, replaced
from blm_fn.errors import InputError
from blm_fn.gp.kernels import Kernel, Selective, Setting, decay, per_axis, refill
from blm_fn.inputs import arrays, scalars

_LARGE_NU = 20.0
_FAR = 230.0  # where `decay` stops


@record
class _Radial(Selective):
    length: Array | float

    def __init__(self, length: ArrayLike, *, axes: Any = None) -> None:
        self._set(axes, length=per_axis(length, "length"))

    @abstractmethod
    def _profile(self, r: Array) -> Array:
        """The correlation f(r)."""

    @abstractmethod
    def _slope(self, r: Array) -> Array:
        """−r·f′(r), the derivative by log length."""

    def _distances(self, a: Array, b: Array) -> Array:
        a = self._seen(a)
        b = self._seen(b)
        # Subtracting before scaling keeps the digits of coordinates far from the origin.
        if isinstance(self.length, np.ndarray):
            r: Array = cdist(a, b, w=self.length**-2.0)
        else:
            r = cdist(a, b)
            r *= 1 / self.length
        return r

    def _matrix(self, a: Array, b: Array) -> Array:
        return self._profile(self._distances(a, b))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        r = self._distances(a, b)
        matrix = self._profile(r)
        slope = self._slope(r)
        if not isinstance(self.length, np.ndarray):
            return matrix, [slope]
        per_square = slope / np.maximum(r * r, 1e-300)
        axes = zip(self._seen(a).T, self._seen(b).T, self.length, strict=True)
        return matrix, [per_square * (np.subtract.outer(x, y) / s) ** 2 for x, y, s in axes]

    def _features(self, points: Array) -> Array:
        return self._seen(points) / self.length

    def _parameters(self) -> list[Setting]:
        return self._settings("length", "length", self.length)

    def _with(self, values: Iterator[float]) -> Kernel:
        length = per_axis(refill(self.length, values), "length")
        return replaced(self, length=length)


class Exponential(_Radial):
    """exp(−r), with r = distance/length. `length` is a number or one per axis.

    >>> Exponential(2.0)([0], [2]).round(6).tolist()
    [[0.367879]]
    """

    def _profile(self, r: Array) -> Array:
        return decay(r)

    def _slope(self, r: Array) -> Array:
        capped: Array = np.minimum(r, _FAR)
        return capped * decay(r)


class SquaredExponential(_Radial):
    """exp(−r²/2), with r = distance/length. `length` is a number or one per axis.

    >>> SquaredExponential(2.0)([0], [2]).round(6).tolist()
    [[0.606531]]
    """

    def _profile(self, r: Array) -> Array:
        return decay(r * r / 2)

    def _slope(self, r: Array) -> Array:
        capped: Array = np.minimum(r, _FAR)
        return capped * capped * self._profile(r)


class Spherical(_Radial):
    """1 − 3r/2 + r³/2 up to r = distance/length = 1, and 0 beyond: gstat's "Sph".

    It is a covariance in at most three dimensions. `length` is a number or one per axis.

    >>> Spherical(2.0)([0], [1, 2, 3]).tolist()
    [[0.3125, 0.0, 0.0]]
    """

    def _profile(self, r: Array) -> Array:
        near: Array = np.minimum(r, 1.0)
        return (1 - near) ** 2 * (1 + near / 2)

    def _slope(self, r: Array) -> Array:
        near: Array = np.minimum(r, 1.0)
        return 1.5 * near * (1 - near * near)

    def _on(self, dimension: int, names: Names) -> Kernel:
        if (seen := len(self._found(dimension, names))) > 3:
            raise InputError(
                f"Spherical is not positive definite above 3 dimensions, and here it sees {seen}. "
                "Give it at most 3 axes=, or use Exponential."
            )
        return super()._on(dimension, names)


@record
class Matern(_Radial):
    """2^(1−ν)/Γ(ν)·z^ν·K_ν(z) with z = √(2ν)·distance/length, for any smoothness ν > 0.

    `length` is a number or one per axis. ν = ½, 3/2 and 5/2 have fast closed forms.

    >>> Matern(2.0, nu=0.5)([0], [2]).round(6).tolist()
    [[0.367879]]
    """

    nu: float

    def __init__(self, length: ArrayLike, nu: float = 1.5, *, axes: Any = None) -> None:
        nu = scalars.number(nu, "nu", above=0)
        self._set(axes, length=per_axis(length, "length"), nu=nu)

    def _profile(self, r: Array) -> Array:
        if self.nu > _LARGE_NU:
            return np.asarray(sum(weight * decay(u) for weight, u in self._mixture(r)))
        z: Array = np.minimum(r * math.sqrt(2 * self.nu), _FAR)
        if self.nu not in (0.5, 1.5, 2.5):
            return np.minimum(self._bessel(z, self.nu, self.nu, at_zero=1.0), 1.0)
        result = decay(z)
        if self.nu != 0.5:
            result *= 1 + (z if self.nu == 1.5 else z + z * z / 3)
        return result

    def _slope(self, r: Array) -> Array:
        if self.nu > _LARGE_NU:
            return np.asarray(sum(2 * weight * u * decay(u) for weight, u in self._mixture(r)))
        z: Array = np.minimum(r * math.sqrt(2 * self.nu), _FAR)
        if self.nu not in (0.5, 1.5, 2.5):
            return self._bessel(z, self.nu + 1, self.nu - 1, at_zero=0.0)
        return decay(z) * (
            z if self.nu == 0.5 else z * z if self.nu == 1.5 else z * z * (1 + z) / 3
        )

    def _bessel(self, z: Array, power: float, order: float, at_zero: float) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            values = z**power * special.kv(order, z) * (2 ** (1 - self.nu) / special.gamma(self.nu))
        return np.where(np.isfinite(values), values, at_zero)

    def _mixture(self, r: Array) -> Iterator[tuple[float, Array]]:
        """Matérn is a Gamma mixture of Gaussians exp(−u). For large ν, K_ν would overflow."""
        t = np.arange(-13, 9.1, 0.5) / math.sqrt(self.nu)
        weights = special.softmax(self.nu * (t - np.expm1(t)))
        for weight, rate in zip(weights, np.exp(-t) / 2, strict=True):
            yield weight, r * r * rate


@record
class Custom(_Radial):
    """Your own correlation `function` of r = distance/length, applied to arrays.

    It must give 1 at r = 0 and be positive definite in the locations' dimension. `tune`
    differentiates it numerically. A record that holds one cannot be saved.

    >>> Custom(lambda r: 1 / (1 + r**2), length=2.0)([0], [2]).tolist()
    [[0.5]]
    """

    function: Callable[[Any], ArrayLike]

    def __init__(
        self, function: Callable[[Any], ArrayLike], length: ArrayLike = 1.0, *, axes: Any = None
    ) -> None:
        if not callable(function):
            raise scalars.wrong_type(function, "function", "a function of an array of distances")
        self._set(axes, length=per_axis(length, "length"), function=function)
        if abs((at_zero := self._profile(np.zeros((1, 1))).item()) - 1) > 1e-12:
            raise InputError(
                f"function must be a correlation, 1 at distance 0; got {at_zero:g}. "
                "Scale the kernel itself: variance * Custom(...)."
            )

    def _profile(self, r: Array) -> Array:
        with np.errstate(all="ignore"):  # its result is judged, not its intermediate steps
            values = arrays.array(self.function(r.copy()), "The result of the kernel's function")
        if values.shape != r.shape:
            raise InputError(
                f"function must keep its argument's shape {r.shape}; got {values.shape}."
            )
        return values

    def _slope(self, r: Array) -> Array:
        step = 1e-5
        return (self._profile(r * (1 - step)) - self._profile(r * (1 + step))) / (2 * step)
