"""The check for neighbouring rows whose residuals are alike.

A coefficient's error, in units of its standard error, is Σuᵢ with uᵢ = cᵢεᵢ, for the whitened
errors ε and its weights c. Correlation adds 2Σuᵢuᵢ₊ₖ to its variance, summed over the lags k.
That is estimated twice: under an AR(1), which is the more precise, and as Newey and West do.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.formula.checking.cases import FEWEST_DF, MOST_ROWS, TOO_NARROW, Case, Finding
from blm_fn.linalg import triangular
from blm_fn.noise.arguments import is_independent, is_serial

_OF_RESIDUALS, _OF_PRODUCTS = 0.008, 0.004
"""The chances of a false alarm from each test."""

_STRONG = 0.25
"""A correlation of the residuals that is worth modelling in any case."""

_MOST_LAGS = 16
_RUNS = 16
"""A long table is sampled as so many runs of consecutive rows."""


def _runs(n: int) -> Indices:
    if n <= MOST_ROWS:
        return np.arange(n)
    length = MOST_ROWS // _RUNS
    starts = np.linspace(0, n - length, _RUNS).astype(np.intp)
    return np.add.outer(starts, np.arange(length)).ravel()


def _whitened(case: Case) -> tuple[Array, Array]:
    """The weights c, (rows, coefficients), and the errors ε, in the order of the series."""
    deletion, peeled = case.deletion, case.peeled
    rows = _runs(case.n)
    c: Array
    if is_independent(case.model.noise):
        sds = np.sqrt(deletion.rows.covariance.diagonal()[rows])
        c = deletion.loadings[rows] @ case.unit_directions * sds[:, None]
        errors = peeled.g[rows] * sds
    else:
        X, changes = deletion.rows.X, peeled.changes()
        lines = X @ triangular.solve(deletion.state.factor.R, case.unit_directions)
        residuals = deletion.residuals + changes - X @ deletion.shift(changes)
        whitened = deletion.whitened(np.column_stack([lines, residuals]))[rows]
        c, errors = whitened[:, :-1], whitened[:, -1]
    return c * math.sqrt(case.n / len(rows)), errors / peeled.sd


def _earlier(values: Array, weights: Array) -> Array:
    """For each row, a weighted sum of the rows just before it."""
    total = np.zeros(values.shape)
    for lag, weight in enumerate(weights, start=1):
        total[lag:] += weight * values[:-lag]
    return total


def _is_sorted(y: Array) -> bool:
    """Sorting by the response alone makes neighbours alike."""
    rises = np.diff(y)
    return bool((rises >= 0).all() or (rises <= 0).all())


def _remedy(case: Case, is_autoregressive: bool) -> str:
    model = case.model
    if is_autoregressive and not is_serial(model.noise):
        if model.groups:
            return (
                f'Try a slope in the effect, or noise=AR1(groups="{model.groups[0]}", times=...).'
            )
        grouped = "an effect" + " or formula.robust(fit, clusters)" * case.can_be_robust
        return f"For a series use noise=AR1(), and for rows in groups use {grouped}."
    if model.groups:
        return "Try a slope in the effect."
    robust = "formula.robust, with lags= for a series or clusters= for groups."
    if is_serial(model.noise):
        return f"If there are several series, give the noise groups=. Or drop it and use {robust}"
    plain = "" if case.can_be_robust else "fit by least squares and "
    return f"AR1() would not mend that, so {plain}use {robust}"


def like_neighbours(case: Case) -> Finding | None:
    """A correlation along the table's order that makes some coefficient's interval too narrow."""
    noise = case.model.noise
    if case.is_robust_to_correlation or not (is_independent(noise) or is_serial(noise)):
        return None
    if case.peeled.df < FEWEST_DF or not case.coefficients or _is_sorted(case.model.sites.y):
        return None
    c, errors = _whitened(case)
    n = len(errors)
    lags = np.arange(1, min(round(2 * n ** (1 / 3)), _MOST_LAGS) + 1)
    rho = (errors[1:] @ errors[:-1]) / (errors @ errors) + 1 / n  # less its bias, about a mean
    is_correlated = special.ndtr(-rho * math.sqrt(n)) < _OF_RESIDUALS
    by_ar = 2 * np.sum(c * _earlier(c, min(rho, 1.0) ** lags), axis=0) * is_correlated

    u = c * errors[:, None]
    pairs = u * _earlier(u, 1 - lags / (len(lags) + 1))
    z = pairs.sum(axis=0) / triangular.column_norms(pairs)
    is_sure = is_correlated | (special.ndtr(-z) < _OF_PRODUCTS / len(z))
    by_lags = np.where(is_sure, 2 * pairs.sum(axis=0), 0.0)

    excess = np.maximum(by_ar, by_lags)
    j = case.gravest(excess, TOO_NARROW**2 - 1)
    if not 1 + excess[j] > TOO_NARROW**2:
        return None
    is_autoregressive = is_correlated and (rho > _STRONG or by_ar[j] > excess[j] / 3)
    return Finding(
        f"Neighbouring rows have like residuals, so the interval of {list(case.coefficients)[j]} "
        f"should be at least {math.sqrt(1 + excess[j]):.1f} times as wide. "
        f"{_remedy(case, bool(is_autoregressive))}"
    )
