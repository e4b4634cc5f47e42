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


def hidden_groups(kind, rng):
    """Columns that explain y only together, so that deep valleys lie between the good models."""
    X, (e, f, noise) = rng.normal(size=(200, 16)), rng.normal(size=(3, 200))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.01 * e
    if kind == "rivals":
        X[:, 5] = X[:, 3] + X[:, 4] + 0.01 * (e + 0.05 * f)
    if kind == "two at once":
        X[:, 4] = X[:, 3] + 0.01 * f
    return X, noise + (0.4 * (e + f) if kind == "two at once" else e)


@pytest.mark.parametrize("chains", [16, 128])
@pytest.mark.parametrize("kind", ["one", "rivals", "two at once"])
def test_designs_with_several_modes(kind, chains, rng):
    X, y, options = *hidden_groups(kind, rng), {"model_prior": selection.Bernoulli(0.1)}
    exact = selection.enumerate_models(X, y, **options)
    result = selection.sample_models(X, y, draws=20_000, rng=0, chains=chains, **options)
    assert (np.abs(result.inclusion - exact.inclusion) <= 4 * result.inclusion_error + 2e-3).all()
    assert result.inclusion_error.max() < 0.025


def test_chains_that_stay_stuck_are_noticed(rng, monkeypatch):
    monkeypatch.setattr("blm_fn.selection.chains.Chains._jumped", lambda _, *given: given[:2])
    options = {"model_prior": selection.Bernoulli(0.1), "chains": 512}
    with pytest.warns(blm.BlmWarning, match="stuck"):
        selection.sample_models(*hidden_groups("one", rng), draws=20_000, rng=0, **options)
