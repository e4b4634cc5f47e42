"""The ways of asking for linear functions Tθ of the coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Labels, Names
from blm_fn.inputs import scalars, tables


class Combinations(NamedTuple):
    """The (k, p) matrix T, the labels of its rows, and whether one number was asked for."""

    matrix: Array
    labels: Labels
    single: bool


def _is_contrast(T: object) -> bool:
    return isinstance(T, Mapping) and len(T) > 0 and all(map(scalars.is_real, T.values()))


def _contrast(weights: Any, p: int, names: Names) -> Array:
    """One row of T. A dict with every coefficient in it is a row of a table, and may have more."""
    if not _is_contrast(weights):
        raise scalars.wrong_type(weights, "Each contrast in T", "a dict {coefficient: number}")
    keys = set(map(str, weights))
    by_index = not any(isinstance(key, str) for key in weights)
    if keys.issuperset(names) if names else len(keys) == p and not by_index:
        row: Array = tables.design(weights, p, names, "T").values[0]
        return row
    row = np.zeros(p)
    for key, weight in weights.items():
        if names and str(key) in names:  # a table's integer labels became these names
            key = str(key)
        row[scalars.position(key, names, p, "T")] += scalars.number(weight, f"T[{key!r}]")
    return row


def read_combinations(T: Any, p: int, names: Names) -> Combinations:
    """What the argument `T` of `marginal` stands for."""
    if T is None:
        return Combinations(np.eye(p), names, False)
    if _is_contrast(T):
        return Combinations(_contrast(T, p, names)[None], None, True)
    single = isinstance(T, str | int | np.integer)
    listed = isinstance(T, list | tuple | Mapping) or getattr(T, "ndim", None) == 1
    items = [T] if single else T.values() if isinstance(T, Mapping) else T if listed else ()
    first = next(iter(items), None)
    if isinstance(first, Mapping):
        labels = tuple(map(str, T)) if isinstance(T, Mapping) else None
        return Combinations(np.array([_contrast(row, p, names) for row in items]), labels, False)
    if single or (isinstance(first, str) and not isinstance(T, Mapping)):
        places = [scalars.position(key, names, p, "T") for key in items]
        matrix = np.equal.outer(places, np.arange(p)).astype(float)
        return Combinations(matrix, names and tuple(names[j] for j in places), single)
    matrix, _, labels = tables.design(T, p, names, "T")
    return Combinations(matrix, labels, len(matrix) == 1 and np.ndim(T) < 2)
