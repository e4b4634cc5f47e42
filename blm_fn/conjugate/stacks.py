"""Many posteriors with the same columns: one for each response, or for each window."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, overload

import attrs
import numpy as np

from blm_fn._labels import select
from blm_fn._record import (
    Array,
    Indices,
    Labels,
    Mask,
    Names,
    Record,
    freeze,
    frozen,
    record,
    trusted,
)
from blm_fn.conjugate.beliefs import NormalGammaPosterior, NormalPosterior, Posterior, posterior_of
from blm_fn.conjugate.coefficients import Coefficients, Signature
from blm_fn.conjugate.fitted import Fitted
from blm_fn.conjugate.single import LEAST_SCALE, Single, require_proper, require_unknown_noise
from blm_fn.distributions import Gamma, InverseGamma
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.engine import Solutions, States, solve, solve_each
from blm_fn.errors import BlmError, InputError, guarded, out_of_range
from blm_fn.inputs import scalars
from blm_fn.inputs.contrasts import read_combinations

if TYPE_CHECKING:
    import pandas as pd


def one_at_a_time(what: str) -> InputError:
    """The error for what only a single belief can do."""
    return InputError(f"{what} needs a single belief. Take one from the stack, as stack[i].")


@record
class Stacked(Record, Coefficients):
    """The coefficients of a `Stack`. Each law has a leading axis for the members."""

    states: States
    labels: Labels = attrs.field(eq=False)

    @cached_property
    @guarded
    def solutions(self) -> Solutions:
        solutions = solve_each(self.states)
        freeze(solutions)
        return solutions

    @property
    def layout(self) -> Signature:
        return Signature(self.states.p, self.states.names)

    def _noise_laws(self) -> tuple[Array, Array, Mask]:
        """Each member's scale and df, and which have them. If none, raise the first's error."""
        unit, df, known = self.solutions.noise_laws()
        if len(known) and not known.any():
            first = solve(self.states.member(0))
            try:
                first.require_determined()
                first.noise_law()
            except BlmError as error:
                raise type(error)(
                    f"No member of the stack can answer. As for the first: {error}"
                ) from None
        return unit, df, known

    def linear_laws(self, T: Array, variances: Array | float, labels: Labels) -> StudentT:
        """The (k, m) laws of Tθ + N(0, variances/λ)."""
        remedy = "Ask for fewer rows or members at a time."
        scalars.afford(len(self.states.n) * len(T), "The result", remedy)
        unit, df, known = self._noise_laws()
        loc, spread = self.solutions.moments(T, variances)
        distinct = np.unique(df[known])
        degrees = float(distinct[0]) if len(distinct) == 1 else df[:, None]
        laws = student(loc, unit[:, None] * spread, degrees, (self.labels, labels))
        return with_gaps(laws, ~known[:, None])

    def marginal(self, T: Any) -> StudentT:
        matrix, labels, single = read_combinations(T, *self.layout)
        laws = self.linear_laws(matrix, 0.0, labels)
        return laws[:, 0] if single else laws

    def _gammas(self) -> tuple[Array, Array]:
        """Each αₙ and βₙ."""
        require_unknown_noise(self.states.ledger)
        unit, df, known = self._noise_laws()
        if ((unit > 0) & (unit < LEAST_SCALE)).any():
            raise out_of_range("The noise variance", "underflow")
        return df / 2, np.where(known, df / 2 * unit**2, np.nan)

    def noise_precision(self) -> Gamma:
        alphas, betas = self._gammas()
        rates = np.where(betas == 0, np.nan, betas)  # an exact fit has no law of λ
        return trusted(Gamma, shape=alphas, rate=rates, _labels=(self.labels,))

    def noise_variance(self) -> InverseGamma:
        alphas, betas = self._gammas()
        return trusted(InverseGamma, shape=alphas, scale=betas, _labels=(self.labels,))

    def scores(self) -> Array:
        """Each log evidence, without an improper prior's constant."""
        states = self.states
        if states.ledger.offset is None:  # a member with rows raises the error that says why
            return np.array([Single(states.member(i)).evidence(True) for i in range(len(states.n))])
        return np.where(states.n > 0, self.solutions.log_evidences(), 0.0)

    def evidence(self, allow_improper: bool) -> Array:
        require_proper(self.states.ledger, allow_improper)
        return np.where(self.solutions.determined, self.scores(), np.nan)

    def joint_marginal(self, T: Any) -> NoReturn:
        raise one_at_a_time("joint=")

    def sample(self, size: int, rng: np.random.Generator) -> NoReturn:
        raise one_at_a_time("sample")

    def describe(self, level: float) -> NoReturn:
        raise one_at_a_time("describe")

    def rival(self) -> NoReturn:
        raise one_at_a_time("A comparison")


@record
class Stack(Fitted):
    """k posteriors held as arrays, from `update_each` or `rolling`.

    `stack[i]` or `stack[label]` is an ordinary posterior, and a slice, list or mask is a `Stack`.
    `marginal`, `predictive`, `evidence`, `noise_variance` and `noise_precision` take a stack and
    give a leading axis of k, with NaN for a member that cannot answer.
    """

    _stacked: Stacked

    def __attrs_post_init__(self) -> None:
        if not isinstance(self._stacked, Stacked):
            raise InputError(
                "A Stack cannot be built from a list of posteriors. It comes from update_each, "
                "for many responses, or from rolling."
            )

    @property
    def mean(self) -> Array:
        """Each member's θₙ, (k, p); NaN where it is not determined."""
        return frozen(self._stacked.solutions.mean())

    @property
    def determined(self) -> Mask:
        """For each member, whether its prior and rows determine every coefficient."""
        return self._stacked.solutions.determined

    @property
    def names(self) -> Names:
        """The coefficients' names."""
        return self._stacked.states.names

    @property
    def labels(self) -> tuple[str, ...] | Indices | pd.Index | None:
        """The members' labels: Y's columns, or each window's last row. None if there are none."""
        return self._stacked.labels

    def _coefficients(self) -> Stacked:
        return self._stacked

    def _advice(self) -> str:
        return "Take one from the stack, as stack[i]."

    def __len__(self) -> int:
        return len(self._stacked.states.n)

    def __iter__(self) -> Iterator[NormalGammaPosterior | NormalPosterior]:
        return (self[i] for i in range(len(self)))

    def __contains__(self, label: Any) -> bool:
        return self.labels is not None and label in self.labels

    @overload
    def __getitem__(
        self, key: int | str | datetime.date
    ) -> NormalGammaPosterior | NormalPosterior: ...
    @overload
    def __getitem__(self, key: slice | list[Any] | Mask | Indices) -> Stack: ...
    def __getitem__(self, key: Any) -> Posterior | Stack:
        key, labels = select((self.labels,), (len(self),), key)
        if (places := np.arange(len(self))[key]).ndim > 1:
            raise InputError(f"A stack has one axis; the index asks for shape {places.shape}.")
        if places.ndim == 0:
            return posterior_of(self._stacked.states.member(int(places)))
        return stack_of(self._stacked.states.members(places), labels[0] if labels else None)

    def _shown(self) -> dict[str, object]:
        undetermined = int((~self.determined).sum()) or None
        shown = {"members": len(self), "p": self._stacked.states.p, "names": self.names}
        return {**shown, "undetermined": undetermined}


def stack_of(states: States, labels: Labels) -> Stack:
    """The `Stack` that holds some states and their labels."""
    return Stack(Stacked(states, labels))


def stacked_of(stack: Stack) -> Stacked:
    """The `Stacked` coefficients inside a stack."""
    return stack._stacked
