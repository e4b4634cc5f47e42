"""The laws of the noise: Gamma for its precision, inverse Gamma for its variance."""

from __future__ import annotations

from typing import Any, Self

import attrs
import numpy as np
from scipy import special

from blm_fn._labels import Axes, select
from blm_fn._record import Array, record, trusted
from blm_fn.distributions.pointwise import LocationScale, plain
from blm_fn.distributions.special import gamma_logpdf
from blm_fn.errors import InputError
from blm_fn.inputs import scalars


def _tail(shape: float, z: Array, upper: bool) -> Array:
    tail: Array = (special.gammaincc if upper else special.gammainc)(shape, np.maximum(z, 0))
    return tail


def _quantile(shape: float, q: Array, upper: bool) -> Array:
    z: Array = (special.gammainccinv if upper else special.gammaincinv)(shape, q)
    return z


@record
class _Positive(LocationScale):
    """A noise distribution: one law if built by hand, or one for each member of a stack."""

    _labels: Axes = attrs.field(eq=False, init=False)

    def _axes(self) -> Axes:
        return self._labels

    def __getitem__(self, key: Any) -> Self:
        key, labels = select(self._labels, self._shape(), key)
        parameters = {name: np.asarray(values) for name, values in self._shown().items()}
        fields = {name: plain(np.array(values[key])) for name, values in parameters.items()}
        return trusted(type(self), **fields, _labels=labels)


@record
class Gamma(_Positive):
    """The Gamma law with density ∝ x^(shape − 1)·exp(−rate·x).

    >>> float(Gamma(shape=3.0, rate=2.0).mean())
    1.5
    """

    shape: float
    rate: float

    def __init__(self, shape: float, rate: float) -> None:
        shape = scalars.number(shape, "shape", above=0)
        rate = scalars.number(rate, "rate", at_least=1e-300)
        self.__setstate__({"shape": shape, "rate": rate, "_labels": ()})

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats.gamma`."""
        from scipy import stats

        return stats.gamma(self.shape, scale=1 / self.rate)

    def _affine(self) -> tuple[Array, Array]:
        return np.zeros(np.shape(self.rate)), np.asarray(1 / self.rate)

    def _standard_logpdf(self, z: Array) -> Array:
        return np.where((z >= 0) & (z < np.inf), gamma_logpdf(z, self.shape), -np.inf)

    def _standard_tail(self, z: Array, upper: bool) -> Array:
        return _tail(self.shape, z, upper)

    def _standard_quantile(self, q: Array, upper: bool) -> Array:
        return _quantile(self.shape, q, upper)

    def _standard_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_gamma(self.shape, shape)

    def _standard_moments(self) -> tuple[float, Array]:
        return self.shape, np.sqrt(self.shape)


@record
class InverseGamma(_Positive):
    """The law of 1/X for X ~ Gamma(shape, rate=scale). A zero scale is a point mass at 0.

    >>> float(InverseGamma(shape=3.0, scale=2.0).mean())
    1.0
    """

    shape: float
    scale: float

    def __init__(self, shape: float, scale: float) -> None:
        shape = scalars.number(shape, "shape", above=0)
        scale = scalars.number(scale, "scale", at_least=0)
        self.__setstate__({"shape": shape, "scale": scale, "_labels": ()})

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats.invgamma`, which has no point masses."""
        from scipy import stats

        if not np.all(self.scale):
            raise InputError("scipy has no point masses, but the scale here is 0.")
        return stats.invgamma(self.shape, scale=self.scale)

    def _affine(self) -> tuple[Array, Array]:
        return np.zeros(np.shape(self.scale)), np.asarray(self.scale)

    def _standard_logpdf(self, z: Array) -> Array:
        inside = (z > 1e-308) & (z < np.inf)
        return np.where(inside, gamma_logpdf(1 / z, self.shape) - 2 * np.log(z), -np.inf)

    def _standard_tail(self, z: Array, upper: bool) -> Array:
        return _tail(self.shape, np.where(z > 0, 1 / z, np.inf), not upper)

    def _standard_quantile(self, q: Array, upper: bool) -> Array:
        return 1 / _quantile(self.shape, q, not upper)

    def _standard_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return 1 / rng.standard_gamma(self.shape, shape)

    def _standard_moments(self) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            mean = 1 / np.maximum(self.shape - 1, 0.0)
            return mean, mean / np.sqrt(np.maximum(self.shape - 2, 0.0))
