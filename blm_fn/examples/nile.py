"""The Nile's yearly flow as a drifting level, and an intervention for the drop of 1899."""

from __future__ import annotations

from types import SimpleNamespace

import blm_fn as blm
from blm_fn import dlm
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    years, y = load("nile").values()
    prior = dlm.vague_prior(dlm.level(W=1), y)
    model = dlm.tune(dlm.level(W=1), prior, y)
    drifting = dlm.filter(model, prior, y)
    print(f"{model}, in units of the noise variance\n")

    # One model a step: a level that stands still, but for one free jump.
    jumping = dlm.filter([dlm.level(W=4 * (year == 1899)) for year in years], prior, y)

    smooth = dlm.smooth(drifting)
    sharp = dlm.smooth(jumping)
    print("year  drifting level  level with a jump   (mean ± one standard deviation)")
    for t in (0, 27, 28, 99):
        a = smooth.states[t, 0]
        b = sharp.states[t, 0]
        print(f"{years[t]:.0f}  {a.loc:8.0f} ± {a.std():3.0f}  {b.loc:11.0f} ± {b.std():3.0f}")

    chances = blm.compare({"drift": drifting.posterior, "jump": jumping.posterior})
    print(f"\nP(jump) = {chances['jump']:.3f}, though the year was chosen by looking at the data")
    return SimpleNamespace(years=years, y=y, smooth=smooth, sharp=sharp)
