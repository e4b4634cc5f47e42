"""Take rows back out of a state, while keeping track of the rounding that they leave behind."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas

from blm_fn._record import EPS
from blm_fn.engine.absorption import noted, whitened_about
from blm_fn.engine.factor import Factor, assemble, combine, deficiency, moved
from blm_fn.engine.rows import Rows
from blm_fn.engine.state import State, solve, with_log_det
from blm_fn.errors import ImproperError, InputError, NumericalError
from blm_fn.linalg import triangular

_DOWNDATE_ERROR = 1e-7
"""The estimated relative error in Aₙ or βₙ past which `downdate` refuses."""


class TooFewRows(ImproperError, NumericalError):
    """The rows that would stay do not determine the coefficients. Either base class catches it."""


def _downdate_error(state: State, gross: Factor) -> float:
    """Estimate the relative error that absorbing and removing `gross` has left in a state.

    Each step perturbed the factor by about eps times the columns' lengths at the time. What
    that does to A is measured here against the A that is left.
    """
    factor = state.factor
    ledger = state.ledger
    if deficiency(factor.R, state.n) is not None:
        return math.inf
    inverse = triangular.invert(factor.R)
    lengths = triangular.column_norms(gross.triangle)
    error = EPS * np.linalg.norm(gross.R @ inverse) * np.linalg.norm(lengths[:-1, None] * inverse)
    step = inverse @ factor.z
    residual = blas.dnrm2(gross.triangle[:, -1] - gross.triangle[:, :-1] @ step)
    blur = EPS * (lengths[-1] + lengths[:-1] @ np.abs(step))
    known = ledger.noise_precision
    left = factor.rho**2 + (1 / known if known else 2 * ledger.beta)
    noisy = residual > 1e3 * blur and (known or state.alpha > 0)  # else βₙ is rightly about 0
    return float(max(error, residual * blur / max(left, 1e-300) if noisy else 0.0))


def remove_rows(state: State, rows: Rows) -> State:
    """The state without some of its rows: R′R − X′X by Cholesky, and the residuals' share of ρ²."""
    n = len(rows.y)
    held = state.n - state.ledger.n
    if n > held:
        since = " since it was last discounted" if state.ledger.n else ""
        raise InputError(f"X has {n} rows to remove, but the posterior has absorbed {held}{since}.")
    solve(state).require_determined()
    if state.ledger.n == 0 and held - n < state.ledger.flat:
        raise TooFewRows(
            f"downdate would leave {held - n} row{'s' * (held - n != 1)}, too few to determine the "
            f"{state.ledger.flat} coefficients in which the prior is flat. Keep more rows, add the "
            "new rows before you remove the old, or use a proper prior."
        )
    factor = state.factor
    out = triangular.triangularize(whitened_about(rows, factor.origin))
    X_out = out[:, :-1]
    step = triangular.solve(factor.R, factor.z)
    residual = out[:, -1] - X_out @ step
    R = triangular.remove_rows(factor.R, X_out)
    pull = triangular.solve(R, X_out.T @ residual, transposed=True)
    left = float(factor.rho**2 - residual @ residual - pull @ pull)
    removed = Factor(out, factor.origin)
    if state.removed is not None:
        removed = moved(combine(state.removed, removed), factor.origin)
    rest = assemble(R, factor.origin, R @ step - pull, math.sqrt(max(left, 0.0)))
    ledger = with_log_det(state.ledger, -rows.covariance.log_det())
    result = State(rest, state.n - n, state.names, ledger, None, removed)
    gross = Factor(triangular.append_rows(rest.triangle, removed.triangle), factor.origin)
    if not _downdate_error(result, gross) <= _DOWNDATE_ERROR:
        raise NumericalError(
            "downdate can no longer be accurate: the rows removed so far are too large beside "
            "those that stay, or those barely determine the coefficients. "
            "Refit the rows to keep from the prior."
        )
    reach = blas.dnrm2(gross.triangle[:, -1]) + np.abs(gross.R).max(axis=0) @ np.abs(step)
    if left < -(_DOWNDATE_ERROR * (factor.rho**2 + pull @ pull) + (1e3 * EPS * reach) ** 2):
        raise NumericalError(
            "Removing these rows leaves a negative sum of squares, so they are not rows that the "
            "posterior absorbed. Pass the same X, y and noise as to update."
        )
    return noted(result, rows, rest, factor, -1)
