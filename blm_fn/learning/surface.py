"""The log evidence as a function of the parameters: all that a family has to supply."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Exact, Members
from blm_fn.errors import FAILURES
from blm_fn.structures.parameters import Parameter, Range, values_at

_DIFFERENCE_STEP = 1e-4


class Effort(NamedTuple):
    """How hard the search works, and the quadrature when it samples."""

    climbs: int | None = None  # from the best starts; by default a few more than the parameters
    starts: int = 48  # that are ranked, for each parameter
    contained: int = 4  # the most simpler models that are climbed from too
    least_gain: float = 1e-8  # in log evidence, for the last climb to go on
    plateaus: bool = True  # whether a climb can stall where a parameter ceases to matter
    ridges: bool = True  # whether one can stall where two parameters stand in for each other
    scans: bool = True  # whether each axis is searched for other peaks
    conflicts: bool = False  # whether the data may contradict a prior, which gives a second peak
    finds_peaks: bool = True  # or else it starts from the prior
    reach: int = 0  # nodes of a line that are taken ahead of need, if a call costs more than a node
    first_round: int = 128
    most_parameters: int = 16
    most_weighted: int = 16  # parameters for importance sampling; more get Hamiltonian moves
    gradients: bool = False  # whether `slopes` costs only a few times as much as `heights`
    most_points: int = 2**15
    most_moves: int = 2**15  # points of Hamiltonian paths, after which no more are begun
    most_members: int = 256
    tolerance: float = 0.01
    large_error: float = 0.03


class Surface(ABC):
    """Subclasses give `evidence` and `members`, and override the others where they know better."""

    effort = Effort()

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.tick: Callable[[int], object] = lambda _: None

    @abstractmethod
    def evidence(self, values: Array) -> float:
        """The log evidence at one setting, (d,). It raises where there is none."""

    def members(self, settings: Array) -> Members[Exact]:
        """The posteriors at k settings, (k, d). Only `integrate` needs them."""
        raise NotImplementedError

    def reported(self, settings: Array) -> dict[str, tuple[Array, Range]]:
        """The parameters as users know them, at k settings, and the range of each."""
        own = zip(self.parameters, settings.T, strict=True)
        return {each.name: (values, each.range) for each, values in own}

    def stated(self, values: Array) -> dict[str, float]:
        """The `reported` parameters at one setting."""
        return {name: float(each[0]) for name, (each, _) in self.reported(values[None]).items()}

    def in_noise_units(self, name: str) -> str | None:
        """For a reported parameter that is an sd over the noise's: the name of that sd."""
        return None

    def has_unknown_noise(self) -> bool:
        """Whether a report shows the noise's sd, which each member has its own law of."""
        return False

    def shown(self, names: Iterable[str]) -> list[str]:
        """The reported parameters that a table lists, in the table's order."""
        return list(names)

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        """The log probability of a valid setting, given a way to draw from the priors."""
        return 0.0

    def off_saddle(self, values: Array) -> Array:
        """Another setting to climb from, if a search could stall at this one; or else this one."""
        return values

    def removable(self) -> list[list[int]]:
        """Sets of parameters whose nulls give a simpler model, the most telling first."""
        return [[j] for j in range(len(self.parameters))]

    def obstacle(self, place: Array) -> str | None:
        """If a search cannot be trusted to have converged at a point on the line, why not."""
        return None

    def given_evidence(self) -> float:
        """The log evidence of the model as the user gave it."""
        return self.evidence(np.array([each.value for each in self.parameters]))

    def evidences(self, settings: Array) -> Array:
        """The log evidence at k settings, (k, d), with −inf where there is none."""
        scores = np.full(len(settings), -math.inf)
        for i, values in enumerate(settings):
            try:
                scores[i] = self.evidence(values)
            except FAILURES:
                continue
        return scores

    def heights(self, places: Array) -> Array:
        """`evidences` at points on the line."""
        self.tick(len(places))
        scores = self.evidences(values_at(self.parameters, places))
        return np.where(np.isfinite(scores), scores, -math.inf)

    def slopes(self, places: Array) -> tuple[Array, Array]:
        """The heights at (k, d) points on the line, and their gradients."""
        return self.differenced(places)

    def differenced(self, places: Array) -> tuple[Array, Array]:
        """`slopes`, by central differences; or by one-sided ones beside a hole."""
        k, d = places.shape
        steps = _DIFFERENCE_STEP * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        scores = self.heights((places[:, None] + steps).reshape(-1, d)).reshape(k, -1)
        heights = scores[:, 0]
        sides = scores[:, 1:].reshape(k, 2, d)
        usable = np.isfinite(sides) & np.isfinite(heights)[:, None, None]
        sides = np.where(usable, sides, np.nan_to_num(heights, neginf=0.0)[:, None, None])
        spans = _DIFFERENCE_STEP * np.maximum(usable.sum(axis=1), 1)
        return heights, (sides[:, 0] - sides[:, 1]) / spans

    def pilot(self) -> Surface:
        """A cheaper surface with peaks in about the same places, or else this one."""
        return self
