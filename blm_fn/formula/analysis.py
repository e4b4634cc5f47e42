"""A whole analysis from one formula: a thin layer over `build` and the pure verbs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from blm_fn import mixed
from blm_fn._record import Data, Labels, brief, replaced
from blm_fn.conjugate import Belief, state_of
from blm_fn.errors import ImproperError, InputError, guarded, warn, warnings_so_far
from blm_fn.formula.fits import Fit
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.clocks import clock_among
from blm_fn.formula.fitting.encoder import Encoder, with_errors
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.fitting.priors import check_prior, default_prior, given_prior, law_words
from blm_fn.formula.fitting.recoding import warn_if_recoded, with_coding
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.coding import LazyDesign
from blm_fn.formula.language.design import Design, Frame, matrix_of, term_columns
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing, pandas_index
from blm_fn.learning.priors import read_laws
from blm_fn.noise import Noise
from blm_fn.noise.arguments import all_weights, columns_wanted, in_table, warn_if_mispaired
from blm_fn.noise.base import Wanted
from blm_fn.structures import Task
from blm_fn.structures.parameters import read_fixed

_MANY_LEVELS = 10


def _require_repeated_levels(frame: Frame, layout: LazyDesign, smooths: set[str]) -> None:
    for term in term_columns(layout):
        if term.name not in smooths and len(term.columns) >= max(layout.n - 1, _MANY_LEVELS):
            used = (
                name
                for code in term.factors
                for name in frame.factors[code].factor.columns.values()
            )
            remedy = " Text becomes a factor: if it holds dates or numbers, convert it."
            raise ImproperError(
                f"The term {term.name!r} has a column for every row, so nothing is left to learn "
                f"the noise from.{remedy}{frame.variables.why_text(used)}"
            )


def _model(
    frame: Frame, design: Design, labels: Labels, noise: Noise | None, se: str | None
) -> FormulaModel:
    """The model of a table that has been read, before any column is found to be aliased."""
    variables = frame.variables
    layouts = [frame.layout(bar.terms) for bar in frame.notation.bars]
    effects = []
    for bar, (layout, _) in zip(frame.notation.bars, layouts, strict=True):
        intercept = not bar.terms[0].factors
        slopes = layout.names[intercept:]
        effects.append(
            mixed.Effect(bar.group, slopes, intercept=intercept, correlated=bar.correlated)
        )
    structures = mixed.Prior(effects, noise=with_errors(noise, se))
    aliasing = Aliasing.none(len(design.names))
    encodings = tuple(encoding for _, encoding in layouts)
    encoder = Encoder(design, variables.kept, labels, aliasing, variables.dropped, encodings, se)
    sites = encoder.sites(structures, variables, encoder.X, (each.matrix() for each, _ in layouts))
    warn_if_mispaired(sites.fill(structures.noise), variables.labels)
    return FormulaModel(encoder, sites.settle(structures), sites)


def _under_reference_prior(
    model: FormulaModel, task: Task, progress: bool
) -> tuple[FormulaModel, AnyPosterior]:
    """Columns that are aliased with earlier ones are left out."""

    def fitted(aliasing: Aliasing) -> tuple[FormulaModel, AnyPosterior]:
        encoder = replaced(model.encoder, aliasing=aliasing)
        sites = model.sites
        if encoder.aliased:
            sites = replaced(sites, X=sites.X[:, aliasing.kept], names=tuple(encoder.X.columns))
        prior = default_prior(encoder, model.has_known_errors)
        noted = with_coding(prior, matrix_of(encoder.design).encoding)
        return replaced(model, encoder=encoder, sites=sites).fitted(noted, task, progress)

    X = model.sites.X
    proper = {*task.given, *(name for each in model.encoder.shrink.values() for name in each)}
    if model.groups or model.noise is not None or proper:
        return fitted(Aliasing.of(X, np.array([n in proper for n in model.encoder.design.names])))
    # The fit's own factor is that of X, which saves a pass over the rows.
    whole, posterior = fitted(model.encoder.aliasing)
    aliasing = Aliasing.of_factor(state_of(posterior).factor.R, len(X))
    return (whole, posterior) if len(aliasing.kept) == X.shape[1] else fitted(aliasing)


@guarded
def fit(
    formula: str,
    table: Data,
    *,
    prior: Belief | None = None,
    noise: Noise | None = None,
    se: str | None = None,
    priors: Mapping[str, Any] | None = None,
    method: Literal["integrate", "tune"] = "integrate",
    fixed: str | Iterable[str] = (),
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a formula to a table, by default under the reference prior.

    (1 | g), (x | g), (x || g), (0 + x | g) and (1 | a/b) are effects, as in lme4. Their parameters
    and those of `noise` are integrated out, unless `fixed`. With `method="tune"` their best values
    are plugged in instead, which is REML. `noise` names columns, or describes all the table's rows.
    s(x), s(x, by=g), s(x, period=12) and s(x, z) are smooths, and offset(x) is a known part of the
    mean. `se` names a column of known standard errors. `priors` gives laws by name, in their own
    units: a normal one for a coefficient, or any for "sigma", "sd(1 | g)" or another parameter.
    Without a `prior`, a column that is aliased with earlier ones is left out, as in R.

    >>> round(fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]}).r_squared, 3)
    0.893
    """
    if not isinstance(method, str) or method not in ("integrate", "tune"):
        raise InputError(f'method must be "integrate" or "tune"; got {brief(method)}.')
    progress = scalars.flag(progress, "progress")
    laws = read_laws(priors)
    task = Task(read_fixed(fixed), laws if method == "integrate" else None)
    if laws and method == "tune":
        raise InputError('priors need method="integrate", since REML has no place for them.')
    check_prior(prior, se is not None)
    noise = None if noise is None else in_table(noise)
    also = columns_wanted(noise)
    if se is not None:
        scalars.instance(se, str, "se", "the name of a column of standard errors")
        also.append(Wanted(se, "quantity"))
    frame = Frame(formula, table, missing, context, also, all_weights(noise))
    scalars.count(frame.n, "The number of rows", at_least=1)
    layout, encoding = frame.fixed_layout()
    if prior is None and se is None and not laws:
        _require_repeated_levels(frame, layout, {curve.name for curve in encoding.curves})
    design = frame.design(layout, encoding)
    frame.check_text()
    model = _model(frame, design, pandas_index(table), noise, se)
    if encoding.curves and not model.encoder.spans_a_constant():
        warn("A smooth is centred, so with no intercept nothing fits the level of y. Keep it.")
    if prior is None:
        model, posterior = _under_reference_prior(model, task, progress)
    else:
        matched = given_prior(prior, model.encoder)
        warn_if_recoded(prior, frame, encoding)
        model, posterior = model.fitted(with_coding(matched, encoding), task, progress)
    if (series := model.series()) is not None:
        clock = clock_among(frame.term_variables(), series, model.encoder.labels)
        model = replaced(model, clock=clock)
    if model.least_squares_weights(posterior) is not None:
        source = Source(table, frame.variables)
        model = replaced(model, encoder=replaced(model.encoder, source=source))
    words = tuple((name, law_words(law)) for name, law in laws.items())
    return Fit(formula, design, posterior, model, prior is not None, words, warnings_so_far())
