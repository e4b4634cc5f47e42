"""Brownlee's stack loss data: coefficients, predictions, an outlier and rival models."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import blm_fn as blm
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    table = load("stackloss") | {"intercept": np.ones(21)}
    y = table.pop("loss")

    # The prior's names pick their columns out of the table.
    prior = blm.reference_prior(["intercept", "air_flow", "water_temp", "acid"])
    posterior = blm.update(prior, table, y)
    print(blm.describe(posterior))
    print("(`scale` is the standard error; `std` is the posterior's sd, a little larger.)\n")

    days = {"intercept": [1, 1], "air_flow": [55, 72], "water_temp": [19, 25], "acid": [85, 88]}
    for flow, law in zip(days["air_flow"], blm.predictive(posterior, days), strict=True):
        low, high = law.interval(0.95)
        print(f"air flow {flow}: loss {law.loc:.1f}, 95% interval [{low:.1f}, {high:.1f}]")

    left_out = blm.loo(posterior, table, y)
    z = (y - left_out.loc) / left_out.scale
    day = np.argmax(abs(z)) + 1
    distance = abs(z).max()
    print(f"day {day} is {distance:.1f} standard errors from what the other days predict\n")

    # Comparing models needs proper priors. On standardised columns, one precision suits all.
    scaled = {k: v if k == "intercept" else (v - v.mean()) / v.std() for k, v in table.items()}
    fits = {}
    for columns in (["air_flow"], ["air_flow", "water_temp"], ["air_flow", "water_temp", "acid"]):
        proper = blm.NormalGammaPrior(0, 0.05, alpha=1, beta=10, names=["intercept", *columns])
        fits[" + ".join(columns)] = blm.update(proper, scaled, y)
    print("probability of each model:")
    for label, probability in blm.compare(fits).items():
        print(f"{probability:.3f}  {label}")
    return SimpleNamespace(posterior=posterior)
