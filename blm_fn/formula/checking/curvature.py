"""The check for a straight term that misses a curve.

A quadratic spline B of the term's values is offered to the model. It would take b′(B′PB)⁻¹b from
the sum of squares, where b = B′g. That needs no refit, and holds under any Σ.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._digits import significant
from blm_fn._record import Array
from blm_fn.formula.checking.cases import FEWEST_DF, Case, Finding, shared
from blm_fn.formula.language.factors import TermFactor

_FALSE_ALARMS = 0.008
_CLEAR = 0.03
"""The share of the residual sum of squares that a clear curve explains."""

_KNOTS = (1 / 3, 2 / 3)
_MOST_TERMS = 24
_FEWEST_FOR_A_SMOOTH = 8

_SCREENED = 2**14
"""In a table with more rows, a term is tried only if a sample of them shows some promise."""


def _straight_terms(case: Case) -> list[tuple[TermFactor, int]]:
    """The numeric factors that are a term of one column, whose variables enter in no other way."""
    encoding = case.matrix.encoding
    factors = encoding.factors
    found = []
    for term in case.matrix.terms:
        own = [factor for factor in factors if factor.code in term.factors]
        if len(own) != 1 or len(term.columns) != 1 or own[0].code in encoding.levels:
            continue
        used = set(own[0].columns.values())
        others = (f for f in factors if f.code != own[0].code and f not in encoding.offsets)
        if len(used) == 1 and not any(used & set(f.columns.values()) for f in others):
            found.append((own[0], case.model.encoder.design.names.index(term.columns[0])))
    return found[:_MOST_TERMS]


def _spline(x: Array, sample: Array) -> Array:
    """The curved columns at x, with knots from a sample of its values."""
    middle, unit = sample.mean(), sample.std()
    u = (x - middle) / unit
    low, high = (np.quantile(sample, _KNOTS) - middle) / unit
    parts: Array = np.array([u, np.minimum(u - low, 0.0), np.maximum(u - high, 0.0)])
    return parts.T**2


def _promise(x: Array, z: Array) -> float:
    """The share of some residuals that a spline explains, with nothing else in the model."""
    columns = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std(), _spline(x, x)])
    products = z @ columns
    return float(products @ np.linalg.pinv(columns.T @ columns, 1e-10) @ products / (z @ z))


def _tested(case: Case, spline: Array) -> tuple[float, float]:
    """An F test's tail, and the share explained. Unequal variances or like neighbours temper it."""
    peeled = case.peeled
    projected = peeled.project(spline)
    sizes, axes = np.linalg.eigh(spline.T @ projected)
    kept = sizes > 1e-9 * np.max(peeled.deletion.whole @ spline**2)
    if not kept.any():
        return 1.0, 0.0
    turn = axes[:, kept] / np.sqrt(sizes[kept])
    scores = peeled.g @ spline @ turn
    count = len(scores)
    squares = scores @ scores
    left = (peeled.squares - squares) / (peeled.df - count)
    curve = projected @ (turn @ scores)
    rest = np.where(peeled.is_left, (peeled.g - curve) / np.sqrt(peeled.diagonal), 0.0)
    weights = np.where(peeled.is_left, curve / np.sqrt(peeled.diagonal), 0.0)
    by_variances = (weights**2 @ rest**2) / (weights @ weights) / np.mean(rest**2)
    rho = np.clip(rest[1:] @ rest[:-1] / (rest @ rest), 0.0, 0.99)
    rho *= max(weights[1:] @ weights[:-1] / (weights @ weights), 0.0)
    inflation = np.fmax(by_variances, 1.0) * np.fmax((1 + rho) / (1 - rho), 1.0)
    F = squares / count / max(left, 1e-300) / inflation
    return float(special.fdtrc(count, peeled.df - count, F)), squares / peeled.squares


@shared
def _clearest(case: Case) -> tuple[float, Finding | None]:
    """Of the curves that are beyond chance, the one that explains the largest share."""
    if case.peeled.df < FEWEST_DF:
        return 0.0, None
    terms = _straight_terms(case)
    z = case.peeled.standardized(case.sample)
    curves = []
    for factor, place in terms:
        x = case.matrix.values[:, place]
        sample = x[case.sample]
        is_two_valued = ((sample == sample.min()) | (sample == sample.max())).all()
        if is_two_valued or (case.n > _SCREENED and _promise(sample, z) < _CLEAR / 4):
            continue
        tail, share = _tested(case, _spline(x, sample))
        if tail < _FALSE_ALARMS / len(terms):
            curves.append((share, factor.text, len(np.unique(sample)), factor.is_name))
    if not curves:
        return 0.0, None
    share, name, values, is_name = max(curves)
    written = f"`{name}`" if is_name and not name.isidentifier() else name
    remedy = f"{'s' if values >= _FEWEST_FOR_A_SMOOTH else 'C'}({written})"
    return share, Finding(
        f"The effect of {name} is not straight: a curve would explain "
        f"{significant(100 * share, 2)}% of what is left. Write {remedy} in its place."
    )


def missed_curve(case: Case) -> Finding | None:
    """A curve that explains a good part of the residuals."""
    share, finding = _clearest(case)
    return finding if share > _CLEAR else None


def faint_curve(case: Case) -> Finding | None:
    """One that explains little, but still puts the line outside its own band."""
    return _clearest(case)[1]
