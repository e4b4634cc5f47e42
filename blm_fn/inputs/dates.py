"""The dates of a series: whether they are evenly spaced, and which come next.

Only a pandas index carries dates, so pandas is already loaded wherever it is used here.
"""

from __future__ import annotations

import itertools
import sys
from typing import Any

import numpy as np

from blm_fn._record import Labels, Mask
from blm_fn.errors import warn
from blm_fn.inputs.columns import read_column

_SLACK = 0.3
"""Steps within this fraction of the usual one count as equal. That admits months, half months,
days on which the clocks change and a logger's jitter, and never a step that skips a date."""

_DAYS_A_MONTH = 365.25 / 12


def is_dated(labels: Labels) -> bool:
    """Whether row labels are dates, times or periods."""
    return _timestamps(labels) is not None


def same_dates(a: Labels, b: Labels) -> bool:
    """Whether two indexes of dates agree, even if only one of them holds periods."""
    return bool(np.array_equal(_timestamps(a).values, _timestamps(b).values))


def _timestamps(labels: Labels) -> Any:
    """Labels as a pandas `DatetimeIndex`, or None if they are not dates."""
    if not hasattr(labels, "get_loc") or len(labels) == 0:
        return None
    pd = sys.modules["pandas"]
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if read_column(labels[:1], "The index").kind != "date":
        return None
    column = read_column(labels, "The index")
    if column.kind != "date":
        return None
    times = pd.DatetimeIndex(np.where(column.gaps, np.datetime64("NaT"), column.values))
    return times if column.zone is None else times.tz_localize("UTC").tz_convert(column.zone)


def _usual(steps: np.ndarray[Any, Any]) -> Any:
    """The lower median of the forward steps, or 0 if there is none."""
    forward = np.sort(steps[steps > 0])
    return forward[(len(forward) - 1) // 2] if len(forward) else 0


def _uneven(times: Any) -> tuple[Mask, bool]:
    """Which steps are out of line, and whether that is when only business days count."""
    steps = np.diff(times.asi8)
    uneven = (steps <= 0) | (np.abs(steps - _usual(steps)) > _SLACK * _usual(steps))
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if uneven.any() and not times.hasnans and np.is_busday(days).all():
        skips = np.busday_count(days[:-1], days[1:]) != 1
        if skips.sum() < uneven.sum():
            return skips, True
    return uneven, False


def _declared_step(times: Any) -> Any:
    """The frequency that the index has or that pandas infers, if it runs forwards."""
    if not times.is_monotonic_increasing:
        return None
    return times.freq or type(times)(times, freq="infer").freq


def _filler(labels: Labels, times: Any) -> str:
    """The pandas call that gives a series a row for every step."""
    if hasattr(labels, "to_timestamp"):
        return f'.reindex(pd.period_range("{labels[0]}", "{labels[-1]}", freq="{labels.freqstr}"))'
    step = sys.modules["pandas"].tseries.frequencies.to_offset(_step(times))
    if type(step).__name__ != "DateOffset":
        return f'.asfreq("{step.freqstr}")'
    if "days" in step.kwds:
        return f'.asfreq("{step.days}D")'
    return (
        f'.asfreq("{step.months}MS")'
        if step.day == 1
        else f".asfreq(pd.DateOffset(months={step.months}))"
    )


def warn_if_uneven(labels: Labels, name: str, *, either_way: bool = False) -> None:
    """Warn if rows that are taken as equal steps in time have dates that say otherwise."""
    if (times := _timestamps(labels)) is None or len(times) < 2:
        return
    if either_way and times.is_monotonic_decreasing:
        times, labels = times[::-1], labels[::-1]
    if _declared_step(times) is not None or not (uneven := _uneven(times)[0]).any():
        return
    row = int(np.argmax(uneven)) + 1
    if not times.is_monotonic_increasing:
        row = int(np.argmax(~(times[1:] >= times[:-1]))) + 1
        fault, remedy = "are not in order", "Put the oldest first with .sort_index()"
    elif times[row] == times[row - 1]:
        fault, remedy = "repeat", "Combine the rows of each date, as with .groupby(level=0).mean()"
    else:
        fault = "are not evenly spaced"
        remedy = f"Put the absent dates in as gaps with {_filler(labels, times)}"
    before, bad = (str(labels[i]).replace(" 00:00:00", "") for i in (row - 1, row))
    warn(
        f"The dates of {name} {fault}: {bad} follows {before}, but each row is taken as one step "
        f"in time. {remedy}; or pass .to_numpy() if the rows are the steps that you mean."
    )


def _calendar_steps(times: Any) -> list[Any]:
    """Offsets that may have made the dates, the most natural first."""
    pd = sys.modules["pandas"]
    clock, offsets = times.tz_localize(None), pd.offsets
    usual = pd.Timedelta(_usual(np.diff(times.asi8)), times.unit)
    days = usual / pd.Timedelta(days=1)
    months, steps = round(days / _DAYS_A_MONTH), []
    if months and abs(days - months * _DAYS_A_MONTH) < 7:
        anchored = offsets.MonthEnd, offsets.BusinessMonthEnd, offsets.BusinessMonthBegin
        same_day = pd.DateOffset(months=months, day=int(clock.day.max()))
        steps += [anchored[0](months), same_day, *(kind(months) for kind in anchored[1:])]
    if 13 <= days <= 17:
        steps += [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    if _uneven(times)[1]:
        steps.append(offsets.BusinessDay())
    if round(days):
        steps.append(pd.DateOffset(days=round(days)))
    return [*steps, usual]


def _step(times: Any) -> Any:
    """The step that accounts for most of the latest dates."""
    declared, recent = _declared_step(times), times[-64:]
    if times.freq is not None:
        return declared
    steps = _calendar_steps(times) + ([] if declared is None else [declared])
    return max(steps, key=lambda step: sum(a + step == b for a, b in itertools.pairwise(recent)))


def following(labels: Labels, steps: int) -> Labels:
    """The next `steps` labels, for rising dates or evenly rising integers; otherwise None."""
    if not hasattr(labels, "get_loc") or len(labels) == 0 or labels.nlevels > 1:
        return None
    pd, times = sys.modules["pandas"], _timestamps(labels)
    if isinstance(labels, pd.PeriodIndex) and labels.is_monotonic_increasing:
        stride = _usual(np.diff(labels.asi8)) or labels.freq.n
        ordinals = labels.asi8[-1] + stride * np.arange(1, steps + 1)
        return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=labels.dtype), name=labels.name)
    if times is None:
        if labels.dtype.kind not in "iu" or labels.hasnans:
            return None
        strides = set(np.diff(labels.to_numpy(np.int64)).tolist()) or {1}
        if len(strides) > 1 or (stride := strides.pop()) <= 0:
            return None
        first = int(labels[-1]) + stride
        return pd.RangeIndex(first, first + steps * stride, stride, name=labels.name)
    if not times.is_monotonic_increasing or (times.freq is None and times[0] == times[-1]):
        return None
    try:
        return pd.date_range(times[-1], periods=steps + 1, freq=_step(times), name=labels.name)[1:]
    except (ValueError, OverflowError):  # past the last date that pandas can hold
        return None
