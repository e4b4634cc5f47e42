"""The posterior moments of linear functions of the effects and θ, under many Σ's.

A target is a row of weights w on [b, θ, y], and goes through the elimination as a column would. At
each group its weights t on a level's effects add t′Kt to its variance, and take EKt from the rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.evaluator import chain
from blm_fn.evaluator.elimination import Elimination, Evaluator
from blm_fn.evaluator.problem import Pieces
from blm_fn.linalg import stacked, triangular

_ENTRIES_AT_ONCE = 2**20


class Targets(NamedTuple):
    """Xθ + Σ terms·b. For each of the effects, a target has a level and a row of terms.

    A code past the levels stands for a new level, which the rows know nothing of.
    """

    codes: Sequence[Indices]
    terms: Sequence[Array]
    X: Array

    def rows(self, chosen: slice) -> Targets:
        return Targets(
            [c[chosen] for c in self.codes], [t[chosen] for t in self.terms], self.X[chosen]
        )


class Moments(NamedTuple):
    """Under k Σ's, with variances in units of 1/λ."""

    means: Array  # (k, targets)
    spreads: Array  # the variances, (k, targets); or the covariances, (k, targets, targets)


class _Loadings(NamedTuple):
    """Of the targets on some independent N(0, 1/λ)'s, which are other ones at each level."""

    rows: Array  # (k, variables, targets)
    levels: Indices


def _spread(together: Sequence[_Loadings], joint: bool) -> Array:
    """What some loadings on the same variables add to the variances, or to the covariances."""
    total: Array | float = 0.0
    for first, second in itertools.product(together, repeat=2):
        if joint:
            products = stacked.products(first.rows.swapaxes(1, 2), second.rows)
            total += products * (first.levels[:, None] == second.levels)
        else:
            products = np.einsum("kat,kat->kt", first.rows, second.rows)
            total += products * (first.levels == second.levels)
    return np.asarray(total)


def _seen(evaluator: Evaluator, targets: Targets, effect: int) -> tuple[Indices, Array]:
    """The targets' levels of an effect and their standardised terms, (q, targets); 0 if new."""
    old = targets.codes[effect] < evaluator.problem.effects[effect].levels
    terms = targets.terms[effect] / evaluator.lengths[effect]
    return targets.codes[effect] * old, terms.T * old


def _corner_weights(evaluator: Evaluator, targets: Targets) -> Array:
    """(m, targets)."""
    R = evaluator.basis.triangle[:-1, :-1]
    weights = np.zeros((evaluator.width + len(R) + 1, len(targets.X)))
    weights[evaluator.width : -1] = triangular.solve(R, targets.X.T, transposed=True)
    for effect, span in evaluator.spans.items():
        levels, terms = _seen(evaluator, targets, effect)
        firsts = span.start + evaluator.problem.effects[effect].levels * np.arange(len(terms))
        weights[firsts[:, None] + levels, np.arange(len(levels))] = terms
    return weights


def _climbed(
    evaluator: Evaluator, eliminated: Elimination, targets: Targets, first: int, corner: Array
) -> Iterator[_Loadings]:
    """Pass the weights on one stage's effects up the chain, and take their share from `corner`."""
    stage = evaluator.stages[first]
    levels, terms = _seen(evaluator, targets, stage.effect)
    levels = stage.ranks[levels]
    weights = np.pad(terms, ((0, eliminated.steps[first].above), (0, 0)))[None, :, None]
    for stage, step in zip(evaluator.stages[first:], eliminated.steps[first:], strict=True):
        J = step.J[..., levels]
        loadings = chain.times(chain.turned(J), weights[:, : step.size])
        yield _Loadings(loadings[:, :, 0], levels)
        border = eliminated.products.border
        E = step.E[..., levels] if border is None else border.at(levels, step.size)
        taken = chain.times(E, chain.times(J, loadings))
        corner -= taken[:, step.above :, 0]
        if stage.link is not None:
            weights = weights[:, step.size :] - taken[:, : step.above]
            levels = stage.link.parents[levels]


def _moments(
    evaluator: Evaluator, eliminated: Elimination, targets: Targets, joint: bool
) -> Moments:
    weights = np.tile(_corner_weights(evaluator, targets), (len(eliminated.corner.lower), 1, 1))
    # A new row may pair a level with another parent than its own, so each group has its own path.
    by_stage: list[list[_Loadings]] = [[] for _ in evaluator.stages]
    for first in range(len(by_stage)):
        path = _climbed(evaluator, eliminated, targets, first, weights)
        for together, loadings in zip(by_stage[first:], path, strict=True):
            together.append(loadings)
    solved = eliminated.corner.loadings(weights)
    parts = [*by_stage, [_Loadings(solved[:, :-1], np.zeros(len(targets.X), dtype=np.intp))]]
    for effect, each in enumerate(evaluator.problem.effects):
        if (new := targets.codes[effect] >= each.levels).any():
            terms = (targets.terms[effect] / evaluator.lengths[effect]).T * new
            rows = eliminated.roots[effect].swapaxes(1, 2) @ terms
            parts.append([_Loadings(rows, targets.codes[effect])])
    basis = evaluator.basis
    means = targets.X @ basis.origin + basis.unit * solved[:, -1]
    return Moments(means, np.asarray(sum(_spread(together, joint) for together in parts)))


def moments(evaluator: Evaluator, pieces: Pieces, targets: Targets, joint: bool) -> Moments:
    """Those of some targets, for a problem whose effects all have codes."""
    k = len(pieces.of_errors)
    count = len(targets.X)
    height = evaluator.size + sum(t.shape[1] ** 2 for t in targets.terms)
    step = max(count if joint else _ENTRIES_AT_ONCE // height, 1)
    result = Moments(np.empty((k, count)), np.empty((k, count, count) if joint else (k, count)))
    with np.errstate(all="ignore"):
        for batch, eliminated in evaluator.batches(
            pieces, min(step, count) * (height + joint * count)
        ):
            for some in (slice(start, start + step) for start in range(0, count, step)):
                means, spreads = _moments(evaluator, eliminated, targets.rows(some), joint)
                result.means[batch, some] = means
                result.spreads[batch, some] = spreads
    return result
