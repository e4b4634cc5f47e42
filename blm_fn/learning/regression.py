"""The core's `tune` and `integrate`: a regression whose noise or penalty is not known."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Any, NamedTuple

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
    absorb_summary,
    log_evidence,
    read_rows,
    restart,
    solve,
    summarize,
)
from blm_fn.errors import InputError, guarded
from blm_fn.evaluator import Problem
from blm_fn.inputs.tables import Missing
from blm_fn.learning.covariances import (
    MOST_DIFFERENCED,
    MOST_PARAMETERS,
    Covariances,
    core_posteriors,
    given_scales,
    require_few,
)
from blm_fn.learning.in_units import integrated_in_units, read_laws
from blm_fn.learning.search import best_values
from blm_fn.learning.shrinkage import (
    block_parameter,
    penalised,
    read_blocks,
    scaled_state,
    shrunk_prior,
)
from blm_fn.learning.surface import Effort
from blm_fn.learning.units import names_in, reference_of
from blm_fn.learning.wide import Wide
from blm_fn.linalg import triangular
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    covariance_of,
    is_weighted,
    learnable,
    parameters_of,
    unknown_noise,
)
from blm_fn.noise.base import Task, UnknownNoise
from blm_fn.structures import PriorBlock, Scalings
from blm_fn.structures.parameters import Parameter, held

_PLAINLY_NOISY = 1e-4

_SHORT = 4000
"""Entries of X, below which a batch of trials costs little more than one."""

_FEW = 2
"""With no more parameters than this, that is little beside the rest of a gradient."""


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


class _Unknowns(NamedTuple):
    """A checked request: the rows, and what is free of the noise and of the penalties."""

    rows: Rows
    noise: UnknownNoise | None
    blocks: tuple[PriorBlock, ...]
    of_blocks: list[Parameter]
    priors: Mapping[str, Any]


def _read(
    prior: Belief,
    data: tuple[Data, Data, str],
    noise: Noise | None,
    shrink: Any,
    fixed: str | Iterable[str],
    given: Mapping[str, Any] | None = None,
) -> _Unknowns:
    """`given` has the user's priors, if the parameters are to be integrated."""
    state = state_of(prior, "prior")
    X, y, missing = data
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    if len(rows.y) == 0:
        raise InputError("There must be at least one row to learn from; got none.")
    blocks = read_blocks(prior, shrink, rows.names, state.p)
    kept = np.ones(len(rows.y), dtype=bool) if rows.kept is None else rows.kept
    task = Task(kept, state.ledger.noise_precision is not None, given is not None, given or ())
    of_noise = parameters_of(noise, task)
    of_blocks = [
        block_parameter(name, block, prior.precision, rows)  # type: ignore[attr-defined]
        for name, block in blocks.items()
    ]
    if not (of_noise or of_blocks or given):
        raise InputError(
            "There is nothing to learn. Give a noise with parameters, such as noise=AR1(0.5), "
            "or columns to shrink; otherwise use update."
        )
    if clash := [each.name for each in of_noise if each.name in blocks]:
        raise InputError(f"shrink names a set {clash[0]!r}, as noise does a parameter. Rename it.")
    free = [not hold for hold in held(fixed, of_noise + of_blocks)]
    free_of_noise = list(itertools.compress(of_noise, free))
    free_blocks = free[len(of_noise) :]
    return _Unknowns(
        rows,
        None if noise is None else unknown_noise(noise, free_of_noise, task),
        tuple(itertools.compress(blocks.values(), free_blocks)),
        list(itertools.compress(of_blocks, free_blocks)),
        given or {},
    )


class _Regression(Covariances):
    """The parameters are the free ones of the noise, the factors of the free blocks, and any σ."""

    def __init__(self, prior: Belief, unknowns: _Unknowns) -> None:
        rows, self.noise, self.blocks, of_blocks, priors = unknowns
        self.prior = prior
        self.rows = rows
        self.split = 0 if self.noise is None else len(self.noise.parameters)
        self.kept = np.ones(len(rows.y), dtype=bool) if rows.kept is None else rows.kept
        state = state_of(prior)
        self.start = (restart(state) if state.n else state)._replace(names=rows.names)
        differenced = 0 if self.noise is None else self.noise.differenced
        gradients = self.split + len(of_blocks) > differenced and differenced <= _FEW
        self.effort = Effort(
            reach=8 if rows.X.size < _SHORT else 0,
            most_points=2**13,
            most_parameters=MOST_PARAMETERS,
            gradients=gradients,
            most_weighted=8 if gradients else MOST_DIFFERENCED,
        )
        if gradients and not of_blocks:  # sds and correlations have one peak, and no plateau
            self.effort = self.effort._replace(
                climbs=1, starts=2, contained=0, plateaus=False, scans=False, ridges=False
            )
        if self.noise is not None and self.split:
            rows = rows._replace(covariance=given_scales(self.noise, len(rows.y)))
        taken = names_in([*(self.noise.parameters if self.noise else ()), *of_blocks])
        penalties = dict(zip(of_blocks, self.blocks, strict=True))
        self.plain = cache(lambda: summarize(rows).factor)  # a wide fit never needs it
        self.reference = reference_of(self.start, penalties, self.plain, len(rows.y), priors, taken)
        has_more_columns = bool(self.blocks) and rows.X.shape[1] > len(rows.y)
        self.is_wide = has_more_columns and not self.reference.in_units
        super().__init__(self._problem(rows, of_blocks))
        self.effort = self.thorough(self.effort)
        self.warn_if_silent()

    def _problem(self, rows: Rows, of_blocks: list[Parameter]) -> Problem:
        if self.is_wide:
            state, rows, penalties = penalised(self.prior, self.blocks, of_blocks, rows)
            return Problem(state, rows.X, rows.y, summarize(rows).factor, penalties, self.noise)
        state, structure, *_ = self.reference
        if structure is None:
            _require_noisy(state, rows, self.plain())
        return Problem(state, rows.X, rows.y, self.plain(), (), self.noise, structure)

    def noise_at(self, values: Array) -> Noise | None:
        return None if self.noise is None else self.noise.at(values[: self.split])

    @cached_property
    def wide(self) -> Wide | None:
        X = self.rows.X
        y = self.rows.y
        if not (self.is_wide and triangular.is_diagonal(self.start.factor.R)):
            return None
        assert isinstance(self.prior, NormalGammaPrior | NormalPrior)
        return Wide(
            self.prior, self.blocks, X.copy(), y.copy(), self.rows.names, self.kept, (), np.zeros(0)
        )

    def _scalings(self, settings: Array) -> Scalings | None:
        structure = self.reference.structure
        return structure.scalings(settings[:, self.split :]) if structure else None

    def exact(self, values: Array) -> State:
        state = scaled_state(self.reference.state, self._scalings(values[None]), 0)
        if self.split == 0:
            return absorb_summary(state, self.rows, self.plain())
        noise = self.noise_at(values)
        covariance = covariance_of(noise, len(self.kept), self.rows.kept)
        rows = self.rows._replace(covariance=covariance, weighted=is_weighted(noise))
        return absorb_rows(state, rows, refined=False)

    def evidence(self, values: Array) -> float:
        if self.wide is None:
            return super().evidence(values)
        return log_evidence(self.wide.fit(self.noise_at(values), values[self.split :])[0])

    def members(self, settings: Array) -> Members[Posterior]:
        if self.wide is not None:
            noises = tuple(map(self.noise_at, settings))
            return replaced(self.wide, noises=noises, factors=settings[:, self.split :].copy())
        if self.is_wide:  # a member has the penalised coefficients too
            return Listed(tuple(posterior_of(self.exact(values)) for values in settings))
        pieces = self.problem.pieces(settings)
        extremes = np.unique([0, *settings.argmax(axis=0)[: self.split]])
        weighted = any(is_weighted(self.noise_at(values)) for values in settings[extremes])
        members, _ = core_posteriors(
            self.evaluator, pieces, lambda i: self.exact(settings[i]), weighted
        )
        return members


@record
class Tuned(Record):
    """The `prior` and `noise` at the peak of the evidence, to pass to `update`."""

    prior: Belief
    noise: Noise | None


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
    return tuned_with_values(prior, X, y, noise, shrink, fixed, progress, missing)[0]


def tuned_with_values(
    prior: Belief,
    X: Data,
    y: Data,
    noise: Noise | None = None,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: str = "raise",
) -> tuple[Tuned, dict[str, float]]:
    """`tune`, and the values that it ended with, by name."""
    surface = _Regression(prior, _read(prior, (X, y, missing), noise, shrink, fixed))
    if (values := best_values(surface, progress)) is None:
        tuned = Tuned(prior, noise)
        values = np.array([each.value for each in surface.parameters])
    else:
        factors = values[surface.split :]
        tuned = Tuned(shrunk_prior(prior, surface.blocks, factors), surface.noise_at(values))
    return tuned, surface.stated(values)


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
    unknowns = _read(prior, (X, y, missing), noise, shrink, fixed, read_laws(priors))
    require_few(unknowns.noise, len(unknowns.of_blocks))
    surface = _Regression(prior, unknowns)
    weighted = integrated_in_units(surface, surface.reference, unknowns.priors, progress)
    of_noise = _learnt_of(unknowns.noise)
    return Average(replaced(weighted, learnt=weighted.learnt._replace(of_noise=of_noise)))


def _learnt_of(noise: UnknownNoise | None) -> tuple[str, ...]:
    """The noise's `learnable` names, less those that are held fixed."""
    if noise is None:
        return ()
    free = {name for each in noise.parameters for name in (each.name, *each.aliases)}
    return tuple(name for name in learnable(noise.noise) if name in free)
