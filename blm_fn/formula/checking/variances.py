"""The check for unequal variances.

The residuals' sizes are ranked, so that heavy tails raise no alarm (Fligner and Killeen). They are
tested against each column, the fitted values, and each row's weight c in each coefficient. If z is
the standardized residual, a coefficient's variance is truly 1 + Σc²(z² − 1) times the model's.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.formula.checking.cases import FEWEST_DF, MOST_ROWS, TOO_NARROW, Case, Finding
from blm_fn.formula.checking.rows import label_words
from blm_fn.inputs.columns import Column
from blm_fn.inputs.levels import read_levels
from blm_fn.noise.arguments import columns_wanted, is_independent

_OF_COLUMNS, _OF_WEIGHTS = 0.006, 0.016
"""The chances of each test's false alarm, before the size of the fault is asked for too."""

_HINT = 0.05
_UNEQUAL = 1.8
"""The ratio of sds that is worth a note, even if no coefficient's interval suffers."""

_FAR = 6.0
"""A stray row counts as if it were no further out, so that one mistake cannot decide."""

_MOST_LEVELS, _FEWEST_IN_A_LEVEL = 12, 4


class _Pattern(NamedTuple):
    """One way in which the spread may vary."""

    tail: float
    ratio: float = 1.0  # of the largest sd to the smallest
    where: str = ""
    column: str | None = None  # that a Spread would take
    rises_with_mean: bool = False
    is_in_bands: bool = False  # whether it rises and falls along the column


def _ranks(values: Array) -> Array:
    """Mid-ranks, between 0 and 1."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[codes] / len(values))


def _standard(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return np.asarray(centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), 1e-300))


class _Sizes(NamedTuple):
    """The residuals' sizes, and their standardized normal scores."""

    sizes: Array
    scores: Array

    def tails_along(self, values: Array) -> Array:
        """For each of some columns, the chance of so high a correlation with the sizes.

        Over permutations it is skewed, and is taken as a gamma with its first three moments.
        """
        n = len(values)
        standard = _standard(values)
        z = self.scores @ standard / np.sqrt(n - 1)
        skew = np.mean(self.scores**3) * np.mean(standard**3, axis=0) * np.sqrt(n - 1) / (n - 2)
        shape = 4 / np.maximum(skew, 0.01) ** 2
        return np.asarray(special.gammaincc(shape, np.maximum(shape + z * np.sqrt(shape), 0.0)))

    def along(self, values: Array, name: str, column: str | None) -> _Pattern:
        """From the lowest third of some values to the highest."""
        ranks = _ranks(values)
        low, high = np.quantile(ranks, [1 / 3, 2 / 3])
        ratio = self.sizes[ranks >= high].mean() / self.sizes[ranks <= low].mean()
        ends = ("high", "low") if ratio > 1 else ("low", "high")
        where = f"at {ends[0]} {name} as at {ends[1]}"
        tail = 2 * self.tails_along(np.column_stack([ranks, -ranks])).min()
        is_mean = column is None and ratio > 1
        return _Pattern(float(tail), max(ratio, 1 / ratio), where, column, is_mean)

    def among(self, levels: tuple[object, ...], codes: Indices, name: str) -> _Pattern:
        counts = np.bincount(codes)
        if len(sizeable := np.flatnonzero(counts >= _FEWEST_IN_A_LEVEL)) < 2:
            return _Pattern(1.0)
        members = np.equal.outer(codes, sizeable).astype(float)
        tail = 2 * len(sizeable) * self.tails_along(np.hstack([members, -members])).min()
        means = np.bincount(codes, self.sizes)[sizeable] / counts[sizeable]
        most, least = (
            label_words(levels[sizeable[pick(means)]]) for pick in (np.argmax, np.argmin)
        )
        where = f"where {name} is {most} as where it is {least}"
        return _Pattern(float(tail), means.max() / means.min(), where, name)

    def in_bands(self, values: Array, name: str) -> _Pattern:
        """Among the quarters of some values."""
        codes = np.unique((4 * _ranks(values)).astype(int), return_inverse=True)[1]
        found = self.among(tuple(range(4)), codes, name)
        return found._replace(where=f"in one range of {name} as in another", is_in_bands=True)

    def by_column(self, column: Column, name: str) -> _Pattern | None:
        if column.kind == "number" and len(np.unique(column.values)) > 2:
            return self.along(column.floats(), name, name)
        if column.kind in ("date", "duration"):
            return None
        levels, codes = read_levels(column, name)
        return self.among(tuple(levels), codes, name) if len(levels) <= _MOST_LEVELS else None


def _patterns(case: Case, rows: Indices, sizes: _Sizes) -> Iterator[_Pattern | None]:
    in_smooths = {
        each.column for curve in case.model.encoder.curves for each in curve.smooth.places
    }
    for name, column in case.columns.items():
        yield sizes.by_column(column.rows(rows), name)
        if name in in_smooths and column.kind == "number":
            yield sizes.in_bands(column.floats()[rows], name)
    if len(case.columns) > 1 or case.model.encoder.curves:
        fitted = (case.model.sites.y - case.deletion.residuals)[rows]
        yield sizes.along(fitted, "fitted values", None)


def _residuals(case: Case) -> tuple[Indices, Array]:
    """Some rows and their standardized residuals. Stray rows may only be noisier, so they count."""
    peeled = case.peeled
    z = peeled.standardized(case.sample)
    if case.n > MOST_ROWS or not peeled.rows:
        return case.sample, z
    strays = np.array(peeled.rows)
    are_usual = case.deletion.leverage_odds[strays] < 1  # or else the row is in a place of its own
    distances = np.clip(peeled.distances(), -_FAR, _FAR)
    return np.r_[case.sample, strays[are_usual]], np.r_[z, distances[are_usual]]


def _spread_for(case: Case, pattern: _Pattern, name: str) -> str:
    has_it = any(each.name == name for each in columns_wanted(case.model.noise))
    in_bands = f"a Spread of a column that cuts {name} into bands"
    if pattern.is_in_bands:
        return in_bands
    if not has_it or case.columns[name].kind != "number":
        return f'noise=Spread("{name}")'
    return f"power=True in the Spread, or {in_bands}"


def _remedy(case: Case, pattern: _Pattern | None, is_narrow: bool) -> str:
    remedies = ["formula.robust(fit)"] * (case.can_be_robust and is_narrow)
    if pattern is not None and pattern.rises_with_mean and case.can_take_logs:
        remedies.append(f"{case.log_of_response} on the left")
    elif pattern is not None and pattern.column is not None:
        remedies.append(_spread_for(case, pattern, pattern.column))
    else:
        remedies.append("noise=Spread(...) of a column that follows the spread")
    return f"Use {', or '.join(remedies)}."


def unequal_variances(case: Case) -> Finding | None:
    """A spread that varies enough to matter, to a coefficient's interval or to a new row's."""
    if case.is_robust or case.peeled.df < FEWEST_DF:
        return None
    rows, z = _residuals(case)
    sizes = _Sizes(np.abs(z), _standard(special.ndtri((1 + _ranks(np.abs(z))) / 2) ** 2))
    patterns = [each for each in _patterns(case, rows, sizes) if each is not None]
    precisions = case.deletion.rows.covariance.precision_diagonal()[rows]
    weights = (case.deletion.loadings[rows] @ case.unit_directions) ** 2 / precisions[:, None]
    weights *= np.count_nonzero(case.peeled.has_residual) / len(z)
    widenings = np.sqrt(np.maximum(1 + (z**2 / np.mean(z**2) - 1) @ weights, 0.0))
    varying = np.ptp(weights, axis=0) > 1e-6 * weights.max(axis=0, initial=0.0)
    tails = np.where(varying, sizes.tails_along(np.sqrt(weights)), 1.0)

    sure = (each for each in patterns if each.tail < _OF_COLUMNS / len(patterns))
    pattern = min(sure, key=lambda each: each.tail, default=None)
    are_sure = (tails * np.count_nonzero(varying) < _OF_WEIGHTS) & varying
    widenings = np.where(are_sure | (pattern is not None), widenings, 0.0)
    is_narrow = is_independent(case.model.noise) and bool(widenings.max(initial=0.0) > TOO_NARROW)
    if is_narrow:
        name = list(case.coefficients)[np.argmax(widenings)]
        words = f"so the interval of {name} should be about {widenings.max():.1f} times as wide"
    elif pattern is not None and pattern.ratio > _UNEQUAL:
        times = f"{pattern.ratio:.1f}" if np.isfinite(pattern.ratio) else "many"
        words = f"{times} times as large {pattern.where}"
    else:
        return None
    if pattern is None:  # the likeliest column will do for a remedy
        hints = (each for each in patterns if each.tail < _HINT)
        pattern = min(hints, key=lambda each: each.tail, default=None)
    return Finding(
        f"The residuals' spread is unequal, {words}. {_remedy(case, pattern, is_narrow)}"
    )
