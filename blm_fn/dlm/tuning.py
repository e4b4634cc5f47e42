"""Choose discounts and evolution variances by the evidence."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data
from blm_fn.conjugate.beliefs import Belief
from blm_fn.conjugate.search import climb, held, warn_at_bounds
from blm_fn.conjugate.state import log_evidence, solve, start
from blm_fn.dlm import schedule
from blm_fn.dlm.filtering import run_filter
from blm_fn.dlm.model import Model, model_of
from blm_fn.errors import InputError, NumericalError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing

_STEP = 1e-4
_GRID = 9


class _Parameter(NamedTuple):
    """log(1/δ − 1) for a discount, or the log of a variance in W."""

    label: str
    aliases: set[str]
    component: int
    state: int | None  # None for the component as a whole
    value: float
    bounds: tuple[float, float]


def _parameters(model: Model, X: Array) -> Iterator[_Parameter]:
    squares = np.ones(len(model.names))
    squares[model._system.regressors] = np.where(X.any(axis=0), (X**2).mean(axis=0), 1.0)
    blocks = zip(model._blocks().items(), model._components, strict=True)
    for i, ((name, block), part) in enumerate(blocks):
        if part.discount is not None:
            value = math.log(max(1 / part.discount - 1, 1e-300))
            yield _Parameter(name, {name}, i, None, value, (math.log(1e-6), math.log(100)))
        if part.W is None or not part.W.any():
            continue
        diagonal, names = part.W.diagonal(), model.names[block]
        together = part.kind == "seasonal" or np.count_nonzero(part.W) > np.count_nonzero(diagonal)
        for j in [int(np.argmax(diagonal))] if together else np.flatnonzero(diagonal).tolist():
            bounds = math.log(1e-14 / squares[block][j]), math.log(1e6 / squares[block][j])
            label, state = (name, None) if together else (names[j], j)
            yield _Parameter(label, {name, label}, i, state, math.log(diagonal[j]), bounds)


def _model_at(model: Model, parameters: list[_Parameter], x: Array) -> Model:
    parts = list(model._components)
    for parameter, value in zip(parameters, np.exp(x).tolist(), strict=True):
        part = parts[parameter.component]
        if (W := part.W) is None:
            part = part._replace(discount=1 / (1 + value))
        elif parameter.state is None:
            part = part._replace(W=W / W.diagonal().max() * value)
        else:
            W = W.copy()
            W[parameter.state, parameter.state] = value
            part = part._replace(W=W)
        parts[parameter.component] = part
    return model_of(*parts)


def _search(score: Callable[[Array], float], x: Array, bounds: Array) -> Array:
    """Climb; then scan each axis, since on a plateau near "no drift" the slope says nothing."""

    def with_gradient(x: Array) -> tuple[float, Array]:
        rises = np.array([score(x + h) - score(x - h) for h in _STEP * np.eye(len(x))])
        return score(x), np.where(np.isfinite(rises), rises, 0.0) / (2 * _STEP)

    grid = np.linspace(bounds[:, 0], bounds[:, 1], _GRID)
    x = max([x, *grid], key=score)
    for _ in range(4):
        value, x = climb(with_gradient, x, bounds, 1e-8)
        trials = [np.where(axis, row, x) for axis in np.eye(len(x), dtype=bool) for row in grid]
        scores = [score(trial) for trial in trials]
        if max(scores) <= value + 1e-6:
            break
        x = trials[np.argmax(scores)]
    return x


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
    name. Ending at the most drift searched gives a `BlmWarning`.

    >>> from blm_fn import dlm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal(500).cumsum() + rng.standard_normal(500)
    >>> model = dlm.level(W=1e-6)
    >>> round(tune(model, dlm.vague_prior(model, y), y).W.item())
    1
    """
    plan, values, _, _ = schedule.read_series(
        scalars.instance(model, Model, "model", "a dlm.Model"), y, X, missing
    )
    given = schedule.read_belief(model, belief)
    discount = schedule.read_variance_discount(variance_discount, given)
    if (count := np.count_nonzero(~np.isnan(values))) < 2:
        raise InputError(f"tune needs at least 2 observations in y; got {count}.")
    if not (found := list(_parameters(model, plan.X[~plan.unknown]))):
        raise InputError("model has nothing to tune: give a component a non-zero W or a discount.")
    holds = held(fixed, [parameter.aliases for parameter in found])
    if not (free := [parameter for parameter, hold in zip(found, holds, strict=True) if not hold]):
        return model
    ledger = given.ledger
    state = start(given.factor, given.names, given.alpha, ledger.beta, ledger.noise_precision)
    bounds = np.array([parameter.bounds for parameter in free])

    def evidence(x: Array) -> float:
        trial = plan._replace(models=(_model_at(model, free, x),))
        return log_evidence(
            solve(run_filter(schedule.Series(trial, values), state, discount).posterior._state)
        )

    with progress_bar(scalars.flag(progress, "progress"), "runs") as tick:

        def score(x: Array) -> float:
            tick(1)
            try:
                return evidence(x)
            except (NumericalError, FloatingPointError):
                return -math.inf

        x = _search(score, np.clip([parameter.value for parameter in free], *bounds.T), bounds)
    evidence(x)  # if no point could be evaluated, this says why
    warn_at_bounds([parameter.label for parameter in free], x, bounds - [np.inf, 0])
    return _model_at(model, free, x)
