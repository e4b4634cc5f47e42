"""Log densities whose textbook forms cancel when the degrees of freedom are many."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from blm_fn._record import Array

LOG_2PI = math.log(2 * math.pi)
_STIRLING_FROM = 20.0


def _stirling_remainder(a: Any) -> Any:
    """log Γ(a) − (a − ½)log a + a − ½log 2π, to 1e-17 for a ≥ 20."""
    s = (1 / a) ** 2
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / a


def _stirling_ratio(a: Any, h: Any, functions: Any) -> Any:
    leading = (a - 0.5) * functions.log1p(h / a) + h * (functions.log(a + h) - 1)
    return leading + (_stirling_remainder(a + h) - _stirling_remainder(a))


def log_gamma_ratio(a: Any, h: Any) -> Any:
    """log Γ(a + h) − log Γ(a), for a > 0 and h ≥ 0: numbers or arrays."""
    if isinstance(a, float) and isinstance(h, float):
        if a >= _STIRLING_FROM:
            return _stirling_ratio(a, h, math)
        return math.lgamma(a + h) - math.lgamma(a)
    small = np.minimum(a, _STIRLING_FROM)
    large = np.maximum(a, _STIRLING_FROM)
    direct = special.gammaln(small + h) - special.gammaln(small)
    return np.where(np.less(a, _STIRLING_FROM), direct, _stirling_ratio(large, h, np))


def student_logpdf(distance: Array, df: Array | float, dimension: int = 1) -> Array:
    """The log density of the standard t, or normal if df is inf, at a distance from its centre."""
    with np.errstate(over="ignore", divide="ignore"):
        if np.all(np.isinf(df)):
            return -(dimension * LOG_2PI + distance**2) / 2
        ratio = np.abs(distance) / np.sqrt(df)
        log_kernel = np.where(ratio < 1e100, np.log1p(ratio**2), 2 * np.log(ratio))
    constant = log_gamma_ratio(df / 2, dimension / 2) - dimension / 2 * np.log(df * np.pi)
    result: Array = constant - (df + dimension) / 2 * log_kernel
    return result


def gamma_logpdf(x: Array, shape: Any) -> Array:
    """The log density of Gamma(shape, rate 1) at x ≥ 0."""
    direct = special.xlogy(shape - 1, x) - x - special.gammaln(shape)
    excess = (x - shape) / shape
    log_ratio = np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log(x / shape))
    peak = -(LOG_2PI + np.log(shape)) / 2 - _stirling_remainder(np.asarray(shape))
    stirling = (shape - 1) * log_ratio - shape * excess + peak
    density: Array = np.where(shape < _STIRLING_FROM, direct, stirling)
    return density


FAR_TAIL = 1e50
"""From here on, the t's tail is its leading power of z to rounding, and scipy's z² may overflow.
Only a t with few degrees of freedom has any probability left there."""


def log_tail_coefficient(df: Array) -> Array:
    """log c, where P(Z > z) → c·z^(−df) for the standard t."""
    coefficient: Array = (df / 2 - 1) * np.log(df) - special.betaln(df / 2, 0.5)
    return coefficient
