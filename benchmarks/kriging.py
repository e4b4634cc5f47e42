from unittest import mock

import numpy as np
from pykrige.uk import UniversalKriging
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import blm_fn as blm
from benchmarks.harness import agree, memory, peak_megabytes, race, ratio
from blm_fn import gp

ZERO_MEAN = blm.NormalPrior(0, 1e30, noise_precision=1)


def field(n, m):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (n, 2))
    y = np.sin(sites).sum(axis=1) + 0.3 * rng.standard_normal(n)
    return sites, y, rng.uniform(0, 10, (m, 2))


def prediction():
    sites, y, targets = field(3000, 10_000)
    prior = gp.Prior(gp.Matern(1.0), 0.1, ZERO_MEAN)
    model = GaussianProcessRegressor(
        kernels.Matern(1.0), alpha=0.1, optimizer=None, copy_X_train=False
    )
    model.log_marginal_likelihood = lambda *_, **__: 0.0  # or `fit` factorises a second time
    (ours, law), (theirs, peer) = race(
        lambda: gp.latent(gp.update(prior, sites, y), targets),
        lambda: model.fit(sites, y).predict(targets, return_std=True),
    )
    agree([law.loc, law.scale], peer)
    return ratio("Matérn 3/2, n = 3000, 10,000 targets", ours, "scikit-learn", theirs, 0.75)


def universal():
    sites, y, targets = field(500, 2000)
    prior = gp.Prior(gp.Exponential(1.0), 0.1, blm.NormalPrior(np.zeros(3), 0, 1))
    X, new = np.c_[np.ones(500), sites], np.c_[np.ones(2000), targets]
    variogram = {"psill": 1.0, "range": 3.0, "nugget": 0.1}  # PyKrige's range is three lengths

    def peer():
        model = UniversalKriging(
            *sites.T, y, "exponential", variogram, drift_terms=["regional_linear"]
        )
        return model.execute("points", *targets.T)

    # Its constructor would also cross-validate, which is nine tenths of its time.
    with mock.patch("pykrige.uk._find_statistics", return_value=np.ones((3, 3))):
        (ours, law), (theirs, expected) = race(
            lambda: gp.predictive(gp.update(prior, sites, y, X), targets, new), peer
        )
    agree([law.loc, law.var()], expected)
    return ratio("universal kriging, n = 500, 2000 targets", ours, "PyKrige", theirs)


def tuning():
    sites, y, _ = field(1000, 0)
    prior = gp.Prior(1.0 * gp.Matern(1.0), 1.0, ZERO_MEAN)
    model = GaussianProcessRegressor(1.0 * kernels.Matern(1.0) + kernels.WhiteKernel(1.0))
    (ours, best), (theirs, peer) = race(
        lambda: gp.tune(prior, sites, y), lambda: model.fit(sites, y), 3
    )
    agree(blm.evidence(gp.update(best, sites, y).trend), peer.log_marginal_likelihood_value_, 1e-7)
    return ratio("`gp.tune`, n = 1000", ours, "scikit-learn `fit`", theirs, 0.5)


def rows():
    yield from (case() for case in (prediction, universal, tuning))
    sites, y, targets = field(100, 10**6)
    posterior = gp.update(gp.Prior(gp.Matern(1.0), 0.1), sites, y)
    yield memory(
        "100 sites, 10⁶ targets", peak_megabytes(lambda: gp.predictive(posterior, targets)), 300
    )
