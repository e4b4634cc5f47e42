"""Learn the effects' covariances by the evidence: `tune` and `integrate`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Data
from blm_fn.conjugate import Average
from blm_fn.errors import guarded
from blm_fn.inputs.tables import Missing
from blm_fn.learning.in_units import integrated_in_units, read_laws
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
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose covariances and noise have the most evidence: under a flat trend, REML.

    `fixed` holds a whole group by its name, or one parameter, such as "sd(days | subject)". With
    three terms, a later pair is held as "partial(...)". A variance may come out as 0.
    `shrink` is as in `blm.tune`. The result never has less evidence than `prior`.

    >>> from blm_fn import mixed
    >>> tuned = tune(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> tuned.effects[0].covariance.round(1).tolist()
    [[15.5]]
    """
    return tuned_with_values(prior, (table, y, X, missing), shrink, fixed, progress)[0]


def tuned_with_values(
    prior: Prior,
    data: tuple[Data, Data, Data, str],
    shrink: Any,
    fixed: str | Iterable[str],
    progress: bool,
) -> tuple[Prior, dict[str, float]]:
    """`tune`, and the values of what it was free to vary, by name."""
    surface = variances_of(prior, data, shrink, fixed, None)
    if (values := best_values(surface, progress)) is None:
        values = np.array([each.value for each in surface.parameters])
    else:
        values = surface.with_zeros(values)
        prior = surface.tuned_prior(values)
    return prior, surface.stated(values)


@guarded
def integrate(
    prior: Prior,
    table: Data,
    y: Data,
    X: Data = None,
    *,
    shrink: Any = (),
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the covariances integrated out: an `Average` of mixed posteriors.

    Its `parameters` hold each "sd(term | group)" in the units of y, each "cor(...)", and each
    "ratio(...)" of an sd to the noise's. `priors` takes laws for any of those, for "sigma", and
    normal ones for coefficients.

    >>> from blm_fn import mixed
    >>> fit = integrate(Prior([mixed.Effect("g")]), {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5])
    >>> list(fit.parameters)
    ['ratio(1 | g)', 'sd(1 | g)']
    """
    laws = read_laws(priors)
    surface = variances_of(prior, (table, y, X, missing), shrink, fixed, laws)
    return Average(integrated_in_units(surface, surface.reference, laws, progress))
