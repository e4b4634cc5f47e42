"""More rows for a fit, and a fit without its rows."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np

from blm_fn._record import Data, replaced
from blm_fn.conjugate import Average, Belief, weighted_of
from blm_fn.errors import BlmError, InputError, guarded, quietly, warn, warnings_so_far
from blm_fn.formula.fits import (
    Fit,
    anchor_in,
    call_of,
    digest_of,
    model_of,
    residual_cautions,
    robustness_of,
    sketches_of,
    warnings_of,
)
from blm_fn.formula.fitting.absorption import absorbed, residual_root
from blm_fn.formula.fitting.digests import DescribedNoise, Digest
from blm_fn.formula.fitting.model import FormulaModel
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.design import Encoding, lags_of, matrix_of
from blm_fn.formula.language.evaluation import may_pool
from blm_fn.formula.language.frames import Frame
from blm_fn.formula.language.inverses import turns_back
from blm_fn.formula.language.sketches import Sketch, merged_sketch, sketch_of
from blm_fn.formula.language.tallies import Tally
from blm_fn.formula.language.variables import Columns, variables_of
from blm_fn.formula.robustness import robust
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.inputs.text import respelt, warn_of_flaws
from blm_fn.learning.wide import Wide
from blm_fn.noise.arguments import all_weights, is_independent, names_its_groups, size_of

_MOST_WARNINGS = 20
"""A compact fit keeps only its first warnings, so that its size does not grow."""

_OF_EARLIER_ROWS = "In the rows from before the fit was compact: "


def _no_rows(columns: Columns) -> Columns:
    read = {name: column.rows(np.arange(0)) for name, column in columns.read.items()}
    return Columns(read, None, tuple(read))


def _without_rows(model: FormulaModel, offset: float) -> FormulaModel:
    """A model that has only what it needs to read new rows. `offset` is its rows' mean offset."""
    none = np.arange(0)
    no_rows = np.zeros(0, dtype=bool)
    encoder = model.encoder
    matrix = matrix_of(encoder.design)
    variables = matrix.variables.some(np.zeros(len(matrix.y), dtype=bool))._replace(kept=no_rows)
    curves = tuple(curve.without_rows() for curve in encoder.curves)
    encoding = matrix.encoding._replace(curves=curves, fitted=variables.only(()))
    rows = {"values": matrix.values[none], "y": matrix.y[none], "variables": variables}
    matrix = replaced(matrix, **rows, encoding=encoding, offset=offset, is_compact=True)
    encoder = replaced(
        encoder,
        design=replaced(encoder.design, _matrix=matrix),
        kept=no_rows,
        columns=_no_rows(encoder.columns),
        sources=(),
    )
    return replaced(model, encoder=encoder, sites=model.sites.emptied(), clock=None)


def _why_pooling(frame: Frame) -> str | None:
    if not (pooling := [factor.text for factor in frame.pooling_factors()]):
        return None
    return (
        f"{scalars.listing(pooling)} depends on the other rows. Add it to the table as a column, "
        "or write a form that does not, such as center(x), or a date with its format="
    )


def _why_not_compact(fit: Fit) -> str | None:
    model = model_of(fit)
    encoding = matrix_of(fit.design).encoding
    if model.groups:
        return "each group's effects are worked out from its rows"
    if names_its_groups(model.noise):
        return "its noise predicts a new row from the fitted rows of its group"
    if robustness_of(fit) is not None:
        return "the df of each robust interval come from the rows"
    if isinstance(weighted_of(fit.posterior).members, Wide):
        return "with more columns than rows, its posterior is kept in terms of the rows"
    call = call_of(fit)
    if any(may_pool(factor, call.parsed.context) for factor in call.parsed.factors):
        with quietly():
            return _why_pooling(call.frame(model.encoder.columns, "drop", encoding))
    return None


@guarded
def compact(fit: Fit) -> Fit:
    """The fit without its rows, for serving, for streams, and for data that must not leave with it.

    It predicts, and gives its report, means and differences. If nothing was tuned or integrated, it
    also takes more rows by `update`. A fit that needs its rows, as under effects, is refused.

    >>> from blm_fn import formula
    >>> small = compact(formula.fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]}))
    >>> formula.predictive(small, {"x": [3]}).loc.round(9).tolist()
    [8.0]
    """
    model = model_of(fit)
    if model.is_compact:
        return fit
    if reason := _why_not_compact(fit):
        raise InputError(f"This fit cannot do without its rows: {reason}.")
    call = call_of(fit)
    posterior = fit.posterior if model.is_plain else fit.posterior.trend
    try:
        cautions = tuple(residual_cautions(fit))
        r_squared = fit.r_squared
    except BlmError:  # such as too few rows, which the report will say
        cautions, r_squared = (), math.nan
    digest = Digest(
        len(model.sites.y),
        model.response_sums(),
        _defined(r_squared),
        cautions,
        sketches_of(fit),
        _if_small(Tally.of(matrix_of(fit.design))),
        anchor_in(fit),
    )
    if (noise := model.learnt_noise(fit.posterior)) is not None and size_of(noise) is not None:
        described = DescribedNoise.of(noise)
        call = replaced(call, noise=described)
        structures = replaced(model.structures, noise=described)
        model = replaced(
            model, structures=structures, sites=replaced(model.sites, noise_columns=None)
        )
    model = _without_rows(model, float(np.mean(matrix_of(fit.design).offset)))
    return Fit(fit.formula, model.encoder.design, posterior, call, model, warnings_of(fit), digest)


def _if_small(tally: Tally) -> Tally | None:
    return tally if tally.is_small else None


def _defined(r_squared: float) -> float | None:
    return None if math.isnan(r_squared) else r_squared


def _require_updatable(fit: Fit) -> None:
    model = model_of(fit)
    call = call_of(fit)
    if isinstance(call.noise, DescribedNoise) or (call.noise and size_of(call.noise) is not None):
        raise InputError(
            "The fit's noise has values only for the rows that were fitted. To add rows, fit with "
            'a noise that names its columns, as in Weights("w").'
        )
    if not model.is_compact:
        return
    needs_rows = matrix_of(fit.design).require_rows
    if model.tuned or isinstance(fit.posterior, Average):
        needs_rows("Learning the unknown parameters again")
    if not is_independent(model.noise):
        needs_rows("Updating a fit with correlated errors")
    if lags := lags_of(call.parsed.factors):
        needs_rows(scalars.listing(lags))


def _require_known_levels(frame: Frame, earlier: Encoding) -> None:
    """A prior of the user's has no coefficient for a new level."""
    for factor in earlier.factors:
        if new := frame.new_levels(factor, earlier):
            raise InputError(
                f"table has the new levels {scalars.listing(new)} of {factor.text}, and the fit's "
                "prior= has no coefficient for them. List all the levels from the start, as in "
                "C(g, levels=[...]), or leave those rows out."
            )


def _check_labels(frame: Frame, earlier: Encoding, sketches: Mapping[str, Sketch]) -> None:
    """Warn of flaws in a batch's text, which a compact fit can compare only with its levels."""
    said = warnings_so_far()
    for factor in earlier.factors:
        if not (new := frame.new_levels(factor, earlier)):
            continue
        if spelling := respelt(new, earlier.levels[factor.code]):
            warn(f"table has a new level of {factor.text}.{spelling}")
        elif factor.is_name and factor.column is not None:
            warn_of_flaws(sketches[factor.column].values, f"The column {factor.column!r}")
    if warnings_so_far() == said:
        frame.check_text()


def _require_same_types(earlier: Encoding, columns: Columns) -> None:
    """Once a column of integers has a fraction, `astype` would spell its old labels anew."""
    for factor in earlier.factors:
        steps = [node.operation for node in factor.tree.nodes()] if factor.tree else []
        if factor.code not in earlier.levels or ".astype()" not in steps:
            continue
        for name in columns.read.keys() & set(factor.columns.values()):
            was_whole = earlier.specimens[name].values.dtype.kind in "iub"
            if was_whole and columns.read[name].values.dtype.kind == "f":
                raise InputError(
                    f"table's column {name!r} has fractions, and was fitted as integers. That "
                    f"would change the labels of {factor.text}. Fit it as floats from the start."
                )


def _into_compact(fit: Fit, digest: Digest, frame: Frame) -> Fit:
    """A compact fit with a frame's rows absorbed."""
    call = call_of(fit)
    before = model_of(fit)
    if reason := _why_pooling(frame):
        raise InputError(f"A compact fit cannot take these rows: {reason}.")
    design = frame.design(*frame.fixed_layout())
    batch = call.model(frame, design)
    assert isinstance(fit.posterior, Belief)
    model, posterior = absorbed(call, before, fit.posterior, batch, frame)

    matrix = matrix_of(design)
    counts = digest.n, frame.n
    sketches = {
        name: merged_sketch(
            matrix.encoding,
            name,
            old,
            sketch_of(matrix.encoding, name, matrix.variables.columns[name]),
            counts,
        )
        for name, old in digest.sketches.items()
    }
    _check_labels(frame, matrix_of(fit.design).encoding, sketches)
    sums = digest.sums.then(batch.response_sums())
    r_squared = math.nan
    if batch.weights() is not None:
        r_squared = sums.r_squared(residual_root(call.prior_for(model.encoder), posterior))
    cautions = tuple(
        _OF_EARLIER_ROWS + each.removeprefix(_OF_EARLIER_ROWS) for each in digest.cautions
    )
    tally = digest.tally and _if_small(digest.tally.then(Tally.of(matrix)))
    anchor = digest.anchor
    if anchor is not None and not turns_back(call.left_side(batch.encoder).inner(), anchor):
        anchor = None
    digest = Digest(sum(counts), sums, _defined(r_squared), cautions, sketches, tally, anchor)

    offsets = [np.mean(matrix_of(each).offset) for each in (fit.design, design)]
    model = _without_rows(model, float(np.average(offsets, weights=counts)))
    model = _with_dropped(model, before.encoder.dropped)
    warnings = tuple(dict.fromkeys([*warnings_of(fit), *warnings_so_far()]))[:_MOST_WARNINGS]
    return Fit(fit.formula, model.encoder.design, posterior, call, model, warnings, digest)


def _with_dropped(model: FormulaModel, more: int) -> FormulaModel:
    return replaced(model, encoder=replaced(model.encoder, dropped=model.encoder.dropped + more))


def _refitted(fit: Fit, frame: Frame, source: Source) -> Fit:
    """A fit of a frame that has all the rows, of which the last came from a `source`."""
    call = call_of(fit)
    design = frame.design(*frame.fixed_layout())
    model, posterior = call.fitted(frame, design)
    model = model.with_sources([*model_of(fit).encoder.sources, source])
    warnings = tuple(dict.fromkeys([*call.parsed.warnings, *warnings_so_far()]))
    whole = Fit(fit.formula, design, posterior, call, model, warnings)
    if (options := robustness_of(fit)) is None:
        return whole
    return robust(whole, options.clusters, lags=options.lags)


@guarded
def update(fit: Fit, table: Data, *, missing: Missing = "raise") -> Fit:
    """The fit of its own rows and then a table's, so that `reduce(update, batches, first)` folds.

    The first fit's centres, knots and baselines stay. A new level adds its columns, unless the fit
    has a `prior` of yours. Unknown parameters are learnt again, by the fit's own method.

    >>> from blm_fn import formula
    >>> first = formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")})
    >>> update(first, {"y": [4, 2], "g": ["c", "a"]}).coefficients.labels
    ('Intercept', 'g[T.b]', 'g[T.c]')
    """
    model = model_of(fit)
    call = call_of(fit)
    _require_updatable(fit)
    batch = call.parsed.read(table)
    unlagged = tuple(name for name in call.parsed.used if name in batch.read)
    # `missing` applies to the batch alone. The frame below drops gaps, as the old rows may have.
    own = variables_of(batch, unlagged, missing, weights=all_weights(call.noise))
    digest = digest_of(fit)
    if batch.n == 0 or (digest and not own.kept.any()):
        return replaced(fit, _model=_with_dropped(model, own.dropped))
    old = model.encoder.columns
    columns = old.then(batch)
    earlier = matrix_of(fit.design).encoding
    _require_same_types(earlier, columns)
    try:
        frame = call.frame(
            columns._replace(labels=batch.labels) if digest else columns, "drop", earlier
        )
        if call.prior is not None:
            _require_known_levels(frame, earlier)
        if digest is not None:
            return _into_compact(fit, digest, frame)
        return _refitted(fit, frame, Source(table, batch))
    except BlmError as error:  # any row that it names is counted among the old and the new
        if not (old.n and re.search(r"\brow \d", str(error))):
            raise
        count = f"Rows are counted from the first one fitted, so table starts at row {old.n}."
        kind = InputError if isinstance(error, InputError) else type(error)
        raise kind(f"{error} ({count})") from None
