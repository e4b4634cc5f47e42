"""A regressor's W that is only a start for `tune` or `integrate` leaves no trace in the result."""

import numpy as np
import pytest

from blm_fn import dlm
from tests.helpers import close

X, NOISE = np.random.default_rng(1).normal(size=(2, 30))
Y = 5 + 2 * X + NOISE


def noise_variance(run):
    return run.posterior.beta / run.posterior.alpha


def learnt(model, y, x):
    """The noise variance by `integrate` and by `tune`."""
    prior = dlm.vague_prior(model, y, x)
    average = dlm.integrate(model, prior, y, x)
    tuned = dlm.filter(dlm.tune(model, prior, y, x), prior, y, x)
    integrated = average.weights @ [noise_variance(run) for run in average.members]
    return np.array([integrated, noise_variance(tuned)])


def drifting(W):
    return dlm.level(W=1e-4) + dlm.regression(1, W=W)


@pytest.mark.parametrize(("W", "x_unit", "y_unit"), [(1e-4, 1e6, 1), (1e-4, 1e-6, 1e4), (50, 1, 1)])
def test_neither_the_start_nor_the_units_change_the_noise(W, x_unit, y_unit):
    moved = learnt(drifting(W), y_unit * (Y + 100), x_unit * X) / y_unit**2
    close(moved, learnt(drifting(1e-4), Y, X), 1e-5)
    residuals = Y - np.polyval(np.polyfit(X, Y, 1), X)
    close(moved, np.full(2, residuals.var()), 0.2)


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="vague_prior reads the noise through a level's W"
)
def test_the_start_of_a_level_does_not_change_the_noise():
    model = dlm.level(W=50) + dlm.regression(1, W=50)
    close(learnt(model, Y + 100, X), learnt(drifting(1e-4), Y, X), 1e-5)


def test_the_origin_of_a_fixed_regressor_changes_nothing():
    model = dlm.level(W=1e-4) + dlm.regression(1)
    close(learnt(model, Y, 1e6 * (X + 300)), learnt(model, Y, X), 1e-5)


def test_a_strong_drift_is_not_taken_for_noise(rng):
    x = rng.normal(size=150)
    y = x * (5 * rng.normal(size=150)).cumsum() + rng.normal(size=150)
    prior = dlm.vague_prior(dlm.regression(1, W=25), y, x)
    assert 0.2 < prior.beta / prior.alpha < 5  # it is 1, and y's steps have a variance of hundreds
