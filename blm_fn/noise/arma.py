"""Errors that follow an ARMA process."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, brief, record, replaced
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars
from blm_fn.linalg import arma
from blm_fn.linalg.covariance import Covariance
from blm_fn.noise.base import Keep, Noise, Values, read_groups
from blm_fn.noise.serial import BoundSerial, Serial
from blm_fn.structures import Name, Parameter, Range, Reported, Task
from blm_fn.structures.parameters import names_of, uniform

_MOST_LAGS = 60
_PRIOR_DRAWS = 4096


def _name(kind: str, lag: int) -> Name:
    return Name(kind, text=f"{kind}[{lag}]")


def _is_stationary(ar: Array) -> bool:
    return bool((np.abs(arma.partial_correlations(ar)) < 1).all())


def _require_stationary(ar: Array) -> None:
    if not _is_stationary(ar):
        raise InputError(
            f"ar must describe a stationary process; got {brief(ar)}. For a unit root, take "
            "differences, or use a dynamic model."
        )


@record
class ARMA(Serial):
    """The correlation matrix of the stationary εₜ = Σ ar[i]·εₜ₋₁₋ᵢ + uₜ + Σ ma[j]·uₜ₋₁₋ⱼ.

    The signs are those of R and statsmodels. `groups` and dropped rows are as for `AR1`.

    >>> ARMA([0.5, 0.2], [0.3])
    ARMA(ar=[0.5, 0.2], ma=[0.3])
    """

    ar: Array
    ma: Array
    groups: Indices | str | None

    @guarded
    def __init__(
        self, ar: ArrayLike = (), ma: ArrayLike = (), groups: ArrayLike | str | None = None
    ) -> None:
        phi, theta = (np.atleast_1d(arrays.array(v, k, 0, 1)) for k, v in (("ar", ar), ("ma", ma)))
        scalars.count(max(len(phi), len(theta)), "The number of lags", at_most=_MOST_LAGS)
        _require_stationary(phi)
        codes = None if groups is None else read_groups(groups)
        self._set(groups, ar=phi, ma=theta, groups=codes)

    def _stated(self) -> dict[Name, float]:
        pairs = ("ar", self.ar), ("ma", self.ma)
        return {_name(kind, j): float(v) for kind, values in pairs for j, v in enumerate(values)}

    def _first_correlation(self) -> float:
        """The size of the lag-one correlation r, from the determinant 1 − r² of two rows."""
        two_rows = arma.innovations(self.ar, self.ma, np.arange(2), None)
        return math.sqrt(max(-math.expm1(two_rows.log_det()), 0.0))

    def _learns(self) -> list[Name]:
        return list(self._stated())

    def _polynomials(self, learnt: Values) -> list[Array]:
        """`ar` and `ma`, with any learnt values in place of their own."""
        return [
            np.array([learnt.get(_name(kind, j), own) for j, own in enumerate(values)])
            for kind, values in (("ar", self.ar), ("ma", self.ma))
        ]

    def _with(self, learnt: Values) -> Noise:
        return replaced(ARMA(*self._polynomials(learnt)), groups=self.groups, _labels=self._labels)

    def _bind(self, n: int, keep: Keep) -> _BoundARMA:
        states = max(len(self.ar), len(self.ma) + 1)
        scalars.afford(12 * n * states**2, "ARMA on these rows", "Use fewer lags, or fewer rows.")
        return _BoundARMA(self, n, keep)


class _BoundARMA(BoundSerial[ARMA]):
    """A polynomial whose coefficients are all free, with no prior of the user's, is varied by its
    partial correlations, which fill a box."""

    def covariance(self, learnt: Values) -> Covariance:
        ar, ma = self.noise._polynomials(learnt)
        _require_stationary(ar)
        return arma.innovations(ar, ma, self.lags, self.order)

    def learnable(self, task: Task) -> list[Parameter]:
        parameters = []
        for kind, values in (("ar", self.noise.ar), ("ma", self.noise.ma)):
            for j, value in enumerate(values.tolist()):
                reach = math.comb(len(values), j + 1)  # with all the roots on the circle
                within = Range(-reach, reach)
                each = uniform(_name(kind, j), np.clip(value, *within), within, kind)
                parameters.append(each._replace(starts=(-0.3 * reach, 0.0, 0.3 * reach), null=0.0))
        return parameters

    def free(self, task: Task) -> None:
        super().free(task)
        self.ranges = [each.range for each in self.parameters]
        self.partial: list[tuple[slice, int]] = []  # a polynomial's places, and its sign
        parameters = list(self.parameters)
        for kind, values, sign in (("ar", self.noise.ar, 1), ("ma", self.noise.ma, -1)):
            places = [j for j, each in enumerate(parameters) if each.name.kind == kind]
            has_prior = not names_of(parameters[j] for j in places).isdisjoint(task.given)
            if places and len(places) == len(values) and not has_prior:
                self.partial.append((slice(places[0], places[-1] + 1), sign))
                starts = np.clip(np.nan_to_num(arma.partial_correlations(sign * values)), -1, 1)
                for j, start in zip(places, starts.tolist(), strict=True):
                    each = uniform(parameters[j].name, start, Range(-1, 1), kind)
                    parameters[j] = each._replace(starts=(-0.9, -0.5, 0.0, 0.5, 0.9), null=0.0)
        self.parameters = tuple(parameters)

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
        names: list[str] = [each.name for each in self.parameters]
        stationary = [
            _is_stationary(self.noise._polynomials(dict(zip(names, values, strict=True)))[0])
            for values in self._coefficients(draws(_PRIOR_DRAWS))
        ]
        return math.log(max(float(np.mean(stationary)), 1e-4))
