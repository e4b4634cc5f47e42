"""Independent groups, each seen on some of the same t occasions.

Every group is padded to all t, with zeros in its rows and the identity in its covariance. Groups
that were seen on the same occasions have one *pattern*, and share a factor.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Mask, frozen, record
from blm_fn.linalg.covariance import Covariance

MOST_OCCASIONS = 50
"""The limit on occasions, since a pattern is numbered by one bit per occasion in a float."""


class Grid(NamedTuple):
    """Where the rows are, among the groups and the occasions. No two have the same place."""

    groups: Indices
    occasions: Indices
    patterns: Indices  # of each group
    present: Mask  # (patterns, t)

    @classmethod
    def of(cls, groups: Indices, occasions: Indices, t: int) -> Grid:
        _, groups = np.unique(groups, return_inverse=True)
        keys, patterns = np.unique(np.bincount(groups, 2.0**occasions), return_inverse=True)
        present = keys.astype(np.int64)[:, None] >> np.arange(t) & 1
        return cls(groups, occasions, patterns, present > 0)

    def padded(self, rows: Array) -> Array:
        """(..., n, c) rows as (..., groups, t, c). Only the first of the n may be given."""
        *batch, n, c = rows.shape
        padded = np.zeros((*batch, len(self.patterns), self.present.shape[1], c))
        padded[..., self.groups[:n], self.occasions[:n], :] = rows
        return padded


def restricted(matrices: Array, present: Mask) -> Array:
    """Covariances, with the identity for the occasions that are not `present`."""
    return np.where(present[:, :, None] & present[:, None], matrices, np.eye(present.shape[1]))


@record
class Visits(Covariance):
    """A block-diagonal covariance. `matrices` has the padded block of each pattern of `grid`."""

    grid: Grid
    matrices: Array

    @cached_property
    def _lower(self) -> Array:
        return frozen(np.linalg.cholesky(self.matrices))

    @cached_property
    def _inverse(self) -> Array:
        return frozen(np.linalg.inv(self._lower))

    def _times(self, matrices: Array, rows: Array) -> Array:
        """Each group's rows, times its pattern's matrix."""
        products: Array = matrices[self.grid.patterns] @ self.grid.padded(rows)
        return products[self.grid.groups, self.grid.occasions]

    def _diagonal_of(self, matrices: Array) -> Array:
        groups, occasions, patterns, _ = self.grid
        return matrices[patterns[groups], occasions, occasions]

    def whiten(self, rows: Array) -> Array:
        return self._times(self._inverse, rows)

    def solve(self, rows: Array) -> Array:
        return self._times(self._inverse.swapaxes(1, 2), self.whiten(rows))

    def log_det(self) -> float:
        return 2 * float(np.log(self._diagonal_of(self._lower)).sum())

    def diagonal(self) -> Array:
        return self._diagonal_of(self.matrices)

    def precision_diagonal(self) -> Array:
        return self._diagonal_of(self._inverse.swapaxes(1, 2) @ self._inverse)

    def dense(self) -> Array:
        groups, occasions, patterns, _ = self.grid
        entries = self.matrices[patterns[groups][:, None], occasions[:, None], occasions]
        return np.where(groups[:, None] == groups, entries, 0.0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._times(self._lower, rng.standard_normal((len(self.grid.groups), count)))

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        """Condition each group that has new rows. Each such group then has a pattern of its own."""
        n = len(seen)
        asked, groups = np.unique(self.grid.groups[n:], return_inverse=True)
        occasions = self.grid.occasions[n:]
        whole = self.matrices[self.grid.patterns[asked]]
        new = np.zeros(whole.shape[:2], dtype=bool)
        new[groups, occasions] = True
        old = self.grid.present[self.grid.patterns[asked]] & ~new
        cross = whole * old[:, :, None]
        weights = np.linalg.solve(restricted(whole, old), cross).swapaxes(1, 2)
        shift = (weights @ self.grid.padded(seen)[asked])[groups, occasions]
        left = restricted(whole - weights @ cross, new)
        return shift, Visits(Grid(groups, occasions, np.arange(len(asked)), new), left)
