"""Each parameter's own law, from the quadrature's cloud of weighted points."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.conjugate import Members
from blm_fn.distributions.tabulated import Tabulated, from_cdf
from blm_fn.learning.posterior import Nodes, ScoreDensity
from blm_fn.structures.parameters import Name, Range

_BINS_PER_BLUR, _MOST_BINS = 4, 2**14
_BINS_PER_CHI = 16
_REACH = 6
"""Of a kernel, in its sds."""
_FINE_SCORES = np.linspace(-5, 5, 4001)
_KNOT_SCORES = np.linspace(-5, 5, 126)
_KNOT_ERROR = 3e-4
_BEYOND = 0.1
"""How far the log of the noise's scale may go beyond those of the members."""
_SD_PER_DEVIATION, _SD_PER_THIRD = 1.25, 1.3
"""A normal law's sd over its mean absolute deviation, and about that over its middle third."""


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


def _chi_masses(df: float, step: float) -> tuple[float, Array]:
    """The law of −½·log(χ²/df) in bins of this width: the first bin's middle, and their masses."""
    ends = -np.log(special.chdtri(df, special.ndtr([-_REACH, _REACH])) / df) / 2
    edges = np.arange(ends[0] - step, ends[1] + 2 * step, step)
    return float(edges[0] + step / 2), np.diff(special.chdtrc(df, df * np.exp(-2 * edges)))


def _marginal_law(places: Array, nodes: Nodes, df: float = math.inf) -> Tabulated:
    """The law of a weighted cloud on a line: binned, and smoothed by a normal kernel.

    With a finite `df`, the places are logs of an sd's estimate, and the sd is that over √(χ²/df).
    """
    live = nodes.cloud_weights > 1e-14
    places = places[live]
    weights = nodes.cloud_weights[live] / nodes.cloud_weights[live].sum()
    width = _kernel_width(places, weights, nodes.blur)
    of_chi = math.sqrt(special.polygamma(1, df / 2)) / 2 if math.isfinite(df) else 0.0
    step = max(width / _BINS_PER_BLUR, float(np.ptp(places)) / _MOST_BINS)
    if of_chi > width:  # the χ² is smoothing enough
        step = max(of_chi / _BINS_PER_CHI, float(np.ptp(places)) / _MOST_BINS)
        width = step / 100

    # Smoothing adds width² to the variance. A lattice's cloud is even enough for a kernel that
    # takes that off again everywhere. A sampled one is shrunk by that much first.
    offsets = step * np.arange(-_REACH * _BINS_PER_BLUR, _REACH * _BINS_PER_BLUR + 1)
    kernel = special.softmax(-((offsets / width) ** 2) / 2)
    if nodes.interpolate is not None:
        kernel *= 3 - (offsets / width) ** 2
        kernel /= kernel.sum()
    else:
        mean = weights @ places
        variance = max(weights @ (places - mean) ** 2, 1e-300)
        places = mean + np.sqrt(max(1 - width**2 / variance, 0.0)) * (places - mean)

    # Each point is shared between the two bins beside it.
    bins, beyond = np.divmod((places - places.min()) / step, 1)
    bins = bins.astype(np.intp)
    masses = np.bincount(np.r_[bins, bins + 1], np.r_[weights * (1 - beyond), weights * beyond])

    smooth = np.convolve(masses, kernel)
    first = places.min() + offsets[0]
    if of_chi:
        shift, of_bins = _chi_masses(df, step)
        smooth = np.convolve(smooth, of_bins)
        first += shift
    return from_cdf(first + step * (np.arange(len(smooth)) + 0.5), smooth.cumsum())


def _law_of_image(values: Array) -> Tabulated:
    """The law of f(z) for a standard normal z, from its values at `_FINE_SCORES`.

    It keeps a few of those as knots, and all of them where f bends too sharply for that.
    """
    order = np.argsort(values, kind="stable")
    masses = special.softmax(-(_FINE_SCORES**2) / 2)[order]
    quantiles = values[order]
    below = masses.cumsum() - masses / 2
    scores = special.ndtri(below)
    stretches = np.searchsorted(_KNOT_SCORES, scores)
    is_knot = np.diff(stretches, prepend=-1) > 0
    is_knot[-1] = True
    misses = np.abs(special.ndtr(np.interp(quantiles, quantiles[is_knot], scores[is_knot])) - below)
    is_knot |= np.isin(stretches, stretches[misses > _KNOT_ERROR]) & (
        np.arange(len(below)) % 2 == 0
    )
    is_knot &= np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 0
    return Tabulated(quantiles[is_knot], scores[is_knot])


class ParameterLaws:
    """The law of each parameter as users know it."""

    def __init__(self, density: ScoreDensity, nodes: Nodes) -> None:
        self.density = density
        self.nodes = nodes
        self.settings = density.values(nodes.cloud)
        self.cloud = density.surface.reported(self.settings)
        # The heaviest point, and that with each parameter moved, show what each depends on.
        heaviest = nodes.cloud[np.argmax(nodes.cloud_weights)]
        probes = density.values(
            heaviest + 0.37 * np.eye(len(heaviest) + 1, len(heaviest), -1) + 0.01
        )
        self.base = probes[0]
        self.probed = density.surface.reported(probes)

    def of(self, name: Name) -> Tabulated:
        """Each is smoothed on a line without ends: that of its one score, or that of its range."""
        values, within = self.cloud[name]
        first, *moved = self.probed[name][0]
        (axes,) = np.nonzero(~np.isclose(moved, first, rtol=1e-13, atol=0))
        if len(axes) != 1:
            law = _marginal_law(within.to_line(np.clip(values, *within)), self.nodes)
            return Tabulated(within.from_line(law.quantiles), law.scores)
        axis = int(axes[0])
        law = _marginal_law(self.nodes.cloud[:, axis], self.nodes)
        prior = self.density.priors[axis]
        if np.array_equal(values, self.settings[:, axis]):
            return Tabulated(prior.values(law.quantiles), law.scores)
        settings = np.tile(self.base, (len(_FINE_SCORES), 1))
        settings[:, axis] = prior.values(np.interp(_FINE_SCORES, law.scores, law.quantiles))
        return _law_of_image(self.density.surface.reported(settings)[name][0])


def _powers(scores: Array, about: Array, weights: Array) -> Array:
    """Powers of some points, up to cubes if those `about` are enough, held within their range."""
    within = np.clip(scores, about.min(axis=0), about.max(axis=0))
    z = (within - weights @ about) / (about.std(axis=0) + 1e-100)
    k, d = about.shape
    first, second = np.triu_indices(d)
    if d <= 2 or 2 * (len(first) + 2 * d) <= k:
        return np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second], z**3])
    return np.column_stack([np.ones(len(z)), z, *([z**2] if 4 * d <= k else [])])


class NoiseSd:
    """The noise's sd: its `scales` in the members, and its log at each point of the cloud.

    The scale is smooth in the scores, so a regression carries it from the members to the cloud. A
    lattice also interpolates what the regression leaves.
    """

    def __init__(self, members: Members[Any], kept: Indices, nodes: Nodes) -> None:
        self.scales, dfs = members.cores.noise_laws()
        self.df = float(dfs[0])
        self.nodes = nodes
        scores = nodes.scores[kept]
        weights = nodes.weights[kept]
        logs = np.log(self.scales)
        roots = np.sqrt(weights)
        features = _powers(scores, scores, weights)
        slopes = np.linalg.lstsq(features * roots[:, None], logs * roots, rcond=1e-8)[0]
        left = np.zeros(len(nodes.weights))
        left[kept] = logs - features @ slopes
        fitted = _powers(nodes.cloud, scores, weights) @ slopes
        if nodes.interpolate is not None:
            fitted += nodes.interpolate(left)
        self.logs = np.clip(fitted, logs.min() - _BEYOND, logs.max() + _BEYOND)

    def times(self, ratios: Array) -> Tabulated:
        """The law of the noise's sd times a ratio, given at each point of the cloud."""
        places = Range().to_line(ratios) + self.logs
        law = _marginal_law(places, self.nodes, self.df)
        return Tabulated(np.exp(law.quantiles), law.scores)
