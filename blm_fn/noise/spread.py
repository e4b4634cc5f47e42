"""Errors whose log sd is linear in some columns."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import attrs
import numpy as np

from blm_fn._record import Array, Mask, brief, record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.levels import canonical
from blm_fn.inputs.variates import Variate, read_variate
from blm_fn.noise.base import Keep, Noise, RowError, Values, Variates, Wanted, common_size, literal
from blm_fn.noise.product import BoundScale, LogSds, Scale
from blm_fn.noise.strata import (
    contrast_parameters,
    contrasts,
    learnt_ratios,
    places_among,
    ratio_name,
)
from blm_fn.structures import Name, Range, Reported, Task
from blm_fn.structures.interface import silence_on, stretches
from blm_fn.structures.parameters import REAL, names_of, real

Slopes: TypeAlias = float | list[float] | dict[Hashable, float]

_MOST_COLUMNS = 50
_MOST_STRATA = 2000
_LARGEST_LOG_SD = 150.0

_SLOPE_SPREAD = 1.0
"""The prior sd of the change in the log sd, over one sd of the column."""

_FAR_ORIGIN = 5.0
"""In sds of the column. From there its 0 is no place to state the noise's sd."""


class SpreadTerm(NamedTuple):
    """One column's part in the log sd: offset + slope·x, or the slope of the row's level."""

    title: str
    data: Variate | None  # None until a name is looked up
    slopes: Array  # as they were given, until the column is known
    levels: tuple[Any, ...] | None = None  # those that have slopes
    offset: float = 0.0

    def settled(self, data: Variate, kept: Keep, power: bool) -> SpreadTerm:
        """This term with a slope for each level of the rows kept, or one slope for numbers."""
        if data.kind != "labels":
            if self.levels is not None or self.slopes.size != 1:
                raise InputError(
                    f"{self.title} holds {data.kind}, so it takes one slope. For an sd at each "
                    "value, make it text or a category."
                )
            if power and data.kind != "numbers":
                raise InputError(f"With power=True, {self.title} must hold numbers; got dates.")
            return self._replace(slopes=self.slopes.reshape(()))
        if self.levels is not None:
            return self
        levels = data.levels_in(kept)
        slopes = (
            np.full(max(len(levels) - 1, 0), self.slopes) if self.slopes.ndim == 0 else self.slopes
        )
        if len(levels) - len(slopes) not in (0, 1):
            raise InputError(
                f"slopes must have an entry for each of {scalars.listing(levels)}, or for each but "
                f"the first; got {len(slopes)}."
            )
        return self._replace(
            slopes=np.r_[np.zeros(len(levels) - len(slopes)), slopes], levels=levels
        )

    def numbers(self, keep: Keep, power: bool) -> Array:
        """x, or log|x|."""
        assert self.data is not None
        x = self.data.values[keep]
        if power and not x.all():
            template = f"{literal(self.title)} at %s is 0, which with power=True leaves it no sd."
            raise RowError.of(f"{template} Shift the column.", keep, int(np.argmax(x == 0)))
        return np.log(np.abs(x)) if power else x

    def log_sds(self, keep: Keep, power: bool) -> Array:
        assert self.data is not None
        if self.levels is None:
            return self.offset + self.slopes * self.numbers(keep, power)
        return self.slopes[places_among(self.levels, self.title, self.data, keep)]

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names by which `fixed` holds this term."""
        return f"spread({self.title})", self.title, "slopes"

    def slope_name(self, power: bool) -> Name:
        return Name("power" if power else "slope", self.title)

    @property
    def offset_name(self) -> Name:
        return Name("offset", self.title)

    def with_values(self, learnt: Values, power: bool) -> SpreadTerm:
        """This term with its learnt slopes, and only the levels that have one."""
        if self.levels is None:
            if (slope := learnt.get(self.slope_name(power))) is None:
                return self
            return self._replace(slopes=np.array(slope), offset=learnt.get(self.offset_name, 0.0))
        if (ratios := learnt_ratios(self.title, self.levels, learnt)) is None:
            return self
        return self._replace(slopes=np.log(list(ratios.values())), levels=tuple(ratios))


def _are_names(by: Any) -> bool:
    """Whether a list could be of columns' names. Labels of rows are mostly repeated."""
    is_text = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
    return is_text and 0 < len(by) == len(set(by)) <= _MOST_COLUMNS


def _read_columns(by: Any) -> dict[str, Variate | None]:
    if isinstance(by, str):
        return {by: None}
    if (table := tables.columns_of(by)) is not None:
        names = tables.column_names(by, "by") or ()
        columns = {name: table[1](j) for j, name in enumerate(names)}
    elif getattr(by, "ndim", 1) == 2:
        scalars.count(by.shape[1], "The number of columns in by", at_most=_MOST_COLUMNS)
        columns = {f"by{j}": column for j, column in enumerate(np.transpose(by))}
    else:
        columns = {"by": by}
    scalars.count(len(columns), "The number of columns in by", at_least=1, at_most=_MOST_COLUMNS)
    return {title: read_variate(column, title, "either") for title, column in columns.items()}


def _term(title: str, data: Variate | None, slopes: Any, power: bool) -> SpreadTerm:
    if isinstance(slopes, Mapping):
        values = arrays.array(list(slopes.values()), "slopes", 1)
        term = SpreadTerm(title, data, values, tuple(map(canonical, slopes)))
    else:
        term = SpreadTerm(title, data, arrays.array(slopes, "slopes", 0, 1))
    return term if data is None else term.settled(data, slice(None), power)


def _terms(columns: dict[str, Variate | None], slopes: Any, power: bool) -> tuple[SpreadTerm, ...]:
    if len(columns) == 1 or scalars.is_real(slopes):
        each = (slopes,) * len(columns)
    elif len(each := scalars.sequence(slopes, "slopes", "a number or a list")) != len(columns):
        raise InputError(f"slopes must have an entry for each of by's {len(columns)} columns.")
    pairs = zip(columns.items(), each, strict=True)
    return tuple(_term(title, data, given, power) for (title, data), given in pairs)


def _readings(
    by: Any, slopes: Any, power: bool
) -> tuple[tuple[SpreadTerm, ...], tuple[SpreadTerm, ...] | None]:
    """The terms; and other terms, if a list could be either labels or names."""
    if not _are_names(by):
        return _terms(_read_columns(by), slopes, power), None
    try:
        as_labels = _terms(_read_columns(by), slopes, power)
    except InputError:
        return _terms(dict.fromkeys(by), slopes, power), None
    try:
        return as_labels, _terms(dict.fromkeys(by), slopes, power)
    except InputError:
        return as_labels, None


@record
class Spread(Scale):
    """Independent errors whose log sd is linear in `by`: a column, its name, or several of either.

    Labels give each stratum its own sd, numbers give exp(slope·x), and with `power`, |x|^slope. For
    labels, `slopes` is {label: log sd}, or a list in their order, where the first may be left at 0.

    >>> Spread(["a", "b", "a"], slopes=0.5).slopes
    {'a': 0.0, 'b': 0.5}
    """

    power: bool
    _terms: tuple[SpreadTerm, ...]
    _as_names: tuple[SpreadTerm, ...] | None = attrs.field(eq=False)  # if `by` could be either

    _learns_scales: ClassVar = True

    def __init__(self, by: Any, slopes: Any = 0.0, *, power: bool = False) -> None:
        power = scalars.flag(power, "power")
        terms, as_names = _readings(by, slopes, power)
        self._set(by, power=power, _terms=terms, _as_names=as_names)
        self._size()

    @property
    def slopes(self) -> Slopes | tuple[Slopes, ...]:
        """A number, or {label: log sd}; and a tuple of those for several columns."""
        each: tuple[Slopes, ...] = tuple(
            term.slopes.tolist()
            if term.levels is None
            else dict(zip(term.levels, term.slopes.tolist(), strict=True))
            for term in self._terms
        )
        return each[0] if len(each) == 1 else each

    def _shown(self) -> dict[str, object]:
        titles = tuple(term.title for term in self._as_names or self._terms)
        slopes = None if self._as_names else self.slopes
        return {
            "by": titles if titles[1:] else titles[0],
            "slopes": slopes,
            "power": self.power or None,
        }

    def _wanted(self) -> list[Wanted]:
        return [Wanted(term.title, "either") for term in self._terms if term.data is None]

    def _in_table(self) -> Noise:
        return replaced(self, _terms=self._as_names or self._terms, _as_names=None)

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        terms = (
            term.settled(variates[Wanted(term.title, "either")], kept, self.power)
            if term.data is None
            else term
            for term in self._terms
        )
        return replaced(self, _terms=tuple(terms))

    def _filled(self, variates: Variates) -> Noise:
        terms = (
            term._replace(data=variates[Wanted(term.title, "either")])
            if term.data is None
            else term
            for term in self._terms
        )
        return replaced(self, _terms=tuple(terms))

    def _size(self) -> int | None:
        return common_size(**{t.title: t.data.values for t in self._terms if t.data is not None})

    def _is_weighted(self) -> bool:
        return any(term.slopes.any() for term in self._terms)

    def _bind(self, n: int, keep: Keep) -> _BoundSpread:
        return _BoundSpread(self, n, keep)

    def _learns(self) -> list[Name]:
        return [Name("power" if self.power else "spread", term.title) for term in self._terms]

    def _with(self, learnt: Values) -> Noise:
        terms = tuple(term.with_values(learnt, self.power) for term in self._terms)
        if all(map(operator.is_, terms, self._terms)):
            return self
        return replaced(self, _terms=terms, _as_names=None)

    def _stated(self) -> dict[Name, float]:
        stated = {}
        for term in self._terms:
            if term.levels is None:
                stated[term.slope_name(self.power)] = float(term.slopes)
                stated[term.offset_name] = term.offset
            for level, slope in zip(term.levels or (), np.ravel(term.slopes), strict=False):
                stated[ratio_name(term.title, level)] = float(np.exp(slope))
        return stated

    def _remarks(self) -> list[str]:
        remarks = []
        for term in self._terms:
            if term.levels is None:
                origin = -term.offset / float(term.slopes) if term.offset else 0.0
                if self.power:
                    x = f"{term.title} / {np.exp(origin):.4g}" if origin else term.title
                    factor = f"|{x}|^power"
                else:
                    x = f"({term.title} − {origin:.6g})" if origin else term.title
                    factor = f"exp(slope × {x})"
                remarks.append(f"The noise's sd is multiplied by {factor}.")
        return remarks


class _BoundSpread(BoundScale[Spread]):
    def _sds_of(self, terms: Iterable[SpreadTerm]) -> Array:
        logs = np.zeros(self.n)[self.keep]
        for term in terms:
            logs += term.log_sds(self.keep, self.noise.power)
        if (extreme := np.abs(logs) > _LARGEST_LOG_SD).any():
            place = int(np.argmax(extreme))
            template = f"noise gives %s the log sd {brief(logs[place])}, which float64 cannot hold."
            raise RowError.of(
                f"{template} Centre the column, or lower the slope.", self.keep, place
            )
        return np.exp(logs)

    def sds_at(self, learnt: Values) -> Array:
        noise = self.noise
        return self._sds_of(term.with_values(learnt, noise.power) for term in noise._terms)

    def free(self, task: Task) -> None:
        held = []
        spreads = []
        for term in self.noise._terms:
            part: LogSds
            if term.levels is None:
                part = _Slope(term, self.keep, task, self.noise.power)
            else:
                part = _Strata(term, self.keep, task)
            self.fixable |= names_of(part.parameters)
            are_free = set(map(task.frees, part.parameters))
            if len(are_free) > 1:
                raise InputError(f"fixed can hold the sds of {term.title!r} only all together.")
            if are_free == {True}:
                spreads.append(part)
            else:
                held.append(term)
        self.spreads = spreads
        self.sds = self._sds_of(held)
        self.parameters = tuple(each for part in spreads for each in part.parameters)


class _Strata(LogSds):
    """The log sds of the strata that the rows kept are in, by their contrasts."""

    def __init__(self, term: SpreadTerm, keep: Keep, task: Task) -> None:
        assert term.levels is not None
        assert term.data is not None
        places = places_among(term.levels, term.title, term.data, keep)
        used, self.codes = np.unique(places, return_inverse=True)
        if len(used) > _MOST_STRATA:
            raise InputError(
                f"Spread has {len(used):,} strata in {term.title!r}, and can learn the sds of at "
                f"most {_MOST_STRATA:,}. Merge some, or give known variances as Weights."
            )
        self.names = [ratio_name(term.title, term.levels[j]) for j in used.tolist()]
        self.contrasts = contrasts(len(used), task.known_scale)
        log_sds = term.slopes[used]
        self.parameters = tuple(
            contrast_parameters(term.title, log_sds, task.known_scale, *term.aliases)
        )

    def silent(self) -> list[str]:
        lone = np.flatnonzero(np.bincount(self.codes) == 1).tolist()
        sds = scalars.listing(self.names[j].in_report for j in lone)
        return [silence_on(f"{sds}, or nearly: a stratum has one row")] if lone else []

    def at(self, settings: Array) -> Array:
        return np.asarray((settings @ self.contrasts)[:, self.codes])

    def pull_back(self, settings: Array, adjoint: Array) -> Array:
        sums = np.array([np.bincount(self.codes, row) for row in adjoint])
        return np.asarray(sums @ self.contrasts.T * stretches(self.parameters, settings))

    def reported(self, settings: Array) -> Reported:
        ratios = np.exp(settings @ self.contrasts)
        return {name: (values, Range()) for name, values in zip(self.names, ratios.T, strict=True)}


class _Slope(LogSds):
    """A slope, by the change that it makes over one sd of its column.

    Priors are relative to the noise's sd, so to integrate, that is the sd at the column's mean.
    """

    def __init__(self, term: SpreadTerm, keep: Keep, task: Task, power: bool) -> None:
        x = term.numbers(keep, power)
        self.offset_name = term.offset_name
        self.unit = float(x.std()) if np.ptp(x) else 1.0
        is_far = abs(x.mean()) > _FAR_ORIGIN * self.unit
        centred = (task.priors is not None or is_far) and not task.known_scale
        self.origin = float(x.mean()) if centred else 0.0
        self.standard = (x - self.origin) / self.unit
        value = float(term.slopes) * self.unit
        slope = real(term.slope_name(power), value, _SLOPE_SPREAD, *term.aliases)
        self.parameters = (slope._replace(unit=self.unit),)

    def at(self, settings: Array) -> Array:
        return settings * self.standard

    def pull_back(self, settings: Array, adjoint: Array) -> Array:
        return np.asarray((adjoint @ self.standard)[:, None] * stretches(self.parameters, settings))

    def reported(self, settings: Array) -> Reported:
        slopes = settings[:, 0] / self.unit
        reported = {self.parameters[0].name: (slopes, REAL)}
        if self.origin:
            reported[self.offset_name] = -slopes * self.origin, REAL
        return reported


def terms_in(spread: Spread) -> tuple[tuple[SpreadTerm, ...], tuple[SpreadTerm, ...] | None]:
    """A `Spread`'s terms, and the terms that it would have if its list were read as names."""
    return spread._terms, spread._as_names
