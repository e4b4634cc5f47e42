"""Many factors at once. The first axis is the member, and no loop runs over it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import EPS, Array, Indices, Mask
from blm_fn.engine.factor import EMPTY, Factor, assemble, rank_tolerance
from blm_fn.linalg.triangular import column_norms


class Factors(NamedTuple):
    """A batch of k `Factor`s. Members that saw the same X share one R, with a first axis of 1."""

    R: Array  # (1 or k, p, p)
    z: Array  # (k, p)
    rho: Array  # (k,)
    origin: Array  # (k, p)

    @classmethod
    def of(cls, factor: Factor, k: int) -> Factors:
        """A batch of k copies of one factor."""
        z, origin = (np.broadcast_to(row, (k, len(row))) for row in (factor.z, factor.origin))
        return cls(factor.R[None], z, np.full(k, factor.rho), origin)

    @classmethod
    def from_triangles(cls, triangles: Array, origin: Array) -> Factors:
        """The batch of factors held in (k, p + 1, p + 1) triangles."""
        R = triangles[:, :-1, :-1]
        z = triangles[:, :-1, -1]
        return cls(R, z, np.abs(triangles[:, -1, -1]), origin)

    @property
    def shared(self) -> bool:
        return len(self.R) == 1

    def member(self, i: int) -> Factor:
        R = self.R[0 if self.shared else i]
        return assemble(R, self.origin[i].copy(), self.z[i], self.rho[i])

    def members(self, chosen: Any) -> Factors:
        R = self.R if self.shared else self.R[chosen]
        return Factors(R, self.z[chosen], self.rho[chosen], self.origin[chosen])

    def times(self, vectors: Array) -> Array:
        """Each member's R times its vector."""
        if self.shared:
            return np.asarray(vectors @ self.R[0].T)
        products: Array = np.einsum("kij,kj->ki", self.R, vectors)
        return products


def concatenated(parts: list[Factors]) -> Factors:
    """All the members of some batches."""
    if len(parts) == 1:
        return parts[0]
    expanded = [
        part._replace(R=np.broadcast_to(part.R, (len(part.z), *part.R.shape[1:]))) for part in parts
    ]
    return Factors(*map(np.concatenate, zip(*expanded, strict=True)))


def row_norms(matrices: Array) -> Array:
    """The lengths along the last axis, free of overflow and underflow."""
    rows = matrices.reshape(-1, matrices.shape[-1]) if matrices.size else np.zeros((0, 1))
    return column_norms(rows.T).reshape(matrices.shape[:-1]) if rows.size else matrices.sum(-1)


def factors_of(rows: Array) -> Array:
    """The first min(m, c) rows of the QR factor R of each matrix in an (..., m, c) stack."""
    return np.asarray(np.linalg.qr(rows, "r"))


def least_squares_each(design: Array, responses: Array) -> tuple[Array, Array, Array]:
    """For one (m, p) design and (m, k) responses: the top rows of R, z as (k, ·), and ρ."""
    Q, R = np.linalg.qr(design)
    z = Q.T @ responses
    left = Q @ z
    left -= responses
    return R, z.T, column_norms(left) * (len(design) > len(R))


def combine_each(a: Factors, b: Factors) -> Factors:
    """`factor.combine`, member by member."""
    gap = a.origin - b.origin
    a_moved = a.z + a.times(gap)
    b_moved = b.z - b.times(gap)
    stay = np.hypot(row_norms(a.z), row_norms(b_moved))
    at_a = (stay <= np.hypot(row_norms(a_moved), row_norms(b.z)))[:, None]
    a = a._replace(z=np.where(at_a, a.z, a_moved))
    b = b._replace(z=np.where(at_a, b_moved, b.z))
    origin = np.where(at_a, a.origin, b.origin)
    rho = np.hypot(a.rho, b.rho)
    # Householder reflections keep the digits of small rows only if the large ones lead.
    a_leads = np.abs(a.R).max(axis=(1, 2)) >= np.abs(b.R).max(axis=(1, 2))
    if a.shared and b.shared:
        first, second = (a, b) if a_leads[0] else (b, a)
        rows = np.vstack([first.R[0], second.R[0]])
        sides = np.hstack([first.z, second.z])
        R, z, left = least_squares_each(rows, sides.T)
        return Factors(R[None], z, np.hypot(rho, left), origin)
    k, p = gap.shape
    rows = np.empty((k, 2, p, p + 1))
    for part, place in ((a, np.where(a_leads, 0, 1)), (b, np.where(a_leads, 1, 0))):
        rows[np.arange(k), place, :, :-1] = part.R
        rows[np.arange(k), place, :, -1] = part.z
    merged = Factors.from_triangles(factors_of(rows.reshape(k, 2 * p, p + 1)), origin)
    return merged._replace(rho=np.hypot(rho, merged.rho))


class Inverses(NamedTuple):
    """Which members' R determine every coefficient, and R⁻¹ for those; the identity elsewhere."""

    regular: Mask
    inverse: Array


def inverses(R: Array, n: Indices) -> Inverses:
    """Test each R, of n rows, for full rank as `factor.deficiency` does, and invert if regular."""
    p = R.shape[-1]
    tolerance = rank_tolerance(n)
    lengths = row_norms(R.transpose(0, 2, 1))
    regular = np.asarray((np.abs(np.diagonal(R, 0, 1, 2)) > EPS * lengths + EMPTY).all(axis=1))
    lengths = np.where(regular[:, None], lengths, 1.0)
    scaled = np.where(regular[:, None, None], R / lengths[:, None], np.eye(p))
    with np.errstate(all="ignore"):
        inverse = np.linalg.inv(scaled)
        doubtful = ~(row_norms(inverse.reshape(len(R), p * p)) * tolerance < 1)
    if doubtful.any():
        smallest = np.linalg.svd(scaled[doubtful], compute_uv=False)[:, -1]
        regular[doubtful] = smallest > tolerance[doubtful]
    return Inverses(
        regular, np.where(regular[:, None, None], inverse / lengths[..., None], np.eye(p))
    )
