"""The labels of groups in one form, so that they match by value whichever library held them.

A date, a time or the start of a period is a `datetime`, in its zone if it has one, and a duration
is a `timedelta`. What those cannot hold, such as nanoseconds, stays in numpy's or pandas's type.

Labels are matched by `level_key`. `==` will not do: to it, a `date` is not its own midnight, and
the two passes through the hour in which the clocks go back are one.
"""

from __future__ import annotations

import datetime
import numbers
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from blm_fn._record import Indices
from blm_fn.inputs.columns import Column, duration, instant, is_date, is_duration, level_codes
from blm_fn.inputs.scalars import is_real, to_float
from blm_fn.inputs.zones import as_tzinfo

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_PLAIN_TYPES = frozenset({str, int, float, bool})


class Time(NamedTuple):
    """The value of a duration, or of a date as the time since 1970 began in UTC."""

    kind: Literal["date", "duration"]
    nanoseconds: int


def _nanoseconds(value: np.datetime64 | np.timedelta64) -> int:
    unit = np.datetime_data(value.dtype)[0]
    if unit not in _NANOSECONDS:
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    return int(value.astype(f"{value.dtype.char}8[{unit}]").astype(np.int64)) * _NANOSECONDS[unit]


def level_key(label: Any) -> Any:
    """What a label is matched and sorted by."""
    if type(label) in _PLAIN_TYPES:
        return label
    if isinstance(label, tuple):
        return tuple(map(level_key, label))
    if is_date(label):
        return Time("date", _nanoseconds(instant(label)))
    if is_duration(label):
        return Time("duration", _nanoseconds(duration(label)))
    if isinstance(label, np.generic):
        return label.item()
    return to_float(label) if is_real(label) and not isinstance(label, numbers.Integral) else label


def label_of(time: Time, zone: datetime.tzinfo | None = None) -> Any:
    """The canonical label of a date or a duration."""
    unit = next(unit for unit, size in _NANOSECONDS.items() if time.nanoseconds % size == 0)
    numpy_type: Any = np.datetime64 if time.kind == "date" else np.timedelta64
    value = numpy_type(time.nanoseconds // _NANOSECONDS[unit], unit)
    label = value.item()
    if not isinstance(label, int):  # numpy gives an integer where Python's types fall short
        is_zoned = zone is not None and time.kind == "date"
        return label.replace(tzinfo=datetime.UTC).astimezone(zone) if is_zoned else label
    if zone is not None and time.kind == "date" and "pandas" in sys.modules:
        return sys.modules["pandas"].Timestamp(value, tz="UTC").tz_convert(zone)
    return value


def zone_of(label: Any) -> datetime.tzinfo | None:
    """The time zone of a label, or None unless it is a date with a zone."""
    return label.tzinfo if isinstance(label, datetime.datetime) else None


def canonical(label: Any, like: Any = None) -> Any:
    """A label in canonical form. A date takes the zone of `like`, if `like` is a date too."""
    if isinstance(label, tuple):
        alike = isinstance(like, tuple) and len(like) == len(label)
        return tuple(map(canonical, label, like if alike else label))
    key = level_key(label)
    if not isinstance(key, Time):
        return key
    return label_of(key, zone_of(like if is_date(like) else label))


def distinct(labels: Iterable[Any]) -> tuple[tuple[Any, ...], Indices]:
    """The first label of each value, and the place of every label among those."""
    places: dict[Any, int] = {}
    levels: list[Any] = []
    codes = []
    for label in labels:
        codes.append(places.setdefault(level_key(label), len(levels)))
        if len(places) > len(levels):
            levels.append(label)
    return tuple(levels), np.array(codes, dtype=np.intp)


def read_levels(column: Column, name: str) -> tuple[tuple[Any, ...], Indices]:
    """A column's levels in canonical form, and each row's code, as in `level_codes`."""
    if column.kind in ("date", "duration"):
        values, codes = np.unique(column.values, return_inverse=True)
        zone = as_tzinfo(column.zone)
        labels = [label_of(level_key(value), zone) for value in values]
    else:
        found, codes = level_codes(column, name)
        if set(map(type, found)) <= _PLAIN_TYPES:
            return found, codes
        labels = [canonical(label) for label in found]
    levels, places = distinct(labels)
    return levels, places[codes]


def crossed_codes(codes: list[Indices]) -> tuple[Indices, Indices]:
    """A row of each distinct combination of some codes, and each row's combination."""
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    for each in codes:
        keys = combined * (each.max(initial=0) + 1) + each
        _, first, combined = np.unique(keys, return_index=True, return_inverse=True)
    return first, combined


def rows_by_size(codes: Indices) -> Iterator[Indices]:
    """For each size of level, from the smallest, the rows of those levels: (levels, size)."""
    sizes = np.bincount(codes)
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        yield order[starts[sizes == size, None] + np.arange(size)]
