import math

import numpy as np
import pytest

import blm_fn as blm
from tests.helpers import close, digits, fold, with_ones

# Digits of exact arithmetic on the float64 inputs, and of Householder QR.
NIST = {
    "Norris": (14.0, 12.6),
    "Pontius": (13.5, 12.1),
    "NoInt1": (14.5, 14.5),
    "NoInt2": (14.8, 14.7),
    "Filip": (7.6, 8.0),
    "Longley": (14.5, 10.9),
    "Wampler1": (15, 9.2),
    "Wampler2": (13.2, 12.5),
    "Wampler3": (15, 9.8),
    "Wampler4": (15, 7.8),
    "Wampler5": (15, 5.8),
}


@pytest.mark.parametrize("kind", ["ols", "weighted"])
def test_mtcars(case, kind):
    def design(t):
        six, eight = t["cyl"] == 6, t["cyl"] == 8
        X = with_ones(six, eight, t["wt"], t["hp"], six * t["wt"], eight * t["wt"])
        return X, blm.noise.Weights(t["weight"]) if kind == "weighted" else None

    cars = case("lm_mtcars")
    (X, noise), (new, new_noise) = design(cars.table()), design(cars.table("new.csv"))
    y, expected = cars.table()["mpg"], cars.expected[kind]
    posterior = blm.update(blm.reference_prior(7), X, y, noise=noise)
    law, line = blm.marginal(posterior), blm.marginal(posterior, new)
    left_out = blm.loo(posterior, X, y, noise=noise)
    assert (law.df, left_out.df) == (expected["df"], expected["df"] - 1)
    close(law.loc, expected["coef"])
    close(law.scale, expected["se"])
    close(blm.marginal(posterior, joint=True).dispersion, expected["vcov"])
    close(np.transpose(law.interval(0.95)), expected["confint95"])
    close((y - left_out.loc) / left_out.scale, expected["rstudent"])
    close(np.transpose(line.interval(0.95)), expected["predict"]["confidence95"])
    interval = blm.predictive(posterior, new, noise=new_noise).interval(0.95)
    close(np.transpose(interval), expected["predict"]["prediction95"])


def test_lake_huron(case):
    lake = case("gls_lakehuron")
    X, y = with_ones(lake.table()["year_c"]), lake.table()["level"]

    def fit(rho):
        return blm.update(blm.reference_prior(2), X, y, noise=blm.noise.AR1(rho))

    def score(rho):
        return blm.evidence(fit(rho), allow_improper=True)

    fixed, reml = lake.expected["fixed"], lake.expected["reml"]
    for expected in (fixed, reml):
        close(fit(expected["phi"]).mean, expected["coef"])
        close(blm.marginal(fit(expected["phi"]), joint=True).dispersion, expected["vcov"])
    close(score(reml["phi"]) - score(fixed["phi"]), reml["loglik_reml"] - fixed["loglik_reml"])
    close(
        blm.tune(blm.reference_prior(2), X, y, noise=blm.noise.AR1(0)).noise.rho, reml["phi"], 1e-4
    )


def nist(case, name):
    expected = case("nist").expected["datasets"][name]
    table = case("nist").table(expected["data"])
    terms = (term.partition("**") for term in expected["design"])
    power = np.vectorize(math.pow)  # older numpy's own power is not exact on whole numbers
    columns = [
        np.ones(len(table)) if x == "1" else power(table[x], int(k or 1)) for x, _, k in terms
    ]
    return np.column_stack(columns), table["y"], expected


@pytest.mark.parametrize("name", NIST)
def test_a_nist_batch_matches_exact_arithmetic(case, name):
    X, y, expected = nist(case, name)
    posterior = blm.update(blm.reference_prior(X.shape[1]), X, y)
    coefficients = digits(posterior.mean, expected["coef"])
    errors = digits(blm.marginal(posterior).scale, expected["coef_sd"])
    residual = digits(np.sqrt(posterior.beta / posterior.alpha), expected["residual_sd"])
    print(f"{name}: {coefficients:.1f} {errors:.1f} {residual:.1f}")
    assert coefficients > NIST[name][0] - 0.1
    assert min(errors, residual) > (7 if name == "Filip" else 13)


@pytest.mark.parametrize("pieces", [3, None])
@pytest.mark.parametrize("merging", [False, True])
def test_nist_in_pieces_is_as_good_as_qr(case, pieces, merging):
    gaps = []
    for name, (_, qr) in NIST.items():
        X, y, expected = nist(case, name)
        prior = blm.reference_prior(X.shape[1])
        parts = [np.array_split(each, pieces or len(y)) for each in (X, y)]
        statistics = blm.merge(*map(blm.sufficient_statistics, *parts))
        posterior = blm.absorb(prior, statistics) if merging else fold(prior, *parts)
        gaps.append(digits(posterior.mean, expected["coef"]) - qr)
    print(*(f"{gap + qr:.1f}" for gap, (_, qr) in zip(gaps, NIST.values(), strict=True)))
    # QR's own digits move by about one with the order of the rows.
    assert min(gaps) > -1.5
    assert np.mean(gaps) > -0.3


@pytest.mark.parametrize("name", ["arma20", "arma11"])
def test_arma_errors_tuned_by_reml_as_in_nlme(case, name):
    lake = case("gls_lakehuron", "arma.json")
    expected, table = lake.expected["cases"][name], lake.table()
    X, level, prior = with_ones(table["year_c"]), table["level"], blm.reference_prior(2)
    start = blm.noise.ARMA(np.zeros_like(expected["ar"]), np.zeros_like(expected["ma"]))
    noise = blm.tune(prior, X, level, noise=start).noise
    close([*noise.ar, *noise.ma], expected["ar"] + expected["ma"], 1e-4)
    fit = blm.update(prior, X, level, noise=blm.noise.ARMA(expected["ar"], expected["ma"]))
    close(fit.mean, expected["coef"])
    close(blm.marginal(fit).scale, expected["se"], 1e-9)
    close(np.sqrt(fit.beta / fit.alpha), expected["sigma"], 1e-9)
