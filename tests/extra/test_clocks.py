"""A noise that takes rows as steps, beside a column of the formula that tells the time."""

from contextlib import nullcontext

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


def test_a_measurement_near_2000_is_not_taken_for_years():
    table = SERIES.assign(height=np.random.default_rng(2).normal(2000, 5, 48))
    near_0 = tuned("y ~ dose", table.assign(dose=table.height - 2000), AR1(0.5))
    slope = tuned("y ~ height", table, AR1(0.5)).posterior.mean[1]
    assert slope == pytest.approx(near_0.posterior.mean[1])
    months = SERIES.assign(year=(1950 + np.arange(48) / 12).round(2))
    with pytest.warns(blm.BlmWarning, match="The times in 'year' are not in order"):
        tuned("y ~ year", months.sample(frac=1, random_state=0), AR1(0.5))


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
    is_uneven = weeks[-1] != len(weeks) - 1
    with pytest.warns(blm.BlmWarning, match="times='week'") if is_uneven else nullcontext():
        fit = formula.fit(text, table, noise=AR1(groups="id"), missing="drop", method="tune")
    with pytest.warns(blm.BlmWarning, match=r"fit with AR1\(times='week'\)"):
        formula.predictive(fit, table.loc[[missed]])
    later = {"id": [0, 99], "week": [2 * weeks[-1] - weeks[-2], 0]}
    assert formula.predictive(fit, later).loc.shape == (2,)


@pytest.mark.parametrize("years", [SERIES.year.mask(SERIES.dose == 5), 2000 + SERIES.year / 12 % 4])
def test_shuffled_years_may_have_gaps_or_fractions(years):
    with pytest.warns(blm.BlmWarning, match="not in order"):
        tuned("y ~ year", SERIES.assign(year=years).sample(frac=1, random_state=0), AR1(0.5))


def test_a_coarse_calendar_and_trading_days_are_no_faults():
    monthly = SERIES.assign(year=SERIES.date.dt.year, month=SERIES.date.dt.month)
    assert tuned("y ~ year + C(month)", monthly, AR1(0.5)).posterior.n == 48
    days = pd.bdate_range("2024-01-01", periods=50).delete([7, 30])
    fit = tuned(TIMED[2], SERIES.assign(date=days), AR1(0.5))
    assert len(formula.predictive(fit, {"date": days[:0]}, continuing=True).loc) == 0


def test_a_new_series_may_skip():
    fit = tuned("y ~ week", panel([0, 1, 2]), AR1(0.5, groups="id"))
    assert len(formula.predictive(fit, {"id": [0, 99, 99], "week": [3, 0, 4]}).loc) == 3


@pytest.mark.parametrize(
    "times",
    [
        SERIES.date,
        SERIES.date.dt.tz_localize("Asia/Tokyo"),
        SERIES.date.dt.to_period("M"),
        SERIES.date - SERIES.date[0],
    ],
    ids=lambda times: str(times.dtype),
)
def test_the_advice_for_a_date_as_a_number_works(times):
    table = SERIES.assign(t=times)
    with pytest.raises(blm.InputError, match="number of days") as error:
        formula.fit("y ~ t", table)
    advice = str(error.value).partition("as in ")[2].partition(";")[0]
    slope = formula.fit(TIMED[2], table).posterior.mean[1]
    assert formula.fit(f"y ~ {advice}", table).posterior.mean[1] == pytest.approx(slope)


@pytest.mark.parametrize("weeks", [[0, 1, 2, 3, 4], [0, 1, 2, 4, 8]])
def test_a_shuffled_schedule_is_pointed_out_but_not_a_covariate(weeks):
    table = panel(weeks).sample(frac=1, random_state=0)
    with pytest.warns(blm.BlmWarning, match="The times in 'week' are not in order"):
        tuned("y ~ week", table, AR1(0.5, groups="id"))
    table["dose"] = np.random.default_rng(0).integers(0, 5, len(table))
    assert tuned("y ~ dose", table, AR1(0.5, groups="id")).posterior.trend.n == 40


def test_absent_years_are_pointed_out():
    with pytest.warns(blm.BlmWarning, match="evenly spaced: 1965 follows 1954"):
        tuned("y ~ year", SERIES.drop(range(5, 15)), AR1(0.5))


def test_new_times_need_a_zone_if_the_fitted_ones_had_one():
    zoned = SERIES.assign(date=SERIES.date.dt.tz_localize("Asia/Tokyo"))
    fit = tuned("y ~ 1", zoned[:40], AR1(0.9, times="date"))
    elsewhere = zoned.assign(date=zoned.date.dt.tz_convert("UTC"))
    assert formula.predictive(fit, zoned[40:]) == formula.predictive(fit, elsewhere[40:])
    with pytest.raises(blm.InputError, match="must hold zoned dates, as it did before; got dates"):
        formula.predictive(fit, SERIES[40:])
    assert blm.loads(blm.dumps(fit.posterior)) == fit.posterior
