"""Read distributions off a solved state."""

from __future__ import annotations

from typing import Any

import numpy as np

from blm_fn._record import EPS, Array
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.engine.rows import Rows, Targets
from blm_fn.engine.state import Solution, State, solve
from blm_fn.errors import ImproperError, InputError, NumericalError
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.covariance import Precision, Woodbury
from blm_fn.linalg.triangular import column_norms, row_squares

_BLOCK_ENTRIES = 2**16

_CANCELLED = 1e-9
"""A difference this much smaller than its terms has at most 7 digits left."""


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


def _not_absorbed() -> InputError:
    return InputError(
        "X, y and noise must be rows that the posterior has absorbed, and these are not. "
        "Pass the same ones as to update; for new rows, use predictive."
    )


def leave_one_out(
    state: State, rows: Rows, precision: Precision | None = None, *, lenient: bool = False
) -> StudentT:
    """With P = Σ⁻¹ − Σ⁻¹XAₙ⁻¹X′Σ⁻¹ and g = Σ⁻¹(y − Xθₙ): loc = yᵢ − gᵢ/Pᵢᵢ, variance ∝ 1/Pᵢᵢ.

    A `precision` takes the place of the rows' own Σ. A row that alone determines a coefficient is
    an error, or if `lenient`, has NaN.
    """
    precision = rows.covariance if precision is None else precision
    if len(rows.y) > state.n - state.ledger.n:
        raise _not_absorbed()
    solution = solve(state)
    solution.require_determined()
    unit, df = Solution(state._replace(n=state.n - 1), solution.minimum, None).noise_law()
    if len(rows.y) == 0:
        return student(np.zeros(0), np.zeros(0), df, (rows.labels,))
    whole = precision.precision_diagonal()
    P = whole - row_squares(solution.loadings(precision.solve(rows.X)))
    r = residuals(solution, rows)
    g = precision.solve(r)[:, 0]
    # How far rounding in the factor may have moved the whitened residuals.
    lengths = triangular.column_norms(state.factor.R)
    blur = 64 * EPS * np.sqrt(state.n) * (lengths @ np.abs(solution.mean()))
    rho = solution.minimum.rho
    if (-1e-3 * whole > P).any() or np.sqrt(abs(r[:, 0] @ g)) > rho * (1 + 1e-6) + blur:
        raise _not_absorbed()
    if (is_sole := _CANCELLED * whole >= P).any() and not lenient:
        kind = ImproperError if state.ledger.flat else NumericalError
        raise kind(
            f"Row {np.argmax(is_sole)} alone determines some combination of the coefficients, or "
            "so nearly that rounding would decide its prediction. Use a firmer prior, or leave "
            "that row out of X and y here."
        )
    P = np.where(is_sole, whole, P)
    g = np.where(is_sole, 0.0, g)
    scale = unit / np.sqrt(P)
    if state.ledger.noise_precision is None and unit > 0:
        kept = 1 - (g / unit) ** 2 / P / df  # βₙ without the row, over βₙ with it
        if (lost := kept <= _CANCELLED).any() and rho > blur:
            raise NumericalError(
                f"Row {np.argmax(lost)} holds nearly all of the residual sum of squares, so its "
                "leave-one-out scale would be rounding error. Refit without that outlier."
            )
        scale *= np.sqrt(np.maximum(kept, 0.0))
    return with_gaps(student(rows.y - g / P, scale, df, (rows.labels,)), is_sole)
