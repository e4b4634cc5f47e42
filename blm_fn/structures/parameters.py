"""An unknown number of a model: what it is called, where it can lie, and where to look for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars

_FAR = 700.0
"""On the line, this stands for an end of the range."""

_FAR_LOG_SD = 12.0
"""A search goes this far from 0."""

_EDGE = 1e-6
"""How near a correlation may come to the end of its range in a search."""


class Range(NamedTuple):
    """An open interval, and its map to the real line.

    That is a logit with two ends, a log with only a lower one, and arsinh with none.
    """

    low: float = 0.0
    high: float = math.inf

    def to_line(self, values: Array | Sequence[float] | float) -> Array:
        if math.isinf(self.low):
            return np.asarray(np.arcsinh(values))
        with np.errstate(divide="ignore"):
            places = np.log(np.subtract(values, self.low))
            if math.isfinite(self.high):
                places = places - np.log(np.subtract(self.high, values))
        return np.asarray(np.maximum(np.minimum(places, _FAR), -_FAR))

    def from_line(self, places: Array, /) -> Array:
        if math.isinf(self.low):
            return np.sinh(places)
        if math.isinf(self.high):
            return self.low + np.exp(places)
        return np.asarray(self.low + (self.high - self.low) * special.expit(places))

    def stretch(self, values: Array) -> Array:
        """The derivative of `from_line`, where it gives these values."""
        if math.isinf(self.low):
            return np.asarray(np.hypot(1, values))
        if math.isinf(self.high):
            return values - self.low
        return (values - self.low) * (self.high - values) / (self.high - self.low)


REAL = Range(-math.inf, math.inf)


class ScorePrior(Protocol):
    """A prior, as a rising map between a standard normal score and the parameter's value."""

    def values(self, scores: Array, /) -> Array: ...

    def scores(self, values: Array) -> Array: ...


class LinePrior(NamedTuple):
    """A default prior: on the line of a range, normal or logistic with this centre and spread."""

    range: Range
    centre: float
    spread: float
    logistic: bool = False

    def values(self, scores: Array) -> Array:
        if self.logistic:
            scores = special.log_ndtr(scores) - special.log_ndtr(-scores)
        places = self.centre + self.spread * scores
        return self.range.from_line(np.maximum(np.minimum(places, _FAR), -_FAR))

    def scores(self, values: Array) -> Array:
        places = (self.range.to_line(np.clip(values, *self.range)) - self.centre) / self.spread
        if not self.logistic:
            return places
        return np.asarray(-np.sign(places) * special.ndtri_exp(special.log_expit(-np.abs(places))))


class Centred(NamedTuple):
    """The normal prior about 0 with this sd."""

    spread: float

    def values(self, scores: Array) -> Array:
        return self.spread * scores

    def scores(self, values: Array) -> Array:
        return values / self.spread


def log_normal(median: float, spread: float) -> LinePrior:
    """The prior under which the log of a positive parameter has this sd."""
    return LinePrior(Range(), math.log(median), spread)


class Parameter(NamedTuple):
    """One number to be learnt. All values here are on its own scale."""

    name: str
    aliases: frozenset[str]  # other names by which `fixed` can hold it
    value: float  # as the user gave it
    bounds: tuple[float, float]  # of the search, following the units of the data
    starts: tuple[float, ...]  # values worth trying
    prior: ScorePrior = log_normal(1.0, 1.0)
    range: Range = Range()
    natural_ends: tuple[str, ...] = ()  # "lower" or "upper", where a peak is no cause for warning
    null: float = math.nan  # its value in the simpler model that lacks it, if there is one
    is_mirrored: bool = False  # whether its sign adds nothing to the models that can be reached
    unit: float = 1.0  # its value when the quantity that users give priors to is 1


def uniform(name: str, value: float, within: Range, *aliases: str) -> Parameter:
    """A parameter with a uniform prior on a finite range."""
    width = within.high - within.low
    bounds = within.low + _EDGE * width, within.high - _EDGE * width
    starts = tuple(within.low + width * share for share in (0.15, 0.5, 0.85, 0.97))
    prior = LinePrior(within, 0.0, 1.0, logistic=True)
    return Parameter(name, frozenset(aliases), value, bounds, starts, prior, within)


def real(name: str, value: float, spread: float, *aliases: str) -> Parameter:
    """A parameter on the whole line that is of order 1, such as a log sd."""
    bounds = -_FAR_LOG_SD, _FAR_LOG_SD
    return Parameter(
        name, frozenset(aliases), value, bounds, (0.0,), Centred(spread), REAL, null=0.0
    )


def read_fixed(fixed: str | Iterable[str]) -> tuple[str, ...]:
    """The names in the argument `fixed`."""
    if isinstance(fixed, Mapping):
        warn(
            "fixed takes only names, so the dict's values are not used. Each parameter is held at "
            "the value in the model, as in noise=AR1(0.5)."
        )
    return (fixed,) if isinstance(fixed, str) else scalars.distinct_names(fixed, "fixed")


def held(fixed: str | Iterable[str], parameters: Sequence[Parameter]) -> list[bool]:
    """For each parameter, whether the argument `fixed` holds it."""
    names = set(read_fixed(fixed))
    known = [{each.name, *each.aliases} for each in parameters]
    if unknown := sorted(names.difference(*known)):
        raise InputError(
            f"fixed names {scalars.listing(unknown)}, but the parameters are "
            f"{scalars.listing(sorted(set().union(*known))) or 'none'}."
        )
    return [not names.isdisjoint(own) for own in known]


def places_of(parameters: Sequence[Parameter], values: Array) -> Array:
    """Values of the parameters, (..., d), as points on the line."""
    places = np.empty(values.shape)
    for j, each in enumerate(parameters):
        places[..., j] = each.range.to_line(values[..., j])
    return places


def values_at(parameters: Sequence[Parameter], places: Array) -> Array:
    """Points on the line, (..., d), on the parameters' own scales."""
    values = np.empty(places.shape)
    for j, each in enumerate(parameters):
        values[..., j] = each.range.from_line(places[..., j])
    return values
