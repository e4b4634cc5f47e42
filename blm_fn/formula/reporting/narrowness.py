"""Whether the residuals of a fit by least squares show that an interval is much too narrow.

A coefficient's error is Σuᵢ, with uᵢ = gᵢεᵢ for its row g of (X′X)⁻¹X′. The model puts its variance
at s²Σgᵢ². The residuals put it at Σuᵢ², and add 2Σuᵢuᵢ₊₁ if neighbours are alike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Mask
from blm_fn.engine import State, mean_of
from blm_fn.linalg import triangular

_TOO_NARROW = 1.25
"""The ratio of standard errors that is worth a word."""

_OF_VARIANCES, _OF_NEIGHBOURS = 0.04, 0.005
"""The chance of each false alarm, over all the coefficients, is at most about this."""

_MOST_ENTRIES = 2**16
"""Of X, that are read. Past that, rows are taken at even steps."""


class Narrowness(NamedTuple):
    """The worst of some coefficients."""

    column: int
    ratio: float  # of its standard errors
    by_neighbours: bool  # or else by unequal variances


def _dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ci,ci->c", a, b))


def _by_variances(g: Array, e: Array) -> tuple[Array, Mask]:
    """For residuals of unit size: each ratio of variances, and whether chance is ruled out."""
    squares = g**2
    expected = squares.sum(axis=1)
    dfs = expected**2 / _dots(squares, squares)
    ratios = squares @ e**2 / expected
    return ratios, special.chdtrc(dfs, dfs * ratios) < _OF_VARIANCES / len(g)


def _by_neighbours(u: Array, u_next: Array) -> tuple[Array, Mask]:
    """The further factor 1 + 2ρ from neighbours' correlation, and whether chance is ruled out."""
    pairs = u * u_next
    sums = pairs.sum(axis=1)
    is_sure = special.ndtr(-sums / np.sqrt(_dots(pairs, pairs))) < _OF_NEIGHBOURS / len(u)
    return 1 + 2 * sums / np.sqrt(_dots(u, u) * _dots(u_next, u_next)), is_sure


def narrowness(
    state: State, X: Array, y: Array, weights: Array, columns: list[int]
) -> Narrowness | None:
    """None if the intervals of all these columns will do."""
    n, p = X.shape
    if not columns or n < p + 2:
        return None
    R = state.factor.R
    picks = np.zeros((p, len(columns)))
    picks[columns, range(len(columns))] = 1.0
    loadings = triangular.solve(R, picks, transposed=True)
    inverse = triangular.solve(R, loadings / triangular.column_norms(loadings))
    directions = np.column_stack([inverse, mean_of(state)])

    def parts(rows: slice) -> tuple[Array, Array]:
        roots = np.sqrt(weights[rows])
        products = directions.T @ X[rows].T
        return products[:-1] * roots, (y[rows] - products[-1]) * roots

    step = X.size // _MOST_ENTRIES + 1
    g, e = parts(slice(0, n, step))
    g_next, e_next = (g[:, 1:], e[1:]) if step == 1 else parts(slice(1, n, step))
    with np.errstate(all="ignore"):
        unit = np.sqrt(e @ e / np.count_nonzero(weights[::step]))
        ratios, are_unequal = _by_variances(g, e / unit)
        further, are_alike = _by_neighbours(
            (g * (e / unit))[:, : len(e_next)], g_next * (e_next / unit)
        )
    rises = np.diff(y[::step])
    is_sorted = (rises >= 0).all() or (rises <= 0).all()  # which alone makes neighbours alike
    found = np.where([are_unequal, are_alike & ~is_sorted], [ratios, ratios * further], 0.0)
    by_neighbours, worst = divmod(int(np.argmax(found)), len(columns))
    if found.max() <= _TOO_NARROW**2:
        return None
    return Narrowness(columns[worst], float(np.sqrt(found.max())), bool(by_neighbours))
