"""Pictures of Gaussian processes."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

import blm_fn as blm
from blm_fn import gp
from blm_fn._record import Array, Data, Indices
from blm_fn.conjugate import is_average
from blm_fn.distributions import StudentT
from blm_fn.distributions.pointwise import centre
from blm_fn.extra.plot.drawing import (
    DOTS,
    Axes,
    axes_of,
    dots,
    draw,
    name_bands,
    percent,
)
from blm_fn.gp.process import PROCESS, kriging_of
from blm_fn.inputs import arrays, scalars, tables

_MOST_SITES_SHOWN = 2000
_SPARSEST = 50
"""Targets that fill less than one cell in this many are drawn as dots."""


def process_of(posterior: gp.Posterior | blm.Average[gp.Posterior]) -> gp.Posterior:
    """A process with the data of the argument."""
    given = posterior.members[0] if is_average(posterior, PROCESS) else posterior
    return scalars.instance(given, gp.Posterior, "posterior", "a gp.Posterior")


def _observed(posterior: gp.Posterior | blm.Average[gp.Posterior], *dimensions: int) -> Array:
    points = process_of(posterior).locations
    if points.shape[1] not in dimensions:
        raise blm.InputError(
            f"posterior must have {dimensions[0]}-D locations; got {points.shape[1]}-D."
        )
    return points


def gp_band(
    posterior: gp.Posterior | blm.Average[gp.Posterior],
    locations: Data,
    X: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The surface of a process on a line, and its data.

    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0), 0.1), [0, 1, 3], [1.0, 2.0, 0.0])
    >>> ax = gp_band(posterior, np.linspace(0, 4, 50))
    """
    points = _observed(posterior, 1)
    draw(ax := axes_of(ax), locations, gp.latent(posterior, locations, X), [level])
    name_bands(ax, [f"{percent(level)} for the surface"])
    dots(ax, points, process_of(posterior).y)
    return ax


def _is_grid(x: Array, y: Array, X: Data) -> bool:
    """Whether two vectors are the axes of a grid, and not the coordinates of points."""
    ordered = all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in (x, y))
    return len(x) != len(y) or ordered or np.shape(X)[:1] == (len(x) ** 2,)


def _cells(values: Array) -> tuple[Array, Indices] | None:
    """If some coordinates are evenly spaced, but for gaps: all the ticks, and each one's tick."""
    ticks = np.unique(values)
    if len(ticks) < 2 or np.ptp(ticks) > len(values) * (gaps := np.diff(ticks)).min():
        return None
    places = np.r_[0, np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).cumsum()]
    even = np.linspace(ticks[0], ticks[-1], int(places[-1]) + 1)
    if np.abs(even[places.astype(int)] - ticks).max() > gaps.min() / 10:
        return None
    return even, places.astype(np.intp)[np.searchsorted(ticks, values)]


def _paint(ax: Axes, targets: Array, values: Array) -> Any:
    """Cells, if the targets are part of a regular grid, and otherwise dots."""
    across, up = map(_cells, targets.T)
    if across is None or up is None or len(across[0]) * len(up[0]) > _SPARSEST * len(values):
        size = float(np.clip(6e4 / max(len(values), 1), 0.5, 40))
        return ax.scatter(targets[:, 0], targets[:, 1], size, values, linewidths=0)
    image = np.full((len(up[0]), len(across[0])), np.nan)
    image[up[1], across[1]] = values
    return ax.pcolormesh(across[0], up[0], image)


def _on_the_sphere(targets: Array, sites: Array) -> tuple[Array, Array]:
    """Targets in degrees as locations, and the sites' locations in degrees."""
    radii = np.linalg.norm(sites, axis=1)
    a, b, c = sites.T
    middle = targets[:, 0].mean()
    if not np.ptp(radii) < 1e-12 * radii[0]:
        raise blm.InputError("posterior must have locations on a plane, or from gp.lonlat.")
    longitude = (np.degrees(np.arctan2(b, a)) - middle + 180) % 360 + middle - 180
    degrees = np.column_stack([longitude, np.degrees(np.arctan2(c, np.hypot(a, b)))])
    return gp.lonlat(*targets.T, radius=radii[0]), degrees


def gp_map(
    posterior: gp.Posterior | blm.Average[gp.Posterior],
    east: Data,
    north: Data = None,
    X: Data = None,
    *,
    show: Literal["loc", "scale"] = "loc",
    ax: Axes | None = None,
) -> Axes:
    """The surface's centre or scale at some targets, with the sites if they are at most 2000.

    `east` and `north` are the axes of a grid, or the coordinates of scattered targets such as a
    masked grid. Vectors of one length are taken as axes only if both are strictly monotonic; an
    (m, 2) table as `east` alone is always targets. For sites from `gp.lonlat`, give degrees of
    longitude and latitude. On a grid, the rows of `X` have `east` varying fastest.

    >>> posterior = gp.update(gp.Prior(gp.Matern(2.0)), [[0, 0], [1, 3], [3, 1]], [1.0, 2.0, 0.0])
    >>> ax = gp_map(posterior, np.linspace(0, 3, 20), np.linspace(0, 3, 20))
    """
    if not isinstance(show, str) or show not in ("loc", "scale"):
        raise blm.InputError(f'show must be "loc" or "scale"; got {show!r}.')
    process = process_of(posterior)
    sites = _observed(process, 2, 3)
    grid = False
    if north is None:
        targets = tables.design(
            east, 2, kriging_of(process).sites.axes if sites.shape[1] == 2 else None, "east"
        ).values
    else:
        x = arrays.array(east, "east", 1)
        y = arrays.array(north, "north", 1)
        if min(len(x), len(y)) < 2:
            raise blm.InputError("east and north must each have at least 2 values.")
        if grid := _is_grid(x, y, X):
            scalars.afford(8 * len(x) * len(y), "The grid", "Use a coarser one.")
        targets = np.stack(np.meshgrid(x, y) if grid else (x, y), axis=-1).reshape(-1, 2)
    scalars.count(len(targets), "The number of targets", at_least=1)
    locations, sites = _on_the_sphere(targets, sites) if sites.shape[1] == 3 else (targets, sites)
    law = gp.latent(posterior, locations, X)
    ax = axes_of(ax)
    values = centre(law) if show == "loc" else law.scale if isinstance(law, StudentT) else law.std()
    mesh = ax.pcolormesh(x, y, values.reshape(len(y), -1)) if grid else _paint(ax, targets, values)
    if len(sites) <= _MOST_SITES_SHOWN:
        marks: dict[str, Any] = DOTS | {"markersize": min(2.5, 35 / len(sites) ** 0.5)}
        ax.plot(*sites.T, **marks, markerfacecolor="white", markeredgewidth=0.4)
    ax.figure.colorbar(mesh, ax=ax, label="kriged value" if show == "loc" else "scale of its error")
    return ax
