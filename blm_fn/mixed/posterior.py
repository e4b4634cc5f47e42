"""A mixed model after data: the core's update, with Σ = I + ZGZ′."""

from __future__ import annotations

import attrs
import numpy as np

from blm_fn import conjugate
from blm_fn._record import Array, Labels, Record, record
from blm_fn._table import Table
from blm_fn.conjugate import posterior_of, trend_state
from blm_fn.engine import absorb_whitened, solve
from blm_fn.errors import BlmError
from blm_fn.inputs import scalars
from blm_fn.mixed.covariance import Grouped
from blm_fn.mixed.model import Prior, name_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import Summary
from blm_fn.mixed.unknowns import correlations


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
            unit = 1.0
            note = f"{note}; in units of the noise, which is not determined yet"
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


def loadings_of(prior: Prior) -> list[Array]:
    """See `Prior._loadings`."""
    return prior._loadings([effect._root() for effect in prior.effects])


def fit(prior: Prior, sites: Sites, summary: Summary, labels: Labels) -> Posterior:
    """The posterior on some rows."""
    covariance = summary.covariance(loadings_of(prior))
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    factor = summary.factor(summary.triangle(covariance))
    state = absorb_whitened(start, factor, summary.n, covariance.log_det(), summary.products)
    return Posterior(prior, posterior_of(state), sites, summary, covariance, labels)
