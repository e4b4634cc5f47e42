"""The two recursions of `loops`, compiled by numba on first use and cached on disk.

Everything is an operation on whole rows, `LANES` columns at a time, so the factors and links that
come back are padded with columns of zeros. Helpers take a stack of matrices and a place in it,
since making a view would cost as much as their work.
"""

from __future__ import annotations

import math

import numpy as np

from blm_fn._jit import jit, jit_inner
from blm_fn._record import Array, Indices, Mask
from blm_fn._simd import LANES, load, padded, store, zeros
from blm_fn.dlm.loops import SETTLED, SETTLED_DIAGONAL, WINDOW

_SMALL_PIVOT = 1e-6
"""A row leads its reflection only if it holds this share of the column's sum of squares."""

_SAFE_PIVOT = 1e-2
"""Cholesky stands in for QR only while each column keeps this share of its sum of squares."""


@jit_inner
def _triangularize(work: Array, ends: Indices, widths: Indices, v: Array) -> None:
    """Householder QR in place, leaving rubbish below the diagonal. `v` is scratch space.

    Reflection j needs only the rows before ends[j] and the columns before widths[j].
    """
    for j in range(len(ends)):
        square = 0.0
        for i in range(np.uint64(j), np.uint64(ends[j])):
            v[i] = work[i, j]
            square += v[i] * v[i]
        if square == 0:
            continue
        if v[j] * v[j] < _SMALL_PIVOT * square:
            lead = j
            for i in range(j, ends[j]):
                lead = i if abs(v[i]) > abs(v[lead]) else lead
            v[j], v[lead] = v[lead], v[j]
            for c in range(widths[j]):
                work[j, c], work[lead, c] = work[lead, c], work[j, c]
        norm = math.copysign(math.sqrt(square), v[j])
        head = v[j] + norm
        weight = 1 / (norm * head)
        for c in range(j - j % LANES, widths[j], LANES):
            total = zeros()
            for i in range(np.uint64(j + 1), np.uint64(ends[j])):
                total = total + v[i] * load(work, (i, c))
            total = (total + head * load(work, (j, c))) * weight
            store(work, (j, c), load(work, (j, c)) - head * total)
            for i in range(np.uint64(j + 1), np.uint64(ends[j])):
                store(work, (i, c), load(work, (i, c)) - v[i] * total)


@jit
def _staircase(G: Array, drift: Array, inflation: Array) -> tuple[Indices, Indices, Indices]:
    """An order for the rows [TG′; drift; discounted TG′] by where their first non-zero can be.

    G is usually in small blocks and W diagonal, so most reflections then span few rows. Returns
    each row's place, and for each column how many rows, and how many of TG′, have begun.
    """
    p, r = len(G), len(drift)
    begins = np.full(p * (1 + len(inflation)) + r, p)
    for j in range(p - 1, -1, -1):
        reach = 0  # column j of TG′ is 0 from this row on
        for c in range(p):
            reach = c + 1 if G[j, c] != 0 else reach
        for i in range(reach):
            begins[i] = j
            for b in range(len(inflation)):
                if inflation[b, j] != 0:
                    begins[p * (b + 1) + r + i] = j
        for i in range(r):
            if drift[i, j] != 0:
                begins[p + i] = j
    places, ends, moved = np.empty_like(begins), np.empty(p, np.intp), np.zeros(p, np.intp)
    count = 0
    for j in range(p + 1):
        for i in range(len(begins)):
            if begins[i] == j:
                places[i], count = count, count + 1
        if j < p:
            ends[j] = max(count, j + 1)
            for i in range(p):
                moved[j] = i + 1 if places[i] < ends[j] else moved[j]
    return places, ends, moved


@jit
def _widened(matrix: Array) -> Array:
    result = np.zeros((len(matrix), padded(matrix.shape[1])))
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j]
    return result


@jit
def _upper_mask(p: int) -> Array:
    mask = np.zeros((p, padded(p)))
    for i in range(p):
        mask[i, i:p] = 1.0
    return mask


@jit_inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        for c in range(0, source.shape[1], LANES):
            store(target, (i, c), load(source, (i, c)))


@jit_inner
def _predict(
    roots: Array, k: int, transition: Array, inflation: Array, places: Indices, work: Array
) -> None:
    """Put in the rows of TG′ and of its discounted blocks. `transition` is G′."""
    p = len(transition)
    for i in range(p):
        for c in range(0, transition.shape[1], LANES):
            row = zeros()
            for m in range(np.uint64(i), np.uint64(p)):
                row = row + roots[k, i, m] * load(transition, (m, c))
            store(work, (places[i], c), row)
            for b in range(len(inflation)):
                place = places[len(places) - p * (len(inflation) - b) + i]
                store(work, (place, c), row * load(inflation, (b, c)))


@jit_inner
def _tidy(work: Array, upper: Array) -> None:
    """Clear the rubbish below the diagonal, and make the diagonal positive."""
    for i in range(len(upper)):
        sign = math.copysign(1.0, work[i, i])
        for c in range(0, work.shape[1], LANES):
            row = sign * load(work, (i, c))
            store(work, (i, c), row * load(upper, (i, c)) if c < upper.shape[1] else row)


@jit_inner
def _observe(work: Array, f: Array, p: int, top: Array, seen: bool) -> float:
    """√q for this step. If y was seen, Givens rotations move [√q·gain′, c′] into `top`."""
    q, sd = 1.0, 1.0
    for c in range(0, len(top), LANES):
        store(top, (c,), zeros())
    for i in range(p - 1, -1, -1):
        weight = 0.0
        for j in range(np.uint64(i), np.uint64(p)):
            weight += work[i, j] * f[j]
        q += weight * weight
        grown = math.sqrt(q)
        if seen:
            cos, sin = sd / grown, weight / grown
            for c in range(i - i % LANES, len(top), LANES):
                above, below = load(top, (c,)), load(work, (i, c))
                store(top, (c,), cos * above + sin * below)
                store(work, (i, c), cos * below - sin * above)
        sd = grown
    return sd


@jit_inner
def _settled(roots: Array, now: int, last: int, earlier: int) -> bool:
    for j in range(roots.shape[1]):
        largest = 0.0
        for i in range(j + 1):
            largest = max(largest, abs(roots[now, i, j]))
        allowed = SETTLED * largest
        for i in range(j + 1):
            if i == j:
                allowed = min(allowed, SETTLED_DIAGONAL * roots[now, j, j])
            for other in (last, earlier):
                if not abs(roots[now, i, j] - roots[other, i, j]) <= allowed:
                    return False
    return True


@jit_inner
def _keep(work: Array, column: int, stack: Array, k: int, first: int) -> None:
    """Copy the block of `work` that starts at a column into stack[k, first:]."""
    for i in range(stack.shape[1] - first):
        for c in range(0, stack.shape[2], LANES):
            store(stack, (k, first + i, c), load(work, (i, column + c)))


@jit_inner
def _column_squares(roots: Array, k: int, squares: Array, row: int) -> None:
    for c in range(0, roots.shape[2], LANES):
        total = zeros()
        for i in range(min(c + LANES, roots.shape[1])):
            total = total + load(roots, (k, i, c)) * load(roots, (k, i, c))
        store(squares, (row, c), total)


@jit
def _step_rows(
    drift: Array, odds: float, places: Indices, height: int, width: int, linked: bool
) -> Array:
    """What every step of a system starts from: the drift's rows, and the old u beside TG′."""
    (r, p), rows = drift.shape, np.zeros((height, width * (1 + linked)))
    stretch = math.hypot(1.0, odds)
    for i in range(r):
        for j in range(p):
            rows[places[p + i], j] = drift[i, j]
    for i in range(p * linked):
        rows[places[i], width + i] = 1 / stretch
        if odds > 0:
            rows[places[p + r + i], width + i] = odds / stretch
    return rows


@jit
def forward(
    G: Array,
    drift: Array,
    inflation: Array,
    overall: Array,
    which: Indices,
    F: Array,
    repeats: Mask,
    y: Array,
    mean: Array,
    root: Array,
    linked: bool,
) -> tuple[Array, Array, Array, Array, Array, Array, Indices]:
    """The compiled Kalman filter, with the arguments and results of `loops.forward`."""
    n, p, width = len(y), len(mean), padded(len(mean))
    height = p * (1 + inflation.shape[1]) + drift.shape[1]
    means, forecasts, sds = np.empty((n, p)), np.empty(n), np.empty(n)
    roots, squares = np.empty((n + 1, p, width)), np.empty((n + 1, width))
    links, index = np.empty((n + 1, 1 + height, width * linked)), np.empty(n, dtype=np.intp)
    work, top = np.empty((height, width * (1 + linked))), np.zeros(width * (1 + linked))
    upper, scratch, f, ahead = _upper_mask(p), np.empty(height), np.empty(p), np.empty(width)
    _keep(_widened(root), 0, roots, 0, 0)
    mean, k, run, settled, sd, s = mean.copy(), 0, 0, False, 1.0, -1
    for t in range(n):
        seen = not math.isnan(y[t])
        if which[t] != s:
            s = which[t]
            places, ends, moved = _staircase(G[s], drift[s], inflation[s])
            widths = width + moved * linked
            start = _step_rows(drift[s], overall[s], places, height, width, linked)
            transition, blocks = _widened(G[s].T.copy()), _widened(inflation[s])
            stretched = _widened(math.hypot(1.0, overall[s]) * G[s].T.copy())
        if not repeats[t]:
            run, settled = -1, False
            for j in range(p):
                f[j] = F[min(t, len(F) - 1), j]
        if not settled:
            _copy(start, work)
            _predict(roots, k, stretched, blocks, places, work)
            _triangularize(work, ends, widths, scratch)
            _tidy(work, upper)
            sd, k, run = _observe(work, f, p, top, seen), k + 1, run + 1
            _keep(work, 0, roots, k, 0)
            _column_squares(roots, k, squares, k)
            if linked:
                _keep(work, width, links, k, 1)
                for c in range(0, width, LANES):
                    store(links, (k, 0, c), load(top, (width + c,)))
            settled = run > 0 and run % WINDOW == 0 and _settled(roots, k, k - 1, k - WINDOW)
        for c in range(0, width, LANES):
            total = zeros()
            for m in range(p):
                total = total + mean[m] * load(transition, (m, c))
            store(ahead, (c,), total)
        forecast = 0.0
        for j in range(p):
            forecast += f[j] * ahead[j]
        error = (y[t] - forecast) * (1 / sd) if seen else 0.0
        for j in range(p):
            mean[j] = means[t, j] = ahead[j] + top[j] * error
        forecasts[t], sds[t], index[t] = forecast, sd, k - 1
    kept = slice(1, k + 1)
    return means, forecasts, sds, roots[kept], squares[kept], links[kept], index


@jit_inner
def _product(left: Array, a: int, right: Array, b: int, first: int, target: Array, k: int) -> None:
    """The first p rows of target[k] become left[a] @ right[b, first:], for a triangular left[a]."""
    p = left.shape[1]
    for i in range(p):
        for c in range(0, right.shape[2], LANES):
            row = zeros()
            for m in range(np.uint64(i), np.uint64(p)):
                row = row + left[a, i, m] * load(right, (b, first + np.int64(m), c))
            store(target, (k, i, c), row)


@jit_inner
def _factor_by_gram(rows: Array, upper: Array, roots: Array, k: int, squares: Array) -> bool:
    """The factor of rows′rows by Cholesky, in half of QR's time, unless that would cost digits."""
    p, width = upper.shape
    for i in range(p):
        for c in range(0, width, LANES):
            total = zeros()
            if c + LANES > i:
                for m in range(np.uint64(len(rows))):
                    total = total + rows[m, i] * load(rows, (m, c))
            store(roots, (k, i, c), total)
        squares[i] = roots[k, i, i]
    for i in range(p):
        if not roots[k, i, i] > _SAFE_PIVOT * squares[i] + 1e-290:
            return False
        scale = 1 / math.sqrt(roots[k, i, i])
        for c in range(i - i % LANES, width, LANES):
            row = scale * load(roots, (k, i, c)) * load(upper, (i, c))
            store(roots, (k, i, c), row)
            for m in range(np.uint64(i + 1), np.uint64(min(c + LANES, p))):
                store(roots, (k, m, c), load(roots, (k, m, c)) - roots[k, i, m] * row)
    return True


@jit
def backward(
    filtered: Array,
    factors: Array,
    links: Array,
    which: Indices,
    errors: Array,
    shift: Array,
    root: Array,
    rooted: bool,
) -> tuple[Array, Array, Array, Indices, Array, Array]:
    """The compiled smoother, with the arguments and results of `loops.backward`."""
    (n, p), height, width = filtered.shape, links.shape[1] - 1, links.shape[2]
    means, index = np.empty((n, p)), np.empty(n, dtype=np.intp)
    roots, squares = np.empty((n if rooted else 1, p, width)), np.empty((n, width))
    inner, rows = np.empty((WINDOW + 1, p, width)), np.empty((1, height, width))  # inner is a ring
    work, upper, scratch = rows[0], _upper_mask(p), np.empty(height)
    ends, widths, shift = np.full(p, height), np.full(p, width), shift.copy()
    correction, earlier = np.empty(width), np.empty(width)
    _keep(_widened(root), 0, inner, 0, 0)
    k, now, run, settled, g = -1, 0, 0, False, -1
    for t in range(n - 1, -1, -1):
        if which[t] != g:
            g, run, settled = which[t], -1, False
        if not settled:
            k, run, last, now = k + 1, run + 1, now, (now + 1) % len(inner)
            _product(inner, last, factors, g, 0, roots, k * rooted)
            _column_squares(roots, k * rooted, squares, k)
            _product(inner, last, links, g, 1, rows, 0)
            for i in range(p, height):
                for c in range(0, width, LANES):
                    store(work, (i, c), load(links, (g, 1 + i, c)))
            if not _factor_by_gram(work, upper, inner, now, scratch):
                _triangularize(work, ends, widths, scratch)
                _tidy(work, upper)
                _keep(work, 0, inner, now, 0)
            oldest = (now + 1) % len(inner)
            settled = run > 0 and run % WINDOW == 0 and _settled(inner, now, last, oldest)
        for c in range(0, width, LANES):
            pull, before = zeros(), errors[t] * load(links, (g, 0, c))
            for i in range(p):
                pull = pull + shift[i] * load(factors, (g, i, c))
                before = before + shift[i] * load(links, (g, 1 + i, c))
            store(correction, (c,), pull)
            store(earlier, (c,), before)
        for j in range(p):
            means[t, j], shift[j] = filtered[t, j] + correction[j], earlier[j]
        index[t] = k
    return (
        means,
        roots[: (k + 1) * rooted],
        squares[: k + 1],
        index,
        shift,
        inner[now, :, :p].copy(),
    )
