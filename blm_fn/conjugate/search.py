"""Climbing the evidence inside a box: what `gp.tune` and `dlm.tune` share."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars


def held(fixed: str | Iterable[str], aliases: Sequence[Collection[str]]) -> list[bool]:
    """For each parameter, given by all the names it answers to, whether `fixed` holds it."""
    names = {fixed} if isinstance(fixed, str) else set(scalars.distinct_names(fixed, "fixed"))
    known = {name for own in aliases for name in own}
    if unknown := sorted(names - known):
        raise InputError(
            f"fixed names {scalars.listing(unknown)}, but the parameters are "
            f"{scalars.listing(sorted(known)) or 'none'}."
        )
    return [not names.isdisjoint(own) for own in aliases]


def climb(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Array,
    tolerance: float,
) -> tuple[float, Array]:
    """The best value and point that L-BFGS-B finds. `objective` gives a value and its gradient.

    A value of −inf marks a point that cannot be evaluated. The search stops when a step gains
    less than about `tolerance`.
    """
    from scipy import optimize

    first, slope = objective(start)
    if not np.isfinite(first):
        return first, start
    best = [(first, start)]
    unit = max(float(np.linalg.norm(slope)), 1.0)  # so that the first step has length 1 at most

    def loss(x: Array) -> tuple[float, Any]:
        value, gradient = (first, slope) if np.array_equal(x, start) else objective(x)
        if not np.isfinite(value):
            return 1.0, np.zeros(len(x))
        if value > best[0][0]:
            best[0] = value, x.copy()
        return (first - value) / unit, -gradient / unit

    options = {
        "ftol": tolerance / unit,
        "gtol": 1e3 * tolerance / unit,
        "maxls": 10,
        "maxiter": 500,
    }
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best[0]


def warn_at_bounds(names: Sequence[str], x: Array, bounds: Array) -> None:
    """Tell the caller of a guarded `tune` which parameters ended on the edge of the box."""
    edges = [
        f"{name} at its {side} bound"
        for name, value, ends in zip(names, x, bounds, strict=True)
        for side, end in zip(("lower", "upper"), ends, strict=True)
        if abs(value - end) < 1e-3
    ]
    if edges:
        warn(
            f"tune ended with {' and '.join(edges)}: the evidence has no peak inside the range "
            "searched. Consider holding it with fixed=, or another model."
        )
