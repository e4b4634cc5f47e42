"""The prior as a structure: unknown factors on blocks of its precision, and an unknown σ.

A penalty or a smooth is a factor. A prior in the user's own units is a block whose factor is σ².
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.structures.interface import Structure
from blm_fn.structures.parameters import Parameter


class PriorBlock(NamedTuple):
    """A set of columns that the precision ties to no others, and the rank of their block of it."""

    columns: Indices
    rank: int


class Scalings(NamedTuple):
    """k priors, each as multiples of a reference prior's."""

    blocks: tuple[PriorBlock, ...]
    factors: Array  # (k, blocks), of their precisions
    variances: Array  # (k,), of a known σ²

    def taken(self, chosen: slice | Indices) -> Scalings:
        return Scalings(self.blocks, self.factors[chosen], self.variances[chosen])

    def log_dets(self, flat: int) -> Array:
        """The log|Σ| that would move the evidence as the priors' own constants do.

        That is −log|A₀|, less log σ² for each `flat` direction, whose density stays 1.
        """
        ranks = [block.rank for block in self.blocks]
        return np.asarray(-np.log(self.factors) @ ranks - flat * np.log(self.variances))


class UnknownPrior(Structure):
    """log[factors, variance] = log(settings/references)·powers."""

    def __init__(
        self,
        blocks: Sequence[PriorBlock],
        parameters: Sequence[Parameter] = (),
        references: Sequence[float] = (),
        powers: Array | None = None,
    ) -> None:
        self.blocks = tuple(blocks)
        self.parameters = tuple(parameters)
        self.references = np.array(references)
        self.powers = np.zeros((0, len(blocks) + 1)) if powers is None else powers

    @property
    def has_sigma(self) -> bool:
        """Whether its last parameter is the noise's sd."""
        return bool(self.powers[:, -1].any())

    def scalings(self, settings: Array) -> Scalings:
        with np.errstate(all="ignore"):
            multiples = np.exp(np.log(settings / self.references) @ self.powers)
        return Scalings(self.blocks, multiples[:, :-1], multiples[:, -1])

    def pull_back(self, adjoint: Array) -> Array:
        """The gradient, from that with respect to log[factors, variance]."""
        return adjoint @ self.powers.T
