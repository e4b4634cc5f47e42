"""The laws of new observations and of linear functions of the coefficients."""

from typing import Any, Literal, overload

import numpy as np

from blm_fn._record import Array, Data
from blm_fn.conjugate.beliefs import Belief, state_of
from blm_fn.conjugate.rows import Given, Targets, read_targets
from blm_fn.conjugate.state import Solution, solve
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.student import StudentT, student
from blm_fn.errors import guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.contrasts import read_combinations
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import compensated
from blm_fn.linalg.covariance import Rooted, Woodbury
from blm_fn.linalg.triangular import column_norms, row_squares
from blm_fn.noise import Noise, warn_of_unit_variance

_BLOCK_ENTRIES = 2**16


def fitted(solution: Solution, T: Array) -> Array:
    """Tθₙ, in extended precision if its terms cancel."""
    high, low, _ = solution.minimum
    theta = high + low
    values: Array = np.einsum("ij,j->i", T, theta)
    if len(T) and np.einsum("ij,j->i", np.abs(T), np.abs(theta)).max() > 1e3 * np.abs(values).max():
        return -compensated.residual(np.zeros(len(T)), T, (high, low))[0]
    return values


def moments(solution: Solution, T: Array, variances: Array | None = None) -> tuple[Array, Array]:
    """Tθₙ and √(variances + diag(TAₙ⁻¹T′)), a block of rows at a time."""
    loc, spread = np.empty(len(T)), np.empty(len(T))
    step = max(_BLOCK_ENTRIES // T.shape[1], 64)
    for start in range(0, len(T), step):
        rows = slice(start, start + step)
        loadings = solution.loadings(T[rows])
        squares = row_squares(loadings) + (0.0 if variances is None else variances[rows])
        loc[rows], spread[rows] = fitted(solution, T[rows]), np.sqrt(squares)
        if (extreme := (squares < 1e-290) | (squares > 1e290)).any():
            spread[rows][extreme] = column_norms(loadings[extreme].T)
    return loc, spread


def observation_law(solution: Solution, targets: Targets, joint: bool) -> Any:
    """The law of shift + Xθ + N(0, covariance/λ)."""
    X, shift, covariance, labels = targets
    if not joint:
        loc, spread = moments(solution, X, covariance.diagonal())
        unit, df = solution.noise_law()
        return student(loc + shift, unit * spread, df, (labels,))
    loadings = solution.loadings(X)
    structure = Woodbury(covariance, loadings) if loadings.size else covariance
    return joint_student(fitted(solution, X) + shift, structure, *solution.noise_law(), labels)


@overload
def predictive(
    belief: Belief,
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
    belief: Belief,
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
    state = state_of(belief)
    targets = read_targets(
        X, state.p, state.names, noise, given=given, absorbed=state.n, missing=missing
    )
    if noise is None and state.ledger.notes.weighted:
        warn_of_unit_variance()
    return observation_law(solve(state), targets, scalars.flag(joint, "joint"))


@overload
def marginal(belief: Belief, T: Any = None, *, joint: Literal[False] = False) -> StudentT: ...
@overload
def marginal(belief: Belief, T: Any = None, *, joint: Literal[True]) -> MultivariateStudentT: ...
@guarded
def marginal(belief: Belief, T: Any = None, *, joint: bool = False) -> Any:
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
    solution = solve(state_of(belief))
    matrix, labels, single = read_combinations(T, solution.state.p, solution.state.names)
    if scalars.flag(joint, "joint"):
        structure = Rooted(solution.loadings(matrix).T)
        return joint_student(fitted(solution, matrix), structure, *solution.noise_law(), labels)
    loc, spread = moments(solution, matrix)
    unit, df = solution.noise_law()
    law = student(loc, unit * spread, df, (labels,))
    return law[0] if single else law
