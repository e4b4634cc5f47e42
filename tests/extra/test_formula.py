import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import blm_fn as blm
from blm_fn import selection
from blm_fn.extra import formula
from tests.helpers import close

TEXT = "mpg ~ C(cyl) * wt + hp"


@pytest.fixture
def cars(rng):
    cyl, (wt, hp, e) = np.resize([4, 6, 8], 30), rng.normal(size=(3, 30))
    return pd.DataFrame(
        {"mpg": 30 - cyl - 3 * wt + e, "cyl": cyl, "wt": wt, "hp": hp, "unused": None}
    )


@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas, pa.table, dict])
def test_a_formula_fits_and_predicts_as_statsmodels_does(cars, table):
    design, peer = formula.build(TEXT, table(cars)), smf.ols(TEXT, cars).fit()
    posterior = blm.update(blm.reference_prior(design.names), design.X, design.y)
    close(posterior.mean, peer.params[list(design.names)])
    new = cars[cars.cyl == 8].drop(columns="mpg")
    close(blm.predictive(posterior, formula.encode(design, table(new))).loc, peer.predict(new))


def test_new_rows_reuse_what_the_transforms_learnt(cars):
    cars["size"] = pd.Categorical(cars.cyl.map({4: "small", 6: "mid", 8: "big"}))
    design = formula.build(
        "np.log(mpg) ~ size + scale(wt) + twice(hp)", cars, context={"twice": lambda x: 2 * x}
    )
    new = cars[4:6].assign(size=pd.Categorical(["mid", "big"], ["mid", "big"]))
    close(formula.encode(design, new), design.X[4:6])


def test_gaps_and_unseen_categories_are_errors(cars):
    design, holed = formula.build(TEXT, cars), cars.assign(wt=cars.wt.mask(cars.index == 7))
    for call in (lambda: formula.build(TEXT, holed), lambda: formula.encode(design, holed)):
        with pytest.raises(blm.InputError, match="row 7, column 'wt'"):
            call()
    with pytest.raises(blm.InputError, match=r"categories .*5"):
        formula.encode(design, cars.assign(cyl=5))
    with pytest.raises(blm.InputError, match="'hp' must hold numbers"):
        formula.encode(design, {"cyl": 4, "wt": 1.0, "hp": "110"})
    with pytest.raises(blm.InputError, match="null"):
        formula.build("mpg ~ np.log(wt)", cars)
    text = "mpg ~ center(wt) + C(cyl)"
    assert formula.build(text, holed, missing="drop") == formula.build(text, cars.drop(index=7))


@pytest.mark.parametrize(
    "text",
    ["wt + hp", "mpg ~ absent", "mpg ~ (", "C(cyl) ~ wt", "poly(mpg, 2) ~ wt", "mpg ~ wt | hp"],
)
def test_a_bad_formula_is_an_input_error(cars, text):
    with pytest.raises(blm.InputError):
        formula.build(text, cars)


def test_terms_are_selection_groups_and_a_design_is_saved(cars):
    design = formula.build(TEXT, cars)
    result = selection.enumerate_models(design.candidates, design.y, groups=design.groups)
    assert len(result.top) == 16
    assert result.median_model == (*design.groups["C(cyl)"], "wt")
    assert blm.loads(blm.dumps(design)) == design


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("Solar.R", "`Solar.R`"),
        ("a b", "center(`a b`)"),
        ("a b", "Q('a b')"),
        ("wt", "I(wt.abs())"),
    ],
)
def test_gaps_are_found_under_awkward_names(cars, name, term):
    holed = cars.assign(wt=cars.wt.mask(cars.index == 7)).rename(columns={"wt": name})
    assert len(formula.build(f"mpg ~ {term}", holed, missing="drop").y) == 29
