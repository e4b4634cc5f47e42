"""Which groups are eliminated block by block, and which are left for one dense matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blm_fn._record import Indices
from blm_fn.errors import InputError

MAX_CROSSED = 5000


def parents_of(fine: Indices, coarse: Indices) -> Indices | None:
    """The coarse level that each fine level lies in; None if some lies in two."""
    parents = np.zeros(fine.max() + 1, dtype=np.intp)
    parents[fine] = coarse
    return parents if np.array_equal(parents[fine], coarse) else None


def chain_of(codes: Sequence[Indices], sizes: Sequence[int]) -> list[int]:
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
