"""Is the Nile falling? A trend with an unknown autocorrelation, plugged in and integrated out."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

import blm_fn as blm
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    years, y = (column[10:40] for column in load("nile").values())
    X = {"level": np.ones(30), "slope": years - years.mean()}
    prior = blm.reference_prior(2)
    noise = blm.noise.AR1(0)

    tuned = blm.tune(prior, X, y, noise=noise)
    fits: dict[str, Any] = {
        "independent errors": blm.update(prior, X, y),
        "rho plugged in": blm.update(prior, X, y, noise=tuned.noise),
        "rho integrated out": blm.integrate(prior, X, y, noise=noise),
    }
    print(f"95% intervals for the yearly change in flow, {years[0]:.0f} to {years[-1]:.0f}:")
    for name, fit in fits.items():
        low, high = blm.marginal(fit, "slope").interval(0.95)
        print(f"  {name:20}{low:6.1f} to {high:5.1f}")

    print(f"\nThe peak is at {tuned.noise}, but thirty years say little about rho:")
    print(blm.describe(fits["rho integrated out"]))
    return SimpleNamespace(fits=fits)
