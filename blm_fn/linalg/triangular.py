"""Kernels on upper-triangular factors, A = R′R. They trust their arguments."""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import blas, lapack, qr

from blm_fn._record import EPS, Array, Mask, frozen
from blm_fn.errors import InputError, NumericalError

_MASKED_UP_TO = 64

_SPARE_RANK = 8
_SMALLEST_HALVED, _COLUMNS_PER_RANK = 256, 6
"""Below either limit, the plain inverse is faster than halving."""


@functools.cache
def upper_mask(p: int) -> Mask:
    """The upper triangle of a small square. At that size, `np.triu` costs more than a QR."""
    return frozen(np.asfortranarray(np.tri(p, dtype=bool).T))


def trapezoid(rows: Array, *, overwrite: bool = False) -> Array:
    """The first min(m, p) rows of the factor of an (m, p) matrix; the others are zero."""
    p = rows.shape[1]
    packed: Array = lapack.dgeqrf(rows, 32 * p, overwrite)[0][:p]
    return (
        np.where(upper_mask(p)[: len(packed)], packed, 0.0)
        if p <= _MASKED_UP_TO
        else np.triu(packed)
    )


def triangularize(rows: Array) -> Array:
    """The square factor R with R′R = rows′rows, by Householder QR."""
    m, p = rows.shape
    factor = np.zeros((p, p), order="F")
    if m and p:
        factor[:m] = trapezoid(rows)
    return factor


def is_diagonal(factor: Array) -> bool:
    """Whether a square matrix has nothing off its diagonal."""
    return bool(np.count_nonzero(factor) == np.count_nonzero(factor.diagonal()))


def triangularize_graded(rows: Array) -> Array:
    """`triangularize` for rows of very different sizes.

    In the order of partial pivoting, QR keeps the digits of small rows.
    """
    return triangularize(lapack.dlaswp(rows, lapack.dgetrf(rows)[1]))


def append_rows(factor: Array, rows: Array, *, overwrite: bool = False) -> Array:
    """The factor of R′R + rows′rows, in O(mp²)."""
    p = len(factor)
    panel = min(p, 4 if p < 32 else 8 if p < 256 else 32)
    result: Array = lapack.dtpqrt(0, panel, factor, rows, overwrite)[0]
    return result


def remove_rows(factor: Array, rows: Array) -> Array:
    """The factor of R′R − rows′rows = R′(I − BB′)R, where B = R⁻ᵀrows′."""
    B = solve(factor, rows.T, transposed=True)
    shrink, failed = try_cholesky(np.eye(len(factor)) - B @ B.T)
    if failed is not None:
        raise NumericalError(
            "Removing these rows leaves a matrix that is not positive definite: they were never "
            "added, or what remains does not determine every column. Refit the rows to keep."
        )
    return shrink @ factor


def try_cholesky(matrix: Array, *, overwrite: bool = False) -> tuple[Array, int | None]:
    """The Cholesky factor, from the upper triangle, and the row where it broke down, if any."""
    lower = matrix.flags.c_contiguous
    factor, info = lapack.dpotrf(matrix.T if lower else matrix, lower=lower, overwrite_a=overwrite)
    return factor.T if lower else factor, (info - 1 if info else None)


def solve(factor: Array, rhs: Array, *, transposed: bool = False) -> Array:
    """R⁻¹rhs, or R⁻ᵀrhs, for a vector or a matrix."""
    if rhs.size == 0:
        return np.zeros(rhs.shape)
    # BLAS reads a C-ordered matrix as its transpose, so neither operand need be copied.
    lower = factor.flags.c_contiguous
    A, trans = (factor.T, not transposed) if lower else (factor, transposed)
    result: Array
    if rhs.size == len(rhs):
        result = blas.dtrsv(A, rhs.ravel(), lower=lower, trans=trans).reshape(rhs.shape)
    elif rhs.flags.c_contiguous:
        result = blas.dtrsm(1.0, A, rhs.T, side=1, lower=lower, trans_a=not trans).T
    else:
        result = blas.dtrsm(1.0, A, rhs, lower=lower, trans_a=trans)
    return result


def invert(factor: Array) -> Array:
    """R⁻¹, for a factor with no zero on its diagonal."""
    inverse: Array = lapack.dtrtri(factor)[0]
    return inverse


def inverse_factor(factor: Array) -> Array:
    """The factor of (R′R)⁻¹: from a precision to a covariance, or back."""
    return triangularize_graded(invert(factor).T)


def log_det(factor: Array) -> float:
    """log|R′R|."""
    return 2 * float(np.log(np.abs(factor.diagonal())).sum())


def column_norms(matrix: Array) -> Array:
    """The length of each column, free of overflow and underflow."""
    if matrix.size <= _MASKED_UP_TO or matrix.ndim != 2:
        return np.asarray(np.hypot.reduce(matrix, axis=0, initial=0.0))
    with np.errstate(over="ignore", invalid="ignore"):
        norms: Array = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    if (doubtful := ~((norms > 1e-140) & (norms < 1e140))).any():
        doubtful &= matrix.any(axis=0)
        norms[doubtful] = np.hypot.reduce(matrix[:, doubtful], axis=0, initial=0.0)
    return norms


def _compressed(block: Array, rank: int) -> tuple[Array, Array] | None:
    """U and V with block = UV′ to rounding in every row; None if its rank is higher."""
    units = column_norms(block) + np.finfo(float).tiny
    block, rng = np.divide(block, units, order="F"), np.random.default_rng(0)  # a fixed sketch
    sizes = column_norms(block.T)
    mixing = rng.standard_normal((len(block), rank)) / np.where(sizes > 0, sizes, 1.0)[:, None]
    V = qr(blas.dgemm(1.0, block, mixing, trans_a=1), mode="economic", check_finite=False)[0]
    U = blas.dgemm(1.0, block, V)
    probe = rng.standard_normal(len(V))
    probe -= blas.dgemv(1.0, V, blas.dgemv(1.0, V, probe, trans=1))
    exact = (np.abs(blas.dgemv(1.0, block, probe)) <= 2**11 * EPS * sizes).all()
    return (U, V * units[:, None]) if exact else None


def inverse_row_norms(R: Array, rank: int) -> Array:
    """√diag((R′R)⁻¹), for R with no zero on its diagonal, into which `rank` rows have gone.

    These are the lengths of the rows of R⁻¹, and the coefficients' sds. When n rows are added to a
    diagonal precision, every block of R that lies wholly above the diagonal has rank n at most.
    Halving R and compressing that block then costs O(np²) in all, where the inverse costs O(p³).
    """
    half = len(R) // 2
    sketch = rank + _SPARE_RANK
    small = len(R) < max(_SMALLEST_HALVED, _COLUMNS_PER_RANK * sketch)
    if small or (parts := _compressed(R[:half, half:], sketch)) is None:
        return column_norms(invert(R).T)
    first = np.asfortranarray(R[:half, :half])
    second = np.asfortranarray(R[half:, half:])
    # The corner of the inverse is −first⁻¹·U·V′·second⁻¹.
    right = triangularize(solve(second, parts[1], transposed=True))
    corner = blas.dgemm(1.0, solve(first, parts[0]), right, trans_b=1)
    top = np.hypot(inverse_row_norms(first, rank), column_norms(corner.T))
    return np.concatenate([top, inverse_row_norms(second, rank)])


def row_squares(matrix: Array) -> Array:
    """The squared length of each row: the diagonal of MM′."""
    squares: Array = np.einsum("...j,...j->...", matrix, matrix)
    return squares


def semidefinite_root(matrix: Array, name: str) -> Array:
    """Rows B, as many as the rank, with B′B = `matrix`, whatever the units of its columns."""
    diagonal = matrix.diagonal()
    live = diagonal > 0
    scale = np.sqrt(diagonal[live])
    if (stray := matrix[~live].any(axis=1)).any():
        raise indefinite(name, int(np.flatnonzero(~live)[np.argmax(stray)]))
    if np.count_nonzero(matrix) == len(scale):
        return np.diag(np.sqrt(diagonal))[live]
    correlation = matrix[np.ix_(live, live)] / scale / scale[:, None]
    values, vectors = np.linalg.eigh(correlation)
    rounding = 2 * len(values) * EPS * values[-1]
    factor, failed = try_cholesky(correlation)
    if values[0] < -16 * rounding:
        raise indefinite(name, int(np.flatnonzero(live)[-1 if failed is None else failed]))
    if values[0] <= rounding or failed is not None:
        factor = (vectors * np.sqrt(np.abs(values))).T[values > rounding]
    root = np.zeros((len(factor), len(matrix)))
    root[:, live] = factor * scale
    return root


def indefinite(name: str, row: int) -> InputError:
    """The error for a matrix that gives some combination a negative variance."""
    return InputError(
        f"{name} must be positive semidefinite, but is indefinite; it fails at row and column "
        f"{row}. Check that row's diagonal entry against its other entries."
    )


def recur(links: Array, inputs: Array) -> Array:
    """The solution of xᵢ = linksᵢ·xᵢ₋₁ + inputsᵢ along the first axis, with x₋₁ = 0."""
    if inputs.size == 0:
        return inputs.copy()
    band = np.zeros((2, len(links)), order="F")
    band[1, :-1] = -links[1:]
    result: Array = lapack.dtbtrs(band, inputs.reshape(len(links), -1), uplo="L", diag="U")[0]
    return result.reshape(inputs.shape)
