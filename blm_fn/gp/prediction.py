"""Kriging: the core's correlated predictive, a block of targets at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, overload

import numpy as np
from scipy.linalg import blas

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data
from blm_fn.conjugate import Average, averaged, of_kind
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Targets, leave_one_out, moments, observation_law, solve
from blm_fn.errors import guarded
from blm_fn.gp import local
from blm_fn.gp.process import Posterior, Prior, prior_of, read_points, rows_of, trend_prior
from blm_fn.gp.vecchia import Tick, not_definite
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Labelled, Missing
from blm_fn.linalg.covariance import Covariance, Full, Rooted, conditional, unexplained
from blm_fn.linalg.triangular import row_squares

_BLOCK_ENTRIES, _FEWEST_IN_BLOCK = 2**18, 1024


def _whitened_cross(belief: Prior | Posterior, points: Array) -> Array:
    """R⁻ᵀv, where v is the kernel between the data of an exact process and some points."""
    if isinstance(belief, Prior) or len(points) == 0:
        return np.zeros((0, len(points)))
    assert isinstance(belief._covariance, Rooted)
    cross = belief.prior.kernel._between(points, belief.locations).T
    return np.asarray(blas.dtrsm(1.0, belief._covariance.factor(), cross, trans_a=1, overwrite_b=1))


def _kriged(
    belief: Prior | Posterior, points: Array, p: int, cross: Array | None
) -> Iterator[tuple[slice, Array, Array]]:
    """For each block of targets: its rows, v′Σ⁻¹[X, r] and the kernel's variance that is left.

    `cross` is the `_whitened_cross` of all the targets, if that is at hand.
    """
    variances = np.full(len(points), prior_of(belief).kernel._variance())
    if isinstance(belief, Prior):
        yield slice(None), np.zeros((len(points), p + 1)), variances
    elif not belief.prior._is_exact(len(belief.y)):
        yield from local.kriged(belief, points)
    else:
        step = max(_BLOCK_ENTRIES // len(belief.y), _FEWEST_IN_BLOCK)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            a = _whitened_cross(belief, points[rows]) if cross is None else cross[:, rows]
            if ((explained := row_squares(a.T)) > variances[rows] * (1 + 1e-6)).any():
                raise not_definite()
            # All through scipy's BLAS: numpy has its own thread pool, and the two would compete.
            leaning = blas.dgemm(1.0, a, belief._table, trans_a=1)
            yield rows, leaning, unexplained(variances[rows], explained, len(a))


def _has_dense_errors(belief: Prior | Posterior, m: int) -> bool:
    prior = prior_of(belief)
    n = len(belief.y) if isinstance(belief, Posterior) else 0
    return (prior._is_exact(n) and (m <= local.FEW_TARGETS or prior._is_exact(m))) or m == 0


def _dense_errors(
    belief: Prior | Posterior, points: Array, cross: Array, nugget: float
) -> Covariance:
    whole = prior_of(belief).kernel._between(points, points)
    left = conditional(whole, cross).matrix
    return Full(left + nugget * np.eye(len(points)))


def _read_targets(
    belief: Prior | Posterior, locations: Data, X: Data, missing: Missing
) -> tuple[Labelled, Array]:
    """The complete rows' locations, with their labels, and the trend's design there."""
    given = read_points(belief, locations, X)
    labels = tables.paired(given)
    keep = tables.complete_rows(given, tables.drops_missing(missing))
    points, design = (read.values[keep] for read in given.values())
    return Labelled(points, given["locations"].names, tables.kept_labels(labels, keep)), design


def _one_law(
    belief: Prior | Posterior, data: tuple[Any, ...], noisy: bool, joint: bool, tick: Tick
) -> Any:
    (points, axes, labels), design = _read_targets(belief, *data)
    m, p = design.shape
    nugget = prior_of(belief).nugget * noisy
    if isinstance(belief, Prior):
        belief = belief._on(points.shape[1], axes)
    cross = None
    if joint and _has_dense_errors(belief, m):
        remedy = "Ask for fewer at a time, or give the prior neighbours=20."
        scalars.afford_square(m, "A joint law at these locations", remedy)
        cross = _whitened_cross(belief, points)
    solution = solve(trend_prior(belief, p) if isinstance(belief, Prior) else belief.trend._state)
    theta = solution.minimum.high + solution.minimum.low
    h = np.empty((m, p))
    shift = np.empty(m)
    variances = np.empty(m)
    for rows, leaning, left in _kriged(belief, points, p, cross):
        h[rows] = design[rows] - leaning[:, :-1]
        variances[rows] = left + nugget
        shift[rows] = leaning[:, -1] + np.einsum("ij,j->i", leaning[:, :-1], theta)
        tick(len(left))
    if not joint:
        loc, spread = moments(solution, h, variances)
        unit, df = solution.noise_law()
        return student(loc + shift, unit * spread, df, (labels,))
    if cross is not None:
        errors = _dense_errors(belief, points, cross, nugget)
    else:
        errors = local.joint_errors(belief, points, nugget, variances, tick)
    return observation_law(solution, Targets(h, shift, errors, labels), joint=True)


def _law(belief: Any, data: tuple[Any, ...], noisy: bool, joint: bool, progress: bool) -> Any:
    joint = scalars.flag(joint, "joint")
    with progress_bar(scalars.flag(progress, "progress"), "targets") as tick:
        if of_kind(belief, Posterior):
            return averaged(belief, lambda each: _one_law(each, data, noisy, joint, tick))
        return _one_law(belief, data, noisy, joint, tick)


@overload
def predictive(
    belief: Prior | Posterior,
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def predictive(
    belief: Prior | Posterior,
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    progress: bool = False,
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def predictive(
    belief: Average,
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Any: ...
@guarded
def predictive(
    belief: Prior | Posterior | Average,
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Any:
    """The law of a new observation at each of m locations, nugget included.

        loc = Xθₙ + v′Σ⁻¹(y − X₁θₙ),   scale² = (βₙ/αₙ)(k(0) + nugget − v′Σ⁻¹v + hAₙ⁻¹h′)

    where v is the kernel between the data and the location, and h = X − v′Σ⁻¹X₁. With
    `neighbours`, v′Σ⁻¹ runs over the location's neighbours among the observations.

    >>> from blm_fn import gp
    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0), 0.1), [0, 2], [1.0, 3.0])
    >>> predictive(posterior, [1.0]).loc.round(12).tolist()
    [2.0]
    """
    return _law(belief, (locations, X, missing), True, joint, progress)


@overload
def latent(
    belief: Prior | Posterior,
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def latent(
    belief: Prior | Posterior,
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    progress: bool = False,
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def latent(
    belief: Average,
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Any: ...
@guarded
def latent(
    belief: Prior | Posterior | Average,
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Any:
    """The law of the surface itself, trend included: `predictive` without the nugget.

    Draws from the joint law are conditional simulations.

    >>> from blm_fn import gp
    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])
    >>> latent(posterior, [0.5, 2, 4], joint=True).rvs(10, random_state=0).shape
    (10, 3)
    """
    return _law(belief, (locations, X, missing), False, joint, progress)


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
    rows = rows_of(posterior._sites, posterior._covariance)._replace(labels=posterior._labels)
    return leave_one_out(posterior.trend._state, rows)
