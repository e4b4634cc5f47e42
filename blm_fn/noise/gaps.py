"""The gaps between the times of a series, and a correlation over them that has no unit."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array

_EXACT = 1e-6
"""In steps: how near to a whole number of them a gap must be."""
_MOST_STEPS_IN_A_GAP = 100
"""In the shortest gap. Times on a finer grid are taken as continuous."""
_MOST_STEPS = 1e9
"""In the longest gap. Past this, rounding could not tell a whole number of them from any other."""
_NEARLY = 0.05
"""In steps: how far a gap may be off the grid, as by a change of the clocks or by rounding."""
_DAYS_A_MONTH = 365.2425 / 12
_FEWEST_DAYS_A_MONTH, _FARTHEST_DAY = 28, 10**6


def _months_apart(times: Array, gaps: Array) -> int:
    """The step in months of days that all fall on one day of the month, or on its last; else 0."""
    if gaps.min() < _FEWEST_DAYS_A_MONTH or np.abs(times).max() > _FARTHEST_DAY:
        return 0
    for days in (np.rint(times), np.rint(times) + 1):
        dates = days.astype(np.int64).astype("datetime64[D]")
        if np.ptp(dates - dates.astype("datetime64[M]")).astype(int) == 0:
            return int(np.gcd.reduce(np.rint(gaps / _DAYS_A_MONTH).astype(np.int64)))
    return 0


def _exact_step(gaps: Array, slack: float) -> float | None:
    """The longest step of which every gap is a whole number, to a relative `slack`."""
    shortest, parts = float(gaps.min()), 1
    while parts <= _MOST_STEPS_IN_A_GAP:
        counts = gaps * (parts / shortest)
        strays = counts[np.abs(counts - np.rint(counts)) > np.minimum(slack * counts, 1e-3)]
        if not len(strays):
            return shortest / parts
        parts *= max(Fraction(strays[0]).limit_denominator(_MOST_STEPS_IN_A_GAP).denominator, 2)
    return None


def _rough_step(gaps: Array) -> float | None:
    """The usual length of the shortest gaps, if every gap is nearly a whole number of those."""
    usual = np.median(gaps[gaps < 1.5 * gaps.min()])
    counts = np.rint(gaps / usual)
    step = float(gaps.sum() / counts.sum())
    return step if np.abs(gaps / step - counts).max() < _NEARLY else None


def common_step(times: Array, gaps: Array) -> float | None:
    """The step of the coarsest grid that some times lie on, given their gaps; or None."""
    shortest = float(gaps.min())
    if gaps.max() > _MOST_STEPS * shortest:
        return None
    slack = max(_EXACT, 8 * float(np.spacing(np.abs(times).max())) / shortest)
    exact = _exact_step(gaps, slack)
    if exact == shortest:
        return exact
    if months := _months_apart(times, gaps):
        return months * _DAYS_A_MONTH
    return _rough_step(gaps) or exact


class GapScale(NamedTuple):
    """A number u in (0, 1), which is the correlation over the gap shortest¹⁻ᵘ·longestᵘ.

    Near 0 that is the shortest gap, and near 1 the longest. So the evidence has a slope in u from
    independence up to a correlation over every gap, and a uniform prior has mass on both. For even
    times, u is the correlation over one step.
    """

    shortest: float
    longest: float

    def rates(self, u: Array) -> Array:
        """−log ρ, for one unit of time."""
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(u) / (self.shortest * (self.longest / self.shortest) ** u))

    def at_rate(self, rate: float) -> float:
        """The inverse of `rates`, by bisection between the correlations over the two gaps."""
        low, high = np.exp([-rate * self.longest, -rate * self.shortest])
        while high - low > 1e-15:
            middle = (low + high) / 2
            low, high = (middle, high) if self.rates(middle) > rate else (low, middle)
        return float(high)
