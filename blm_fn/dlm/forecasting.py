"""The law of future observations."""

from typing import Any, Literal, overload

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate.beliefs import Belief
from blm_fn.conjugate.rows import Data
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.student import StudentT, student
from blm_fn.dlm import schedule
from blm_fn.dlm.filtering import initial, run_segment
from blm_fn.dlm.model import System
from blm_fn.dlm.schedule import Models, Schedule
from blm_fn.errors import guarded
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Covariance, Full, Woodbury
from blm_fn.linalg.triangular import triangularize_graded


def _held_systems(plan: Schedule, root: Array) -> list[System]:
    """Each discount replaced by the W that it implies at the first step ahead."""
    moved = root @ plan.models[0].G.T
    return [
        system._replace(drift=triangularize_graded(system.spread(moved)), inflation=moved[:0])
        if len(system.inflation)
        else system
        for system in (model._system for model in plan.models)
    ]


def _joint_structure(plan: Schedule, systems: list[System], root: Array) -> Covariance:
    """Noise and future drift as a matrix, plus today's uncertainty as a low-rank part.

    Kept apart, a vague state cannot swamp the noise.
    """
    steps, p = len(plan.which), len(root)
    F = np.broadcast_to(plan.loadings(slice(None)), (steps, p))
    lower, loadings = np.zeros((steps, steps)), np.empty((steps, p))
    drifted, with_past = np.zeros((p, p)), np.empty((p, steps))
    for t, which in enumerate(plan.which):
        G, drift = systems[which].G, systems[which].drift
        root, drifted = root @ G.T, G @ drifted @ G.T + drift.T @ drift
        with_past[:, :t], with_past[:, t] = G @ with_past[:, :t], drifted @ F[t]
        lower[t, : t + 1], loadings[t] = F[t] @ with_past[:, : t + 1], root @ F[t]
    return Woodbury(Full(lower + np.tril(lower, -1).T + np.eye(steps)), loadings)


@overload
def forecast(
    model: Models,
    belief: Belief,
    steps: int,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    variance_discount: float = 1.0,
) -> StudentT: ...
@overload
def forecast(
    model: Models,
    belief: Belief,
    steps: int,
    X: Data = None,
    *,
    joint: Literal[True],
    variance_discount: float = 1.0,
) -> MultivariateStudentT: ...
@guarded
def forecast(
    model: Models,
    belief: Belief,
    steps: int,
    X: Data = None,
    *,
    joint: bool = False,
    variance_discount: float = 1.0,
) -> Any:
    """The law of the next `steps` observations, given the future regressors `X` (steps, k).

    As in West and Harrison, a discount sets W at the first step ahead and that W is then held.
    `variance_discount` lowers the df once, to those of the filter's next one-step forecast.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> forecast(dlm.level(W=1), blm.NormalPrior(5, 1, 1), 3).var().round(12).tolist()
    [3.0, 4.0, 5.0]
    """
    steps = scalars.count(steps, "steps")
    if scalars.flag(joint, "joint"):
        scalars.afford_square(steps, "A joint forecast", "Ask for fewer steps.")
    plan = schedule.read_schedule(model, steps, X)
    state = schedule.read_belief(plan.models[0], belief)
    solution, first = initial(state)
    unit, df = solution.noise_law()
    df *= schedule.read_variance_discount(variance_discount, state)
    systems, now = _held_systems(plan, first.root), first
    loc, sds = np.empty(steps), np.empty(steps)
    for part in plan.segments():
        stacked, unseen = schedule.stack(systems, plan.which[part]), np.full(len(loc[part]), np.nan)
        segment, loc[part], sds[part] = run_segment(stacked, plan.loadings(part), unseen, now)
        schedule.require_bounded(plan.models[0].names, segment.spreads())
        now = segment.at(-1)
    if joint:
        return joint_student(loc, _joint_structure(plan, systems, first.root), unit, df)
    return student(loc, unit * sds, df)
