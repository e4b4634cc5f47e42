"""The lengths of the rows of R⁻¹, which are the coefficients' sds, without an O(p³) inverse.

When n rows are added to a diagonal precision, every block of R that lies wholly above the diagonal
has rank n at most. Halving R and compressing that block then costs O(np²) in all.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack, qr

from blm_fn._record import EPS, Array
from blm_fn.linalg import triangular
from blm_fn.linalg.triangular import column_norms

_SPARE_RANK = 8
_SMALLEST_HALVED, _COLUMNS_PER_RANK = 256, 6
"""Below either limit, the plain inverse is faster than halving."""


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
    """√diag((R′R)⁻¹), for R with no zero on its diagonal, into which `rank` rows have gone."""
    half = len(R) // 2
    sketch = rank + _SPARE_RANK
    small = len(R) < max(_SMALLEST_HALVED, _COLUMNS_PER_RANK * sketch)
    if small or (parts := _compressed(R[:half, half:], sketch)) is None:
        return column_norms(lapack.dtrtri(R)[0].T)
    first = np.asfortranarray(R[:half, :half])
    second = np.asfortranarray(R[half:, half:])
    # The corner of the inverse is −first⁻¹·U·V′·second⁻¹.
    right = triangular.triangularize(triangular.solve(second, parts[1], transposed=True))
    corner = blas.dgemm(1.0, triangular.solve(first, parts[0]), right, trans_b=1)
    top = np.hypot(inverse_row_norms(first, rank), column_norms(corner.T))
    return np.concatenate([top, inverse_row_norms(second, rank)])
