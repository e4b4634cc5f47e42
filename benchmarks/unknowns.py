"""The cost of integrating a parameter out."""

import warnings

import numpy as np
from scipy import signal
from sklearn.linear_model import BayesianRidge
from statsmodels.tsa.arima.model import ARIMA

import blm_fn as blm
from benchmarks.harness import agree, race, ratio
from benchmarks.kriging import field
from benchmarks.regression import data
from blm_fn import gp
from blm_fn.extra.sklearn import BayesianLinearRegression


def trend():
    X = np.column_stack([np.ones(100), np.arange(100) / 100])
    y = X @ [5, 10] + signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=100))
    with warnings.catch_warnings(action="ignore"):
        (ours, fit), (theirs, peer) = race(
            lambda: blm.integrate(blm.reference_prior(2), X, y, noise=blm.noise.AR1(0)),
            lambda: ARIMA(y, X, (1, 0, 0), trend="n").fit(cov_type="none", low_memory=True),
        )
    agree(fit.mean, peer.params[:2], 0.02)  # a mean against a peak
    return ratio("`integrate`, a trend with AR(1) errors, n = 100", ours, "`ARIMA`", theirs, 0.5)


def process():
    (sites, y, _), prior = field(1000, 0), gp.Prior(gp.Matern(1.0), 1.0)
    (ours, fit), (theirs, best) = race(
        lambda: gp.integrate(prior, sites, y), lambda: gp.tune(prior, sites, y), 3
    )
    agree(fit.parameters["length"].ppf(0.5), best.kernel.length, 0.2)
    return ratio("`gp.integrate`, n = 1000", ours, "`gp.tune`", theirs, 5)


def ridge():
    X, theta, errors = data(64, 2000)
    X, y = X[:, 1:], X @ theta / 45 + errors
    (ours, coefficients), (theirs, peer) = race(
        lambda: BayesianLinearRegression("auto").fit(X, y).coef_,
        lambda: BayesianRidge().fit(X, y).coef_,
    )
    # With p > n the data hardly tell noise from signal, so only the directions can agree.
    agree(coefficients / np.linalg.norm(coefficients), peer / np.linalg.norm(peer), 0.2)
    return ratio('`precision="auto"`, n = 64, p = 2000', ours, "`BayesianRidge`", theirs, 2)


def rows():
    yield from (case() for case in (trend, process, ridge))
