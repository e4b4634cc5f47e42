"""A table's columns, and the plain values that a formula learns or is given, as JSON.

A *column* has its `kind`, and `values` with null for a gap. Numbers have a `dtype`; one that JSON
could not hold exactly is written as text. Text and categories are places among their `levels`.
Dates and durations count their `unit`, in UTC if there is a `zone`, and periods have a `frequency`.

A *value* is null, a "kind:value" label, or an object whose one key is a kind in `_READERS`.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from blm_fn._record import brief, frozen
from blm_fn.errors import InputError
from blm_fn.formula.language.variables import as_series
from blm_fn.inputs.columns import Column, Values, first_seen_codes, read_column
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import write_zone_of
from blm_fn.storage.levels import read_label, write_label
from blm_fn.storage.zones import read_zone

_NUMBERS = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float64".split()  # noqa: SIM905
_UNITS = "Y M W D h m s ms us ns".split()  # noqa: SIM905
_EXACT = 2**53
"""JSON's numbers are read as float64, which holds every integer below this."""


def _write_numbers(values: Values, gaps: Values) -> Any:
    numbers = np.where(gaps, 0, values)
    are_exact = np.isfinite(numbers) if values.dtype.kind == "f" else abs(numbers * 1.0) < _EXACT
    if are_exact.all() and not gaps.any():
        return numbers
    entries = numbers.astype(object)
    entries[~are_exact] = list(map(str, entries[~are_exact]))
    entries[gaps] = None
    return entries


def _read_numbers(fields: Fields, dtype: str) -> tuple[Values, Values]:
    """The values, and the gaps."""
    entries = fields.items("values")
    gaps = np.array([entry is None for entry in entries], dtype=bool)
    convert = float if dtype == "float64" else int
    values = np.array([0 if entry is None else convert(entry) for entry in entries], dtype=dtype)
    return frozen(values), frozen(gaps | (values != values))


def write_column(column: Column) -> Json:
    """A column as JSON."""
    kind, values, gaps, levels, ordered, _, period = column
    fields: Json = {"kind": kind}
    if kind == "number":
        fields["dtype"] = values.dtype.name
    elif kind in ("date", "duration"):
        fields["unit"] = np.datetime_data(values.dtype)[0]
        fields["zone"] = write_zone_of(column)
        fields["frequency"] = period and pd.Period(ordinal=0, freq=period).freqstr
        values = values.astype(np.int64)
    else:
        if kind == "text":
            present = column.rows(~gaps)
            values = np.zeros(len(gaps), dtype=np.intp)
            values[~gaps] = codes = first_seen_codes(present, "A column")
            levels = tuple(present.values[np.unique(codes, return_index=True)[1]])
        fields |= {"levels": list(map(write_value, levels)), "ordered": ordered}
    return fields | {"values": _write_numbers(values, gaps)}


def read_saved_column(fields: Fields) -> Column:
    """The column that `write_column` wrote."""
    kind: Any = fields.choice("kind", ("number", "text", "category", "date", "duration"))
    if kind == "number":
        return Column(kind, *_read_numbers(fields, fields.choice("dtype", _NUMBERS)))
    values, gaps = _read_numbers(fields, "int64")
    if kind in ("date", "duration"):
        dtype = f"{'M' if kind == 'date' else 'm'}8[{fields.choice('unit', _UNITS)}]"
        zone = read_zone(fields.inner("zone")) if fields.has("zone") else None
        period = pd.PeriodDtype(fields.text("frequency")).freq if fields.has("frequency") else None
        return Column(kind, values.view(dtype), gaps, zone=zone, period=period)
    levels = tuple(read_value(each) for each in fields.items("levels"))
    if ((values < 0) | (values >= len(levels)))[~gaps].any():
        raise InputError(f"{fields.where} has values that are not among its levels.")
    if kind == "category":
        return Column(kind, values, gaps, levels, fields.flag("ordered"))
    texts = np.fromiter([*levels, None], dtype=object)[np.where(gaps, len(levels), values)]
    return Column(kind, frozen(texts), gaps)


def _series(content: Any) -> Any:
    return as_series(read_saved_column(Fields(content, "A saved value")), None, exact=True)


def write_value(value: Any) -> Any:
    """A level, a constant, or something that a transform remembers, as JSON."""
    match value:
        case None:
            return None
        case np.datetime64():
            return write_value(pd.Timestamp(value))
        case np.timedelta64():
            return write_value(pd.Timedelta(value))
        case np.generic():
            return write_value(value.item())
        case bool() | int() | float() | str():
            return write_label(value)
        case pd.Timestamp() | pd.Timedelta() | pd.Period():
            return {"time": write_column(read_column(pd.Series([value]), "A value"))}
        case datetime.datetime():
            return {"datetime": write_value(pd.Timestamp(value))}
        case datetime.timedelta():
            return {"timedelta": write_value(pd.Timedelta(value))}
        case datetime.date():
            return {"day": value.isoformat()}
        case pd.Interval():
            return {"interval": write_value([value.left, value.right, value.closed])}
        case pd.CategoricalDtype():
            return {"categories": write_value([value.categories.tolist(), value.ordered])}
        case pd.Index():
            return {"index": write_value(value.tolist())}
        case np.ndarray():
            return {"array": write_value(value.tolist())}
        case list():
            return {"list": list(map(write_value, value))}
        case tuple():
            return {"tuple": list(map(write_value, value))}
        case dict():
            return {"dict": [list(map(write_value, pair)) for pair in value.items()]}
    raise InputError(f"The value {brief(value)} cannot be saved. Use text, numbers or dates.")


_READERS: dict[str, Callable[[Any], Any]] = {
    "time": lambda content: _series(content).iloc[0],
    "datetime": lambda content: read_value(content).to_pydatetime(),
    "timedelta": lambda content: read_value(content).to_pytimedelta(),
    "day": datetime.date.fromisoformat,
    "interval": lambda content: pd.Interval(*read_value(content)),
    "categories": lambda content: pd.CategoricalDtype(*read_value(content)),
    "index": lambda content: pd.Index(read_value(content)),
    "array": lambda content: np.array(read_value(content)),
    "list": lambda content: list(map(read_value, content)),
    "tuple": lambda content: tuple(map(read_value, content)),
    "dict": lambda content: {read_value(key): read_value(each) for key, each in content},
}


def read_value(content: Any) -> Any:
    """The value that `write_value` wrote."""
    if not isinstance(content, dict):
        return None if content is None else read_label(content, "A saved value")
    if len(content) != 1 or (kind := next(iter(content))) not in _READERS:
        raise InputError(f"A saved value is of the unknown kind {brief(list(content))}.")
    return _READERS[kind](content[kind])
