"""The square-root recursions over one segment, in numpy. `compiled` has the same three loops.

A covariance is C = T′T with T upper triangular, in units of 1/λ. It does not depend on y, so
while the steps repeat it settles, and from then on one factor serves. The loops return their
distinct factors with an index that gives each step its own.
"""

import importlib
import sys
from typing import Any

import numpy as np
from scipy.linalg import lapack

from blm_fn._record import Array, Indices, Mask
from blm_fn.linalg import triangular

WINDOW = 32
"""A factor has settled if it equals both the last one and the one this many steps back."""

SETTLED = 2e-14
SETTLED_DIAGONAL = 1e-11


def fastest() -> Any:
    """The compiled loops if numba is installed, else this module."""
    try:
        import numba  # noqa: F401
    except ImportError:
        return sys.modules[__name__]
    return importlib.import_module("blm_fn.dlm.compiled")


def _settled(roots: Array, k: int, repeats: int) -> bool:
    if repeats < WINDOW or repeats % WINDOW:
        return False
    now = np.abs(roots[k])
    allowed = np.tile(SETTLED * now.max(axis=0), (len(now), 1))
    np.fill_diagonal(allowed, np.minimum(allowed.diagonal(), SETTLED_DIAGONAL * now.diagonal()))
    signed = [T * np.sign(T.diagonal())[:, None] for T in roots[[k, k - 1, k - WINDOW]]]
    return all((np.abs(signed[0] - T) <= allowed).all() for T in signed[1:])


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
    """Filter. Returns the means, each forecast and its scale-free sd, the factors and the index.

    `repeats[t]` says that step t has the system, F and missingness of step t − 1. One QR does a
    whole step: with M′M = GCG′ + W, the factor of [[1, 0], [MF, M]] is [[√q, √q·gain′], [0, T]].
    """
    (n,), p, blocks = y.shape, len(mean), inflation.shape[1]
    means, forecasts, sds = np.empty((n, p)), np.empty(n), np.empty(n)
    roots, index = np.empty((n, p, p)), np.empty(n, dtype=np.intp)
    rows = np.zeros((1 + p * (1 + blocks) + drift.shape[1], p + 1))
    rows[0, 0], M, upper = 1.0, rows[1:, 1:], np.triu(np.ones((p, p)))
    moved, inflated = M[:p], M[p : p * (1 + blocks)].reshape(blocks, p, p)
    k, run, settled, system = -1, 0, False, -1
    steps = zip(which.tolist(), repeats.tolist(), y.tolist(), strict=True)
    for t, (current, repeat, value) in enumerate(steps):
        if current != system:
            system, G_t, D = current, G[current], inflation[current][:, None]
            M[p * (1 + blocks) :] = drift[system]
        if not repeat:
            run, settled, f = -1, False, F[t % len(F)]
        if not settled:
            np.matmul(root, G_t.T, out=moved)
            if blocks:
                np.multiply(moved, D, out=inflated)
            np.matmul(M, f, out=rows[1:, 0])
            k, run = k + 1, run + 1
            if value != value:
                sd, roots[k] = np.linalg.norm(rows[:, 0]), triangular.triangularize_graded(M)
            else:
                packed = lapack.dgeqrf(rows)[0]
                if abs(packed[0, 0]) > 1e3:  # a vague state: merge its rows, then let them lead
                    T = triangular.triangularize_graded(M)
                    packed = triangular.triangularize_graded(np.vstack([rows[0], np.c_[T @ f, T]]))
                np.multiply(packed[1 : p + 1, 1:], upper, out=roots[k])
                sd, gain = abs(packed[0, 0]), packed[0, 1:] / packed[0, 0]
            root, settled = roots[k], _settled(roots, k, run)
        mean = G_t.dot(mean)
        forecast = f.dot(mean)
        if value == value:
            mean += gain * (value - forecast)
        means[t], forecasts[t], sds[t], index[t] = mean, forecast, sd, k
    return means, forecasts, sds, roots[: k + 1], index


def reverse(
    G: Array, drift: Array, inflation: Array, which: Indices, roots: Array
) -> tuple[Array, Array]:
    """θₜ | θₜ₊₁ ~ N(mₜ + J(θₜ₊₁ − Gmₜ), B′B): returns J′ and B for each factor and next system."""
    p = roots.shape[1]
    gains, residuals = np.empty_like(roots), np.empty_like(roots)
    rows = np.zeros((p * (1 + inflation.shape[1]) + drift.shape[1], 2 * p))
    for k, (system, root) in enumerate(zip(which, roots, strict=True)):
        moved = root @ G[system].T
        rows[:, :p] = np.vstack([moved, *(moved * inflation[system][:, None]), drift[system]])
        rows[:p, p:] = root
        T = triangular.triangularize_graded(rows)
        gains[k], residuals[k] = triangular.solve(T[:p, :p], T[:p, p:]), T[p:, p:]
    return gains, residuals


def backward(
    gains: Array,
    residuals: Array,
    which: Indices,
    filtered: Array,
    predicted: Array,
    mean: Array,
    root: Array,
) -> tuple[Array, Array, Indices]:
    """Smooth back from the step after the segment. Returns the means, the factors and the index."""
    n, p = filtered.shape
    means, roots, index = np.empty((n, p)), np.empty((n, p, p)), np.empty(n, dtype=np.intp)
    k, run, settled, gain = -1, 0, False, -1
    for t in range(n - 1, -1, -1):
        if which[t] != gain:
            gain, run, settled = which[t], -1, False
        if not settled:
            k, run = k + 1, run + 1
            roots[k] = root = triangular.triangularize_graded(
                np.vstack([root @ gains[gain], residuals[gain]])
            )
            settled = _settled(roots, k, run)
        mean = filtered[t] + (mean - predicted[t]).dot(gains[gain])
        means[t], index[t] = mean, k
    return means, roots[: k + 1], index
