"""A mixed model after data: the core's update, with Σ = I + ZGZ′."""

from __future__ import annotations

import attrs
import numpy as np

from blm_fn._record import Array, Labels, Record, record
from blm_fn._table import Table
from blm_fn.conjugate import (
    Belief,
    Built,
    Family,
    NormalGammaPosterior,
    NormalPosterior,
    posterior_of,
    state_of,
    trend_state,
)
from blm_fn.distributions import StudentT
from blm_fn.engine import Rows, absorb_whitened, leave_one_out, solve
from blm_fn.errors import BlmError
from blm_fn.inputs import scalars
from blm_fn.mixed.covariance import Grouped
from blm_fn.mixed.model import Prior, name_of, outline_of, pairs_of, parameter_name
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import Summary
from blm_fn.mixed.unknowns import correlations

MIXED = Family("mixed", "Use the verbs in mixed, such as mixed.predictive.")


@record
class Solved(Record):
    """What a posterior keeps of its rows."""

    sites: Sites
    summary: Summary = attrs.field(eq=False)
    covariance: Grouped = attrs.field(eq=False)  # of the summary's rows
    labels: Labels = attrs.field(eq=False)


@record
class Posterior(Built):
    """A mixed model after data, from `update`. `trend` is the core posterior of θ and λ.

    It prints its effects' standard deviations and correlations in the units of y.
    """

    prior: Prior
    trend: NormalGammaPosterior | NormalPosterior = attrs.field(eq=False)
    _solved: Solved

    def _family(self) -> Family:
        return MIXED

    def _core(self) -> Belief:
        return self.trend

    def _response(self) -> Array:
        return self._solved.sites.y

    def _left_out(self) -> tuple[StudentT, Array]:
        sites = self._solved.sites
        codes = [each.codes for each in sites.groupings]
        loadings = outline_of(self.prior).loadings()
        covariance = self._solved.summary.layout.covariance(codes, sites.terms, loadings)
        rows = Rows(sites.X, sites.y, covariance, sites.names, self._solved.labels)
        return leave_one_out(state_of(self.trend), rows), sites.y

    def _table(self) -> Table:
        notes = [f"n = {self.trend.n}", *counts_of(self.prior, self._solved.sites)]
        try:
            unit = solve(state_of(self.trend)).noise_law()[0]
        except BlmError:
            unit = 1.0
            notes.append("in units of the noise, which is not determined yet")
        rows = variation_of(self.prior, unit) | {"sd(noise)": unit}
        values = np.array([*rows.values()])[:, None]
        return Table(tuple(rows), ("value",), values, ("; ".join(notes),))

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def solved_of(posterior: Posterior) -> Solved:
    """What is inside a posterior."""
    return posterior._solved


def counts_of(prior: Prior, sites: Sites) -> list[str]:
    """The number of each group's levels, in words."""
    pairs = zip(outline_of(prior).groups, sites.groupings, strict=True)
    return [f"{len(grouping.levels):,} levels of {name_of(group)}" for group, grouping in pairs]


def variation_of(prior: Prior, unit: float) -> dict[str, float]:
    """Each effect's sds and correlations, given the noise's sd."""
    values = {}
    for effect in prior.effects:
        for j, variance in enumerate(effect.covariance.diagonal()):
            values[parameter_name(effect, "sd", j)] = unit * np.sqrt(variance)
        for pair in pairs_of(effect):
            values[parameter_name(effect, "cor", *pair)] = correlations(effect.covariance)[pair]
    return values


def prior_of(belief: object) -> Prior:
    """The prior of an argument that must be a mixed model."""
    if isinstance(belief, Posterior):
        return belief.prior
    return scalars.instance(belief, Prior, "belief", "a mixed.Prior or a mixed.Posterior")


def fit(prior: Prior, sites: Sites, summary: Summary, labels: Labels) -> Posterior:
    """The posterior on some rows."""
    covariance = summary.covariance(outline_of(prior).loadings())
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    factor = summary.factor(summary.triangle(covariance))
    state = absorb_whitened(start, factor, summary.n, covariance.log_det(), summary.products)
    return Posterior(prior, posterior_of(state), Solved(sites, summary, covariance, labels))
