"""The conjugate prior of a fit: the reference prior or the user's, and the smooths' penalties."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from blm_fn import mixed
from blm_fn._record import brief
from blm_fn.conjugate import Average, Belief, posterior_of, require_alike, state_of
from blm_fn.conjugate.beliefs import NormalGammaPrior, NormalPrior, reference_prior
from blm_fn.engine import in_order, solve
from blm_fn.errors import InputError
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.inputs import scalars


def check_prior(prior: object, known_errors: bool) -> None:
    """What can be refused before the table is read."""
    if isinstance(prior, Mapping):
        raise InputError(
            "prior takes a conjugate prior for all the coefficients. A dict of laws by name goes "
            "in priors=."
        )
    if isinstance(prior, mixed.Posterior):
        raise InputError(
            "prior must be a belief about the coefficients alone. For the posterior of a fit with "
            "effects, se= or a noise that names columns, pass its .trend."
        )
    if known_errors and prior is not None and state_of(prior, "prior").ledger.noise_precision != 1:
        raise InputError(
            "With se=, the noise is known and in the units of y, so prior must be a NormalPrior "
            "with noise_precision=1."
        )


def _matched(prior: Belief, names: tuple[str, ...]) -> Belief:
    """The prior, with its coefficients in the order of the design's columns."""
    if isinstance(prior, Average) and prior.names in (None, names):
        require_alike(prior)
        return prior
    state = state_of(prior, "prior")
    given = names if state.names is None else state.names
    if lacking := [name for name in names if name not in given]:
        fault = f"lacks {scalars.listing(lacking)}"
    elif spare := [name for name in given if name not in names]:
        fault = f"also has {scalars.listing(spare)}"
    elif state.p != len(names):
        fault = f"has {state.p}"
    elif given == names:
        return prior
    else:
        reordered: Belief = posterior_of(in_order(state, names))
        return reordered
    raise InputError(
        f"prior must have a coefficient for each of the formula's columns, "
        f"{scalars.listing(names)}; but it {fault}."
    )


def _extended(given: Belief | None, encoder: Encoder, known: float | None) -> Belief:
    """A prior for the columns kept, flat but for the penalties and for what is `given`."""
    names = list(encoder.names)
    penalised = {name for columns in encoder.shrink.values() for name in columns}
    p = 0 if given is None else state_of(given).p
    others = np.array([name in penalised for name in names[p:]], dtype=float)
    mean, precision, alpha, beta = np.zeros(len(names)), others, 0.0, 0.0
    if given is not None:
        solution = solve(state := state_of(given))
        mean[:p] = solution.minimum.high + solution.minimum.low
        precision = block_diag(state.factor.R.T @ state.factor.R, np.diag(others))
        alpha, beta = state.alpha, solution.beta
    if known:
        return NormalPrior(mean, precision, known, names=names)
    if beta == 0:  # as in the reference prior, each flat column costs a df
        alpha -= np.count_nonzero(others == 0) / 2
    return NormalGammaPrior(mean, precision, alpha, beta, names=names)


def default_prior(encoder: Encoder, known_errors: bool) -> Belief:
    """The reference prior, or its like for a known noise."""
    if encoder.curves or known_errors:
        return _extended(None, encoder, 1.0 if known_errors else None)
    return reference_prior(encoder.names)


def given_prior(prior: Belief, encoder: Encoder) -> Belief:
    """The user's, which is for the columns outside the smooths."""
    in_smooths = {name for curve in encoder.curves for name in curve.columns}
    matched = _matched(
        prior, tuple(name for name in encoder.design.names if name not in in_smooths)
    )
    if not in_smooths:
        return matched
    return _extended(matched, encoder, state_of(matched, "prior").ledger.noise_precision)


def law_words(law: Any) -> str:
    """A law of ours or of scipy's, as it was written."""
    if (family := getattr(law, "dist", None)) is None:
        return repr(law)
    options = (f"{name}={brief(value)}" for name, value in law.kwds.items())
    return f"{family.name}({', '.join([*map(brief, law.args), *options])})"
