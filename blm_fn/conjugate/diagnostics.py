"""How a fit came about: the parts of βₙ, and each row's prediction from the others."""

from __future__ import annotations

from typing import overload

import numpy as np

from blm_fn._record import Array, Data, Record, record
from blm_fn.conjugate.averages import Average, core_average, for_members, noises
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.fitted import Belief
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.student import StudentT
from blm_fn.engine import (
    Deletion,
    absorb_rows,
    read_rows,
    residuals,
    solve,
    summarize,
)
from blm_fn.errors import guarded
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular
from blm_fn.noise import Noise


@record
class Decomposition(Record):
    """βₙ = β₀ + ½(`residual_ss` + `discrepancy`), and θₙ = (I − W)θ₀ + Wθ̂ for W = `data_weight`."""

    residual_ss: float
    discrepancy: float
    data_weight: Array


@guarded
def decompose(
    prior: Belief, X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> Decomposition:
    """Split an update into the paper's parts.

        s²ₙ = (y − Xθₙ)′Σ⁻¹(y − Xθₙ),   d²ₙ = (θ₀ − θₙ)′A₀(θ₀ − θₙ),   W = Aₙ⁻¹X′Σ⁻¹X  (p, p)

    >>> import blm_fn as blm
    >>> decompose(blm.NormalGammaPrior(0, 1, 1, 1), [1], [4])
    Decomposition(residual_ss=4, discrepancy=4, data_weight=<1 x 1 array>)
    """
    state = state_of(prior, "prior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    if len(rows.y) == 0:
        solve(state).require_determined()
        return Decomposition(0.0, 0.0, np.zeros((state.p, state.p)))
    before = solve(state).minimum
    after = solve(absorb_rows(state, rows))
    after.require_determined()
    whitened = rows.covariance.whiten(residuals(after, rows))[:, 0]
    moved = state.factor.R @ ((after.minimum.high - before.high) + (after.minimum.low - before.low))
    data = summarize(rows).factor.R
    R = after.state.factor.R
    weight = triangular.solve(R, triangular.solve(R, data.T, transposed=True) @ data)
    return Decomposition(float(whitened @ whitened), float(moved @ moved), weight)


@overload
def loo(
    posterior: Belief, X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> StudentT: ...
@overload
def loo(
    posterior: Average[Belief],
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    missing: Missing = "raise",
) -> Mixture: ...
@guarded
def loo(
    posterior: Belief | Average[Belief],
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    missing: Missing = "raise",
) -> StudentT | Mixture:
    """The exact predictive of each absorbed row given all the others, without refits.

    Pass the `X`, `y`, `noise` and `missing` that went into `update`. `(y − loc)/scale` is the
    externally studentised residual, and `logpdf(y).sum()` the leave-one-out score. Rows that
    were left out of the fit are left out here, and the others keep their labels. An `Average`
    keeps the weights that all the rows gave it.

    >>> import blm_fn as blm
    >>> X, y = [1, 1, 1], [1, 2, 6]
    >>> loo(blm.update(blm.reference_prior(1), X, y), X, y).loc.round(12).tolist()
    [4.0, 3.5, 1.5]
    """
    if isinstance(posterior, Average):
        weighted = core_average(posterior, "posterior")
        X, _ = for_members(weighted, X)
        pairs = zip(weighted.members, noises(weighted, noise), strict=True)
        laws = (loo(member, X, y, noise=learnt, missing=missing) for member, learnt in pairs)
        return mixture_of(laws, posterior.weights)
    state = state_of(posterior, "posterior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    return Deletion(state, rows).law()
