"""Means and contrasts on the scale of the response, from those on the scale of the formula."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import InputError
from blm_fn.formula.language.inverses import Inverse


class TurnedBack(NamedTuple):
    """A table's median, error, lower and upper, with what they now are."""

    values: Array
    note: str
    are_ratios: bool = False


def _with_sorted_ends(middles_and_ends: Array, errors: Array) -> Array:
    middle, first, second = middles_and_ends.T
    ends = np.minimum(first, second), np.maximum(first, second)
    return np.column_stack([middle, np.abs(errors), *ends])


def turned_back(values: Array, totals: Array, inverse: Inverse) -> TurnedBack:
    """Rows whose weights on the means have these `totals`: 1 for a mean, and 0 for a difference.

    Quantiles go through a monotone function exactly. The error is by the delta method.
    """
    quantiles, errors = values[:, [0, 2, 3]], values[:, 1]
    name, text = inverse.name, inverse.side.factor.text
    of_law = f" The table's .law stays on the scale of {text}." * (name != text)
    if inverse.as_line is not None:
        a, b = inverse.as_line
        table = _with_sorted_ends((quantiles - b * totals[:, None]) / a, errors / a)
        return TurnedBack(table, f"On the scale of {name}.{of_law}")
    if np.allclose(totals, 1):
        turned = inverse(quantiles)
        with np.errstate(all="ignore"):
            table = _with_sorted_ends(turned, errors / inverse.slopes(turned[:, 0]))
        note = f"Turned back from {text}, so each figure is a median of {name}, and not its mean."
        return TurnedBack(table, note + of_law)
    if inverse.as_log is not None and np.allclose(totals, 0):
        a, _ = inverse.as_log
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = np.exp(quantiles / a)
            table = _with_sorted_ends(ratios, ratios[:, 0] * errors / a)
        return TurnedBack(table, f"The figures are ratios of medians of {name}.{of_law}", True)
    if inverse.as_log is not None:
        raise InputError(
            f"To be turned back from {text}, the contrasts' weights must all sum to 0, which gives "
            "ratios, or all sum to 1, which gives medians."
        )
    raise InputError(
        f"A difference of {text} is neither a difference nor a ratio of {name}, so it cannot be "
        'turned back. Leave out scale=, or compare the rows of means(..., scale="response").'
    )
