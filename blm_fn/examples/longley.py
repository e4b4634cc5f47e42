"""Longley's collinear economic series: which of them explain employment?"""

from __future__ import annotations

from types import SimpleNamespace

from blm_fn import selection
from blm_fn.examples.data import load


def run() -> SimpleNamespace:
    table = load("longley")
    y = table.pop("employed")

    result = selection.enumerate_models(table, y, prior=selection.HyperG())
    print(result)
    print(f"\nmedian-probability model: {', '.join(map(str, result.median_model))}")

    low, high = selection.predictive(result, table)[-1].interval(0.95)
    print(f"1962, averaged over all 64 models: [{low:.0f}, {high:.0f}]; actual {y[-1]:.0f}")
    return SimpleNamespace(result=result)
