"""The evidence of a mixed model, as a function of what is unknown of its effects and its noise."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from blm_fn._record import Array, Data, Labels, replaced
from blm_fn.conjugate import posterior_of, state_of, trend_state
from blm_fn.engine import State, absorb_whitened, log_evidence, solve
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars
from blm_fn.learning.covariances import MOST_PARAMETERS, Covariances, require_few
from blm_fn.learning.shrinkage import block_parameter, read_blocks, shrunk_prior
from blm_fn.learning.surface import Effort
from blm_fn.learning.units import names_in, reference_of
from blm_fn.mixed.layout import Layout
from blm_fn.mixed.members import Batched, Fits, Varied, problem_of, rows_of
from blm_fn.mixed.model import Prior, name_of, parameter_name
from blm_fn.mixed.posterior import fit
from blm_fn.mixed.sites import Sites, read_sites, settled_on
from blm_fn.mixed.summary import ReducedRows, summarize_sites
from blm_fn.mixed.unknowns import Correlated, GroupEffects, Triangle, listed
from blm_fn.noise.arguments import parameters_of, unknown_noise
from blm_fn.noise.base import Task, UnknownNoise
from blm_fn.structures import Parameter, PriorBlock, as_ratio, in_noise_units
from blm_fn.structures.parameters import held

_EFFORT = Effort(
    climbs=1,
    starts=2,
    contained=0,
    scans=False,
    ridges=False,
    most_parameters=MOST_PARAMETERS,
    most_weighted=8,
    gradients=True,
    most_members=128,
    tolerance=0.015,
)

_COSTLY = 250_000
"""With more entries than this, a setting takes milliseconds. The posterior is then nearly normal,
and few points will do."""

_NEARLY_ZERO = (1e-1, 1e-2, 1e-3, 1e-4)
_NO_LOSS = 1e-9
_AT_THE_BOUND = 1 + 1e-6


class Variances(Covariances):
    """The parameters are the free ones of the noise, of each effect, and of the trend's prior."""

    def __init__(
        self,
        prior: Prior,
        sites: Sites,
        labels: Labels,
        effects: Sequence[GroupEffects],
        errors: UnknownNoise | None,
        penalties: Mapping[Parameter, PriorBlock],
        priors: Mapping[str, Any],
    ) -> None:
        problem = problem_of(prior, sites, effects, errors)
        n, p = sites.X.shape
        taken = names_in([*(each for s in problem.structures for each in s.parameters), *penalties])
        plain = problem.plain
        self.reference = reference_of(problem.prior, penalties, lambda: plain, n, priors, taken)
        self.given = prior
        if self.reference.structure is not None:
            state, structure, *_ = self.reference
            problem = problem._replace(prior=state, unknown_prior=structure)
            prior = replaced(prior, trend=posterior_of(state))
        # Collinear columns, too few rows, an exact fit or too many crossed effects raise here.
        log_evidence(solve(absorb_whitened(problem.prior, problem.plain, n, 0.0, np.zeros(p))))
        Layout.of(prior, sites, None if errors is None else errors.blocks)
        super().__init__(problem)
        self.prior = prior
        self.effects = tuple(effects)
        self.sites = sites
        self.labels = labels
        self.effort = _EFFORT._replace(plateaus=any(isinstance(e, Correlated) for e in effects))
        if errors is not None and errors.differenced:  # a correlation and an effect can be rivals
            rivals = len(self.problem.structures) if errors.blocks is not None and effects else 0
            self.effort = self.effort._replace(
                climbs=2, starts=8, contained=rivals, scans=True, ridges=True
            )
        self.effort = self.thorough(self.effort)
        if self.evaluator is None or self.evaluator.entries > _COSTLY:
            self.effort = self.effort._replace(
                least_gain=1e-7,
                first_round=64,
                most_points=1024,
                most_members=48,
                tolerance=0.03,
                large_error=0.05,
            )
        if not self._warn_of_degenerate_groups():
            self.warn_if_silent()

    def _warn_of_degenerate_groups(self) -> bool:
        """The two commonest reasons for silent data, which can be named."""
        known = trend_state(self.given.trend, 1).ledger.noise_precision
        stands_out = known or self.prior.noise is not None
        levels = (1,) if stands_out else (1, len(self.sites.y))
        found = False
        for each in self.effects:
            effect = each.effect
            free = {parameter.name for parameter in each.parameters}
            if (
                effect.intercept
                and parameter_name(effect, "ratio", 0) in free
                and each.levels in levels
            ):
                found = True
                cause = "one level" if each.levels == 1 else "one row in each level"
                warn(
                    f"The group {effect.group!r} has only {cause}, so the data are all but silent "
                    f"on {parameter_name(effect, 'sd', 0)!r}. Leave it out, or hold it with fixed=."
                )
        return found

    def varied(self, settings: Array) -> Varied:
        shares = self.problem.shares(settings)
        roots = tuple(each.user_roots(shares[each]) for each in self.effects)
        errors = self.problem.errors
        reported = {} if errors is None else errors.reported(shares[errors])
        of_noise = tuple((name, values) for name, (values, _) in reported.items())
        return Varied(len(settings), roots, of_noise, self.problem.pieces(settings).scalings)

    def prior_at(self, values: Array) -> Prior:
        """An effect that is held stays as it was given, to the last bit."""
        moved = self.varied(values[None]).prior(self.prior, 0)
        pairs = zip(moved.effects, self.effects, strict=True)
        return replaced(
            moved, effects=tuple(new if old.parameters else old.effect for new, old in pairs)
        )

    @cached_property
    def summary(self) -> ReducedRows | None:
        return summarize_sites(self.prior, self.sites) if self.prior.noise is None else None

    def exact(self, values: Array) -> State:
        return state_of(fit(self.prior_at(values), self.sites, None, self.summary).trend)

    def _fits(self, varied: Varied, of_errors: Array) -> Fits:
        batched = Batched.of(self.evaluator, self.effects, varied, of_errors)
        return Fits(self.prior, varied, self.sites, self.labels, batched)

    def members(self, settings: Array) -> Fits:
        return self._fits(self.varied(settings), self.problem.pieces(settings).of_errors)

    def given_evidence(self) -> float:
        if self.prior.noise is None and self.problem.unknown_prior is None:
            given = self._fits(Varied.given(self.prior), np.zeros((1, 0))).core(0)
        else:
            given = fit(self.given, self.sites, None).trend
        return log_evidence(solve(state_of(given)))

    def tuned_prior(self, values: Array) -> Prior:
        """`prior_at`, with a trend of the kind that was given."""
        trend = self.given.trend
        if (prior := self.problem.unknown_prior) is not None:
            trend = shrunk_prior(trend, prior.blocks, self.problem.shares(values[None])[prior][0])
        return replaced(self.prior_at(values), trend=trend)

    def with_zeros(self, values: Array) -> Array:
        """A search only nears a variance of 0. Go there from a bound, or if no evidence is lost."""
        owners = [part for part in self.problem.structures for _ in part.parameters]
        lows = np.array([each.bounds[0] for each in self.parameters])
        ratios = np.array([isinstance(part, Correlated) for part in owners]) & (lows > 0)
        values = np.where(ratios & (values <= lows * _AT_THE_BOUND), 0.0, values)
        entries = np.array([isinstance(part, Triangle) for part in owners])
        small = entries & (np.abs(values) < np.array([*_NEARLY_ZERO, 0.0])[:, None])
        if not small.any():
            return values
        trials = np.where(small, 0.0, values)
        heights = self.evidences(trials)
        return np.asarray(trials[np.argmax(heights >= heights[-1] - _NO_LOSS)])


def _free(
    prior: Prior, others: list[list[Parameter]], fixed: str | Iterable[str]
) -> list[list[bool]]:
    """For some other structures and then each effect, which parameters `fixed` leaves free."""
    parts = list(others)
    for effect in prior.effects:
        # `fixed` holds a group's correlations with its sds, whereas a prior for it suits only sds.
        parameters = listed(effect, np.ones(len(effect.covariance)), effect.covariance)
        aliases = ({name_of(effect.group), in_noise_units(p.name) or p.name} for p in parameters)
        parts.append(
            [p._replace(aliases=frozenset(a)) for p, a in zip(parameters, aliases, strict=True)]
        )
    holds = iter(held(fixed, list(itertools.chain(*parts))))
    return [[not next(holds) for _ in parameters] for parameters in parts]


def _effects(
    prior: Prior,
    sites: Sites,
    errors: UnknownNoise | None,
    free: list[list[bool]],
    priors: Mapping[str, Any] | None,
) -> list[GroupEffects]:
    # The root of the harmonic mean of the rows' variances, as in DuMouchel's prior.
    typical = 1.0 if errors is None else float(np.mean(np.power(errors.sds, -2.0)) ** -0.5)
    given = [as_ratio(str(name)) or name for name in priors or ()]
    effects: list[GroupEffects] = []
    for effect, flags in zip(prior.effects, free, strict=True):
        rows = sites.of_effect(prior, effect)
        if not any(flags):
            effects.append(GroupEffects(effect, *rows))
        elif priors is None and all(flags):
            effects.append(Triangle(effect, *rows, typical))
        else:
            effects.append(Correlated(effect, *rows, flags, typical, given))
    return effects


def variances_of(
    prior: Prior,
    data: tuple[Data, Data, Data, str],
    shrink: Any,
    fixed: str | Iterable[str],
    priors: Mapping[str, Any] | None,
) -> Variances:
    """There are `priors`, though they may be empty, if the parameters are to be integrated."""
    scalars.instance(prior, Prior, "prior", "a mixed.Prior")
    if (
        priors is not None and prior.noise is None and isinstance(shrink, tuple) and not shrink
    ):  # before the rows are read
        require_few(None, sum(map(sum, _free(prior, [], fixed))))
    sites, labels = read_sites(prior, None, *data)
    _, y, _, _ = data
    p = sites.X.shape[1]
    known = trend_state(prior.trend, p).ledger.noise_precision is not None
    if y is None or len(sites.y) < (1 if known else 2):
        raise InputError("It takes at least 2 values of y to learn a model's variances.")
    prior = settled_on(prior, sites)
    blocks = read_blocks(prior.trend, shrink, sites.names, p)
    kept = np.ones(len(sites.y), dtype=bool) if sites.arrived is None else sites.arrived.kept
    task = Task(kept, known, priors is not None, priors or ())
    noise = None if prior.noise is None or not sites.arrived else sites.arrived.bind(prior.noise)
    of_noise = parameters_of(noise, task)
    stand_ins = [Parameter(name, frozenset(["shrink"]), 1.0, (1.0, 1.0), ()) for name in blocks]
    of_noise_free, of_blocks_free, *free = _free(prior, [of_noise, stand_ins], fixed)
    errors = None
    if noise is not None:
        errors = unknown_noise(noise, list(itertools.compress(of_noise, of_noise_free)), task)
    if priors is not None:
        require_few(errors, sum(map(sum, free)) + sum(of_blocks_free))
    trend: Any = prior.trend
    penalties = {
        block_parameter(name, block, trend.precision, rows_of(sites, errors)): block
        for name, block in itertools.compress(blocks.items(), of_blocks_free)
    }
    effects = _effects(prior, sites, errors, free, priors)
    return Variances(prior, sites, labels, effects, errors, penalties, priors or {})
