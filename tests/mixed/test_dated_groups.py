import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import blm_fn as blm
from blm_fn import mixed
from blm_fn.extra import formula
from tests.helpers import close

PRIOR = mixed.Prior([mixed.Effect("g")])
Y = [1.0, 2.0, 5.0, 6.0]
SEEN = [13 / 6, 13 / 6, 29 / 6, 29 / 6]


def holders(index):
    return [
        index,
        index.tolist(),
        pd.Categorical(index),
        pl.Series(pa.array(index)),
        pa.array(index),
        pa.array(index).dictionary_encode(),
    ]


DAYS = pd.date_range("2020", periods=2).repeat(2)
REPEATED_HOUR = pd.date_range("2021-10-31 00:30Z", periods=2, freq="h").tz_convert("Europe/Paris")
HOURS = REPEATED_HOUR.repeat(2)
LENGTHS = pd.to_timedelta([1, 1, 2, 2], "D")
NANOSECONDS = pd.to_timedelta([1, 1, 2, 2], "ns")
YEARS = pd.period_range("1500", periods=2, freq="Y").repeat(2)
ALIKE = {
    "days": [
        *holders(DAYS),
        list(DAYS.date),
        pd.Categorical(DAYS.date),
        pa.array(DAYS.date).dictionary_encode(),
        pl.Series(list(DAYS.date)),
        DAYS.to_numpy().astype("M8[D]"),
        DAYS.to_period("D"),
        pd.Categorical(DAYS.to_period("D")),
    ],
    "zoned": [
        *holders(HOURS),
        HOURS.tz_convert("Asia/Tokyo"),
        list(HOURS.tz_convert(ZoneInfo("Europe/Paris")).to_pydatetime()),
    ],
    "durations": [*holders(LENGTHS), LENGTHS.to_numpy().astype("m8[h]")],
    "nanoseconds": holders(DAYS[0] + NANOSECONDS),
    "zoned nanoseconds": holders(HOURS[0] + NANOSECONDS),
    "short durations": holders(NANOSECONDS),
    "old periods": [YEARS, list(YEARS), pd.Categorical(YEARS)],
}


@pytest.mark.parametrize("kind", ALIKE)
def test_a_group_is_the_same_in_every_holder_and_after_saving(kind):
    for fitted in ALIKE[kind]:
        fit = mixed.update(PRIOR, {"g": fitted}, Y)
        loaded = blm.loads(blm.dumps(fit))
        assert loaded == fit
        for asked in ALIKE[kind]:
            close(mixed.predictive(fit, {"g": asked}).loc, SEEN)
        close(mixed.predictive(loaded, {"g": ALIKE[kind][0]}).loc, SEEN)
        assert len(mixed.effects(loaded)["g"].to_frame().index.unique()) == 2


@pytest.mark.parametrize("kind", ALIKE)
def test_more_rows_join_their_nested_groups(kind):
    prior = mixed.Prior([mixed.Effect(("site", "g"))])
    fit = prior
    for column in ALIKE[kind]:
        fit = blm.loads(blm.dumps(mixed.update(fit, {"site": ["a"] * 4, "g": column}, Y)))
    assert mixed.effects(fit)["site", "g"].loc.shape == (2, 1)


@pytest.mark.parametrize("kind", ["days", "zoned", "durations", "old periods"])
def test_a_formula_matches_groups_by_value(kind):
    for fitted in ALIKE[kind]:
        fit = formula.fit("y ~ (1 | g)", {"y": Y, "g": fitted}, fixed="sd(1 | g)")
        for asked in ALIKE[kind][:3]:
            close(formula.predictive(fit, {"g": asked}).loc, SEEN)


@pytest.mark.parametrize("column", holders(HOURS), ids=range(6))
def test_effects_keep_the_zone(column):
    fit = mixed.update(PRIOR, {"g": column}, Y)
    later = pd.DatetimeIndex(["2022-01-01"], tz="UTC")
    fit = mixed.update(fit, {"g": later}, [3.0])
    for each in (fit, blm.loads(blm.dumps(fit))):
        labels = mixed.effects(each)["g"].to_frame().index.get_level_values(0)
        assert str(labels.tz) == "Europe/Paris"
        assert labels.tz_convert("UTC").tolist() == [*REPEATED_HOUR.tz_convert("UTC"), *later]


def test_effects_are_found_by_any_form_of_the_label():
    effects = mixed.effects(mixed.update(PRIOR, {"g": DAYS}, Y))["g"]
    for label in (datetime.date(2020, 1, 2), np.datetime64("2020-01-02"), DAYS[-1]):
        close(effects[label, "Intercept"].loc.item(), 4 / 3)


def test_a_zone_on_one_side_only_gets_a_warning():
    zoned = DAYS.tz_localize("Asia/Tokyo")
    for fitted, asked in ((DAYS, zoned), (zoned, DAYS)):
        with pytest.warns(blm.BlmWarning, match="matched as UTC"):
            mixed.predictive(mixed.update(PRIOR, {"g": fitted}, Y), {"g": asked})


def test_durations_are_not_taken_for_dates():
    with pytest.raises(blm.InputError, match="durations, but it was fitted with dates"):
        mixed.predictive(mixed.update(PRIOR, {"g": DAYS}, Y), {"g": LENGTHS})
