"""Learn the effects' covariances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from blm_fn._record import Array, Data, Labels, replaced
from blm_fn.conjugate import Average, state_of
from blm_fn.engine import State, absorb_whitened, log_evidence, solve
from blm_fn.errors import InputError, guarded, warn
from blm_fn.evaluator import chain_of
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.covariances import MOST_PARAMETERS, Covariances
from blm_fn.learning.quadrature import integrated, require_integrable
from blm_fn.learning.search import best_values
from blm_fn.learning.surface import Effort
from blm_fn.mixed.members import Fits, problem_of
from blm_fn.mixed.model import Effect, Prior, name_of, parameter_name, root_of, with_roots
from blm_fn.mixed.posterior import Posterior, fit
from blm_fn.mixed.sites import Grouping, Sites, read_sites
from blm_fn.mixed.summary import Summary, summarize_sites
from blm_fn.mixed.unknowns import LEAST_RATIO, Correlated, GroupEffects, Triangle, listed
from blm_fn.structures.parameters import held

_EFFORT = Effort(
    climbs=1,
    starts=2,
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


class _Variances(Covariances):
    def __init__(
        self, prior: Prior, effects: Sequence[GroupEffects], sites: Sites, labels: Labels
    ) -> None:
        problem = problem_of(prior, sites, effects)
        n, p = sites.X.shape
        # Collinear columns, too few rows or an exact fit raise here.
        log_evidence(solve(absorb_whitened(problem.prior, problem.plain, n, 0.0, np.zeros(p))))
        chain_of([each.codes for each in effects], [each.size for each in effects])  # or too many
        super().__init__(problem)
        self.prior = prior
        self.effects = tuple(effects)
        self.sites = sites
        self.labels = labels
        self.effort = _EFFORT._replace(plateaus=any(isinstance(e, Correlated) for e in effects))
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
        n = len(self.sites.y)
        levels = (1,) if self.problem.prior.ledger.noise_precision else (1, n)
        found = False
        for each in self.effects:
            effect = each.effect
            free = parameter_name(effect, "ratio", 0) in (
                parameter.name for parameter in each.parameters
            )
            if effect.intercept and free and each.levels in levels:
                found = True
                cause = "one level" if each.levels == 1 else "one row in each level"
                warn(
                    f"The group {effect.group!r} has only {cause}, so the data are all but silent "
                    f"on {parameter_name(effect, 'sd', 0)!r}. Leave it out, or hold it with fixed=."
                )
        return found

    def roots(self, settings: Array) -> tuple[Array, ...]:
        """Each effect's Λ's."""
        shares = self.problem.shares(settings)
        return tuple(each.user_roots(shares[each]) for each in self.effects)

    def prior_at(self, values: Array) -> Prior:
        moved = with_roots(self.prior, [roots[0] for roots in self.roots(values[None])])
        pairs = zip(moved.effects, self.effects, strict=True)
        return replaced(
            moved, effects=tuple(new if old.parameters else old.effect for new, old in pairs)
        )

    @cached_property
    def summary(self) -> Summary:
        return summarize_sites(self.prior, self.sites)

    def exact(self, values: Array) -> State:
        return state_of(fit(self.prior_at(values), self.sites, self.summary, None).trend)

    def members(self, settings: Array) -> Fits:
        return Fits(
            self.prior, self.roots(settings), self.sites, self.labels, self.effects, self.evaluator
        )

    def given_evidence(self) -> float:
        roots = tuple(root_of(effect)[None] for effect in self.prior.effects)
        given = Fits(self.prior, roots, self.sites, None, self.effects, self.evaluator)
        return log_evidence(solve(state_of(given.core(0))))

    def with_zeros(self, values: Array) -> Array:
        """A search only nears a variance of 0. Go there from a bound, or if no evidence is lost."""
        lows = np.array([each.bounds[0] for each in self.parameters])
        values = np.where((lows > 0) & (values <= lows * (1 + LEAST_RATIO)), 0.0, values)
        entries = np.array([isinstance(e, Triangle) for e in self.effects for _ in e.parameters])
        small = entries & (np.abs(values) < np.array([*_NEARLY_ZERO, 0.0])[:, None])
        if not small.any():
            return values
        trials = np.where(small, 0.0, values)
        heights = self.evidences(trials)
        return np.asarray(trials[np.argmax(heights >= heights[-1] - _NO_LOSS)])


def _free(prior: Prior, fixed: str | Iterable[str]) -> list[list[bool]]:
    """For each effect, which of its ratios and correlations `fixed` leaves free."""
    scalars.instance(prior, Prior, "prior", "a mixed.Prior")
    by_effect = [listed(e, np.ones(len(e.covariance)), e.covariance) for e in prior.effects]
    # `fixed` holds a group's correlations with its sds, whereas a prior for a group suits only sds.
    named = [
        each._replace(
            aliases=frozenset([name_of(effect.group), each.name.replace("ratio(", "sd(", 1)])
        )
        for effect, parameters in zip(prior.effects, by_effect, strict=True)
        for each in parameters
    ]
    holds = iter(held(fixed, named))
    return [[not next(holds) for _ in parameters] for parameters in by_effect]


def _variances(
    prior: Prior,
    data: tuple[Data, Data, Data, str],
    free: list[list[bool]],
    unknown: Callable[[Effect, Array, Grouping, list[bool]], GroupEffects],
) -> _Variances:
    sites, labels = read_sites(prior, None, *data)
    _, y, _, _ = data
    if y is None or len(sites.y) < 2:
        raise InputError("It takes at least 2 values of y to learn the effects' variances.")
    effects = []
    for effect, flags in zip(prior.effects, free, strict=True):
        rows = sites.of_effect(prior, effect)
        effects.append(unknown(effect, *rows, flags) if any(flags) else GroupEffects(effect, *rows))
    return _Variances(prior, effects, sites, labels)


def _searched(effect: Effect, terms: Array, grouping: Grouping, free: list[bool]) -> GroupEffects:
    return (
        Triangle(effect, terms, grouping)
        if all(free)
        else Correlated(effect, terms, grouping, free, ())
    )


@guarded
def tune(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose covariances have the highest evidence. Under a flat trend this is REML.

    `fixed` holds a whole group by its name, or one parameter, such as "sd(days | subject)". With
    three terms, a later pair is held as "partial(...)". A variance may come out as 0.
    The result never has less evidence than `prior`.

    >>> from blm_fn import mixed
    >>> tuned = tune(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> tuned.effects[0].covariance.round(1).tolist()
    [[15.5]]
    """
    surface = _variances(prior, (table, y, X, missing), _free(prior, fixed), _searched)
    values = best_values(surface, progress)
    return prior if values is None else surface.prior_at(surface.with_zeros(values))


@guarded
def integrate(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the covariances integrated out: an `Average` of mixed posteriors.

    Its `parameters` hold each "sd(term | group)" in the units of y, each "cor(...)", and each
    "ratio(...)" of an sd to the noise's. `priors` takes laws for the ratios and correlations.

    >>> from blm_fn import mixed
    >>> fit = integrate(Prior([mixed.Effect("g")]), {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5])
    >>> list(fit.parameters)
    ['ratio(1 | g)', 'sd(1 | g)']
    """
    free = _free(prior, fixed)
    require_integrable(sum(map(sum, free)), MOST_PARAMETERS)
    unknown = partial(Correlated, given=priors if isinstance(priors, Mapping) else ())
    surface = _variances(prior, (table, y, X, missing), free, unknown)
    return Average(integrated(surface, priors, progress))
