"""Kriging: the core's correlated predictive, a block of targets at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, cast, overload

import numpy as np
from scipy.linalg import blas

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data
from blm_fn.conjugate import (
    Average,
    Law,
    averaged,
    family_of,
    is_average,
    left_out,
    state_of,
    trend_state,
)
from blm_fn.distributions import Mixture
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture, joint_mixture_of
from blm_fn.distributions.student import StudentT
from blm_fn.engine import Targets, observation_law, solve
from blm_fn.errors import guarded
from blm_fn.gp import local
from blm_fn.gp.process import (
    PROCESS,
    Posterior,
    Prior,
    bound_to,
    is_exact,
    kriging_of,
    prior_of,
    read_points,
)
from blm_fn.gp.vecchia import Tick, not_definite
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Labelled, Missing
from blm_fn.linalg.covariance import Covariance, Diagonal, Full, Rooted, conditional, unexplained
from blm_fn.linalg.triangular import row_squares

_BLOCK_ENTRIES, _FEWEST_IN_BLOCK = 2**18, 1024


def _whitened_cross(belief: Prior | Posterior, points: Array) -> Array:
    """R⁻ᵀv, where v is the kernel between the data of an exact process and some points."""
    if isinstance(belief, Prior) or len(points) == 0:
        return np.zeros((0, len(points)))
    covariance = kriging_of(belief).covariance
    assert isinstance(covariance, Rooted)
    cross = belief.prior.kernel._between(points, belief.locations).T
    return np.asarray(blas.dtrsm(1.0, covariance.factor(), cross, trans_a=1, overwrite_b=1))


def _kriged(
    belief: Prior | Posterior, points: Array, p: int, cross: Array | None
) -> Iterator[tuple[slice, Array, Array]]:
    """For each block of targets: its rows, v′Σ⁻¹[X, r] and the kernel's variance that is left.

    `cross` is the `_whitened_cross` of all the targets, if that is at hand.
    """
    variances = np.full(len(points), prior_of(belief).kernel._variance())
    if isinstance(belief, Prior):
        yield slice(None), np.zeros((len(points), p + 1)), variances
    elif not is_exact(belief.prior, len(belief.y)):
        yield from local.kriged(belief, points)
    else:
        step = max(_BLOCK_ENTRIES // len(belief.y), _FEWEST_IN_BLOCK)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            a = _whitened_cross(belief, points[rows]) if cross is None else cross[:, rows]
            if ((explained := row_squares(a.T)) > variances[rows] * (1 + 1e-6)).any():
                raise not_definite()
            # All through scipy's BLAS: numpy has its own thread pool, and the two would compete.
            leaning = blas.dgemm(1.0, a, kriging_of(belief).table, trans_a=1)
            yield rows, leaning, unexplained(variances[rows], explained, len(a))


def _has_dense_errors(belief: Prior | Posterior, m: int) -> bool:
    prior = prior_of(belief)
    n = len(belief.y) if isinstance(belief, Posterior) else 0
    return (is_exact(prior, n) and (m <= local.FEW_TARGETS or is_exact(prior, m))) or m == 0


def _read_targets(
    belief: Prior | Posterior, locations: Data, X: Data, missing: Missing
) -> tuple[Labelled, Array]:
    """The complete rows' locations, with their labels, and the trend's design there."""
    given = read_points(belief, locations, X)
    (points, design), labels, _ = tables.complete(given, missing)
    return Labelled(points, given["locations"].names, labels), design


def _one_law(
    belief: Prior | Posterior, data: tuple[Any, ...], noisy: bool, joint: bool, tick: Tick
) -> Any:
    (points, axes, labels), design = _read_targets(belief, *data)
    m, p = design.shape
    nugget = prior_of(belief).nugget * noisy
    if isinstance(belief, Prior):
        belief = bound_to(belief, points.shape[1], axes)
    cross = None
    if joint and _has_dense_errors(belief, m):
        remedy = "Ask for fewer at a time, or give the prior neighbours=20."
        scalars.afford_square(m, "A joint law at these locations", remedy)
        cross = _whitened_cross(belief, points)
    solution = solve(
        trend_state(belief.trend, p) if isinstance(belief, Prior) else state_of(belief.trend)
    )
    theta = solution.minimum.high + solution.minimum.low
    h = np.empty((m, p))
    shift = np.empty(m)
    variances = np.empty(m)
    for rows, leaning, left in _kriged(belief, points, p, cross):
        h[rows] = design[rows] - leaning[:, :-1]
        variances[rows] = left + nugget
        shift[rows] = leaning[:, -1] + np.einsum("ij,j->i", leaning[:, :-1], theta)
        tick(len(left))
    errors: Covariance
    if not joint:
        errors = Diagonal(m, variances)
    elif cross is not None:
        whole = prior_of(belief).kernel._between(points, points)
        errors = Full(conditional(whole, cross).matrix + nugget * np.eye(m))
    else:
        errors = local.joint_errors(belief, points, nugget, variances, tick)
    return observation_law(solution, Targets(h, shift, errors, labels), joint)


def _law(
    belief: Prior | Posterior | Average[Posterior],
    data: tuple[Any, ...],
    noisy: bool,
    joint: bool,
    progress: bool,
) -> Law | JointLaw:
    joint = scalars.flag(joint, "joint")
    with progress_bar(scalars.flag(progress, "progress"), "targets") as tick:
        law_of = partial(_one_law, data=data, noisy=noisy, joint=joint, tick=tick)
        if not is_average(belief, PROCESS):
            return cast(Law | JointLaw, law_of(cast(Posterior, belief)))
        if joint:
            return joint_mixture_of(map(law_of, belief.members), belief.weights)
        return averaged(belief, law_of)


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
    belief: Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def predictive(
    belief: Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    progress: bool = False,
    missing: Missing = "raise",
) -> JointMixture: ...
@guarded
def predictive(
    belief: Prior | Posterior | Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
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
    belief: Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def latent(
    belief: Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    progress: bool = False,
    missing: Missing = "raise",
) -> JointMixture: ...
@guarded
def latent(
    belief: Prior | Posterior | Average[Posterior],
    locations: Data,
    X: Data = None,
    *,
    joint: bool = False,
    progress: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
    """The law of the surface itself, trend included: `predictive` without the nugget.

    Draws from the joint law are conditional simulations.

    >>> from blm_fn import gp
    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])
    >>> latent(posterior, [0.5, 2, 4], joint=True).rvs(10, random_state=0).shape
    (10, 3)
    """
    return _law(belief, (locations, X, missing), False, joint, progress)


@overload
def loo(posterior: Posterior) -> StudentT: ...
@overload
def loo(posterior: Average[Posterior]) -> Mixture: ...
@guarded
def loo(posterior: Posterior | Average[Posterior]) -> Law:
    """Each observation's exact predictive given the others, with the trend and λ learnt afresh.

    An `Average` keeps the weights that all the observations gave it.

    >>> from blm_fn import gp
    >>> loo(gp.update(gp.Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])).loc.shape
    (3,)
    """
    if family_of(posterior) != PROCESS or (found := left_out(posterior)) is None:
        raise scalars.wrong_type(posterior, "posterior", "the result of gp.update")
    return found[0]
