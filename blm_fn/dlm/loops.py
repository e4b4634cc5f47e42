"""The square-root recursions over one segment, in numpy. `compiled` has the same two loops.

A state is θ = mean + T′u, with T upper triangular and u standard normal in units of 1/λ. T does not
depend on y, so while the steps repeat it settles, and from then on one factor serves. The loops
return their distinct factors with an index that gives each step its own.

A step of the filter is a rotation, which also links the old u to the new one:

    uₜ₋₁ = c·εₜ + A′uₜ + B′ξ

Here εₜ is the standardised forecast error, and ξ is independent of all that follows. A *link* is
the rows [c′; A; B]. Smoothing follows the links back. It inverts nothing and never amplifies an
error in u, whereas the textbook gain CG′R⁻¹ does both.
"""

from __future__ import annotations

import importlib
import math
import sys
from typing import Any

import numpy as np
from scipy.linalg import lapack

from blm_fn._record import Array, Indices, Mask
from blm_fn.linalg import triangular

_VAGUE = 1e3
"""Past this forecast sd, in units of the noise, a step's rows are too unequal for a plain QR."""

WINDOW = 32
"""A factor has settled if it equals both the last one and the one this many steps back."""

SETTLED = 2e-14
"""Equal means to within this fraction of the largest entry in the column, ..."""

SETTLED_DIAGONAL = 1e-11
"""... and on the diagonal, which may be far smaller, to within this fraction of itself."""


def fastest() -> Any:
    """The compiled loops if numba is installed and not switched off, else this module."""
    try:
        import numba
    except ImportError:
        return sys.modules[__name__]
    if numba.config.DISABLE_JIT:  # the vector instructions of `compiled` do not run as Python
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


def _variances(roots: Array) -> Array:
    squares: Array = np.einsum("kij,kij->kj", roots, roots)
    return squares


def _rotate(packed: Array, tau: Array, link: Array) -> None:
    """Apply the Q′ of a QR factorisation to `link`, in place."""
    if link.size:
        link[:] = lapack.dormqr("L", "T", packed, tau, link, 32 * link.shape[1])[0]


def _graded_factor(rows: Array, link: Array) -> Array:
    """`triangularize_graded(rows)`, with the same rotation applied to `link`."""
    pivots = lapack.dgetrf(rows)[1]
    packed, tau, *_ = lapack.dgeqrf(lapack.dlaswp(rows, pivots))
    if link.size:
        link[:] = lapack.dlaswp(link, pivots)
    _rotate(packed, tau, link)
    factor: Array = np.triu(packed[: rows.shape[1]])
    return factor


def _with_positive_diagonals(roots: Array, links: Array) -> None:
    """Choose the signs of each u, so that a settled factor is its own predecessor."""
    signs = np.where(np.diagonal(roots, axis1=1, axis2=2) < 0, -1.0, 1.0)
    roots *= signs[:, :, None]
    if links.size:
        links[:, 1 : 1 + signs.shape[1]] *= signs[:, :, None]
        links[1:] *= signs[:-1, None, :]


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
    """Filter. Returns the means, forecasts and their sds; factors, variances, links; and the index.

    `repeats[t]` says that step t has the system, F and missingness of step t − 1. One QR does a
    whole step: with M′M = GCG′ + W, the factor of [[1, 0], [MF, M]] is [[√q, √q·gain′], [0, T]].
    The links are empty unless `linked`, which changes no bit of the other results.
    """
    (n,), p, blocks = y.shape, len(mean), inflation.shape[1]
    means, forecasts, sds = np.empty((n, p)), np.empty(n), np.empty(n)
    rows = np.zeros((1 + p * (1 + blocks) + drift.shape[1], p + 1))
    roots, links = np.empty((n, p, p)), np.empty((n, len(rows), p if linked else 0))
    rows[0, 0], M, upper = 1.0, rows[1:, 1:], np.triu(np.ones((p, p)))
    moved, inflated = M[:p], M[p : p * (1 + blocks)].reshape(blocks, p, p)
    index, link = np.empty(n, dtype=np.intp), np.empty((len(rows), 0))
    k, run, settled, system = -1, 0, False, -1
    steps = zip(which.tolist(), repeats.tolist(), y.tolist(), strict=True)
    for t, (current, repeat, value) in enumerate(steps):
        if current != system:
            system, G_t, D = current, G[current], inflation[current][:, None]
            M[p * (1 + blocks) :] = drift[system]
            # Rows TG′ and odds·TG′ are merged here, exactly. Rounding would leave a trace of the
            # second that a vague state magnifies.
            stretch = math.hypot(1, odds := overall[system])
            transition = stretch * G_t.T
            old_u = (np.eye(len(rows), p, -1) + odds * np.eye(len(rows), p, -1 - p)) / stretch
        if not repeat:
            run, settled, f = -1, False, F[t % len(F)]
        if not settled:
            np.matmul(root, transition, out=moved)
            if blocks:
                np.multiply(moved, D, out=inflated)
            np.matmul(M, f, out=rows[1:, 0])
            k, run = k + 1, run + 1
            if linked:
                links[k], link = old_u, links[k]
            if value != value:
                sd, roots[k] = np.linalg.norm(rows[:, 0]), _graded_factor(M, link[1:])
            else:
                packed, tau, _, _ = lapack.dgeqrf(rows)
                if abs(packed[0, 0]) > _VAGUE:  # merge the state's rows, then let them lead
                    T = _graded_factor(M, link[1:])
                    packed = _graded_factor(np.vstack([rows[0], np.c_[T @ f, T]]), link[: p + 1])
                elif linked:
                    _rotate(packed, tau, link)
                np.multiply(packed[1 : p + 1, 1:], upper, out=roots[k])
                sd, gain = abs(packed[0, 0]), packed[0, 1:] / packed[0, 0]
                if linked:
                    link[0] *= np.sign(packed[0, 0])
            root, settled = roots[k], _settled(roots, k, run)
        mean = G_t.dot(mean)
        forecast = f.dot(mean)
        if value == value:
            mean += gain * (value - forecast)
        means[t], forecasts[t], sds[t], index[t] = mean, forecast, sd, k
    roots, links = roots[: k + 1], links[: k + 1]
    _with_positive_diagonals(roots, links)
    return means, forecasts, sds, roots, _variances(roots), links, index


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
    """Smooth, given that the last step's u has mean `shift` and the covariance factor `root`.

    Returns the states' means, factors (if `rooted`), variances and index; then `shift` and `root`
    for the u before the segment.
    """
    n, p = filtered.shape
    means, index = np.empty((n, p)), np.empty(n, dtype=np.intp)
    roots, inner = np.empty((2, n, p, p))
    k, run, settled, current = -1, 0, False, -1
    for t in range(n - 1, -1, -1):
        if which[t] != current:
            current, run, settled = which[t], -1, False
            T, c, A, B = factors[current], *np.split(links[current], [1, 1 + p])
        if not settled:
            k, run = k + 1, run + 1
            roots[k] = root @ T
            inner[k] = root = triangular.triangularize_graded(np.vstack([root @ A, B]))
            settled = _settled(inner, k, run)
        means[t], index[t] = filtered[t] + shift.dot(T), k
        shift = errors[t] * c[0] + shift.dot(A)
    return means, roots[: (k + 1) * rooted], _variances(roots[: k + 1]), index, shift, root
