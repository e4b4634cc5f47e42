"""Errors that are correlated in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, Labels, Mask, brief, record, replaced
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, dates, panels, scalars, tables
from blm_fn.inputs.columns import group_codes
from blm_fn.linalg import arma
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Chain
from blm_fn.noise.base import Noise, UnknownNoise
from blm_fn.structures import Reported, Whitened
from blm_fn.structures.parameters import Parameter, Range, uniform

_MOST_LAGS = 60
_PRIOR_DRAWS = 4096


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

    def _parameters(self) -> list[Parameter]:
        return [uniform("rho", self.rho, Range(-1, 1))]

    def _unknown(
        self, free: Sequence[Parameter], kept: Mask, given: Collection[str]
    ) -> UnknownNoise:
        return _UnknownAR1(self, free, kept) if free else UnknownNoise(self, free, kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        return replaced(
            self, rho=scalars.number(values.get("rho", self.rho), "rho", above=-1, below=1)
        )

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        order, lags = self._steps(n, keep)
        links = self.rho * lags if isinstance(keep, slice) else (lags > 0) * self.rho**lags
        return Chain(order, links, (1 - links) * (1 + links))


class _UnknownAR1(UnknownNoise):
    """A row `lag` steps after the last has the innovation (εᵢ − aεᵢ₋₁)/√(1 − a²), a = ρ^lag."""

    def __init__(self, noise: AR1, free: Sequence[Parameter], kept: Mask) -> None:
        super().__init__(noise, free, kept)
        self.order, lags = noise._steps(self.n, self.keep)
        self.lags, self.which, self.counts = np.unique(
            lags, return_inverse=True, return_counts=True
        )

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        links = (self.lags > 0) * settings**self.lags
        shocks = (1 - links) * (1 + links)
        ordered = columns if self.order is None else columns[:, self.order]
        innovations = np.empty((len(settings), *ordered.shape))
        innovations[:, :, 0] = 0.0
        np.multiply(links[:, None, self.which[1:]], ordered[:, :-1], out=innovations[:, :, 1:])
        np.subtract(ordered, innovations, out=innovations)
        innovations *= (shocks**-0.5)[:, None, self.which]
        return Whitened(innovations, np.log(shocks) @ self.counts)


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

    def _parameters(self) -> list[Parameter]:
        parameters = []
        for kind, values in (("ar", self.ar), ("ma", self.ma)):
            for j, value in enumerate(values.tolist()):
                reach = math.comb(
                    len(values), j + 1
                )  # of a polynomial with its roots on the circle
                within = Range(-reach, reach)
                each = uniform(f"{kind}[{j}]", np.clip(value, *within), within, kind)
                parameters.append(each._replace(starts=(-0.3 * reach, 0.0, 0.3 * reach)))
        return parameters

    def _unknown(
        self, free: Sequence[Parameter], kept: Mask, given: Collection[str]
    ) -> UnknownNoise:
        return _UnknownARMA(self, free, kept, given)

    def _coefficients(self, values: Mapping[str, float]) -> list[Array]:
        return [
            np.array([values.get(f"{kind}[{j}]", own) for j, own in enumerate(getattr(self, kind))])
            for kind in ("ar", "ma")
        ]

    def _with(self, values: Mapping[str, float]) -> Noise:
        return replaced(ARMA(*self._coefficients(values)), groups=self.groups, _labels=self._labels)

    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        states = max(len(self.ar), len(self.ma) + 1)
        scalars.afford(12 * n * states**2, "ARMA on these rows", "Use fewer lags, or fewer rows.")
        order, lags = self._steps(n, keep)
        return arma.innovations(self.ar, self.ma, lags, order)


class _UnknownARMA(UnknownNoise):
    """A polynomial whose coefficients are all free, with no prior of the user's, is varied by its
    partial correlations, which fill a box."""

    def __init__(
        self, noise: ARMA, free: Sequence[Parameter], kept: Mask, given: Collection[str]
    ) -> None:
        self.arma = noise
        self.ranges = [each.range for each in free]
        self.partial: list[tuple[slice, int]] = []  # a polynomial's places, and its sign
        parameters = list(free)
        for kind, values, sign in (("ar", noise.ar, 1), ("ma", noise.ma, -1)):
            places = [j for j, each in enumerate(free) if kind in each.aliases]
            names = {kind, *(free[j].name for j in places)}
            if places and len(places) == len(values) and names.isdisjoint(given):
                self.partial.append((slice(places[0], places[-1] + 1), sign))
                starts = np.clip(np.nan_to_num(arma.partial_correlations(sign * values)), -1, 1)
                for j, start in zip(places, starts.tolist(), strict=True):
                    each = uniform(free[j].name, start, Range(-1, 1), kind)
                    parameters[j] = each._replace(starts=(-0.5, 0.0, 0.7))
        super().__init__(noise, parameters, kept)

    def _coefficients(self, settings: Array) -> Array:
        coefficients = settings.copy()
        for places, sign in self.partial:
            coefficients[:, places] = sign * arma.from_partial_correlations(settings[:, places])
        return coefficients

    def reported(self, settings: Array) -> Reported:
        rows = zip(self.parameters, self._coefficients(settings).T, self.ranges, strict=True)
        return {each.name: (values, within) for each, values, within in rows}

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        """The share of the priors' draws that are stationary."""
        if sum(places.stop - places.start for places, _ in self.partial) == len(self.parameters):
            return 0.0
        names = [each.name for each in self.parameters]
        stationary = []
        for values in self._coefficients(draws(_PRIOR_DRAWS)):
            ar = self.arma._coefficients(dict(zip(names, values, strict=True)))[0]
            stationary.append((np.abs(arma.partial_correlations(ar)) < 1).all())
        return math.log(max(float(np.mean(stationary)), 1e-4))
