"""Whether a smooth's basis is too small for its data."""

from __future__ import annotations

import math

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.formula.checking.cases import Case, Finding
from blm_fn.formula.fitting.model import FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.smooths import Curve
from blm_fn.formula.language.specials import MOST_KNOTS
from blm_fn.linalg.splines import Cubic
from blm_fn.noise.arguments import is_independent

_BINDING = 0.75
"""A smooth that uses more than this share of its columns is limited by them."""

_ALIKE, _SURE = 0.2, 4.0
"""A correlation between neighbours' residuals that is worth a word, and its standard errors."""

_BEYOND = 0.05
"""A share of the knots' range, and of the rows, that is worth a note."""

_MOST_ROWS = 2**16
_FEWEST_PLACES = 3
"""Distinct places, below which there are no neighbours to compare."""
_OBLONG = 2.0
"""The ratio of a surface's two sds past which their units matter."""


def _nearest_pairs(places: Array) -> tuple[Indices, Indices]:
    """Each of some distinct places with the next, or on a surface with the nearest."""
    if places.shape[1] == 1:
        return np.arange(len(places) - 1), np.arange(1, len(places))
    from scipy.spatial import KDTree

    standard = places / places.std(axis=0)
    return np.arange(len(places)), KDTree(standard).query(standard, k=2)[1][:, 1]


def _leaves_a_pattern(curve: Curve, model: FormulaModel, residuals: Array) -> bool:
    """A wave that is too short for the basis takes no df, and stays in the residuals."""
    design = model.encoder.design
    step = len(residuals) // _MOST_ROWS + 1
    x = matrix_of(design).values[::step, list(map(design.names.index, curve.straight))]
    rows = np.flatnonzero(x.any(axis=1))  # those of its own level
    places, codes, counts = np.unique(x[rows], axis=0, return_inverse=True, return_counts=True)
    if len(places) < _FEWEST_PLACES or not np.ptp(places, axis=0).all():
        return False
    sums = np.bincount(codes.ravel(), residuals[::step][rows]) / np.sqrt(counts)
    first, second = _nearest_pairs(places)
    independent = len(sums) / places.shape[1]  # on a surface, most pairs are counted twice
    least = max(_ALIKE, _SURE / math.sqrt(independent + 1))
    return bool(sums[first] @ sums[second] > least * (sums @ sums))


def _more_flexible(curve: Curve, times: int) -> str:
    """The remedy for a smooth that is too stiff."""
    more_knots = f"k={min(times * curve.smooth.k, MOST_KNOTS)}"
    spreads = curve.basis.unit
    if spreads.max() <= _OBLONG * spreads.min():
        return f"Try {more_knots}"
    return f"If its variables have the same unit, write isotropic=True. Otherwise try {more_knots}"


def _share_beyond_knots(curve: Curve) -> float:
    """The share of a smooth's rows outside its knots, where only `formula.update` can put any."""
    basis = curve.basis
    if not isinstance(basis.curves, Cubic) or not len(curve.places):
        return 0.0
    standard = (curve.places[:, 0] - basis.centre[0]) / basis.unit[0]
    first, last = basis.curves.knots[[0, -1]]
    margin = _BEYOND * (last - first)
    return float(np.mean((standard < first - margin) | (standard > last + margin)))


def stiff_smooth(case: Case) -> Finding | None:
    """The first smooth that would bend more if it could."""
    model = case.model
    for curve in model.encoder.curves:
        if (share := _share_beyond_knots(curve)) > _BEYOND:
            return Finding(
                f"{curve.name} keeps the knots of the first fit, and can only be straight over the "
                f"{share:.0%} of the rows that lie beyond them. Fit all the rows afresh."
            )
    curves = [curve for curve in model.encoder.curves if not curve.basis.is_full]
    dfs = dict(zip(case.terms.labels, case.terms.values[:, 1], strict=True))
    could_be_serial = is_independent(model.noise)
    residuals = None
    if curves and not model.groups and (weights := model.weights()) is not None:
        line = model.encoder.line(case.posterior.trend.mean)
        residuals = (model.encoder.design.y - line) * np.sqrt(weights)
    for curve in curves:
        if dfs[curve.name] > _BINDING * curve.basis.width:
            serial = "; or, if it follows correlated errors, noise=AR1()" * could_be_serial
            return Finding(
                f"{curve.name} uses {dfs[curve.name]:.0f} of its {curve.basis.width} df, so it may "
                f"be too stiff. {_more_flexible(curve, 2)}{serial}."
            )
        if residuals is not None and curve.straight and _leaves_a_pattern(curve, model, residuals):
            serial = ", or correlated errors such as noise=AR1()" * (len(curve.straight) == 1)
            return Finding(
                f"{curve.name} leaves a pattern in the residuals, so it is too stiff. "
                f"{_more_flexible(curve, 4)}{serial}."
            )
    return None
