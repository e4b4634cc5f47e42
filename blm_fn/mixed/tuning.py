"""Learn the effects' covariances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from blm_fn._record import Array, Data, replaced
from blm_fn.conjugate import Average, posterior_of, state_of
from blm_fn.engine import absorb_whitened, log_evidence, solve
from blm_fn.errors import InputError, guarded
from blm_fn.evaluator import Problem
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.effort import Effort
from blm_fn.learning.model import LinearModel
from blm_fn.learning.priors import read_laws
from blm_fn.learning.quadrature import require_integrable
from blm_fn.learning.shrinkage import shrunk_prior
from blm_fn.learning.solver import Solved
from blm_fn.mixed.members import Fits, Varied
from blm_fn.mixed.model import Prior
from blm_fn.mixed.posterior import Posterior, fit
from blm_fn.mixed.sites import Sites, read_sites
from blm_fn.mixed.unknowns import Correlated, GroupEffects, Triangle, count_free, effects_of
from blm_fn.structures import Name, Task
from blm_fn.structures.parameters import read_fixed

_EFFORT = Effort(starts=2, most_weighted=8, gradients=True, most_members=128, tolerance=0.015)

_COSTLY = 250_000
"""With more entries than this, a setting takes milliseconds. The posterior is then nearly normal,
and few points will do."""

_NEARLY_ZERO = (1e-1, 1e-2, 1e-3, 1e-4)
_NO_LOSS = 1e-9
_AT_THE_BOUND = 1 + 1e-6


class MixedModel(LinearModel):
    """A model with effects, or with a noise that names columns. Its members keep their rows."""

    effects: Sequence[GroupEffects]

    def __init__(self, prior: Prior, sites: Sites, shrink: Any, task: Task) -> None:
        self.prior = sites.settle(prior)
        self.sites = sites
        is_known = prior.trend is not None and state_of(prior.trend).ledger.noise_precision
        if len(sites.y) < (1 if is_known else 2):
            raise _too_few_rows()
        super().__init__(prior.trend, sites.data, sites.fill(prior.noise), shrink, task)

    def _effects(self) -> Sequence[GroupEffects]:
        return effects_of(self.prior, self.sites, self.errors, self.task)

    @cached_property
    def problem(self) -> Problem:
        """Collinear columns, too few rows or an exact fit raise here, before any search."""
        n, p = self.data.X.shape
        log_evidence(solve(absorb_whitened(self.reference.state, self.plain, n, 0.0, np.zeros(p))))
        return self._whole_problem()

    def _least_effort(self) -> Effort:
        has_plateaus = any(isinstance(each, Correlated) for each in self.effects)
        effort = _EFFORT.for_one_peak().but(plateaus=has_plateaus)
        if self.errors is not None and self.errors.differenced:
            are_rivals = (
                self.errors.blocks is not None and self.effects
            )  # a correlation and an effect
            contained = len(self.problem.structures) if are_rivals else 0
            effort = effort.but(climbs=2, starts=8, contained=contained, scans=True, ridges=True)
        if (evaluator := self.solver.evaluator) is None or evaluator.entries > _COSTLY:
            return effort.but(least_gain=1e-7, most_points=1024, most_members=48, tolerance=0.03)
        return effort

    def _varied(self, settings: Array) -> Varied:
        shares = self.problem.shares(settings)
        roots = tuple(each.user_roots(shares[each]) for each in self.effects)
        errors = self.errors
        reported = errors.reported(shares[errors]) if errors and errors.parameters else {}
        of_noise = tuple((str(name), values) for name, (values, _) in reported.items())
        return Varied(len(settings), roots, of_noise, self.problem.pieces(settings).scalings)

    def members(self, settings: Array) -> Fits:
        prior = self.prior
        if self.reference.structure is not None:
            prior = replaced(prior, trend=posterior_of(self.reference.state))
        solved = Solved(self.solver, self.problem.pieces(settings))
        return Fits(prior, self._varied(settings), self.sites, solved)

    def given_evidence(self) -> float:
        if self.errors is None and not self.penalties:
            given = Solved(self.solver, Varied.given(self.prior).pieces(self.effects)).cores[0]
        else:
            given = fit(self.prior, self.sites).trend
        return log_evidence(solve(state_of(given)))

    def _with_zeros(self, values: Array) -> Array:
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

    def tuned(self, progress: bool) -> tuple[Prior | None, dict[Name, float]]:
        """The prior at the peak, or None if the one given is as good; and its values."""
        if (values := self.tuned_values(progress)) is None:
            return None, self.stated(None)
        values = self._with_zeros(values)
        moved = self._varied(values[None])._replace(scalings=None).prior(self.prior, 0)
        pairs = zip(moved.effects, self.effects, strict=True)
        effects = tuple(new if old.parameters else old.effect for new, old in pairs)  # to the bit
        factors = values[len(values) - len(self.penalties) :]
        trend = shrunk_prior(self.prior.trend, tuple(self.penalties.values()), factors)
        return replaced(moved, effects=effects, trend=trend), self.stated(values)


def _too_few_rows() -> InputError:
    return InputError("It takes at least 2 values of y to learn a model's variances.")


def _mixed_model(
    prior: Prior, table: Data, y: Data, X: Data, missing: str, shrink: Any, task: Task
) -> MixedModel:
    """The model that the arguments of `tune` or `integrate` describe."""
    scalars.instance(prior, Prior, "prior", "a mixed.Prior")
    if task.priors is not None:  # before the rows are read
        require_integrable(count_free(prior, task), MixedModel.most_parameters)
    sites = read_sites(prior, None, table, y, X, missing)
    if y is None:
        raise _too_few_rows()
    return MixedModel(prior, sites, shrink, task)


@guarded
def tune(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose covariances and noise have the most evidence: under a flat trend, REML.

    `fixed` holds a whole group by its name, or one parameter, such as "sd(days | subject)". With
    three terms, a later pair is held as "partial(...)". A variance may come out as 0.
    `shrink` is as in `blm.tune`. The result never has less evidence than `prior`.

    >>> from blm_fn import mixed
    >>> tuned = tune(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> tuned.effects[0].covariance.round(1).tolist()
    [[15.5]]
    """
    model = _mixed_model(prior, table, y, X, missing, shrink, Task(read_fixed(fixed)))
    return model.tuned(progress)[0] or prior


@guarded
def integrate(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the covariances integrated out: an `Average` of mixed posteriors.

    Its `parameters` hold each "sd(term | group)" in the units of y, each "cor(...)", and each
    "ratio(...)" of an sd to the noise's. `priors` takes laws for any of those, for "sigma", and
    normal ones for coefficients.

    >>> from blm_fn import mixed
    >>> fit = integrate(Prior([mixed.Effect("g")]), {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5])
    >>> list(fit.parameters)
    ['ratio(1 | g)', 'sd(1 | g)']
    """
    task = Task(read_fixed(fixed), read_laws(priors))
    return Average(_mixed_model(prior, table, y, X, missing, shrink, task).integrated(progress))
