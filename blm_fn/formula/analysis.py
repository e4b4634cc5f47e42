"""A whole analysis from one formula: a thin layer over `build` and the pure verbs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from blm_fn._record import Data, brief
from blm_fn.conjugate import Belief
from blm_fn.errors import ImproperError, InputError, guarded, warnings_so_far
from blm_fn.formula.fits import Fit
from blm_fn.formula.fitting.calls import Call
from blm_fn.formula.fitting.priors import check_prior
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.coding import Categories, LazyDesign
from blm_fn.formula.language.design import term_columns
from blm_fn.formula.language.frames import Frame, parse
from blm_fn.inputs import scalars
from blm_fn.inputs.levels import crossed_codes
from blm_fn.inputs.tables import Missing
from blm_fn.learning.priors import read_laws
from blm_fn.noise import Noise
from blm_fn.noise.arguments import columns_wanted, in_table
from blm_fn.noise.base import Wanted
from blm_fn.structures.parameters import read_fixed

_MANY_LEVELS = 10


def _require_repeated_levels(frame: Frame, layout: LazyDesign, smooths: set[str]) -> None:
    for term in term_columns(layout):
        if term.name not in smooths and len(term.columns) >= max(layout.n - 1, _MANY_LEVELS):
            own = [frame.factors[code] for code in term.factors]
            codes = [each.codes for each in own if isinstance(each, Categories)]
            if len(codes) == len(own) and len(crossed_codes(codes)[0]) < layout.n:
                continue  # most of its cells are empty, as when one factor is nested in another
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
    if laws and method == "tune":
        raise InputError('priors need method="integrate", since REML has no place for them.')
    check_prior(prior, se is not None)
    noise = None if noise is None else in_table(noise)
    also = columns_wanted(noise)
    if se is not None:
        scalars.instance(se, str, "se", "the name of a column of standard errors")
        also.append(Wanted(se, "quantity"))
    parsed = parse(formula, table, context, also)
    call = Call(parsed, prior, noise, se, method, read_fixed(fixed), tuple(laws.items()))
    frame = call.frame(parsed.read(table).copied(), missing)
    scalars.count(frame.n, "The number of rows", at_least=1)
    layout, encoding = frame.fixed_layout()
    if prior is None and se is None and not laws:
        _require_repeated_levels(frame, layout, {curve.name for curve in encoding.curves})
    design = frame.design(layout, encoding)
    model, posterior = call.fitted(frame, design, progress)
    model = model.with_sources([Source(table, frame.columns)])
    return Fit(formula, design, posterior, call, model, warnings_so_far())
