"""What is known of θ and λ: the interface that the verbs about them call."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Names, Record, record
from blm_fn._table import Table
from blm_fn.distributions import Gamma, InverseGamma, Mixture, StudentT
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.engine import State

Law: TypeAlias = StudentT | Mixture
"""A pointwise distribution: an exact Student t, or a mixture over what is unknown."""


@record
class Sample(Record):
    """Joint draws: `coefficients` (size, p) and `noise_precision` (size,)."""

    coefficients: Array
    noise_precision: Array


class Signature(NamedTuple):
    """The number and the names of some coefficients."""

    p: int
    names: Names

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{j}" for j in range(self.p))


class Coefficients(ABC):
    """What is known of θ and λ. Each method is the verb of its name, on checked arguments."""

    @property
    @abstractmethod
    def layout(self) -> Signature: ...

    @abstractmethod
    def marginal(self, T: Any) -> Law: ...

    @abstractmethod
    def joint_marginal(self, T: Any) -> JointLaw: ...

    @abstractmethod
    def noise_precision(self) -> Gamma | Mixture | Tabulated: ...

    @abstractmethod
    def noise_variance(self) -> InverseGamma | Mixture | Tabulated: ...

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Sample: ...

    @abstractmethod
    def describe(self, level: float) -> Table: ...

    @abstractmethod
    def evidence(self, allow_improper: bool) -> float | Array: ...

    @abstractmethod
    def rival(self) -> State:
        """For `compare`: a state with the same rows, whose prior is improper in the same way."""
