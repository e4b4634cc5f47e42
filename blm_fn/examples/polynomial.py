"""The paper's study: which polynomial best explains 1 + sin(2πx) plus noise?"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import blm_fn as blm


def run() -> SimpleNamespace:
    x = np.arange(1, 41) / 40
    y = 1 + np.sin(2 * np.pi * x) + 0.1 * np.random.default_rng(1).standard_normal(40)

    fits = {}
    for p in range(1, 7):
        names = [f"x^{k}" for k in range(p)]
        prior = blm.NormalGammaPrior(mean=0, precision=0.001, alpha=1, beta=1, names=names)
        fits[p] = blm.update(prior, np.vander(x, p, increasing=True), y)

    probabilities = blm.compare(fits)
    print("p  log evidence  probability")
    for p, fit in fits.items():
        print(f"{p}  {blm.evidence(fit):12.2f}  {probabilities[p]:11.4f}")

    best = max(fits, key=probabilities.__getitem__)
    print(f"\nThe most probable model has {best} coefficients:")
    print(blm.describe(fits[best]))
    free = blm.update(blm.reference_prior(best), np.vander(x, best, increasing=True), y)
    print(
        "The true noise sd is 0.1. The paper's prior, with beta = 1, says that it is near 1, and\n"
        f"pulls the estimate up. The reference prior gives {np.sqrt(free.beta / free.alpha):.2f}."
    )

    averaged = blm.average(fits)
    curve = blm.marginal(averaged, np.vander([0.25], 6, increasing=True))[0]
    low, high = curve.interval(0.95)
    print(
        f"\nAveraged over all six, the curve at x = 0.25 is {low:.2f} to {high:.2f}. It is truly 2."
    )
    return SimpleNamespace(x=x, y=y, fits=fits, averaged=averaged, probabilities=probabilities)
