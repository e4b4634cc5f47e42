"""The warning for discounts that make the forecast variance feed on itself.

Components that the data can hardly tell apart have large variances that cancel in their sum.
Discounting each block alone inflates the variances but not the covariance that cancels them. One
discount on all the states together has no such fault, so it is the yardstick.

The warning comes when a one-step forecast, the next or one a few cycles on, is over twice as wide
as the strongest discount would make it in that way.
"""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array
from blm_fn.dlm import guards, loops, schedule
from blm_fn.dlm.model import Model, System, system_of
from blm_fn.errors import warn

_DRIVEN = 2.0
"""The ratio of forecast sds past which the discounts, not the data, are said to drive them."""


def _sds_ahead(system: System, root: Array, steps: int) -> Array:
    """The scale-free sds of the next one-step forecasts, if every y is seen."""
    systems = schedule.stack([system], np.zeros(steps, dtype=np.intp))
    mean = np.zeros(len(root))
    data = system.F[None].copy(), np.zeros(steps, dtype=bool), np.zeros(steps)
    with np.errstate(all="ignore"):
        sds: Array = loops.fastest().forward(*systems, *data, mean, root.copy(), False)[2]
    return sds


def warn_if_diverging(model: Model, F: Array, root: Array) -> None:
    """Compare the next forecast, and one a few cycles on, with those under the yardstick."""
    system = system_of(model)
    if system.inflation.all():
        return
    coherent = system._replace(inflation=np.full((1, len(F)), system.inflation.max()))
    moved = root @ system.G.T
    sd, yardstick = (
        np.hypot(1, np.linalg.norm(s.predicted(moved) @ F)) for s in (system, coherent)
    )
    if sd <= _DRIVEN:
        return
    if sd <= _DRIVEN * yardstick:
        later, later_yardstick = (_sds_ahead(s, root, 4 * len(F))[-1] for s in (system, coherent))
        if later <= _DRIVEN * later_yardstick:
            return
    warn(
        f"The discounts, not the data, drive the forecast variance: its sd is {sd:.3g} times the "
        "noise's. Discounting each component alone makes variances diverge that should cancel. "
        + guards.remedy(model)
    )
