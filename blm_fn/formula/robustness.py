"""Robust intervals for a formula's fit."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from blm_fn._record import Data, replaced
from blm_fn.conjugate import weighted_of
from blm_fn.conjugate.sandwiches import Sandwiched, lagged, sandwiched, two_way
from blm_fn.engine import Rows
from blm_fn.errors import InputError, guarded, warn, warnings_so_far
from blm_fn.formula.fits import Fit, model_of, warnings_of
from blm_fn.formula.fitting.clusters import Robustness, cluster_codes, labels_column
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.formula.fitting.model import FormulaModel
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.variables import joined, names_of, read_table
from blm_fn.inputs import dates, scalars, tables
from blm_fn.inputs.columns import Column, read_column
from blm_fn.inputs.levels import read_levels
from blm_fn.linalg.covariance import Diagonal


def _read_options(clusters: str | Sequence[str] | None, lags: int | None, n: int) -> Robustness:
    if not isinstance(clusters, str | list | tuple | None):
        raise scalars.wrong_type(clusters, "clusters", "the name of a column, or a list of two")
    names = [] if clusters is None else [clusters] if isinstance(clusters, str) else clusters
    scalars.count(len(names), "The number of columns in clusters", at_most=2)
    if names and lags is not None:
        raise InputError(
            "Give clusters or lags, not both. In a panel, clusters=[unit, time] allows for both "
            "kinds of correlation."
        )
    count = None if lags is None else scalars.count(lags, "lags", at_most=max(n - 2, 0))
    return Robustness(scalars.distinct_names(names, "clusters"), count)


def _are_same(old: Column, new: Column, name: str) -> bool:
    if not np.array_equal(old.gaps, new.gaps):
        return False
    both = joined(old.rows(~old.gaps), new.rows(~new.gaps), name)
    if both.kind == "number":  # a trip through a text file may move the last digit
        first, second = np.split(both.floats(), 2)
        return bool(np.allclose(first, second, rtol=1e-12, atol=0))
    codes = read_levels(both, name)[1].reshape(2, -1)
    return bool((codes[0] == codes[1]).all())


def _with_table(model: FormulaModel, table: Data, clusters: Sequence[str]) -> FormulaModel:
    """The model with another source of columns, once that is seen to hold the same rows."""
    fitted = model.encoder.columns
    shared = [name for name in names_of(table) if name in fitted.read]
    read = read_table(table, [*shared, *(name for name in clusters if name not in fitted.read)])
    if read.n != fitted.n:
        raise InputError(
            f"table must have the {fitted.n:,} rows of the table that was fitted, including any "
            f"that were dropped; got {read.n:,}."
        )
    for name in shared:
        if not _are_same(fitted.read[name], read.read[name], name):
            raise InputError(
                f"table's column {name!r} is not the one that was fitted. Pass the same rows, in "
                "the same order."
            )
    if not shared:
        tables.warn_if_reordered("table", read.labels, fitted.labels)
    return model.with_sources([Source(table, read)])


def _warn_if_out_of_order(encoder: Encoder) -> None:
    """Warn if the table has dates, and none of its columns of dates runs one way."""
    found = {}
    if dates.is_dated(encoder.columns.labels):
        found["The index"] = read_column(encoder.columns.labels, "table")
    for name in encoder.sources[0].date_names():
        with contextlib.suppress(InputError):  # a later batch may lack it
            found[f"The column {name!r}"] = labels_column(encoder, name, "lags")

    def is_in_order(column: Column) -> bool:
        times = column.values[encoder.kept & ~column.gaps]
        return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())

    if found and not any(map(is_in_order, found.values())):
        warn(
            f"{next(iter(found))} holds dates that are out of order, and lags= counts the "
            "table's rows. Sort a series by date before the fit; for a panel, use clusters=."
        )


def _sandwich(fit: Fit, model: FormulaModel, options: Robustness) -> Sandwiched:
    if (weights := model.least_squares_weights(fit.posterior)) is None:
        raise InputError(
            "robust serves fits by least squares, weighted or not, and this one has effects, "
            "smooths, priors or a model of its errors. Either fit it without those and pass "
            "clusters=, or model unequal variances with noise=Spread(...)."
        )
    encoder = model.encoder
    codes = [
        cluster_codes(encoder, labels_column(encoder, name, "clusters"), name)
        for name in options.clusters
    ]
    y = model.sites.y
    variances = None if (weights == 1).all() else 1 / weights
    rows = Rows(model.sites.X, y, Diagonal(len(y), variances), None)
    scalars.count(len(y), "The number of rows", at_least=rows.X.shape[1] + 1)
    state = weighted_of(fit.posterior).members.specimen()
    if options.lags is not None:
        _warn_if_out_of_order(encoder)
        return lagged(state, rows, options.lags)
    if len(codes) == 2:
        return two_way(state, rows, *codes)
    clusters = codes[0] if codes else None
    return sandwiched(state, rows, clusters, known_variances=model.has_known_errors)


@guarded
def robust(
    fit: Fit,
    clusters: str | Sequence[str] | None = None,
    *,
    lags: int | None = None,
    table: Data = None,
) -> Fit:
    """The fit, with intervals that allow unequal variances, and any covariance within `clusters`.

    It must be by least squares, weighted or not. `clusters` names a column of its table, or two.
    `lags` allows instead for correlation between rows up to so many apart, as Newey and West do.
    `table` has the fitted rows again, for a column that the fit did not keep. The report, `terms`,
    `marginal`, `latent`, `means` and `differences` then use these intervals.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 2, 3, 2, 5, 8, 11], "g": list("aaabbbb")})
    >>> robust(fit).terms.values[0, 0].round(3).item()  # Welch's t, squared
    4.959
    """
    model = model_of(fit)
    matrix_of(fit.design).require_rows("robust")
    options = _read_options(clusters, lags, len(model.sites.y))
    if table is not None:
        model = _with_table(model, table, options.clusters)
    sandwich = _sandwich(fit, model, options)
    notes = tuple(dict.fromkeys([*warnings_of(fit), *warnings_so_far()]))
    return replaced(fit, _model=model, _sandwich=sandwich, _robustness=options, _warnings=notes)
