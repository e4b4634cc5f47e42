"""A starting belief taken from the scale of the data."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy import special

from blm_fn._record import Array, Data
from blm_fn.conjugate import NormalGammaPrior, state_of
from blm_fn.dlm import schedule
from blm_fn.dlm.filtering import initial, sweep
from blm_fn.dlm.model import Model, System, model_of, parts_of, system_of
from blm_fn.dlm.schedule import Models, Schedule
from blm_fn.dlm.unknowns import model_at, unknowns
from blm_fn.engine import State
from blm_fn.errors import InputError, NumericalError, guarded
from blm_fn.inputs.tables import Missing

_DIFFUSE = 1e10
"""The states' variance at the start of a pilot run, over that of y: as good as flat."""

_STEPS, _STEPS_PER_STATE = 200, 3
"""The length of a pilot run. The estimate will count as one observation, so it may be rough."""

_FEWEST_SPARE = 5
"""With fewer observations than this beyond one for each state, a run says too little."""

_DRIFTS = 1e-3, 1e-1, 1e1, 1e3, 1e5
"""Multiples of each W's default prior median, from nearly still to drowning the noise."""


def _level_direction(system: System, X: Array) -> Array:
    """States v that add 1 to every y: Gv = v and Fₜ′v = 1. Zeros if the model has none."""
    p = len(system.F)
    F = system.F.copy()
    F[system.regressors] = np.where(np.ptp(X, axis=0) == 0, X[0], 0.0)
    equations = np.vstack([F, system.G - np.eye(p)])
    target = np.eye(1, p + 1)[0]
    v = np.linalg.lstsq(equations, target, rcond=None)[0]
    if np.abs(equations @ v - target).max() > 1e-10:
        return np.zeros(p)
    return np.where(np.abs(v) > 1e-12 * np.abs(v).max(), v, 0.0)


def _standardiser(system: System, X: Array, level: Array) -> Array:
    """M such that Mθ holds the level at the regressors' means, and their effects per sd."""
    centre = X.mean(axis=0) * (np.ptp(X, axis=0) > 0) * level.any()
    sizes = np.sqrt(((X - centre) ** 2).mean(axis=0))
    M = np.eye(len(level))
    scale = np.ones(len(level))
    M[:, system.regressors] += np.outer(level, centre)
    scale[system.regressors] = np.where(sizes > 0, sizes, 1.0)
    return scale[:, None] * M


def _trial_models(model: Model, X: Array) -> list[Model]:
    """The model without its discounts, and with each of `_DRIFTS` in place of regressors' W.

    A regressor's W is in units of 1/x², and may be only a start for `tune`. An estimate that read
    it would depend on the units of X, so several amounts of drift are tried in its place.
    """
    undiscounted = model_of(*(part._replace(discount=None) for part in parts_of(model)))
    parameters = unknowns(undiscounted, X, reach=1.0, known=False)
    kinds = [part.kind for part in parts_of(model)]
    places = [p for p in parameters if p.kind == "W" and kinds[p.component] == "regression"]
    if not places:
        return [undiscounted]
    medians = np.array([parameters[place].median for place in places])
    return [model_at(undiscounted, places, drift * medians) for drift in _DRIFTS]


def _noise_variance(plan: Schedule, y: Array, diffuse: State) -> float:
    """The size of the noise, from short runs over the first steps; inf if they give none.

    A run with errors eₜ and scale-free variances qₜ has, with ν = observations − states,

        s² = Σ(eₜ²/qₜ)/ν,   log restricted likelihood = −½Σ log qₜ − ½ν log s²

    The estimate is the geometric mean of the runs' s², weighted by those likelihoods.
    """
    head = slice(_STEPS + _STEPS_PER_STATE * diffuse.p)
    seen = ~np.isnan(y[head])
    spare = int(seen.sum()) - diffuse.p
    if spare < _FEWEST_SPARE:
        return math.inf
    variances = []
    log_sds = []
    for model in _trial_models(plan.models[0], plan.X[~plan.unknown]):
        trial = Schedule((model,), 0 * plan.which[head], plan.X[head])
        with contextlib.suppress(NumericalError):  # the model's own run will say what is wrong
            run = sweep(trial, y[head], initial(diffuse, model)[1])
            errors = ((y[head] - run.forecasts) / run.sds)[seen]
            variances.append(float(errors @ errors) / spare)
            log_sds.append(np.log(run.sds[seen]).sum())
    if not variances:
        return math.inf
    if min(variances) == 0:
        return 0.0
    log_variances = np.log(variances)
    weights = special.softmax(-np.array(log_sds) - spare / 2 * log_variances)
    return math.exp(weights @ log_variances)


@guarded
def vague_prior(
    model: Models, y: Data, X: Data = None, *, missing: Missing = "raise"
) -> NormalGammaPrior:
    """A weak, proper belief about θ₀ that follows the units and origin of `y` and `X`.

    The level is centred on the first observation, and every state has a sd of 100 times the
    spread of `y`, or just that spread if a discount covers only some of the states, because such
    a discount keeps a large variance alive for many steps. λ has one observation's worth of
    information, from the series' own one-step errors. Since it is read from the data, its
    evidence suits `tune`, but not the comparison of models with different states.

    >>> from blm_fn import dlm
    >>> vague_prior(dlm.trend(), [10.0, 12.0, 13.0]).mean.round(12).tolist()
    [10.0, 0.0]
    """
    plan, values, _, _ = schedule.read_series(model, y, X, missing)
    if len(seen := values[~np.isnan(values)]) == 0:
        raise InputError("y must hold at least one observation, to take a scale from; got none.")
    system = system_of(plan.models[0])
    names = plan.models[0].names
    regressors = plan.X[~plan.unknown]
    level = _level_direction(system, regressors)
    M = _standardiser(system, regressors, level)
    mean = seen[0] * level
    spread = float(np.mean((seen - seen[0] * level.any()) ** 2)) or 1.0

    def prior(noise: float, width: float) -> NormalGammaPrior:
        noise = max(noise, 1e-10 * spread)
        precision = noise / (width * spread) * (M.T @ M)
        result = NormalGammaPrior(mean, precision, 0.5, noise / 2, names=names)
        if state_of(result).ledger.flat:
            raise InputError("X has a column too far from 0 for its spread: subtract its mean.")
        return result

    # Differences overstate the noise when there is a season or a regressor, and a short run
    # without discounts overstates it when discounted states drift: take the smaller.
    noise = float(np.var(np.diff(seen))) / 2 if len(seen) > 2 and np.ptp(seen) else spread
    noise = min(noise, _noise_variance(plan, values, state_of(prior(noise, _DIFFUSE))))
    return prior(noise, 1e4 if system.inflation.all() else 1.0)
