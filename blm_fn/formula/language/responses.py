"""A formula's left side, as a function of the column that it is made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import Array
from blm_fn.formula.language.evaluation import Context, is_swayed, may_pool, values_by_row
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.memory import Memory
from blm_fn.formula.language.variables import Variables
from blm_fn.inputs.columns import read_column

_STEP = 2.0**-17
"""Of a central difference, relative to the value. Its error is then about 1e-10."""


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
        half = np.arange(len(self.rows.index)) % 2 == 0
        arguments = self.rows.some(half), self.rows, half, self.context, self.memory
        return may_pool(self.factor, self.context) and is_swayed(self.factor, *arguments)

    def at(self, name: str, values: Array) -> Array:
        """The left side with other values in a column; NaN outside its domain.

        If it uses other columns too, there must be a value for each row.
        """
        columns = self.rows.columns | {name: read_column(values, name)}
        rows = Variables(columns, pd.RangeIndex(len(values)), np.ones(len(values), dtype=bool))
        with np.errstate(all="ignore"):
            found = values_by_row(self.factor, rows, self.context, self.memory)
        return np.asarray(found, dtype=float).ravel()

    def slopes(self, name: str) -> Array:
        """Its derivative in a column at each row; NaN where it has none."""
        y = self.column(name)
        if self.factor.is_name:
            return np.ones(len(y))
        sizes = np.abs(y)
        steps = _STEP * np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        above, below = y + steps, y - steps
        with np.errstate(all="ignore"):
            return (self.at(name, above) - self.at(name, below)) / (above - below)

    def direction(self, name: str) -> int:
        """1 if it rises with a column at every row, −1 if it falls, and otherwise 0."""
        slopes = self.slopes(name)
        if self.pools or not np.isfinite(slopes).all():
            return 0
        return int((slopes > 0).all()) - int((slopes < 0).all())
