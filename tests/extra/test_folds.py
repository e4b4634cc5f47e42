"""`formula.update` equals one fit, and `formula.compact` keeps all but the rows."""

import functools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import formula, mixed
from blm_fn.noise import AR1, Spread, Weights
from tests.extra.shops import EXACT, PRIOR, WITH_GROUPS, WITHOUT_GROUPS, fit_of, new_rows, sales
from tests.helpers import close

TABLE = sales()
update = functools.partial(formula.update, missing="drop")


def reloaded(record):
    return blm.loads(blm.dumps(record))


def assert_alike(folded, whole, tolerance=1e-8):
    """Two fits agree in all that does not depend on the baselines."""
    rows = TABLE.dropna().query("w > 0")[::5]
    close(*(formula.latent(fit, rows).ppf(0.9) for fit in (folded, whole)), tolerance)
    close(folded.variation.values[:, 0], whole.variation.values[:, 0], 100 * tolerance, floor=0.1)
    close(folded.terms.values[:, 1], whole.terms.values[:, 1], 100 * tolerance)
    close(folded.r_squared, whole.r_squared, tolerance, floor=1)
    assert repr(folded).splitlines()[1] == repr(whole).splitlines()[1]


@pytest.mark.parametrize("is_compact", [False, True], ids=["whole", "compact"])
@pytest.mark.parametrize("name", EXACT)
@settings(max_examples=4)
@given(cuts=st.lists(st.integers(12, len(TABLE)), min_size=1, max_size=3).map(sorted))
def test_any_split_of_an_exact_fit_gives_one_fit(name, is_compact, cuts):
    first = fit_of(name, TABLE[: cuts[0]])
    batches = (TABLE[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True))
    start = formula.compact(first) if is_compact else first
    folded = functools.reduce(lambda fit, rows: update(reloaded(fit), rows), batches, start)
    whole = fit_of(name)
    assert_alike(folded, whole)
    close(*(blm.evidence(fit, allow_improper=True) for fit in (folded, whole)))
    assert "2 rows with gaps dropped" in repr(folded)
    close(*(np.sort(formula.means(fit, "price").values[:, 0]) for fit in (folded, whole)))


@pytest.mark.parametrize("name", ["strata", "a spread, tuned", "laws", *WITH_GROUPS])
def test_unknown_parameters_are_learnt_again(name):
    folded = update(reloaded(fit_of(name, TABLE[:24])), TABLE[24:])
    whole = fit_of(name)
    if name == "slopes, tuned":  # the first fit's centre stays
        middle = TABLE[:24].dropna().day.mean()
        text = f"y ~ I(day - {middle}) + (I(day - {middle}) | shop)"
        whole = formula.fit(text, TABLE, method="tune", missing="drop")
    assert type(folded.posterior) is type(whole.posterior)
    close(folded.variation.values[:, 0], whole.variation.values[:, 0], 1e-5, floor=1)
    close(*(formula.predictive(fit, new_rows()).ppf(0.9) for fit in (folded, whole)), 1e-5)


def test_centres_knots_and_baselines_stay():
    first = formula.fit(
        "y ~ kind + scale(day) + s(price, by=kind, k=5)", TABLE[:24], missing="drop"
    )
    folded = update(first, TABLE[24:])
    assert folded.design.names[:4] == ("Intercept", "kind[T.a]", "kind[T.c]", "kind[T.d]")
    assert len(folded.terms.labels) == len(first.terms.labels) + 2
    pd.testing.assert_frame_equal(
        folded.design.X.loc[first.design.X.index, first.design.names], first.design.X
    )


DOSES = pd.DataFrame({"dose": np.resize([1, 2, 3], 12), "y": np.cos(np.arange(12.0))})


@pytest.mark.parametrize("contrast", ["contr.poly", "contr.diff", "contr.helmert", "Sum"])
def test_ordered_contrasts_take_a_new_level_in_its_order(contrast):
    text = f"y ~ C(dose, {contrast})"
    folded = update(formula.fit(text, DOSES.query("dose > 1")), DOSES.query("dose == 1"))
    close(folded.coefficients.values, formula.fit(text, DOSES).coefficients.values)


def test_a_last_baseline_stays_last():
    first = formula.fit("y ~ C(dose, contr.SAS)", DOSES.query("dose < 3"))
    folded = update(formula.compact(first), DOSES.query("dose == 3"))
    close(folded.coefficients.values[:2, 0], first.coefficients.values[:, 0])


@pytest.mark.parametrize("keep", [lambda fit: fit, formula.compact])
def test_a_fraction_does_not_rename_whole_levels(keep):
    batch = {"dose": [0.5, 2.0], "y": [1, 2]}
    folded = reloaded(update(keep(formula.fit("y ~ C(dose)", DOSES)), batch))
    assert folded.design.names[1:] == ("C(dose)[T.0.5]", "C(dose)[T.2]", "C(dose)[T.3]")
    close(formula.latent(folded, batch).loc, [1, (DOSES.y[1::3].sum() + 2) / 5])
    with pytest.raises(blm.InputError, match="has fractions"):
        update(keep(formula.fit("y ~ dose.astype(str)", DOSES)), batch)


@pytest.mark.parametrize(("label", "message"), [("Rear", "spelt almost as"), ("NA", "'NA'")])
def test_a_compact_fit_checks_new_labels_against_its_own(label, message):
    small = formula.compact(formula.fit("y ~ g", DOSES.assign(g=["front", "rear", "four"] * 4)))
    with pytest.warns(blm.BlmWarning, match=message):
        update(small, {"g": [label], "y": [1]})


@pytest.mark.filterwarnings("ignore:The formula's .* depends on the other rows")
@pytest.mark.parametrize(
    "term",
    [
        "price.rank()",
        "price.cumsum()",
        "I(price - np.max(price))",
        "pd.qcut(price, 3, False)",
        "staff.isin(day)",
        "I(pd.to_datetime(when).dt.day)",
    ],
)
def test_a_term_that_depends_on_other_rows_cannot_be_compact(term):
    table = TABLE.dropna().assign(when=lambda rows: rows.date.dt.strftime("%Y-%m-%d"))
    with pytest.raises(blm.InputError, match="depends on the other rows"):
        formula.compact(formula.fit(f"y ~ {term}", table))


def test_a_function_that_works_row_by_row_can_be_compact():
    text = "y ~ half(price) + pd.cut(price, [0, 2, 4, 9], labels=False)"
    fit = functools.partial(formula.fit, text, context={"half": lambda x: x / 2}, missing="drop")
    assert_alike(update(formula.compact(fit(TABLE[:24])), TABLE[24:]), fit(TABLE))


def test_new_rows_of_a_series_are_correlated_with_each_other():
    fit = formula.fit("y ~ price", TABLE.dropna(), noise=AR1(0.7), fixed="rho")
    joint = functools.partial(formula.predictive, fit, {"price": [2, 3]}, joint=True)
    close(joint().cov(), joint(noise=AR1(0.7)).cov())


def test_lags_and_series_run_on_through_the_batches():
    series = TABLE.dropna().reset_index(drop=True)
    fit = functools.partial(formula.fit, "y ~ lag(y) + price.diff()", noise=AR1(), missing="drop")
    folded = formula.update(fit(series[:30]), series[30:])
    close(folded.coefficients.values, fit(series).coefficients.values)
    assert folded.design.X.index.equals(series.index[1:])


def test_a_batch_may_come_from_another_library():
    first = formula.fit("y ~ kind + staff", TABLE[:30].astype({"kind": "category"}), missing="drop")
    later = pl.DataFrame(
        TABLE[30:][["y", "kind", "staff"]].astype({"staff": float}).to_dict("list")
    )
    assert_alike(update(first, later), formula.fit("y ~ kind + staff", TABLE, missing="drop"))


def test_a_robust_fit_stays_robust():
    first = fit_of("factors", TABLE[:30])
    expected = formula.robust(fit_of("factors"), "shop").coefficients.to_dict()["price"]
    robust_first = update(reloaded(formula.robust(first, "shop")), TABLE[30:])
    for fit in (robust_first, formula.robust(update(first, TABLE[30:]), "shop")):
        assert fit.coefficients.to_dict()["price"] == pytest.approx(expected)


@pytest.mark.parametrize("is_compact", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(columns="price"), "lacks the column 'price'"),
        (lambda rows: rows.assign(price="cheap"), "'price' must hold numbers"),
        (lambda rows: rows.assign(price=[1, np.nan, 2]), "row 1, column 'price' is missing"),
        (lambda rows: rows.assign(price=[1, -1, 2]), r"log\(price\) is null"),
        (lambda rows: rows.assign(y=np.inf), "response y"),
    ],
)
def test_a_batch_that_fails_leaves_the_fit_as_it_was(change, message, is_compact):
    fit = formula.fit("y ~ kind + log(price)", TABLE[:24], missing="drop")
    fit = formula.compact(fit) if is_compact else fit
    before = blm.dumps(fit)
    with pytest.raises(blm.InputError, match=message):
        formula.update(fit, change(TABLE[-3:]))
    assert blm.dumps(fit) == before
    assert formula.update(fit, TABLE[:0]) == fit


def test_an_error_says_how_its_rows_are_counted():
    fit = formula.fit("y ~ log(price)", TABLE[:24], missing="drop")
    with pytest.raises(blm.InputError, match=r"row 25 .* table starts at row 24"):
        formula.update(fit, TABLE[-3:].assign(price=[1, -1, 2]))


@pytest.mark.parametrize("keep", [lambda fit: fit, formula.compact])
def test_a_new_level_under_a_prior_of_the_users_is_named(keep):
    prior = blm.NormalGammaPrior([20, 0], 0.1, 2, 2)
    fit = keep(formula.fit("y ~ kind", TABLE[:24], prior=prior, missing="drop"))
    with pytest.raises(blm.InputError, match="new levels 'a', 'd' of kind"):
        update(fit, TABLE[24:])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ price", {"noise": Weights(np.ones(24))}, "names its columns"),
        ("y ~ s(price, k=5)", {}, "Learning the unknown parameters again needs the rows"),
        ("y ~ price", {"noise": AR1(0.3), "fixed": "rho"}, "correlated errors needs the rows"),
        ("y ~ lag(price)", {}, r"'lag\(price\)' needs the rows"),
        ("y ~ C(kind, Sum)", {}, "only under the default contrasts"),
    ],
)
def test_a_compact_fit_says_why_it_cannot_take_rows(text, options, message):
    fit = formula.compact(formula.fit(text, TABLE[:24], missing="drop", **options))
    with pytest.raises(blm.InputError, match=message):
        update(fit, TABLE[24:])


@pytest.mark.filterwarnings("ignore:The average learnt")
@pytest.mark.parametrize("name", EXACT | WITHOUT_GROUPS)
def test_a_compact_fit_gives_the_same_answers(name):
    fit = fit_of(name)
    small = reloaded(formula.compact(fit))
    assert small == formula.compact(fit) != fit
    assert repr(small) == repr(fit)
    column = "kind" if "kind" in fit.formula else "price"
    at = {"price": [2, 3]} if column == "price" else None
    assert repr(formula.differences(small, column, at=at)) == repr(
        formula.differences(fit, column, at=at)
    )
    close(formula.means(small, "price").values, formula.means(fit, "price").values)
    laws = [formula.predictive(each, new_rows()[:2]) for each in (small, fit)]
    pd.testing.assert_frame_equal(*(law.to_frame() for law in laws))
    close(*(formula.predictive(each, new_rows()[:2], joint=True).cov() for each in (small, fit)))


def test_a_compact_fit_holds_no_row_and_does_not_grow():
    text = "y ~ kind + price + offset(log(staff))"
    noise = Spread(TABLE[["price"]])
    for options in ({"noise": Weights("w")}, {"noise": noise, "method": "tune"}):
        small = formula.compact(formula.fit(text, TABLE, missing="drop", **options))
        for value in (*TABLE.y.dropna(), *TABLE.price):
            assert repr(value) not in blm.dumps(small)
            assert np.float64(value).tobytes() not in pickle.dumps(small)
    small = formula.compact(fit_of("weights"))
    later = functools.reduce(update, (sales(seed, days=90) for seed in range(5)), small)
    assert len(blm.dumps(later)) < 1.1 * len(blm.dumps(small))
    assert len(pickle.dumps(later)) < 1.1 * len(pickle.dumps(small))


@pytest.mark.parametrize(
    ("fit", "reason"),
    [
        (lambda: fit_of("slopes, tuned"), "each group's effects"),
        (lambda: fit_of("steps, held"), "fitted rows of its group"),
        (lambda: formula.robust(fit_of("factors")), "robust"),
        (lambda: formula.fit("y ~ I(price / mean(price))", TABLE.dropna()), "other rows"),
        (lambda: formula.fit("y ~ s(price, k=9) + s(w, k=9)", TABLE[4:16]), "more columns"),
    ],
)
def test_a_fit_that_needs_its_rows_is_not_made_compact(fit, reason):
    with pytest.raises(blm.InputError, match=reason):
        formula.compact(fit())


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.design.X,
        lambda fit: fit.design.y,
        formula.robust,
        lambda fit: blm.conjugate.left_out(fit),
        lambda fit: formula.predictive(fit, new_rows(), continuing=True),
    ],
)
def test_what_needs_the_rows_says_so(use):
    with pytest.raises(blm.InputError, match="needs the rows that were fitted"):
        use(formula.compact(fit_of("weights")))


def test_the_coefficients_are_the_reports_with_every_digit():
    import statsmodels.formula.api as smf

    expected = smf.ols("y ~ kind + price", TABLE).fit()
    table = fit_of("factors").coefficients
    assert table.columns == ("estimate", "error", "lower", "upper", "tail")
    assert table.labels == tuple(expected.params.index)
    close(table.values, np.c_[expected.params, expected.bse, expected.conf_int(), expected.pvalues])
    assert fit_of("a smooth").coefficients.labels == table.labels[:-1]


@pytest.mark.parametrize(
    ("name", "options"), [("no intercept", {}), ("a series", {"continuing": True}), ("times", {})]
)
def test_the_joint_law_has_the_pointwise_margins(name, options):
    fit = fit_of(name)
    rows = new_rows()
    joint = formula.predictive(fit, rows, joint=True, **options)
    apart = formula.predictive(fit, rows, **options)
    close(joint.mean(), apart.mean())
    close(joint.cov().diagonal(), apart.var())
    assert joint.to_frame().index.equals(rows.index)
    assert np.abs(np.triu(joint.cov(), 1)).max() > 0


def test_fits_compare_by_value():
    fit = functools.partial(formula.fit, "y ~ center(x)")
    table = {"y": [1, 2, 6, 3], "x": [0, 1, 2, 3]}
    assert fit(table) == fit(pd.DataFrame(table)) == pickle.loads(pickle.dumps(fit(table)))
    assert len({fit(table), fit(table)}) == 1
    assert fit(table) != fit(table | {"x": [8, 9, 10, 11]})  # the same X, about another centre
    assert fit(table) != formula.robust(fit(table))
    assert fit_of("effects") == fit_of("effects")


def test_a_fit_is_not_changed_through_its_table():
    table = {"y": np.array([1.0, 2, 6, 3]), "x": np.arange(4.0)}
    fit = formula.fit("y ~ x", table)
    before = blm.dumps(fit)
    table["y"][0] = table["x"][0] = 9
    assert blm.dumps(fit) == before


@pytest.mark.parametrize(
    ("verb", "remedy"),
    [
        (lambda fit: blm.update(fit, [[1, 2]], [1]), "formula.update"),
        (lambda fit: blm.predictive(fit, new_rows()), "formula.predictive"),
        (lambda fit: blm.robust(fit, [[1, 2]], [1]), "formula.robust"),
        (lambda fit: blm.forget(fit, 0.9, toward=PRIOR), r"\.posterior"),
        (lambda fit: mixed.update(fit, TABLE, TABLE.y), "formula.update"),
        (lambda fit: mixed.predictive(fit, new_rows()), "formula.predictive"),
    ],
)
def test_a_verb_that_cannot_take_a_fit_names_the_one_that_can(verb, remedy):
    with pytest.raises(blm.InputError, match=remedy):
        verb(fit_of("a prior"))
