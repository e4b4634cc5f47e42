"""Designs and responses from arrays and tables, without importing any table library."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Array, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs.arrays import floats, require_finite
from blm_fn.inputs.scalars import MAX_COLUMNS, afford_square, distinct_names, listing


def _pandas_index(value: Any) -> Any:
    return value.index if hasattr(value, "iloc") else None


def columns_of(table: Any) -> tuple[list[Any], Callable[[int], Any]] | None:
    """A table's column labels and a getter by position, or None for anything else."""
    if isinstance(table, np.ndarray):
        fields = table.dtype.names
        return None if fields is None else (list(fields), lambda j: table[fields[j]])
    if isinstance(table, Mapping):
        return list(table), list(table.values()).__getitem__
    if hasattr(table, "column_names"):  # pyarrow
        return list(table.column_names), table.column
    if hasattr(table, "to_series") and hasattr(table, "columns"):  # polars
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
        )
    return [places[label] for label in wanted]


def labels_of(value: Any, name: str) -> Names:
    """The index of a pandas object, if it is made of names."""
    index = _pandas_index(value)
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


def _read_table(table: Any, name: str, wanted: Names) -> tuple[Array, Names] | None:
    if (columns := columns_of(table)) is None:
        return None
    labels, column = columns
    found = distinct_names([str(label) for label in labels], name)
    names = found if wanted is None else wanted
    if names == found and hasattr(table, "iloc") and set(table.dtypes) == {np.dtype("float64")}:
        return table.to_numpy(), names
    parts = [np.atleast_1d(floats(column(j), name, (j, found))) for j in match(found, names, name)]
    if len(shapes := {part.shape for part in parts}) != 1 or parts[0].ndim != 1:
        raise InputError(
            f"{name} must have columns of numbers, all of one length; got shapes {sorted(shapes)}."
        )
    return np.array(parts).T, names


def read_design(
    X: Any, p: int | None, names: Names, name: str = "X", *, vector_is_row: bool = False
) -> tuple[Array, Names]:
    """An (n, p) matrix and its column names. The values are not yet checked to be finite.

    A vector is one row, or one column when p = 1. When p is unknown, `vector_is_row` decides.
    """
    as_row = vector_is_row if p is None else p > 1
    if as_row and (index := _pandas_index(X)) is not None and X.ndim == 1:
        labelled = any(isinstance(label, str) for label in index)
        if labelled or (names is not None and set(map(str, index)) == set(names)):
            X = X.to_frame().T
    if (table := _read_table(X, name, names)) is not None:
        matrix, names = table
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
        raise InputError(f"{name} must have shape (n, {p or 'p'}); got {shape}.{hint}")
    if p is None:
        afford_square(matrix.shape[1], name, "Use fewer columns.", MAX_COLUMNS)
    return matrix, names


def design(X: Any, p: int | None, names: Names, name: str = "X") -> tuple[Array, Names]:
    """As `read_design`, with every value finite."""
    matrix, names = read_design(X, p, names, name)
    require_finite(matrix, name, names)
    return matrix, names


def read_response(y: Any, name: str = "y") -> Array:
    """A vector, from a scalar, (n,) or (n, 1). The values are not yet checked to be finite."""
    table = _read_table(y, name, None)
    values = floats(y, name) if table is None else table[0]
    if values.shape[1:] not in ((), (1,)):
        raise InputError(
            f"{name} must be a number or have shape (n,) or (n, 1); got {values.shape}. "
            "Fit one response at a time."
        )
    return values.reshape(-1)


def require_paired(rows: dict[str, tuple[Any, Array]]) -> None:
    """Check that arguments, each given as (what arrived, what was read), describe the same rows."""
    (first, (_, reference)), *others = rows.items()
    for name, (_, values) in others:
        if len(values) != len(reference):
            raise InputError(
                f"{first} and {name} must have the same number of rows; "
                f"got {len(reference)} and {len(values)}, in shapes {reference.shape} and "
                f"{values.shape}."
            )
    indexed = [
        (name, index)
        for name, (source, values) in rows.items()
        if (index := _pandas_index(source)) is not None and len(index) == len(values)
    ]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have different pandas indexes, so their rows may not "
                "correspond. Align them with .loc, or pass .to_numpy() to pair them by position."
            )


def drops_missing(missing: object) -> bool:
    """Check a `missing` argument."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise InputError(f'missing must be "raise" or "drop"; got {brief(missing)}.')
    return missing == "drop"
