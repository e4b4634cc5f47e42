"""Eliminate nested groups one after another, all the levels of a group at once.

A level has effects b = Λu, the block A = Z′Z, and the products E = W′Z with all that is left: the
groups above it and the corner. With JJ′ = K = Λ(I + Λ′AΛ)⁻¹Λ′, eliminating it takes EKE′ from W′W.

A group's *panel* holds each level's products over its own rows:

                  own   groups above
    own            A         ·
    groups above   E    their products
    corner         E    their products

A single group with a sparse E keeps only A there, and the rest as a `Border`.

Arrays are (settings, rows, columns, levels). With the levels last, each operation is one long loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.linalg import stacked


def times(left: Array, right: Array) -> Array:
    """Each level's matrix product."""
    product: Array = np.einsum("kabl,kbcl->kacl", left, right)
    return product


def turned(blocks: Array) -> Array:
    """Each level's transpose."""
    return blocks.swapaxes(1, 2)


class Link(NamedTuple):
    """How the levels of a group lie in those of the next, by which they are sorted."""

    parents: Indices
    starts: Indices  # the first child of each parent


class Step(NamedTuple):
    """A group, eliminated."""

    panel: Array  # [A; E] and then the products of the groups above, for each level's own rows
    J: Array
    log_det: Array  # (k,) of all the I + Λ′AΛ

    @property
    def size(self) -> int:
        return int(self.J.shape[1])

    @property
    def A(self) -> Array:
        return self.panel[:, : self.size, : self.size]

    @property
    def E(self) -> Array:
        return self.panel[:, self.size :, : self.size]

    @property
    def above(self) -> int:
        """How many of E's rows belong to the groups above."""
        return int(self.panel.shape[2]) - self.size

    @property
    def K(self) -> Array:
        return times(self.J, turned(self.J))


def pivot(panel: Array, roots: Array) -> Step:
    """J = ΛL⁻ᵀ, by the Cholesky factorisation LL′ = I + Λ′AΛ, a column at a time."""
    k, q, _ = roots.shape
    levels = panel.shape[3]
    A = panel[:, :q, :q]
    N = np.einsum("kabl,kbc->kacl", np.einsum("kba,kbcl->kacl", roots, A), roots)
    J = np.repeat(roots[..., None], levels, axis=3)
    pivots = np.empty((k, q, levels))
    for i in range(q):
        pivots[:, i] = 1 + N[:, i, i]
        scale = 1 / np.sqrt(pivots[:, None, i])
        J[:, :, i] *= scale
        if i + 1 < q:
            column = N[:, i + 1 :, i] * scale
            N[:, i + 1 :, i + 1 :] -= column[:, :, None] * column[:, None]
            J[:, :, i + 1 :] -= J[:, :, i, None] * column[:, None]
    return Step(panel, J, np.log(pivots).sum(axis=(1, 2)))


def eliminate(step: Step, link: Link | None) -> tuple[Array | None, Array]:
    """The next group's panel, and the EKE′ that the corner loses, (k, m, m)."""
    H = times(step.E, step.J)
    k, rows, q, levels = H.shape
    loss = stacked.grams(H[:, step.above :].reshape(k, rows - step.above, q * levels))
    if link is None:
        return None, loss
    left = step.panel[:, q:, q:] - times(H, turned(H[:, : step.above]))
    return np.add.reduceat(left, link.starts, axis=3), loss


def pulls(step: Step, of_parents: Array | None, corner: Array) -> Array:
    """ΩE, from Ω's panel for each level's parent and its corner. See `scores` for Ω."""
    E = step.E[:, step.above :]
    k, m, _ = corner.shape
    pulled = stacked.products(corner, E.reshape(len(E), m, -1)).reshape(k, *E.shape[1:])
    if of_parents is None:
        return pulled
    pulled += times(of_parents[:, step.above :], step.E[:, : step.above])
    return np.concatenate([times(turned(of_parents), step.E), pulled], axis=1)


def root_gradient(step: Step, K: Array, Q: Array, roots: Array) -> Array:
    """With Q = E′ΩE and D = I − AK, the gradient in Λ is Σ (DQD′ − DA)Λ over the levels."""
    D = np.eye(step.size)[:, :, None] - times(step.A, K)
    gradient: Array = np.einsum("kabl,kbcl->kac", D, times(Q, turned(D)) - step.A) @ roots
    return gradient


def moments(K: Array, Q: Array, pulled: Array, of_parents: Array | None) -> Array:
    """Ω's panel for these levels: K + KQK for their own effects, and −ΩEK with all that is left."""
    crossed = -times(pulled, K)
    columns = np.concatenate([K + times(times(K, Q), K), crossed], axis=1)
    if of_parents is None:
        return columns
    others = np.concatenate([turned(crossed[:, : of_parents.shape[2]]), of_parents], axis=1)
    return np.concatenate([columns, others], axis=2)
