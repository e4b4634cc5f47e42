"""A sum of squares in θ, held as a triangular factor. Priors and data both take this form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import EPS, Array, Indices
from blm_fn.linalg import triangular

EMPTY = 1e-290
"""A column shorter than this holds nothing."""

_TAME_CONDITION = 1e4
_QUICK_UP_TO = 256


class Factor(NamedTuple):
    """‖z − R(θ − origin)‖² + ρ², stored as the (p + 1)-square triangle [[R, z], [0, ρ]].

    Measuring θ from an origin near the answer keeps z small, so that a y far from zero costs
    no digits.
    """

    triangle: Array
    origin: Array

    @property
    def R(self) -> Array:
        return self.triangle[:-1, :-1]

    @property
    def z(self) -> Array:
        return self.triangle[:-1, -1]

    @property
    def rho(self) -> float:
        return abs(float(self.triangle[-1, -1]))


def assemble(R: Array, origin: Array, z: Array | float = 0.0, rho: float = 0.0) -> Factor:
    """A factor from its parts."""
    triangle = np.zeros((len(R) + 1, len(R) + 1), order="F")
    triangle[:-1, :-1] = R
    triangle[:-1, -1] = z
    triangle[-1, -1] = rho
    return Factor(triangle, origin)


def moved(factor: Factor, origin: Array) -> Factor:
    """A factor's sum of squares, expressed about another origin."""
    if origin is factor.origin:
        return factor
    return assemble(factor.R, origin, factor.z + factor.R @ (factor.origin - origin), factor.rho)


class Conditioning(NamedTuple):
    """How well a factor determines each coefficient, whatever the units of the columns."""

    lengths: Array  # of the columns of R
    inflations: Array  # each coefficient's sd, over its sd if all the others were known

    @property
    def number(self) -> float:
        """A condition number: the Frobenius norm of the inverse of R with unit columns."""
        return float(blas.dnrm2(self.inflations))


def conditioning(R: Array, n: int) -> Conditioning | None:
    """The conditioning of R, from n rows and a prior; None if a column is plainly dependent."""
    lengths = triangular.column_norms(R)
    if not (np.abs(R.diagonal()) > EPS * lengths + EMPTY).all():
        return None
    with np.errstate(all="ignore"):
        return Conditioning(lengths, lengths * triangular.inverse_row_norms(R, n))


def recentred(factor: Factor, n: int) -> Factor:
    """The factor about its own minimum, or unchanged if too ill conditioned to trust that point."""
    if (state := conditioning(factor.R, n)) is None or not state.number < _TAME_CONDITION:
        return factor
    return moved(factor, factor.origin + triangular.solve(factor.R, factor.z))


def weighted(factor: Factor, weight: float) -> Factor:
    """The sum of squares times a weight."""
    return Factor(factor.triangle * math.sqrt(weight), factor.origin)


def reordered(factor: Factor, columns: list[int]) -> Factor:
    """A factor's sum of squares, with the coefficients in the order of `columns`."""
    if columns == list(range(len(factor.origin))):
        return factor
    rows = factor.triangle[:, [*columns, -1]]
    return Factor(triangular.triangularize(rows), factor.origin[columns])


def combine(a: Factor, b: Factor) -> Factor:
    """The sum of two sums of squares, about whichever origin makes it smaller.

    It costs O(mp²), where m is the number of b's rows up to its last that is not zero.
    """
    if not a.triangle.any():
        return b
    gap = a.origin - b.origin
    a_moved = a.z + a.R @ gap
    b_moved = b.z - b.R @ gap
    stay = math.hypot(blas.dnrm2(a.z), blas.dnrm2(b_moved))
    at_a = stay <= math.hypot(blas.dnrm2(a_moved), blas.dnrm2(b.z))
    m = int(np.flatnonzero(b.triangle.any(axis=1)).max(initial=0)) + 1
    triangle = a.triangle.copy("F")
    rows = b.triangle[:m].copy("F")
    if at_a:
        rows[: len(gap), -1] = b_moved[:m]
    else:
        triangle[:-1, -1] = a_moved
    # Householder reflections keep the digits of small rows only if the large ones lead.
    if max(a.R.max(), -a.R.min()) < np.abs(rows[:, :-1]).max():
        triangle[:m], rows = rows, triangle[:m].copy("F")
    return Factor(triangular.append_rows(triangle, rows, overwrite=True), (a if at_a else b).origin)


class Deficiency(NamedTuple):
    """The SVD of a singular R with its columns scaled to length 1, split at the rank r."""

    scale: Array  # (p,) the columns' lengths; 1 for an empty column
    range: Array  # (p, r) left singular vectors
    root: Array  # (p, r) with root·root′ a generalised inverse of R′R
    null: Array  # (p, p − r) the undetermined directions, in scaled coordinates
    tolerance: float  # how far rounding may have turned them
    empty: Indices  # columns that hold nothing at all

    def blocking(self, T: Array | None) -> Indices:
        """The columns that leave some row of Tθ undetermined."""
        if T is None:  # all of θ
            involved = triangular.column_norms(self.null.T) > max(self.tolerance, 1e-7)
            return np.union1d(np.flatnonzero(involved), self.empty)
        scaled = T / self.scale
        along = scaled @ self.null
        sizes = triangular.column_norms(scaled.T)[:, None]
        along = np.where(np.abs(along) > self.tolerance * sizes, along, 0.0)
        parts = np.abs(along @ self.null.T)
        involved = (parts > 1e-7 * parts.max(axis=1, keepdims=True)).any(axis=0)
        involved[self.empty] |= T[:, self.empty].any(axis=0)
        return np.flatnonzero(involved)


def rank_tolerance(n: Any) -> Any:
    """The scaled singular value that rounding alone can leave after absorbing n rows."""
    return EPS * (8 + 2 * n**0.5)


def plainly_regular(R: Array, n: int) -> bool:
    """A quick bound on the condition number, which clears most small factors without scaling."""
    if len(R) > _QUICK_UP_TO:
        return False
    inverse, failed = lapack.dtrtri(R)
    condition = blas.dnrm2(R.ravel("K")) * blas.dnrm2(inverse.ravel("K"))
    return not failed and bool(condition * rank_tolerance(n) < 0.1)


def is_regular(state: Conditioning | None, n: int) -> bool:
    """Whether a factor determines every coefficient beyond doubt."""
    return state is not None and bool(state.number * rank_tolerance(n) < 1)


def _singular_vectors(scaled: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The SVD, from those rows alone that hold more than rounding; few do when p > n."""
    if triangular.is_diagonal(scaled):
        order = np.argsort(-np.abs(scaled.diagonal()), kind="stable")
        vectors = np.eye(len(scaled))[order]
        values = scaled.diagonal()[order]
        return vectors.T * np.sign(values), np.abs(values), vectors
    kept = triangular.column_norms(scaled.T) > tolerance / len(scaled)
    few, values, Vt = np.linalg.svd(scaled[kept])
    U = np.zeros((len(scaled), len(values)))
    U[kept] = few
    return U, values, Vt


def deficiency(R: Array, n: int) -> Deficiency | None:
    """The rank deficiency of R, or None at full rank. The columns' units do not affect the test."""
    if plainly_regular(R, n) or is_regular(conditioning(R, n), n):
        return None
    lengths = triangular.column_norms(R)
    tolerance = rank_tolerance(n)
    live = lengths > EMPTY
    scale = np.where(live, lengths, 1.0)
    U, values, Vt = _singular_vectors(R / scale * live, tolerance)
    rank = int((values > tolerance).sum())
    if rank == len(R):
        return None
    turn = min(16 * tolerance / values[rank - 1], 1e-6) if rank else 0.0
    root = Vt[:rank].T / values[:rank] / scale[:, None]
    return Deficiency(scale, U[:, :rank], root, Vt[rank:].T, turn, np.flatnonzero(~live))
