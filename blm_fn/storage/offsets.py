"""The frequency of an index of dates as JSON, where its name leaves something out.

"C" stands for every week and every list of holidays, and a `DateOffset` has no name at all.

A `step` is null if the frequency's name says it all. Otherwise it has the `class` in
`pandas.offsets`, `n`, `normalize` and the `arguments`, such as `weekmask` and `holidays`.
"""

from __future__ import annotations

import contextlib
import datetime
from typing import Any

import numpy as np

from blm_fn._record import brief
from blm_fn.errors import InputError, warn
from blm_fn.storage.fields import Fields, Json

_TYPES = frozenset(
    """
    BQuarterBegin BQuarterEnd BHalfYearBegin BHalfYearEnd BYearBegin BYearEnd BusinessDay
    BusinessHour BusinessMonthBegin BusinessMonthEnd CustomBusinessDay CustomBusinessHour
    CustomBusinessMonthBegin CustomBusinessMonthEnd DateOffset Day Easter FY5253 FY5253Quarter
    HalfYearBegin HalfYearEnd LastWeekOfMonth MonthBegin MonthEnd QuarterBegin QuarterEnd
    SemiMonthBegin SemiMonthEnd Week WeekOfMonth YearBegin YearEnd
    """.split()  # noqa: SIM905
)
"""The classes of `pandas.offsets` that a file may name."""

_MOST_REPEATS = 10**5
"""pandas takes some offsets one repeat at a time."""


def _is_named_in_full(pd: Any, step: Any) -> bool:
    if "calendar" in step.kwds:
        return False
    with contextlib.suppress(ValueError):
        return bool(pd.tseries.frequencies.to_offset(step.freqstr) == step)
    return False


def _write_calendar(step: Any) -> Json:
    """The week and holidays in force. Those of a `calendar` override the offset's own."""
    weekmask = step.weekmask
    if not isinstance(weekmask, str) or not np.array_equal(
        np.busdaycalendar(weekmask).weekmask, step.calendar.weekmask
    ):
        weekmask = "".join(str(int(works)) for works in step.calendar.weekmask)
    holidays = np.array(step.holidays, dtype="datetime64[D]")
    if not np.array_equal(np.busdaycalendar(weekmask, holidays).holidays, step.calendar.holidays):
        holidays = step.calendar.holidays
    return {"weekmask": weekmask, "holidays": holidays.astype(str).tolist()}


def _write_argument(key: str, value: Any) -> Any:
    if key in ("start", "end"):
        return [time.strftime("%H:%M") for time in value]
    if key == "offset":
        return value.total_seconds()
    if key == "weekday" and hasattr(value, "weekday"):  # dateutil's, such as MO(+2)
        return [value.weekday, value.n]
    return value.item() if isinstance(value, np.generic) else value


def write_offset(step: Any) -> Json | None:
    """A pandas frequency as JSON; None if its name says it all or its class is unknown."""
    import pandas as pd

    if _is_named_in_full(pd, step):
        return None
    defined = {getattr(pd.offsets, name, None): name for name in _TYPES}
    name = next((defined[kind] for kind in type(step).__mro__ if kind in defined), None)
    if type(step) not in defined:
        warn(
            f"The dates' frequency {brief(step)} is of a class that pandas does not define, so the "
            "loaded record may forecast other dates. Use a class from pandas.offsets."
        )
    if name is None:
        return None
    arguments = {
        key: _write_argument(key, value)
        for key, value in step.kwds.items()
        if key not in ("calendar", "weekmask", "holidays")
    }
    if "calendar" in step.kwds:
        arguments |= _write_calendar(step)
    return {"class": name, "n": step.n, "normalize": bool(step.normalize), "arguments": arguments}


def _read_argument(key: str, value: Any) -> Any:
    if key == "offset":
        return datetime.timedelta(seconds=value)
    if key == "holidays":
        return list(np.array(value, dtype="datetime64[D]"))
    if key == "weekday" and isinstance(value, list):
        from dateutil.relativedelta import weekday

        day, nth = value
        return weekday(int(day), None if nth is None else int(nth))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_offset(fields: Fields) -> Any:
    """Read the pandas frequency that `write_offset` wrote."""
    import pandas as pd

    name = fields.text("class")
    if name is None or name not in _TYPES or not hasattr(pd.offsets, name):
        raise InputError(f"{fields.where} has the class {brief(name)}, which is not known here.")
    repeats = int(fields.number("n", -_MOST_REPEATS, _MOST_REPEATS))
    normalize = fields.flag("normalize")
    given = fields.inner("arguments").content
    try:
        arguments = {key: _read_argument(key, value) for key, value in given.items()}
        return getattr(pd.offsets, name)(repeats, normalize=normalize, **arguments)
    except Exception as error:  # pandas refuses bad arguments with errors of every kind
        raise InputError(f"{fields.where} cannot be read: {error}") from None
