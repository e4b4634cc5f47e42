"""The peak of the evidence: the search behind every `tune`.

It works on the real line. It explores for peaks, polishes the highest, and follows any ridge that
this lies on. A point that cannot be evaluated is skipped.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from blm_fn._optional import progress_bar
from blm_fn._record import Array
from blm_fn.errors import FAILURES, warn
from blm_fn.inputs import scalars
from blm_fn.learning.climbing import Peak, climb, climb_together
from blm_fn.learning.exploring import (
    Chart,
    hilltops,
    more_peaks,
    ranked_starts,
    rough_peaks,
    rungs_of,
)
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import Parameter, places_of, values_at

_ROUGH = 1e-4
"""A first climb stops when a step gains less log evidence than this."""
_ONE_PLATEAU = 0.05
"""Peaks this near in height are mostly one plateau, on which a parameter has ceased to matter."""
_MARGIN = math.log(100)
"""How far beyond a start that lies outside them the bounds are moved."""
_UNREACHABLE = 100.0
"""A start this far outside the bounds, such as a variance of 0, is only compared at the end."""
_RIDGE_ROUNDS = 6
_STILL_RISING = "the evidence was still rising along a ridge"
_ALONG_A_RIDGE = np.array([-12, -8, -5, -3, -1.5, -0.5, 0, 0.5, 1.5, 3, 5, 8, 12])
_FLAT, _MOST_RIDGES = 1.0, 3
"""A direction of less curvature may be a ridge, and so many of those are followed."""
_WORTH_A_CLIMB = 1.0
"""How far below the peak a hilltop on a ridge may be."""
_CURVATURE_STEP = 1e-3
_MOST_FOR_RIDGES = 64
"""Parameters. The curvature takes a gradient for each."""


def _chart(surface: Surface) -> Chart:
    """The bounds on the line are widened, where need be, to hold the user's start."""
    parameters = surface.parameters
    box = np.array([each.range.to_line(each.bounds) for each in parameters])
    given = np.array([each.range.to_line(each.value) for each in parameters])
    low, high = box.T
    reachable = (given > low - _UNREACHABLE) & (given < high + _UNREACHABLE)
    low[:] = np.where(reachable & (given < low), given - _MARGIN, low)
    high[:] = np.where(reachable & (given > high), given + _MARGIN, high)
    options = [each.range.to_line(each.starts) for each in parameters]
    nulls = places_of(parameters, np.array([each.null for each in parameters]))
    rungs = [rungs_of(each, surface.effort) for each in parameters]
    return Chart(box, np.clip(given, low, high)[None], options, np.clip(nulls, low, high), rungs)


def _foothill(surface: Surface, pilot: Surface, chart: Chart) -> Peak:
    """The best of the peaks that the pilot finds, as judged on the whole surface."""
    pilot.tick = surface.tick
    peaks = more_peaks(pilot, chart, rough_peaks(pilot, chart, _ROUGH), _ROUGH)
    if pilot is surface:
        return peaks[0]
    pairs = itertools.pairwise(peaks)
    lower = [below.place for above, below in pairs if above.height > below.height + _ONE_PLATEAU]
    candidates = np.array([peaks[0].place, *lower, chart.given[0]])
    if not np.isfinite((heights := surface.heights(candidates)).max()):
        candidates = ranked_starts(surface, chart)[:1]
        heights = surface.heights(candidates)
    return Peak(heights.max(), candidates[np.argmax(heights)])


def _ridges_through(surface: Surface, peak: Peak, box: Array) -> list[Array]:
    """Lines along the directions in which the evidence bends least."""
    inward = np.where(peak.place < box.mean(axis=1), _CURVATURE_STEP, -_CURVATURE_STEP)
    sizes, axes = np.linalg.eigh(surface.curvature(peak.place, inward))
    flat = axes.T[sizes < _FLAT][:_MOST_RIDGES]
    return [np.clip(peak.place + np.outer(_ALONG_A_RIDGE, axis), *box.T) for axis in flat]


def _is_astray(peak: Peak, chart: Chart) -> bool:
    """Whether a peak lies beyond all the starts on some axis."""
    pairs = zip(peak.place, chart.options, strict=True)
    return any(not options.min() - 1 < place < options.max() + 1 for place, options in pairs)


def _further(surface: Surface, peak: Peak, chart: Chart) -> Peak:
    """A higher point that a climb could not see, past a saddle or along a ridge; or the peak."""
    values = values_at(surface.parameters, peak.place)
    starts = []
    if not np.array_equal(other := surface.off_saddle(values), values):
        starts.append(np.clip(places_of(surface.parameters, other), *chart.box.T))
    is_worth_it = surface.effort.contained or _is_astray(peak, chart)
    if is_worth_it and surface.effort.ridges and 1 < len(values) <= _MOST_FOR_RIDGES:
        lines = _ridges_through(surface, peak, chart.box)
        tops = hilltops(surface, peak, lines) if lines else []
        starts += [
            top.place for top in tops[:_MOST_RIDGES] if top.height > peak.height - _WORTH_A_CLIMB
        ]
    if not starts:
        return peak
    if len(starts) > 1:
        starts = [climb_together(surface.slopes, np.array(starts), chart.box, _ROUGH)[0].place]
    found = climb(surface.slopes, starts[0], chart.box, surface.effort.least_gain)
    return found if found.height > peak.height else peak


def _slid_to_bounds(surface: Surface, peak: Peak, box: Array) -> Peak:
    """A climb stalls on the plateau before a bound; finish the slide."""
    for i, (low, high) in enumerate(box):
        trial = peak.place.copy()
        trial[i] = low if trial[i] - low < high - trial[i] else high
        if trial[i] != peak.place[i] and (height := surface.heights(trial[None])[0]) >= peak.height:
            peak = Peak(height, trial)
    return peak


def _summit(surface: Surface, chart: Chart) -> tuple[Peak, bool]:
    """The highest point that can be found, and whether the search came to rest there."""
    effort = surface.effort
    pilot = surface.pilot()
    if pilot is surface and effort.climbs == 1 and not effort.contained and len(chart.box) > 1:
        # One climb goes all the way, since a second would have to learn the curvature again.
        peak, *others = rough_peaks(surface, chart, effort.least_gain)
        if others:
            peak = climb(surface.slopes, peak.place, chart.box, effort.least_gain)
    else:
        start = _foothill(surface, pilot, chart).place
        peak = climb(surface.slopes, start, chart.box, effort.least_gain)
    if not np.isfinite(peak.height):
        return peak, True
    for _ in range(_RIDGE_ROUNDS):
        before = peak.height
        peak = _further(surface, peak, chart)
        if is_at_rest := peak.height < before + max(_ROUGH, effort.least_gain):
            break
    if effort.plateaus:
        peak = _slid_to_bounds(surface, peak, chart.box)
    return peak, is_at_rest


def rough_values(surface: Surface) -> Array:
    """The parameters' values near the peak, found cheaply."""
    pilot = surface.pilot()
    return values_at(surface.parameters, _foothill(pilot, pilot, _chart(surface)).place)


def _warn_at_bounds(parameters: Sequence[Parameter], place: Array, box: Array) -> None:
    edges = [
        f"{each.name.in_report} at its {side} bound"
        for each, value, ends in zip(parameters, place, box, strict=True)
        for side, end in zip(("lower", "upper"), ends, strict=True)
        if abs(value - end) < 1e-3 and side not in each.natural_ends
    ]
    if edges:
        warn(
            f"tune ended with {' and '.join(edges)}: the evidence has no peak inside the range "
            "searched. Consider holding it with fixed=, or another model."
        )


def best_values(surface: Surface, progress: bool) -> Array | None:
    """The parameters' values at the peak, or None if the user's own are at least as good."""
    shown = scalars.flag(progress, "progress")
    parameters = surface.parameters
    if not parameters:
        return None
    chart = _chart(surface)
    with progress_bar(shown, "fits") as surface.tick:
        peak, is_at_rest = _summit(surface, chart)
    try:
        if surface.given_evidence() > peak.height:
            if not np.isfinite(peak.height):
                warn("tune could evaluate no model near the one given, so it returns that one.")
            return None
    except FAILURES:
        if not np.isfinite(peak.height):  # nothing could be evaluated, and this says why
            raise
    cause = surface.obstacle(peak.place)
    if cause or not is_at_rest:
        warn(
            f"The search did not converge: {cause or _STILL_RISING}. The values shown may be far "
            "from the best. Use a model with fewer unknowns, hold some with fixed=, or integrate."
        )
    _warn_at_bounds(parameters, peak.place, chart.box)
    return values_at(parameters, peak.place)
