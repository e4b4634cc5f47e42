"""A monotone left side, turned back into the quantity that it was made from."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import InputError
from blm_fn.formula.language.responses import LeftSide

_POWERS = 2.0 ** np.arange(-1000, 1001)
_HALVINGS = 60
_SAME = 1e-9


class Inverse:
    """The inverse of a left side f of one column, on its monotone branch through an `anchor`.

    It is found by bisection, so it serves any f. Past the branch's range it gives the branch's
    end, as 0 is for a negative square root.
    """

    def __init__(self, side: LeftSide, anchor: float) -> None:
        (self.name,) = side.columns
        self.side = side
        self.anchor = anchor
        self.unit = abs(anchor) or 1.0

    def f(self, y: Array) -> Array:
        return self.side.at(self.name, y.ravel()).reshape(y.shape)

    @cached_property
    def direction(self) -> float:
        return float(np.sign(self.slopes(np.array([self.anchor]))[0]))

    def slopes(self, y: Array) -> Array:
        """f′."""
        return self.side.slopes_at(self.name, y)

    @cached_property
    def _ladder(self) -> tuple[Array, Array]:
        """A grid of y over the branch and one point beyond each end; and direction·f on it."""
        with np.errstate(all="ignore"):
            near = self.anchor + self.unit * np.outer([-1, 1], 2.0 ** np.arange(-16, 4, 0.25))
            y = np.unique(np.r_[-np.inf, -_POWERS, 0.0, _POWERS, np.inf, self.anchor, near.ravel()])
            heights = np.r_[np.nan, self.direction * self.f(y[1:-1]), np.nan]
            breaks = np.flatnonzero(~(np.diff(heights) >= 0))
        middle = np.searchsorted(y, self.anchor)
        first, last = breaks[breaks < middle].max() + 1, breaks[breaks >= middle].min()
        return y[first - 1 : last + 2], heights[first : last + 1]

    def __call__(self, values: Array) -> Array:
        """Solve f(y) = values."""
        y, heights = self._ladder
        targets = self.direction * values
        places = np.searchsorted(heights, np.nan_to_num(targets))
        low, high = y[places], y[places + 1]
        is_endless = np.isinf(low) | np.isinf(high)
        ends = np.where(np.isinf(low), low, high)
        low, high = np.where(is_endless, self.anchor, [low, high])
        with np.errstate(all="ignore"):
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                height = self.direction * self.f(middle)
                is_off = np.isnan(height) | ((height < heights[0]) & (middle > self.anchor))
                is_below = np.where(is_off, middle < self.anchor, height < targets)
                low, high = np.where(is_below, [middle, high], [low, middle])
        found = np.where(is_endless, ends, np.where(np.abs(high) < _POWERS[1], 0.0, high))
        return np.where(np.isnan(values), np.nan, found)

    def _line_in(self, x: Array, y: Array) -> tuple[float, float] | None:
        """(a, b) if f(y) = a·x + b at some values."""
        heights = self.f(y)
        with np.errstate(all="ignore"):
            a = (heights[-1] - heights[0]) / (x[-1] - x[0])
            b = heights[0] - a * x[0]
            is_line = np.abs(heights - a * x - b).max() <= _SAME * abs(heights[-1] - heights[0])
        return (float(a), float(b)) if is_line else None

    @cached_property
    def as_line(self) -> tuple[float, float] | None:
        """(a, b) if f(y) = a·y + b."""
        y = self.unit * np.array([-16.0, -1, 0.5, 1, 3, 16])
        return self._line_in(y, y)

    @cached_property
    def as_log(self) -> tuple[float, float] | None:
        """(a, b) if f(y) = a·log|y| + b."""
        y = math.copysign(self.unit, self.anchor) * np.array([2.0**-30, 0.5, 1, 3, 2.0**30])
        return self._line_in(np.log(np.abs(y)), y)


def anchor_of(side: LeftSide) -> float | None:
    """A typical value of what a left side is made from; None if it cannot be turned back."""
    if len(side.columns) != 1 or len(side.rows.columns) != 1 or side.pools:
        return None
    y = side.column(side.columns[0])
    anchor = float(y.mean())
    return anchor if turns_back(side, anchor) else None


def turns_back(side: LeftSide, anchor: float) -> bool:
    """Whether a left side's own rows lie on its monotone branch through an anchor."""
    if side.factor.is_name:
        return True
    y = side.column(side.columns[0])
    inverse = Inverse(side, anchor)
    if inverse.direction not in (-1, 1):
        return False
    some = np.quantile(y, np.linspace(0, 1, 21), method="nearest")
    return bool(np.abs(inverse(inverse.f(some)) - some).max() <= 1e-6 * np.abs(some).max())


def inverse_of(side: LeftSide, anchor: float | None) -> Inverse:
    """The inverse, or an error that says why there is none."""
    if anchor is None:
        raise InputError(
            f'scale="response" needs a left side that rises or falls steadily with one quantity, '
            f"as log(y) and sqrt(y / n) do. {side.factor.text} cannot be turned back."
        )
    return Inverse(side, anchor)
