"""The exact members of a formula's posterior, each ready to leave rows out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

from blm_fn import mixed
from blm_fn._record import Array, Indices
from blm_fn.conjugate import state_of, weighted_of
from blm_fn.engine import Deletion, Rows
from blm_fn.errors import warn
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.learning.thinning import effective, fewer
from blm_fn.linalg.covariance import Diagonal
from blm_fn.mixed.members import Fits
from blm_fn.mixed.posterior import factorised_of
from blm_fn.noise.arguments import bind

_MOST_ENTRIES = 2**19
"""The members times the cost of one, past which only some are read."""

_FEWEST_MEMBERS = 12
"""Thinning keeps at least so many members, to match the parameters' mean and covariance."""

_TOO_UNEVEN = 5.0
"""Reweighting is unreliable once it divides the effective number of members by this."""


class FittedMembers:
    """A posterior's members on the model's own rows. An exact or tuned fit has one."""

    def __init__(self, model: FormulaModel, posterior: AnyPosterior, subject: str) -> None:
        matrix_of(model.encoder.design).require_rows(subject)
        self.sites = model.sites
        self.weighted = weighted_of(posterior)
        noise = self.sites.fill(model.noise)
        self.errors = None if noise is None else bind(noise, self.sites.data.kept)
        self.values = list(self.weighted.learnt.by_member())

    def deletion(self, i: int) -> Deletion:
        """Member i, with the rows."""
        sites = self.sites
        members: Any = self.weighted.members
        if isinstance(members, Fits):
            return members.solved.solver.factorised(members.solved.pieces, i).deletion(sites.labels)
        if isinstance(member := members[i], mixed.Posterior):
            return factorised_of(member).deletion(sites.labels)
        errors = (
            Diagonal(len(sites.y))
            if self.errors is None
            else self.errors.covariance(self.values[i])
        )
        return Deletion(state_of(member), Rows(sites.X, sites.y, errors, sites.names, sites.labels))

    def _scores(self) -> Array:
        """Each member's parameters as normal scores, (members, parameters)."""
        learnt = self.weighted.learnt
        pairs = zip(learnt.laws, learnt.settings.T, strict=True)
        chances = np.transpose([law.cdf(values) for law, values in pairs])
        return np.asarray(special.ndtri(np.clip(chances, 1e-9, 1 - 1e-9)))

    def central(self) -> Deletion:
        """The member nearest the parameters' medians."""
        if not self.weighted.learnt.laws:
            return self.deletion(int(np.argmax(self.weighted.weights)))
        return self.deletion(int(np.argmin(np.sum(self._scores() ** 2, axis=1))))

    def affordable(self, cost: int) -> tuple[Iterator[Deletion], Array]:
        """The members and their weights; or if each costs much, fewer with the same moments."""
        weights = self.weighted.weights
        chosen = np.arange(len(weights))
        most = max(_MOST_ENTRIES // cost, _FEWEST_MEMBERS)
        if len(weights) > most and self.weighted.learnt.laws:
            chosen, weights = fewer(self._scores(), weights, most)
        return map(self.deletion, chosen.tolist()), weights

    def clusters(self) -> Indices:
        """A code for each row, such that no effect or correlation ties one code to another."""
        from scipy.sparse import csgraph

        n = len(self.sites.y)
        ties = [grouping.codes for grouping in self.sites.groupings]
        if self.errors is not None and self.errors.blocks is not None:
            ties.append(self.errors.blocks)
        # Each row is linked to the first row of each of its levels.
        firsts = [np.unique(codes, return_index=True)[1][codes] for codes in ties] or [np.arange(n)]
        ends = np.tile(np.arange(n), len(firsts)), np.concatenate(firsts)
        links = sparse.csr_matrix((np.ones(len(ends[0])), ends), (n, n))
        return np.asarray(csgraph.connected_components(links, directed=False)[1], dtype=np.intp)


def reweighted(weights: Array, log_densities: Array) -> Array:
    """For each row, the members' weights without it, (rows, members).

    By Bayes' rule, p(φ | y₋) ∝ p(φ | y)/p(y_out | y₋, φ), given the log of that last density.
    """
    are_known = np.isfinite(log_densities).all(axis=1, keepdims=True)
    logs = np.log(weights) - np.where(are_known, log_densities, 0.0)
    return np.asarray(np.maximum(special.softmax(logs, axis=1), np.finfo(float).tiny))


def unreliable(weights: Array, without: Array) -> Indices:
    """The rows whose `reweighted` members are too few to follow the parameters."""
    least = max(effective(weights) / _TOO_UNEVEN, min(effective(weights) / 2, 2.0))
    return np.flatnonzero(1 / np.sum(without**2, axis=1) < least)


def warn_of_reweighting(what: str) -> None:
    warn(
        f"Leaving out {what} changes the parameters too much to be approximated, so the score is "
        "optimistic there. To be sure of it, fit without those rows and predict them."
    )
