"""Each parameter's own law, from the quadrature's cloud of weighted points."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.conjugate import Members
from blm_fn.distributions.tabulated import Tabulated, from_cdf
from blm_fn.learning.posterior import Nodes, ScoreDensity
from blm_fn.structures.parameters import Range

_LEAST_POINTS = 20_000
_BINS_PER_BLUR, _MOST_BINS = 4, 2**14

_REACH = 6
"""Of the kernel, in its varied sds."""

_SD_PER_DEVIATION, _SD_PER_THIRD = 1.25, 1.3
"""A normal law's sd over its mean absolute deviation, and about that over its middle third."""

_QUANTILES, _GOLDEN_STEP = 1024, 633
"""The step is the golden ratio of the count, so any run of steps meets the quantiles evenly."""


def _kernel_width(places: Array, weights: Array, blur: float) -> float:
    """`blur` times the cloud's spread.

    A second mode widens the spread but not the features, so the narrowest third limits it.
    """
    mean = weights @ places
    deviation = float(weights @ np.abs(places - mean))
    spread = max(_SD_PER_DEVIATION * deviation, 1e-12 * abs(float(mean)), 1e-100)
    order = np.argsort(places)
    twelfths = np.interp(np.linspace(0, 1, 13), weights[order].cumsum(), places[order])
    narrowest_third = (twelfths[4:] - twelfths[:-4]).min()
    return float(blur * np.clip(_SD_PER_THIRD * narrowest_third, spread / 100, spread))


def _marginal_law(places: Array, weights: Array, blur: float) -> Tabulated:
    """The law of a weighted cloud on a line: binned, and smoothed by a normal kernel."""
    live = weights > 1e-14
    places = places[live]
    weights = weights[live] / weights[live].sum()
    width = _kernel_width(places, weights, blur)
    # Smoothing adds width² to the variance, so the cloud is first shrunk by that much.
    mean = weights @ places
    variance = max(weights @ (places - mean) ** 2, 1e-300)
    places = mean + np.sqrt(max(1 - width**2 / variance, 0.0)) * (places - mean)
    # Each point is shared between the two bins beside it.
    step = max(width / _BINS_PER_BLUR, np.ptp(places) / _MOST_BINS)
    bins, beyond = np.divmod((places - places.min()) / step, 1)
    bins = bins.astype(np.intp)
    masses = np.bincount(np.r_[bins, bins + 1], np.r_[weights * (1 - beyond), weights * beyond])
    offsets = step * np.arange(-_REACH * _BINS_PER_BLUR, _REACH * _BINS_PER_BLUR + 1)
    smooth = np.convolve(masses, special.softmax(-((offsets / width) ** 2) / 2))
    grid = places.min() + offsets[0] + step * np.arange(len(smooth))
    return from_cdf(grid, smooth.cumsum() - smooth / 2)


def parameter_laws(density: ScoreDensity, nodes: Nodes) -> dict[str, Tabulated]:
    """Each is smoothed on a line without ends: that of its score, or else that of its range."""
    cloud = density.values(nodes.cloud)
    laws = {}
    varied = {each.name: j for j, each in enumerate(density.parameters)}
    for name, (values, within) in density.surface.reported(cloud).items():
        if name in varied and np.array_equal(values, cloud[:, varied[name]]):
            places = nodes.cloud[:, varied[name]]
            back = density.priors[varied[name]].values
        else:
            places = within.to_line(np.clip(values, *within))
            back = within.from_line
        law = _marginal_law(places, nodes.cloud_weights, nodes.blur)
        laws[name] = Tabulated(back(law.quantiles), law.scores)
    return laws


def _cubics(scores: Array, about: Array, weights: Array) -> Array:
    """Features of some points, held within the range of those `about`, and fewer than they."""
    within = np.clip(scores, about.min(axis=0), about.max(axis=0))
    z = (within - weights @ about) / (about.std(axis=0) + 1e-100)
    k, d = about.shape
    first, second = np.triu_indices(d)
    if d <= 2 or 2 * (len(first) + 2 * d) <= k:
        return np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second], z**3])
    return np.column_stack([np.ones(len(z)), z, *([z**2] if 4 * d <= k else [])])


class NoiseSd:
    """The noise's sd: its `scales` in the members, and a draw of it at each point of the cloud.

    The scale is smooth in the scores, so a regression carries it from the members to the cloud.
    """

    def __init__(self, members: Members[Any], scores: Array, weights: Array, nodes: Nodes) -> None:
        self.scales, dfs = members.cores.noise_laws()
        self.nodes = nodes
        logs = np.log(self.scales)
        roots = np.sqrt(weights)
        features = _cubics(scores, scores, weights)
        slopes = np.linalg.lstsq(features * roots[:, None], logs * roots, rcond=1e-8)[0]
        fitted = np.clip(_cubics(nodes.cloud, scores, weights) @ slopes, logs.min(), logs.max())
        self.copies = math.ceil(_LEAST_POINTS / len(fitted))
        self.logs = np.repeat(fitted, self.copies)
        if np.isfinite(df := dfs[0]):  # σ = scale/√(χ²/df)
            chi_squares = special.chdtri(df, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
            turns = np.arange(len(self.logs)) * _GOLDEN_STEP % _QUANTILES
            self.logs -= np.log(chi_squares / df)[turns] / 2

    def times(self, ratios: Array) -> Tabulated:
        """The law of the noise's sd times a ratio, given at each point of the cloud."""
        places = np.repeat(Range().to_line(ratios), self.copies) + self.logs
        weights = np.repeat(self.nodes.cloud_weights, self.copies)
        law = _marginal_law(places, weights, self.nodes.blur)
        return Tabulated(np.exp(law.quantiles), law.scores)
