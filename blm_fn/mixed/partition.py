"""How much of y's variance a mixed model gives to its effects, and how much to the noise."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Weighted
from blm_fn.mixed.members import Fits, Varied
from blm_fn.mixed.model import Prior, outline_of
from blm_fn.mixed.sites import Sites
from blm_fn.noise.arguments import bind, is_weighted, learns_scales

_SAMPLED = 16
"""Members that stand for an average, where each one's R takes a pass over the rows."""


class Partition(NamedTuple):
    """Variances of an average row, in units of y², for some members with these weights."""

    effects: Array
    noise: Array
    weights: Array


def partition_of(prior: Prior, sites: Sites, weighted: Weighted[Any]) -> Partition:
    """A row's effects have the variance z′Gz/λ, whose mean is tr(G·Z′Z/n)/λ (Johnson, 2014)."""
    weights = weighted.weights
    members = weighted.members
    varied = members.varied if isinstance(members, Fits) else Varied.given(prior)
    ratios = np.zeros(varied.size)
    for effect, roots in zip(prior.effects, varied.roots, strict=True):
        terms = sites.terms[:, outline_of(prior).places(effect)[1]]
        ratios += np.einsum("kac,ab,kbc->k", roots, terms.T @ terms / len(terms), roots)
    variances = members.cores.noise_laws().scales ** 2
    noise = sites.fill(prior.noise)
    if noise is None or not (is_weighted(noise) or learns_scales(noise)):
        return Partition(ratios * variances, variances, weights)
    errors = bind(noise, sites.data.kept)

    def mean_variance(i: int) -> float:
        return float(errors.covariance(varied.noise_values(i)).diagonal().mean())

    if not (varied.of_noise and learns_scales(noise)):
        return Partition(ratios * variances, mean_variance(0) * variances, weights)
    evenly = np.searchsorted(weights.cumsum(), (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
    of_noise = variances[evenly] * list(map(mean_variance, evenly))
    return Partition((ratios * variances)[evenly], of_noise, np.full(_SAMPLED, 1 / _SAMPLED))
