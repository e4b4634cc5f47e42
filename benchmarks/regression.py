import numpy as np
import statsmodels.api as sm
from river.linear_model import BayesianLinearRegression
from scipy.linalg import toeplitz

import blm_fn as blm
from benchmarks.harness import agree, memory, peak_megabytes, race, ratio


def data(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X, rng.standard_normal(p), rng.standard_normal(n)


def fit(X, y, noise=None):
    return lambda: blm.update(blm.reference_prior(X.shape[1]), X, y, noise=noise).mean


def batches():
    X, theta, errors = data(10**6, 50)
    y = X @ theta + errors
    (ours, mean), (theirs, gram) = race(fit(X, y), lambda: X.T @ X)
    agree(mean, np.linalg.solve(gram, X.T @ y))
    yield ratio("n = 10⁶, p = 50", ours, "`X.T @ X`", theirs, 1.6)
    (ours, _), (tenth, _) = race(fit(X, y), fit(X[: 10**5], y[: 10**5]))
    yield ratio("ten times the rows", ours, "n = 10⁵", tenth)
    yield memory("memory beyond the inputs", peak_megabytes(fit(X, y)), 64)

    X[:, 1:] += 100
    y = X @ theta + errors
    (ours, shifted), (theirs, _) = race(fit(X, y), lambda: X.T @ X)
    agree(shifted[1:], mean[1:])
    yield ratio("the same, uncentred", ours, "`X.T @ X`", theirs, 1.6)

    X[:, 1:] -= 100
    X[:, 2] = X[:, 1] + 1e-7 * X[:, 2]
    y = X @ theta + errors
    (ours, mean), (theirs, peer) = race(
        fit(X, y), lambda: sm.OLS(y, X, hasconst=True).fit().params, 3
    )
    agree(mean, peer, 1e-5)
    yield ratio("the same, ill conditioned", ours, "statsmodels OLS", theirs, 0.5)
    yield memory("memory beyond the inputs", peak_megabytes(fit(X, y)), 64)


def single_rows():
    X, theta, errors = data(20_000, 10)
    y = (X @ theta + errors).tolist()
    arrays, dicts = (
        list(zip(X, y, strict=True)),
        [(dict(enumerate(x)), v) for x, v in zip(X.tolist(), y, strict=True)],
    )

    def ours():
        belief = blm.NormalGammaPrior(np.zeros(10), 1, 1, 1)
        for x, value in arrays:
            belief = blm.update(belief, x, value)
            mean = belief.mean
        return mean

    def theirs():
        model = BayesianLinearRegression(alpha=1, beta=1)
        for x, value in dicts:
            model.learn_one(x, value)
        return [model.predict_one({j: float(j == k) for j in range(10)}) for k in range(10)]

    (a, mean), (b, peer) = race(ours, theirs)
    agree(mean, peer)
    yield ratio("one row, p = 10, and its mean", a / len(y), "river `learn_one`", b / len(y), 1.5)


def correlated():
    X, theta, errors = data(1500, 10)
    y, S = X @ theta + errors, toeplitz(0.9 ** np.arange(1500))
    (ours, mean), (theirs, peer) = race(
        lambda: fit(X, y, blm.noise.Dense(S))(),
        lambda: sm.GLS(y, X, sigma=S, hasconst=True).fit().params,
    )
    agree(mean, peer)
    agree(fit(X, y, blm.noise.AR1(0.9))(), peer)
    yield ratio("dense Σ, n = 1500", ours, "statsmodels GLS", theirs, 0.6)

    X, theta, errors = data(10**6, 10)
    y = X @ theta + errors
    (ours, mean), (theirs, _) = race(fit(X, y, blm.noise.AR1(0.7)), fit(X, y))
    rows = np.c_[X, y]
    white = np.r_[rows[:1] * np.sqrt(1 - 0.7**2), rows[1:] - 0.7 * rows[:-1]]
    agree(mean, fit(white[:, :-1], white[:, -1])())
    yield ratio("AR(1), n = 10⁶, p = 10", ours, "independent rows", theirs, 4)


def rows():
    yield from batches()
    yield from single_rows()
    yield from correlated()
