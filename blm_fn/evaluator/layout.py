"""Which effects are eliminated block by block, and which are left for one dense matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Indices
from blm_fn.errors import InputError
from blm_fn.evaluator.problem import Problem
from blm_fn.inputs import scalars

MAX_CROSSED = 5000
_MOST_DENSE = 2**26


def parents_of(fine: Indices, coarse: Indices) -> Indices | None:
    """The coarse level that each fine level lies in; None if some lies in two."""
    parents = np.zeros(fine.max() + 1, dtype=np.intp)
    parents[fine] = coarse
    return parents if np.array_equal(parents[fine], coarse) else None


def _chain_of(codes: Sequence[Indices], sizes: Sequence[int]) -> list[int]:
    """The nested groups, from the finest, that leave the fewest effects outside them.

    Each group has its rows' `codes`, which use every level, and `sizes` effects to a level.
    """
    levels = [int(each.max()) + 1 for each in codes]
    by_levels = sorted(range(len(codes)), key=lambda group: -levels[group])

    def chain_from(first: int) -> list[int]:
        chain = [first]
        for group in by_levels:
            if group not in chain and parents_of(codes[chain[-1]], codes[group]) is not None:
                chain.append(group)
        return chain

    def left_by(chain: list[int]) -> int:
        return sum(levels[group] * sizes[group] for group in by_levels if group not in chain)

    chain = min(map(chain_from, range(len(codes))), key=left_by, default=[])
    if left_by(chain) > MAX_CROSSED:
        raise InputError(
            f"Beside the largest group and those that it is nested in, the crossed groups have "
            f"{left_by(chain):,} effects; the limit is {MAX_CROSSED:,}. Drop a slope or a group, "
            "or merge rare levels."
        )
    return chain


def _holds_blocks(codes: Indices, blocks: Indices | None) -> bool:
    """Whether R has several blocks, and none lies in two levels of a group.

    Whitening then leaves each row in its level, so that the group's columns stay sparse.
    """
    return blocks is None or (bool(blocks.any()) and parents_of(blocks, codes) is not None)


class Layout(NamedTuple):
    """The places of a problem's effects, by how they are factorised. Both routes follow it."""

    chain: tuple[int, ...]  # the largest set of nested groups, from the finest
    crossed: tuple[int, ...]  # the other groups in which each row meets one level
    dense: tuple[int, ...]  # those with no codes, or whose levels whitening by R would mix

    @classmethod
    def of(cls, problem: Problem) -> Layout:
        """Refuses effects that are too many to factorise."""
        effects = problem.effects
        blocks = None if problem.errors is None or not effects else problem.errors.blocks
        codes = {i: each.codes for i, each in enumerate(effects) if each.codes is not None}
        coded = [i for i in codes if _holds_blocks(codes[i], blocks)]
        dense = tuple(i for i in range(len(effects)) if i not in coded)
        scalars.afford(
            len(problem.y) * sum(effects[i].levels * effects[i].size for i in dense if i in codes),
            "Effects that cut across the noise's groups",
            "Give the noise groups that lie within theirs, or use fewer levels.",
            _MOST_DENSE,
        )
        nested = _chain_of([codes[i] for i in coded], [effects[i].size for i in coded])
        chain = tuple(coded[j] for j in nested)
        return cls(chain, tuple(i for i in coded if i not in chain), dense)

    @property
    def coded(self) -> tuple[int, ...]:
        """The effects that are sparse."""
        return self.chain + self.crossed
