"""One comparison, and the independent answers that several suites share."""

import functools
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy import stats

import blm_fn as blm


def close(actual, expected, tolerance=1e-10, *, floor=0.0):
    """Equal shapes, and no error above `tolerance` times the largest expected entry (or floor)."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    error = np.abs(actual - expected).max(initial=0)
    assert error <= tolerance * np.abs(expected).max(initial=floor), f"error {error:.3g}"


def digits(actual, expected):
    """Correct digits in the worst entry; absolute where the expected value is 0."""
    expected = np.asarray(expected)
    error = np.abs(actual - expected) / np.where(expected == 0, 1, np.abs(expected))
    return float(-np.log10(error.max() + 1e-15))


def same_belief(actual, expected, tolerance=1e-10):
    assert actual.n == expected.n
    close(actual.mean, expected.mean, tolerance)
    close(actual.precision, expected.precision, tolerance)
    if hasattr(expected, "beta"):
        close(actual.alpha, expected.alpha, tolerance)
        close(actual.beta, expected.beta, tolerance)
    scores = (blm.evidence(belief, allow_improper=True) for belief in (actual, expected))
    close(*scores, tolerance, floor=1)


def same_law(actual, expected, tolerance=1e-10):
    close(actual.loc, expected.loc, tolerance)
    close(actual.scale, expected.scale, tolerance)
    close(1 / actual.df, 1 / expected.df, tolerance)


def fold(prior, X, y):
    return functools.reduce(lambda b, row: blm.update(b, *row), zip(X, y, strict=True), prior)


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def textbook(prior, X, y, covariance):
    """The paper's Table 1 by dense algebra. `unit` is βₙ/αₙ, or 1/λ."""
    A = np.linalg.inv(covariance)
    precision = prior.precision + X.T @ A @ X
    mean = np.linalg.solve(precision, prior.precision @ prior.mean + X.T @ A @ y)
    r, d = y - X @ mean, prior.mean - mean
    fit = SimpleNamespace(mean=mean, precision=precision, s2=r @ A @ r, d2=d @ prior.precision @ d)
    if hasattr(prior, "beta"):
        fit.df, fit.beta = 2 * prior.alpha + len(y), prior.beta + (fit.s2 + fit.d2) / 2
        fit.unit = 2 * fit.beta / fit.df
    else:
        fit.df, fit.unit = np.inf, 1 / prior.noise_precision
    return fit


def scipy_joint(prior, loc, scale_free):
    """The law of N(loc, scale_free/λ) with λ from the prior."""
    if hasattr(prior, "beta"):
        return stats.multivariate_t(loc, scale_free * prior.beta / prior.alpha, df=2 * prior.alpha)
    return stats.multivariate_normal(loc, scale_free / prior.noise_precision)


def exact_least_squares(X, y, weights=None, ridge=0):
    """Coefficients, the minimum sum of squares and diag(Aₙ⁻¹), at 100 digits."""
    with mpmath.workdps(100):
        A, b = mpmath.matrix(X.tolist()), mpmath.matrix(y.tolist())
        if weights is not None:
            for i, w in enumerate(weights):
                A[i, :], b[i] = A[i, :] * mpmath.sqrt(w), b[i] * mpmath.sqrt(w)
        inverse = (A.T * A + ridge * mpmath.eye(A.cols)) ** -1
        theta = inverse * (A.T * b)
        ss = mpmath.norm(b - A * theta) ** 2 + ridge * mpmath.norm(theta) ** 2
        diagonal = [float(inverse[j, j]) for j in range(A.cols)]
        return np.array([float(t) for t in theta]), float(ss), np.array(diagonal)
