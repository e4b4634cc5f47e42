"""The reference grid of marginal means: the rows of X, averaged over what is not asked about."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import Array
from blm_fn.errors import InputError
from blm_fn.formula.language.design import Design, Encoding, matrix_of
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.sketches import Sketch, bins_of
from blm_fn.formula.language.variables import Variables, as_series
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import Column, read_column

_MOST_CELLS = 10_000


class Axis(NamedTuple):
    """The values that a column takes in the grid."""

    values: Column
    is_given: bool
    names: tuple[str, ...] = ()  # where each value stands for a category

    @property
    def size(self) -> int:
        return len(self.values.gaps)

    def items(self) -> list[Any]:
        return list(self.names or as_series(self.values, None, exact=True).tolist())

    def labels(self) -> list[str]:
        return list(map(label_of, self.items()))


def label_of(item: Any) -> str:
    """A level or a value, as a table shows it."""
    if isinstance(item, pd.Timestamp) and item == item.normalize():
        return str(item.date())
    return f"{item:.10g}" if isinstance(item, float) else str(item)


def _axis(encoding: Encoding, name: str, sketch: Sketch, is_asked: bool) -> Axis:
    """A factor takes its levels and a number its mean; or its two values, if it is asked about."""
    values, mean = sketch
    if mean is not None:
        return Axis(values if is_asked and len(values.gaps) == 2 else mean, False)
    bins = bins_of(encoding, name, values)
    rows = range(len(values.gaps) if bins else 0)
    labels = (" ".join(label_of(each.labels[each.codes[row]]) for each in bins) for row in rows)
    return Axis(values, False, tuple(labels))


def _as_dates(texts: Column, zone: Any, name: str) -> Column:
    """Text without an offset is in the zone of the column that was fitted."""

    def stamp(text: str) -> pd.Timestamp:
        parsed = pd.Timestamp(datetime.datetime.fromisoformat(text))
        if parsed.tz is not None:
            return parsed.tz_convert(zone or parsed.tz)
        return parsed.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")

    try:
        stamps = pd.DatetimeIndex(list(map(stamp, texts.entries())))
    except (ValueError, TypeError):
        raise InputError(f'{name} must hold dates, or text such as "2024-03-31".') from None
    if stamps.hasnans:
        raise InputError(f"{name} has a time at which the clocks change. Give its offset from UTC.")
    return read_column(stamps, name)


def _given(values: Any, name: str, fitted: Column) -> Column:
    column = read_column([values] if np.ndim(values) == 0 else values, f"at[{name!r}]")
    if fitted.kind == "date" and column.kind == "text":
        column = _as_dates(column, fitted.zone, f"at[{name!r}]")
    if column.gaps.any() or not len(column.gaps):
        raise InputError(f"at[{name!r}] must be a value or a list of them, with none missing.")
    return column


def require_used(names: Iterable[str], columns: Collection[str]) -> None:
    """Refuse names that are not among the `columns` of the fixed terms."""
    if unknown := [name for name in dict.fromkeys(names) if name not in columns]:
        raise InputError(
            f"The formula's fixed terms do not use {scalars.listing(unknown)}. They use the "
            f"columns {scalars.listing(columns) or 'of none'}."
        )


def axes_of(
    design: Design, columns: Mapping[str, Sketch], asked: Sequence[str], at: Mapping[str, Any]
) -> dict[str, Axis]:
    """The values of each column in the grid: those in `at`, or else those of its sketch."""
    require_used([*asked, *at], columns)
    axes = {}
    for name, sketch in columns.items():
        if name in at:
            axes[name] = Axis(_given(at[name], name, sketch.values), True)
        else:
            axes[name] = _axis(matrix_of(design).encoding, name, sketch, name in asked)
    return axes


def frozen_factors(design: Design, axes: Mapping[str, Axis]) -> list[str]:
    """The factors that stay at one level, since they are made from a column that is at its mean."""
    encoding = matrix_of(design).encoding
    at_means = {name for name, axis in axes.items() if axis.size == 1 and not axis.is_given}
    return [
        factor.text
        for factor in encoding.factors
        if factor.code in encoding.levels and at_means.intersection(factor.columns.values())
    ]


def _columns_in(factors: Iterable[TermFactor | None], axes: Mapping[str, Axis]) -> frozenset[str]:
    return frozenset(n for each in factors if each for n in each.columns.values() if n in axes)


def uses_of(design: Design, axes: Mapping[str, Axis]) -> dict[frozenset[str], frozenset[str]]:
    """The table's columns that each term uses, by the term's key."""
    encoding = matrix_of(design).encoding
    uses = {term.key: _columns_in(term.factors, axes) for term in encoding.terms}
    for curve in encoding.curves:
        uses[frozenset([curve.name])] = _columns_in([*curve.smooth.places, curve.smooth.by], axes)
    return uses


def _grid(axes: Mapping[str, Axis], varied: Sequence[str], p: int) -> Variables:
    """Every combination of some columns, the last fastest. The others stay at their first value."""
    sizes = [axes[name].size for name in varied]
    n = math.prod(sizes)
    scalars.afford(n * p, "The grid of these means", "Give at= fewer values.")
    places = dict(zip(varied, np.indices(sizes).reshape(len(sizes), n), strict=True))
    first = np.zeros(n, dtype=np.intp)
    columns = {name: axis.values.rows(places.get(name, first)) for name, axis in axes.items()}
    return Variables(columns, pd.RangeIndex(n), np.ones(n, dtype=bool))


def moves_the_offset(design: Design, axes: Mapping[str, Axis], asked: Sequence[str]) -> bool:
    """Whether one of its columns is asked about or given. Otherwise it sits at its own mean."""
    used = _columns_in(matrix_of(design).encoding.offsets, axes)
    return any(name in asked or axes[name].is_given for name in used)


def averaged_rows(
    design: Design, axes: Mapping[str, Axis], asked: Sequence[str]
) -> tuple[Array, Array]:
    """For each cell of the columns `asked`, the mean row of X over the others, and its offset.

    A term's columns depend only on its own variables, so it needs only their grid.
    """
    matrix = matrix_of(design)
    cells = math.prod(axes[name].size for name in asked)
    scalars.count(cells, "The number of means", at_most=_MOST_CELLS)
    p = len(design.names)
    places = {name: j for j, name in enumerate(design.names)}
    uses = uses_of(design, axes)

    def over(used: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in sorted(used) if name not in asked and axes[name].size > 1)

    by_grid: dict[tuple[str, ...], list[int]] = {}
    for term in matrix.terms:
        by_grid.setdefault(over(uses[term.factors]), []).extend(
            map(places.__getitem__, term.columns)
        )
    rows = np.ones((cells, p))  # as the intercept's column is
    for others, columns in by_grid.items():
        X = matrix.encoding.matrix(_grid(axes, [*asked, *others], p))
        rows[:, columns] = X[:, columns].reshape(cells, -1, len(columns)).mean(axis=1)
    if not moves_the_offset(design, axes, asked):
        return rows, np.full(cells, np.mean(matrix.offset))
    grid = _grid(axes, [*asked, *over(_columns_in(matrix.encoding.offsets, axes))], 1)
    offsets = np.broadcast_to(matrix.encoding.offset(grid), len(grid.index))
    return rows, offsets.reshape(cells, -1).mean(axis=1)
