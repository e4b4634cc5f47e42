"""The prior of a parameter, as a map from a standard normal score to its value.

The quadrature works on those scores. There every prior is N(0, 1), a boundary is infinitely far
away, and the posterior has normal tails however flat the evidence is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.distributions.pointwise import Pointwise, quantile
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.learning.units import SIGMA
from blm_fn.structures.parameters import Parameter, ScorePrior, names_of


class Given(NamedTuple):
    """A user's law, cut to the parameter's range."""

    law: Any
    below: float  # the probability that is cut off at each end
    above: float
    unit: float = 1.0  # see `Parameter`

    def values(self, scores: Array) -> Array:
        inside = (1 - self.below - self.above) * special.ndtr(-np.abs(scores))
        low = self.below + inside
        high = self.above + inside
        with np.errstate(all="ignore"):
            if isinstance(self.law, Pointwise):
                ends = quantile(self.law, low, upper=False), quantile(self.law, high, upper=True)
            else:
                ends = self.law.ppf(low), self.law.isf(high)
        return self.unit * np.where(scores < 0, *ends)

    def scores(self, values: Array) -> Array:
        if np.isnan(values).any():
            return values
        inside = 1 - self.below - self.above
        lower = np.clip((self.law.cdf(values / self.unit) - self.below) / inside, 0, 1)
        upper = np.clip((self.law.sf(values / self.unit) - self.above) / inside, 0, 1)
        return np.asarray(np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper)))


def _given(law: Any, parameter: Parameter) -> Given:
    name = f"priors[{parameter.name!r}]"
    low, high = parameter.range
    frozen_scipy = hasattr(law, "isf") and hasattr(law, "pdf") and hasattr(law, "dist")
    if not (isinstance(law, Pointwise) or frozen_scipy) or np.ndim(law.ppf(0.5)):
        wanted = (
            "one continuous law, such as blm.distributions.Gamma(2, 1) or scipy.stats.beta(2, 2)"
        )
        raise scalars.wrong_type(law, name, wanted)
    above = float(law.sf(high)) if math.isfinite(high) else 0.0
    given = Given(law, float(law.cdf(low)), above, parameter.unit)
    if not (given.below + given.above < 1 - 1e-6 and law.ppf(0.25) < law.ppf(0.75)):
        raise InputError(
            f"{name} must spread some probability between {low:g} and {high:g}. To hold the "
            "parameter at one value, use fixed=."
        )
    return given


def read_priors(
    priors: Mapping[str, Any] | None, parameters: Sequence[Parameter]
) -> list[ScorePrior]:
    """Each parameter's prior: the one given under its name or an alias, or else its default."""
    laws = {} if priors is None else priors
    if not isinstance(laws, Mapping):
        raise scalars.wrong_type(laws, "priors", "a dict {parameter: law}")
    known = names_of(parameters)
    if unknown := [name for name in laws if name not in known]:
        raise InputError(
            f"priors names {scalars.listing(unknown)}, but the parameters to be learnt are "
            f"{scalars.listing(each.name for each in parameters) or 'none'}."
        )
    chosen: list[ScorePrior] = []
    for each in parameters:
        keys = [each.name, *sorted(each.aliases, key=len, reverse=True)]
        key = next((key for key in keys if key in laws), None)
        chosen.append(each.prior if key is None else _given(laws[key], each))
    return chosen


def _as_reported(key: Any) -> Any:
    """A key of `priors`, spelt as a report spells that parameter."""
    if key == "sd(noise)":
        return SIGMA
    lacks_spaces = isinstance(key, str) and key.startswith(("sd(", "cor(")) and " | " not in key
    return key.replace("|", " | ") if lacks_spaces else key


def read_laws(priors: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The argument `priors` of a model with a noise, penalties or effects."""
    if priors is None or isinstance(priors, Mapping):
        return {_as_reported(key): law for key, law in (priors or {}).items()}
    raise scalars.wrong_type(priors, "priors", "a dict {parameter: law}")
