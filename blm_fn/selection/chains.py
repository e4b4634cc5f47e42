"""The moves of the sampler over models. The first axis is the chain.

A step is Zanella and Roberts's weighted tempered Gibbs move (2019, JRSS B 81): it scores all the
neighbours of a model, flips one unit, and carries an importance weight. Steps cannot cross a deep
valley, so every few of them each chain is also offered a jump between the peaks found.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices, Mask
from blm_fn.selection.neighbours import Scorer, Visit

_EXPLORATION = 5.0
"""About how many unpromising units are tried for each unit that is in the model."""

_STEPS_PER_JUMP = 12
_STEPS_PER_JUMP_IN_BURN_IN = 2
_MOST_PEAKS = 64

_BY_SCORE, _FROM_NEAREST = 0.7, 0.75
"""The shares of jumps that aim at a peak by its score, and that leave from the nearest peak."""


def _scattered(scorer: Scorer, chains: int, rng: np.random.Generator) -> Mask:
    """Identified starting models of all sizes, so that chains stuck apart show in the error."""
    units = len(scorer.space.units)
    state = np.zeros((chains, units), dtype=bool)
    sizes = np.linspace(0, min(units, scorer.problem.n // 2, 64), chains)
    for size in range(int(sizes[-1])):
        free = ~state & (scorer.visit(state).log_odds > -np.inf) & (sizes > size)[:, None]
        chosen = np.arange(chains), np.argmax(free * rng.random(free.shape), axis=1)
        state[chosen] |= free[chosen]
    return state


def _nearest(state: Mask, peaks: Mask) -> Indices:
    """For each model, the peak that is fewest flips away."""
    agreement = (2.0 * state - 1) @ (2.0 * peaks - 1).T
    return np.asarray(agreement.argmax(axis=1))


def _flip_rates(visit: Visit, state: Mask) -> tuple[Array, Array, Array]:
    """Each unit's chance of being in given the others; its share of the flips; their log total.

    The chain visits a model in proportion to its posterior probability times that total.
    """
    chance = special.expit(np.where(state, -visit.log_odds, visit.log_odds))
    log_rates = np.log(chance + _EXPLORATION / state.shape[1]) + np.logaddexp(0, visit.log_odds)
    log_rates[visit.log_odds == -np.inf] = -np.inf
    peak = log_rates.max(axis=1)
    rates = np.exp(log_rates - peak[:, None])
    total = rates.sum(axis=1)
    return chance, rates / total[:, None], peak + np.log(total)


class Chains:
    """The chains' current models, and the peaks seen: models that no single flip improves."""

    def __init__(self, scorer: Scorer, count: int, rng: np.random.Generator) -> None:
        self.scorer = scorer
        self.rng = rng
        self.steps = 0
        self.state = _scattered(scorer, count, rng)
        self.last = np.full(count, -1)
        self.peaks: dict[bytes, float] = {}

    def draw(self, *, burning_in: bool) -> tuple[Mask, Visit, Array, Array]:
        """The current models and their fits, log weights and conditional inclusion; then a move."""
        state = self.state
        visit = self.scorer.visit(self.state)
        if not (visit.log_odds > -np.inf).any(axis=1).all():  # there is only one model
            return state, visit, np.zeros(len(state)), state.astype(float)
        chance, shares, log_total = _flip_rates(visit, state)
        for chain in np.flatnonzero(visit.log_odds.max(axis=1) <= 0):
            self.peaks[state[chain].tobytes()] = float(visit.log_weight[chain])
        self.steps += 1
        period = _STEPS_PER_JUMP_IN_BURN_IN if burning_in else _STEPS_PER_JUMP
        if self.steps % period or len(self.peaks) < 2:
            self.state = self._stepped(state, shares)
        else:
            self.state = self._stepped(*self._jumped(state, shares, visit.log_weight + log_total))
        return state, visit, -log_total, chance

    def _stepped(self, state: Mask, shares: Array) -> Mask:
        """Flip one unit, and step back only as often as the stationary law demands.

        That is Neal's non-backtracking chain: a column just dropped is replaced by its twin, and
        not by itself.
        """
        chains = np.arange(len(state))
        last = self.last
        state = state.copy()
        shares[chains, last] *= last < 0
        onward = shares.cumsum(axis=1)
        pick, accept = self.rng.random((2, len(state)))
        chosen = np.argmax(onward > (pick * onward[:, -1])[:, None], axis=1)
        moves_on = (last < 0) | (accept * (1 - shares[chains, chosen]) < onward[:, -1])
        last[moves_on] = chosen[moves_on]
        state[chains, last] ^= True
        return state

    def _peaks(self) -> tuple[Mask, Array]:
        """The highest peaks found so far, with their log weights."""
        models = np.array([np.frombuffer(code, dtype=bool) for code in self.peaks])
        scores = np.array(list(self.peaks.values()))
        kept = np.argsort(-scores, kind="stable")[:_MOST_PEAKS]
        self.peaks = {models[i].tobytes(): scores[i] for i in kept}
        return models[kept], scores[kept]

    def _jumped(self, state: Mask, shares: Array, log_density: Array) -> tuple[Mask, Array]:
        """A Metropolis move that flips the units in which two of the peaks differ.

        It takes a chain near the first to the like place near the second, and the exact scores
        decide. Most chains leave from their nearest peak. The others take a pair at random, which
        can combine the merits of two peaks in one that is new.
        """
        count = len(state)
        peaks, scores = self._peaks()
        favoured = _BY_SCORE * special.softmax(scores) + (1 - _BY_SCORE) / len(peaks)
        first, second = self.rng.choice(len(peaks), (2, count), p=favoured)
        from_nearest = self.rng.random(count) < _FROM_NEAREST
        first = np.where(from_nearest, _nearest(state, peaks), first)
        proposal = state ^ peaks[first] ^ peaks[second]
        reversible = ~from_nearest | (_nearest(proposal, peaks) == second)
        proposal = np.where(
            (reversible & self.scorer.identified(proposal))[:, None], proposal, state
        )
        visit = self.scorer.visit(proposal)
        _, new_shares, log_total = _flip_rates(visit, proposal)
        gain = visit.log_weight + log_total - log_density
        gain += from_nearest * np.log(favoured[first] / favoured[second])
        accepted = (-self.rng.standard_exponential(count) < gain)[:, None]
        self.last[:] = -1
        return np.where(accepted, proposal, state), np.where(accepted, new_shares, shares)
