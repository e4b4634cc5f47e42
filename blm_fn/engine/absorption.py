"""Add rows to a state, by the fastest route that loses no digits."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import ddot
from scipy.linalg.lapack import dtpqrt

from blm_fn._record import Array
from blm_fn.engine.factor import Factor, combine, conditioning, is_regular, recentred
from blm_fn.engine.notes import whitened_products
from blm_fn.engine.refine import Minimum, good_enough, refine
from blm_fn.engine.rows import Rows
from blm_fn.engine.state import State, with_log_det, with_notes
from blm_fn.engine.summary import summarize
from blm_fn.errors import out_of_range
from blm_fn.linalg import triangular

_FEW_ENTRIES = 2**12

_RECENTRING_PERIOD = 1000
_EARLY_RECENTRING = frozenset(6 * 2**k - 1 for k in range(7))
"""A fold's rounding piles up in proportion to z, so its origin is moved now and then."""


def absorb_row(state: State, x: Array, y: float) -> State:
    """Absorb one row of unit variance. This is a fold's inner loop, so it is spelt out."""
    (triangle, origin), n, names, ledger, _, removed = state
    p = len(origin)
    if (n + 1) % _RECENTRING_PERIOD == 0 or n in _EARLY_RECENTRING:
        triangle, origin = recentred(state.factor, n)
        origin.setflags(write=False)
    # The first term, usually the intercept, goes first: it cancels a large y exactly.
    # ddot takes (x, y, n, offx, incx, offy); as keywords they would cost a tenth of the update.
    first = x.item(0)
    rest = ddot(x, origin, p - 1, 1, 1, 1) if p > 1 else 0.0
    residual = y - first * origin.item(0) - rest
    if n == 0 and first == 1 and abs(triangle[0, 0]) <= 1:
        # The first y tells more about the intercept than the prior did: measure from there.
        triangle, origin, before = triangle.copy("F"), origin.copy(), origin[0]
        origin[0] += residual
        origin.setflags(write=False)
        triangle[0, p] -= triangle[0, 0] * (origin[0] - before)
        residual = y - origin.item(0) - rest
    row = np.empty((1, p + 1))
    row[0, :p] = x
    row[0, p] = residual
    triangle = dtpqrt(0, 4 if p > 2 else 1, triangle, row)[0]
    if not abs(triangle[p, p]) < np.inf:
        raise out_of_range("update")
    triangle.setflags(False)
    return State(Factor(triangle, origin), n + 1, names, ledger, None, removed)


def whitened_about(rows: Rows, origin: Array) -> Array:
    """The whitened [X, y − X·origin], for rows that are few."""
    residuals = rows.y - rows.X[:, 0] * origin[0] - rows.X[:, 1:] @ origin[1:]
    return rows.covariance.whiten(np.column_stack([rows.X, residuals]))


def noted(state: State, rows: Rows, without: Factor, with_them: Factor, sign: int = 1) -> State:
    """The state, with a note of the Σ of rows that have been added, or removed if `sign` is −1."""
    if rows.independent and rows.unconditioned is None:
        return state
    notes = state.ledger.notes
    excess = None
    if notes.flatness is not None and notes.flatness.columns:
        with np.errstate(all="ignore"):
            excess = sign * rows.excess(whitened_products(with_them) - whitened_products(without))
    return with_notes(state, notes.after_rows(rows.weighted, excess))


def _refined(prior: Factor, rows: Rows, factor: Factor, error: float, n: int) -> Minimum | None:
    state = conditioning(factor.R, n)
    if state is None or not is_regular(state, n) or good_enough(factor, state, error, len(rows.y)):
        return None
    return refine(prior, rows, factor, state)


def absorb_rows(state: State, rows: Rows, *, refined: bool = True) -> State:
    """Absorb at least one row. Unless `refined`, the result has QR's accuracy and no more."""
    n = len(rows.y)
    prior = state.factor
    if n == 1 and rows.independent and rows.unconditioned is None:
        rows.require_finite()
        return absorb_row(state._replace(names=rows.names), rows.X[0], float(rows.y[0]))
    minimum = None
    # Refinement cannot undo the rounding already in the factor, so it is worth its cost only
    # when the new rows are the majority.
    if n <= state.n and rows.X.size <= _FEW_ENTRIES:
        rows.require_finite()
        added = whitened_about(rows, prior.origin)
        factor = Factor(triangular.append_rows(prior.triangle, added), prior.origin)
    else:
        summary = summarize(rows)
        factor = combine(prior, summary.factor)
        if refined and n > state.n:
            minimum = _refined(prior, rows, factor, summary.error, state.n + n)
    return _with_rows(state, rows, factor, minimum)


def absorb_summary(state: State, rows: Rows, summary: Factor) -> State:
    """`absorb_rows`, unrefined, for rows whose factor is at hand."""
    return _with_rows(state, rows, combine(state.factor, summary), None)


def absorb_whitened(state: State, factor: Factor, n: int, log_det: float, products: Array) -> State:
    """Absorb n weighted rows that are known by their factor, their log|Σ| and their plain X′y."""
    total = combine(state.factor, factor)
    if not np.isfinite(total.triangle).all():
        raise out_of_range("update")
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(products - whitened_products(factor), posinf=0.0, neginf=0.0)
    ledger = with_log_det(state.ledger, log_det)._replace(
        notes=state.ledger.notes.after_rows(True, excess)
    )
    return State(total, state.n + n, state.names, ledger, None, state.removed)


def _with_rows(state: State, rows: Rows, factor: Factor, minimum: Minimum | None) -> State:
    if not np.isfinite(factor.triangle).all():
        raise out_of_range("update")
    ledger = with_log_det(state.ledger, rows.covariance.log_det())
    result = State(factor, state.n + len(rows.y), rows.names, ledger, minimum, state.removed)
    return noted(result, rows, state.factor, factor)
