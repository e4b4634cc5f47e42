"""Vecchia's Σ: each observation is conditioned on a few earlier neighbours alone.

    f(y) = Π f(yᵢ | y at i's neighbours)

That is a Gaussian law with a sparse whitener, so all of the core's algebra holds for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn._threads import in_threads
from blm_fn.errors import InputError, NumericalError
from blm_fn.gp.kernels import BLOCK_ENTRIES, Kernel
from blm_fn.gp.neighbours import Graph
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import SINGULAR, unexplained
from blm_fn.linalg.sequential import Regressions, Sequential, packed_columns, regressions

Tick = Callable[[int], object]
_T = TypeVar("_T")

_BLOCK_PAIRS, _FEWEST_IN_BLOCK = 2**19, 128
_MOST_LINKS, _MOST_WORK = 250_000_000, 1e13
"""Limits on points × neighbours, and on points × neighbours³."""

_INDEFINITE = 1e-3
"""A conditional variance this far below 0, in units of k(0), is not rounding."""


def afford(points: int, neighbours: int) -> None:
    """Refuse work that is too large, before it starts."""
    what = f"{points:,} points with {neighbours:,} neighbours each"
    remedy = "Use fewer of either."
    scalars.afford(points * neighbours, what, remedy, _MOST_LINKS)
    if points * neighbours**3 > _MOST_WORK:
        raise InputError(
            f"{what} would take too long: the limit on points × neighbours³ is {_MOST_WORK:g}. "
            f"{remedy}"
        )


def by_blocks(work: Callable[[slice], _T], points: int, neighbours: int) -> Iterator[_T]:
    """Do some work on each stretch of points whose small matrices fit in the cache together.

    Long work is shared among threads. The results come in order, and do not depend on that.
    """
    pairs = (neighbours + 1) ** 2 // 2 + 1
    step = max(_BLOCK_PAIRS // pairs, min(_FEWEST_IN_BLOCK, 16 * _BLOCK_PAIRS // pairs), 1)
    blocks = [slice(start, start + step) for start in range(0, points, step)]
    return in_threads(work, blocks)


def lags(sets: Array) -> Array:
    """The differences within sets of points, (size, count, d), as the rows of packed triangles."""
    size, count, dimension = sets.shape
    result = np.empty((size * (size - 1) // 2, count, dimension))
    for j, column in enumerate(packed_columns(size)):
        np.subtract(sets[j + 1 :], sets[j], out=result[column])
    return result.reshape(-1, dimension)


def at_lags(kernel: Kernel, differences: Array) -> Array:
    """The kernel at each of some differences. It is stationary, so nothing else matters."""
    values = np.empty(len(differences))
    origin = np.zeros((1, differences.shape[1]))
    for start in range(0, len(values), BLOCK_ENTRIES):
        part = slice(start, start + BLOCK_ENTRIES)
        values[part] = kernel._matrix(origin, differences[part])[0]
    return values


def not_definite() -> NumericalError:
    """The error for a kernel that is not a covariance."""
    return NumericalError(
        "The kernel gives a point a negative variance, so it is not positive definite in "
        "this dimension, or is nearly singular. Use another kernel, or add a nugget."
    )


class Conditionals(NamedTuple):
    """For each of some sets of points, the law of the last given the others."""

    fits: Regressions
    coefficients: Array  # (size − 1, count)
    variances: Array  # (count,)


def conditionals(
    kernel: Kernel, differences: Array, noise: Array, redundant: float = SINGULAR
) -> Conditionals:
    """The law of each set's last point given the others, from the sets' `lags`.

    `noise` is the points' noise, (size, count), which is inf for an absent point.
    A neighbour is passed over if the nearer ones leave less than `redundant` of its variance.
    """
    variance = kernel._variance()
    size, count = noise.shape
    packed = at_lags(kernel, differences).reshape(-1, count)
    fits = regressions(variance + noise, packed, redundant * variance)
    if fits.pivots.min() < -_INDEFINITE * variance:
        raise not_definite()
    whole = variance + noise[-1]
    left = unexplained(whole, whole - fits.pivots[-1], size)
    return Conditionals(fits, fits.coefficients(), np.where(left > 0, fits.pivots[-1], 0.0))


def gathered(points: Array, noise: Array, columns: Indices) -> tuple[Array, Array]:
    """The arguments of `conditionals` for some rows of a graph."""
    members = np.ascontiguousarray(columns.T)
    variances = noise[members]
    variances[:-1][members[:-1] == members[-1]] = np.inf
    return lags(points.take(members, axis=0)), variances


def sequential(
    kernel: Kernel,
    points: Array,
    noise: Array,
    graph: Graph,
    tick: Tick = lambda _: None,
    redundant: float = SINGULAR,
) -> Sequential:
    """The covariance that a graph makes of kernel + diag(noise)."""
    n, size = graph.columns.shape
    entries = np.ones((n, size))
    variances = np.empty(n)

    def fill(rows: slice) -> int:
        laws = conditionals(kernel, *gathered(points, noise, graph.columns[rows]), redundant)
        entries[rows, :-1] = -laws.coefficients.T
        variances[rows] = laws.variances
        return len(laws.variances)

    for done in by_blocks(fill, n, size - 1):
        tick(done)
    return Sequential(*graph, entries, np.sqrt(variances), kernel._variance() + noise)


def least_eigenvalues(covariance: Sequential) -> Array:
    """For each row, a bound from above on the least eigenvalue of Σ."""
    lengths = np.einsum("ij,ij->i", covariance.entries, covariance.entries)
    return np.asarray(covariance.sds**2 / lengths)
