"""Marginal means and their differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import integrate, stats

import blm_fn as blm
from blm_fn.extra import formula, plot
from blm_fn.noise import Spread
from tests.helpers import close


@pytest.fixture
def table(rng):
    n = 90
    columns = {
        "a": rng.choice(list("pqr"), n),
        "cyl": rng.choice([4, 6, 8], n),
        "g": np.arange(n) % 9,
    }
    dose, age = rng.uniform(1, 5, (2, n))
    y = (columns["a"] == "q") * columns["cyl"] + np.log(dose) + np.sin(age) + rng.normal(size=n)
    return pd.DataFrame({**columns, "dose": dose, "age": age, "y": y})


FITS = {
    "plain": lambda t: formula.fit("y ~ a * C(cyl, Sum) + a:np.log(dose) + age", t),
    "effects": lambda t: formula.fit("y ~ a * C(cyl) + dose + age + (1 | g)", t),
    "noise": lambda t: formula.fit(
        "y ~ a + C(cyl) + dose + age", t, noise=Spread("a"), method="tune"
    ),
    "smooth": lambda t: formula.fit(
        "y ~ a + s(age, by=C(cyl), k=5) + offset(log(dose))", t, method="tune"
    ),
    "robust": lambda t: formula.robust(formula.fit("y ~ a * C(cyl) + dose + age", t), "g"),
}


@pytest.mark.parametrize("name", FITS)
def test_they_average_the_full_grid(name, table):
    fit = FITS[name](table)
    cells = itertools.product([2.0, 3.0], "pqr", [4, 6, 8])
    grid = pd.DataFrame(cells, columns=["age", "a", "cyl"]).assign(dose=table.dose.mean())
    expected = formula.latent(fit, grid, effects=False).mean().reshape(2, 3, 3).mean(axis=2)
    found = formula.means(fit, "a", by="age", at={"age": [2, 3], "dose": table.dose.mean()})
    assert found.labels[:4] == ("age=2: p", "age=2: q", "age=2: r", "age=3: p")
    close(found.law.mean(), expected.ravel(), 1e-9)
    # Unless its column is named, an offset sits at its own mean, not at that of the column.
    shift = np.log(table.dose).mean() - np.log(table.dose.mean()) if name == "smooth" else 0
    unnamed = formula.means(fit, "a", by="age", at={"age": [2, 3]})
    close(unnamed.law.mean(), expected.ravel() + shift, 1e-9)
    pairs = formula.differences(fit, "a", by="age", at={"age": [2, 3]}, versus="q")
    assert pairs.labels[:2] == ("age=2: p - q", "age=2: r - q")
    close(pairs.law.mean(), (expected[:, [0, 2]] - expected[:, [1]]).ravel(), 1e-9)
    together = formula.differences(fit, "a", simultaneous=True).to_frame()
    alone = formula.differences(fit, "a").to_frame()
    assert (together.upper - together.lower > 1.1 * (alone.upper - alone.lower)).all()


def balanced(rng, k):
    table = {"g": np.repeat(range(k), 4), "y": rng.normal(size=4 * k)}
    return formula.fit("y ~ C(g)", table)


@pytest.mark.parametrize("k", [2, 3, 6, 10])
def test_tukeys_intervals(k, rng):
    fit = balanced(rng, k)
    found = formula.differences(fit, "g", simultaneous=True)
    assert found == formula.differences(fit, "g", simultaneous=True)
    median, error, _, upper, tail = found.values.T
    law = stats.studentized_range(k, 3 * k)
    close((upper - median) / error, np.full(len(error), law.ppf(0.95) / np.sqrt(2)), 3e-4)
    close(tail[:3], law.sf(np.abs(median / error)[:3] * np.sqrt(2)), 5e-4, floor=1)


def test_dunnetts_intervals(rng):
    found = formula.differences(balanced(rng, 5), "g", versus=0, simultaneous=True)
    median, error, _, upper, _ = found.values[0]
    z, s = np.linspace(-8, 8, 401)[:, None], np.linspace(0, 3, 601)
    reach = np.sqrt(2) * (upper - median) / error * s
    inside = (stats.norm.cdf(z + reach) - stats.norm.cdf(z - reach)) ** 4
    density = stats.norm.pdf(z) * stats.chi(15, scale=15**-0.5).pdf(s)
    close(integrate.simpson(integrate.simpson(inside * density, x=s), x=z[:, 0]), 0.95, 1e-4)


def test_an_averages_intervals_hold_together(table):
    found = formula.differences(FITS["effects"](table), "a", simultaneous=True)
    draws = found.law.rvs(100_000, rng=0)
    inside = (draws > found.values[:, 2]) & (draws < found.values[:, 3])
    close(inside.all(axis=1).mean(), 0.95, 0.003)


def test_an_empty_cell_is_never_a_number(table):
    fit = formula.fit("y ~ a * C(cyl)", table[(table.a != "r") | (table.cyl != 6)])
    found = formula.means(fit, "a")
    assert np.isnan(found.values).all(axis=1).tolist() == [False, False, True]
    assert "r  not estimable" in str(found)
    assert found.law.to_frame().index.tolist() == ["p", "q"]
    pairs = formula.differences(fit, "a", by="cyl", simultaneous=True)
    assert np.isnan(pairs.values[:, 0]).sum() == 2
    assert plot.means(found).get_yticklabels()[2].get_text() == "r (not estimable)"
    pyplot.close("all")


def test_the_table_says_what_it_is_of(table):
    fit = formula.fit("log(y + 9) ~ a * C(cyl) + dose + (1 | g)", table, method="tune")
    words = " ".join(formula.means(fit, "a").notes)
    for part in (
        "scale of log(y + 9)",
        "over cyl",
        "dose = ",
        "effects at 0",
        "a interacts with cyl",
    ):
        assert part in words
    assert "interacts" not in " ".join(formula.means(fit, "a", by="cyl").notes)


def test_many_factors_need_no_full_grid(rng):
    table = pd.DataFrame(rng.choice(list("abcdefgh"), (400, 14))).add_prefix("f")
    terms = " + ".join(f"C({name}, Sum)" for name in table)
    fit = formula.fit(f"y ~ {terms}", table.assign(y=rng.normal(size=400)))
    close(formula.means(fit, "f3").values[:, 0].mean(), blm.marginal(fit, "Intercept").mean())


def test_a_factor_that_is_computed_gets_equal_weights(table):
    computed = formula.fit("y ~ a + C(dose > 2) + offset(log(age))", table)
    plain = formula.fit("y - log(age) ~ a + high", table.assign(high=table.dose > 2))
    expected = formula.means(plain, "a").values[:, 2] + np.log(table.age).mean()
    close(formula.means(computed, "a").values[:, 2], expected)
    assert formula.differences(computed, "dose", versus=False).labels == ("True - False",)


def test_categories_dates_and_flags(table):
    table["a"] = pd.Categorical(table.a, list("rzqp"))
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(90), "D")
    fit = formula.fit("y ~ a + s(day, k=5) + flag", table.assign(flag=table.g % 2), method="tune")
    assert formula.differences(fit, "a").labels == ("q - r", "p - r", "p - q")
    assert formula.differences(fit, "flag").labels == ("1 - 0",)
    assert "day = 2024-02-14 12:00" in formula.means(fit, "a").notes[0]
    assert formula.means(fit, "day", at={"day": pd.Timestamp("2024-01-05")}).labels == (
        "2024-01-05",
    )


@pytest.mark.parametrize(
    ("of", "options", "message"),
    [
        ("y", {}, "do not use 'y'"),
        ("a", {"by": "a"}, "only others"),
        ("dose", {}, "at="),
        ("a", {"versus": "z"}, "one of 'p'"),
        ("a", {"at": {"cyl": 5}}, "categories 5"),
        ("dose", {"at": {"dose": [1, 1, 2]}}, "only once"),
    ],
)
def test_a_bad_request_names_the_cause(of, options, message, table):
    with pytest.raises(blm.InputError, match=message):
        formula.differences(formula.fit("y ~ a + C(cyl) + dose", table), of, **options)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_factor_of_a_date_that_sits_at_its_mean_is_pointed_out(zone, table):
    table["date"] = pd.date_range("1940-01-01", periods=len(table), freq="MS", tz=zone)
    fit = formula.fit("y ~ a + C(date.dt.month) + I(date.dt.year)", table)
    assert "C(date.dt.month) is not averaged over" in formula.means(fit, "a").notes[0]
    months = table.date[12:24]
    given = formula.means(fit, "a", at={"date": months.dt.strftime("%Y-%m-%d").tolist()})
    assert "not averaged" not in given.notes[0]
    close(given.values, formula.means(fit, "a", at={"date": months}).values)
    with pytest.raises(blm.InputError, match="must hold dates"):
        formula.means(fit, "a", at={"date": "spring"})


def test_the_table_keeps_a_warning_about_its_grid(table):
    fit = formula.fit("y ~ a + I(age - age.mean())", table)
    with pytest.warns(blm.BlmWarning, match="depends on the other rows"):
        assert "depends on the other rows" in formula.means(fit, "a", at={"age": 2}).notes[0]


def test_a_year_keeps_its_fraction(table):
    fit = formula.fit("y ~ a + year", table.assign(year=1900 + np.arange(90)))
    assert "At year = 1944.5." in formula.means(fit, "a").notes[0]


def test_times_in_text_may_span_a_change_of_the_clocks(table):
    table["t"] = pd.date_range("2020-01-01", periods=len(table), freq="3D", tz="Europe/Paris")
    fit = formula.fit("y ~ I(t.dt.day_of_year)", table)
    offsets = ["2020-01-05T00:00+01:00", "2020-07-05T00:00+02:00"]
    local = formula.means(fit, "t", at={"t": ["2020-01-05", "2020-07-05"]})
    close(formula.means(fit, "t", at={"t": offsets}).values, local.values)
    with pytest.raises(blm.InputError, match="clocks change"):
        formula.means(fit, "t", at={"t": "2020-03-29 02:30"})


def test_the_table_says_where_the_offset_is(table):
    fit = formula.fit("y ~ a + offset(log(dose))", table)
    assert f"own mean, {np.log(table.dose).mean():.4g}." in formula.means(fit, "a").notes[0]
    assert "offset" not in formula.means(fit, "a", at={"dose": 2}).notes[0]
