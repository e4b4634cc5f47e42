"""Penalised fits with more columns than rows, in the n × n form.

Under a diagonal prior N(θ₀, D/λ), the columns that have a variance in D join the errors:

    y − Xθ₀ = X_flat·θ_flat + N(0, Ω/λ),   Ω = Σ + XDX′.

Only the flat columns are left as coefficients, and the evidence is unchanged. A function Tθ has the
covariance C = XDT′ with those errors, so its law is that of kriging. That needs no p × p matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from blm_fn._record import Array, Mask, Names, record
from blm_fn.conjugate import (
    REGRESSION,
    Members,
    NoiseLaws,
    NormalGammaPrior,
    NormalPrior,
    Posterior,
    Signature,
    posterior_of,
    state_of,
)
from blm_fn.distributions.mixture import side_by_side
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import (
    EMPTY,
    Factor,
    Rows,
    Solution,
    State,
    absorb_rows,
    assemble,
    moments,
    solve,
    start,
)
from blm_fn.learning.shrinkage import shrunk_state, split_columns, stretches_of
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.covariance import Covariance, Woodbury
from blm_fn.noise import Noise
from blm_fn.noise.arguments import covariance_of, is_weighted
from blm_fn.structures import Effects, Parameter, PriorBlock


@record
class Wide(Members[Posterior]):
    """Fits with more columns than rows. Member i has noises[i] and the penalties factors[i]."""

    prior: NormalGammaPrior | NormalPrior
    blocks: tuple[PriorBlock, ...]
    X: Array
    y: Array
    names: Names
    keep: Mask  # of the rows that each noise describes
    noises: tuple[Noise | None, ...]
    factors: Array  # (members, blocks)

    family = REGRESSION

    def __len__(self) -> int:
        return len(self.factors)

    def member(self, i: int) -> Posterior:
        noise = self.noises[i]
        state = shrunk_state(state_of(self.prior), self.blocks, self.factors[i])
        rows = Rows(self.X, self.y, self._covariance(noise), self.names, None, is_weighted(noise))
        return posterior_of(absorb_rows(state, rows))

    def layouts(self) -> list[Signature]:
        return [Signature(self.X.shape[1], self.names)]

    def specimen(self) -> State:
        return self.fit(self.noises[0], self.factors[0])[0].state

    def is_weighted(self) -> bool:
        return any(map(is_weighted, self.noises))

    def noise_laws(self) -> NoiseLaws:
        fits = map(self.fit, self.noises, self.factors)
        return NoiseLaws(*np.transpose([solution.noise_law() for solution, _ in fits]))

    def means(self) -> Array:
        return self.linear_laws(None, np.zeros((len(self), 1))).loc.T

    def linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        laws = [self._linear_law(i, T, row) for i, row in enumerate(variances)]
        return cast(StudentT, side_by_side(laws))

    def _covariance(self, noise: Noise | None) -> Covariance:
        return covariance_of(noise, len(self.keep), None if self.keep.all() else self.keep)

    @property
    def _flat(self) -> Mask:
        return np.asarray(self.prior.precision.diagonal() == 0)

    @cached_property
    def _roots(self) -> list[Array]:
        """For each block, and then the other columns, (n, ≤ n) factors of their XDX′."""
        precisions = self.prior.precision.diagonal()
        sets = [block.columns for block in self.blocks]
        sets.append(np.setdiff1d(np.arange(len(precisions)), np.concatenate(sets)))
        roots = []
        for columns in sets:
            proper = columns[precisions[columns] > 0]
            scaled = self.X[:, proper] / np.sqrt(precisions[proper])
            roots.append(triangular.trapezoid(scaled.T).T if scaled.size else scaled)
        return roots

    @cached_property
    def _flat_prior(self) -> State:
        """The prior of the flat columns and λ. An idle column is added, in case of none."""
        ledger = state_of(self.prior).ledger
        size = int(self._flat.sum())
        factor = Factor(np.diag(np.r_[np.zeros(size), 1.0, 0.0]), np.zeros(size + 1))
        return start(factor, None, ledger.alpha, ledger.beta, ledger.noise_precision)

    def fit(self, noise: Noise | None, factors: Array) -> tuple[Solution, Rows]:
        """The flat columns' posterior, which has the evidence of the whole; and its rows."""
        sizes = [*np.sqrt(factors), 1.0]
        spread = np.hstack([root / size for root, size in zip(self._roots, sizes, strict=True)])
        covariance = Woodbury(self._covariance(noise), spread)
        X = np.column_stack([self.X[:, self._flat], np.zeros(len(self.y))])
        rows = Rows(X, self.y - self.X @ self.prior.mean, covariance, None)
        return solve(absorb_rows(self._flat_prior, rows, refined=False)), rows

    def _linear_law(self, i: int, T: Array | None, variances: Array) -> StudentT:
        """With h = T_flat − C′Ω⁻¹X_flat:

        loc = Tθ₀ + C′Ω⁻¹(y − Xθ₀) + h·θ_flat,   variance = TDT′ − C′Ω⁻¹C + hAₙ⁻¹h′.
        """
        solution, rows = self.fit(self.noises[i], self.factors[i])
        p = self.X.shape[1]
        stretches = stretches_of(self.blocks, self.factors[i], p)
        D = 1 / np.where(self._flat, np.inf, self.prior.precision.diagonal() * stretches**2)
        if T is None:  # the identity, which is too large to form
            C = self.X * D
            prior_variances = D
            prior_means = self.prior.mean
            T_flat = np.equal.outer(np.arange(p), np.flatnonzero(self._flat)).astype(float)
        else:
            C = (self.X * D) @ T.T
            prior_variances = T**2 @ D
            prior_means = T @ self.prior.mean
            T_flat = T[:, self._flat]
        whiten = rows.covariance.whiten
        cross = whiten(C)
        h = np.column_stack([T_flat, np.zeros(len(T_flat))]) - cross.T @ whiten(rows.X)
        unexplained = np.maximum(prior_variances - (cross**2).sum(axis=0), 0)
        loc, spread = moments(solution, h, unexplained + variances)
        loc += prior_means + cross.T @ whiten(rows.y[:, None])[:, 0]
        unit, df = solution.noise_law()
        return student(loc, unit * spread, df)


class Penalty(Effects):
    """Coefficients that are N(0, I/λf), for a factor f that is the one parameter, or else 1."""

    codes = None

    def __init__(self, columns: Array, *parameters: Parameter) -> None:
        is_wide = columns.shape[1] > len(columns)  # only ZZ′ matters, and n columns can give it
        self.terms = triangular.trapezoid(columns.T).T if is_wide else columns
        self.levels = self.terms.shape[1]
        self.parameters = parameters

    def roots(self, settings: Array) -> Array:
        return np.asarray(settings.prod(axis=1)[:, None, None] ** -0.5)


def penalised(
    prior: Any, blocks: Sequence[PriorBlock], parameters: Sequence[Parameter], rows: Rows
) -> tuple[State, Rows, list[Penalty]]:
    """A model of the same evidence with each block as effects, for more columns than rows.

    The prior and the rows that it returns are those of the other columns.
    """
    state: State = state_of(prior)
    splits = [split_columns(rows.X, prior.precision, block.columns) for block in blocks]
    others = np.setdiff1d(np.arange(state.p), np.concatenate([block.columns for block in blocks]))
    if len(others) > len(rows.y):
        splits.append(split_columns(rows.X, prior.precision, others))
        others = others[:0]
    flat = np.hstack([split.flat for split in splits])
    # The last column is idle, in case there is no other.
    X = np.column_stack([rows.X[:, others], flat, np.zeros(len(rows.y))])
    R = np.zeros((X.shape[1], X.shape[1]))
    R[: len(others), : len(others)] = triangular.triangularize(state.factor.R[:, others])
    R[-1, -1] = 1.0
    _, alpha, beta, noise_precision, *_ = state.ledger
    reduced = start(assemble(R, np.zeros(len(R))), None, alpha, beta, noise_precision)
    # What the flat columns can fit of the others changes no evidence, and would cost digits.
    free = X[:, ~R.any(axis=0)]
    free = free / np.maximum(triangular.column_norms(free), EMPTY)
    columns = [
        s.penalised - free @ np.linalg.lstsq(free, s.penalised, rcond=None)[0] for s in splits
    ]
    penalties = [Penalty(Z, *parameters[i : i + 1]) for i, Z in enumerate(columns) if Z.size]
    y = compensated.residual(rows.y, rows.X, (prior.mean, np.zeros(state.p)))[0]
    return reduced, rows._replace(X=X, y=y, names=None), penalties
