"""Averages over more models than can be listed, by weighted tempered Gibbs sampling.

The method is Zanella and Roberts's (2019, JRSS B 81). Each draw scores all the neighbours of the
current model, flips one unit, and carries an importance weight. Inclusion probabilities average
the exact conditional ones, which is far less noisy than counting visits.
"""

from typing import Any

import numpy as np
from scipy import special

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data, Indices, Mask
from blm_fn.errors import guarded, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise
from blm_fn.selection.neighbours import Scorer, Visit
from blm_fn.selection.priors import GPrior, ModelPrior, Uniform
from blm_fn.selection.problem import (
    CoefficientPrior,
    read_problem,
    require_searchable,
    summarize_problem,
)
from blm_fn.selection.result import MAX_KEPT, Averages, Result, assemble_result

_EXPLORATION = 5.0
"""About how many unpromising units are tried for each unit that is in the model."""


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


def _move(
    visit: Visit, state: Mask, last: Indices, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Flip one unit in each chain, updating `state` and the `last` unit flipped in place.

    Returns the draws' log weights, and each unit's probability of being in given the others.
    """
    chance = special.expit(np.where(state, -visit.log_odds, visit.log_odds))
    possible, chains = visit.log_odds > -np.inf, np.arange(len(state))
    if not possible.any(axis=1).all():  # there is only one model
        return np.zeros(len(state)), chance
    log_rates = np.log(chance + _EXPLORATION / state.shape[1]) + np.logaddexp(0, visit.log_odds)
    log_rates[~possible] = -np.inf
    peak = log_rates.max(axis=1)
    rates = np.exp(log_rates - peak[:, None])
    total = rates.sum(axis=1)
    # Step back only as often as the stationary law demands (Neal's non-backtracking chain), so
    # that a column just dropped is replaced by its twin and not by itself.
    rates[chains, last] *= last < 0
    onward, (pick, accept) = rates.cumsum(axis=1), rng.random((2, len(state)))
    chosen = np.argmax(onward > (pick * onward[:, -1])[:, None], axis=1)
    moves_on = (last < 0) | (accept * (total - rates[chains, chosen]) < onward[:, -1])
    last[moves_on] = chosen[moves_on]
    state[chains, last] ^= True
    return -peak - np.log(total), chance


class _Tally:
    """Running weighted means for each chain, by Welford's method in logs."""

    def __init__(self, chains: int, p: int) -> None:
        self.log_total = np.full(chains, -np.inf)
        self.inclusion, self.mean, self.variance = np.zeros((3, chains, p))

    def add(self, log_weight: Array, inclusion: Array, visit: Visit) -> None:
        self.log_total = np.logaddexp(self.log_total, log_weight)
        share, gap = np.exp(log_weight - self.log_total)[:, None], visit.mean - self.mean
        self.inclusion += share * (inclusion - self.inclusion)
        self.mean += share * gap
        self.variance += share * (visit.variance + (1 - share) * gap**2 - self.variance)

    def averages(self) -> Averages:
        shares = special.softmax(self.log_total)
        inclusion, mean = shares @ self.inclusion, shares @ self.mean
        scatter = shares**2 @ (self.inclusion - inclusion) ** 2 * len(shares) / (len(shares) - 1)
        variance = shares @ (self.variance + (self.mean - mean) ** 2)
        certain = (self.inclusion == 1).all(axis=0)
        return Averages(
            np.where(certain, 1.0, inclusion), np.sqrt(scatter) * ~certain, mean, np.sqrt(variance)
        )


def _best(
    codes: Any, scores: Array, log_weights: Array, units: int, keep: int
) -> tuple[list[tuple[list[int], float]], float]:
    """The best models visited, and the log of the sum of all models' weights.

    The best models' exact weights, over the share of the draws that they took, estimate that sum.
    """
    rows = np.ascontiguousarray(codes).view(f"V{codes.shape[1]}")[:, 0]
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    ranked = np.argsort(-scores[first], kind="stable")
    anchors = ranked[: max(keep, 1000)]
    log_share = special.logsumexp(log_weights[np.isin(which, anchors)]) - special.logsumexp(
        log_weights
    )
    log_total = max(
        special.logsumexp(scores[first[anchors]]) - log_share, special.logsumexp(scores[first])
    )
    kept = first[ranked[:keep]]
    best = [
        (np.flatnonzero(np.unpackbits(codes[i])[:units]).tolist(), float(scores[i])) for i in kept
    ]
    return best, float(log_total)


@guarded
def sample_models(
    X: Data,
    y: Data,
    *,
    draws: int,
    rng: np.random.Generator | int,
    prior: CoefficientPrior = GPrior(),  # noqa: B008
    model_prior: ModelPrior = Uniform(),  # noqa: B008
    always: Any = (),
    groups: Any = None,
    noise: Noise | None = None,
    keep: int = 100,
    chains: int = 32,
    progress: bool = False,
    missing: Missing = "raise",
) -> Result:
    """`enumerate_models` by Markov chain Monte Carlo, for any number of columns, p > n included.

    `draws` is the total over all `chains`, after a burn-in. A draw looks at every neighbouring
    model, so 50,000 go a long way. `.inclusion_error` comes from the spread between the chains;
    above 0.05 it gives a `BlmWarning`. Bayes factors are exact, and probabilities are estimates.

    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((50, 3))
    >>> sample_models(X, X[:, 1] + rng.standard_normal(50), draws=2000, rng=1).median_model
    (1,)
    """
    keep, source = min(scalars.count(keep, "keep", at_least=1), MAX_KEPT), scalars.generator(rng)
    chains = scalars.count(chains, "chains", at_least=2, at_most=1024)
    steps = -(-scalars.count(draws, "draws", at_least=1) // chains)
    rows, space = read_problem(X, y, prior, model_prior, always, groups, noise, missing)
    units = len(space.units)
    scalars.afford(draws * (8 + units // 32), "draws", "Average several shorter runs.")
    problem = summarize_problem(rows, prior)
    require_searchable(problem, space)
    scorer, tally = Scorer(problem, space), _Tally(chains, problem.p)
    state, last = _scattered(scorer, chains, source), np.full(chains, -1)
    codes = np.zeros((steps, chains, units // 8 + 1), dtype=np.uint8)
    scores, log_weights = np.empty((2, steps, chains))
    burn_in = max(steps // 10, 50 + 2 * min(units, problem.n))
    with progress_bar(
        scalars.flag(progress, "progress"), "draws", (burn_in + steps) * chains
    ) as tick:
        for i in range(-burn_in, steps):
            visit, packed = scorer.visit(state), np.packbits(state, axis=1)
            log_weight, chance = _move(visit, state, last, source)
            if i >= 0:
                codes[i, :, : packed.shape[1]], scores[i], log_weights[i] = (
                    packed,
                    visit.log_weight,
                    log_weight,
                )
                tally.add(log_weight, scorer.by_column(chance), visit)
            tick(chains)
    averages = tally.averages()
    if (worst := averages.error.max()) > 0.05:
        warn(
            f"The chains disagree: an inclusion probability has a standard error of {worst:.2f}. "
            "Use more draws."
        )
    best, log_total = _best(
        codes.reshape(steps * chains, -1), scores.ravel(), log_weights.ravel(), units, keep
    )
    return assemble_result(problem, space, averages, best, log_total)
