"""The prior and posterior records."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Names, freeze, frozen, record, trusted
from blm_fn.conjugate.fitted import Belief, Exact, not_a_belief
from blm_fn.conjugate.single import Single
from blm_fn.engine import Factor, State, assemble, mean_of, solve, start
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.linalg import triangular

_SMALL_TREND = 100
"""Up to this size, a default trend is kept, since a quadrature asks for it at every node."""


def _normal_part(mean: ArrayLike, precision: ArrayLike, names: Any) -> dict[str, Any]:
    if names is None:
        names = tables.labels_of(mean, "mean") or tables.labels_of(precision, "precision")
    labels = None if names is None else scalars.distinct_names(names, "names")
    precision = tables.in_order(precision, labels, "precision")
    centre = arrays.array(tables.in_order(mean, labels, "mean"), "mean", 0, 1)
    given = arrays.floats(precision, "precision")
    sizes = {
        "mean": centre.shape[:1],
        "precision": given.shape[:1],
        "names": () if labels is None else (len(labels),),
    }
    stated = {name: size[0] for name, size in sizes.items() if size}
    if len(set(stated.values())) > 1 or 0 in stated.values():
        found = ", ".join(f"{name} has {size}" for name, size in stated.items())
        raise InputError(f"The prior needs one entry per coefficient, at least one; {found}.")
    p = max(stated.values(), default=1)
    scalars.afford_square(p, "The prior", "Use fewer columns.", scalars.MAX_COLUMNS)
    if given.ndim == 2:
        matrix = arrays.symmetric(precision, "precision")
    else:
        matrix = np.diag(np.full(p, arrays.positive(given, "precision", 0, 1, 2, or_zero=True)))
    return {"mean": np.full(p, centre), "precision": matrix, "names": labels}


class _Prior(Belief):
    mean: Array
    precision: Array
    names: Names

    @property
    def n(self) -> int:
        """A prior has absorbed no rows."""
        return 0

    def _start(self, alpha: float, beta: float, noise_precision: float | None) -> State:
        diagonal = self.precision.diagonal()
        if triangular.is_diagonal(self.precision) and diagonal.min() >= 0:
            triangle = np.diag(np.sqrt(np.append(diagonal, 0.0))).T
            factor = Factor(triangle, self.mean)
        else:
            root = triangular.semidefinite_root(self.precision, "precision")
            factor = assemble(triangular.triangularize(root), self.mean)
        state = start(factor, self.names, alpha, beta, noise_precision)
        freeze(state)
        return state


@record
class NormalGammaPrior(_Prior):
    """θ | λ ~ N(mean, (λ·precision)⁻¹) and λ ~ Gamma(alpha, rate beta).

    `mean` is a number or (p,). `precision` is a number, a (p,) diagonal or a (p, p) positive
    semidefinite matrix; a zero is a flat direction. `alpha` and `beta` are positive, or `beta`
    is 0 and `alpha` ≥ −p/2, which is improper.

    >>> NormalGammaPrior([0, 0], 0.001, alpha=1, beta=1)
    NormalGammaPrior(mean=[0, 0], precision=<2 x 2 array>, alpha=1, beta=1)
    """

    mean: Array
    precision: Array
    alpha: float
    beta: float
    names: Names

    @guarded
    def __init__(
        self,
        mean: ArrayLike,
        precision: ArrayLike,
        alpha: float,
        beta: float,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        fields = _normal_part(mean, precision, names)
        beta = scalars.number(beta, "beta", at_least=0)
        if beta > 0:
            alpha = scalars.number(alpha, "alpha (when beta is positive)", above=0)
        else:
            alpha = scalars.number(
                alpha, "alpha (when beta is 0)", at_least=-len(fields["mean"]) / 2
            )
        self.__setstate__({**fields, "alpha": alpha, "beta": beta})
        _ = self._state  # an indefinite precision is refused here, not at first use

    @cached_property
    def _state(self) -> State:  # type: ignore[override]
        return self._start(self.alpha, self.beta, None)


@record
class NormalPrior(_Prior):
    """θ ~ N(mean, (λ·precision)⁻¹), with λ = `noise_precision` known.

    `mean` and `precision` are as for `NormalGammaPrior`.

    >>> NormalPrior(0, 0.5, noise_precision=4, names=["level"]).precision.tolist()
    [[0.5]]
    """

    mean: Array
    precision: Array
    noise_precision: float
    names: Names

    @guarded
    def __init__(
        self,
        mean: ArrayLike,
        precision: ArrayLike,
        noise_precision: float,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        known = scalars.number(noise_precision, "noise_precision", above=0)
        self.__setstate__({**_normal_part(mean, precision, names), "noise_precision": known})
        _ = self._state

    @cached_property
    def _state(self) -> State:  # type: ignore[override]
        return self._start(0.0, 0.0, self.noise_precision)


def reference_prior(p_or_names: int | Iterable[str]) -> NormalGammaPrior:
    """Flat in θ with p(λ) ∝ 1/λ. It gives the classical t intervals, with n − p degrees of freedom.

    >>> reference_prior(["intercept", "slope"]).alpha
    -1.0
    """
    if isinstance(p_or_names, Iterable):
        names = scalars.distinct_names(p_or_names, "p_or_names")
        return NormalGammaPrior(0.0, 0.0, -len(names) / 2, 0.0, names=names)
    p = scalars.count(p_or_names, "p_or_names", at_least=1, at_most=scalars.MAX_COLUMNS)
    return NormalGammaPrior(np.zeros(p), 0.0, -p / 2, 0.0)


@record
class Posterior(Belief):
    """What the two kinds of posterior share."""

    _state: State = attrs.field(validator=lambda _, __, state: _require_state(state))

    @property
    def mean(self) -> Array:
        """θₙ, of shape (p,). Raises `ImproperError` while a coefficient is undetermined."""
        return frozen(mean_of(self._state))

    @property
    @guarded
    def precision(self) -> Array:
        """Aₙ = A₀ + X′Σ⁻¹X, of shape (p, p)."""
        R = np.ascontiguousarray(self._state.factor.R)
        return frozen(R.T @ R)

    @property
    def n(self) -> int:
        """The number of rows absorbed since the prior."""
        return self._state.n

    @property
    def names(self) -> Names:
        """The coefficients' names, from the prior or from the first table."""
        return self._state.names

    @property
    def trend(self) -> Self:
        """The posterior itself, so that code for a model with effects also serves one without."""
        return self

    def _shown(self) -> dict[str, object]:
        solution = solve(self._state)
        mean = "undetermined" if solution.deficiency else solution.mean()
        known = self._state.ledger.noise_precision
        noise = {"alpha": self._state.alpha, "beta": solution.beta}
        shown = {"noise_precision": known} if known else noise
        return {"n": self.n, "names": self.names, "mean": mean, **shown}


def _require_state(state: object) -> None:
    if not isinstance(state, State):
        raise InputError("A posterior comes from update(prior, X, y); it is not built by hand.")


class NormalGammaPosterior(Posterior):
    """The Normal-Gamma belief after some data. `update` returns it, and takes it as a prior."""

    @property
    def alpha(self) -> float:
        """αₙ = α₀ + n/2."""
        return self._state.alpha

    @property
    @guarded
    def beta(self) -> float:
        """βₙ = β₀ + ½(s²ₙ + d²ₙ)."""
        return solve(self._state).beta


class NormalPosterior(Posterior):
    """The normal belief, with λ known, after some data."""

    @property
    def noise_precision(self) -> float:
        """λ, as the prior gave it."""
        known = self._state.ledger.noise_precision
        assert known is not None
        return known


def state_of(belief: object, name: str = "belief") -> State:
    """The state of an argument that must be a belief."""
    if isinstance(belief, Belief):
        return belief._state
    raise not_a_belief(belief, name)


class Built(Exact):
    """A family's posterior, which is built around a core one."""

    def _coefficients(self) -> Single:
        return Single(self._core()._state)


@lru_cache(8)
def _reference_state(p: int) -> State:
    return reference_prior(p)._state


def trend_state(trend: Belief | None, p: int) -> State:
    """The state that a family's trend starts from: the reference prior's, unless one is given."""
    if trend is not None:
        return state_of(trend, "trend")
    return _reference_state(p) if p <= _SMALL_TREND else reference_prior(p)._state


def posterior_of(state: State) -> NormalGammaPosterior | NormalPosterior:
    """The record for a state: a `NormalPosterior` if λ is known, else a `NormalGammaPosterior`."""
    if state.ledger.noise_precision is None:
        return trusted(NormalGammaPosterior, _state=state)
    return trusted(NormalPosterior, _state=state)
