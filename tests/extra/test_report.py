"""What `print(fit)` shows."""

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn._digits import decimals_for, rounded, tail_text
from blm_fn.extra import formula


@pytest.fixture
def d(rng):
    table = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) % 20})
    return table.assign(y=3 + table.x + rng.normal(size=20)[table.g] + rng.normal(size=120))


def cells(fit, label):
    line = next(line for line in repr(fit).splitlines() if line.startswith(f"{label}  "))
    return line.removeprefix(label).split()


@pytest.mark.parametrize("method", ["integrate", "tune"])
def test_its_numbers_are_the_fits(method, d):
    fit = formula.fit("y ~ x + (1 | g)", d, method=method)
    law = blm.marginal(fit, "x")
    estimate, error, *ends = map(float, cells(fit, "x")[:4])
    assert [estimate, *ends] == pytest.approx([law.ppf(0.5), *law.interval()], abs=error / 20)
    assert error == pytest.approx(law.std(), rel=0.06)
    noise = np.sqrt(blm.noise_variance(fit).interval())
    assert list(map(float, cells(fit, "sd(noise)")[1:])) == pytest.approx(noise, abs=0.006)
    assert "120 rows; 20 levels of g" in repr(fit)


def test_the_shares_of_the_variance(d):
    fit = formula.fit("y ~ x + (1 | g)", d, method="tune")
    ratio = fit.posterior.prior.effects[0].covariance.item()
    trend = fit.posterior.trend
    fixed = np.var(d.x * trend.mean[1], ddof=1) * trend.alpha / trend.beta
    total = fixed + ratio + 1
    assert (
        f"marginal R² = {fixed / total:.3f}; conditional R² = {1 - 1 / total:.3f}; "
        f"intraclass correlation = {ratio / (ratio + 1):.3f}"
    ) in repr(fit)
    assert "intraclass" not in repr(formula.fit("y ~ x + (x | g)", d, method="tune"))


def test_many_levels_are_folded_and_long_names_keep_to_the_width(d):
    name = "a very long name " * 4
    fit = formula.fit(f"y ~ C(g) + `{name}`", d.rename(columns={"x": name}))
    assert cells(fit, "C(g)")[:2] == ["19", "coefficients,"]
    assert max(map(len, repr(fit).splitlines())) <= 80
    assert len(blm.describe(fit).labels) == 21


def test_what_lowers_trust_is_said_in_words(d):
    d.loc[3, "x"] = np.nan
    with pytest.warns(blm.BlmWarning, match="silent"):
        fit = formula.fit("y ~ x + I(2 * x) + C(g) + (1 | g)", d, missing="drop")
    for shown in (repr(fit), fit._repr_html_()):
        cautions = shown.partition("Take care")[2]
        assert all(words in cautions for words in ("1 row with gaps", "I(2 * x)", "are silent"))
    assert "Take care" not in repr(formula.fit("y ~ g", d))


def test_a_fit_that_cannot_answer_says_why():
    assert "not determined yet" in repr(formula.fit("y ~ x", {"y": [1, 3], "x": [0, 1]}))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (251.405, 6.82, "251.4"),
        (12345.6, 789, "12350"),
        (-0.0004, 0.2, "0.00"),
        (3.14159e-12, 2e-14, "3.142e-12"),
        (2.6e10, 2.2e9, "2.60e+10"),
        (2.5, 0, "2.50000"),
    ],
)
def test_a_number_has_the_digits_that_its_error_leaves(value, error, text):
    assert rounded(value, decimals_for(error, value)) == text


def test_tails():
    texts = [tail_text(0.0456), tail_text(3e-9), tail_text(0), tail_text(3e-9, 0.001)]
    assert texts == ["0.046", "3.0e-09", "<1e-300", "<0.001"]


def test_the_variation_has_every_digit(d):
    fit = formula.fit("y ~ x + (1 | g)", d)
    law = fit.posterior.parameters["sd(1 | g)"]
    assert fit.variation.labels == ("sd(1 | g)", "sd(noise)")
    assert fit.variation.values[0].tolist() == [law.ppf(0.5), *law.interval()]
    # Balanced, REML is the analysis of variance.
    within = d.groupby("g").y.var().mean()
    between = d.groupby("g").y.mean().var() - within / 6
    tuned = formula.fit("y ~ (1 | g)", d, method="tune").variation.to_frame()
    assert (tuned.estimate**2).tolist() == pytest.approx([between, within], rel=1e-4)
    assert tuned.lower.isna().tolist() == [True, False]
    assert np.isnan(formula.robust(formula.fit("y ~ x", d)).variation.values[0, 1:]).all()


@pytest.mark.parametrize(("se", "cautions"), [(0.5, True), (2.0, False)])
def test_studies_that_disagree_are_pointed_out(se, cautions, d):
    fit = formula.fit("y ~ 1", d.assign(se=se), se="se")
    Q = ((d.y - d.y.mean()) ** 2).sum() / se**2
    assert (f"Q = {Q:.1f} on 119 df" in " ".join(repr(fit).split())) == cautions
    assert "R²" not in repr(fit)
    assert fit.variation.values.shape == (0, 3)


def test_a_rival_with_more_tuned_parameters_is_flattered(d):
    fits = {how: formula.fit("y ~ x + (1 | g)", d, method=how) for how in ("tune", "integrate")}
    with pytest.warns(blm.BlmWarning, match="'tune' has more tuned parameters"):
        chances = blm.compare(fits, allow_improper=True)
    assert chances["tune"] > chances["integrate"]


@pytest.mark.parametrize("method", ["integrate", "tune"])
def test_strata_take_the_place_of_the_noise_whatever_their_labels(method, d):
    d["a"] = np.where(d.g < 10, "u | v", "u | w")
    fit = formula.fit("y ~ x", d, noise=blm.noise.Spread("a"), method=method)
    assert fit.variation.labels == ("sd(a[u | v])", "sd(a[u | w])")


@pytest.mark.parametrize("method", ["integrate", "tune"])
def test_so_are_rows_that_disagree_within_a_study(method, d):
    d = d.assign(se=0.5, row=range(120))
    assert "Q = " in repr(formula.fit("y ~ x + (1 | g)", d, se="se", method=method))
    assert "Q = " not in repr(formula.fit("y ~ x + (1 | g/row)", d, se="se", method=method))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_of_one_column_has_the_tail_of_its_coefficient(sign):
    rng = np.random.default_rng(3)
    x, z, y = rng.normal(size=(3, 30)).cumsum(axis=1) + rng.normal(size=(3, 30))
    fit = formula.fit("y ~ x + z", {"x": sign * x, "z": z, "y": y}, noise=blm.noise.AR1())
    assert fit.terms.values[:, 2] == pytest.approx(blm.marginal(fit, ["x", "z"]).tail(0))
