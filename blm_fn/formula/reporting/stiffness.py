"""Whether a smooth's basis is too small for its data."""

from __future__ import annotations

import math

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn._table import Table
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.smooths import Curve
from blm_fn.formula.language.specials import MOST_KNOTS

_BINDING = 0.75
"""A smooth that uses more than this share of its columns is limited by them."""

_ALIKE, _SURE = 0.2, 4.0
"""A correlation between neighbours' residuals that is worth a word, and its standard errors."""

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


def smooth_cautions(terms: Table, model: FormulaModel, posterior: AnyPosterior) -> list[str]:
    """The smooths that would bend more if they could."""
    curves = [curve for curve in model.encoder.curves if not curve.basis.is_full]
    dfs = dict(zip(terms.labels, terms.values[:, 1], strict=True))
    residuals = None
    if curves and not model.groups and (weights := model.weights()) is not None:
        line = model.encoder.line(posterior.trend.mean)
        residuals = (model.encoder.design.y - line) * np.sqrt(weights)
    cautions = []
    for curve in curves:
        if dfs[curve.name] > _BINDING * curve.basis.width:
            cautions.append(
                f"{curve.name} uses {dfs[curve.name]:.0f} of its {curve.basis.width} df, so it may "
                f"be too stiff. {_more_flexible(curve, 2)}; or, if it follows correlated errors, "
                "noise=AR1()."
            )
        elif (
            residuals is not None and curve.straight and _leaves_a_pattern(curve, model, residuals)
        ):
            serial = ", or correlated errors such as noise=AR1()" * (len(curve.straight) == 1)
            cautions.append(
                f"{curve.name} leaves a pattern in the residuals, so it is too stiff. "
                f"{_more_flexible(curve, 4)}{serial}."
            )
    return cautions
