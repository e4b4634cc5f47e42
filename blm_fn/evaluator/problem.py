"""A model with unknowns in its Σ, as both routes to its evidence take it.

Its `Layout` says which effects are eliminated block by block, and which are left for one dense
matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.engine import Factor, State, combine, moved, solve
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.linalg import compensated, stacked, triangular
from blm_fn.structures import Effects, Errors, PriorBlock, Scalings, Structure, UnknownPrior
from blm_fn.structures.interface import shares_of

MAX_CROSSED = 5000
_MOST_DENSE = 2**26


class Pieces(NamedTuple):
    """k values of Σ."""

    of_errors: Array  # R's settings, (k, d)
    roots: Sequence[Array]  # for each of the effects, its Λ's
    scalings: Scalings | None = None  # of the prior

    def taken(self, chosen: slice | Indices) -> Pieces:
        roots = [roots[chosen] for roots in self.roots]
        return Pieces(self.of_errors[chosen], roots, self.scalings and self.scalings.taken(chosen))


class Problem(NamedTuple):
    """y = Xθ + Zb + ε under a `prior` for θ and λ.

    `plain` is the factor of [X, y] under R if that is known, and otherwise under the rows' `sds`.
    """

    prior: State
    X: Array
    y: Array
    plain: Factor
    effects: Sequence[Effects] = ()
    errors: Errors | None = None
    unknown_prior: UnknownPrior | None = None  # if so, `prior` is its reference

    @property
    def structures(self) -> list[Structure]:
        """The problem's structures, in the order of their parameters."""
        return [each for each in (self.errors, *self.effects, self.unknown_prior) if each]

    @property
    def sds(self) -> Array | float:
        """The rows' scales, as far as they are given."""
        return 1.0 if self.errors is None else self.errors.sds

    def shares(self, settings: Array) -> dict[Structure, Array]:
        """Each structure's columns of some settings."""
        return shares_of(self.structures, settings)

    def pieces(self, settings: Array) -> Pieces:
        """Σ at some settings of all the parameters."""
        shares = self.shares(settings)
        of_errors = settings[:, :0] if self.errors is None else shares[self.errors]
        roots = [each.roots(shares[each]) for each in self.effects]
        prior = self.unknown_prior
        return Pieces(of_errors, roots, prior.scalings(shares[prior]) if prior else None)


class Basis(NamedTuple):
    """[X, y − X·origin] = [X̃, ỹ]·triangle, orthonormal along with the prior's rows.

    In these columns, cross-products lose nothing to the units, origins or collinearity of X and y.
    """

    triangle: Array  # [[R, 0], [0, ρ]] of the fit with Σ = I
    origin: Array  # that fit's θₙ

    @classmethod
    def of(cls, problem: Problem) -> Basis:
        """The basis for a problem. Raises unless the prior and the rows determine θ and λ."""
        prior = problem.prior
        factor = combine(prior.factor, problem.plain)
        solution = solve(prior._replace(factor=factor, n=prior.n + len(problem.y), minimum=None))
        solution.require_noisy()
        triangle = np.zeros(factor.triangle.shape)
        triangle[:-1, :-1] = factor.R
        triangle[-1, -1] = solution.minimum.rho or 1.0
        return cls(triangle, solution.mean())

    @property
    def unit(self) -> float:
        """The size of one unit of ỹ, in the units of y."""
        return float(self.triangle[-1, -1])

    def columns(self, X: Array, y: Array) -> Array:
        """[X̃, ỹ]′, (p + 1, n)."""
        residuals = compensated.residual(y, X, (self.origin, np.zeros_like(self.origin)))[0]
        return triangular.solve(self.triangle, np.vstack([X.T, residuals]), transposed=True)

    def gram(self, factor: Factor) -> Array:
        """The cross-products of a factor's rows."""
        rows = moved(factor, self.origin).triangle
        columns = triangular.solve(self.triangle, rows.T, transposed=True)
        return np.asarray(stacked.grams(columns[None])[0])

    def grams(self, prior: Factor, blocks: Sequence[PriorBlock]) -> Array:
        """The Gram matrices of a prior's rows outside the blocks, and then in each block.

        The matrices add up to the Gram matrix of the whole prior.
        """
        owners = np.zeros(len(prior.triangle), dtype=np.intp)
        for j, block in enumerate(blocks, start=1):
            owners[block.columns] = j
        parts = (prior.triangle * (owners == j) for j in range(len(blocks) + 1))
        return np.array([self.gram(Factor(part, prior.origin)) for part in parts])


def parents_of(fine: Indices, coarse: Indices) -> Indices | None:
    """The coarse level that each fine level lies in; None if some lies in two."""
    parents = np.zeros(fine.max() + 1, dtype=np.intp)
    parents[fine] = coarse
    return parents if np.array_equal(parents[fine], coarse) else None


def _chain_of(codes: Sequence[Indices], sizes: Sequence[int]) -> list[int]:
    """The nested groups, from the finest, that leave the fewest effects outside them.

    Each group has its rows' `codes`, which use every level, and `sizes` effects to a level.
    """
    levels = [int(each.max()) + 1 for each in codes]
    by_levels = sorted(range(len(codes)), key=lambda group: -levels[group])

    def chain_from(first: int) -> list[int]:
        chain = [first]
        for group in by_levels:
            if group not in chain and parents_of(codes[chain[-1]], codes[group]) is not None:
                chain.append(group)
        return chain

    def left_by(chain: list[int]) -> int:
        return sum(levels[group] * sizes[group] for group in by_levels if group not in chain)

    chain = min(map(chain_from, range(len(codes))), key=left_by, default=[])
    if left_by(chain) > MAX_CROSSED:
        raise InputError(
            f"Beside the largest group and those that it is nested in, the crossed groups have "
            f"{left_by(chain):,} effects; the limit is {MAX_CROSSED:,}. Drop a slope or a group, "
            "or merge rare levels."
        )
    return chain


def _holds_blocks(codes: Indices, blocks: Indices | None) -> bool:
    """Whether R has several blocks, and none lies in two levels of a group.

    Whitening then leaves each row in its level, so that the group's columns stay sparse.
    """
    return blocks is None or (bool(blocks.any()) and parents_of(blocks, codes) is not None)


class Layout(NamedTuple):
    """The places of a problem's effects, by how they are factorised. Both routes follow it."""

    chain: tuple[int, ...]  # the largest set of nested groups, from the finest
    crossed: tuple[int, ...]  # the other groups in which each row meets one level
    dense: tuple[int, ...]  # those with no codes, or whose levels whitening by R would mix

    @classmethod
    def of(cls, problem: Problem) -> Layout:
        """Refuses effects that are too many to factorise."""
        effects = problem.effects
        blocks = None if problem.errors is None or not effects else problem.errors.blocks
        codes = {i: each.codes for i, each in enumerate(effects) if each.codes is not None}
        coded = [i for i in codes if _holds_blocks(codes[i], blocks)]
        dense = tuple(i for i in range(len(effects)) if i not in coded)
        scalars.afford(
            len(problem.y) * sum(effects[i].levels * effects[i].size for i in dense if i in codes),
            "Effects that cut across the noise's groups",
            "Give the noise groups that lie within theirs, or use fewer levels.",
            _MOST_DENSE,
        )
        nested = _chain_of([codes[i] for i in coded], [effects[i].size for i in coded])
        chain = tuple(coded[j] for j in nested)
        return cls(chain, tuple(i for i in coded if i not in chain), dense)

    @property
    def coded(self) -> tuple[int, ...]:
        """The effects that are sparse."""
        return self.chain + self.crossed
