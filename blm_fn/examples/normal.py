"""Normal sampling is the null model: one column of ones. Does a slope improve on it?"""

from __future__ import annotations

import numpy as np

import blm_fn as blm


def run() -> None:
    y = np.random.default_rng(2).normal(loc=10, scale=2, size=25)
    ones = np.ones(25)
    order = np.linspace(-1, 1, 25)

    null = blm.update(blm.NormalGammaPrior(0, 0.01, alpha=1, beta=1, names=["mu"]), ones, y)
    print(blm.describe(null))

    low, high = np.sqrt(blm.noise_variance(null).interval(0.95))
    print(f"\nsigma is in [{low:.2f}, {high:.2f}] with probability 0.95; the truth is 2")
    low, high = blm.predictive(null, [1])[0].interval(0.95)
    print(f"the next value is in [{low:.2f}, {high:.2f}] with probability 0.95")

    prior = blm.NormalGammaPrior([0, 0], 0.01, alpha=1, beta=1)
    drifting = blm.update(prior, np.column_stack([ones, order]), y)
    for label, probability in blm.compare({"constant": null, "drifting": drifting}).items():
        print(f"P({label} mean) = {probability:.3f}")
