"""Quadrature over more parameters: adaptive importance sampling on quasi-random points.

The proposal is a mixture of t's that starts at the peaks and is refitted to the weighted points
after each round. All rounds are pooled, each point weighed against the mixture of all the proposals
(Cornuet and others, 2012). That slights what a much-adapted proposal found late, so an awkward
posterior is read from points that no proposal of theirs had seen. The points form
independent replicates, whose spread gives the error.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, frozen
from blm_fn.distributions.special import student_logpdf
from blm_fn.learning.posterior import Mode, Nodes, ScoreDensity
from blm_fn.learning.thinning import effective, thinned
from blm_fn.linalg.triangular import row_squares

_DF = 12.0
FIRST_ROUND, _ROUNDS = 128, 16
"""The points of a first round, unless fewer than so many of those could be afforded."""

_REPLICATES = 8
_PRIOR_SHARE = 0.06
"""Of each proposal. It bounds the weights, since the evidence is bounded."""

_PLAIN_ROUNDS, _EVEN, _MOST_COMPONENTS = 4, 0.7, 16
"""After those rounds, the proposal gains components while the effective share is below `_EVEN`."""


@functools.cache
def _log_peak(d: int) -> float:
    """The log density of a standard t in d dimensions, at 0."""
    return float(student_logpdf(np.zeros(1), _DF, d)[0])


def _log_sums(logs: Array) -> Array:
    """log Σ exp along each row."""
    largest = logs.max(axis=1)
    return np.asarray(largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1)))


class _Proposal(NamedTuple):
    """A mixture of t's, whose first is the prior."""

    shares: Array
    centres: Array
    bases: Array

    def log_terms(self, scores: Array) -> Array:
        """(k, components): each one's log density times its share."""
        offsets = (scores - self.centres[:, None]) @ np.linalg.inv(self.bases).swapaxes(1, 2)
        d = scores.shape[1]
        peaks = _log_peak(d) - np.linalg.slogdet(self.bases)[1] + np.log(self.shares)
        return np.asarray(peaks[:, None] - (_DF + d) / 2 * np.log1p(row_squares(offsets) / _DF)).T

    def log_density(self, scores: Array) -> Array:
        return _log_sums(self.log_terms(scores))

    def points(self, picks: Array, shocks: Array) -> Array:
        which = np.searchsorted(np.cumsum(self.shares)[:-1], picks)
        return np.asarray(self.centres[which] + np.einsum("kij,kj->ki", self.bases[which], shocks))


@functools.lru_cache(32)
def _design(d: int, start: int, stop: int) -> tuple[Array, Array]:
    """Points start..stop of each replicate's Sobol sequence: a uniform, and a standard t in d."""
    from scipy.stats import qmc

    bits = (stop - 1).bit_length()
    runs = [
        qmc.Sobol(d + 2, seed=seed).random_base2(bits)[start:stop] for seed in range(_REPLICATES)
    ]
    uniforms = np.clip(np.stack(runs, axis=1).reshape(-1, d + 2), 1e-10, 1 - 1e-10)
    scales = np.sqrt(special.chdtri(_DF, uniforms[:, -1:]) / _DF)
    return frozen(uniforms[:, 0]), frozen(special.ndtri(uniforms[:, 1:-1]) / scales)


def _first_proposal(modes: list[Mode], d: int) -> _Proposal:
    """The prior, each peak, and a broad one about the heaviest; or the prior alone, in three."""
    if not modes:
        halves = np.r_[_PRIOR_SHARE, np.full(2, (1 - _PRIOR_SHARE) / 2)]
        return _Proposal(
            halves, np.outer([0, 0.2, -0.2], np.ones(d)), np.tile(np.eye(d), (3, 1, 1))
        )
    masses = (special.softmax([mode.log_mass for mode in modes]) + 1 / len(modes)) / 2
    shares = np.r_[_PRIOR_SHARE, (1 - _PRIOR_SHARE) * np.r_[0.25, 0.75 * masses]]
    centres = [np.zeros(d), modes[0].centre, *(mode.centre for mode in modes)]
    bases = [np.eye(d), 1.5 * modes[0].basis, *(mode.basis for mode in modes)]
    return _Proposal(shares, np.array(centres), np.array(bases))


def _grown(proposal: _Proposal, heaviest: Array) -> _Proposal:
    """One more component, where the proposal fell shortest (Raftery and Bao, 2010)."""
    if len(proposal.shares) >= _MOST_COMPONENTS:
        return proposal
    nearest = 1 + int(np.argmax(proposal.log_terms(heaviest)[0, 1:]))
    return _Proposal(
        np.r_[0.85 * proposal.shares, 0.15],
        np.vstack([proposal.centres, heaviest]),
        np.vstack([proposal.bases, proposal.bases[[nearest]]]),
    )


def _refitted(proposal: _Proposal, scores: Array, logs: Array) -> _Proposal:
    """Steps of EM, each held back towards the last by a few points' worth of weight."""
    d = scores.shape[1]
    power = 1.0
    while effective(weights := special.softmax(power * logs)) < 2 * d + 4 and power > 1e-9:
        power /= 2  # too few points carry the weight to estimate anything from: flatten it
    before = proposal.bases @ proposal.bases.swapaxes(1, 2)
    for _ in range(3):
        parts = weights[:, None] * special.softmax(proposal.log_terms(scores)[:, 1:], axis=1)
        centres = proposal.centres.copy()
        bases = proposal.bases.copy()
        for c, shares in enumerate(parts.T, start=1):
            trust = effective(shares) / (effective(shares) + d + 2)
            shares = shares / max(shares.sum(), 1e-300)
            offsets = scores - shares @ scores
            centres[c] += trust * (shares @ scores - centres[c])
            spread = trust * (offsets.T * shares) @ offsets + (1 - trust) * before[c]
            bases[c] = np.linalg.cholesky(spread)
        masses = 0.9 * parts.sum(axis=0) + 0.1 / parts.shape[1]
        proposal = _Proposal(np.r_[_PRIOR_SHARE, (1 - _PRIOR_SHARE) * masses], centres, bases)
    return proposal


def _error(scores: Array, weights: Array) -> float:
    """Twice the largest standard error of the probabilities below each score's quartiles."""
    centred = scores - weights @ scores
    standard = centred / np.sqrt(weights @ centred**2 + 1e-300)
    events = (standard[:, :, None] < [-0.67, 0, 0.67]).reshape(len(scores), -1)
    misses = weights[:, None] * (events - weights @ events)
    by_replicate = misses.reshape(-1, _REPLICATES, events.shape[1]).sum(axis=0)
    variances = (by_replicate**2).sum(axis=0) * _REPLICATES / (_REPLICATES - 1)
    return float(max(2 * np.sqrt(variances.max()), weights.max()))


class _Pool:
    """The points so far, and the log density of each under the proposal of each round."""

    def __init__(self, d: int) -> None:
        self.proposals = list[_Proposal]()
        self.rounds = np.zeros(0, dtype=np.intp)
        self.scores = np.zeros((0, d))
        self.heights = np.zeros(0)
        self.terms = np.zeros((0, 0))

    def draw(self, proposal: _Proposal, density: ScoreDensity) -> None:
        """Rounds are short while the proposal adapts, and then about a fifth of all so far."""
        done = len(self.scores) // _REPLICATES
        d = self.scores.shape[1]
        least = min(FIRST_ROUND, density.effort.most_points // _ROUNDS) // _REPLICATES
        fresh = proposal.points(*_design(d, done, done + max(least, 1 << done.bit_length() >> 3)))
        self.rounds = np.r_[self.rounds, np.full(len(fresh), len(self.proposals))]
        self.proposals.append(proposal)
        old = np.column_stack([self.terms, proposal.log_density(self.scores)])
        self.terms = np.vstack([old, np.transpose([p.log_density(fresh) for p in self.proposals])])
        self.scores = np.vstack([self.scores, fresh])
        self.heights = np.r_[self.heights, density.heights(fresh)]

    def pooled(self) -> tuple[Array, Array]:
        """All points, and their log weights against the mixture of all the proposals."""
        mixed = _log_sums(self.terms + np.log(np.bincount(self.rounds)))
        return self.scores, self.heights - mixed

    def unbiased(self) -> tuple[Array, Array]:
        """The later points, each against its own proposal, which has not seen it."""
        later = np.flatnonzero(self.rounds >= self.rounds[len(self.rounds) // 3])
        logs = self.heights[later] - self.terms[later, self.rounds[later]]
        return self.scores[later], logs - np.log(len(later))


def sampled_nodes(density: ScoreDensity, modes: list[Mode], most_points: int) -> Nodes | None:
    """The rule, or None if no point could be evaluated."""
    d = len(density.parameters)
    effort = density.effort
    pool = _Pool(d)
    proposal = _first_proposal(modes, d)
    is_plain = True
    while True:
        pool.draw(proposal, density)
        if not np.isfinite(pool.heights.max()):
            return None
        every = pool.pooled()
        scores, logs = every if is_plain else pool.unbiased()
        weights = special.softmax(logs)
        rounds = len(pool.proposals)
        error = _error(scores, weights)
        if (rounds > 1 and error <= effort.tolerance) or len(pool.scores) >= most_points:
            break
        if rounds >= _PLAIN_ROUNDS and effective(weights) < _EVEN * len(weights):
            proposal = _grown(proposal, pool.scores[[np.argmax(every[1])]])
            is_plain = False
        proposal = _refitted(proposal, *every)
    log_evidence = float(special.logsumexp(logs))
    return thinned(scores, weights, effort.most_members, log_evidence, error)
