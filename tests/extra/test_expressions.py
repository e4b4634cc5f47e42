"""A factor's tree gives what Python gives for its code, and nothing outside the list has one."""

import ast

import numpy as np
import pandas as pd
import pytest
from scipy import special

import blm_fn as blm
from blm_fn import formula
from blm_fn.formula.language import factors
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.expressions import CALLED, DEEPEST, OPERATIONS

N = 30
TABLE = pd.DataFrame(
    {
        "y": np.sin(np.arange(N) ** 2),
        "x": 1 + np.arange(N) ** 1.5 % 7,
        "k": np.arange(N) % 5,
        "flag": np.arange(N) % 3 == 0,
        "g": np.resize(["a", " b", "C"], N),
        "day": pd.date_range("2021-03-01", periods=N, freq="37h", tz="Europe/Oslo"),
        "month": pd.period_range("2020-01", periods=N, freq="M"),
    }
)
CONTEXT = {"knots": np.array([3.0, 5.0]), "half": np.float64(0.5), "ln": np.log, "two": {1, 2}}

LISTED = [
    "I(x**2 - 3 * x / (k + 1) + -x % 2 + k // 2)",
    "I((x > 3) & ~flag | (k == 1) ^ (g != 'a'))",
    "I(flag + flag) + I(k * 2**62) + I(+k)",
    "log(x) + log(x + 1, 2) + sqrt(x) + exp(-x) + abs(x - 4) + ln(x + half) + round(x, 1)",
    "sin(2 * pi * x / 12) + np.hypot(x, k) + np.clip(x, 2, np.inf) + np.digitize(x, knots)",
    "pmax(x - 3, 0, k) + ifelse(g == 'a', x, 0) + np.isin(k, [1, 4])",
    "center(x) + scale(log(x), ddof=0) + standardize(k) + scale(x * k, center=3, scale=2)",
    "poly(x, 3) + poly(k, degree=2, raw=True)",
    "bs(x, knots=knots, extrapolation='clip')",
    "cr(x, df=4, constraints='center') + cc(k, knots=np.linspace(1, 3, 2), constraints='center')",
    "C(g, Treatment('a')) + C(k, Sum) + factor(flag)",
    "C(g, contr.helmert(reverse=False)) + C(k, Poly, levels=range(6))",
    "C(g, [[1, 0], [0, 1], [-1, -1]]) + C(flag, {'up': [-1, 1]})",
    "pd.cut(x, [0, 3, 5, np.inf]) + pd.qcut(k * x, 3, labels=['low', 'mid', 'high'])",
    "pd.cut(x, 3) + pd.cut(day, 2)",
    "C(day.dt.day_of_week) + I(day.dt.hour) + I(day.dt.year**3) + I(day.dt.isocalendar().week)",
    "I((day - pd.Timestamp('2000', tz='UTC')).dt.days)",
    "I(day > pd.Timestamp('2021-03-20 01:00+01:00'))",
    "I((day - pd.Timestamp('2021', tz='UTC')) / pd.Timedelta(days=7)) + C(day.dt.day_name())",
    "C(month.dt.quarter) + I(month.dt.start_time.dt.year)",
    "C(month) - 1",
    "C(day.dt.date) - 1",
    "g.str.strip().str.lower() + k.isin(two) + x.between(2, 4) + flag.astype(float)",
    "g.map({'a': 1, ' b': 2.5, 'C': 7}) + C(k.astype(str)) + x.clip(upper=5)",
    "g.replace({'a': 'C'}) + x.where(flag, 0) + C(day.dt.floor('30D'))",
    "I(x - mean(x)) + I(k / k.max())",
    "lag(x) + x.diff(2) + lag(log(x) * k, -1)",
]


def design_of(terms, context=CONTEXT):
    return formula.build(f"y ~ {terms}", TABLE, context=context, missing="drop")


@pytest.mark.filterwarnings("ignore:The formula's .* depends on the other rows")
@pytest.mark.parametrize("terms", LISTED)
def test_a_tree_gives_what_its_code_does_before_and_after_saving(terms, monkeypatch):
    design = design_of(terms)
    with monkeypatch.context() as patch:
        patch.setattr(factors, "expression_of", lambda *_: None)
        by_python = design_of(terms)
    pd.testing.assert_frame_equal(design.X, by_python.X, check_exact=True)

    text = blm.dumps(design)
    for owner, name in (("builtins", "eval"), ("builtins", "exec"), ("ast", "parse")):
        monkeypatch.setattr(f"{owner}.{name}", None)
    loaded = blm.loads(text)
    new = [formula.encode(each, TABLE[4:11], missing="drop") for each in (loaded, design)]
    monkeypatch.undo()
    assert loaded == design
    assert (loaded.groups, loaded.requires) == (design.groups, design.requires)
    pd.testing.assert_frame_equal(loaded.X, design.X, check_exact=True, check_index_type=False)
    pd.testing.assert_frame_equal(*new, check_exact=True)


@pytest.mark.parametrize(
    "term",
    [
        "double(x)",
        "log(x)",  # the user's own
        "expit(x)",
        "x.rank()",
        "x.apply(lambda v: v + 1)",
        "I(x * vector)",
        "vector",
        "np.cumsum(x)",
        "I(x.values)",
        f"I({' + '.join(['x'] * (DEEPEST + 1))})",
    ],
)
def test_other_code_fits_and_is_refused_at_saving_by_name(term):
    own = {"double": lambda x: 2 * x, "log": lambda x: x, "expit": special.expit}
    fit = formula.fit(f"y ~ {term}", TABLE, context=own | {"vector": np.arange(N) ** 0.5})
    for record in (fit, fit.design):
        with pytest.raises(blm.InputError, match="Add it to the table as a column") as caught:
            blm.dumps(record)
        assert term in str(caught.value)


def test_the_old_names_of_a_dates_parts_do_not_depend_on_pandas():
    old = design_of("I(day.dt.dayofweek) + I(day.dt.weekday) + I(day.dt.dayofyear)")
    days = TABLE.day.dt
    assert (
        [days.day_of_week, days.day_of_week, days.day_of_year] == old.X.to_numpy()[:, 1:].T
    ).all()


def test_a_constant_of_the_context_is_part_of_the_tree():
    (factor,) = matrix_of(design_of("I(x - 2 * half)")).encoding.factors
    constants = [node.value for node in factor.tree.nodes() if node.operation == "constant"]
    assert constants == [1.0]


def test_every_listed_function_is_found_under_its_own_name():
    for name in CALLED:
        arguments = ", ".join([factors._alias("x")] * min(OPERATIONS[name].operands, 3))
        node = ast.parse(f"{name}({arguments})", mode="eval").body
        assert factors.part_of(node, {}).tree.operation == name


@pytest.mark.parametrize("term", ["I(g * 10**9)", "np.multiply(g, 10**9)", "I('%999999999d' % k)"])
def test_text_is_not_multiplied(term):
    with pytest.raises(blm.InputError, match="needs numbers"):
        design_of(term)
