"""The cells of a table of marginal means, each as a row of X that is averaged over the rest."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, brief
from blm_fn.errors import InputError
from blm_fn.formula.fits import Fit, model_of, sketches_of, tally_of
from blm_fn.formula.language.design import Design, matrix_of
from blm_fn.formula.language.sketches import label_of, labels_of_values
from blm_fn.formula.language.variables import joined
from blm_fn.formula.reporting.averaging import Averaging, nestings_of
from blm_fn.formula.reporting.estimates import Estimands
from blm_fn.formula.reporting.grids import (
    Axis,
    averaged_rows,
    axes_of,
    frozen_factors,
    moves_the_offset,
    require_used,
    uses_of,
)
from blm_fn.formula.reporting.slopes import derivative, require_differentiable
from blm_fn.inputs import scalars


def _names(value: str | Iterable[str], name: str) -> tuple[str, ...]:
    return scalars.distinct_names([value] if isinstance(value, str) else value, name)


def _short_label(item: Any) -> str:
    """A number has two decimals, or four digits if that is more."""
    if not isinstance(item, float):
        return label_of(item)
    return f"{item:.4g}" if abs(item) < 100 else label_of(round(item, 2))


def _is_observed(weights: str) -> bool:
    if not isinstance(weights, str) or weights not in ("equal", "observed"):
        raise InputError(f'weights must be "equal" or "observed"; got {brief(weights)}.')
    return weights == "observed"


def _averaging(
    fit: Fit, axes: dict[str, Axis], asked: list[str], is_observed: bool, is_nested: bool
) -> Averaging:
    """The weights by the fit's counts. Any nestings are looked for only if `is_nested`."""
    matrix = matrix_of(fit.design)
    if (tally := tally_of(fit)) is None:
        if is_observed:
            matrix.require_rows('With so many cells, weights="observed"')
        return Averaging(None, {}, asked, False)
    encoding = matrix.encoding
    labels = {}
    for name in tally.labels:
        as_fitted = joined(encoding.specimens[name].rows(slice(0)), axes[name].values, name)
        labels[name] = labels_of_values(encoding, name, as_fitted)
    whole_factors = {factor.column for factor in encoding.factors if factor.column}
    uses = uses_of(fit.design, axes).values()
    nestings = nestings_of(tally, uses, whole_factors) if is_nested else ()
    return Averaging(tally, labels, asked, is_observed, nestings)


def _rows(
    design: Design, of: tuple[str, ...], averaging: Averaging, axes: Mapping[str, Axis]
) -> Array:
    """The averaged rows of X with their offsets, (by's cells, of's cells, p + 1)."""
    count = math.prod(axes[name].size for name in of)
    return averaged_rows(design, axes, averaging).reshape(-1, count, len(design.names) + 1)


class Cells(NamedTuple):
    """For each cell of `by` and each of `of`, the averaged row of X and then its offset.

    With a `slope`, they are those rows' derivatives in that column.
    """

    fit: Fit
    of: tuple[str, ...]
    by: tuple[str, ...]
    slope: str | None
    axes: dict[str, Axis]
    averaging: Averaging
    rows: Array  # (by's cells, of's cells, p + 1)

    @classmethod
    def read(
        cls,
        fit: Fit,
        of: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        slope: str | None,
        weights: str,
    ) -> Cells:
        design = model_of(fit).encoder.design
        of = _names(of, "of")
        by = () if by is None else _names(by, "by")
        if not (of or slope) or set(of) & set(by):
            raise InputError("of must name at least one column, and by only others.")
        if not isinstance(at, Mapping | None):
            raise scalars.wrong_type(at, "at", "a dict {column: value or values}")
        sketches = sketches_of(fit)
        axes = axes_of(design, sketches, [*by, *of], at or {})
        is_observed = _is_observed(weights)
        averaging = Averaging(None, {}, [*by, *of], False)
        try:
            rows = _rows(design, of, averaging, axes)
        except InputError as error:
            if not at:
                raise
            raise InputError(
                f"The grid that at= asks for is read as a table, and: {error}"
            ) from None
        # Nesting serves only to avoid empty cells, so it changes no mean that has none.
        aliasing = model_of(fit).encoder.aliasing
        needs_empty_cell = bool(aliasing.unestimable(rows.reshape(-1, rows.shape[2])[:, :-1]).any())
        if is_observed or needs_empty_cell:
            averaging = _averaging(fit, axes, [*by, *of], is_observed, needs_empty_cell)
            rows = _rows(design, of, averaging, axes)
        if slope is not None:
            require_used([scalars.instance(slope, str, "slope", "the name of a column")], sketches)
            require_differentiable(matrix_of(design).encoding, slope, sketches[slope])
            rows_at = functools.partial(_rows, design, of, averaging)
            rows = derivative(rows_at, axes, slope, sketches[slope].sd)
        return cls(fit, of, by, slope, axes, averaging, rows)

    def levels(self) -> list[str]:
        """The labels of the cells of `of`."""
        if not self.of:
            return [str(self.slope)]
        return list(map(" ".join, itertools.product(*(self.axes[n].labels() for n in self.of))))

    def place(self, level: Any, argument: str) -> int:
        """The position of the cell that a level names, or a level for each column."""
        wanted = tuple(level) if isinstance(level, tuple | list) else (level,)
        cells = list(itertools.product(*(self.axes[name].items() for name in self.of)))
        if all(np.ndim(each) == 0 for each in wanted):
            if wanted in cells:
                return cells.index(wanted)
            if (label := " ".join(map(label_of, wanted))) in self.levels():
                return self.levels().index(label)
        known = scalars.listing(self.levels())
        raise InputError(f"{argument} must be one of {known}; got {brief(level)}.")

    def labels(self, names: list[str]) -> tuple[str, ...]:
        """Some rows' names, within each cell of `by`."""
        cells = itertools.product(*([f"{n}={x}" for x in self.axes[n].labels()] for n in self.by))
        heads = [f"{', '.join(cell)}: " * bool(cell) for cell in cells]
        labels = tuple(head + name for head in heads for name in names)
        if len(set(labels)) < len(labels):
            raise InputError("Two rows would have one label. Give at= each value only once.")
        return labels

    def estimands(self, names: list[str], weights: Any) -> Estimands:
        """Some weighted sums of the cells of `of`, within each cell of `by`."""
        aliasing = model_of(self.fit).encoder.aliasing
        sums = np.vstack([weights @ rows for rows in self.rows])
        T, offsets = sums[:, :-1], sums[:, -1]
        estimable = np.asarray(~aliasing.unestimable(T).any(axis=1))
        return Estimands(
            self.labels(names), T[:, aliasing.kept], offsets, estimable, len(self.rows)
        )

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
        notes = []
        if averaged:
            weights = "the observed" if self.averaging.is_observed else "equal"
            notes.append(f"Averaged over {', '.join(averaged)}, with {weights} weights.")
        for name, given in self.averaging.conditioned_on.items():
            notes.append(
                f"Only the levels of {name} that go with each {' and '.join(given)} count."
            )
        if held:
            notes.append(f"At {', '.join(held)}.")
        design = self.fit.design
        is_fixed = self.slope is None and not moves_the_offset(design, self.axes, asked)
        if matrix_of(design).encoding.offsets and is_fixed:
            notes.append(f"The offset is at its own mean, {np.mean(matrix_of(design).offset):.4g}.")
        if model_of(self.fit).groups:
            notes.append("With the groups' effects at 0.")
        return [*notes, *self._cautions(others)]

    def _cautions(self, others: Mapping[str, Axis]) -> list[str]:
        """Of the `others` columns, which are not asked about."""
        notes = []
        subjects = self.of if self.slope is None else (self.slope,)
        uses = uses_of(self.fit.design, self.axes).values()
        partners = {name for used in uses if used & set(subjects) for name in used}
        partners -= {*subjects, *self.averaging.conditioned_on}
        hidden = [
            name
            for name, axis in others.items()
            if name in partners and (axis.size > 1 or not axis.is_given)
        ]
        if hidden:
            notes.append(
                f"Take care: {' or '.join(subjects)} interacts with {', '.join(hidden)}, so these "
                "figures may hide differences that by= or at= would show."
            )
        if frozen := frozen_factors(self.fit.design, self.axes):
            notes.append(
                f"Take care: {', '.join(frozen)} is not averaged over, but stays at the level of "
                "its column's mean. Give at= a value for each level."
            )
        return notes
