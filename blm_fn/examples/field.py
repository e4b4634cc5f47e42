"""A simulated field: tune a kernel on 80 noisy sites, check it, and map it."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from blm_fn import gp


def run() -> SimpleNamespace:
    rng = np.random.default_rng(3)
    sites = rng.uniform(0, 10, (80, 2))
    y = np.sin(sites[:, 0]) * np.cos(sites[:, 1] / 2) + 0.1 * rng.standard_normal(80)

    prior = gp.tune(gp.Prior(gp.Matern([1.0, 1.0], nu=2.5)), sites, y)
    posterior = gp.update(prior, sites, y)
    print(prior)

    low, high = gp.loo(posterior).interval(0.9)
    print(f"{np.sum((low < y) & (y < high))} of 80 sites are in their leave-one-out 90% intervals")

    # Joint draws answer questions about the surface as a whole.
    transect = np.column_stack([np.linspace(0, 10, 50), np.full(50, 6.0)])
    peaks = gp.latent(posterior, transect, joint=True).rvs(2000, random_state=rng).max(axis=1)
    low, high = np.quantile(peaks, [0.025, 0.975])
    print(f"the highest point along north = 6 is {low:.2f} to {high:.2f} (95%); it is truly 0.99")
    return SimpleNamespace(posterior=posterior)
