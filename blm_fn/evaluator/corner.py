"""The dense matrix that the chain leaves: the other effects, then X, then y.

An effect's columns are its first term at every level, then its second, and so on. T is the matrix
that turns all their u's into b's: Λ ⊗ I for each, and the identity for X and y.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.linalg import stacked


class CornerEffect(NamedTuple):
    """An effect in the corner."""

    columns: slice
    roots: Array  # (k, q, q)

    def by_term(self, matrices: Array) -> Array:
        """This effect's rows of (k, m, c) matrices, as (k, q, levels·c)."""
        return matrices[:, self.columns].reshape(len(matrices), self.roots.shape[1], -1)


def _diagonal(blocks: Sequence[CornerEffect], matrices: Array) -> Array | None:
    """T's diagonal, (k, m), or None if some effect has more than one term."""
    if any(block.roots.shape[1] > 1 for block in blocks):
        return None
    diagonal = np.ones(matrices.shape[:2])
    for block in blocks:
        diagonal[:, block.columns] = block.roots[:, 0]
    return diagonal


def mixed_rows(blocks: Sequence[CornerEffect], matrices: Array, *, transposed: bool) -> Array:
    """TA, or T′A, for each of (k, m, c)."""
    result = np.empty(matrices.shape)
    if (diagonal := _diagonal(blocks, matrices)) is not None:
        return np.multiply(matrices, diagonal[:, :, None], out=result)
    end = 0
    for block in blocks:
        roots = block.roots.swapaxes(1, 2) if transposed else block.roots
        product = stacked.products(roots, block.by_term(matrices))
        result[:, block.columns] = product.reshape(len(result), -1, matrices.shape[-1])
        end = block.columns.stop
    result[:, end:] = matrices[:, end:]
    return result


def _other_side(blocks: Sequence[CornerEffect], half: Array, *, transposed: bool) -> Array:
    """The symmetric TAT′ from TA, or T′AT from T′A."""
    if (diagonal := _diagonal(blocks, half)) is not None:
        return half * diagonal[:, None]
    return mixed_rows(blocks, half.swapaxes(1, 2), transposed=transposed)


class Corner(NamedTuple):
    """The factor of M = T′ST + the priors' precisions, where S is what the chain left."""

    blocks: Sequence[CornerEffect]
    half: Array  # T′S
    lower: Array

    @classmethod
    def of(cls, blocks: Sequence[CornerEffect], S: Array, prior: Array) -> Corner:
        """`prior` has the Gram matrices of the priors' rows, in the last columns."""
        first = -prior.shape[1]
        half = mixed_rows(blocks, S, transposed=True)
        M = _other_side(blocks, half, transposed=True)
        np.einsum("kii->ki", M)[:, :first] += 1
        M[:, first:, first:] += prior
        return cls(blocks, half, stacked.choleskys(M))

    @property
    def pivots(self) -> Array:
        return self.lower.diagonal(0, 1, 2)

    def moments(self, precisions: Array) -> tuple[Array, list[Array]]:
        """Ω, given E[λ]; and for each block the gradient in Λ, which is −STΩᵤ summed over levels.

        M⁻¹ = V + vv′/ρ², where ρ is the last pivot. So Ωᵤ is M⁻¹ with that pivot set to E[λ]^-½.
        """
        lower = self.lower.copy()
        lower[:, -1, -1] = precisions**-0.5
        of_u = stacked.inverses(lower)
        turned = np.ascontiguousarray(self.half.swapaxes(1, 2))
        gradients = [
            -np.einsum("kai,kbi->kab", block.by_term(turned), block.by_term(of_u))
            for block in self.blocks
        ]
        half = mixed_rows(self.blocks, of_u, transposed=False)
        return _other_side(self.blocks, half, transposed=False), gradients

    def loadings(self, targets: Array) -> Array:
        """For (k, m, targets) weights w on [b, θ, y]: rows h with h′h = w′Vw, and then w′v."""
        lower = self.lower.copy()
        lower[:, -1, -1] = -1.0
        return stacked.solves(lower, mixed_rows(self.blocks, targets, transposed=True))
