"""Where observations are: points in any dimension, or on a sphere."""

import numpy as np

from blm_fn._record import Array, Names
from blm_fn.conjugate.rows import Data
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars, tables


def read_locations(
    locations: Data, dimension: int | None, axes: Names, single: bool = False
) -> tuple[Array, Names]:
    """(n, d) points. A vector is n points on a line, unless d > 1 or n = 1 is already known."""
    points, axes = tables.read_design(locations, dimension, axes, "locations", vector_is_row=single)
    arrays.require_finite(points, "locations", axes)
    return points, axes


def lonlat(longitude: Data, latitude: Data, *, radius: float = 6371.0) -> Array:
    """(n, 3) locations for degrees of longitude and latitude, in kilometres on the Earth.

    Distances between them are chords, on which every kernel is positive definite; on
    great-circle distances the smoother ones are not. At 1000 km the two differ by 0.1%.

    >>> lonlat([0, 90], [0, 0], radius=1).round(12).tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    east = tables.design(longitude, 1, None, "longitude")[0][:, 0]
    north = tables.design(latitude, 1, None, "latitude")[0][:, 0]
    tables.require_paired({"longitude": (longitude, east), "latitude": (latitude, north)})
    for name, degrees, most in (("longitude", east, 360), ("latitude", north, 90)):
        if (outside := np.abs(degrees) > most).any():
            raise InputError(
                f"{name} at row {np.argmax(outside)} is {degrees[outside][0]:g}, outside ±{most} "
                "degrees. Longitude comes first."
            )
    # One place must give one point, so that repeated sites are recognised.
    phi, ring = np.radians(east % 360), np.sin(np.radians(90 - np.abs(north)))
    unit = np.column_stack([ring * np.cos(phi), ring * np.sin(phi), np.sin(np.radians(north))])
    points: Array = scalars.number(radius, "radius", above=0) * unit
    return points
