"""Each row's law given the other rows, and the usual measures of its residual."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Labels, brief
from blm_fn.conjugate import Law
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.mixture import side_by_side
from blm_fn.engine import Deletion
from blm_fn.formula.checking.members import (
    FittedMembers,
    reweighted,
    unreliable,
    warn_of_reweighting,
)
from blm_fn.inputs import dates
from blm_fn.linalg.triangular import row_squares

_MOST_NAMED = 5


def label_text(label: Any) -> str:
    """A row's label, with each level of a MultiIndex. A date at midnight has no time."""
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    return label if isinstance(label, str) else dates.shown(label)


def label_words(label: Any) -> str:
    """A label as a sentence quotes it."""
    return brief(label) if isinstance(label, str) else label_text(label)


def rows_in_words(labels: Labels, places: Iterable[int], noun: str = "row") -> str:
    """Some rows by their labels, as in "rows 6 and 17". Labels that repeat get positions too."""
    chosen = list(places)
    words = [
        label_words(labels[place]) + f" (number {place} of those fitted)" * (not labels.is_unique)
        for place in chosen[:_MOST_NAMED]
    ]
    if len(chosen) > _MOST_NAMED:
        words.append(f"{len(chosen) - _MOST_NAMED:,} more")
    *others, last = words
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"


def reweighted_mixture(members: FittedMembers, laws: list[StudentT], weights: Array) -> Law:
    """The members' laws of the rows, each row with the weights that the other rows give them."""
    if len(members.weighted.weights) == 1:
        return laws[0]
    components = side_by_side(laws)
    with np.errstate(all="ignore"):
        without = reweighted(weights, components._logpdf(members.sites.y[:, None]))
    if len(doubtful := unreliable(weights, without)):
        warn_of_reweighting(rows_in_words(members.sites.labels, doubtful))
    return Mixture(components, without, 1.0)


def left_out_law(members: FittedMembers) -> Law:
    """Each row's law given the others, without its offset. A sole row's is NaN."""
    deletions, weights = members.affordable(len(members.sites.y))
    return reweighted_mixture(members, [each.law(lenient=True) for each in deletions], weights)


class Measures(NamedTuple):
    """What one member says of each row."""

    residual: Array  # y − Xθ − Zb
    leverage: Array
    influence: Array

    @classmethod
    def of(cls, deletion: Deletion) -> Measures:
        """The leverage is 1 − Pᵢᵢ/(R⁻¹)ᵢᵢ, which counts the effects as fitted.

        The influence is Cook's, δ′Aₙδ/(p·s²), where δ is the change in θₙ without the row. Under a
        prior or a penalty, p is the effective number of coefficients, tr(Aₙ⁻¹X′Σ⁻¹X).
        """
        residual = deletion.precision.without_effects(deletion.residuals[:, None])[:, 0]
        P = np.where(deletion.is_sole, np.nan, deletion.diagonal)
        leverage = 1 - np.nan_to_num(P) / deletion.rows.covariance.precision_diagonal()
        p = np.sum(deletion.loadings * deletion.solution.loadings(deletion.rows.X))
        unit, _ = deletion.noise_law()
        influence = (deletion.g / unit / P) ** 2 * row_squares(deletion.loadings) / p
        return cls(residual, leverage, influence)
