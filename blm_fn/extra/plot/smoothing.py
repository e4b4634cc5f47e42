"""Pictures of a formula's smooths."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

import blm_fn as blm
from blm_fn._record import Array
from blm_fn.conjugate import Law, coefficients_of
from blm_fn.extra.plot.drawing import Axes, axes_of, chosen_names, draw, legend, percent, text

if TYPE_CHECKING:
    from blm_fn.formula import Fit
    from blm_fn.formula.language.smooths import Curve

_POINTS, _CELLS = 200, 50
_PANELS_ACROSS = 3

_NEAR = 0.1
"""A map is blank where no row is within this share of its sides."""


def _law(fit: Fit, curve: Curve, places: Array) -> Law:
    """A straight part that was aliased is left out."""
    names = coefficients_of(fit).layout.labels
    T = np.zeros((len(places), len(names)))
    for name, column in zip(curve.columns, curve.basis(places).T, strict=True):
        if name in names:
            T[:, names.index(name)] = column
    return blm.marginal(fit, T)


def _positions(days: Array, is_date: bool) -> Any:
    return np.datetime64(0, "us") + (days * 86_400e6).astype("timedelta64[us]") if is_date else days


def _lines(ax: Axes, fit: Fit, curves: list[Curve], is_date: bool, level: float) -> None:
    lines = []
    for row, curve in enumerate(curves):
        places = curve.places[:, 0]
        if (period := curve.smooth.period) is not None:  # one cycle, on which all the rows fall
            places = places.min() + (places - places.min()) % period
        x = np.linspace(places.min(), places.max(), _POINTS)
        lines.append(draw(ax, _positions(x, is_date), _law(fit, curve, x[:, None]), [level]))
        rug = _positions(places, is_date)
        style = {
            "color": lines[-1].get_color(),
            "alpha": 0.5,
            "transform": ax.get_xaxis_transform(),
        }
        ax.plot(rug, np.full(len(rug), 0.02 + 0.03 * row), "|", **style)
    smooth = curves[0].smooth
    ax.axhline(0, color="0.7", linewidth=1, zorder=0)
    ax.set_xlabel(text(smooth.places[0].text))
    ax.set_ylabel(text(f"{smooth.text}, with {percent(level)} band"))
    if len(curves) > 1:
        legend(ax, lines, (curve.name.removeprefix(smooth.text).strip("[]") for curve in curves))


def _map(ax: Axes, fit: Fit, curve: Curve, are_dates: list[bool]) -> None:
    from scipy.spatial import KDTree

    low, high = curve.places.min(axis=0), curve.places.max(axis=0)
    ticks = np.linspace(low, high, _CELLS).T
    places = np.column_stack([axis.ravel() for axis in np.meshgrid(*ticks)])
    sides = np.where(high > low, high - low, 1.0)
    near = KDTree(curve.places / sides).query(places / sides)[0] < _NEAR
    heights = np.full(len(places), np.nan)
    heights[near] = _law(fit, curve, places[near]).mean()
    reach = np.nanmax(np.abs(heights))
    cells = heights.reshape(_CELLS, _CELLS)
    mesh = ax.pcolormesh(*map(_positions, ticks, are_dates), cells, cmap="RdBu_r")
    mesh.set_clim(-reach, reach)
    ax.plot(*map(_positions, curve.places.T, are_dates), ".", color="0.15", markersize=2)
    ax.figure.colorbar(mesh, ax=ax, label=text(curve.name))
    ax.set_xlabel(text(curve.smooth.places[0].text))
    ax.set_ylabel(text(curve.smooth.places[1].text))


def _panels(count: int, ax: Axes | None) -> list[Axes]:
    if count == 1:
        return [axes_of(ax)]
    if ax is not None:
        raise blm.InputError(f"These smooths need {count} axes. With ax, choose one by names=.")
    from matplotlib import pyplot

    across = min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    figure = pyplot.figure(figsize=(4.2 * across, 3.4 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def smooths(fit: Fit, names: Any = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each smooth of a formula's fit, or those in `names`, with its band and the rows' places.

    s(x, z) is a map. Each smooth has a panel, which the curves of its `by` share. It returns the
    first; the others are in `.figure.axes`. A curve is without its level's own constant, so for
    the differences between levels use `formula.differences` with `at=`.

    >>> from blm_fn import formula
    >>> x = np.arange(40.0)
    >>> ax = smooths(formula.fit("y ~ s(x)", {"x": x, "y": np.sin(x / 6) + np.cos(x**2) / 4}))
    """
    from blm_fn.formula.fits import model_of

    encoder = model_of(fit).encoder
    if not encoder.curves:
        raise blm.InputError("fit has no smooth. Add one to its formula, as in y ~ s(x).")
    texts = tuple(dict.fromkeys(curve.smooth.text for curve in encoder.curves))
    chosen = chosen_names(texts, names)
    curves = [curve for name in chosen for curve in encoder.curves if curve.smooth.text == name]
    together = itertools.groupby(
        curves, lambda curve: curve.name if len(curve.smooth.places) == 2 else curve.smooth.text
    )
    groups = [list(group) for _, group in together]
    panels = _panels(len(groups), ax)
    for panel, group in zip(panels, groups, strict=True):
        are_dates = list(map(encoder.is_date, group[0].smooth.places))
        if len(are_dates) == 2:
            _map(panel, fit, group[0], are_dates)
        else:
            _lines(panel, fit, group, are_dates[0], level)
    return panels[0]
