"""A formula's left side, as a function of the column that it is made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import EPS, Array
from blm_fn.formula.language.evaluation import Context, is_swayed, may_pool, values_by_row
from blm_fn.formula.language.expressions import Expression
from blm_fn.formula.language.factors import TermFactor, factor_of_tree
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.memory import Memory
from blm_fn.formula.language.variables import Variables
from blm_fn.inputs.columns import read_column

_STEPS = 2.0**-17, 2.0**-25, 2.0**-33
"""Of central differences, relative to the value. The smaller ones serve near a singularity."""


_GOOD, _USABLE = 1e-8, 1e-3
"""Relative gaps between two differences. Their extrapolation is far closer."""


def _split(tree: Expression, name: str = "") -> tuple[Expression, Expression]:
    """Split log(y / n) into the quantity y / n, and the log of a column with this name."""
    holders = [j for j, each in enumerate(tree.arguments) if each.columns()]
    if len(holders) != 1 or any(each.columns() for _, each in tree.options):
        return tree, Expression("column", value=Lag(name, 0))
    part, replaced = _split(tree.arguments[holders[0]], name)
    arguments = (replaced if j in holders else each for j, each in enumerate(tree.arguments))
    return part, tree._replace(arguments=tuple(arguments))


class LeftSide(NamedTuple):
    """The response's factor, with the rows of the columns that it uses."""

    factor: TermFactor
    rows: Variables
    context: Context
    memory: Memory

    @property
    def columns(self) -> list[str]:
        """The numeric columns that it uses, of which one is the quantity that is modelled."""
        columns = self.rows.columns.items()
        return [name for name, each in columns if each.kind == "number"]

    def column(self, name: str) -> Array:
        return self.rows.columns[name].floats()

    @property
    def pools(self) -> bool:
        """Whether a row's value depends on the other rows."""
        if not may_pool(self.factor, self.context):
            return False
        half = np.arange(len(self.rows.index)) % 2 == 0
        part = self.rows.some(half)
        return is_swayed(self.factor, part, self.rows, half, self.context, self.memory)

    def at(self, name: str, values: Array) -> Array:
        """The left side with other values in a column; NaN outside its domain.

        If it uses other columns too, there must be a value for each row.
        """
        columns = self.rows.columns | {name: read_column(values, name)}
        rows = Variables(columns, pd.RangeIndex(len(values)), np.ones(len(values), dtype=bool))
        with np.errstate(all="ignore"):
            found = values_by_row(self.factor, rows, self.context, self.memory)
        return np.asarray(found, dtype=float).ravel()

    def inner(self) -> LeftSide:
        """This left side as a function of one quantity, as log(y / n) is of y / n."""
        if self.factor.tree is None or len(self.rows.columns) == 1:
            return self
        quantity, outer = _split(self.factor.tree)
        text = self.factor.text
        name = text if outer.operation == "column" else f"the part of {text} that varies"
        if [each.operation for each in outer.arguments] == ["column"] and text.endswith(")"):
            name = text[text.index("(") + 1 : -1]
        values = np.zeros(0)
        if len(self.rows.index):
            part = self.factor._replace(tree=quantity, code="")
            values = np.asarray(values_by_row(part, self.rows, self.context, {}), dtype=float)
        _, outer = _split(self.factor.tree, name)
        rows = Variables({name: read_column(values, name)}, self.rows.index, self.rows.kept)
        return self._replace(factor=factor_of_tree(text, self.factor.code, outer), rows=rows)

    def slopes_at(self, name: str, y: Array) -> Array:
        """The left side's derivative in a column at some values; NaN where it has none."""
        if self.factor.is_name:
            return np.ones(len(y))
        sizes = np.abs(y)
        steps: list[Array | float] = [
            *(share * sizes for share in _STEPS),
            _STEPS[0] * (sizes.mean() or 1.0),
        ]
        best, least_error = np.full((2, len(y)), [[np.nan], [np.inf]])
        with np.errstate(all="ignore"):
            rounding = EPS * np.abs(self.at(name, y))
            for step in steps:
                fine, coarse = (self._difference(name, y, h) for h in (step, 2 * step))
                error = (np.abs(fine - coarse) + rounding / step) / np.abs(fine)
                is_better = error < least_error
                best = np.where(is_better, (4 * fine - coarse) / 3, best)
                least_error = np.where(is_better, error, least_error)
                if (least_error < _GOOD).all():
                    break
        return np.where(least_error < _USABLE, best, np.nan)

    def _difference(self, name: str, y: Array, step: Array | float) -> Array:
        above, below = y + step, y - step
        return (self.at(name, above) - self.at(name, below)) / (above - below)

    def slopes(self, name: str) -> Array:
        """The left side's derivative in a column, at each of the fitted rows."""
        return self.slopes_at(name, self.column(name))

    def direction(self, name: str) -> int:
        """1 if it rises with a column at every row, −1 if it falls, and otherwise 0."""
        slopes = self.slopes(name)
        if self.pools or not np.isfinite(slopes).all():
            return 0
        return int((slopes > 0).all()) - int((slopes < 0).all())
