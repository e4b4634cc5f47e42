import tracemalloc

import mpmath
import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import blm_fn as blm
from blm_fn import gp
from tests.helpers import close, same_belief, same_law, with_ones

KERNEL = gp.Matern([1.0, 2.0])
TRENDS = [None, blm.NormalGammaPrior([1, 0], 0.5, 2, 3), blm.NormalPrior([0, 0], 0, 4)]


@pytest.fixture
def field(rng):
    s = rng.uniform(0, 5, (40, 2))
    return s, np.sin(s).sum(axis=1) + 0.1 * rng.normal(size=40), with_ones(s[:, 0])


@pytest.mark.parametrize("trend", TRENDS)
def test_a_process_is_the_core_with_dense_noise(trend, field):
    s, y, X = field
    extra = np.linspace(0, 0.2, 30)
    posterior = gp.update(
        gp.Prior(KERNEL, 0.1, trend), s[:30], y[:30], X[:30], measurement_variance=extra
    )
    S = KERNEL(s) + np.diag(np.r_[extra + 0.1, np.zeros(10)])
    seen = blm.noise.Dense(S[:30, :30])
    core = blm.update(trend or blm.reference_prior(2), X[:30], y[:30], noise=seen)
    same_belief(posterior.trend, core)
    same_law(gp.loo(posterior), blm.loo(core, X[:30], y[:30], noise=seen))
    for verb, nugget in ((gp.latent, 0), (gp.predictive, 0.1)):
        noise = blm.noise.Dense(S + np.diag(np.arange(40) >= 30) * nugget)
        options = {"noise": noise, "given": (X[:30], y[:30])}
        same_law(verb(posterior, s[30:], X[30:]), blm.predictive(core, X[30:], **options))
        joint = verb(posterior, s[30:], X[30:], joint=True)
        expected = blm.predictive(core, X[30:], joint=True, **options)
        close(joint.dispersion, expected.dispersion)
        close(joint.logpdf(y[30:]), expected.logpdf(y[30:]))


def test_simple_kriging_agrees_with_scikit_learn(field):
    s, y, _ = field
    peer = GaussianProcessRegressor(0.25 * sk.Matern([1, 2]), alpha=0.025, optimizer=None)
    mean, sd = peer.fit(s[:30], y[:30] - 3).predict(s[30:], return_std=True)
    prior = gp.Prior(KERNEL, 0.1, blm.NormalPrior(3, 1e30, noise_precision=4))
    posterior = gp.update(prior, s[:30], y[:30])
    same_law(gp.latent(posterior, s[30:]), blm.distributions.Normal(mean + 3, sd))
    close(blm.evidence(posterior.trend), peer.log_marginal_likelihood_value_)
    close(gp.predictive(prior, s[:30], joint=True).logpdf(y[:30]), blm.evidence(posterior.trend))


@pytest.mark.parametrize("trend", TRENDS)
def test_adding_points_equals_the_batch(trend, field):
    s, y, X = field
    prior = belief = gp.Prior(KERNEL, 0.01, trend)
    for part in np.split(np.arange(40), [0, 1, 2, 2, 25]):
        belief = gp.update(belief, s[part], y[part], X[part])
    batch = gp.update(prior, s, y, X)
    assert gp.update(prior, s[0], y[0], X[0]) == gp.update(prior, s[:1], y[:1], X[:1])
    same_belief(belief.trend, batch.trend)
    same_law(gp.predictive(belief, s + 0.1, X), gp.predictive(batch, s + 0.1, X))


def test_without_a_nugget_it_interpolates(field):
    s, y, _ = field
    posterior = gp.update(gp.Prior(KERNEL), s, y)
    law = gp.predictive(posterior, s)
    close(law.loc, y, 1e-12)
    assert law.scale.max() < 1e-12
    draws = gp.latent(posterior, np.r_[s[:3], s[:3] + 0.3], joint=True).rvs(20, random_state=0)
    close(draws[:, :3], np.tile(y[:3], (20, 1)))
    assert draws[:, 3:].std(axis=0).min() > 1e-3


def test_two_values_at_one_location():
    s, y = [0, 1, 2, 1], [0.0, 1, 0, 2]
    assert 1 < gp.latent(gp.update(gp.Prior(gp.Matern(1), 0.01), s, y), 1).loc[0] < 2
    with pytest.raises(blm.InputError, match=r"rows 1 and 3.*nugget"):
        gp.update(gp.Prior(gp.Matern(1)), s, y)


def test_close_points_are_refused_with_a_nugget_that_works():
    s = np.linspace(0, 1, 200)
    with pytest.raises(blm.NumericalError, match="nugget=1e-07"):
        gp.update(gp.Prior(gp.SquaredExponential(0.5)), s, np.sin(s))
    posterior = gp.update(gp.Prior(gp.SquaredExponential(0.5), 1e-7), s, np.sin(s))
    close(gp.latent(posterior, [0.503]).loc, np.sin([0.503]), 1e-4)


@pytest.mark.parametrize("rough", [0, 1])
def test_a_smooth_kernel_is_right_or_refused(rough, rng):
    s, targets, refused = np.arange(16.0), np.array([0.5, 7.3]), 0
    y = np.sin(s / 3) + rough * rng.normal(size=16)
    for length in (1, 2, 2.5, 3, 3.3, 3.6, 4, 6):
        prior = gp.Prior(gp.SquaredExponential(length), 0, blm.NormalPrior(0, 1e40, 1))
        try:
            law = gp.latent(gp.update(prior, s, y), targets)
        except blm.NumericalError:
            refused += 1
            continue
        with mpmath.workdps(60):
            d = mpmath.matrix(np.subtract.outer(np.r_[s, targets], s).tolist()) / length
            K = d.apply(lambda r: mpmath.exp(-(r**2) / 2))
            exact = K[16:, :] * mpmath.lu_solve(K[:16, :], mpmath.matrix(y.tolist()))
        close(law.loc, [float(value) for value in exact], 1e-6)
    assert 0 < refused < 6


def test_a_linear_trend_is_followed_with_its_uncertainty(rng):
    x = np.linspace(0, 10, 30)
    y = 100 + 2 * x + 0.1 * rng.normal(size=30)
    posterior = gp.update(gp.Prior(gp.Matern(1), 0.5), x, y, with_ones(x))
    law = gp.predictive(posterior, [50], [1, 50])
    close(law.loc, [200], 0.01)
    same_law(law, blm.predictive(posterior.trend, [1, 50], noise=blm.noise.Weights([1 / 1.5])))
    with pytest.raises(blm.InputError, match="X is needed"):
        gp.predictive(posterior, [50])


def test_tables_and_far_origins(field):
    s, y, _ = field
    expected = gp.latent(gp.update(gp.Prior(KERNEL, 0.1), s, y), s[:5])
    frame = pd.DataFrame(s + 1e6, columns=["east", "north"])
    law = gp.latent(gp.update(gp.Prior(KERNEL, 0.1), frame, y + 1e6), frame[["north", "east"]][:5])
    close([law.loc - 1e6, law.scale], [expected.loc, expected.scale], 1e-9)


@pytest.mark.slow
def test_a_million_targets_and_too_many_sites(rng):
    s = rng.uniform(size=(100, 2))
    posterior = gp.update(gp.Prior(gp.Matern(0.3), 0.1), s, s.sum(axis=1))
    grid = np.indices((1000, 1000)).reshape(2, -1).T / 1000
    tracemalloc.start()
    law = gp.predictive(posterior, grid)
    with pytest.raises(blm.InputError, match=r"GB of memory; the limit is 20,000"):
        gp.update(posterior, grid[:50_000], grid[:50_000, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    same_law(law[-3:], gp.predictive(posterior, grid[-3:]))


@pytest.mark.parametrize(
    ("kernel", "means", "variances"),
    [
        # gstat's krige with vgm(2, "Sph", 4, 0.2),
        (
            gp.Spherical(4),
            [1.29203522630953, 2.44934879022531],
            [1.36608825351864, 1.44454695961645],
        ),
        # vgm(2, "Sph", 6, 0.2, anis = c(60, 0.4)),
        (
            gp.Rotated(gp.Spherical([6, 2.4]), 30),
            [1.29169624503851, 2.14961021799318],
            [1.12070446675028, 1.43083699324758],
        ),
        # and vgm(2, "Exp", 3, 0.2, anis = c(160, 0.25))
        (
            gp.Rotated(gp.Exponential([3, 0.75]), -70),
            [1.26863833231359, 2.54919649391028],
            [2.0757939835327, 1.95609045927757],
        ),
    ],
)
def test_spherical_and_rotated_kernels_agree_with_gstat(kernel, means, variances):
    sites, y = np.c_[[0, 3, 1, 4, 2, 5, 0.5], [0, 1, 3, 4, 2, 0, 5]], [1, 2.5, 0.5, 3, 1.5, 4, -1]
    prior = gp.Prior(kernel, 0.1, blm.NormalPrior(0, 0, noise_precision=0.5))
    law = gp.predictive(gp.update(prior, sites, y), [[1, 1], [3.5, 2.5]])
    close([law.loc, law.var()], [means, variances], 1e-13)
