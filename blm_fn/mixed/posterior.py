"""A mixed model after data: the core's update, with Σ = R + ZGZ′."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from blm_fn._record import Array, record
from blm_fn._table import Table
from blm_fn.conjugate import (
    REGRESSION,
    Belief,
    Built,
    Family,
    NormalGammaPosterior,
    NormalPosterior,
    family_of,
    posterior_of,
    state_of,
    trend_state,
)
from blm_fn.distributions import StudentT
from blm_fn.engine import solve, summarize
from blm_fn.errors import BlmError, InputError
from blm_fn.evaluator import Factorised, Problem
from blm_fn.inputs import scalars
from blm_fn.learning.solver import Solver, known_rows
from blm_fn.mixed.model import Prior, variation_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.unknowns import GroupEffects
from blm_fn.noise.arguments import bind
from blm_fn.noise.base import BoundNoise
from blm_fn.structures import Errors, Name
from blm_fn.structures.parameters import in_units

MIXED = Family("mixed", "Use the verbs in mixed, such as mixed.predictive.")


@record
class Posterior(Built):
    """A mixed model after data, from `update`. `trend` is the core posterior of θ and λ.

    It prints its effects' standard deviations and correlations in the units of y.
    """

    prior: Prior
    trend: NormalGammaPosterior | NormalPosterior = attrs.field(eq=False)
    _sites: Sites
    _factorised: Factorised = attrs.field(eq=False)

    def _family(self) -> Family:
        return MIXED

    def _core(self) -> Belief:
        return self.trend

    def _response(self) -> Array:
        return self._sites.y

    def _left_out(self, lenient: bool) -> tuple[StudentT, Array]:
        return self._factorised.deletion(self._sites.labels).law(lenient), self._sites.y

    def _table(self) -> Table:
        notes = [f"n = {self.trend.n}", *self._sites.counts(self.prior)]
        try:
            unit = solve(state_of(self.trend)).noise_law()[0]
        except BlmError:
            unit = 1.0
            notes.append("in units of the noise, which is not determined yet")
        rows = in_units(variation_of(self.prior), unit) | {Name("sd", "noise"): unit}
        values = np.array([*rows.values()])[:, None]
        return Table(tuple(map(str, rows)), ("value",), values, ("; ".join(notes),))

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def sites_of(posterior: Posterior) -> Sites:
    """The rows that a posterior keeps."""
    return posterior._sites


def factorised_of(posterior: Posterior) -> Factorised:
    """The factors of a posterior's Σ."""
    return posterior._factorised


def prior_of(belief: object) -> Prior:
    """The prior of an argument that must be a mixed model."""
    if isinstance(belief, Posterior):
        return belief.prior
    if isinstance(belief, Prior):
        return belief
    error = scalars.wrong_type(belief, "belief", "a mixed.Prior or a mixed.Posterior")
    if family_of(belief) == MIXED:
        raise InputError(f"{error} Integrate afresh on all the rows, or use formula.update.")
    raise InputError(f"{error} {(family_of(belief) or REGRESSION).advice}".strip())


def held_errors(prior: Prior, sites: Sites) -> BoundNoise[Any] | None:
    """The prior's noise on some rows, with nothing unknown."""
    noise = sites.fill(prior.noise)
    return None if noise is None else bind(noise, sites.data.kept)


def held_problem(prior: Prior, sites: Sites, errors: Errors | None) -> Problem:
    """The problem of some rows under a prior's own covariances."""
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    plain = summarize(known_rows(sites.X, sites.y, errors)).factor
    effects = [GroupEffects(effect, prior, sites) for effect in prior.effects]
    return Problem(start, sites.X, sites.y, plain, effects, errors)


def fit(prior: Prior, sites: Sites) -> Posterior:
    """The posterior on some rows."""
    prior = sites.settle(prior)
    problem = held_problem(prior, sites, held_errors(prior, sites))
    factorised = Solver(problem).factorised(problem.pieces(np.zeros((1, 0))), 0)
    return Posterior(prior, posterior_of(factorised.state), sites, factorised)
