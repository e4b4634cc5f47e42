"""Intervals for a fit by least squares that do not rest on equal or independent errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Data, Indices, record, replaced
from blm_fn._table import Table
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.coefficients import Coefficients, Sample, Signature
from blm_fn.conjugate.fitted import Belief, Family, Fitted
from blm_fn.distributions import Gamma, InverseGamma
from blm_fn.distributions.joint import MultivariateStudentT, joint_student
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Rows, State, fitted, read_rows, solve
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.contrasts import read_combinations
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Rooted
from blm_fn.linalg.sandwich import Sandwich
from blm_fn.linalg.summed import SummedSandwich
from blm_fn.noise import Noise
from blm_fn.noise.arguments import weights_of
from blm_fn.noise.base import read_groups

NO_MODEL = (
    "Robust intervals are confidence statements about the best linear fit, with no model of the "
    "errors. For an evidence, a prediction or more rows, use the fit that they were made from."
)
ROBUST = Family("robust", NO_MODEL)

_SAME_FIT = 1e-5
_MOST_CUBES = 4e9
"""The sum of the cubes of the clusters' sizes, under known variances. It takes some seconds."""
_MOST_WORK = 2**38
"""Multiplications, for the df of all the contrasts that one call asks for."""


class Sandwiched(Coefficients):
    """θ̂ by least squares, with the sandwich's covariance and df."""

    def __init__(
        self, state: State, sandwich: Sandwich | SummedSandwich, unit: str, method: str
    ) -> None:
        self.state = state
        self.sandwich = sandwich
        self.unit = unit  # "row" or "cluster"
        self.method = method  # in words, for the notes of a table

    @classmethod
    def corrected(cls, state: State, sandwich: Sandwich, is_clustered: bool) -> Sandwiched:
        """By CR2, or by HC2."""
        if not is_clustered:
            return cls(state, sandwich, "row", "robust to unequal variances (HC2)")
        count = len(sandwich.starts)
        method = f"robust to any covariance within each of {count:,} clusters (CR2)"
        return cls(state, sandwich, "cluster", method)

    @property
    def layout(self) -> Signature:
        return Signature(self.state.p, self.state.names)

    @property
    def why_no_interval(self) -> str:
        """What is true of a contrast whose scale is NaN."""
        is_indefinite = isinstance(self.sandwich, SummedSandwich) and self.sandwich.is_indefinite
        return "rests on one row or cluster" + ", or has a negative variance" * is_indefinite

    def _dfs(self, T: Array) -> Array:
        if len(T) * self.sandwich.cost > _MOST_WORK:
            raise InputError(
                f"Each of these {len(T):,} intervals takes a pass over the rows. Ask for fewer."
            )
        return self.sandwich.dfs(T)

    def marginal(self, T: Any) -> StudentT:
        """The robust t law of Tθ. A contrast resting on one row or cluster has a NaN scale."""
        matrix, labels, single = read_combinations(T, *self.layout)
        dfs = self._dfs(matrix)
        scales = self.sandwich.scales(matrix)
        law = student(fitted(solve(self.state), matrix), scales, np.nan_to_num(dfs, nan=1.0))
        law = labelled(replaced(law, scale=np.where(np.isnan(dfs), np.nan, scales)), labels)
        return law[0] if single else law

    def test(self, T: Array) -> tuple[float, float]:
        """F for Tθ = 0, and its second df; NaN where there is no such test."""
        if len(T) == 1:
            law = self.marginal(T)[0]
            with np.errstate(all="ignore"):
                return float((law.loc / law.scale) ** 2), float(law.df)
        eta = self.sandwich.joint_df(T)
        if not (df := eta - len(T) + 1) > 0:
            return np.nan, np.nan
        triangle = triangular.triangularize(self.sandwich.root(T))
        if not triangle.diagonal().all():
            return np.nan, np.nan
        z = triangular.solve(triangle, fitted(solve(self.state), T), transposed=True)
        return float(z @ z) * df / eta / len(T), df

    def joint_marginal(self, T: Any) -> MultivariateStudentT:
        """The robust joint law of Tθ, whose `tail` is the F test.

        Where there is no such test, the law has the least of the contrasts' degrees of freedom.
        """
        matrix, labels, _ = read_combinations(T, *self.layout)
        eta = self.sandwich.joint_df(matrix)
        if (df := eta - len(matrix) + 1) > 0:
            unit = float(np.sqrt(eta / df))
        else:
            unit, df = 1.0, float(self._dfs(matrix).min(initial=np.inf))
        root = self.sandwich.root(matrix)
        if np.isnan(root).any():
            raise InputError(
                "The two-way estimate of these contrasts' covariance is not positive definite, so "
                "they have no joint law. Take them one at a time, or cluster by one column."
            )
        if np.isnan(df):
            raise InputError(
                f"Some of these rest on a single {self.unit}, so they have no robust joint law. "
                "Leave out those whose scale is NaN."
            )
        loc = fitted(solve(self.state), matrix)
        return joint_student(loc, Rooted(root), unit, df, labels)

    def describe(self, level: float) -> Table:
        law = self.marginal(None)
        unseen = np.isnan(law.scale)
        notes = [f"{100 * level:.10g}% confidence intervals, {self.method}; n = {self.state.n}"]
        if unseen.any():
            notes.append(f"nan marks a coefficient that rests on a single {self.unit}")
        columns = (
            law.loc,
            law.scale,
            law.std(),
            *law.interval(level),
            np.where(unseen, np.nan, law.df),
        )
        names = "mean", "scale", "std", "lower", "upper", "df"
        return Table(self.layout.labels, names, np.column_stack(columns), tuple(notes))

    def noise_precision(self) -> Gamma:
        raise InputError(NO_MODEL)

    def noise_variance(self) -> InverseGamma:
        raise InputError(NO_MODEL)

    def sample(self, size: int, rng: np.random.Generator) -> Sample:
        raise InputError(NO_MODEL)

    def evidence(self, allow_improper: bool) -> float:
        raise InputError(NO_MODEL)

    def rival(self) -> State:
        raise InputError(NO_MODEL)


@record
class Robust(Fitted):
    """What `robust` returns, which `marginal` and `describe` read. `posterior` is the one given."""

    posterior: Belief
    _meat: Array  # makes `==` tell two robust fits apart
    _sandwiched: Sandwiched = attrs.field(eq=False)

    def _family(self) -> Family:
        return ROBUST

    def _coefficients(self) -> Sandwiched:
        return self._sandwiched

    def __repr__(self) -> str:
        return repr(self._sandwiched.describe(0.95))

    def _repr_html_(self) -> str:
        return self._sandwiched.describe(0.95)._repr_html_()


def sandwiched_of(robust: Robust) -> Sandwiched:
    """What is inside a robust fit."""
    return robust._sandwiched


def _can_afford_known_variances(clusters: Indices) -> bool:
    if np.sum(np.bincount(clusters) ** 3.0) <= _MOST_CUBES:
        return True
    warn(
        "These clusters are too large for the small-sample correction to use the standard errors, "
        "so it takes the errors' variances as equal. The estimates are still weighted."
    )
    return False


class _LeastSquares(NamedTuple):
    """With X′WX = R′R: U = XR⁻¹, the residuals e, and the weights if there are any."""

    U: Array
    e: Array
    weights: Array | None

    @classmethod
    def of(cls, state: State, rows: Rows) -> _LeastSquares:
        """Refuses a posterior that is not these rows' least squares under a diagonal Σ."""
        if state.n != len(rows.y):
            raise InputError(f"posterior has seen {state.n} rows, but X and y have {len(rows.y)}.")
        solution = solve(state)
        e = rows.y - fitted(solution, rows.X)
        R = state.factor.R
        U = rows.X @ triangular.solve(R, np.eye(len(R)))
        weights = None if rows.independent else 1 / rows.covariance.diagonal()
        V = U if weights is None else U * weights[:, None]
        size = triangular.column_norms(rows.covariance.whiten(rows.y[:, None]))[0]
        is_solved = np.abs(e @ V).max() <= _SAME_FIT * solution.minimum.rho + _SAME_FIT**2 * size
        if not is_solved or np.abs(U.T @ V - np.eye(len(R))).max() > _SAME_FIT:
            raise InputError(
                "posterior must be the least squares of these rows and weights, as update gives it "
                "from reference_prior. Pass the same X, y and noise as it had."
            )
        return cls(U, e, weights)

    def whitened(self) -> tuple[Array, Array]:
        """U and e, times the roots of the weights."""
        if self.weights is None:
            return self.U, self.e
        roots = np.sqrt(self.weights)
        return self.U * roots[:, None], self.e * roots


def _require_several(clusters: Indices) -> None:
    if np.ptp(clusters) == 0:
        raise InputError(
            "There is only one cluster, whose residuals cannot show how clusters differ. Leave "
            "clusters out, or model the correlation with noise=, such as blm.noise.AR1()."
        )


def two_way(state: State, rows: Rows, first: Indices, second: Indices) -> Sandwiched:
    """The sandwich for rows that may be correlated if they share either of two clusters."""
    _require_several(first)
    _require_several(second)
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    U, e = _LeastSquares.of(state, rows).whitened()
    sandwich = SummedSandwich.two_way(state.factor.R, U, e, first, second, cells)
    if sandwich.is_indefinite:
        warn(
            "The two-way estimate of the covariance is not positive definite, as can happen with "
            "few clusters. It is not repaired: a coefficient or contrast whose variance is "
            "negative gets no interval. To avoid that, cluster by the column with fewer levels."
        )
    counts = f"{first.max() + 1:,} and {second.max() + 1:,}"
    method = f"robust to two-way clusters, {counts} (HC1; {sandwich.df:g} df)"
    return Sandwiched(state, sandwich, "cluster", method)


def lagged(state: State, rows: Rows, lags: int) -> Sandwiched:
    """The sandwich for a series whose rows may be correlated up to so many steps apart."""
    U, e = _LeastSquares.of(state, rows).whitened()
    sandwich = SummedSandwich.lagged(state.factor.R, U, e, lags)
    method = (
        f"robust to unequal variances and to correlation over {lags:,} lag{'s' * (lags != 1)} "
        f"(Newey and West; {sandwich.df:.0f} df)"
    )
    return Sandwiched(state, sandwich, "row", method)


def sandwiched(
    state: State, rows: Rows, clusters: Indices | None, *, known_variances: bool = False
) -> Sandwiched:
    """CR2 for a posterior, which must be these rows' least squares under a diagonal Σ.

    CR2 is unbiased under a working model of the errors. That is Σ if it holds `known_variances`,
    as in a meta-analysis, and otherwise equal variances, since weights may be a survey's.
    """
    if clusters is not None:
        _require_several(clusters)
    U, e, weights = _LeastSquares.of(state, rows)
    R = state.factor.R
    if weights is not None:  # normalised, so that their unit does not affect the rounding
        typical = float(np.mean(weights))
        R, U, weights = R / np.sqrt(typical), U * np.sqrt(typical), weights / typical
    if known_variances and weights is not None and clusters is not None:
        known_variances = _can_afford_known_variances(clusters)
    sandwich = Sandwich.of(R, U, e, weights, clusters, known_variances)
    return Sandwiched.corrected(state, sandwich, clusters is not None)


@guarded
def robust(
    posterior: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    clusters: Data = None,
    missing: Missing = "raise",
) -> Robust:
    """Confidence intervals that allow unequal variances, and any covariance within `clusters`.

    They are the sandwich CR2, or HC2 without clusters, with Bell and McCaffrey's df for each
    contrast. `posterior` must be the least squares of these rows, and `noise` its `Weights`.

    >>> import blm_fn as blm
    >>> X, y = [[1, 0]] * 3 + [[1, 1]] * 4, [1, 2, 3, 2, 5, 8, 11]
    >>> law = blm.marginal(robust(blm.update(blm.reference_prior(2), X, y), X, y), 1)
    >>> round(float(law.scale), 4)  # as in Welch's test
    2.0207
    """
    state = state_of(posterior, "posterior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    kept = np.ones(len(rows.y), dtype=bool) if rows.kept is None else rows.kept
    if weights_of(noise, len(kept)) is None:
        raise InputError(
            "noise must be Weights or None. Other structures model the errors themselves, so their "
            "posterior needs no sandwich."
        )
    scalars.count(len(rows.y), "The number of rows", at_least=state.p + 1)
    codes = None if clusters is None else read_groups(clusters, "clusters")
    if isinstance(codes, str) or (codes is not None and len(codes) != len(kept)):
        raise InputError(f"clusters must have a label for each of the {len(kept)} rows.")
    if kept.all():
        tables.warn_if_reordered("clusters", tables.pandas_index(clusters), rows.labels)
    coefficients = sandwiched(state, rows, None if codes is None else codes[kept])
    return Robust(posterior, coefficients.sandwich.meat, coefficients)
