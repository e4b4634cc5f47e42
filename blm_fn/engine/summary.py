"""From rows to a factor in one pass: by the Gram matrix where that is safe, otherwise by QR.

Both routes work on cache-sized blocks of [1, X − centre, y − X·origin]. Centring makes columns
such as years or temperatures well conditioned, and the column of ones lets it be undone exactly.

    at least 2¹⁷ entries and 8p rows,   One pass for the Gram matrix, about a rough fit to a few
    well conditioned                    thousand rows. Refined only if an error estimate asks.
    the same, with an eigenvalue        A second pass, over columns that the first factor has made
    down to 1e-9                        nearly orthonormal, which is as accurate as QR.
    any other batch                     Blocked Householder QR, then refinement.

"Well conditioned" means that the centred Gram matrix, scaled to a unit diagonal, has no eigenvalue
below 1e-3, so neither units nor an offset decide the route. A row, or a few added to many, are
instead reflected into the existing factor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import EPS, Array, Indices, Mask
from blm_fn._threads import in_threads
from blm_fn.engine.factor import Factor, deficiency
from blm_fn.engine.rows import Rows
from blm_fn.inputs.scalars import LARGEST
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.covariance import Diagonal

LONG_DATA = 2**17
"""Below this many entries in X, full precision takes milliseconds. Above it, 12 digits will do."""

_SMALLEST_EIGENVALUE = 1e-3
"""The limit for the scaled Gram matrix. Its rounding errors reach the factor divided by this."""

_SMALLEST_TO_REPAIR = 1e-9
"""Down to this eigenvalue, the factor makes the columns so nearly orthonormal that a second pass
over them has all the accuracy of QR (Yamamoto and others, 2015)."""

_BLOCKS_IN_RUN = 32
"""Summing in two stages keeps the rounding of a long sum small. A run is also a thread's share."""

_NARROW, _SMALL_PRODUCT = 96, 430_000
"""Up to `_NARROW` columns, rows are multiplied in slices of so few multiplications. OpenBLAS then
stays on one thread, so the speed holds when another process is using a core."""

_BLOCK_ENTRIES = 2**16

_SAFE_ENTRY, _SAFE_SUM = 1e100, 1e280
"""Between these and their inverses, squares and their sums neither overflow nor underflow."""


class Summary(NamedTuple):
    """A factor, and an estimate of ‖R·(the error in its minimiser)‖; inf if there is none."""

    factor: Factor
    error: float


class _Shift(NamedTuple):
    centre: Array
    origin: Array


def _wide_times(block: Array, vector: Array) -> Array:
    product: Array = blas.dgemv(1.0, block.T, vector, trans=1)
    return product


def _blocks(rows: Rows, shift: _Shift, step: int) -> Iterator[Array]:
    centre, origin = shift
    # −centre·origin, as the sum of two floats
    level = compensated.residual(np.zeros(1), centre[None], (origin, np.zeros(len(origin))))
    y_shift = float(level[0][0])
    y_shift_low = float(level[1][0])
    padded = np.concatenate([[0.0], origin, [0.0]])
    offsets = np.concatenate([[0.0], centre, [0.0]])
    centred = np.flatnonzero(offsets)
    tiled = np.tile(offsets, (min(step + 1, len(rows.y)), 1))

    times = np.matmul if len(padded) <= _NARROW else _wide_times

    def read(index: slice | Indices) -> Array:
        y = rows.y[index]
        block = np.empty((len(y), len(padded)))
        block[:, 0] = 1.0
        block[:, 1:-1] = rows.X[index]
        block[:, -1] = 0.0
        if len(centred) == 1:  # as for an intercept beside standardised columns
            block[:, centred[0]] -= offsets[centred[0]]
        elif len(centred):  # against a tile it is one long loop, not a short one for each row
            block -= tiled[: len(y)] if len(y) <= len(tiled) else offsets
        block[:, -1] = (y + y_shift) + y_shift_low - times(block, padded)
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
    size = max(2048, min(16 * p, 2**20 // p), 2 * p)
    chosen = slice(None) if n <= size else spread_rows(n, size)
    X = rows.X[chosen]
    y = rows.y[chosen]
    weights = np.ones(min(n, size))
    if isinstance(rows.covariance, Diagonal):
        variances = rows.covariance.diagonal()[chosen]
        weights = variances.min() / variances
    return X, y, weights / weights.sum()


def _centre(X: Array, weights: Array) -> Array:
    """The means of columns that are over a quarter of their sd from 0; exact for a constant."""
    anchor = X[np.argmax(weights)]
    moves = X - anchor
    offset = np.einsum("i,ij->j", weights, moves)
    moves -= offset
    mean = anchor + offset
    return np.where(16 * mean**2 > np.einsum("i,ij,ij->j", weights, moves, moves), mean, 0.0)


def _cautious_origin(X: Array, y: Array, weights: Array) -> Array:
    """An origin with the mean of y on any intercept and 0 elsewhere. Unlike a fit, it is stable."""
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


def _slice_rows(width: int) -> int:
    return min(_SMALL_PRODUCT // (width * (width + 1)), 1024) // 8 * 8


def _gram_step(width: int) -> int:
    """The number of rows in a block of the Gram pass: as many as stay in the cache."""
    if width > _NARROW:
        return 2048
    return _BLOCK_ENTRIES // width // _slice_rows(width) * _slice_rows(width)


def _lower_gram(block: Array) -> Array:
    """block′block, in at least its lower triangle."""
    n, width = block.shape
    if width > _NARROW:
        return np.asarray(blas.dsyrk(1.0, block.T).T)
    whole = n - n % _slice_rows(width)
    slices = block[:whole].reshape(-1, _slice_rows(width), width)
    gram: Array = (slices.swapaxes(1, 2) @ slices).sum(axis=0)
    return gram if whole == n else gram + block[whole:].T @ block[whole:]


def _gram(rows: Rows, shift: _Shift, turn: Callable[[Array], Array] | None = None) -> Array:
    """The upper triangle of the Gram matrix of the blocks, or of what `turn` makes of them."""
    width = len(shift.centre) + 2
    step = _gram_step(width)

    def lower(part: Rows) -> Array:
        total, run = np.zeros((2, width, width))
        for i, block in enumerate(_blocks(part, shift, step), start=1):
            run += _lower_gram(block if turn is None else turn(block))
            if i % _BLOCKS_IN_RUN == 0:
                total += run
                run[:] = 0
        return np.asarray(total + run)

    covariance = rows.covariance
    if width > _NARROW or not isinstance(covariance, Diagonal):  # BLAS has its own threads
        return lower(rows).T
    length = step * _BLOCKS_IN_RUN
    runs = [slice(start, start + length) for start in range(0, len(rows.y), length)]
    parts = [Rows(rows.X[run], rows.y[run], covariance.part(run), None) for run in runs]
    return np.asarray(sum(in_threads(lower, parts))).T


class _Root(NamedTuple):
    """The Cholesky factor of a Gram matrix's `live` columns, once they are scaled to length 1."""

    root: Array
    scale: Array
    live: Mask
    smallest: float  # of the scaled matrix's eigenvalues; 0 if there is no factor

    @classmethod
    def of(cls, gram: Array, live: Mask) -> _Root:
        scale = np.sqrt(gram.diagonal()[live])
        correlation = np.asfortranarray(gram[np.ix_(live, live)] / scale / scale[:, None])
        root, failed = triangular.try_cholesky(correlation) if live.any() else (correlation, 0)
        if failed is not None:
            smallest = 0.0
        elif len(root) > _NARROW:  # 1/‖A⁻¹‖₁ is a little less, and costs only O(p²)
            smallest = float(lapack.dpocon(root, 1.0)[0])
        else:
            smallest = float(lapack.dsyev(correlation, compute_v=0)[0][0])
        return cls(root, scale, live, smallest)

    def factor(self) -> Array:
        factor = np.zeros((len(self.live), len(self.live)), order="F")
        factor[np.ix_(self.live, self.live)] = self.root * self.scale
        return factor

    def error(self) -> float:
        """An estimate of ‖R·(the rounding error in the minimiser)‖, in units of eps."""
        if not self.live[-1]:
            return 0.0
        step = triangular.solve(self.root[:-1, :-1], self.root[:-1, -1] * self.scale[-1])
        return math.hypot(*step) / math.sqrt(self.smallest)


def _second_pass(rows: Rows, shift: _Shift, first: _Root, per_row: float) -> Summary | None:
    """The factor R₂R₁ about the first pass's minimum, where Q = block·R₁⁻¹ and Q′Q = R₂′R₂."""
    rough = _uncentred(first.factor(), shift)
    if deficiency(rough.R, len(rows.y)) is not None:
        return None
    shift = shift._replace(origin=rough.origin + triangular.solve(rough.R, rough.z))
    R = first.factor()
    R[:-1, -1] = 0.0
    R[~first.live, ~first.live] = 1.0
    inverse = triangular.invert(R)

    def turn(block: Array) -> Array:
        turned: Array = blas.dtrmm(1.0, inverse, block.T, trans_a=1, overwrite_b=1).T
        return turned

    second = _Root.of(_gram(rows, shift, turn), first.live)
    if not second.smallest >= _SMALLEST_EIGENVALUE:
        return None
    factor = _uncentred(blas.dtrmm(1.0, second.factor(), R), shift)
    of_residuals = factor.rho / math.sqrt(len(rows.y) * first.smallest)
    return Summary(factor, EPS * (per_row + of_residuals))


def _by_gram(rows: Rows) -> Summary | None:
    X, y, weights = _pilot(rows)
    sizes = np.append(np.maximum(X.max(axis=0), -X.min(axis=0)), np.abs(y).max())
    if not ((sizes == 0) | ((sizes > 1 / _SAFE_ENTRY) & (sizes < _SAFE_ENTRY))).all():
        return None
    centre = _centre(X, weights)
    shift = _Shift(centre, _fitted_origin(X, y, weights, centre))
    gram = _gram(rows, shift)
    squares = gram.diagonal()
    live = squares > 0  # of the ones, X and y
    if not (squares < _SAFE_SUM).all() or (squares[live] < 1 / _SAFE_SUM).any():
        return None
    columns = [*rows.X.T, rows.y]
    unseen = np.flatnonzero(~live[1:] & (sizes == 0))
    if any(columns[j].any() for j in unseen):  # its squares underflowed
        return None
    # Each residual is rounded in proportion to its row's terms xⱼ·originⱼ. This is their size.
    per_row = blas.dnrm2(np.sqrt(squares[1:-1]) * shift.origin) / math.sqrt(len(rows.y))
    live[0] = centre.any()
    first = _Root.of(gram, live)
    if first.smallest >= _SMALLEST_EIGENVALUE:
        return Summary(_uncentred(first.factor(), shift), EPS * (per_row + first.error()))
    if first.smallest >= _SMALLEST_TO_REPAIR:
        return _second_pass(rows, shift, first, per_row)
    # Dummies for every level add up to the column of ones, so only the plain Gram is regular.
    undo = np.eye(len(gram))[:, 1:]
    undo[0, :-1] = centre
    gram = undo.T @ (np.triu(gram) + np.triu(gram, 1).T) @ undo
    plain = _Root.of(gram, gram.diagonal() > 0)
    if plain.smallest >= _SMALLEST_EIGENVALUE:
        return Summary(Factor(plain.factor(), shift.origin), EPS * (per_row + plain.error()))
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
    n, p = rows.X.shape
    block = np.empty((rows.X.shape[1] + 2, len(rows.y)))
    block[0] = 1.0
    block[1:-1] = rows.X.T
    block[-1] = rows.y
    if not blas.dasum(block.ravel()) <= LARGEST:
        rows.require_finite()
    columns = block[1:]
    origin = np.zeros(p)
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
