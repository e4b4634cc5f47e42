"""Tables as people save them: the fit is the clean table's, or the flaw is named with a remedy."""

import io
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import blm_fn as blm
from blm_fn import mixed
from blm_fn.extra import formula
from blm_fn.inputs.cells import form_of
from blm_fn.noise import AR1, Exchangeable, Spread, Unstructured, Weights
from tests.helpers import close

ROWS = 40
READERS = {"pandas": pd.read_csv, "polars": pl.read_csv}


@pytest.fixture
def clean(rng):
    d = pd.DataFrame({"x": np.repeat(rng.uniform(1000, 9000, ROWS // 2).round(1), 2)})
    d["g"] = np.resize(["A", "B", "Café", "D"], ROWS)
    d["t"] = np.arange(ROWS) // 4
    d["y"] = (d.x / 1000 + np.resize([0, 5, 9, 2], ROWS) + rng.normal(size=ROWS)).round(2)
    return d


@pytest.fixture(params=READERS)
def library(request):
    return request.param


def saved(d, library, csv=None, **options):
    return READERS[library](io.StringIO(d.to_csv(index=False, **csv or {})), **options)


def with_cell(d, name, row, cell):
    column = d[name].astype(object)
    column[row] = cell
    return d.assign(**{name: column})


def same_fit(text, table, expected, **options):
    close(
        formula.fit(text, table, **options).posterior.mean,
        formula.fit(text, expected).posterior.mean,
    )


@pytest.mark.parametrize("cell", [".", "#DIV/0!", "?", "-", "see note", "<0.5"])
def test_one_stray_cell_is_named_and_its_remedy_works(clean, library, cell):
    flawed = with_cell(clean, "x", 7, cell)
    with pytest.warns(blm.BlmWarning, match="'x' looks like numbers") as caught:
        fit = formula.fit("y ~ x", saved(flawed, library))
    assert f"{cell!r} at row 7" in str(caught[0].message)
    assert "looks like numbers" in repr(fit)
    option = {"pandas": "na_values", "polars": "null_values"}[library]
    assert f"{option}={[cell]}" in str(caught[0].message)
    same_fit("y ~ x", saved(flawed, library, **{option: [cell]}), clean.drop(7), missing="drop")


def test_polars_leaves_na_as_text(clean):
    with pytest.warns(blm.BlmWarning, match="'NA' at row 3"):
        formula.fit("y ~ x", saved(with_cell(clean, "x", 3, "NA"), "polars"))
    with pytest.warns(blm.BlmWarning, match="'NA' at row 3"):
        formula.fit("y ~ (1 | t)", saved(with_cell(clean, "t", 3, "NA"), "polars"))


def test_decimal_commas_are_named_and_their_remedy_works(clean, library):
    csv = {"sep": ";", "decimal": ","}
    split = {"pandas": {"sep": ";"}, "polars": {"separator": ";"}}[library]
    with pytest.raises(blm.InputError, match=r"'y' looks like numbers.*decimal_comma=True"):
        formula.fit("y ~ x", saved(clean, library, csv, **split))
    with pytest.warns(blm.BlmWarning, match=r"'x' looks like numbers.*decimal=\",\""):
        formula.fit("t ~ x", saved(clean, library, csv, **split))
    remedy = {"pandas": {"decimal": ","}, "polars": {"decimal_comma": True}}[library]
    same_fit("y ~ x", saved(clean, library, csv, **split, **remedy), clean)


@pytest.mark.parametrize(
    "pattern", ["{:,.1f}", "{:,.0f}", "${:,.2f}", "{:.1f}%", "{:.1f} kg", "−{}"]
)
def test_formatted_numbers_are_named(clean, library, pattern):
    flawed = clean.assign(x=clean.x.map(pattern.format))
    with pytest.warns(blm.BlmWarning, match="'x' looks like numbers") as caught:
        formula.fit("y ~ x", saved(flawed, library))
    assert repr(flawed.x[0]) in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("y ~ log(x)", {}),
        ("y ~ poly(x, 2)", {}),
        ("y ~ I(x > 3)", {}),
        ("y ~ s(x)", {}),
        ("y ~ offset(x)", {}),
        ("x ~ y", {}),
        ("y ~ 1", {"noise": Weights("x")}),
        ("y ~ 1", {"noise": AR1(groups="g", times="x")}),
        ("y ~ 1", {"se": "x"}),
    ],
)
def test_a_role_that_needs_numbers_names_the_cell(clean, library, text, options):
    with pytest.raises(blm.InputError, match=r"'x' looks like numbers.*'\.' at row 7"):
        formula.fit(text, saved(with_cell(clean, "x", 7, "."), library), **options)


def test_the_core_verbs_name_the_cell(clean, library):
    table = saved(with_cell(clean, "x", 7, "."), library)
    with pytest.raises(blm.InputError, match=r"'\.' at row 7"):
        blm.update(blm.reference_prior(["x"]), table, clean.y)
    with pytest.raises(blm.InputError, match=r"'\.' at row 7"):
        AR1(times=table["x"])
    with pytest.warns(blm.BlmWarning, match=r"'\.' at row 7"):
        Spread(table["x"])


TWINS = ["café", "Café ", " Café", "Café.", unicodedata.normalize("NFD", "Café"), "Café\u00a0"]
USES = {
    "a term": lambda d: formula.fit("y ~ g", d),
    "a declared factor": lambda d: formula.build("y ~ C(g, Sum)", d),
    "a comparison": lambda d: formula.fit("y ~ I(g == 'Café')", d),
    "a group": lambda d: formula.fit("y ~ (1 | g)", d, method="tune"),
    "a group in mixed": lambda d: mixed.update(mixed.Prior([mixed.Effect("g")]), d, d["y"]),
    "clusters": lambda d: formula.robust(formula.fit("y ~ x", d), "g"),
    "a noise's groups": lambda d: formula.fit(
        "y ~ x", d, noise=Exchangeable(0.1, "g"), fixed="rho"
    ),
    "a noise's own groups": lambda d: AR1(groups=d["g"]),
    "strata": lambda d: formula.fit("y ~ x", d, noise=Spread("g"), fixed="g"),
    "occasions": lambda d: Unstructured(d["g"], d["t"]),
}


@pytest.mark.parametrize("twin", TWINS)
@pytest.mark.parametrize("use", USES)
def test_a_label_in_two_spellings_is_named_in_every_role(clean, library, use, twin):
    USES[use](saved(clean, library))
    with pytest.warns(blm.BlmWarning, match="at row 6 and .* taken for two labels") as caught:
        USES[use](saved(with_cell(clean, "g", 6, twin), library))
    assert len(caught) == 1


def test_a_new_row_in_another_spelling_is_named(clean):
    new = {"g": ["A "], "t": [0]}
    with pytest.warns(blm.BlmWarning, match="'A ' is spelt almost as the fitted 'A'"):
        formula.predictive(formula.fit("y ~ (1 | g)", clean), new)
    with pytest.warns(blm.BlmWarning, match="'A ' is spelt almost"):
        formula.predictive(formula.fit("y ~ 1", clean, noise=AR1(groups="g")), new)
    with pytest.raises(blm.InputError, match="'A ' is spelt almost"):
        formula.predictive(formula.fit("y ~ g", clean), new)
    with pytest.raises(blm.InputError, match=r"'\.' at row 1"):
        formula.predictive(formula.fit("y ~ x", clean), {"x": ["1.5", "."]})


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%b %Y", "%Y-%m"]
)
def test_dates_as_text_are_named(clean, library, pattern):
    days = pd.date_range("2020-01-15", periods=10, freq="35D").strftime(pattern)
    table = saved(clean.assign(day=days[clean.t]), library)
    with pytest.warns(blm.BlmWarning, match=f"'day' looks like dates.*{days[0]}.*to_datetime"):
        formula.fit("y ~ day", table)
    with pytest.raises(blm.InputError, match="'day' looks like dates"):
        formula.fit("y ~ 1", table, noise=AR1(groups="g", times="day"))
    formula.fit("y ~ C(day) + (1 | g)", table, method="tune")


@pytest.mark.parametrize(
    "codes",
    [
        ["01", "02", "03", "10"],
        ["A3", "B1", "C2", "12"],
        ["1", "2", "3", "4+"],
        ["1", "2", "3", "4"],
        ["0-9", "10-19", "20-29", "30"],
        ["10%", "20%", "50%", "100%"],
        ["AA", "Aa", "aa"],
        ["1935-", "1940-", "1945-"],
        ["NA", "EU", "AS", "AF"],
        ["2001-02", "2011-12", "2012-13", "2013-14"],
        [*map(str, range(1, 19)), "X", "Y"],
    ],
)
def test_honest_codes_are_left_alone(clean, codes):
    fit = formula.fit("y ~ code", clean.assign(code=np.resize(codes, ROWS)))
    assert len(fit.design.names) == len(codes)


def test_code_that_mends_a_column_is_left_alone(clean):
    flawed = with_cell(clean, "g", 6, "Café ").assign(x=clean.x.astype(str))
    fit = formula.fit("y ~ C(g.str.strip()) + pd.to_numeric(x)", flawed)
    close(fit.posterior.mean, formula.fit("y ~ g + x", clean).posterior.mean)


@pytest.mark.parametrize(
    ("cell", "form"),
    [
        ("1 234,5", "thousands and decimal comma"),
        ("1'234", "thousands"),
        ("(1.5)", "typeset"),
        ("0,123", "decimal comma"),
        ("31.03.2024", "date"),
        ("Sunday, March 31, 2024", "date"),
        ("1.2E-05", "fraction"),
        ("#REF!", "placeholder"),
    ],
)
def test_a_cell_has_its_form(cell, form):
    assert form_of(cell) == form


@pytest.mark.parametrize("header", ["x ", "X", "\ufeffx", "x (mm)"])
def test_the_nearest_column_is_named(clean, header):
    table = clean.rename(columns={"x": header})
    for text in ("y ~ x", "y ~ log(x)", "y ~ (1 | x)"):
        with pytest.raises(blm.InputError, match="The nearest is") as caught:
            formula.fit(text, table)
        assert repr(header) in str(caught.value).partition("nearest")[2]


def test_a_wrong_separator_and_a_title_are_named(clean, library):
    with pytest.raises(blm.InputError, match="sep=';'"):
        formula.fit("y ~ x", saved(clean, library, {"sep": ";"}))
    titled = READERS[library](io.StringIO("Trial of 2024,,,\n" + clean.to_csv(index=False)))
    with pytest.raises(blm.InputError, match=r"Trial of 2024.*a title above its header"):
        formula.fit("y ~ x", titled)


def test_a_row_of_units_and_an_empty_column_are_named(clean, library):
    units = pd.concat([pd.DataFrame([{"x": "mm", "g": "", "t": "d", "y": "kg"}]), clean])
    with pytest.raises(blm.InputError, match=r"'y'.*'kg' at row 0.*a row of units"):
        formula.fit("y ~ x", saved(units, library))
    remedy = {"pandas": {"skiprows": [1]}, "polars": {"skip_rows_after_header": 1}}[library]
    same_fit("y ~ x", saved(units, library, **remedy), clean)
    for missing in ("raise", "drop"):
        with pytest.raises(blm.InputError, match="'z' is empty"):
            formula.fit("y ~ x + z", saved(clean.assign(z=np.nan), library), missing=missing)


@pytest.mark.parametrize("name", ["column_names", "to_series", "toarray", "columns", "ndim"])
def test_a_column_may_be_named_as_a_method_of_another_library(clean, name):
    table = clean.rename(columns={"x": name})
    expected = formula.fit("y ~ x", clean).posterior.mean
    close(formula.fit(f"y ~ {name}", table).posterior.mean, expected)
    X = table[[name]].assign(one=1)[["one", name]]
    close(blm.update(blm.reference_prior(2), X, table.y).mean, expected)


def test_a_dask_frame_is_collected(clean):
    fit = formula.fit("y ~ x", dd.from_pandas(clean, npartitions=3))
    expected = formula.fit("y ~ x", clean)
    close(fit.posterior.mean, expected.posterior.mean)
    close(*(blm.marginal(formula.robust(each, "g")).scale for each in (fit, expected)))
