"""Each row's law given the other rows, or the other groups of rows, without a refit.

With the loadings L = Σ⁻¹XR⁻¹, where R′R = Aₙ, let

    P = Σ⁻¹ − LL′   and   g = Σ⁻¹(y − Xθₙ).

Given the other rows, a set S of rows has the mean y_S − P_SS⁻¹g_S and the covariance P_SS⁻¹/λ.
Leaving S out takes g_S′P_SS⁻¹g_S from the sum of squares 2βₙ, and its size from the df.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from blm_fn._record import EPS, Array, Mask
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.engine.laws import residuals
from blm_fn.engine.rows import Rows
from blm_fn.engine.state import State, solve
from blm_fn.errors import ImproperError, InputError, NumericalError
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Precision

CANCELLED = 1e-9
"""A difference this much smaller than its terms has at most 7 digits left."""


_HARMLESS = 30.0
"""Terms so many times larger than their difference cost it under two digits."""


def _not_absorbed() -> InputError:
    return InputError(
        "X, y and noise must be rows that the posterior has absorbed, and these are not. "
        "Pass the same ones as to update; for new rows, use predictive."
    )


class Deletion:
    """A posterior and the rows that it has absorbed, ready for some to be left out.

    Σ is the rows' own covariance, unless a `precision` adds effects to that.
    """

    def __init__(self, state: State, rows: Rows, precision: Precision | None = None) -> None:
        if len(rows.y) > state.n - state.ledger.n:
            raise _not_absorbed()
        self.state = state
        self.rows = rows
        self.precision = rows.covariance if precision is None else precision
        self.solution = solve(state)
        self.solution.require_determined()

    @cached_property
    def loadings(self) -> Array:
        """L, (n, p)."""
        return self.solution.loadings(self.precision.solve(self.rows.X))

    @cached_property
    def residuals(self) -> Array:
        """y − Xθₙ, in extended precision if its terms are far larger than it is."""
        is_plain = self.precision is self.rows.covariance and self.rows.independent
        if not is_plain or self._terms_size > _HARMLESS * self.solution.minimum.rho:
            return residuals(self.solution, self.rows)[:, 0]
        return self.rows.y - self.rows.X @ self.solution.mean()

    @cached_property
    def _terms_size(self) -> float:
        """A bound on the length of the whitened terms of Xθₙ."""
        return float(triangular.column_norms(self.state.factor.R) @ np.abs(self.solution.mean()))

    @cached_property
    def g(self) -> Array:
        """Σ⁻¹(y − Xθₙ)."""
        return self.precision.solve(self.residuals[:, None])[:, 0]

    @cached_property
    def whole(self) -> Array:
        """The diagonal of Σ⁻¹."""
        return self.precision.precision_diagonal()

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of P."""
        return self.whole - triangular.row_squares(self.loadings)

    @property
    def leverage_odds(self) -> Array:
        """h/(1 − h), for each row's leverage h on the coefficients."""
        return self.whole / self.diagonal - 1

    @property
    def is_sole(self) -> Mask:
        """The rows that alone determine some combination of the coefficients."""
        return CANCELLED * self.whole >= self.diagonal

    def project(self, columns: Array) -> Array:
        """P times some columns."""
        return self.precision.solve(columns) - self.loadings @ (self.loadings.T @ columns)

    def whitened(self, columns: Array) -> Array:
        """Some columns less the part that any effects would take, and whitened by the errors."""
        return self.rows.covariance.whiten(self.precision.without_effects(columns))

    def shift(self, changes: Array) -> Array:
        """How θₙ moves if some changes are added to y."""
        return triangular.solve(self.state.factor.R, self.loadings.T @ changes)

    def squares_after(self, changes: Array) -> float:
        """r′Σ⁻¹r, for the residuals that y plus some changes would have.

        Unlike a difference of sums of squares, it keeps its digits beside a gross outlier.
        """
        after = self.residuals + changes - self.rows.X @ self.shift(changes)
        return float(after @ self.precision.solve(after[:, None])[:, 0])

    def noise_law(self, left_out: int = 0) -> tuple[float, float]:
        """√(2βₙ/df) and the df, for so many rows fewer. βₙ is still that of all the rows."""
        fewer = self.state._replace(n=self.state.n - left_out)
        return self.solution._replace(state=fewer).noise_law()

    @cached_property
    def _blur(self) -> float:
        """How far rounding in the factor may have moved the whitened residuals."""
        return 64 * EPS * math.sqrt(self.state.n) * self._terms_size

    def _require_absorbed(self) -> None:
        root = math.sqrt(abs(self.residuals @ self.g))
        is_too_far = root > self.solution.minimum.rho * (1 + 1e-6) + self._blur
        if is_too_far or (self.diagonal < -1e-3 * self.whole).any():
            raise _not_absorbed()

    def _shares_left(self, errors: Array, g: Array, lenient: bool) -> Array:
        """βₙ without each row, over βₙ with it."""
        unit, df = self.noise_law(1)
        shares = 1 - (errors / unit) * (g / unit) / df
        if self.solution.minimum.rho <= self._blur:
            return np.maximum(shares, 0.0)
        for row in np.flatnonzero(shares <= CANCELLED):
            if not lenient:
                raise NumericalError(
                    f"Row {row} holds nearly all of the residual sum of squares, so its "
                    "leave-one-out scale would be rounding error. Refit without that outlier."
                )
            changes = np.where(np.arange(len(g)) == row, -errors, 0.0)
            shares[row] = (2 * self.state.ledger.beta + self.squares_after(changes)) / unit**2 / df
        return shares

    def law(self, lenient: bool = False) -> StudentT:
        """Each row's law given the others.

        A row that alone determines a coefficient is an error, or if `lenient`, has NaN.
        """
        y, labels = self.rows.y, (self.rows.labels,)
        unit, df = self.noise_law(1)
        if len(y) == 0:
            return student(np.zeros(0), np.zeros(0), df, labels)
        self._require_absorbed()
        if (is_sole := self.is_sole).any() and not lenient:
            kind = ImproperError if self.state.ledger.flat else NumericalError
            raise kind(
                f"Row {np.argmax(is_sole)} alone determines some combination of the coefficients, "
                "or so nearly that rounding would decide its prediction. Use a firmer prior, or "
                "leave that row out of X and y here."
            )
        P = np.where(is_sole, self.whole, self.diagonal)
        g = np.where(is_sole, 0.0, self.g)
        scale = unit / np.sqrt(P)
        if self.state.ledger.noise_precision is None and unit > 0:
            scale *= np.sqrt(self._shares_left(g / P, g, lenient))
        return with_gaps(student(y - g / P, scale, df, labels), is_sole)
