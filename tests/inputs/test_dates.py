import itertools
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import blm_fn as blm
from blm_fn import dlm
from blm_fn.extra import plot
from blm_fn.inputs.dates import warn_unless_following

MODEL, PRIOR = dlm.level(W=0.1), blm.NormalPrior(0, 1, 1)


def run(index):
    return dlm.filter(MODEL, PRIOR, pd.Series(np.sin(np.arange(len(index))), index))


def without_frequency(index):
    return pd.DatetimeIndex(index.to_list(), name=index.name)


FREQUENCIES = "D B W-TUE 4W MS ME BME BMS QS QE YS YE SMS h 15min bh WOM-1FRI".split()  # noqa: SIM905
REGULAR = {
    **{
        f"{step} in {zone}": without_frequency(
            pd.date_range("2021-03-01", periods=40, freq=step, tz=zone, name="when")
        )
        for step in FREQUENCIES
        for zone in (None, "America/New_York")
    },
    "clocks go back": without_frequency(
        pd.date_range("2021-10-30", periods=40, freq="h", tz="Europe/Paris")
    ),
    "mid-month": pd.date_range("2020", periods=40, freq="MS") + pd.Timedelta(days=14),
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2020-01-30") + pd.DateOffset(months=k) for k in range(40)]
    ),
    "holidays": pd.bdate_range("2020-12-01", periods=40, freq="C", holidays=["2020-12-25"]),
    "months": pd.period_range("2020-01", periods=40, freq="M"),
    "quarters": pd.period_range("2020Q1", periods=40, freq="Q"),
    "years": pd.Index(np.arange(1900, 2100, 5), name="year"),
    "rows": pd.RangeIndex(40),
}


@pytest.mark.parametrize("name", REGULAR)
@pytest.mark.parametrize("n", [14, 30])
def test_a_forecast_carries_on_the_dates_in_silence(name, n):
    index = REGULAR[name]
    table = dlm.predictive(run(index[:n]), 40 - n).to_frame()
    assert table.index.tolist() == index[n:].tolist()
    assert table.index.name == index.name


def test_dates_as_objects_and_as_arrow():
    days = pd.date_range("2020", periods=12, freq="MS")
    for index in (pd.Index(days.date), pd.Index(days.date, dtype="date32[pyarrow]")):
        assert dlm.predictive(run(index[:9]), 3).to_frame().index.tolist() == days[9:].tolist()


DAYS = pd.date_range("2021-01-01", periods=20)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS[::-1], "2021-01-19 follows 2021-01-20.*sort_index"),
        (DAYS.delete([4, 9, 10]), "2021-01-06 follows 2021-01-04.*asfreq"),
        (DAYS.delete(1), "2021-01-03 follows 2021-01-01"),
        (DAYS.insert(3, DAYS[2]), "repeat: 2021-01-03"),
        (DAYS.insert(3, pd.NaT), "NaT follows"),
        (DAYS.to_period().delete(5), "2021-01-07 follows"),
        (pd.Index(DAYS.date).delete(5), "2021-01-07 follows"),
        (pd.bdate_range("2021-01-01", periods=20).delete(8), "2021-01-14 follows 2021-01-12"),
        (pd.date_range("2021", periods=20, freq="ME").delete(8), "2021-10-31 follows"),
    ],
    ids=range(9),
)
def test_uneven_dates_get_a_warning_that_names_the_first(index, message):
    with pytest.warns(blm.BlmWarning, match=message) as caught:
        dlm.predictive(run(index), 2).to_frame()
    assert [warning.filename for warning in caught] == [__file__]


def test_ar1_noise_needs_even_dates_in_either_direction():
    y, prior, noise = pd.Series(np.sin(np.arange(20)), DAYS), PRIOR, blm.noise.AR1(0.5)
    blm.update(prior, np.ones(20), y[::-1], noise=noise)
    with pytest.warns(blm.BlmWarning, match="2021-01-06 follows"):
        blm.update(prior, np.ones(19), y.drop(DAYS[4]), noise=noise)


def test_future_regressors_for_other_dates_are_pointed_out():
    x = pd.DataFrame({"x": np.arange(20.0)}, DAYS)
    past = dlm.filter(dlm.regression(["x"]), PRIOR, x.x[:10], x[:10])
    assert dlm.predictive(past, 3, x[10:13]).to_frame().index.equals(DAYS[10:13])
    with pytest.warns(blm.BlmWarning, match="2021-01-13 follows 2021-01-10"):
        dlm.predictive(past, 3, x[12:15])


@pytest.mark.parametrize("name", ["MS in None", "h in America/New_York", "months", "years"])
def test_plots_take_their_dates_from_the_results(name):
    index = REGULAR[name]
    expected = (index.to_timestamp() if name == "months" else index).tolist()
    past, y = run(index[:30]), pd.Series(np.zeros(30), index[:30])

    def drawn(draw, *arguments):
        lines = draw(*arguments, ax=Figure().subplots()).lines
        return pd.Index(np.concatenate([line.get_xdata() for line in lines])).tolist()

    assert drawn(plot.forecast, dlm.predictive(past, 10), y) == expected
    assert drawn(plot.forecast, dlm.forecast(MODEL, past.posterior, 10), y) == expected
    assert drawn(plot.forecast, dlm.predictive(past, 10)) == expected[30:]
    assert drawn(plot.states, dlm.smooth(past)) == drawn(plot.components, past) == expected[:30]
    assert drawn(plot.band, past.one_step, index[:30].tolist()) == expected[:30]


def test_zoned_times_are_ticked_in_their_zone():
    index = pd.date_range("2021-06-01 09:00", periods=5, freq="h", tz="Asia/Tokyo")
    ax = plot.band(run(index).one_step, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert "11:00" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize(
    "name",
    ["D in None", "B in None", "MS in None", "QE in None", "h in None", "mid-month", "months"],
)
def test_the_remedy_for_absent_dates_works(name):
    y = pd.Series(1.0, REGULAR[name]).drop(REGULAR[name][[7, 8]])
    with pytest.warns(blm.BlmWarning) as caught:
        dlm.filter(MODEL, PRIOR, y)
    remedy = str(caught[0].message).partition("gaps with ")[2].partition(";")[0]
    assert eval(f"y{remedy}", {"y": y, "pd": pd}).index.tolist() == REGULAR[name].tolist()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(2020, 2000, -1)),
        pd.Index([2001, 2003, 2002, 2004], dtype="uint16"),
        pd.Index([2001, 2003, 2002, 2004], dtype="Int64"),
        pd.Index([2004.0, 2003.0, 2002.0]),
        pd.Index([202003, 202002, 202001]),
        pd.Index([3, 2, 1], name="week"),
    ],
    ids=range(6),
)
def test_numbers_that_tell_the_time_must_be_in_order(index):
    with pytest.warns(blm.BlmWarning, match="not in order.*sort_index"):
        run(index)


def test_auto_warns_of_falling_years():
    with pytest.warns(blm.BlmWarning, match="2019 follows 2020"):
        dlm.auto(pd.Series(np.sin(np.arange(20)), range(2020, 2000, -1)))


@pytest.mark.parametrize("index", [[0, 3, 4, 9], [3, 2, 1, 0], [7, 2, 9, 4], [2001, 2002, 2005]])
def test_row_numbers_and_uneven_years_are_silent(index):
    run(pd.Index(index))


def test_a_level_of_dates_is_checked_like_an_index():
    run(pd.MultiIndex.from_product([["a"], DAYS]))
    run(pd.MultiIndex.from_product([DAYS, [0, 12]]))
    with pytest.warns(blm.BlmWarning, match="one series at a time"):
        run(pd.MultiIndex.from_product([["a", "b"], DAYS]))


def local(start, step, zone, periods=14):
    clock = pd.date_range(start, periods=periods, freq=step)
    first = np.ones(periods, dtype=bool)
    return clock.tz_localize(zone, ambiguous=first, nonexistent=pd.Timedelta(hours=1))


@pytest.mark.parametrize(
    "index",
    [
        local("2024-09-01", "D", "America/Santiago"),
        local("2024-09-01", "D", ZoneInfo("America/Santiago")),
        local("2024-07-21", "W-SUN", "America/Santiago"),
        local("2023-03-01", "MS", "America/Asuncion"),
        local("2024-04-17", "B", "Africa/Cairo"),
        local("2024-10-27", "D", "America/Havana"),
        local("2024-03-24 02:30", "D", "Europe/Paris"),
        local("2024-10-20 02:30", "D", "Europe/Paris"),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("n", [5, 7, 8, 10])
def test_a_forecast_passes_a_skipped_or_repeated_time(index, n):
    past = run(index[:n])
    for each in (past, blm.loads(blm.dumps(past))):
        assert dlm.predictive(each, 14 - n).to_frame().index.tolist() == index[n:].tolist()


def test_a_declared_frequency_passes_a_skipped_midnight():
    index = pd.date_range("2024-09-01", periods=6, tz="America/Santiago")
    ahead = dlm.predictive(run(index), 3)
    assert ahead.to_frame().index.strftime("%d %H").tolist() == ["07 00", "08 01", "09 00"]
    assert ahead["2024-09-08"].scale == ahead.scale[1]


def test_a_day_that_a_zone_skipped_is_not_forecast():
    index = pd.date_range("2011-12-24", periods=5, tz="Pacific/Apia")
    assert dlm.predictive(run(index), 3).to_frame().index.day.tolist() == [29, 31, 1]


@pytest.mark.parametrize("start", ["1500", "2500"])
@pytest.mark.parametrize("step", ["Y", "2M", "D"])
@pytest.mark.parametrize("holder", ["period", object, "category"])
def test_periods_need_not_fit_in_nanoseconds(start, step, holder):
    periods = pd.period_range(start, periods=9, freq=step)
    index = periods[:6] if holder == "period" else periods[:6].astype(holder)
    ahead = dlm.predictive(blm.loads(blm.dumps(run(index))), 3)
    assert ahead.to_frame().index.equals(periods[6:])
    assert dlm.predictive(run(index), 3).to_frame().index.equals(periods[6:])
    ax = plot.forecast(ahead, pd.Series(0.0, index), ax=Figure().subplots())
    assert ax.lines[0].get_xdata()[0] == np.datetime64(start)
    with pytest.warns(blm.BlmWarning, match="not evenly"):
        run(index.delete(2))


def test_dates_need_not_fit_in_nanoseconds():
    index = pd.DatetimeIndex(np.arange("1500", "1509", dtype="M8[Y]").astype("M8[s]"))
    assert dlm.predictive(run(index[:6]), 3).to_frame().index.equals(index[6:])


MONTHS = pd.date_range("2020", periods=30, freq="MS")
YEARS = pd.Index(np.arange(1990, 2020))
SERIES = [
    MONTHS,
    without_frequency(MONTHS),
    MONTHS.to_period(),
    MONTHS.tz_localize("Asia/Tokyo"),
    YEARS,
]


@pytest.mark.parametrize("index", SERIES, ids=range(5))
def test_only_the_next_steps_follow(index):
    warn_unless_following(index[:10], index[10:13])
    warn_unless_following(index[:10], index[:0])
    for new in (index[20:21], index[9:12], index[[10, 12]], index[[11, 10]]):
        with pytest.warns(blm.BlmWarning, match="is due. Give one row for each step"):
            warn_unless_following(index[:10], new)
    with pytest.warns(blm.BlmWarning, match="sort_index"):
        warn_unless_following(index[:10][::-1], index[10:13])


def test_a_date_near_the_next_step_does_not_follow():
    with pytest.warns(blm.BlmWarning, match="2020-11-04 follows 2020-10-01, where 2020-11-01"):
        warn_unless_following(without_frequency(MONTHS[:10]), pd.DatetimeIndex(["2020-11-04"]))


def test_what_may_well_follow_is_silent():
    week = without_frequency(pd.bdate_range("2024-01-01", periods=7))
    jittered = DAYS + pd.to_timedelta(np.arange(20) ** 2 % 7, "min")
    warn_unless_following(week[:5], week[5:])
    warn_unless_following(jittered[:15], jittered[15:])
    warn_unless_following(MONTHS[:10].to_period(), MONTHS[10:])
    warn_unless_following(MONTHS[:10].tz_localize("Asia/Tokyo"), MONTHS[10:])
    for past, new in itertools.product([None, pd.RangeIndex(5), MONTHS], [None, pd.RangeIndex(2)]):
        warn_unless_following(past, new)


def test_given_rows_must_lead_up_to_the_new_ones():
    X = pd.DataFrame({"one": 1.0}, MONTHS)
    y = pd.Series(np.sin(np.arange(30)), MONTHS)
    noise = blm.noise.AR1(0.5)
    given = X[:10], y[:10]
    posterior = blm.update(PRIOR, *given, noise=noise)
    blm.predictive(posterior, X[10:12], noise=noise, given=given)
    blm.predictive(posterior, X[20:22], noise=blm.noise.Weights(np.ones(12)), given=given)
    with pytest.warns(blm.BlmWarning, match="2021-09-01 follows 2020-10-01"):
        blm.predictive(posterior, X[20:22], noise=noise, given=given)
    with pytest.warns(blm.BlmWarning, match="2021-09-01 follows 2020-10-01"):
        blm.update(posterior, np.ones(2), y[20:22], noise=noise, given=given)
