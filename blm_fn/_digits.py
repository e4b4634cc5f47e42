"""Numbers as text, to the digits that their uncertainty leaves a meaning."""

from __future__ import annotations

import math
from collections.abc import Iterable

_MOST_ZEROS, _MOST_DECIMALS, _MOST_DIGITS = 4, 7, 12
_TINY_TAIL = 1e-300


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def decimals_for(error: float, value: float) -> int:
    """The decimals that show two digits of `error`, or six of `value` if the error is unusable."""
    size = _exponent(value) if value and math.isfinite(value) else 0
    if not 0 < error < math.inf:
        return 5 - size
    return min(1 - _exponent(error), _MOST_DIGITS - size)


def aligned(decimals: Iterable[int]) -> list[int]:
    """Counts of decimals, all raised to the largest if none then gains more than one."""
    each = list(decimals)
    return [max(each)] * len(each) if each and max(each) - min(each) <= 1 else each


def rounded(value: float, decimals: int) -> str:
    """A value as text to some decimals, in scientific notation if it would be mostly zeros."""
    if not math.isfinite(value):
        return str(value)
    value = round(float(value), decimals) + 0.0
    if not -_MOST_ZEROS <= decimals <= _MOST_DECIMALS:
        if value == 0:
            return "0"
        return f"{value:.{min(max(_exponent(value) + decimals, 0), _MOST_DIGITS)}e}"
    return f"{value:.{max(decimals, 0)}f}"


def significant(value: float, digits: int = 3) -> str:
    """A value as text, to some significant digits."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    return rounded(value, digits - 1 - _exponent(float(f"{value:.{digits}g}")))


def tail_text(tail: float, least: float = 0.0) -> str:
    """A probability, as a bound where it is below the `least` that can be trusted."""
    if tail < (least := max(least, _TINY_TAIL)):
        return f"<{least:g}"
    return f"{tail:.1e}" if tail < 1e-4 else significant(tail, 2)
