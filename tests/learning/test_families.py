"""`gp.integrate` and `dlm.integrate`, against their own single fits on a fine grid."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import blm_fn as blm
from blm_fn import dlm, gp
from blm_fn.extra import plot
from tests.helpers import close

T = np.arange(30.0)
Y = np.sin(T / 4) + 0.3 * np.random.default_rng(5).normal(size=30)
LAW = stats.lognorm(1.0, scale=0.5)
SCORES = np.linspace(-4.5, 4.5, 31)
GRID = list(itertools.product(0.5 * np.exp(SCORES), repeat=2))
LOG_PRIOR = special.log_softmax(-np.add.outer(SCORES**2, SCORES**2).ravel() / 2)


def mixed_cdf(evidences, laws, x):
    return special.softmax(LOG_PRIOR + evidences) @ [law.cdf(x) for law in laws]


def test_a_process():
    fits = [gp.update(gp.Prior(gp.Matern(a), b), T / 8, Y) for a, b in GRID]
    evidences = [blm.evidence(fit.trend, allow_improper=True) for fit in fits]
    priors = {"length": LAW, "nugget": LAW}
    fit = gp.integrate(gp.Prior(gp.Matern(1.0)), T / 8, Y, priors=priors)
    laws = [gp.latent(each, [1.0, 4.0]) for each in fits]
    close(gp.latent(fit, [1.0, 4.0]).cdf([0.8, 0.5]), mixed_cdf(evidences, laws, [0.8, 0.5]), 0.002)
    close(blm.evidence(fit, allow_improper=True), special.logsumexp(LOG_PRIOR + evidences), 1e-4)
    later = gp.update(
        gp.integrate(fit.members[0].prior, T[:25] / 8, Y[:25], priors=priors), T[25:] / 8, Y[25:]
    )
    close(gp.predictive(later, [4.0]).cdf(0.5), gp.predictive(fit, [4.0]).cdf(0.5), 0.002)
    assert len(plot.gp_band(fit, T / 8).lines) == 2
    assert len(gp.loo(fit)) == 30


def test_the_default_priors_of_a_process_follow_the_units():
    start = gp.Prior(gp.Matern(1.0))
    a, b = gp.integrate(start, T, Y), gp.integrate(start, 1e4 * T - 7e6, 1e-3 * Y + 5)
    close(1e3 * (gp.latent(b, [-6.67e6]).ppf(0.9) - 5), gp.latent(a, [33.0]).ppf(0.9), 1e-4)
    close(b.parameters["length"].ppf(0.5), 1e4 * a.parameters["length"].ppf(0.5), 1e-4)


def test_an_average_of_processes_keeps_no_square_factor(rng):
    sites = rng.uniform(0, 30, 300)
    fit = gp.integrate(gp.Prior(gp.Matern(1.0)), sites, np.sin(sites) + rng.normal(size=300))
    assert len(pickle.dumps(fit)) < 8 * 300**2 / 4


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.slow
def test_a_dynamic_model(known, backend):
    prior = blm.NormalPrior([0, 0], 1, 9) if known else blm.NormalGammaPrior([0, 0], 1, 2, 0.3)
    y = np.where(T == 7, np.nan, Y)

    def model(a, b):
        return dlm.level(W=a) + dlm.regression(1, W=b)

    runs = [dlm.filter(model(*each), prior, y, np.cos(T)) for each in GRID]
    evidences = [blm.evidence(run.posterior) for run in runs]
    fit = dlm.integrate(model(1, 1), prior, y, np.cos(T), priors={"level": LAW, "regression": LAW})
    close(blm.evidence(fit), special.logsumexp(LOG_PRIOR + evidences), 1e-4)
    for verb in (
        lambda run: dlm.predictive(run, 2, [1, -1]),
        lambda run: dlm.smooth(run).states[7],
        lambda run: dlm.components(run)["regression"][-2:],
    ):
        close(verb(fit).cdf(0.4), mixed_cdf(evidences, map(verb, runs), 0.4), 0.002, floor=1)


@pytest.mark.parametrize(
    "model",
    [
        dlm.trend(damping=0.9, W=[0, 1]) + dlm.seasonal(4, W=0.1),
        dlm.Model([1, 1], [[1, 0], [0, 0.5]], W=[[1, 0.5], [0.5, 2]])
        + dlm.autoregressive([0.1], W=1),
        dlm.trend(discount=0.9),
    ],
)
def test_the_verbs_of_an_average_of_runs_agree(model, rng):
    y = pd.Series(Y, pd.period_range("2001", periods=30, freq="Q"))
    fit = dlm.integrate(model, dlm.vague_prior(model, y), y)
    ahead = dlm.predictive(fit, 3)
    close(ahead.cdf(1.0), fit.weights @ [dlm.predictive(run, 3).cdf(1.0) for run in fit.members])
    close(dlm.predictive(fit, 3, joint=True).ppf(0.8), ahead.ppf(0.8))
    assert str(ahead.to_frame().index[0]) == "2008Q3"
    paths, smoothed = dlm.sample(fit, 4000, rng=rng).coefficients, dlm.smooth(fit).states
    close(np.mean(paths < smoothed.ppf(0.3), axis=0), np.full(paths.shape[1:], 0.3), 0.12)
    close(fit.states[-1].ppf(0.3), blm.marginal(fit.posterior).ppf(0.3), 1e-8)
    assert len(plot.states(fit).lines) == len(model.names)
    assert len(plot.parameters(fit).lines) == len(fit.parameters)
    assert len(plot.forecast(ahead, y).collections) == 3
