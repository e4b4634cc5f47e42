"""Covariance matrices as operators, so that none but `Full` is ever formed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy.linalg import lapack

from blm_fn._record import EPS, Array, Indices, Record, frozen, record
from blm_fn.errors import InputError
from blm_fn.linalg import triangular
from blm_fn.linalg.triangular import row_squares

Reader: TypeAlias = Callable[[slice | Indices], Array]

SINGULAR = 1e-13
"""A correlation matrix with an eigenvalue below this is singular to working precision."""


class Precision(Record, ABC):
    """The operations on Σ⁻¹ that leave-one-out prediction needs."""

    @abstractmethod
    def solve(self, rows: Array) -> Array:
        """Σ⁻¹rows."""

    @abstractmethod
    def precision_diagonal(self) -> Array:
        """The diagonal of Σ⁻¹."""

    def without_effects(self, rows: Array) -> Array:
        """Some residuals, less the part that any effects in Σ would take."""
        return rows


class Covariance(Precision):
    """An n × n covariance Σ. Methods take and return matrices with one row per observation."""

    @abstractmethod
    def whiten(self, rows: Array) -> Array:
        """Rows W with W′W = rows′Σ⁻¹rows. Their number and order are free."""

    @abstractmethod
    def log_det(self) -> float:
        """log|Σ|."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of Σ."""

    @abstractmethod
    def dense(self) -> Array:
        """Σ itself."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """`count` columns from N(0, Σ)."""

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        """Given the leading rows: Σ₂₁Σ₁₁⁻¹seen, and the covariance Σ₂₂ − Σ₂₁Σ₁₁⁻¹Σ₁₂."""
        n = len(seen)
        matrix = self.dense()
        head = Full(matrix[:n, :n])
        cross = head.whiten(matrix[:n, n:])
        rest = conditional(matrix[n:, n:], cross)
        return cross.T @ head.whiten(seen), rest

    @classmethod
    def condition_each(cls, some: Sequence[Self], seen: Array) -> list[tuple[Array, Covariance]]:
        """`condition` for one noise on the same rows, under several values of its parameters."""
        return [each.condition(seen) for each in some]

    def whitened_blocks(self, read: Reader, step: int) -> Iterator[Array]:
        """The whitened rows, about `step` at a time. `read` returns a fresh copy of raw rows."""
        whitened = self.whiten(read(slice(None)))
        for start in range(0, len(whitened), step):
            yield whitened[start : start + step]


@record
class Diagonal(Covariance):
    """Independent rows. `variances` of None stands for the identity."""

    size: int
    variances: Array | None = None

    def whiten(self, rows: Array) -> Array:
        return rows if self.variances is None else rows / np.sqrt(self.variances)[:, None]

    def solve(self, rows: Array) -> Array:
        return rows if self.variances is None else rows / self.variances[:, None]

    def log_det(self) -> float:
        return 0.0 if self.variances is None else float(np.log(self.variances).sum())

    def diagonal(self) -> Array:
        return np.broadcast_to(1.0, self.size) if self.variances is None else self.variances

    def precision_diagonal(self) -> Array:
        return 1 / self.diagonal()

    def dense(self) -> Array:
        return np.diag(self.diagonal())

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((self.size, count)) * np.sqrt(self.diagonal())[:, None]

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        rest = self.part(slice(len(seen), None))
        return np.zeros((rest.size, seen.shape[1])), rest

    def whitened_blocks(self, read: Reader, step: int) -> Iterator[Array]:
        for start in range(0, self.size, step):
            rows = slice(start, start + step)
            yield read(rows) if self.variances is None else self.part(rows).whiten(read(rows))

    def part(self, rows: slice) -> Diagonal:
        """The covariance of a slice of the rows."""
        variances = None if self.variances is None else self.variances[rows]
        return Diagonal(len(range(self.size)[rows]), variances)


class Triangular(Covariance):
    """A covariance that works through its Cholesky factor, Σ = R′R."""

    @abstractmethod
    def factor(self) -> Array:
        """R. Raises `InputError` if Σ is singular."""

    def whiten(self, rows: Array) -> Array:
        return triangular.solve(self.factor(), rows, transposed=True)

    def solve(self, rows: Array) -> Array:
        return triangular.solve(self.factor(), self.whiten(rows))

    def log_det(self) -> float:
        return triangular.log_det(self.factor())

    def precision_diagonal(self) -> Array:
        return row_squares(triangular.invert(self.factor()))


def unexplained(variances: Array, explained: Array, terms: int) -> Array:
    """variances − explained, with what is left of a total cancellation set to exactly 0."""
    left = variances - explained
    return np.where(left > 4 * np.sqrt(terms) * EPS * variances, left, 0.0)


def conditional(matrix: Array, cross: Array) -> Full:
    """The Schur complement `matrix` − cross′cross; fully explained rows become exactly 0."""
    explained = cross.T @ cross
    live = unexplained(matrix.diagonal(), explained.diagonal(), len(cross)) > 0
    return Full((matrix - explained) * np.outer(live, live))


def singular(row: int) -> InputError:
    """The error for a covariance that has no inverse."""
    return InputError(
        f"The covariance is singular, not positive definite: to within rounding, row {row} is "
        "fixed by the rows before it. Remove that row, or add a variance to the diagonal."
    )


@record
class Full(Triangular):
    """Any positive semidefinite matrix. Only whitening and solving need it to be definite."""

    matrix: Array

    @cached_property
    def cholesky(self) -> tuple[Array, int | None]:
        """The factor, and a row that rounding cannot tell from a dependent one."""
        factor, failed = triangular.try_cholesky(self.matrix)
        if failed is None and len(factor):
            left = factor.diagonal() ** 2 / self.diagonal()
            # Small pivots only hint at ill conditioning; the O(n²) estimate is kept for then.
            suspect = left.min() < 1e-4
            if suspect and lapack.dpocon(factor / np.sqrt(self.diagonal()), 1.0)[0] < SINGULAR:
                failed = int(np.argmin(left))
        return frozen(factor), failed

    def factor(self) -> Array:
        factor, failed = self.cholesky
        if failed is not None:
            raise singular(failed)
        return factor

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def dense(self) -> Array:
        return self.matrix

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        root, failed = self.cholesky
        if failed is not None:
            values, vectors = np.linalg.eigh(self.matrix)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T * (self.diagonal() > 0)
        return root.T @ rng.standard_normal((len(root), count))


@record
class Rooted(Triangular):
    """Σ = B′B for given rows B, which are its Cholesky factor if `is_factor`."""

    root: Array
    is_factor: bool = False

    def factor(self) -> Array:
        if self.is_factor:
            return self.root
        rank, size = self.root.shape
        if size > rank:
            raise singular(rank)
        factor = triangular.triangularize(self.root)
        lost = np.abs(factor.diagonal()) <= 4 * rank * EPS * triangular.column_norms(factor)
        if lost.any():
            raise singular(int(np.argmax(lost)))
        return factor

    def diagonal(self) -> Array:
        return row_squares(self.root.T)

    def dense(self) -> Array:
        return self.root.T @ self.root

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.root.T @ rng.standard_normal((len(self.root), count))


@record
class Woodbury(Covariance):
    """Σ = B + ZZ′, in O(nk²) by the Sherman-Woodbury-Morrison and determinant lemmas.

    With U the whitened Z, both lemmas need only I + U′U = R′R. R comes from a QR factorisation
    of U stacked on I, so that a large Z costs no more digits than it must.
    """

    base: Covariance
    factors: Array

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        k = self.factors.shape[1]
        packed, tau, *_ = lapack.dgeqrf(np.vstack([self.base.whiten(self.factors), np.eye(k)]))
        return frozen(lapack.dorgqr(packed, tau)[0]), frozen(np.triu(packed[:k]))

    def whiten(self, rows: Array) -> Array:
        # The residuals of a ridge regression on U, followed by its coefficients, negated.
        Q, R = self._qr
        padded = np.vstack([self.base.whiten(rows), np.zeros((len(R), rows.shape[1]))])
        return padded - Q @ (Q.T @ padded)

    def _loadings(self, rows: Array) -> Array:
        """Z′Σ⁻¹rows = (I + Z′B⁻¹Z)⁻¹Z′B⁻¹rows."""
        Q, R = self._qr
        return triangular.solve(R, Q[: -len(R)].T @ self.base.whiten(rows))

    def solve(self, rows: Array) -> Array:
        return self.base.solve(rows - self.factors @ self._loadings(rows))

    def log_det(self) -> float:
        return self.base.log_det() + triangular.log_det(self._qr[1])

    def diagonal(self) -> Array:
        return self.base.diagonal() + row_squares(self.factors)

    def precision_diagonal(self) -> Array:
        spread = triangular.solve(self._qr[1], self.base.solve(self.factors).T, transposed=True)
        whole = self.base.precision_diagonal()
        result = whole - row_squares(spread.T)
        for i in np.flatnonzero(result < 1e-4 * whole):  # at most k rows can cancel like this
            result[i] = row_squares(self.whiten(np.eye(len(whole), 1, -int(i))).T)[0]
        return result

    def dense(self) -> Array:
        return self.base.dense() + self.factors @ self.factors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        shared = rng.standard_normal((self.factors.shape[1], count))
        return self.base.draw(rng, count) + self.factors @ shared

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        assert isinstance(self.base, Diagonal)
        old = slice(len(seen))
        new = slice(len(seen), None)
        head = Woodbury(self.base.part(old), self.factors[old])
        left = triangular.solve(head._qr[1], self.factors[new].T, transposed=True).T
        return self.factors[new] @ head._loadings(seen), Woodbury(self.base.part(new), left)


@record
class ScaledCovariance(Covariance):
    """Σ = SCS, for S = diag(`scales`) and C the `inner` covariance."""

    scales: Array
    inner: Covariance

    def whiten(self, rows: Array) -> Array:
        return self.inner.whiten(rows / self.scales[:, None])

    def solve(self, rows: Array) -> Array:
        return self.inner.solve(rows / self.scales[:, None]) / self.scales[:, None]

    def log_det(self) -> float:
        return self.inner.log_det() + 2 * float(np.log(self.scales).sum())

    def diagonal(self) -> Array:
        return self.inner.diagonal() * self.scales**2

    def precision_diagonal(self) -> Array:
        return self.inner.precision_diagonal() / self.scales**2

    def dense(self) -> Array:
        return self.inner.dense() * np.outer(self.scales, self.scales)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.inner.draw(rng, count) * self.scales[:, None]

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        old, new = np.split(self.scales, [len(seen)])
        shift, rest = self.inner.condition(seen / old[:, None])
        return shift * new[:, None], ScaledCovariance(new, rest)
