"""The table of the report's checks. To add one, write a function of a `Case` and list it here."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from blm_fn.errors import NumericalError
from blm_fn.formula.checking.cases import Case, Finding
from blm_fn.formula.checking.conflicts import prior_conflict
from blm_fn.formula.checking.curvature import faint_curve, missed_curve
from blm_fn.formula.checking.neighbours import like_neighbours
from blm_fn.formula.checking.responses import disagreement, exact_fit, two_values
from blm_fn.formula.checking.stiffness import stiff_smooth
from blm_fn.formula.checking.strays import deciding_row, dominant_row, far_rows, heavy_tails
from blm_fn.formula.checking.variances import unequal_variances

MOST_FINDINGS = 3

Look: TypeAlias = Callable[[Case], Finding | None]


class Check(NamedTuple):
    """A function that looks for one fault."""

    look: Look
    unless: tuple[Look, ...] = ()  # the checks whose faults would look like this one


CHECKS = (
    Check(exact_fit),
    Check(two_values),
    Check(prior_conflict),
    Check(deciding_row),
    Check(far_rows),
    Check(dominant_row),
    Check(missed_curve),
    Check(stiff_smooth),
    Check(disagreement),
    Check(like_neighbours, unless=(missed_curve, stiff_smooth)),
    Check(unequal_variances, unless=(disagreement,)),
    Check(heavy_tails, unless=(missed_curve, stiff_smooth, unequal_variances)),
    Check(faint_curve, unless=(missed_curve,)),
)
"""The gravest first. Together they raise a false alarm in under 5% of fits."""


_NOT_CHECKED = Finding(
    "The residuals could not be checked in full, since some values are too extreme for float64.",
    is_final=True,
)


def findings(case: Case) -> tuple[Finding, ...]:
    """The gravest faults of a fit."""
    found: dict[Look, Finding] = {}
    for look, unless in CHECKS:
        if any(other in found for other in unless):
            continue
        try:
            with np.errstate(all="ignore"):  # a statistic that is NaN is beyond no threshold
                finding = look(case)
        except (np.linalg.LinAlgError, NumericalError):
            finding = _NOT_CHECKED
        if finding is None:
            continue
        found[look] = finding
        if finding.is_final or len(found) == MOST_FINDINGS:
            break
    return tuple(found.values())
