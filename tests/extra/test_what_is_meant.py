"""A formula or a fold means what it says, or there is a warning that it does not."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import blm_fn as blm
from blm_fn import gp, mixed
from blm_fn.extra import formula, plot
from blm_fn.noise import AR1, ARMA, LowRank, Spread, Weights
from tests.helpers import close, with_ones


@pytest.fixture
def d(rng):
    x = np.sort(rng.uniform(1, 5, 60))
    g = np.resize(list("abc"), 60)
    return pd.DataFrame({"x": x, "g": g, "h": np.arange(60) // 6, "y": x + rng.normal(size=60)})


def test_a_transform_written_twice_remembers_both_times():
    x = np.arange(1.0, 11)
    table = {"x": x, "y": 2 * np.maximum(x - 5.5, 0)}
    for term in (
        "ifelse(center(x) > 0, center(x), 0)",
        "I(center(x) * (center(x) > 0))",
        "pmax(*[center(v) * k for v, k in [(x, 1), (x * x, 0)]])",
    ):
        fit = formula.fit(f"y ~ {term}", table)
        close(formula.predictive(fit, {"x": [8, 9, 10]}).loc, [5, 7, 9])


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "center(x)", "bs(x, df=4)"])
def test_a_posterior_of_other_centres_gets_a_warning(d, term):
    first = formula.fit(f"y ~ {term}", d[:30]).posterior
    for prior in (first, blm.loads(blm.dumps(first))):
        with pytest.warns(blm.BlmWarning, match="mean something else"):
            formula.fit(f"y ~ {term}", d[30:], prior=prior)


@pytest.mark.parametrize(("term", "renamed"), [("g", "a"), ("C(g, Sum)", "c"), ("C(g, Poly)", "b")])
def test_a_posterior_of_another_baseline_gets_a_warning(d, term, renamed):
    first = formula.fit(f"y ~ {term}", d[:30]).posterior
    later = d[30:].replace({renamed: renamed + "2"})
    with pytest.warns(blm.BlmWarning, match="mean something else"):
        formula.fit(f"y ~ {term}", later, prior=first)


def test_a_fold_checks_its_left_side_and_remembers_levels_under_any_prior(d):
    with pytest.warns(blm.BlmWarning, match=r"scale\(y\)"):
        formula.fit("scale(y) ~ x", d[30:], prior=formula.fit("scale(y) ~ x", d[:30]).posterior)
    first = formula.fit("y ~ x + g", d[:30], priors={"x": blm.distributions.Normal(0, 5)})
    with pytest.warns(blm.BlmWarning) as caught:
        formula.fit("y ~ x + g", d[30:].replace({"a": "a2"}), prior=first.posterior)
    assert any("mean something else" in str(each.message) for each in caught)


def test_a_lag_of_shuffled_dates_gets_a_warning(d):
    dated = d.set_index(pd.date_range("2020-01-01", periods=60))
    with pytest.warns(blm.BlmWarning, match="order"):
        formula.fit("y ~ lag(x)", dated[::-1], missing="drop")


def test_a_fold_of_fixed_columns_is_quiet_and_right(d):
    text = "y ~ g + I((x - 3) / 2) + bs(x, knots=[3], lower_bound=1, upper_bound=5, degree=0)"
    rows = d.sample(frac=1, random_state=0)
    folded = formula.fit(text, rows[30:], prior=formula.fit(text, rows[:30]).posterior)
    close(folded.posterior.mean, formula.fit(text, d).posterior.mean)


@pytest.mark.parametrize("text", ["y ~ g", "y ~ 0 + g", "y ~ x:g"])
def test_a_level_that_the_belief_lacks_is_named(d, text):
    first = formula.build(text, d[d.g != "c"])
    belief = blm.update(blm.reference_prior(first.names), first.X, first.y)
    later = formula.build(text, d)
    with pytest.warns(blm.BlmWarning, match=r"g\[(T\.)?c\]"):
        blm.update(belief, later.X, later.y)
    with pytest.warns(blm.BlmWarning, match=r"g\[(T\.)?c\]"):
        blm.predictive(belief, later.X)


@pytest.mark.parametrize("noise", [AR1(0.8), ARMA([0.6], [0.4])])
@pytest.mark.parametrize("size", [1, 5])
def test_a_series_folded_without_given_gets_a_warning(d, noise, size):
    X, y = with_ones(d.x), d.y.to_numpy()
    batches = [slice(i, i + size) for i in range(0, 60, size)]
    prior = blm.NormalGammaPrior([0, 0], 1, 1, 1)
    with pytest.warns(blm.BlmWarning, match="given="):
        reduce(lambda b, i: blm.update(b, X[i], y[i], noise=noise), batches, prior)

    def step(belief, i):
        return blm.update(belief, X[i], y[i], noise=noise, given=(X[: i.start], y[: i.start]))

    close(reduce(step, batches, prior).mean, blm.update(prior, X, y, noise=noise).mean)
    assert (
        blm.update(step(prior, batches[0]), X[9], y[9], noise=noise, given=([], [])).n == size + 1
    )


@pytest.mark.parametrize("by_name", [True, False])
@pytest.mark.parametrize(
    "text", ["y ~ g + x", "y ~ g + s(x)", "y ~ g + scale(x) + (1 | h)", "y ~ g + I(x - x.mean())"]
)
@pytest.mark.filterwarnings("ignore:The formula's .* computed from these rows alone")
def test_a_row_of_weight_0_is_not_there(d, text, by_name):
    absent = pd.DataFrame({"x": [999, np.nan], "g": ["z", "A"], "h": 77, "y": 1e6, "w": 0.0})
    rows = d.assign(w=1.0 + d.index % 2)
    both = pd.concat([rows[:20], absent, rows[20:]], ignore_index=True)
    fits = [formula.fit(text, t, noise=Weights("w" if by_name else t.w)) for t in (both, rows)]
    assert repr(fits[0]) == repr(fits[1])
    close(*(formula.means(fit, "g").values for fit in fits), 1e-8)


def test_a_vector_in_the_context_loses_the_same_rows(d):
    w = (d.index != 5) * 1.0
    fit = formula.fit("y ~ I(x * z)", d, noise=Weights(w), context={"z": np.arange(60)})
    expected = formula.fit("y ~ I(x * z)", d.assign(z=np.arange(60)).drop(5))
    close(fit.posterior.mean, expected.posterior.mean)


def test_a_smooth_by_a_flag_says_to_make_it_a_factor(d):
    d["flag"] = d.g == "a"
    with pytest.warns(blm.BlmWarning, match=r"by=C\(flag\)"):
        formula.fit("y ~ s(x, by=flag, k=5)", d, method="tune")
    assert len(formula.fit("y ~ s(x, by=C(flag), k=5)", d, method="tune").terms.labels) == 3


def test_a_period_in_the_wrong_unit_gets_a_warning(rng):
    months = pd.date_range("2010-01-01", periods=96, freq="MS")
    table = {"month": months, "y": np.sin(np.arange(96) * np.pi / 6) + rng.normal(0, 0.1, 96)}
    with pytest.warns(blm.BlmWarning, match="period=365.25"):
        formula.fit("y ~ s(month, period=12)", table)
    assert formula.fit("y ~ s(month, period=365.25)", table).r_squared > 0.97


@pytest.mark.parametrize("text", ["y ~ week", "y ~ C(week)", "y ~ 1 + (0 + week | id)"])
@pytest.mark.parametrize("jitter", [0, 1])
def test_uneven_visits_taken_as_steps_get_a_warning(rng, text, jitter):
    week = np.tile([1, 3, 15], 20) + jitter * rng.integers(0, 2, 60)
    table = {"id": np.repeat(range(20), 3), "week": week, "y": rng.normal(size=60)}
    with pytest.warns(blm.BlmWarning, match="times='week'"):
        formula.fit(text, table, noise=AR1(groups="id"))
    assert "times" not in repr(formula.fit(text, table, noise=AR1(groups="id", times="week")))


def test_a_surface_on_a_strip_says_that_it_is_stiff_and_its_remedy_works(rng):
    east, north = rng.uniform(0, [[20], [1]], (2, 600))
    truth = np.sin(east / 0.3) + np.cos(north / 0.3)
    table = {"east": east, "north": north, "y": truth + rng.normal(0, 0.3, 600)}
    report = " ".join(repr(formula.fit("y ~ s(east, north)", table)).split())
    assert "too stiff" in report
    assert "isotropic=True" in report
    fit = formula.fit("y ~ s(east, north, isotropic=True, k=200)", table)
    law = formula.latent(fit, table)
    lower, upper = law.interval()
    assert np.sqrt(np.mean((law.mean() - truth) ** 2)) < 0.16
    assert np.mean((lower < truth) & (truth < upper)) > 0.89
    assert "stiff" not in repr(fit)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(x)", lambda d: d.x.shift()),
        ("lag(y, 2)", lambda d: d.y.shift(2)),
        ("lag(x, -1)", lambda d: d.x.shift(-1)),
        ("lag(log(x) * h)", lambda d: (np.log(d.x) * d.h).shift()),
        ("log(lag(lag(x)))", lambda d: np.log(d.x.shift(2))),
        ("lag(g)", lambda d: d.g.shift()),
        ("I(x.diff())", lambda d: d.x.diff()),
        ("I(x.shift(3))", lambda d: d.x.shift(3)),
    ],
)
def test_lags_are_taken_before_rows_are_dropped(d, term, column):
    d.loc[10, "y"] = d.loc[20, "x"] = np.nan
    made = d.assign(z=column(d))
    fit = formula.fit(f"y ~ {term}", d, missing="drop")
    expected = formula.fit("y ~ z", made, missing="drop")
    close(fit.posterior.mean, expected.posterior.mean)
    ahead = formula.predictive(fit, d, missing="drop").to_frame()
    pd.testing.assert_frame_equal(
        ahead, formula.predictive(expected, made, missing="drop").to_frame()
    )


def test_a_lag_says_how_to_drop_its_first_row(d):
    with pytest.raises(blm.InputError, match=r'lag\(x\) is missing at row 0.*missing="drop"'):
        formula.fit("y ~ lag(x)", d)
    assert len(formula.fit("y ~ lag(x, k)", d, missing="drop", context={"k": 2}).design.y) == 58


@pytest.mark.parametrize(
    "term",
    ["lag(x).fillna(0)", "g != g.shift(3)", "ifelse(h == 0, 0, x.diff())", "x / x.diff().std()"],
)
def test_code_that_fills_the_gaps_of_a_lag_keeps_every_row(d, term):
    assert len(formula.build(f"y ~ I({term})", d).y) == 60


def test_a_constant_in_the_context_is_never_taken_for_a_column(d):
    fit = formula.fit("y ~ np.polyval(c, x)", d, context={"c": [1.0, 2, 3]})
    with_a_gap = formula.predictive(fit, {"x": [1, np.nan, 2]}, missing="drop")
    close(with_a_gap.loc, formula.predictive(fit, {"x": [1, 2]}).loc)


@pytest.mark.parametrize(
    "cut", ["pd.qcut(x, 3)", "pd.cut(x, 3)", "pd.qcut(x, 2, labels=['l', 'h'])"]
)
def test_bins_are_a_factor(d, cut):
    fit = formula.fit(f"y ~ g + {cut}", d)
    made = d.assign(z=eval(cut, {"pd": pd, "x": d.x}))
    expected = formula.fit("y ~ g + z", made)
    close(formula.means(fit, "g").values, formula.means(expected, "g").values)
    close(formula.means(fit, "x").values, formula.means(expected, "z").values)
    close(formula.predictive(fit, d[:4]).loc, formula.predictive(expected, made[:4]).loc)
    with pytest.warns(blm.BlmWarning, match="outside the bins"):
        beyond = formula.predictive(fit, {"g": ["a"], "x": [99]})
    close(beyond.loc, formula.predictive(fit, {"g": ["a"], "x": [d.x.max()]}).loc)


@pytest.mark.parametrize("count", [1, 3])
def test_studies_that_agree_have_the_normal_law(count):
    fit = formula.fit("y ~ 1", {"y": [0.4] * count, "s": [0.2] * count}, se="s")
    close(np.ravel(blm.marginal(fit).interval()), stats.norm(0.4, 0.2 / count**0.5).interval(0.95))
    assert "Take care" not in repr(fit)


@pytest.mark.parametrize("rows", [3, 5])
def test_a_stack_matches_a_table_of_responses_by_label(rng, rows):
    X = with_ones(rng.normal(size=20))
    Y = pd.DataFrame(rng.normal(size=(20, 3)) + np.array([0, 5, 9]), columns=list("abc"))
    stack = blm.update_each(blm.reference_prior(2), X, Y)
    law = blm.predictive(stack, X[:rows])
    expected = [blm.predictive(stack[name], X[:rows]).logpdf(Y[name][:rows]) for name in "abc"]
    shuffled = Y[list("cab")][:rows]
    for table in (Y[:rows], shuffled, shuffled.T, pl.from_pandas(shuffled), dict(shuffled)):
        close(law.logpdf(table), expected)
    close(blm.predictive(stack, X[:1]).logpdf(shuffled.iloc[0]), np.array(expected)[:, :1])


@pytest.mark.parametrize("noise", [lambda d: LowRank(1.0, d[["x"]]), lambda d: Spread(d.g)])
def test_a_learnt_scale_is_not_forgotten_in_a_mixed_prediction(d, noise):
    fit = mixed.integrate(mixed.Prior([mixed.Effect("h")], noise=noise(d)), d, d.y)
    with pytest.warns(blm.BlmWarning, match="variance of 1"):
        mixed.predictive(fit, d[:2])


@pytest.mark.parametrize("name", ["ratio(a)", "offset(a)", "sd(a)", "cor(a)"])
@pytest.mark.parametrize("priors", [None, {"x0": blm.distributions.Normal(0, 9)}])
def test_the_name_of_a_penalty_is_only_a_name(d, name, priors):
    prior = blm.NormalGammaPrior([0, 0], [0, 1], 1, 1)
    named, plain = (
        blm.integrate(prior, with_ones(d.x), d.y, shrink={key: [1]}, priors=priors)
        for key in (name, "a")
    )
    assert list(named.parameters) == [name if key == "a" else key for key in plain.parameters]
    close(blm.describe(named).values, blm.describe(plain).values)


@pytest.mark.parametrize("holder", ["arrays", "lists", "pandas", "polars"])
def test_a_fit_is_not_changed_by_what_happens_to_its_table(d, rng, holder):
    arrays = {name: d[name].to_numpy(copy=True) for name in "xyh"}
    table = {
        "arrays": lambda: arrays,
        "lists": lambda: {name: values.tolist() for name, values in arrays.items()},
        "pandas": lambda: pd.DataFrame(arrays, copy=False),
        "polars": lambda: pl.DataFrame(arrays),
    }[holder]()
    fit = formula.fit("y ~ x", table)
    before = blm.marginal(formula.robust(fit, "h")).scale
    for name in "xh":
        rng.shuffle((table if holder == "lists" else arrays)[name])
    close(blm.marginal(formula.robust(fit, "h")).scale, before, 0)


@pytest.mark.parametrize(
    ("clusters", "errors", "dfs"),
    [
        ("g", [0.201939094217, 0.038853601322], [1.66285814431, 2.82331751837]),
        (None, [0.2278591673050, 0.0409190818597], [2.27630136792, 3.41630252905]),
    ],
)
def test_robust_errors_of_a_meta_analysis_are_those_of_clubsandwich(clusters, errors, dfs):
    """The answers are coef_test(rma(y ~ x, sei = s, method = "FE"), "CR2", cluster)."""
    studies = {
        "y": [0.1, 0.5, 0.9, 0.2, 0.6, -0.1, 0.4, 0.8, 0.3, 0.7],
        "s": [0.1, 0.2, 0.3, 0.1, 0.2, 0.4, 0.15, 0.25, 0.35, 0.12],
        "x": [1, 2, 3, 4, 5, 6, 7, 8, 9, 3],
        "g": [1, 1, 2, 2, 2, 3, 3, 4, 5, 5],
    }
    law = blm.marginal(formula.robust(formula.fit("y ~ x", studies, se="s"), clusters))
    close(law.scale, errors)
    close(law.df, dfs)


@pytest.mark.parametrize(
    ("text", "noise"), [("y ~ g", Weights("x")), ("y ~ g", AR1()), ("y ~ g + (1 | h)", None)]
)
def test_a_level_of_one_row_is_left_out_of_the_residuals(d, text, noise):
    d.loc[3, "g"] = "alone"
    fit = formula.fit(text, d, noise=noise)
    assert len(plot.residuals(fit).lines[0].get_xdata()) == 59
    assert len(plot.quantiles(fit).lines[1].get_xdata()) == 59


def test_a_coefficient_with_no_interval_is_marked(d):
    d.loc[3, "g"] = "z"
    ax = plot.coefficients(formula.robust(formula.fit("y ~ g", d)))
    assert ax.get_yticklabels()[-1].get_text() == "g[T.z] (no interval)"
    assert np.isnan(ax.lines[0].get_xdata()[-1])


@pytest.mark.parametrize("is_given", [False, True])
def test_the_labels_of_many_means_do_not_overlap(rng, is_given):
    from matplotlib import pyplot

    table = {"g": np.repeat([f"level {j}" for j in range(56)], 2), "y": rng.normal(size=112)}
    means = formula.means(formula.fit("y ~ g", table), "g")
    ax = plot.means(means, ax=pyplot.subplots(figsize=(6, 8))[1] if is_given else None)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(above.y0 >= below.y1 - 1 for above, below in pairwise(boxes))


def test_a_wrong_call_names_the_right_one(d):
    X = with_ones(d.x)
    posterior = blm.update(blm.reference_prior(2), X[:3], d.y[:3])
    with pytest.raises(blm.InputError, match="update_each"):
        blm.Stack([posterior])
    with pytest.raises(blm.InputError, match="update_each"):
        blm.update(posterior, X, d[["x", "y"]])
    with pytest.raises(blm.InputError, match=r"that of a gp model.*gp\."):
        blm.downdate(gp.update(gp.Prior(gp.Matern(1), 0.1), d.x, d.y), [1], 2.0)
    with pytest.raises(blm.ImproperError, match="would leave 1 row, too few"):
        blm.downdate(posterior, X[:2], d.y[:2])


def test_too_many_strata_are_refused_at_once(rng):
    table = {"g": np.repeat(np.arange(5000), 10).astype(str), "y": rng.normal(size=50_000)}
    for method in ("tune", "integrate"):
        with pytest.raises(blm.InputError, match="5,000 strata"):
            formula.fit("y ~ 1", table, noise=Spread("g"), method=method)
