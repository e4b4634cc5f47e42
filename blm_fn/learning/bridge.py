"""The evidence from draws of the posterior, by bridge sampling (Meng and Wong, 1996).

For a posterior f/Z, any density g and the bridge h = 1/(f/Z + g),

    Z = E_g[f·h] / E_posterior[g·h].

Here g is a normal law. Each particle's draws meet a g that was fitted to the other particles, since
a law that has seen them would flatter them.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.distributions.special import LOG_2PI
from blm_fn.learning.posterior import ScoreDensity

_FOLDS = 8
_DRAWS_PER_PARAMETER = 24
_ITERATIONS = 30


def _log_normal(shocks: Array, root: Array) -> Array:
    """The log density of N(centre, root·root′) at centre + root·shocks."""
    return np.asarray(-(shocks**2 + LOG_2PI).sum(axis=1) / 2 - np.log(root.diagonal()).sum())


def bridged_evidence(
    density: ScoreDensity, scores: Array, heights: Array, weights: Array, particles: Indices
) -> tuple[float, float]:
    """log Z and its standard error, from weighted draws and the particle that each belongs to."""
    rng = np.random.default_rng(1)
    d = scores.shape[1]
    of_posterior = np.empty(len(scores))  # log f/g
    drawn = []
    log_g = []
    for fold in range(_FOLDS):
        held_out = particles % _FOLDS == fold
        shares = weights * ~held_out / (weights @ ~held_out)
        centre = shares @ scores
        root = np.linalg.cholesky(((scores - centre).T * shares) @ (scores - centre))
        shocks = np.linalg.solve(root, (scores[held_out] - centre).T).T
        of_posterior[held_out] = heights[held_out] - _log_normal(shocks, root)
        shocks = rng.standard_normal((_DRAWS_PER_PARAMETER * d // _FOLDS, d))
        drawn.append(centre + shocks @ root.T)
        log_g.append(_log_normal(shocks, root))
    of_normal = density.heights(np.vstack(drawn)) - np.concatenate(log_g)
    log_z = float(weights @ of_posterior)
    for _ in range(_ITERATIONS):
        above = special.expit(of_normal - log_z)
        below = special.expit(log_z - of_posterior)
        log_z += float(np.log(above.mean() / (weights @ below)))
    misses = np.bincount(particles, weights * (below / (weights @ below) - 1))
    return log_z, float(np.sqrt(above.var() / above.mean() ** 2 / len(above) + misses @ misses))
