"""The report notices each fault, and the remedy that it names removes the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import signal, stats

import blm_fn as blm
from blm_fn import formula
from blm_fn.distributions import Normal
from blm_fn.extra import plot
from blm_fn.formula.fits import residual_cautions
from blm_fn.noise import AR1, Spread
from tests.helpers import close

N = 200


@pytest.fixture
def table(rng):
    table = pd.DataFrame({"x": rng.normal(size=N), "e": rng.normal(size=N)})
    table["a"] = rng.choice(["low", "high"], N)
    table["g"] = np.arange(N) // 10
    table["b"] = rng.normal(size=N)[table.g]
    yield table.assign(y=10 + table.x + table.e).rename(index="r{}".format)
    pyplot.close("all")


def notes(fit):
    return " ".join(residual_cautions(fit))


def error(fit, name="x"):
    return fit.coefficients.to_dict()[name]["error"]


MODELS = {
    "plain": ("y ~ x", {}),
    "effects": ("I(y + b) ~ x + (1 | g)", {}),
    "a series": ("y ~ x", {"noise": AR1()}),
    "a smooth": ("y ~ x + s(g, k=5)", {"method": "tune"}),
}


@pytest.mark.filterwarnings("ignore:tune ended with")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("fault", "note"),
    [
        (lambda t: t.y, None),
        (lambda t: t.y + 15 * t.index.isin(["r3", "r77"]), "Rows 'r3' and 'r77' lie far"),
        (lambda t: t.y + 0.6 * t.x**2, "Write s(x) in its place"),
        (lambda t: t.y + t.e * 2 * (t.x > 0), 'Spread("x")'),
    ],
)
def test_each_kind_of_fit_is_checked(table, name, fault, note):
    text, options = MODELS[name]
    found = notes(formula.fit(text, table.assign(y=fault), **options))
    assert found == "" if note is None else note in found


def test_a_row_of_totals_is_named_with_what_it_changes(table):
    numbers = table[["x", "y"]].assign(x=table.x + 5)
    fit = formula.fit("y ~ x", pd.concat([numbers, numbers.sum().to_frame("Total").T]))
    without = formula.fit("y ~ x", numbers)
    old, new = (each.coefficients.values[1, 0] for each in (fit, without))
    (note,) = residual_cautions(fit)
    assert note.startswith("Row 'Total' lies far")
    assert f"x would go from {old:.2f} to {new:.2f}" in note
    assert notes(without) == ""
    for draw in (plot.residuals, plot.quantiles):
        assert [label.get_text() for label in draw(fit).texts] == ["Total"]


def test_so_is_one_that_lies_on_the_line(table):
    far = pd.concat([table, pd.DataFrame({"x": 300, "y": 310}, ["far"])])
    fit = formula.fit("y ~ x", far)
    without = formula.fit("y ~ x", table)
    assert f"error of x would be {error(without) / error(fit):.0f} times" in notes(fit)


@pytest.mark.parametrize("code", [999_999, 999_999_999, 1e90])
def test_so_is_a_code_for_a_gap(table, code):
    table.loc["r8", "x"] = code
    assert "Row 'r8'" in notes(formula.fit("y ~ x", table))


def test_the_figures_without_a_stray_are_a_refits(table):
    table["y"] += 3 * table.b + 100 * (table.index == "r7")
    fit, without = (formula.fit("y ~ x + (1 | g)", rows) for rows in (table, table.drop("r7")))
    (note,) = residual_cautions(fit)
    ratio = without.variation.values[-1, 0] / fit.variation.values[-1, 0]
    close(float(re.search(r"about (\S+) times", note)[1]), ratio, 0.05)


def test_a_curve_in_an_interaction_gets_a_smooth_for_each_level(table):
    table["y"] += table.x**2
    assert "s(x, by=a)" in notes(formula.fit("y ~ x * a", table))
    assert notes(formula.fit("y ~ s(x, by=a, k=8)", table)) == ""


def test_tiny_units_lose_no_table(table):
    table["x"] *= 1e-170
    assert "Take care" not in repr(formula.fit("y ~ x", table))


def test_a_smooth_mends_a_curve(table):
    table["y"] += 0.6 * table.x**2
    mended = formula.fit("y ~ s(x)", table)
    assert notes(mended) == ""
    for fit, covers in ((formula.fit("y ~ x", table), False), (mended, True)):
        tails = formula.latent(fit, {"x": [-2, 0, 2]}).tail([10.4, 10, 14.4])
        assert (tails > 0.001).tolist() == [covers] * 3


def test_a_spread_mends_unequal_variances(table):
    table["y"] += 3 * table.e * (table.a == "high")
    assert 'Spread("a")' in notes(formula.fit("y ~ x + a", table))
    mended = formula.fit("y ~ x + a", table, noise=Spread("a"))
    assert notes(mended) == ""
    close(formula.residuals(mended).to_frame().studentized.groupby(table.a).std(), [1, 1], 0.05)
    close(plot.residuals(mended).lines[0].get_ydata(), formula.residuals(mended).values[:, 2])


def test_a_log_mends_a_long_upper_tail(table):
    table["y"] = np.exp(0.6 * table.e)
    assert "log(y) on the left" in notes(formula.fit("y ~ 1", table))
    assert notes(formula.fit("log(y) ~ 1", table)) == ""


def test_heavy_tails(rng):
    assert "heavier tails" in notes(formula.fit("y ~ 1", {"y": rng.laplace(size=1000)}))


def test_an_ar1_mends_a_series(table):
    table["y"] = signal.lfilter([1], [1, -0.7], table.e)
    plain, mended = (formula.fit("y ~ g", table, noise=noise) for noise in (None, AR1()))
    assert "noise=AR1()" in notes(plain)
    assert notes(mended) == ""
    assert error(mended, "g") > 1.8 * error(plain, "g")
    first = [plot.autocorrelation(fit).lines[0].get_ydata()[0] for fit in (plain, mended)]
    assert first[0] > 0.5 > 0.1 > abs(first[1])


def test_clusters_mend_rows_in_groups(table):
    table["x"] += 2 * table.b.to_numpy()[::-1]
    plain = formula.fit("I(e + b) ~ x", table)
    assert "formula.robust(fit, clusters)" in notes(plain)
    assert notes(mended := formula.robust(plain, "g")) == ""
    assert error(mended) > 1.4 * error(plain)


def test_a_drifting_slope_is_not_silenced_by_an_ar1(table):
    table["y"] += 1.5 * table.x * np.sign(np.sin(np.arange(N) / 8))
    for noise in (None, AR1()):
        assert "with lags=" in notes(formula.fit("y ~ x", table, noise=noise))
    plain = formula.fit("y ~ x", table)
    assert "Neighbouring" not in notes(mended := formula.robust(plain, lags=12))
    assert error(mended) > 2 * error(plain)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"priors": {"Intercept": Normal(10, 1)}}, "Intercept"),
        ({"priors": {"sigma": stats.uniform(0, 0.3)}}, "sigma"),
        ({"prior": blm.NormalGammaPrior([-140, -3], [1e-4, 100], 2, 2)}, "x"),
    ],
)
def test_a_prior_that_the_data_contradict(table, options, name):
    table["x"] += 150
    assert f"conflicts with the data: it puts {name} at" in notes(
        formula.fit("y ~ x", table, **options)
    )


def test_centring_mends_a_prior_on_the_intercept(table):
    table["x"] += 150
    fit = formula.fit("y ~ center(x)", table, priors={"Intercept": Normal(10, 1)})
    assert notes(fit) == ""
    close(fit.coefficients.values[:, 0], [10, 1], 0.03)


def test_a_response_of_two_values(table):
    assert "only ever 0 or 1" in notes(formula.fit("I(y > 10) ~ x", table))


def test_at_most_three_are_printed(table):
    table["y"] += table.x**2 + 3 * table.e * (table.a == "high") + 40 * (table.index == "r5")
    table.loc["r9", "g"] = 10_000
    found = residual_cautions(formula.fit("y ~ x + a + C(g > 5) + g", table))
    assert [note[:8] for note in found] == ["Row 'r5'", "Row 'r9'", "The effe"]


def test_a_smooth_that_has_outgrown_its_knots(table):
    first = formula.fit("y ~ s(g, k=5)", table[:100])
    assert "keeps the knots of the first fit" in notes(formula.update(first, table[100:]))


def test_a_compact_fit_keeps_its_notes(table):
    fit = formula.fit("I(y + x**2) ~ x", table)
    assert notes(formula.compact(fit)) == notes(fit) != ""


def test_curves_are_the_marginal_means(table):
    fit = formula.fit("y ~ x * a + g", table)
    line, dots, *_ = plot.curves(fit, "x", by="a").lines
    x, y = line.get_data()
    close(y, formula.means(fit, "x", at={"x": x, "a": "high"}).values[:, 0])
    close(dots.get_ydata(), table.y[table.a == "high"])
    ax = plot.curves(fit, "a", by="x")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["high", "low"]
    assert len(ax.get_legend().get_texts()) == 3
    with pytest.raises(blm.InputError, match="do not use 'b'"):
        plot.curves(fit, "b")
