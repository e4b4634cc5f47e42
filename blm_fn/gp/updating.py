"""Condition a process, or an average of them, on more points."""

from __future__ import annotations

from typing import Any, cast, overload

from blm_fn._optional import progress_bar
from blm_fn._record import Data
from blm_fn.conjugate import Average, Listed, is_average, reweighted
from blm_fn.errors import guarded
from blm_fn.gp.averages import Processes
from blm_fn.gp.process import PROCESS, Posterior, Prior, fit, read_sites
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing


def _reweighted(average: Average[Posterior], data: tuple[Any, ...]) -> Average[Posterior]:
    members = average.members
    before = average.trend.members
    if isinstance(members, Processes):
        return reweighted(
            average, Processes(members.priors, *read_sites(members[0], *data)), before
        )
    after = (fit(each, *read_sites(each, *data)) for each in members)
    return reweighted(average, Listed(tuple(after)), before)


@overload
def update(
    belief: Prior | Posterior,
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    progress: bool = False,
    missing: Missing = "raise",
) -> Posterior: ...
@overload
def update(
    belief: Average[Posterior],
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]: ...
@guarded
def update(
    belief: Prior | Posterior | Average[Posterior],
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior | Posterior | Average[Posterior]:
    """Condition on values `y` (n,) at `locations` (n, d); a vector is n points on a line.

    `X` (n, p) is the trend's design, ones by default. `measurement_variance`, a number or (n,),
    adds to the nugget for these rows alone, in the same units. `missing="drop"` leaves out
    incomplete rows. An exact posterior takes k more points in O(n²k), up to 20,000 in all. One with
    `neighbours` is refitted, in linear time. An `Average` is refitted and reweighted.

    >>> from blm_fn import gp
    >>> update(Prior(gp.Matern(2.0)), [0, 1, 3], [1.0, 2.0, 0.0])
    Posterior(n=3, kernel=Matern(length=2, nu=1.5), nugget=0)
    """
    shown = scalars.flag(progress, "progress")
    if is_average(belief, PROCESS):
        return _reweighted(belief, (locations, y, X, measurement_variance, missing))
    belief = cast(Prior | Posterior, belief)
    sites, labels = read_sites(belief, locations, y, X, measurement_variance, missing)
    if len(sites.y) == (len(belief.y) if isinstance(belief, Posterior) else 0):
        return belief
    with progress_bar(shown, "points", len(sites.y)) as tick:
        return fit(belief, sites, labels, tick)
