"""The reference grid of marginal means: the rows of X, averaged over what is not asked about."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from blm_fn._record import Array
from blm_fn.errors import InputError
from blm_fn.formula.language.design import Design, Encoding, matrix_of
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.sketches import Sketch, bins_of, label_of, labels_of_values
from blm_fn.formula.language.variables import Variables, as_series
from blm_fn.formula.reporting.averaging import Averaging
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


def _axis(encoding: Encoding, name: str, sketch: Sketch, is_asked: bool) -> Axis:
    """A factor takes its levels and a number its mean; or its two values, if it is asked about."""
    values, mean, _ = sketch
    if mean is not None:
        return Axis(values if is_asked and len(values.gaps) == 2 else mean, False)
    are_bins = bool(bins_of(encoding, name, values))
    return Axis(values, False, labels_of_values(encoding, name, values) if are_bins else ())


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


class _Grid(NamedTuple):
    """The rows of a grid that have some weight, and the matrix that averages them."""

    rows: Variables
    averager: Any  # sparse, (cells, rows)

    @classmethod
    def of(
        cls, axes: Mapping[str, Axis], averaging: Averaging, used: Iterable[str], p: int
    ) -> _Grid:
        """Every combination of the columns asked about and those used. The others stay as first."""
        asked = averaging.asked
        varied = [*asked, *sorted(averaging.needed(used).difference(asked))]
        sizes = [axes[name].size for name in varied]
        n = math.prod(sizes)
        scalars.afford(n * len(sizes), "The grid of these means", "Give at= fewer values.")
        places = dict(zip(varied, np.indices(sizes).reshape(len(sizes), n), strict=True))
        weights = averaging.weights(places, n, math.prod(sizes[: len(asked)]))
        kept = np.flatnonzero(weights)
        scalars.afford(len(kept) * p, "The grid of these means", "Give at= fewer values.")
        first = np.zeros(n, dtype=np.intp)
        columns = {name: a.values.rows(places.get(name, first)[kept]) for name, a in axes.items()}
        rows = Variables(columns, pd.RangeIndex(len(kept)), np.ones(len(kept), dtype=bool))
        entries = weights.ravel()[kept], (kept // weights.shape[1], np.arange(len(kept)))
        return cls(rows, sparse.csr_array(entries, (len(weights), len(kept))))


def moves_the_offset(design: Design, axes: Mapping[str, Axis], asked: Sequence[str]) -> bool:
    """Whether `of`, `by` or `at` names a column of the offset. If not, it sits at its own mean."""
    used = _columns_in(matrix_of(design).encoding.offsets, axes)
    return any(name in asked or axes[name].is_given for name in used)


def averaged_rows(design: Design, axes: Mapping[str, Axis], averaging: Averaging) -> Array:
    """For each cell of the columns asked about, the mean row of X over the others; then its offset.

    A term's columns depend only on its own variables, so it needs only their grid.
    """
    matrix = matrix_of(design)
    asked = averaging.asked
    cells = math.prod(axes[name].size for name in asked)
    scalars.count(cells, "The number of means", at_most=_MOST_CELLS)
    p = len(design.names)
    places = {name: j for j, name in enumerate(design.names)}
    uses = uses_of(design, axes)

    def over(used: Iterable[str]) -> frozenset[str]:
        return frozenset(name for name in used if name not in asked and axes[name].size > 1)

    by_grid: dict[frozenset[str], list[int]] = {}
    for term in matrix.terms:
        by_grid.setdefault(over(uses[term.factors]), []).extend(
            map(places.__getitem__, term.columns)
        )
    rows = np.ones((cells, p + 1))  # as the intercept's column is
    for others, columns in by_grid.items():
        grid = _Grid.of(axes, averaging, others, p)
        rows[:, columns] = grid.averager @ matrix.encoding.matrix(grid.rows)[:, columns]
    rows[:, -1] = np.mean(matrix.offset)
    if moves_the_offset(design, axes, asked):
        grid = _Grid.of(axes, averaging, over(_columns_in(matrix.encoding.offsets, axes)), 1)
        offsets = matrix.encoding.offset(grid.rows)
        rows[:, -1] = grid.averager @ np.broadcast_to(offsets, len(grid.rows.index))
    return rows
