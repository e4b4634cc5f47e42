"""Structures for Σ, the covariance of the errors in units of 1/λ.

Pass one as `noise=`. Only `Dense` forms an n × n matrix; the others cost time and memory linear
in n. With `given=`, a structure spans the rows already seen followed by the new ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, Labels, Mask, Record, brief, record
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import arrays, dates, panels, scalars, tables
from blm_fn.inputs.columns import group_codes
from blm_fn.linalg import arma, low_rank_parts
from blm_fn.linalg.covariance import Covariance, Diagonal, Full, Woodbury
from blm_fn.linalg.grouped import Chain, Clusters
from blm_fn.linalg.triangular import row_squares, semidefinite_root

__all__ = ["AR1", "ARMA", "Dense", "Exchangeable", "LowRank", "Noise", "Weights"]

_MOST_LAGS = 60


@record
class Noise(Record, ABC):
    """Any of the noise structures; for annotations and `isinstance`."""

    _labels: Labels = attrs.field(eq=False, init=False)  # of the pandas object it was made from

    def _set(self, source: object, **fields: Any) -> None:
        self.__setstate__({**fields, "_labels": tables.pandas_index(source)})

    @abstractmethod
    def _size(self) -> int | None:
        """The number of rows described, or None if any number will do."""

    @abstractmethod
    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        """The operator for those of the n rows that are kept."""

    def _names(self) -> tuple[str, ...]:
        """Those of its parameters."""
        return ("rho",) * hasattr(self, "rho")

    def _with(self, values: Mapping[str, float]) -> Noise:
        """The structure with those of its parameters that are named replaced, and checked."""
        return self

    def _is_weighted(self) -> bool:
        """Whether Σ has a diagonal other than 1."""
        return False

    def _check_steps(self, labels: Labels) -> None:
        """Warn if the rows are taken as steps in time, and their labels say otherwise."""
        return

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        """The same, for new rows that are taken to carry on from past ones."""
        return


def _checked(noise: object, n: int, seen: int) -> Noise:
    if not isinstance(noise, Noise):
        wanted = "a structure from blm.noise, such as Weights(w) or Dense(covariance)"
        raise scalars.wrong_type(noise, "noise", wanted)
    if noise._size() not in (None, n):
        parts = f" ({seen} given, followed by {n - seen} new)" if seen else ""
        raise InputError(f"noise describes {noise._size()} rows, but there are {n}{parts}.")
    return noise


def with_values(noise: Noise, values: Mapping[str, float]) -> Noise:
    """A structure with learnt values in place of its own. Names that it lacks are passed over."""
    return noise._with(values)


def is_weighted(noise: Noise | None) -> bool:
    """Whether a checked `noise` gives some row a variance other than 1/λ."""
    return noise is not None and noise._is_weighted()


def differs_from_one(variances: Array) -> bool:
    """Whether some variance is not 1, beyond the rounding of a computed correlation matrix."""
    return bool((np.abs(variances - 1) > 1e-6).any())


def warn_of_unit_variance() -> None:
    """The warning for a prediction with no `noise` from a fit that had weights."""
    warn(
        "The fit had a Σ whose diagonal is not 1, but with no noise= each new row is given a "
        "variance of 1 in those units. Pass the new rows' own, such as noise=Weights(w); "
        "Weights of 1 say that this is what you mean."
    )


def weighted_rows(noise: Noise | None, n: int, seen: int = 0) -> Mask | None:
    """Which of n rows have a weight above 0; None if all do."""
    if isinstance(noise, Weights) and not noise.w.all():
        _checked(noise, n, seen)
        return noise.w > 0
    return None


def warn_if_mispaired(noise: Noise | None, labels: Labels) -> None:
    """Noise goes with the rows by position. Warn where their pandas labels say otherwise."""
    if not isinstance(noise, Noise) or labels is None:
        return
    noise._check_steps(labels)
    tables.warn_if_reordered("noise", noise._labels, labels)


def warn_unless_continuing(noise: Noise | None, past: Labels, new: Labels) -> None:
    """Warn if a serial noise spans past and new rows whose labels are not consecutive steps."""
    if isinstance(noise, Noise):
        noise._check_sequel(past, new)


def covariance_of(
    noise: Noise | None, n: int, keep: Mask | None = None, seen: int = 0
) -> Covariance:
    """Check a `noise` argument against n rows, `seen` of them given, and return its operator."""
    if noise is None:
        return Diagonal(n if keep is None else int(keep.sum()))
    return _checked(noise, n, seen)._covariance(n, slice(None) if keep is None else keep)


@record
class Weights(Noise):
    """Independent errors with Σ = diag(1/w), for weights `w` of shape (n,).

    A weight of 0 leaves its row out.

    >>> Weights([1, 4])
    Weights(w=[1, 4])
    """

    w: Array

    def __init__(self, w: ArrayLike) -> None:
        weights = np.atleast_1d(arrays.positive(w, "The weight w", 0, 1, or_zero=True))
        arrays.positive(np.where(weights == 0, 1.0, weights), "The weight w")
        self._set(w, w=weights)

    def _size(self) -> int:
        return len(self.w)

    def _is_weighted(self) -> bool:
        return differs_from_one(self.w[self.w > 0])

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        if not (weights := self.w[keep]).all():
            raise InputError(
                f"noise gives row {np.arange(n)[keep][np.argmin(weights)]} a weight of 0, so its "
                "variance is infinite and it cannot be predicted. Give it a positive weight."
            )
        return Diagonal(len(weights), 1 / weights)


@record
class Dense(Noise):
    """Any (n, n) covariance Σ, factorised once.

    It may be singular where only a prediction is asked of it, as when a new row repeats a given
    one. Rows that are absorbed need it to be positive definite.

    >>> Dense([[1.0, 0.5], [0.5, 1.0]])
    Dense(covariance=<2 x 2 array>)
    """

    covariance: Array

    @guarded
    def __init__(self, covariance: ArrayLike) -> None:
        self._set(covariance, covariance=arrays.symmetric(covariance, "covariance"))
        if self._whole().cholesky[1] is not None:
            semidefinite_root(self.covariance, "covariance")

    def _whole(self) -> Full:
        if "_full" not in self.__dict__:
            self.__dict__["_full"] = Full(self.covariance)
        full: Full = self.__dict__["_full"]
        return full

    def _size(self) -> int:
        return len(self.covariance)

    def _is_weighted(self) -> bool:
        return differs_from_one(self.covariance.diagonal())

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        if isinstance(keep, slice):
            return self._whole()
        return Full(self.covariance[np.ix_(keep, keep)])


@record
class _Serial(Noise):
    """Rows that are steps in time, in one series or in one for each of some `groups`."""

    if TYPE_CHECKING:
        groups: Indices | None

    def _size(self) -> int | None:
        return None if self.groups is None else len(self.groups)

    def _check_steps(self, labels: Labels) -> None:
        if self.groups is None:
            dates.warn_if_uneven(labels, "the rows", either_way=True)
        elif len(labels) == len(self.groups):  # otherwise an error is on its way
            panels.warn_if_uneven(labels, self.groups)

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        if self.groups is None:
            dates.warn_unless_following(past, new)
        elif (labels := tables.joined_labels(past, new)) is not None:
            self._check_steps(labels)

    def _steps(self, n: int, keep: Mask | slice) -> tuple[Indices | None, Indices]:
        """An order that puts each series together, and in it each row's lag; 0 starts a series."""
        order = None if self.groups is None else np.argsort(self.groups, kind="stable")
        if isinstance(keep, slice):
            lags = np.ones(n, dtype=np.intp)
        else:
            times = np.flatnonzero(keep if order is None else keep[order])
            lags = np.diff(times, prepend=-1)
            order = None if order is None else (np.cumsum(keep) - 1)[order[times]]
        lags[:1] = 0
        if self.groups is not None:
            lags[1:][np.diff(self.groups[keep][order]) != 0] = 0
        return order, lags


@record
class AR1(_Serial):
    """Correlation ρ^|i − j| between rows i and j, with −1 < ρ < 1.

    With `groups`, one label per row, each group is an independent series in the order of its
    rows, and groups may be interleaved. A row dropped as missing still takes its time step.

    >>> AR1(0.8, groups=["a", "b", "a"])
    AR1(rho=0.8, groups=[0, 1, 0])
    """

    rho: float
    groups: Indices | None

    def __init__(self, rho: float, groups: ArrayLike | None = None) -> None:
        rho = scalars.number(rho, "rho", above=-1, below=1)
        self._set(groups, rho=rho, groups=None if groups is None else group_codes(groups, "groups"))

    def _with(self, values: Mapping[str, float]) -> Noise:
        return self._replaced(
            rho=scalars.number(values.get("rho", self.rho), "rho", above=-1, below=1)
        )

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        order, lags = self._steps(n, keep)
        links = self.rho * lags if isinstance(keep, slice) else (lags > 0) * self.rho**lags
        return Chain(order, links, (1 - links) * (1 + links))


@record
class ARMA(_Serial):
    """The correlation matrix of the stationary εₜ = Σ ar[i]·εₜ₋₁₋ᵢ + uₜ + Σ ma[j]·uₜ₋₁₋ⱼ.

    The signs are those of R and statsmodels. `groups` and dropped rows are as for `AR1`.

    >>> ARMA([0.5, 0.2], [0.3])
    ARMA(ar=[0.5, 0.2], ma=[0.3])
    """

    ar: Array
    ma: Array
    groups: Indices | None

    @guarded
    def __init__(
        self, ar: ArrayLike = (), ma: ArrayLike = (), groups: ArrayLike | None = None
    ) -> None:
        phi, theta = (np.atleast_1d(arrays.array(v, k, 0, 1)) for k, v in (("ar", ar), ("ma", ma)))
        scalars.count(max(len(phi), len(theta)), "The number of lags", at_most=_MOST_LAGS)
        if not (np.abs(arma.partial_correlations(phi)) < 1).all():
            raise InputError(
                f"ar must describe a stationary process; got {brief(phi)}. For a unit root, take "
                "differences, or use a dynamic model."
            )
        codes = None if groups is None else group_codes(groups, "groups")
        self._set(groups, ar=phi, ma=theta, groups=codes)

    def _names(self) -> tuple[str, ...]:
        return tuple(
            f"{kind}[{j}]" for kind in ("ar", "ma") for j in range(len(getattr(self, kind)))
        )

    def _coefficients(self, values: Mapping[str, float]) -> list[Array]:
        return [
            np.array([values.get(f"{kind}[{j}]", own) for j, own in enumerate(getattr(self, kind))])
            for kind in ("ar", "ma")
        ]

    def _with(self, values: Mapping[str, float]) -> Noise:
        return ARMA(*self._coefficients(values))._replaced(groups=self.groups, _labels=self._labels)

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        states = max(len(self.ar), len(self.ma) + 1)
        scalars.afford(12 * n * states**2, "ARMA on these rows", "Use fewer lags, or fewer rows.")
        order, lags = self._steps(n, keep)
        return arma.innovations(self.ar, self.ma, lags, order)


@record
class Exchangeable(Noise):
    """Correlation ρ between any two rows of a group, and none between groups.

    `groups` has one label per row. With m rows in the largest group, −1/(m − 1) < ρ < 1.

    >>> Exchangeable(0.3, [7, 7, 9])
    Exchangeable(rho=0.3, groups=[0, 0, 1])
    """

    rho: float
    groups: Indices

    def __init__(self, rho: float, groups: ArrayLike) -> None:
        codes = group_codes(groups, "groups")
        self._set(groups, rho=self._checked(rho, codes), groups=codes)

    @staticmethod
    def _checked(rho: float, codes: Indices) -> float:
        rho = scalars.number(rho, "rho", above=-1, below=1)
        largest = int(np.bincount(codes, minlength=1).max())
        if (1 - rho) + largest * rho <= 1e-14:
            raise InputError(
                f"rho must be above -1/{largest - 1} for a group of {largest} rows to have a "
                f"positive definite covariance; got {rho!r}."
            )
        return rho

    def _with(self, values: Mapping[str, float]) -> Noise:
        return self._replaced(rho=self._checked(values.get("rho", self.rho), self.groups))

    def _size(self) -> int:
        return len(self.groups)

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        shared = np.full(self.groups.max(initial=-1) + 1, self.rho)
        return Clusters(1 - self.rho, shared, self.groups[keep])


@record
class LowRank(Noise):
    """Σ = D + ZZ′: a positive `diagonal`, a number or (n,), and `factors` Z of shape (n, k).

    >>> LowRank(1.0, [[1.0], [2.0]])
    LowRank(diagonal=[1, 1], factors=<2 x 1 array>)
    """

    diagonal: Array
    factors: Array

    def __init__(self, diagonal: ArrayLike, factors: ArrayLike) -> None:
        d, Z = low_rank_parts(diagonal, factors)
        self._set(factors, diagonal=d, factors=Z)

    def _size(self) -> int:
        return len(self.diagonal)

    def _names(self) -> tuple[str, ...]:
        return ("scale",)

    def _with(self, values: Mapping[str, float]) -> Noise:
        return self._replaced(factors=self.factors * values.get("scale", 1.0))

    def _is_weighted(self) -> bool:
        return differs_from_one(self.diagonal + row_squares(self.factors))

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        variances = self.diagonal[keep]
        return Woodbury(Diagonal(len(variances), variances), self.factors[keep])
