"""An unknown number of a model: what it is called, where it can lie, and where to look for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars

_FAR = 700.0
"""On the line, this stands for an end of the range."""

_FAR_LOG_SD = 12.0
"""A search goes this far from 0."""

LEAST_RATIO = 1e-6
"""Of a ratio's unit. A search goes as far above that unit."""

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


class Name(str):
    """A parameter's name as users see it, which keeps the parts that it was rendered from.

    The text is kind(terms | owner), or the kind alone, unless a `text` is given. The kinds that
    reports treat in their own ways are ratio, sd, cor, partial, spread, offset and step.

    >>> Name("cor", "1", "days", owner="subject")
    'cor(1, days | subject)'
    """

    kind: str
    terms: tuple[str, ...]
    owner: str

    def __new__(cls, kind: str, *terms: str, owner: str = "", text: str | None = None) -> Name:
        if text is None:
            text = f"{kind}({', '.join(terms)}{' | ' * bool(owner)}{owner})" if terms else kind
        name = super().__new__(cls, text)
        name.kind = kind
        name.terms = terms
        name.owner = owner
        return name

    @property
    def is_ratio(self) -> bool:
        """Whether the parameter is an sd divided by the noise's sd."""
        return self.kind == "ratio"

    @property
    def in_report(self) -> Name:
        """The line of a report that shows this parameter, such as the sd for a ratio."""
        if self.kind == "spread":  # a contrast among the sds of some strata
            return Name("sd", f"{self.terms[0]}[…]")
        kind = {"ratio": "sd", "partial": "cor"}.get(self.kind)
        return self if kind is None else Name(kind, *self.terms, owner=self.owner)


def plain_name(text: str) -> Name:
    """The name of a parameter that is reported as it is, such as rho."""
    return Name("plain", text=text)


def listed(names: Iterable[Name]) -> list[Name]:
    """Those of some parameters that a table of variation lists. Correlations come last."""
    shown = (name for name in names if name.kind not in ("ratio", "offset", "step"))
    return sorted(shown, key=lambda name: name.kind == "cor")


def in_units(values: Mapping[Name, float], noise_sd: float) -> dict[Name, float]:
    """A table of variation: the `listed` values, with each ratio turned into an sd."""
    sds = {name.in_report: noise_sd * value for name, value in values.items() if name.is_ratio}
    every = {**sds, **values}
    return {name: every[name] for name in listed(every)}


class Parameter(NamedTuple):
    """One number to be learnt. All values here are on its own scale."""

    name: Name
    aliases: frozenset[str]  # other names by which `fixed` and `priors` can mean it
    value: float  # as the user gave it
    bounds: tuple[float, float]  # of the search, following the units of the data
    starts: tuple[float, ...]  # values worth trying
    prior: ScorePrior = log_normal(1.0, 1.0)
    range: Range = Range()
    natural_ends: tuple[str, ...] = ()  # "lower" or "upper", where a peak is no cause for warning
    null: float = math.nan  # its value in the simpler model that lacks it, if there is one
    is_mirrored: bool = False  # whether its sign adds nothing to the models that can be reached
    unit: float = 1.0  # its value when the quantity that users give priors to is 1

    @property
    def median(self) -> float:
        """The median of its default prior."""
        return float(self.prior.values(np.zeros(1))[0])


def names_of(parameters: Iterable[Parameter]) -> frozenset[str]:
    """All the names and aliases of some parameters."""
    return frozenset(name for each in parameters for name in (each.name, *each.aliases))


class Task(NamedTuple):
    """How a model's parameters are to be learnt."""

    fixed: tuple[str, ...] = ()  # the names of those that are held
    priors: Mapping[str, Any] | None = None  # the user's laws, to integrate; or None, to tune
    known_scale: bool = False  # whether λ is known, so that a noise's own level can be learnt

    @property
    def given(self) -> Mapping[str, Any]:
        """The user's laws, of which there are none in tuning."""
        return self.priors or {}

    def frees(self, parameter: Parameter) -> bool:
        return parameter.name not in self.fixed and parameter.aliases.isdisjoint(self.fixed)


def uniform(name: Name, value: float, within: Range, *aliases: str) -> Parameter:
    """A parameter with a uniform prior on a finite range."""
    width = within.high - within.low
    bounds = within.low + _EDGE * width, within.high - _EDGE * width
    starts = tuple(within.low + width * share for share in (0.15, 0.5, 0.85, 0.97))
    prior = LinePrior(within, 0.0, 1.0, logistic=True)
    return Parameter(name, frozenset(aliases), value, bounds, starts, prior, within)


def real(name: Name, value: float, spread: float, *aliases: str) -> Parameter:
    """A parameter on the whole line that is of order 1, such as a log sd."""
    bounds = -_FAR_LOG_SD, _FAR_LOG_SD
    return Parameter(
        name, frozenset(aliases), value, bounds, (0.0,), Centred(spread), REAL, null=0.0
    )


def ratio(name: Name, value: float, unit: float, *aliases: str) -> Parameter:
    """An sd in units of the noise's. At the `unit`, it spreads y as much as the noise does."""
    bounds = LEAST_RATIO * unit, unit / LEAST_RATIO
    prior = LinePrior(Range(), math.log(unit), 1.0, logistic=True)
    starts = unit / 3, 2 * unit
    return Parameter(
        name, frozenset(aliases), value, bounds, starts, prior, natural_ends=("lower",), null=0.0
    )


def read_fixed(fixed: str | Iterable[str]) -> tuple[str, ...]:
    """The names in the argument `fixed`."""
    if isinstance(fixed, Mapping):
        warn(
            "fixed takes only names, so the dict's values are not used. Each parameter is held at "
            "the value in the model, as in noise=AR1(0.5)."
        )
    return (fixed,) if isinstance(fixed, str) else scalars.distinct_names(fixed, "fixed")


def require_fixable(fixed: Iterable[str], fixable: Iterable[str]) -> None:
    """Refuse a name in `fixed` that holds no parameter."""
    if unknown := sorted(set(fixed).difference(known := set(fixable))):
        raise InputError(
            f"fixed names {scalars.listing(unknown)}, but the parameters are "
            f"{scalars.listing(sorted(known)) or 'none'}."
        )


def held(fixed: str | Iterable[str], parameters: Sequence[Parameter]) -> list[bool]:
    """For each parameter, whether the argument `fixed` holds it."""
    task = Task(read_fixed(fixed))
    require_fixable(task.fixed, names_of(parameters))
    return [not task.frees(each) for each in parameters]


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
