"""Designs and responses from arrays and tables, without importing any table library."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Labels, Mask, Names, brief
from blm_fn.errors import InputError, warn
from blm_fn.inputs.arrays import column_floats, floats, require_finite
from blm_fn.inputs.columns import Column, read_column
from blm_fn.inputs.headers import advice_on_header
from blm_fn.inputs.scalars import MAX_COLUMNS, afford_square, distinct_names, listing, wrong_type

DROP_REMEDY = 'Fill it in, or leave such rows out with missing="drop".'

_LEVEL = re.compile(r"\[(?:[A-Z]\.|(?=\D))[^]]*\]")
"""The level in the name of a factor's column, as in g[T.c] or g[c]."""

Missing: TypeAlias = Literal["raise", "drop"]


class Labelled(NamedTuple):
    """Numbers as they were read, with the names of their columns and the labels of their rows."""

    values: Array
    names: Names = None
    labels: Labels = None


def pandas_index(value: Any) -> Labels:
    """The row labels of a pandas object, or None."""
    return value.index if hasattr(value, "iloc") else None


def shared_index(indexes: Iterable[tuple[str, Labels]]) -> Labels:
    """The row labels that some named things have in common, if any has them."""
    labelled = [(name, index) for name, index in indexes if index is not None]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise InputError(
                f"{labelled[0][0]} and {name} have different pandas indexes, so their rows may not "
                "correspond. Align them with .loc, or pass .to_numpy() to pair them by position."
            )
    return labelled[0][1] if labelled else None


def warn_if_reordered(name: str, index: Labels, labels: Labels) -> None:
    """Warn if something that is paired with rows by position has their labels in another order."""
    if not (hasattr(index, "nlevels") and hasattr(labels, "nlevels")):
        return
    alike = (len(index), index.nlevels) == (len(labels), labels.nlevels)
    if alike and not index.equals(labels) and index.isin(labels).all():
        warn(
            f"{name} has the pandas index of the rows in another order, but is paired with them by "
            "position. Align it with .loc, or pass .to_numpy() if that is what you mean."
        )


def columns_of(table: Any) -> tuple[list[Any], Callable[[int], Any]] | None:
    """A table's column labels and a getter by position, or None for anything else."""
    kind = type(table)  # a pandas table has an attribute for each column, whatever its name
    if isinstance(table, np.ndarray):
        fields = table.dtype.names
        return None if fields is None else (list(fields), lambda j: table[fields[j]])
    if isinstance(table, Mapping):
        return list(table), list(table.values()).__getitem__
    if hasattr(kind, "column_names"):  # pyarrow
        names = table.column_names  # less the unnamed index that pandas leaves in them
        places = [j for j, name in enumerate(names) if not name.startswith("__index_level_")]
        return [names[j] for j in places], lambda j: table.column(places[j])
    if hasattr(kind, "to_series") and hasattr(kind, "columns"):  # polars
        return list(table.columns), table.to_series
    if hasattr(table, "iloc") and table.ndim == 2 and not hasattr(table, "__dask_graph__"):
        return list(table.columns), lambda j: table.iloc[:, j]
    return None


def match(found: tuple[str, ...], wanted: tuple[str, ...], name: str) -> list[int]:
    """Where each wanted column stands among those found."""
    places = {label: j for j, label in enumerate(found)}
    if absent := [label for label in wanted if label not in places]:
        raise InputError(
            f"{name} lacks the column{'s' * (len(absent) > 1)} {listing(absent)}; it has "
            f"{listing(found) or 'none'}. Columns are matched by name: add or rename them."
            + advice_on_header(absent[0], found)
        )
    return [places[label] for label in wanted]


def labels_of(value: Any, name: str) -> Names:
    """The index of a pandas object, if it is made of names."""
    index = pandas_index(value)
    if index is None or len(index) == 0 or not all(isinstance(label, str) for label in index):
        return None
    return distinct_names(index, name)


def in_order(value: Any, names: Names, name: str) -> Any:
    """A pandas vector or square table that is labelled by coefficient, in the order of `names`."""
    if names is None or (found := labels_of(value, name)) is None:
        return value
    value = value.iloc[match(found, names, name)]
    if value.ndim == 2:
        value = value.iloc[:, match(distinct_names(map(str, value.columns), name), names, name)]
    return value


def column_names(table: Any, name: str) -> Names:
    """The names of a table's columns, or None for anything that is not a table."""
    columns = columns_of(table)
    return None if columns is None else distinct_names(map(str, columns[0]), name)


def read_columns(table: Any, wanted: tuple[str, ...], name: str) -> tuple[list[Column], Labels]:
    """Some columns of a table, which must describe the same rows, and the labels of those rows."""
    if (opened := columns_of(table)) is None:
        raise wrong_type(table, name, "a pandas, polars or pyarrow table, or a dict of columns")
    places = match(distinct_names(map(str, opened[0]), name), wanted, name)
    held = [(f"{name}[{label!r}]", opened[1](j)) for label, j in zip(wanted, places, strict=True)]
    columns = [read_column(column, where) for where, column in held]
    if len(lengths := {len(column.gaps) for column in columns}) > 1:
        raise InputError(f"{name} must have columns all of one length; got {sorted(lengths)} rows.")
    if (index := pandas_index(table)) is None:
        index = shared_index((where, pandas_index(column)) for where, column in held)
    return columns, index


def _warn_of_new_levels(table: Any, found: tuple[str, ...], wanted: tuple[str, ...]) -> None:
    """Warn if a column that is passed over is one more dummy of a factor, as g[T.c] is."""
    factors = {_LEVEL.sub("[]", label) for label in wanted if _LEVEL.search(label)}
    spare = set(found).difference(wanted)
    dummies = tuple(
        label for label in found if label in spare and _LEVEL.sub("[]", label) in factors
    )
    columns, _ = read_columns(table, dummies, "X")
    pairs = zip(dummies, columns, strict=True)
    if used := [label for label, c in pairs if c.kind == "number" and c.values.any()]:
        warn(
            f"X has {listing(used)}, for which the belief has no coefficient, so those rows are "
            "taken for the baseline level. Give every batch the same columns: list all the levels "
            "from the start, as in C(g, levels=[...]), and use formula.encode for later rows."
        )


def _read_table(table: Any, name: str, wanted: Names) -> Labelled | None:
    if (found := column_names(table, name)) is None:
        return None
    if not (names := found if wanted is None else wanted):
        raise InputError(f"{name} must have at least one column; got none.")
    if names == found and hasattr(table, "iloc") and set(table.dtypes) == {np.dtype("float64")}:
        return Labelled(table.to_numpy(), names, table.index)
    columns, index = read_columns(table, names, name)
    if name == "X" and len(found) > len(names):
        _warn_of_new_levels(table, found, names)
    places = match(found, names, name)
    parts = [column_floats(c, name, (j, found)) for c, j in zip(columns, places, strict=True)]
    return Labelled(np.array(parts).T, names, index)


def read_design(
    X: Any, p: int | None, names: Names, name: str = "X", *, vector_is_row: bool = False
) -> Labelled:
    """An (n, p) matrix. The values are not yet checked to be finite.

    A vector is one row, or one column when p = 1. When p is unknown, `vector_is_row` decides.
    """
    as_row = vector_is_row if p is None else p > 1
    index = pandas_index(X)
    if as_row and index is not None and X.ndim == 1:
        by_name = any(isinstance(label, str) for label in index)
        if by_name or (names is not None and set(map(str, index)) == set(names)):
            X = dict(zip(distinct_names(map(str, index), name), X.tolist(), strict=True))
        elif len(index) != 1:
            index = None
    if (table := _read_table(X, name, names)) is not None:
        matrix, names, index = table
        shape = matrix.shape
    else:
        matrix = floats(X, name)
        shape = matrix.shape
        if matrix.ndim < 2:
            empty = matrix.size == 0 and p is not None
            matrix = matrix.reshape((0, p or 0) if empty else (1, -1) if as_row else (-1, 1))
    if matrix.ndim != 2 or matrix.shape[1] == 0 or p not in (None, matrix.shape[1]):
        hint = " A vector is read as one row." if len(shape) == 1 else ""
        if name == "X" and len(shape) == 2 and shape[1] + 1 == p:
            hint = " No intercept is added for you: include a column of ones if the model has one."
        if name == "X" and p == 1 and matrix.ndim == 2 and matrix.shape[1] > 1:
            hint = (
                " A single number for both mean and precision makes a prior of one coefficient. "
                f"For {shape[1]}, give mean=np.zeros({shape[1]}), or names=."
            )
        raise InputError(f"{name} must have shape (n, {p or 'p'}); got {shape}.{hint}")
    if p is None:
        afford_square(matrix.shape[1], name, "Use fewer columns.", MAX_COLUMNS)
    return Labelled(matrix, names, index)


def read_trend(X: Any, n: int, p: int | None, names: Names, seen: Array | None = None) -> Labelled:
    """Read a design of n rows. An `X` of None is a column of ones, if `seen` was one too."""
    if X is not None:
        return read_design(X, p, names, vector_is_row=n == 1)
    if (p or 1) > 1 or not (seen is None or (seen == 1).all()):
        raise InputError(f"X is needed: the trend has {p} columns that are not just ones.")
    return Labelled(np.broadcast_to(1.0, (n, 1)), names)


def read_matrix(Y: Any, names: Names, name: str, *, vector_is_row: bool) -> Labelled:
    """An (n, k) matrix of any width. The values are not yet checked to be finite."""
    if (table := _read_table(Y, name, names)) is not None:
        return table
    if vector_is_row and pandas_index(Y) is not None:
        return read_design(Y, len(Y) if names is None else len(names), names, name)
    if (values := floats(Y, name)).ndim > 2:
        raise InputError(f"{name} must have shape (n, k); got {values.shape}.")
    if values.ndim < 2:
        values = values.reshape((1, -1) if vector_is_row else (-1, 1))
    return Labelled(values, None, pandas_index(Y))


def design(X: Any, p: int | None, names: Names, name: str = "X") -> Labelled:
    """Read an (n, p) matrix with `read_design`, and check that every value is finite."""
    read = read_design(X, p, names, name)
    require_finite(read.values, name, read.names)
    return read


def read_response(y: Any, name: str = "y") -> Labelled:
    """A vector, from a scalar, (n,) or (n, 1). The values are not yet checked to be finite."""
    values, _, index = _read_table(y, name, None) or (floats(y, name), None, pandas_index(y))
    if values.shape[1:] not in ((), (1,)):
        raise InputError(
            f"{name} must be a number or have shape (n,) or (n, 1); got {values.shape}. "
            "Fit one response at a time, or for a plain regression, all at once with update_each."
        )
    return Labelled(values.reshape(-1), None, index)


def paired(arguments: Mapping[str, Labelled]) -> Labels:
    """Check that some arguments describe the same rows, and return the labels of those rows."""
    (first, (reference, _, _)), *others = arguments.items()
    for name, (values, _, _) in others:
        if len(values) != len(reference):
            raise InputError(
                f"{first} and {name} must have the same number of rows; "
                f"got {len(reference)} and {len(values)}, in shapes {reference.shape} and "
                f"{values.shape}."
            )
    return shared_index((name, read.labels) for name, read in arguments.items())


def complete_rows(arguments: Mapping[str, Labelled], drop: bool, keep: Mask | None = None) -> Mask:
    """A mask of the rows in `keep` that are complete. Unless `drop`, a missing value raises."""
    complete = np.ones(len(next(iter(arguments.values())).values), dtype=bool)
    for name, (values, names, _) in arguments.items():
        if keep is not None:
            values = np.where(keep, values.T, 0.0).T
        require_finite(values, name, names, allow_missing=drop, remedy=DROP_REMEDY)
        if drop:
            gaps = np.isnan(values)
            complete &= ~(gaps.any(axis=1) if gaps.ndim == 2 else gaps)
    return complete if keep is None else complete & keep


def _kept_labels(labels: Labels, keep: Mask) -> Labels:
    """The labels of the rows kept. Rows that had none are known by their original places."""
    if keep.all():
        return labels
    return np.flatnonzero(keep) if labels is None else labels[keep]


class Complete(NamedTuple):
    """The rows of some arguments that have no gap. They may be the user's own arrays."""

    values: list[Array]  # for each argument
    labels: Labels
    kept: Mask  # which of the input rows were kept


def complete(arguments: Mapping[str, Labelled], missing: str, keep: Mask | None = None) -> Complete:
    """Pair the rows of some arguments, and of those in `keep` drop or refuse any with a gap."""
    drop = drops_missing(missing)
    labels = paired(arguments)
    kept = complete_rows(arguments, drop, keep)
    values = [read.values if kept.all() else read.values[kept] for read in arguments.values()]
    return Complete(values, _kept_labels(labels, kept), kept)


def joined_labels(first: Labels, second: Labels) -> Labels:
    """The labels of some rows followed by others, if both are pandas indexes."""
    both = hasattr(first, "append") and hasattr(second, "append")
    return first.append(second) if both else None


def drops_missing(missing: object) -> bool:
    """Check a `missing` argument."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise InputError(f'missing must be "raise" or "drop"; got {brief(missing)}.')
    return missing == "drop"
