"""Smooths and offsets in a formula."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.interpolate import make_smoothing_spline

import blm_fn as blm
from blm_fn import mixed
from blm_fn.extra import formula, plot
from blm_fn.linalg import splines
from blm_fn.noise import AR1, Dense
from tests.helpers import close, same_belief


@pytest.fixture
def table(rng):
    n = 150
    x, z = rng.uniform(0, 6, (2, n))
    arm, subject = np.array(list("ab"))[np.arange(n) % 2], np.arange(n) % 10
    y = np.sin(x) * np.where(arm == "a", 1, 2) + rng.normal(size=n) / 4
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "arm": arm, "id": subject, "t": np.arange(n) // 10}
    )


def test_with_a_knot_at_each_point_it_is_the_smoothing_spline(rng):
    x = np.sort(rng.uniform(0, 3, 20))
    y = np.sin(2 * x) + rng.normal(size=20) / 4
    fit = formula.fit("y ~ s(x)", {"x": x, "y": y}, fixed="s(x)")
    basis = splines.basis_for(x[:, None], x[:, None], 30, None)
    theirs = make_smoothing_spline(x, y, lam=basis.size**2 * basis.unit[0] ** 3)
    grid = np.linspace(x[0], x[-1], 50)
    close(formula.latent(fit, {"x": grid}).mean(), theirs(grid), 1e-8)


def test_it_is_centred_and_goes_on_straight(table):
    fit = formula.fit("y ~ s(x)", table)
    close(blm.marginal(fit, "Intercept").mean(), table.y.mean(), 1e-9)
    beyond = formula.latent(fit, {"x": table.x.max() + np.array([-1e-4, 0, 1, 2])}).mean()
    close(np.diff(beyond) / [1e-4, 1, 1], np.full(3, beyond[3] - beyond[2]), 1e-6)


@pytest.mark.parametrize("method", ["tune", "integrate"])
def test_each_level_has_its_own_curve(table, method):
    fit = formula.fit("y ~ s(x, by=arm)", table, method=method)
    assert fit.terms.labels == ("arm", "s(x, by=arm)[a]", "s(x, by=arm)[b]")
    for arm, height in {"a": 1, "b": 2}.items():
        law = formula.latent(fit, {"x": [1.5, 4.5], "arm": [arm] * 2})
        assert np.abs((law.mean() - height * np.sin([1.5, 4.5])) / law.std()).max() < 3
    assert "[1]" not in str(fit)
    with pytest.raises(blm.InputError, match="'c'"):
        formula.latent(fit, {"x": [1], "arm": ["c"]})


def test_the_effective_df_is_the_trace_of_the_hat_matrix(table):
    fit = formula.fit("y ~ s(x)", table, method="tune")
    X = fit.design.X.to_numpy()
    close(fit.terms.values[0, 1], np.trace(np.linalg.solve(fit.posterior.precision, X.T @ X)) - 1)


def test_a_period_and_a_date(rng):
    days = np.arange(0, 900, 7)
    table = {"day": np.datetime64("2020-01-01") + days, "number": days + 18262}
    table["y"] = np.cos(days / 58.1) + days / 900 + rng.normal(size=len(days)) / 5
    fits = [formula.fit(f"y ~ s({x}) + s({x}, period=365.25)", table) for x in ("day", "number")]
    close(*(formula.latent(fit, table).mean() for fit in fits), 1e-9)
    cycle = formula.latent(formula.fit("y ~ s(number, period=365)", table), {"number": [3, 368]})
    close(*cycle.mean(), 1e-9)


def test_a_surface(table, rng):
    truth = np.sin(table.x) * np.cos(table.z / 2)
    fit = formula.fit("y ~ s(x, z)", table.assign(y=truth + rng.normal(size=150) / 10))
    assert (formula.latent(fit, table).mean() - truth).std() < 0.07


def test_under_effects_and_noise_it_is_dense_algebra(table):
    table["y"] += np.cos(table.id)
    text, noise = "y ~ s(x, by=arm, k=8) + (1 | id)", AR1(groups="id", times="t")
    fit = formula.fit(text, table, noise=noise)
    member = fit.posterior.members[3]
    same = np.equal.outer(*2 * [table.id.to_numpy()])
    lags = np.abs(np.subtract.outer(*2 * [table.t.to_numpy()]))
    S = same * (member.prior.noise.rho**lags + member.prior.effects[0].covariance)
    dense = blm.update(member.prior.trend, fit.design.X, table.y, noise=Dense(S))
    same_belief(fit.posterior.trend.members[3], dense, 1e-8)
    X = formula.encode(fit.design, table[:5])
    for average in (fit.posterior, blm.loads(blm.dumps(fit.posterior))):
        each = mixed.latent(average, table[:5], X).components.ppf(0.9)[:, 3]
        close(each, mixed.latent(member, table[:5], X).ppf(0.9), 1e-8)
    tuned = formula.fit(text, table, noise=noise, method="tune")
    close(tuned.terms.values[:, 1], fit.terms.values[:, 1], 0.1)


def test_a_prior_is_for_the_other_columns(table):
    fit = formula.fit("y ~ z + s(x)", table, prior=blm.reference_prior(["z", "Intercept"]))
    close(
        blm.marginal(fit).ppf(0.9), blm.marginal(formula.fit("y ~ z + s(x)", table)).ppf(0.9), 1e-6
    )


def test_a_straight_part_that_is_there_already_is_left_out(table):
    fits = [formula.fit(text, table, method="tune") for text in ("y ~ x + s(x)", "y ~ s(x)")]
    close(*(formula.latent(fit, table).mean() for fit in fits), 1e-5)


def test_the_report_says_when_the_basis_binds(table):
    assert "Try k=10" in str(formula.fit("y ~ s(x, k=5)", table))
    assert "Try k" not in str(formula.fit("y ~ s(x)", table))


@pytest.mark.parametrize("terms", ["x", "s(x)", "x + (1 | id)"])
def test_an_offset_is_part_of_every_mean(table, terms):
    fit = formula.fit(f"y ~ {terms} + offset(log(z))", table)
    less = formula.fit(f"y - log(z) ~ {terms}", table)
    offset = np.log(table.z.to_numpy())
    for verb in (formula.predictive, formula.latent):
        close(verb(fit, table).ppf(0.9), verb(less, table).ppf(0.9) + offset)
    joints = (formula.latent(each, table[:3], effects=False, joint=True) for each in (fit, less))
    close(next(joints).mean(), next(joints).mean() + offset[:3])
    rivals = {"with": fit, "without": formula.fit(f"y ~ {terms}", table)}
    assert blm.compare(rivals, allow_improper=True)["without"] > 0.99
    with pytest.raises(blm.InputError, match="different offsets"):
        blm.average(rivals, allow_improper=True)


def test_compare_asks_whether_it_bends(table):
    rivals = {text: formula.fit(f"y ~ {text}", table) for text in ("x", "s(x)")}
    assert blm.compare(rivals, allow_improper=True)["s(x)"] > 0.99


def test_a_shared_straight_part_is_tested_once(table, rng):
    table["y"] = 3 * table.x + rng.normal(size=150)
    for terms in ("x + s(x)", "s(x) + s(x, by=arm)"):
        tails = formula.fit(f"y ~ {terms}", table, method="tune").terms.values[:, 2]
        assert (tails < 1e-4).sum() == 1


def test_without_an_intercept_it_warns(table):
    with pytest.warns(blm.BlmWarning, match="no intercept"):
        formula.fit("y ~ 0 + s(x)", table, method="tune", context={"s": 3})


def test_the_users_own_s_and_offset_keep_their_meaning(table):
    context = {"s": np.square, "offset": np.sqrt}
    fit = formula.fit("y ~ s(x) + offset(z)", table, context=context)
    assert fit.design.names == ("Intercept", "s(x)", "offset(z)")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(arm)", "numbers or dates"),
        ("s(id % 2)", "at least 3 distinct"),
        ("s(x, 2 * x)", "on a line"),
        ("s(x):arm", "by=g"),
        ("(s(x) | id)", "outside any bar"),
        ("s(x, bs='cr')", "by=, period= and k="),
        ("s(x, k=2)", "k in"),
        ("s(x, z, period=3)", "one variable"),
        ("offset(arm)", "numbers"),
        ("x - offset(z)", "an offset is added"),
        ("s(x, 10)", "write k="),
    ],
)
def test_what_cannot_be_a_smooth_is_refused(table, terms, message):
    with pytest.raises(blm.InputError, match=message):
        formula.fit(f"y ~ {terms}", table)


@pytest.mark.parametrize("terms", ["s(x)", "x + offset(z)"])
def test_build_points_to_fit(table, terms):
    with pytest.raises(blm.InputError, match=r"formula\.fit"):
        formula.build(f"y ~ {terms}", table)


def test_the_pictures(table):
    fit = formula.fit("y ~ s(x, by=arm) + s(z, t, k=20)", table, method="tune")
    lines, surface, _ = plot.smooths(fit).figure.axes
    assert [text.get_text() for text in lines.get_legend().get_texts()] == ["a", "b"]
    x, heights = lines.lines[0].get_data()
    assert np.ptp(heights - np.sin(x)) < 0.6
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("z", "t")
    with pytest.raises(blm.InputError, match="names="):
        plot.smooths(fit, ax=lines)
    pyplot.close("all")


def test_a_cycle_is_drawn_once(rng):
    x = np.arange(120.0)
    fit = formula.fit(
        "y ~ s(x, period=12)", {"x": x, "y": np.sin(x * np.pi / 6) + rng.normal(size=120)}
    )
    assert np.ptp(plot.smooths(fit).lines[0].get_xdata()) == 11
