"""How much of y's variance a mixed model gives to its effects, and how much to the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import outline_of


class Partition(NamedTuple):
    """Variances of an average row, in units of y², for each member."""

    effects: Array
    noise: Array


def partition_of(fits: Fits) -> Partition:
    """A row's effects have the variance z′Gz/λ, whose mean is tr(G·Z′Z/n)/λ (Johnson, 2014)."""
    ratios = np.zeros(len(fits))
    for effect, root in zip(fits.prior.effects, fits.roots, strict=True):
        terms = fits.sites.terms[:, outline_of(fits.prior).places(effect)[1]]
        ratios += np.einsum("kac,ab,kbc->k", root, terms.T @ terms / len(terms), root)
    variances = fits.cores.noise_laws().scales ** 2
    return Partition(ratios * variances, variances)
