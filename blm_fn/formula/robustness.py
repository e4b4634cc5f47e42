"""Robust intervals for a formula's fit."""

from __future__ import annotations

import numpy as np

from blm_fn._record import Indices, replaced
from blm_fn.conjugate import weighted_of
from blm_fn.conjugate.sandwiches import sandwiched
from blm_fn.engine import Rows
from blm_fn.errors import InputError, guarded, warnings_so_far
from blm_fn.formula.fits import Fit, model_of, warnings_of
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.formula.fitting.sources import column_of
from blm_fn.formula.language.design import matrix_of
from blm_fn.inputs import scalars
from blm_fn.inputs.levels import read_levels
from blm_fn.inputs.text import warn_of_flaws
from blm_fn.linalg.covariance import Diagonal


def _cluster_codes(encoder: Encoder, name: str) -> Indices:
    scalars.instance(name, str, "clusters", "the name of a column")
    column = column_of(encoder.sources, name)
    if len(column.gaps) != len(encoder.kept):
        raise InputError(f"The column {name!r} must have a label for each of the table's rows.")
    if (gaps := column.gaps & encoder.kept).any():
        raise InputError(
            f"table at row {np.argmax(gaps)}, column {name!r} is missing, so it has no cluster. "
            "Drop such rows before the fit."
        )
    warn_of_flaws(column.within(encoder.kept), f"The column {name!r}")
    return read_levels(column if encoder.kept.all() else column.rows(encoder.kept), name)[1]


@guarded
def robust(fit: Fit, clusters: str | None = None) -> Fit:
    """The fit, with intervals that allow unequal variances, and any covariance within `clusters`.

    It must be by least squares, weighted or not. `clusters` names a column of its table. The
    report, `terms`, `marginal`, `latent`, `means` and `differences` then follow `blm.robust`.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 2, 3, 2, 5, 8, 11], "g": list("aaabbbb")})
    >>> robust(fit).terms.values[0, 0].round(3).item()  # Welch's t, squared
    4.959
    """
    model = model_of(fit)
    encoder = model.encoder
    matrix_of(fit.design).require_rows("robust")
    if (weights := model.least_squares_weights(fit.posterior)) is None:
        raise InputError(
            "robust serves fits by least squares, weighted or not, and this one has effects, "
            "smooths, priors or a model of its errors. Either fit it without those and pass "
            "clusters=, or model unequal variances with noise=Spread(...)."
        )
    codes = None if clusters is None else _cluster_codes(encoder, clusters)
    y = model.sites.y
    variances = None if (weights == 1).all() else 1 / weights
    rows = Rows(model.sites.X, y, Diagonal(len(y), variances), None)
    scalars.count(len(y), "The number of rows", at_least=rows.X.shape[1] + 1)
    state = weighted_of(fit.posterior).members.specimen()
    coefficients = sandwiched(state, rows, codes, known_variances=model.has_known_errors)
    notes = tuple(dict.fromkeys([*warnings_of(fit), *warnings_so_far()]))
    return replaced(fit, _sandwich=coefficients, _clusters=(clusters,), _warnings=notes)
