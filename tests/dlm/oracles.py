"""Dynamic models by other means: one dense Gaussian, and the textbook recursion in mpmath."""

import mpmath
import numpy as np
from scipy.linalg import block_diag

from blm_fn.dlm.model import blocks_of, system_of


def dense_states(models, loadings, prior, y):
    """Mean and scale-free covariance of (θ₁..θₙ, y₁..yₙ) given the observed y, and √(β/α)."""
    n, p = loadings.shape
    row, rows = np.eye(p, p * (n + 1)), []
    for t, model in enumerate(models, start=1):
        row = model.G @ row + np.eye(p, p * (n + 1), p * t)
        rows.append(row)
    to_states = np.vstack(rows)
    to_all = np.vstack([to_states, block_diag(*loadings) @ to_states])
    mean = to_all[:, :p] @ prior.mean
    cov = to_all @ block_diag(np.linalg.inv(prior.precision), *(m.W for m in models)) @ to_all.T
    cov[-n:, -n:] += np.eye(n)
    seen = n * p + np.flatnonzero(~np.isnan(y))
    surprise = y[~np.isnan(y)] - mean[seen]
    weights = np.linalg.solve(cov[np.ix_(seen, seen)], np.c_[surprise, cov[seen]])
    if hasattr(prior, "beta"):
        unit = (2 * prior.beta + surprise @ weights[:, 0]) / (2 * prior.alpha + len(seen))
    else:
        unit = 1 / prior.noise_precision
    return mean + cov[:, seen] @ weights[:, 0], unit * (cov - cov[:, seen] @ weights[:, 1:])


def _inverse(matrix):
    return np.array((mpmath.matrix(matrix.tolist()) ** -1).tolist())


def exact_filter(model, variance, y, X=None, digits=120):
    """Filtered and smoothed means and sds, from θ₀ ~ N(0, variance·I) and λ = 1."""
    with mpmath.workdps(digits):
        exact = np.vectorize(mpmath.mpf, [object])
        p, G, W, steps = len(model.F), exact(model.G), exact(model.W), []
        m, C = exact(np.zeros(p)), exact(variance * np.eye(p))
        for t, value in enumerate(y):
            F = model.F.copy()
            F[system_of(model).regressors] = [] if X is None else X[t]
            F, a, R = exact(F), G @ m, G @ C @ G.T
            for name, discount in model.discounts.items():
                block = blocks_of(model)[name]
                R[block, block] /= discount
            m, C = a, (R := R + W)
            if not np.isnan(value):
                gain = R @ F / (F @ R @ F + 1)
                m, C = a + gain * (value - F @ a), R - np.outer(gain, F @ R)
            C = (C + C.T) / 2
            steps.append((m, C, a, R))
        smoothed = [steps[-1][:2]]
        for (m, C, _, _), (_, _, a, R) in zip(steps[-2::-1], steps[:0:-1], strict=True):
            J, (s, S) = C @ G.T @ _inverse(R), smoothed[-1]
            smoothed.append((m + J @ (s - a), C + J @ (S - R) @ J.T))
        return [
            np.array([[[m[j], abs(C[j, j]) ** 0.5] for j in range(p)] for m, C, *_ in path], float)
            for path in (steps, smoothed[::-1])
        ]
