"""The labels of rows or members, as JSON. Dates come back as pandas held them, if it is there.

They have a `kind` (text, integer, date or period), their `values` as strings, and the `name`,
`zone`, `frequency` and `step` of their index. Zoned dates are in UTC. Version 2 lacks `step`.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from blm_fn._record import Labels
from blm_fn.errors import InputError
from blm_fn.inputs import dates, scalars, steps
from blm_fn.inputs.columns import Column, Values, decoded, read_column
from blm_fn.inputs.zones import as_tzinfo
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.offsets import read_offset, write_offset
from blm_fn.storage.zones import read_printed_zone, read_zone, write_zone

_KINDS = "text", "integer", "date", "period"


def write_zone_of(column: Column) -> Json | None:
    """The zone of a column of dates, if it has one."""
    if (zone := as_tzinfo(column.zone)) is None:
        return None
    times = (time for time in column.entries() if isinstance(time, datetime.datetime))
    return write_zone(zone, (time.replace(tzinfo=datetime.UTC) for time in times))


def _write_dates(labels: Labels, column: Column) -> Json:
    values = dates.with_gaps(column).astype(str).tolist()
    if (periods := dates.periods(labels)) is not None:
        return {"kind": "period", "values": values, "frequency": periods.freqstr}
    fields = {"kind": "date", "values": values, "zone": write_zone_of(column)}
    if (step := getattr(labels, "freq", None)) is not None:
        fields |= {"frequency": step.freqstr, "step": write_offset(step)}
    return fields


def write_labels(labels: Labels) -> Json | None:
    """Labels as JSON. Those that are neither integers nor dates are kept as text."""
    if labels is None:
        return None
    column = decoded(read_column(labels, "The labels"))
    name = getattr(labels, "name", None)
    fields = {
        "name": name if isinstance(name, str) else None,
        "zone": None,
        "frequency": None,
        "step": None,
    }
    if column.kind == "date":
        return fields | _write_dates(labels, column)
    whole = column.kind == "number" and column.values.dtype.kind in "iu" and not column.gaps.any()
    return fields | {"kind": "integer" if whole else "text", "values": list(map(str, labels))}


def _read_zone_of(pd: Any, fields: Fields) -> datetime.tzinfo:
    if isinstance(printed := fields.raw("zone"), str):
        return read_printed_zone(printed, pytz=pd.__version__.startswith("2."))
    return read_zone(fields.inner("zone"))


def _index(pd: Any, kind: str, values: Any, fields: Fields) -> Any:
    if kind in ("text", "integer"):
        return pd.Index(values, name=fields.text("name"))
    index = pd.DatetimeIndex(values, name=fields.text("name"))
    if kind == "period":
        return index.to_period(fields.text("frequency"))
    if fields.has("zone"):
        index = index.tz_localize("UTC").tz_convert(_read_zone_of(pd, fields))
    if fields.added("step"):
        return steps.with_step(index, read_offset(fields.inner("step")))
    return steps.with_step(index, fields.text("frequency"))


def _values(kind: str, texts: list[str]) -> Values | tuple[str, ...]:
    if kind == "text":
        return tuple(texts)
    if kind != "integer":
        return np.array(texts, dtype="datetime64")
    integers = list(map(int, texts))
    return np.array(integers, dtype=np.int64 if max(integers) < 2**63 else np.uint64)


def read_labels(parent: Fields, key: str, size: int) -> Labels:
    """Read `size` labels that `write_labels` wrote."""
    if not parent.has(key):
        return None
    if size == 0:
        return ()
    fields = parent.inner(key)
    kind = fields.text("kind")
    texts = fields.items("values")
    if kind not in _KINDS or len(texts) != size or not all(isinstance(t, str) for t in texts):
        raise InputError(
            f"{fields.where} must be {size} strings, of kind {scalars.listing(_KINDS)}."
        )
    try:
        values = _values(kind, texts)
        if kind == "text" and not fields.has("name"):
            return values
        import pandas as pd

        return _index(pd, kind, values, fields)
    except ImportError:
        return values
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError, OSError, TypeError) as error:
        raise InputError(f"{fields.where} cannot be read: {error}") from None
