"""The paper's interpolator: without a nugget, a Gaussian process passes through its data."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from blm_fn import gp


def run() -> SimpleNamespace:
    x = np.array([0.05, 0.2, 0.3, 0.55, 0.7, 0.8, 0.95])
    y = 1 + np.sin(2 * np.pi * x)
    posterior = gp.update(gp.Prior(gp.Matern(0.3, nu=2.5)), x, y)

    targets = np.array([0.2, 0.25, 0.42, 0.55, 1.1])
    print("   x   truth  centre  95% interval")
    for target, law in zip(targets, gp.predictive(posterior, targets), strict=True):
        low, high = law.interval(0.95)
        truth = 1 + np.sin(2 * np.pi * target)
        note = "  observed" * (target in x)
        print(f"{target:4.2f}  {truth:6.3f}  {law.loc:6.3f}  [{low:6.3f}, {high:6.3f}]{note}")
    return SimpleNamespace(posterior=posterior)
