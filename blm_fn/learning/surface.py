"""The log evidence as a function of the parameters: all that a family has to supply."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Exact, Members
from blm_fn.errors import FAILURES
from blm_fn.learning.effort import Effort
from blm_fn.structures import Name
from blm_fn.structures.interface import Parameterised
from blm_fn.structures.parameters import Parameter, values_at

_DIFFERENCE_STEP = 1e-4


class Surface(Parameterised, ABC):
    """Subclasses give `evidence` and `members`, and override the others where they know better."""

    most_parameters = 16
    """The limit on those that can be integrated over."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.tick: Callable[[int], object] = lambda _: None

    @cached_property
    def effort(self) -> Effort:
        """How hard to work on this surface."""
        return Effort()

    @abstractmethod
    def evidence(self, values: Array) -> float:
        """The log evidence at one setting, (d,). It raises where there is none."""

    def members(self, settings: Array) -> Members[Exact]:
        """The posteriors at k settings, (k, d). Only `integrate` needs them."""
        raise NotImplementedError

    def stated(self, values: Array | None) -> dict[Name, float]:
        """The `reported` parameters at one setting, by default the one that the user gave."""
        setting = np.array([each.value for each in self.parameters]) if values is None else values
        return {name: float(each[0]) for name, (each, _) in self.reported(setting[None]).items()}

    def has_unknown_noise(self) -> bool:
        """Whether a report shows the noise's sd, which each member has its own law of."""
        return False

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

    def curvature(self, place: Array, steps: Array) -> Array:
        """Minus the Hessian at a point on the line, from the gradient a step along each axis."""
        _, gradients = self.slopes(place + np.vstack([0 * steps, np.diag(steps)]))
        curvature = (gradients[0] - gradients[1:]) / steps[:, None]
        return np.asarray((curvature + curvature.T) / 2)

    def pilot(self) -> Surface:
        """A cheaper surface with peaks in about the same places, or else this one."""
        return self
