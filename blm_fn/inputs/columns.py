"""The one reading of a column, whichever library holds it: its kind, its values and its gaps.

No table library is imported. Each is recognised by the module that its classes come from.
"""

from __future__ import annotations

import contextlib
import datetime
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Indices, Mask
from blm_fn.errors import InputError
from blm_fn.inputs.scalars import afford, is_real, to_float

MAX_INPUT = 2**31

Kind: TypeAlias = Literal["number", "text", "category", "date", "duration"]
Values: TypeAlias = np.ndarray[Any, Any]


class Column(NamedTuple):
    """A column, free of the library that held it. Where there is a gap, `values` means nothing.

    number     booleans, integers or float64
    text       objects: strings, or any other labels
    category   places in `levels`, whose order was declared
    date       datetime64, in UTC if there is a `zone`; for periods, their starts
    duration   timedelta64
    """

    kind: Kind
    values: Values
    gaps: Mask
    levels: tuple[Any, ...] = ()
    ordered: bool = False  # whether levels may be compared with <
    zone: Any = None  # a name or a tzinfo
    period: Any = None  # the frequency of pandas periods

    def rows(self, chosen: Any) -> Column:
        """The column at some of its rows."""
        return self._replace(values=self.values[chosen], gaps=self.gaps[chosen])

    def within(self, chosen: Mask) -> Column:
        """The column with gaps in all but some of its rows, which keep their numbers."""
        return self._replace(gaps=self.gaps | ~chosen)

    def floats(self) -> Array:
        """Numbers as float64, with NaN in the gaps."""
        values = self.values.astype(np.float64, copy=False)
        return np.where(self.gaps, np.nan, values) if self.gaps.any() else values

    def entries(self) -> list[Any]:
        """Each row's value as a Python object, and None in a gap."""
        values = self.values
        if self.kind in ("date", "duration"):  # finer units would become plain integers
            values = values.astype(f"{values.dtype.char}8[us]")
        items = zip(values.tolist(), self.gaps.tolist(), strict=True)
        if self.kind == "category":
            return [None if gap else self.levels[code] for code, gap in items]
        return [None if gap else item for item, gap in items]


def is_missing(item: Any) -> bool:
    """Whether an object is one of the markers for "no value"."""
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(item, np.datetime64 | np.timedelta64):
        return bool(np.isnat(item))
    return is_real(item) and bool(item != item)


def _from_array(values: Values, gaps: Mask | None = None) -> Column:
    kind = values.dtype.kind
    gaps = np.zeros(values.shape, dtype=bool) if gaps is None else gaps
    if kind in "biu":
        return Column("number", values, gaps)
    if kind == "f":
        with np.errstate(over="ignore"):
            return Column("number", values.astype(np.float64, copy=False), gaps | np.isnan(values))
    if kind in "Mm":
        return Column("date" if kind == "M" else "duration", values, gaps | np.isnat(values))
    if kind in "US":
        return Column("text", values.astype(object), gaps)
    items = values.astype(object)
    items[gaps] = None
    return _from_objects(items)


def _numbers(items: Values) -> Values:
    """Real numbers in the narrowest of bool, int64 and float64 that holds them all."""
    types = set(map(type, items))
    if types and types <= {bool, np.bool_}:
        return items.astype(bool)
    if types and all(issubclass(each, numbers.Integral) for each in types):
        for integer in (np.int64, np.uint64):
            if np.iinfo(integer).min <= items.min() and items.max() <= np.iinfo(integer).max:
                return items.astype(integer)
    return np.array([to_float(item) for item in items], dtype=np.float64)


def _period_starts(periods: Any) -> Values:
    """The starts of one pandas period or an array. Their own timestamps may span only 1677–2262."""
    unit = "ns" if periods.freq.rule_code == "ns" else "us"
    fine = periods.asfreq(unit, how="start")
    return np.asarray(fine.asi8 if hasattr(fine, "asi8") else fine.ordinal).astype(f"M8[{unit}]")


def is_date(item: object) -> bool:
    """Whether an object is a date, with or without a time, or a pandas period."""
    return isinstance(item, datetime.date | np.datetime64) or type(item).__name__ == "Period"


def is_duration(item: object) -> bool:
    """Whether an object is a length of time."""
    return isinstance(item, datetime.timedelta | np.timedelta64)


def instant(item: Any) -> np.datetime64:
    """When a date starts; in UTC, if it has a zone."""
    if type(item).__name__ == "Period":
        item = _period_starts(item)[()]
    elif hasattr(item, "to_datetime64"):  # a pandas timestamp, which may have nanoseconds
        item = item.to_datetime64()
    elif getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    start: np.datetime64 = np.datetime64(item)
    return start


def duration(item: Any) -> np.timedelta64:
    """A duration as `np.timedelta64`, keeping the nanoseconds of a pandas `Timedelta`."""
    length: np.timedelta64 = np.timedelta64(
        item.to_timedelta64() if hasattr(item, "to_timedelta64") else item
    )
    return length


def _from_objects(items: Values) -> Column:
    """Read an array of objects as a column of the kind that its non-missing entries have."""
    if set(map(type, items)) == {str}:
        return Column("text", items, np.zeros(len(items), dtype=bool))
    gaps = np.fromiter(map(is_missing, items), dtype=bool, count=len(items))
    present = items[~gaps]

    def spread(values: Values) -> Column:
        full = np.zeros(len(items), dtype=values.dtype)
        full[~gaps] = values
        return _from_array(full, gaps)

    if all(map(is_real, present)):
        return spread(_numbers(present))
    if all(map(is_duration, present)):
        return spread(np.array([duration(item) for item in present]))
    if all(map(is_date, present)):
        zones = [getattr(item, "tzinfo", None) for item in present]
        if all(zones) or not any(zones):
            dates = spread(np.array([instant(item) for item in present]))
            return dates._replace(zone=zones[0], period=getattr(present[0], "freq", None))
    return Column("text", items, gaps)


def _objects(items: Sequence[Any]) -> Values:
    return np.fromiter(items, dtype=object, count=len(items))


def _from_pandas(column: Any) -> Column:
    if isinstance(dtype := column.dtype, np.dtype):
        return _from_array(column.to_numpy())
    array = getattr(column, "array", column)
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_pyarrow(array.__arrow_array__())
    gaps = np.asarray(array.isna())
    if hasattr(dtype, "categories"):
        levels = tuple(dtype.categories.tolist())
        return Column("category", array.codes, gaps, levels, bool(dtype.ordered))
    if hasattr(dtype, "tz"):
        return _from_array(array.tz_convert(None).to_numpy())._replace(zone=dtype.tz)
    if hasattr(dtype, "freq"):
        return _from_array(_period_starts(array))._replace(period=dtype.freq)
    if hasattr(dtype, "numpy_dtype"):  # a nullable number
        return _from_array(array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), gaps)
    return _from_array(np.asarray(array), gaps)


def _from_polars(column: Any) -> Column:
    dtype = column.dtype
    gaps = column.is_null().to_numpy()
    kind = type(dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().fill_null(0).to_numpy()
        return Column("category", codes, gaps, tuple(dtype.categories), ordered=True)
    if kind in ("Date", "Datetime", "Duration") or dtype.is_float():
        return _from_array(column.to_numpy(), gaps)._replace(zone=getattr(dtype, "time_zone", None))
    if kind == "Boolean" or (dtype.is_integer() and not kind.endswith("128")):
        return _from_array(column.fill_null(strategy="zero").to_numpy(), gaps)
    return _from_objects(_objects(column.to_list()))  # a Categorical declares no order: it is text


def _from_dictionary(column: Any) -> Column:
    """Each chunk of an Arrow dictionary column has levels of its own, and a level may be null."""
    places: dict[tuple[Any, int], int] = {}
    parts = [np.zeros(0, dtype=np.intp)]
    for chunk in getattr(column, "chunks", [column]):
        # Only its fold tells a time from the same one after the clocks have gone back.
        keys = [(level, getattr(level, "fold", 0)) for level in chunk.dictionary.to_pylist()]
        known = [-1 if is_missing(key[0]) else places.setdefault(key, len(places)) for key in keys]
        parts.append(np.array([*known, -1])[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    codes = np.concatenate(parts)
    levels = tuple(level for level, _ in places)
    return Column("category", codes, codes < 0, levels, bool(column.type.ordered))


def _from_pyarrow(column: Any) -> Column:
    kind = str(column.type)
    if kind.startswith("dictionary"):
        return _from_dictionary(column)
    gaps = np.asarray(column.is_null(), dtype=bool)
    if kind.startswith(("int", "uint", "bool")):  # with a null, they would pass through float64
        column = column.fill_null(False if kind == "bool" else 0)
    return _from_array(np.asarray(column), gaps)._replace(zone=getattr(column.type, "tz", None))


def library_reader(value: object) -> Callable[[Any], Column] | None:
    """How to read `value`, if it is one column of pandas, polars or pyarrow."""
    libraries = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    if "pandas" in libraries and getattr(value, "ndim", None) == 1:
        return _from_pandas
    if "polars" in libraries and hasattr(value, "is_null") and hasattr(value, "dtype"):
        return _from_polars
    if "pyarrow" in libraries and hasattr(value, "null_count"):
        return _from_pyarrow
    return None


def raw_array(value: Any, name: str) -> Values:
    """`np.asarray`, after refusing what is sparse, lazy, ragged or too large."""
    if hasattr(type(value), "toarray"):
        raise InputError(f"{name} is a sparse matrix; pass {name}.toarray(), in chunks if needed.")
    if hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None:
        raise InputError(f"{name} is a Dask collection; use blm_fn.extra.dask, or .compute() it.")
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value):
        value = [item.tolist() if np.ma.isMaskedArray(item) else item for item in value]
    if isinstance(value, range):
        afford(len(value), name, "Work through it in chunks.")
    try:
        raw = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers; its rows differ in length or kind."
        ) from error
    afford(raw.size, name, "Work through it in chunks.", MAX_INPUT)
    if raw.dtype.kind not in "fiub" and isinstance(value, list | tuple):
        return np.array(value, dtype=object)  # one stray string would turn all numbers into text
    return raw


def read_column(value: Any, name: str) -> Column:
    """Any vector as a `Column`. A single value is a column of one row."""
    if isinstance(value, Column):
        return value
    if (reader := library_reader(value)) is not None:
        return reader(value)
    if isinstance(value, list | tuple):
        if any(issubclass(each, list | np.ndarray) for each in set(map(type, value))):
            value = [item[()] if isinstance(item, np.ndarray) else item for item in value]
            if any(isinstance(item, list) or np.ndim(item) for item in value):
                raise InputError(f"{name} must be a vector with one value per row; it is nested.")
        return _from_objects(_objects(value))
    values = np.atleast_1d(raw_array(value, name))
    if values.ndim != 1:
        raise InputError(
            f"{name} must be a vector with one value per row; got shape {values.shape}."
        )
    return _from_array(values, np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None)


def decoded(column: Column) -> Column:
    """A column of categories as one of their values. Any other is left as it is."""
    if column.kind != "category" or not column.levels:
        return column
    plain = _from_objects(_objects(column.levels)).rows(np.where(column.gaps, 0, column.values))
    return plain._replace(gaps=plain.gaps | column.gaps)


def first_seen_codes(column: Column, name: str) -> Indices:
    """The labels of a column without gaps as 0, 1, 2, ... in order of first appearance."""
    if column.kind != "text":
        _, first, inverse = np.unique(column.values, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[inverse]
    seen: dict[object, int] = {}
    try:
        return np.array([seen.setdefault(item, len(seen)) for item in column.values], dtype=np.intp)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold labels such as numbers or strings.") from error


def level_codes(column: Column, name: str) -> tuple[tuple[Any, ...], Indices]:
    """The distinct labels of a gapless column, sorted or in declared order, and each row's code."""
    if column.kind != "text":
        _, first, codes = np.unique(column.values, return_index=True, return_inverse=True)
        return tuple(column.rows(first).entries()), codes
    codes = first_seen_codes(column, name)
    labels = column.values[np.unique(codes, return_index=True)[1]].tolist()
    order = list(range(len(labels)))
    with contextlib.suppress(TypeError):  # labels of mixed types keep the order they came in
        order = sorted(order, key=labels.__getitem__)
    return tuple(labels[i] for i in order), np.argsort(order)[codes]
