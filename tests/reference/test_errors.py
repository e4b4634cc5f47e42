"""The answers of nlme, SAS and metafor."""

import numpy as np
import pytest

import blm_fn as blm
from blm_fn.extra import formula
from blm_fn.noise import AR1, Spread, Unstructured
from tests.helpers import close

NOISES = {
    "orthodont": Spread("Sex"),
    "bodyweight": Spread("Time", power=True) * AR1(groups="Rat", times="Time"),
    "fev": Unstructured("AVISIT", "USUBJID"),
    "bcva": Unstructured("AVISIT", "USUBJID"),
}


def tuned(case, name):
    study = case(f"errors_{name}")
    options = {"noise": NOISES[name], "method": "tune", "missing": "drop"}
    return formula.fit(study.expected["formula"], study.frame(), **options), study


def variance_of(fit):
    return fit.posterior.trend.beta / fit.posterior.trend.alpha


@pytest.mark.parametrize("name", NOISES)
def test_coefficients_as_in_nlme(case, name):
    fit, study = tuned(case, name)
    law, expected = blm.marginal(fit), study.expected["fit"]
    assert np.abs((law.loc - expected["coef"]) / law.scale).max() < 1e-3
    assert np.abs(law.scale / expected["se"] - 1).max() < 1e-3
    if "fitted" in study.expected:
        close(formula.latent(fit, study.frame()).loc, study.expected["fitted"], 1e-4)


def test_the_covariance_of_visits_as_in_sas(case):
    fit, study = tuned(case, "fev")
    covariance = variance_of(fit) * fit.posterior.prior.noise.covariance
    close(covariance, study.expected["sas"]["covariance"], 1e-3)


def test_an_sd_for_each_sex(case):
    fit, study = tuned(case, "orthodont")
    for sex, log_sd in fit.posterior.prior.noise.slopes.items():
        close(np.sqrt(variance_of(fit)) * np.exp(log_sd), study.expected["noise_sd"][sex], 1e-3)


def test_a_power_of_time_and_a_daily_correlation(case):
    fit, study = tuned(case, "bodyweight")
    noise = fit.posterior.prior.noise
    found = [np.sqrt(variance_of(fit)), noise.scales[0].slopes, noise.correlation.rho]
    expected = [study.expected[key] for key in ("sigma", "power", "rho")]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "terms"), [("pooled", "1"), ("by_latitude", "latitude")])
def test_meta_analysis_as_in_metafor(case, name, terms):
    study = case("errors_bcg")
    fit = formula.fit(f"effect ~ {terms} + (1 | trial)", study.frame(), se="error", method="tune")
    law, expected = blm.marginal(fit), study.expected[name]
    assert law.mean() == pytest.approx(np.ravel(expected["coef"]), rel=1e-3)
    assert law.std() == pytest.approx(np.ravel(expected["se"]), rel=1e-3)
    close(np.sqrt(fit.posterior.prior.effects[0].covariance.item()), expected["tau"], 1e-3)


def test_a_long_correlation_does_not_take_the_place_of_large_effects(case):
    """Without the diet, the rats' own levels are 20 times the noise. nlme has ρ = 0.731."""
    table = case("errors_bodyweight").frame()
    fit = formula.fit(
        "weight ~ Time + (Time | Rat)", table, noise=NOISES["bodyweight"], method="tune"
    )
    close(fit.posterior.prior.noise.correlation.rho, 0.731, 1e-3)
