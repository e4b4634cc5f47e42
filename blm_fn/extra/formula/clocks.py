"""A column of a formula that tells the time, beside a noise that takes each row as one step.

The noise does not read that column, so the two can disagree: a table may be shuffled, or a new row
may be a missed visit and not the next one. Dates and consecutive years are known to tell the time.
Other numbers are taken to if they keep step with the rows that were fitted.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import Array, Indices, Labels
from blm_fn.errors import warn
from blm_fn.extra.formula.variables import as_series
from blm_fn.inputs import dates, panels
from blm_fn.inputs.columns import Column
from blm_fn.inputs.panels import Fault, Links

_SAME_STEP = 1e-3
"""Steps this near are equal, as twelfths of a year are after rounding."""


def _uneven(values: Array, links: Links) -> Fault | None:
    steps = values[links.ends] - values[links.starts]
    strays = ~np.isclose(steps, np.median(steps), rtol=_SAME_STEP, atol=0)
    return panels.first_fault("are not evenly spaced", links, strays)


class Clock(NamedTuple):
    """A column's name and its value at every row, the dropped ones too."""

    name: str
    times: pd.Index
    is_even: bool = True

    def fault(self, links: Links) -> Fault | None:
        """The first two neighbours of a series that are not one step apart."""
        if (stamps := dates.timestamps(self.times)) is not None:
            return panels.fault_in_dates(stamps, links, None)
        values = self.times.to_numpy(float)
        links = links.forwards(values)
        repeats = values[links.starts] == values[links.ends]
        return (
            panels.disorder(values, links)
            or panels.first_fault("repeat", links, repeats)
            or (_uneven(values, links) if self.is_even else None)
        )

    def _sequence(self, fault: Fault) -> str:
        return (
            f"{dates.shown(self.times[fault.end])} follows {dates.shown(self.times[fault.start])}"
        )

    def warn_of(self, fault: Fault) -> None:
        warn(
            f"The times in {self.name!r} {fault.what}: {self._sequence(fault)} (rows {fault.start} "
            f"and {fault.end}), but the noise takes each row as one step of its series. Sort the "
            f"rows, with one for every step; or use AR1(times={self.name!r}), with any groups=."
        )

    def check_sequel(self, new: Column, series: Indices) -> None:
        """Warn unless new rows are the next steps. `series` spans the fitted rows and them."""
        if new.gaps.any() or len(series) != len(self.times) + len(new.gaps):
            return
        both = self._replace(times=self.times.append(_times(new)))
        if (fault := both.fault(panels.links_of(series))) is not None:
            warn(
                "New rows are taken as the steps straight after the fitted rows of their series, "
                f"but in {self.name!r}, {both._sequence(fault)}. To predict a missed or a later "
                f"time, fit with AR1(times={self.name!r})."
            )


def _times(column: Column) -> pd.Index:
    return pd.Index(as_series(column, None, exact=True))


def _is_calendar(times: pd.Index) -> bool:
    if dates.is_dated(times):
        return True
    return dates.numbered_times(times) is not None and (np.diff(np.unique(times)) == 1).all().item()


def _follows_a_schedule(times: pd.Index, series: Indices) -> bool:
    """Whether several series share their times, as visits at weeks 0, 1, 2, 4 and 8 do."""
    return bool(times.nunique() == np.bincount(series).max() < len(series))


def clock_among(columns: Mapping[str, Column], series: Indices, labels: Labels) -> Clock | None:
    """One that keeps step with the rows. It warns if there is a calendar and none that does.

    An index of dates has checks of its own.
    """
    if any(map(dates.is_dated, dates.levels_of(labels))):
        return None
    links = panels.links_of(series)
    clocks = [
        Clock(name, _times(column))
        for name, column in columns.items()
        if column.kind in ("date", "number") and not column.gaps.any()
        if links.varies(column.values)
    ]
    if calendars := [clock for clock in clocks if _is_calendar(clock.times)]:
        faults = [clock.fault(links) for clock in calendars]
        if None in faults:
            return calendars[faults.index(None)]
        assert faults[0] is not None
        calendars[0].warn_of(faults[0])
        return None
    scheduled = (c._replace(is_even=False) for c in clocks if _follows_a_schedule(c.times, series))
    return next((clock for clock in (*clocks, *scheduled) if clock.fault(links) is None), None)
