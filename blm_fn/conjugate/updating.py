"""Bayes' rule: absorb rows into a belief."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from scipy.linalg.blas import ddot

from blm_fn._record import Data
from blm_fn.conjugate.averages import Average, core_average, for_members, noises, reweighted
from blm_fn.conjugate.beliefs import (
    NormalGammaPosterior,
    NormalGammaPrior,
    NormalPosterior,
    NormalPrior,
    Posterior,
    posterior_of,
    state_of,
)
from blm_fn.conjugate.fitted import Belief
from blm_fn.conjugate.members import Listed
from blm_fn.engine import (
    Given,
    absorb_row,
    absorb_rows,
    read_rows,
    with_notes,
)
from blm_fn.errors import guarded
from blm_fn.inputs.scalars import LARGEST, afford
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise
from blm_fn.noise.arguments import is_serial, warn_if_cut_short

_FLOAT = np.dtype(np.float64)


@overload
def update(
    belief: NormalGammaPrior | NormalGammaPosterior,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    missing: Missing = "raise",
) -> NormalGammaPosterior: ...
@overload
def update(
    belief: NormalPrior | NormalPosterior,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    missing: Missing = "raise",
) -> NormalPosterior: ...
@overload
def update(
    belief: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    missing: Missing = "raise",
) -> Posterior: ...
@overload
def update(
    belief: Average[Belief],
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    missing: Missing = "raise",
) -> Average[Posterior]: ...
def update(
    belief: Belief | Average[Belief],
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    missing: Missing = "raise",
) -> Posterior | Average[Posterior]:
    """The posterior after observing y = Xθ + ε, with ε ~ N(0, Σ/λ).

        Aₙ = A₀ + X′Σ⁻¹X,  θₙ = Aₙ⁻¹(A₀θ₀ + X′Σ⁻¹y),  αₙ = α₀ + n/2,  βₙ = β₀ + ½(s²ₙ + d²ₙ)

    `X` is (n, p) or a table; a vector is one row, or one column when p = 1. No intercept is
    added. `y` is a number, (n,) or (n, 1). `noise` gives Σ, the identity by default.
    `given=(X_seen, y_seen)` names absorbed rows that these are correlated with; `noise` then
    spans both. `missing="drop"` leaves out incomplete rows. No rows return the belief itself.
    An `Average` has each member updated, and is reweighted by their evidence for the rows.

    >>> import blm_fn as blm
    >>> update(blm.reference_prior(2), [[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    NormalGammaPosterior(n=3, mean=[0.5, 2.5], alpha=0.5, beta=0.75)
    """
    if (
        type(X) is np.ndarray
        and isinstance(y, float)
        and noise is None
        and given is None
        and type(missing) is str
        and missing == "raise"
        and isinstance(belief, Belief)
    ):
        state = belief._state
        if (
            X.dtype is _FLOAT
            and X.shape == state.factor.origin.shape
            and ddot(X, X) <= LARGEST  # false for NaN, which the checks below then locate
            and -LARGEST <= y <= LARGEST
        ):
            known = state.ledger.noise_precision
            posterior = object.__new__(NormalPosterior if known else NormalGammaPosterior)
            posterior.__dict__["_state"] = absorb_row(state, X, float(y))
            return posterior
    updated: Posterior | Average[Posterior] = _update(belief, X, y, noise, given, missing)
    return updated


@guarded
def _update(
    belief: Belief | Average[Belief],
    X: Data,
    y: Data,
    noise: Noise | None,
    given: Any,
    missing: str,
) -> Any:
    if isinstance(belief, Average):
        weighted = core_average(belief)
        size = len(weighted.weights) * weighted.layout.p**2
        afford(size, "The members of this average", "Integrate afresh on all the rows.")
        X, given = for_members(weighted, X, given)
        before = tuple(belief.members)
        each = noises(weighted, noise)
        after = tuple(
            _update(member, X, y, learnt, given, missing)
            for member, learnt in zip(before, each, strict=True)
        )
        return reweighted(belief, Listed(after), before)
    state = state_of(belief)
    rows = read_rows(
        X,
        y,
        state.p,
        state.names,
        noise,
        given=given,
        absorbed=state.n,
        missing=missing,
        defer=True,
    )
    if len(rows.y) == 0:
        return belief
    if is_serial(noise):
        notes = state.ledger.notes
        if notes.hints.may_be_serial and given is None:
            warn_if_cut_short(noise, len(rows.y))
        state = with_notes(state, notes.hinting(may_be_serial=True))
    return posterior_of(absorb_rows(state, rows))
