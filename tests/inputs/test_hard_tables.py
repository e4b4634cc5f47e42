"""Ordinary tables that are easy to misread."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray

import blm_fn as blm
from blm_fn import dlm, gp, selection
from blm_fn.extra import formula
from blm_fn.noise import AR1, Exchangeable, Weights
from tests.helpers import close, same_belief, same_law, with_ones


def fit(design):
    return blm.update(blm.reference_prior(design.names), design.X, design.y)


def test_a_category_passed_back_as_an_integer():
    cars = pd.DataFrame({"cyl": pd.Categorical([4, 4, 6, 6, 8, 8]), "y": [29, 31, 19, 21, 14, 16]})
    design = formula.build("y ~ cyl", cars)
    for six in ([6], [6.0], 6, pd.Categorical([6]), pl.Series([6], dtype=pl.UInt8)):
        row = formula.encode(design, {"cyl": six})
        assert row.to_numpy().tolist() == [[1, 1, 0]]
    close(blm.predictive(fit(design), row).loc, [20])
    for unseen in (5, "6"):
        with pytest.raises(blm.InputError, match=f"categories {unseen!r} in cyl"):
            formula.encode(design, {"cyl": [unseen]})


def test_encode_gives_each_column_its_kind():
    table = {"y": [1, 2, 3, 5], "b": [True, False] * 2, "k": [0, 1, 1, 0], "x": [1, 2, 3, 4]}
    design = formula.build("y ~ C(b) + C(k) + x", table)
    assert design.names == ("Intercept", "C(b)[T.True]", "C(k)[T.1]", "x")
    new = {"b": [1.0], "k": [True], "x": pd.Categorical([2.5])}
    assert formula.encode(design, new).to_numpy().tolist() == [[1, 1, 1, 2.5]]


def test_new_times_are_read_in_the_zone_of_the_old():
    times = pd.date_range("2021-06-01", periods=4, freq="h", tz="Asia/Tokyo")
    design = formula.build("y ~ I(t.dt.hour)", {"y": [1, 2, 3, 5], "t": times})
    close(formula.encode(design, {"t": times.tz_convert("UTC")}), design.X)
    with pytest.raises(blm.InputError, match="must have a time zone"):
        formula.encode(design, {"t": times.tz_localize(None)})


@pytest.mark.parametrize("term", ["a:b", "I(a * b)", "{a * b}", "np.multiply(a, b)", "times(a, b)"])
def test_integer_products_do_not_wrap(term):
    table = pd.DataFrame({"y": [1, 2], "a": [30000, 1], "b": [80000, 1]}, dtype="int32")
    design = formula.build(f"y ~ {term}", table, context={"times": lambda a, b: a * b})
    assert design.X.iloc[0, 1] == formula.encode(design, table).iloc[0, 1] == 2.4e9


@pytest.mark.parametrize(
    ("term", "name", "values"),
    [
        ("C(k)", "C(k)[T.25]", [0, 1, 1]),
        ("C(k // 10)", "C(k // 10)[T.2]", [0, 1, 1]),
        ("C(big)", f"C(big)[T.{2**60 + 1}]", [0, 1, 0]),
        ("I(k & 1)", "I(k & 1)", [0, 1, 1]),
        ("I(~p & q)", "I(~p & q)", [0, 0, 1]),
        ("I(p + q)", "I(p + q)", [2, 1, 1]),
        ("I(k - k[p].mean())", "I(k - k[p].mean())", [-7.5, 7.5, 7.5]),
    ],
)
def test_integers_and_booleans_keep_their_own_uses(term, name, values):
    table = {"y": [1, 2, 3], "k": [10, 25, 25], "p": [True, True, False], "q": [True, False, True]}
    table["big"] = [2**60, 2**60 + 1, 2**60]
    assert formula.build(f"y ~ {term}", table).X[name].tolist() == values


@pytest.mark.parametrize("number", [int, Decimal])
def test_a_gap_does_not_turn_numbers_into_categories(number):
    x = [None if k is None else number(k) for k in (1, 2, None, 3, 1, 3, 2, 2)]
    design = formula.build("y ~ x", {"x": x, "y": [1, 2, 3.5, 4, 5, 7, 2, 3]}, missing="drop")
    close(fit(design).mean[1], 1.25)


def test_stray_text_among_numbers_is_pointed_out():
    table = {"y": [1, 2, 3], "x": [1.5, "n/a", 2.5]}
    with pytest.warns(blm.BlmWarning, match="mixes numbers with 'n/a'"):
        formula.build("y ~ x", table)
    assert formula.encode(formula.build("y ~ C(x)", table), {"x": [2.5]}).sum(axis=1).item() == 2


@pytest.mark.parametrize(
    "g",
    [
        ["a", "b", np.nan, "a", "b"],
        pa.array(["a", "b", None, "a", "b"]).dictionary_encode(),
        pa.array(["a", "b", None, "a", "b"]).dictionary_encode("encode"),
        pl.Series(["a", "b", None, "a", "b"], dtype=pl.Categorical),
        pd.Series(["a", "b", None, "a", "b"]).convert_dtypes(),
        np.ma.masked_equal(list("abcab"), "c"),
    ],
    ids=range(6),
)
def test_a_missing_label_is_a_gap(g):
    design = formula.build("y ~ g", {"y": np.arange(5), "g": g}, missing="drop")
    assert (design.names, design.y.tolist()) == (("Intercept", "g[T.b]"), [0, 1, 3, 4])
    with pytest.raises(blm.InputError, match="row 2 is missing"):
        Exchangeable(0.5, g)


def test_large_integer_labels_stay_distinct():
    for hold in (list, np.array, pl.Series, pa.array, lambda ids: pd.array(ids, "Int64")):
        assert AR1(0.5, hold([2**60, 2**60 + 1, 2**60])).groups.tolist() == [0, 1, 0]


def test_unused_levels_are_left_out_unless_listed():
    g = pd.Categorical(list("bcbca"), list("cab"))
    table = pd.DataFrame({"y": [1, 2, 3, 5, np.nan], "g": g})
    for design in (
        formula.build("y ~ g", table[:4]),
        formula.build("y ~ g", table, missing="drop"),
    ):
        assert design.names == ("Intercept", "g[T.b]")
        with pytest.raises(blm.InputError, match="categories 'a'"):
            formula.encode(design, table)
    assert len(formula.build("y ~ C(g, levels=list('abc'))", table[:4]).names) == 3


def test_names_that_differ_only_in_punctuation_learn_apart():
    table = {"y": [1, 2, 3], "a b": [1, 2, 3], "a-b": [10, 20, 60], "a_b": [0, 0, 3]}
    design = formula.build("y ~ 0 + center(`a b`) + center(`a-b`) + center(a_b)", table)
    close(design.X.mean(), np.zeros(3), floor=1)
    close(formula.encode(design, dict.fromkeys(table, 0)), [[-2, -30, -1]])


def test_a_dot_and_a_lazy_frame():
    table = pl.DataFrame({"y": [1.0, 2, 4], "a b": [1, 2, 4], "g": list("xyx")})
    design = formula.build("y ~ .", table.lazy())
    assert design.names == ("Intercept", "a b", "g[T.y]")
    assert design == formula.build("y ~ .", table)
    assert formula.encode(formula.build("y ~ 1", table), table).shape == (3, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ t", "holds dates"),
        ("y ~ x + (x | g)", "random effect"),
        ("y ~ (1 | g)", "random effect"),
        ("y ~ x +* g", "cannot be applied"),
        ("y ~ z", "'z', which is not a column"),
    ],
)
def test_messages_are_our_own(text, message):
    table = {"y": [1, 2], "x": [1, 3], "g": ["a", "b"], "t": pd.date_range("2020", periods=2)}
    with pytest.raises(blm.InputError, match=message) as caught:
        formula.build(text, table)
    assert str(caught.value).isprintable()


def test_series_in_a_dict_must_share_their_index(rng):
    x = pd.Series(rng.normal(size=9))
    y, table = 2 * x + 1, {"one": np.ones(9), "x": x.sort_values()}
    for call in (
        lambda: blm.update(blm.reference_prior(2), table, y),
        lambda: formula.build("y ~ x", table | {"y": y}),
        lambda: gp.update(gp.Prior(gp.Matern(1.0), 1.0), table, y),
        lambda: dlm.filter(dlm.regression(2), blm.NormalPrior([0, 0], 1, 1), y, table),
        lambda: selection.enumerate_models({"a": x, "b": x.sort_values()}, y.to_numpy()),
    ):
        with pytest.raises(blm.InputError, match="different pandas indexes"):
            call()
    for noise in (Weights((x**2).sort_values()), AR1(0.5, (x > 0).sort_values())):
        with pytest.warns(blm.BlmWarning, match="another order") as caught:
            blm.update(blm.reference_prior(1), x, y, noise=noise)
        assert caught[0].filename == __file__


def test_named_regressors_are_matched_beside_counted_ones(rng):
    (ad, price, y), prior = rng.normal(size=(3, 9)), blm.NormalPrior([0, 0], 1, 1)
    model = dlm.regression(["price"]) + dlm.regression(1)
    expected = dlm.filter(model, prior, y, np.c_[price, ad])
    assert dlm.filter(model, prior, y, {"ad": ad, "price": price}) == expected
    with pytest.raises(blm.InputError, match="1 other columns beside 'price'"):
        dlm.filter(model, prior, y, {"ad": ad, "price": price, "y": y})
    run = dlm.filter(dlm.regression(2), prior, y, {"ad": ad, "price": price})
    assert dlm.predictive(run, 1, {"price": 1, "ad": 2}) == dlm.predictive(run, 1, [2, 1])


def test_an_xarray_in_memory_is_an_array(rng):
    X, y, prior = rng.normal(size=(9, 2)), rng.normal(size=9), blm.reference_prior(2)
    assert blm.update(prior, xarray.DataArray(X), xarray.DataArray(y)) == blm.update(prior, X, y)
    with pytest.raises(blm.InputError, match="Dask collection"):
        blm.update(prior, xarray.DataArray(X).chunk(3), y)


def test_a_zero_weight_leaves_its_row_out():
    X, y = with_ones(np.arange(5)), np.array([np.nan, 1.1, 1.9, 3.2, 3.9])
    prior, noise = blm.reference_prior(2), Weights([0, 1, 1, 1, 1])
    posterior = blm.update(prior, X, y, noise=noise)
    close(posterior.mean, [0.10, 0.97])
    assert blm.marginal(posterior).df == 2
    same_belief(posterior, blm.update(prior, X[1:], y[1:]))
    same_law(blm.loo(posterior, X, y, noise=noise), blm.loo(posterior, X[1:], y[1:]))
    ahead = blm.predictive(posterior, X[4], noise=Weights([0, 1, 1, 1, 1, 1]), given=(X, y))
    same_law(ahead, blm.predictive(posterior, X[4]))
    assert blm.update(prior, X, y, noise=Weights(np.zeros(5))) is prior
    assert blm.loads(blm.dumps(noise)) == noise


def test_a_window_rolls_over_a_gap(rng):
    X, y, prior = with_ones(rng.normal(size=30)), rng.normal(size=30), blm.reference_prior(2)
    X[3, 1] = y[12] = np.nan
    window = blm.update(prior, X[:10], y[:10], missing="drop")
    for t in range(10, 30):
        window = blm.update(window, X[t], y[t], missing="drop")
        window = blm.downdate(window, X[t - 10], y[t - 10], missing="drop")
    same_belief(window, blm.update(prior, X[20:], y[20:]))


def test_a_gap_in_a_regressor_is_a_missing_step(rng):
    model, (x, y) = dlm.level(W=0.1) + dlm.regression(1), rng.normal(size=(2, 20))
    holed_x, holed_y = (np.where(np.arange(20) == 7, np.nan, each) for each in (x, y))
    prior = dlm.vague_prior(model, y, holed_x, missing="drop")
    run = dlm.filter(model, prior, y, holed_x, missing="drop")
    same_law(run.states, dlm.filter(model, prior, holed_y, x).states)
    for law in (run.one_step, dlm.components(dlm.smooth(run))["regression"]):
        for values in (*law.interval(), law.cdf(0), law.logpdf(0)):
            assert np.flatnonzero(np.isnan(values)).tolist() == [7]


def test_polars_needs_no_pyarrow():
    code = """
import datetime, sys
sys.modules["pyarrow"] = None
import polars as pl
from blm_fn.extra import formula
table = pl.DataFrame({
    "y": [1, 2, None, 4], "g": pl.Series(list("abab"), dtype=pl.Enum(["b", "a"])),
    "s": list("xxyy"), "t": [datetime.date(2020, k, 1) for k in (1, 2, 3, 4)],
})
print(formula.build("y ~ g + s + I(t.dt.month)", table, missing="drop").X.to_numpy().tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == "[[1.0, 1.0, 0.0, 1.0], [1.0, 0.0, 0.0, 2.0], [1.0, 0.0, 1.0, 4.0]]\n"


def test_a_factor_that_pools_the_rows_is_pointed_out():
    table = {"y": [1, None, 2, 5, 4], "class": [1, 2, 4, 8, 3]}
    with pytest.warns(blm.BlmWarning, match="rows that were not dropped"):
        design = formula.build("y ~ I(`class` - `class`.mean())", table, missing="drop")
    with pytest.warns(blm.BlmWarning, match="these rows alone"):
        formula.encode(design, table)
    remembered = "y ~ center(`class`) + bs(`class`, df=4) + poly(`class`, 2) + C(`class` > 3)"
    assert len(formula.encode(formula.build(remembered, table, missing="drop"), table)) == 5


def test_the_index_that_pandas_leaves_in_an_arrow_table_is_no_column():
    table = pa.Table.from_pandas(pd.DataFrame({"a": [1.0, 2, 4]}, [7, 3, 4]))
    assert blm.sufficient_statistics(table, [1, 2, 3]).names == ("a",)
