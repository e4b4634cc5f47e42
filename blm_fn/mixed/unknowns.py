"""An effect as a structure: its covariance held, by sds and correlations, or by its root."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.errors import NumericalError
from blm_fn.linalg.triangular import triangularize
from blm_fn.mixed.groupings import Grouping
from blm_fn.mixed.model import Effect, name_of, pairs_of, parameter_name, root_of, terms_of
from blm_fn.structures import Effects, Reported
from blm_fn.structures.correlations import correlations, partials_of, triangles
from blm_fn.structures.parameters import REAL, LinePrior, Parameter, Range, uniform

LEAST_RATIO = 1e-6
"""Of a ratio's unit. A search goes as far above that unit."""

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


def listed(effect: Effect, units: Array, covariance: Array) -> list[Parameter]:
    """Each term's sd over the noise's, and then the correlations."""
    parameters = [
        Parameter(
            parameter_name(effect, "ratio", j),
            frozenset([name_of(effect.group)]),
            math.sqrt(covariance[j, j]),
            (LEAST_RATIO * unit, unit / LEAST_RATIO),
            (unit / 3, 2 * unit),
            LinePrior(Range(), math.log(unit), 1.0, logistic=True),
            natural_ends=("lower",),
            null=0.0,
        )
        for j, unit in enumerate(units.tolist())
    ]
    for pair, value in zip(pairs_of(effect), partials_of(covariance), strict=False):
        each = uniform(
            parameter_name(effect, "partial" if pair[0] else "cor", *pair), value, Range(-1, 1)
        )
        parameters.append(each._replace(starts=(0.0,), natural_ends=("lower", "upper"), null=0.0))
    return parameters


class GroupEffects(Effects):
    """An effect as the evaluator takes it. Its covariance is as given, unless a subclass frees it.

    Where there is an intercept, the evaluator gets the slopes less their `means`, since those lose
    fewer digits in cross-products.
    """

    parameters: tuple[Parameter, ...] = ()
    codes: Indices
    about_means = False

    def __init__(self, effect: Effect, terms: Array, grouping: Grouping) -> None:
        self.effect = effect
        self.codes = grouping.codes
        self.levels = len(grouping.levels)
        self.means = np.zeros(terms.shape[1])
        if effect.intercept:
            self.means[1:] = [slope.mean() if np.ptp(slope) else 0.0 for slope in terms.T[1:]]
        self.terms = self.centred_terms(terms)

    def centred_terms(self, terms: Array) -> Array:
        """The evaluator's terms from the user's."""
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

    def _require_near_origin(self) -> None:
        for name, mean, unit in zip(
            terms_of(self.effect), self.means, _units(self.terms), strict=True
        ):
            if abs(mean) * unit > _FARTHEST:
                raise NumericalError(
                    f"The slope {name!r} is so far from 0 for its spread that float64 cannot hold "
                    "its correlation with the intercept. Centre it."
                )


class Correlated(GroupEffects):
    """Λ by each term's sd over the noise's and their partial correlations, on which priors are put.

    Where all are free and have no prior of the user's, they describe the centred terms. Then the
    default prior does not depend on the slopes' origins.
    """

    def __init__(
        self,
        effect: Effect,
        terms: Array,
        grouping: Grouping,
        free: Sequence[bool],
        typical: float,
        given: Collection[str],
    ) -> None:
        super().__init__(effect, terms, grouping)
        self.free = list(free)
        every = listed(effect, _units(terms, typical), effect.covariance)
        names = {name for each in every for name in (each.name, *each.aliases)}
        self.about_means = effect.correlated and all(free) and names.isdisjoint(given)
        if self.about_means:
            self._require_near_origin()
            root = self.centred(root_of(effect))
            every = listed(effect, _units(self.terms, typical), root @ root.T)
        self.values = np.array([each.value for each in every])
        self.parameters = tuple(each for each, is_free in zip(every, free, strict=True) if is_free)

    def _described(self, settings: Array) -> Array:
        values = np.tile(self.values.astype(settings.dtype), (len(settings), 1))
        values[:, self.free] = settings
        return triangles(values[:, : self.size], values[:, self.size :])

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


class Triangle(GroupEffects):
    """Λ by its own entries, for a search in which all of it is free.

    A variance of 0 or a correlation of ±1 is then an ordinary point, and not the far end of a
    plateau. Each entry is in standard errors of a level's own estimate of its term. The
    parameters borrow the names of the sds and correlations, but only for messages.
    """

    def __init__(self, effect: Effect, terms: Array, grouping: Grouping, typical: float) -> None:
        super().__init__(effect, terms, grouping)
        q = self.size
        self.about_means = effect.correlated
        if self.about_means:
            self._require_near_origin()
            root = triangularize(self.centred(root_of(effect)).T).T
        else:
            root = np.sqrt(effect.covariance)
        root = root * np.where(root.diagonal() < 0, -1.0, 1.0)
        rows_per_level = len(terms) / self.levels
        self.standard_errors = _units(
            self.terms if effect.correlated else terms, typical
        ) / math.sqrt(rows_per_level)
        entries = root / self.standard_errors[:, None]
        reach = math.sqrt(rows_per_level) / LEAST_RATIO

        def entry(name: str, value: float, *starts: float) -> Parameter:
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
