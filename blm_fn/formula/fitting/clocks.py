"""A column of a formula that tells the time, beside a noise that takes each row as one step.

The noise does not read that column, so the two can disagree: a table may be shuffled, or a new row
may be a missed visit and not the next one. Dates, years and a schedule that the series share are
taken to tell the time, and so are other numbers if they keep step with the rows that were fitted,
or keep their order and are named as a time.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import Array, Indices, Labels
from blm_fn.errors import warn
from blm_fn.formula.language.variables import as_series
from blm_fn.inputs import dates, panels, steps
from blm_fn.inputs.columns import Column, Values
from blm_fn.inputs.panels import Fault, Links

_SAME_STEP = 0.3
"""Steps this near to the usual one are equal, as twelfths of a year are after rounding."""
_AS_MANY = 0.9
"""Years have about as many rows each if the median count is this share of the largest."""
_NAMES_OF_TIME = re.compile(
    r"(?<![a-z])(t|time|age|visit|(second|minute|hour|day|week|month|year)s?)(?![a-z])",
    re.IGNORECASE,
)


def _uneven(values: Array, links: Links) -> Fault | None:
    lengths = values[links.ends] - values[links.starts]
    strays = ~np.isclose(lengths, np.median(lengths), rtol=_SAME_STEP, atol=0)
    return panels.first_fault("are not evenly spaced", links, strays)


def _times(column: Column) -> pd.Index:
    """A gap takes the value of some other row."""
    rows = np.where(column.gaps, np.argmin(column.gaps), np.arange(len(column.gaps)))
    return pd.Index(as_series(column.rows(rows), None, exact=True))


class Clock(NamedTuple):
    """A column's name, its value at every row, and the neighbours that both have one."""

    name: str
    times: pd.Index
    links: Links
    is_even: bool = True  # or else it need only keep its order

    def fault(self) -> Fault | None:
        """The first two neighbours that are not one step apart."""
        stamps = dates.timestamps(self.times)
        values: Values = self.times.to_numpy(float) if stamps is None else steps.instants(stamps)
        links = self.links.forwards(values)
        if (fault := panels.fault_in_order(values, links)) or not self.is_even:
            return fault
        return _uneven(values, links) if stamps is None else panels.fault_in_dates(stamps, links)

    def is_calendar(self) -> bool:
        """Whether it holds dates; or numbers that could be years, with few of those absent."""
        if dates.is_dated(self.times):
            return True
        if dates.numbered_times(self.times) is None:
            return False
        years = np.unique(self.times.to_numpy(float))
        step = np.diff(years).min(initial=1.0)  # tiny for a measurement that is only near 2000
        return bool(np.ptp(years) < 2 * step * len(years)) and self._repeats_evenly()

    def _repeats_evenly(self) -> bool:
        """Whether a series has about as many rows of each value, as it has of each year."""
        rows, firsts = np.unique(np.r_[self.links.starts, self.links.ends], return_index=True)
        cells = pd.MultiIndex.from_arrays([np.tile(self.links.groups, 2)[firsts], self.times[rows]])
        counts = cells.value_counts().to_numpy()
        return bool(np.median(counts) >= _AS_MANY * counts.max())

    def is_schedule(self) -> bool:
        """Whether several series share its values, as a trial's do weeks 0, 1, 2, 4 and 8."""
        longest = np.bincount(self.links.groups).max()
        is_shared = self.times.nunique() == longest + 1 and longest < len(self.links.groups)
        visits = [self.links.groups, self.times[self.links.ends]]
        return bool(is_shared and pd.MultiIndex.from_arrays(visits).is_unique)

    def skips_holidays(self) -> bool:
        """Whether it holds trading days, which count as even steps."""
        stamps = dates.timestamps(self.times)
        if stamps is None:
            return False
        return steps.out_of_line(stamps[self.links.starts], stamps[self.links.ends])[1]

    def is_named_as_time(self) -> bool:
        """Whether its name is one for a time, and it keeps its order within every series."""
        is_in_order = self._replace(is_even=False).fault() is None
        return is_in_order and _NAMES_OF_TIME.search(self.name) is not None

    def tells_the_time(self) -> bool:
        return self.is_calendar() or self.is_schedule() or self.is_named_as_time()

    def sequence(self, fault: Fault) -> str:
        later, earlier = map(dates.shown, self.times[[fault.end, fault.start]])
        return f"{later} follows {earlier}"

    def check_sequel(self, new: Column, series: Indices) -> None:
        """Warn unless new rows are the next steps. `series` spans the fitted rows and them."""
        if new.gaps.any() or not len(new.gaps):
            return
        links = panels.links_of(series)
        known = np.isin(links.starts, np.r_[self.links.starts, self.links.ends])
        known |= links.starts >= len(self.times)
        sequels = (links.ends >= len(self.times)) & known & np.isin(links.groups, self.links.groups)
        both = self._replace(
            times=self.times.append(_times(new)), links=self.links.then(links.only(sequels))
        )
        if (fault := both.fault()) is not None:
            warn(
                "New rows are taken as the steps straight after the fitted rows of their series, "
                f"but in {self.name!r}, {both.sequence(fault)}. To predict a missed or a later "
                f"time, fit with AR1(times={self.name!r})."
            )


def _candidates(columns: Mapping[str, Column], series: Indices) -> list[Clock]:
    """The numbers and dates that vary within a series."""
    links = panels.links_of(series)
    clocks = []
    for name, column in columns.items():
        known = links.only(~(column.gaps[links.starts] | column.gaps[links.ends]))
        if column.kind in ("date", "number") and known.varies(column.values):
            clocks.append(Clock(name, _times(column), known))
    return clocks


def _warn_of_times(clocks: list[Clock]) -> None:
    """Warn of a clock out of step. One that repeats is only coarser, as years beside months."""
    for clock in (each for each in clocks if each.tells_the_time()):
        if (fault := clock.fault()) is not None and fault.what != "repeat":
            warn(
                f"The times in {clock.name!r} {fault.what}: {clock.sequence(fault)} (rows "
                f"{fault.start} and {fault.end}), but the noise takes each row as one step of its "
                f"series. Give AR1 times={clock.name!r}; or sort the rows, with one for every step."
            )
            return


def clock_among(columns: Mapping[str, Column], series: Indices, labels: Labels) -> Clock | None:
    """A column that keeps step with the rows. If none does, it warns of one that should.

    An index of dates has checks of its own.
    """
    if any(map(dates.is_dated, dates.levels_of(labels))):
        return None
    even = _candidates(columns, series)
    trading = (clock._replace(is_even=False) for clock in even if clock.skips_holidays())
    for clock in itertools.chain(even, trading):
        if clock.fault() is None:
            return clock
    _warn_of_times(even)
    schedules = (clock._replace(is_even=False) for clock in even if clock.is_schedule())
    return next((clock for clock in schedules if clock.fault() is None), None)
