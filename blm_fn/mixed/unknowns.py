"""An effect's covariance as parameters: each term's sd over the noise's, and correlations."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import NumericalError
from blm_fn.structures.parameters import uniform
from blm_fn.structures.parameters import LinePrior, Parameter, Range
from blm_fn.mixed.model import Effect, name_of
from blm_fn.mixed.posterior import correlations

LEAST_RATIO = 1e-6
"""Of a ratio's unit. A search that ends there has found a variance of 0."""

_FARTHEST = 1e6
"""A slope's mean over its sd. A covariance about 0 loses the square of this to rounding."""


def _partials(covariance: Array, pairs: list[tuple[int, int]]) -> list[float]:
    """For each pair (i, j), their correlation given the terms before i."""
    matrix, given = correlations(covariance), []
    for i in range(len(matrix)):
        given.append(matrix)
        rest = matrix - np.outer(matrix[i], matrix[i])
        np.fill_diagonal(rest, np.maximum(rest.diagonal(), 0))
        matrix = correlations(rest)
    return [float(given[i][i, j]) for i, j in pairs]


def listed(effect: Effect, terms: Array, covariance: Array) -> list[Parameter]:
    """The ratios and then the correlations, for terms with these values, (n, q)."""
    parameters, group = [], name_of(effect.group)
    for j, size in enumerate(np.sqrt(np.mean(terms**2, axis=0)).tolist()):
        unit = 1 / size if size > 0 else 1.0  # at which the term spreads y as the noise does
        parameters.append(
            Parameter(
                effect._name("ratio", j),
                frozenset([group]),
                math.sqrt(covariance[j, j]),
                (LEAST_RATIO * unit, unit / LEAST_RATIO),
                (unit / 3, 2 * unit),
                LinePrior(Range(), math.log(unit), 1.0, logistic=True),
                natural_ends=("lower",),
            )
        )
    for pair, value in zip(effect._pairs(), _partials(covariance, effect._pairs()), strict=True):
        each = uniform(effect._name("partial" if pair[0] else "cor", *pair), value, Range(-1, 1))
        parameters.append(each._replace(starts=(0.0,), natural_ends=("lower", "upper")))
    return parameters


def _require_near_origin(effect: Effect, terms: Array) -> None:
    for name, values in zip(effect._terms, terms.T, strict=True):
        if 0 < _FARTHEST * values.std() < abs(values.mean()) and np.ptp(values) > 0:
            raise NumericalError(
                f"The slope {name!r} is so far from 0 for its spread that float64 cannot hold its "
                "correlation with the intercept. Centre it."
            )


class Unknown(NamedTuple):
    """An effect's parameters, in the `basis` of its terms that they describe.

    Where all are free and have no prior of the user's, correlated slopes are measured from their
    means. Then neither the search nor the default prior depends on the slopes' origins.
    """

    effect: Effect
    basis: Array
    parameters: list[Parameter]
    free: list[bool]

    @classmethod
    def of(cls, effect: Effect, terms: Array, free: list[bool], given: Collection[str]) -> Unknown:
        basis, own = np.eye(terms.shape[1]), listed(effect, terms, effect.covariance)
        names = {name for each in own for name in (each.name, *each.aliases)}
        if effect.intercept and effect.correlated and all(free) and names.isdisjoint(given):
            basis[0, 1:] = -terms[:, 1:].mean(axis=0) * (np.ptp(terms[:, 1:], axis=0) > 0)
            _require_near_origin(effect, terms)
            root = np.linalg.solve(basis, effect._root())
            own = listed(effect, terms @ basis, root @ root.T)
        return cls(effect, basis, own, free)

    def roots(self, settings: Array) -> Array:
        """The Λ's, (k, q, q), at k settings of the free parameters."""
        values, q = (
            np.tile([each.value for each in self.parameters], (len(settings), 1)),
            len(self.basis),
        )
        values[:, self.free] = settings
        roots, left = np.zeros((len(values), q, q)), values[:, :q].copy()
        for (i, j), partial in zip(self.effect._pairs(), values[:, q:].T, strict=True):
            roots[:, j, i] = left[:, j] * partial
            left[:, j] *= np.sqrt((1 - partial) * (1 + partial))
        roots[:, range(q), range(q)] = left
        return self.basis @ roots

    def reported(self, settings: Array) -> dict[str, tuple[Array, Range]]:
        """The ratios and correlations of the terms as the user gave them."""
        roots, effect, q = self.roots(settings), self.effect, len(self.basis)
        covariances, reported = roots @ roots.swapaxes(1, 2), {}
        for j in np.flatnonzero(self.free[:q]).tolist():
            reported[effect._name("ratio", j)] = np.sqrt(covariances[:, j, j]), Range()
        for (i, j), free in zip(effect._pairs(), self.free[q:], strict=True):
            if free:
                reported[effect._name("cor", i, j)] = (
                    correlations(covariances)[:, i, j],
                    Range(-1, 1),
                )
        return reported
