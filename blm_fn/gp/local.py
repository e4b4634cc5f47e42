"""Kriging from a few of the observations, for a process with `neighbours`.

A target is predicted from 5m observations, or m + 80 if that is fewer, where m is `neighbours`. It
gets more than an observation does because it is worked on once, and may lie in a gap. A joint law
conditions each target on earlier targets too, and its own intervals are the pointwise ones.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import warn
from blm_fn.gp import vecchia
from blm_fn.gp.neighbours import UNOBSERVED, Finder, Graph, graph, shuffled
from blm_fn.gp.process import Posterior, Prior, kriging_of, noise_of, prior_of, site_graph
from blm_fn.linalg.covariance import Covariance, Rooted
from blm_fn.linalg.sequential import Sequential
from blm_fn.linalg.triangular import row_squares

FEW_TARGETS = 2000
"""Up to this many, a joint law is held as a matrix."""

_TRIAL_DRAWS, _WORST_RATIO, _USUAL_RATIO = 64, 2.0, 1.25

_REDUNDANT = 1e-7
"""A draw is passed from target to target, so a neighbour that adds less would amplify rounding."""


def target_neighbours(prior: Prior) -> int:
    """The number of neighbours for a target.

    A target is worked on once, and may lie in a gap, so it gets more than an observation.
    """
    assert prior.neighbours is not None
    return min(5 * prior.neighbours, prior.neighbours + 80)


def _links(posterior: Posterior) -> Graph:
    """The graph of the observations. If they are too few to need one, the fit has not kept it."""
    covariance = kriging_of(posterior).covariance
    if isinstance(covariance, Sequential):
        return Graph(covariance.order, covariance.columns)
    return site_graph(posterior.prior, kriging_of(posterior).sites)


def kriged(posterior: Posterior, points: Array) -> Iterator[tuple[slice, Array, Array]]:
    """For each block of targets: its rows, v′Σ⁻¹[X, r] and the kernel's variance that is left."""
    prior = posterior.prior
    sites = kriging_of(posterior).sites
    count = min(target_neighbours(prior), len(sites.y))
    noise = noise_of(prior, sites)
    vecchia.afford(len(points), count)
    finder = Finder(prior.kernel, sites.locations, _links(posterior), count)

    def krige(rows: slice) -> tuple[slice, Array, Array]:
        near = finder.neighbours(points[rows]).T
        sets = np.concatenate([sites.locations.take(near, axis=0), points[None, rows]])
        own_noise = np.vstack([noise[near], np.zeros(near.shape[1])])
        _, weights, left = vecchia.conditionals(prior.kernel, vecchia.lags(sets), own_noise)
        return (
            rows,
            np.einsum("ib,ibc->bc", weights, kriging_of(posterior).table.take(near, axis=0)),
            left,
        )

    return vecchia.by_blocks(krige, len(points), count)


def _observed(belief: Prior | Posterior, dimension: int) -> tuple[Array, Array, Graph]:
    if isinstance(belief, Prior):
        return np.zeros((0, dimension)), np.zeros(0), UNOBSERVED
    prior = belief.prior
    sites = kriging_of(belief).sites
    return sites.locations, noise_of(prior, sites), _links(belief)


def _warn_if_unsteady(errors: Sequential) -> None:
    """Compare the spread of a fixed set of draws with the pointwise one."""
    spreads = row_squares(errors.draw(np.random.default_rng(0), _TRIAL_DRAWS)) / _TRIAL_DRAWS
    uncertain = errors.variances > _REDUNDANT * errors.variances.max()
    if uncertain.any():
        gaps = np.abs(np.log(np.maximum(spreads[uncertain] / errors.variances[uncertain], 1e-9)))
        worst = np.exp(gaps.max() / 2)
        usual = np.exp(np.median(gaps) / 2)
        if worst > _WORST_RATIO or usual > _USUAL_RATIO:
            warn(
                f"The spread of joint draws is off by a factor of up to {worst:.2g}, as happens "
                "with a very smooth kernel. Use more neighbours, a rougher kernel, or at most "
                f"{FEW_TARGETS:,} targets. Each target's own interval is not affected."
            )


def joint_errors(
    belief: Prior | Posterior, points: Array, nugget: float, variances: Array, tick: vecchia.Tick
) -> Covariance:
    """The covariance of the targets' errors, whose own `variances` are known.

    The targets come after the observations in Vecchia's order. Given the observations, what
    remains of each one's regression is its part on earlier targets.
    """
    prior = prior_of(belief)
    m = len(points)
    sites, noise, observed = _observed(belief, points.shape[1])
    n = len(sites)
    target_order = shuffled(points[:, prior.kernel._space()])
    count = min(target_neighbours(prior), n + m - 1)
    vecchia.afford(m, count)
    every = np.vstack([sites, points])
    noise = np.r_[noise, np.full(m, nugget)]
    links = graph(prior.kernel, every, target_order, count, observed)
    whole = vecchia.sequential(prior.kernel, every, noise, links, tick, _REDUNDANT)
    is_target = whole.columns >= n
    columns = np.where(is_target, whole.columns, whole.columns[:, -1:]) - n
    errors = Sequential(target_order, columns, whole.entries * is_target, whole.sds, variances)
    if m > FEW_TARGETS:
        _warn_if_unsteady(errors)
        return errors
    root = errors.colour(np.eye(m))
    implied = row_squares(root)
    return Rooted(root.T * np.sqrt(variances / np.where(implied > 0, implied, 1.0)))
