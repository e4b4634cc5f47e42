"""The few rows that do not belong with the others, and the residuals without them.

One stray row can hide another. So the most suspect row is left out, then the next, and so on; and
all are strays up to the last that was beyond chance (Rosner's rule). A row's share of the chance of
a false alarm is larger if it has more leverage, since it then does more harm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices, Mask
from blm_fn.engine import Deletion
from blm_fn.engine.deletion import CANCELLED

_FALSE_ALARMS = 0.006
_AFTER_A_PASS = _FALSE_ALARMS / 4
"""The level for a row that is tested after one that was not beyond chance."""

MOST_STRAYS = 5

_DF_FOR_EACH = 8
"""A further row may be suspected for each so many df."""

_LITTLE_MASKING = 2000
"""Rows, among which a few strays cannot hide each other."""


class Peeled(NamedTuple):
    """P and g of a `Deletion`, once some `rows` are left out. P has become P − CC′."""

    deletion: Deletion
    rows: tuple[int, ...]
    C: Array  # (n, rows)
    g: Array
    diagonal: Array
    squares: float  # of the residuals, with the prior's share
    df: float
    has_more: bool = False  # whether yet more rows are beyond chance, so that they are not a few

    @classmethod
    def of(cls, deletion: Deletion) -> Peeled:
        """With every row. The noise's scale is estimated even where the model takes it as known."""
        state = deletion.state
        unit, df = deletion.noise_law()
        squares = unit**2 * df
        if math.isinf(df):
            squares, df = deletion.solution.minimum.rho**2, state.n - state.ledger.flat
        none = np.zeros((len(deletion.g), 0))
        return cls(deletion, (), none, deletion.g, deletion.diagonal, squares, df)

    @property
    def has_residual(self) -> Mask:
        """The rows that still have a residual."""
        return self.diagonal > CANCELLED * self.deletion.whole

    @property
    def sd(self) -> float:
        return math.sqrt(self.squares / self.df)

    def standardized(self, places: Indices) -> Array:
        """Some rows' residuals over their sds, which are about N(0, 1) if the model is right."""
        return self.g[places] / np.sqrt(self.diagonal[places]) / self.sd

    def project(self, columns: Array) -> Array:
        """P times some columns."""
        return self.deletion.project(columns) - self.C @ (self.C.T @ columns)

    def changes(self) -> Array:
        """What moves each row left out to its prediction from the others; 0 for the other rows."""
        rows = list(self.rows)
        changes = np.zeros(len(self.g))
        if rows:
            changes[rows] = -np.linalg.solve(self.C[rows] @ self.C[rows].T, self.deletion.g[rows])
        return changes

    def distances(self) -> Array:
        """The studentized residuals of the rows left out."""
        rows = list(self.rows)
        return -self.changes()[rows] * np.sqrt(self.deletion.diagonal[rows]) / self.sd

    def without(self, row: int) -> Peeled:
        """One step of a Cholesky factorisation of P."""
        root = math.sqrt(self.diagonal[row])
        column = self.project(np.eye(len(self.g), 1, -row))[:, 0] / root
        diagonal = self.diagonal - column**2
        diagonal[row] = 0.0
        score = self.g[row] / root
        after = Peeled(
            self.deletion,
            (*self.rows, row),
            np.column_stack([self.C, column]),
            self.g - score * column,
            diagonal,
            self.squares - score**2,
            self.df - 1,
        )
        if after.squares > CANCELLED * self.squares:
            return after
        return after._replace(squares=self.deletion.squares_after(after.changes()))


def _most_suspect(peeled: Peeled, shares: Array) -> tuple[int, float]:
    """A row, and its tail probability over its share of the false alarms."""
    explained = np.where(peeled.has_residual, peeled.g**2 / peeled.diagonal, 0.0)
    rough = explained / peeled.sd**2 + 2 * np.log(shares)  # about −2·log of that ratio
    rows = np.array([np.argmax(rough), np.argmax(explained)])
    left = np.maximum(peeled.squares - explained[rows], 0.0) / (peeled.df - 1)
    ratios = 2 * special.stdtr(peeled.df - 1, -np.sqrt(explained[rows] / left)) / shares[rows]
    return int(rows[np.argmin(ratios)]), float(ratios.min())


def peeled(deletion: Deletion) -> Peeled:
    """The residuals without the stray rows, if there are any."""
    strays = current = Peeled.of(deletion)
    n = len(current.g)
    harm = np.where(current.has_residual, deletion.leverage_odds, 0.0) ** 2
    shares = (1 / n + harm / (harm.sum() or 1.0)) / 2
    most = min(MOST_STRAYS, 1 + int(current.df) // _DF_FOR_EACH)
    for step in range(most + 1):
        if current.df < 3 or not current.squares > 0:
            break
        row, ratio = _most_suspect(current, shares)
        follows_strays = strays is current
        is_stray = ratio < (_FALSE_ALARMS if follows_strays else _AFTER_A_PASS)
        if step == most:
            return strays._replace(has_more=is_stray and most == MOST_STRAYS)
        if not is_stray and (n > _LITTLE_MASKING or ratio > 1):
            break
        current = current.without(row)
        strays = current if is_stray else strays
    return strays
