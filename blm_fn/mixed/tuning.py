"""Learn the effects' covariances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Array, Data, Labels
from blm_fn.conjugate import Average, Members, trend_state
from blm_fn.engine import (
    absorb_whitened,
    deficiency,
    log_evidence,
    log_evidences,
    moved,
    solve,
    spread_rows,
)
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.structures.parameters import Range, held
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.search import best_values
from blm_fn.learning.surface import Effort, Surface
from blm_fn.mixed.model import Group, Prior, name_of
from blm_fn.mixed.posterior import Fits, absorbed, fit
from blm_fn.mixed.sites import Grouping, Sites, read_sites
from blm_fn.mixed.summary import summarize_sites
from blm_fn.mixed.unknowns import LEAST_RATIO, Unknown, listed

_SCOUTED = 1000
"""Starts are compared on this many levels of a single group."""

_COSTLY = 5000
"""With more rows than this in the summary, each fit takes milliseconds. The posterior is then
nearly normal, and few points will do."""


class _Variances(Surface):
    def __init__(self, prior: Prior, unknowns: list[Unknown], sites: Sites, labels: Labels) -> None:
        super().__init__(
            [p for own in unknowns for p in itertools.compress(own.parameters, own.free)]
        )
        self.prior, self.unknowns, self.sites, self.labels = prior, unknowns, sites, labels
        self.summary = summarize_sites(prior, sites)
        self.start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
        self.effort = Effort(most_members=128, rescans=True)
        if len(self.summary.rows) > _COSTLY or self.summary.layout.width**2 > 200 * _COSTLY:
            self.effort = self.effort._replace(
                climbs=1,
                least_gain=1e-7,
                first_round=64,
                most_points=1024,
                most_members=48,
                tolerance=0.02,
                large_error=0.05,
            )

    def _shares(self, settings: Array) -> Iterable[tuple[Unknown, Array]]:
        ends = np.cumsum([sum(own.free) for own in self.unknowns])
        return zip(self.unknowns, np.split(settings, ends[:-1], axis=1), strict=True)

    def roots(self, settings: Array) -> tuple[Array, ...]:
        return tuple(own.roots(share) for own, share in self._shares(settings))

    def plain_evidence(self) -> float:
        """With no effects. Collinear columns, too few rows or an exact fit raise here."""
        plain, n, products = self.summary.plain, self.summary.n, self.summary.products
        return log_evidence(solve(absorb_whitened(self.start, plain, n, 0.0, products)))

    def evidence(self, values: Array) -> float:
        covariance = self.summary.covariance(
            [L[0] for L in self.prior._loadings(self.roots(values[None]))]
        )
        whitened = self.summary.triangle(covariance), covariance.log_det()
        return log_evidence(solve(absorbed(self.prior, self.sites, self.summary, *whitened)))

    def evidences(self, settings: Array) -> Array:
        if len(self.prior._groups) > 1:
            return super().evidences(settings)
        with np.errstate(all="ignore"):
            whitened = self.summary.triangles(self.prior._loadings(self.roots(settings))[0])
            start = self.start._replace(factor=moved(self.start.factor, self.summary.plain.origin))
            return log_evidences(start, *whitened, self.summary.n)

    def given_evidence(self) -> float:
        return log_evidence(solve(fit(self.prior, self.sites, self.summary, None).trend._state))

    def scout(self) -> Surface:
        levels, codes = self.sites.groupings[0]
        if len(self.sites.groupings) > 1 or len(levels) <= 2 * _SCOUTED:
            return self
        subset = self.sites.rows(np.isin(codes, spread_rows(len(levels), _SCOUTED)))
        scout = _Variances(self.prior, self.unknowns, subset, None)
        plain = scout.summary.plain
        return scout if plain.rho > 0 and deficiency(plain.R, len(subset.y)) is None else self

    def members(self, settings: Array) -> Members:
        return Fits(self.prior, self.roots(settings), self.sites, self.summary, self.labels)

    def reported(self, settings: Array) -> dict[str, tuple[Array, Range]]:
        return {
            k: v for own, share in self._shares(settings) for k, v in own.reported(share).items()
        }

    def in_noise_units(self, name: str) -> str | None:
        return "sd" + name.removeprefix("ratio") if name.startswith("ratio(") else None


def _warn_if_unidentified(unknowns: list[Unknown], groupings: dict[Group, Grouping]) -> None:
    for own in unknowns:
        levels, codes = groupings[own.effect.group]
        if own.effect.intercept and own.free[0] and len(levels) in (1, len(codes)):
            cause = "one level" if len(levels) == 1 else "one row in each level"
            warn(
                f"The group {own.effect.group!r} has only {cause}, so the data say next to nothing "
                "of its variance. Leave it out, or hold it with fixed=."
            )


def _variances(
    prior: Prior, data: tuple[Any, ...], fixed: str | Iterable[str], priors: Any = None
) -> _Variances:
    scalars.instance(prior, Prior, "prior", "a mixed.Prior")
    sites, labels = read_sites(prior, None, *data)
    if data[1] is None or len(sites.y) < 2:
        raise InputError("It takes at least 2 values of y to learn the effects' variances.")
    terms = [sites.terms[:, [prior._terms.index(t) for t in e._terms]] for e in prior.effects]
    # `fixed` holds a group's correlations with its sds, whereas a prior for a group suits only sds.
    named = [
        p._replace(aliases=frozenset([name_of(e.group), p.name.replace("ratio(", "sd(", 1)]))
        for e, own in zip(prior.effects, terms, strict=True)
        for p in listed(e, own, e.covariance)
    ]
    holds, given = iter(held(fixed, named)), priors if isinstance(priors, Mapping) else ()
    unknowns = [
        Unknown.of(e, own, [not next(holds) for _ in (*e._terms, *e._pairs())], given)
        for e, own in zip(prior.effects, terms, strict=True)
    ]
    surface = _Variances(prior, unknowns, sites, labels)
    surface.plain_evidence()
    _warn_if_unidentified(unknowns, dict(zip(prior._groups, sites.groupings, strict=True)))
    return surface


@guarded
def tune(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose covariances have the highest evidence. Under a flat trend this is REML.

    `fixed` holds a whole group by its name, or one parameter, such as "sd(days | subject)". A
    variance may come out as 0. The result never has less evidence than `prior`.

    >>> from blm_fn import mixed
    >>> tuned = tune(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> tuned.effects[0].covariance.round(1).tolist()
    [[15.5]]
    """
    surface = _variances(prior, (table, y, X, missing), fixed)
    if (values := best_values(surface, progress)) is None:
        return prior
    floors = np.array([each.bounds[0] * (1 + LEAST_RATIO) for each in surface.parameters])
    values = np.where((floors > 0) & (values <= floors), 0.0, values)
    tuned = prior._with([own[0] for own in surface.roots(values[None])])
    each = zip(tuned.effects, surface.unknowns, strict=True)
    return tuned._replaced(effects=tuple(new if any(own.free) else own.effect for new, own in each))


@guarded
def integrate(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average:
    """The posterior with the covariances integrated out: an `Average` of mixed posteriors.

    Its `parameters` hold each "sd(term | group)" in the units of y, each "cor(...)", and each
    "ratio(...)" of an sd to the noise's. `priors` takes laws for the ratios and correlations.

    >>> from blm_fn import mixed
    >>> fit = integrate(Prior([mixed.Effect("g")]), {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5])
    >>> list(fit.parameters)
    ['ratio(1 | g)', 'sd(1 | g)']
    """
    return integrated(_variances(prior, (table, y, X, missing), fixed, priors), priors, progress)
