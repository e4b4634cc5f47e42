"""The labels along the axes of a result: indexing by them, and showing them through pandas."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from blm_fn._optional import needs
from blm_fn._record import Array, Labels, brief
from blm_fn.errors import InputError
from blm_fn.inputs.arrays import floats
from blm_fn.inputs.columns import is_duration
from blm_fn.inputs.levels import level_key
from blm_fn.inputs.scalars import listing
from blm_fn.inputs.tables import columns_of, labels_of, pandas_index, warn_if_reordered

Axes: TypeAlias = tuple[Labels, ...]
"""The labels of the leading axes. A single value may keep one label, as if it had one axis."""


class BadIndex(InputError, IndexError, KeyError):
    """A bad index or label. It is also an `IndexError` and a `KeyError`, as Python expects."""

    __str__ = InputError.__str__  # a KeyError would put its message in quotes


def _is_label(key: Any) -> bool:
    """Whether a key is a name, a date or a duration, or holds some. Integers count places."""
    if isinstance(key, slice):
        return _is_label(key.start) or _is_label(key.stop)
    if isinstance(key, list) or getattr(key, "ndim", 0) == 1:
        return len(key) > 0 and _is_label(next(iter(key)))
    return isinstance(key, str | np.datetime64) or hasattr(key, "year") or is_duration(key)


def _place_among(labels: tuple[Any, ...], key: Any) -> int:
    if isinstance(key, str):
        return labels.index(key)
    return list(map(level_key, labels)).index(level_key(key))


def _places(labels: Labels, key: Any) -> Any:
    """Where a label, a list of labels or a slice of labels is. A `KeyError` if it is absent."""
    if isinstance(key, list) or getattr(key, "ndim", 0) == 1:
        return np.hstack([np.arange(len(labels))[_places(labels, item)] for item in key])
    try:
        if isinstance(labels, tuple):
            return _place_among(labels, key)
        if isinstance(key, slice):
            return labels.slice_indexer(key.start, key.stop, key.step)
        return labels.get_loc(str(key) if type(key) is datetime.date else key)
    except Exception:  # None has no labels, and pandas has many errors for one that is absent
        if getattr(labels, "tz", None) is not None:  # or for a day whose midnight was skipped
            return _places(labels.tz_localize(None), key)
        raise KeyError(key) from None


def _expanded(key: Any, ndim: int) -> list[Any]:
    """A key with one part for each axis, where it is simple enough to have that form."""
    parts = list(key) if isinstance(key, tuple) else [key]
    dots = next((i for i, part in enumerate(parts) if part is Ellipsis), None)
    if dots is not None:
        parts[dots : dots + 1] = [slice(None)] * (ndim - len(parts) + 1)
    return parts + [slice(None)] * (ndim - len(parts))


def _by_place(axes: Axes, key: Any, ndim: int) -> Any:
    """A key with its labels replaced by places. A label alone is sought on every axis."""
    if isinstance(key, tuple):
        if not any(map(_is_label, key)):
            return key
        parts = zip(axes, _expanded(key, ndim), strict=True)
        return tuple(_places(labels, part) if _is_label(part) else part for labels, part in parts)
    if not _is_label(key):
        return key
    found = []
    for axis in range(ndim):
        with contextlib.suppress(KeyError):
            found.append((slice(None),) * axis + (_places(axes[axis], key),))
    if len(found) > 1:
        raise IndexError(
            f"it labels more than one axis. Write [{brief(key)}, :] or [:, {brief(key)}]."
        )
    if not found:
        raise KeyError(key)
    return found[0]


def _taken(labels: Labels, part: Any) -> Labels:
    if labels is None:
        return None
    places = np.atleast_1d(np.arange(len(labels))[part])
    return tuple(labels[i] for i in places) if isinstance(labels, tuple) else labels[places]


def _order_in(found: Labels, labels: Labels) -> list[int] | None:
    """Where each of an axis's labels is among those found; None unless they are the same set."""
    if labels is None or found is None or len(found) != len(labels):
        return None
    places = {label: j for j, label in enumerate(found)}
    is_same = len(places) == len(labels) and places.keys() == set(labels)
    return [places[label] for label in labels] if is_same else None


def _table_in_step(value: Any, axes: Axes, name: str) -> Array | None:
    """A table or a labelled vector, laid out as two axes are. None if its labels match neither."""
    index = pandas_index(value)
    if (table := columns_of(value)) is None:
        is_named = getattr(value, "ndim", 0) == 1 and labels_of(value, name) is not None
        if is_named and _order_in(index, axes[1]) is None and (order := _order_in(index, axes[0])):
            return floats(value, name)[order, None]
        return None
    names, column_at = table
    matches = [_order_in(names, labels) for labels in axes]
    is_upright = matches[1] is not None or _order_in(index, axes[0]) is not None
    if matches[0] is not None and matches[1] is None:  # a column for each response of a stack
        warn_if_reordered(name, index, axes[1])
        return np.array([np.atleast_1d(floats(column_at(j), name)) for j in matches[0]])
    if not is_upright:
        return None
    places = range(len(names)) if matches[1] is None else matches[1]
    values = np.column_stack([floats(column_at(j), name) for j in places])
    if labels_of(value, name) is not None and (order := _order_in(index, axes[0])):
        return values[order]
    warn_if_reordered(name, index, axes[0])
    return values


def in_step(value: Any, axes: Axes, name: str) -> Any:
    """An argument with one entry for each place along the last of `axes`.

    If the argument and the axis have the same names, the argument is put in the axis's order. The
    same row labels in another order give a warning.
    """
    if len(axes) == 2 and (matched := _table_in_step(value, axes, name)) is not None:
        return matched
    labels = axes[-1] if axes else None
    if isinstance(labels, tuple) and hasattr(value, "keys") and getattr(value, "ndim", 1) == 1:
        named = len(value) == len(labels) and set(value.keys()) == set(labels)
        return [value[label] for label in labels] if named else value
    warn_if_reordered(name, pandas_index(value), labels)
    return value


def select(axes: Axes, shape: tuple[int, ...], key: Any) -> tuple[Any, Axes]:
    """A key as numpy takes it, and the labels of what it selects from an array of this shape."""
    axes = (*axes, *[None] * len(shape))[: len(shape)]
    if getattr(key, "dtype", None) == np.bool_:
        key = in_step(key, axes[:1], "The mask")
    try:
        key = _by_place(axes, key, len(shape))
        selected = np.broadcast_to(0, shape)[key]
    except KeyError as error:
        known = next((labels for labels in reversed(axes) if labels is not None), None)
        there = "they have no labels" if known is None else f"there are {listing(known[:13])}"
        raise BadIndex(f"The laws have no label {brief(error.args[0])}: {there}.") from None
    except (IndexError, TypeError, ValueError, OverflowError) as error:
        hint = (
            " An integer is a place, never a label."
            if isinstance(key, int) and any(labels is not None for labels in axes)
            else ""
        )
        raise BadIndex(f"Cannot index the laws with {key!r:.160}: {error}{hint}") from None
    parts = _expanded(key, len(shape))
    if all(labels is None for labels in axes) or len(parts) != len(shape):
        return key, ()
    if any(part is None or np.ndim(part) > 1 for part in parts):
        return key, ()
    if selected.ndim == 0:
        return key, (_taken(axes[-1], parts[-1]),)
    kept = [i for i, part in enumerate(parts) if isinstance(part, slice) or np.ndim(part)]
    if len(kept) != selected.ndim:  # lists on several axes pick single points
        return key, ()
    return key, tuple(_taken(axes[i], parts[i]) for i in kept)


def frame(columns: Mapping[str, Array], axes: Axes) -> Any:
    """Arrays of one shape as the columns of a pandas table, with a level of index for each axis."""
    with needs("pandas"):
        import pandas as pd

    shape = np.shape(next(iter(columns.values()))) or (1,)
    indexes = [
        pd.RangeIndex(size)
        if labels is None
        else labels.copy()
        if hasattr(labels, "get_loc")
        else pd.Index(labels)
        for size, labels in zip(shape, (*axes, *[None] * len(shape)), strict=False)
    ]
    index = indexes[0]
    if len(indexes) > 1:
        places = np.indices(shape).reshape(len(shape), -1)
        index = pd.MultiIndex.from_arrays(
            [
                axis_index.get_level_values(level)[at]
                for axis_index, at in zip(indexes, places, strict=True)
                for level in range(axis_index.nlevels)
            ]
        )
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
