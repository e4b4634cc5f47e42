"""Choose discounts and evolution variances by the evidence."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Data
from blm_fn.conjugate import Belief
from blm_fn.dlm import schedule
from blm_fn.dlm.filtering import initial, run_filter
from blm_fn.dlm.model import Model, model_of
from blm_fn.dlm.schedule import Series
from blm_fn.engine import State, log_evidence, restart, solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.parameters import Parameter, Range, held
from blm_fn.learning.search import best_values
from blm_fn.learning.surface import Surface


class _Unknown(NamedTuple):
    """A discount or a variance in W, and where in the model it is."""

    parameter: Parameter
    component: int
    state: int | None  # None for the component as a whole


def _unknowns(model: Model, X: Array, reach: float) -> Iterator[_Unknown]:
    """`reach` is the variance of y's steps in units of the noise that the prior expects."""
    squares = np.where(model.F != 0, model.F**2, 1.0)
    squares[model._system.regressors] = np.where(X.any(axis=0), (X**2).mean(axis=0), 1.0)
    blocks = zip(model._blocks().items(), model._components, strict=True)
    for i, ((name, block), part) in enumerate(blocks):
        if part.discount is not None:
            bounds, starts = (0.01, 1 - 1e-6), (0.5, 0.9, 0.99)
            parameter = Parameter(
                name, frozenset(), part.discount, bounds, starts, Range(0, 1), ("upper",)
            )
            yield _Unknown(parameter, i, None)
        if part.W is None or not part.W.any():
            continue
        diagonal, names = part.W.diagonal(), model.names[block]
        together = part.kind == "seasonal" or np.count_nonzero(part.W) > np.count_nonzero(diagonal)
        for j in [int(np.argmax(diagonal))] if together else np.flatnonzero(diagonal).tolist():
            unit = 1 / squares[block][j]
            parameter = Parameter(
                name if together else names[j],
                frozenset([name]),
                diagonal[j],
                (1e-14 * unit, 1e6 * reach * unit),
                (1e-5 * unit, 1e-2 * unit, reach * unit),
                natural_ends=("lower",),
            )
            yield _Unknown(parameter, i, None if together else j)


class _Dynamics(Surface):
    """The evidence of a series as a function of some of its model's unknowns."""

    def __init__(self, free: list[_Unknown], series: Series, state: State, discount: float) -> None:
        super().__init__([each.parameter for each in free])
        self.free, self.series, self.state, self.discount = free, series, restart(state), discount

    def model_at(self, values: Array) -> Model:
        parts = list(self.series.plan.models[0]._components)
        for (_, component, state), value in zip(self.free, values.tolist(), strict=True):
            part = parts[component]
            if (W := part.W) is None:
                part = part._replace(discount=value)
            elif state is None:
                part = part._replace(W=W / W.diagonal().max() * value)
            else:
                W = W.copy()
                W[state, state] = value
                part = part._replace(W=W)
            parts[component] = part
        return model_of(*parts)

    def evidence(self, values: Array) -> float:
        plan = self.series.plan._replace(models=(self.model_at(values),))
        run = run_filter(Series(plan, self.series.y), self.state, self.discount)
        return log_evidence(solve(run.posterior._state))


def _reach(series: Series, state: State) -> float:
    unit = initial(state, series.plan.models[0])[0].noise_law()[0]
    steps = np.diff(series.y[~np.isnan(series.y)]) / unit
    return min(max(float(np.mean(steps**2)), 1.0), 1e100)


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

    Every discount is varied, and every non-zero entry of a diagonal W. A seasonal's W, or one
    that is not diagonal, keeps its shape and is scaled. `fixed` holds components or states by
    name. Ending at the most drift searched gives a `BlmWarning`. The result never has less
    evidence than `model`.

    >>> from blm_fn import dlm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal(500).cumsum() + rng.standard_normal(500)
    >>> model = dlm.level(W=1e-6)
    >>> round(tune(model, dlm.vague_prior(model, y), y).W.item())
    1
    """
    scalars.instance(model, Model, "model", "a dlm.Model")
    series, state = schedule.read_series(model, y, X, missing), schedule.read_belief(model, belief)
    discount = schedule.read_variance_discount(variance_discount, state)
    if (count := np.count_nonzero(~np.isnan(series.y))) < 2:
        raise InputError(f"tune needs at least 2 observations in y; got {count}.")
    found = list(_unknowns(model, series.plan.X[~series.plan.unknown], _reach(series, state)))
    if not found:
        raise InputError(
            "model has nothing to tune, since no component drifts. Give a W to start from to each "
            "that may, as in dlm.trend(W=0.1) + dlm.seasonal(12, W=0.1). Any size will do."
        )
    holds = held(fixed, [each.parameter for each in found])
    free = [each for each, hold in zip(found, holds, strict=True) if not hold]
    surface = _Dynamics(free, series, state, discount)
    values = best_values(surface, progress)
    return model if values is None else surface.model_at(values)
