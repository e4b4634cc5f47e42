"""Σ = I + ZZ′ for a sparse Z, through the factor of M = I + Z′Z.

Z's columns come in stages. Within a stage each row meets only one block of columns, so that part
of M is block diagonal and is eliminated block by block. The columns that are left are factorised as
one dense matrix. Small problems have no stages, and a dense Z.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, Indices, Record, record
from blm_fn.errors import NumericalError
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Covariance, Precision

_DENSE_ENOUGH = 0.1
"""With this share of non-zeros, BLAS multiplies faster than a sparse product does."""

_BLOCK_ENTRIES = 2**22


class BlockSet(NamedTuple):
    """Some blocks of columns, all of one size."""

    blocks: int
    size: int


class _Step(NamedTuple):
    """A stage's rows of the factor of M: [J⁻¹, B], with J block diagonal."""

    J: Any
    B: Any


def sparse_rows(entries: Array, columns: Indices, width: int) -> Any:
    """The sparse matrix with the same number of entries in each row. It shares their memory."""
    starts = np.arange(len(entries) + 1, dtype=columns.dtype) * entries.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def dense(matrix: Any) -> Array:
    """A sparse or dense matrix as an array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def row_squares(matrix: Any) -> Array:
    """Each row's sum of squares, of a sparse or dense matrix."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.multiply(matrix).sum(axis=1), float).ravel()
    return triangular.row_squares(matrix)


def _gram(B: Any) -> Any:
    """B′B. A sparse one is stored by rows, which spares the conversions that follow."""
    if sparse.issparse(B) and B.nnz > _DENSE_ENOUGH * B.shape[0] * B.shape[1]:
        B = B.toarray()
    return sparse.csr_array(B.T) @ B if sparse.issparse(B) else B.T @ B


def _lost() -> NumericalError:
    return NumericalError(
        "The effects' variances are so far above the noise's that float64 cannot hold both. "
        "Use a smaller covariance, or make those effects columns of X."
    )


def _eliminated(M: Any, stage: BlockSet, last: bool) -> tuple[_Step, float, Any]:
    """A stage's step and log determinant, and the Schur complement; all without M's identity."""
    blocks, size = stage
    M = sparse.csr_array(M)
    width = blocks * size
    inner = np.tile(np.eye(size), (blocks, 1, 1))
    entries = M[:width, :width].tocoo()
    inner[entries.row // size, entries.row % size, entries.col % size] += entries.data
    try:
        lower = np.linalg.cholesky(inner)
    except np.linalg.LinAlgError:
        raise _lost() from None
    parts = np.linalg.inv(lower).swapaxes(1, 2), np.arange(blocks), np.arange(blocks + 1)
    J = sparse.bsr_array(parts, shape=(width, width)).tocsr()
    B = sparse.csr_array(J.T @ M[:width, width:])
    log_det = 2 * float(np.log(np.diagonal(lower, axis1=1, axis2=2)).sum())
    rest = M[width:, width:]
    gram = _gram(B)
    return _Step(J, B), log_det, dense(rest) - dense(gram) if last else rest - gram


@record
class EffectsCovariance(Record):
    """Σ = I + ZZ′. With u ~ N(0, I/λ) the rows hold Zu, and given them u has precision λM."""

    Z: Any
    stages: tuple[BlockSet, ...]
    filled: int = 0  # how many of Z's last columns have few zeros

    def _products(self) -> Any:
        """Z′Z."""
        if not (self.filled and sparse.issparse(self.Z)):
            return (self.Z.T @ self.Z).T
        coded = self.Z[:, : -self.filled]
        full = dense(self.Z[:, -self.filled :])
        side = coded.T @ full
        return sparse.bmat([[coded.T @ coded, side], [side.T, full.T @ full]], "csr")

    @cached_property
    def _factor(self) -> tuple[list[_Step], Array, float]:
        M = self._products()
        steps = list[_Step]()
        log_det = 0.0
        for count, stage in enumerate(self.stages, 1):
            step, of_stage, M = _eliminated(M, stage, count == len(self.stages))
            steps = [*steps, step]
            log_det = log_det + of_stage
        rest = dense(M)
        rest[np.diag_indices(len(rest))] += 1
        R, failed = triangular.try_cholesky(rest.T, overwrite=True) if len(rest) else (rest, None)
        if failed is not None:
            raise _lost()
        R.setflags(write=False)
        return steps, R, log_det + triangular.log_det(R)

    def shrunk(self, rows: Array) -> Array:
        """M⁻¹Z′rows: the mean of u if the rows were y."""
        return self.divided(self.Z.T @ rows)

    def divided(self, rest: Array) -> Array:
        """M⁻¹ times some columns."""
        steps, R, _ = self._factor
        heads = []
        for J, B in steps:
            heads.append(J.T @ rest[: J.shape[0]])
            rest = rest[J.shape[0] :] - B.T @ heads[-1]
        if len(R):
            rest = triangular.solve(R, triangular.solve(R, rest, transposed=True))
        for (J, B), head in zip(steps[::-1], heads[::-1], strict=True):
            rest = np.vstack([J @ (head - B @ rest), rest])
        return np.asarray(rest)

    def loadings(self, T: Any) -> list[Any]:
        """Matrices H with ΣHH′ = TM⁻¹T′."""
        steps, R, _ = self._factor
        parts = []
        for J, B in steps:
            parts.append(T[:, : J.shape[0]] @ J)
            T = T[:, J.shape[0] :] - parts[-1] @ B
        return [*parts, T @ self._inverse] if len(R) else parts

    @cached_property
    def _inverse(self) -> Array:
        return np.ascontiguousarray(triangular.invert(self._factor[1]))

    def variances(self, T: Any) -> Array:
        """The diagonal of TM⁻¹T′, a block of rows at a time."""
        result = np.empty(T.shape[0])
        step = _BLOCK_ENTRIES // max(len(self._factor[1]), 16)
        for rows in (slice(start, start + step) for start in range(0, len(result), step)):
            result[rows] = sum(map(row_squares, self.loadings(T[rows])))
        return result

    def whiten(self, rows: Array) -> Array:
        """The residuals of a ridge regression on Z, and its coefficients.

        Rounding in M then reaches their sum of squares only in the second order.
        """
        u = self.shrunk(rows)
        return np.vstack([rows - self.Z @ u, u])

    def log_det(self) -> float:
        """log|Σ| = log|M|."""
        return self._factor[2]


@record
class Whole(Precision):
    """(R + ZZ′)⁻¹ = R⁻¹ − PM⁻¹P′, where P = R⁻¹Z and `grouped` has M = I + Z′P."""

    R: Covariance
    Z: Any
    P: Any
    grouped: EffectsCovariance

    def solve(self, rows: Array) -> Array:
        return np.asarray(self.R.solve(rows) - self.P @ self.grouped.divided(self.P.T @ rows))

    def without_effects(self, rows: Array) -> Array:
        return np.asarray(rows - self.Z @ self.grouped.divided(self.P.T @ rows))

    def precision_diagonal(self) -> Array:
        return self.R.precision_diagonal() - self.grouped.variances(self.P)
