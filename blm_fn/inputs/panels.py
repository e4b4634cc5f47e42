"""Whether the rows of each group of a panel are equal steps in time, as their labels tell it.

All the groups are checked at once, since there may be as many groups as rows.

They share one step, may be interleaved, and may start and end at different dates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Indices, Labels, Mask
from blm_fn.errors import warn
from blm_fn.inputs import dates, steps
from blm_fn.inputs.columns import Values

_REMEDIES = {
    "are not in order": "Sort the rows by time, and take the groups from the sorted table",
    "repeat": "Combine a group's rows of each date",
    "are not evenly spaced": (
        'Give each group a row for every step, with a gap in y, and pass missing="drop"'
    ),
}


class Links(NamedTuple):
    """The pairs of rows that are neighbours within a group."""

    starts: Indices
    ends: Indices
    groups: Indices

    def varies(self, values: Values) -> bool:
        return bool((values[self.starts] != values[self.ends]).any())

    def only(self, chosen: Mask) -> Links:
        return Links(self.starts[chosen], self.ends[chosen], self.groups[chosen])

    def then(self, later: Links) -> Links:
        return Links(*map(np.append, self, later))

    def forwards(self, values: Values) -> Links:
        """The links, reversed in groups that never rise: a stationary Σ is the same either way."""
        rises = np.bincount(self.groups, values[self.ends] > values[self.starts])
        turned = rises[self.groups] == 0
        starts = np.where(turned, self.ends, self.starts)
        ends = np.where(turned, self.starts, self.ends)
        return Links(starts, ends, self.groups)


class Fault(NamedTuple):
    """What is wrong, as a key of `_REMEDIES`, and the two rows that show it."""

    what: str
    start: int
    end: int


def links_of(groups: Indices) -> Links:
    """The links between consecutive rows of each group, given each row's group."""
    order = np.argsort(groups, kind="stable")
    within = np.diff(groups[order]) == 0
    ends = order[1:][within]
    return Links(order[:-1][within], ends, groups[ends])


def first_fault(what: str, links: Links, faulty: Values) -> Fault | None:
    """The `Fault` at the first link that is `faulty`, or None if no link is."""
    if not faulty.any():
        return None
    link = np.argmax(faulty)
    return Fault(what, *sorted((int(links.starts[link]), int(links.ends[link]))))


def _disorder(values: Values, links: Links) -> Fault | None:
    """The first step backwards, or to or from a missing date."""
    return first_fault("are not in order", links, ~(values[links.ends] >= values[links.starts]))


def fault_in_order(values: Values, links: Links) -> Fault | None:
    """The first step backwards, or failing that the first time that repeats."""
    repeats = values[links.starts] == values[links.ends]
    return _disorder(values, links) or first_fault("repeat", links, repeats)


def _keeps_a_frequency(times: Any, links: Links, declared: Any) -> bool:
    """Whether all steps are one of a calendar, such as business hours, whose steps differ."""
    longest = links.groups == np.argmax(np.bincount(links.groups))
    its_rows = np.union1d(links.starts[longest], links.ends[longest])
    candidates = declared, steps.declared_step(times[its_rows].sort_values())
    return any(
        steps.all_one_step(times[links.starts], times[links.ends], step)
        for step in candidates
        if step is not None
    )


def fault_in_dates(times: Any, links: Links, declared: Any = None) -> Fault | None:
    """The first link that is not one step, for dates that may have a `declared` frequency."""
    instants = steps.instants(times)
    links = links.forwards(instants)
    if fault := fault_in_order(instants, links):
        return fault
    uneven, _ = steps.out_of_line(times[links.starts], times[links.ends])
    if uneven.any() and _keeps_a_frequency(times, links, declared):
        return None
    return first_fault("are not evenly spaced", links, uneven)


def _faults(labels: Labels, links: Links) -> list[tuple[Labels, Fault | None]]:
    """Each index level that may be the time, with its fault: levels of dates, or else of numbers.

    A level that is constant within the groups, such as a cohort's date, is not the time.
    """
    levels = dates.levels_of(labels)
    dated = [
        (level, fault_in_dates(times, links, dates.declared_frequency(labels)))
        for level in levels
        if (times := dates.timestamps(level)) is not None and links.varies(times.asi8)
    ]
    return dated or [
        (level, _disorder(numbers, links.forwards(numbers)))
        for level in levels
        if (numbers := dates.numbered_times(level)) is not None and links.varies(numbers)
    ]


def warn_if_uneven(labels: Labels, groups: Indices) -> None:
    """Warn if the rows of a group, taken as equal steps in time, have labels that say otherwise."""
    if not any(
        dates.is_dated(level) or dates.numbered_times(level) is not None
        for level in dates.levels_of(labels)
    ):
        return
    faults = _faults(labels, links_of(groups))
    if not faults or any(fault is None for _, fault in faults):
        return
    level, fault = faults[-1]
    assert fault is not None
    warn(
        f"The {'dates' if dates.is_dated(level) else 'labels'} of a group's rows {fault.what}: "
        f"{dates.shown(level[fault.end])} follows {dates.shown(level[fault.start])} (rows "
        f"{fault.start} and {fault.end}), but each row of a group is taken as one step in time. "
        f"{_REMEDIES[fault.what]}; {dates.AS_THEY_STAND}"
    )
