"""The labels of rows or members, as JSON. Dates come back as pandas held them, if it is there."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from blm_fn._record import Labels
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import read_column
from blm_fn.storage.fields import Fields


def write_labels(labels: Labels) -> dict[str, Any] | None:
    """Labels that are neither integers nor dates are kept as text."""
    if labels is None:
        return None
    column, name = read_column(labels, "The labels"), getattr(labels, "name", None)
    fields = {"name": name if isinstance(name, str) else None, "zone": None, "frequency": None}
    if column.kind == "date":
        values = np.where(column.gaps, np.datetime64("NaT"), column.values).astype(str).tolist()
        zone, step = column.zone, getattr(labels, "freqstr", None)
        fields |= {"zone": zone and str(getattr(zone, "key", zone)), "frequency": step}
        return {"kind": "period" if column.period else "date", "values": values, **fields}
    whole = column.kind == "number" and column.values.dtype.kind == "i" and not column.gaps.any()
    return {"kind": "integer" if whole else "text", "values": list(map(str, labels)), **fields}


def _index(pd: Any, kind: str, values: Any, fields: Fields) -> Any:
    if kind in ("text", "integer"):
        return pd.Index(values, name=fields.text("name"))
    index, step = pd.DatetimeIndex(values, name=fields.text("name")), fields.text("frequency")
    if kind == "period":
        return index.to_period(step)
    if (zone := fields.text("zone")) is not None:
        index = index.tz_localize("UTC").tz_convert(zone)
    with contextlib.suppress(ValueError):  # a calendar with holidays has no name to restore it by
        return pd.DatetimeIndex(index, freq=step) if step else index
    return index


def read_labels(parent: Fields, key: str, size: int) -> Labels:
    """What `write_labels` wrote, for `size` things."""
    if not parent.has(key):
        return None
    if size == 0:
        return ()
    fields = parent.inner(key)
    kind, texts = fields.text("kind"), fields.items("values")
    types: dict[str, Any] = {
        "text": object,
        "integer": np.int64,
        "date": "datetime64",
        "period": "datetime64",
    }
    if kind not in types or len(texts) != size or not all(isinstance(t, str) for t in texts):
        raise InputError(
            f"{fields.where} must be {size} strings, of kind {scalars.listing(types)}."
        )
    try:
        values = tuple(texts) if kind == "text" else np.array(texts, dtype=types[kind])
        if kind == "text" and not fields.has("name"):
            return values
        import pandas as pd

        return _index(pd, kind, values, fields)
    except ImportError:
        return values
    except (ValueError, KeyError, OverflowError, OSError, TypeError) as error:
        raise InputError(f"{fields.where} cannot be read: {error}") from None
