"""A fit's variance components and the other parameters of its Σ, in the units of y."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._table import Table
from blm_fn.conjugate import Weighted, weighted_of
from blm_fn.formula.fitting.route import AnyPosterior, Route
from blm_fn.learning.units import SIGMA
from blm_fn.noise.arguments import values_of
from blm_fn.structures import in_noise_units, shown


class Part(NamedTuple):
    """An sd, a correlation or another parameter, with its 95% interval if it has one."""

    estimate: float
    lower: float = math.nan
    upper: float = math.nan
    mark: str = ""  # why it has none, unless it was tuned


def _noise_sd(weighted: Weighted[Any], is_robust: bool) -> Part:
    """The estimate is the classical one, where there is one."""
    scales, dfs = weighted.members.cores.noise_laws()
    if is_robust:  # its interval would rest on equal, normal errors
        return Part(float(scales[0]))
    if not (np.isfinite(dfs).all() or SIGMA in weighted.shown_parameters()):
        return Part(float(scales[0]), mark="(known)")
    if (law := weighted.learnt.noise_sd) is not None:
        return Part(*law.ppf([0.5, 0.025, 0.975]).tolist())
    variance = weighted.noise_variance()
    middle = scales[0] if len(scales) == 1 else math.sqrt(variance.ppf(0.5))
    lower, upper = np.sqrt(variance.interval())
    return Part(float(middle), float(lower), float(upper))


def variation_parts(route: Route, posterior: AnyPosterior, is_robust: bool) -> dict[str, Part]:
    """Each parameter but the smooths' penalties, and then the noise's sd."""
    weighted = weighted_of(posterior)
    laws = weighted.shown_parameters()
    unit = float(weighted.weights @ weighted.members.cores.noise_laws().scales)
    values = route.values(posterior, unit)
    tuned = {in_noise_units(name) or name for name, _ in route.tuned}
    elsewhere = {SIGMA, *route.reading.shrink}
    parts = {}
    for name in (name for name in shown(values | laws) if name not in elsewhere):
        if name in laws:
            lower, upper = laws[name].interval()
            parts[name] = Part(float(laws[name].ppf(0.5)), float(lower), float(upper))
        else:
            parts[name] = Part(float(values[name]), mark="" if name in tuned else "(held)")
    # Where each stratum or occasion has an sd, the noise's is only their geometric mean.
    has_strata = any(map(in_noise_units, values_of(route.learnt_noise(posterior))))
    if not (route.has_known_errors or has_strata):
        parts["sd(noise)"] = _noise_sd(weighted, is_robust)
    return parts


def variation_table(parts: Mapping[str, Part], remarks: list[str]) -> Table:
    """`Fit.variation`."""
    values = np.array([[part.estimate, part.lower, part.upper] for part in parts.values()])
    return Table(
        tuple(parts), ("estimate", "lower", "upper"), values.reshape(-1, 3), tuple(remarks)
    )
