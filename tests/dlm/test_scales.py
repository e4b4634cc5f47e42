"""`auto`'s choice between y and log y."""

import numpy as np
import pytest

import blm_fn as blm
from blm_fn import dlm
from tests.helpers import close

T = np.arange(48)
NOISE = np.random.default_rng(2).normal(size=48)
STEADY = 500 + 30 * NOISE
SEASONAL = STEADY + 100 * np.sin(np.pi * T / 6)


def chance_of_logs(fit):
    return fit.weights @ ["log y" in run.posterior.names[0] for run in fit.members]


def test_log_settles_the_scale_and_the_evidences_compare():
    either, plain, logged = (dlm.auto(STEADY, log=log) for log in (None, False, True))
    close([chance_of_logs(plain), chance_of_logs(logged)], [0, 1])
    total = np.logaddexp(blm.evidence(plain), blm.evidence(logged))
    close(blm.evidence(either), total - np.log(2), 0.1 / abs(total))
    close(chance_of_logs(either), np.exp(blm.evidence(logged) - total), 0.05, floor=1)


@pytest.mark.parametrize("log", [False, True])
def test_a_settled_scale_is_saved(log):
    fit = dlm.auto(STEADY[:12], log=log)
    assert blm.loads(blm.dumps(fit)) == fit


def test_a_constant_can_be_put_on_logs():
    close(dlm.predictive(dlm.auto(np.full(9, 7.0), log=True), 2).ppf(0.9), [7, 7], 1e-3)


@pytest.mark.parametrize(
    ("log", "message"), [(True, "y at row 3 is 0, but must be positive"), ("no", "True or False")]
)
def test_a_log_that_cannot_be_taken_is_named(log, message):
    with pytest.raises(blm.InputError, match=message):
        dlm.auto([2, np.nan, 1, 0, -1], log=log)


@pytest.mark.parametrize(
    ("y", "periods", "rows", "tiny"),
    [
        (STEADY, (), T < 12, 0.01),
        (STEADY, (), T < 40, 1.0),
        (STEADY, (), (T > 15) & (T < 36), 1e-6),
        (STEADY, (), T == 20, 1e-200),
        (np.where(T % 7 == 5, np.nan, STEADY), (), T < 20, 0.01 * np.exp(NOISE / 3)),
        (SEASONAL, 12, T < 18, 0.01),
    ],
)
def test_placeholders_are_forecast_as_zeros_would_be(y, periods, rows, tiny):
    fits = (dlm.auto(np.where(rows, value, y), periods) for value in (tiny, 0))
    close(*(dlm.predictive(fit, 12).ppf([[0.025], [0.5], [0.975]]) for fit in fits), 0.02)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_placeholders_are_found_in_any_units(unit):
    y = np.where(T < 12, 0.01, STEADY)
    rescaled, plain = (dlm.predictive(dlm.auto(each), 12).ppf(0.9) for each in (unit * y, y))
    close(rescaled / unit, plain, 1e-6)


@pytest.mark.parametrize(
    ("logs", "periods"),
    [
        (0.4 * T + 0.1 * NOISE, ()),
        (-0.2 * T + 0.1 * NOISE, ()),
        (2 * NOISE, ()),
        ((0.1 + 0.3 * NOISE).cumsum(), ()),
        (0.04 * T + 2 * np.sin(np.pi * T / 6) + 0.1 * NOISE, 12),
    ],
)
def test_a_multiplicative_series_goes_to_logs_however_small_it_gets(logs, periods):
    assert chance_of_logs(dlm.auto(np.exp(logs), periods)) > 0.99
