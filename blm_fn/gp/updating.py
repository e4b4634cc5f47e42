"""Condition a process, or an average of them, on more points."""

from typing import Any, cast

import numpy as np

from blm_fn._record import Data
from blm_fn.conjugate import Average, Listed, of_kind, reweighted
from blm_fn.errors import guarded
from blm_fn.gp.averages import Processes
from blm_fn.gp.process import Posterior, Prior, fit, prior_of, read_sites
from blm_fn.inputs.tables import Missing


def _reweighted(average: Average, data: tuple[Any, ...]) -> Average:
    members, before = average.members, average.trend.members
    if isinstance(members, Processes):
        return reweighted(
            average, Processes(members.priors, *read_sites(members[0], *data)), before
        )
    after = (fit(each.prior, *_extended(each, data)) for each in members)
    return reweighted(average, Listed(tuple(after)), before)


def _extended(posterior: Posterior, data: tuple[Any, ...]) -> tuple[Any, ...]:
    sites, labels = read_sites(posterior, *data)
    return sites, posterior._factor, labels


@guarded
def update(
    belief: Prior | Posterior | Average,
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    missing: Missing = "raise",
) -> Any:
    """Condition on values `y` (n,) at `locations` (n, d); a vector is n points on a line.

    `X` (n, p) is the trend's design, ones by default. `measurement_variance`, a number or (n,),
    adds to the nugget for these rows alone, in the same units. A posterior takes k more points
    in O(n²k). The limit is 20,000 points in all. `missing="drop"` leaves out incomplete rows.
    An `Average` has each member refitted, and is reweighted.

    >>> from blm_fn import gp
    >>> update(Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])
    Posterior(n=3, kernel=Matern(length=2, nu=1.5), nugget=0)
    """
    if of_kind(belief, Posterior):
        return _reweighted(belief, (locations, y, X, measurement_variance, missing))
    belief = cast(Prior | Posterior, belief)
    sites, labels = read_sites(belief, locations, y, X, measurement_variance, missing)
    old = belief._factor if isinstance(belief, Posterior) else np.zeros((0, 0))
    if len(sites.y) == len(old):
        return belief
    return fit(prior_of(belief), sites, old, labels)
