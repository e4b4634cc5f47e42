"""The levels of a mixed model's group, as JSON.

A label is "kind:value", since JSON has no dates and would round a large integer.

The kinds `duration` and `instant` count nanoseconds.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blm_fn._record import brief
from blm_fn.errors import InputError
from blm_fn.inputs.columns import is_date
from blm_fn.inputs.levels import Time, canonical, distinct, label_of, level_key, zone_of
from blm_fn.mixed.groupings import Grouping
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.zones import read_zone, write_zone

_KINDS: dict[type, str] = {
    bool: "flag",
    str: "text",
    int: "integer",
    float: "real",
}

_READERS: dict[str, Callable[[str], Any]] = {
    "text": str,
    "flag": lambda text: text == "True",
    "integer": int,
    "real": float,
    "date": datetime.datetime.fromisoformat,
    "day": datetime.date.fromisoformat,
    "instant": lambda text: label_of(Time("date", int(text))),
    "duration": lambda text: label_of(Time("duration", int(text))),
}


def write_label(label: Any) -> str:
    if type(label) is datetime.datetime:
        return f"date:{label}"
    if isinstance(key := level_key(label), Time):
        return f"{'instant' if key.kind == 'date' else 'duration'}:{key.nanoseconds}"
    for kind, name in _KINDS.items():
        if isinstance(label, kind):
            return f"{name}:{label}"
    raise InputError(
        f"The label {brief(label)} cannot be saved. Use text, numbers, dates or durations."
    )


def _write_shared_zone(labels: Sequence[Any]) -> Json | None:
    """The zone that a column's dates share, or None if each label must keep its own offset."""
    times = [label for label in labels if is_date(label)]
    zones = [zone_of(time) for time in times]
    if not zones or (zone := zones[0]) is None or None in zones:
        return None
    if any(time.astimezone(zone).utcoffset() != time.utcoffset() for time in times):
        return None
    return write_zone(zone, (time.astimezone(datetime.UTC) for time in times))


def write_grouping(grouping: Grouping, parts: int) -> Json:
    """A grouping as JSON. Each of its levels has a label from each of `parts` columns."""
    levels = [level if parts > 1 else (level,) for level in grouping.levels]
    return {
        "levels": [list(map(write_label, level)) for level in levels],
        "zones": [_write_shared_zone(labels) for labels in zip(*levels, strict=True)],
        "codes": grouping.codes,
    }


def _read_zones(fields: Fields, parts: int) -> list[datetime.tzinfo | None]:
    if not fields.added("zones"):
        return [None] * parts
    if len(zones := fields.items("zones")) != parts:
        raise InputError(f"{fields.where} must have {parts} zones, one for each of its columns.")
    where = f"{fields.where}'s zone"
    return [None if zone is None else read_zone(Fields(zone, where)) for zone in zones]


def _in_zone(label: Any, zone: datetime.tzinfo | None) -> Any:
    if zone is None or not is_date(label):
        return canonical(label)
    return label_of(level_key(label), zone)


def read_label(text: Any, where: str) -> Any:
    """Read a label from the "kind:value" text that `write_label` wrote."""
    try:
        kind, value = text.split(":", 1)
        return canonical(_READERS[kind](value))
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(f'{where} must have levels that are "kind:value".') from None


def read_grouping(fields: Fields, parts: int, n: int) -> Grouping:
    """Read the grouping of n rows that `write_grouping` wrote."""
    zones = _read_zones(fields, parts)
    try:
        split = [[text.split(":", 1) for text in level] for level in fields.items("levels")]
        written = [tuple(_READERS[kind](text) for kind, text in level) for level in split]
        levels = [tuple(map(_in_zone, level, zones)) for level in written]
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            f'{fields.where} must have levels that are lists of "kind:value".'
        ) from None
    codes = fields.array("codes", (n,), 0, len(levels) - 1).astype(np.intp)
    all_used = len(written) == len({*written}) == len(np.unique(codes))
    if {*map(len, written)} != {parts} or not all_used:
        raise InputError(f"{fields.where} must have distinct levels that all have rows.")
    # Format version 2 could list one day twice: as a date, and as its midnight.
    merged, places = distinct(level if parts > 1 else level[0] for level in levels)
    return Grouping(merged, places[codes])
