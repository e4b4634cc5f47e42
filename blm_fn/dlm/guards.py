"""What can go wrong in the recursions: variances that overflow, cancel or diverge."""

from __future__ import annotations

import numpy as np

from blm_fn._record import EPS, Array
from blm_fn.dlm import loops, schedule
from blm_fn.dlm.model import Model, System, system_of
from blm_fn.errors import NumericalError, warn
from blm_fn.inputs import scalars

HUGE_SD = 1e140
"""In units of the noise. Much beyond it, a variance would overflow."""

MOST_UNRESOLVED = 1e-5 / EPS
MOST_DEPENDENT = 1 / (4 * EPS)
"""The limits of `require_resolved` and `require_definite`."""

_DRIVEN = 2.0
"""The ratio of forecast sds past which the discounts, not the data, are said to drive them."""


def _listed(model: Model) -> str:
    return ", ".join(f"{name} {discount:.6g}" for name, discount in model.discounts.items())


def remedy(model: Model) -> str:
    """What to change in a model whose variances are out of hand."""
    if system_of(model).inflation.size:
        return (
            f"Use W in place of the discounts ({_listed(model)}), discounts nearer to 1, or a less "
            "vague prior."
        )
    return "Give every component some W, drop one, or use a less vague prior."


def lost_digits(model: Model) -> NumericalError:
    """The error for states whose variances differ by more than float64 can span."""
    return NumericalError(
        "Some combinations of the states have variances so far beyond those of others that "
        f"float64 cannot hold both. {remedy(model)}"
    )


def require_bounded(model: Model, spreads: Array) -> None:
    """Refuse states whose scale-free standard deviations, (k, p), are about to overflow."""
    if spreads.size and not spreads.max() < HUGE_SD:
        state = model.names[int(np.argmax(~(spreads < HUGE_SD))) % len(model.names)]
        raise NumericalError(
            f"The variance of state {state!r} grows without bound, because the data do not inform "
            f"it while a discount or G inflates it. {remedy(model)}"
        )


def require_definite(model: Model, roots: Array, spreads: Array) -> float:
    """Refuse factors, (k, p, p), that are singular to working precision.

    Returns the largest ratio of a state's sd to its sd given the states before it.
    """
    with np.errstate(all="ignore"):
        ratios = (spreads + MOST_DEPENDENT / HUGE_SD) / np.abs(np.diagonal(roots, axis1=1, axis2=2))
    if not (largest := float(ratios.max(initial=1.0))) < MOST_DEPENDENT:
        state = model.names[int(np.argmax(~(ratios < MOST_DEPENDENT))) % len(model.names)]
        raise NumericalError(
            f"GCG' + W is singular: state {state!r} is fixed, within rounding, by the states "
            f"before it. {remedy(model)}"
        )
    return largest


def require_resolved(model: Model, F: Array, spreads: Array, total: Array) -> float:
    """Refuse steps at which F′θ is so much surer than its terms that rounding decides it.

    Returns the largest ratio of the terms' sds to the forecast's.
    """
    ratios = np.einsum("...j,...j->...", np.abs(F), spreads) / total
    if (largest := float(ratios.max(initial=1.0))) > MOST_UNRESOLVED:
        parts = (np.abs(F) * spreads)[np.argmax(ratios > MOST_UNRESOLVED)]
        states = np.array(model.names)[parts > 1e-3 * parts.max()]
        raise NumericalError(
            f"The data do not tell apart the states {scalars.listing(states)}, and their variances "
            f"are now too large for float64. {remedy(model)}"
        )
    return largest


def _sds_ahead(system: System, root: Array, steps: int) -> Array:
    """The scale-free sds of the next one-step forecasts, if every y is seen."""
    systems = schedule.stack([system], np.zeros(steps, dtype=np.intp))
    mean = np.zeros(len(root))
    data = system.F[None].copy(), np.zeros(steps, dtype=bool), np.zeros(steps)
    with np.errstate(all="ignore"):
        sds: Array = loops.fastest().forward(*systems, *data, mean, root.copy(), False)[2]
    return sds


def warn_if_diverging(model: Model, F: Array, root: Array) -> None:
    """Warn of discounts that make the forecast variance feed on itself.

    Components that the data can hardly tell apart have large variances that cancel in their sum.
    Discounting each block alone inflates the variances but not the covariance that cancels them.
    One discount on all the states together has no such fault, so it is the yardstick.

    The warning comes when a one-step forecast, the next or one a few cycles on, is over twice as
    wide as the strongest discount would make it in that way.
    """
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
        + remedy(model)
    )
