"""The parameters of each noise structure. A new structure is added to `_LISTINGS`."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.learning.parameters import LinePrior, Parameter, Range
from blm_fn.linalg.arma import from_partial_correlations, partial_correlations
from blm_fn.noise import AR1, ARMA, Exchangeable, LowRank, Noise, with_values

_EDGE = 1e-6
"""How near a correlation may come to the end of its range in a search."""


def uniform(name: str, value: float, within: Range, *aliases: str) -> Parameter:
    """A parameter with a uniform prior on a finite range."""
    low, width = within.low, within.high - within.low
    bounds = low + _EDGE * width, within.high - _EDGE * width
    starts = tuple(low + width * share for share in (0.15, 0.5, 0.85, 0.97))
    prior = LinePrior(within, 0.0, 1.0, logistic=True)
    return Parameter(name, frozenset(aliases), value, bounds, starts, prior, within)


def _exchangeable(noise: Exchangeable) -> list[Parameter]:
    largest = int(np.bincount(noise.groups, minlength=1).max())
    return [uniform("rho", noise.rho, Range(-1 / max(largest - 1, 1), 1))]


def _low_rank(noise: LowRank) -> list[Parameter]:
    size = float(np.mean(noise.factors**2 / noise.diagonal[:, None])) * noise.factors.shape[1]
    unit = 1 / math.sqrt(size) if size > 0 else 1.0  # at which the factors match the diagonal
    bounds, starts = (1e-6 * unit, 1e6 * unit), (unit / 5, unit, 5 * unit)
    prior = LinePrior(Range(), math.log(unit), 1.0, logistic=True)
    return [Parameter("scale", frozenset(), 1.0, bounds, starts, prior, natural_ends=("lower",))]


def _arma(noise: ARMA) -> list[Parameter]:
    parameters = []
    for kind, values in (("ar", noise.ar), ("ma", noise.ma)):
        for j, value in enumerate(values.tolist()):
            reach = math.comb(len(values), j + 1)
            starts = tuple(reach * share for share in (-0.3, 0.0, 0.3))
            each = uniform(
                f"{kind}[{j}]", np.clip(value, -reach, reach), Range(-reach, reach), kind
            )
            parameters.append(each._replace(starts=starts))
    return parameters


_LISTINGS: dict[type, Callable[[Any], list[Parameter]]] = {
    AR1: lambda noise: [uniform("rho", noise.rho, Range(-1, 1))],
    Exchangeable: _exchangeable,
    LowRank: _low_rank,
    ARMA: _arma,
}


def noise_parameters(noise: Noise | None) -> list[Parameter]:
    """All that can be learnt of a structure."""
    return _LISTINGS.get(type(noise), lambda _: [])(noise)


class FreeNoise(NamedTuple):
    """A structure and those of its parameters that are to be learnt.

    Where all the coefficients of one of ARMA's polynomials are free and have no prior of the
    user's, `parameters` holds their partial correlations instead, which fill a box.
    """

    noise: Noise | None
    parameters: list[Parameter]
    partial: list[tuple[slice, int]]  # each such polynomial's places, and its coefficients' sign

    @classmethod
    def of(
        cls, noise: Noise | None, free: Iterable[Parameter], given: Collection[str]
    ) -> FreeNoise:
        parameters, partial = list(free), []
        polynomials = (("ar", noise.ar, 1), ("ma", noise.ma, -1)) if isinstance(noise, ARMA) else ()
        for kind, values, sign in polynomials:
            own = [j for j, each in enumerate(parameters) if kind in each.aliases]
            names = {kind, *(parameters[j].name for j in own)}
            if own and len(own) == len(values) and names.isdisjoint(given):
                partial.append((slice(own[0], own[-1] + 1), sign))
                starts = np.clip(np.nan_to_num(partial_correlations(sign * values)), -1, 1)
                for j, start in zip(own, starts.tolist(), strict=True):
                    each = uniform(parameters[j].name, start, Range(-1, 1), kind)
                    parameters[j] = each._replace(starts=(-0.5, 0.0, 0.7))
        return cls(noise, parameters, partial)

    def own_values(self, values: Array) -> Array:
        """Values of `parameters`, (..., d), as the structure itself holds them."""
        values = values.copy()
        for places, sign in self.partial:
            values[..., places] = sign * from_partial_correlations(values[..., places])
        return values

    def at(self, values: Array) -> Noise | None:
        """The structure at one setting. It raises if that is not valid."""
        if self.noise is None or not self.parameters:
            return self.noise
        names = (each.name for each in self.parameters)
        return with_values(
            self.noise, dict(zip(names, self.own_values(values).tolist(), strict=True))
        )

    def reported(self, settings: Array) -> dict[str, tuple[Array, Range]]:
        """See `Surface.reported`."""
        ranges = {each.name: each.range for each in noise_parameters(self.noise)}
        own = zip(self.parameters, self.own_values(settings).T, strict=True)
        return {each.name: (values, ranges[each.name]) for each, values in own}

    def log_valid_share(self, settings: Callable[[int], Array]) -> float:
        """The log of the priors' probability that ARMA is stationary, from draws of them."""
        covered = sum(places.stop - places.start for places, _ in self.partial)
        if not isinstance(self.noise, ARMA) or covered == len(self.parameters):
            return 0.0
        names, valid = [each.name for each in self.parameters], []
        for values in self.own_values(settings(4096)):
            ar = self.noise._coefficients(dict(zip(names, values, strict=True)))[0]
            valid.append((np.abs(partial_correlations(ar)) < 1).all())
        return math.log(max(float(np.mean(valid)), 1e-4))
