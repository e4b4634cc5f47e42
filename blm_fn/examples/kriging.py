"""Mauna Loa CO₂ as a Gaussian process: tune a kernel on ten years, predict the next two."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import blm_fn as blm
from blm_fn import gp
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    table = load("co2")
    t = table["year"] + (table["month"] - 0.5) / 12
    y = table["co2"]
    X = np.column_stack([np.ones(len(t)), t - 2000])
    past = t < 2000

    # A slow wander about a straight line, plus a yearly cycle.
    kernel = gp.Matern(1.0) + 1.0 * gp.Periodic(1.0, period=1.0)
    prior = gp.tune(gp.Prior(kernel), t[past], y[past], X[past], fixed="period")
    print(f"{prior.kernel}\nnugget = {prior.nugget:.3g}\n")

    posterior = gp.update(prior, t[past], y[past], X[past])
    low, high = blm.marginal(posterior.trend, 1).interval(0.95)
    print(f"growth: {low:.2f} to {high:.2f} ppm a year")

    law = gp.predictive(posterior, t[~past], X[~past])
    low, high = law.interval(0.95)
    inside = (low < y[~past]) & (y[~past] < high)
    error = np.abs(law.loc - y[~past]).mean()
    print(f"2000-2001: mean error {error:.2f} ppm; {inside.sum()} of 24 in their 95% intervals")
    return SimpleNamespace(posterior=posterior, t=t, y=y, X=X)
