import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import blm_fn as blm
from blm_fn import dlm
from blm_fn.extra import plot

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
