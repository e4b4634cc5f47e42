"""The least change to some weights that gives some features their target means."""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array

_MOST_STEPS, _SLACK = 50, 1e-6
"""`_SLACK` is a ridge, which keeps the answer finite where the targets cannot be met."""


def tilt(weights: Array, features: Array, targets: Array, slack: float = _SLACK) -> Array:
    """λ that gives the features their `targets` as means under weights·exp(features·λ).

    λ is found by damped Newton steps on the dual problem.
    """
    centred = features - targets
    logs = np.log(np.maximum(weights, 1e-300))

    def dual(slopes: Array) -> float:
        return float(special.logsumexp(logs + centred @ slopes) + slack * slopes @ slopes / 2)

    slopes = np.zeros(len(targets))
    for _ in range(_MOST_STEPS):
        shares = special.softmax(logs + centred @ slopes)
        mean = shares @ centred
        curvature = (
            (centred.T * shares) @ centred - np.outer(mean, mean) + slack * np.eye(len(mean))
        )
        step = np.linalg.solve(curvature, gradient := mean + slack * slopes)
        if step @ gradient < 1e-12:
            break
        now = dual(slopes)
        while dual(slopes - step) > now and np.abs(step).max() > 1e-12:
            step /= 2
        slopes = slopes - step
    return slopes
