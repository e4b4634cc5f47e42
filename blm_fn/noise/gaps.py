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


def common_step(times: Array, gaps: Array) -> float | None:
    """The longest step of which every gap is a whole number; None if the times are on no grid."""
    shortest = float(gaps.min())
    slack = max(_EXACT, 8 * float(np.spacing(np.abs(times).max())) / shortest)
    if gaps.max() > shortest * (1 + slack) and (months := _months_apart(times, gaps)):
        return months * _DAYS_A_MONTH
    parts = 1
    while parts <= _MOST_STEPS_IN_A_GAP:
        counts = gaps * (parts / shortest)
        strays = counts[np.abs(counts - np.rint(counts)) > np.minimum(slack * counts, 1e-3)]
        if not len(strays):
            return shortest / parts
        parts *= max(Fraction(strays[0]).limit_denominator(_MOST_STEPS_IN_A_GAP).denominator, 2)
    return None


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
