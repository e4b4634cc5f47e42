"""A table of means or differences, and its intervals, one by one or together."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy import special

from blm_fn._digits import aligned, decimals_for, rounded, tail_text
from blm_fn._record import Array, Mask, record
from blm_fn._table import Sheet, WrappedTable
from blm_fn.conjugate import Coefficients, Law
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture
from blm_fn.distributions.shifts import shifted
from blm_fn.distributions.simultaneous import Largest
from blm_fn.errors import ImproperError, guarded
from blm_fn.formula.reporting.report import errors_of

_DFS = np.geomspace(1, 1e4, 200)


class Estimands(NamedTuple):
    """Tθ + shift, where it is `estimable`, in some `families` of equal size."""

    labels: tuple[str, ...]
    T: Array
    shift: Array
    estimable: Mask
    families: int

    def law(self, coefficients: Coefficients, rows: Mask) -> Law:
        return shifted(coefficients.marginal(self.T[rows]), self.shift[rows])


class Question(NamedTuple):
    """What a table was made from."""

    combinations: Estimands
    coefficients: Coefficients
    least_tail: float
    quantity: str  # what each row is, for a picture
    null: float | None  # the value that means no difference, if the rows are differences


@record
class Means(WrappedTable):
    """What `means` and `differences` return: a table as `describe` gives, with a `law`.

    A row that cannot be estimated has NaN.
    """

    _asked: Question = attrs.field(eq=False, default=None)

    @cached_property
    @guarded
    def law(self) -> JointLaw:
        """The joint law of the rows that can be estimated, on the scale of the formula."""
        labels, T, shift, estimable, _ = self._asked.combinations
        if not estimable.any():
            raise ImproperError("None of these rows can be estimated, so they have no law.")
        rows = pd.DataFrame(T, list(labels), list(self._asked.coefficients.layout.labels))[
            estimable
        ]
        return shifted(self._asked.coefficients.joint_marginal(rows), shift[estimable])

    def _sheet(self) -> Sheet:
        decimals = aligned(decimals_for(error, median) for median, error in self.values[:, :2])
        rows = []
        for label, values, places in zip(self.labels, self.values, decimals, strict=True):
            if np.isnan(values[0]):
                cells = ["not estimable"]
            elif np.isnan(values[1]):
                cells = [f"{values[0]:.4g}, with no interval"]
            else:
                tails = (tail_text(tail, self._asked.least_tail) for tail in values[4:])
                cells = [*(rounded(value, places) for value in values[:4]), *tails]
            rows.append([label, *cells])
        return Sheet(["", *self.columns], rows)


def question_of(table: Means) -> Question:
    """What a table of means was made from."""
    return table._asked


def _like_a_t(law: Law) -> float:
    """The df of a t whose tails are as heavy as those of a typical one of some laws."""
    if isinstance(law, StudentT):
        return float(np.median(law.df))
    outer, inner = (np.diff(law.interval(level), axis=0)[0] for level in (0.99, 0.5))
    ratio = np.median(outer[inner > 0] / inner[inner > 0]) if inner.any() else 0.0
    ratios = special.stdtrit(_DFS, 0.995) / special.stdtrit(_DFS, 0.75)
    return float(np.interp(-ratio, -ratios, _DFS))


def _dispersion(law: JointLaw) -> Array:
    if not isinstance(law, JointMixture):
        return law.dispersion
    centre = law.weights @ [each.loc for each in law.components]
    within = (each.dispersion + np.outer(*[each.loc - centre] * 2) for each in law.components)
    return np.asarray(sum(weight * each for weight, each in zip(law.weights, within, strict=True)))


def _summaries(law: Law, level: float) -> Array:
    median = law.ppf(0.5) if isinstance(law, Mixture) else law.loc
    return np.column_stack([median, errors_of(law), *law.interval(level), law.tail(0)])


def summaries_of(
    combinations: Estimands, coefficients: Coefficients, level: float, simultaneous: bool
) -> Array:
    """Each row's median, error, interval and tail.

    If `simultaneous`, a family's intervals share the level at which they hold together. Where their
    joint law is not one t, that level is a t's with the same correlations and weight of tails.
    """
    values = np.full((len(combinations.T), 5), np.nan)
    if (rows := combinations.estimable).any():
        values[rows] = _summaries(combinations.law(coefficients, rows), level)
    families = np.repeat(np.arange(combinations.families), len(values) // combinations.families)
    for family in range(combinations.families if simultaneous else 0):
        if (rows := (families == family) & ~np.isnan(values[:, 1])).sum() > 1:
            law = combinations.law(coefficients, rows)
            joint = coefficients.joint_marginal(combinations.T[rows])
            largest = Largest.of(_dispersion(joint), _like_a_t(law))
            values[rows, 2:4] = np.transpose(law.interval(largest.level_for_each(level)))
            values[rows, 4] = largest.adjusted(values[rows, 4])
    return values
