"""Priors on the coefficients within a model, and on the models."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from blm_fn._record import Array, Record, record
from blm_fn.inputs import scalars


@record
class GPrior(Record):
    """Zellner's prior: θ ~ N(0, g·σ²(X′X)⁻¹) on centred columns, with g = n by default.

    A flat intercept is in every model and is not a column of `X`.

    >>> GPrior(100)
    GPrior(g=100)
    """

    g: float | None

    def __init__(self, g: float | None = None) -> None:
        self.__setstate__({"g": None if g is None else scalars.number(g, "g", above=0)})


@record
class HyperG(Record):
    """`GPrior` with g learnt from the data: p(g) ∝ (1 + g)^(−a/2), for 2 < a ≤ 100.

    >>> HyperG()
    HyperG(a=3)
    """

    a: float

    def __init__(self, a: float = 3.0) -> None:
        self.__setstate__({"a": scalars.number(a, "a", above=2, at_most=100)})


class ModelPrior(Record, ABC):
    """A prior under which models of one size are equally likely."""

    @abstractmethod
    def _log_probabilities(self, candidates: int) -> Array:
        """The log probability of one model of each size 0, 1, ..., `candidates`."""


@record
class Uniform(ModelPrior):
    """Every model is equally likely.

    >>> Uniform()
    Uniform()
    """

    def _log_probabilities(self, candidates: int) -> Array:
        return Bernoulli(0.5)._log_probabilities(candidates)


@record
class Bernoulli(ModelPrior):
    """Each column or group is in the model with probability `p`, independently.

    >>> Bernoulli(0.1)
    Bernoulli(p=0.1)
    """

    p: float

    def __init__(self, p: float) -> None:
        self.__setstate__({"p": scalars.number(p, "p", above=0, below=1)})

    def _log_probabilities(self, candidates: int) -> Array:
        sizes = np.arange(candidates + 1.0)
        return sizes * math.log(self.p) + (candidates - sizes) * math.log1p(-self.p)


@record
class BetaBinomial(ModelPrior):
    """`Bernoulli` with p ~ Beta(a, b). With a = b = 1, every model size is equally likely.

    >>> BetaBinomial(1, 1)
    BetaBinomial(a=1, b=1)
    """

    a: float
    b: float

    def __init__(self, a: float = 1.0, b: float = 1.0) -> None:
        self.__setstate__(
            {"a": scalars.number(a, "a", above=0), "b": scalars.number(b, "b", above=0)}
        )

    def _log_probabilities(self, candidates: int) -> Array:
        def rising(base: float) -> Array:
            return np.concatenate([[0.0], np.log(base + np.arange(candidates)).cumsum()])

        return np.asarray(rising(self.a) + rising(self.b)[::-1] - rising(self.a + self.b)[-1])
