"""A fit's variance components and the other parameters of its Σ, in the units of y."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn._table import Table
from blm_fn.conjugate import Weighted, weighted_of
from blm_fn.formula.fitting.encoder import with_standard_errors
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.learning.units import SIGMA
from blm_fn.linalg.triangular import row_squares
from blm_fn.noise.arguments import remarks_on, values_of
from blm_fn.structures import Name
from blm_fn.structures.parameters import in_units, plain_name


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


def variation_parts(
    model: FormulaModel, posterior: AnyPosterior, is_robust: bool
) -> dict[Name, Part]:
    """Each parameter but the smooths' penalties, and then the noise's sd."""
    weighted = weighted_of(posterior)
    laws = weighted.shown_parameters()
    unit = float(weighted.weights @ weighted.members.cores.noise_laws().scales)
    tuned = {name.in_report for name, _ in model.tuned}
    values = in_units(model.variation(posterior), unit)
    elsewhere = {SIGMA, *model.encoder.shrink, *values}
    # An average that was given as the prior has parameters that the model does not know.
    values |= {plain_name(name): math.nan for name in laws if name not in elsewhere}
    parts = {}
    for name, value in values.items():
        if name in laws:
            lower, upper = laws[name].interval()
            parts[name] = Part(float(laws[name].ppf(0.5)), float(lower), float(upper))
        else:
            parts[name] = Part(float(value), mark="" if name in tuned else "(held)")
    # Where each stratum or occasion has an sd, the noise's is only their geometric mean.
    has_strata = any(name.is_ratio for name in values_of(model.learnt_noise(posterior)))
    if not (model.has_known_errors or has_strata):
        parts[Name("sd", "noise")] = _noise_sd(weighted, is_robust)
    return parts


def variation_table(parts: Mapping[Name, Part], remarks: list[str]) -> Table:
    """`Fit.variation`."""
    values = np.array([[part.estimate, part.lower, part.upper] for part in parts.values()])
    return Table(
        tuple(map(str, parts)),
        ("estimate", "lower", "upper"),
        values.reshape(-1, 3),
        tuple(remarks),
    )


def variation_remarks(model: FormulaModel, posterior: AnyPosterior) -> list[str]:
    """What a reader needs to know to read the parameters."""
    remarks = remarks_on(model.learnt_noise(posterior))
    if (se := model.encoder.se) is None:
        return remarks
    scaled = " Any sds of the noise multiply them." * (
        model.noise != with_standard_errors(None, se)
    )
    of_effects = " An effect's sd is τ, the heterogeneity." * bool(model.groups)
    return [f"The standard errors in {se} are known.{scaled}{of_effects}", *remarks[1:]]


def _typical_variance(X: Array, weights: Array) -> float:
    """(n − p)/tr P, as Higgins and Thompson's I² has it for one mean."""
    leverages = row_squares(np.linalg.qr(X * np.sqrt(weights)[:, None])[0])
    return float((len(X) - X.shape[1]) / (weights @ (1 - leverages)))


def variance_shares(
    model: FormulaModel, posterior: AnyPosterior, r_squared: Callable[[], float]
) -> dict[str, float]:
    """R² by name; or with effects, Nakagawa and Schielzeth's R²'s and their kin."""
    if not model.groups:
        has_terms = bool(matrix_of(model.encoder.design).terms)
        return {"R²": r_squared()} if has_terms else {}
    effects, noise, weights = model.partition(posterior)
    fixed = np.var(model.encoder.line(posterior.trend.mean), ddof=1)
    total = fixed + effects + noise
    shares = {"marginal R²": fixed / total, "conditional R²": (fixed + effects) / total}
    has_slopes = any(effect.slopes for effect in model.structures.effects)
    if model.has_known_errors and (precisions := model.weights()) is not None:
        shares = {"I²": effects / (effects + _typical_variance(model.sites.X, precisions))}
    elif model.noise is None and not has_slopes:  # with slopes, it differs from row to row
        shares["intraclass correlation"] = effects / (effects + noise)
    return {name: float(weights @ values) for name, values in shares.items()}
