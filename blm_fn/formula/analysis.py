"""A whole analysis from one formula: a thin layer over `build` and the pure verbs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from blm_fn._record import Data, brief, replaced
from blm_fn.conjugate import Belief, state_of
from blm_fn.errors import ImproperError, InputError, guarded, warn, warnings_so_far
from blm_fn.formula.fits import Fit
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.grouped import Grouped, with_errors
from blm_fn.formula.fitting.plain import Plain
from blm_fn.formula.fitting.priors import check_prior, default_prior, given_prior, law_words
from blm_fn.formula.fitting.reading import Reading
from blm_fn.formula.fitting.recoding import warn_if_recoded, with_coding
from blm_fn.formula.fitting.route import AnyPosterior, Learning, Route
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.coding import LazyDesign
from blm_fn.formula.language.design import Frame, matrix_of, term_columns
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing, pandas_index
from blm_fn.learning.in_units import read_laws
from blm_fn.noise import Noise
from blm_fn.noise.arguments import all_weights, columns_wanted, in_table, warn_if_mispaired
from blm_fn.noise.base import Wanted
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


def _route(frame: Frame, reading: Reading, noise: Noise | None, se: str | None) -> Route:
    bars = frame.notation.bars
    noise = with_errors(noise, se)
    if not bars and not columns_wanted(noise):
        if not reading.kept.all():
            warn_if_mispaired(noise, reading.labels)
        return Plain(reading, noise)
    slopes = [frame.layout(bar.terms) for bar in bars]
    route = Grouped(reading, noise, bars, tuple(encoding for _, encoding in slopes), se)
    return route.with_rows((layout.matrix() for layout, _ in slopes), frame.variables)


def _under_reference_prior(route: Route, learning: Learning) -> tuple[Route, AnyPosterior]:
    """Columns that are aliased with earlier ones are left out."""

    def fitted(aliasing: Aliasing) -> tuple[Route, AnyPosterior]:
        reading = replaced(route.reading, aliasing=aliasing)
        prior = default_prior(reading, route.has_known_errors)
        noted = with_coding(prior, matrix_of(reading.design).encoding)
        return replaced(route, reading=reading).fitted(noted, learning)

    X = matrix_of(route.reading.design).values
    proper = {*learning.priors, *(name for each in route.reading.shrink.values() for name in each)}
    if route.groups or route.noise is not None or proper:
        return fitted(Aliasing.of(X, np.array([n in proper for n in route.reading.design.names])))
    # The fit's own factor is that of X, which saves a pass over the rows.
    whole, posterior = fitted(route.reading.aliasing)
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
    learning = Learning(
        method, read_fixed(fixed), scalars.flag(progress, "progress"), read_laws(priors)
    )
    if learning.priors and method == "tune":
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
    if prior is None and se is None and not learning.priors:
        _require_repeated_levels(frame, layout, {curve.name for curve in encoding.curves})
    design = frame.design(layout, encoding)
    frame.check_text()
    kept = frame.variables.kept
    aliasing = Aliasing.none(len(design.names))
    reading = Reading(design, kept, pandas_index(table), aliasing, frame.variables.dropped)
    if reading.curves and not reading.spans_a_constant():
        warn("A smooth is centred, so with no intercept nothing fits the level of y. Keep it.")
    route = _route(frame, reading, noise, se)
    if prior is None:
        route, posterior = _under_reference_prior(route, learning)
    else:
        matched = given_prior(prior, reading)
        warn_if_recoded(prior, frame, encoding)
        route, posterior = route.fitted(with_coding(matched, encoding), learning)
    route = route.with_clock(posterior, frame.term_variables())
    if route.least_squares_weights(posterior) is not None:
        source = Source(table, frame.variables)
        route = replaced(route, reading=replaced(route.reading, source=source))
    laws = tuple((name, law_words(law)) for name, law in learning.priors.items())
    return Fit(formula, design, posterior, route, prior is not None, laws, warnings_so_far())
