"""Learn the effects' covariances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Data
from blm_fn.conjugate import Average
from blm_fn.errors import guarded
from blm_fn.inputs.tables import Missing
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.search import best_values
from blm_fn.mixed.model import Prior
from blm_fn.mixed.posterior import Posterior
from blm_fn.mixed.surface import variances_of


@guarded
def tune(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose covariances and noise have the most evidence: under a flat trend, REML.

    `fixed` holds a whole group by its name, or one parameter, such as "sd(days | subject)". With
    three terms, a later pair is held as "partial(...)". A variance may come out as 0.
    The result never has less evidence than `prior`.

    >>> from blm_fn import mixed
    >>> tuned = tune(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> tuned.effects[0].covariance.round(1).tolist()
    [[15.5]]
    """
    return tuned_with_names(prior, (table, y, X, missing), fixed, progress)[0]


def tuned_with_names(
    prior: Prior, data: tuple[Data, Data, Data, str], fixed: str | Iterable[str], progress: bool
) -> tuple[Prior, list[str]]:
    """`tune`, and the names of what it was free to vary."""
    surface = variances_of(prior, data, fixed, None)
    names = list(surface.reported(np.array([[each.value for each in surface.parameters]])))
    values = best_values(surface, progress)
    return prior if values is None else surface.prior_at(surface.with_zeros(values)), names


@guarded
def integrate(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the covariances integrated out: an `Average` of mixed posteriors.

    Its `parameters` hold each "sd(term | group)" in the units of y, each "cor(...)", and each
    "ratio(...)" of an sd to the noise's. `priors` takes laws for the ratios and correlations.

    >>> from blm_fn import mixed
    >>> fit = integrate(Prior([mixed.Effect("g")]), {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5])
    >>> list(fit.parameters)
    ['ratio(1 | g)', 'sd(1 | g)']
    """
    given = priors if isinstance(priors, Mapping) else ()
    surface = variances_of(prior, (table, y, X, missing), fixed, given)
    return Average(integrated(surface, priors, progress))
