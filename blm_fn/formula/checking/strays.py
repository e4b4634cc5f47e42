"""Checks for single rows that dominate a fit or lie far from it, and for heavy tails."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from blm_fn._digits import decimals_for, rounded, significant
from blm_fn._record import Array, replaced
from blm_fn.conjugate import coefficients_of, weighted_of
from blm_fn.distributions.pointwise import centre
from blm_fn.errors import BlmError, quietly
from blm_fn.formula.checking.cases import FEWEST_DF, Case, Finding
from blm_fn.formula.checking.peeling import Peeled
from blm_fn.formula.checking.rows import rows_in_words
from blm_fn.formula.fitting.model import AnyPosterior
from blm_fn.formula.language.frames import Frame
from blm_fn.formula.reporting.report import errors_of
from blm_fn.linalg import triangular
from blm_fn.noise.arguments import all_weights

_WORTH_SAYING = 0.5
"""A change of an estimate, in standard errors, that a note quotes."""

_GRAVE = 2.0
"""A change, in standard errors, for which rows are named even if many others lie far out too."""

_SMALLER = 0.9
"""A note quotes the ratio of the noise's sd without the rows, if it is below this."""

_DISTORTED = 0.6
"""Below this ratio, the stray rows have spoilt the learnt parameters, and so the later checks."""

_FEWEST_OTHERS = 5

_GLARING = 7.0
"""A studentized residual that is worth a note even if it changes nothing."""

_OVERWHELMING = 50.0
"""The information that one row has on a coefficient, over that of all the others."""

_NORMAL_MEAN = math.sqrt(2 / math.pi)
"""Geary's ratio, the residuals' mean size over their sd, for normal errors."""

_NORMAL_SD = math.sqrt(1 - 3 / math.pi)
"""The standard error of Geary's ratio for normal errors, times √n."""

_HEAVY = 0.75
"""Geary's ratio under a t with about 6 df."""

_SURE = 3.0
"""The standard errors by which Geary's ratio must fall."""

_SKEWED = 0.75
"""A skewness that is worth a note."""

_SURELY_SKEWED = 3.5
"""The standard errors by which the skewness must be above 0."""


class _Without(NamedTuple):
    """A fit without some rows."""

    estimates: Array  # of the coefficients that are checked
    errors: Array
    sd_ratio: float  # of its noise to the whole fit's


def _downdated(case: Case) -> _Without:
    """Exact, if nothing was learnt of Σ."""
    deletion, peeled = case.deletion, case.peeled
    estimates = deletion.solution.mean() + deletion.shift(peeled.changes())
    C = peeled.C[list(peeled.rows)]
    lost = np.linalg.solve(C, deletion.loadings[list(peeled.rows)] @ case.directions)
    errors = peeled.sd * triangular.column_norms(np.vstack([case.directions, lost]))
    places = list(case.coefficients.values())
    return _Without(estimates[places], errors, peeled.sd / Peeled.of(deletion).sd)


def _noise_sd(posterior: AnyPosterior) -> float:
    weighted = weighted_of(posterior)
    return float(weighted.weights @ weighted.members.cores.noise_laws().scales)


def _refitted(case: Case) -> _Without:
    """Stray rows distort the parameters too, so those are learnt again, by tuning if possible."""
    encoder = case.model.encoder
    is_kept = encoder.kept.copy()
    is_kept[np.flatnonzero(encoder.kept)[list(case.peeled.rows)]] = False
    call = case.call if case.call.laws else replaced(case.call, method="tune")
    with quietly():
        weights = [*all_weights(call.noise), is_kept.astype(float)]
        frame = Frame(call.parsed, encoder.columns, "drop", weights, case.matrix.encoding)
        _, posterior = call.fitted(frame, frame.design(*frame.fixed_layout()))
    law = coefficients_of(posterior).marginal(list(case.coefficients) or None)
    ratio = _noise_sd(posterior) / _noise_sd(case.posterior)
    return _Without(centre(law), errors_of(law), ratio)


def _largest_change(case: Case, without: _Without) -> tuple[float, str]:
    """The coefficient that moves most without some rows: by how many errors, and in words."""
    if not case.coefficients:
        return 0.0, ""
    before = weighted_of(case.posterior).mean()[list(case.coefficients.values())]
    sizes = np.abs(without.estimates - before) / without.errors
    j = case.gravest(sizes, _WORTH_SAYING)
    change = abs(without.estimates[j] - before[j])
    old = rounded(before[j], decimals_for(change, before[j]))
    new = rounded(
        without.estimates[j],
        decimals_for(np.fmin(change, 4 * without.errors[j]), without.estimates[j]),
    )
    return float(sizes[j]), f"{list(case.coefficients)[j]} would go from {old} to {new}"


def far_rows(case: Case) -> Finding | None:
    """Rows that the others predict badly. If there are many, the tails are heavy instead."""
    peeled = case.peeled
    if not peeled.rows:
        return None
    without = _downdated(case)
    size, change = _largest_change(case, without)
    if peeled.has_more and size < _GRAVE:
        return None
    is_learnt = bool(case.model.tuned or weighted_of(case.posterior).learnt.names)
    if is_learnt and (size >= _WORTH_SAYING or without.sd_ratio < _SMALLER):
        with contextlib.suppress(BlmError):  # the other rows may not determine the model
            without = _refitted(case)
        size, change = _largest_change(case, without)
    changes = [change] * (size >= _WORTH_SAYING)
    if without.sd_ratio < _SMALLER and not case.model.has_known_errors:
        about = "about " * is_learnt
        changes.append(
            f"the noise's sd would be {about}{significant(without.sd_ratio, 2)} times as large"
        )
    if not changes and np.abs(peeled.distances()).max() < _GLARING:
        return None
    rows = tuple(sorted(peeled.rows))
    is_one = len(rows) == 1
    subject = rows_in_words(case.model.sites.labels, rows, "Row")
    lie = f"{'lies' if is_one else 'lie'} far from the fit of the other rows"
    among = ", and so do others" * peeled.has_more
    effect = ", and ".join(changes) or "the estimates would change little"
    text = f"{subject} {lie}{among}: without {'it' if is_one else 'them'}, {effect}."
    return Finding(f"{text} {_remedy(is_one)}", rows, is_learnt and without.sd_ratio < _DISTORTED)


def deciding_row(case: Case) -> Finding | None:
    """A row that alone decides the slope of a number, as a code such as 999999 does."""
    deletion = case.deletion
    rows = np.flatnonzero(deletion.is_sole)
    if not (len(rows) and case.coefficients) or case.peeled.df < _FEWEST_OTHERS:
        return None
    shares = (deletion.loadings[rows] @ case.unit_directions) ** 2 / deletion.whole[rows, None]
    levels = case.matrix.encoding.levels
    numeric = [term.name for term in case.matrix.terms if levels.keys().isdisjoint(term.factors)]
    for place, j in np.argwhere(shares > 1 / 2):
        if (name := list(case.coefficients)[j]) in numeric:
            row = int(rows[place])
            value = case.model.sites.X[row, case.coefficients[name]]
            if value != 1:  # or else it is that row's own dummy
                subject = rows_in_words(case.model.sites.labels, [row], "Row")
                return Finding(
                    f"{subject} dominates the fit: its value of {value:.10g} alone decides the "
                    f"slope of {name}. Correct it if it is a mistake or a code for a gap.",
                    (row,),
                    is_final=True,
                )
    return None


def _remedy(is_one: bool) -> str:
    if is_one:
        return "Correct it if it is a mistake, or else report the fit with and without it."
    return "Correct any mistakes, or else report the fit with and without them."


def dominant_row(case: Case) -> Finding | None:
    """A row that agrees with the others only because it is so far out, as a row of totals may."""
    deletion = case.deletion
    odds = np.where(case.peeled.has_residual, deletion.leverage_odds, 0.0)
    row = int(np.argmax(odds))
    if odds[row] < _OVERWHELMING or case.peeled.df < FEWEST_DF or not case.coefficients:
        return None
    gains = (deletion.loadings[row] @ case.unit_directions) ** 2 / deletion.diagonal[row]
    if gains.max() < _OVERWHELMING:
        return None
    subject = rows_in_words(case.model.sites.labels, [row], "Row")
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
