"""Where observations are: points in any dimension, or on a sphere."""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, Data, Names
from blm_fn.errors import InputError
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Labelled


def read_locations(
    locations: Data, dimension: int | None, axes: Names, single: bool = False
) -> Labelled:
    """(n, d) points, not yet checked to be finite.

    A vector is n points on a line, unless d > 1 or n = 1 is already known.
    """
    if dimension == 3 and axes is None and getattr(locations, "shape", ())[1:] == (2,):
        raise InputError(
            f"locations must have shape (n, 3); got {locations.shape}. If the sites came from "
            "gp.lonlat, pass these degrees through it too."
        )
    return tables.read_design(locations, dimension, axes, "locations", vector_is_row=single)


def lonlat(longitude: Data, latitude: Data, *, radius: float = 6371.0) -> Array:
    """(n, 3) locations for degrees of longitude and latitude, in kilometres on the Earth.

    Distances between them are chords, on which every kernel is positive definite; on
    great-circle distances the smoother ones are not. At 1000 km the two differ by 0.1%.

    >>> lonlat([0, 90], [0, 0], radius=1).round(12).tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    angles = {"longitude": longitude, "latitude": latitude}
    read = {name: tables.design(angle, 1, None, name) for name, angle in angles.items()}
    tables.paired(read)
    east, north = (angle.values[:, 0] for angle in read.values())
    for name, degrees, most in (("longitude", east, 360), ("latitude", north, 90)):
        if (outside := np.abs(degrees) > most).any():
            raise InputError(
                f"{name} at row {np.argmax(outside)} is {degrees[outside][0]:g}, outside ±{most} "
                "degrees. Longitude comes first."
            )
    # One place must give one point, so that repeated sites are recognised.
    phi = np.radians(east % 360)
    ring = np.sin(np.radians(90 - np.abs(north)))
    unit = np.column_stack([ring * np.cos(phi), ring * np.sin(phi), np.sin(np.radians(north))])
    points: Array = scalars.number(radius, "radius", above=0) * unit
    return points
