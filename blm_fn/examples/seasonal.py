"""Mauna Loa CO₂ as a trend plus a season, with a two-year forecast."""

from __future__ import annotations

from types import SimpleNamespace

from blm_fn import dlm
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    table = load("co2")
    y = table["co2"][:-24]
    future = table["co2"][-24:]

    model = dlm.trend(W=[0.1, 0.001]) + dlm.seasonal(12, harmonics=4, W=0.001)
    prior = dlm.vague_prior(model, y)
    model = dlm.tune(model, prior, y)
    filtered = dlm.filter(model, prior, y)
    print(model)

    season = dlm.components(dlm.smooth(filtered))["seasonal"].loc[-12:]
    print(f"the season peaks in month {season.argmax() + 1}, at {season.max():+.1f} ppm\n")

    ahead = dlm.forecast(model, filtered.posterior, 24)
    print("months ahead  forecast  95% interval      actual")
    for h in (1, 6, 12, 24):
        low, high = ahead[h - 1].interval(0.95)
        print(f"{h:12}  {ahead.loc[h - 1]:8.1f}  [{low:.1f}, {high:.1f}]  {future[h - 1]:8.1f}")
    t = table["year"] + (table["month"] - 0.5) / 12
    return SimpleNamespace(t=t, y=y, future=future, filtered=filtered, ahead=ahead)
