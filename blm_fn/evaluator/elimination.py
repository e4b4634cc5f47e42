"""A problem's rows, summarised once, and their factorisation under any values of Σ."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.errors import FAILURES
from blm_fn.evaluator import chain
from blm_fn.evaluator.chain import Link, Step
from blm_fn.evaluator.corner import Corner, CornerEffect
from blm_fn.evaluator.layout import chain_of, parents_of
from blm_fn.evaluator.problem import Basis, Pieces, Problem
from blm_fn.evaluator.products import (
    Coded,
    Finest,
    Products,
    TooLarge,
    fixed_products,
    varying_products,
)
from blm_fn.linalg import triangular
from blm_fn.structures import Effects, Scalings, Whitened, holds_blocks

_ENTRIES_AT_ONCE = 2**16
"""Settings are taken in batches whose largest arrays stay in the cache."""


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


def _stages(groups: dict[int, Coded]) -> list[Stage]:
    """The chain, from its finest group."""
    effects = list(groups)
    nested = chain_of([g.codes for g in groups.values()], [len(g.terms) for g in groups.values()])
    stages: list[Stage] = []
    for effect in (effects[place] for place in reversed(nested)):
        group = groups[effect]
        if not stages:
            stages.append(Stage(effect, np.arange(group.levels), None))
            continue
        above = stages[0]
        parents = parents_of(group.codes, above.ranks[groups[above.effect].codes])
        assert parents is not None
        order = np.argsort(parents, kind="stable")
        starts = np.flatnonzero(np.diff(parents[order], prepend=-1))
        stages.insert(0, Stage(effect, np.argsort(order), Link(parents[order], starts)))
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

    The corner's columns are the crossed groups, the effects that are spelt out, X̃ and ỹ; those of
    the effects are `width` in all. Each term is divided by its `lengths`.

    With `probes`, (c, n), those columns take the place of ỹ, each with 1 added to its sum of
    squares, so that they are independent however few the rows are.

    Effects with no codes are spelt out, as a column for each level. So is a group that whitening
    would mix the levels of; and under an R with unknowns, any that is not in the chain.
    """

    def __init__(self, problem: Problem, probes: Array | None = None) -> None:
        self.problem = problem
        self.basis = Basis.of(problem)
        errors = problem.errors
        varies = errors is not None and bool(errors.parameters)
        self.lengths = [_lengths(each, problem.sds) for each in problem.effects]
        groups: dict[int, Coded] = {}
        spelt: dict[int, Array] = {}
        for i, (each, lengths) in enumerate(zip(problem.effects, self.lengths, strict=True)):
            terms = np.ascontiguousarray((each.terms / lengths).T)
            if each.codes is None:
                spelt[i] = terms
            elif errors is None or holds_blocks(each.codes, errors.blocks):
                groups[i] = Coded(terms, each.codes, each.levels)
            else:
                spelt[i] = Coded(terms, each.codes, each.levels).spelt_out()
        self.stages = _stages(groups)
        chained = [groups.pop(stage.effect) for stage in self.stages]
        if varies:
            spelt |= {i: groups.pop(i).spelt_out() for i in list(groups)}
        effects = problem.effects
        self.spans = _spans({i: effects[i].levels * effects[i].size for i in (*groups, *spelt)})
        self.width = max((span.stop for span in self.spans.values()), default=0)
        in_order = (*(stage.effect for stage in self.stages), *groups)
        self.coded = _spans({i: effects[i].size for i in in_order})  # places among `columns`
        blocks = problem.unknown_prior.blocks if problem.unknown_prior else ()
        self.priors = self.basis.grams(problem.prior.factor, blocks)
        self.finest: Finest | None = None
        self.fixed: Products | None = None
        if not (problem.effects or varies or probes is not None):
            self.fixed = self._plain_products()
            return
        data = self.basis.columns(problem.X, problem.y)
        if probes is not None:
            data = np.vstack([data[:-1], probes])
            self.priors = np.pad(self.priors[:, :-1, :-1], [(0, 0), *[(0, len(probes))] * 2])
            self.priors[0, -len(probes) :, -len(probes) :] = np.eye(len(probes))
        coded = [*chained, *groups.values()]
        self.columns = np.vstack([*(group.terms for group in coded), *spelt.values(), data])[None]
        sources = slice(None) if errors is None else errors.sources
        if chained:
            codes = self.stages[0].ranks[chained[0].codes][sources]
            self.finest = Finest(codes, chained[0].levels, sum(len(g.terms) for g in chained))
        if not varies:
            self.fixed = self._fixed_products(list(groups.values()), sources)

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

    def _fixed_products(self, crossed: Sequence[Coded], sources: Indices | slice) -> Products:
        whitened = Whitened(self.columns, np.zeros(1))
        if self.problem.errors is not None:
            whitened = self.problem.errors.whitened(np.zeros((1, 0)), self.columns)
        sizes = [0 if self.finest is None else self.finest.size, *(len(g.terms) for g in crossed)]
        of_chain, *of_crossed, columns = np.split(whitened.columns[0], np.cumsum(sizes))
        pairs = zip(of_crossed, crossed, strict=True)
        crossed = [Coded(terms, group.codes[sources], group.levels) for terms, group in pairs]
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


def evaluator_of(problem: Problem, probes: Array | None = None) -> Evaluator | None:
    """None if cross-products cannot serve. The engine's factors then work, or say why not."""
    try:
        return Evaluator(problem, probes)
    except (TooLarge, *FAILURES):
        return None
