import pytest

from blm_fn import selection
from tests.helpers import close


def columns(reference):
    table = reference.table()
    return {name: table[name] for name in reference.expected["model"]["predictors"]}, table["y"]


@pytest.mark.parametrize(
    ("name", "model_prior"),
    [("uniform", selection.Uniform()), ("beta_binomial", selection.BetaBinomial(1, 1))],
)
def test_us_crime_matches_bms(case, name, model_prior):
    expected = case("bma_uscrime").expected["cases"][name]
    result = selection.enumerate_models(*columns(case("bma_uscrime")), model_prior=model_prior)
    close(result.inclusion, expected["pip"])
    close(result.mean, expected["post_mean"])
    close(result.std, expected["post_sd"])
    close(result.intercept, expected["intercept_mean"])
    for model, top in zip(result.top, expected["top_models"], strict=False):
        assert list(model.columns) == top["predictors"]
        close(model.probability, top["posterior_prob"])
        close(model.log_bayes_factor, top["log_bf_null"])


@pytest.mark.slow
def test_growth_regressions_match_bms(case):
    expected = case("bma_fls").expected["cases"]["uniform"]
    result = selection.sample_models(
        *columns(case("bma_fls")), prior=selection.GPrior(41**2), draws=150_000, rng=0
    )
    close(result.inclusion, expected["pip"], 0.02, floor=1)
    assert list(result.top[0].columns) == expected["top_models"][0]["predictors"]
    close(result.top[0].log_bayes_factor, expected["top_models"][0]["log_bf_null"])
    close(result.top[0].probability, expected["top_models"][0]["visit_frequency"], 0.15)
