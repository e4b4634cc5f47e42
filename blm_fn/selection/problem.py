"""A selection problem: the data as one small triangle, and the score of a model."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import EPS, Array, Data, Indices, Names
from blm_fn.conjugate import NormalGammaPrior
from blm_fn.engine import Rows, moved, rank_tolerance, read_rows, summarize
from blm_fn.errors import ImproperError, InputError, NumericalError
from blm_fn.inputs import scalars
from blm_fn.linalg import triangular
from blm_fn.linalg.triangular import column_norms
from blm_fn.noise import Noise
from blm_fn.selection import hyper_g
from blm_fn.selection.priors import GPrior, HyperG, ModelPrior
from blm_fn.selection.space import Space, read_space

CoefficientPrior: TypeAlias = GPrior | HyperG | NormalGammaPrior

COLLINEAR = 1e-11
"""A column with less than this fraction of its length outside the others' span is dependent."""

PERFECT = (16 * EPS) ** 2
"""The 1 − R² that stands for any fit that is exact to rounding."""


class Score(NamedTuple):
    """For each model: its log Bayes factor, and θ | y as s·θ̂ + noise, for a random shrinkage s."""

    log_bayes_factor: Array
    shrinkage: Array  # E[s]
    shrinkage_sd: Array
    noise: Array  # E[s·σ²], by which Aₙ⁻¹ is multiplied in Cov θ; meaningless if df ≤ 2


class Candidates(NamedTuple):
    """Everything that the search and later predictions need. Its size does not depend on n.

    `triangle` is the factor of the whitened [X, y], centred under a g-prior, with each column
    divided by its entry of `lengths`. All searching happens in those units.
    """

    prior: CoefficientPrior
    n: int
    names: Names
    triangle: Array
    lengths: Array
    centres: Array  # the means of [X, y], where there is an intercept
    weight: float  # 1′Σ⁻¹1, or inf without an intercept
    floors: Array  # for each column, the pivot below which it counts as dependent
    weighted: bool  # whether Σ had a diagonal other than 1

    @property
    def p(self) -> int:
        return len(self.floors)

    @property
    def df(self) -> float:
        """The degrees of freedom of every model's t."""
        if isinstance(self.prior, NormalGammaPrior):
            return 2 * self.prior.alpha + self.n
        return self.n - 1.0

    @property
    def largest(self) -> int:
        """The most columns that a model can have."""
        return self.p if isinstance(self.prior, NormalGammaPrior) else min(self.p, self.n - 1)

    @property
    def prior_ss(self) -> float:
        """2β₀."""
        beta = self.prior.beta if isinstance(self.prior, NormalGammaPrior) else 0.0
        return float((math.sqrt(2 * beta) / self.lengths[-1]) ** 2)

    def prior_rows(self) -> tuple[Array, Array]:
        """Both sides of the prior row √A₀ⱼ·θⱼ = √A₀ⱼ·θ₀ⱼ that each column adds as it enters."""
        if not isinstance(self.prior, NormalGammaPrior):
            return np.zeros(self.p), np.zeros(self.p)
        roots = np.sqrt(self.prior.precision.diagonal())
        return roots / self.lengths[:-1], roots * self.prior.mean / self.lengths[-1]

    def score(self, ss: Array, size: Indices, log_pivots: Array) -> Score:
        """Score models from their minimum sum of squares, their size and ½log(|Aₙ|/|A₀|).

        The Bayes factors are against the empty model, up to a constant if some column is flat.
        """
        ones = np.ones(len(ss))
        spare = self.df - 2 if self.df > 2 else 1.0
        if isinstance(self.prior, NormalGammaPrior):
            prior_ss = self.prior_ss
            total = prior_ss + np.maximum(ss, PERFECT)
            change = (
                np.log1p((ss - 1) / (prior_ss + 1))
                if prior_ss > 1
                else np.log(total / (prior_ss + 1))
            )
            return Score(-log_pivots - self.df / 2 * change, ones, 0 * ones, total / spare)
        rho = np.where(size > 0, np.clip(ss, PERFECT, 1.0), 1.0)
        N = self.df / 2
        if isinstance(self.prior, GPrior):
            g = self.prior.g or self.n
            s = g / (1 + g)
            left = (1 + g * rho) / (1 + g)
            factor = -size / 2 * math.log1p(g) - N * np.log(left)
            return Score(factor, s * ones, 0 * ones, s * left / spare)
        log_integral, u, u2 = hyper_g.integrals(
            (np.maximum(size, 1) + self.prior.a) / 2 - 1, N, rho
        )
        factor = np.where(size > 0, math.log(self.prior.a / 2 - 1) + log_integral, 0.0)
        noise = (rho * (1 - u) + (1 - rho) * (u - u2)) / spare
        return Score(factor, 1 - u, np.sqrt(np.maximum(u2 - u * u, 0.0)), noise)


def read_problem(
    X: Data,
    y: Data,
    prior: CoefficientPrior,
    model_prior: ModelPrior,
    models: tuple[Any, Any, Any],
    noise: Noise | None,
    missing: str,
) -> tuple[Rows, Space]:
    """Check the arguments that both searches take. `models` is (always, groups, requires)."""
    if not isinstance(model_prior, ModelPrior):
        raise scalars.wrong_type(
            model_prior, "model_prior", "Uniform(), Bernoulli(p) or BetaBinomial(a, b)"
        )
    if not isinstance(prior, CoefficientPrior):
        raise scalars.wrong_type(
            prior, "prior", "GPrior(), HyperG() or a diagonal NormalGammaPrior"
        )
    is_normal_gamma = isinstance(prior, NormalGammaPrior)
    p, names = (
        (len(prior.mean), prior.names) if isinstance(prior, NormalGammaPrior) else (None, None)
    )
    rows = read_rows(X, y, p, names, noise, missing=missing)
    scalars.count(len(rows.y), "The number of rows", at_least=1 if is_normal_gamma else 2)
    space = read_space(rows, model_prior, *models)
    if isinstance(prior, NormalGammaPrior):
        diagonal = prior.precision.diagonal()
        if np.count_nonzero(prior.precision) > np.count_nonzero(diagonal):
            raise InputError(
                "prior must have a diagonal precision, so that any subset has a prior."
            )
        if flat := sorted(set(np.flatnonzero(diagonal == 0).tolist()) - set(space.always)):
            raise ImproperError(
                f"prior is flat in the columns {label_list(rows.names, flat)}, so models with them "
                "have no evidence. Give them a positive precision, or list them in always."
            )
        if 2 * prior.alpha + len(rows.y) <= 0:
            raise ImproperError("prior has alpha + n/2 <= 0. Use alpha = 0 or more.")
    return rows, space


def labels(names: Names, columns: Any) -> tuple[Any, ...]:
    """Columns by name where there are names, else by index."""
    return tuple(int(j) if names is None else names[j] for j in columns)


def label_list(names: Names, columns: Any) -> str:
    """`labels`, for a message."""
    return scalars.listing(labels(names, columns))


def summarize_problem(rows: Rows, prior: CoefficientPrior, space: Space) -> Candidates:
    """Read the data, once, and check that the models of `space` can be searched."""
    n, p = rows.X.shape
    tolerance = 4 * rank_tolerance(n)
    if isinstance(prior, NormalGammaPrior):
        triangle = moved(summarize(rows).factor, np.zeros(p)).triangle
        centres = np.zeros(p + 1)
        weight = math.inf
        lengths = column_norms(triangle)
        if lengths[-1] == 0 and prior.beta == 0:
            raise ImproperError("y is all zeros and the prior has beta = 0. Use a positive beta.")
        lengths[:-1] = np.hypot(lengths[:-1], np.sqrt(prior.precision.diagonal()))
        lengths = np.where(lengths > 0, lengths, math.sqrt(2 * prior.beta) or 1.0)
        floors = np.where(prior.precision.diagonal() == 0, COLLINEAR, 0.0)
    else:
        with_ones = np.empty((n, p + 1))
        with_ones[:, 0] = 1.0
        with_ones[:, 1:] = rows.X
        factor = summarize(rows._replace(X=with_ones, names=None)).factor
        whole = moved(factor, np.zeros(p + 1)).triangle
        triangle = whole[1:, 1:]
        centres = whole[0, 1:] / whole[0, 0]
        weight = whole[0, 0] ** 2
        lengths = column_norms(triangle)
        sizes = column_norms(whole[:, 1:])
        if (constant := lengths[:-1] <= tolerance * sizes[:-1]).any():
            raise InputError(
                f"X has the constant column {label_list(rows.names, np.flatnonzero(constant))}, "
                "but the intercept is already included in every model under "
                f"{type(prior).__name__}. Leave that column out."
            )
        if lengths[-1] <= 4 * EPS * sizes[-1]:
            raise InputError("y is constant, so there is nothing for the columns to explain.")
        floors = np.maximum(COLLINEAR, 16 * EPS * sizes[:-1] / lengths[:-1])
    scaled = np.ascontiguousarray(triangle / lengths)
    problem = Candidates(
        prior, n, rows.names, scaled, lengths, centres.copy(), float(weight), floors, rows.weighted
    )
    _require_searchable(problem, space)
    return problem


class LeastSquares(NamedTuple):
    """One model's least squares: Aₙ = R′R, θ̂, the minimum and ½log(|Aₙ|/|A₀|)."""

    R: Array
    estimate: Array
    ss: float
    log_pivots: float


def fit(problem: Candidates, columns: list[int]) -> LeastSquares:
    """Fit one model, which must be identified."""
    roots, targets = (side[columns] for side in problem.prior_rows())
    rows = np.vstack([problem.triangle[:, [*columns, -1]], np.c_[np.diag(roots), targets]])
    T = triangular.triangularize(rows)
    R = T[:-1, :-1]
    pivots = np.abs(T.diagonal()[:-1])
    if len(columns) > problem.largest or (pivots <= problem.floors[columns] / 1e3).any():
        raise ImproperError(
            f"The {problem.n} rows do not determine the columns "
            f"{label_list(problem.names, columns)}: they are collinear or too many. Drop one."
        )
    log_pivots = np.log(pivots / np.where(roots > 0, roots, 1.0)).sum()
    return LeastSquares(
        R, triangular.solve(R, T[:-1, -1]), float(T[-1, -1] ** 2), float(log_pivots)
    )


def _require_searchable(problem: Candidates, space: Space) -> None:
    """Refuse a problem whose smallest model cannot be fitted, or whose prior rounding swamps."""
    fit(problem, list(space.always))
    roots = problem.prior_rows()[0]
    faint = (roots > 0) & (roots < COLLINEAR)
    if faint.any() and (np.abs(problem.triangle.diagonal()[:-1]) < COLLINEAR).any():
        raise NumericalError(
            "X has collinear columns, and beside them the prior's precision for "
            f"{label_list(problem.names, np.flatnonzero(faint))} is too small for float64. "
            "Raise it."
        )
