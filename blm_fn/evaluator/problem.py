"""A model with unknowns in its Σ, as both routes to its evidence take it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.engine import Factor, State, combine, moved, solve
from blm_fn.linalg import compensated, stacked, triangular
from blm_fn.structures import Effects, Errors, PriorBlock, Scalings, Structure, UnknownPrior
from blm_fn.structures.interface import shares_of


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
