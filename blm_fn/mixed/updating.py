"""Condition a mixed model on more rows."""

from __future__ import annotations

from typing import cast

from blm_fn._record import Data
from blm_fn.errors import InputError, guarded
from blm_fn.inputs.tables import Missing
from blm_fn.mixed.model import Prior
from blm_fn.mixed.posterior import Posterior, fit, prior_of, sites_of
from blm_fn.mixed.sites import read_sites


@guarded
def update(
    belief: Prior | Posterior, table: Data, y: Data, X: Data = None, *, missing: Missing = "raise"
) -> Posterior:
    """The posterior after `y` (n,). `table` holds the effects' columns of labels and slopes.

    `X` (n, p) is the design of the fixed effects, ones by default. A posterior takes more rows, of
    old or new groups, and the result is that of one update on them all.

    >>> from blm_fn import mixed
    >>> update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6]).trend.mean.round(9)
    array([3.5])
    """
    prior = prior_of(belief)
    seen = sites_of(belief) if isinstance(belief, Posterior) else None
    if y is None:
        raise InputError("y must be a number or have shape (n,); got None.")
    sites = read_sites(prior, seen, table, y, X, missing)
    if len(sites.y) == 0:
        return cast(Posterior, belief)  # as in the core, no rows leave even a prior as it is
    return fit(prior, sites if seen is None else seen.then(sites))
