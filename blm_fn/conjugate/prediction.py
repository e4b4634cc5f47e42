"""The laws of new observations."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np

from blm_fn._record import Array, Data
from blm_fn.conjugate.averages import Average, core_average, for_members, noises, warn_if_unused
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.coefficients import Law
from blm_fn.conjugate.fitted import Belief
from blm_fn.conjugate.stacks import Stack, one_at_a_time, stacked_of
from blm_fn.conjugate.weighted import Weighted
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture, joint_mixture_of
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.student import StudentT
from blm_fn.engine import Given, Ledger, observation_law, read_targets, solve
from blm_fn.errors import guarded
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise
from blm_fn.noise.arguments import bind, learnable, warn_if_mispaired, warn_of_unit_variance


def _warn_if_unweighted(ledger: Ledger, noise: Noise | None) -> None:
    if noise is None and ledger.notes.weighted:
        warn_of_unit_variance()


def _independent_rows(
    weighted: Weighted[Belief], X: Data, noise: Noise | None, missing: Missing
) -> Mixture:
    """Rows that lean on no others need only each member's variances, so all are read at once."""
    if noise is None and any(part.is_weighted() for part in weighted.members.parts):
        warn_of_unit_variance()
    warn_if_unused(weighted, noise, needed=False)
    design = tables.read_design(X, *weighted.layout)
    (values,), labels, kept = tables.complete({"X": design}, missing)
    variances: Array | float = 1.0
    if noise is not None:
        warn_if_mispaired(noise, design.labels)
        errors = bind(noise, kept)
        members = list(weighted.learnt.by_member()) if learnable(noise) else [{}]
        variances = np.array([errors.covariance(learnt).diagonal() for learnt in members])
    return labelled(weighted.linear_law(values, variances), labels)


@overload
def predictive(
    belief: Belief | Stack,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def predictive(
    belief: Belief,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[True],
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def predictive(
    belief: Average[Belief],
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def predictive(
    belief: Average[Belief],
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[True],
    missing: Missing = "raise",
) -> JointMixture: ...
@guarded
def predictive(
    belief: Belief | Stack | Average[Belief],
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
    """The law of new observations at the m rows of `X`: t with 2αₙ df, or normal if λ is known.

        loc = Xθₙ,   dispersion = (βₙ/αₙ)(Σ + XAₙ⁻¹X′)

    `noise` is the new rows' Σ. With `given=(X_seen, y_seen)` it spans the seen rows and then the
    new ones, and the prediction leans on the seen residuals. The result is pointwise, of shape
    (m,), unless `joint`. On a prior, this is the prior predictive. `missing="drop"` leaves out
    incomplete rows, of `X` and of `given`; the result keeps the labels of the others.

    >>> import blm_fn as blm
    >>> X = [[1, x] for x in range(91, 96)]
    >>> posterior = blm.update(blm.reference_prior(2), X, [1.1, 1.9, 3.2, 3.9, 5.1])
    >>> predictive(posterior, [1, 96])
    StudentT(loc=[6.04], scale=[0.224499], df=3)
    """
    joint = scalars.flag(joint, "joint")

    def law(single: Belief, noise: Noise | None) -> Any:
        state = state_of(single)
        targets = read_targets(
            X, state.p, state.names, noise, given=given, absorbed=state.n, missing=missing
        )
        _warn_if_unweighted(state.ledger, noise)
        return observation_law(solve(state), targets, joint)

    if isinstance(belief, Average):
        weighted = core_average(belief)
        if given is None and not joint:
            return _independent_rows(weighted, X, noise, missing)
        X, given = for_members(weighted, X, given)
        laws = map(law, weighted.members, noises(weighted, noise))
        return (joint_mixture_of if joint else mixture_of)(laws, weighted.weights)
    if isinstance(belief, Stack):
        if joint or given is not None:
            raise one_at_a_time("joint=" if joint else "given=")
        stacked = stacked_of(belief)
        targets = read_targets(X, *stacked.layout, noise, missing=missing)
        _warn_if_unweighted(stacked.states.ledger, noise)
        return stacked.linear_laws(targets.X, targets.covariance.diagonal(), targets.labels)
    single: Law | JointLaw = law(belief, noise)
    return single
