"""The laws of new observations and of linear functions of the coefficients."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np

from blm_fn._record import Array, Data, Labels
from blm_fn.conjugate.averages import Average, core_average, for_members, noises
from blm_fn.conjugate.beliefs import Belief, state_of
from blm_fn.conjugate.stacks import Stack, linear_laws, refuse_with_stack
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.joint_mixture import mixture_of
from blm_fn.distributions.mixture import Mixture
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import (
    Given,
    Ledger,
    fitted,
    moments,
    observation_law,
    read_targets,
    solve,
)
from blm_fn.errors import guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.contrasts import read_combinations
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.covariance import Rooted
from blm_fn.noise import Noise
from blm_fn.noise.arguments import parameters_of, warn_of_unit_variance


def _averaged_predictive(
    average: Average, X: Data, noise: Noise | None, given: Any, joint: Any, missing: Missing
) -> Any:
    members = average.members
    p, names, _ = average._columns
    X, given = for_members(average, X, given)
    one_by_one = given is None and joint is False
    learnt = noises(average, noise, needed=not one_by_one)
    if not (members._reads_at_once and one_by_one):
        laws = (
            predictive(member, X, noise=each, given=given, joint=joint, missing=missing)
            for member, each in zip(members, learnt, strict=True)
        )
        return mixture_of(laws, average.weights)
    _warn_if_unweighted(members._specimen().ledger, noise)
    variances = []
    for each in learnt if parameters_of(noise) else [noise]:
        targets = read_targets(X, p, names, each, missing=missing)
        variances.append(targets.covariance.diagonal())
    return _mixture(average, targets.X, np.array(variances), targets.labels)


def _mixture(average: Average, T: Array | None, variances: Array, labels: Labels) -> Mixture:
    """The law of Tθ + N(0, variances/λ), for members that are read at once."""
    count = average._columns.p if T is None else len(T)
    scalars.afford(3 * count * len(average.weights), "The mixture", "Ask for less at a time.")
    laws = average.members._linear_laws(T, variances)
    return Mixture(laws._replaced(_labels=(labels,)), average.weights, 1.0)


def _averaged_marginal(average: Average, T: Any, joint: bool) -> Any:
    members = average.members
    columns = average._columns
    matrix = None
    labels = columns.names
    single = False
    if T is not None or columns.places is not None:
        matrix, labels, single = read_combinations(T, columns.p, columns.names)

    def law(i: int) -> Any:
        part = None if matrix is None else matrix[:, columns.of(i)]
        return marginal(members[i], part, joint=joint)._replaced(
            _labels=labels if joint else (labels,)
        )

    if members._reads_at_once and not joint:
        mixture = _mixture(average, matrix, np.zeros((1, 1)), labels)
    else:
        mixture = mixture_of(map(law, range(len(members))), average.weights)
    return mixture[0] if single and not joint else mixture


def _warn_if_unweighted(ledger: Ledger, noise: Noise | None) -> None:
    if noise is None and ledger.notes.weighted:
        warn_of_unit_variance()


@overload
def predictive(
    belief: Average,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: bool = False,
    missing: Missing = "raise",
) -> Any: ...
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
@guarded
def predictive(
    belief: Belief | Stack | Average,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: bool = False,
    missing: Missing = "raise",
) -> Any:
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
    if isinstance(belief, Average):
        return _averaged_predictive(core_average(belief), X, noise, given, joint, missing)
    if isinstance(belief, Stack):
        refuse_with_stack(given=given, joint=scalars.flag(joint, "joint"))
        states = belief._states
        X, _, covariance, labels = read_targets(X, states.p, states.names, noise, missing=missing)
        _warn_if_unweighted(states.ledger, noise)
        return linear_laws(belief, X, covariance.diagonal(), labels)
    state = state_of(belief)
    targets = read_targets(
        X, state.p, state.names, noise, given=given, absorbed=state.n, missing=missing
    )
    _warn_if_unweighted(state.ledger, noise)
    return observation_law(solve(state), targets, scalars.flag(joint, "joint"))


@overload
def marginal(belief: Average, T: Any = None, *, joint: bool = False) -> Any: ...
@overload
def marginal(
    belief: Belief | Stack, T: Any = None, *, joint: Literal[False] = False
) -> StudentT: ...
@overload
def marginal(belief: Belief, T: Any = None, *, joint: Literal[True]) -> MultivariateStudentT: ...
@guarded
def marginal(belief: Belief | Stack | Average, T: Any = None, *, joint: bool = False) -> Any:
    """The law of Tθ: loc = Tθₙ and dispersion = (βₙ/αₙ)TAₙ⁻¹T′, with 2αₙ df.

    `T` is None (every coefficient), a list of names, or a (k, p) matrix or table, which give
    shape (k,); or an index, a name or a (p,) vector of weights, which give one number. A dict
    such as {"a": 1, "b": -1} is a contrast, in which absent names count 0; a list of those, or a
    dict of them by label, gives several.
    `T = X` gives the regression line, without the noise.

    >>> import blm_fn as blm
    >>> prior = blm.reference_prior(["a", "b"])
    >>> marginal(blm.update(prior, [[1, 0], [1, 1], [1, 2]], [1, 2, 6]), "b")
    StudentT(loc=2.5, scale=0.866025, df=1)
    """
    if isinstance(belief, Average):
        return _averaged_marginal(core_average(belief), T, scalars.flag(joint, "joint"))
    if isinstance(belief, Stack):
        refuse_with_stack(joint=scalars.flag(joint, "joint"))
        matrix, labels, single = read_combinations(T, belief._states.p, belief.names)
        laws = linear_laws(belief, matrix, 0.0, labels)
        return laws[:, 0] if single else laws
    solution = solve(state_of(belief))
    if not scalars.flag(joint, "joint") and T is None:
        loc = solution.mean()
        spread = solution.spreads()
        unit, df = solution.noise_law()
        return student(loc, unit * spread, df, (solution.state.names,))
    matrix, labels, single = read_combinations(T, solution.state.p, solution.state.names)
    if joint:
        structure = Rooted(solution.loadings(matrix).T)
        return joint_student(fitted(solution, matrix), structure, *solution.noise_law(), labels)
    loc, spread = moments(solution, matrix)
    unit, df = solution.noise_law()
    law = student(loc, unit * spread, df, (labels,))
    return law[0] if single else law
