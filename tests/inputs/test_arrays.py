import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import blm_fn as blm
from tests.helpers import same_belief, same_law

X = np.array([[1.0, 0], [1, 1], [0, 1], [1, 0], [1, 1]])
Y = np.array([1.0, 3, 2, 2, 5])
PRIOR = blm.reference_prior(2)
FIT = blm.update(PRIOR, X, Y)
tables = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, dict])


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: np.vectorize(Decimal)(a),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: np.broadcast_to(a, a.shape),
        np.ma.masked_invalid,
    ],
)
def test_every_kind_of_number_gives_the_float64_result(convert):
    same_belief(blm.update(PRIOR, convert(X), convert(Y)), FIT, 1e-15)
    same_belief(blm.update(FIT, convert(X[1]), 2.0), blm.update(FIT, X[1], 2.0), 1e-15)


def test_booleans_and_a_column_response():
    assert blm.update(PRIOR, X.astype(bool), Y[:, None]) == FIT


@pytest.mark.parametrize(
    "bad",
    [np.nan, np.inf, 1e200, None, pd.NA, np.ma.masked, 1j, "1.5", datetime.date(2020, 1, 1)],
    ids=repr,
)
def test_a_bad_entry_is_located(bad):
    rows, y = X.tolist(), Y.tolist()
    rows[3][1] = y[2] = bad
    with pytest.raises(blm.InputError, match="X at row 3, column 1"):
        blm.update(PRIOR, np.array(rows, dtype=object), Y)
    with pytest.raises(blm.InputError, match="y at row 2"):
        blm.update(PRIOR, X, y)


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e160])
@pytest.mark.parametrize("n", [1, 3, 100_001])
def test_every_route_finds_a_bad_entry(bad, n, rng):
    rows = rng.normal(size=(n, 2))
    rows[-1, 1] = bad
    with pytest.raises(blm.InputError, match=f"row {n - 1}, column 1"):
        blm.update(FIT, rows.squeeze(), rng.normal(size=n).squeeze()[()])


def test_masked_complex_and_date_arrays():
    masked = np.ma.masked_array(X, mask=np.arange(10).reshape(5, 2) == 7)
    for bad in (masked, X + 1j * masked.mask):
        with pytest.raises(blm.InputError, match="row 3, column 1"):
            blm.update(PRIOR, bad, Y)
    for kind in ("datetime64[ns]", "timedelta64[ns]"):
        with pytest.raises(blm.InputError, match="row 0, column 0"):
            blm.update(PRIOR, X.astype(int).astype(kind), Y)
    expected = blm.update(PRIOR, np.delete(X, 3, 0), np.delete(Y, 3))
    assert blm.update(PRIOR, masked, Y, missing="drop") == expected
    with pytest.raises(blm.InputError, match="inf"):
        blm.update(PRIOR, X, Y * np.inf, missing="drop")


@tables
def test_tables_are_matched_by_name(table):
    fit = blm.update(PRIOR, table({"a": X[:, 0], "b": X[:, 1]}), table({"y": Y}))
    assert fit.names == ("a", "b")
    shuffled = table({"note": list("vwxyz"), "b": X[:, 1], "a": X[:, 0].astype(bool)})
    same_law(blm.predictive(fit, shuffled), blm.predictive(FIT, X))
    same_law(blm.marginal(fit, ["b", "a"]), blm.marginal(FIT)[::-1])
    with pytest.raises(blm.InputError, match="lacks the column 'b'"):
        blm.predictive(fit, table({"a": Y, "c": Y}))


@tables
@pytest.mark.parametrize(
    "bad", [[1, None, 0], [True, None, False], ["x", "y", "z"], [datetime.date.today()] * 3]
)
def test_a_bad_table_entry_is_named(table, bad):
    with pytest.raises(blm.InputError, match=r"row [01], column 1 \('b'\)"):
        blm.update(PRIOR, table({"a": [1, 2, 3], "b": bad}), Y[:3])


def test_pandas_particulars():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = blm.update(PRIOR, frame, pd.Series(Y))
    same_law(blm.predictive(fit, frame.iloc[2][::-1]), blm.predictive(FIT, X[2]))
    holed = frame.astype("Int64").mask(np.arange(10).reshape(5, 2) == 7)
    assert blm.update(PRIOR, holed, Y, missing="drop").n == 4
    for table, y, message in [
        (frame, pd.Series(Y)[::-1], "indexes"),
        (frame[["a", "a"]], Y, "repeats 'a'"),
        (frame.astype({"b": "category"}), Y, "category"),
    ]:
        with pytest.raises(blm.InputError, match=message):
            blm.update(PRIOR, table, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blm.update(PRIOR, X[:, :1], Y), "No intercept is added"),
        (lambda: blm.update(PRIOR, X, Y[:4]), "5 and 4"),
        (lambda: blm.update(PRIOR, X, X), "one response at a time"),
        (lambda: blm.update(PRIOR, [[1, 2], [3]], [1, 2]), "rectangular"),
        (lambda: blm.update(PRIOR, X, Y, missing="skip"), "'skip'"),
        (lambda: blm.NormalGammaPrior([0, 0], [1, 1, 1], 1, 1), "mean has 2, precision has 3"),
        (lambda: blm.NormalGammaPrior(0, -1, 1, 1), "zero or positive"),
        (lambda: blm.NormalGammaPrior([0, 0], [[1, 2], [2, 1]], 1, 1), "indefinite"),
        (lambda: blm.NormalGammaPrior(0, 1, 0, 1), "above 0"),
        (lambda: blm.NormalGammaPrior(0, 1, -1, 0), "at least -0.5"),
        (lambda: blm.reference_prior(10**6), "limit"),
        (lambda: blm.marginal(FIT, "a"), "no names"),
        (lambda: blm.noise_precision(blm.NormalPrior(0, 1, 2)), "known"),
        (lambda: blm.describe(FIT, 95), "below 1"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(blm.InputError, match=message):
        call()


def test_labels_stay_text_in_tables():
    table = blm.describe(blm.update(blm.reference_prior(["<script>", "a\n\x1b[2J"]), X, Y))
    assert "<script>" not in table._repr_html_()
    assert "&lt;script&gt;" in table._repr_html_()
    assert len(str(table).splitlines()) == 4
    assert table.to_dict()["<script>"]["mean"] == FIT.mean[0]


def test_values_labelled_by_coefficient_are_matched_by_name():
    expected = blm.NormalGammaPrior([1, 2], [[3, 1], [1, 4]], 1, 1, names=["a", "b"])
    precision = pd.DataFrame([[1, 4], [3, 1]], index=["b", "a"], columns=["a", "b"])
    backwards = pd.Series({"b": 2, "a": 1})
    assert blm.NormalGammaPrior(backwards, precision, 1, 1, names=["a", "b"]) == expected
    assert blm.NormalGammaPrior(backwards[::-1], precision, 1, 1) == expected
    assert blm.logpdf(expected, backwards) == blm.logpdf(expected, [1, 2])
