"""From anything array-like to float64, or to an error that says where the fault is."""

import math
from typing import Any

import numpy as np
from scipy.linalg import issymmetric

from blm_fn._record import EPS, Array, Indices, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs.scalars import LARGEST, afford, afford_square, is_real, to_float, wrong_type

MAX_INPUT = 2**31
_TILE = 128


def place(name: str, index: tuple[int, ...], names: Names = None) -> str:
    """Where an entry is, in words. Rows and columns count from 0."""
    if len(index) == 2:
        column = f"{index[1]}" if names is None else f"{index[1]} ({names[index[1]]!r})"
        return f"{name} at row {index[0]}, column {column}"
    if len(index) == 1:
        return f"{name} at row {index[0]}"
    return f"{name} at index {tuple(map(int, index))}" if index else name


def is_missing(item: object) -> bool:
    """Whether an object is one of the markers for "no value"."""
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _entry(item: Any) -> float | None:
    if is_missing(item):
        return math.nan
    return to_float(item) if is_real(item) else None


def _raw(value: Any, name: str) -> np.ndarray[Any, Any]:
    if hasattr(value, "toarray"):
        raise InputError(f"{name} is a sparse matrix; pass {name}.toarray(), in chunks if needed.")
    if hasattr(value, "__dask_graph__"):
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


def floats(value: Any, name: str, column: tuple[int, Names] | None = None) -> Array:
    """`value` as float64, with NaN for missing entries; not a copy if it is float64 already.

    `column` places a table's column in messages.
    """
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size <= MAX_INPUT:
        return value
    raw = _raw(value, name)
    masked = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None
    categorical = str(getattr(value, "dtype", getattr(value, "type", ""))).startswith(
        ("category", "dictionary")
    )
    if raw.dtype.kind in "fiub" and not categorical:
        with np.errstate(over="ignore"):
            result = raw.astype(np.float64, copy=False)
        return result if masked is None else np.where(masked, np.nan, result)
    if raw.dtype.kind == "O" and raw.ndim == 0 and _entry(raw[()]) is None and not column:
        raise wrong_type(value, name, "a number, or an array, list or table of numbers")
    result = np.full(raw.shape, np.nan)
    for index, item in np.ndenumerate(raw):
        if masked is not None and masked[index]:
            continue
        if (entry := _entry(item)) is None or categorical:
            if raw.dtype.kind == "c" and raw.imag.any():
                index = tuple(np.argwhere(raw.imag)[0])
            where = place(name, (*index, column[0]), column[1]) if column else place(name, index)
            kind = "a category" if categorical else type(raw[index]).__name__
            raise InputError(
                f"{where} must be a real number; got {brief(raw[index])} ({kind}). "
                "Encode text, categories and dates as numbers first."
            )
        result[index] = entry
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
    where, found = place(name, index, names), float(values[index])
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
    """As `array`, with every entry above zero."""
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
            rows, columns = slice(i, i + _TILE), slice(j, j + _TILE)
            upper, lower = matrix[rows, columns], matrix[columns, rows].T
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


def group_codes(labels: Any, name: str) -> Indices:
    """Labels of any kind as 0, 1, 2, ... in order of first appearance."""
    raw = _raw(labels, name)
    if raw.ndim != 1:
        raise InputError(f"{name} must be a vector with one label per row; got shape {raw.shape}.")
    if raw.dtype.kind == "O":
        items = raw.tolist()
        seen: dict[object, int] = {}
        try:
            absent = np.array([is_missing(item) or bool(item != item) for item in items], bool)
            codes = np.array([seen.setdefault(item, len(seen)) for item in items], dtype=np.intp)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold labels such as numbers or strings.") from error
    else:
        absent = raw != raw
        _, first, inverse = np.unique(raw, return_index=True, return_inverse=True)
        codes = np.argsort(np.argsort(first))[inverse]
    if np.ma.isMaskedArray(labels):
        absent = absent | np.ma.getmaskarray(labels)
    if absent.any():
        raise InputError(f"{name} at row {np.argmax(absent)} is missing; every row needs a label.")
    return codes
