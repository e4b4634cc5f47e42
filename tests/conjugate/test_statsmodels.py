import numpy as np
import pytest
import statsmodels.api as sm

import blm_fn as blm
from tests.helpers import close, with_ones


@pytest.mark.parametrize("kind", ["OLS", "WLS", "GLS"])
def test_the_reference_prior_gives_the_classical_fit(kind, rng):
    X, y, w = with_ones(*rng.normal(size=(2, 40))), rng.normal(size=40), rng.uniform(1, 5, 40)
    S = np.cov(rng.normal(size=(40, 100)))
    noise, peer = {
        "OLS": (None, sm.OLS(y, X)),
        "WLS": (blm.noise.Weights(w), sm.WLS(y, X, weights=w)),
        "GLS": (blm.noise.Dense(S), sm.GLS(y, X, sigma=S)),
    }[kind]
    fit, posterior = peer.fit(), blm.update(blm.reference_prior(3), X, y, noise=noise)
    close(posterior.mean, fit.params)
    close(blm.marginal(posterior, joint=True).dispersion, fit.cov_params())
    close(np.transpose(blm.marginal(posterior).interval(0.9)), fit.conf_int(0.1))
    if kind != "GLS":
        interval = blm.predictive(posterior, X, noise=noise).interval(0.95)
        close(np.transpose(interval), fit.get_prediction().conf_int(obs=True))
