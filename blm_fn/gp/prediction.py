"""Kriging: the core's correlated predictive, a block of targets at a time."""

from typing import Any, Literal, overload

import numpy as np
from scipy.linalg import blas

from blm_fn._record import Array, Data
from blm_fn.conjugate import Average, averaged, of_kind
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Solution, Targets, leave_one_out, moments, observation_law, solve
from blm_fn.errors import NumericalError, guarded
from blm_fn.gp.process import Posterior, Prior, prior_of, read_points, rows_of, trend_prior
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.linalg.covariance import Full, conditional, unexplained
from blm_fn.linalg.triangular import row_squares

_BLOCK_ENTRIES = 2**18


def _given_data(
    belief: Prior | Posterior, solution: Solution, points: Array, X: Array
) -> tuple[Array, Array, Array, Array]:
    """a = R⁻ᵀK(sites, points), and the design, shift and kernel variance that the data leave."""
    kernel = prior_of(belief).kernel
    variance = np.full(len(points), kernel._variance())
    if not isinstance(belief, Posterior) or len(points) == 0:
        return np.zeros((0, len(points))), X, np.zeros(len(points)), variance
    cross = kernel._between(points, belief.locations).T
    a = blas.dtrsm(1.0, belief._factor, cross, trans_a=1, overwrite_b=1)
    # All through scipy's BLAS: numpy has its own thread pool, and the two would compete.
    leaning = blas.dgemm(1.0, a, belief._whitened, trans_a=1)
    explained = row_squares(a.T)
    if (explained > variance * (1 + 1e-6)).any():
        raise NumericalError(
            "The kernel gives a target a negative variance, so it is not positive definite in "
            "this dimension, or is nearly singular. Use another kernel, or add a nugget."
        )
    theta = solution.minimum.high + solution.minimum.low
    shift = leaning[:, -1] + np.einsum("ij,j->i", leaning[:, :-1], theta)
    return a, X - leaning[:, :-1], shift, unexplained(variance, explained, len(a))


def _law(belief: Any, locations: Data, X: Data, noisy: bool, joint: bool) -> Any:
    if of_kind(belief, Posterior):
        return averaged(belief, lambda member: _law(member, locations, X, noisy, joint))
    nugget = prior_of(belief).nugget * noisy
    given = read_points(belief, locations, X)
    labels, points, design = tables.paired(given), given["locations"].values, given["X"].values
    for name, read in given.items():
        arrays.require_finite(read.values, name, read.names)
    prior, n, m = (
        prior_of(belief),
        len(belief.y) if isinstance(belief, Posterior) else 1,
        len(points),
    )
    trend = (
        belief.trend._state
        if isinstance(belief, Posterior)
        else trend_prior(prior, design.shape[1])
    )
    solution = solve(trend)
    if scalars.flag(joint, "joint"):
        scalars.afford_square(m, "A joint law at these locations", "Ask for fewer at a time.")
        a, design, shift, _ = _given_data(belief, solution, points, design)
        matrix = conditional(prior.kernel._between(points, points), a).matrix + nugget * np.eye(m)
        return observation_law(solution, Targets(design, shift, Full(matrix), labels), joint=True)
    loc, spread = np.empty(m), np.empty(m)
    step = max(_BLOCK_ENTRIES // n, 1024)
    for start in range(0, m, step):
        rows = slice(start, start + step)
        _, left, shift, variance = _given_data(belief, solution, points[rows], design[rows])
        loc[rows], spread[rows] = moments(solution, left, variance + nugget)
        loc[rows] += shift
    unit, df = solution.noise_law()
    return student(loc, unit * spread, df, (labels,))


@overload
def predictive(
    belief: Prior | Posterior, locations: Data, X: Data = None, *, joint: Literal[False] = False
) -> StudentT: ...
@overload
def predictive(
    belief: Prior | Posterior, locations: Data, X: Data = None, *, joint: Literal[True]
) -> MultivariateStudentT: ...
@overload
def predictive(belief: Average, locations: Data, X: Data = None, *, joint: bool = False) -> Any: ...
@guarded
def predictive(
    belief: Prior | Posterior | Average, locations: Data, X: Data = None, *, joint: bool = False
) -> Any:
    """The law of a new observation at each of m locations, nugget included.

        loc = Xθₙ + v′Σ⁻¹(y − X₁θₙ),   scale² = (βₙ/αₙ)(k(0) + nugget − v′Σ⁻¹v + hAₙ⁻¹h′)

    where v is the kernel between the data and the location, and h = X − v′Σ⁻¹X₁.

    >>> from blm_fn import gp
    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0), 0.1), [0, 2], [1.0, 3.0])
    >>> predictive(posterior, [1.0]).loc.round(12).tolist()
    [2.0]
    """
    return _law(belief, locations, X, True, joint)


@overload
def latent(
    belief: Prior | Posterior, locations: Data, X: Data = None, *, joint: Literal[False] = False
) -> StudentT: ...
@overload
def latent(
    belief: Prior | Posterior, locations: Data, X: Data = None, *, joint: Literal[True]
) -> MultivariateStudentT: ...
@overload
def latent(belief: Average, locations: Data, X: Data = None, *, joint: bool = False) -> Any: ...
@guarded
def latent(
    belief: Prior | Posterior | Average, locations: Data, X: Data = None, *, joint: bool = False
) -> Any:
    """The law of the surface itself, trend included: `predictive` without the nugget.

    Draws from the joint law are conditional simulations.

    >>> from blm_fn import gp
    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])
    >>> latent(posterior, [0.5, 2, 4], joint=True).rvs(10, random_state=0).shape
    (10, 3)
    """
    return _law(belief, locations, X, False, joint)


@guarded
def loo(posterior: Posterior | Average) -> Any:
    """Each observation's exact predictive given the others, with the trend and λ learnt afresh.

    An `Average` keeps the weights that all the observations gave it.

    >>> from blm_fn import gp
    >>> loo(gp.update(gp.Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])).loc.shape
    (3,)
    """
    if of_kind(posterior, Posterior):
        return averaged(posterior, loo)
    posterior = scalars.instance(posterior, Posterior, "posterior", "the result of gp.update")
    rows = rows_of(posterior._sites, posterior._factor)._replace(labels=posterior._labels)
    return leave_one_out(posterior.trend._state, rows)
