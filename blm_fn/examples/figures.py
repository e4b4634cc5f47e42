"""The examples' pictures. Each function takes what the example of its name returned."""

from __future__ import annotations

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from blm_fn import dlm
from blm_fn._optional import needs
from blm_fn.extra import plot
from blm_fn.extra.plot.drawing import Patch, legend

with needs("plot"):
    from matplotlib.figure import Figure

Figures: TypeAlias = Iterator[tuple[str, Figure]]


def _figure(rows: int = 1, columns: int = 1, height: float = 3.4, **options: Any) -> Any:
    figure = Figure((9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def polynomial(study: SimpleNamespace) -> Figures:
    grid = np.linspace(0, 1, 200)
    figure, axes = _figure(2, 3, 5, sharex=True, sharey=True)
    for ax, (p, fit) in zip(axes.flat, study.fits.items(), strict=True):
        plot.fit(fit, np.vander(grid, p, increasing=True), grid, data=(study.x, study.y), ax=ax)
        ax.plot(grid, 1 + np.sin(2 * np.pi * grid), "k", linewidth=0.7)
        ax.set_title(f"p = {p}, probability {study.probabilities[p]:.2f}", fontsize="medium")
        if p != 3:
            ax.get_legend().remove()
    yield "fits", figure

    best = study.fits[max(study.fits, key=study.probabilities.get)]
    figure, axes = _figure(1, len(best.names), 2.6)
    for ax, name in zip(axes, best.names, strict=True):
        plot.marginals(best, name, ax=ax).set(xlabel=name, ylabel="", yticks=[])
        ax.get_legend().remove()
    figure.suptitle("The densities of the most probable model's coefficients", fontsize="medium")
    yield "marginals", figure

    figure, ax = _figure(height=2.6)
    plot.probabilities({f"p = {p}": chance for p, chance in study.probabilities.items()}, ax=ax)
    yield "probabilities", figure

    figure, ax = _figure()
    X = np.vander(grid, 6, increasing=True)
    plot.fit(study.averaged, X, grid, data=(study.x, study.y), ax=ax).set(xlabel="x", ylabel="y")
    yield "average", figure


def autocorrelation(study: SimpleNamespace) -> Figures:
    figure, (left, right) = _figure(1, 2)
    for fit in study.fits.values():
        plot.marginals(fit, "slope", ax=left)
    left.get_legend().remove()
    legend(left, list(left.lines), study.fits)
    left.set(xlabel="yearly change in flow", xlim=(-30, 15))
    plot.parameters(study.fits["rho integrated out"], ax=right).set_xlabel("rho")
    right.get_legend().remove()
    yield "slope", figure


def spline(study: SimpleNamespace) -> Figures:
    figure, ax = _figure()
    plot.fit(study.fit, study.X, study.years, data=(study.years, study.y), ax=ax)
    ax.set_ylabel("flow at Aswan")
    yield "curve", figure


def stackloss(study: SimpleNamespace) -> Figures:
    figure, ax = _figure(height=2.2)
    plot.coefficients(study.posterior, [1, 2, 3], ax=ax).set_xlabel("effect on stack loss")
    yield "coefficients", figure


def interpolator(study: SimpleNamespace) -> Figures:
    figure, ax = _figure()
    plot.gp_band(study.posterior, np.linspace(-0.05, 1.1, 461), ax=ax).set(xlabel="x", ylabel="y")
    yield "band", figure


def kriging(study: SimpleNamespace) -> Figures:
    figure, ax = _figure()
    grid = np.linspace(1990, 2002, 800)
    plot.gp_band(study.posterior, grid, np.column_stack([np.ones(800), grid - 2000]), ax=ax)
    legend(ax, ax.plot(study.t[-24:], study.y[-24:], "C1.", markersize=5), ["held out"])
    ax.set_ylabel("CO₂ (ppm)")
    yield "band", figure


def field(study: SimpleNamespace) -> Figures:
    figure, (left, right) = _figure(1, 2, 3.6, subplot_kw={"aspect": 1})
    grid = np.linspace(0, 10, 120)
    plot.gp_map(study.posterior, grid, grid, ax=left)
    plot.gp_map(study.posterior, grid, grid, show="scale", ax=right)
    yield "map", figure

    figure, ax = _figure()
    plot.variogram(study.posterior, ax=ax)
    yield "variogram", figure


def nile(study: SimpleNamespace) -> Figures:
    figure, ax = _figure()
    ax.plot(study.years, study.y, ".", color="0.15", markersize=4)
    for smooth in (study.smooth, study.sharp):
        plot.band(smooth.states["level"], study.years, ax=ax).set_ylabel("flow at Aswan")
    ax.get_legend().remove()
    marks = [*ax.lines[1:], Patch(color="0.5", alpha=0.2, lw=0)]
    legend(ax, marks, ["drifting level", "level with a jump", "95% interval"])
    yield "level", figure


def seasonal(study: SimpleNamespace) -> Figures:
    figure, ax = _figure()
    plot.forecast(study.ahead, study.y[-60:], study.t[-84:], ax=ax).set_ylabel("CO₂ (ppm)")
    legend(ax, ax.plot(study.t[-24:], study.future, "C1.", markersize=5), ["what happened"])
    yield "forecast", figure

    figure, axes = _figure(2, 1, 4.5, sharex=True)
    for ax, name in zip(axes, ("trend", "seasonal"), strict=True):
        plot.components(dlm.smooth(study.filtered), name, study.t[:-24], ax=ax).set_ylabel("ppm")
    yield "components", figure


def longley(study: SimpleNamespace) -> Figures:
    figure, (left, right) = _figure(1, 2)
    plot.inclusion(study.result, ax=left)
    plot.probabilities(study.result, ax=right).tick_params(axis="y", labelsize="x-small")
    yield "selection", figure
