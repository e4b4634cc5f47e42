"""How much of y's variance a mixed model gives to its effects, and how much to the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import outline_of
from blm_fn.mixed.summary import errors_of
from blm_fn.noise.arguments import is_weighted

_SAMPLED = 16
"""Members that stand for an average, where each one's R takes a pass over the rows."""


class Partition(NamedTuple):
    """Variances of an average row, in units of y², for some members with these weights."""

    effects: Array
    noise: Array
    weights: Array


def _mean_variance(fits: Fits, i: int) -> float:
    errors = errors_of(fits.varied.prior(fits.prior, i), fits.sites)
    if errors is None or not is_weighted(errors.noise):
        return 1.0
    return float(errors.covariance(np.zeros(0)).diagonal().mean())


def partition_of(fits: Fits, weights: Array) -> Partition:
    """A row's effects have the variance z′Gz/λ, whose mean is tr(G·Z′Z/n)/λ (Johnson, 2014)."""
    ratios = np.zeros(len(fits))
    for effect, roots in zip(fits.prior.effects, fits.varied.roots, strict=True):
        terms = fits.sites.terms[:, outline_of(fits.prior).places(effect)[1]]
        ratios += np.einsum("kac,ab,kbc->k", roots, terms.T @ terms / len(terms), roots)
    variances = fits.cores.noise_laws().scales ** 2
    if not fits.varied.of_noise or _mean_variance(fits, 0) == _mean_variance(fits, -1):
        return Partition(ratios * variances, _mean_variance(fits, 0) * variances, weights)
    evenly = np.searchsorted(weights.cumsum(), (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
    noise = variances[evenly] * [_mean_variance(fits, i) for i in evenly]
    return Partition((ratios * variances)[evenly], noise, np.full(_SAMPLED, 1 / _SAMPLED))
