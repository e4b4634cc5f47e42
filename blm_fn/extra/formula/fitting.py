"""A whole analysis from one formula: a thin layer over `build` and the pure verbs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import blm_fn as blm
from blm_fn._record import Data, brief, replaced
from blm_fn.conjugate import posterior_of, require_alike, state_of
from blm_fn.engine import in_order
from blm_fn.errors import ImproperError, InputError, guarded, warnings_so_far
from blm_fn.extra.formula.aliasing import Aliasing
from blm_fn.extra.formula.coding import Layout
from blm_fn.extra.formula.design import Frame, matrix_of, term_columns
from blm_fn.extra.formula.fits import Fit
from blm_fn.extra.formula.grouped import Grouped, with_errors
from blm_fn.extra.formula.plain import Plain
from blm_fn.extra.formula.reading import Reading
from blm_fn.extra.formula.route import AnyPosterior, Learning, Route
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing, pandas_index
from blm_fn.noise import Noise
from blm_fn.noise.arguments import columns_wanted, in_table, warn_if_mispaired
from blm_fn.structures.parameters import read_fixed

_MANY_LEVELS = 10


def _require_repeated_levels(layout: Layout) -> None:
    for term in term_columns(layout):
        if len(term.columns) >= max(layout.n - 1, _MANY_LEVELS):
            raise ImproperError(
                f"The term {term.name!r} has a column for every row, so nothing is left to learn "
                "the noise from. Text becomes a factor: if it holds dates or numbers, convert it."
            )


def _matched(prior: blm.Belief, names: tuple[str, ...]) -> blm.Belief:
    """The prior, with its coefficients in the order of the design's columns."""
    if isinstance(prior, blm.Average) and prior.names in (None, names):
        require_alike(prior)
        return prior
    state = state_of(prior, "prior")
    given = names if state.names is None else state.names
    if lacking := [name for name in names if name not in given]:
        fault = f"lacks {scalars.listing(lacking)}"
    elif spare := [name for name in given if name not in names]:
        fault = f"also has {scalars.listing(spare)}"
    elif state.p != len(names):
        fault = f"has {state.p}"
    elif given == names:
        return prior
    else:
        reordered: blm.Belief = posterior_of(in_order(state, names))
        return reordered
    raise InputError(
        f"prior must have a coefficient for each of the formula's columns, "
        f"{scalars.listing(names)}; but it {fault}."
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


def _flat_prior(names: Iterable[str], known_errors: bool) -> blm.Belief:
    return (
        blm.NormalPrior(0.0, 0.0, 1.0, names=names) if known_errors else blm.reference_prior(names)
    )


def _require_unit_noise(prior: blm.Belief) -> None:
    if state_of(prior, "prior").ledger.noise_precision != 1:
        raise InputError(
            "With se=, the noise is known and in the units of y, so prior must be a NormalPrior "
            "with noise_precision=1."
        )


def _under_reference_prior(route: Route, learning: Learning) -> tuple[Route, AnyPosterior]:
    """Columns that are aliased with earlier ones are left out."""

    def fitted(aliasing: Aliasing) -> tuple[Route, AnyPosterior]:
        reading = replaced(route.reading, aliasing=aliasing)
        prior = _flat_prior(reading.X.columns, route.has_known_errors)
        return replaced(route, reading=reading).fitted(prior, learning)

    X = matrix_of(route.reading.design).values
    if route.groups or route.noise is not None:
        return fitted(Aliasing.of(X))
    # The fit's own factor is that of X, which saves a pass over the rows.
    whole, posterior = fitted(route.reading.aliasing)
    aliasing = Aliasing.of_factor(state_of(posterior).factor.R, len(X))
    return (whole, posterior) if len(aliasing.kept) == X.shape[1] else fitted(aliasing)


@guarded
def fit(
    formula: str,
    table: Data,
    *,
    prior: blm.Belief | None = None,
    noise: Noise | None = None,
    se: str | None = None,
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
    `se` names a column of known standard errors. Without a `prior`, a column that is aliased with
    earlier ones is left out, as in R.

    >>> round(fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]}).r_squared, 3)
    0.893
    """
    if not isinstance(method, str) or method not in ("integrate", "tune"):
        raise InputError(f'method must be "integrate" or "tune"; got {brief(method)}.')
    learning = Learning(method, read_fixed(fixed), scalars.flag(progress, "progress"))
    noise = None if noise is None else in_table(noise)
    also = [wanted.name for wanted in columns_wanted(noise)]
    if se is not None:
        also.append(scalars.instance(se, str, "se", "the name of a column of standard errors"))
        if prior is not None:
            _require_unit_noise(prior)
    frame = Frame(formula, table, missing, context, also)
    scalars.count(frame.n, "The number of rows", at_least=1)
    layout, encoding = frame.layout(frame.notation.terms)
    if prior is None and se is None:
        _require_repeated_levels(layout)
    design = frame.design(layout, encoding)
    kept = frame.variables.kept
    reading = Reading(design, kept, pandas_index(table), Aliasing.none(len(design.names)))
    route = _route(frame, reading, noise, se)
    if prior is None:
        route, posterior = _under_reference_prior(route, learning)
    else:
        route, posterior = route.fitted(_matched(prior, design.names), learning)
    return Fit(formula, design, posterior, route, prior is not None, warnings_so_far())
