"""The multivariate t and normal. The dispersion matrix is formed only when it is read."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from blm_fn._labels import in_step
from blm_fn._record import Array, Labels, Record, frozen, record, trusted
from blm_fn.distributions.pointwise import (
    Pointwise,
    Size,
    draw_generator,
    draw_shape,
    plain,
    points,
)
from blm_fn.distributions.special import student_logpdf
from blm_fn.distributions.student import StudentT, student
from blm_fn.errors import InputError, guarded, out_of_range
from blm_fn.inputs import arrays, scalars
from blm_fn.linalg.covariance import Covariance, Rooted
from blm_fn.linalg.triangular import column_norms, semidefinite_root

if TYPE_CHECKING:
    import pandas as pd

_SCALE_STEP = 0.3
_ENDLESS, _SURE = 1e100, 40.0
"""Standardised limits that stand for infinity, in a t and in a normal."""


@guarded
def _fields(loc: ArrayLike, dispersion: ArrayLike, df: float) -> dict[str, Any]:
    centre = arrays.array(loc, "loc", 1)
    matrix = arrays.symmetric(dispersion, "dispersion")
    if len(matrix) != len(centre):
        raise InputError(f"loc has {len(centre)} entries, but dispersion has shape {matrix.shape}.")
    structure = Rooted(semidefinite_root(matrix, "dispersion"))
    return {"loc": centre, "df": df, "_structure": structure, "_unit": 1.0, "_labels": None}


def _scipy(loc: Array, dispersion: Array, df: float, seed: int | None = None) -> Any:
    from scipy import stats

    try:
        if math.isinf(df):
            return stats.multivariate_normal(loc, dispersion, seed=seed)
        return stats.multivariate_t(loc, dispersion, df=df, seed=seed)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "scipy refuses this dispersion as singular. Ask for fewer components, or use rvs."
        ) from error


def _standard_cdf(z: Array, correlation: Array, df: float) -> float:
    """P(Z ≤ z). Below 1 df scipy is wrong, so there Φ(z·s) is averaged over the t's scale s."""
    law = _scipy(0 * z, correlation, df if df >= 1 else math.inf, seed=0)
    if df >= 1:
        return float(law.cdf(z))
    endless = np.where(np.abs(z) >= _ENDLESS, _SURE * np.sign(z), 0.0)
    if not (z := np.where(endless == 0, z, 0.0)).any():
        return float(law.cdf(endless))
    # The trapezium rule in log s. Φ(z·s) − Φ(0) vanishes as s falls, and the density as s rises.
    logs = np.arange(math.log(10 / math.sqrt(df)), math.log(1e-6 / np.abs(z).max()), -_SCALE_STEP)
    gammas = np.log(df / 2) + 2 * logs
    weights = 2 * _SCALE_STEP * np.exp(df / 2 * gammas - np.exp(gammas) - special.gammaln(df / 2))
    centre = law.cdf(endless)
    points = np.clip(endless + np.outer(np.exp(logs), z), -_SURE, _SURE)
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    rises = np.array([law.cdf(point) for point in distinct])[which.ravel()] - centre
    return float(np.clip(centre + weights @ rises, 0, 1))


class Joint(Record, ABC):
    """The law of a vector. What it says of each component alone comes from its margins."""

    @abstractmethod
    def _margins(self) -> Pointwise: ...

    @abstractmethod
    def logpdf(self, x: ArrayLike) -> Array: ...

    def mean(self) -> Array:
        """Each component's mean."""
        return self._margins().mean()

    def std(self) -> Array:
        """Each component's standard deviation."""
        return self._margins().std()

    def var(self) -> Array:
        """Each component's variance."""
        return self._margins().var()

    def ppf(self, q: ArrayLike) -> Array:
        """Each component's own quantile."""
        return self._margins().ppf(q)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Each component's own interval. They are not simultaneous."""
        return self._margins().interval(level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table of each component's own `median`, `lower` and `upper`."""
        return self._margins().to_frame(level)

    def pdf(self, x: ArrayLike) -> Array:
        """The joint density."""
        with np.errstate(over="ignore", under="ignore"):
            density: Array = np.exp(self.logpdf(x))
        return density


@record
class MultivariateStudentT(Joint):
    """The t law of a vector, with `loc` (m,), `dispersion` (m, m) and `df`.

    `pdf`, `logpdf`, `cdf`, `sf`, `tail`, `cov` and `rvs` are joint. `mean`, `std`, `var`, `ppf`,
    `interval` and `to_frame` describe each component alone.

    >>> MultivariateStudentT([0, 0], [[1, 0], [0, 4]], df=4).cov().tolist()
    [[2.0, 0.0], [0.0, 8.0]]
    """

    loc: Array
    df: float
    _structure: Covariance
    _unit: float
    _labels: Labels = attrs.field(eq=False, init=False)

    def __init__(self, loc: ArrayLike, dispersion: ArrayLike, df: float) -> None:
        self.__setstate__(_fields(loc, dispersion, scalars.number(df, "df", above=0)))

    @property
    @guarded
    def dispersion(self) -> Array:
        """The (m, m) scale matrix; the covariance is df/(df − 2) times this."""
        scalars.afford_square(len(self.loc), "dispersion", "Use std() or rvs(), or fewer rows.")
        return frozen(self._structure.dense() * self._unit * self._unit)

    def _margins(self) -> StudentT:
        scale = self._unit * np.sqrt(self._structure.diagonal())
        return student(self.loc, scale, self.df, (self._labels,))

    def cov(self) -> Array:
        """The (m, m) covariance; inf or NaN where it does not exist, as for `var`."""
        dispersion = self.dispersion
        if self.df > 2:
            return dispersion / (1 - 2 / self.df)
        certain = dispersion.diagonal() == 0
        lacking = np.copysign(np.inf, dispersion) if self.df > 1 else np.nan
        return np.where(certain | certain[:, None], 0.0, lacking)

    def _in_step(self, x: ArrayLike) -> Any:
        return in_step(x, (self._labels,), "x")

    def _vectors(self, values: Array) -> Array:
        values = np.atleast_1d(values)
        if values.shape[-1] != len(self.loc):
            raise InputError(f"x must have shape (..., {len(self.loc)}); got {values.shape}.")
        return values

    def _distances(self, offsets: Array) -> Array:
        """The Mahalanobis length of each of some offsets from `loc`, as a vector."""
        try:
            whitened = self._structure.whiten(offsets.reshape(-1, len(self.loc)).T)
        except InputError as error:
            raise InputError(
                "The law is singular, so it has no density: some component is fixed by the others, "
                "as a redundant contrast is. Leave that one out."
            ) from error
        return column_norms(whitened) / self._unit

    @guarded
    def tail(self, x: ArrayLike) -> Array:
        """The probability outside the density contour through x, a number or of shape (..., m).

        For the law of Tθ under the reference prior, `tail(0)` is the p of the F test of Tθ = 0.

        >>> round(float(MultivariateStudentT([1, 1], [[1, 0], [0, 1]], df=2).tail(0)), 12)
        0.5
        """
        point = arrays.array(self._in_step(x), "x")
        m = len(self.loc)
        offsets = (self._vectors(point) if point.ndim else point) - self.loc
        if offsets.size == 0 or self._unit == 0:
            return plain(np.where(offsets.any(axis=-1), 0.0, 1.0))
        with np.errstate(over="ignore"):
            squares = self._distances(offsets).reshape(offsets.shape[:-1]) ** 2
        if math.isinf(self.df):
            return plain(special.chdtrc(m, squares))
        return plain(special.fdtrc(m, self.df, squares / m))

    @guarded
    def logpdf(self, x: ArrayLike) -> Array:
        """The joint log density at x, of shape (..., m). A singular law has none."""
        offsets = self._vectors(arrays.array(self._in_step(x), "x")) - self.loc
        m = len(self.loc)
        if m == 0 or offsets.size == 0:
            return plain(np.zeros(offsets.shape[:-1]))
        if self._unit == 0:
            return plain(np.where(offsets.any(axis=-1), -np.inf, np.inf))
        log_volume = self._structure.log_det() / 2 + m * math.log(self._unit)
        density = student_logpdf(self._distances(offsets), self.df, m) - log_volume
        return plain(density.reshape(offsets.shape[:-1]))

    def cdf(self, x: ArrayLike) -> Array:
        """P(every component ≤ x), by scipy's quasi-Monte Carlo: good to about 1e-4."""
        values = self._vectors(points(self._in_step(x), "x"))
        # Standardised, so that the units of the components do not matter to scipy.
        margins = self._margins()
        scale = np.where(margins.scale > 0, margins.scale, 1)
        with np.errstate(over="ignore"):
            z = np.clip((values - self.loc) / scale, -_ENDLESS, _ENDLESS)
        if z.size == 0:
            return plain(np.ones(z.shape[:-1]))
        if z.shape[-1] == 1:
            return margins.cdf(values)[..., 0][()]
        correlation = self.dispersion / scale / scale[:, None]
        rows = z.reshape(-1, len(scale))
        chances = [_standard_cdf(row, correlation, self.df) for row in rows]
        return plain(np.reshape(chances, z.shape[:-1]))

    def sf(self, x: ArrayLike) -> Array:
        """P(every component > x), computed as `cdf` is."""
        return self.cdf(2 * self.loc - self._vectors(points(self._in_step(x), "x")))

    def rvs(self, size: Size = None, random_state: Any = None, *, rng: Any = None) -> Array:
        """Joint draws, of shape size + (m,), from a generator or a seed given as `rng`."""
        shape = (*draw_shape(size), len(self.loc))
        rng = draw_generator(random_state, rng, shape)
        count = math.prod(shape[:-1])
        draws = self._unit * self._structure.draw(rng, count)
        if math.isfinite(self.df):
            draws /= np.sqrt(np.maximum(rng.chisquare(self.df, count) / self.df, 1e-300))
        vectors: Array = self.loc + draws.T
        return vectors.reshape(shape)

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats` object."""
        return _scipy(self.loc, self.dispersion, self.df)


class MultivariateNormal(MultivariateStudentT):
    """The normal law of a vector: `df` is inf, and `dispersion` is the covariance."""

    def __init__(self, loc: ArrayLike, dispersion: ArrayLike) -> None:
        self.__setstate__(_fields(loc, dispersion, math.inf))


def joint_student(
    loc: Array, structure: Covariance, unit: float, df: float, labels: Labels = None
) -> MultivariateStudentT:
    """Wrap a freshly computed law whose dispersion is unit²·structure."""
    if not (np.isfinite(loc).all() and np.isfinite(structure.diagonal()).all()):
        raise out_of_range("The result")
    kind = MultivariateNormal if math.isinf(df) else MultivariateStudentT
    return trusted(kind, loc=loc, df=df, _structure=structure, _unit=unit, _labels=labels)
