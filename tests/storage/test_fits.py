"""A formula's fit is saved whole, and its file can run nothing."""

import copy
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import blm_fn as blm
from blm_fn import formula, mixed
from blm_fn.formula.language.expressions import DEEPEST, NAMED, OPERATIONS
from blm_fn.noise import AR1, Dense, LowRank, Spread, Weights
from tests.extra.shops import FITS, fit_of, new_rows, sales
from tests.helpers import close
from tests.storage.test_storage import edits, resigned

TABLE = sales()
N = len(TABLE)


def reloaded(record):
    return blm.loads(blm.dumps(record))


@pytest.mark.filterwarnings("ignore:The average learnt", "ignore:New rows are taken")
@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_is_the_fit(name):
    fit = fit_of(name)
    text = blm.dumps(fit)
    loaded = blm.loads(text)
    assert loaded == fit
    assert "customer" not in text
    assert blm.dumps(loaded) == text
    assert (repr(loaded), loaded._repr_html_()) == (repr(fit), fit._repr_html_())
    pd.testing.assert_frame_equal(loaded.design.X, fit.design.X)
    assert reloaded(fit.design) == fit.design
    for verb in (formula.predictive, formula.latent):
        pd.testing.assert_frame_equal(
            *(verb(each, new_rows()[:2]).to_frame() for each in (loaded, fit))
        )
    column = "day" if "center(day)" in fit.formula else "price"
    assert repr(formula.means(loaded, column)) == repr(formula.means(fit, column))


@pytest.mark.parametrize(
    "noise",
    [
        Weights(TABLE.w),
        Spread(TABLE[["price", "kind"]]) * AR1(0, TABLE.shop),
        Dense(0.5 * np.eye(N) + 0.5),
        LowRank(1.0, np.cos(np.arange(N))[:, None]),
    ],
)
@pytest.mark.parametrize("text", ["y ~ price", "y ~ price + (1 | kind)"])
def test_a_noise_with_values_for_each_row(noise, text):
    fit = formula.fit(text, TABLE, noise=noise, method="tune", missing="drop")
    assert reloaded(fit) == fit
    assert repr(reloaded(fit)) == repr(fit)


def test_the_warnings_of_a_fit_are_kept_and_not_given_again():
    with pytest.warns(blm.BlmWarning, match="mixes numbers"):
        fit = formula.fit("y ~ x", {"y": [1, 2, 6, 3, 5], "x": [1, 1, "n/a", 2, 2]})
    assert "mixes numbers" in repr(reloaded(fit))


def test_a_loaded_fit_has_the_same_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from blm_fn.extra import plot

    fit = fit_of("a smooth")
    for draw in (plot.smooths, plot.residuals, plot.coefficients):
        first, second = (
            [line.get_xydata() for line in draw(each).lines] for each in (fit, reloaded(fit))
        )
        close(np.vstack(first), np.vstack(second))
    assert plot.smooths(formula.compact(fit)).lines
    pyplot.close("all")


def test_a_loaded_smooth_knows_its_dates():
    loaded = reloaded(formula.fit("y ~ s(date, k=4)", TABLE.dropna(), method="tune"))
    encoder = formula.fits.model_of(loaded).encoder
    assert encoder.is_date(encoder.curves[0].smooth.places[0])


def test_a_term_of_very_many_factors_is_refused_at_once():
    table = {"y": [1, 2, 4], **{f"g{j}": ["a"] * 3 for j in range(40)}}
    with pytest.raises(blm.InputError, match="categorical factors in a term"):
        formula.fit("y ~ " + ":".join(list(table)[1:]), table)


def test_the_effects_of_a_loaded_fit():
    fit = fit_of("slopes, tuned")
    close(*(mixed.effects(each)["shop"].loc for each in (fit, reloaded(fit))))


@pytest.mark.parametrize("clusters", [None, "shop", "kind"])
def test_robust_fits(clusters):
    fit = formula.robust(fit_of("weights"), clusters)
    assert reloaded(fit) == fit
    assert repr(reloaded(fit)) == repr(fit)
    rows = TABLE.dropna()
    X, y = np.c_[np.ones(len(rows)), rows.price], rows.y
    robust = blm.robust(
        blm.update(blm.reference_prior(2), X, y), X, y, clusters=clusters and rows[clusters]
    )
    assert reloaded(robust) == robust
    assert blm.describe(reloaded(robust)) == blm.describe(robust)


def test_a_file_has_no_column_that_the_fit_did_not_use():
    loaded = reloaded(fit_of("factors"))
    assert formula.robust(loaded, "kind") == formula.robust(fit_of("factors"), "kind")
    with pytest.raises(blm.InputError, match="only the columns that it used"):
        formula.robust(loaded, "shop")


def test_a_law_that_is_code_is_refused():
    class Own(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def _ppf(self, q):
            return -np.log1p(-q)

    fit = formula.fit("y ~ 1", TABLE.dropna(), priors={"sigma": Own(a=0, name="expon")()})
    with pytest.raises(blm.InputError, match=r"priors\['sigma'\] cannot be saved"):
        blm.dumps(fit)


def test_loading_names_the_extra(tmp_path):
    blm.save(fit_of("factors"), tmp_path / "fit.json")
    code = "import sys; sys.modules['formulaic'] = None; import blm_fn; blm_fn.load(sys.argv[1])"
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.json"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert "optional 'formula' extra" in run.stderr


DOCUMENT = json.loads(blm.dumps(formula.compact(formula.fit("y ~ I(price + 1)", TABLE.dropna()))))
PRICE = {"operation": "column", "value": "price", "steps": 0}


def with_tree(tree):
    document = copy.deepcopy(DOCUMENT)
    document["record"]["encoding"]["factors"][1]["tree"] = tree
    return resigned(document)


def node(operation, *arguments, **options):
    named = [{"name": name, "tree": tree} for name, tree in options.items()]
    return {"operation": operation, "arguments": list(arguments), "options": named}


def constant(value):
    return {"operation": "constant", "value": value}


def nested(depth):
    tree = PRICE
    for _ in range(depth - 1):
        tree = node("I", tree)
    return tree


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        (node("os.system", constant("text:true")), "'os.system' is an unknown operation"),
        (node(".__class__", PRICE), "unknown operation"),
        (node(".to_csv()", PRICE, constant("text:out.csv")), "unknown operation"),
        (node("np.log", PRICE, out=PRICE), "cannot take this 'out'"),
        (node("np.log", PRICE, PRICE), "too many arguments"),
        (node("round", PRICE, constant("integer:-1000000000")), "cannot take this 'ndigits'"),
        (node("np.clip", PRICE, constant({"tuple": ["real:1.0"]})), "cannot take this 'a_min'"),
        (node("poly", PRICE, constant("integer:1000000000")), "cannot take this 'degree'"),
        (node(".astype()", PRICE, constant("text:U999999999")), "cannot take this 'dtype'"),
        ({"operation": "name", "value": "text:eval"}, "'eval' is an unknown name"),
        (constant({"code": "print(1)"}), "unknown kind"),
        (nested(DEEPEST + 1), f"nested more than {DEEPEST} deep"),
    ],
)
def test_an_edited_tree_is_refused_with_the_cause(tree, cause):
    with pytest.raises(blm.InputError, match=cause):
        blm.loads(with_tree(tree))


def test_no_text_in_a_file_is_run():
    document = json.loads(with_tree(nested(DEEPEST)))
    encoding = document["record"]["encoding"]
    encoding["formula"] = encoding["factors"][1]["key"] = "y ~ I(1 / 0)"
    close(formula.encode(blm.loads(resigned(document)).design, {"price": [2.0]}), [[1, 2]])


LEAVES = st.sampled_from(
    [
        PRICE,
        {"operation": "column", "value": "absent", "steps": 1},
        *map(constant, [None, "integer:3", f"integer:{10**30}", "real:nan", "text:a", "flag:True"]),
        constant({"tuple": ["integer:1", "real:2.5"]}),
        {"operation": "mapping", "value": {"tuple": [{"tuple": ["real:2.0", "text:b"]}]}},
        *({"operation": "name", "value": f"text:{name}"} for name in NAMED),
        None,
        [],
        {"operation": 1},
    ]
)


@st.composite
def nodes(draw, inner):
    name = draw(st.sampled_from([*OPERATIONS, "eval"]))
    known = OPERATIONS[name].options.split() if name in OPERATIONS else []
    options = draw(st.dictionaries(st.sampled_from([*known, "out"]), inner, max_size=1))
    return node(name, *draw(st.lists(st.just(PRICE) | inner, max_size=3)), **options)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(st.recursive(LEAVES, nodes, max_leaves=6))
def test_any_tree_gives_numbers_or_our_own_error(tree):
    try:
        law = formula.predictive(blm.loads(with_tree(tree)), {"price": [1.0, 2.0]})
    except blm.BlmError:
        return
    assert np.isfinite(law.loc).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("keep", [lambda fit: fit, formula.compact])
def test_any_edit_of_a_fit_loads_or_is_refused(keep):
    fit = formula.fit("y ~ kind + s(price, k=4)", TABLE[4:24], noise=Weights("w"), method="tune")
    document = json.loads(blm.dumps(keep(fit)))
    posterior = document["record"].pop("posterior")  # whose own edits are tested elsewhere
    refused = 0
    for record in edits(document["record"]):
        try:
            blm.loads(resigned(document | {"record": record | {"posterior": posterior}}))
        except blm.BlmError:
            refused += 1
    assert refused > 100
