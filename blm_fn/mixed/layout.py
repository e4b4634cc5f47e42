"""Where each effect is among the columns of Z."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, Indices
from blm_fn.evaluator import chain_of
from blm_fn.inputs import scalars
from blm_fn.mixed.covariance import BlockSet, EffectsCovariance
from blm_fn.mixed.model import Prior, outline_of
from blm_fn.mixed.sites import Sites
from blm_fn.structures import holds_blocks

_SMALL = 20_000
"""With no more entries than this in Z or in M, dense products cost less than sparse overheads."""

_MOST_SPELT = 2**26


class Layout(NamedTuple):
    """Z has the `coded` groups, in which a row meets one level, and then the `spelt` ones.

    A group is spelt out, as dense columns, if whitening by R would mix the rows of its levels.
    """

    levels: tuple[int, ...]
    sizes: tuple[int, ...]
    coded: tuple[int, ...]  # the nested chain from its finest, then the others
    chained: int
    spelt: tuple[int, ...]

    @classmethod
    def of(cls, prior: Prior, sites: Sites, blocks: Indices | None) -> Layout:
        """For rows whose R has these `blocks`."""
        codes = sites.codes
        levels = tuple(len(grouping.levels) for grouping in sites.groupings)
        sizes = tuple(map(len, outline_of(prior).groups.values()))
        coded = [g for g in range(len(codes)) if holds_blocks(codes[g], blocks)]
        spelt = tuple(g for g in range(len(codes)) if g not in coded)
        scalars.afford(
            len(sites.y) * sum(levels[g] * sizes[g] for g in spelt),
            "Effects that cut across the noise's groups",
            "Give the noise groups that lie within theirs, or use fewer levels.",
            _MOST_SPELT,
        )
        chain = [coded[j] for j in chain_of([codes[g] for g in coded], [sizes[g] for g in coded])]
        others = (g for g in coded if g not in chain)
        return cls(levels, sizes, (*chain, *others), len(chain), spelt)

    def _width(self, groups: Sequence[int]) -> int:
        return sum(self.levels[g] * self.sizes[g] for g in groups)

    def _is_small(self, rows: int, filled: int) -> bool:
        width = self._width(self.coded) + filled
        return not self.coded or width * max(rows, width) <= _SMALL

    def _sparse(
        self, groups: Sequence[int], codes: Sequence[Indices], values: Sequence[Array], n: int
    ) -> Any:
        places = [np.zeros((n, 0), dtype=np.intp)]
        for j, g in enumerate(groups):
            first = self._width(groups[:j]) + codes[g][:, None] * self.sizes[g]
            places.append(first + np.arange(self.sizes[g]))
        entries = np.hstack([np.zeros((n, 0)), *(values[g] for g in groups)])
        parts = entries.ravel(), np.hstack(places).ravel(), np.arange(n + 1) * entries.shape[1]
        return sparse.csr_array(parts, shape=(n, self._width(groups)))

    def spelt_out(self, codes: Sequence[Indices], values: Sequence[Array], n: int) -> Array:
        """The dense columns of Z, from n rows' levels of each group and their values there."""
        return (
            self._sparse(self.spelt, codes, values, n).toarray() if self.spelt else np.zeros((n, 0))
        )

    def matrix(self, codes: Sequence[Indices], values: Sequence[Array], filled: Array) -> Any:
        """Z, from the same for the coded groups, and its dense columns."""
        if not self.coded:
            return filled
        coded = self._sparse(self.coded, codes, values, len(filled))
        if self._is_small(*filled.shape):
            return np.hstack([coded.toarray(), filled])
        return sparse.csr_array(sparse.hstack([coded, filled])) if filled.shape[1] else coded

    def covariance(
        self, codes: Sequence[Indices], values: Sequence[Array], filled: Array
    ) -> EffectsCovariance:
        """I + ZZ′."""
        chain = () if self._is_small(*filled.shape) else self.coded[: self.chained]
        stages = tuple(BlockSet(self.levels[g], self.sizes[g]) for g in chain)
        return EffectsCovariance(self.matrix(codes, values, filled), stages, filled.shape[1])
