"""Read distributions off a solved state."""

from __future__ import annotations

from typing import Any

import numpy as np

from blm_fn._record import Array
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.student import student
from blm_fn.engine.rows import Rows, Targets
from blm_fn.engine.state import Solution
from blm_fn.linalg import compensated
from blm_fn.linalg.covariance import Woodbury
from blm_fn.linalg.triangular import column_norms, row_squares

_BLOCK_ENTRIES = 2**16


def fitted(solution: Solution, T: Array) -> Array:
    """Tθₙ, in extended precision if its terms cancel."""
    high, low, _ = solution.minimum
    theta = high + low
    values: Array = np.einsum("ij,j->i", T, theta)
    if len(T) and np.einsum("ij,j->i", np.abs(T), np.abs(theta)).max() > 1e3 * np.abs(values).max():
        return -compensated.residual(np.zeros(len(T)), T, (high, low))[0]
    return values


def moments(solution: Solution, T: Array, variances: Array | None = None) -> tuple[Array, Array]:
    """Tθₙ and √(variances + diag(TAₙ⁻¹T′)), a block of rows at a time."""
    loc = np.empty(len(T))
    spread = np.empty(len(T))
    step = max(_BLOCK_ENTRIES // T.shape[1], 64)
    for start in range(0, len(T), step):
        rows = slice(start, start + step)
        loadings = solution.loadings(T[rows])
        squares = row_squares(loadings) + (0.0 if variances is None else variances[rows])
        loc[rows] = fitted(solution, T[rows])
        spread[rows] = np.sqrt(squares)
        if (extreme := (squares < 1e-290) | (squares > 1e290)).any():
            spread[rows][extreme] = column_norms(loadings[extreme].T)
    return loc, spread


def observation_law(solution: Solution, targets: Targets, joint: bool) -> Any:
    """The law of shift + Xθ + N(0, covariance/λ)."""
    X, shift, covariance, labels = targets
    if not joint:
        loc, spread = moments(solution, X, covariance.diagonal())
        unit, df = solution.noise_law()
        return student(loc + shift, unit * spread, df, (labels,))
    loadings = solution.loadings(X)
    structure = Woodbury(covariance, loadings) if loadings.size else covariance
    return joint_student(fitted(solution, X) + shift, structure, *solution.noise_law(), labels)


def residuals(solution: Solution, rows: Rows) -> Array:
    """y − Xθₙ as a column, free of cancellation."""
    return compensated.residual(rows.y, rows.X, solution.minimum[:2])[0][:, None]
