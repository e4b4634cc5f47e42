"""A problem's rows, summarised once, and their factorisation under any values of Σ."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.errors import FAILURES
from blm_fn.evaluator import chain
from blm_fn.evaluator.chain import Link, Step
from blm_fn.evaluator.corner import Corner, CornerEffect
from blm_fn.evaluator.problem import Basis, Layout, Pieces, Problem, parents_of
from blm_fn.evaluator.products import (
    Coded,
    Finest,
    Products,
    TooLarge,
    fixed_products,
    varying_products,
)
from blm_fn.linalg import triangular
from blm_fn.structures import Effects, Scalings, Whitened

_ENTRIES_AT_ONCE = 2**16
"""Settings are taken in batches whose largest arrays stay in the cache."""

_LARGEST_DENSE_GROUP = 2**24
"""Entries of its columns of Z, which are also whitened and have an adjoint."""


class Stage(NamedTuple):
    """A group of the chain."""

    effect: int  # its place among the problem's effects
    ranks: Indices  # each level's place, once the children of each parent are together
    link: Link | None  # to the next stage


class Elimination(NamedTuple):
    """One batch of Σ's, factorised. `roots` are in the units of the standardised terms."""

    products: Products
    whitened: Whitened | None  # the columns, if R has unknowns
    roots: Sequence[Array]
    steps: list[Step]
    corner: Corner
    prior: Array  # the Gram matrices of the priors' rows, (k or 1, p + 1, p + 1)
    scalings: Scalings | None


def _codes(effects: Effects) -> Indices:
    assert effects.codes is not None
    return effects.codes


def _stages(effects: Sequence[Effects], nested: Sequence[int]) -> list[Stage]:
    """The chain, from its finest group."""
    stages: list[Stage] = []
    for place in reversed(nested):
        if not stages:
            stages.append(Stage(place, np.arange(effects[place].levels), None))
            continue
        above = stages[0]
        parents = parents_of(_codes(effects[place]), above.ranks[_codes(effects[above.effect])])
        assert parents is not None
        order = np.argsort(parents, kind="stable")
        starts = np.flatnonzero(np.diff(parents[order], prepend=-1))
        stages.insert(0, Stage(place, np.argsort(order), Link(parents[order], starts)))
    return stages


def _lengths(effects: Effects, sds: Array | float) -> Array:
    """For each term, the length of the longest of its columns of Z, over the rows' sds."""
    terms = effects.terms if np.ndim(sds) == 0 else effects.terms / np.reshape(sds, (-1, 1))
    norms = triangular.column_norms(terms)
    if effects.codes is None:
        return np.array([norms.max(initial=0.0) or 1.0])
    norms = np.where(norms > 0, norms, 1.0)
    shares = [np.bincount(effects.codes, term**2).max() for term in (terms / norms).T]
    return np.where(np.array(shares) > 0, norms * np.sqrt(shares), 1.0)


def _spans(sizes: dict[int, int]) -> dict[int, slice]:
    """The places of some effects' columns, side by side."""
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {effect: slice(*pair) for effect, pair in zip(sizes, ends, strict=True)}


class Evaluator:
    """What the evidence needs of a problem, whatever its parameters.

    The corner's columns are the `crossed` groups, the `dense` effects, X̃ and ỹ; those of the
    effects are `width` in all. Each term is divided by its `lengths`. Under an R with unknowns,
    every group outside the chain is dense.
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem = problem
        self.basis = Basis.of(problem)
        effects = problem.effects
        errors = problem.errors
        varies = errors is not None and bool(errors.parameters)
        self.lengths = [_lengths(each, problem.sds) for each in effects]
        self.stages = _stages(effects, layout.chain)
        self.crossed = () if varies else layout.crossed
        self.dense = layout.dense + (layout.crossed if varies else ())
        in_corner = self.crossed + self.dense
        self.spans = _spans({i: effects[i].levels * effects[i].size for i in in_corner})
        self.width = max((span.stop for span in self.spans.values()), default=0)
        self.coded = _spans({i: effects[i].size for i in layout.chain + self.crossed})
        blocks = problem.unknown_prior.blocks if problem.unknown_prior else ()
        self.priors = self.basis.grams(problem.prior.factor, blocks)
        self.sources = slice(None) if errors is None else errors.batch_sources
        self.finest: Finest | None = None
        if layout.chain:
            finest = effects[layout.chain[0]]
            codes = self.stages[0].ranks[_codes(finest)][self.sources]
            self.finest = Finest(codes, finest.levels, sum(effects[i].size for i in layout.chain))
        self.fixed: Products | None = None
        groups = (effects[i] for i in self.dense if effects[i].codes is not None)
        if any(each.terms.size * each.levels > _LARGEST_DENSE_GROUP for each in groups):
            raise TooLarge
        if not varies:
            self.fixed = self._fixed_products() if effects else self._plain_products()

    @cached_property
    def columns(self) -> Array:
        """The `coded` effects' terms, the dense effects' columns, X̃ and ỹ, (1, columns, n)."""
        problem = self.problem
        parts = []
        terms: Array
        for i in (*self.coded, *self.dense):
            effects = problem.effects[i]
            terms = np.ascontiguousarray((effects.terms / self.lengths[i]).T)
            if i in self.dense and effects.codes is not None:
                terms = Coded(terms, effects.codes, effects.levels).dense()
            parts.append(terms)
        return np.vstack([*parts, self.basis.columns(problem.X, problem.y)])[None]

    def with_responses(self, probes: Array) -> Evaluator:
        """This evaluator with some columns, (c, n), in the place of ỹ.

        Each has 1 added to its sum of squares, so that they are independent on however few rows.
        """
        count = len(probes)
        probed = copy.copy(self)
        probed.columns = np.concatenate([self.columns[:, :-1], probes[None]], axis=1)
        probed.priors = np.pad(self.priors[:, :-1, :-1], [(0, 0), (0, count), (0, count)])
        probed.priors[0, -count:, -count:] = np.eye(count)
        if self.fixed is not None:
            probed.fixed = probed._fixed_products()
        return probed

    def _plain_products(self) -> Products:
        """Where only the prior is unknown, the rows' factor says all."""
        log_det: Array = np.zeros(1)
        if (errors := self.problem.errors) is not None:
            log_det = errors.whitened(np.zeros((1, 0)), self.problem.y[None, None]).log_det
        return Products(None, self.basis.gram(self.problem.plain)[None], log_det)

    @property
    def size(self) -> int:
        """The number of the corner's columns."""
        return self.width + int(self.priors.shape[1])

    def _fixed_products(self) -> Products:
        whitened = Whitened(self.columns, np.zeros(1))
        if self.problem.errors is not None:
            whitened = self.problem.errors.whitened(np.zeros((1, 0)), self.columns)
        groups = [self.problem.effects[i] for i in self.crossed]
        sizes = [0 if self.finest is None else self.finest.size, *(each.size for each in groups)]
        of_chain, *of_crossed, columns = np.split(whitened.columns[0], np.cumsum(sizes))
        pairs = zip(of_crossed, groups, strict=True)
        crossed = [Coded(terms, _codes(each)[self.sources], each.levels) for terms, each in pairs]
        finest = None
        if self.finest is not None:
            finest = Coded(of_chain, self.finest.codes, self.finest.levels)
        return fixed_products(finest, len(self.stages) == 1, crossed, columns, whitened.log_det)

    @property
    def entries(self) -> int:
        """How many numbers the largest arrays hold for one setting: a measure of its cost."""
        largest = self.columns if self.fixed is None else self.fixed.panel
        return self.size**2 + (0 if largest is None else largest.size)

    def batches(self, pieces: Pieces, beside: int = 0) -> Iterator[tuple[slice, Elimination]]:
        """Factorise some Σ's, as many at a time as leave room for `beside` more entries each."""
        step = max(_ENTRIES_AT_ONCE // (self.entries + beside), 1)
        for start in range(0, len(pieces.of_errors), step):
            batch = slice(start, start + step)
            yield batch, self._eliminated(pieces.taken(batch))

    def _eliminated(self, pieces: Pieces) -> Elimination:
        pairs = zip(pieces.roots, self.lengths, strict=True)
        roots = [root * lengths[:, None] for root, lengths in pairs]
        products = self.fixed
        whitened = None
        if products is None:
            assert self.problem.errors is not None
            whitened = self.problem.errors.whitened(pieces.of_errors, self.columns)
            products = varying_products(self.finest, whitened.columns, whitened.log_det)
        panel = products.panel
        S = products.corner
        steps = []
        for stage in self.stages:
            assert panel is not None
            steps.append(step := chain.pivot(panel, roots[stage.effect]))
            if products.border is None:
                panel, loss = chain.eliminate(step, stage.link)
            else:
                loss = products.border.loss(step.K)
            S = S - loss
        if len(S) < len(pieces.of_errors):
            S = np.broadcast_to(S, (len(pieces.of_errors), *S.shape[1:]))
        blocks = [CornerEffect(span, roots[i]) for i, span in self.spans.items()]
        prior = self.priors[:1]
        if pieces.scalings is not None:
            prior = prior + np.einsum("kj,jab->kab", pieces.scalings.factors, self.priors[1:])
        corner = Corner.of(blocks, S, prior)
        return Elimination(products, whitened, roots, steps, corner, prior, pieces.scalings)


def evaluator_of(problem: Problem, layout: Layout) -> Evaluator | None:
    """None if cross-products cannot serve. The exact route then works, or says why not."""
    try:
        return Evaluator(problem, layout)
    except (TooLarge, *FAILURES):
        return None
