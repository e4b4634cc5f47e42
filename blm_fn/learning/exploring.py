"""Where to climb from, so that no peak is missed. `tune` and `integrate` both explore in this way.

The first climbs start from a grid and from the simpler models that this one contains. Then each
axis through the best peak is scanned. On a plateau the slope says nothing; and a prior that the
data contradict gives a second peak, where some sd is large enough to absorb the conflict.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.learning.climbing import Peak, climb_together
from blm_fn.learning.effort import Effort
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import Parameter

_SCAN_ROUNDS = 3
_WAVES, _WAVE, _UNLIKE = 3, 24, 0.01
"""The most further waves, the climbers in each, and the least height that tells two peaks apart."""
_THOROUGH, _MOST_SCANNED = 4, 3
"""A search that can afford so many contained models scans through so many peaks."""
_RUNGS, _CONFLICT_SPACING, _MOST_RUNGS = 9, 0.5, 100
_NEAR_RUNGS = np.array([-3.0, -1.5, -0.5, -0.15, 0.15, 0.5, 1.5, 3.0])
"""Rungs about a peak, which may be a saddle or lie beside a cusp."""
_LEVEL = 1e-4
"""Heights that differ by less are those of one plateau."""
_WORTH_A_CLIMB = 4.0
"""How far below the best peak a hilltop on a scan may be. Off the axis, it can only rise."""


class Chart(NamedTuple):
    """What is known of a surface before any of it is evaluated, in its own coordinates."""

    box: Array  # (d, 2)
    given: Array  # the starts that are always ranked, of which the first is always climbed from
    options: list[Array]  # for each axis, the values worth starting from
    nulls: Array  # for each axis, where its parameter drops out of the model; or NaN
    rungs: list[Array]  # for each axis, the values that a scan visits


def rungs_of(parameter: Parameter, effort: Effort) -> Array:
    """The places on a parameter's line that a scan visits."""
    low, high = parameter.range.to_line(parameter.bounds)
    count = _RUNGS
    if effort.conflicts:
        count = min(math.ceil((high - low) / _CONFLICT_SPACING), _MOST_RUNGS)
    return np.append(np.linspace(low, high, count), parameter.range.to_line(parameter.starts))


def grid(options: Sequence[Array], effort: Effort) -> Array:
    """Every combination of each parameter's options, or a sample of them if they are too many."""
    size = effort.starts * len(options)
    if math.prod(map(len, options)) <= size:
        return np.array(list(itertools.product(*options)))
    rng = np.random.default_rng(0)  # a fixed design: the result is a function of the data
    in_step = [[each[i * len(each) // 5] for each in options] for i in range(5)]
    return np.vstack([np.column_stack([rng.choice(each, size) for each in options]), in_step])


def ranked_starts(surface: Surface, chart: Chart) -> Array:
    """The starts, highest first."""
    starts = np.clip(np.vstack([chart.given, grid(chart.options, surface.effort)]), *chart.box.T)
    return starts[np.argsort(-surface.heights(starts), kind="stable")]


def _varied(ranked: Array, count: int) -> Array:
    """The best start for each value on each axis, since the best of all share one basin.

    If those are too few, the best for each pair of values on two neighbouring axes follow.
    """
    firsts = {i for axis in ranked.T for i in np.unique(axis, return_index=True)[1].tolist()}
    chosen = sorted(firsts)
    if len(chosen) < count:
        pairs = ranked + 1j * np.roll(ranked, 1, axis=1)
        seconds = {i for axes in pairs.T for i in np.unique(axes, return_index=True)[1].tolist()}
        chosen += sorted(seconds - firsts)
    return ranked[chosen[:count]]


def _contained(surface: Surface, chart: Chart) -> Mask:
    """For each simpler model that is to be climbed, the axes that it holds at their nulls."""
    d = len(chart.box)
    sets = [
        tuple(axes)
        for axes in surface.removable()
        if 0 < len(axes) < d and np.isfinite(chart.nulls[axes]).all()
    ]
    chosen = list(dict.fromkeys(sets))[: surface.effort.contained]
    return np.array([np.isin(range(d), axes) for axes in chosen], dtype=bool).reshape(-1, d)


def _is_top(heights: Array) -> Mask:
    padded = np.r_[-np.inf, heights, -np.inf]
    return np.asarray((heights > padded[:-2]) & (heights >= padded[2:]))


def hilltops(surface: Surface, peak: Peak, lines: Sequence[Array]) -> list[Peak]:
    """The local maxima along some lines through a peak, other than itself, highest first.

    Each line is (k, d): points in their order along it, of which one is the peak.
    """
    every = surface.heights(np.vstack(lines))
    tops = []
    for line, heights in zip(
        lines, np.split(every, np.cumsum(list(map(len, lines)))), strict=False
    ):
        home = int(np.argmin(np.abs(line - peak.place).max(axis=1)))
        for i in np.flatnonzero(_is_top(heights)).tolist():
            between = heights[min(i, home) : max(i, home) + 1]
            if heights[i] > peak.height + _LEVEL or heights[i] > between.min() + _LEVEL:
                tops.append(Peak(float(heights[i]), line[i]))
    return sorted(tops, key=lambda top: -top.height)


def _axes_through(place: Array, chart: Chart, parameters: Sequence[Parameter]) -> list[Array]:
    lines = []
    for axis, rungs in enumerate(chart.rungs):
        values = np.r_[rungs, place[axis] + _NEAR_RUNGS, place[axis]]
        values = np.unique(np.clip(values, *chart.box[axis]))
        if parameters[axis].is_mirrored:
            values = np.unique(np.copysign(values, place[axis]))
        line = np.tile(place, (len(values), 1))
        line[:, axis] = values
        lines.append(line)
    return lines


def _rivals(peaks: list[Peak], count: int) -> list[Peak]:
    """The best peak, and the next that are neither far below it nor on one plateau with another."""
    pairs = itertools.pairwise(peaks)
    others = [below for above, below in pairs if above.height > below.height + 10 * _LEVEL]
    return [peaks[0], *(each for each in others if each.height > peaks[0].height - _WORTH_A_CLIMB)][
        :count
    ]


def _scanned(surface: Surface, chart: Chart, peaks: list[Peak], tolerance: float) -> list[Peak]:
    """The peaks, with any that a scan of the axes through the best of them leads to."""
    effort = surface.effort
    depth = math.inf if effort.conflicts else _WORTH_A_CLIMB if effort.scans else 0.0
    tolerance = max(tolerance, _LEVEL)
    most = max(effort.climbs or len(chart.box), 3 * effort.conflicts)
    centres = _rivals(peaks, _MOST_SCANNED if effort.contained >= _THOROUGH else 1)
    for _ in range(_SCAN_ROUNDS):
        best = peaks[0]
        lines = ((peak, _axes_through(peak.place, chart, surface.parameters)) for peak in centres)
        tops = [top for peak, axes in lines for top in hilltops(surface, peak, axes)]
        tops.sort(key=lambda top: -top.height)
        starts = [top.place for top in tops if top.height > best.height - depth][:most]
        if not starts:
            break
        found = climb_together(surface.slopes, np.array(starts), chart.box, tolerance)
        peaks = sorted([*peaks, *found], key=lambda peak: -peak.height)
        if peaks[0].height < best.height + 10 * tolerance:
            break
        centres = peaks[:1]
    return peaks


def more_peaks(surface: Surface, chart: Chart, peaks: list[Peak], tolerance: float) -> list[Peak]:
    """The peaks, with those of more waves of climbers for as long as the surface seems ragged.

    Where two peaks of nearly one height have been found, there is often a third.
    """
    if (surface.effort.climbs or 0) < _THOROUGH or len(chart.box) < 3:
        return peaks
    rng = np.random.default_rng(1)  # a fixed design: the result is a function of the data
    low, high = np.transpose([(each.min() - 2, each.max() + 2) for each in chart.options])
    for _ in range(_WAVES):
        best = peaks[0].height
        if not any(_UNLIKE < best - each.height < _WORTH_A_CLIMB for each in peaks):
            break
        starts = np.clip(rng.uniform(low, high, (_WAVE, len(low))), *chart.box.T)
        found = climb_together(surface.slopes, starts, chart.box, tolerance)
        peaks = sorted([*peaks, *found], key=lambda peak: -peak.height)
        if peaks[0].height < best + _UNLIKE:
            break
    return peaks


def _on_a_line(surface: Surface, chart: Chart) -> Array:
    """With one parameter, the starts and the rungs that are above their neighbours."""
    rungs = np.zeros(0)
    if surface.effort.scans or surface.effort.conflicts:
        rungs = np.r_[chart.rungs[0], np.nan_to_num(chart.nulls[0]) + _NEAR_RUNGS]
    places = np.unique(np.clip(np.r_[chart.given[:, 0], chart.options[0], rungs], *chart.box[0]))
    if surface.parameters[0].is_mirrored:
        places = np.unique(np.abs(places))
    heights = surface.heights(places[:, None])
    is_top = _is_top(heights)
    is_top[np.argmax(heights)] = True
    return places[is_top, None]


def rough_peaks(surface: Surface, chart: Chart, tolerance: float) -> list[Peak]:
    """The peaks that can be found, highest first. One may be there more than once."""
    effort = surface.effort
    if len(chart.box) == 1:
        return climb_together(surface.slopes, _on_a_line(surface, chart), chart.box, tolerance)
    ranked = ranked_starts(surface, chart)
    starts = _varied(ranked, effort.climbs or len(chart.box) + 2)
    if effort.climbs is None or effort.climbs > len(chart.box):
        starts = np.vstack([starts, np.clip(chart.given[0], *chart.box.T)])
    simpler = _contained(surface, chart)
    held = np.vstack([np.zeros(starts.shape, dtype=bool), simpler])
    starts = np.vstack([starts, np.where(simpler, chart.nulls, ranked[0])])
    peaks = climb_together(surface.slopes, starts, chart.box, tolerance, held)
    if (effort.scans or effort.plateaus or effort.conflicts) and np.isfinite(peaks[0].height):
        return _scanned(surface, chart, peaks, tolerance)
    return peaks
