"""What can go wrong in the recursions: variances that overflow, cancel or feed on themselves."""

import numpy as np

from blm_fn._record import EPS, Array
from blm_fn.dlm.model import Model
from blm_fn.errors import NumericalError, warn
from blm_fn.inputs import scalars

HUGE_SD = 1e140
"""In units of the noise. Much beyond it, a variance would overflow."""

MOST_UNRESOLVED = 1e-5 / EPS
MOST_DEPENDENT = 1 / (4 * EPS)
"""The limits of `require_resolved` and `require_definite`."""

_DRIVEN = 4.0
"""The ratio of forecast variances past which the discounts, not the data, are said to drive it."""


def _listed(model: Model) -> str:
    return ", ".join(f"{name} {discount:.6g}" for name, discount in model.discounts.items())


def _remedy(model: Model) -> str:
    if model._system.inflation.size:
        return f"Use W in place of the discounts ({_listed(model)}), or discounts nearer to 1."
    return "Use a less vague prior, give every state some W, or drop a component."


def warn_if_diverging(model: Model, F: Array, root: Array) -> None:
    """Compare the next forecast's variance with what the strongest discount gives on all states.

    Components that the data can hardly tell apart, such as a trend and a long season, have large
    variances that cancel in their sum. Discounting each block alone inflates the variances but not
    the covariance that cancels them, so the forecast variance feeds on itself.
    """
    system = model._system
    if system.inflation.all():
        return
    moved = root @ system.G.T
    carried, drifted = np.sum((moved @ F) ** 2), np.sum((system.drift @ F) ** 2)
    actual = 1 + carried + np.sum((system.spread(moved) @ F) ** 2)
    coherent = 1 + carried / min(model.discounts.values()) + drifted
    if actual > _DRIVEN * coherent:
        warn(
            f"The discounts, not the data, drive the forecast variance: its sd "
            f"is {np.sqrt(actual):.3g} times the noise's. The data can hardly tell the components "
            f"apart, and discounting each alone makes their variances diverge. {_remedy(model)}"
        )


def lost_digits(model: Model) -> NumericalError:
    """The error for states whose variances differ by more than float64 can span."""
    return NumericalError(
        "Some combinations of the states have variances so far beyond those of others that "
        f"float64 cannot hold both. {_remedy(model)}"
    )


def require_bounded(model: Model, spreads: Array) -> None:
    """Refuse states whose scale-free standard deviations, (k, p), are about to overflow."""
    if spreads.size and not spreads.max() < HUGE_SD:
        state = model.names[int(np.argmax(~(spreads < HUGE_SD))) % len(model.names)]
        raise NumericalError(
            f"The variance of state {state!r} grows without bound, because the data do not inform "
            f"it while a discount or G inflates it. {_remedy(model)}"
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
            f"before it. {_remedy(model)}"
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
            f"are now too large for float64. {_remedy(model)}"
        )
    return largest
