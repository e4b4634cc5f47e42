"""The peak of the evidence: the search behind every `tune`.

It works on the real line. It ranks a grid of starts, climbs from the best few and from the user's
own, and polishes the highest peak. A point that cannot be evaluated is skipped.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blm_fn._optional import progress_bar
from blm_fn._record import Array
from blm_fn.errors import FAILURES, warn
from blm_fn.inputs import scalars
from blm_fn.learning.surface import Effort, Surface
from blm_fn.structures.parameters import Parameter, places_of, values_at

_ROUGH = 1e-4
"""A first climb stops when a step gains less log evidence than this."""

_SAME_PEAK, _SAME_PLACE = 0.2, 0.3
_SCAN_POINTS, _SCAN_ROUNDS = 9, 3

_ASTRAY = 2.0
"""A peak beyond all the starts, and this many sds out in a default prior, is checked."""

_MARGIN = math.log(100)
"""How far beyond a start that lies outside them the bounds are moved."""

_UNREACHABLE = 100.0
"""A start this far outside the bounds, such as a variance of 0, is only compared at the end."""


class Peak(NamedTuple):
    """A point on the line, and the log evidence there."""

    height: float
    place: Array


def climb(
    slope: Callable[[Array], tuple[float, Array]], start: Array, box: Array, tolerance: float
) -> Peak:
    """The best point that L-BFGS-B finds inside a box, (d, 2). It is never below the start."""
    from scipy import optimize

    first, gradient_at_start = slope(start)
    best = [Peak(first, start)]
    if not np.isfinite(first):
        return best[0]
    unit = max(float(np.linalg.norm(gradient_at_start)), 1.0)  # keeps the first step within 1

    def loss(x: Array) -> tuple[float, Any]:
        height, gradient = (first, gradient_at_start) if np.array_equal(x, start) else slope(x)
        if not np.isfinite(height):
            return 1.0, np.zeros(len(x))
        if height > best[0].height:
            best[0] = Peak(height, x.copy())
        return (first - height) / unit, -gradient / unit

    options = {
        "ftol": tolerance / unit,
        "gtol": min(1e3 * tolerance, 0.2) / unit,
        "maxcor": max(10, 2 * len(start)),
        "maxls": 10,
        "maxiter": 500,
    }
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    return best[0]


def _box_and_start(parameters: Sequence[Parameter]) -> tuple[Array, Array]:
    """The bounds on the line, widened where need be to hold the user's start; and that start."""
    box = np.array([each.range.to_line(each.bounds) for each in parameters])
    given = np.array([each.range.to_line(each.value) for each in parameters])
    low, high = box.T
    reachable = (given > low - _UNREACHABLE) & (given < high + _UNREACHABLE)
    low[:] = np.where(reachable & (given < low), given - _MARGIN, low)
    high[:] = np.where(reachable & (given > high), given + _MARGIN, high)
    return box, np.clip(given, low, high)


def grid(options: list[Array], effort: Effort) -> Array:
    """Every combination of each parameter's options, or a sample of them if they are too many."""
    size = effort.starts * len(options)
    if math.prod(map(len, options)) <= size:
        return np.array(list(itertools.product(*options)))
    rng = np.random.default_rng(0)  # a fixed design: the result is a function of the data
    in_step = [[each[i * len(each) // 5] for each in options] for i in range(5)]
    return np.vstack([np.column_stack([rng.choice(each, size) for each in options]), in_step])


def _scanned(surface: Surface, peak: Peak, box: Array, tolerance: float = _ROUGH) -> Peak:
    """Look along each axis and climb again, since on a plateau the slope says nothing."""
    rungs = np.linspace(box[:, 0], box[:, 1], _SCAN_POINTS)
    axes = np.eye(len(box), dtype=bool)
    for _ in range(_SCAN_ROUNDS):
        trials = np.array([np.where(axis, row, peak.place) for axis in axes for row in rungs])
        heights = surface.heights(trials)
        if not heights.max() > peak.height + _ROUGH:
            break
        peak = climb(surface.slope, trials[np.argmax(heights)], box, tolerance)
    return peak


def _hilltops(places: Array, heights: Array) -> list[Any]:
    """On a line, the points that are above their neighbours, highest first."""
    order = np.unique(places, return_index=True)[1]
    padded = np.r_[-np.inf, heights[order], -np.inf]
    tops = order[(padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])]
    return sorted(tops, key=lambda i: -heights[i]) or [0]


def rough_peaks(
    surface: Surface, starts: Array, box: Array, tolerance: float = _ROUGH
) -> list[Peak]:
    """The distinct peaks, highest first, reached from the first start and the best of the others.

    A climb that comes to a peak already found is ended there.
    """
    heights = surface.heights(starts)
    peaks = list[Peak]()
    ranked = np.argsort(-heights, kind="stable")
    climbs = surface.effort.climbs
    chosen = dict.fromkeys(ranked[:climbs] if climbs else [*ranked[: len(box) + 1], 0])
    if len(box) == 1:
        chosen = dict.fromkeys(_hilltops(starts[:, 0], heights))

    def slope(place: Array) -> tuple[float, Array]:
        height, gradient = surface.slope(place)
        arrived = any(_is_near(Peak(height, place), peak) for peak in peaks)
        return height, gradient * (not arrived)

    origins = [starts[i] for i in chosen]
    if rivals := surface.effort.rivals:
        narrowed = np.vstack([np.repeat(starts[0, :rivals, None], 2, axis=1), box[rivals:]])
        origins.insert(0, climb(surface.slope, starts[0], narrowed, _SAME_PEAK).place)
    for origin in origins:
        found = climb(slope, origin, box, tolerance)
        if not any(_is_near(found, peak) for peak in peaks):
            peaks.append(found)
    return sorted(peaks, key=lambda peak: -peak.height)


def _is_near(point: Peak, peak: Peak) -> bool:
    """Whether a point is just below a peak and beside it."""
    if not np.isfinite(point.height):
        return not np.isfinite(peak.height)
    drop = peak.height - point.height
    distance = np.abs(point.place - peak.place).max()
    return bool(-10 * _ROUGH <= drop < _SAME_PEAK and distance < _SAME_PLACE)


def _slid_to_bounds(surface: Surface, peak: Peak, box: Array) -> Peak:
    """A climb stalls on the plateau before a bound; finish the slide."""
    for i, (low, high) in enumerate(box):
        trial = peak.place.copy()
        trial[i] = low if trial[i] - low < high - trial[i] else high
        if trial[i] != peak.place[i] and (height := surface.heights(trial[None])[0]) >= peak.height:
            peak = Peak(height, trial)
    return peak


def _foothill(surface: Surface, pilot: Surface, box: Array, given: Array, tolerance: float) -> Peak:
    """The best of the peaks that the pilot finds, as judged on the whole surface."""
    options = [each.range.to_line(each.starts) for each in surface.parameters]
    starts = np.clip(np.vstack([given, grid(options, surface.effort)]), *box.T)
    pilot.tick = surface.tick
    best, *others = rough_peaks(pilot, starts, box, tolerance)
    if surface.effort.plateaus:
        best = _scanned(pilot, best, box, tolerance)
    elif pilot is surface and not others:
        return best
    # Peaks of one height are mostly one plateau, on which a parameter has ceased to matter.
    steps = itertools.pairwise([best, *others])
    lower = [b.place for a, b in steps if a.height > b.height + _SAME_PEAK / 4]
    candidates = np.array([best.place, *lower, given])
    if not np.isfinite((heights := surface.heights(candidates)).max()):
        candidates = starts
        heights = surface.heights(starts)
    best = Peak(heights.max(), candidates[np.argmax(heights)])
    if surface.effort.rescans and pilot is not surface:
        best = _scanned(surface, best, box)
    return best


def _retried(surface: Surface, pilot: Surface, peak: Peak, box: Array) -> Peak:
    """Far outside the likely values, a climb may have stalled on a plateau or a ridge that only
    the pilot preferred. Climb once more from among them."""
    lines = [each.range.to_line(each.starts) for each in surface.parameters]
    likely = np.clip([(line.min(), line.max()) for line in lines], box[:, :1], box[:, 1:])
    each = zip(surface.parameters, values_at(surface.parameters, peak.place), strict=True)
    astray = np.array([abs(parameter.prior.scores(value)) > _ASTRAY for parameter, value in each])
    astray &= np.clip(peak.place, *likely.T) != peak.place
    fine = surface.effort.least_gain
    if not astray.any():
        return peak
    vanishing = (peak.place < likely[:, 0])[astray].all()
    if vanishing and (surface.slope(peak.place)[1][astray] < 0).all():  # 0 is truly best
        return peak
    starts = np.clip(grid(lines, surface.effort), *box.T)
    within = np.where(astray[:, None], likely, box)
    start = climb(pilot.slope, starts[np.argmax(pilot.heights(starts))], likely, _ROUGH).place
    other = climb(surface.slope, start, within, 100 * fine)
    return climb(surface.slope, other.place, box, fine) if other.height > peak.height else peak


def _summit(surface: Surface, box: Array, given: Array) -> Peak:
    pilot = surface.pilot()
    fine = surface.effort.least_gain
    if (
        pilot is surface and surface.effort.climbs == 1
    ):  # a second climb would relearn the curvature
        peak = _foothill(surface, pilot, box, given, fine)
    else:
        peak = climb(surface.slope, _foothill(surface, pilot, box, given, _ROUGH).place, box, fine)
    values = values_at(surface.parameters, peak.place)
    if not np.array_equal(other := surface.off_saddle(values), values):
        beyond = climb(surface.slope, places_of(surface.parameters, other), box, fine)
        peak = beyond if beyond.height > peak.height else peak
    if surface.effort.retries and pilot is not surface and np.isfinite(peak.height):
        peak = _retried(surface, pilot, peak, box)
    sliding = surface.effort.plateaus and np.isfinite(peak.height)
    return _slid_to_bounds(surface, peak, box) if sliding else peak


def rough_values(surface: Surface) -> Array:
    """The parameters' values near the peak, found cheaply."""
    parameters = surface.parameters
    pilot = surface.pilot()
    return values_at(parameters, _foothill(pilot, pilot, *_box_and_start(parameters), _ROUGH).place)


def _warn_at_bounds(parameters: Sequence[Parameter], place: Array, box: Array) -> None:
    edges = [
        f"{each.name} at its {side} bound"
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
    box, given = _box_and_start(parameters)
    with progress_bar(shown, "fits") as surface.tick:
        peak = _summit(surface, box, given)
    try:
        if surface.given_evidence() > peak.height:
            if not np.isfinite(peak.height):
                warn("tune could evaluate no model near the one given, so it returns that one.")
            return None
    except FAILURES:
        if not np.isfinite(peak.height):  # nothing could be evaluated, and this says why
            raise
    _warn_at_bounds(parameters, peak.place, box)
    return values_at(parameters, peak.place)
