"""A value for each row, as a noise takes it: a label, a number or a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Indices, Mask, brief
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars
from blm_fn.inputs.columns import Column, decoded, first_seen_codes, read_column
from blm_fn.inputs.levels import canonical, distinct, level_key, read_levels
from blm_fn.inputs.text import warn_of_flaws, why_text

Role: TypeAlias = Literal["labels", "quantity", "either"]
"""What a column is wanted as: groups are labels, weights and times are quantities, and a `Spread`
takes either."""

_DAY = np.timedelta64(1, "D")


class Variate(NamedTuple):
    """`values` are numbers, or days, or places among the `levels`; and NaN in a gap."""

    kind: Literal["labels", "numbers", "dates", "zoned dates"]
    values: Array
    levels: tuple[Any, ...] = ()
    ordered: bool = False  # if so, the levels are all that were declared, and their places count

    def codes(self) -> Indices:
        """Each row's code, for a variate of labels. Missing values share a code of their own."""
        return np.where(np.isnan(self.values), len(self.levels), self.values).astype(np.intp)

    def levels_in(self, kept: Mask | slice) -> tuple[Any, ...]:
        """The levels that occur in the `kept` rows."""
        return tuple(self.levels[code] for code in np.unique(self.codes()[kept]).tolist())

    def places_in(self, levels: Sequence[Any]) -> Indices:
        """Each row's place among other levels; −1 if its label is not there."""
        places = {level_key(level): j for j, level in enumerate(levels)}
        of_levels = [places.get(level_key(level), -1) for level in self.levels]
        return np.array([*of_levels, -1], dtype=np.intp)[self.codes()]

    def label(self, row: int) -> str:
        """One row's label or value, as text for a message."""
        value = self.values[row]
        return brief(self.levels[int(value)] if self.kind == "labels" else value)

    def then(self, later: Variate, name: str) -> Variate:
        """A variate with this one's rows followed by the rows of `later`."""
        if len(later.values) == 0:
            return self
        if later.kind != self.kind:
            raise InputError(f"{name} must hold {self.kind}, as it did before; got {later.kind}.")
        if self.kind != "labels":
            return self._replace(values=np.r_[self.values, later.values])
        levels, _ = distinct(self.levels + later.levels)
        places = later.places_in(levels)
        extends = later.ordered and later.levels == levels
        if self.ordered and not extends and (unranked := places >= len(self.levels)).any():
            row = int(np.argmax(unranked))
            raise InputError(
                f"{name} at row {row} is {later.label(row)}, which is not among the ordered levels "
                f"that were fitted, {scalars.listing(self.levels)}."
            )
        values = np.r_[self.values, np.where(places < 0, np.nan, places)]
        return self._replace(values=values, levels=levels)


def _labels(column: Column, name: str) -> Variate:
    levels, codes = read_levels(column.rows(~column.gaps), name)
    values = np.full(len(column.gaps), np.nan)
    values[~column.gaps] = codes
    return Variate("labels", values, levels)


def check_role(
    column: Column, name: str, role: Role, if_labels: str = "make it a category"
) -> None:
    """Refuse text where a quantity is needed, and warn of flaws in text that is taken as labels."""
    if role != "quantity":
        warn_of_flaws(column, name, if_labels=if_labels if role == "either" else None)
    elif cause := why_text(column, name):
        raise InputError(cause.strip())


def variate_of(column: Column, name: str, as_labels: bool, like: Variate | None = None) -> Variate:
    """A column as a variate. Text, categories and booleans become labels.

    So does any column if `as_labels` is set, or if `like` holds labels.
    """
    if like is not None and like.kind != "labels":
        column = decoded(column)
    if column.kind == "category" and column.ordered and not as_labels:
        values = np.where(column.gaps, np.nan, column.values)
        return Variate("labels", values, tuple(map(canonical, column.levels)), ordered=True)
    as_labels |= column.values.dtype == bool if like is None else like.kind == "labels"
    if as_labels or column.kind in ("text", "category"):
        return _labels(column, name)
    if column.kind == "number":
        numbers = np.array(column.floats())
        arrays.require_finite(numbers, name, allow_missing=True)
        return Variate("numbers", numbers)
    spans = column.values - np.datetime64(0, "D") if column.kind == "date" else column.values
    days = np.where(column.gaps, np.nan, spans / _DAY)
    return Variate("dates" if column.zone is None else "zoned dates", days)


def _read_vector(values: Any, name: str) -> Column:
    """A vector that is given directly, and so may have no gap."""
    if np.isscalar(values) or not hasattr(values, "__len__") or isinstance(values, Mapping | Set):
        raise scalars.wrong_type(
            values, name, "a column's name, or a vector with one value per row"
        )
    column = read_column(values, name)
    if column.gaps.any():
        raise InputError(f"{name} at row {np.argmax(column.gaps)} is missing; every row needs one.")
    return column


def read_variate(values: Any, name: str, role: Role) -> Variate:
    """A vector of labels, numbers or times that is given directly."""
    column = _read_vector(values, name)
    check_role(column, name, role)
    return variate_of(column, name, role == "labels")


def group_codes(labels: Any, name: str) -> Indices:
    """A vector of labels of any kind as 0, 1, 2, ... in order of first appearance."""
    column = _read_vector(labels, name)
    check_role(column, name, "labels")
    return first_seen_codes(column, name)
