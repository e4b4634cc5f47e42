"""A table's columns as a formula sees them: pandas series, the same whatever held the table."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from blm_fn._record import Array, Data, Labels, Mask, frozen
from blm_fn.errors import InputError
from blm_fn.formula.language.lags import Lag
from blm_fn.inputs import dates, scalars, tables
from blm_fn.inputs.columns import Column, read_column
from blm_fn.inputs.text import respelt, why_text
from blm_fn.inputs.variates import Role, check_role

_IN_WORDS = {
    "number": "numbers",
    "text": "text",
    "category": "categories",
    "date": "dates",
    "duration": "durations",
}


class Columns(NamedTuple):
    """Some columns of a table as they were read, with all their rows and gaps."""

    read: dict[str, Column]
    labels: Labels  # the table's pandas index, if it has one
    available: tuple[str, ...]  # the names of all its columns

    @property
    def n(self) -> int:
        return next((len(column.gaps) for column in self.read.values()), 0)

    def copied(self) -> Columns:
        """These columns, where no later change to the user's table can reach them."""
        read = {
            name: each._replace(values=frozen(each.values.copy()), gaps=frozen(each.gaps.copy()))
            for name, each in self.read.items()
        }
        return self._replace(read=read)

    def then(self, later: Columns) -> Columns:
        """These rows followed by others, whose columns take the kinds that these have."""
        read = {name: joined(each, later.read[name], name) for name, each in self.read.items()}
        return Columns(read, tables.joined_labels(self.labels, later.labels), self.available)


class Variables(NamedTuple):
    """The complete rows of the columns that a formula uses, and their place in the table."""

    columns: dict[str, Column]
    index: Labels
    kept: Mask
    arrived: Mapping[str, Column] = {}  # all the rows, with their gaps
    labels: Labels = None  # of all the rows
    present: Mask | None = None  # which of all the rows have no weight of 0
    available: tuple[str, ...] = ()  # the names of all the table's columns

    @property
    def in_table(self) -> dict[str, Column]:
        """All the rows of those columns that the table itself has, which its lags are not."""
        return {name: column for name, column in self.arrived.items() if name in self.available}

    @property
    def present_rows(self) -> Mask:
        """The rows kept, and those that were dropped for their gaps."""
        return self.kept if self.present is None else self.present

    @property
    def dropped(self) -> int:
        """The number of rows that were left out for their gaps."""
        return int(np.count_nonzero(self.present_rows & ~self.kept))

    def filled(self, chosen: Mask) -> Variables:
        """Some of the table's rows. Their gaps are filled with the values of a kept row."""
        places = np.flatnonzero(chosen)
        columns = {
            name: column.rows(np.where(column.gaps[places], np.argmax(self.kept), places))
            for name, column in self.arrived.items()
        }
        return self._replace(columns=columns, index=self.labels[places], kept=chosen)

    def why_text(self, names: Iterable[str]) -> str:
        """For an error: why the first of some columns that looks like numbers or dates is text."""
        columns = ((name, self.arrived[name]) for name in names if name in self.arrived)
        causes = (
            why_text(c.within(self.present_rows), f"The column {name!r}") for name, c in columns
        )
        return next(filter(None, causes), "")

    def check_roles(self, roles: Iterable[tuple[str, Role]], if_labels: str) -> None:
        """Look at each text column once. `if_labels` says how to declare that {} holds labels."""
        strictest: dict[str, Role] = {}
        for name, role in roles:
            if strictest.get(name, "labels") == "labels":
                strictest[name] = role
        for name, role in strictest.items():
            if name in self.arrived and self.arrived[name].kind in ("text", "category"):
                column = self.arrived[name].within(
                    self.kept if role == "labels" else self.present_rows
                )
                check_role(column, f"The column {name!r}", role, if_labels.format(name))

    def some(self, chosen: Mask) -> Variables:
        """Some of these rows."""
        kept = self.kept.copy()
        kept[kept] = chosen
        columns = {name: column.rows(chosen) for name, column in self.columns.items()}
        return self._replace(columns=columns, index=self.index[chosen], kept=kept)

    def only(self, names: Collection[str]) -> Variables:
        """Some of the columns."""
        return Variables({name: self.columns[name] for name in names}, self.index, self.kept)

    def then(self, later: Variables) -> Variables:
        """The rows of `self` followed by the rows of `later`, which must be `conformed` to them."""
        columns = {}
        for name, first in self.columns.items():
            second = later.columns[name]
            values = np.concatenate([first.values, second.values])
            columns[name] = second._replace(values=values, gaps=np.zeros(len(values), dtype=bool))
        index = self.index.append(later.index)
        return Variables(columns, index, np.ones(len(index), dtype=bool))


def _is_dask(table: Data) -> bool:
    """Whether a table is a Dask frame, which narwhals reads only with another package."""
    return hasattr(type(table), "__dask_graph__") and hasattr(type(table), "columns")


def is_lazy(table: Data) -> bool:
    """Whether a table is a query that has yet to be run, as in polars, DuckDB or Dask."""
    return _is_dask(table) or isinstance(nw.from_native(table, pass_through=True), nw.LazyFrame)


def native(table: Data) -> Data:
    """A table without its narwhals wrapper, if it has one."""
    return table.to_native() if isinstance(table, nw.DataFrame) else table


def names_of(table: Data) -> tuple[str, ...]:
    """The names of a table's columns. Any frame that narwhals knows will do, lazy or not."""
    if _is_dask(table):
        return scalars.distinct_names(map(str, table.columns), "table")
    if is_lazy(table):
        return tuple(nw.from_native(table).collect_schema().names())
    if (names := tables.column_names(native(table), "table")) is None:
        raise scalars.wrong_type(table, "table", "a pandas, polars or pyarrow table, or a dict")
    return names


def _collected(query: Data, places: list[int]) -> Data:
    """Some columns of a lazy table, in memory."""
    if _is_dask(query):
        return query.iloc[:, places].compute()
    return nw.from_native(query).select(nw.nth(*places)).collect()


def _present(weights: Iterable[Array | str], columns: Mapping[str, Column], n: int) -> Mask:
    """The rows that have no weight of 0. Weights that are not fit for use are refused later."""
    present = np.ones(n, dtype=bool)
    for each in weights:
        column = columns[each] if isinstance(each, str) else read_column(each, "w")
        if column.kind == "number" and len(column.gaps) == n:
            present &= column.gaps | (column.values != 0)
    return present


def _gap_error(name: str, column: Column, row: int, lag: Lag | None) -> InputError:
    if lag is not None and not 0 <= row - lag.steps < len(column.gaps):
        return InputError(
            f"{name} is missing at row {row} of table, since the row that it comes from would lie "
            'outside the table. Include the rows that the lags come from, and pass missing="drop".'
        )
    if column.gaps.all():
        return InputError(f"table's column {name!r} is empty. Fill it in, or leave it out.")
    return InputError(f"table at row {row}, column {name!r} is missing. {tables.DROP_REMEDY}")


def read_table(table: Data, used: Iterable[str], lags: Mapping[str, Lag] = {}) -> Columns:
    """Read some columns. For one of the `lags`, that is the column which it comes from."""
    available = names_of(table)
    wanted = tuple(dict.fromkeys(lags[name].column if name in lags else name for name in used))
    wanted = wanted or available[:1]  # with no variables, any column can count the rows
    if is_lazy(table):
        table = _collected(table, tables.match(available, wanted, "table"))
    columns, labels = tables.read_columns(native(table), wanted, "table")
    return Columns(dict(zip(wanted, columns, strict=True)), labels, available)


def variables_of(
    columns: Columns,
    used: tuple[str, ...],
    missing: str,
    lags: Mapping[str, Lag] = {},
    weights: Iterable[Array | str] = (),
) -> Variables:
    """The complete rows of some columns, of which any may be one of the `lags`.

    Rows with a gap or a weight of 0 go first, or one would spoil center(x) in all the other rows.
    """
    drop = tables.drops_missing(missing)
    read, labels, available = columns
    arrived = {
        name: lags[name].of(read[lags[name].column]) if name in lags else read[name]
        for name in used
    }
    n = columns.n
    present = _present(weights, arrived, n)
    gaps = np.reshape([column.gaps & present for column in arrived.values()], (len(used), n)).T
    if gaps.any() and not drop:
        row, place = np.argwhere(gaps)[0]
        raise _gap_error(used[place], arrived[used[place]], int(row), lags.get(used[place]))
    kept = present & ~gaps.any(axis=1)
    if lags:
        dates.warn_if_uneven(labels, "the rows")
    labels = pd.RangeIndex(n) if labels is None else labels
    if kept.all():
        return Variables(arrived, labels, kept, arrived, labels, present, available)
    complete = {name: column.rows(kept) for name, column in arrived.items()}
    return Variables(complete, labels[kept], kept, arrived, labels, present, available)


def require_a_row(variables: Variables) -> None:
    """Refuse a table all of whose rows were left out, and say why they were."""
    if variables.kept.any() or not len(variables.kept):
        return
    if not variables.dropped:
        raise InputError("Every row has a weight of 0, so there is nothing to fit.")
    counts = {name: int(column.gaps.sum()) for name, column in variables.arrived.items()}
    worst = max(counts, key=counts.__getitem__)
    cause = f"has the most gaps, {counts[worst]:,}"
    if counts[worst] == len(variables.kept):
        cause = "is empty. Fill it in, or leave it out"
    raise InputError(
        f"table has no complete row in the columns that the formula uses. "
        f"The column {worst!r} {cause}."
    )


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


def unseen_levels(name: str, unseen: Collection[Any], known: Iterable[Any]) -> InputError:
    """The error for categories that the design has no column for."""
    remedy = " Leave those rows out, or build the design from a table that has them."
    return InputError(
        f"table has the categories {scalars.listing(unseen)} in {name}, which are not among the "
        f"design's levels.{respelt(unseen, known) or remedy}"
    )


def _as_category(column: Column, seen: Column, name: str) -> Column:
    """A new label goes last. That is an error if it is encoded, and at once if it needs a rank."""
    places = {level: j for j, level in enumerate(seen.levels)}
    entries = as_series(column, None, exact=True).tolist()
    codes = np.array([places.setdefault(entry, len(places)) for entry in entries], dtype=np.intp)
    if seen.ordered and len(places) > len(seen.levels):
        raise unseen_levels(repr(name), list(places)[len(seen.levels) :], seen.levels)
    return seen._replace(values=codes, gaps=column.gaps, levels=tuple(places))


def is_mixed(column: Column) -> bool:
    """Whether a column of text has numbers among its entries."""
    if column.kind != "text":
        return False
    one_of_each_type = dict(zip(map(type, column.values), column.values, strict=True))
    return any(map(scalars.is_real, one_of_each_type.values()))


def specimen(column: Column) -> Column:
    """Enough of a column to tell its kind later, with none of its values."""
    if column.kind == "text" and is_mixed(column):
        return Column("text", np.array([0], dtype=object), np.zeros(1, dtype=bool))
    return column.rows(np.arange(0))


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
            f"table's column {name!r} must hold {_IN_WORDS[seen.kind]}, as it did when fitted; "
            f"got {_IN_WORDS[column.kind]}.{why_text(column, 'It')}"
        )
    if (column.zone is None) != (seen.zone is None):
        having = "no time zone" if seen.zone is None else "a time zone"
        raise InputError(f"table's column {name!r} must have {having}, as it had when fitted.")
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


def joined(old: Column, new: Column, name: str) -> Column:
    """A column's rows followed by new ones, which take its kind, levels and zone."""
    present = _conformed(new.rows(~new.gaps) if new.gaps.any() else new, old, name)
    values = present.values
    if new.gaps.any():
        values = np.zeros(len(new.gaps), dtype=values.dtype)
        values[~new.gaps] = present.values
        if present.kind == "text":
            values[new.gaps] = None
    both = np.concatenate([old.values, values])
    return present._replace(values=frozen(both), gaps=frozen(np.r_[old.gaps, new.gaps]))
