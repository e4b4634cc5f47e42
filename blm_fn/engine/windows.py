"""The factor of every window of a series, by adding factors and never removing one.

The rows are cut into blocks of the window's length, so each window is the end of one block and the
start of the next (van Herk's method). The factors of all those ends and starts come from a parallel
prefix scan. No row outside a window has any part in its factor, or in the origin of that factor.
"""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.engine.batch import Factors, combine_each, concatenated, factors_of

_BATCH_ENTRIES = 2**20


def _compressed(rows: Array) -> Array:
    """Stacks of rows, (..., m, c), with m brought down to c at most."""
    return factors_of(rows) if rows.shape[-2] > rows.shape[-1] else rows


def _running(items: Array) -> Array:
    """For (blocks, length, m, c) stacks of rows, the c × c factor of each with all before it."""
    blocks, length, m, c = items.shape
    result = np.zeros((blocks, length, c, c))
    result[:, 0, :m] = items[:, 0]
    if length > 1:
        pairs = items[:, : length // 2 * 2].reshape(blocks, length // 2, 2 * m, c)
        result[:, 1::2] = _running(_compressed(pairs))
    if length > 2:
        result[:, 2::2] = _compressed(np.concatenate([result[:, 1:-1:2], items[:, 2::2]], axis=2))
    return result


def _starts(rows: Array, kept: Mask, intercept: Mask) -> Factors:
    """The sums of squares of every start of each block, about the y of its first row kept."""
    blocks, length, c = rows.shape
    level = rows[np.arange(blocks), kept.argmax(axis=1), -1] * intercept.any()
    rows = rows.copy()
    rows[..., -1] -= level[:, None] * kept
    squares = _running(rows[:, :, None])
    few = squares[:, :c]  # too few rows to have been compressed yet
    few[:] = factors_of(few)
    origin = np.repeat(np.outer(level, intercept), length, axis=0)
    return Factors.from_triangles(squares.reshape(-1, c, c), origin)


def _across(rows: Array, kept: Mask, intercept: Mask) -> Factors:
    """The windows that begin in each block but the last."""
    blocks = len(rows) - 1
    length = rows.shape[1]
    ends = _starts(rows[:-1, ::-1], kept[:-1, ::-1], intercept)
    # A window that begins at a block's first row takes nothing of the next block.
    later = np.roll(rows[1:], 1, axis=1)
    later_kept = np.roll(kept[1:], 1, axis=1)
    later[:, 0] = 0.0
    later_kept[:, 0] = False
    order = np.arange(blocks * length).reshape(blocks, length)[:, ::-1].ravel()
    return combine_each(ends.members(order), _starts(later, later_kept, intercept))


def window_factors(X: Array, y: Array, kept: Mask, window: int) -> Factors:
    """The factors of the rows kept in each of the n − window + 1 windows."""
    n, p = X.shape
    blocks = len(y) // window + 1
    rows = np.zeros((blocks * window, p + 1))
    present = np.zeros(blocks * window, dtype=bool)
    rows[:n][kept] = np.column_stack([X, y])[kept]
    present[:n] = kept
    ones = (X[kept] == 1).all(axis=0)
    intercept = ones & (np.cumsum(ones) == 1)
    by_block = rows.reshape(blocks, window, p + 1)
    marks = present.reshape(blocks, window)
    step = max(_BATCH_ENTRIES // (window * (p + 1) ** 2), 1)
    spans = (slice(first, first + step + 1) for first in range(0, blocks - 1, step))
    factors = concatenated([_across(by_block[span], marks[span], intercept) for span in spans])
    return factors.members(slice(n - window + 1))
