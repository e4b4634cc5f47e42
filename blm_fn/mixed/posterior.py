"""A mixed model after data: the core's update, with Σ = I + ZGZ′."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from blm_fn import conjugate
from blm_fn._record import Array, Labels, Record, record
from blm_fn._table import Table
from blm_fn.conjugate import Listed, Members, posterior_of, trend_state
from blm_fn.engine import State, absorb_whitened, solve
from blm_fn.errors import BlmError
from blm_fn.inputs import scalars
from blm_fn.mixed.covariance import Grouped
from blm_fn.mixed.model import Prior, name_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import Summary


def correlations(covariances: Array) -> Array:
    """Of (..., q, q) matrices; 0 beside a variance of 0."""
    sds = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    sds = np.where(sds > 0, sds, 1.0)
    return np.asarray(np.clip(covariances / sds[..., None] / sds[..., None, :], -1, 1))


@record
class Posterior(Record):
    """A mixed model after data, from `update`. `trend` is the core posterior of θ and λ.

    It prints its effects' standard deviations and correlations in the units of y.
    """

    prior: Prior
    trend: conjugate.Posterior = attrs.field(eq=False)
    _sites: Sites
    _summary: Summary = attrs.field(eq=False)
    _covariance: Grouped = attrs.field(eq=False)  # of the summary's rows
    _labels: Labels = attrs.field(eq=False)

    def _response(self) -> Array:
        return self._sites.y

    def _components(self) -> Table:
        counts = zip(self.prior._groups, self._summary.layout.levels, strict=True)
        note = f"n = {self.trend.n}; " + "; ".join(
            f"{k} levels of {name_of(group)}" for group, k in counts
        )
        try:
            unit = solve(self.trend._state).noise_law()[0]
        except BlmError:
            unit, note = 1.0, f"{note}; in units of the noise, which is not determined yet"
        rows = {}
        for effect in self.prior.effects:
            for j, variance in enumerate(effect.covariance.diagonal()):
                rows[effect._name("sd", j)] = unit * np.sqrt(variance)
            for pair in effect._pairs():
                rows[effect._name("cor", *pair)] = correlations(effect.covariance)[pair]
        rows["sd(noise)"] = unit
        return Table(tuple(rows), ("value",), np.array([*rows.values()])[:, None], (note,))

    def __repr__(self) -> str:
        return repr(self._components())

    def _repr_html_(self) -> str:
        return self._components()._repr_html_()


def prior_of(belief: object) -> Prior:
    """The prior of an argument that must be a mixed model."""
    if isinstance(belief, Posterior):
        return belief.prior
    return scalars.instance(belief, Prior, "belief", "a mixed.Prior or a mixed.Posterior")


def absorbed(
    prior: Prior, sites: Sites, summary: Summary, triangle: Array, log_det: float
) -> State:
    """The trend's state, from the triangle of the whitened rows and their log|Σ|."""
    state = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    return absorb_whitened(state, summary.factor(triangle), summary.n, log_det, summary.products)


def loadings_of(prior: Prior) -> list[Array]:
    """See `Prior._loadings`."""
    return prior._loadings([effect._root() for effect in prior.effects])


def fit(prior: Prior, sites: Sites, summary: Summary, labels: Labels) -> Posterior:
    """The posterior on some rows."""
    covariance = summary.covariance(loadings_of(prior))
    state = absorbed(prior, sites, summary, summary.triangle(covariance), covariance.log_det())
    return Posterior(prior, posterior_of(state), sites, summary, covariance, labels)


@record
class Fits(Members):
    """Posteriors that share their rows, and are fitted when they are asked for."""

    prior: Prior
    roots: tuple[Array, ...]  # for each effect, the members' Λ's
    sites: Sites
    summary: Summary = attrs.field(eq=False)
    labels: Labels = attrs.field(eq=False)

    def __len__(self) -> int:
        return len(self.roots[0])

    def _kind(self) -> type:
        return Posterior

    def _member(self, i: int) -> Any:
        prior = self.prior._with([own[i] for own in self.roots])
        return fit(prior, self.sites, self.summary, self.labels)

    def _is_shown(self, parameter: str) -> bool:
        return parameter.startswith(("sd(", "cor("))

    @cached_property
    def _trends(self) -> Members:
        loadings = self.prior._loadings(self.roots)
        if len(loadings) > 1:
            return Listed(tuple(member.trend for member in self))
        each = zip(*self.summary.triangles(loadings[0]), strict=True)
        states = (absorbed(self.prior, self.sites, self.summary, *own) for own in each)
        return Listed(tuple(map(posterior_of, states)))

    def _cores(self) -> Members:
        return self._trends
