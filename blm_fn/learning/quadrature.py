"""Integrate the parameters out: the mechanism behind every `integrate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from blm_fn._optional import progress_bar
from blm_fn._record import Array
from blm_fn.conjugate import Average, Learnt
from blm_fn.distributions.tabulated import Tabulated, from_cdf
from blm_fn.errors import InputError, NumericalError, warn
from blm_fn.inputs import scalars
from blm_fn.learning.lattice import lattice_nodes
from blm_fn.learning.posterior import Nodes, ScoreDensity, find_bumps
from blm_fn.learning.priors import read_priors
from blm_fn.learning.sampling import sampled_nodes
from blm_fn.learning.surface import Surface

MAX_PARAMETERS = 16

_NEGLIGIBLE = 1e-6
"""The lightest nodes, up to this total weight, are left out."""

_ABSURD = 7.0
"""A score beyond which a prior has a probability of 1e-12."""

_BINS_PER_BLUR, _MOST_BINS = 4, 2**14


def marginal_law(places: Array, weights: Array, blur: float) -> Tabulated:
    """The law of a weighted cloud on a line, smoothed a little."""
    live = weights > 1e-14
    places, weights = places[live], weights[live] / weights[live].sum()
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


def _laws(density: ScoreDensity, nodes: Nodes) -> dict[str, Tabulated]:
    """Each is smoothed on a line without ends: that of its score, or else that of its range."""
    cloud, laws = density.values(nodes.cloud), {}
    own = {each.name: j for j, each in enumerate(density.parameters)}
    for name, (values, within) in density.surface.reported(cloud).items():
        if name in own and np.array_equal(values, cloud[:, own[name]]):
            places, back = nodes.cloud[:, own[name]], density.priors[own[name]].values
        else:
            places, back = within.to_line(np.clip(values, *within)), within.from_line
        law = marginal_law(places, nodes.cloud_weights, nodes.blur)
        laws[name] = Tabulated(back(law.quantiles), law.scores)
    return laws


def _nodes(density: ScoreDensity) -> Nodes:
    searched = density.surface.effort.finds_peaks
    bumps, nodes = find_bumps(density) if searched else [], None
    if bumps and len(density.parameters) <= 2:
        nodes = lattice_nodes(density, bumps)
    if (nodes := nodes or sampled_nodes(density, bumps)) is None:
        density.evidence(density.values(np.zeros((1, len(density.parameters))))[0])  # it says why
        raise NumericalError("The evidence could not be computed at any value of the parameters.")
    return nodes


def integrated(surface: Surface, priors: Mapping[str, Any] | None, progress: bool) -> Average:
    """The average of the surface's posteriors, under the priors times the evidence."""
    density = ScoreDensity(surface, read_priors(priors, surface.parameters))
    shown, d = scalars.flag(progress, "progress"), len(surface.parameters)
    if d > MAX_PARAMETERS:
        raise InputError(
            f"There are {d} parameters to integrate over; the limit is {MAX_PARAMETERS}. Hold some "
            "with fixed=, or use tune."
        )
    if d == 0:
        none = np.zeros((1, 0))
        members, learnt = surface.members(none), Learnt(settings=none)
        return Average(np.ones(1), members, 0.0, surface.evidence(none[0]), learnt)
    with progress_bar(shown, "fits") as density.tick:
        nodes = _nodes(density)
    if nodes.error > surface.effort.large_error:
        warn(
            f"The quadrature is rough: a probability may be off by {nodes.error:.2g}. Hold some "
            "parameters with fixed=, or give them narrower priors."
        )
    for each, score in zip(surface.parameters, nodes.weights @ nodes.scores, strict=True):
        if abs(score) > _ABSURD:
            warn(
                f"The data push {each.name} far beyond where its prior expects it, so the result "
                "rests on that prior's tail. The model may fit exactly, as with repeated rows."
            )
    order = np.argsort(nodes.weights, kind="stable")
    kept = np.sort(order[nodes.weights[order].cumsum() > _NEGLIGIBLE])
    settings, weights = density.values(nodes.scores[kept]), nodes.weights[kept]
    shown_at, laws = surface.reported(settings), _laws(density, nodes)
    learnt = Learnt(
        tuple(laws),
        tuple(laws.values()),
        np.column_stack([values for values, _ in shown_at.values()]),
        min(nodes.fewest, 0.8 / float(weights @ weights)),
    )
    log_evidence = nodes.log_evidence - surface.log_prior_mass(
        lambda size: density.values(np.random.default_rng(0).standard_normal((size, d)))
    )
    return Average(
        weights / weights.sum(), surface.members(settings), nodes.error, log_evidence, learnt
    )
