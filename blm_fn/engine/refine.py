"""Iterative refinement: the mean and βₙ as exact arithmetic would give them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from blm_fn._record import EPS, Array
from blm_fn.engine.factor import Factor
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
    """The same for the prior's rows."""
    if not prior.R.any():
        return (np.zeros(len(prior.origin)),) * 2, blas.dnrm2(prior.triangle[:, -1])
    high, low = compensated.two_sum(theta[0], -prior.origin)
    gradient, size = compensated.gradient(prior.z, prior.R, (high, low + theta[1]))
    return gradient, math.hypot(size, prior.rho)


def good_enough(posterior: Factor, error: float, n: int) -> bool:
    """Whether an error of this size, measured as ‖R·δθ‖, leaves about 12 digits everywhere.

    A coefficient smaller than its standard error is measured against that.
    """
    if math.isinf(error):
        return False
    error += EPS * blas.dnrm2(posterior.z)
    spread = triangular.column_norms(triangular.invert(posterior.R).T)
    theta = posterior.origin + triangular.solve(posterior.R, posterior.z)
    yardstick = np.maximum(np.abs(theta) / spread, posterior.rho / math.sqrt(n))
    return bool(error <= 1e-13 * posterior.rho and error <= 1e-12 * yardstick.min())


def refine(prior: Factor, rows: Rows, posterior: Factor) -> Minimum:
    """Correct the minimum of a full-rank `posterior` against the rows that it came from.

    Each pass solves R′R·δ = X′Σ⁻¹r with r and the product to 100 bits, and shrinks ‖R·error‖ by
    about the scaled condition number of R times the rounding unit.
    """
    R = np.asfortranarray(posterior.R)
    lengths = triangular.column_norms(R)
    spread = triangular.column_norms(triangular.invert(R / lengths).T)
    rate = max(16 * EPS * blas.dnrm2(spread), 1e-11)
    theta = compensated.two_sum(posterior.origin, triangular.solve(R, posterior.z))
    floor = _RESOLUTION * blas.dnrm2(lengths * theta[0])
    previous, wanted = math.inf, EPS / 4 if rows.X.size < LONG_DATA else 1e-13
    for _ in range(_MOST_PASSES):
        (data, data_size), (own, own_size) = _data_part(rows, theta), _prior_part(prior, theta)
        gradient = compensated.total(np.array([*data, *own]))[0]
        w = triangular.solve(R, gradient, transposed=True)
        error, size = blas.dnrm2(w), math.hypot(data_size, own_size)
        theta = compensated.two_sum(theta[0], theta[1] + triangular.solve(R, w))
        settled = (rate * error * spread <= wanted * lengths * np.abs(theta[0])).all()
        if (settled and error <= 1e-3 * size) or error <= floor or error >= previous:
            break
        previous = error
    rho = math.sqrt(max(size - error, 0.0)) * math.sqrt(size + error)
    return Minimum(*theta, rho if rho > floor else 0.0)
