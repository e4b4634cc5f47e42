"""The law of future observations."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, cast, overload

import numpy as np

from blm_fn._record import Array, Data, Labels
from blm_fn.conjugate import (
    Average,
    Belief,
    Law,
    Members,
    averaged,
    is_average,
    state_of,
)
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.joint_mixture import (
    JointLaw,
    JointMixture,
    exponentiated,
    joint_mixture_of,
)
from blm_fn.distributions.mixture import Mixture
from blm_fn.distributions.pointwise import Pointwise
from blm_fn.distributions.student import StudentT, student
from blm_fn.distributions.warped import warped
from blm_fn.dlm import guards, schedule
from blm_fn.dlm.filtering import DYNAMIC, Run, checked_run, initial, run_segment, trace_of
from blm_fn.dlm.logs import on_log_scale
from blm_fn.dlm.model import System, system_of
from blm_fn.dlm.runs import Runs
from blm_fn.dlm.schedule import Models, Schedule
from blm_fn.engine import State
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import dates, scalars
from blm_fn.linalg.covariance import Covariance, Full, Woodbury
from blm_fn.linalg.triangular import triangularize_graded


def _held_systems(plan: Schedule, root: Array) -> list[System]:
    """Each discount replaced by the W that it implies at the first step ahead."""
    moved = root @ plan.models[0].G.T
    return [
        system._replace(drift=triangularize_graded(system.spread(moved)), inflation=moved[:0])
        if len(system.inflation)
        else system
        for system in (system_of(model) for model in plan.models)
    ]


def _joint_structure(plan: Schedule, systems: list[System], root: Array) -> Covariance:
    """Noise and future drift as a matrix, plus today's uncertainty as a low-rank part.

    Kept apart, a vague state cannot swamp the noise.
    """
    steps = len(plan.which)
    p = len(root)
    F = np.broadcast_to(plan.loadings(slice(None)), (steps, p))
    lower = np.zeros((steps, steps))
    loadings = np.empty((steps, p))
    drifted = np.zeros((p, p))
    with_past = np.empty((p, steps))
    for t, which in enumerate(plan.which):
        G = systems[which].G
        drift = systems[which].drift
        root = root @ G.T
        drifted = G @ drifted @ G.T + drift.T @ drift
        with_past[:, :t] = G @ with_past[:, :t]
        with_past[:, t] = drifted @ F[t]
        lower[t, : t + 1] = F[t] @ with_past[:, : t + 1]
        loadings[t] = root @ F[t]
    return Woodbury(Full(lower + np.tril(lower, -1).T + np.eye(steps)), loadings)


def _read_steps(steps: int, joint: bool) -> int:
    steps = scalars.count(steps, "steps")
    if scalars.flag(joint, "joint"):
        scalars.afford_square(steps, "A joint forecast", "Ask for fewer steps.")
    return steps


def _future(
    plan: Schedule, state: State, discount: float, joint: bool, labels: Labels
) -> StudentT | MultivariateStudentT:
    """The filter, run on through steps at which nothing is seen."""
    solution, first = initial(state, plan.models[0])
    if len(plan.which):
        guards.warn_if_diverging(plan.models[0], plan.loadings(slice(1))[0], first.root)
    unit, df = solution.noise_law()
    systems = _held_systems(plan, first.root)
    now = first
    loc, sds = np.empty((2, len(plan.which)))
    part = plan.segment_after(0, settled=False)
    while part.start < len(loc):
        stacked = schedule.stack(systems, plan.which[part])
        unseen = np.full(len(loc[part]), np.nan)
        segment, loc[part], sds[part], _ = run_segment(stacked, plan.loadings(part), unseen, now)
        guards.require_bounded(plan.models[0], segment.spreads())
        now = segment.at(-1)
        part = plan.segment_after(part.stop, settled=False)
    if joint:
        structure = _joint_structure(plan, systems, first.root)
        return joint_student(loc, structure, unit, discount * df, labels)
    return student(loc, unit * sds, discount * df, (labels,))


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
) -> StudentT | MultivariateStudentT:
    """The law of the next `steps` observations, given the future regressors `X` (steps, k).

    As in West and Harrison, a discount sets W at the first step ahead and that W is then held.
    `variance_discount` lowers the df once, to those of the filter's next one-step forecast.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> forecast(dlm.level(W=1), blm.NormalPrior(5, 1, 1), 3).var().round(12).tolist()
    [3.0, 4.0, 5.0]
    """
    plan, regressors = schedule.read_schedule(model, _read_steps(steps, joint), X)
    state = schedule.read_belief(plan.models[0], belief)
    discount = schedule.read_variance_discount(variance_discount, state)
    return _future(plan, state, discount, joint, regressors.labels)


def _future_labels(past: Labels, steps: int, of_regressors: Labels) -> Labels:
    """The labels that follow a run's. Dated regressors must be for those dates."""
    expected = dates.following(past, steps)
    if expected is None:
        return of_regressors
    dates.warn_unless_following(past, of_regressors)
    both_dated = dates.is_dated(expected) and dates.is_dated(of_regressors)
    if both_dated and not dates.same_dates(expected, of_regressors):
        return of_regressors
    return expected


def _ahead(members: Members[Run], steps: int, X: Data) -> Pointwise | None:
    """The members' pointwise forecasts, (steps, k), if they can be filtered together."""
    if not (isinstance(members, Runs) and members.together):
        return None
    scalars.afford(4 * steps * len(members), "The forecast", "Ask for fewer steps.")
    plan, regressors = schedule.read_schedule(members.model, steps, X, columns=members.columns)
    law = members.ahead(plan, _future_labels(members.labels, steps, regressors.labels))
    return warped(law) if members.logged else law


def _carried_on(run: Run, steps: int, X: Data, joint: bool) -> Any:
    if (inner := on_log_scale(run)) is not None:
        law = _carried_on(inner, steps, X, joint)
        return exponentiated(law) if joint else warped(law)
    trace = trace_of(run)
    if len(set(latest := trace.plan.which[-2:].tolist())) > 1:
        raise InputError(
            "run changed its model at the last step, so which one carries on is unclear. Say so "
            "with dlm.forecast(model, run.posterior, steps)."
        )
    model = trace.plan.models[latest[-1] if latest else 0]
    plan, regressors = schedule.read_schedule(model, steps, X, columns=trace.columns)
    labels = _future_labels(trace.labels, steps, regressors.labels)
    return _future(plan, state_of(run.posterior), trace.variance_discount, joint, labels)


@overload
def predictive(
    run: Run, steps: int, X: Data = None, *, joint: Literal[False] = False
) -> StudentT: ...
@overload
def predictive(
    run: Run, steps: int, X: Data = None, *, joint: Literal[True]
) -> MultivariateStudentT: ...
@overload
def predictive(
    run: Average[Run], steps: int, X: Data = None, *, joint: Literal[False] = False
) -> Mixture: ...
@overload
def predictive(
    run: Average[Run], steps: int, X: Data = None, *, joint: Literal[True]
) -> JointMixture: ...
@guarded
def predictive(
    run: Run | Average[Run], steps: int, X: Data = None, *, joint: bool = False
) -> Law | JointLaw:
    """`forecast`, from the run's own model, posterior and `variance_discount`.

    If the series had a pandas index of dates, or of evenly rising integers, the result is
    labelled with those that follow. After a list of models, the last one carries on.

    Steps of days or more keep the local time of day. A time that the clocks skip moves on with
    them, as from 00:00 to 01:00, and of one that they repeat, the first is taken.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = dlm.filter(dlm.level(), blm.NormalPrior(0, 1, 1), [2, 4])
    >>> predictive(run, 2).loc.round(12).tolist()
    [2.0, 2.0]
    """
    steps = _read_steps(steps, joint)
    law_of = partial(_carried_on, steps=steps, X=X, joint=joint)
    if not is_average(run, DYNAMIC):
        return cast(Law | JointLaw, law_of(checked_run(run)))
    if not joint:
        return averaged(run, law_of, partial(_ahead, steps=steps, X=X))
    scalars.afford(len(run.weights) * steps**2, "A joint forecast", "Ask for fewer steps.")
    return joint_mixture_of(map(law_of, run.members), run.weights)
