import numpy as np
import pytest

import blm_fn as blm
from blm_fn import dlm
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize("name", ["complete", "missing"])
def test_nile_matches_statsmodels(case, name):
    nile = case("dlm_nile")
    spec, expected = nile.expected["model"], nile.expected["cases"][name]
    V = spec["V"]
    model = dlm.level(W=np.divide(spec["W"], V))
    prior = blm.NormalPrior(spec["m0"], V * np.linalg.inv(spec["C0"]), 1 / V)
    run = dlm.filter(model, prior, nile.table()[expected["response"]])
    close(blm.evidence(run.posterior), expected["loglik"])
    for key, law in [
        ("one_step", run.one_step),
        ("forecast", dlm.forecast(model, run.posterior, 10)),
    ]:
        close(law.loc, expected[f"{key}_mean"])
        close(law.var(), expected[f"{key}_var"])
    for key, law in [("filtered", run.states), ("smoothed", dlm.smooth(run).states)]:
        close(law.loc, expected[f"{key}_mean"])
        close(law.var()[..., None], expected[f"{key}_cov"])


@pytest.mark.parametrize("name", ["trend", "trend_variance_discount", "trend_seasonal"])
def test_discounts_match_pybats(case, name):
    air = case("dlm_discount")
    expected = air.expected["cases"][name]
    first, *others = expected["blocks"]
    model = dlm.trend(discount=first["delta"])
    for block in others:
        model += dlm.seasonal(block["period"], block["harmonics"], discount=block["delta"])
    n0, s0, options = expected["n0"], expected["s0"], {"variance_discount": expected["beta"]}
    prior = blm.NormalGammaPrior(
        expected["m0"], s0 * np.linalg.inv(expected["C0"]), n0 / 2, n0 * s0 / 2
    )
    run = dlm.filter(model, prior, air.table()["log_passengers"], **options)
    close(run.one_step.loc, expected["one_step_mean"])
    close(run.one_step.scale**2, expected["one_step_scale2"])
    close(run.one_step.df, expected["one_step_df"])
    close(run.states.loc, expected["filtered_mean"])
    close(run.states.scale**2, np.diagonal(expected["filtered_scale"], axis1=1, axis2=2))
    close(blm.evidence(run.posterior), expected["loglik"])
    ahead = dlm.forecast(model, run.posterior, 10, **options)
    close(ahead.loc, expected["forecast_mean"])
    close(ahead.scale[0] ** 2, expected["forecast_scale2_no_further_noise"][0])
    close(ahead.df, expected["forecast_df"])


def test_discounts_are_tuned_on_the_air_passengers(case):
    y = case("dlm_discount").table()["log_passengers"]
    model = dlm.trend(discount=0.95) + dlm.seasonal(12, discount=0.98)
    prior = dlm.vague_prior(model, y)
    before, after = (dlm.filter(m, prior, y).posterior for m in (model, dlm.tune(model, prior, y)))
    assert blm.evidence(after) > blm.evidence(before) + 1
