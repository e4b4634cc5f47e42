"""Pictures of Gaussian processes."""

from typing import Literal

import numpy as np

import blm_fn as blm
from blm_fn import gp
from blm_fn._record import Array, Data
from blm_fn.conjugate import of_kind
from blm_fn.extra.plot.drawing import (
    DOTS,
    Axes,
    axes_of,
    centre,
    dots,
    draw,
)
from blm_fn.inputs import arrays, scalars


def _process(posterior: gp.Posterior | blm.Average) -> gp.Posterior:
    """A process with the data of the argument."""
    given = posterior.members[0] if of_kind(posterior, gp.Posterior) else posterior
    return scalars.instance(given, gp.Posterior, "posterior", "a gp.Posterior")


def _observed(posterior: gp.Posterior | blm.Average, *dimensions: int) -> Array:
    points = _process(posterior).locations
    if points.shape[1] not in dimensions:
        raise blm.InputError(
            f"posterior must have {dimensions[0]}-D locations; got {points.shape[1]}-D."
        )
    return points


def gp_band(
    posterior: gp.Posterior | blm.Average,
    locations: Data,
    X: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The surface of a process on a line, and its data."""
    points = _observed(posterior, 1)
    draw(ax := axes_of(ax), locations, gp.latent(posterior, locations, X), [level])
    dots(ax, points, _process(posterior).y)
    return ax


def gp_map(
    posterior: gp.Posterior | blm.Average,
    east: Data,
    north: Data,
    X: Data = None,
    *,
    show: Literal["loc", "scale"] = "loc",
    ax: Axes | None = None,
) -> Axes:
    """The surface's centre or scale on the grid of two axes, with the sites.

    For sites from `gp.lonlat`, the axes are degrees of longitude and latitude. The rows of `X`
    go through the grid with `east` varying fastest.
    """
    if not isinstance(show, str) or show not in ("loc", "scale"):
        raise blm.InputError(f'show must be "loc" or "scale"; got {show!r}.')
    x, y = arrays.array(east, "east", 1), arrays.array(north, "north", 1)
    if min(len(x), len(y)) < 2:
        raise blm.InputError("east and north must each have at least 2 values.")
    scalars.afford(8 * len(x) * len(y), "The grid", "Use a coarser one.")
    grid, points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), _observed(posterior, 2, 3)
    if points.shape[1] == 3:
        radii = np.linalg.norm(points, axis=1)
        if not np.ptp(radii) < 1e-12 * radii[0]:
            raise blm.InputError("posterior must have locations on a plane, or from gp.lonlat.")
        grid, (a, b, c) = gp.lonlat(*grid.T, radius=radii[0]), points.T
        longitude = (np.degrees(np.arctan2(b, a)) - x.mean() + 180) % 360 + x.mean() - 180
        points = np.column_stack([longitude, np.degrees(np.arctan2(c, np.hypot(a, b)))])
    law = gp.latent(posterior, grid, X)
    values = centre(law) if show == "loc" else law.scale if hasattr(law, "scale") else law.std()
    mesh = (ax := axes_of(ax)).pcolormesh(x, y, values.reshape(len(y), len(x)))
    ax.plot(*points.T, **DOTS, markerfacecolor="white", markeredgewidth=0.5)
    ax.figure.colorbar(mesh, ax=ax, label="kriged value" if show == "loc" else "scale of its error")
    return ax
