"""A covariance given by regressing each row on a few earlier ones, and many small regressions."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, record
from blm_fn.linalg.covariance import Covariance, singular
from blm_fn.linalg.effects import sparse_rows


class Regressions(NamedTuple):
    """Many small covariances, factored for the regression of their last entry on the others.

    The last axis of each array runs over the matrices, so that numpy's inner loops are long.
    """

    lower: Array  # (k + 1, k, count): the Cholesky factors, below their diagonals
    reciprocals: Array  # (k, count): 1 over those diagonals, or 0 for an entry that is left out
    pivots: Array  # (k + 1, count): each entry's variance given those before it

    def _backward(self, rows: Array) -> Array:
        for j in reversed(range(len(rows))):
            rows[j] -= np.einsum("ib,ib->b", self.lower[j + 1 : -1, j], rows[j + 1 :])
            rows[j] *= self.reciprocals[j]
        return rows

    def coefficients(self) -> Array:
        """The regression coefficients of the last entry on the others, (k, count)."""
        return self._backward(self.lower[-1].copy())

    def solve(self, rows: Array) -> Array:
        """The inverse of the others' covariance, times `rows`, (k, count)."""
        rows = rows.copy()
        for j in range(len(rows)):
            rows[j] -= np.einsum("ib,ib->b", self.lower[j, :j], rows[:j])
            rows[j] *= self.reciprocals[j]
        return self._backward(rows)


def packed_columns(size: int) -> list[slice]:
    """Where each column of a strict lower triangle lies, when they are laid end to end."""
    ends = np.cumsum(np.arange(size - 1, 0, -1)).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def regressions(diagonals: Array, packed: Array, floor: float) -> Regressions:
    """Cholesky's method on every matrix at once, from their diagonals and their packed triangles.

    An entry is left out if its variance is inf, or if those before it leave less than `floor`.
    """
    size, count = diagonals.shape
    lower = np.empty((size, size - 1, count))
    reciprocals = np.zeros((size - 1, count))
    pivots = diagonals.copy()
    for j, column in enumerate(packed_columns(size)):
        usable = pivots[j] > floor
        reciprocals[j] = usable / np.sqrt(np.where(usable, pivots[j], 1.0))
        own = packed[column] - np.einsum("ikb,kb->ib", lower[j + 1 :, :j], lower[j, :j])
        own *= reciprocals[j]
        lower[j + 1 :, j] = own
        pivots[j + 1 :] -= np.square(own, out=own)
    return Regressions(lower, reciprocals, pivots)


@record
class Sequential(Covariance):
    """Σ⁻¹ = U′D⁻¹U, where each row of U takes from one entry its regression on earlier ones.

    `columns` (n, k + 1) says which entries those are, with the row's own last, and `entries` holds
    the row of U. The rows come in any order; in `order`, U is triangular.
    """

    order: Indices
    columns: Indices
    entries: Array
    sds: Array  # √D
    variances: Array  # of the covariance that this one stands for, and close to its own

    @cached_property
    def _matrix(self) -> Any:
        return sparse_rows(self.entries, self.columns, len(self.order))

    def _precisions(self) -> Array:
        if not self.sds.all():
            raise singular(int(self.columns[np.argmin(self.sds), -1]))
        return 1 / self.sds

    def whiten(self, rows: Array) -> Array:
        return np.asarray(self._matrix @ rows * self._precisions()[:, None])

    def solve(self, rows: Array) -> Array:
        return np.asarray(self._matrix.T @ (self.whiten(rows) / self.sds[:, None]))

    def log_det(self) -> float:
        return -2 * float(np.log(self._precisions()).sum())

    def diagonal(self) -> Array:
        return self.variances

    def precision_diagonal(self) -> Array:
        squares = sparse_rows(self.entries**2, self.columns, len(self.order))
        return np.asarray(squares.T @ self._precisions() ** 2)

    def colour(self, shocks: Array) -> Array:
        """Columns whose covariance is Σ, if that of `shocks` is I."""
        from scipy.sparse import csr_matrix, linalg

        rank = np.argsort(self.order).astype(self.columns.dtype)
        rows = np.argsort(rank[self.columns[:, -1]])
        triangle = csr_matrix(sparse_rows(self.entries[rows], rank[self.columns[rows]], len(rank)))
        triangle.sum_duplicates()
        triangle.eliminate_zeros()
        scaled = shocks * self.sds[rows, None]
        solved = linalg.spsolve_triangular(triangle, scaled) if scaled.size else scaled
        return np.asarray(solved).reshape(shocks.shape)[rank]

    def dense(self) -> Array:
        root = self.colour(np.eye(len(self.order)))
        return root @ root.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.colour(rng.standard_normal((len(self.order), count)))
