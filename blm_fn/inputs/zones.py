"""Time zones from their names. A name is looked up in the tz database, and is never a path."""

from __future__ import annotations

import datetime
import functools
import re
import zoneinfo

from blm_fn._record import brief
from blm_fn.errors import InputError

_OFFSET = re.compile(r"(?:UTC)?([+-])([01]\d|2[0-3]):?([0-5]\d)(?::([0-5]\d))?")


@functools.cache
def known_names() -> frozenset[str]:
    """The zones of the tz database. Some systems list their own among them, as "localtime"."""
    return frozenset(zoneinfo.available_timezones() - {"localtime"})


def zone_named(name: str) -> datetime.tzinfo | None:
    """The zone for a name such as "Europe/Paris" or "+01:00", or None if there is none."""
    if name == "UTC":
        return datetime.UTC
    if match := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(digits or 0) for digits in match.groups()[1:])
        offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime.timezone(-offset if match[1] == "-" else offset)
    return zoneinfo.ZoneInfo(name) if name in known_names() else None


def as_tzinfo(zone: str | datetime.tzinfo | None) -> datetime.tzinfo | None:
    """The zone of a column, which polars and pyarrow give by name."""
    if not isinstance(zone, str):
        return zone
    if (found := zone_named(zone)) is None:
        raise InputError(
            f"The time zone {brief(zone)} is not in this system's tz database. Install tzdata, or "
            "convert the column to UTC."
        )
    return found
