"""The check for a straight term that misses a curve.

A quadratic spline B of the term's values is offered to the model. It would take b′(B′PB)⁻¹b from
the sum of squares, where b = B′g. That needs no refit, and holds under any Σ.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._digits import significant
from blm_fn._record import Array
from blm_fn.formula.checking.cases import Case, Finding, shared
from blm_fn.formula.language.factors import TermFactor

_FALSE_ALARMS = 0.008
_CLEAR = 0.03
"""The share of the residual sum of squares that a clear curve explains."""

_KNOTS = (1 / 3, 2 / 3)
_FEWEST_DF = 6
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
    middle, unit = np.median(sample), np.ptp(x)
    u = (x - middle) / unit
    low, high = (np.quantile(sample, _KNOTS) - middle) / unit
    parts: Array = np.array([u, np.minimum(u - low, 0.0), np.maximum(u - high, 0.0)])
    return parts.T**2


def _screening_share(x: Array, z: Array) -> float:
    """The share of some residuals that a spline explains, with nothing else in the model."""
    columns = np.column_stack([np.ones(len(x)), (x - x.mean()) / np.ptp(x), _spline(x, x)])
    products = z @ columns
    return float(products @ np.linalg.pinv(columns.T @ columns, 1e-10) @ products / (z @ z))


def _f_test(case: Case, spline: Array) -> tuple[float, float]:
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
    rest = np.where(peeled.has_residual, (peeled.g - curve) / np.sqrt(peeled.diagonal), 0.0)
    weights = np.where(peeled.has_residual, curve / np.sqrt(peeled.diagonal), 0.0)
    by_variances = (weights**2 @ rest**2) / (weights @ weights) / np.mean(rest**2)
    rho = np.clip(rest[1:] @ rest[:-1] / (rest @ rest), 0.0, 0.99)
    rho *= max(weights[1:] @ weights[:-1] / (weights @ weights), 0.0)
    inflation = np.fmax(by_variances, 1.0) * np.fmax((1 + rho) / (1 - rho), 1.0)
    F = squares / count / max(left, 1e-300) / inflation
    return float(special.fdtrc(count, peeled.df - count, F)), squares / peeled.squares


def _written(factor: TermFactor) -> str:
    return f"`{factor.text}`" if factor.is_name and not factor.text.isidentifier() else factor.text


def _remedy(case: Case, factor: TermFactor, values: int) -> str:
    """For a factor with so many distinct values. A smooth cannot be part of an interaction."""
    encoding = case.matrix.encoding
    name = _written(factor)
    if values < _FEWEST_FOR_A_SMOOTH:
        return f"Write C({name}) in its place."
    crossed = (term.factors for term in encoding.terms if factor.code in term.key)
    partners = {each.code: each for factors in crossed for each in factors}
    del partners[factor.code]
    if not partners:
        return f"Write s({name}) in its place."
    (code, partner), *others = partners.items()
    if code in encoding.levels and not others:
        return f"Write s({name}, by={_written(partner)}) in place of it and its interaction."
    return f"Write poly({name}, 3) in its place."


@shared
def _strongest_curve(case: Case) -> tuple[float, Finding | None]:
    """Of the curves that are beyond chance, the one that explains the largest share."""
    if case.peeled.df < _FEWEST_DF:
        return 0.0, None
    terms = _straight_terms(case)
    z = case.peeled.standardized(case.sample)
    curves = []
    for factor, place in terms:
        x = case.matrix.values[:, place]
        sample = x[case.sample]
        is_two_valued = ((sample == sample.min()) | (sample == sample.max())).all()
        if is_two_valued or (case.n > _SCREENED and _screening_share(sample, z) < _CLEAR / 4):
            continue
        tail, share = _f_test(case, _spline(x, sample))
        if tail < _FALSE_ALARMS / len(terms):
            curves.append((share, factor.text, _remedy(case, factor, len(np.unique(sample)))))
    if not curves:
        return 0.0, None
    share, name, remedy = max(curves)
    return share, Finding(
        f"The effect of {name} is not straight: a curve would explain "
        f"{significant(100 * share, 2)}% of what is left. {remedy}"
    )


def missed_curve(case: Case) -> Finding | None:
    """A curve that explains a good part of the residuals."""
    share, finding = _strongest_curve(case)
    return finding if share > _CLEAR else None


def faint_curve(case: Case) -> Finding | None:
    """A curve that is beyond chance, but explains little."""
    return _strongest_curve(case)[1]
