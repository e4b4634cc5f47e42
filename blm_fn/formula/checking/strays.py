"""Checks for single rows that dominate a fit or lie far from it, and for heavy tails."""

from __future__ import annotations

import math

import numpy as np

from blm_fn._digits import decimals_for, rounded, significant
from blm_fn.formula.checking.cases import FEWEST_DF, Case, Finding
from blm_fn.formula.checking.peeling import Peeled
from blm_fn.formula.checking.rows import rows_in_words
from blm_fn.linalg import triangular

_WORTH_SAYING, _GRAVE = 0.5, 2.0
"""Changes of an estimate, in its standard errors."""

_GLARING = 7.0
"""A studentized residual that is worth a note even if it changes nothing."""

_OVERWHELMING = 50.0
"""The information that one row has on a coefficient, over that of all the others."""

_NORMAL_MEAN, _NORMAL_SD = math.sqrt(2 / math.pi), math.sqrt(1 - 3 / math.pi)
"""Of Geary's ratio, the mean size of the residuals over their sd. The second is times √n."""

_HEAVY, _SURE = 0.75, 3.0
"""The ratio under a t with about 6 df; and the standard errors by which it must fall."""

_SKEWED, _SURELY_SKEWED = 0.75, 3.5
"""A skewness that is worth a note, and its standard errors."""


def _largest_change(case: Case, without: Peeled) -> tuple[float, str]:
    """The coefficient that moves most without some rows: by how many errors, and in words."""
    if not case.coefficients:
        return 0.0, ""
    places = list(case.coefficients.values())
    before = case.deletion.solution.mean()[places]
    change = case.deletion.shift(without.changes())[places]
    errors = without.sd * triangular.column_norms(case.directions)
    sizes = np.abs(change) / errors
    slopes = np.where([name == "Intercept" for name in case.coefficients], 0.0, sizes)
    j = int(np.argmax(slopes if slopes.max() >= _WORTH_SAYING else sizes))
    decimals = decimals_for(abs(change[j]), before[j])
    old, new = (rounded(value, decimals) for value in (before[j], before[j] + change[j]))
    return float(sizes[j]), f"{list(case.coefficients)[j]} would go from {old} to {new}"


def far_rows(case: Case) -> Finding | None:
    """Rows that the others predict badly. If there are many, the tails are heavy instead."""
    without = case.peeled
    if not without.rows:
        return None
    size, change = _largest_change(case, without)
    if without.has_more and size < _GRAVE:
        return None
    rows = tuple(sorted(without.rows))
    subject = rows_in_words(case.model.sites.labels, rows).replace("row", "Row", 1)
    is_one = len(rows) == 1
    share = without.sd / Peeled.of(case.deletion).sd
    changes = [change] * (size >= _WORTH_SAYING)
    if share < 0.9 and not case.model.has_known_errors:
        changes.append(f"the noise's sd would be {significant(share, 2)} times as large")
    if not changes and np.abs(without.distances()).max() < _GLARING:
        return None
    effect = ", and ".join(changes) or "the estimates would change little"
    lie = "lies far from the fit" if is_one else "lie far from the fit"
    among = ", and so do others" * without.has_more
    them = "it" if is_one else "them"
    return Finding(f"{subject} {lie}{among}: without {them}, {effect}. {_remedy(is_one)}", rows)


def _remedy(is_one: bool) -> str:
    if is_one:
        return "Correct it if it is a mistake, or else report the fit with and without it."
    return "Correct any mistakes, or else report the fit with and without them."


def dominant_row(case: Case) -> Finding | None:
    """A row that agrees with the others only because it is so far out, as a row of totals may."""
    deletion = case.deletion
    odds = np.where(case.peeled.is_left, deletion.whole / deletion.diagonal - 1, 0.0)
    row = int(np.argmax(odds))
    if odds[row] < _OVERWHELMING or case.peeled.df < FEWEST_DF or not case.coefficients:
        return None
    gains = (deletion.loadings[row] @ case.unit_directions) ** 2 / deletion.diagonal[row]
    if gains.max() < _OVERWHELMING:
        return None
    subject = rows_in_words(case.model.sites.labels, [row]).replace("row", "Row", 1)
    name = list(case.coefficients)[np.argmax(gains)]
    return Finding(
        f"{subject} dominates the fit: without it, the error of {name} would be "
        f"{math.sqrt(1 + gains.max()):.0f} times as large. Leave it out if it is a total or a "
        "mistake, or take the log of a column that is very skewed.",
        (row,),
    )


def heavy_tails(case: Case) -> Finding | None:
    """Geary's test, on the rows that are left."""
    if case.peeled.df < FEWEST_DF:
        return None
    z = case.peeled.standardized(case.sample)
    z /= np.sqrt(np.mean(z**2))
    ratio = np.mean(np.abs(z))
    is_sure = ratio < _NORMAL_MEAN - _SURE * _NORMAL_SD / math.sqrt(len(z))
    is_heavy = case.peeled.has_more or (is_sure and ratio < _HEAVY)
    is_skewed = np.mean(z**3) > max(_SKEWED, _SURELY_SKEWED * math.sqrt(6 / len(z)))
    if is_skewed and case.can_take_logs:
        return Finding(
            "The residuals have a long upper tail, which the intervals for new rows miss. Try "
            f"{case.log_of_response} on the left."
        )
    if not is_heavy:
        return None
    return Finding(
        "The residuals have heavier tails than normal ones, so far-out rows sway the estimates and "
        "will be commoner than predicted. Look at plot.quantiles(fit)."
    )
