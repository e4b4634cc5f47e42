"""The core's `tune` and `integrate`: a regression whose noise or penalty is not known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from blm_fn._record import EPS, Array, Data, Record, record, replaced
from blm_fn.conjugate import (
    Average,
    Belief,
    Listed,
    Members,
    NormalGammaPrior,
    NormalPrior,
    Posterior,
    posterior_of,
    state_of,
)
from blm_fn.engine import (
    Factor,
    Rows,
    State,
    absorb_rows,
    log_evidence,
    read_rows,
    restart,
    solve,
    summarize,
)
from blm_fn.errors import InputError, guarded
from blm_fn.evaluator import Problem
from blm_fn.inputs.tables import Missing
from blm_fn.learning.effort import MOST_DIFFERENCED, Effort
from blm_fn.learning.model import LinearModel, ModelData
from blm_fn.learning.priors import read_laws
from blm_fn.learning.shrinkage import shrunk_prior
from blm_fn.learning.solver import Solved, Solver
from blm_fn.learning.wide import Wide, penalised
from blm_fn.linalg import triangular
from blm_fn.noise import Noise
from blm_fn.noise.arguments import is_weighted, learnable, with_values
from blm_fn.structures import Name, Task
from blm_fn.structures.parameters import names_of, read_fixed

_PLAINLY_NOISY = 1e-4

_SHORT = 4000
"""Entries of X, below which a batch of trials costs little more than one."""

_FEW = 2
"""Differences in no more parameters than this cost little beside the rest of a gradient."""


def _require_noisy(prior: State, rows: Rows, plain: Factor) -> None:
    """Under β₀ = 0, residuals that are only rounding would be taken for the noise."""
    if prior.ledger.beta > 0 or prior.ledger.noise_precision is not None:
        return
    spread = triangular.column_norms(rows.covariance.whiten(rows.y[:, None] - rows.y[0]))[0]
    if plain.rho > _PLAINLY_NOISY * spread:
        return
    solution = solve(absorb_rows(prior, rows))
    if solution.minimum.rho < 4 * EPS * spread:
        solution._replace(minimum=solution.minimum._replace(rho=0.0)).require_noisy()


@record
class Tuned(Record):
    """The `prior` and `noise` at the peak of the evidence, to pass to `update`."""

    prior: Belief
    noise: Noise | None


class Regression(LinearModel):
    """A model without effects. Its members are core posteriors, of size O(p²) unless it is wide."""

    def __init__(
        self, prior: Belief, data: ModelData, noise: Noise | None, shrink: Any, task: Task
    ) -> None:
        state = state_of(prior, "prior")
        super().__init__(
            posterior_of(restart(state)) if state.n else prior, data, noise, shrink, task
        )
        self.prior = prior
        self.noise = noise
        self.split = 0 if self.errors is None else len(self.errors.parameters)
        self.blocks = tuple(self.penalties.values())
        n, p = data.X.shape
        self.is_wide = bool(self.blocks) and p > n and not self.reference.in_units

    @cached_property
    def _noise_trace(self) -> float:
        """The trace of R at the values that the noise was given, even those to be learnt."""
        if self.errors is None:
            return len(self.data.y)
        return float(self.errors.covariance({}).diagonal().sum())

    def _least_effort(self) -> Effort:
        differenced = self.differenced_count
        gradients = self.split + len(self.blocks) > differenced and differenced <= _FEW
        effort = Effort(
            reach=8 if self.data.X.size < _SHORT else 0,
            most_points=2**13,
            gradients=gradients,
            most_weighted=8 if gradients else MOST_DIFFERENCED,
        )
        if gradients and not self.blocks:  # sds and correlations have one peak, and no plateau
            return effort.for_one_peak().but(starts=2)
        return effort

    @cached_property
    def problem(self) -> Problem:
        if self.is_wide:
            state, rows, effects = penalised(self.prior, self.blocks, [*self.penalties], self.rows)
            return Problem(state, rows.X, rows.y, summarize(rows).factor, effects, self.errors)
        if self.reference.structure is None:
            _require_noisy(self.start, self.rows, self.plain)
        return self._whole_problem()

    def noise_at(self, values: Array) -> Noise | None:
        if self.errors is None or not self.split:
            return self.noise
        return with_values(self.errors.noise, self.errors.values_at(values[: self.split]))

    @cached_property
    def _wide(self) -> Wide | None:
        """The n × n form of a wide fit, if its prior is diagonal."""
        if not (self.is_wide and triangular.is_diagonal(self.start.factor.R)):
            return None
        assert isinstance(self.prior, NormalGammaPrior | NormalPrior)
        X, y, names, kept = self.data
        return Wide(self.prior, self.blocks, X.copy(), y.copy(), names, kept, (), np.zeros(0))

    @cached_property
    def _whole_solver(self) -> Solver:
        """A solver with all the coefficients, which the problem of a wide fit lacks."""
        return Solver(self._whole_problem())

    def _exact(self, values: Array) -> State:
        solver = self._whole_solver
        weighted = is_weighted(self.noise_at(values))
        return solver.exact(solver.problem.pieces(values[None]), 0, weighted)

    def evidence(self, values: Array) -> float:
        if self._wide is not None:
            return log_evidence(self._wide.fit(self.noise_at(values), values[self.split :])[0])
        return (
            log_evidence(solve(self._exact(values))) if self.is_wide else super().evidence(values)
        )

    def members(self, settings: Array) -> Members[Posterior]:
        if self._wide is not None:
            noises = tuple(map(self.noise_at, settings))
            return replaced(self._wide, noises=noises, factors=settings[:, self.split :].copy())
        if self.is_wide:
            return Listed(tuple(posterior_of(self._exact(values)) for values in settings))
        extremes = np.unique([0, *settings.argmax(axis=0)[: self.split]])
        weighted = any(is_weighted(self.noise_at(values)) for values in settings[extremes])
        return Solved(self.solver, self.problem.pieces(settings), weighted).cores

    def tuned(self, progress: bool) -> tuple[Tuned, dict[Name, float]]:
        """The result of `tune`, and the values that it ended with."""
        tuned = Tuned(self.prior, self.noise)
        if (values := self.tuned_values(progress)) is not None:
            prior = shrunk_prior(self.prior, self.blocks, values[self.split :])
            tuned = Tuned(prior, self.noise_at(values))
        return tuned, self.stated(values)

    def average(self, progress: bool) -> Average[Posterior]:
        """The result of `integrate`, which remembers the parameters that a `noise=` must have."""
        weighted = self.integrated(progress)
        free = names_of(self.parameters[: self.split])
        of_noise = tuple(str(name) for name in learnable(self.noise) if name in free)
        return Average(replaced(weighted, learnt=weighted.learnt._replace(of_noise=of_noise)))


def _regression(
    prior: Belief, X: Data, y: Data, missing: str, noise: Noise | None, shrink: Any, task: Task
) -> Regression:
    """The model that the arguments of `tune` or `integrate` describe."""
    state = state_of(prior, "prior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    if len(rows.y) == 0:
        raise InputError("There must be at least one row to learn from; got none.")
    kept = np.ones(len(rows.y), dtype=bool) if rows.kept is None else rows.kept
    model = Regression(prior, ModelData(rows.X, rows.y, rows.names, kept), noise, shrink, task)
    if not (model.fixable or task.priors):
        raise InputError(
            "There is nothing to learn. Give a noise with parameters, such as noise=AR1(0.5), "
            "or columns to shrink; otherwise use update."
        )
    return model


@guarded
def tune(
    prior: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Tuned:
    """The parameters of `noise`, and the penalties, that give the rows the highest evidence.

    Under a flat prior this is REML. `shrink` lists sets of columns; each set's block of the prior's
    precision is multiplied by one factor. `fixed` holds parameters by name. The result never has
    less evidence than what was given. Its intervals ignore that it was estimated: `integrate`
    does not.

    >>> import blm_fn as blm
    >>> y = np.sin(np.arange(40) / 3) + np.cos(np.arange(40) ** 2)
    >>> round(tune(blm.reference_prior(1), np.ones(40), y, noise=blm.noise.AR1(0)).noise.rho, 1)
    0.4
    """
    task = Task(read_fixed(fixed))
    return _regression(prior, X, y, missing, noise, shrink, task).tuned(progress)[0]


@guarded
def integrate(
    prior: Belief,
    X: Data,
    y: Data,
    *,
    noise: Noise | None = None,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the parameters φ of `tune` integrated out, as a mixture of exact ones.

        p(θ, λ | y) = ∫ p(θ, λ | y, φ)·p(φ | y) dφ,   p(φ | y) ∝ evidence(φ)·p(φ)

    `priors` maps a name to a law, ours or scipy's: a parameter's, "sigma", or a coefficient's,
    whose law must be normal and is in its own units. The parameters' defaults are proper and weak,
    and follow the units of the data. The values in `noise` matter only where they are `fixed`.

    >>> import blm_fn as blm
    >>> y = np.sin(np.arange(40) / 3) + np.cos(np.arange(40) ** 2)
    >>> fit = integrate(blm.reference_prior(1), np.ones(40), y, noise=blm.noise.AR1(0))
    >>> np.round(fit.parameters["rho"].interval(0.9), 1).tolist()
    [0.2, 0.7]
    """
    task = Task(read_fixed(fixed), read_laws(priors))
    return _regression(prior, X, y, missing, noise, shrink, task).average(progress)
