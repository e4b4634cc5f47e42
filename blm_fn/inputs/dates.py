"""The labels of a series as time: whether its rows are in step, and which labels come next.

Only a pandas index carries time, so pandas is already loaded wherever it is used here.

Dates may be the index or a level of it. Steps are even if the index has a frequency, if they are
consecutive business days, or if all are within 30% of their median. So a skipped holiday is uneven,
unless the index has a custom business-day frequency. A noise may also run newest first.

Integers tell the time if the index has a name other than "index", or if all look like years (1000
to 2999) or like 202403 or 20240331. Any others are row numbers, which filtering and sorting a table
leave in any order.
"""

from __future__ import annotations

import re
import sys
from typing import Any

import numpy as np

from blm_fn._record import Labels
from blm_fn.errors import warn
from blm_fn.inputs import steps
from blm_fn.inputs.columns import Column, Values, decoded, read_column

_YEARS = 1000, 2999
_CALENDAR_NUMBERS = _YEARS, (1900_01, 2099_12), (1900_01_01, 2099_12_31)
"""The ranges of years, and of months and days that are written as one number."""

AS_THEY_STAND = "or pass .to_numpy() if the rows are the steps that you mean."


def _column(labels: Labels) -> Column | None:
    """The values of a pandas index of one level, unless it is empty or plainly text."""
    if not hasattr(labels, "get_loc") or len(labels) == 0 or labels.nlevels > 1:
        return None
    return None if isinstance(labels[0], str) else decoded(read_column(labels, "The index"))


def with_gaps(column: Column) -> Values:
    """The values of a column of dates, in their own unit, with NaT in each gap."""
    return np.where(column.gaps, np.array("NaT", dtype=column.values.dtype), column.values)


def timestamps(labels: Labels) -> Any:
    """Labels as a pandas `DatetimeIndex`, or None if they are not dates."""
    if not hasattr(labels, "get_loc") or len(labels) == 0:
        return None
    pd = sys.modules["pandas"]
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    column = _column(labels)
    if column is None or column.kind != "date":
        return None
    times = pd.DatetimeIndex(with_gaps(column))
    return times if column.zone is None else times.tz_localize("UTC").tz_convert(column.zone)


def periods(labels: Labels) -> Any:
    """Labels as a pandas `PeriodIndex`, or None if they are not periods."""
    if hasattr(labels, "to_timestamp"):
        return labels
    column = _column(labels)
    if column is None or column.period is None:
        return None
    return timestamps(labels).to_period(column.period)


def is_dated(labels: Labels) -> bool:
    """Whether row labels are dates, times or periods."""
    return timestamps(labels) is not None


def same_dates(a: Labels, b: Labels) -> bool:
    """Whether two indexes of dates agree, even if only one of them holds periods."""
    return bool(np.array_equal(steps.instants(timestamps(a)), steps.instants(timestamps(b))))


def _numbers(labels: Labels) -> Values | None:
    column = _column(labels)
    if column is None or column.kind != "number" or column.gaps.any():
        return None
    return None if column.values.dtype.kind == "b" else column.values


def _all_within(numbers: Values, bounds: tuple[int, int]) -> bool:
    return bool(bounds[0] <= numbers.min().item() and numbers.max().item() <= bounds[1])


def numbered_times(labels: Labels) -> Values | None:
    """The numbers of an index that tells the time, or None if they may be mere row numbers.

    Sorting a table leaves its row numbers in any order. They have no name, and seldom all look
    like years.
    """
    if (numbers := _numbers(labels)) is None:
        return None
    is_named = labels.name not in (None, "index") and numbers.dtype.kind != "f"
    if is_named or any(_all_within(numbers, bounds) for bounds in _CALENDAR_NUMBERS):
        return numbers
    return None


def levels_of(labels: Labels) -> list[Labels]:
    """Each level of a pandas index, as an index with a label for every row."""
    return [labels.get_level_values(level) for level in range(getattr(labels, "nlevels", 0))]


def _dated_level(labels: Labels) -> Labels:
    """The labels, or for a `MultiIndex` its most varied level of dates; None if none will serve."""
    if getattr(labels, "nlevels", 1) == 1:
        return labels
    dated = [level for level in levels_of(labels) if is_dated(level)]
    if not dated:
        return None
    finest = max(dated, key=lambda level: level.nunique())
    if finest.has_duplicates and (finest.is_monotonic_increasing or finest.is_monotonic_decreasing):
        return None  # another level, such as the hour, may tell the rest
    return steps.with_step(finest, declared_frequency(labels))


def declared_frequency(labels: Labels) -> Any:
    """The frequency of an index of dates, or of such a level of a `MultiIndex`, if it has one."""
    pd = sys.modules["pandas"]
    levels = getattr(labels, "levels", [labels])
    frequencies = (level.freq for level in levels if isinstance(level, pd.DatetimeIndex))
    return next((frequency for frequency in frequencies if frequency is not None), None)


def shown(label: object) -> str:
    """A label in a message, without a time of midnight."""
    return re.sub(r" 00:00:00([+-][\d:]+)?$", "", str(label))


def _filler(labels: Labels, times: Any) -> str:
    """The pandas call that gives a series a row for every step."""
    if hasattr(labels, "to_timestamp"):
        return f'.reindex(pd.period_range("{labels[0]}", "{labels[-1]}", freq="{labels.freqstr}"))'
    step = sys.modules["pandas"].tseries.frequencies.to_offset(steps.step_of(times))
    if type(step).__name__ != "DateOffset":
        return f'.asfreq("{step.freqstr}")'
    if "days" in step.kwds:
        return f'.asfreq("{step.days}D")'
    return (
        f'.asfreq("{step.months}MS")'
        if step.day == 1
        else f".asfreq(pd.DateOffset(months={step.months}))"
    )


def _warn_if_numbers_fall(labels: Labels, name: str, either_way: bool) -> None:
    if (numbers := numbered_times(labels)) is None:
        return
    falls = numbers[1:] < numbers[:-1]
    if not falls.any() or (either_way and (numbers[1:] <= numbers[:-1]).all()):
        return
    row = int(np.argmax(falls)) + 1
    warn(
        f"The labels of {name} are not in order: {labels[row]} follows {labels[row - 1]}, but each "
        f"row is taken as one step in time. Put the oldest first with .sort_index(); "
        f"{AS_THEY_STAND}"
    )


def warn_if_uneven(labels: Labels, name: str, *, either_way: bool = False) -> None:
    """Warn if rows that are taken as equal steps in time have labels that say otherwise."""
    if labels is None or len(labels) < 2:
        return
    is_nested = getattr(labels, "nlevels", 1) > 1
    labels = _dated_level(labels)
    if (times := timestamps(labels)) is None:
        _warn_if_numbers_fall(labels, name, either_way)
        return
    if either_way and times.is_monotonic_decreasing:
        times = times[::-1]
        labels = labels[::-1]
    if steps.are_even(times):
        return
    row = int(np.argmax(steps.out_of_line(times[:-1], times[1:])[0])) + 1
    if not times.is_monotonic_increasing:
        row = int(np.argmax(~(times[1:] >= times[:-1]))) + 1
        fault = "are not in order"
        remedy = "Put the oldest first with .sort_index()"
    elif times[row] == times[row - 1]:
        fault = "repeat"
        remedy = "Combine the rows of each date, as with .groupby(level=0).mean()"
    else:
        fault = "are not evenly spaced"
        remedy = f"Put the absent dates in as gaps with {_filler(labels, times)}"
    if is_nested:
        remedy = f"Take one series at a time, with its dates alone as the index. {remedy}"
    warn(
        f"The dates of {name} {fault}: {shown(labels[row])} follows {shown(labels[row - 1])}, but "
        f"each row is taken as one step in time. {remedy}; {AS_THEY_STAND}"
    )


def _stride(labels: Labels) -> int | None:
    """The one step between integer labels, which may be negative; None if they have none."""
    numbers = _numbers(labels)
    if numbers is None or numbers.dtype.kind == "f":
        return None
    strides = np.unique(np.diff(numbers.astype(np.int64))).tolist() or [1]
    return strides[0] if len(strides) == 1 else None


def following(labels: Labels, count: int) -> Labels:
    """The next `count` labels, for rising dates or evenly rising integers; otherwise None."""
    if not hasattr(labels, "get_loc") or len(labels) == 0:
        return None
    pd = sys.modules["pandas"]
    if (times := timestamps(labels)) is None:
        if (stride := _stride(labels)) is None or stride <= 0:
            return None
        first = int(labels[-1]) + stride
        stop = first + count * stride
        return pd.RangeIndex(first, stop, stride, name=labels.name) if stop < 2**63 else None
    if not times.is_monotonic_increasing:
        return None
    if (spans := periods(labels)) is not None:
        stride = steps.usual_length(np.diff(spans.asi8)) or spans.freq.n
        ordinals = spans.asi8[-1] + stride * np.arange(1, count + 1)
        return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=spans.dtype), name=labels.name)
    if times.freq is None and times[0] == times[-1]:
        return None
    try:
        return steps.dates_after(times, count).rename(labels.name)
    except (ValueError, OverflowError):  # past the last date that pandas can hold
        return None


def _are_years(labels: Labels) -> bool:
    numbers = _numbers(labels)
    return numbers is not None and numbers.dtype.kind != "f" and _all_within(numbers, _YEARS)


def _on_one_clock(times: Any, model: Any) -> Any:
    """`times` in the zone of `model`. If only one side has a zone, its local times count."""
    if times.tz is None or model.tz is None:
        return times.tz_localize(None)
    return times.tz_convert(model.tz)


def _are_one_series(earlier: Any, later: Any) -> bool:
    """Whether dates run on evenly, if not by the step that the earlier ones alone suggest.

    Monday may follow a first Friday, and a logger's times jitter.
    """
    earlier = _on_one_clock(earlier, later)
    whole = timestamps(earlier.append(later))
    if whole is None or not steps.are_even(whole):
        return False
    if len(earlier) == 1 or steps.declared_step(whole) is not None:
        return True
    return not steps.all_one_step(earlier[:-1], earlier[1:], steps.step_of(earlier))


def _first_stray(past: Labels, new: Labels, expected: Labels) -> int | None:
    """The first of the new rows that is not the next step, or None if all are."""
    if not is_dated(past):
        strays = np.asarray(new, np.int64) != np.asarray(expected)
        return int(np.argmax(strays)) if strays.any() else None
    later = _on_one_clock(timestamps(new), timestamps(past))
    strays = np.ones(len(new), dtype=bool)
    if expected is not None:
        due = _on_one_clock(timestamps(expected), later)
        strays = steps.instants(later) != steps.instants(due)
    if not strays.any():
        return None
    if getattr(past, "freq", None) is None and _are_one_series(timestamps(past), later):
        return None
    return int(np.argmax(strays))


def warn_unless_following(past: Labels, new: Labels) -> None:
    """Warn if `new` rows are not the steps straight after `past`, where both are dates or years."""
    past = _dated_level(past)
    new = _dated_level(new)
    if is_dated(past) and is_dated(new):
        order = timestamps(past)
    elif _are_years(past) and _are_years(new) and _stride(past):
        order = past.astype(np.int64)
    else:
        return
    if not order.is_monotonic_increasing:
        warn(
            f"The new rows, from {shown(new[0])}, are taken as the steps straight after the last "
            f"row seen, {shown(past[-1])}, but the rows seen are not in order: they start at "
            f"{shown(past[0])}. Put the oldest first with .sort_index(); {AS_THEY_STAND}"
        )
        return
    expected = following(past, len(new))
    if (row := _first_stray(past, new, expected)) is None:
        return
    before = new[row - 1] if row else past[-1]
    due = "" if expected is None else f", where {shown(expected[row])} is due"
    warn(
        f"The new rows are taken as the steps straight after those seen, but {shown(new[row])} "
        f"follows {shown(before)}{due}. Give one row for each step after {shown(past[-1])}, in "
        f"order; {AS_THEY_STAND}"
    )
