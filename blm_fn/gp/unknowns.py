"""A kernel's parameters and the nugget, with bounds, starts and priors that follow the sites."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from blm_fn._record import Array, Mask
from blm_fn.engine import State
from blm_fn.errors import InputError
from blm_fn.gp import angles
from blm_fn.gp.kernels import Kernel, Product, Scaled, Setting, Sum
from blm_fn.gp.process import Observations, Prior
from blm_fn.gp.rotated import Rotated
from blm_fn.structures.parameters import LinePrior, Name, Parameter, Range, held, log_normal

_PERIODOGRAM_POINTS, _PERIODOGRAM_FREQUENCIES = 2000, 20_000
_LEAST_NUGGET, _LIKELY_NUGGET = 1e-8, 0.02


def _gaps_and_extent(points: Array) -> tuple[Array, float]:
    """Each distinct point's distance from the nearest other, and the diagonal of their box."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return np.ones(1), 1.0  # the evidence does not depend on a length along this axis
    nearest = KDTree(distinct).query(distinct, k=2)[0][:, 1]
    if not nearest.min() > 0:
        raise InputError("locations are so close together that their distances underflow: rescale.")
    return nearest, float(np.linalg.norm(np.ptp(distinct, axis=0)))


def _likely_periods(x: Array, r: Array, shortest: float) -> list[float]:
    """The highest peaks of the periodogram, and twice the best in case that is a harmonic."""
    x = x[:_PERIODOGRAM_POINTS] - x.min()
    r = r[:_PERIODOGRAM_POINTS]
    if (extent := np.ptp(x)) == 0:
        return [1.0]
    r = r - np.polyval(np.polyfit(x / extent, r, 1), x / extent)
    cycles = np.arange(1, min(extent / shortest, _PERIODOGRAM_FREQUENCIES / 10), 0.1)
    power = np.array([abs(np.sum(r * np.exp(2j * np.pi * f / extent * x))) for f in cycles])
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    best = (extent / cycles[peaks[np.argsort(-power[peaks])[:3]]]).tolist() or [extent]
    return [*best, 2 * best[0]]


def _range(
    setting: Setting, sites: Observations, r: Array, unit: float
) -> tuple[Any, Any, LinePrior]:
    """A setting's bounds, starts and prior. `unit` is a likely scale."""
    if setting.kind == "scale":
        return (1e-8 * unit, 1e8 * unit), (unit, unit / 30), log_normal(unit / 2, 2.5)
    if setting.kind == "roughness":
        return (0.02, 100.0), (0.5, 1.5), log_normal(1.0, 1.0)
    points = sites.locations[:, setting.along]
    gaps, extent = _gaps_and_extent(points)
    if setting.kind == "period":
        # On a grid, a period under two steps is an alias. Uneven points can tell far shorter ones.
        shortest = 2 * float(np.quantile(gaps, 0.05))
        axis = points[:, np.argmax(np.ptp(points, axis=0))]
        longest = 4 * extent
        prior = LinePrior(Range(shortest, longest), -math.log(longest / shortest) / 2, 2.0)
        return (shortest, longest), (setting.value, *_likely_periods(axis, r, shortest)), prior
    spacing = float(np.median(gaps))
    n = len(points)
    dimension = len(setting.space)
    reach = extent
    if (
        setting.axis is not None and len(setting.along) == 1
    ):  # along one axis of many, points are closer than in space
        spacing = max(spacing, extent / n ** (1 / dimension) / 4)
        reach = extent * math.sqrt(dimension)
    # The median is between the sites' spacing and their extent, and both are within 2 sds.
    prior = log_normal(spacing ** (1 / 3) * reach ** (2 / 3), 1 + math.log(reach / spacing) / 6)
    return (spacing / 100, 1e3 * extent), (*np.geomspace(spacing, extent, 5), 20 * extent), prior


def _ranged(
    parameter: Parameter, setting: Setting, unit: float, sites: Observations, r: Array
) -> Parameter:
    if setting.kind == "angle":
        return angles.with_range(parameter)
    bounds, starts, prior = _range(setting, sites, r, unit)
    null = 0.0 if setting.kind == "scale" else math.nan
    return parameter._replace(bounds=bounds, starts=starts, prior=prior, null=null)


def _ranged_nugget(nugget: Parameter, unit: float) -> Parameter:
    least = unit * _LEAST_NUGGET
    likely = unit * _LIKELY_NUGGET
    return nugget._replace(
        bounds=(least, unit * 1e6),
        starts=(likely / 200, likely, 25 * likely, 300 * likely),
        prior=LinePrior(Range(least), math.log(likely), 3.0),
        null=least,
    )


def _likely_scales(kernel: Kernel, free: Mask, trend: State, r: Array, dimension: int) -> Array:
    """For each setting, the value at which its own term would hold all of the likely variance.

    A prior on λ says what that variance is in units of 1/λ. Otherwise the terms whose scales are
    not free set the units.
    """
    settings = kernel._parameters()
    ledger = trend.ledger
    values = np.array([each.value for each in settings])
    precision = ledger.noise_precision or (trend.alpha / ledger.beta if ledger.beta else 0.0)
    scales = np.array([each.kind == "scale" for each in settings]) & free[:-1]
    anchored = kernel._variances(iter(np.where(scales, 0.0, values))) or kernel._variance()
    variance = precision * float(np.mean(r**2)) or anchored
    origin = np.zeros((1, dimension))
    shares = np.ravel(kernel._gradients(origin, origin)[1])
    return np.asarray(values * variance / np.where(scales, shares, 1.0))


def _overall_scale(kernel: Kernel, free: Mask) -> int | None:
    """A free parameter that, with other free ones, can rescale the whole kernel."""
    if isinstance(kernel, Scaled | Rotated):
        if free[0] and isinstance(kernel, Scaled):
            return 0
        inner = _overall_scale(kernel.kernel, free[1:])
        return None if inner is None else inner + 1
    if not isinstance(kernel, Sum | Product):
        return None
    firsts = np.cumsum([0, *(len(part._parameters()) for part in kernel.parts)])
    found = [
        int(first) + inner
        for part, first in zip(kernel.parts, firsts, strict=False)
        if (inner := _overall_scale(part, free[first:])) is not None
    ]
    enough = len(kernel.parts) if isinstance(kernel, Sum) else 1
    return found[0] if len(found) >= enough else None


def _listed(prior: Prior) -> list[Parameter]:
    """The parameters by name, as yet with no range."""
    parameters = []
    nugget = Setting("nugget", "nugget", None, prior.nugget / prior.kernel._variance())
    for each in (*prior.kernel._parameters(), nugget):
        text = each.path if each.axis is None else f"{each.path}[{each.axis}]"
        name = Name(each.kind, owner=each.path, text=text)
        aliases = frozenset([each.path, each.path.rpartition(".")[2]])
        parameters.append(Parameter(name, aliases, each.value, (0.0, math.inf), ()))
    return parameters


def free_mask(
    prior: Prior, trend: State, sites: Observations, fixed: str | Iterable[str], relative: bool
) -> Mask:
    """Which of the kernel's parameters and the nugget are to be learnt."""
    free = ~np.array(held(fixed, _listed(prior)))
    free[:-1] &= ~angles.idle(prior.kernel._parameters())
    # When only λ sets the units of Σ, rescaling all of it changes nothing: hold one scale.
    unitless = trend.ledger.noise_precision is None and not sites.measurement_variance.any()
    if relative and unitless and trend.ledger.flat == trend.p and (free[-1] or prior.nugget == 0):
        redundant = _overall_scale(prior.kernel, free)
        if redundant is not None and trend.ledger.beta == 0:
            free[redundant] = False
    return free


def free_parameters(
    prior: Prior, trend: State, sites: Observations, r: Array, free: Mask, relative: bool
) -> list[Parameter]:
    """The parameters to be learnt. `r` holds rough residuals."""
    units = _likely_scales(prior.kernel, free, trend, r, sites.locations.shape[1])
    *of_kernel, nugget = _listed(prior)
    each = itertools.compress(zip(of_kernel, prior.kernel._parameters(), units, strict=True), free)
    parameters = [_ranged(*one, sites, r) for one in each]
    if free[-1]:
        parameters.append(_ranged_nugget(nugget, 1.0 if relative else prior.kernel._variance()))
    return parameters
