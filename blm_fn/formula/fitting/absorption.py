"""More rows for the exact posterior of a compact fit, whose columns may change as they come.

Under the default prior, a posterior's factor is that of its rows. If those rows have X·M in some
other columns, their factor there is R·M. So a new level, or a cell that is no longer empty, needs
none of the old rows.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Belief, posterior_of, state_of
from blm_fn.conjugate.updating import update
from blm_fn.engine import Factor, solve, with_log_det
from blm_fn.errors import InputError
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.calls import Call
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.coding import Categories
from blm_fn.formula.language.design import Encoding, matrix_of
from blm_fn.formula.language.frames import Frame
from blm_fn.inputs import scalars
from blm_fn.linalg import triangular


def _in_columns(posterior: Belief, M: Array, origin: Array, old: Belief, new: Belief) -> Belief:
    """The posterior of the same rows with X·M for X, given the `old` and `new` default priors.

    The `origin` is a point in the new columns with the same Xθ as the posterior's own origin.
    """
    state, before, after = map(state_of, (posterior, old, new))
    rows = np.column_stack([state.factor.triangle[:, :-1] @ M, state.factor.triangle[:, -1]])
    factor = Factor(np.asfortranarray(triangular.triangularize(rows)), origin)
    assert before.ledger.offset is not None
    assert state.ledger.offset is not None
    log_det = 2 * (before.ledger.offset - state.ledger.offset)
    notes = state.ledger.notes
    excess = notes.flatness and notes.flatness.excess @ M
    ledger = with_log_det(after.ledger, log_det)
    ledger = ledger._replace(notes=ledger.notes.after_rows(notes.weighted, excess))
    return posterior_of(after._replace(factor=factor, n=state.n, ledger=ledger))


def _require_added_columns(frame: Frame, earlier: Encoding) -> None:
    """Under contrasts such as Sum, a new level would change the columns of rows that are gone."""
    for factor in earlier.factors:
        levels = earlier.levels.get(factor.code, [])
        new = frame.new_levels(factor, earlier)
        if new and (
            earlier.curves
            or not cast(Categories, frame.factors[factor.code]).only_adds_columns(levels)
        ):
            raise InputError(
                f"table has the new levels {scalars.listing(new)} of {factor.text}. A compact fit "
                "can add levels only under the default contrasts, and without smooths. List all "
                "the levels from the start, as in C(g, levels=[...])."
            )


def absorbed(
    call: Call, before: FormulaModel, posterior: Belief, batch: FormulaModel, frame: Frame
) -> tuple[FormulaModel, Any]:
    """The model of a `batch` with the aliasing of all the rows so far, and their posterior."""
    old = before.encoder
    design = batch.encoder.design
    arguments = batch.core_arguments()
    if design.names == old.names:
        return batch, update(posterior, **arguments)
    _require_added_columns(frame, matrix_of(old.design).encoding)
    if old.curves:  # a penalty's rows are in the factor too, so its aliasing must stay
        old.require_estimable(batch.sites.X, np.flatnonzero(batch.encoder.kept), "table")
        model = batch.with_aliasing(old.aliasing)
        return model, update(posterior, **model.core_arguments())

    # Widen the posterior to all the columns, absorb the rows, and leave out what is still aliased.
    places = {name: j for j, name in enumerate(design.names)}
    M = np.zeros((len(old.names), len(places)))
    M[:, [places[name] for name in old.design.names]] = old.aliasing.spans
    origin = np.zeros(len(places))
    origin[[places[name] for name in old.names]] = state_of(posterior).factor.origin
    whole_prior = call.prior_for(batch.encoder)
    whole = update(_in_columns(posterior, M, origin, call.prior_for(old), whole_prior), **arguments)
    state = state_of(whole)
    model = batch.with_aliasing(aliasing := Aliasing.of_factor(state.factor.R, state.n))
    if not model.encoder.aliased:
        return model, whole
    M = np.eye(len(places))[:, aliasing.kept]
    origin = aliasing.spans @ state.factor.origin
    return model, _in_columns(whole, M, origin, whole_prior, call.prior_for(model.encoder))


def residual_root(prior: Belief, posterior: AnyPosterior) -> float:
    """√Σw(y − Xθₙ)²: the posterior's least sum of squares, less the part that is the prior's."""
    minimum = solve(state_of(posterior)).minimum
    factor = state_of(prior).factor
    moved = (minimum.high - factor.origin) + minimum.low
    of_prior = math.hypot(float(np.hypot.reduce(factor.z - factor.R @ moved)), factor.rho)
    return math.sqrt(max(minimum.rho - of_prior, 0.0)) * math.sqrt(minimum.rho + of_prior)
