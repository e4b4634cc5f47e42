"""The size of a series' noise, from short runs of its model.

A regressor's W is in units of 1/x², and may be only a start for `tune`. An estimate that read it
would depend on the units of X, so several amounts of drift are tried in its place.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy import special

from blm_fn._record import Array
from blm_fn.dlm.filtering import initial, sweep
from blm_fn.dlm.model import Model, model_of, parts_of
from blm_fn.dlm.schedule import Schedule
from blm_fn.dlm.unknowns import model_at, unknowns
from blm_fn.engine import State
from blm_fn.errors import NumericalError

_STEPS, _STEPS_PER_STATE = 200, 3
"""The length of a run. The estimate will count as one observation, so it may be rough."""

_FEWEST_SPARE = 5
"""With fewer observations than this beyond one for each state, a run says too little."""

_DRIFTS = 1e-3, 1e-1, 1e1, 1e3, 1e5
"""Multiples of each W's default prior median, from nearly still to drowning the noise."""


def _trial_models(model: Model, X: Array) -> list[Model]:
    """The model without its discounts, and with each of `_DRIFTS` in place of regressors' W."""
    undiscounted = model_of(*(part._replace(discount=None) for part in parts_of(model)))
    parameters = unknowns(undiscounted, X, reach=1.0, known=False)
    kinds = [part.kind for part in parts_of(model)]
    places = [p for p in parameters if p.kind == "W" and kinds[p.component] == "regression"]
    if not places:
        return [undiscounted]
    medians = np.array([parameters[place].median for place in places])
    return [model_at(undiscounted, places, drift * medians) for drift in _DRIFTS]


def noise_variance(plan: Schedule, y: Array, diffuse: State) -> float:
    """An estimate from the first steps, or inf if they give none.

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
