"""A noise that takes rows as steps, beside a column of the formula that tells the time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import blm_fn as blm
from blm_fn.extra import formula
from blm_fn.noise import AR1, ARMA, Spread

RNG = np.random.default_rng(0)
SERIES = pd.DataFrame({"date": pd.date_range("2001-01-01", periods=48, freq="MS")})
SERIES["year"] = 1950 + np.arange(48)
SERIES["dose"] = RNG.permutation(48)
SERIES["y"] = RNG.normal(size=48).cumsum()
TIMED = ["y ~ year", "y ~ I(date.dt.month) + dose", 'y ~ I((date - pd.Timestamp("2000")).dt.days)']


def panel(weeks):
    table = pd.DataFrame({"id": np.repeat(np.arange(8), len(weeks)), "week": np.tile(weeks, 8)})
    return table.assign(y=np.random.default_rng(1).normal(size=len(table)))


def tuned(text, table, noise):
    return formula.fit(text, table, noise=noise, fixed="rho", missing="drop")


@pytest.mark.parametrize("text", TIMED)
@pytest.mark.parametrize("noise", [AR1(0.5), ARMA(ar=[0.5]), Spread("dose") * AR1(0.5)], ids=repr)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_shuffled_series_is_pointed_out(text, noise, library):
    shuffled = library(SERIES.sample(frac=1, random_state=0))
    with pytest.warns(blm.BlmWarning, match="The times in '(year|date)' are not in order"):
        fit = formula.fit(text, shuffled, noise=noise, method="tune")
    assert "are not in order" in " ".join(repr(fit).split())


def test_so_is_an_absent_month_but_not_one_that_is_dropped():
    with pytest.warns(blm.BlmWarning, match="evenly spaced: 2001-05-01 follows 2001-03-01"):
        tuned(TIMED[1], SERIES.drop(3), AR1(0.5))
    gappy = SERIES.assign(y=SERIES.y.mask(SERIES.index == 3))
    assert tuned(TIMED[1], gappy, AR1(0.5)).posterior.n == 47


@pytest.mark.parametrize("text", TIMED)
def test_rows_in_step_or_with_times_get_no_warning(text):
    forwards = tuned(text, SERIES, AR1(0.5)).posterior.mean
    assert tuned(text, SERIES[::-1], AR1(0.5)).posterior.mean == pytest.approx(forwards)
    shuffled = tuned(text, SERIES.sample(frac=1, random_state=0), AR1(0.5, times="year"))
    assert shuffled.posterior.trend.mean == pytest.approx(forwards)


@pytest.mark.parametrize("text", TIMED)
def test_a_forecast_must_come_next(text):
    fit = tuned(text, SERIES[:40], AR1(0.5))
    assert len(formula.predictive(fit, SERIES[40:], continuing=True).loc) == 8
    assert len(formula.predictive(fit, SERIES[44:]).loc) == 4
    with pytest.warns(blm.BlmWarning, match="straight after the fitted rows"):
        formula.predictive(fit, SERIES[44:], continuing=True)


@pytest.mark.parametrize("weeks", [[0, 1, 2, 3, 4], [0, 1, 2, 4, 8]])
@pytest.mark.parametrize("missed", [2, 4])
@pytest.mark.parametrize("text", ["y ~ week", "y ~ week + (1 | id)"])
def test_a_missed_visit_is_not_taken_for_the_next_in_silence(weeks, missed, text):
    table = panel(weeks)
    table.loc[missed, "y"] = np.nan
    fit = formula.fit(text, table, noise=AR1(groups="id"), missing="drop", method="tune")
    with pytest.warns(blm.BlmWarning, match=r"fit with AR1\(times='week'\)"):
        formula.predictive(fit, table.loc[[missed]])
    later = {"id": [0, 99], "week": [2 * weeks[-1] - weeks[-2], 0]}
    assert formula.predictive(fit, later).loc.shape == (2,)
