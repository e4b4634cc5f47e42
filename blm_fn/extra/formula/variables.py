"""A table's columns as a formula sees them: pandas series, the same whatever held the table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from blm_fn._record import Data, Labels, Mask
from blm_fn.errors import InputError
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.columns import Column, read_column

_IN_WORDS = {
    "number": "numbers",
    "text": "text",
    "category": "categories",
    "date": "dates",
    "duration": "durations",
}

_CHECKED = 64
"""Rows by which a table is known again."""


class Variables(NamedTuple):
    """The complete rows of the columns that a formula uses, and their place in the table."""

    columns: dict[str, Column]
    index: Labels
    kept: Mask
    whole: Variables | None = None  # if any row was dropped: them all, with their gaps filled
    arrived: dict[str, Column] | None = None  # all the rows, with their gaps

    def only(self, names: Collection[str]) -> Variables:
        """A copy of some of the columns."""
        copies = {
            name: column._replace(values=column.values.copy(), gaps=column.gaps.copy())
            for name, column in zip(names, map(self.columns.__getitem__, names), strict=True)
        }
        return Variables(copies, self.index, self.kept)

    def then(self, later: Variables) -> Variables:
        """These rows followed by others that were `conformed` to them."""
        columns = {}
        for name, first in self.columns.items():
            second = later.columns[name]
            values = np.concatenate([first.values, second.values])
            columns[name] = second._replace(values=values, gaps=np.zeros(len(values), dtype=bool))
        index = self.index.append(later.index)
        return Variables(columns, index, np.ones(len(index), dtype=bool))


def names_of(table: Data) -> tuple[str, ...]:
    """The names of a table's columns. Any frame that narwhals knows will do, lazy or not."""
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame) and not hasattr(table, "__dask_graph__"):
        return tuple(frame.collect_schema().names())
    if (names := tables.column_names(_native(table), "table")) is None:
        raise scalars.wrong_type(table, "table", "a pandas, polars or pyarrow table, or a dict")
    return names


def _native(table: Data) -> Data:
    return table.to_native() if isinstance(table, nw.DataFrame) else table


def read_variables(table: Data, used: tuple[str, ...], missing: str) -> Variables:
    """Read some columns. Gaps go first, or one would spoil center(x) in all the other rows."""
    drop = tables.drops_missing(missing)
    frame = nw.from_native(table, pass_through=True)
    wanted = used or names_of(table)[:1]  # with no variables, any column can count the rows
    if isinstance(frame, nw.LazyFrame):
        table = frame.select(nw.nth(*tables.match(names_of(table), wanted, "table"))).collect()
    columns, labels = tables.read_columns(_native(table), wanted, "table")
    gaps = np.array([column.gaps for column in columns], ndmin=2).T
    if gaps[:, : len(used)].any() and not drop:
        row, place = np.argwhere(gaps)[0]
        raise InputError(
            f"table at row {row}, column {used[place]!r} is missing. {tables.DROP_REMEDY}"
        )
    kept = np.asarray(~gaps[:, : len(used)].any(axis=1))
    index = pd.RangeIndex(len(kept)) if labels is None else labels
    named = dict(zip(used, columns, strict=False))
    if kept.all():
        return Variables(named, index, kept, None, named)
    places = np.arange(len(kept))
    filled = {name: c.rows(np.where(c.gaps, np.argmax(kept), places)) for name, c in named.items()}
    whole = Variables(filled, index, np.ones_like(kept))
    return Variables(
        {name: c.rows(kept) for name, c in named.items()}, index[kept], kept, whole, named
    )


class Source:
    """A table that was fitted, for a column that is named only later. Its arrays are not copied."""

    def __init__(self, table: Data, variables: Variables) -> None:
        if isinstance(table, pd.DataFrame):
            table = table.copy(deep=False)
        self.table = dict(table) if isinstance(table, Mapping) else table
        self.sample = self._sample(variables.arrived or {})

    @staticmethod
    def _sample(columns: Mapping[str, Column]) -> dict[str, list[Any]]:
        return {
            name: [len(c.gaps), *c.rows(slice(None, None, len(c.gaps) // _CHECKED + 1)).entries()]
            for name, c in columns.items()
        }

    def unchanged(self) -> Data:
        """The table, unless some rows show that it has been sorted or edited since."""
        again = read_variables(self.table, tuple(self.sample), "drop").arrived or {}
        if self._sample(again) != self.sample:
            raise InputError("The table has changed since it was fitted. Fit it again.")
        return self.table


def as_series(column: Column, index: Any, *, exact: bool) -> Any:
    """A column without gaps. Numbers are float64, unless `exact` keeps integers and booleans."""
    values: Any = column.values
    if column.kind == "number":
        if not exact:
            values = values.astype(np.float64)
        elif values.dtype.kind in "iu" and values.dtype != np.uint64:
            values = values.astype(np.int64)
    elif column.kind == "category":
        values = pd.Categorical.from_codes(values, list(column.levels), ordered=column.ordered)
    elif column.zone is not None:
        values = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(column.zone)
    elif column.period is not None:
        values = pd.DatetimeIndex(values).to_period(column.period)
    return pd.Series(values, index, dtype=object if column.kind == "text" else None, copy=True)


def unseen_levels(name: str, levels: Any) -> InputError:
    """The error for categories that the design has no column for."""
    return InputError(
        f"table has the categories {scalars.listing(levels)} in {name}, which are not among the "
        "design's levels. Leave those rows out, or build the design from a table that has them."
    )


def _as_category(column: Column, seen: Column, name: str) -> Column:
    """A new label goes last. That is an error if it is encoded, and at once if it needs a rank."""
    places = {level: j for j, level in enumerate(seen.levels)}
    entries = as_series(column, None, exact=True).tolist()
    codes = np.array([places.setdefault(entry, len(places)) for entry in entries], dtype=np.intp)
    if seen.ordered and len(places) > len(seen.levels):
        raise unseen_levels(repr(name), list(places)[len(seen.levels) :])
    return seen._replace(values=codes, gaps=column.gaps, levels=tuple(places))


def is_mixed(column: Column) -> bool:
    """Whether a column of text has numbers among its entries."""
    return column.kind == "text" and any(map(scalars.is_real, _one_of_each_type(column)))


def _one_of_each_type(column: Column) -> list[Any]:
    return list(dict(zip(map(type, column.values), column.values, strict=True)).values())


def specimen(column: Column) -> Column:
    """Enough of a column to tell its kind later."""
    if column.kind != "text":
        return column.rows(np.arange(0))
    return read_column(_one_of_each_type(column), "table")._replace(kind="text")


def _conformed(column: Column, seen: Column, name: str) -> Column:
    if len(column.values) == 0:
        return seen.rows(slice(0))
    if seen.kind == "category":
        return _as_category(column, seen, name)
    if column.kind == "category":
        column = read_column(column.entries(), name)
    if seen.kind == "text" and column.kind == "number" and is_mixed(seen):
        column = Column("text", np.array(column.entries(), dtype=object), column.gaps)
    if column.kind != seen.kind:
        raise InputError(
            f"table's column {name!r} must hold {_IN_WORDS[seen.kind]}, as it did in build; "
            f"got {_IN_WORDS[column.kind]}."
        )
    if (column.zone is None) != (seen.zone is None):
        having = "no time zone" if seen.zone is None else "a time zone"
        raise InputError(f"table's column {name!r} must have {having}, as it had in build.")
    with np.errstate(all="ignore"):
        wide = np.int64 if seen.values.dtype.kind in "iu" else seen.values.dtype
        values = column.values.astype(wide)
    if not np.array_equal(values, column.values):  # 2.5 where there were integers, say
        values = column.values
    return seen._replace(values=values, gaps=column.gaps)


def conformed(variables: Variables, seen: Mapping[str, Column]) -> Variables:
    """New rows, with each column given the kind, levels and zone that it had before."""
    return variables._replace(
        columns={name: _conformed(variables.columns[name], own, name) for name, own in seen.items()}
    )
