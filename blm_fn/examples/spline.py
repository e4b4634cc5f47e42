"""A penalised spline through the Nile's flow, with its smoothness integrated out."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import blm_fn as blm
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    years, y = load("nile").values()
    knots = np.linspace(years[0], years[-1], 27)[1:-1]
    bends = np.maximum(years[:, None] - knots, 0)  # each column is a change of slope
    X = np.column_stack([np.ones(len(years)), years - 1920, bends])

    # The line is free. The bends share one precision, which is learnt.
    prior = blm.NormalGammaPrior(0, [0, 0, *np.ones(len(knots))], alpha=-1, beta=0)
    fit = blm.integrate(prior, X, y, shrink={"penalty": range(2, X.shape[1])})
    print(fit)

    print("\nyear  the curve, with its 95% interval")
    curve = blm.marginal(fit, X)
    for t in (0, 25, 50, 99):
        low, high = curve[t].interval(0.95)
        print(f"{years[t]:.0f}  {curve[t].ppf(0.5):5.0f}  ({low:.0f} to {high:.0f})")
    return SimpleNamespace(years=years, y=y, X=X, fit=fit)
