"""`formula.fit`, against statsmodels and against the verbs that it is made of."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

import blm_fn as blm
from blm_fn import mixed, selection
from blm_fn.extra import formula, plot
from tests.helpers import close


@pytest.fixture
def table(rng):
    factors = {
        name: rng.choice(list(levels), 90)
        for name, levels in (("a", "pq"), ("b", "lmh"), ("g", "1234567"))
    }
    table = pd.DataFrame({**factors, "x": rng.normal(size=90)}, index=range(500, 590))
    return table.assign(y=rng.normal(size=90) + table.x * (table.a == "p") + (table.b == "l"))


@pytest.mark.parametrize("text", ["y ~ a * b * x", "y ~ a + a:x + b", "y ~ 0 + x", "y ~ 0 + b + x"])
def test_the_terms_are_the_type_two_table(text, table):
    fit, peer = formula.fit(text, table), smf.ols(text, table).fit()
    ours = fit.terms.to_frame()
    close(ours, anova_lm(peer, typ=2).loc[ours.index, ["F", "df", "PR(>F)"]], 1e-9)
    close(fit.r_squared, peer.rsquared)
    theirs = peer.get_prediction(table[:5]).conf_int(obs=True)
    close(formula.predictive(fit, table[:5]).to_frame().loc[500:, ["lower", "upper"]], theirs)


def test_an_empty_cell_is_named_and_the_others_are_predicted(table):
    seen = table[(table.a == "p") | (table.b != "m")]
    fit = formula.fit("y ~ a * b", seen)
    assert "left out: a[T.q]:b[T.m]" in repr(fit)
    close(formula.predictive(fit, seen).loc, seen.groupby(["a", "b"]).y.transform("mean"))
    F, tail, df = (
        smf.ols("y ~ C(a + b)", seen).fit().compare_f_test(smf.ols("y ~ a + b", seen).fit())
    )
    close(fit.terms.values[-1], [F, df, tail])
    with pytest.raises(blm.ImproperError, match="empty cell"):
        formula.predictive(fit, {"a": ["q"], "b": ["m"]})


@pytest.mark.parametrize(
    ("bars", "effects"),
    [
        ("(1 | g)", [mixed.Effect("g")]),
        ("(x || g)", [mixed.Effect("g", "x", correlated=False)]),
        ("(0 + x | `g`) + (1|a)", [mixed.Effect("g", "x", intercept=False), mixed.Effect("a")]),
        ("(1 | g/a)", [mixed.Effect("g"), mixed.Effect(("g", "a"))]),
        ("(x | g:a)", [mixed.Effect(("g", "a"), "x")]),
    ],
)
def test_bars_mean_what_they_do_in_lme4(bars, effects, table):
    fit = formula.fit(f"y ~ {bars} + x", table)
    expected = mixed.integrate(mixed.Prior(effects), table, table.y, fit.design.X)
    new = table[:3].assign(g=["1", "2", "new"])
    close(
        formula.predictive(fit, new).ppf(0.9),
        mixed.predictive(expected, new, fit.design.X[:3]).ppf(0.9),
        1e-6,
    )
    close(fit.terms.to_dict()["x"]["tail"], blm.marginal(expected.trend, "x").tail(0), 1e-6)
    assert "sd(" in repr(fit)


def test_a_dropped_row_keeps_its_step_in_time(table):
    table.loc[[503, 540], "x"] = np.nan
    fit = formula.fit("y ~ x", table, noise=blm.noise.AR1(0.8), fixed="rho", missing="drop")
    X = np.c_[np.ones(90), table.x]
    expected = blm.update(
        blm.reference_prior(2), X, table.y, noise=blm.noise.AR1(0.8), missing="drop"
    )
    close(fit.posterior.mean, expected.mean)
    assert "2 rows with gaps dropped" in repr(fit)
    assert "\nrho " in repr(formula.fit("y ~ x", table, noise=blm.noise.AR1(0), missing="drop"))


def test_names_stay_text_in_the_report(table):
    html = formula.fit("y ~ `<b>` + (1 | g)", table.rename(columns={"x": "<b>"}))._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;" in html


def test_the_plots_of_a_fit(table):
    table.loc[500, "b"] = "alone"
    residuals = plot.residuals(formula.fit("y ~ b", table)).lines[0].get_ydata()
    others = table[1:].groupby("b").y.transform(lambda y: (y.sum() - y) / (len(y) - 1))
    close(residuals, table.y[1:] - others)
    grouped = formula.fit("y ~ x + (1 | g)", table)
    assert np.abs(np.subtract(*plot.quantiles(grouped).lines[1].get_data())).mean() < 0.2
    assert sorted(label.get_text() for label in plot.effects(grouped).get_yticklabels()) == list(
        "1234567"
    )


def test_with_heredity_the_baseline_does_not_matter(table):
    results = []
    for data in (table, table.assign(b=table.b.replace({"h": "z"}))):
        design = formula.build("y ~ a * b * x", data)
        options = {"groups": design.groups, "requires": design.requires}
        results.append(selection.enumerate_models(design.candidates, design.y, **options))
    assert design.requires["a:b:x"] == ("a", "b", "x", "a:b", "a:x", "b:x")
    assert sum(model.probability > 0 for model in results[0].top) == 19
    close(results[0].inclusion, results[1].inclusion)
    sampled = selection.sample_models(design.candidates, design.y, **options, draws=30_000, rng=0)
    close(sampled.inclusion, results[1].inclusion, 0.02)
    with pytest.raises(blm.InputError, match="need each other"):
        selection.enumerate_models(design.candidates, design.y, requires={0: [1], 1: [0]})


def grouped(rng):
    g, x = np.arange(40) % 8, rng.integers(0, 9, 40)
    return {"y": x + rng.normal(size=8)[g] + rng.normal(size=40), "x": x, "g": g, "k": range(40)}


def test_a_fit_with_nothing_to_integrate_prints_and_is_compared(rng):
    table = grouped(rng)
    held, free = (formula.fit("y ~ x + (1 | g)", table, fixed=own) for own in ("g", ()))
    assert "sd(1 | g)" in repr(held)
    chances = blm.compare({"held": held, "free": free}, allow_improper=True)
    posteriors = {"held": held.posterior, "free": free.posterior}
    assert chances == blm.compare(posteriors, allow_improper=True)


@pytest.mark.parametrize(
    ("text", "message"), [("y ~ I(x^2)", "exclusive or"), ("y ~ x + (1 | k)", "one row in each")]
)
def test_a_likely_slip_gets_a_warning(text, message, rng):
    with pytest.warns(blm.BlmWarning, match=message):
        formula.fit(text, grouped(rng))


def test_a_slope_too_far_from_zero_is_refused(rng):
    table = grouped(rng)
    with pytest.raises(blm.NumericalError, match="Centre it"):
        formula.fit("y ~ x + (x | g)", table | {"x": table["x"] + 1e9})


@pytest.mark.parametrize("fixed", [(), "rho"])
def test_a_forecast_continues_the_series_across_its_gaps(fixed, rng):
    t = np.arange(43.0)
    y = np.where((t > 37) | (t == 9), np.nan, t / 9 + np.sin(t / 2) + rng.normal(size=43) / 4)
    table, noise = pd.DataFrame({"t": np.where(t == 41, np.nan, t), "y": y}), blm.noise.AR1(0.7)
    fit = formula.fit("y ~ t", table[:40], noise=noise, fixed=fixed, missing="drop")
    law = formula.predictive(fit, table[40:], continuing=True, missing="drop")
    X = np.c_[np.ones(43), t]
    whole = blm.predictive(fit.posterior, X[38:], noise=noise, given=(X[37:38], y[37:38]))
    close(law.ppf(0.9), whole.ppf(0.9)[[2, 4]])
    assert list(law.to_frame().index) == [40, 42]


def test_dates_held_as_text_are_named():
    with pytest.raises(blm.ImproperError, match="'day' has a column for every row"):
        formula.fit("y ~ day", {"y": range(12), "day": [f"2020-01-{d:02}" for d in range(1, 13)]})
