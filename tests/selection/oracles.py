"""Model averaging the slow way: one model at a time."""

import itertools
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy import special

import blm_fn as blm
from tests.helpers import with_ones


def subsets(units, always=()):
    for size in range(len(units) + 1):
        for chosen in itertools.combinations(units, size):
            yield size, tuple(sorted(sum(chosen, tuple(always))))


def average(p, fits):
    """`fits` maps columns to (log prior, log evidence, means, variances)."""
    weights = special.softmax([fit[0] + fit[1] for fit in fits.values()])
    inclusion, mean, variance = np.zeros((3, len(fits), p))
    for i, (columns, (_, _, m, v)) in enumerate(fits.items()):
        inclusion[i, list(columns)], mean[i, list(columns)], variance[i, list(columns)] = 1, m, v
    return SimpleNamespace(
        inclusion=weights @ inclusion,
        mean=weights @ mean,
        std=np.sqrt(weights @ (variance + (mean - weights @ mean) ** 2)),
        probability=dict(zip(fits, weights, strict=True)),
    )


def core_g_fit(X, y, columns, g, noise=None):
    """A g-prior model as a core belief: flat in the intercept, and g⁻¹X′X on centred columns."""
    design, k = with_ones(*X.T)[:, [0, *(j + 1 for j in columns)]], len(columns)
    gram = blm.update(blm.reference_prior(k + 1), design, y, noise=noise).precision
    precision = np.zeros((k + 1, k + 1))
    precision[1:, 1:] = (gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]) / g
    return blm.update(
        blm.NormalGammaPrior(np.zeros(k + 1), precision, -0.5, 0), design, y, noise=noise
    )


def exact_g_fit(X, y, columns, g=None, a=None):
    """(log Bayes factor, means, variances) at 50 digits; by quadrature over g if `a` is given."""
    n, k = len(y), len(columns)
    if k == 0:
        return 0.0, [], []
    with mpmath.workdps(50):
        data = mpmath.matrix(np.c_[X[:, columns], y].tolist())
        data -= mpmath.ones(n, 1) * (mpmath.ones(1, n) * data / n)
        S = data.T * data
        inverse = S[:k, :k] ** -1
        estimate = inverse * S[:k, k]
        rho = 1 - (S[k, :k] * estimate)[0] / S[k, k]
        if a is None:
            s = mpmath.mpf(g) / (1 + g)
            log_factor, s2 = log_bayes_factor(mpmath.mpf(g), n, k, rho), s * s
        else:
            log_factor, s, s2 = hyper_g_moments(n, k, rho, a)
        noise = S[k, k] * (s - s2 * (1 - rho)) / (n - 3)
        variances = [
            float(noise * inverse[j, j] + (s2 - s * s) * estimate[j] ** 2) for j in range(k)
        ]
        return float(log_factor), [float(s * b) for b in estimate], variances


def log_bayes_factor(g, n, k, rho):
    return ((n - 1 - k) * mpmath.log1p(g) - (n - 1) * mpmath.log1p(g * rho)) / 2


def hyper_g_moments(n, k, rho, a):
    """The log Bayes factor, E[s] and E[s²] for s = g/(1 + g)."""
    with mpmath.workdps(25):

        def log_integrand(t):
            return (
                log_bayes_factor(mpmath.exp(t), n, k, rho) + t - a * mpmath.log1p(mpmath.exp(t)) / 2
            )

        mode = max(range(-10, 90), key=log_integrand)
        peak, cuts = log_integrand(mode), [mode + d for d in (-120, -30, -8, -2, 0, 2, 8, 30, 120)]
        total, first, second = (
            mpmath.quad(
                lambda t, j=j: mpmath.exp(log_integrand(t) - peak) / (1 + mpmath.exp(-t)) ** j,
                cuts,
                method="gauss-legendre",
            )
            for j in range(3)
        )
        return peak + mpmath.log(total * (a - 2) / 2), first / total, second / total
