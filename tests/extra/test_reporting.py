"""Slopes, ratios, weights and contrasts; and errors for panels and series."""

import functools

import numpy as np
import pytest
from matplotlib import pyplot

import blm_fn as blm
from blm_fn import formula
from blm_fn.distributions import Normal
from blm_fn.extra import plot
from blm_fn.noise import Weights
from tests.extra.shops import sales
from tests.helpers import close

TABLE = sales().dropna().query("w > 0")
TABLE = TABLE.assign(area=np.where(TABLE.kind.isin(["a", "b"]), "north", "south"))
TABLE["plot"] = TABLE.shop.str[-1].map(dict(zip("02461357", "01200011", strict=True)))
fit = functools.partial(formula.fit, table=TABLE)
means, differences = formula.means, formula.differences

# Each row's estimate and standard error, by R's emmeans.
EMMEANS = {
    "slopes": [
        [-1.92482169, 0.721378294],
        [-0.675150152, 0.227628031],
        [-0.569382006, 0.231523266],
        [-0.752627584, 0.75923878],
    ],
    "a curved slope": [[-0.977421315, 0.306019872], [-1.09173399, 0.351687309]],
    "a log": [
        [16.7255017, 0.626668203],
        [16.0942095, 0.275412315],
        [15.1750903, 0.25792881],
        [15.9737492, 0.609494134],
    ],
    "a root": [[15.7587941, 0.250240008], [15.827181, 0.264001453]],
    "ratios": [[1.00396818, 0.0238053837]],
    "observed": [[15.5722622, 0.258917496], [16.124631, 0.287548887]],
    "observed jointly": [
        [17.0595464, 0.673413691],
        [16.4997532, 0.313111864],
        [14.896618, 0.314219222],
        [15.8029093, 0.686880212],
    ],
    "observed and weighted": [[15.8187843, 0.273526148], [15.6190552, 0.27413988]],
    "observed at some": [[15.8732021, 0.306930078], [16.0208537, 0.320597984]],
    "nested in the data": [
        [16.6178055, 0.650251675],
        [16.4902887, 0.307527972],
        [15.0079969, 0.304864192],
        [15.5454214, 0.650251675],
    ],
    "beside a nest": [[15.8681629, 0.324472491], [15.9625933, 0.332045925]],
    "nested as written": [[16.2620432, 0.228822115], [15.4552732, 0.23009097]],
    "nested and observed": [
        [16.8338132, 0.511673017],
        [16.0814885, 0.234627126],
        [15.3058114, 0.23244886],
        [16.1576523, 0.522024008],
    ],
    "contrasts": [[-1.54540076, 1.03870348], [39.315509, 0.994455651]],
}
OBSERVED, BACK = {"weights": "observed"}, {"scale": "response"}
CELLS = {
    "a": {(1, "no"): 1, (2, "no"): -1, (1, "yes"): -1, (2, "yes"): 1},
    "b": {(1, "no"): 0.5, (3, "yes"): 2},
}
QUESTIONS = {
    "slopes": ("y ~ kind * price + deal", means, "kind", {"slope": "price"}),
    "a curved slope": (
        "y ~ deal * log(price)",
        means,
        "deal",
        {"slope": "price", "at": {"price": 2}},
    ),
    "a log": ("log(y) ~ kind + price", means, "kind", BACK),
    "a root": ("sqrt(y) ~ deal + price", means, "deal", BACK),
    "ratios": ("log10(y) ~ deal + price", differences, "deal", BACK),
    "observed": ("y ~ deal * C(staff) + kind * price", means, "deal", OBSERVED),
    "observed jointly": ("y ~ kind + deal * C(staff)", means, "kind", OBSERVED),
    "observed and weighted": ("y ~ deal * C(staff)", means, "deal", OBSERVED),
    "observed at some": (
        "y ~ deal + C(staff) + kind",
        means,
        "deal",
        OBSERVED | {"at": {"staff": [1, 3]}},
    ),
    "nested in the data": ("y ~ kind + shop + deal", means, "kind", {}),
    "beside a nest": ("y ~ kind + shop + deal", means, "deal", {}),
    "nested as written": ("y ~ area / plot + price", means, "area", {}),
    "nested and observed": ("y ~ kind / shop + price", means, "kind", OBSERVED),
    "contrasts": ("y ~ deal * C(staff)", differences, ["staff", "deal"], {"contrasts": CELLS}),
}


def reloaded(record):
    return blm.loads(blm.dumps(record))


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_answers_are_those_of_emmeans_also_without_the_rows(name):
    text, verb, of, options = QUESTIONS[name]
    noise = Weights("w") if "weighted" in name else None
    found = verb(fit(text, noise=noise), of, **options).to_frame()
    close(found["median"], np.array(EMMEANS[name])[:, 0], 1e-6)
    close(found.error, np.array(EMMEANS[name])[:, 1], 1e-6)
    small = reloaded(formula.compact(fit(text, table=TABLE[:20], noise=noise)))
    folded = verb(formula.update(small, TABLE[20:]), of, **options).to_frame()
    if verb is means:  # whose rows are in the same order, whatever the baseline
        close(folded, found, 1e-8)


def test_a_nesting_changes_no_mean_that_had_an_answer():
    special = fit("y ~ kind + I(shop == 'shop 0')")
    close(
        differences(special, "kind", versus="a").values[:, 0], special.coefficients.values[1:4, 0]
    )
    for options in ({}, OBSERVED):
        nested, crossed = (fit(f"y ~ area {sign} deal") for sign in "/*")
        close(*(differences(each, "deal", **options).values for each in (nested, crossed)))
    assert np.isnan(means(fit("y ~ area / plot"), "plot").values[2]).all()


def test_many_small_nests_with_long_ids():
    table = {"y": np.sin(np.arange(40.0)), "a": np.arange(40) // 8, "b": 1e11 + np.arange(40) // 2}
    nested = fit("y ~ C(a) / C(b)", table=table)
    close(means(nested, "a").values[:, 0], table["y"].reshape(5, 8).mean(axis=1))


def test_a_child_that_is_given_brings_its_parent():
    nested = fit("y ~ kind + shop + deal")
    ask = functools.partial(means, nested, "deal")
    close(ask(at={"shop": "shop 1"}).values, ask(at={"shop": "shop 1", "kind": "c"}).values)


def test_given_values_have_the_counts_of_their_bins():
    ask = functools.partial(means, fit("y ~ deal + C(price > 4)"), "deal", **OBSERVED)
    close(ask(at={"price": [2, 4.5]}).values, ask().values)


def test_a_median_has_no_tail():
    table = differences(fit("log(y) ~ kind"), "kind", contrasts={"a": {"a": 1}}, **BACK)
    assert "tail" not in table.columns


def test_a_child_is_shown_within_its_parent():
    found = means(fit("y ~ kind / shop"), "shop").values[:, 0]
    close(found, TABLE.groupby("shop").y.mean())


@pytest.mark.parametrize("method", ["tune", "integrate"])
def test_the_slope_of_a_smooth(method):
    curve = fit("y ~ s(price, k=8) + s(date, k=4)", method=method)
    at = np.array([1.5, 3, 4.5])
    heights = (means(curve, "price", at={"price": at + h}).law.mean() for h in (1e-4, -1e-4))
    slopes = means(curve, "price", at={"price": at}, slope="price")
    close(slopes.law.mean(), np.subtract(*heights) / 2e-4, 1e-6)
    assert "each day of date" in repr(means(curve, (), slope="date"))


def test_differences_of_slopes_are_the_interactions():
    robust = formula.robust(fit("y ~ deal * price + offset(2 * price)"), lags=2)
    close(differences(robust, "deal", slope="price").values[0], robust.coefficients.values[3])
    close(means(robust, "deal", slope="price").values[0, 0], robust.coefficients.values[2, 0] + 2)


def test_a_slope_near_the_end_of_a_domain():
    logs = fit("y ~ log(price)")
    found = means(logs, (), slope="price", at={"price": 1e-5}).values[0, 0]
    close(found, logs.coefficients.values[1, 0] * 1e5, 1e-7)


@pytest.mark.parametrize(
    ("side", "back"),
    [
        ("log(y + 1)", np.expm1),
        ("I(1 / y)", lambda v: 1 / v),
        ("log(y / (40 - y))", lambda v: 40 / (1 + np.exp(-v))),
        ("log(y / staff)", np.exp),
        ("I(y**2)", np.sqrt),
        ("I(3 - y / 1000)", lambda v: 1000 * (3 - v)),
        ("cube(y)", np.cbrt),
    ],
)
def test_medians_and_ends_are_turned_back_exactly(side, back):
    own = fit(f"{side} ~ deal + (1 | shop)", context={"cube": lambda y: y**3})
    plain, turned = means(own, "deal"), means(own, "deal", **BACK)
    close(turned.values[:, 0], back(plain.values[:, 0]), 1e-12)
    close(turned.values[:, 2:], np.sort(back(plain.values[:, 2:])), 1e-12)
    assert turned.law == plain.law
    assert ".law stays on the scale" in " ".join(turned.notes)


@pytest.mark.parametrize(("side", "end", "value"), [("sqrt(y)", 2, 0), ("I(1 / y)", 3, np.inf)])
def test_an_end_beyond_the_range_is_the_end_of_the_domain(side, end, value):
    wide = fit(f"{side} ~ g", table={"y": [0.01, 9, 4, 1], "g": list("aabb")})
    assert means(wide, "g", **BACK).values[0, end] == value


def test_ratios_are_named_and_drawn_on_a_log_axis():
    logs = fit("log(y) ~ kind + price")
    ratios = differences(logs, "kind", versus="a", simultaneous=True, **BACK)
    plain = differences(logs, "kind", versus="a", simultaneous=True)
    assert ratios.labels == ("b / a", "c / a", "d / a")
    close(ratios.values[:, [0, 2, 3]], np.exp(plain.values[:, [0, 2, 3]]), 1e-12)
    close(ratios.values[:, 4], plain.values[:, 4])
    assert (plot.means(ratios).get_xscale(), plot.means(plain).get_xscale()) == ("log", "linear")
    pyplot.close("all")


def test_own_contrasts_hold_together_as_pairs_do():
    own = {f"{kind} - a": {kind: 1, "a": -1} for kind in "bcd"}
    plain = fit("y ~ kind * price")
    ask = functools.partial(differences, plain, "kind", by="price", simultaneous=True)
    assert ask(contrasts=own) == ask(versus="a")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ kind", {"contrasts": {"x": {"z": 1}}}, "one of 'a', 'b', 'c', 'd'; got 'z'"),
        ("y ~ kind", {"contrasts": {"x": {"a": np.nan}}}, "finite"),
        ("y ~ kind", {"contrasts": {"x": {"a": 1}}, "versus": "a"}, "not both"),
        ("y ~ kind", {"slope": "kind"}, "as a factor"),
        ("y ~ kind + I(price > 3)", {"slope": "price", "at": {"price": 3}}, "no slope"),
        ("y ~ kind + pmax(price, 3)", {"slope": "price", "at": {"price": 3}}, "corner"),
        ("y ~ kind + I(date.dt.day)", {"slope": "date"}, "number of days"),
        ("log(y) ~ kind * price", BACK | {"slope": "price"}, "cannot be turned back"),
        ("sqrt(y) ~ kind", BACK, "neither a difference nor a ratio"),
        ("log(y + 1) ~ kind", BACK, "neither a difference nor a ratio"),
        ("log(y) ~ kind", BACK | {"contrasts": {"x": {"a": 2}}}, "sum to 0"),
        ("abs(y - 17) ~ kind", BACK, "rises or falls steadily"),
        ("y ~ kind", {"weights": "cells"}, "weights must be"),
    ],
)
def test_what_has_no_answer_is_refused_with_the_reason(text, options, message):
    with pytest.raises(blm.InputError, match=message):
        differences(fit(text), "kind", **options)


def test_a_prior_for_a_term_goes_to_each_of_its_columns():
    wide, narrow = Normal(0, 2), Normal(0, 0.1)
    by_term = fit("y ~ kind", priors={"kind[T.c]": narrow, "kind": wide})
    by_column = fit("y ~ kind", priors={"kind[T.b]": wide, "kind[T.c]": narrow, "kind[T.d]": wide})
    close(reloaded(by_term).coefficients.values, by_column.coefficients.values)


# By R's sandwich: vcovCL(type = "HC1"), and NeweyWest(prewhite = FALSE, adjust = TRUE).
@pytest.mark.filterwarnings("ignore:The two-way estimate")
@pytest.mark.parametrize(
    ("noise", "options", "errors"),
    [
        (None, {"clusters": ["shop", "day"]}, [0.5521902077, 0.04617461001, 0.2564965066]),
        (None, {"lags": 3}, [0.5710956435, 0.1959403012, 0.2215343393]),
        (Weights("w"), {"clusters": ("shop", "day")}, [0.5997707815, 0.04341651615, 0.3066043402]),
        (Weights("w"), {"lags": 3}, [0.591833225, 0.1988571911, 0.2200392712]),
    ],
)
def test_errors_are_those_of_sandwich(noise, options, errors):
    robust = formula.robust(fit("y ~ price + staff", noise=noise), **options)
    close(robust.coefficients.values[:, 1], errors, 1e-8)
    close(blm.marginal(robust).df, [7 if "clusters" in options else len(TABLE) / 2.75] * 3)
    assert repr(reloaded(robust)) == repr(robust)
    first = formula.robust(fit("y ~ price + staff", table=TABLE[:40], noise=noise), **options)
    close(formula.update(first, TABLE[40:]).coefficients.values, robust.coefficients.values)


def test_a_negative_variance_is_not_repaired():
    a, b = np.divmod(np.arange(16), 4)
    table = {"y": (-1.0) ** (a + b), "a": a, "b": b}
    with pytest.warns(blm.BlmWarning, match="not positive definite"):
        robust = formula.robust(fit("y ~ 1", table=table), ["a", "b"])
    assert np.isnan(robust.coefficients.values[0, 1:]).all()
    assert "negative variance" in repr(robust)


@pytest.mark.filterwarnings("ignore:The two-way estimate")
def test_a_clusters_own_dummy_has_no_two_way_interval():
    errors = formula.robust(fit("y ~ w + shop"), ["shop", "day"]).coefficients.to_frame().error
    assert errors.dropna().index.tolist() == ["w"]


def test_a_table_supplies_the_clusters():
    loaded = reloaded(fit("y ~ price"))
    expected = formula.robust(fit("y ~ price"), "shop")
    assert reloaded(formula.robust(loaded, "shop", table=TABLE)) == expected
    close(formula.robust(loaded, "shop", table=TABLE[["shop"]]).terms.values, expected.terms.values)
    for other, message in ((TABLE[1:], "must have the"), (TABLE[::-1], "same order")):
        with pytest.raises(blm.InputError, match=message):
            formula.robust(loaded, "shop", table=other)


@pytest.mark.parametrize(
    "held", [lambda t: t, lambda t: t.set_index("date"), lambda t: t.to_dict("list")]
)
def test_dates_out_of_order_under_lags(held):
    with pytest.warns(blm.BlmWarning, match="out of order"):
        formula.robust(fit("y ~ price", table=held(TABLE.sort_values("price"))), lags=2)
    with pytest.raises(blm.InputError, match="not both"):
        formula.robust(fit("y ~ price"), "shop", lags=2)
