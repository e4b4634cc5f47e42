"""From rows to a factor in one pass: by the Gram matrix where that is safe, otherwise by QR.

Both routes work on cache-sized blocks of [1, X − centre, y − X·origin]. Centring makes columns
such as years or temperatures well conditioned, and the column of ones lets it be undone exactly.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import EPS, Array, Indices, Mask
from blm_fn.engine.factor import Factor
from blm_fn.engine.rows import Rows
from blm_fn.inputs.scalars import LARGEST
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.covariance import Diagonal

LONG_DATA = 2**17
"""With fewer entries in X, every digit takes a few milliseconds at most. With more, 12 will do."""

_SMALLEST_EIGENVALUE = 1e-3
"""Of the scaled Gram matrix. Its rounding errors reach the factor divided by this."""

_NARROW, _PANEL, _SMALL_PRODUCT = 96, 16, 990_000
"""Up to `_NARROW` columns, products go in panels of under 10⁶ multiplications. OpenBLAS then skips
its packing and stays on one thread, so the speed holds when another process is using a core."""


class Summary(NamedTuple):
    """A factor, and an estimate of ‖R·(the error in its minimiser)‖; inf if there is none."""

    factor: Factor
    error: float


class _Shift(NamedTuple):
    centre: Array
    origin: Array


def _blocks(rows: Rows, shift: _Shift, step: int) -> Iterator[Array]:
    centre, origin = shift
    level = compensated.residual(np.zeros(1), centre[None], (origin, np.zeros(len(origin))))
    y_shift, y_shift_low = float(level[0][0]), float(level[1][0])
    padded = np.concatenate([[0.0], origin, [0.0]])
    offsets = np.concatenate([[0.0], centre, [0.0]])
    centred, tiled = np.flatnonzero(offsets), np.tile(offsets, (min(step + 1, len(rows.y)), 1))

    def read(index: slice | Indices) -> Array:
        y = rows.y[index]
        block = np.empty((len(y), len(padded)))
        block[:, 0], block[:, 1:-1], block[:, -1] = 1.0, rows.X[index], 0.0
        if len(centred) == 1:  # as for an intercept beside standardised columns
            block[:, centred[0]] -= offsets[centred[0]]
        elif len(centred):  # against a tile it is one long loop, not a short one for each row
            block -= tiled[: len(y)] if len(y) <= len(tiled) else offsets
        block[:, -1] = (y + y_shift) + y_shift_low - blas.dgemv(1.0, block.T, padded, trans=1)
        return block

    return rows.covariance.whitened_blocks(read, step)


def _uncentred(shifted: Array, shift: _Shift) -> Factor:
    """The factor of [X, r] from that of [1, X − centre, r]."""
    shifted[0, 1:-1] += shifted[0, 0] * shift.centre
    return Factor(triangular.triangularize(shifted[shifted.any(axis=1), 1:]), shift.origin)


def spread_rows(n: int, size: int) -> Indices:
    """`size` of n rows, in golden-ratio steps: unlike a stride, they cannot follow a period."""
    return np.sort(np.arange(size) * 0.6180339887498949 % 1 * n).astype(np.intp)


def _pilot(rows: Rows) -> tuple[Array, Array, Array]:
    """Rows spread through the data, and weights that sum to 1."""
    n, p = rows.X.shape
    size = max(2048, 16 * p)
    chosen = slice(None) if n <= size else spread_rows(n, size)
    X, y, weights = rows.X[chosen], rows.y[chosen], np.ones(min(n, size))
    if isinstance(rows.covariance, Diagonal):
        variances = rows.covariance.diagonal()[chosen]
        weights = variances.min() / variances
    return X, y, weights / weights.sum()


def _centre(X: Array, weights: Array) -> Array:
    """The means of columns that are far from zero for their spread; exact for a constant."""
    anchor = X[np.argmax(weights)]
    mean = anchor + np.einsum("i,ij->j", weights, X - anchor)
    return np.where(16 * mean**2 > np.einsum("i,ij->j", weights, (X - mean) ** 2), mean, 0.0)


def _cautious_origin(X: Array, y: Array, weights: Array) -> Array:
    """The mean of y on the intercept, if there is one. Unlike a fit, it cannot be wild."""
    origin = np.zeros(X.shape[1])
    origin[np.flatnonzero((X == 1).all(axis=0))[:1]] = y[0] + weights @ (y - y[0])
    return origin


def _fitted_origin(X: Array, y: Array, weights: Array, centre: Array) -> Array:
    """A rough fit to the pilot rows. Residuals about it leave nothing large to cancel."""
    origin = _cautious_origin(X, y, weights)
    intercept = np.flatnonzero((X == 1).all(axis=0))[:1]
    root = np.sqrt(weights)
    design = X - centre * len(intercept)
    design[:, intercept] = 1
    design *= root[:, None]
    target = (y - origin.sum()) * root
    gram = blas.dsyrk(1.0, design.T)
    gram[np.diag_indices(len(gram))] *= 1 + 1e-12
    gram[np.diag_indices(len(gram))] += gram.diagonal() == 0
    _, step, failed = lapack.dposv(gram, np.einsum("i,ij->j", target, design))
    if failed:
        return origin
    step[intercept] -= np.delete(centre, intercept) @ np.delete(step, intercept)
    origin += step
    return origin


def _panels(width: int) -> list[tuple[slice, slice]]:
    """Rectangles that cover the lower triangle of a narrow Gram matrix."""
    if width < 2 * _PANEL:
        return [(slice(0, width), slice(0, width))]
    cuts = itertools.pairwise([*range(0, width - _PANEL + 1, _PANEL), width])
    # One row more than is needed, because numpy sends a square panel to syrk, which is slower.
    return [(slice(max(start - 1, 0), width), slice(start, stop)) for start, stop in cuts]


def _gram_step(width: int) -> int:
    """As many rows as stay in the cache and keep every panel's product small."""
    if width > _NARROW:
        return 2048
    largest = max((a.stop - a.start) * (b.stop - b.start) for a, b in _panels(width))
    return min(_SMALL_PRODUCT // largest, 2**16 // width, 4096) // 8 * 8


def _add_gram(lower: Array, block: Array, panels: list[tuple[slice, slice]]) -> None:
    """Add block′block to at least the lower triangle of `lower`."""
    if len(lower) > _NARROW:
        lower += blas.dsyrk(1.0, block.T).T
    elif len(panels) == 1:
        lower += blas.dgemm(1.0, block.T, block.T, trans_b=1).T
    else:
        for rows, columns in panels:
            lower[rows, columns] += block[:, rows].T @ block[:, columns]


def _gram(rows: Rows, shift: _Shift) -> Array:
    """The Gram matrix of the blocks, valid in its upper triangle."""
    width = len(shift.centre) + 2
    step, panels = _gram_step(width), _panels(width)
    total, run = np.zeros((width, width)), np.zeros((width, width))
    for i, block in enumerate(_blocks(rows, shift, step), start=1):
        _add_gram(run, block, panels)
        if i % 64 == 0:  # summing in two stages keeps the rounding of a long sum small
            total += run
            run[:] = 0
    return (total + run).T


def _safe_cholesky(gram: Array, live: Mask) -> tuple[Array, float] | None:
    """The factor, if the live columns are well conditioned, and its error in units of eps."""
    if not live.any():
        return None
    scale = np.sqrt(gram.diagonal()[live])
    correlation = gram[np.ix_(live, live)] / scale / scale[:, None]
    smallest = float(lapack.dsyev(correlation, compute_v=0)[0][0])
    if not smallest >= _SMALLEST_EIGENVALUE:
        return None
    root, factor = triangular.try_cholesky(correlation)[0], np.zeros(gram.shape, order="F")
    factor[np.ix_(live, live)] = root * scale
    step = triangular.solve(root[:-1, :-1], root[:-1, -1] * scale[-1])
    return factor, math.hypot(*step) / math.sqrt(smallest) if live[-1] else 0.0


def _by_gram(rows: Rows) -> Summary | None:
    X, y, weights = _pilot(rows)
    sizes = np.append(np.abs(X).max(axis=0), np.abs(y).max())
    if not ((sizes == 0) | ((sizes > 1e-100) & (sizes < 1e100))).all():
        return None
    centre = _centre(X, weights)
    shift = _Shift(centre, _fitted_origin(X, y, weights, centre))
    gram = _gram(rows, shift)
    squares = gram.diagonal()
    live = squares > 0
    if not (squares < 1e280).all() or (squares[live] < 1e-280).any():
        return None
    unseen = np.flatnonzero(~live[1:-1] & (sizes[:-1] == 0))
    if any(rows.X[:, j].any() for j in unseen):  # its squares underflowed
        return None
    per_row = blas.dnrm2(np.sqrt(squares[1:-1]) * shift.origin) / math.sqrt(len(rows.y))
    live[0] = centre.any()
    if (safe := _safe_cholesky(gram, live)) is not None:
        return Summary(_uncentred(safe[0], shift), EPS * (per_row + safe[1]))
    # Dummies for every level add up to the column of ones, so only the plain Gram is regular.
    undo = np.eye(len(gram))[:, 1:]
    undo[0, :-1] = centre
    gram = undo.T @ (np.triu(gram) + np.triu(gram, 1).T) @ undo
    if (safe := _safe_cholesky(gram, gram.diagonal() > 0)) is not None:
        return Summary(Factor(safe[0], shift.origin), EPS * (per_row + safe[1]))
    return None


def _by_qr(rows: Rows) -> Summary:
    X, y, weights = _pilot(rows)
    shift = _Shift(_centre(X, weights), _cautious_origin(X, y, weights))
    width = X.shape[1] + 2
    blocks = _blocks(rows, shift, max(1024, width))
    shifted = triangular.triangularize(next(blocks))
    for block in blocks:
        shifted = triangular.append_rows(shifted, block)
    return Summary(_uncentred(shifted, shift), math.inf)


def _by_one_qr(rows: Rows) -> Summary:
    """`_by_qr` for short data with equal weights: one block, laid out as LAPACK wants it."""
    (n, p), block = rows.X.shape, np.empty((rows.X.shape[1] + 2, len(rows.y)))
    block[0], block[1:-1], block[-1] = 1.0, rows.X.T, rows.y
    if not blas.dasum(block.ravel()) <= LARGEST:
        rows.require_finite()
    columns, origin = block[1:], np.zeros(p)
    first = columns[:, 0].copy()
    # Measured from its first entry, a constant column is exactly 0, and so is its mean.
    moves = columns - first[:, None]
    centre = first + moves.sum(axis=1) / n
    ones = [j for j, value in enumerate(centre[:-1].tolist()) if value == 1 and not moves[j].any()]
    if ones:
        origin[ones[0]] = centre[-1]
    else:
        centre[-1] = 0.0
    columns -= centre[:, None]
    shifted = triangular.trapezoid(rows.covariance.whiten(block.T), overwrite=True)
    return Summary(_uncentred(shifted, _Shift(centre[:-1], origin)), math.inf)


def summarize(rows: Rows) -> Summary:
    """The factor of the whitened rows, of which there is at least one."""
    n, p = rows.X.shape
    if n * p >= LONG_DATA and n >= 8 * p:
        with np.errstate(all="ignore"):  # a NaN in X shows in the Gram matrix, at no extra cost
            if (summary := _by_gram(rows)) is not None:
                return summary
    weighted = isinstance(rows.covariance, Diagonal) and not rows.independent
    if (n * p < LONG_DATA or n < p) and not weighted:
        return _by_one_qr(rows)
    rows.require_finite()
    return _by_qr(rows)
