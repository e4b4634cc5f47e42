"""Each parameter's own law, from the quadrature's cloud of weighted points."""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.conjugate import Members
from blm_fn.distributions.tabulated import Tabulated, from_cdf
from blm_fn.learning.posterior import Nodes, ScoreDensity
from blm_fn.structures.parameters import Range

_LEAST_POINTS = 20_000
_BINS_PER_BLUR, _MOST_BINS = 4, 2**14


def _marginal_law(places: Array, weights: Array, blur: float) -> Tabulated:
    """The law of a weighted cloud on a line, smoothed a little."""
    live = weights > 1e-14
    places = places[live]
    weights = weights[live] / weights[live].sum()
    mean = weights @ places
    spread = max(float(weights @ np.abs(places - mean)) * 1.25, 1e-12 * abs(mean), 1e-100)
    # A second mode widens the spread but not the features. The narrowest third is a safer guide.
    order = np.argsort(places)
    thirds = np.interp(np.linspace(0, 1, 13), weights[order].cumsum(), places[order])
    width = blur * max(min(spread, 1.3 * (thirds[4:] - thirds[:-4]).min()), spread / 100)
    shrink = np.sqrt(max(1 - width**2 / max(weights @ (places - mean) ** 2, 1e-300), 0.0))
    places = mean + shrink * (places - mean)  # which undoes the variance that smoothing adds
    step = max(width / _BINS_PER_BLUR, np.ptp(places) / _MOST_BINS)
    reach = np.arange(-6 * _BINS_PER_BLUR, 6 * _BINS_PER_BLUR + 1)
    bins, beyond = np.divmod((places - places.min()) / step, 1)
    bins = bins.astype(np.intp)
    masses = np.bincount(np.r_[bins, bins + 1], np.r_[weights * (1 - beyond), weights * beyond])
    smooth = np.convolve(masses, special.softmax(-((reach * step / width) ** 2) / 2))
    grid = places.min() + step * (np.arange(len(smooth)) + reach[0])
    return from_cdf(grid, smooth.cumsum() - smooth / 2)


def parameter_laws(density: ScoreDensity, nodes: Nodes) -> dict[str, Tabulated]:
    """Each is smoothed on a line without ends: that of its score, or else that of its range."""
    cloud = density.values(nodes.cloud)
    laws = {}
    own = {each.name: j for j, each in enumerate(density.parameters)}
    for name, (values, within) in density.surface.reported(cloud).items():
        if name in own and np.array_equal(values, cloud[:, own[name]]):
            places = nodes.cloud[:, own[name]]
            back = density.priors[own[name]].values
        else:
            places = within.to_line(np.clip(values, *within))
            back = within.from_line
        law = _marginal_law(places, nodes.cloud_weights, nodes.blur)
        laws[name] = Tabulated(back(law.quantiles), law.scores)
    return laws


def _cubics(scores: Array, about: Array, weights: Array) -> Array:
    """Features of some points, which are held within the range of the points `about`."""
    centre = weights @ about
    z = (np.clip(scores, about.min(axis=0), about.max(axis=0)) - centre) / (
        about.std(axis=0) + 1e-100
    )
    first, second = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second], z**3])


class NoiseSd:
    """The noise's sd: its `scales` in the members, and a draw of it at each point of the cloud.

    The scale is smooth in the scores, so a regression carries it from the members to the cloud.
    """

    def __init__(self, members: Members, scores: Array, weights: Array, nodes: Nodes) -> None:
        self.scales, (df, *_) = members._cores()._noise_laws()
        self.nodes = nodes
        roots = np.sqrt(weights)
        features = _cubics(scores, scores, weights)
        logs = np.log(self.scales)
        slopes = np.linalg.lstsq(features * roots[:, None], logs * roots, rcond=1e-8)[0]
        fitted = np.clip(_cubics(nodes.cloud, scores, weights) @ slopes, logs.min(), logs.max())
        self.copies = -(-_LEAST_POINTS // len(fitted))
        self.logs = np.repeat(fitted, self.copies)
        if np.isfinite(df):  # evenly spread quantiles of λ, in golden-ratio steps
            table = np.log(special.chdtri(df, (np.arange(1024) + 0.5) / 1024) / df) / -2
            self.logs += table[np.arange(len(self.logs)) * 633 % 1024]

    def times(self, ratios: Array) -> Tabulated:
        """The law of the noise's sd times a ratio, given at each point of the cloud."""
        places = np.repeat(Range().to_line(ratios), self.copies) + self.logs
        weights = np.repeat(self.nodes.cloud_weights, self.copies)
        law = _marginal_law(places, weights, self.nodes.blur)
        return Tabulated(np.exp(law.quantiles), law.scores)
