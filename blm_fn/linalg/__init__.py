"""The array kernels under every model, with their arguments checked.

Factors are upper triangular throughout: A = R′R.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, tables
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Diagonal, Woodbury

__all__ = [
    "cholesky",
    "cholesky_downdate",
    "cholesky_update",
    "log_determinant_lemma",
    "woodbury_solve",
]


def _factor_and_rows(factor: ArrayLike, rows: ArrayLike) -> tuple[Array, Array]:
    R = arrays.array(factor, "factor", 2)
    if R.shape[0] != R.shape[1] or R.size == 0 or np.tril(R, -1).any():
        raise InputError(
            f"factor must be square and upper triangular, with A = R'R; got shape {R.shape}. "
            "Transpose a lower factor."
        )
    return R, tables.design(rows, len(R), None, "rows")[0]


def _positive_diagonal(factor: Array) -> Array:
    return factor * np.where(factor.diagonal() < 0, -1.0, 1.0)[:, None] + 0.0


def low_rank_parts(diagonal: ArrayLike, factors: ArrayLike) -> tuple[Array, Array]:
    """The checked (n,) diagonal and (n, k) factors of D + ZZ′."""
    Z = tables.design(factors, None, None, "factors")[0].copy()
    d = arrays.positive(diagonal, "diagonal", 0, 1)
    if d.ndim and len(d) != len(Z):
        raise InputError(f"diagonal has {len(d)} entries, but factors has {len(Z)} rows.")
    return np.broadcast_to(d, len(Z)).copy(), Z


def _woodbury(diagonal: ArrayLike, factors: ArrayLike) -> Woodbury:
    d, Z = low_rank_parts(diagonal, factors)
    return Woodbury(Diagonal(len(d), d), Z)


@guarded
def cholesky(matrix: ArrayLike) -> Array:
    """The upper factor R of a (p, p) positive definite matrix, with R′R = matrix.

    >>> cholesky([[4.0, 2.0], [2.0, 10.0]]).tolist()
    [[2.0, 1.0], [0.0, 3.0]]
    """
    factor, failed = triangular.try_cholesky(arrays.symmetric(matrix, "matrix"))
    if failed is not None:
        raise InputError(f"matrix must be positive definite; it fails at row and column {failed}.")
    return factor


@guarded
def cholesky_update(factor: ArrayLike, rows: ArrayLike) -> Array:
    """The factor of R′R + rows′rows, for a (p, p) factor and (m, p) rows, in O(mp²).

    >>> cholesky_update([[3.0]], [[4.0]]).tolist()
    [[5.0]]
    """
    R, added = _factor_and_rows(factor, rows)
    return _positive_diagonal(triangular.append_rows(R, added) if len(added) else R)


@guarded
def cholesky_downdate(factor: ArrayLike, rows: ArrayLike) -> Array:
    """The factor of R′R − rows′rows; a `NumericalError` if that is not positive definite.

    >>> cholesky_downdate([[5.0]], [[4.0]]).round(12).tolist()
    [[3.0]]
    """
    R, removed = _factor_and_rows(factor, rows)
    if not R.diagonal().all():
        raise InputError("factor has a zero on its diagonal, so nothing can be removed from it.")
    return _positive_diagonal(triangular.remove_rows(R, removed))


@guarded
def woodbury_solve(diagonal: ArrayLike, factors: ArrayLike, rhs: ArrayLike) -> Array:
    """(D + ZZ′)⁻¹rhs = D⁻¹rhs − D⁻¹Z(I + Z′D⁻¹Z)⁻¹Z′D⁻¹rhs, in O(nk²).

    `diagonal` is a number or (n,), `factors` is (n, k), and `rhs` is (n,) or (n, m).

    >>> woodbury_solve(1.0, [[1.0], [1.0]], [3.0, 3.0]).round(12).tolist()
    [1.0, 1.0]
    """
    matrix = _woodbury(diagonal, factors)
    b = arrays.array(rhs, "rhs", 1, 2)
    if len(b) != len(matrix.factors):
        raise InputError(f"rhs has {len(b)} rows, but factors has {len(matrix.factors)}.")
    return matrix.solve(b[:, None])[:, 0] if b.ndim == 1 else matrix.solve(b)


@guarded
def log_determinant_lemma(diagonal: ArrayLike, factors: ArrayLike) -> float:
    """log|D + ZZ′| = log|D| + log|I + Z′D⁻¹Z|, in O(nk²). Shapes as for `woodbury_solve`.

    >>> round(log_determinant_lemma(1.0, [[1.0], [1.0]]), 6)  # log 3
    1.098612
    """
    return _woodbury(diagonal, factors).log_det()


def read_covariance(value: ArrayLike, size: int, name: str) -> Array:
    """Read a semidefinite matrix that is given as a number, a diagonal or a full matrix."""
    if (values := arrays.floats(value, name)).shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} must be a number, a diagonal ({size},) or a matrix ({size}, {size}); "
            f"got shape {values.shape}."
        )
    if values.ndim < 2:
        return np.diag(np.broadcast_to(arrays.positive(values, name, or_zero=True), size))
    matrix = arrays.symmetric(value, name)
    triangular.semidefinite_root(matrix, name)
    return matrix
