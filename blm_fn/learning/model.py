"""A linear model whose Σ is made of structures: a noise, penalties and effects.

`blm.integrate`, `mixed` and `formula` all set up a `LinearModel`, and then tune or integrate it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Mask, Names
from blm_fn.conjugate import Belief, Weighted, trend_state
from blm_fn.engine import Factor, Rows, log_evidence, solve, summarize
from blm_fn.errors import InputError, warn
from blm_fn.evaluator import Problem, Scores, scores, silent_parameters
from blm_fn.inputs import scalars
from blm_fn.learning.effort import MOST_DIFFERENCED, MOST_PARAMETERS, Effort, thorough
from blm_fn.learning.in_units import InUnits
from blm_fn.learning.quadrature import integrated, require_integrable
from blm_fn.learning.search import best_values
from blm_fn.learning.shrinkage import block_parameter, read_blocks
from blm_fn.learning.solver import Solver, known_rows
from blm_fn.learning.surface import Surface
from blm_fn.learning.units import Reference, reference_of
from blm_fn.noise import Noise
from blm_fn.noise.arguments import bind, learnable
from blm_fn.structures import Effects, Parameter, PriorBlock, Reported, Structure, Task
from blm_fn.structures.interface import reported_by
from blm_fn.structures.parameters import names_of, require_fixable, values_at

_ALWAYS_PROBED, _MOST_PROBED = 8, 2**17
"""Parameters of R that are checked for silence on any rows; and the rows times any more."""

_LARGEST_PROBED = 2**21
"""Entries of X, where only the prior is unknown and the fit itself needs no copy of them."""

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


class ModelData(NamedTuple):
    """X and y, read and checked. They are the rows `kept` of all that a noise describes."""

    X: Array
    y: Array
    names: Names
    kept: Mask


class LinearModel(Surface):
    """y = Xθ + Zb + ε. The parameters are the free ones of the noise, the effects and the prior.

    Setting it up binds the structures to the rows, which are factorised only when that is needed.
    A subclass gives the form of its `members`, and any effects.
    """

    most_parameters = MOST_PARAMETERS

    def __init__(
        self, prior: Belief | None, data: ModelData, noise: Noise | None, shrink: Any, task: Task
    ) -> None:
        self.data = data
        self.start = trend_state(prior, data.X.shape[1])._replace(names=data.names)
        self.task = task._replace(known_scale=self.start.ledger.noise_precision is not None)
        self.errors = None if noise is None else bind(noise, data.kept, self.task)
        self.effects = self._effects()
        structures: list[Structure] = [*filter(None, [self.errors]), *self.effects]
        parameters = [each for part in structures for each in part.parameters]

        every = self._penalties(prior, shrink)
        self.fixable = names_of(every).union(*(part.fixable for part in structures))
        require_fixable(task.fixed, self.fixable)
        self.penalties = {each: block for each, block in every.items() if task.frees(each)}
        if task.priors is not None:
            require_integrable(self.differenced_count, MOST_DIFFERENCED)
            require_integrable(len(parameters) + len(self.penalties), MOST_PARAMETERS)

        self.reference = Reference(self.start)
        if self.penalties or task.priors:
            self.reference = reference_of(
                self.start, self.penalties, parameters, task.given, lambda: self.plain, len(data.y)
            )
        of_prior = self.reference.structure.parameters if self.reference.structure else ()
        super().__init__([*parameters, *of_prior])

        self.highest = -math.inf  # of the log evidences so far
        has_many = self.errors is not None and len(self.errors.parameters) >= _MANY_OF_NOISE
        self.spare_refits = _MOST_REFITS if has_many else math.inf  # for climbs

    def _effects(self) -> Sequence[Effects]:
        return ()

    def _penalties(self, prior: Belief | None, shrink: Any) -> dict[Parameter, PriorBlock]:
        """Every set of columns in `shrink`, free or held, by its parameter."""
        blocks = read_blocks(prior, shrink, self.data.names, self.start.p)
        if clash := [
            name for name in learnable(self.errors and self.errors.noise) if name in blocks
        ]:
            raise InputError(
                f"shrink names a set {clash[0]!r}, as noise does a parameter. Rename it."
            )
        return {
            block_parameter(name, block, prior, self.data.X, self._noise_trace): block
            for name, block in blocks.items()
        }

    @cached_property
    def rows(self) -> Rows:
        """The rows under what is known of R."""
        return known_rows(self.data.X, self.data.y, self.errors)

    @cached_property
    def _noise_trace(self) -> float:
        """The trace of what is known of R, by which a penalty's default prior follows its units."""
        return float(self.rows.covariance.diagonal().sum())

    @cached_property
    def plain(self) -> Factor:
        """The factor of `rows`."""
        return summarize(self.rows).factor

    @cached_property
    def problem(self) -> Problem:
        """What the solver works on."""
        return self._whole_problem()

    def _whole_problem(self) -> Problem:
        state, structure, *_ = self.reference
        X, y, *_ = self.data
        return Problem(state, X, y, self.plain, self.effects, self.errors, structure)

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.problem)

    @property
    def differenced_count(self) -> int:
        """How many parameters have no gradient but by differences."""
        return 0 if self.errors is None else self.errors.differenced

    @abstractmethod
    def _least_effort(self) -> Effort:
        """What this kind of model needs, however large it is."""

    @cached_property
    def effort(self) -> Effort:
        return thorough(self._least_effort(), self.problem, self.solver.evaluator)

    def tuned_values(self, progress: bool) -> Array | None:
        """The parameters at the peak of the evidence, or None if those given are as good."""
        self._warn_if_silent()
        return best_values(self, progress)

    def integrated(self, progress: bool) -> Weighted[Any]:
        """The posterior with the parameters integrated out."""
        self._warn_if_silent()
        priors = self.task.given
        if priors:
            self.reference.require_known(priors, self.parameters)
        if not self.reference.in_units:
            return integrated(self, priors, progress)
        others = {
            name: law for name, law in priors.items() if name not in self.reference.coefficients
        }
        return integrated(InUnits(self, self.reference, others), others, progress)

    def evidence(self, values: Array) -> float:
        return log_evidence(solve(self.solver.exact(self.problem.pieces(values[None]), 0)))

    def _matters(self, heights: Array) -> Mask:
        return ~(heights < self.highest - _IRRELEVANT)

    def _scores(self, settings: Array, with_gradients: bool) -> Scores:
        """The evaluator's scores. Where it lost digits that matter, they are the exact route's."""
        if (evaluator := self.solver.evaluator) is None:
            self.spare_refits = math.inf
            unknown = np.full(len(settings), np.nan)
            found = Scores(unknown, unknown.copy(), np.zeros(settings.shape))
        else:
            found = scores(evaluator, settings, with_gradients=with_gradients)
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
            if with_gradients:  # a gradient by differences takes two more fits for each parameter
                self.spare_refits -= int(np.count_nonzero(doubtful)) + 2 * settings[is_lost].size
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
        return reported_by(self.problem.structures, settings)

    def has_unknown_noise(self) -> bool:
        is_wide = any(each.codes is None for each in self.problem.effects)
        return self.problem.prior.ledger.noise_precision is None and not is_wide

    def obstacle(self, place: Array) -> str | None:
        if self.spare_refits > 0 or (evaluator := self.solver.evaluator) is None:
            return None
        (error,) = scores(evaluator, values_at(self.parameters, place[None])).errors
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

    def _warn_if_silent(self) -> None:
        """Name the parameters that no y could inform, on these rows."""
        evaluator = self.solver.evaluator
        plain = [sentence for part in self.problem.structures for sentence in part.silent()]
        for sentence in plain:
            warn(sentence)
        if plain or not self.parameters or evaluator is None or not self._can_probe():
            return
        pairs = zip(self.parameters, silent_parameters(evaluator), strict=True)
        if names := dict.fromkeys(each.name.in_report for each, silent in pairs if silent):
            subject = "on" if len(names) == 1 else "on a combination of"
            warn(
                f"The data are silent {subject} {scalars.listing(names)}: the noise, another "
                "parameter or the columns of X can stand in for it, so what is shown comes from "
                "the prior or the start. Leave out what is doubled, or hold it with fixed=."
            )
