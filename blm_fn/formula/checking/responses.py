"""Checks of the response as a whole: an exact fit, only two values, and studies that disagree."""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn.conjugate import state_of, weighted_of
from blm_fn.engine import solve
from blm_fn.formula.checking.cases import Case, Finding

_ROUNDING = 1e-14
"""Residuals below this share of the largest |y| are only rounding."""

_FEWEST_OF_TWO_VALUES = 8
"""Rows. Fewer may have only two values by chance."""

_DISAGREEMENT = 0.01
"""The tail of Cochran's Q that is worth a note."""


def exact_fit(case: Case) -> Finding | None:
    """Residuals that are only rounding."""
    y = case.model.sites.y
    line = case.model.encoder.line(case.posterior.trend.mean)
    is_learnt = weighted_of(case.posterior).members.specimen().ledger.noise_precision is None
    if is_learnt and np.abs(y - line).max() <= _ROUNDING * np.abs(y).max():
        return Finding(
            "The model fits exactly, so its errors and tails may be only rounding.", is_final=True
        )
    return None


def two_values(case: Case) -> Finding | None:
    """A response that is a yes or a no."""
    y = case.matrix.y + case.matrix.offset
    low, high = y.min(), y.max()
    if case.n < _FEWEST_OF_TWO_VALUES or low == high or not ((y == low) | (y == high)).all():
        return None
    robust = " For differences of proportions, use formula.robust(fit)."
    return Finding(
        f"The response is only ever {low:g} or {high:g}, and predictions can fall outside those. "
        "For probabilities, use a logistic regression, as in statsmodels."
        + robust
        * (case.can_be_robust and not case.is_robust),
        is_final=True,
    )


def disagreement(case: Case) -> Finding | None:
    """Cochran's Q = r′Σ⁻¹r, at the likeliest Σ, is χ² if the model holds all that varies."""
    if case.is_robust or not case.model.has_known_errors:
        return None
    weighted = weighted_of(case.posterior)
    state = state_of(weighted.members.core(int(np.argmax(weighted.weights))))
    df = state.n - state.p
    if df < 1 or state.ledger.flat < state.p or state.ledger.noise_precision != 1:
        return None
    Q = solve(state).minimum.rho ** 2
    if special.chdtrc(df, Q) >= _DISAGREEMENT:
        return None
    return Finding(
        f"The rows differ more than the model allows (Q = {Q:.1f} on {df} df), so the intervals "
        "may be too narrow. Add an effect for each row, as in (1 | study) or (1 | paper/study)."
    )
