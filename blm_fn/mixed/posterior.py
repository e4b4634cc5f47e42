"""A mixed model after data: the core's update, with Σ = R + ZGZ′."""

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
from blm_fn.mixed.covariance import EffectsCovariance, Whole
from blm_fn.mixed.model import Prior, name_of, outline_of, pairs_of, parameter_name
from blm_fn.mixed.sites import Sites, settled_on
from blm_fn.mixed.summary import ReducedRows, filled_columns, summarize_sites
from blm_fn.noise.arguments import stated, values_of
from blm_fn.structures.correlations import correlations

MIXED = Family("mixed", "Use the verbs in mixed, such as mixed.predictive.")


@record
class Solved(Record):
    """What a posterior keeps of its rows."""

    sites: Sites
    summary: ReducedRows = attrs.field(eq=False)
    covariance: EffectsCovariance = attrs.field(eq=False)  # of the summary's rows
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

    def _left_out(self, lenient: bool) -> tuple[StudentT, Array]:
        sites = self._solved.sites
        summary = self._solved.summary
        R = summary.R
        terms = R.solve(sites.terms) if summary.layout.coded else sites.terms
        values = [terms @ loadings for loadings in outline_of(self.prior).loadings()]
        filled = filled_columns(self.prior, sites, summary.layout)
        P = summary.layout.matrix(sites.codes, values, R.solve(filled) if filled.size else filled)
        rows = Rows(sites.X, sites.y, R, sites.names, self._solved.labels)
        precision = Whole(R, P, self._solved.covariance)
        return leave_one_out(state_of(self.trend), rows, precision, lenient=lenient), sites.y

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
    """Each effect's sds and correlations and the noise's parameters, given the noise's sd."""
    values = {}
    for effect in prior.effects:
        for j, variance in enumerate(effect.covariance.diagonal()):
            values[parameter_name(effect, "sd", j)] = unit * np.sqrt(variance)
        for pair in pairs_of(effect):
            values[parameter_name(effect, "cor", *pair)] = correlations(effect.covariance)[pair]
    return values | stated(values_of(prior.noise), unit)


def prior_of(belief: object) -> Prior:
    """The prior of an argument that must be a mixed model."""
    if isinstance(belief, Posterior):
        return belief.prior
    return scalars.instance(belief, Prior, "belief", "a mixed.Prior or a mixed.Posterior")


def fit(
    prior: Prior, sites: Sites, labels: Labels, summary: ReducedRows | None = None
) -> Posterior:
    """The posterior on some rows, whose `summary` may be at hand."""
    prior = settled_on(prior, sites)
    summary = summary or summarize_sites(prior, sites)
    covariance = summary.covariance(prior)
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    log_det = summary.R.log_det() + covariance.log_det()
    state = absorb_whitened(start, summary.factor(covariance), summary.n, log_det, summary.products)
    return Posterior(prior, posterior_of(state), Solved(sites, summary, covariance, labels))
