"""The laws of new observations and of linear functions of the coefficients."""

from typing import Any, Literal, overload

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate.beliefs import Belief, state_of
from blm_fn.conjugate.rows import Data, Given, condition_on
from blm_fn.conjugate.state import Solution, State, solve
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.student import StudentT, student
from blm_fn.errors import guarded
from blm_fn.inputs import scalars, tables
from blm_fn.linalg import compensated
from blm_fn.linalg.covariance import Covariance, Rooted, Woodbury
from blm_fn.linalg.triangular import column_norms, row_squares
from blm_fn.noise import Noise, covariance_of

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


def observation_law(
    solution: Solution, X: Array, shift: Array | float, covariance: Covariance, joint: bool
) -> Any:
    """The law of shift + Xθ + N(0, covariance/λ)."""
    if not joint:
        loc, spread = moments(solution, X, covariance.diagonal())
        unit, df = solution.noise_law()
        return student(loc + shift, unit * spread, df)
    loadings = solution.loadings(X)
    structure = Woodbury(covariance, loadings) if loadings.size else covariance
    return joint_student(fitted(solution, X) + shift, structure, *solution.noise_law())


@overload
def predictive(
    belief: Belief,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[False] = False,
) -> StudentT: ...
@overload
def predictive(
    belief: Belief,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: Literal[True],
) -> MultivariateStudentT: ...
@guarded
def predictive(
    belief: Belief,
    X: Data,
    *,
    noise: Noise | None = None,
    given: Given | None = None,
    joint: bool = False,
) -> Any:
    """The law of new observations at the m rows of `X`: t with 2αₙ df, or normal if λ is known.

        loc = Xθₙ,   dispersion = (βₙ/αₙ)(Σ + XAₙ⁻¹X′)

    `noise` is the new rows' Σ. With `given=(X_seen, y_seen)` it spans the seen rows and then the
    new ones, and the prediction leans on the seen residuals. The result is pointwise, of shape
    (m,), unless `joint`. On a prior, this is the prior predictive.

    >>> import blm_fn as blm
    >>> X = [[1, x] for x in range(91, 96)]
    >>> posterior = blm.update(blm.reference_prior(2), X, [1.1, 1.9, 3.2, 3.9, 5.1])
    >>> predictive(posterior, [1, 96])
    StudentT(loc=[6.04], scale=[0.224499], df=3)
    """
    state = state_of(belief)
    matrix, names = tables.design(X, state.p, state.names)
    shift: Array | float = 0.0
    if given is None:
        covariance = covariance_of(noise, len(matrix))
    else:
        matrix, shift, covariance = condition_on(given, state.n, matrix, names, noise)
    return observation_law(solve(state), matrix, shift, covariance, scalars.flag(joint, "joint"))


def _read_combinations(state: State, T: Any) -> tuple[Array, bool]:
    """The matrix that `T` stands for, and whether it asks for a single number."""
    if T is None:
        return np.eye(state.p), False
    single = isinstance(T, str | int | np.integer)
    listed = isinstance(T, list | tuple) or getattr(T, "ndim", None) == 1
    if single or (listed and isinstance(next(iter(T), None), str)):
        places = [
            scalars.position(key, state.names, state.p, "T") for key in ([T] if single else T)
        ]
        return np.equal.outer(places, np.arange(state.p)).astype(float), single
    matrix = tables.design(T, state.p, state.names, "T")[0]
    return matrix, len(matrix) == 1 and np.ndim(T) < 2


@overload
def marginal(belief: Belief, T: Any = None, *, joint: Literal[False] = False) -> StudentT: ...
@overload
def marginal(belief: Belief, T: Any = None, *, joint: Literal[True]) -> MultivariateStudentT: ...
@guarded
def marginal(belief: Belief, T: Any = None, *, joint: bool = False) -> Any:
    """The law of Tθ: loc = Tθₙ and dispersion = (βₙ/αₙ)TAₙ⁻¹T′, with 2αₙ df.

    `T` is None (every coefficient), a list of names, or a (k, p) matrix or table, which give
    shape (k,); or an index, a name or a (p,) vector of weights, which give one number.
    `T = X` gives the regression line, without the noise.

    >>> import blm_fn as blm
    >>> prior = blm.reference_prior(["a", "b"])
    >>> marginal(blm.update(prior, [[1, 0], [1, 1], [1, 2]], [1, 2, 6]), "b")
    StudentT(loc=2.5, scale=0.866025, df=1)
    """
    solution = solve(state_of(belief))
    matrix, single = _read_combinations(solution.state, T)
    if scalars.flag(joint, "joint"):
        structure = Rooted(solution.loadings(matrix).T)
        return joint_student(fitted(solution, matrix), structure, *solution.noise_law())
    loc, spread = moments(solution, matrix)
    unit, df = solution.noise_law()
    law = student(loc, unit * spread, df)
    return law[0] if single else law
