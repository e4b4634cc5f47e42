"""The sizes that people meet daily: small, wide, many responses, rolling, and one step."""

import functools

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import BayesianRidge
from statsmodels.regression.rolling import RollingOLS

import blm_fn as blm
from benchmarks.harness import agree, figure, peak_megabytes, race, ratio, repeated
from benchmarks.regression import data
from blm_fn import dlm


def small(n, p, target):
    X, theta, errors = data(n, p)
    y, prior, times = X @ theta + errors, blm.reference_prior(p), 200_000 // (n + 1000)
    (ours, scale), (theirs, peer) = race(
        repeated(lambda: blm.marginal(blm.update(prior, X, y)).scale, times),
        repeated(lambda: sm.OLS(y, X, hasconst=True).fit().bse, times),
    )
    agree(scale, peer)
    work = f"n = {n:,}, p = {p}: `update` and `marginal`"
    return ratio(work, ours / times, "statsmodels `fit().bse`", theirs / times, target)


def wide_fit(X, y, penalty):
    prior = blm.NormalGammaPrior(0, np.r_[0, np.full(X.shape[1] - 1, penalty)], 1, 1)
    return blm.marginal(blm.update(prior, X, y))


def wide():
    X, theta, errors = data(64, 2000)
    y = X @ theta / 45 + errors
    fitted = BayesianRidge().fit(X[:, 1:], y)
    penalty = fitted.lambda_ / fitted.alpha_
    (ours, law), (theirs, peer) = race(
        lambda: wide_fit(X, y, penalty), lambda: BayesianRidge().fit(X[:, 1:], y)
    )
    agree(law.loc[1:], peer.coef_)
    yield ratio("n = 64, p = 2000, with the prior and every sd", ours, "`BayesianRidge`", theirs, 1)
    wider = data(64, 10_000)[0]
    (most, _), (ours, _) = race(lambda: wide_fit(wider, y, 1.0), lambda: wide_fit(X, y, 1.0), 2)
    yield ratio("p = 10,000, which is 25 times the np²", most, "p = 2000", ours)


def growth(work, of, large, tenth):
    (ours, _), (theirs, _) = race(large, tenth, 3)
    yield ratio(f"ten times the {work}", ours, of, theirs)
    yield figure("and its memory, as a ratio", peak_megabytes(large) / peak_megabytes(tenth))


def responses():
    X, rng = data(2000, 10)[0], np.random.default_rng(1)

    def each(n, k):
        Y = rng.standard_normal((n, k))
        return Y, lambda: blm.marginal(blm.update_each(blm.reference_prior(10), X[:n], Y))

    Y, work = each(200, 5000)
    (ours, law), (theirs, peer) = race(work, lambda: np.linalg.lstsq(X[:200], Y, rcond=None))
    agree(law.loc, peer[0].T)
    yield ratio("5000 responses, n = 200, p = 10, with `marginal`", ours, "`lstsq`", theirs, 3)
    yield from growth("responses", "5000", each(200, 50_000)[1], work)
    yield from growth("rows", "200", each(2000, 5000)[1], work)


def windows():
    X, theta, errors = data(100_000, 5)
    y = X @ theta + errors

    def rolled(n):
        return lambda: blm.marginal(blm.rolling(blm.reference_prior(5), X[:n], y[:n], 250))

    def peer():
        fitted = RollingOLS(y[:10_000], X[:10_000], 250).fit()
        return fitted.params[249:], fitted.bse[249:]

    (ours, law), (theirs, expected) = race(rolled(10_000), peer, 3)
    agree([law.loc, law.scale], expected)
    yield ratio(
        "window 250, p = 5, n = 10,000: means and scales", ours, "`RollingOLS`", theirs, 0.5
    )
    yield from growth("rows", "10,000", rolled(100_000), rolled(10_000))


def steps():
    X, theta, errors = data(5000, 2)
    y, model = (X @ theta + errors).tolist(), dlm.trend(W=[0.1, 0.01])
    prior, pairs = blm.NormalGammaPrior([0, 0], 1, 1, 1), list(zip(X, y, strict=True))
    (ours, last), (theirs, _) = race(
        lambda: functools.reduce(functools.partial(dlm.step, model), y, prior),
        lambda: functools.reduce(lambda belief, row: blm.update(belief, *row), pairs, prior),
    )
    agree(last.mean, dlm.filter(model, prior, y).posterior.mean)
    return ratio("`dlm.step`, p = 2", ours / len(y), "a one-row `update`", theirs / len(y), 5)


def rows():
    yield from (small(*case) for case in ((100, 5, 1.5), (1000, 10, 1), (10_000, 10, 1)))
    yield steps()
    yield from responses()
    yield from windows()
    yield from wide()
