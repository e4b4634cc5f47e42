import sys
from functools import partial
from unittest import mock

import numpy as np
import pydlm
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from statsmodels.tsa.statespace.mlemodel import MLEModel

import blm_fn as blm
from benchmarks.harness import agree, race, ratio
from blm_fn import dlm

STEPS = 50_000
TREND = dlm.trend(W=[0.1, 0.01])
SEASONAL = TREND + dlm.seasonal(12, W=0.01)


def series(gaps=False):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(STEPS).cumsum() + 3 * np.sin(np.arange(STEPS) * np.pi / 6)
    return np.where(gaps & (rng.random(STEPS) < 0.05), np.nan, y + rng.standard_normal(STEPS))


def state_space(model, y):
    p = len(model.F)
    ssm = MLEModel(y, p).ssm
    ssm["design"], ssm["transition"], ssm["selection"] = model.F[None], model.G, np.eye(p)
    ssm["state_cov"], ssm["obs_cov"] = model.W, [[1.0]]
    ssm.initialize_known(np.zeros(p), 100 * model.G @ model.G.T + model.W)
    return ssm


def peer_filter(ssm):
    """The compiled filter alone, storing only the filtered states and their covariances."""
    unwanted = (
        kalman_filter.MEMORY_NO_PREDICTED
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
        | kalman_filter.MEMORY_NO_STD_FORECAST
        | kalman_filter.MEMORY_NO_LIKELIHOOD
    )
    result = ssm._filter(conserve_memory=unwanted)
    return np.asarray(result.filtered_state), np.asarray(result.filtered_state_cov)


def peer_smoother(ssm):
    """The compiled passes alone, without disturbances, autocovariances or copies of results."""
    ssm._filter()
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    result = ssm._smooth(smoother_output=wanted)
    return np.asarray(result.smoothed_state), np.asarray(result.smoothed_state_cov)


def against_statsmodels(label, model, y, targets):
    prior = blm.NormalPrior(np.zeros(len(model.F)), 0.01, 1)
    dlm.smooth(dlm.filter(model, prior, y[:3]))  # compile, or load from the cache
    for verb, work, peer, target in [
        ("filter", lambda: dlm.filter(model, prior, y), peer_filter, targets[0]),
        ("smooth", lambda: dlm.smooth(dlm.filter(model, prior, y)), peer_smoother, targets[1]),
    ]:
        (ours, run), (theirs, (means, covariances)) = race(
            work, partial(peer, state_space(model, y))
        )
        agree(run.states.loc, means.T)
        agree(run.states.var(), np.diagonal(covariances), 1e-6)
        yield ratio(f"{verb}, {label}, a step", ours / STEPS, "statsmodels", theirs / STEPS, target)


def against_pydlm():
    """pydlm has discounts only. Its one component is given our G and F.

    Its covariance recursion turns to NaN on this series at a discount of 0.98, hence 0.9999.
    """
    y, parts = series(), dlm.trend() + dlm.seasonal(12)
    model = dlm.Model(parts.F, parts.G, discount=0.9999)
    prior = blm.NormalGammaPrior(np.zeros(13), 0.01, 0.5, 0.5)

    def peer():
        component = pydlm.trend(degree=12, discount=0.9999, w=100)
        component.transition, component.evaluation = np.array(model.G), np.array(model.F[None])
        fitted = pydlm.dlm(y.tolist()) + component
        fitted.setLoggingLevel("CRITICAL")
        fitted.stableMode(False)
        fitted.evolveMode("dependent")  # one discount for all the states
        fitted.fitForwardFilter()
        return fitted

    with mock.patch.dict(sys.modules, numba=None):
        (ours, run), (theirs, fitted) = race(lambda: dlm.filter(model, prior, y), peer, 3)
    agree(run.states.loc[-1000:], np.reshape(fitted.getLatentState()[-1000:], (1000, 13)), 1e-6)
    yield ratio("filter, p = 13, numpy only", ours / STEPS, "pydlm", theirs / STEPS, 0.25)


def rows():
    yield from against_statsmodels("p = 2", TREND, series(), (0.5, 1))
    yield from against_statsmodels("p = 13", SEASONAL, series(), (1, 1))
    yield from against_statsmodels("p = 13, 5% missing", SEASONAL, series(gaps=True), (None, 1))
    yield from against_pydlm()
