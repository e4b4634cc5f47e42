"""The surface of any model whose Σ is made of structures: noises, penalties and effects."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.conjugate import Batch, Listed, Members, Posterior, posterior_of
from blm_fn.engine import State, absorbed_totals, log_evidence, solve
from blm_fn.errors import warn
from blm_fn.evaluator import (
    Evaluator,
    Pieces,
    Problem,
    Scores,
    evaluator_of,
    posteriors,
    scores,
    silent_parameters,
)
from blm_fn.inputs import scalars
from blm_fn.learning.quadrature import require_integrable
from blm_fn.learning.shrinkage import with_variance
from blm_fn.learning.surface import Effort, Surface
from blm_fn.linalg.covariance import Diagonal
from blm_fn.structures import Errors, Reported, in_noise_units, shown
from blm_fn.structures.parameters import values_at

MOST_PARAMETERS = 64

MOST_DIFFERENCED = 16
"""Of those to integrate over: parameters of R whose gradient costs two fits for each."""

_ALWAYS_PROBED, _MOST_PROBED = 8, 2**17
"""Parameters of R that are checked for silence on any rows; and the rows times any more."""

_LARGEST_PROBED = 2**21
"""Entries of X, where only the prior is unknown and the fit itself needs no copy of them."""

_ONE_CALL = 2**13
"""Entries of the evaluator's arrays that take about as long as the overhead of a call."""
_MOST_CLIMBS, _UNBATCHED_CLIMBS = 8, 5
_PLENTY_OF_LEVELS, _PLENTY_OF_ROWS = 15, 25
"""For each group, and for each parameter."""

_SEARCH_ERROR = 1e-6
"""A log evidence that cross-products may have moved by more is taken from the engine's factors."""

_SHARE_OF_THE_DROP = 1e-3
"""An evidence far below the highest so far may be off by this share of the difference."""
_GRADIENT_ERROR = 1e-3
"""Past this error in the log evidence, its gradient is taken from differences of exact values."""
_MANY_OF_NOISE, _MOST_REFITS = 5, 100
"""A noise with many parameters may have an evidence that rises without end as R nears a singular
matrix. The climbs then stop following it after so many exact fits."""
_IRRELEVANT = 25.0
"""No digit matters of a log evidence that is this far below the highest so far."""

_MEMBER_ERROR = 1e-10
"""A member that cross-products may have moved by more, relatively, is refitted."""


def require_few(errors: Errors | None, others: int) -> None:
    """Refuse too many parameters to integrate over: those of R, and some others."""
    if errors is not None:
        require_integrable(errors.differenced, MOST_DIFFERENCED)
        others += len(errors.parameters)
    require_integrable(others, MOST_PARAMETERS)


def given_scales(errors: Errors, n: int) -> Diagonal:
    """What is known of an R that has unknowns."""
    return Diagonal(n, np.square(errors.sds) if np.ndim(errors.sds) else None)


def core_posteriors(
    evaluator: Evaluator | None, pieces: Pieces, exact: Callable[[int], State], weighted: bool
) -> tuple[Members[Posterior], Mask]:
    """The posterior of θ and λ under each Σ, and which of them cross-products could not give.

    Those are `exact(i)`.
    """
    k = len(pieces.of_errors)
    if evaluator is None:
        return Listed(tuple(posterior_of(exact(i)) for i in range(k))), np.ones(k, dtype=bool)
    prior, X, y, *_ = evaluator.problem
    factors, log_det, losses = posteriors(evaluator, pieces)
    states = absorbed_totals(prior, factors, len(y), log_det, np.einsum("i,ij->j", y, X), weighted)
    lossy = ~(losses <= _MEMBER_ERROR)
    for i in np.flatnonzero(lossy).tolist():
        states.put(i, exact(i))
    if pieces.scalings is None or (pieces.scalings.variances == 1).all():
        return Batch(states), lossy
    each = map(with_variance, map(states.member, range(k)), pieces.scalings.variances)
    return Listed(tuple(map(posterior_of, each))), lossy


class Covariances(Surface):
    """A family supplies its `Problem`, its `members`, and its `exact` fit at one setting."""

    def __init__(self, problem: Problem) -> None:
        super().__init__([each for part in problem.structures for each in part.parameters])
        self.problem = problem
        self.evaluator = evaluator_of(problem)
        self.highest = -math.inf
        has_many = problem.errors is not None and len(problem.errors.parameters) >= _MANY_OF_NOISE
        self.spare_refits = _MOST_REFITS if has_many and self.evaluator else math.inf  # for climbs

    @abstractmethod
    def exact(self, values: Array) -> State:
        """The posterior at one setting, by the engine's factors. It raises where there is none."""

    def evidence(self, values: Array) -> float:
        return log_evidence(solve(self.exact(values)))

    def _matters(self, heights: Array) -> Mask:
        return ~(heights < self.highest - _IRRELEVANT)

    def _scores(self, settings: Array, with_gradients: bool) -> Scores:
        """The evaluator's, with exact values and no gradient where it lost digits that matter."""
        if self.evaluator is None:
            unknown = np.full(len(settings), np.nan)
            found = Scores(unknown, unknown.copy(), np.zeros(settings.shape))
        else:
            found = scores(self.evaluator, settings, with_gradients=with_gradients)
        values, errors, gradients = found
        self.highest = float(np.fmax.reduce(values - errors, initial=self.highest))
        allowed = np.fmax(_SEARCH_ERROR, _SHARE_OF_THE_DROP * (self.highest - values))
        doubtful = ~(errors <= allowed) & self._matters(values + errors)
        is_lost = doubtful & ~(errors <= _GRADIENT_ERROR)
        if self.spare_refits <= 0:
            values[is_lost] = -math.inf
            gradients[is_lost] = 0.0
        elif doubtful.any():
            values[doubtful] = super().evidences(settings[doubtful])
            gradients[is_lost] = np.nan
            self.highest = max(self.highest, values[doubtful].max())
            cost = np.count_nonzero(doubtful) + 2 * settings[is_lost].size
            self.spare_refits -= int(cost) * with_gradients
        values[~np.isfinite(values)] = -math.inf
        return found

    def evidences(self, settings: Array) -> Array:
        return self._scores(settings, False).values

    def slopes(self, places: Array) -> tuple[Array, Array]:
        self.tick(len(places))
        heights, _, gradients = self._scores(values_at(self.parameters, places), True)
        lost = ~np.isfinite(gradients).all(axis=1)
        gradients[lost] = 0.0
        if (needed := lost & self._matters(heights)).any() and self.spare_refits > 0:
            gradients[needed] = self.differenced(places[needed])[1]
        return heights, gradients

    def reported(self, settings: Array) -> Reported:
        shares = self.problem.shares(settings).items()
        return {name: v for part, share in shares for name, v in part.reported(share).items()}

    @property
    def penalties(self) -> set[str]:
        """The names of the penalties. They are the user's own, so nothing may be read into them."""
        return {each.name for each in self.parameters if "shrink" in each.aliases}

    def in_noise_units(self, name: str) -> str | None:
        return None if name in self.penalties else in_noise_units(name)

    def has_unknown_noise(self) -> bool:
        is_wide = any(each.codes is None for each in self.problem.effects)
        return self.problem.prior.ledger.noise_precision is None and not is_wide

    def shown(self, names: Iterable[str]) -> list[str]:
        return shown(names, self.penalties)

    def obstacle(self, place: Array) -> str | None:
        if self.spare_refits > 0 or self.evaluator is None:
            return None
        (error,) = scores(self.evaluator, values_at(self.parameters, place[None])).errors
        if error <= _SEARCH_ERROR:
            return None
        return (
            "the evidence rises toward a singular covariance, as it does when the rows are too few"
        )

    def removable(self) -> list[list[int]]:
        """Each whole structure, and then each parameter."""
        places = self.problem.shares(np.arange(len(self.parameters))[None].astype(float))
        structures = [share[0].astype(int).tolist() for share in places.values()]
        return [*structures, *super().removable()]

    def _may_conflict(self) -> bool:
        """Whether the prior says anything of θ, apart from the penalties that are learnt."""
        problem = self.problem
        if any(each.codes is None for each in problem.effects):  # the penalties of a wide fit
            return False
        penalised = (
            sum(b.rank for b in problem.unknown_prior.blocks) if problem.unknown_prior else 0
        )
        return problem.prior.ledger.flat + penalised < problem.prior.p

    def _has_plenty(self) -> bool:
        """Whether only variances are unknown, with rows and groups enough to give them one peak."""
        problem = self.problem
        errors = problem.errors
        if problem.unknown_prior or (errors and errors.parameters and errors.blocks is not None):
            return False
        has_groups = all(each.levels >= _PLENTY_OF_LEVELS for each in problem.effects)
        return has_groups and len(problem.y) >= _PLENTY_OF_ROWS * len(self.parameters)

    def thorough(self, effort: Effort) -> Effort:
        """An effort, with as many more climbs as cost little beside the first."""
        errors = self.problem.errors
        effort = effort._replace(conflicts=self._may_conflict())
        if errors is not None and errors.is_underdetermined:
            hasty = effort._replace(
                climbs=1, contained=0, plateaus=False, scans=False, ridges=False
            )
            return hasty._replace(finds_peaks=len(self.parameters) <= 2, most_moves=0)
        spare = 0 if self.evaluator is None else _ONE_CALL // self.evaluator.entries
        if errors is not None and not errors.is_batched:
            spare = min(spare, _UNBATCHED_CLIMBS)
        if spare < 2:
            return effort
        if self._has_plenty():
            return effort._replace(scans=True)
        return effort._replace(
            climbs=effort.climbs and max(effort.climbs, min(spare, _MOST_CLIMBS)),
            starts=max(effort.starts, min(spare, 32)),
            contained=max(effort.contained, min(spare, _MOST_CLIMBS)),
            plateaus=True,
            scans=True,
            ridges=True,
        )

    def off_saddle(self, values: Array) -> Array:
        shares = self.problem.shares(values[None]).items()
        return np.concatenate([part.off_saddle(share[0]) for part, share in shares])

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        return sum(
            part.log_prior_mass(lambda size, part=part: self.problem.shares(draws(size))[part])  # type: ignore[misc]
            for part in self.problem.structures
        )

    def _can_probe(self) -> bool:
        """Whether the check for silence applies, and costs little beside the fit."""
        problem = self.problem
        if problem.unknown_prior is not None and problem.unknown_prior.has_sigma:
            return False
        if problem.errors is not None and problem.errors.parameters:
            return (len(self.parameters) - _ALWAYS_PROBED) * len(problem.y) <= _MOST_PROBED
        return bool(problem.effects) or problem.X.size <= _LARGEST_PROBED

    def warn_if_silent(self) -> None:
        """Name the parameters that no y could inform, on these rows."""
        plain = [words for part in self.problem.structures for words in part.silent()]
        for words in plain:
            warn(f"The data are silent on {words}, so what is shown comes from the prior or start.")
        if plain or not self.parameters or self.evaluator is None:
            return
        if not self._can_probe():
            return
        pairs = zip(self.parameters, silent_parameters(self.problem), strict=True)
        names = [self.in_noise_units(each.name) or each.name for each, silent in pairs if silent]
        if names:
            subject = "on" if len(names) == 1 else "on a combination of"
            warn(
                f"The data are silent {subject} {scalars.listing(names)}: the noise, another "
                "parameter or the columns of X can stand in for it, so what is shown comes from "
                "the prior or the start. Leave out what is doubled, or hold it with fixed=."
            )
