"""Whether a smooth's basis is too small for its data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from blm_fn._record import Array
from blm_fn._table import Table
from blm_fn.extra.formula.design import matrix_of
from blm_fn.extra.formula.route import Route
from blm_fn.extra.formula.smooths import Curve

_BINDING = 0.75
"""A smooth that uses more than this share of its columns is limited by them."""

_ALIKE, _SURE = 0.2, 4.0
"""A correlation between neighbours' residuals that is worth a word, and its standard errors."""

_MOST_ROWS = 2**16


def _leaves_a_pattern(curve: Curve, route: Route, residuals: Array) -> bool:
    """A wave that is too short for the basis takes no df, and stays in the residuals."""
    design = route.reading.design
    step = len(residuals) // _MOST_ROWS + 1
    x = matrix_of(design).values[::step, design.names.index(curve.straight[0])]
    rows = np.flatnonzero(x)  # those of its own level
    _, places, counts = np.unique(x[rows], return_inverse=True, return_counts=True)
    sums = np.bincount(places, residuals[::step][rows]) / np.sqrt(counts)
    least = max(_ALIKE, _SURE / math.sqrt(len(sums) + 1))
    return bool(sums[1:] @ sums[:-1] > least * (sums @ sums))


def smooth_cautions(terms: Table, route: Route, posterior: Any) -> list[str]:
    """The smooths that would bend more if they could."""
    curves = [curve for curve in route.reading.curves if not curve.basis.is_full]
    dfs = dict(zip(terms.labels, terms.values[:, 1], strict=True))
    residuals = None
    if curves and not route.groups and (weights := route.weights(posterior)) is not None:
        line = route.reading.line(posterior.trend.mean)
        residuals = (route.reading.design.y - line) * np.sqrt(weights)
    cautions = []
    for curve in curves:
        k = curve.smooth.k
        if dfs[curve.name] > _BINDING * curve.basis.width:
            cautions.append(
                f"{curve.name} uses {dfs[curve.name]:.0f} of its {curve.basis.width} df, so it may "
                f"be too stiff. Try k={2 * k}; or, if it follows correlated errors, noise=AR1()."
            )
        elif (
            residuals is not None
            and len(curve.straight) == 1
            and _leaves_a_pattern(curve, route, residuals)
        ):
            cautions.append(
                f"{curve.name} leaves a pattern in the residuals. Try k={4 * k}, or correlated "
                "errors such as noise=AR1()."
            )
    return cautions
