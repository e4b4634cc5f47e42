"""The density of each row given the rows of all the other groups.

Σ falls into independent *clusters* of rows, and a *cell* is what a cluster and a group share. For
a group G, the block Q of Σ⁻¹ is block diagonal by cell. With Q = CC′ and C⁻¹L_G = W·diag(s)·V′,

    P_GG = Q − L_G·L_G′,   so   P_GG⁻¹ = C⁻ᵀ(I + W·diag(s²/(1 − s²))·W′)C⁻¹.

So a large group of independent rows needs no square matrix. `deletion` defines P and L.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.engine.deletion import CANCELLED, Deletion
from blm_fn.errors import InputError
from blm_fn.inputs.levels import crossed_codes, rows_by_size
from blm_fn.linalg.covariance import Precision

_MOST_PAIRS = 2**27
"""The rows times the size of the largest cluster."""

_LARGEST_CELL = 3000
_ENTRIES_AT_ONCE = 2**22


class Densities(NamedTuple):
    """Log densities given the other groups. A group that the others cannot predict has NaN."""

    of_rows: Array
    of_groups: Array  # for each row, the joint density of its group


def _log_t(squares: Array, log_det: Array, size: int, variance: Array, df: float) -> Array:
    """The log density of a t in `size` dimensions whose precision matrix is P/variance.

    `squares` is e′Pe at the error e, and `log_det` is log|P|.
    """
    scaling = (log_det - size * np.log(2 * np.pi * variance)) / 2
    if math.isinf(df):
        return np.asarray(scaling - squares / variance / 2)
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    decay = (df + size) / 2 * np.log1p(squares / variance / df)
    return np.asarray(constant - size / 2 * math.log(df / 2) + scaling - decay)


class GroupedRows:
    """Some rows' groups and clusters, which serve for every Σ of one structure."""

    def __init__(self, groups: Indices, clusters: Indices) -> None:
        n = len(groups)
        self.groups = list(rows_by_size(groups))
        self.cells = list(rows_by_size(crossed_codes([groups, clusters])[1]))
        self.ranks = np.empty(n, dtype=np.intp)  # of each row in its cluster
        for rows in rows_by_size(clusters):
            self.ranks[rows] = np.arange(rows.shape[1])
        self.largest_cluster = int(self.ranks.max()) + 1
        largest_cell = self.cells[-1].shape[1]
        if n * self.largest_cluster > _MOST_PAIRS or largest_cell > _LARGEST_CELL:
            raise InputError(
                f"The effects or the noise tie {self.largest_cluster:,} of the {n:,} rows "
                f"together, and {largest_cell:,} within one group. The limits are "
                f"{_MOST_PAIRS // n:,} and {_LARGEST_CELL:,}. Leave out groups=, or use fewer rows."
            )

    def _blocks(self, precision: Precision) -> list[Array]:
        """Each cell's block of Σ⁻¹. One solve finds a column for every cluster at once."""
        blocks = [np.empty((*rows.shape, rows.shape[1])) for rows in self.cells]
        step = max(_ENTRIES_AT_ONCE // len(self.ranks), 1)
        for first in range(0, self.largest_cluster, step):
            probed = np.arange(first, min(first + step, self.largest_cluster))
            solved = precision.solve(np.equal.outer(self.ranks, probed).astype(float))
            for rows, block in zip(self.cells, blocks, strict=True):
                columns = self.ranks[rows] - first
                cell, place = np.nonzero((columns >= 0) & (columns < len(probed)))
                block[cell, place] = solved[rows[cell], columns[cell, place, None]]
        return blocks

    def _times(self, blocks: list[Array], columns: Array) -> Array:
        """A matrix with a block for each cell, times some columns."""
        product = np.empty(columns.shape)
        for rows, block in zip(self.cells, blocks, strict=True):
            product[rows] = block @ columns[rows]
        return product

    def densities(self, deletion: Deletion) -> Densities:
        """The log densities of the rows, under one Σ."""
        n, p = deletion.loadings.shape
        roots = list(map(np.linalg.cholesky, self._blocks(deletion.precision)))
        inverses = list(map(np.linalg.inv, roots))  # C⁻¹
        whitened = self._times(inverses, np.column_stack([deletion.g, deletion.loadings]))
        log_dets, variances = np.empty((2, n))
        for rows, root, inverse in zip(self.cells, roots, inverses, strict=True):
            log_dets[rows] = 2 * np.log(root.diagonal(0, 1, 2))
            variances[rows] = np.sum(inverse**2, axis=1)

        pulled = np.zeros((n, 1 + p))  # C′·P_GG⁻¹g, and then W·s/√(1 − s²)
        squares = np.empty(n)
        for rows in self.groups:
            v = whitened[rows, :1]
            W, s, _ = np.linalg.svd(whitened[rows, 1:], full_matrices=False)
            left = np.where(1 - s**2 > CANCELLED, 1 - s**2, np.nan)
            W *= (s / np.sqrt(left))[:, None]
            pulled[rows, :1] = v + W @ (W.swapaxes(1, 2) @ v)
            pulled[rows, 1 : 1 + s.shape[1]] = W
            squares[rows] = np.sum(v * pulled[rows, :1], axis=1)
            log_dets[rows] = (log_dets[rows].sum(axis=1) + np.log(left).sum(axis=1))[:, None]
        errors, spread = np.split(self._times([e.swapaxes(1, 2) for e in inverses], pulled), [1], 1)
        variances += np.sum(spread**2, axis=1)

        found = Densities(np.empty(n), np.empty(n))
        for rows in self.groups:
            noise, df = _noise_without(deletion, squares[rows], rows.shape[1])
            own = variances[rows]
            found.of_rows[rows] = _log_t(errors[rows, 0] ** 2 / own, -np.log(own), 1, noise, df)
            found.of_groups[rows] = _log_t(squares[rows], log_dets[rows], rows.shape[1], noise, df)
        return found


def _noise_without(deletion: Deletion, squares: Array, size: int) -> tuple[Array, float]:
    """β/α and the df without a group of some size, which holds these `squares`; NaN if improper."""
    unit, df = deletion.noise_law()
    if math.isinf(df):
        return np.full(squares.shape, unit**2), df
    if df <= size:
        return np.full(squares.shape, np.nan), 1.0
    left = unit**2 * df - squares
    return np.where(left > CANCELLED * squares, left, np.nan) / (df - size), df - size
