"""Products and factors of a stack of matrices. They trust their arguments.

All go through scipy's BLAS. numpy brings another, whose threads would fight these for the cores.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import Array

_ONE_THREAD = 2**16
"""Up to this many multiplications numpy's BLAS uses no threads, and its loop is the quicker."""


def _mirrored(lower: Array) -> Array:
    """Symmetric matrices from their lower triangles, which have zeros above them."""
    whole = lower + lower.swapaxes(1, 2)
    np.einsum("kii->ki", whole)[:] /= 2
    return whole


def grams(rows: Array) -> Array:
    """AA′ for each of (k, m, n)."""
    k, m, n = rows.shape
    if m * m * n <= _ONE_THREAD:
        return rows @ rows.swapaxes(1, 2)
    lower = np.zeros((k, m, m))
    for matrix, result in zip(rows, lower, strict=True):
        blas.dsyrk(1.0, matrix.T, 0.0, result.T, trans=1, overwrite_c=1)
    return _mirrored(lower)


def products(left: Array, right: Array) -> Array:
    """AB for each of (k, a, b) and (k or 1, b, c)."""
    k, a, b = left.shape
    c = right.shape[2]
    if b == 1:
        return left * right
    if a * b * c <= _ONE_THREAD:
        return left @ right
    results = np.empty((k, a, c))
    for i, result in enumerate(results):
        blas.dgemm(1.0, right[i % len(right)].T, left[i].T, 0.0, result.T, overwrite_c=1)
    return results


def choleskys(matrices: Array) -> Array:
    """Lower factors, in the place of C-ordered (k, m, m) matrices; NaN where there is none."""
    for matrix in matrices:
        if lapack.dpotrf(matrix.T, 0, 1, 1)[1]:  # upper, clean and overwrite, by place for speed
            matrix[:] = np.nan
    return matrices


def inverses(factors: Array) -> Array:
    """(LL′)⁻¹ for each lower factor L. Overwrites `factors`."""
    for factor in factors:
        lapack.dpotri(factor.T, 0, 1)
    return _mirrored(factors)


def solves(factors: Array, right: Array) -> Array:
    """L⁻¹B for each lower factor L, in the place of C-ordered (k, m, c) matrices B."""
    for factor, matrix in zip(factors, right, strict=True):
        blas.dtrsm(1.0, factor.T, matrix.T, side=1, overwrite_b=1)
    return right


def inverse_factors(matrices: Array) -> Array:
    """L⁻¹ for the lower factor of each of many small (k, ..., m, m); NaN for a k that lacks one."""
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverse_factors(each[None]) for each in matrices])
