"""The square-root filter under `LANES` systems at once, compiled. The last axis is the system.

Each step is that of `compiled.forward`, but the systems fill the vectors, so that short rows and
square roots waste nothing. The drift's triangle leads each reflection: its diagonal is never
negative, so no lane needs a sign of its own.
"""

from __future__ import annotations

import math

import numpy as np

from blm_fn._jit import jit, jit_inner
from blm_fn._record import Array, Indices
from blm_fn._simd import WIDE_LANES as LANES
from blm_fn._simd import sqrt, store
from blm_fn._simd import wide_load as load
from blm_fn._simd import wide_zeros as zeros


@jit_inner
def _move(source: Array, G: Array, spans: Indices, reach: Indices, moved: Array) -> None:
    """moved = source·G′, for a triangle with the mean as a last row. G[c] is 0 outside spans[c]."""
    p = len(G)
    for c in range(p):
        for i in range(reach[c] + 1):
            row, total = p if i == reach[c] else i, zeros()
            for m in range(np.uint64(spans[c, 0]), np.uint64(spans[c, 1])):
                total = total + load(source, (row, m, 0)) * load(G, (c, m, 0))
            store(moved, (row, c, 0), total)


@jit_inner
def _add_drift(moved: Array, drift: Array, reach: Indices, root: Array) -> None:
    """The factor of the drift and the moved rows, of which column j has only the first reach[j]."""
    for j in range(len(drift)):
        lead, rows = load(drift, (j, j, 0)), np.uint64(reach[j])
        square = lead * lead
        for i in range(rows):
            square = square + load(moved, (i, j, 0)) * load(moved, (i, j, 0))
        norm = sqrt(square)
        head = lead + norm
        weight = 1.0 / (norm * head + 1e-300)
        store(root, (j, j, 0), norm)
        for c in range(np.uint64(j + 1), np.uint64(len(drift))):
            entry = load(drift, (j, c, 0))
            total = head * entry
            for i in range(rows):
                total = total + load(moved, (i, j, 0)) * load(moved, (i, c, 0))
            total = total * weight
            store(root, (j, c, 0), head * total - entry)
            for i in range(rows):
                store(moved, (i, c, 0), load(moved, (i, c, 0)) - load(moved, (i, j, 0)) * total)


@jit_inner
def _observe(root: Array, F: Array, row: int, seen: bool, top: Array) -> None:
    """top[p] becomes √q. If y was seen, Givens rotations move √q·gain into the rest of `top`."""
    p = F.shape[1]
    q = sd = zeros() + 1.0
    for i in range(p - 1, -1, -1):
        weight = zeros()
        for j in range(np.uint64(i), np.uint64(p)):
            weight = weight + load(root, (i, j, 0)) * F[row, j]
        q = q + weight * weight
        grown = sqrt(q)
        if seen:
            store(top, (i, 0), zeros())
            inverse = 1.0 / grown
            cos, sin = sd * inverse, weight * inverse
            for c in range(np.uint64(i), np.uint64(p)):
                above, below = load(top, (c, 0)), load(root, (i, c, 0))
                store(top, (c, 0), cos * above + sin * below)
                store(root, (i, c, 0), cos * below - sin * above)
        sd = grown
    store(top, (p, 0), sd)


@jit
def forward(
    G: Array,
    drift: Array,
    spans: Indices,
    reach: Indices,
    F: Array,
    y: Array,
    states: Array,
    scratch: Array,
) -> Array:
    """Filter batches of systems, (batches, ..., LANES). Returns the forecasts and their sds.

    `states` holds each triangle with its mean as a last row, and is advanced in place.
    """
    p, results = F.shape[1], np.empty((2, len(G), len(y), LANES))
    moved, top = scratch[:-1], scratch[-1]
    for b in range(len(G)):
        state, own_G, own_drift = states[b], G[b], drift[b]
        for t in range(len(y)):
            row, seen, forecast = min(t, len(F) - 1), not math.isnan(y[t]), zeros()
            _move(state, own_G, spans, reach, moved)
            _add_drift(moved, own_drift, reach, state)
            _observe(state, F, row, seen, top)
            for j in range(p):
                forecast = forecast + load(moved, (p, j, 0)) * F[row, j]
            error = (y[t] - forecast) / load(top, (p, 0))
            for j in range(p):
                mean = load(moved, (p, j, 0))
                store(state, (p, j, 0), mean + load(top, (j, 0)) * error if seen else mean)
            store(results, (0, b, t, 0), forecast)
            store(results, (1, b, t, 0), load(top, (p, 0)))
    return results


def _aligned(*shape: int) -> Array:
    """An empty array none of whose vectors straddles two cache lines."""
    room = np.empty(math.prod(shape) + LANES)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + len(room) - LANES].reshape(shape)


def _batched(values: Array) -> Array:
    """(k, ...) as (batches, ..., LANES), with the last one repeated to fill up."""
    places = np.arange(-(-len(values) // LANES) * LANES).reshape(-1, LANES)
    batches = _aligned(len(places), *values.shape[1:], LANES)
    batches[:] = np.moveaxis(values.take(places, axis=0, mode="clip"), 1, -1)
    return batches


def _unbatched(values: Array, k: int) -> Array:
    return np.moveaxis(values, -1, 1).reshape(len(values) * LANES, *values.shape[1:-1])[:k]


def sweep_each(
    G: Array, drift: Array, F: Array, y: Array, means: Array, roots: Array
) -> tuple[Array, Array, Array, Array]:
    """The forecasts and their sds, (k, n), and the last means and roots, under k systems."""
    (k, p), used = means.shape, np.asarray(G.any(axis=0))
    spans = np.column_stack([used.argmax(axis=1), p - used[:, ::-1].argmax(axis=1)])
    reach = np.maximum.accumulate(spans[:, 1])
    states = _batched(np.concatenate([roots, means[:, None]], axis=1))
    systems, scratch = (_batched(G), _batched(drift), spans, reach), _aligned(p + 2, p + 1, LANES)
    forecasts, sds = forward(*systems, F, y.copy(), states, scratch)
    last = _unbatched(states, k)
    return _unbatched(forecasts, k), _unbatched(sds, k), last[:, p], last[:, :p]
