"""From anything array-like to float64, or to an error that says where the fault is."""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import Any

import numpy as np
from scipy.linalg import issymmetric

from blm_fn._record import EPS, Array, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs.columns import (
    MAX_INPUT,
    Column,
    is_missing,
    library_reader,
    raw_array,
    read_column,
)
from blm_fn.inputs.scalars import LARGEST, afford_square, is_real, to_float, wrong_type
from blm_fn.inputs.text import why_text

_TILE = 128


def place(name: str, index: tuple[int, ...], names: Names = None) -> str:
    """Where an entry is, in words. Rows and columns count from 0."""
    if len(index) == 2:
        column = f"{index[1]}" if names is None else f"{index[1]} ({names[index[1]]!r})"
        return f"{name} at row {index[0]}, column {column}"
    if len(index) == 1:
        return f"{name} at row {index[0]}"
    return f"{name} at index {tuple(map(int, index))}" if index else name


def _not_a_number(where: str, entry: object, kind: str) -> InputError:
    remedies = {
        "date": "Turn dates into a number first, such as the days since the first of them.",
        "duration": "Turn durations into a number first, such as their length in days.",
    }
    if kind == "text" and not isinstance(entry, str):
        kind = type(entry).__name__
    got = f"a {kind}" if kind in remedies else f"{brief(entry)} ({kind})"
    remedy = remedies.get(kind, "Encode text and categories as numbers first, as a formula does.")
    return InputError(f"{where} must be a real number; got {got}. {remedy}")


def column_floats(column: Column, name: str, within: tuple[int, Names] | None = None) -> Array:
    """A column of numbers as float64, with NaN in its gaps. `within` places it in its table."""
    if column.kind == "number":
        return column.floats()
    if column.gaps.all():
        return np.full(len(column.gaps), np.nan)
    entries = column.entries()
    row = next(
        i
        for i, entry in enumerate(entries)
        if not column.gaps[i] and (column.kind != "text" or not is_real(entry))
    )
    where = place(name, (row, within[0]), within[1]) if within else place(name, (row,))
    if cause := why_text(column, where.replace(f" at row {row}", "")):
        raise InputError(f"{where} must be a real number; got {brief(entries[row])} (text).{cause}")
    raise _not_a_number(where, entries[row], column.kind)


def floats(value: Any, name: str) -> Array:
    """`value` as float64, with NaN for missing entries; not a copy if it is float64 already."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size <= MAX_INPUT:
        return value
    if (reader := library_reader(value)) is not None:
        return column_floats(reader(value), name)
    raw = raw_array(value, name)
    masked = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None
    if raw.dtype.kind in "fiub":
        with np.errstate(over="ignore"):
            result = raw.astype(np.float64, copy=False)
        return result if masked is None else np.where(masked, np.nan, result)
    if raw.dtype.kind == "O" and raw.ndim == 0 and not (is_missing(raw[()]) or is_real(raw[()])):
        raise wrong_type(value, name, "a number, or an array, list or table of numbers")
    result = np.full(raw.shape, np.nan)
    for index, item in np.ndenumerate(raw):
        if is_missing(item) or (masked is not None and masked[index]):
            continue
        if not is_real(item):
            if raw.dtype.kind == "c" and raw.imag.any():
                index = tuple(np.argwhere(raw.imag)[0])
            kind = "text" if isinstance(item, Sized) else read_column([item], name).kind
            raise _not_a_number(place(name, index), raw[index], kind)
        result[index] = to_float(item)
    return result


def require_finite(
    values: Array, name: str, names: Names = None, *, allow_missing: bool = False, remedy: str = ""
) -> None:
    """Refuse NaN (unless allowed), infinities and magnitudes past `LARGEST`."""
    if values.size == 0 or (values.max() <= LARGEST and values.min() >= -LARGEST):
        return
    bad = np.abs(values) > LARGEST if allow_missing else ~(np.abs(values) <= LARGEST)
    if not bad.any():
        return
    index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
    where = place(name, index, names)
    found = float(values[index])
    if math.isnan(found):
        raise InputError(
            f"{where} is missing (NaN, None, NA or masked), but must be a finite number. "
            + (remedy or "Fill it in or leave it out.")
        )
    raise InputError(
        f"{where} is {found}, but must be finite and at most {LARGEST:g} in size. "
        "Correct or rescale it."
    )


def array(value: Any, name: str, *ndims: int) -> Array:
    """A finite float64 copy with one of the given numbers of dimensions (any, if none)."""
    values = floats(value, name)
    if ndims and values.ndim not in ndims:
        kinds = " or ".join(("a number", "a vector", "a matrix")[ndim] for ndim in ndims)
        raise InputError(f"{name} must be {kinds}; got shape {values.shape}.")
    require_finite(values, name)
    return values.copy()


def positive(value: Any, name: str, *ndims: int, or_zero: bool = False) -> Array:
    """A finite float64 copy, as from `array`, with entries above zero (or at it, if `or_zero`)."""
    values = array(value, name, *ndims)
    bad = values < 0 if or_zero else values < 1 / LARGEST
    if bad.any():
        index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        rule = "zero or positive" if or_zero else f"positive (at least {1 / LARGEST:g})"
        raise InputError(f"{place(name, index)} must be {rule}; got {float(values[index])!r}.")
    return values


def symmetric(value: Any, name: str) -> Array:
    """A square matrix that is symmetric up to rounding, as an exactly symmetric copy."""
    matrix = floats(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    afford_square(len(matrix), name, "Use a structured form.")
    require_finite(matrix, name)
    root = np.sqrt(np.abs(np.diagonal(matrix)))
    single = getattr(value, "dtype", None) == np.float32
    tolerance = 16 * float(np.finfo(np.float32).eps) if single else 1e6 * EPS
    result = matrix.copy()
    if issymmetric(result):
        return result
    # Tile by tile, because a whole transpose misses the cache at every entry.
    for i in range(0, len(matrix), _TILE):
        for j in range(i, len(matrix), _TILE):
            rows = slice(i, i + _TILE)
            columns = slice(j, j + _TILE)
            upper = matrix[rows, columns]
            lower = matrix[columns, rows].T
            bad = np.abs(upper - lower) > tolerance * np.outer(root[rows], root[columns])
            if bad.any():
                r, c = map(int, np.argwhere(bad)[0] + (i, j))
                raise InputError(
                    f"{name} must be symmetric; row {r}, column {c} holds {matrix[r, c]:.17g} "
                    f"but row {c}, column {r} holds {matrix[c, r]:.17g}."
                )
            result[rows, columns] = (upper + lower) / 2
            result[columns, rows] = result[rows, columns].T
    return result
