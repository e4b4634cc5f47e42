"""A table's rows as a mixed model reads them: their groups, their terms and their design."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Names
from blm_fn.conjugate import state_of
from blm_fn.errors import InputError, warn
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.columns import Column, is_date, is_duration
from blm_fn.inputs.levels import canonical, distinct, level_key, read_levels, zone_of
from blm_fn.inputs.tables import Labelled
from blm_fn.mixed.model import INTERCEPT, Effect, Group, Prior, columns_in, outline_of


class Grouping(NamedTuple):
    """A group's distinct labels, in order, and the place of each row's among them."""

    levels: tuple[Any, ...]
    codes: Indices

    def places_in(self, seen: Grouping) -> Indices:
        """Each row's place among other levels. New ones are numbered on from their end."""
        places = {level_key(label): i for i, label in enumerate(seen.levels)}
        of_levels = [places.setdefault(level_key(label), len(places)) for label in self.levels]
        return np.array(of_levels, dtype=np.intp)[self.codes]

    def _is_sorted(self) -> bool:
        keys = list(map(level_key, self.levels))
        return keys == sorted(keys)

    def then(self, later: Grouping) -> Grouping:
        """These rows followed by others, in the zone of these. Sorted levels stay sorted."""
        added = tuple(canonical(label, like=self.levels[0]) for label in later.levels)
        levels, _ = distinct(self.levels + added)
        with contextlib.suppress(TypeError):
            if self._is_sorted() and later._is_sorted():
                levels = tuple(sorted(levels, key=level_key))
        whole = Grouping(levels, self.codes)
        return whole._replace(codes=np.r_[self.places_in(whole), later.places_in(whole)])


def crossed_codes(codes: list[Indices]) -> tuple[Indices, Indices]:
    """A row of each distinct combination of some codes, and each row's combination."""
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    for own in codes:
        keys = combined * (own.max(initial=0) + 1) + own
        _, first, combined = np.unique(keys, return_index=True, return_inverse=True)
    return first, combined


def _grouping(group: Group, columns: dict[str, Column]) -> Grouping:
    parts = [
        Grouping(*read_levels(columns[name], f"table[{name!r}]")) for name in columns_in(group)
    ]
    if len(parts) == 1:
        return parts[0]
    first, codes = crossed_codes([part.codes for part in parts])
    labels = ([part.levels[code] for code in part.codes[first].tolist()] for part in parts)
    return Grouping(tuple(zip(*labels, strict=True)), codes)


def _kind(label: Any) -> str:
    if isinstance(label, tuple):
        return " with ".join(map(_kind, label))
    if is_duration(label):
        return "durations"
    return "numbers" if scalars.is_real(label) else "text" if isinstance(label, str) else "dates"


def _require_like_labels(group: Group, seen: Grouping, new: Grouping) -> None:
    """308 for "308" would pass for a new group."""
    if new.levels and (kind := _kind(new.levels[0])) != _kind(seen.levels[0]):
        kinds = set(map(_kind, seen.levels))
        if kind not in kinds:
            raise InputError(
                f"table labels {group!r} with {kind}, but it was fitted with {kinds.pop()}, so no "
                "label could match. Convert the column."
            )


def _lacks_the_zone(label: Any, other: Any) -> bool:
    """Whether a date has no zone, where another has one that is not UTC."""
    if isinstance(label, tuple) and isinstance(other, tuple):
        return any(map(_lacks_the_zone, label, other))
    if not is_date(label) or zone_of(label) is not None or zone_of(other) is None:
        return False
    return bool(other.tzname() != "UTC")


def _warn_if_one_is_zoned(group: Group, seen: Grouping, new: Grouping) -> None:
    if not new.levels:
        return
    if _lacks_the_zone(new.levels[0], seen.levels[0]):
        contrast = "no time zone, but it was fitted with one"
        remedy = "Give the column that zone, as with .dt.tz_localize"
    elif _lacks_the_zone(seen.levels[0], new.levels[0]):
        contrast = "a time zone, but it was fitted with none"
        remedy = 'Use .dt.tz_localize(None) if those were local times, or .dt.tz_convert("UTC")'
    else:
        return
    warn(
        f"table labels {group!r} with dates that have {contrast}. Dates without a zone are matched "
        f"as UTC. {remedy}."
    )


class Sites(NamedTuple):
    """Checked rows. `groupings` and the columns of `terms` are in the prior's order."""

    groupings: tuple[Grouping, ...]
    terms: Array
    X: Array
    y: Array
    names: Names

    def then(self, later: Sites) -> Sites:
        """These rows followed by others."""
        groupings = tuple(map(Grouping.then, self.groupings, later.groupings))
        terms = np.vstack([self.terms, later.terms])
        X = np.vstack([self.X, later.X])
        return Sites(groupings, terms, X, np.r_[self.y, later.y], later.names)

    def of_effect(self, prior: Prior, effect: Effect) -> tuple[Array, Grouping]:
        """One effect's terms and group."""
        group, columns = outline_of(prior).places(effect)
        return self.terms[:, columns], self.groupings[group]


def _read_table(prior: Prior, table: Data, drop: bool) -> tuple[dict[str, Column], Labelled]:
    """The columns of labels, and the terms' values with NaN in a row that lacks a label."""
    keys = tuple(
        dict.fromkeys(name for group in outline_of(prior).groups for name in columns_in(group))
    )
    slopes = tuple(term for term in outline_of(prior).terms if term != INTERCEPT)
    columns, labels = tables.read_columns(table, keys + slopes, "table")
    terms = np.ones((len(columns[0].gaps), len(outline_of(prior).terms)))
    for name, column in zip(slopes, columns[len(keys) :], strict=True):
        terms[:, outline_of(prior).terms.index(name)] = arrays.column_floats(
            column, f"table[{name!r}]"
        )
    for name, column in zip(keys, columns, strict=False):
        if column.gaps.any() and not drop:
            row = np.argmax(column.gaps)
            raise InputError(
                f"table at row {row}, column {name!r} is missing. {tables.DROP_REMEDY}"
            )
        terms[column.gaps] = np.nan
    return dict(zip(keys, columns, strict=False)), Labelled(terms, outline_of(prior).terms, labels)


def read_sites(
    prior: Prior, seen: Sites | None, table: Data, y: Data, X: Data, missing: str
) -> tuple[Sites, Labels]:
    """A checked copy of some rows, and their labels. `seen` holds those fitted already."""
    drop = tables.drops_missing(missing)
    columns, terms = _read_table(prior, table, drop)
    n = len(terms.values)
    state = None if prior.trend is None else state_of(prior.trend)
    if seen is not None:
        design = tables.read_trend(X, n, seen.X.shape[1], seen.names, seen.X)
    else:
        design = tables.read_trend(X, n, *((state.p, state.names) if state else (None, None)))
    response = Labelled(np.zeros(n)) if y is None else tables.read_response(y)
    values, labels, keep = tables.complete({"table": terms, "X": design, "y": response}, missing)
    columns = {name: column.rows(keep) for name, column in columns.items()}
    groupings = tuple(_grouping(group, columns) for group in outline_of(prior).groups)
    if seen is not None:
        for each in zip(outline_of(prior).groups, seen.groupings, groupings, strict=True):
            _require_like_labels(*each)
            _warn_if_one_is_zoned(*each)
    kept_terms, kept_X, kept_y = map(np.array, values)
    return Sites(groupings, kept_terms, kept_X, kept_y, design.names), labels
