"""An effect as a structure: its covariance held, by sds and correlations, or by its root."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.errors import NumericalError
from blm_fn.linalg.triangular import triangularize
from blm_fn.mixed.model import (
    Effect,
    Prior,
    name_of,
    outline_of,
    pairs_of,
    parameter_name,
    root_of,
    terms_of,
)
from blm_fn.mixed.sites import Sites
from blm_fn.structures import Effects, Errors, Name, Parameter, Range, Reported, Task
from blm_fn.structures.correlations import correlations, partials_of, triangles
from blm_fn.structures.parameters import LEAST_RATIO, REAL, ratio, uniform

_FARTHEST = 1e6
"""A slope's mean over its sd. A covariance about 0 loses the square of this to rounding."""

_LEAST_START = 0.5
"""On a root's diagonal, in standard errors. At 0 the evidence is level, whatever lies beyond."""

_NEARLY_SINGULAR = 0.05
"""On a root's diagonal, in standard errors."""


def _units(terms: Array, typical: float = 1.0) -> Array:
    """For each term, the ratio at which it spreads y as a noise of the `typical` sd does."""
    sizes = np.sqrt(np.einsum("ij,ij->j", terms, terms) / len(terms))
    return typical / np.where(sizes > 0, sizes, 1.0)


def _parameters(effect: Effect, units: Array, covariance: Array) -> list[Parameter]:
    """Each term's sd over the noise's, and then the correlations."""
    group = name_of(effect.group)
    parameters = [
        ratio(parameter_name(effect, "ratio", j), math.sqrt(covariance[j, j]), unit, group)
        for j, unit in enumerate(units.tolist())
    ]
    for pair, value in zip(pairs_of(effect), partials_of(covariance), strict=False):
        each = uniform(
            parameter_name(effect, "partial" if pair[0] else "cor", *pair), value, Range(-1, 1)
        )
        parameters.append(each._replace(starts=(0.0,), natural_ends=("lower", "upper"), null=0.0))
    return parameters


def _names_for(effect: Effect) -> list[set[str]]:
    """For each of an effect's parameters, the names by which `fixed` and `priors` can mean it."""
    every = _parameters(effect, np.ones(len(effect.covariance)), np.eye(len(effect.covariance)))
    names = (each.name for each in every)
    return [
        {name, name.in_report if name.is_ratio else name, name_of(effect.group)} for name in names
    ]


class _Freedom(NamedTuple):
    """What is to be learnt of an effect, and beside what noise."""

    free: list[bool]  # for each of its parameters
    typical: float  # the root of the harmonic mean of the rows' variances, as in DuMouchel's prior
    noise_stands_out: bool  # whether the noise can be told from an effect for each row


class GroupEffects(Effects):
    """An effect as the evaluator takes it. Its covariance is as given, unless a subclass frees it.

    Where there is an intercept, the evaluator gets the slopes less their `means`, since those lose
    fewer digits in cross-products.
    """

    codes: Indices
    about_means = False

    def __init__(self, effect: Effect, prior: Prior, sites: Sites) -> None:
        group, columns = outline_of(prior).places(effect)
        self.effect = effect
        self.codes = sites.groupings[group].codes
        self.levels = len(sites.groupings[group].levels)
        terms = sites.terms[:, columns]
        self.means = np.zeros(terms.shape[1])
        if effect.intercept:
            self.means[1:] = [slope.mean() if np.ptp(slope) else 0.0 for slope in terms.T[1:]]
        self.terms = self.centred_terms(terms)

    def centred_terms(self, terms: Array) -> Array:
        return terms - terms[:, :1] * self.means

    def centred(self, roots: Array) -> Array:
        """The evaluator's Λ's from the user's: the intercept becomes the effect at the means."""
        moved = roots.copy()
        moved[..., 0, :] += self.means @ roots
        return moved

    def uncentred(self, roots: Array) -> Array:
        """The inverse of `centred`."""
        moved = roots.copy()
        moved[..., 0, :] -= self.means @ roots
        return moved

    def _described(self, settings: Array) -> Array:
        """The Λ's that the parameters describe: of the centred terms if `about_means`."""
        return np.tile(root_of(self.effect), (len(settings), 1, 1))

    def roots(self, settings: Array) -> Array:
        roots = self._described(settings)
        return roots if self.about_means else self.centred(roots)

    def user_roots(self, settings: Array) -> Array:
        """The Λ's of the terms as the user gave them."""
        roots = self._described(settings)
        return self.uncentred(roots) if self.about_means else roots


class _FreeEffects(GroupEffects):
    """An effect of which something is to be learnt."""

    def __init__(self, effect: Effect, prior: Prior, sites: Sites, freedom: _Freedom) -> None:
        super().__init__(effect, prior, sites)
        self.free, typical, self.noise_stands_out = freedom
        self.units = _units(sites.terms[:, outline_of(prior).places(effect)[1]], typical)
        self.centred_units = _units(self.terms, typical)

    def reported(self, settings: Array) -> Reported:
        """The ratios and correlations of the terms as the user gave them."""
        roots = self.user_roots(settings)
        covariances = np.einsum("kac,kbc->kab", roots, roots)
        reported: Reported = {}
        for j in np.flatnonzero(self.free[: self.size]).tolist():
            reported[parameter_name(self.effect, "ratio", j)] = (
                np.sqrt(covariances[:, j, j]),
                Range(),
            )
        matrices = correlations(covariances)
        pairs = zip(pairs_of(self.effect), self.free[self.size :], strict=True)
        varied = [pair for pair, free in pairs if free]
        for i, j in pairs_of(self.effect):
            if any(a <= i and b in (i, j) for a, b in varied):  # the partials that it depends on
                reported[parameter_name(self.effect, "cor", i, j)] = matrices[:, i, j], Range(-1, 1)
        return reported

    def silent(self) -> list[str]:
        """The two commonest reasons for silent data, which can be named."""
        is_by_row = self.levels == len(self.codes) and not self.noise_stands_out
        if not (self.effect.intercept and self.free[0] and (self.levels == 1 or is_by_row)):
            return []
        cause = "one level" if self.levels == 1 else "one row in each level"
        sd = parameter_name(self.effect, "sd", 0)
        return [
            f"The group {self.effect.group!r} has only {cause}, so the data are all but silent "
            f"on {sd!r}. Leave it out, or hold it with fixed=."
        ]

    def _require_near_origin(self) -> None:
        for name, mean, unit in zip(
            terms_of(self.effect), self.means, _units(self.terms), strict=True
        ):
            if abs(mean) * unit > _FARTHEST:
                raise NumericalError(
                    f"The slope {name!r} is so far from 0 for its spread that float64 cannot hold "
                    "its correlation with the intercept. Centre it."
                )


class Correlated(_FreeEffects):
    """Λ by each term's sd over the noise's and their partial correlations, on which priors are put.

    Where all are free and have no prior of the user's, they describe the centred terms. Then the
    default prior does not depend on the slopes' origins.
    """

    def __init__(
        self, effect: Effect, prior: Prior, sites: Sites, freedom: _Freedom, has_prior: bool
    ) -> None:
        super().__init__(effect, prior, sites, freedom)
        self.about_means = effect.correlated and all(self.free) and not has_prior
        if self.about_means:
            self._require_near_origin()
            root = self.centred(root_of(effect))
            every = _parameters(effect, self.centred_units, root @ root.T)
        else:
            every = _parameters(effect, self.units, effect.covariance)
        self.values = np.array([each.value for each in every])
        self.parameters = tuple(itertools.compress(every, self.free))

    def _described(self, settings: Array) -> Array:
        values = np.tile(self.values.astype(settings.dtype), (len(settings), 1))
        values[:, self.free] = settings
        return triangles(values[:, : self.size], values[:, self.size :])


class Triangle(_FreeEffects):
    """Λ by its own entries, for a search in which all of it is free.

    A variance of 0 or a correlation of ±1 is then an ordinary point, and not the far end of a
    plateau. Each entry is in standard errors of a level's own estimate of its term. The
    parameters borrow the names of the sds and correlations, but only for messages.
    """

    def __init__(self, effect: Effect, prior: Prior, sites: Sites, freedom: _Freedom) -> None:
        super().__init__(effect, prior, sites, freedom)
        q = self.size
        self.about_means = effect.correlated
        if self.about_means:
            self._require_near_origin()
            root = triangularize(self.centred(root_of(effect)).T).T
        else:
            root = np.sqrt(effect.covariance)
        root = root * np.where(root.diagonal() < 0, -1.0, 1.0)
        rows_per_level = len(self.codes) / self.levels
        units = self.centred_units if effect.correlated else self.units
        self.standard_errors = units / math.sqrt(rows_per_level)
        entries = root / self.standard_errors[:, None]
        reach = math.sqrt(rows_per_level) / LEAST_RATIO

        def entry(name: Name, value: float, *starts: float) -> Parameter:
            return Parameter(
                name, frozenset(), value, (-reach, reach), starts, range=REAL, null=0.0
            )

        floored = np.maximum(entries.diagonal(), _LEAST_START).tolist()
        diagonal = [
            entry(parameter_name(effect, "ratio", j), floored[j], 1.0, 4.0) for j in range(q)
        ]
        below = [
            entry(parameter_name(effect, "cor", i, j), entries[j, i], 0.0)
            for i, j in pairs_of(effect)
        ]
        self.parameters = (*(each._replace(is_mirrored=True) for each in diagonal), *below)
        self.columns, self.rows = np.transpose([*((j, j) for j in range(q)), *pairs_of(effect)])

    def _described(self, settings: Array) -> Array:
        roots = np.zeros((len(settings), self.size, self.size), dtype=settings.dtype)
        roots[:, self.rows, self.columns] = settings * self.standard_errors[self.rows]
        return roots

    def off_saddle(self, values: Array) -> Array:
        """Under a diagonal entry near 0, the later columns can turn freely and the slope is level.

        Moved one to the left, they give the same ΛΛ′ and a slope that shows the way on.
        """
        small = np.flatnonzero(np.abs(values[: self.size - 1]) < _NEARLY_SINGULAR)
        if not (self.effect.correlated and len(small)):
            return values
        j = small[0]
        entries = np.zeros((self.size, self.size))
        entries[self.rows, self.columns] = values
        entries[j + 1 :, j:-1] = triangularize(entries[j + 1 :, j:].T).T
        entries[j, j] = entries[-1, -1] = 0.0
        return entries[self.rows, self.columns]


def count_free(prior: Prior, task: Task) -> int:
    """How many of the effects' parameters a task does not hold."""
    return sum(own.isdisjoint(task.fixed) for each in prior.effects for own in _names_for(each))


def effects_of(prior: Prior, sites: Sites, errors: Errors | None, task: Task) -> list[GroupEffects]:
    """Each of a prior's effects on some rows, with what the task does not hold free."""
    typical = 1.0 if errors is None else float(np.mean(np.power(errors.sds, -2.0)) ** -0.5)
    structures = []
    for effect in prior.effects:
        names = _names_for(effect)
        free = [own.isdisjoint(task.fixed) for own in names]
        freedom = _Freedom(free, typical, task.known_scale or errors is not None)
        every = frozenset().union(*names)
        if not any(free):
            structure = GroupEffects(effect, prior, sites)
        elif task.priors is None and all(free):
            structure = Triangle(effect, prior, sites, freedom)
        else:
            structure = Correlated(effect, prior, sites, freedom, not every.isdisjoint(task.given))
        structure.fixable = every
        structures.append(structure)
    return structures
