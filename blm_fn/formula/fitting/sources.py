"""The table that a fit keeps, for a column that is named only later, as `robust` names clusters."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from blm_fn._record import Data
from blm_fn.errors import InputError
from blm_fn.formula.language.variables import Columns, is_lazy, joined, native, read_table
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.columns import Column, read_column

_CHECKED = 64
"""Rows by which a lazy table is known again."""
_SMALL = 2**20
"""Entries of a pandas table, up to which it is quickest to copy it whole."""
_NUMERIC = ("int", "uint", "float", "double")
_PANDAS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def _copied(column: Any) -> Any:
    """A column that no later change to the user's can reach."""
    if isinstance(column, pd.Series):
        is_guarded = _PANDAS_COPIES_ON_WRITE and column.dtype == np.float64
        return column.copy(deep=not is_guarded)
    if isinstance(column, np.ndarray | list | pd.api.extensions.ExtensionArray):
        return column.copy()
    if type(column).__module__.startswith("polars") and not column.dtype.is_numeric():
        return column.clone()
    if type(column).__module__.startswith("pyarrow") and not str(column.type).startswith(_NUMERIC):
        return column
    try:  # polars and Arrow may share the memory of a numpy array
        read = read_column(column, "table")
    except InputError:
        return column
    return read._replace(values=read.values.copy(), gaps=read.gaps.copy())


def _holds_dates(column: Any) -> bool:
    if isinstance(column, Column):
        return column.kind == "date"
    kind = str(getattr(column, "dtype", getattr(column, "type", "object"))).lower()
    first = next(iter(column), None) if kind == "object" else None
    return kind.startswith(("date", "period", "timestamp")) or isinstance(first, datetime.date)


def _sample(columns: Mapping[str, Column]) -> dict[str, list[Any]]:
    return {
        name: [len(c.gaps), *c.rows(slice(None, None, len(c.gaps) // _CHECKED + 1)).entries()]
        for name, c in columns.items()
    }


class Source:
    """A copy of a table's columns. A lazy table is kept as its query, and is run again."""

    def __init__(self, table: Data, read: Columns) -> None:
        self.sample = None
        if is_lazy(table):
            self.table = table
            self.sample = _sample(read.read)
            return
        if isinstance(table, pd.DataFrame) and table.size <= _SMALL:
            self.table = table.copy()
            return
        opened = tables.columns_of(native(table))
        assert opened is not None
        names, column_at = opened
        self.table = {str(name): _copied(column_at(j)) for j, name in enumerate(names)}

    def column(self, name: str) -> Column:
        """A column as it was when the table was fitted."""
        known = tuple(self.sample or ())
        columns = read_table(self.table, {name, *known}).read
        if (
            self.sample is not None
            and _sample({each: columns[each] for each in known}) != self.sample
        ):
            raise InputError("The table has changed since it was fitted. Fit it again.")
        return columns[name]

    def date_names(self) -> list[str]:
        """The names of its columns of dates. A lazy table's are not looked for."""
        if (opened := None if self.sample is not None else tables.columns_of(self.table)) is None:
            return []
        names, column_at = opened
        return [str(name) for j, name in enumerate(names) if _holds_dates(column_at(j))]


class SavedSource(Source):
    """The columns that a file kept."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.table = dict(columns)

    def date_names(self) -> list[str]:
        return [name for name, column in self.table.items() if column.kind == "date"]

    def column(self, name: str) -> Column:
        if name not in self.table:
            raise InputError(
                f"This fit was loaded from a file, which has only the columns that it used: "
                f"{scalars.listing(self.table)}. It lacks {name!r}, so pass that column too: "
                "as table= to robust, or by its values to cross_validate."
            )
        column: Column = self.table[name]
        return column


def column_of(sources: Sequence[Source], name: str) -> Column:
    """A column of several tables, one after another."""
    first, *later = (source.column(name) for source in sources)
    return functools.reduce(lambda old, new: joined(old, new, name), later, first)
