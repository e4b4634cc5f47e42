"""Iterative refinement: the mean and βₙ as exact arithmetic would give them.

Short, well-conditioned data first get one pass at 73 bits, which is accepted if its error bound is
below the last digit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from blm_fn._record import EPS, Array
from blm_fn.engine.factor import Conditioning, Factor
from blm_fn.engine.rows import Rows
from blm_fn.engine.summary import LONG_DATA
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.compensated import Pair

_MOST_PASSES = 30
_RESOLUTION = 2.0**-96
"""What the compensated products can resolve, relative to their terms."""


class Minimum(NamedTuple):
    """θₙ = high + low, and the root of the sum of squares there."""

    high: Array
    low: Array
    rho: float


def _data_part(rows: Rows, theta: Pair) -> tuple[Pair, float]:
    """X′Σ⁻¹r and √(r′Σ⁻¹r), for r = y − Xθ."""
    if rows.independent:
        return compensated.gradient(rows.y, rows.X, theta)
    high, low = (part[:, None] for part in compensated.residual(rows.y, rows.X, theta))
    solved = rows.covariance.solve(high)[:, 0], rows.covariance.solve(low)[:, 0]
    size = blas.dnrm2(rows.covariance.whiten(high)[:, 0])
    return compensated.transposed_product(rows.X, solved), size


def _prior_part(prior: Factor, theta: Pair) -> tuple[Pair, float]:
    """R′r and √(r′r + ρ²) for the prior's factor, where r = z − R(θ − origin)."""
    high, low = compensated.two_sum(theta[0], -prior.origin)
    if not triangular.is_diagonal(prior.R):
        gradient, size = compensated.gradient(prior.z, prior.R, (high, low + theta[1]))
        return gradient, math.hypot(size, prior.rho)
    roots = prior.R.diagonal()
    product, error = compensated.two_product(roots, high)
    high, low = compensated.total(np.array([prior.z, -product, -error - roots * (low + theta[1])]))
    product, error = compensated.two_product(roots, high)
    return (product, error + roots * low), math.hypot(blas.dnrm2(high), prior.rho)


def good_enough(posterior: Factor, state: Conditioning, error: float, n: int) -> bool:
    """Whether an error of this size, measured as ‖R·δθ‖, leaves about 12 digits everywhere.

    A coefficient smaller than its standard error is measured against that.
    """
    if math.isinf(error):
        return False
    error += EPS * blas.dnrm2(posterior.z)
    theta = posterior.origin + triangular.solve(posterior.R, posterior.z)
    sizes = np.abs(theta) * state.lengths / state.inflations
    yardstick = np.maximum(sizes, posterior.rho / math.sqrt(n))
    return bool(error <= 1e-13 * posterior.rho and error <= 1e-12 * yardstick.min())


def _stacked(prior: Factor, rows: Rows) -> tuple[Array, Pair]:
    """X′ and y, with the prior's rows after the data's."""
    if not prior.triangle.any():
        return rows.X.T.copy(), (rows.y, np.zeros(1))
    n, p = rows.X.shape
    high = prior.triangle[:, -1]
    low = np.zeros_like(high)
    if prior.origin.any():
        high, low = compensated.residual(high, prior.triangle[:, :-1], (-prior.origin, low[:p]))
    columns = np.concatenate([rows.X.T, prior.triangle[:, :-1].T], axis=1)
    return columns, (np.concatenate([rows.y, high]), np.concatenate([np.zeros(n), low]))


def _quick_pass(
    prior: Factor, rows: Rows, R: Array, theta: Array, state: Conditioning, rate: float
) -> Minimum | None:
    """One refinement pass with 20 extra bits; None if, rarely, the last digit is still unsure."""
    theta, gradient, size = compensated.quick_gradient(*_stacked(prior, rows), theta, state.lengths)
    w = blas.dtrsv(R, gradient, trans=1)
    error = blas.dnrm2(w)
    terms = np.abs(theta * state.lengths)
    # Each row's rounding is on the scale of its terms, and they average out over the rows.
    blur = EPS * 2.0**-compensated.QUICK_BITS * (blas.dasum(terms) + size * state.number)
    doubt = 4 * blur + rate * error
    if error > 1e-3 * size or doubt > EPS * size:
        return None
    if doubt > EPS / 4 * (terms / state.inflations).min():
        return None
    rho = math.sqrt(size - error) * math.sqrt(size + error)
    return Minimum(*compensated.two_sum(theta, blas.dtrsv(R, w)), rho)


def refine(prior: Factor, rows: Rows, posterior: Factor, state: Conditioning) -> Minimum:
    """Correct the minimum of a full-rank `posterior` against the rows that it came from.

    Each pass solves R′R·δ = X′Σ⁻¹r with r and the product to 100 bits, and shrinks ‖R·error‖ by
    about the scaled condition number of R times the rounding unit.
    """
    R = np.asfortranarray(posterior.R)
    lengths, spread = state
    rate = max(16 * EPS * state.number, 1e-11)
    step = blas.dtrsv(R, posterior.z)
    short = rows.X.size < LONG_DATA
    if short and rows.independent and len(rows.y) > len(R):
        quick = _quick_pass(prior, rows, R, posterior.origin + step, state, rate)
        if quick is not None:
            return quick
    theta = compensated.two_sum(posterior.origin, step)
    floor = _RESOLUTION * blas.dnrm2(lengths * theta[0])
    previous = math.inf
    wanted = EPS / 4 if short else 1e-13
    for _ in range(_MOST_PASSES):
        data, data_size = _data_part(rows, theta)
        from_prior, prior_size = _prior_part(prior, theta)
        gradient = compensated.total(np.array([*data, *from_prior]))[0]
        w = triangular.solve(R, gradient, transposed=True)
        error = blas.dnrm2(w)
        size = math.hypot(data_size, prior_size)
        theta = compensated.two_sum(theta[0], theta[1] + triangular.solve(R, w))
        settled = (rate * error * spread <= wanted * lengths * np.abs(theta[0])).all()
        if (settled and error <= 1e-3 * size) or error <= floor or error >= previous:
            break
        previous = error
    rho = math.sqrt(max(size - error, 0.0)) * math.sqrt(size + error)
    return Minimum(*theta, rho if rho > floor else 0.0)
