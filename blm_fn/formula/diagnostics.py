"""A fit's rows, each judged by the others."""

from __future__ import annotations

import contextlib

import numpy as np

from blm_fn._table import RowTable, Table
from blm_fn.conjugate import Law, left_out
from blm_fn.conjugate.sandwiches import NO_MODEL
from blm_fn.distributions.mixture import studentized
from blm_fn.errors import ImproperError, InputError, guarded
from blm_fn.formula.checking.members import FittedMembers
from blm_fn.formula.checking.rows import Measures, reweighted_mixture
from blm_fn.formula.fits import Fit, model_of, sandwich_of
from blm_fn.formula.language.design import matrix_of

_COLUMNS = "fitted", "residual", "studentized", "leverage", "influence"


@guarded
def loo(fit: Fit) -> Law:
    """Each row's law given all the others, on the scale of the formula's left side.

    It needs no refit. Parameters that were integrated out are reweighted for the row left out,
    and tuned ones keep their values. A row that alone determines a coefficient has NaN.

    >>> from blm_fn import formula
    >>> loo(formula.fit("y ~ 1", {"y": [1, 2, 6]})).loc.round(9).tolist()
    [4.0, 3.5, 1.5]
    """
    model_of(fit)
    if sandwich_of(fit) is not None:
        raise InputError(NO_MODEL)
    found = left_out(fit, lenient=True)
    assert found is not None
    return found[0]


@guarded
def residuals(fit: Fit) -> Table:
    """For each row: `fitted`, `residual`, `studentized`, `leverage` and `influence`.

    For least squares these are R's `fitted`, `resid`, `rstudent`, `hatvalues` and `cooks.distance`.
    In general `fitted` includes the groups' effects, and `studentized` is the row's error when it
    is predicted from the others, over that prediction's scale. A row that alone determines a
    coefficient has NaN for `studentized` and `influence`. `leverage` counts the effects too, but
    `influence` is on the coefficients alone.

    >>> from blm_fn import formula
    >>> residuals(formula.fit("y ~ 1", {"y": [1, 2, 6]})).values[2].round(2).tolist()
    [3.0, 3.0, 5.2, 0.33, 0.96]
    """
    model = model_of(fit)
    members = FittedMembers(model, fit.posterior, "residuals")
    y = model.sites.y
    deletions, weights = members.affordable(len(y))
    laws = []
    means = np.zeros((len(Measures._fields), len(y)))
    with np.errstate(divide="ignore", invalid="ignore"):  # as when the model fits exactly
        for deletion, weight in zip(deletions, weights, strict=True):
            with contextlib.suppress(ImproperError):  # one df cannot spare a row
                laws.append(deletion.law(lenient=True))
            means += weight * np.array(Measures.of(deletion))
        scores = np.full(len(y), np.nan)
        if laws:
            scores = studentized(reweighted_mixture(members, laws, weights), y)
    residual, leverage, influence = means
    fitted = y + matrix_of(fit.design).offset - residual
    values = np.column_stack([fitted, residual, scores, leverage, influence])
    return RowTable.of(model.sites.labels, _COLUMNS, values)
