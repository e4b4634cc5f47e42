"""The posterior of the parameters' normal scores: its density, its peaks and their widths."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.distributions.special import LOG_2PI
from blm_fn.learning import search
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import ScorePrior, places_of

_FARTHEST, _FARTHEST_START = 35.0, 6.0
"""Scores. Past the first, a normal tail underflows."""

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
        self.effort = surface.effort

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

    def pilot(self) -> Surface:
        cheaper = self.surface.pilot()
        return self if cheaper is self.surface else ScoreDensity(cheaper, self.priors)


class Mode(NamedTuple):
    """A normal approximation: scores = centre + basis·N(0, I)."""

    centre: Array
    basis: Array
    log_mass: float

    def distance(self, place: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.basis, place - self.centre)))


def _curvature_by_gradients(density: ScoreDensity, centre: Array) -> Array:
    moves = _SHORT_STEP * np.eye(len(centre))
    gradients = density.slopes(centre + np.vstack([np.zeros(len(centre)), moves]))[1]
    curvature = (gradients[0] - gradients[1:]) / _SHORT_STEP
    return np.asarray((curvature + curvature.T) / 2)


def _curvature_by_heights(density: ScoreDensity, peak: search.Peak) -> Array:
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


def _mode(density: ScoreDensity, peak: search.Peak) -> Mode:
    """Laplace's approximation."""
    height, centre = peak
    if density.effort.gradients and len(centre) > density.effort.most_weighted:
        sizes, axes = np.linalg.eigh(_curvature_by_gradients(density, centre))
    else:
        sizes, axes = np.linalg.eigh(_curvature_by_heights(density, peak))
    sds = np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5
    return Mode(centre, axes * sds, height + float(np.log(sds).sum()))


def _starts(density: ScoreDensity) -> Array:
    """The priors' medians, the user's own values, and the grid of the search."""
    parameters = density.parameters
    priors = density.priors
    options = [p.scores(np.array(each.starts)) for each, p in zip(parameters, priors, strict=True)]
    given = [p.scores(np.array(each.value)) for each, p in zip(parameters, priors, strict=True)]
    starts = np.vstack([np.zeros(len(given)), given, search.grid(options, density.effort)])
    return np.asarray(np.clip(starts, -_FARTHEST_START, _FARTHEST_START))


def find_modes(density: ScoreDensity) -> list[Mode]:
    """The peaks that hold any mass, heaviest first; none if nothing could be evaluated."""
    starts = _starts(density)
    pilot = density.pilot()
    box = np.tile([-_FARTHEST, _FARTHEST], (starts.shape[1], 1))
    pilot.tick = density.tick
    peaks = search.rough_peaks(pilot, starts, box, _NEAR_ENOUGH)
    if pilot is not density:
        places = np.array([peak.place for peak in peaks])
        heights = density.heights(places)
        worthy = places[heights >= heights.max() - _WORTH_CLIMBING]
        peaks = [search.climb(density.slope, place, box, _NEAR_ENOUGH) for place in worthy]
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
