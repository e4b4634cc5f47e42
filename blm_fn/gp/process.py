"""A Gaussian process before and after data: the core's update, with Σ = K + nugget·I."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import EPS, Array, Data, Indices, Labels, Names, Record, record, replaced
from blm_fn.conjugate import (
    Belief,
    Built,
    Family,
    NormalGammaPosterior,
    NormalPosterior,
    posterior_of,
    state_of,
    trend_state,
)
from blm_fn.distributions import StudentT
from blm_fn.engine import Deletion, Rows, absorb_rows, residuals, solve, with_notes
from blm_fn.errors import InputError, NumericalError
from blm_fn.gp import vecchia
from blm_fn.gp.kernels import BLOCK_ENTRIES, Kernel, checked_kernel
from blm_fn.gp.locations import read_locations
from blm_fn.gp.neighbours import Graph, graph, shuffled
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.tables import Labelled
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import SINGULAR, Covariance, Rooted
from blm_fn.linalg.sequential import Sequential
from blm_fn.noise.base import differs_from_one

_WORST_ERROR = 1e-6
"""The estimated error of a prediction, relative to the residuals, past which a fit is refused."""

PROCESS = Family("gp", "Use the verbs in gp, such as gp.predictive.")


@record
class Prior(Record):
    """A process with Σ = kernel + nugget·I, in units of the process variance 1/λ.

    `trend` is a core prior for the trend's coefficients and for λ. The default is the reference
    prior: flat in a constant, or in the columns of the `X` given to `update`. With a count of
    `neighbours`, Σ is Vecchia's nearest-neighbour form of that matrix, whose cost is linear in n.

    >>> from blm_fn import gp
    >>> Prior(gp.Matern(2.0), nugget=0.1)
    Prior(kernel=Matern(length=2, nu=1.5), nugget=0.1)
    """

    kernel: Kernel
    nugget: float
    trend: Belief | None
    neighbours: int | None

    def __init__(
        self,
        kernel: Kernel,
        nugget: float = 0.0,
        trend: Belief | None = None,
        *,
        neighbours: int | None = None,
    ) -> None:
        if trend is not None:
            state_of(trend, "trend")
        nugget = scalars.number(nugget, "nugget", at_least=0)
        if neighbours is not None:
            neighbours = scalars.count(neighbours, "neighbours", at_least=1)
        fields = {"kernel": checked_kernel(kernel), "nugget": nugget, "trend": trend}
        self.__setstate__(fields | {"neighbours": neighbours})


class Observations(NamedTuple):
    """Checked observations."""

    locations: Array
    y: Array
    X: Array
    measurement_variance: Array
    axes: Names
    names: Names

    def rows(self, chosen: Indices) -> Observations:
        """Some of the observations."""
        return self._replace(
            locations=self.locations[chosen],
            y=self.y[chosen],
            X=self.X[chosen],
            measurement_variance=self.measurement_variance[chosen],
        )


@record
class Kriging(Record):
    """What a posterior keeps for its predictions."""

    sites: Observations
    covariance: Rooted | Sequential = attrs.field(eq=False)
    table: Array = attrs.field(eq=False)  # [X, y − Xθₙ], whitened if the process is exact
    labels: Labels = attrs.field(eq=False)


@record
class Posterior(Built):
    """A process after data, from `update`. `trend` is a core posterior, and holds the evidence."""

    prior: Prior
    trend: NormalGammaPosterior | NormalPosterior = attrs.field(eq=False)
    _kriging: Kriging

    @property
    def locations(self) -> Array:
        """The (n, d) points observed."""
        return self._kriging.sites.locations

    @property
    def y(self) -> Array:
        """The (n,) values observed."""
        return self._kriging.sites.y

    def _family(self) -> Family:
        return PROCESS

    def _core(self) -> Belief:
        return self.trend

    def _response(self) -> Array:
        return self.y

    def _left_out(self, lenient: bool) -> tuple[StudentT, Array]:
        rows = rows_of(self._kriging.sites, self._kriging.covariance)
        rows = rows._replace(labels=self._kriging.labels)
        law = Deletion(state_of(self.trend), rows).law(lenient)
        return law, self.y

    def _shown(self) -> dict[str, object]:
        return {"n": len(self.y), **self.prior._shown(), "trend": None}


def kriging_of(posterior: Posterior) -> Kriging:
    """The `Kriging` that a posterior keeps for its predictions."""
    return posterior._kriging


def is_exact(prior: Prior, n: int) -> bool:
    """Whether n observations are all conditioned on each other."""
    return prior.neighbours is None or n <= prior.neighbours


def bound_to(prior: Prior, dimension: int, names: Names) -> Prior:
    """The prior, with its kernel checked against the locations' columns."""
    return replaced(prior, kernel=prior.kernel._on(dimension, names))


def prior_of(belief: object) -> Prior:
    """The prior of an argument that must be a process."""
    if isinstance(belief, Posterior):
        return belief.prior
    return scalars.instance(belief, Prior, "belief", "a gp.Prior or a gp.Posterior")


def read_points(
    belief: Prior | Posterior, locations: Data, X: Data, single: bool = False
) -> dict[str, Labelled]:
    """The "locations" and the trend's design "X" there, not yet checked to be finite."""
    prior = prior_of(belief)
    if isinstance(belief, Posterior):
        seen = kriging_of(belief).sites
        points = read_locations(locations, seen.locations.shape[1], seen.axes)
        trend: Any = seen.X.shape[1], seen.names, seen.X
    else:
        points = read_locations(locations, None, None, single)
        state = None if prior.trend is None else state_of(prior.trend)
        trend = (state.p, state.names) if state else (None, None)
    n, dimension = points.values.shape
    bound_to(prior, dimension, points.names)
    return {"locations": points, "X": tables.read_trend(X, n, *trend)}


def _afford(prior: Prior, n: int) -> None:
    if prior.neighbours is not None and not is_exact(prior, n):
        vecchia.afford(n, prior.neighbours)
    else:
        remedy = "Condition each point on its nearest few: gp.Prior(..., neighbours=20)."
        scalars.afford_square(n, "An exact Gaussian process on these points", remedy)


def read_sites(
    belief: Prior | Posterior,
    locations: Data,
    y: Data,
    X: Data,
    measurement_variance: Data,
    missing: str = "raise",
) -> tuple[Observations, Labels]:
    """A checked copy of new observations after those that the belief holds, and their labels."""
    response = tables.read_response(y)
    n = len(response.values)
    given = read_points(belief, locations, X, single=n == 1) | {"y": response}
    extra = arrays.floats(measurement_variance, "measurement_variance")
    arrays.positive(np.where(np.isnan(extra), 0, extra), "measurement_variance", 0, 1, or_zero=True)
    given["measurement_variance"] = Labelled(
        extra if extra.ndim else np.broadcast_to(extra, n),
        labels=tables.pandas_index(measurement_variance),
    )
    values, labels, _ = tables.complete(given, missing)
    columns = {key: np.array(kept) for key, kept in zip(given, values, strict=True)}
    if isinstance(belief, Posterior):
        old = kriging_of(belief).sites._asdict()
        columns = {key: np.concatenate([old[key], new]) for key, new in columns.items()}
        labels = tables.joined_labels(kriging_of(belief).labels, labels)
    _afford(prior_of(belief), len(columns["y"]))
    return Observations(**columns, axes=given["locations"].names, names=given["X"].names), labels


def noise_of(prior: Prior, sites: Observations) -> Array:
    """What Σ adds to the kernel's diagonal."""
    return prior.nugget + sites.measurement_variance


def site_order(prior: Prior, sites: Observations) -> Indices:
    """Vecchia's order. Only between repeats of a site does more than the location matter."""
    seen = sites.locations[:, prior.kernel._space()]
    return shuffled(seen, sites.measurement_variance, sites.X, sites.y)


def site_graph(prior: Prior, sites: Observations) -> Graph:
    """Each observation's earlier neighbours."""
    assert prior.neighbours is not None
    return graph(prior.kernel, sites.locations, site_order(prior, sites), prior.neighbours)


def half_covariance(kernel: Kernel, locations: Array, diagonal: Array) -> Array:
    """K + diag(diagonal), with only the upper triangle filled in, as LAPACK needs."""
    n = len(locations)
    lower = np.zeros((n, n))
    step = max(BLOCK_ENTRIES // n, 8)
    for start in range(0, n, step):
        stop = start + step
        lower[start:stop, :stop] = kernel._matrix(locations[start:stop], locations[:stop])
    lower[np.diag_indices(n)] += diagonal
    return lower.T


def require_distinct(locations: Array, noise: Array) -> None:
    """Refuse two noiseless observations at one place."""
    exact = np.flatnonzero(noise == 0)
    order = exact[np.lexsort(locations[exact].T)]
    if (same := ~np.diff(locations[order], axis=0).any(axis=1)).any():
        first, second = order[np.argmax(same) :][:2]
        raise InputError(
            f"locations repeats a point, in rows {first} and {second} of all the data so far, and "
            "without a nugget a point has only one value. Add one: gp.Prior(kernel, nugget=1e-4)."
        )


def _ill_conditioned(prior: Prior, n: int, symptom: str) -> NumericalError:
    enough = 10.0 ** math.ceil(
        math.log10(max(n * 1e-10 * prior.kernel._variance(), 10 * prior.nugget))
    )
    return NumericalError(
        f"The kernel matrix is too near to singular for float64 ({symptom}): the points are close "
        f"for so smooth a kernel, or it is not positive definite. Use nugget={enough:g} or more, "
        "a shorter length or a rougher kernel."
    )


def _extended_factor(prior: Prior, sites: Observations, old: Array) -> Array:
    """The factor of all of Σ from that of its leading block, in O(n²k) for k new points."""
    n = len(old)
    total = len(sites.y)
    kernel = prior.kernel
    noise = noise_of(prior, sites)
    new = sites.locations[n:]
    corner = half_covariance(kernel, new, noise[n:])
    if n:
        cross = triangular.solve(old, kernel._between(new, sites.locations[:n]).T, transposed=True)
        corner = blas.dsyrk(-1.0, cross, 1.0, corner, trans=1, overwrite_c=1)
    factor, failed = triangular.try_cholesky(corner, overwrite=True)
    if failed is not None:
        raise _ill_conditioned(prior, total, f"row {n + failed} is fixed by the rows before it")
    if n:
        corner = factor
        factor = np.zeros((total, total), order="F")
        factor[:n, :n] = old
        factor[:n, n:] = cross
        factor[n:, n:] = corner
    # Rounding perturbs each entry by eps·k(0), so that is what Σ⁻¹ is measured against.
    floor = kernel._variance() * SINGULAR
    if noise.min() < floor and lapack.dpocon(factor, 1.0)[0] < floor:
        raise _ill_conditioned(prior, total, f"condition number above {1 / SINGULAR:g}")
    return factor


def _sparse_covariance(prior: Prior, sites: Observations, tick: vecchia.Tick) -> Sequential:
    noise = noise_of(prior, sites)
    links = site_graph(prior, sites)
    covariance = vecchia.sequential(prior.kernel, sites.locations, noise, links, tick)
    least = vecchia.least_eigenvalues(covariance)
    if least.min() < prior.kernel._variance() * SINGULAR:
        row = links.columns[np.argmin(least), -1]
        raise _ill_conditioned(prior, len(noise), f"row {row} is fixed by its neighbours")
    return covariance


def rows_of(sites: Observations, covariance: Covariance) -> Rows:
    """The observations as the core sees them."""
    return Rows(sites.X, sites.y, covariance, sites.names)


def fit(
    belief: Prior | Posterior,
    sites: Observations,
    labels: Labels = None,
    tick: vecchia.Tick = lambda _: None,
) -> Posterior:
    """The posterior on all the sites. A belief that has seen the first of them lends its factor."""
    prior = bound_to(prior_of(belief), sites.locations.shape[1], sites.axes)
    n = len(sites.y)
    require_distinct(sites.locations, noise_of(prior, sites))
    covariance: Rooted | Sequential
    if is_exact(prior, n):
        held = belief._kriging.covariance if isinstance(belief, Posterior) else None
        old = held.factor() if isinstance(held, Rooted) else np.zeros((0, 0))
        covariance = Rooted(_extended_factor(prior, sites, old), is_factor=True)
        tick(n)
    else:
        covariance = _sparse_covariance(prior, sites, tick)
    rows = rows_of(sites, covariance)
    state = absorb_rows(trend_state(prior.trend, sites.X.shape[1]), rows)
    variances = prior.kernel._variance() + noise_of(prior, sites)
    notes = state.ledger.notes.after_rows(differs_from_one(variances), None)
    state = with_notes(state, notes._replace(process=True))
    r = residuals(solve(state), rows)
    # Rounding in the kernel moves a prediction by eps·k(0) times the weights that it sums.
    weights = covariance.solve(r)[:, 0]
    table = np.column_stack([sites.X, r])
    summed = np.sort(np.abs(weights))[-min(n, prior.neighbours or n) :]
    if EPS * prior.kernel._variance() * blas.dnrm2(summed) > _WORST_ERROR * np.abs(r).max():
        raise _ill_conditioned(prior, n, "predictions would have fewer than 6 digits")
    if isinstance(covariance, Rooted):
        table = covariance.whiten(np.asfortranarray(table))
    return Posterior(prior, posterior_of(state), Kriging(sites, covariance, table, labels))
