"""Robust intervals for a formula's fit."""

from __future__ import annotations

from blm_fn._record import replaced
from blm_fn.conjugate import weighted_of
from blm_fn.conjugate.sandwiches import sandwiched
from blm_fn.engine import Rows
from blm_fn.errors import InputError, guarded, warnings_so_far
from blm_fn.formula.fits import Fit, model_of, warnings_of
from blm_fn.formula.fitting.clusters import cluster_codes, labels_column
from blm_fn.formula.language.design import matrix_of
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Diagonal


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
    codes = None
    if clusters is not None:
        scalars.instance(clusters, str, "clusters", "the name of a column")
        codes = cluster_codes(encoder, labels_column(encoder, clusters, "clusters"), clusters)
    y = model.sites.y
    variances = None if (weights == 1).all() else 1 / weights
    rows = Rows(model.sites.X, y, Diagonal(len(y), variances), None)
    scalars.count(len(y), "The number of rows", at_least=rows.X.shape[1] + 1)
    state = weighted_of(fit.posterior).members.specimen()
    coefficients = sandwiched(state, rows, codes, known_variances=model.has_known_errors)
    notes = tuple(dict.fromkeys([*warnings_of(fit), *warnings_so_far()]))
    return replaced(fit, _sandwich=coefficients, _clusters=(clusters,), _warnings=notes)
