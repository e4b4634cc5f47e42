"""What a process says of the differences between its observations."""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.conjugate import state_of
from blm_fn.engine import solve
from blm_fn.gp.process import Posterior, kriging_of
from blm_fn.gp.vecchia import at_lags


def semivariances(posterior: Posterior, distances: Array, directions: Array) -> Array:
    """The semivariance at some distances, averaged over some directions and the sites."""
    prior = posterior.prior
    unit = solve(state_of(posterior.trend)).noise_law()[0]
    lags = (distances[:, None, None] * directions).reshape(-1, directions.shape[1])
    covariances = at_lags(prior.kernel, lags).reshape(len(distances), -1).mean(axis=1)
    sill = (
        prior.kernel._variance()
        + prior.nugget
        + kriging_of(posterior).sites.measurement_variance.mean()
    )
    return np.asarray(unit**2 * (sill - covariances))


def used_axes(posterior: Posterior) -> Mask:
    """The columns of the locations that the kernel sees."""
    return np.isin(range(posterior.locations.shape[1]), posterior.prior.kernel._space())
