"""A model with unknowns in its Σ, as the evaluator takes it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.engine import Factor, State, combine, moved, solve
from blm_fn.linalg import compensated, stacked, triangular
from blm_fn.structures import Effects, Errors, Structure


class Pieces(NamedTuple):
    """k values of Σ."""

    of_errors: Array  # R's settings, (k, d)
    roots: Sequence[Array]  # for each of the effects, its Λ's

    def taken(self, chosen: slice) -> Pieces:
        return Pieces(self.of_errors[chosen], [roots[chosen] for roots in self.roots])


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

    @property
    def structures(self) -> list[Structure]:
        """In the order of their parameters."""
        return [*([] if self.errors is None else [self.errors]), *self.effects]

    @property
    def sds(self) -> Array | float:
        """The rows' scales, as far as they are given."""
        return 1.0 if self.errors is None else self.errors.sds

    def shares(self, settings: Array) -> dict[Structure, Array]:
        """Each structure's columns of some settings."""
        ends = itertools.accumulate((len(s.parameters) for s in self.structures), initial=0)
        columns = (settings[:, start:stop] for start, stop in itertools.pairwise(ends))
        return dict(zip(self.structures, columns, strict=True))

    def pieces(self, settings: Array) -> Pieces:
        """Σ at some settings of all the parameters."""
        shares = self.shares(settings)
        of_errors = settings[:, :0] if self.errors is None else shares[self.errors]
        return Pieces(of_errors, [each.roots(shares[each]) for each in self.effects])


class Basis(NamedTuple):
    """[X, y − X·origin] = [X̃, ỹ]·triangle, orthonormal along with the prior's rows.

    In these columns, cross-products lose nothing to the units, origins or collinearity of X and y.
    """

    triangle: Array  # [[R, 0], [0, ρ]] of the fit with Σ = I
    origin: Array  # that fit's θₙ

    @classmethod
    def of(cls, problem: Problem) -> Basis:
        """It raises unless the prior and the rows determine θ and λ."""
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
        """Of ỹ."""
        return float(self.triangle[-1, -1])

    def columns(self, X: Array, y: Array) -> Array:
        """[X̃, ỹ]′, (p + 1, n)."""
        residuals = compensated.residual(y, X, (self.origin, np.zeros_like(self.origin)))[0]
        return triangular.solve(self.triangle, np.vstack([X.T, residuals]), transposed=True)

    def gram(self, prior: Factor) -> Array:
        """The cross-products of the prior's rows."""
        rows = moved(prior, self.origin).triangle
        return np.asarray(
            stacked.grams(triangular.solve(self.triangle, rows.T, transposed=True)[None])[0]
        )
