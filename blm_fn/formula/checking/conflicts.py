"""The check for a prior that the data contradict.

A posterior hides such a conflict, since it settles between the two or blames the noise. So the
model is fitted again under the default priors, and each of the user's is held against that fit.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from blm_fn._digits import significant
from blm_fn.conjugate import coefficients_of, weighted_of
from blm_fn.errors import BlmError, quietly
from blm_fn.formula.checking.cases import Case, Finding
from blm_fn.formula.fitting.model import AnyPosterior
from blm_fn.formula.fitting.priors import default_prior
from blm_fn.structures import Task

_FALSE_ALARMS = 0.004
_SCORES = np.linspace(-5, 5, 41)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def _tail(prior: Any, quantiles: Any) -> float:
    """Twice the chance that a prior's draw lies beyond one from the law with these quantiles."""
    below = float(_WEIGHTS @ prior.cdf(quantiles))
    return 2 * min(below, 1 - below)


def _by_the_data(case: Case) -> AnyPosterior:
    """The posterior without the user's priors. It is tuned, unless a parameter's law is needed."""
    names = {*case.model.encoder.names, "sigma"}
    needs_laws = any(name not in names for name in case.call.laws_for(case.model.encoder.design))
    task = Task(case.call.fixed, {} if needs_laws else None)
    prior = default_prior(case.model.encoder, case.model.has_known_errors)
    return case.model.fitted(prior, task, False)[1]


def _pairs(case: Case, free: AnyPosterior) -> Iterator[tuple[str, Any, Any, float]]:
    """Each name with its prior, its law by the data alone, and the power that gives its units."""
    coefficients = coefficients_of(free)
    laws = case.call.laws_for(case.model.encoder.design)
    parameters = weighted_of(free).parameters()
    for name, law in laws.items():
        if name == "sigma":
            yield name, law, coefficients.noise_variance(), 0.5
        elif name in case.model.encoder.names:
            yield name, law, coefficients.marginal(name), 1.0
        elif name in parameters:
            yield name, law, parameters[name], 1.0
    if case.call.prior is None:
        return
    given = coefficients_of(case.call.prior_for(case.model.encoder))
    for name, place in case.coefficients.items():
        if name not in laws:
            with contextlib.suppress(BlmError):  # the prior may be flat there
                unit = np.eye(1, given.layout.p, place)
                yield name, given.marginal(unit)[0], coefficients.marginal(name), 1.0
    if "sigma" not in laws:
        with contextlib.suppress(BlmError):  # or have no law of the noise
            yield "the noise's variance", given.noise_variance(), coefficients.noise_variance(), 1.0


def prior_conflict(case: Case) -> Finding | None:
    """The prior that is furthest from what the data alone say, if that is beyond chance."""
    if case.call.prior is None and not case.call.laws:
        return None
    try:
        with quietly():
            pairs = list(_pairs(case, _by_the_data(case)))
    except BlmError:  # the data alone do not determine the model
        return None
    tails = [_tail(prior, law.ppf(special.ndtr(_SCORES)) ** k) for _, prior, law, k in pairs]
    if not tails or not min(tails) < _FALSE_ALARMS / len(tails):
        return None
    name, prior, law, power = pairs[int(np.argmin(tails))]
    ends = [0.025, 0.975]
    believed, found = (
        " to ".join(map(significant, each)) for each in (prior.ppf(ends), law.ppf(ends) ** power)
    )
    remedy = "Check its units, or widen it."
    if name == "Intercept" and case.matrix.terms:
        remedy = "It is the mean where every column is 0, so centre the columns or widen it."
    return Finding(
        f"The prior conflicts with the data: it puts {name} at {believed}, and the data alone at "
        f"{found}. {remedy}",
        is_final=True,
    )
