import datetime
import json
import os
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from pandas import offsets

import blm_fn as blm
from blm_fn import dlm, mixed
from tests.storage.test_storage import edits, resigned

HERE = Path(__file__).parent
IN_UTC = pd.date_range("2021-03-25 08:00", periods=6, tz="UTC")
PST = datetime.timezone(datetime.timedelta(hours=-8), "PST")


def run(index):
    y = pd.Series(np.sin(np.arange(len(index))), index)
    return dlm.filter(dlm.level(W=0.1), blm.NormalPrior(0, 1, 1), y)


def reloaded(record):
    return blm.loads(blm.dumps(record))


def labels(record, steps=12):
    """Past and future, with their offsets."""
    laws = record.one_step, dlm.predictive(record, steps)
    return [str(label) for law in laws for label in law.to_frame().index]


def in_zone(zone):
    try:
        index = IN_UTC.tz_convert(zone)
        index.tolist()
    except AttributeError:
        pytest.skip("this pandas cannot read the zones of this dateutil")
    return index


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(),
        tz.tzoffset(None, 19800),
        tz.tzoffset("EST", 36000),
        tz.gettz("Europe/London"),
        tz.gettz("UTC+3"),
        tz.gettz(),
        tz.tzlocal(),
        PST,
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
        ZoneInfo("Europe/London"),
        "Europe/London",
        "-03:30",
    ],
    ids=range(12),
)
def test_a_zone_keeps_its_instants_and_offsets(zone):
    saved = run(in_zone(zone))
    assert labels(reloaded(saved)) == labels(saved)


def test_zones_of_pytz_keep_their_offsets():
    pytz = pytest.importorskip("pytz")
    for zone in (pytz.utc, pytz.FixedOffset(90), pytz.timezone("Europe/London")):
        saved = run(pd.date_range("2040-07-01", periods=3, tz=zone))
        assert labels(reloaded(saved)) == labels(saved)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set")
@pytest.mark.parametrize("setting", ["Europe/Paris", "CET-1CEST,M3.5.0,M10.5.0/3"])
def test_the_local_zone_is_the_writers_not_the_readers(setting, monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setitem(os.environ, "TZ", setting)
            time.tzset()
            saved = run(in_zone(tz.tzlocal()))
            expected = labels(saved)
            text = blm.dumps(saved)
    finally:
        time.tzset()
    assert labels(blm.loads(text)) == expected


@pytest.mark.parametrize(
    ("name", "zone"),
    [("tzutc", "UTC"), ("tzoffset", "+05:30"), ("tzfile", "Europe/London"), ("pytz", "+01:30")],
)
def test_a_printed_zone_of_version_2_opens(name, zone):
    index = blm.load(HERE / "printed_zones" / f"{name}.json").one_step.to_frame().index
    assert list(map(str, index)) == list(map(str, IN_UTC.tz_convert(zone)))


def test_a_printed_zone_without_its_offset_opens_in_utc():
    with pytest.warns(blm.BlmWarning, match="'PST'.*same instants"):
        record = blm.load(HERE / "printed_zones" / "pst.json")
    assert record.one_step.to_frame().index.equals(IN_UTC)


@pytest.mark.parametrize("form", ["{}", "dateutil/{}", "tzfile('{}')", "../../../..{}"])
def test_a_path_in_place_of_a_zone_is_not_opened(form, tmp_path):
    (path := tmp_path / "zone").write_text("Read as a zone, this would be an error.")
    document = json.loads(blm.dumps(run(IN_UTC)))
    for zone in (form.format(path), {"name": form.format(path), "offset": None, "pytz": True}):
        document["record"]["labels"]["zone"] = zone
        with pytest.warns(blm.BlmWarning, match="in UTC"):
            blm.loads(resigned(document))


STEPS = [
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessDay(2, holidays=["2024-01-11"]),
    offsets.CustomBusinessDay(calendar=np.busdaycalendar("1110001", ["2024-01-09"])),
    offsets.CustomBusinessMonthEnd(holidays=["2024-05-31"]),
    offsets.BusinessHour(start=["08:00", "13:00"], end=["12:00", "15:00"]),
    offsets.CustomBusinessHour(weekmask="Mon Wed", start="10:30", end="14:30"),
    offsets.Week(2),
    offsets.Easter(),
    offsets.MonthEnd(normalize=True),
    pd.DateOffset(months=1, days=2),
    pd.DateOffset(hours=36),
    pd.DateOffset(months=1, day=1, weekday=relativedelta.FR(3)),
    offsets.Minute(90),
]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("step", STEPS, ids=range(len(STEPS)))
def test_a_loaded_run_forecasts_the_same_dates(step, zone):
    index = pd.date_range("2024-01-01", periods=15, freq=step, tz=zone)
    saved = run(index[:3])
    assert labels(reloaded(saved)) == labels(saved) == list(map(str, index))


@pytest.mark.parametrize(
    "dtype", ["int16", "uint16", "uint64", "Int32", "UInt16", "uint16[pyarrow]", object, "category"]
)
def test_a_loaded_run_forecasts_the_same_years(dtype):
    saved = run(pd.Index([2000, 2002, 2004], dtype=dtype))
    assert labels(reloaded(saved), 1) == labels(saved, 1) == ["2000", "2002", "2004", "2006"]


def test_a_frequency_of_an_unknown_class_gets_a_warning():
    class Shifts(offsets.CustomBusinessDay):
        pass

    with pytest.warns(blm.BlmWarning, match="may forecast other dates"):
        blm.dumps(run(pd.date_range("2024", periods=3, freq=Shifts())))


def test_samples_of_version_3_keep_their_labels():
    calendar = blm.load(HERE / "version_3" / "run_on_a_calendar.json")
    assert labels(calendar, 2)[-2:] == ["2024-01-04 00:00:00-08:00", "2024-01-08 00:00:00-08:00"]
    effects = mixed.effects(blm.load(HERE / "version_3" / "mixed_dates.json"))
    assert str(effects["day"].to_frame().index.levels[0].tz) == "Europe/Paris"
    assert effects["wait"].to_frame().index.levels[0][0] == datetime.timedelta(hours=1)


@pytest.mark.filterwarnings("ignore:The saved dates")
@pytest.mark.parametrize(
    ("name", "field"), [("run_on_a_calendar", "labels"), ("mixed_dates", "groupings")]
)
def test_any_edit_of_the_labels_loads_or_is_refused(name, field):
    document = json.loads((HERE / "version_3" / f"{name}.json").read_text())
    refused = 0
    for edited in edits(document["record"][field]):
        try:
            blm.loads(resigned(document | {"record": document["record"] | {field: edited}}))
        except blm.BlmError:
            refused += 1
    assert refused > 20
