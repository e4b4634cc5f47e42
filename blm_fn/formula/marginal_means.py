"""Estimated marginal means, and their differences."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import coefficients_of, weighted_of
from blm_fn.errors import InputError, guarded, warnings_so_far
from blm_fn.formula.fits import Fit, model_of, sandwich_of, sketches_of
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.reporting import report
from blm_fn.formula.reporting.estimates import Estimands, Means, Question, summaries_of
from blm_fn.formula.reporting.grids import (
    Axis,
    averaged_rows,
    axes_of,
    frozen_factors,
    label_of,
    moves_the_offset,
    uses_of,
)
from blm_fn.inputs import scalars

_MOST_DIFFERENCES = 10_000
_MOST_TOGETHER = 2000
_COLUMNS = ("median", "error", "lower", "upper")


def _names(value: str | Iterable[str], name: str) -> tuple[str, ...]:
    return scalars.distinct_names([value] if isinstance(value, str) else value, name)


def _short_label(item: Any) -> str:
    """A number has two decimals, or four digits if that is more."""
    if not isinstance(item, float):
        return label_of(item)
    return f"{item:.4g}" if abs(item) < 100 else label_of(round(item, 2))


class _AveragedRows(NamedTuple):
    """The averaged rows of X, (by's cells, of's cells, p), and their offsets."""

    fit: Fit
    of: tuple[str, ...]
    by: tuple[str, ...]
    axes: dict[str, Axis]
    rows: Array
    offsets: Array

    @classmethod
    def read(cls, fit: Fit, of: Any, by: Any, at: Mapping[str, Any] | None) -> _AveragedRows:
        design = model_of(fit).encoder.design
        of = _names(of, "of")
        by = () if by is None else _names(by, "by")
        if not of or set(of) & set(by):
            raise InputError("of must name at least one column, and by only others.")
        if not isinstance(at, Mapping | None):
            raise scalars.wrong_type(at, "at", "a dict {column: value or values}")
        axes = axes_of(design, sketches_of(fit), [*by, *of], at or {})
        try:
            rows, offsets = averaged_rows(design, axes, [*by, *of])
        except InputError as error:
            if not at:
                raise
            raise InputError(
                f"The grid that at= asks for is read as a table, and: {error}"
            ) from None
        shape = -1, int(np.prod([axes[name].size for name in of]))
        return cls(fit, of, by, axes, rows.reshape(*shape, rows.shape[1]), offsets.reshape(shape))

    def levels(self) -> list[str]:
        """The labels of the cells of `of`."""
        return list(map(" ".join, itertools.product(*(self.axes[n].labels() for n in self.of))))

    def place(self, versus: Any) -> int:
        """The position of the cell that a level names, or a level for each column."""
        wanted = tuple(versus) if isinstance(versus, tuple | list) else (versus,)
        cells = list(itertools.product(*(self.axes[name].items() for name in self.of)))
        if all(np.ndim(each) == 0 for each in wanted):
            if wanted in cells:
                return cells.index(wanted)
            if (label := " ".join(map(label_of, wanted))) in self.levels():
                return self.levels().index(label)
        raise InputError(f"versus must be one of {scalars.listing(self.levels())}; got {versus!r}.")

    def combined(self, names: list[str], rows: Array, offsets: Array) -> Estimands:
        """Some rows for each cell of `by`."""
        cells = itertools.product(*([f"{n}={x}" for x in self.axes[n].labels()] for n in self.by))
        heads = [f"{', '.join(cell)}: " * bool(cell) for cell in cells]
        labels = tuple(head + name for head in heads for name in names)
        if len(set(labels)) < len(labels):
            raise InputError("Two rows would have one label. Give at= each value only once.")
        aliasing = model_of(self.fit).encoder.aliasing
        T = rows.reshape(len(labels), -1)
        estimable = np.asarray(~aliasing.unestimable(T).any(axis=1))
        return Estimands(labels, T[:, aliasing.kept], offsets.ravel(), estimable, len(heads))

    def notes(self) -> list[str]:
        """What the rows are means of."""
        asked = (*self.of, *self.by)
        others = {name: axis for name, axis in self.axes.items() if name not in asked}
        averaged = [
            f"{name} = {' and '.join(axis.labels())}" if axis.is_given else name
            for name, axis in others.items()
            if axis.size > 1
        ]
        held = [
            f"{name} = {_short_label(item)}"
            for name, axis in others.items()
            for item in axis.items()
            if axis.size == 1
        ]
        notes = [f"On the scale of {matrix_of(self.fit.design).response}."]
        if averaged:
            notes.append(f"Averaged over {', '.join(averaged)}, with equal weights.")
        if held:
            notes.append(f"At {', '.join(held)}.")
        design = self.fit.design
        if matrix_of(design).encoding.offsets and not moves_the_offset(design, self.axes, asked):
            notes.append(f"The offset is at its own mean, {np.mean(matrix_of(design).offset):.4g}.")
        if model_of(self.fit).groups:
            notes.append("With the groups' effects at 0.")
        uses = uses_of(self.fit.design, self.axes).values()
        partners = {name for used in uses if used & set(self.of) for name in used}
        hidden = [
            n
            for n, axis in others.items()
            if n in partners and (axis.size > 1 or not axis.is_given)
        ]
        if hidden:
            notes.append(
                f"Take care: {', '.join(self.of)} interacts with {', '.join(hidden)}, so these "
                "figures may hide differences that by= or at= would show."
            )
        if frozen := frozen_factors(self.fit.design, self.axes):
            notes.append(
                f"Take care: {', '.join(frozen)} is not averaged over, but stays at the level of "
                "its column's mean. Give at= a value for each level."
            )
        return [*notes, *(f"Take care: {warning}" for warning in warnings_so_far())]

    def table(
        self,
        combinations: Estimands,
        level: float,
        columns: tuple[str, ...],
        together: bool = False,
    ) -> Means:
        level = scalars.number(level, "level", above=0, below=1)
        coefficients = coefficients_of(self.fit)
        values = summaries_of(combinations, coefficients, level, together)[:, : len(columns)]
        first = f"{100 * level:.10g}% intervals"
        if together:
            first += " that hold together" + f" within each {' and '.join(self.by)}" * bool(self.by)
        if (sandwich := sandwich_of(self.fit)) is not None:
            first += f", {sandwich.method}"
        notes = [" ".join([f"{first}.", *self.notes()])]
        if np.isnan(values[combinations.estimable, 1]).any():
            notes.append(report.UNSEEN)
        if not combinations.estimable.all():
            notes.append("A row that is not estimable needs an empty cell or an aliased column.")
        least_tail = report.least_tail(weighted_of(self.fit.posterior))
        shown = combinations.labels, columns, values, tuple(notes)
        return Means(*shown, (), Question(combinations, coefficients, least_tail))


@guarded
def means(
    fit: Fit,
    of: str | Iterable[str],
    *,
    by: str | Iterable[str] = (),
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> Means:
    """The marginal mean at each level of the column `of`, within each level of `by`.

    Other factors are averaged with equal weights, numbers sit at their means, and effects at 0.
    `at` gives a column one value or several instead.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")})
    >>> means(fit, "g").values[:, 0].round(9).tolist()
    [2.0, 7.0]
    """
    cells = _AveragedRows.read(fit, of, by, at)
    return cells.table(cells.combined(cells.levels(), cells.rows, cells.offsets), level, _COLUMNS)


@guarded
def differences(
    fit: Fit,
    of: str | Iterable[str],
    *,
    by: str | Iterable[str] = (),
    at: Mapping[str, Any] | None = None,
    versus: Any = None,
    simultaneous: bool = False,
    level: float = 0.95,
) -> Means:
    """Each later of the `means` less each earlier one, or each less that of the level `versus`.

    If `simultaneous`, the intervals within each level of `by` hold together, and the tails allow
    for that: it is Tukey's method, or Dunnett's with `versus`, for any layout.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")})
    >>> differences(fit, "g").labels
    ('b - a',)
    """
    together = scalars.flag(simultaneous, "simultaneous")
    cells = _AveragedRows.read(fit, of, by, at)
    levels = cells.levels()
    k = len(levels)
    if k < 2:
        raise InputError(
            f"{' and '.join(cells.of)} has one value here, so there is nothing to compare. Give a "
            f"number some, as in at={{{cells.of[0]!r}: [1, 2]}}."
        )
    count = k * (k - 1) // 2 if versus is None else k - 1
    scalars.count(count * len(cells.rows), "The number of differences", at_most=_MOST_DIFFERENCES)
    if together:
        scalars.count(count, "The number of simultaneous intervals", at_most=_MOST_TOGETHER)
    if versus is None:
        earlier, later = np.triu_indices(k, 1)
    else:
        earlier = np.full(count, cells.place(versus))
        later = np.delete(np.arange(k), earlier[0])
    names = [f"{levels[j]} - {levels[i]}" for i, j in zip(earlier, later, strict=True)]
    rows = cells.rows[:, later] - cells.rows[:, earlier]
    offsets = cells.offsets[:, later] - cells.offsets[:, earlier]
    return cells.table(cells.combined(names, rows, offsets), level, (*_COLUMNS, "tail"), together)
