"""Exact averages over every subset of the columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data, Indices
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.triangular import triangularize
from blm_fn.noise import Noise
from blm_fn.selection import tree
from blm_fn.selection.priors import GPrior, ModelPrior, Uniform
from blm_fn.selection.problem import Candidates, CoefficientPrior, read_problem, summarize_problem
from blm_fn.selection.result import MAX_KEPT, Averages, Result, assemble_result
from blm_fn.selection.space import Space
from blm_fn.selection.tree import NodeMoments

MAX_UNITS = 30
_BATCH_ENTRIES = 2**19


class _Nodes(NamedTuple):
    factors: Array
    code: Indices  # bit i says whether unit i is in
    units: Indices
    size: Indices
    log_pivots: Array  # inf once the columns so far are not identified


class _Walk:
    """A depth-first walk that takes the lowest levels breadth first, in cache-sized batches."""

    def __init__(self, problem: Candidates, space: Space, keep: int, tick: Callable[[int], object]):
        self.problem = problem
        self.space = space
        self.keep = keep
        self.tick = tick
        self.roots, self.targets = problem.prior_rows()
        self.weights = np.zeros(0)
        self.codes = np.zeros(0, dtype=np.intp)
        # The numbers held at the widest level below one node, for a node at each level.
        self.footprints = [4]
        for width in np.cumsum([len(unit) for unit in space.units[::-1]]):
            self.footprints.insert(0, max(2 * self.footprints[0], 2 * (int(width) + 1) ** 2))

    def include(self, nodes: _Nodes, columns: tuple[int, ...]) -> tuple[_Nodes, list[Array]]:
        T = nodes.factors
        log_pivots = nodes.log_pivots
        rows = []
        for j in columns:
            row, T = tree.include(T, self.roots[j], self.targets[j])
            pivot = np.abs(row[0])
            if (dead := pivot <= self.problem.floors[j]).any():
                row = np.where(dead, 1.0, row)
                pivot = np.where(dead, np.inf, pivot)
            log_pivots = log_pivots + np.log(pivot / (self.roots[j] or 1.0))
            rows.append(row)
        return nodes._replace(
            factors=T, size=nodes.size + len(columns), log_pivots=log_pivots
        ), rows

    def extend(self, below: NodeMoments, rows: list[Any]) -> NodeMoments:
        for row in reversed(rows):
            below = tree.with_coefficient(below, row)
        return below

    def leaves(self, nodes: _Nodes) -> NodeMoments:
        score = self.problem.score(nodes.factors[0, 0] ** 2, nodes.size, nodes.log_pivots)
        alive = (nodes.log_pivots < np.inf) & (nodes.size <= self.problem.largest)
        for child, parent in self.space.needs:
            alive &= (nodes.code >> child & 1) <= (nodes.code >> parent & 1)
        weights = np.where(
            alive, score.log_bayes_factor + self.space.log_prior[nodes.units], -np.inf
        )
        better = weights > (self.weights.min() if len(self.weights) == self.keep else -np.inf)
        pool = np.r_[self.weights, weights[better]]
        codes = np.r_[self.codes, nodes.code[better]]
        kept = (
            np.argpartition(-pool, self.keep)[: self.keep] if len(pool) > self.keep else slice(None)
        )
        self.weights = pool[kept]
        self.codes = codes[kept]
        self.tick(len(weights))
        shrinkage = score.shrinkage[None]
        return NodeMoments(
            weights, shrinkage, score.shrinkage_sd[None, None], score.noise, shrinkage
        )

    def below(self, nodes: _Nodes, level: int) -> NodeMoments:
        if level == len(self.space.units):
            return self.leaves(nodes)
        unit = self.space.units[level]
        count = len(nodes.code)
        taken, rows = self.include(nodes, unit)
        taken = taken._replace(code=nodes.code | 1 << level, units=nodes.units + 1)
        left = nodes
        for _ in unit:
            left = left._replace(factors=tree.exclude(left.factors))
        if count * self.footprints[level] > _BATCH_ENTRIES:
            inside = self.below(taken, level + 1)
            outside = self.below(left, level + 1)
        else:
            pairs = zip(taken, left, strict=True)
            both = self.below(
                _Nodes._make(np.concatenate(pair, axis=-1) for pair in pairs), level + 1
            )
            inside = both.nodes(slice(count))
            outside = both.nodes(slice(count, None))
        return tree.mix(self.extend(inside, rows), self.extend(outside, [None] * len(unit)))


@guarded
def enumerate_models(
    X: Data,
    y: Data,
    *,
    prior: CoefficientPrior = GPrior(),  # noqa: B008
    model_prior: ModelPrior = Uniform(),  # noqa: B008
    always: Any = (),
    groups: Any = None,
    requires: Any = None,
    noise: Noise | None = None,
    keep: int = 100,
    progress: bool = False,
    missing: Missing = "raise",
) -> Result:
    """Average over every subset of the columns of `X`, up to 2³⁰ of them, exactly.

    `always` lists columns, by name or index, that are in every model and do not count in the
    model prior. `groups` is a list or dict of lists of columns that enter together and count as
    one. `requires` maps a column or a group's name to those that it may not be without. A model
    whose columns the data cannot identify has probability 0. The best `keep` models are listed; the
    averages cover all. `progress` shows a bar, and needs the `progress` extra.

    >>> rng = np.random.default_rng(0)
    >>> X = {name: rng.standard_normal(50) for name in "abc"}
    >>> enumerate_models(X, X["b"] + rng.standard_normal(50)).top[0].columns
    ('b',)
    """
    keep = scalars.count(keep, "keep", at_least=1)
    rows, space = read_problem(X, y, prior, model_prior, (always, groups, requires), noise, missing)
    if (units := len(space.units)) > MAX_UNITS:
        raise InputError(
            f"X has {units} candidate columns or groups, which is 2^{units} models; the limit of "
            f"enumerate_models is {MAX_UNITS} candidates. Use sample_models."
        )
    scalars.count(min(keep, 2**units), "keep", at_most=MAX_KEPT)
    problem = summarize_problem(rows, prior, space)
    order = [*space.always, *(j for unit in space.units for j in unit)]
    factor = triangularize(problem.triangle[:, [*order, -1]])
    zero = np.zeros(1, dtype=np.intp)
    with progress_bar(scalars.flag(progress, "progress"), "models", 2**units) as tick:
        walk = _Walk(problem, space, keep, tick)
        start, fixed = walk.include(
            _Nodes(factor[..., None], zero, zero, zero, np.zeros(1)), space.always
        )
        total = walk.extend(walk.below(start, 0), fixed)
    places = problem.p - np.argsort(order)  # where each column is in the moments' vector
    best = [
        ([u for u in range(units) if walk.codes[i] >> u & 1], float(walk.weights[i]))
        for i in np.lexsort([walk.codes, -walk.weights])
    ]
    averages = Averages(
        total.inclusion[places, 0],
        np.zeros(problem.p),
        total.mean[places, 0],
        np.linalg.norm(total.root[:, places, 0], axis=0),
    )
    return assemble_result(problem, space, averages, best, float(total.log_weight[0]))
