"""The derivative of marginal means in one column, by extrapolated central differences."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import InputError
from blm_fn.formula.language.design import Encoding
from blm_fn.formula.language.sketches import Sketch
from blm_fn.formula.reporting.grids import Axis

_STEPS = 2.0**-12, 2.0**-18, 2.0**-24
"""In units of the column's sd. The first at which the differences have settled is taken."""

_SETTLED, _CORNER = 1e-5, 0.01


def require_differentiable(encoding: Encoding, name: str, sketch: Sketch) -> None:
    """Refuse a column that is a factor, or a date that is cut into whole days or months."""
    if sketch.mean is None:
        raise InputError(
            f"slope must name a column of numbers, and the fit takes {name!r} as a factor."
        )
    users = [factor for factor in encoding.factors if name in factor.columns.values()]
    if sketch.mean.kind != "number" and not all(f.is_place and f.is_name for f in users):
        raise InputError(
            f"A slope in the dates {name!r} needs them to appear only as in s({name}). Add their "
            "number of days to the table as a column, and fit with that."
        )


def _moved(axis: Axis, step: float) -> Axis:
    """An axis moved by a step, which for dates is in days."""
    column = axis.values
    if column.kind == "number":
        return Axis(column._replace(values=column.floats() + step), True)
    shift = np.timedelta64(round(step * 86_400e6), "us")
    return Axis(column._replace(values=column.values + shift), True)


def derivative(
    rows_at: Callable[[Mapping[str, Axis]], Array], axes: Mapping[str, Axis], name: str, sd: float
) -> Array:
    """The derivative of some rows in a column: (4D(h/2) − D(h))/3, for central differences D."""

    middle = rows_at(axes)

    def differences(step: float) -> tuple[Array, Array]:
        """The central one; and the forward less the backward, which is O(h) but at a corner."""
        above, below = (rows_at({**axes, name: _moved(axes[name], h)}) for h in (step, -step))
        return (above - below) / (2 * step), (above - 2 * middle + below) / step

    unit = sd or 1.0
    least = _SETTLED * np.abs(middle).max(axis=(0, 1)) / unit  # a slope that is only rounding
    for share in _STEPS:
        step = 2.0 ** round(math.log2(share * unit))  # so that x ± h is exact
        with contextlib.suppress(InputError):  # the step may leave the domain of a log, say
            (coarse, coarse_bend), (fine, fine_bend) = differences(step), differences(step / 2)
            sizes = np.maximum(np.abs(fine), np.abs(coarse_bend)).max(axis=(0, 1)) + least
            has_corner = (np.abs(2 * fine_bend - coarse_bend) > _CORNER * sizes).any()
            if (np.abs(coarse - fine) <= _SETTLED * sizes).all() and not has_corner:
                return (4 * fine - coarse) / 3
    raise InputError(
        f"The mean has no slope in {name!r} at some of these values: it jumps or has a corner "
        "there, or a term is not defined on both sides. Give at= other values."
    )
