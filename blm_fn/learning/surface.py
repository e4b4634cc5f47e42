"""The log evidence as a function of the parameters: all that a family has to supply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import BlmError
from blm_fn.learning.parameters import Parameter, values_at

FAILURES = (BlmError, FloatingPointError, OverflowError, np.linalg.LinAlgError)
"""What a trial point may raise. It is then skipped."""

_DIFFERENCE_STEP = 1e-4


class Surface(ABC):
    """Subclasses give `evidence`, and override the others where they have a faster way."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.tick: Callable[[int], object] = lambda _: None

    @abstractmethod
    def evidence(self, values: Array) -> float:
        """The log evidence at one setting, (d,). It raises where there is none."""

    def given_evidence(self) -> float:
        """The log evidence of the model as the user gave it."""
        return self.evidence(np.array([each.value for each in self.parameters]))

    def evidences(self, settings: Array) -> Array:
        """The same at k settings, (k, d), with −inf where there is none."""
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

    def slope(self, place: Array) -> tuple[float, Array]:
        """The height at a point on the line, and its gradient, here by central differences."""
        steps = _DIFFERENCE_STEP * np.eye(len(place))
        scores = self.heights(np.vstack([place, place + steps, place - steps]))
        if not np.isfinite(scores[0]):
            return -math.inf, np.zeros(len(place))
        sides = scores[1:].reshape(2, -1)
        usable = np.isfinite(sides)
        ahead, behind = np.where(usable, sides, scores[0])
        return scores[0], (ahead - behind) / (_DIFFERENCE_STEP * np.maximum(usable.sum(axis=0), 1))

    def scout(self) -> "Surface":
        """A cheaper surface with peaks in about the same places, or else this one."""
        return self
