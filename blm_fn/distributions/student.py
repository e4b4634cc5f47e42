"""Student's t and its limit, the normal, pointwise."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from blm_fn._labels import Axes, select
from blm_fn._record import Array, Mask, record, replaced, trusted
from blm_fn.distributions.pointwise import Indexable, LocationScale, plain
from blm_fn.distributions.special import FAR_TAIL, log_tail_coefficient, student_logpdf
from blm_fn.errors import InputError, out_of_range
from blm_fn.inputs import arrays


def _checked(**parameters: Array) -> dict[str, Array]:
    try:
        shape = np.broadcast_shapes(*(value.shape for value in parameters.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in parameters.items())
        raise InputError(f"The shapes do not broadcast: {shapes}.") from None
    return {
        name: plain(value if name == "df" and not value.ndim else np.broadcast_to(value, shape))
        for name, value in parameters.items()
    }


@record
class StudentT(LocationScale, Indexable):
    """Student-t laws: (X − loc)/scale has `df` degrees of freedom.

    `scale` is the classical standard error; `std()` is larger, by √(df/(df − 2)). Index it as
    you would `loc`, or by the names or dates of what it describes.

    >>> law = StudentT(loc=[0.0, 10.0], scale=2.0, df=4)
    >>> law[1]
    StudentT(loc=10, scale=2, df=4)
    >>> [round(float(end), 3) for end in law[1].interval(0.95)]
    [4.447, 15.553]
    """

    loc: Array
    scale: Array
    df: Array
    _labels: Axes = attrs.field(eq=False, init=False)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, df: ArrayLike) -> None:
        self.__setstate__(
            _checked(
                loc=arrays.array(loc, "loc"),
                scale=arrays.positive(scale, "scale", or_zero=True),
                df=arrays.positive(df, "df"),
            )
            | {"_labels": ()}
        )

    def __getitem__(self, key: Any) -> StudentT:
        key, labels = select(self._labels, self._shape(), key)
        loc, scale = (plain(np.array(np.asarray(part)[key])) for part in (self.loc, self.scale))
        df = plain(np.array(self.df[key])) if np.ndim(self.df) else self.df
        return trusted(type(self), loc=loc, scale=scale, df=df, _labels=labels)

    def tail(self, x: ArrayLike) -> Array:
        """The probability of lying further from `loc` than x: the two-sided t test's p."""
        with np.errstate(all="ignore"):
            distance = np.abs(self._argument(x, "x") - self.loc)
            beyond = 2 * self._standard_tail(distance / self.scale, True)
        return plain(np.where(distance == 0, 1.0, beyond))

    def to_scipy(self) -> Any:
        """The distributions as a frozen `scipy.stats` object, which has no point masses."""
        from scipy import stats

        if np.any(self.scale == 0):
            raise InputError("scipy has no point masses, but a scale here is 0. Index it out.")
        if isinstance(self, Normal):
            return stats.norm(self.loc, self.scale)
        return stats.t(self.df, self.loc, self.scale)

    def _axes(self) -> Axes:
        return self._labels

    def _centre(self) -> Array:
        return self.loc

    def _affine(self) -> tuple[Array, Array]:
        return self.loc, self.scale

    def _standard_logpdf(self, z: Array) -> Array:
        return student_logpdf(z, self.df)

    def _standard_tail(self, z: Array, upper: bool) -> Array:
        z = -z if upper else z
        tail: Array = special.ndtr(z) if isinstance(self, Normal) else special.stdtr(self.df, z)
        if not isinstance(self, Normal) and (far := (np.abs(z) > FAR_TAIL) & (self.df < 10)).any():
            beyond = np.exp(log_tail_coefficient(self.df) - self.df * np.log(np.abs(z)))
            return np.where(far, np.where(z < 0, beyond, 1 - beyond), tail)
        return tail

    def _standard_quantile(self, q: Array, upper: bool) -> Array:
        tail = np.minimum(q, 1 - q)
        if isinstance(self, Normal):
            z = special.ndtri(tail)
        else:
            z = special.stdtrit(self.df, tail)
            # Older scipy stops its search at about 1e-8; one Newton step finishes it.
            step = (special.stdtr(self.df, z) - tail) / np.exp(student_logpdf(z, self.df))
            z = np.where(np.abs(step) < 1e-3 * np.abs(z), z - step, z)
            far = np.exp((log_tail_coefficient(self.df) - np.log(tail)) / self.df)
            z = np.where((far > FAR_TAIL) & (self.df < 10), far, z)
        distance = np.where(tail == 0, np.inf, np.where(tail == 0.5, 0.0, np.abs(z)))
        return np.where((q < 0.5) == upper, distance, -distance)

    def _standard_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if isinstance(self, Normal):
            return rng.standard_normal(shape)
        return rng.standard_t(self.df, shape)

    def _standard_moments(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            spread = np.where(self.df > 2, 1 / np.sqrt(1 - 2 / self.df), np.inf)
        return np.where(self.df > 1, 0.0, np.inf), np.where(self.df > 1, spread, np.nan)


class Normal(StudentT):
    """Normal laws: the t with `df` = inf, which is what a known λ gives.

    >>> float(Normal(loc=1.0, scale=0.0).cdf(1.0))  # a point mass
    1.0
    """

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        checked = StudentT(loc, scale, 1.0)
        self.__setstate__(checked.__getstate__() | {"df": np.float64(math.inf)})

    def _shown(self) -> dict[str, object]:
        return {"loc": self.loc, "scale": self.scale}


def student(loc: Array, scale: Array, df: Array | float, labels: Axes = ()) -> StudentT:
    """Wrap freshly computed arrays, as a `Normal` if df is inf."""
    if not (np.isfinite(loc).all() and np.isfinite(scale).all()):
        raise out_of_range("The result")
    if isinstance(df, np.ndarray) and df.ndim:
        normal = df.size > 0 and math.isinf(df.flat[0])
        degrees = np.float64(math.inf) if normal else np.broadcast_to(df, np.shape(loc))
    else:
        degrees = np.float64(df)
        normal = math.isinf(df)
    kind = Normal if normal else StudentT
    return trusted(kind, loc=plain(loc), scale=plain(scale), df=degrees, _labels=labels)


def with_gaps(law: StudentT, unknown: Mask) -> StudentT:
    """The laws, with NaN for those that missing inputs leave unknown."""
    if not unknown.any():
        return law
    blanked = {key: np.where(unknown, np.nan, getattr(law, key)) for key in ("loc", "scale")}
    return replaced(law, **blanked)
