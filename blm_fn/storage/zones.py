"""A time zone as JSON: a name in the tz database, or a fixed offset.

Text from a file is only compared with known names and patterns. It never reaches pandas or
dateutil, which would open it as a path.

A zone has a fixed `offset` in seconds, with any `name`; or else a `name` in the tz database, and
whether it was `pytz`'s. One with no such name, such as dateutil's `tzlocal()`, is saved as one that
has the same offsets, and refused if there is none. In version 2 it is the text that it printed as.
"""

from __future__ import annotations

import contextlib
import datetime
import os
import re
import zoneinfo
from collections.abc import Iterable, Iterator, Sequence

from blm_fn._record import brief
from blm_fn.errors import InputError, warn
from blm_fn.inputs.zones import known_names, zone_named
from blm_fn.storage.fields import Fields, Json

_SECONDS_A_DAY = 86400

_PROBES = [datetime.timedelta(days=days) for days in range(1, 2 * 365)]
"""Times after the last label at which a stand-in for a zone must agree with it, for forecasts."""

_PRINTED_OFFSETS = (
    (re.compile(r"tzoffset\(.*, (-?\d{1,5})(?:\.\d+)?\)"), 1),
    (re.compile(r"pytz\.FixedOffset\((-?\d{1,4})\)"), 60),
)
"""How dateutil and pytz print a fixed offset, and the seconds in the unit of each."""


def _names_in(path: str) -> list[str]:
    """The zones whose names a path ends with, the longest first."""
    parts = re.split(r"[/\\]+", path)
    endings = ("/".join(parts[start:]) for start in range(max(len(parts) - 3, 0), len(parts)))
    return [name for name in endings if name in known_names()]


def _likely_names(zone: datetime.tzinfo) -> list[str]:
    """The likely names of a dateutil zone, from its file's path or the system's local zone."""
    if type(zone).__name__ == "tzlocal":
        source = os.environ.get("TZ", "/etc/localtime").removeprefix(":")
    else:
        source = str(getattr(zone, "_filename", ""))
    return _names_in(source) or _names_in(os.path.realpath(source))


def _offsets(zone: datetime.tzinfo, times: Sequence[datetime.datetime]) -> Iterator[object]:
    return (time.astimezone(zone).utcoffset() for time in times)


def _named(name: str, *, pytz: bool = False) -> Json:
    return {"name": name, "offset": None, "pytz": pytz}


def _fixed(offset: datetime.timedelta, name: str | None) -> Json:
    is_default = name == datetime.timezone(offset).tzname(None)
    return {"name": None if is_default else name, "offset": offset.total_seconds(), "pytz": False}


def _stand_in(zone: datetime.tzinfo, times: Sequence[datetime.datetime]) -> Json:
    """A stand-in for a nameless zone, with the same offsets at `times` and for a while after."""

    def agrees(other: datetime.tzinfo, probes: Sequence[datetime.datetime]) -> bool:
        pairs = zip(_offsets(zone, probes), _offsets(other, probes), strict=True)
        return all(first == second for first, second in pairs)

    for name in _likely_names(zone):
        if agrees(zoneinfo.ZoneInfo(name), times):
            return _named(name)
    last = max(times, default=datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC))
    probes = [*(last + later for later in _PROBES), *times]
    offset = last.astimezone(zone).utcoffset() or datetime.timedelta(0)
    if agrees(datetime.timezone(offset), probes):
        return _fixed(offset, None)
    for name in [*_likely_names(zone), *sorted(known_names())]:
        if agrees(zoneinfo.ZoneInfo(name), probes):
            return _named(name)
    raise InputError(
        f"The time zone {brief(zone)} cannot be saved: no zone in the tz database has its offsets. "
        'Convert the dates to one that has a name, as with .tz_convert("UTC").'
    )


def write_zone(zone: datetime.tzinfo, times: Iterable[datetime.datetime]) -> Json:
    """A time zone as JSON, which keeps the zone's offsets at `times`, given in UTC."""
    if isinstance(zone, zoneinfo.ZoneInfo) and zone.key in known_names():
        return _named(zone.key)
    if (name := getattr(zone, "zone", None)) in known_names():
        return _named(name, pytz=True)
    if isinstance(zone, datetime.timezone):
        return _fixed(zone.utcoffset(None), zone.tzname(None))
    if type(zone).__name__ in ("tzutc", "tzoffset", "_FixedOffset"):
        return _fixed(zone.utcoffset(None) or datetime.timedelta(0), zone.tzname(None))
    return _stand_in(zone, list(times))


def _in_utc(name: str) -> datetime.tzinfo:
    warn(
        f"The saved dates are in a time zone called {brief(name)}, whose offset is not known here. "
        "They are the same instants, but in UTC: use .tz_convert on the results for local times."
    )
    return datetime.UTC


def _by_name(name: str, *, pytz: bool) -> datetime.tzinfo:
    """The zone with a name. A pytz zone stays pytz's, whose offsets differ outside 1900–2037."""
    if pytz and name != "UTC" and name in known_names():
        with contextlib.suppress(ImportError, KeyError):
            from pytz import timezone  # type: ignore[import-untyped, unused-ignore]

            zone: datetime.tzinfo = timezone(name)
            return zone
    return zone_named(name) or _in_utc(name)


def read_zone(fields: Fields) -> datetime.tzinfo:
    """Read the time zone that `write_zone` wrote."""
    name = fields.text("name")
    if fields.has("offset"):
        seconds = fields.number("offset", 1 - _SECONDS_A_DAY, _SECONDS_A_DAY - 1)
        offset = datetime.timedelta(seconds=seconds)
        return datetime.timezone(offset) if name is None else datetime.timezone(offset, name)
    if name is None:
        raise InputError(f"{fields.where} must have a name or an offset.")
    return _by_name(name, pytz=fields.flag("pytz"))


def read_printed_zone(text: str, *, pytz: bool) -> datetime.tzinfo:
    """The zone in a file of format version 2, which holds whatever the zone printed as."""
    if text == "tzutc()":
        return datetime.UTC
    if text in ("tzlocal()", "tzfile('/etc/localtime')"):
        from dateutil import tz

        local: datetime.tzinfo = tz.tzlocal()
        return local
    for pattern, unit in _PRINTED_OFFSETS:
        if (match := pattern.fullmatch(text)) and abs(unit * int(match[1])) < _SECONDS_A_DAY:
            return datetime.timezone(datetime.timedelta(seconds=unit * int(match[1])))
    if match := re.fullmatch(r"tzfile\('(.*)'\)", text):
        return _by_name(next(iter(_names_in(match[1])), text), pytz=False)
    return _by_name(text, pytz=pytz)
