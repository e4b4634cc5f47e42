"""Learn discounts, dampings and evolution variances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from blm_fn._record import Array, Data, replaced
from blm_fn.conjugate import Average, Belief, state_of
from blm_fn.dlm import schedule
from blm_fn.dlm.filtering import Run, initial, warn_if_run_diverges
from blm_fn.dlm.model import Model
from blm_fn.dlm.runs import Runs, runs_of
from blm_fn.dlm.schedule import Series
from blm_fn.dlm.unknowns import model_at, unknowns
from blm_fn.engine import State, log_evidence, restart, solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.effort import Effort
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.search import best_values
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import Parameter, held


class Dynamics(Surface):
    """The evidence of a series as a function of some of its model's unknowns."""

    effort = Effort(most_points=2**13, most_members=128)

    def __init__(self, parameters: Sequence[Parameter], runs: Runs) -> None:
        super().__init__(parameters)
        self.runs = runs
        self.given = np.array([each.value for each in parameters])

    def from_medians(self) -> Dynamics:
        """This surface, searched from each W's prior median in place of the W given.

        What a given W means depends on the units of X, and so would the path of a search from it.
        """
        surface = copy.copy(self)
        surface.parameters = tuple(
            each._replace(value=each.median) if place.kind == "W" else each
            for each, place in zip(self.parameters, self.runs.places, strict=True)
        )
        return surface

    def given_evidence(self) -> float:
        return self.evidence(self.given)

    def members(self, settings: Array) -> Runs:
        """The runs at these settings, all from the same belief."""
        ones = np.ones((len(settings), self.runs.state.p))
        return replaced(self.runs, values=settings.copy(), stretches=ones, units=ones[:, 0])

    def evidence(self, values: Array) -> float:
        return log_evidence(solve(state_of(self.members(values[None])[0].posterior)))

    def evidences(self, settings: Array) -> Array:
        if self.runs.together:
            return self.members(settings).ends.evidences
        return super().evidences(settings)


def _reach(series: Series, state: State) -> float:
    unit = initial(state, series.plan.models[0])[0].noise_law()[0]
    steps = np.diff(series.y[~np.isnan(series.y)]) / unit
    return min(max(float(np.mean(steps**2)), 1.0), 1e100)


def _dynamics(
    model: Model,
    belief: Belief,
    data: tuple[Data, Data, str],
    variance_discount: float,
    fixed: str | Iterable[str],
) -> Dynamics:
    scalars.instance(model, Model, "model", "a dlm.Model")
    series = schedule.read_series(model, *data)
    state = schedule.read_belief(model, belief)
    discount = schedule.read_variance_discount(variance_discount, state)
    if (count := np.count_nonzero(~np.isnan(series.y))) < 2:
        raise InputError(f"It takes at least 2 observations in y to learn a model; got {count}.")
    X = series.plan.X[~series.plan.unknown]
    known = state.ledger.noise_precision is not None
    if not (found := unknowns(model, X, _reach(series, state), known)):
        raise InputError(
            "model has nothing to tune, since no component drifts. Give a W to start from to each "
            "that may, as in dlm.trend(W=1e-4) + dlm.seasonal(12, W=1e-4). Start small."
        )
    free = [not hold for hold in held(fixed, list(found.values()))]
    places = tuple(itertools.compress(found, free))
    runs = runs_of(series, restart(state), discount, places)
    return Dynamics([found[place] for place in places], runs)


@guarded
def tune(
    model: Model,
    belief: Belief,
    y: Data,
    X: Data = None,
    *,
    variance_discount: float = 1.0,
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Model:
    """The model whose discounts and W give `y` the highest evidence from `belief`.

    Every discount is varied, a damping below 1, and every non-zero entry of a diagonal W. A
    seasonal's W, or one that is not diagonal, keeps its shape and is scaled. `fixed` holds
    components, states or "damping" by name. Ending at the most drift searched gives a
    `BlmWarning`. The result never has less evidence than `model`.

    >>> from blm_fn import dlm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal(500).cumsum() + rng.standard_normal(500)
    >>> model = dlm.level(W=1e-6)
    >>> round(tune(model, dlm.vague_prior(model, y), y).W.item())
    1
    """
    surface = _dynamics(model, belief, (y, X, missing), variance_discount, fixed)
    values = best_values(surface.from_medians(), progress)
    if values is None and any(place.kind == "W" for place in surface.runs.places):
        values = best_values(surface, progress)  # the W given beat that search, so is a good start
    return model if values is None else model_at(model, surface.runs.places, values)


@guarded
def integrate(
    model: Model,
    belief: Belief,
    y: Data,
    X: Data = None,
    *,
    variance_discount: float = 1.0,
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Run]:
    """`filter`, with the parameters of `tune` integrated out: an `Average` of runs.

    `priors` maps a name, as for `fixed`, to a law. By default a W has heavy tails about a tenth of
    the noise's variance, or a thousandth for a slope, a season or a regression.

    >>> from blm_fn import dlm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal(500).cumsum() + rng.standard_normal(500)
    >>> model = dlm.level(W=1)
    >>> fit = integrate(model, dlm.vague_prior(model, y), y)
    >>> np.round(fit.parameters["level"].interval(0.9), 1).tolist()
    [0.8, 2.0]
    """
    surface = _dynamics(model, belief, (y, X, missing), variance_discount, fixed)
    average: Average[Run] = Average(integrated(surface.from_medians(), priors, progress))
    warn_if_run_diverges(average.members[int(np.argmax(average.weights))])
    return average
