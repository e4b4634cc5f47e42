"""Climbs to the peaks of a surface: one with care, or many side by side.

On a small problem, the evidence at a dozen settings costs little more than at one. So the rough
climbs go in step, and each of their steps is one call.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Indices, Mask

Slopes: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From (k, d) places to their heights and gradients."""

_MOST_STEPS = 500
_MOST_ROUGH_STEPS = 80
_LONGEST_STEP, _SHORTEST_STEP = 3.0, 1e-7
_SAME_HEIGHT, _SAME_PLACE = 0.2, 0.3
_HOPELESS = 0.003
"""A climber stops when its steps gain less than this share of its distance below the highest."""


class Peak(NamedTuple):
    """A point on the line, and the log evidence there."""

    height: float
    place: Array


def climb(slopes: Slopes, start: Array, box: Array, tolerance: float) -> Peak:
    """The best point that L-BFGS-B finds inside a box, (d, 2). It is never below the start."""
    from scipy import optimize

    def slope(place: Array) -> tuple[float, Array]:
        heights, gradients = slopes(place[None])
        return heights[0], gradients[0]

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
        "maxiter": _MOST_STEPS,
    }
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    return best[0]


def _dots(a: Array, b: Array) -> Array:
    return np.asarray((a * b).sum(axis=1))


def _updated(H: Array, s: Array, y: Array) -> Array:
    """BFGS's inverse curvatures, after steps s along which the gradients fell by y.

        H ← (I − sy′/s′y)·H·(I − ys′/s′y) + ss′/s′y

    BFGS is slow to correct an H that is too small, so that is first scaled up (Al-Baali, 1998).
    Where the surface bends upwards, H only grows.
    """
    Hy = (H @ y[:, :, None])[:, :, 0]
    sy = _dots(s, y)
    bends_down = sy > 1e-8 * np.sqrt(_dots(s, s) * _dots(y, y))
    sy = np.where(bends_down, sy, np.inf)
    yHy = _dots(y, Hy)
    growth = np.clip(sy / np.maximum(yHy, 1e-100), 1.0, 3.0)
    v = (s * ((1 + growth * yHy / sy) / 2)[:, None] - growth[:, None] * Hy) / sy[:, None]
    half = s[:, :, None] * v[:, None]
    return np.asarray(growth[:, None, None] * H + half + half.swapaxes(1, 2))


class _Party:
    """Some climbers, who take quasi-Newton steps within a box and a radius of trust."""

    def __init__(self, slopes: Slopes, starts: Array, held: Mask, box: Array) -> None:
        k, d = starts.shape
        self.slopes = slopes
        self.low, self.high = box.T
        self.held = held.copy()
        self.places = starts.copy()
        self.heights, self.gradients = slopes(starts)
        self.is_climbing = np.isfinite(self.heights)
        self.inverse_curvatures = np.empty((k, d, d))
        self.radii = np.empty(k)
        self.small_gains = np.empty(k, dtype=np.intp)  # in a row
        self._set_out(np.arange(k))

    def _set_out(self, who: Indices) -> None:
        steepness = np.maximum(np.abs(self.gradients[who]).max(axis=1), 1.0)
        self.inverse_curvatures[who] = np.eye(len(self.low)) / steepness[:, None, None]
        self.radii[who] = 1.0
        self.small_gains[who] = 0

    def step(self, tolerance: float) -> None:
        who = np.flatnonzero(self.is_climbing)
        here = self.places[who]
        gradients = self.gradients[who]
        at_an_end = np.where(gradients < 0, here <= self.low, here >= self.high)
        is_free = ~(self.held[who] | at_an_end)
        gradients = gradients * is_free
        moves = (self.inverse_curvatures[who] @ gradients[:, :, None])[:, :, 0] * is_free
        promised = _dots(gradients, moves) / 2
        radii = self.radii[who]
        moves *= (radii / np.maximum(np.abs(moves).max(axis=1), radii))[:, None]
        there = np.minimum(np.maximum(here + moves, self.low), self.high)
        heights, new_gradients = self.slopes(there)

        steps = there - here
        lengths = np.abs(steps).max(axis=1)
        gains = heights - self.heights[who]
        rose = gains > 0
        is_informative = gains > -10 * (promised + 1)  # and not off a cliff
        falls = np.where(is_informative[:, None], gradients - new_gradients * is_free, 0.0)
        updated = _updated(self.inverse_curvatures[who], steps, falls)
        self.inverse_curvatures[who[is_informative]] = updated[is_informative]
        self.radii[who] = np.where(rose, np.clip(2 * lengths, radii, _LONGEST_STEP), lengths / 3)
        self.places[who[rose]] = there[rose]
        self.heights[who[rose]] = heights[rose]
        self.gradients[who[rose]] = new_gradients[rose]

        enough = np.maximum(tolerance, _HOPELESS * (self.heights.max() - self.heights[who]))
        is_small = np.maximum(gains, promised) < enough
        self.small_gains[who] = (self.small_gains[who] + 1) * is_small
        self._stop(who[(self.small_gains[who] >= 2) | (self.radii[who] < _SHORTEST_STEP)])

    def _stop(self, who: Indices) -> None:
        """Stop climbers who are at their peaks. One that was held is let go, and climbs on."""
        was_held = self.held[who].any(axis=1)
        self.is_climbing[who[~was_held]] = False
        if was_held.any():
            self.held[who] = False
            self._set_out(who[was_held])

    def followers(self) -> Mask:
        """The climbers who are just below another and beside it, with the same axes held."""
        heights = np.maximum(self.heights, -1e300)
        drops = heights - heights[:, None]
        is_below = (drops > 0) | np.tril(drops == 0, -1)
        is_beside = np.abs(self.places - self.places[:, None]).max(axis=2) < _SAME_PLACE
        is_alike = (self.held == self.held[:, None]).all(axis=2)
        return np.asarray((is_below & (drops < _SAME_HEIGHT) & is_beside & is_alike).any(axis=1))


def climb_together(
    slopes: Slopes, starts: Array, box: Array, tolerance: float, held: Mask | None = None
) -> list[Peak]:
    """The distinct peaks that some (k, d) starts lead to, highest first.

    A climber first finds its peak with some axes `held`, and then climbs on along them all.
    """
    if len(starts) == 1 and (held is None or not held.any()):
        return [climb(slopes, starts[0], box, tolerance)]
    party = _Party(slopes, starts, np.zeros(starts.shape, bool) if held is None else held, box)
    for _ in range(_MOST_ROUGH_STEPS):
        if not party.is_climbing.any():
            break
        party.step(tolerance)
        party.is_climbing &= ~party.followers()
    distinct = np.flatnonzero(~party.followers())
    ranked = distinct[np.argsort(-party.heights[distinct], kind="stable")]
    return [Peak(float(party.heights[i]), party.places[i]) for i in ranked]
