"""The three recursions of `loops`, compiled by numba on first use and cached on disk.

Work arrays hold matrices transposed, so that the columns being reflected are contiguous.
"""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from blm_fn._optional import needs
from blm_fn._record import Array, Indices, Mask
from blm_fn.dlm.loops import SETTLED, SETTLED_DIAGONAL, WINDOW

with needs("fast"):
    import numba

_F = TypeVar("_F", bound=Callable[..., object])


def _jit(function: _F) -> _F:
    # Sums may be reordered, for SIMD; NaN and inf keep their meaning.
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(_F, numba.njit(**options)(function))


@_jit
def _triangularize(work: Array) -> None:
    """Householder QR of work′ in place, with a large row brought forward where one is small."""
    columns, rows = work.shape
    for j in range(min(columns, rows)):
        # Unsigned indexes spare numba its test for negative ones, which would prevent SIMD.
        first, end = np.uint64(j), np.uint64(rows)
        square = 0.0
        for i in range(first, end):
            square += work[j, i] * work[j, i]
        if square == 0:
            continue
        if work[j, j] * work[j, j] < 1e-6 * square:
            lead = j
            for i in range(j, rows):
                if abs(work[j, i]) > abs(work[j, lead]):
                    lead = i
            for c in range(j, columns):
                work[c, j], work[c, lead] = work[c, lead], work[c, j]
        norm = math.copysign(math.sqrt(square), work[j, j])
        work[j, j] += norm
        weight = 1 / (norm * work[j, j])
        rest = columns - (columns - j - 1) % 4
        for c in range(j + 1, rest, 4):  # four at once: one column is too short a loop
            d0 = d1 = d2 = d3 = 0.0
            for i in range(first, end):
                v = weight * work[j, i]
                d0, d1 = d0 + v * work[c, i], d1 + v * work[c + 1, i]
                d2, d3 = d2 + v * work[c + 2, i], d3 + v * work[c + 3, i]
            for i in range(first, end):
                v = work[j, i]
                work[c, i] -= d0 * v
                work[c + 1, i] -= d1 * v
                work[c + 2, i] -= d2 * v
                work[c + 3, i] -= d3 * v
        for c in range(rest, columns):
            dot = 0.0
            for i in range(first, end):
                dot += work[j, i] * work[c, i]
            dot *= weight
            for i in range(first, end):
                work[c, i] -= dot * work[j, i]
        work[j, j] = -norm


@_jit
def _extract(work: Array, first: int, root: Array) -> None:
    """Copy a diagonal block out of a triangularized work array, with a positive diagonal."""
    for i in range(len(root)):
        present = first + i < work.shape[1]
        sign = math.copysign(1.0, work[first + i, first + i]) if present else 0.0
        for j in range(len(root)):
            root[i, j] = sign * work[first + j, first + i] if present and j >= i else 0.0


@_jit
def _predict(root: Array, G: Array, drift: Array, inflation: Array, work: Array) -> None:
    """Fill the first p columns with the rows of a root of GCG′ + W."""
    p, r = len(root), len(drift)
    for j in range(p):
        for i in range(p):
            work[j, i] = 0.0
        for c in range(p):
            if G[j, c] != 0:
                for i in range(c + 1):
                    work[j, i] += G[j, c] * root[i, c]
        for i in range(r):
            work[j, p + i] = drift[i, j]
        for b in range(len(inflation)):
            for i in range(p):
                work[j, p * (b + 1) + r + i] = inflation[b, j] * work[j, i]


@_jit
def _observe(root: Array, f: Array, gain: Array, seen: bool) -> float:
    """√q for this step. If y was seen, also the gain, and Givens rotations update the factor."""
    p, sd = len(root), 1.0
    gain[:] = 0.0
    for i in range(p - 1, -1, -1):
        load = 0.0
        for j in range(i, p):
            load += root[i, j] * f[j]
        grown = math.sqrt(sd * sd + load * load)
        if seen:
            cos, sin = sd / grown, load / grown
            for j in range(i, p):
                gain[j], root[i, j] = (
                    cos * gain[j] + sin * root[i, j],
                    cos * root[i, j] - sin * gain[j],
                )
        sd = grown
    for j in range(p):
        gain[j] /= sd
    return sd


@_jit
def _settled(roots: Array, k: int, repeats: int) -> bool:
    if repeats < WINDOW or repeats % WINDOW:
        return False
    now = roots[k]
    for j in range(len(now)):
        allowed = SETTLED * np.abs(now[:, j]).max()
        for i in range(j + 1):
            if i == j:
                allowed = min(allowed, SETTLED_DIAGONAL * now[j, j])
            for back in (1, WINDOW):
                if not abs(now[i, j] - roots[k - back, i, j]) <= allowed:
                    return False
    return True


@_jit
def forward(
    G: Array,
    drift: Array,
    inflation: Array,
    which: Indices,
    F: Array,
    repeats: Mask,
    y: Array,
    mean: Array,
    root: Array,
) -> tuple[Array, Array, Array, Array, Indices]:
    """As `loops.forward`."""
    n, p = len(y), len(mean)
    means, forecasts, sds = np.empty((n, p)), np.empty(n), np.empty(n)
    roots, index = np.empty((n, p, p)), np.empty(n, dtype=np.intp)
    work = np.empty((p, p * (1 + inflation.shape[1]) + drift.shape[1]))
    mean, gain = mean.copy(), np.zeros(p)
    k, run, settled, sd = -1, 0, False, 1.0
    for t in range(n):
        s, row, seen = which[t], min(t, len(F) - 1), not math.isnan(y[t])
        if not repeats[t]:
            run, settled = -1, False
        if not settled:
            _predict(root if k < 0 else roots[k], G[s], drift[s], inflation[s], work)
            _triangularize(work)
            k, run = k + 1, run + 1
            _extract(work, 0, roots[k])
            sd = _observe(roots[k], F[row], gain, seen)
            settled = _settled(roots, k, run)
        forecast = 0.0
        for i in range(p):
            moved = 0.0
            for j in range(p):
                moved += G[s, i, j] * mean[j]
            means[t, i] = moved
            forecast += F[row, i] * moved
        error = y[t] - forecast if seen else 0.0
        for i in range(p):
            mean[i] = means[t, i] = means[t, i] + gain[i] * error
        forecasts[t], sds[t], index[t] = forecast, sd, k
    return means, forecasts, sds, roots[: k + 1], index


@_jit
def reverse(
    G: Array, drift: Array, inflation: Array, which: Indices, roots: Array
) -> tuple[Array, Array]:
    """As `loops.reverse`."""
    p = roots.shape[1]
    gains, residuals = np.empty_like(roots), np.empty_like(roots)
    work = np.empty((2 * p, p * (1 + inflation.shape[1]) + drift.shape[1]))
    for k in range(len(roots)):
        s = which[k]
        _predict(roots[k], G[s], drift[s], inflation[s], work)
        for j in range(p):
            for i in range(work.shape[1]):
                work[p + j, i] = roots[k, i, j] if i < p else 0.0
        _triangularize(work)
        _extract(work, p, residuals[k])
        for i in range(p - 1, -1, -1):
            for j in range(p):
                gains[k, i, j] = work[p + j, i]
            for c in range(i + 1, p):
                for j in range(p):
                    gains[k, i, j] -= work[c, i] * gains[k, c, j]
            for j in range(p):
                gains[k, i, j] /= work[i, i]
    return gains, residuals


@_jit
def backward(
    gains: Array,
    residuals: Array,
    which: Indices,
    filtered: Array,
    predicted: Array,
    mean: Array,
    root: Array,
) -> tuple[Array, Array, Indices]:
    """As `loops.backward`."""
    n, p = filtered.shape
    means, roots, index = np.empty((n, p)), np.empty((n, p, p)), np.empty(n, dtype=np.intp)
    work, mean, none = np.empty((p, 2 * p)), mean.copy(), np.empty((0, p))
    k, run, settled, g = -1, 0, False, -1
    for t in range(n - 1, -1, -1):
        if which[t] != g:
            g, run, settled = which[t], -1, False
        if not settled:
            _predict(root if k < 0 else roots[k], gains[g].T, residuals[g], none, work)
            _triangularize(work)
            k, run = k + 1, run + 1
            _extract(work, 0, roots[k])
            settled = _settled(roots, k, run)
        for i in range(p):
            mean[i] -= predicted[t, i]
        for j in range(p):
            pull = 0.0
            for i in range(p):
                pull += mean[i] * gains[g, i, j]
            means[t, j] = filtered[t, j] + pull
        for j in range(p):
            mean[j] = means[t, j]
        index[t] = k
    return means, roots[: k + 1], index
