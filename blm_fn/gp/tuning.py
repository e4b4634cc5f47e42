"""`tune` and `integrate` for a process."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Array, Data
from blm_fn.conjugate import Average, trend_state
from blm_fn.engine import Rows, State, absorb_rows, log_evidence, residuals, solve
from blm_fn.errors import InputError, guarded
from blm_fn.gp import angles
from blm_fn.gp.objective import Objective
from blm_fn.gp.process import (
    Observations,
    Posterior,
    Prior,
    bound_to,
    is_exact,
    noise_of,
    read_sites,
    require_distinct,
)
from blm_fn.gp.sparse_objective import SparseObjective
from blm_fn.gp.unknowns import free_mask, free_parameters
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.quadrature import integrated, require_integrable
from blm_fn.learning.search import best_values
from blm_fn.linalg.covariance import Diagonal


def _detrended(trend: State, sites: Observations) -> tuple[Array, Array]:
    """The trend's coefficients, as if the errors were independent, and the residuals."""
    rows = Rows(sites.X, sites.y, Diagonal(len(sites.y)), sites.names)
    solution = solve(absorb_rows(trend, rows))
    log_evidence(solution)  # too few rows or an exact fit get their own errors here
    return solution.mean(), residuals(solution, rows)[:, 0]


def _objective(
    prior: Prior,
    data: tuple[Any, ...],
    fixed: str | Iterable[str],
    relative: bool = True,
    integrating: bool = False,
) -> Objective:
    sites, labels = read_sites(scalars.instance(prior, Prior, "prior", "a gp.Prior"), *data)
    if len(sites.y) < 3:
        raise InputError(f"It takes at least 3 observations to learn a kernel; got {len(sites.y)}.")
    prior = bound_to(prior, sites.locations.shape[1], sites.axes)
    trend = trend_state(prior.trend, sites.X.shape[1])
    exact = is_exact(prior, len(sites.y))
    free = free_mask(prior, trend, sites, fixed, relative)
    if integrating:
        require_integrable(int(free.sum()), Objective.most_parameters)
    ordered = sites if exact else sites.rows(np.lexsort(sites.locations.T[::-1]))
    origin, r = _detrended(trend, ordered)
    parameters = free_parameters(prior, trend, ordered, r, free, relative)
    if not free[-1]:
        require_distinct(sites.locations, noise_of(prior, sites))
    arguments = parameters, free, prior, trend, sites, relative, labels
    return (
        Objective(*arguments) if exact else SparseObjective(*arguments, origin=origin)
    ).settled()


@guarded
def tune(
    prior: Prior,
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    fixed: str | Iterable[str] = (),
    progress: bool = False,
    missing: Missing = "raise",
) -> Prior:
    """The prior whose lengths, periods, angles, scales and nugget have the highest evidence.

    Under a flat trend this is REML. Bounds and starts come from the data, so the given values
    need not be good, and the result never has less evidence than they do. Ending on a bound gives a
    `BlmWarning`. `fixed` holds parameters by kind ("nugget", "length", "period", "angle", "scale")
    or by their path from the kernel ("parts[1].period"). ν is never varied.
    `progress` shows a bar, and needs the `progress` extra.

    Starts are taken from the spacing and extent of the sites, and compared on up to 256 of them.
    The best then climb on all the data, with analytic gradients.

    >>> from blm_fn import gp
    >>> x = np.linspace(0, 10, 60)
    >>> y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_normal(60)
    >>> round(tune(gp.Prior(gp.SquaredExponential(1e3)), x, y).kernel.length)
    2
    """
    objective = _objective(prior, (locations, y, X, measurement_variance, missing), fixed)
    values = best_values(objective, progress)
    return prior if values is None else objective.tuned(angles.conventional(objective, values))


@guarded
def integrate(
    prior: Prior,
    locations: Data,
    y: Data,
    X: Data = None,
    *,
    measurement_variance: Data = 0.0,
    fixed: str | Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Posterior]:
    """The posterior with the parameters of `tune` integrated out: an `Average` of processes.

    `priors` maps a name, as for `fixed`, to a law. The defaults follow the sites' spacing and
    extent. Each prediction refits every member, since none keeps its n × n factor.

    >>> from blm_fn import gp
    >>> x = np.linspace(0, 10, 15)
    >>> fit = integrate(gp.Prior(gp.Matern(1.0)), x, np.sin(x) + 0.1 * np.cos(x**2))
    >>> list(fit.parameters), gp.latent(fit, [1.5]).ppf(0.5).round().tolist()
    (['length', 'nugget'], [1.0])
    """
    data = locations, y, X, measurement_variance, missing
    # A prior of the user's on the nugget or a scale is in the kernel's units, and so sets them.
    keys = map(str, priors if isinstance(priors, Mapping) else ())
    kinds = {key.rpartition(".")[2].partition("[")[0] for key in keys}
    objective = _objective(
        prior, data, fixed, kinds.isdisjoint({"nugget", "scale"}), integrating=True
    )
    objective.parameters = tuple(angles.centred(objective, kinds))
    return Average(integrated(objective, priors, progress))
