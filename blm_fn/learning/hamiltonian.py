"""Quadrature over many parameters: Hamiltonian moves on an ensemble of particles.

Importance sampling collapses past about a dozen parameters, and this does not. The particles start
from Laplace's approximation. A few moves set the metric and the step from the whole ensemble; after
that the particles are independent, so their spread gives the error, and they move on until it is
small. The random numbers are fixed, so the result is a function of the data.

Every point of a path is used, with the probability that Metropolis's rule would have taken it
(Nishimura and Dunson, 2020). The weights are then tilted so that some functions whose mean is known
to be 0, by Stein's identity, have that mean. The evidence comes from bridge sampling.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices, Mask
from blm_fn.learning.bridge import bridged_evidence
from blm_fn.learning.posterior import Mode, Nodes, ScoreDensity
from blm_fn.learning.thinning import effective, thinned
from blm_fn.linalg.tilting import tilt

_PARTICLES = 16
_WARM_UP, _FIRST_MOVES = 9, 24
"""Moves of the ensemble: to adapt, and before the error is first looked at."""

_ACCEPTANCE = 0.8
_PATH = 1.8
"""The length of a path, in sds. After π/2, a particle in a normal law has forgotten its start."""

_MOST_STEPS = 12
_DIVERGED = 30.0
"""A path whose energy has changed by this much goes no further."""

_TOLERANCE, LARGE_ERROR = 0.05, 0.08

_MOST_POINTS = 2**15
"""Of the paths, after which no more are begun."""

_EVENTS_PER_SCORE = 25
"""The largest of N normal errors is about √(2 log N) sds, and this is N for each score."""

_MIXED_SCORES = 1.45
"""A reported correlation mixes several scores, and the controls do less for it. Against long runs
of another sampler, its errors were up to this many times those of the scores."""

_ADAPTATION = 1.5
"""The change in the log of the step, for each unit by which the acceptance misses its aim."""

_MEMBERS = 256
_QUARTILES = np.array([-0.67, 0.0, 0.67])
_SHARPNESS = 1.5


class _Points(NamedTuple):
    """Places in the space of the scores, with the log density and its gradient there."""

    scores: Array
    heights: Array
    gradients: Array

    def where(self, chosen: Mask, others: _Points) -> _Points:
        """These points where `chosen`, and the other points elsewhere."""
        pairs = zip(self, others, strict=True)
        return _Points(*(np.where(chosen, ours.T, theirs.T).T for ours, theirs in pairs))


class _Ensemble:
    """The particles, and all that they have visited since the last `forget`."""

    def __init__(self, density: ScoreDensity, mode: Mode) -> None:
        self.density = density
        self.rng = np.random.default_rng(0)
        self.basis = mode.basis
        self.step = len(mode.centre) ** -0.25
        start = np.tile(mode.centre, (_PARTICLES, 1))
        self.now = self._at(start + self.rng.standard_normal(start.shape) @ self.basis.T)
        if not (valid := np.isfinite(self.now.heights)).all():
            self.now = self.now.where(valid, self._at(start))
        self.forget()

    def forget(self) -> None:
        self.visited: list[_Points] = []
        self.weights: list[Array] = []

    def _at(self, scores: Array) -> _Points:
        return _Points(scores, *self.density.slopes(scores))

    def move(self) -> float:
        """A leapfrog path for each particle. Returns the mean chance of accepting its points."""
        steps = min(math.ceil(_PATH / self.step), _MOST_STEPS)
        # Steps of many sizes free a particle from a narrow place, and keep paths from closing.
        sizes = self.step * self.rng.uniform(0.6, 1.2, (_PARTICLES, 1))
        start = point = self.now
        momenta = self.rng.standard_normal(start.scores.shape)
        energy = (momenta**2).sum(axis=1) / 2 - start.heights
        alive = np.ones(_PARTICLES, dtype=bool)
        taken = np.zeros(_PARTICLES)
        for _ in range(steps):
            momenta = momenta + sizes / 2 * (point.gradients @ self.basis)
            point = self._at(point.scores + alive[:, None] * sizes * (momenta @ self.basis.T))
            momenta = momenta + sizes / 2 * (point.gradients @ self.basis)
            rise = (momenta**2).sum(axis=1) / 2 - point.heights - energy
            alive &= np.abs(rise) < _DIVERGED
            point = point.where(alive, start)
            momenta[~alive] = 0.0
            chances = np.exp(-np.maximum(np.where(alive, rise, np.inf), 0.0))
            self.visited.append(point)
            self.weights.append(chances / steps)
            taken += chances / steps
        self.visited.append(start)
        self.weights.append(np.maximum(1 - taken, 0.0))
        self.now = point.where(self.rng.random(_PARTICLES) < chances, start)
        return float(taken.mean())

    def cloud(self) -> tuple[_Points, Array]:
        """The points visited and their weights. Point i is of particle i mod `_PARTICLES`."""
        weights = np.concatenate(self.weights)
        points = _Points(*map(np.concatenate, zip(*self.visited, strict=True)))
        return points, weights / weights.sum()

    def adapt_metric(self) -> None:
        """The M with M·Cov(gradient)·M = Cov(scores), which for a normal needs few points."""
        points, weights = self.cloud()
        d = len(self.basis)
        trust = effective(weights) / (effective(weights) + d)

        def spread(rows: Array) -> Array:
            centred = rows - weights @ rows
            return np.asarray(trust * (centred.T * weights) @ centred + (1 - trust) * np.eye(d))

        of_scores = spread(np.linalg.solve(self.basis, points.scores.T).T)
        root = np.linalg.cholesky(spread(points.gradients @ self.basis))
        sizes, axes = np.linalg.eigh(root.T @ of_scores @ root)
        self.basis = self.basis @ np.linalg.solve(root.T, axes * sizes**0.25)

    def warm_up(self) -> None:
        for done in range(1, _WARM_UP + 1):
            surplus = self.move() - _ACCEPTANCE
            self.step = min(self.step * math.exp(_ADAPTATION * surplus), _PATH / 2)
            if done in (_WARM_UP // 3, 2 * _WARM_UP // 3):
                self.adapt_metric()
                self.forget()
        self.forget()


def _controls(points: _Points, weights: Array) -> tuple[Array, Array]:
    """Standardised scores x, and features whose true mean is 0.

    For any f, E[f′(xᵢ) + f(xᵢ)·sᵢ] = 0, where s = C∇log p and C is the correlation matrix. Here
    f is 1, x, and a mode sech² at each quartile.
    """
    centred = points.scores - weights @ points.scores
    sds = np.sqrt(weights @ centred**2)
    x = centred / sds
    s = (points.gradients * sds) @ ((x.T * weights) @ x)
    parts = [s, 1 + x * s]
    for quartile in _QUARTILES:
        tanh = np.tanh(_SHARPNESS * (x - quartile))
        parts.append((1 - tanh**2) * (s - 2 * _SHARPNESS * tanh))
    features = np.hstack(parts)
    return x, features / np.sqrt(weights @ features**2)


def _standard_error(x: Array, controls: Array, weights: Array) -> float:
    """Of the probabilities below a score's quartiles, after the controls; for the worst score."""
    events = (x[:, :, None] < _QUARTILES).reshape(len(x), -1)
    design = np.column_stack([np.ones(len(x)), controls])
    weighted = design.T * weights
    left = events - design @ np.linalg.lstsq(weighted @ design, weighted @ events, rcond=1e-10)[0]
    by_particle = (weights[:, None] * left).reshape(-1, _PARTICLES, events.shape[1]).sum(axis=0)
    variances = (by_particle**2).sum(axis=0) * _PARTICLES / (_PARTICLES - 1)
    return float(np.sqrt(variances.reshape(-1, len(_QUARTILES)).mean(axis=1).max()))


def hamiltonian_nodes(density: ScoreDensity, mode: Mode) -> Nodes:
    """The rule, from the heaviest peak."""
    ensemble = _Ensemble(density, mode)
    ensemble.warm_up()
    # The error should hold for all the probabilities at once, and each score has several.
    worst_of_many = _MIXED_SCORES * math.sqrt(2 * math.log(_EVENTS_PER_SCORE * len(mode.centre)))
    moves = _FIRST_MOVES
    done = 0
    while True:
        for _ in range(moves - done):
            ensemble.move()
        done = moves
        points, weights = ensemble.cloud()
        x, controls = _controls(points, weights)
        error = worst_of_many * _standard_error(x, controls, weights)
        if error <= _TOLERANCE or len(weights) >= _MOST_POINTS or not density.effort.finds_peaks:
            break
        moves = math.ceil(moves * np.clip((error / _TOLERANCE) ** 2, 1.15, 2.0))
    particles: Indices = np.arange(len(weights)) % _PARTICLES
    log_evidence, evidence_error = bridged_evidence(
        density, points.scores, points.heights, weights, particles
    )
    slopes = tilt(weights, controls, np.zeros(controls.shape[1]), slack=1e-3)
    weights = weights * special.softmax(controls @ slopes)
    weights /= weights.sum()
    # An error of e in a log evidence moves a model's probability by at most e/4.
    error = max(error, 2 * evidence_error / 4)
    return thinned(points.scores, weights, _MEMBERS, log_evidence, error)
