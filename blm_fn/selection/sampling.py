"""Averages over more models than can be listed, by weighted tempered Gibbs sampling.

`chains` has the moves. Inclusion probabilities average the exact conditional ones, which is far
less noisy than counting visits.

The chains start from models of different sizes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data, Indices
from blm_fn.errors import guarded, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise
from blm_fn.selection.chains import Chains
from blm_fn.selection.neighbours import Scorer, Visit
from blm_fn.selection.priors import GPrior, ModelPrior, Uniform
from blm_fn.selection.problem import CoefficientPrior, read_problem, summarize_problem
from blm_fn.selection.result import MAX_KEPT, Averages, Result, assemble_result

_LARGE_ERROR = 0.05

_OFTEN, _OVERWEIGHT, _STRAY_MASS = 20, 5.0, 0.02
"""A model drawn this often, at this many times the most probability that it can have, is a sign of
stuck chains. Together, such models may hold this much of the draws' weight."""


class _Tally:
    """Running weighted means for each chain, by Welford's method in logs."""

    def __init__(self, chains: int, p: int) -> None:
        self.log_total = np.full(chains, -np.inf)
        self.inclusion, self.mean, self.variance = np.zeros((3, chains, p))

    def add(self, log_weight: Array, inclusion: Array, visit: Visit) -> None:
        self.log_total = np.logaddexp(self.log_total, log_weight)
        share = np.exp(log_weight - self.log_total)[:, None]
        gap = visit.mean - self.mean
        self.inclusion += share * (inclusion - self.inclusion)
        self.mean += share * gap
        self.variance += share * (visit.variance + (1 - share) * gap**2 - self.variance)

    def averages(self) -> Averages:
        shares = special.softmax(self.log_total)
        inclusion = shares @ self.inclusion
        mean = shares @ self.mean
        scatter = shares**2 @ (self.inclusion - inclusion) ** 2 * len(shares) / (len(shares) - 1)
        variance = shares @ (self.variance + (self.mean - mean) ** 2)
        certain = (self.inclusion == 1).all(axis=0)
        return Averages(
            np.where(certain, 1.0, inclusion), np.sqrt(scatter) * ~certain, mean, np.sqrt(variance)
        )


class _Visited(NamedTuple):
    """The distinct models drawn, best first."""

    codes: Any  # their units, as packed bits
    scores: Array  # exact log weights
    shares: Array  # of the draws' total weight
    counts: Indices


def _visited(codes: Any, scores: Array, log_weights: Array) -> _Visited:
    rows = np.ascontiguousarray(codes).view(f"V{codes.shape[1]}")[:, 0]
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    ranked = np.argsort(-scores[first], kind="stable")
    shares = np.asarray(np.bincount(which, special.softmax(log_weights)), float)
    counts = np.bincount(which)
    return _Visited(codes[first[ranked]], scores[first[ranked]], shares[ranked], counts[ranked])


def _log_total(visited: _Visited, anchors: int) -> float:
    """The log of the sum of all models' weights: the best ones' sum, over their share of draws."""
    share = max(visited.shares[:anchors].sum(), 1e-300)
    estimate = special.logsumexp(visited.scores[:anchors]) - np.log(share)
    return float(max(estimate, special.logsumexp(visited.scores)))


def _warn_if_unmixed(visited: _Visited, error: Array) -> None:
    """Check the chains against each other, and against the exact scores."""
    overdrawn = visited.shares > _OVERWEIGHT * special.softmax(visited.scores)
    stray = visited.shares[overdrawn & (visited.counts >= _OFTEN)].sum()
    if error.max() > _LARGE_ERROR:
        warn(
            "The chains disagree: an inclusion probability has a standard error of "
            f"{error.max():.2f}. Use more draws."
        )
    elif stray > _STRAY_MASS:
        warn(
            f"Some chains are stuck: {stray:.0%} of the draws went to models that the exact scores "
            "put far below the best found. Use more draws and fewer chains."
        )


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
    requires: Any = None,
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
    keep = min(scalars.count(keep, "keep", at_least=1), MAX_KEPT)
    source = scalars.generator(rng)
    chains = scalars.count(chains, "chains", at_least=2, at_most=1024)
    steps = -(-scalars.count(draws, "draws", at_least=1) // chains)
    rows, space = read_problem(X, y, prior, model_prior, (always, groups, requires), noise, missing)
    units = len(space.units)
    scalars.afford(draws * (8 + units // 32), "draws", "Average several shorter runs.")
    problem = summarize_problem(rows, prior, space)
    scorer = Scorer(problem, space)
    tally = _Tally(chains, problem.p)
    walk = Chains(scorer, chains, source)
    codes = np.zeros((steps, chains, units // 8 + 1), dtype=np.uint8)
    scores, log_weights = np.empty((2, steps, chains))
    burn_in = max(steps // 10, 50 + 2 * min(units, problem.n))
    total = (burn_in + steps) * chains
    with progress_bar(scalars.flag(progress, "progress"), "draws", total) as tick:
        for i in range(-burn_in, steps):
            state, visit, log_weight, chance = walk.draw(burning_in=i < 0)
            if i >= 0:
                codes[i, :, : -(-units // 8)] = np.packbits(state, axis=1)
                scores[i] = visit.log_weight
                log_weights[i] = log_weight
                tally.add(log_weight, scorer.by_column(chance), visit)
            tick(chains)
    averages = tally.averages()
    visited = _visited(codes.reshape(steps * chains, -1), scores.ravel(), log_weights.ravel())
    _warn_if_unmixed(visited, averages.error)
    best = [
        (np.flatnonzero(np.unpackbits(code)[:units]).tolist(), float(score))
        for code, score in zip(visited.codes[:keep], visited.scores, strict=False)
    ]
    return assemble_result(problem, space, averages, best, _log_total(visited, max(keep, 1000)))
