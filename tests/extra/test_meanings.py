"""A formula means what it says. `benchmarks/meanings.py` asks R about hundreds more."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn.extra import formula
from tests.helpers import close, same_belief

TRIAL = {
    "pre": [10, 20, 30, 40, 50, 60],
    "post": [11, 19, 30, 44, 52, 63],
    "trt": [0] * 3 + [1] * 3,
}


@pytest.fixture
def d(rng):
    x, w, noise = rng.normal(size=(3, 24))
    factors = {"a": np.resize(list("pqr"), 24), "b": np.resize(list("uv"), 24)}
    return pd.DataFrame({"y": 5 + 3 * x + noise, "x": x, "w": w, **factors})


def column(term, table, **options):
    return formula.build(f"y ~ 0 + {term}", table, **options).X.iloc[:, 0]


def test_a_change_from_baseline():
    close(formula.fit("post - pre ~ trt", TRIAL).posterior.mean, [0, 3])


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y - 1", "y - 1"),
        ("y**2", "y**2"),
        ("1 + y^2", "1 + y**2"),
        ("-y", "-y"),
        ("y + w", "y + w"),
        ("(y - w)/2e-1", "5 * (y - w)"),
        ("{y + w} * 2", "2 * (y + w)"),
        ("100 * exp(w)/`y`", "100 * exp(w) / y"),
        ("y > 5", "y > 5"),
    ],
)
def test_the_left_side_is_arithmetic(left, expected, d):
    close(formula.build(f"{left} ~ x", d).y, d.eval(expected))


@pytest.mark.parametrize("left", ["scale(y)", "y - w", "np.log(abs(`y`))", "Q('y')", "y.abs()"])
def test_a_dot_leaves_out_what_the_response_uses(left, d):
    expected = ("x",) if "w" in left else ("x", "w")
    assert formula.build(f"{left} ~ .", d[["y", "x", "w"]]).names[1:] == expected


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(x + w + b)^2", "1 x w b x:w x:b w:b"),
        ("(x + w)/b", "1 x w x:w:b"),
        ("x %in% b", "1 b:x"),
        ("(x - 1) + w", "x w"),
        ("x + (0 + w)", "x w"),
        ("0 + x - (w - 1)", "1 x"),
        ("x*w - w:x - 1 + 1", "1 x w"),
    ],
)
def test_the_algebra_of_terms_is_that_of_r(right, terms, d):
    design = formula.build(f"y ~ {right}", d)
    assert ["1"] * ("Intercept" in design.names) + list(design.groups) == terms.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\*\*2\)"),
        ("y ~ . - typo", "'typo', which is not a column"),
        ("y ~ x + y", "left out there"),
    ],
)
def test_a_part_that_does_nothing_is_pointed_out(text, message, d):
    with pytest.warns(blm.BlmWarning, match=message):
        assert formula.build(text, d[["y", "x"]]).names == ("Intercept", "x")


@pytest.mark.parametrize(
    "term",
    [
        "I(x / x.max())",
        "I(x.max() - x)",
        "x.rank()",
        "I(x - mean(x))",
        "I(x > x.median())",
        "pd.cut(x, 3, labels=False)",
        "x.cumsum()",
        "center(x / max(x))",
        "share(x)",
    ],
)
@pytest.mark.parametrize("x", [7, 9])
def test_code_that_pools_the_rows_gets_a_warning_at_prediction(x, term):
    table = {"x": np.arange(1, 11), "y": 2 * np.arange(1, 11) + np.sin(np.arange(10))}
    fit = formula.fit(f"y ~ {term}", table, context={"share": lambda x: x / x.sum()})
    if x == 7 and term.startswith("pd.cut"):  # in the middle bin, alone or among the others
        close(formula.predictive(fit, {"x": [x]}).loc, formula.predictive(fit, table).loc[6:7])
        return
    with pytest.warns(blm.BlmWarning, match="these rows alone"):
        formula.predictive(fit, {"x": [x]})


def test_new_rows_that_would_change_the_old_ones_get_the_warning_too():
    design = formula.build("y ~ I(x / x.max())", {"x": [1, 2, 4], "y": [1, 2, 3]})
    close(formula.encode(design, {"x": [2, 4]}).iloc[:, 1], [0.5, 1])
    with pytest.warns(blm.BlmWarning, match="these rows alone"):
        formula.encode(design, {"x": [2, 8]})


def test_a_vector_in_the_context_belongs_to_the_fitted_rows(d):
    design = formula.build("y ~ x + z", d, context={"z": d.w.to_numpy()})
    with pytest.warns(blm.BlmWarning, match="'z' depends on the other rows"):
        formula.encode(design, d[::-1])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a*b + a*c)", 2),
        ("I(-a)", -1),
        ("I(a - (b + c))", -1),
        ("np.exp(a)", np.e),
        ("log(a + b)", np.log(2)),
        ("np.add(a, b)", 2),
        ("I((y > 0) + (y > -1))", 2),
        ("I(~(a*b) + 1)", 1),
        ("I(t.dt.year**3)", 2020.0**3),
        ("I(t.dt.year**7)", 2020.0**7),
        ("t.dt.year.pow(3)", 2020.0**3),
        ("I(t.dt.year**-1)", 1 / 2020),
        ("I(1 - t.dt.isocalendar().week)", -22),
        ("exp10(y)", 100),
    ],
)
def test_booleans_and_integers_add_up_as_numbers(term, expected):
    table = {"y": [2], "a": [True], "b": [True], "c": [True], "t": pd.to_datetime(["2020-06-01"])}
    close(column(term, table), [expected], 1e-15)


@pytest.mark.parametrize("name", ["I", "C", "log", "np", "Sum", "df", "bs", "contr"])
def test_an_unused_column_hides_no_function(name, d):
    text = "y ~ I(x**2) + C(a, Sum) + C(b, contr.sum) + log(np.abs(w)) + bs(x, df=3)"
    assert formula.build(text, d.assign(**{name: None})) == formula.build(text, d)


@pytest.mark.parametrize("name", ["x", "µg", "μg", "ﬁ", "log", "np", "yield", "Solar.R", "pi"])
@pytest.mark.parametrize("quote", ["", "`"])
def test_any_name_goes_into_code(name, quote, d):
    table = {"y": d.y, "µg": d.w, "μg": d.w, name: d.x}
    close(column(f"np.exp({quote}{name}{quote})", table), np.exp(d.x))


def test_a_column_called_intercept(d):
    table = d[["y", "x"]].assign(Intercept=d.w)
    close(formula.build("y ~ 0 + .", table).X, d[["x", "w"]])
    with pytest.raises(blm.InputError, match="two columns the name 'Intercept'"):
        formula.build("y ~ .", table)


@pytest.mark.parametrize(
    ("r", "python"),
    [
        ("sin(2*pi*x)", "np.sin(2 * np.pi * x)"),
        ("sqrt(abs(x))", "np.abs(x).pow(0.5)"),
        ("log(y + 9, 2)", "np.log2(y + 9)"),
        ("factor(a) + as.factor(b)", "a + b"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
        ("ifelse(x > 0, x, 0)", "pmax(x, 0)"),
    ],
)
def test_the_functions_of_r(r, python, d):
    close(*(formula.build(f"y ~ {right}", d).X for right in (r, python)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ cut(x, 3)", r"write pd\.cut"),
        ("y ~ I(x %% 2)", "write %"),
        ("y ~ relevel(a, 'q')", "Treatment"),
        ("y ~ x/2", r"I\(x / 2\)|no term"),
        ("y ~ x > 0", "comparisons in I"),
        ("y ~ log(x", "never closed"),
        ("y ~ x - (1 | a)", "own brackets"),
        ("y ~ x + 1 | a", "own brackets"),
        ("y ~ (1 | log(x))", "must be a column"),
        ("y ~ C(a, levels=['p', 'q'])", "categories 'r'"),
        ("1 ~ x", "one numeric column"),
    ],
)
def test_a_refusal_says_what_to_write(text, message, d):
    with pytest.raises(blm.InputError, match=message):
        formula.fit(text, d)


@pytest.mark.parametrize("seen", [0, 9])
def test_a_prior_is_matched_by_name(seen, d):
    def fitted(names):
        mean = [{"Intercept": 4, "x": 2, "w": 0}[name] for name in names]
        prior = blm.NormalGammaPrior(mean, np.add(mean, 1), 1, 1, names=names)
        prior = blm.update(prior, d[:seen].assign(Intercept=1), d.y[:seen])
        return formula.fit(
            "y ~ x + w", d[seen:], prior=prior, noise=blm.noise.AR1(0.5), fixed="rho"
        )

    fit, expected = fitted(["w", "Intercept", "x"]), fitted(["Intercept", "x", "w"])
    same_belief(fit.posterior, expected.posterior)
    close(fit.terms.values, expected.terms.values)
    close(fit.r_squared, expected.r_squared)
    close(*(formula.predictive(each, d[:2], continuing=True).loc for each in (fit, expected)))


@pytest.mark.parametrize(
    ("names", "message"),
    [(["Intercept", "x"], "lacks 'w'"), (["Intercept", "x", "w", "z"], "has 'z'"), (2, "has 2")],
)
def test_a_prior_with_other_columns_is_refused(names, message, d):
    with pytest.raises(blm.InputError, match=message):
        formula.fit("y ~ x + w", d, prior=blm.reference_prior(names))


def test_threads_leave_the_warning_filters_alone(d):
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        designs = list(pool.map(lambda _: formula.build("y ~ C(a) * np.exp(x)", d), range(200)))
    assert warnings.filters == before
    assert len(set(designs)) == 1


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("id", "30,000 columns"),
        ("C(g) * C(h)", "22,500 columns"),
        ("(C(g) + C(h)) * poly(x, 40)", "12,259 columns"),
    ],
)
def test_too_many_columns_are_refused_before_they_are_made(right, message):
    rows = np.arange(30_000)
    table = {
        "y": rows,
        "x": np.sin(rows),
        "id": rows.astype(str),
        "g": rows % 150,
        "h": rows // 200,
    }
    tracemalloc.start()
    with pytest.raises(blm.InputError, match=message):
        formula.fit(f"y ~ {right}", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


def test_a_design_passes_between_processes(d):
    design = formula.build("y ~ C(a, Sum) * scale(x) + I(w.abs())", d)
    close(formula.encode(pickle.loads(pickle.dumps(design)), d[:3]), design.X[:3])


def test_a_sum_of_booleans_has_its_levels_in_any_rows(d):
    design = formula.build("y ~ C((x > 0) + (w > 0))", d)
    never_both = d[(d.x <= 0) | (d.w <= 0)]
    close(formula.encode(design, never_both), design.X.loc[never_both.index])


def test_a_third_argument_is_never_written_to(d):
    close(column("pmin(x, 0.5, w)", d), np.minimum(d[["x", "w"]].min(axis=1), 0.5))
    with pytest.raises(blm.InputError, match="sqrt takes 1"):
        column("sqrt(x**2, w)", d)


@pytest.mark.parametrize(
    "code", ["x.apply(lambda v: np.abs(v) * 2)", "I([abs(v) + abs(v) for v in x])"]
)
def test_code_with_a_scope_of_its_own(code, d):
    close(column(code, d), 2 * d.x.abs())


def test_names_like_aliases_and_integers_past_float64(d):
    table = d.assign(sales_column_1_adj=2.0, t=1_700_000_000_000_000_000 + np.arange(24))
    close(column("sqrt(sales_column_1_adj)", table), np.full(24, 2**0.5))
    close(column("I(t - 1700000000000000000)", table), np.arange(24))


def test_numbers_in_products(d):
    close(formula.build("y ~ (2:x + w)^2", d).X.iloc[:, 1], 2 * d.x)
    assert formula.build("y ~ 0 + x:1", d).names == ("x",)
    with pytest.raises(blm.InputError, match="multiplied by 0"):
        formula.build("y ~ w + x:0", d)


def test_a_series_in_the_context_must_be_in_step(d):
    with pytest.warns(blm.BlmWarning, match="another order"):
        column("x:v", d, context={"v": d.w[::-1]})


@pytest.mark.parametrize("code", ["I(k == 2 | flag)", "I(flag & k > 1)"])
def test_logic_beside_a_bare_comparison_gets_a_warning(code, d):
    table = d.assign(k=np.arange(24) % 4, flag=d.x > 0)
    close(column("I((k & 1) == 1)", table), table.k % 2)
    with pytest.warns(blm.BlmWarning, match="in brackets"):
        column(code, table)
