"""`auto`, against its own members and on awkward series."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats

import blm_fn as blm
from blm_fn import dlm
from blm_fn.extra import plot
from tests.helpers import close

T = np.arange(32)
Y = 30 + T / 3 + np.resize([3, 0, -1, -2], 32) + np.random.default_rng(1).normal(size=32)
FIT = dlm.auto(pd.Series(Y, pd.period_range("2001", periods=32, freq="Q")), 4)
LOGGED = next(run for run in FIT.members if run.posterior.names[0] == "level (of log y)")


def test_the_forecast_is_the_mixture_of_its_members():
    ahead, x = dlm.predictive(FIT, 5), np.linspace(38, 45, 5)
    assert len({type(run) for run in FIT.members}) == 2
    close(ahead.cdf(x), FIT.weights @ [dlm.predictive(run, 5).cdf(x) for run in FIT.members], 1e-8)
    assert list(map(str, ahead.to_frame().index[[0, -1]])) == ["2009Q1", "2010Q1"]
    assert np.isinf([ahead.mean(), ahead.std()]).all()
    close(integrate.quad(ahead[0].pdf, 40, 44)[0], ahead[0].cdf(44) - ahead[0].cdf(40))


def test_a_run_on_logs_has_the_evidence_and_the_laws_of_y():
    close(LOGGED.one_step.logpdf(Y).sum(), blm.evidence(LOGGED.posterior), 1e-8)
    joint, logs = (dlm.predictive(run, 2, joint=True) for run in (LOGGED, LOGGED._inner))
    x, peer = np.array([44.0, 40.0]), stats.multivariate_t(logs.loc, logs.dispersion, logs.df)
    close(joint.logpdf(x), peer.logpdf(np.log(x)) - np.log(x).sum())
    assert joint.pdf([-1, 40]) == joint.cdf([-1, 40]) == 0


def test_paths_components_and_plots_are_in_the_units_of_y(rng):
    paths, smoothed = dlm.predictive(FIT, 4, joint=True).rvs(20_000, rng=rng), dlm.smooth(FIT)
    close(np.quantile(paths, 0.9, axis=0), dlm.predictive(FIT, 4).ppf(0.9), 0.003)
    parts = {name: law.ppf(0.5) for name, law in dlm.components(smoothed).items()}
    close(parts["trend"], 30 + T / 3, 0.03)
    close(parts["seasonal"], np.resize([3, 0, -1, -2], 32), 0.3)
    draws = dlm.sample(FIT, 4000, rng=rng).coefficients
    close(np.median(draws, axis=0), smoothed.states.ppf(0.5), 0.003)
    assert len(plot.components(smoothed).lines) == len(plot.states(LOGGED, [0, 1]).lines) == 2
    assert "probability of the log scale" in repr(FIT)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_rescaling_y_rescales_the_forecast(factor):
    close(
        dlm.predictive(dlm.auto(factor * Y, 4), 6).ppf(0.9) / factor,
        dlm.predictive(FIT, 6).ppf(0.9),
        1e-6,
    )


def test_without_numba_the_answer_is_the_same(monkeypatch):
    expected = dlm.predictive(FIT, 6).ppf(0.9)
    monkeypatch.setitem(sys.modules, "numba", None)
    close(dlm.predictive(dlm.auto(Y, 4), 6).ppf(0.9), expected, 1e-7)


def test_the_components_do_not_depend_on_a_regressor_s_origin(rng):
    x = rng.normal(size=32)
    near, far = (dlm.auto(Y * np.exp(x / 9), 4, x + shift) for shift in (0, 300))
    for name, law in dlm.components(near).items():
        close(dlm.components(far)[name].ppf(0.5)[8:], law.ppf(0.5)[8:], 1e-6)
    assert blm.loads(blm.dumps(far)) == far


def test_hours_get_an_autoregression_for_their_swings(rng):
    t = np.arange(400)
    swings = signal.lfilter([1], [1, -0.8], rng.normal(size=400))
    fit = dlm.auto(9 * np.sin(2 * np.pi * t / 24) + swings, [24, 48])
    low, high = fit.parameters["swing memory"].interval(0.99)
    assert 0.5 < low < 0.8 < high
    assert blm.loads(blm.dumps(fit)) == fit


def test_regressors_gaps_and_two_periods(rng):
    t, X = np.arange(214), {"price": 2000 + rng.normal(size=214)}
    y = 3 * (X["price"] - 2000) + 4 * np.sin(2 * np.pi * t / 7) + 5 * np.cos(2 * np.pi * t / 35)
    seen = np.where(t % 11 == 0, np.nan, y + rng.normal(size=214))[:200]
    fit = dlm.auto(seen, [7, 35], {"price": X["price"][:200]})
    assert "season35_cos5" not in fit.names  # the week has that one
    assert blm.loads(blm.dumps(fit)) == fit
    close(dlm.predictive(fit, 14, {"price": X["price"][200:]}).ppf(0.5), y[200:], 0.12)


@pytest.mark.parametrize(
    "y", [np.full(30, 5.0), np.zeros(9), [3.0, 5, 4], [0, 0, 1, 0, 2, 0], -Y[:6]]
)
def test_an_awkward_series_gets_a_sensible_forecast(y):
    low, middle, high = dlm.predictive(dlm.auto(y, 12), 1).ppf([[0.025], [0.5], [0.975]])
    assert low < np.mean(y) < high
    assert abs(middle - np.mean(y)) <= np.ptp(y) + 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan, 2],), "at least 3"),
        ((Y, 1.5), "at least 2"),
        ((Y, 4, np.ones(32)), "constant"),
    ],
)
def test_what_cannot_be_forecast_is_named(arguments, message):
    with pytest.raises(blm.InputError, match=message):
        dlm.auto(*arguments)
