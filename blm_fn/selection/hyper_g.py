"""Integrals over g under the hyper-g prior.

With u = 1/(1 + g), ρ = 1 − R², N = (n − 1)/2 and A = (k + a)/2 − 1, the posterior of u is
proportional to u^(A − 1)·(ρ + R²u)^(−N) on (0, 1). Its integral I(A) is an incomplete beta
function, and the Bayes factor is (a/2 − 1)·I(A).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from scipy.linalg import eigh_tridiagonal

from blm_fn._record import Array
from blm_fn.distributions.special import log_gamma_ratio

RULE_NODES = 16


def _grid(A: Array, N: float, rho: Array) -> tuple[Array, Array]:
    """Nodes u and, for each model, log weights: the trapezoid rule in log g."""
    step = min(0.25, 0.5 / math.sqrt(A.max()))
    t = np.arange(-38 - math.log1p(A.max()), math.log(N / rho.min()) + 38 / min(A.min(), 1), step)
    log_u = -np.logaddexp(0, t)
    u = np.exp(log_u)
    log_fit = np.log(rho[:, None] + (1 - rho[:, None]) * u)
    return u, (A[:, None] + 1) * log_u + t - N * log_fit + math.log(step)


def _by_quadrature(A: Array, N: float, rho: Array) -> Array:
    result = np.empty((3, len(A)))
    for start in range(0, len(A), 256):
        part = slice(start, start + 256)
        u, log_weights = _grid(A[part], N, rho[part])
        peak = log_weights.max(axis=1)
        weights = np.exp(log_weights - peak[:, None])
        total = weights.sum(axis=1)
        result[:, part] = peak + np.log(total), weights @ u / total, weights @ u**2 / total
    return result


def integrals(A: Array, N: float, rho: Array) -> Array:
    """Three rows: log I(A), E[u] and E[u²]. A is at least ½ and ρ is in (0, 1]."""
    result = np.empty((3, len(A)))
    closed = (N - A > 2.5) & (rho < 1)
    a = A[closed]
    r = rho[closed]
    b = N - a
    odds = r / (1 - r)
    with np.errstate(all="ignore"):  # where the tails underflow, quadrature takes over below
        tails = [special.betainc(a + j, b - j, 1 - r) for j in range(3)]
        for j, tail in enumerate(tails):  # 1 − r has rounded away the digits of a small r
            tail[r < 1e-3] = 1 - special.betainc(b[r < 1e-3] - j, a[r < 1e-3] + j, r[r < 1e-3])
        sizes, which = np.unique(a, return_inverse=True)
        log_beta = np.array([math.lgamma(s) - log_gamma_ratio(N - s, s) for s in sizes.tolist()])
        first = odds * a / (b - 1) * tails[1] / tails[0]
        result[:, closed] = (
            log_beta[which] + np.log(tails[0]) - a * np.log1p(-r) - b * np.log(r),
            first,
            first * odds * (a + 1) / (b - 2) * tails[2] / tails[1],
        )
    closed[closed] = tails[2] > np.where(r < 1e-3, 1e-3, 1e-200)
    if not closed.all():
        result[:, ~closed] = _by_quadrature(A[~closed], N, rho[~closed])
    return result


def gauss_rule(A: float, N: float, rho: float) -> tuple[Array, Array]:
    """Nodes u and weights that integrate polynomials exactly against one model's posterior.

    They are the eigenpairs of the Jacobi matrix, from Lanczos steps on the fine grid.
    """
    u, log_weights = _grid(np.array([A]), N, np.array([rho]))
    weights = special.softmax(log_weights[0])
    u = u[weights > 1e-16]
    weights = weights[weights > 1e-16]
    basis = [np.sqrt(weights / weights.sum())]
    diagonal = []
    off = []
    for _ in range(min(RULE_NODES, len(u) - 1)):
        v = u * basis[-1]
        Q = np.array(basis)
        diagonal.append(v @ basis[-1])
        for _ in range(2):
            v = v - (Q @ v) @ Q
        off.append(np.linalg.norm(v))
        basis.append(v / off[-1])
    nodes, vectors = eigh_tridiagonal(diagonal, off[:-1])
    return np.clip(nodes, u.min(), u.max()), vectors[0] ** 2
