"""Inputs of the kinds that break other regression libraries."""

import tracemalloc

import numpy as np
import pytest

import blm_fn as blm
from tests.helpers import close, fold, same_law, with_ones

Y = np.array([1.1, 1.9, 3.2, 3.9, 5.1])


def merged(prior, X, y):
    return blm.absorb(prior, blm.merge(*map(blm.sufficient_statistics, X, y)))


routes = pytest.mark.parametrize("route", [blm.update, fold, merged])


def dummies(n):
    group = np.arange(n) % 3
    return with_ones(*(group == g for g in range(3)), np.sin(np.arange(n))), group + np.cos(
        np.arange(n)
    )


@routes
@pytest.mark.parametrize("shift", [0, -93, 1e6])
@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_small_sample_interval_ignores_origin_and_units(route, shift, unit):
    posterior = route(blm.reference_prior(2), with_ones(np.arange(91, 96) + shift), unit * Y)
    law = blm.predictive(posterior, [1, 96 + shift])[0]
    assert law.df == 3
    close(law.loc / unit, 6.04, 1e-9)
    close(np.array(law.interval(0.95)) / unit, [5.32554, 6.75446], 1e-6)
    close(law.std(), law.scale * np.sqrt(3))


@routes
def test_beta_survives_y_far_from_zero(route):
    y = 1e9 + np.resize([-1.0, 1.0], 50)
    close(route(blm.NormalGammaPrior(1e9, 1, 1, 1), np.ones((50, 1)), y).beta, 26, 1e-13)
    close(route(blm.reference_prior(1), np.ones((50, 1)), y).beta, 25, 1e-13)


@routes
def test_beta_survives_y_far_from_zero_beside_a_slope(route, rng):
    X, y = with_ones(rng.normal(size=50)), rng.integers(-16, 16, 50) / 8
    close(
        route(blm.reference_prior(2), X, y + 1e9).beta,
        route(blm.reference_prior(2), X, y).beta,
        1e-13,
    )


@pytest.mark.parametrize(
    ("route", "n"), [(blm.update, 30), (blm.update, 10**5), (fold, 20_000), (merged, 300)]
)
def test_full_dummies_need_a_proper_prior(route, n):
    X, y = dummies(n)
    names = ["one", "a", "b", "c", "x"]
    assert np.isfinite(route(blm.NormalGammaPrior(0, 1, 1, 1, names=names), X, y).mean).all()
    flat = route(blm.reference_prior(names), X, y)
    for ask in (lambda b: b.mean, blm.marginal, blm.describe, lambda b: blm.predictive(b, X[0])):
        with pytest.raises(blm.ImproperError, match="columns 'one', 'a', 'b', 'c'\\."):
            ask(flat)
    assert "undetermined" in repr(flat)


def test_a_difference_of_large_columns_is_found_to_be_collinear(rng):
    begin = 1.7e9 + rng.integers(0, 10**6, 40)
    end = begin + rng.integers(1, 100, 40)
    flat = blm.update(blm.reference_prior(3), np.c_[begin, end, end - begin], rng.normal(size=40))
    with pytest.raises(blm.ImproperError):
        blm.marginal(flat)


def test_what_is_determined_can_be_asked_while_the_rest_is_not():
    X, y = dummies(30)
    flat = blm.update(blm.NormalPrior(np.zeros(5), 0, 2), X, y)
    reduced = blm.update(blm.NormalPrior(np.zeros(4), 0, 2), X[:, 1:], y)
    same_law(blm.predictive(flat, X), blm.predictive(reduced, X[:, 1:]))
    partly = blm.NormalGammaPrior([0, 3], [0, 4], 2, 2, names=["free", "held"])
    same_law(blm.marginal(partly, "held"), blm.distributions.StudentT(3, 0.5, 4))
    with pytest.raises(blm.ImproperError, match="column 'free'"):
        blm.marginal(partly, [1e-20, 1])


def test_a_prior_flat_along_a_combination():
    prior = blm.NormalGammaPrior([0, 0], [[0.1, -0.3], [-0.3, 0.9]], 2, 2)
    close(blm.marginal(prior, [1, -3]).scale, np.sqrt(10))
    with pytest.raises(blm.ImproperError):
        blm.marginal(prior, 0)
    with pytest.raises(blm.ImproperError, match="allow_improper"):
        blm.evidence(prior, [[1, 1], [1, 2]], [1, 2])


def test_a_prior_too_vague_for_float64_is_an_error_not_noise():
    X, y = dummies(30)
    with pytest.raises(blm.NumericalError, match="precision"):
        blm.marginal(blm.update(blm.NormalGammaPrior(np.zeros(5), 1e-40, 1, 1), X, y))


def test_too_few_rows_are_improper_until_there_are_enough():
    X = with_ones([1.0, 2, 4])
    with pytest.raises(blm.ImproperError, match="columns 0, 1"):
        blm.marginal(blm.update(blm.reference_prior(2), X[0], 1.0))
    for prior in (blm.reference_prior(2), blm.NormalGammaPrior([0, 0], 0, 0, 0)):
        two = blm.update(prior, X[:2], Y[:2])
        close(two.mean, [0.3, 0.8])
        with pytest.raises(blm.ImproperError, match="at least 1 more"):
            blm.predictive(two, X)
        assert blm.predictive(blm.update(two, X[2], Y[2]), X).scale.min() > 0


@routes
@pytest.mark.parametrize("line", [[2.0, 3.0], [7.0, 0.0], [0.0, 0.0]])
def test_an_exact_fit_has_no_nan(route, line):
    X = with_ones(np.arange(8.0))
    posterior = route(blm.reference_prior(2), X, X @ line)
    close(posterior.mean, line, 1e-14, floor=1)
    for law in (blm.predictive(posterior, X), blm.loo(posterior, X, X @ line)):
        assert law.scale.max() < 1e-13
        close(law.interval(0.95)[0], X @ line, 1e-12, floor=1)
    assert "nan" not in repr(blm.describe(posterior))
    assert blm.noise_variance(posterior).mean() < 1e-26


@pytest.mark.parametrize("X", [np.empty((0, 2)), []])
def test_zero_rows_leave_the_belief_unchanged(X):
    prior = blm.NormalGammaPrior([0, 0], 1, 1, 1)
    for belief in (prior, blm.update(prior, [1, 2], 3)):
        assert blm.update(belief, X, []) == belief
        assert blm.evidence(belief, X, []) == 0
        assert blm.predictive(belief, X).loc.shape == (0,)


def test_ar1_forecast_adds_rho_times_the_last_residual(rng):
    X, y, noise = with_ones(np.arange(31.0)), rng.normal(size=30).cumsum(), blm.noise.AR1(0.8)
    posterior = blm.update(blm.reference_prior(2), X[:30], y, noise=noise)
    law = blm.predictive(posterior, X[30], noise=noise, given=(X[:30], y))[0]
    close(law.loc, X[30] @ posterior.mean + 0.8 * (y[29] - X[29] @ posterior.mean))
    h = X[30] - 0.8 * X[29]
    variance = 1 - 0.8**2 + h @ np.linalg.solve(posterior.precision, h)
    close(law.scale**2, variance * posterior.beta / posterior.alpha)


@pytest.mark.parametrize("toward", [None, blm.reference_prior(3)])
def test_forgetting_with_collinear_dummies_stays_right(toward, rng):
    prior = belief = blm.NormalGammaPrior(np.zeros(3), 1e-3, 1, 1e-3)
    X = np.array([[1.0, 1, 0], [1, 0, 1]])
    for i in range(5000):
        belief = blm.forget(belief, 0.8, toward=toward or prior)
        belief = blm.update(belief, X[i % 2], (2.0, 5.0)[i % 2] + 0.01 * rng.normal())
    law = blm.predictive(belief, X)
    close(law.loc, [2, 5], 0.005)
    assert (law.scale < 0.1).all()


def test_prediction_forms_no_square_matrix(rng):
    X, y = rng.normal(size=(200_000, 3)), rng.normal(size=200_000)
    posterior = blm.update(blm.reference_prior(3), X[:50], y[:50])
    tracemalloc.start()
    blm.predictive(posterior, X).interval(0.9)
    joint = blm.predictive(posterior, X, joint=True)
    density = joint.logpdf(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6
    close(density, blm.evidence(posterior, X, y))
    with pytest.raises(blm.InputError, match="GB"):
        joint.cov()
