"""Bases for smooth functions, in which the penalty on roughness is the sum of squared coefficients.

A basis is its `straight` columns, which the penalty leaves alone, and then its curved ones. Those
are made orthogonal to the constant and the straight columns in the rows fitted, and are scaled so
that coefficients of N(0, 1) give the function a variance of 1 there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.linalg import triangular

_ROWS_AT_ONCE = 2**13
_MOST_CANDIDATES = 2**14
"""The most distinct points among which the knots of a surface are chosen."""

_DECIMALS = 8
"""Decimals kept of standardised places and distances, so that rounding cannot choose the knots."""


class Cubic(NamedTuple):
    """Natural cubic splines. With f″ = Σcⱼhⱼ for hat functions h, ∫f″² = c′Mc; so take M^-½·h."""

    knots: Array
    spline: Callable[..., Array]

    @classmethod
    def on(cls, knots: Array) -> Cubic:
        from scipy.interpolate import BSpline

        gaps = np.diff(knots)
        beside = np.diag(gaps[1:-1] / 6, 1)
        M = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
        heights = triangular.solve(np.linalg.cholesky(M).T, np.eye(len(M)))
        bends = BSpline(np.r_[knots[0], knots, knots[-1]], np.pad(heights, ((1, 1), (0, 0))), 1)
        return cls(knots, bends.antiderivative(2))

    def __call__(self, places: Array) -> Array:
        """Evaluate the splines at `places`. Past the end knots they continue as straight lines."""
        x = places[:, 0]
        within = np.clip(x, self.knots[0], self.knots[-1])
        values = self.spline(within)
        if (outside := np.flatnonzero(x != within)).size:
            values[outside] += (x - within)[outside, None] * self.spline(within[outside], 1)
        return values


class Harmonics(NamedTuple):
    """Sines and cosines of a period. The harmonic of order j has ∫f″² ∝ j⁴."""

    period: float
    harmonics: int

    def __call__(self, places: Array) -> Array:
        orders = np.arange(1, self.harmonics + 1)
        angles = 2 * np.pi * (places / self.period % 1) * orders
        return np.asarray(np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(orders, 2) ** 2)


def _bending(places: Array, knots: Array) -> Array:
    """r²·log r."""
    squares = (places[:, :1] - knots[:, 0]) ** 2 + (places[:, 1:] - knots[:, 1]) ** 2
    return np.asarray(special.xlogy(squares, squares) / 2)


class ThinPlate(NamedTuple):
    """Σδⱼ·r²log r about some knots, with δ orthogonal to a plane. Its penalty is δ′Eδ."""

    knots: Array
    weights: Array

    @classmethod
    def on(cls, knots: Array) -> ThinPlate:
        plane = np.column_stack([np.ones(len(knots)), knots])
        allowed = np.linalg.qr(plane, mode="complete")[0][:, 3:]
        sizes, axes = np.linalg.eigh(allowed.T @ _bending(knots, knots) @ allowed)
        return cls(knots, allowed @ axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max())))

    def __call__(self, places: Array) -> Array:
        return _bending(places, self.knots) @ self.weights


def _spread_out(points: Array, count: int) -> Array:
    """Some of the points, each as far as can be from those before it."""
    points = points[:: math.ceil(len(points) / _MOST_CANDIDATES)]
    distances = np.hypot(*points.T)
    chosen = []
    for j in range(count):
        chosen.append(points[np.argmax(distances.round(_DECIMALS // 2))])
        latest = np.hypot(*(points - chosen[-1]).T)
        distances = np.minimum(distances, latest) if j else latest
    return np.array(chosen)


class SplineBasis(NamedTuple):
    """The columns of a smooth, as a function of (n, 1 or 2) places."""

    centre: Array
    unit: Array
    straight: int
    curves: Cubic | Harmonics | ThinPlate
    projection: Array  # of the curves on the constant and the straight columns
    size: float
    is_full: bool  # whether more knots could add nothing

    @property
    def width(self) -> int:
        return self.straight + int(self.projection.shape[1])

    def __call__(self, places: Array) -> Array:
        standard = (places - self.centre) / self.unit
        lines = standard[:, : self.straight]
        curves = self.curves(standard) - self.projection[0] - lines @ self.projection[1:]
        return np.hstack([lines * self.unit[: self.straight], curves / self.size])


def _centred(basis: SplineBasis, standard: Array) -> SplineBasis:
    """The basis with its projection and size set, from the QR of [1, straight columns, curves]."""
    free = 1 + basis.straight
    step = max(len(standard) // 2**17, 1)  # the size and the slopes need only a sample
    sample = standard[::step]
    columns = np.column_stack([np.ones(len(sample)), sample[:, : free - 1], basis.curves(sample)])
    R = triangular.triangularize(columns)
    projection = triangular.solve(R[:free, :free], R[:free, free:])
    if step > 1:  # but the mean is exact, and the straight columns have none
        starts = range(0, len(standard), _ROWS_AT_ONCE)
        sums = (basis.curves(standard[i : i + _ROWS_AT_ONCE]).sum(axis=0) for i in starts)
        projection[0] = sum(sums) / len(standard)
    size = float(np.linalg.norm(R[free:, free:])) / math.sqrt(len(sample))
    return basis._replace(projection=projection, size=size or 1.0)


def distinct_places(places: Array, period: float | None) -> Array:
    """The distinct places in rising order. With a period, they are fractions of the period."""
    if period is not None:
        return np.unique((places / period % 1).round(_DECIMALS) % 1)[:, None]
    if places.shape[1] == 1:
        return np.unique(places)[:, None]
    return np.unique(np.ascontiguousarray(places).view(complex)).view(float).reshape(-1, 2)


def basis_for(
    places: Array, distinct: Array, k: int, period: float | None, isotropic: bool = False
) -> SplineBasis:
    """A basis with about k columns, or as many as the `distinct` places allow.

    Each variable is in units of its own sd; or, if `isotropic`, both are in those of the larger.
    """
    centre = places.mean(axis=0)
    unit = places.std(axis=0)
    if isotropic:
        unit[:] = unit.max()
    count = min(k, len(distinct))
    curves: Cubic | Harmonics | ThinPlate
    if period is not None:
        curves = Harmonics(period / unit[0], count // 2)
    elif places.shape[1] == 1:
        ranks = np.linspace(0, len(distinct) - 1, count)
        knots = np.interp(ranks, np.arange(len(distinct)), distinct[:, 0])
        curves = Cubic.on(np.unique((knots - centre) / unit))
    else:
        curves = ThinPlate.on(_spread_out((distinct - centre) / unit, count))
    straight = places.shape[1] if period is None else 0
    basis = SplineBasis(
        centre, unit, straight, curves, np.zeros((0, 0)), 1.0, count == len(distinct)
    )
    return _centred(basis, (places - centre) / unit)
