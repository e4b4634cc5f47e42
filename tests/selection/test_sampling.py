import numpy as np
import pytest

import blm_fn as blm
from blm_fn import selection
from tests.helpers import close

OPTIONS = [
    {},
    {"prior": selection.HyperG(), "model_prior": selection.BetaBinomial(1, 1), "always": [2]},
    {"groups": [[1, 3, 6], [4, 5]], "noise": blm.noise.AR1(0.3)},
    {"prior": blm.NormalGammaPrior(np.linspace(-1, 1, 8), 2, 2, 2), "groups": [[0, 5]]},
    {"always": range(8), "prior": blm.NormalGammaPrior(np.zeros(8), 1, 2, 2)},
]


@pytest.mark.parametrize("n", [6, 30])
@pytest.mark.parametrize("options", OPTIONS)
def test_the_sampler_agrees_with_enumeration(options, n, rng):
    X = rng.normal(size=(n, 8))
    X[:, 7] = X[:, 0]
    y = X @ [1, 0.4, 0, 0, 0.3, 0, 0, 0] + rng.normal(size=n)
    exact = selection.enumerate_models(X, y, keep=256, **options)
    result = selection.sample_models(X, y, draws=16_000, rng=1, **options)
    assert (np.abs(result.inclusion - exact.inclusion) <= 5 * result.inclusion_error + 1e-12).all()
    assert result.inclusion_error.max() < 0.015
    close(result.mean / exact.std, exact.mean / exact.std, 0.06, floor=1)
    if n > 6:  # near saturation, rare models with huge variances dominate the sd
        close(result.std / exact.std, np.ones(8), 0.05)
    known = {model.columns: model for model in exact.top}
    for field, tolerance in (("log_bayes_factor", 1e-9), ("probability", 0.02)):
        expected = [getattr(known[model.columns], field) for model in result.top]
        close([getattr(model, field) for model in result.top], expected, tolerance)


def test_a_seed_repeats_and_few_draws_warn(rng):
    X, y = rng.normal(size=(20, 6)), rng.normal(size=20)
    first, second = (selection.sample_models(X, y, draws=1000, rng=3) for _ in range(2))
    assert first == second
    with pytest.warns(blm.BlmWarning, match="more draws"):
        selection.sample_models(X[:, [0, 0, 1, 2, 3]], 9 * X[:, 0] + y, draws=8, rng=2, chains=8)


def test_a_sparse_signal_is_found_among_more_columns_than_rows(rng):
    X = rng.normal(size=(60, 200))
    y = X[:, [3, 77, 150]] @ [2, -2, 1.5] + 0.5 * rng.normal(size=60)
    sparse = selection.BetaBinomial(1, 200)
    assert selection.sample_models(X, y, draws=3000, rng=0, model_prior=sparse).median_model == (
        3,
        77,
        150,
    )


def test_a_pair_that_only_works_together_is_found(rng):
    X = rng.normal(size=(200, 6))
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    y = 1e3 * (X[:, 1] - X[:, 0]) + rng.normal(size=200)
    result = selection.sample_models(
        X, y, draws=20_000, rng=0, model_prior=selection.Bernoulli(0.1)
    )
    assert result.median_model == (0, 1)
