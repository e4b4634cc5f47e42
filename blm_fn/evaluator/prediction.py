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
from blm_fn.structures import Effects

_ENTRIES_AT_ONCE = 2**20


class LinearFunctions(NamedTuple):
    """Xθ + Σ terms·b. For each of the effects, a target has a level and a row of terms.

    A code past the levels stands for a new level, which the rows know nothing of.
    """

    codes: Sequence[Indices]
    terms: Sequence[Array]
    X: Array

    def rows(self, chosen: slice) -> LinearFunctions:
        return LinearFunctions(
            [c[chosen] for c in self.codes], [t[chosen] for t in self.terms], self.X[chosen]
        )

    def centred(self, effects: Sequence[Effects]) -> LinearFunctions:
        """These functions, with the user's terms in the form that the effects have their own."""
        pairs = zip(effects, self.terms, strict=True)
        return self._replace(terms=[each.centred_terms(terms) for each, terms in pairs])


class Kin(NamedTuple):
    """The fitted rows that share a block of R with some new rows."""

    rows: Indices | slice
    partners: Indices  # for each new row, a fitted row of its block; or any, if it has none


class Leaning(NamedTuple):
    """What targets take from the fitted rows that their errors are correlated with.

    With K = R₂₁R₁₁⁻¹, such a target gains K(y − Xθ − Zb). Its fitted rows are of one block of R, so
    they share their level of any group that is not dense.
    """

    partners: Indices  # for each target, a fitted row of its block
    columns: Array  # K times each of the evaluator's columns, (k, columns, targets)

    def taken(self, batch: slice, rows: slice) -> Leaning:
        return Leaning(self.partners[rows], self.columns[batch, :, rows])


class Moments(NamedTuple):
    """Under k Σ's, with variances in units of 1/λ."""

    means: Array  # (k, targets)
    spreads: Array  # the variances, (k, targets); or the covariances, (k, targets, targets)


class _Terms(NamedTuple):
    """Weights of the targets on one level each of an effect, in the units of its columns."""

    effect: int
    levels: Indices
    weights: Array  # (k or 1, q, targets)


class _Loadings(NamedTuple):
    """The targets' loadings on independent N(0, 1/λ) variables. Each level has its own set."""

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


def _own_terms(evaluator: Evaluator, targets: LinearFunctions) -> Iterator[_Terms]:
    """The targets' own, which are 0 at a new level."""
    for effect, each in enumerate(evaluator.problem.effects):
        old = targets.codes[effect] < each.levels
        terms = targets.terms[effect] / evaluator.lengths[effect]
        yield _Terms(effect, targets.codes[effect] * old, (terms.T * old)[None])


def _leant_terms(evaluator: Evaluator, leaning: Leaning) -> Iterator[_Terms]:
    """−KZ, for the effects that are not dense."""
    for effect, span in evaluator.coded.items():
        codes = evaluator.problem.effects[effect].codes
        assert codes is not None
        yield _Terms(effect, codes[leaning.partners], -leaning.columns[:, span])


def _corner_weights(evaluator: Evaluator, k: int, X: Array, terms: Sequence[_Terms]) -> Array:
    """The targets' weights on the corner's columns, (k, columns, targets)."""
    R = evaluator.basis.triangle[:-1, :-1]
    weights = np.zeros((k, evaluator.size, len(X)))
    weights[:, evaluator.width : -1] = triangular.solve(R, X.T, transposed=True)
    for effect, levels, values in terms:
        if (span := evaluator.spans.get(effect)) is not None:
            count = evaluator.problem.effects[effect].levels
            firsts = span.start + count * np.arange(values.shape[1])
            weights[:, firsts[:, None] + levels, np.arange(len(X))] += values
    return weights


def _climbed(
    evaluator: Evaluator, eliminated: Elimination, terms: _Terms, first: int, corner: Array
) -> Iterator[_Loadings]:
    """Pass the weights on one stage's effects up the chain, and take their share from `corner`."""
    levels = evaluator.stages[first].ranks[terms.levels]
    weights = np.pad(terms.weights, ((0, 0), (0, eliminated.steps[first].above), (0, 0)))[
        :, :, None
    ]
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
    evaluator: Evaluator,
    eliminated: Elimination,
    targets: LinearFunctions,
    leaning: Leaning | None,
    joint: bool,
) -> Moments:
    every = list(_own_terms(evaluator, targets))
    if leaning is not None:
        every += _leant_terms(evaluator, leaning)
    weights = _corner_weights(evaluator, len(eliminated.corner.lower), targets.X, every)
    if leaning is not None:  # both end with the dense effects, X̃ and ỹ
        coded = max((span.stop for span in evaluator.coded.values()), default=0)
        dense = leaning.columns[:, coded:-1]
        weights[:, -1 - dense.shape[1] : -1] -= dense
    # A new row may pair a level with another parent than its own, so each group has its own path.
    by_stage: list[list[_Loadings]] = [[] for _ in evaluator.stages]
    for first, stage in enumerate(evaluator.stages):
        for own in (each for each in every if each.effect == stage.effect):
            path = _climbed(evaluator, eliminated, own, first, weights)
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
    if leaning is not None:
        means += basis.unit * leaning.columns[:, -1]
    return Moments(means, np.asarray(sum(_spread(together, joint) for together in parts)))


def moments(
    evaluator: Evaluator,
    pieces: Pieces,
    targets: LinearFunctions,
    joint: bool,
    leaning: Leaning | None = None,
) -> Moments:
    """The targets' means and variances (covariances if `joint`). Every effect must have codes."""
    k = len(pieces.of_errors)
    count = len(targets.X)
    height = evaluator.size + sum(t.shape[1] ** 2 for t in targets.terms)
    step = max(count if joint else _ENTRIES_AT_ONCE // height, 1)
    targets = targets.centred(evaluator.problem.effects)
    result = Moments(np.empty((k, count)), np.empty((k, count, count) if joint else (k, count)))
    with np.errstate(all="ignore"):
        for batch, eliminated in evaluator.batches(
            pieces, min(step, count) * (height + joint * count)
        ):
            for some in (slice(start, start + step) for start in range(0, count, step)):
                leant = leaning and leaning.taken(batch, some)
                means, spreads = _moments(evaluator, eliminated, targets.rows(some), leant, joint)
                result.means[batch, some] = means
                result.spreads[batch, some] = spreads
    return result
