"""The step between dates: whether they keep to one, what it is, and where it leads.

`times` is always a pandas `DatetimeIndex`, so pandas is already loaded wherever it is used here.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blm_fn._record import Mask

_SLACK = 0.3
"""Steps within this fraction of the usual one count as equal. That admits months, half months,
days on which the clocks change and a logger's jitter, and never a step that skips a date."""

_DAYS_A_MONTH = 365.25 / 12

_RECENT = 64
"""The number of dates that choose the step of a forecast."""

_PARTS_OF_A_DAY = {"hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"}

_BEFORE_THE_CHANGE = np.timedelta64(2, "D")
"""Longer than any stretch that clocks have skipped."""


def usual_length(lengths: NDArray[np.int64]) -> int:
    """The lower median of the forward steps, or 0 if there is none."""
    forward = np.sort(lengths[lengths > 0])
    return int(forward[(len(forward) - 1) // 2]) if len(forward) else 0


def instants(times: Any) -> NDArray[np.datetime64]:
    """Dates as numpy's; in UTC, if they have a zone."""
    return np.asarray(times.to_numpy(f"datetime64[{times.unit}]"))


def _days(times: Any) -> NDArray[np.datetime64]:
    return np.asarray(times.tz_localize(None).to_numpy(), dtype="datetime64[D]")


def out_of_line(starts: Any, ends: Any) -> tuple[Mask, bool]:
    """Which steps are uneven, and whether they were measured in business days."""
    lengths = ends.asi8 - starts.asi8
    usual = usual_length(lengths)
    uneven = (lengths <= 0) | (np.abs(lengths - float(usual)) > _SLACK * usual)
    if not uneven.any() or starts.hasnans or ends.hasnans:
        return uneven | starts.isna() | ends.isna(), False
    first_days = _days(starts)
    last_days = _days(ends)
    if np.is_busday(first_days).all() and np.is_busday(last_days).all():
        skips = np.busday_count(first_days, last_days) != 1
        if skips.sum() < uneven.sum():
            return skips, True
    return uneven, False


def declared_step(times: Any) -> Any:
    """The frequency that the index has or that pandas infers, if it runs forwards."""
    if not times.is_monotonic_increasing:
        return None
    return times.freq or type(times)(times, freq="infer").freq


def are_even(times: Any) -> bool:
    """Whether dates run forwards in equal steps."""
    return declared_step(times) is not None or not out_of_line(times[:-1], times[1:])[0].any()


def with_step(times: Any, step: Any) -> Any:
    """The index with a step as its frequency, if pandas finds that its dates keep to it."""
    with contextlib.suppress(Exception):  # pytz has errors of its own for a time that was skipped
        return type(times)(times, freq=step)
    return times


def _follows_the_clock(step: Any) -> bool:
    """Whether a step keeps the time of day when the clocks change, as a day does and 24h do not."""
    pd = sys.modules["pandas"]
    if type(step) is pd.DateOffset:
        return not (step.kwds and set(step.kwds) <= _PARTS_OF_A_DAY)
    return isinstance(step, pd.offsets.Day) or not isinstance(step, pd.offsets.Tick | pd.Timedelta)


def _placed(clock: Any, zone: Any) -> Any:
    """Clock times in a zone: the first of two that read the same, and NaT for a skipped one."""
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), dtype=bool), nonexistent="NaT")


def _on_the_clock(times: Any) -> Any:
    """Local times, where one that stands in for a skipped time of day is put back to it."""
    clock = times.tz_localize(None)
    if times.tz is None:
        return clock
    times_of_day, counts = np.unique((clock - clock.normalize()).to_numpy(), return_counts=True)
    usual = times_of_day[np.argmax(counts)]
    meant = (clock - usual).round("D") + usual
    return clock.where(_placed(meant, times.tz).notna(), meant)


def _in_zone(clock: Any, zone: Any) -> Any:
    """Clock times in a zone. One that is skipped moves on by as much as the clocks did."""
    times = _placed(clock, zone)
    if not times.hasnans:
        return times
    moved_on = _placed(clock - _BEFORE_THE_CHANGE, zone) + _BEFORE_THE_CHANGE
    return times.where(times.notna(), moved_on).unique()  # a whole day may have been skipped


def _calendar_steps(times: Any) -> list[Any]:
    """Offsets that may have made the dates, the most natural first."""
    pd = sys.modules["pandas"]
    offsets = pd.offsets
    usual = np.timedelta64(usual_length(np.diff(times.asi8)), times.unit)
    days = float(usual / np.timedelta64(1, "D"))
    months = round(days / _DAYS_A_MONTH)
    steps = []
    if months and abs(days - months * _DAYS_A_MONTH) < 7:
        steps += [
            offsets.MonthEnd(months),
            pd.DateOffset(months=months, day=int(times.day.max())),
            offsets.BusinessMonthEnd(months),
            offsets.BusinessMonthBegin(months),
        ]
    if 13 <= days <= 17:
        steps += [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    if out_of_line(times[:-1], times[1:])[1]:
        steps.append(offsets.BusinessDay())
    if round(days):
        steps.append(pd.DateOffset(days=round(days)))
    return [*steps, pd.Timedelta(usual)]


def step_of(times: Any) -> Any:
    """The step that accounts for most of the latest dates, which must be in order."""
    if times.freq is not None and times.tz is None:
        return times.freq
    recent = times[-_RECENT:]
    clock = _on_the_clock(recent)

    def matches(step: Any) -> int:
        dates = clock if _follows_the_clock(step) else recent
        return sum(start + step == end for start, end in itertools.pairwise(dates))

    # tz_convert keeps a frequency of days, even where it no longer holds on the new clock.
    if times.freq is not None and matches(times.freq) == len(recent) - 1:
        return times.freq
    declared = declared_step(times)
    return max(_calendar_steps(times) + ([] if declared is None else [declared]), key=matches)


def all_one_step(starts: Any, ends: Any, step: Any) -> bool:
    """Whether a step leads from each start to its end."""
    if _follows_the_clock(step):
        starts = starts.tz_localize(None)
        ends = ends.tz_localize(None)
    _, first, same_start = np.unique(starts.asi8, return_index=True, return_inverse=True)
    if (ends.asi8 != ends.asi8[first][same_start]).any():
        return False
    return all(start + step == end for start, end in zip(starts[first], ends[first], strict=True))


def dates_after(times: Any, count: int) -> Any:
    """The next dates, by `step_of`."""
    pd = sys.modules["pandas"]
    step = step_of(times)
    if times.tz is None or not _follows_the_clock(step):
        return pd.date_range(times[-1], periods=count + 1, freq=step, unit=times.unit)[1:]
    last = _on_the_clock(times[-_RECENT:])[-1]
    spare = 2 + count // 365  # for days that the zone skipped whole
    clock = pd.date_range(last, periods=count + spare, freq=step, unit=times.unit)[1:]
    return with_step(_in_zone(clock, times.tz)[:count], step)
