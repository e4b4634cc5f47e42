"""One step in time: evolve the belief, then the core update."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dnrm2, dtrsv
from scipy.linalg.lapack import dgeqrf, dtrtri

from blm_fn._record import Array, Data
from blm_fn.conjugate import Belief, NormalGammaPosterior, NormalPosterior, posterior_of
from blm_fn.dlm import guards, schedule
from blm_fn.dlm.model import Model, System, is_static, reversed_system, system_of
from blm_fn.engine import (
    Factor,
    Ledger,
    Solution,
    State,
    absorb_row,
    assemble,
    deficiency,
    history,
    noise_evidence,
    solve,
    start,
    with_log_det,
)
from blm_fn.errors import InputError, guarded, out_of_range
from blm_fn.inputs import scalars
from blm_fn.inputs.scalars import LARGEST
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular
from blm_fn.linalg.triangular import upper_mask

_MOST_STATES = 64

_TAME = 1e4
"""Below this condition number, and this sd in units of the noise, no guard of `evolve` can fire."""


def _moved_covariance(solution: Solution, model: Model, F: Array) -> tuple[Factor, float]:
    """θ ~ N(Gm, GCG′ + W) as a factor, and the change in log|A|."""
    system = system_of(model)
    R = solution.state.factor.R
    moved = triangular.solve(R, system.G.T, transposed=True)
    root = triangular.triangularize_graded(system.predicted(moved))
    spreads = triangular.column_norms(root)[None]
    guards.require_bounded(model, spreads)
    guards.require_definite(model, root[None], spreads)
    guards.require_resolved(model, F, spreads, np.hypot(1, np.linalg.norm(root @ F)))
    mean = system.G @ solution.mean()
    factor = assemble(triangular.inverse_factor(root), mean, 0.0, solution.minimum.rho)
    return factor, -triangular.log_det(root) - triangular.log_det(R)


def _moved_precision(solution: Solution, system: System) -> tuple[Factor, float]:
    """The belief one step on as a factor, and the change in log|A|, from the precision.

    This serves a belief that is still flat in some direction, and so has no covariance.
    """
    factor = solution.state.factor
    p = len(system.G)
    r = len(system.drift)
    singular = deficiency(triangular.triangularize(system.G), 0) is not None
    if singular or not system.inflation.all():
        solution.require_determined()  # neither has a meaning without a covariance
    shrink = 1 / math.hypot(1, *system.inflation[:, 0])
    R = shrink * np.linalg.solve(system.G.T, factor.R.T).T
    rows = np.block(
        [[np.eye(r), np.zeros((r, p + 1))], [-R @ system.drift.T, R, shrink * factor.z[:, None]]]
    )
    T = triangular.triangularize(rows)
    change = 2 * (p * math.log(shrink) - np.linalg.slogdet(system.G)[1]) - triangular.log_det(
        T[:r, :r]
    )
    return assemble(T[r:-1, r:-1], system.G @ factor.origin, T[r:-1, -1], factor.rho), change


def _evolved_quickly(state: State, model: Model, discount: float) -> State | None:
    """`evolve` for a belief that is well conditioned, as it is at nearly every step of a fold.

    The algebra is the same, in few calls. Anything doubtful gives None, for the careful route.
    """
    (triangle, origin), n, names, ledger, minimum, _ = state
    p = len(origin)
    known = ledger.noise_precision
    proper = known or (ledger.alpha > 0 and ledger.beta > 0)
    if minimum or ledger.flat or not proper or ledger.offset is None or p > _MOST_STATES:
        return None
    R = triangle[:p, :p].copy("F")
    inverse, failed = dtrtri(R)
    if failed or not dnrm2(R.ravel("K")) * dnrm2(inverse.ravel("K")) < _TAME:
        return None
    # With the states in reverse order, the covariance's factor inverts to the precision's.
    moved = inverse.T.dot(reversed_system(model).G.T)
    rows = reversed_system(model).predicted(moved)
    root = dgeqrf(rows)[0][:p]
    root_inverse, failed = dtrtri(root)
    new = np.zeros((p + 1, p + 1), order="F")
    np.copyto(new[:p, :p], root_inverse[::-1, ::-1].T, where=upper_mask(p))
    size = dnrm2(rows.ravel("K"))
    if failed or not (size < _TAME and size * dnrm2(new.ravel("K")) < _TAME):
        return None
    mean = system_of(model).G.dot(origin + dtrsv(R, triangle[:p, p]))
    rho = triangle.item(p, p)
    seen = n - ledger.n
    alpha = discount * (ledger.alpha + seen / 2)
    beta = discount * (ledger.beta + rho * rho / 2)
    if not (dnrm2(mean) < 1e150 and abs(rho) < 1e150 and (known or min(alpha, beta) > 1e-300)):
        return None
    volumes = zip(new.diagonal().tolist(), R.diagonal().tolist(), strict=False)
    change = sum([math.log(abs(after / before)) for after, before in volumes])
    offset = ledger.offset + change + float(noise_evidence(ledger, seen, rho))
    mean.setflags(False)
    alpha, beta = (0.0, 0.0) if known else (alpha, beta)
    fresh = Ledger(n, alpha, beta, known, 0, offset, ledger.improper, ledger.notes.after_mixing())
    return State(Factor(new, mean), n, names, fresh)


def evolve(state: State, model: Model, F: Array, variance_discount: float) -> State:
    """The belief about θₜ before yₜ. The evidence so far is kept."""
    system = system_of(model)
    known = state.ledger.noise_precision
    if is_static(model) and variance_discount == 1:
        return state
    if dnrm2(F) < _TAME and (ahead := _evolved_quickly(state, model, variance_discount)):
        return ahead
    solution = solve(state)
    if solution.deficiency is not None and not state.ledger.flat:
        raise guards.lost_digits(model)
    if solution.deficiency is None:
        factor, change = _moved_covariance(solution, model, F)
    else:
        factor, change = _moved_precision(solution, system)
    if not np.isfinite(factor.origin).all():
        raise out_of_range("The state")
    if solution.deficiency or not (known or (state.alpha > 0 and solution.beta > 0)):
        # Still improper: there is nothing to discount yet, and no evidence to carry over.
        ledger = with_log_det(state.ledger, -change)._replace(
            notes=state.ledger.notes.after_mixing()
        )
        return State(factor, state.n, state.names, ledger)
    alpha = variance_discount * state.alpha
    beta = variance_discount * solution.beta
    if not known and min(alpha, beta) < 1e-300:
        raise out_of_range("The discounted law of the noise", "underflow")
    bare = assemble(factor.R, factor.origin)
    return start(bare, state.names, alpha, beta, known, history(solution))


def _read_step(model: Model, y: Data, x: Data, missing: str) -> tuple[Array, float]:
    """Fₜ and yₜ. Plain floats, as a fold passes, need few checks."""
    system = system_of(model)
    if isinstance(y, float) and abs(y) <= LARGEST and type(missing) is str and missing == "raise":
        if x is None and not system.regressors.size:
            return system.F, y
        plain = type(x) is np.ndarray and x.dtype == float and x.shape == system.regressors.shape
        if plain and x.size and dnrm2(x) <= LARGEST:
            F = system.F.copy()
            F[system.regressors] += x
            return F, y
    plan, values, _, _ = schedule.read_series(model, y, x, missing, "x")
    if len(values) != 1:
        raise InputError(f"y must be one observation; got {len(values)}. For a series, use filter.")
    return plan.loadings(slice(None))[0], float(values[0])


@guarded
def step(
    model: Model,
    belief: Belief,
    y: Data,
    x: Data = None,
    *,
    variance_discount: float = 1.0,
    missing: Missing = "raise",
) -> NormalGammaPosterior | NormalPosterior:
    """The core posterior for θₜ, from the belief about θₜ₋₁ and one observation.

    `x` is this step's regressors. A NaN `y` is missing: time advances and nothing is learnt.
    `variance_discount` multiplies α and β first, so that λ can drift. `missing="drop"` lets a
    gap in `x` count as a missing `y`.

    >>> from functools import partial, reduce
    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> reduce(partial(step, dlm.level()), [1.7], blm.NormalPrior(0, 0.5, noise_precision=1))
    NormalPosterior(n=1, names=('level',), mean=[1.13333], noise_precision=1)
    """
    state = schedule.read_belief(scalars.instance(model, Model, "model", "a dlm.Model"), belief)
    F, value = _read_step(model, y, x, missing)
    state = evolve(state, model, F, schedule.read_variance_discount(variance_discount, state))
    return posterior_of(state if math.isnan(value) else absorb_row(state, F, value))
