"""The levels of a group, and how those of new rows are matched with them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Indices
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import Column, is_date, is_duration
from blm_fn.inputs.levels import canonical, crossed_codes, distinct, level_key, read_levels, zone_of
from blm_fn.inputs.text import respelt
from blm_fn.mixed.model import Group, columns_in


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


def grouping_of(group: Group, columns: Mapping[str, Column]) -> Grouping:
    """From a table's columns, which have no gaps."""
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


def _warn_if_respelt(group: Group, seen: Grouping, new: Grouping) -> None:
    """A label with a stray space or in another case would pass for a new group."""
    for j, name in enumerate(columns_in(group)):
        known, labels = (
            [level[j] for level in each.levels] if isinstance(group, tuple) else each.levels
            for each in (seen, new)
        )
        if cause := respelt(
            {label for label in labels if isinstance(label, str)}.difference(known), known
        ):
            warn(
                f"The column {name!r} has a label that was not fitted, and is taken as new.{cause}"
            )


def check_new_labels(group: Group, seen: Grouping, new: Grouping) -> None:
    """Refuse new labels that could match none that were seen, and warn of doubtful ones."""
    _require_like_labels(group, seen, new)
    _warn_if_one_is_zoned(group, seen, new)
    _warn_if_respelt(group, seen, new)
