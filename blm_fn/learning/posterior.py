"""The posterior of the parameters' normal scores: its density, its peaks and their widths."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array
from blm_fn.distributions.special import LOG_2PI
from blm_fn.learning.climbing import Peak, climb
from blm_fn.learning.exploring import Chart, rough_peaks, rungs_of
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import ScorePrior, places_of

_FARTHEST, _FARTHEST_START = 35.0, 6.0
"""Scores. Past the first, a normal tail underflows."""

_AS_GOOD_AS_NULL = 2.0
"""The score that stands for an end of a parameter's range, in a contained model."""
_RUNGS = np.arange(-4.0, 5.0)
_WORTH_CLIMBING, _WORTH_KEEPING = 25.0, 9.0
"""How far below the best a peak may be: in log density on the pilot, and then in log mass."""

_NEAR_ENOUGH = 0.02
_LEAST_CURVATURE = 0.5
_STEP, _SHORT_STEP = 1e-5, 1e-3


class ScoreDensity(Surface):
    """The evidence times the prior. Here the line is that of the scores."""

    def __init__(self, surface: Surface, priors: Sequence[ScorePrior]) -> None:
        super().__init__(surface.parameters)
        self.surface = surface
        self.priors = priors
        is_the_users = any(
            p is not each.prior for p, each in zip(priors, self.parameters, strict=True)
        )
        conflicts = surface.effort.conflicts or is_the_users
        # In the scores, the prior gives every plateau a slope.
        self.effort = surface.effort.but(conflicts=conflicts, plateaus=False)

    def values(self, scores: Array) -> Array:
        """Scores, (k, d), as the parameters' values."""
        return np.column_stack([p.values(z) for p, z in zip(self.priors, scores.T, strict=True)])

    def evidence(self, values: Array) -> float:
        return self.surface.evidence(values)

    def heights(self, places: Array) -> Array:
        self.tick(len(places))
        logs = self.surface.evidences(self.values(places)) - (places**2 + LOG_2PI).sum(axis=1) / 2
        return np.where(np.isfinite(logs), logs, -np.inf)

    def slopes(self, places: Array) -> tuple[Array, Array]:
        if not self.effort.gradients:
            return super().slopes(places)
        self.tick(len(places))
        near = self.values(np.concatenate([places, places + _STEP, places - _STEP]))
        here, ahead, behind = np.split(places_of(self.parameters, near), 3)
        heights, gradients = self.surface.slopes(here)
        stretches = (ahead - behind) / (2 * _STEP)
        return heights - (places**2 + LOG_2PI).sum(axis=1) / 2, gradients * stretches - places

    def removable(self) -> list[list[int]]:
        return self.surface.removable()

    def pilot(self) -> Surface:
        cheaper = self.surface.pilot()
        return self if cheaper is self.surface else ScoreDensity(cheaper, self.priors)


class Mode(NamedTuple):
    """A normal approximation: scores = centre + basis·N(0, I)."""

    centre: Array
    basis: Array
    log_mass: float

    def distance(self, places: Array) -> Array:
        """Of one place or of several, in sds."""
        return np.asarray(
            np.linalg.norm(np.linalg.solve(self.basis, (places - self.centre).T), axis=0)
        )


def _curvature_by_heights(density: ScoreDensity, peak: Peak) -> Array:
    """From differences over about one sd along each axis."""
    height, centre = peak
    d = len(peak.place)
    steps = np.full(d, 0.1)
    for _ in range(8):
        sides = density.heights(centre + np.vstack([np.diag(steps), -np.diag(steps)]))
        falls = 2 * height - sides[:d] - sides[d:]
        better = np.clip(steps / np.sqrt(np.clip(falls, 1e-2, 1e3)), 0, 1)
        if (np.abs(np.log(better / steps)) < 1.2).all():
            break
        steps = better
    falls = np.clip(falls, 0, 1e3)
    moves = np.diag(steps)
    curvature = np.diag(falls)
    if pairs := list(itertools.combinations(range(d), 2)):
        both = np.array([moves[i] + moves[j] for i, j in pairs])
        ends = density.heights(centre + np.vstack([both, -both])).reshape(2, -1).sum(axis=0)
        for (i, j), fall in zip(pairs, 2 * height - ends, strict=True):
            cross = (fall - falls[i] - falls[j]) / 2 if np.isfinite(fall) else 0.0
            curvature[i, j] = curvature[j, i] = cross
    return np.asarray(curvature / np.outer(steps, steps))


def _mode(density: ScoreDensity, peak: Peak) -> Mode:
    """Laplace's approximation."""
    height, centre = peak
    if density.effort.gradients and len(centre) > density.effort.most_weighted:
        sizes, axes = np.linalg.eigh(density.curvature(centre, np.full(len(centre), _SHORT_STEP)))
    else:
        sizes, axes = np.linalg.eigh(_curvature_by_heights(density, peak))
    sds = np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5
    return Mode(centre, axes * sds, height + float(np.log(sds).sum()))


def _chart(density: ScoreDensity) -> Chart:
    """The search's own landmarks as scores, with the priors' medians as the first start."""
    pairs = list(zip(density.parameters, density.priors, strict=True))

    def scores(prior: ScorePrior, values: ArrayLike, farthest: float) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(np.clip(prior.scores(np.asarray(values)), -farthest, farthest))

    options = [scores(prior, each.starts, _FARTHEST_START) for each, prior in pairs]
    given = [scores(prior, each.value, _FARTHEST_START) for each, prior in pairs]
    nulls = [scores(prior, each.null, _AS_GOOD_AS_NULL) for each, prior in pairs]
    rungs = [_RUNGS] * len(pairs)
    if density.effort.conflicts:
        lines = (
            (prior, each.range.from_line(rungs_of(each, density.effort))) for each, prior in pairs
        )
        rungs = [np.r_[_RUNGS, scores(prior, values, _FARTHEST)] for prior, values in lines]
    box = np.tile([-_FARTHEST, _FARTHEST], (len(pairs), 1))
    return Chart(box, np.array([np.zeros(len(pairs)), given]), options, np.array(nulls), rungs)


def find_modes(density: ScoreDensity) -> list[Mode]:
    """The peaks that hold any mass, heaviest first; none if nothing could be evaluated."""
    chart = _chart(density)
    pilot = density.pilot()
    pilot.tick = density.tick
    peaks = rough_peaks(pilot, chart, _NEAR_ENOUGH)
    if pilot is not density:
        places = np.array([peak.place for peak in peaks])
        heights = density.heights(places)
        worthy = places[heights >= heights.max() - _WORTH_CLIMBING]
        peaks = [climb(density.slopes, place, chart.box, _NEAR_ENOUGH) for place in worthy]
    modes: list[Mode] = []
    peaks = sorted((peak for peak in peaks if np.isfinite(peak.height)), key=lambda p: -p.height)
    for peak in peaks:
        apart = all(mode.distance(peak.place) > 1 for mode in modes)
        if apart and peak.height > peaks[0].height - _WORTH_CLIMBING:
            modes.append(_mode(density, peak))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _WORTH_KEEPING]


class Nodes(NamedTuple):
    """A quadrature rule for the posterior of the scores, and a finer cloud for their marginals."""

    scores: Array
    weights: Array
    log_evidence: float
    error: float
    fewest: float  # see `Learnt`
    cloud: Array
    cloud_weights: Array
    blur: float  # how much smoothing the cloud needs, as a fraction of a marginal's spread
    interpolate: Callable[[Array], Array] | None = None  # from values at the nodes to the cloud
