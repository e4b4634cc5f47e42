"""A sum of squares in θ, held as a triangular factor. Priors and data both take this form."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import EPS, Array, Indices
from blm_fn.linalg import triangular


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
    triangle[:-1, :-1], triangle[:-1, -1], triangle[-1, -1] = R, z, rho
    return Factor(triangle, origin)


def moved(factor: Factor, origin: Array) -> Factor:
    """The same sum of squares about another origin."""
    if origin is factor.origin:
        return factor
    return assemble(factor.R, origin, factor.z + factor.R @ (factor.origin - origin), factor.rho)


def recentred(factor: Factor) -> Factor:
    """The factor about its own minimum, unless it is so ill conditioned that this may be wild."""
    lengths = triangular.column_norms(factor.R)
    inverse, failed = lapack.dtrtri(factor.R / np.where(lengths > 0, lengths, 1.0))
    if failed or not lapack.dlange("F", inverse) < 1e4:
        return factor
    return moved(factor, factor.origin + triangular.solve(factor.R, factor.z))


def weighted(factor: Factor, weight: float) -> Factor:
    """The sum of squares times a weight."""
    return Factor(factor.triangle * math.sqrt(weight), factor.origin)


def reordered(factor: Factor, columns: list[int]) -> Factor:
    """The same sum of squares with the coefficients in another order."""
    if columns == list(range(len(factor.origin))):
        return factor
    rows = factor.triangle[:, [*columns, -1]]
    return Factor(triangular.triangularize(rows), factor.origin[columns])


def combine(a: Factor, b: Factor) -> Factor:
    """The sum of two sums of squares, about whichever origin makes it smaller."""
    pairs = (a, moved(b, a.origin)), (moved(a, b.origin), b)
    a, b = min(pairs, key=lambda pair: math.hypot(*(blas.dnrm2(f.triangle[:, -1]) for f in pair)))
    # Householder reflections keep the digits of small rows only if the large ones lead.
    if np.abs(a.R).max() < np.abs(b.R).max():
        a, b = b, a
    return Factor(triangular.append_rows(a.triangle, b.triangle), a.origin)


class Deficiency(NamedTuple):
    """The SVD of a singular R with its columns scaled to length 1, split at the rank r."""

    scale: Array  # (p,) the columns' lengths; 1 for an empty column
    range: Array  # (p, r) left singular vectors
    root: Array  # (p, r) with root·root′ a generalised inverse of R′R
    null: Array  # (p, p − r) the undetermined directions, in scaled coordinates
    tolerance: float  # how far rounding may have turned them
    empty: Indices  # columns that hold nothing at all

    def blocking(self, T: Array) -> Indices:
        """The columns that leave some row of Tθ undetermined."""
        scaled = T / self.scale
        along = scaled @ self.null
        sizes = triangular.column_norms(scaled.T)[:, None]
        along = np.where(np.abs(along) > self.tolerance * sizes, along, 0.0)
        parts = np.abs(along @ self.null.T)
        involved = (parts > 1e-7 * parts.max(axis=1, keepdims=True)).any(axis=0)
        involved[self.empty] |= T[:, self.empty].any(axis=0)
        return np.flatnonzero(involved)


def rank_tolerance(n: int) -> float:
    """The scaled singular value that rounding alone can leave after absorbing n rows."""
    return EPS * (8 + 2 * math.sqrt(n))


def plainly_regular(R: Array, n: int) -> bool:
    """A quick bound on the condition number, which clears most factors without scaling them."""
    inverse, failed = lapack.dtrtri(R)
    condition = blas.dnrm2(R.ravel("K")) * blas.dnrm2(inverse.ravel("K"))
    return not failed and condition * rank_tolerance(n) < 0.1


def deficiency(R: Array, n: int) -> Deficiency | None:
    """None if R determines every coefficient. The verdict does not depend on the columns' units."""
    if plainly_regular(R, n):
        return None
    lengths, tolerance = triangular.column_norms(R), rank_tolerance(n)
    live = lengths > 1e-290
    scale = np.where(live, lengths, 1.0)
    scaled = R / scale * live
    inverse, failed = lapack.dtrtri(scaled)
    if not failed and lapack.dlange("F", inverse) * tolerance < 1:
        return None
    U, values, Vt = np.linalg.svd(scaled)
    rank = int((values > tolerance).sum())
    if rank == len(R):
        return None
    turn = min(16 * tolerance / values[rank - 1], 1e-6) if rank else 0.0
    root = Vt[:rank].T / values[:rank] / scale[:, None]
    return Deficiency(scale, U[:, :rank], root, Vt[rank:].T, turn, np.flatnonzero(~live))
