"""Choose a kernel's parameters and the nugget by the evidence."""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from blm_fn._optional import progress_bar
from blm_fn._record import Array, Data, Indices, Mask
from blm_fn.conjugate.diagnostics import residuals
from blm_fn.conjugate.rows import Rows
from blm_fn.conjugate.search import climb, held, warn_at_bounds
from blm_fn.conjugate.state import State, log_evidence, solve
from blm_fn.conjugate.summary import spread_rows
from blm_fn.conjugate.updating import absorb_rows
from blm_fn.errors import InputError, NumericalError, guarded
from blm_fn.gp.kernels import Kernel, Parameter, Product, Scaled, Sum
from blm_fn.gp.objective import Objective
from blm_fn.gp.process import Prior, Sites, read_sites, require_distinct, trend_prior
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.covariance import Diagonal

_SCOUTED = 256
"""Starts are compared on a subset of at most this many points."""


def _detrended(trend: State, sites: Sites) -> tuple[Array, float]:
    """Residuals about the trend, and the kernel variance that they suggest."""
    rows = Rows(sites.X, sites.y, Diagonal(len(sites.y)), sites.names)
    solution = solve(absorb_rows(trend, rows))
    log_evidence(solution)  # too few rows or an exact fit get their own errors here
    r, known = residuals(solution, rows)[:, 0], trend.ledger.noise_precision
    return r, (float(np.mean(r**2)) * known or 1.0) if known else 1.0


def _spacing_and_extent(points: Array) -> tuple[float, float]:
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return 1.0, 1.0  # the evidence does not depend on a length along this axis
    nearest = KDTree(distinct).query(distinct, k=2)[0][:, 1]
    return float(np.median(nearest)), float(np.linalg.norm(np.ptp(distinct, axis=0)))


def _likely_periods(x: Array, r: Array, shortest: float) -> list[float]:
    """The highest peaks of the periodogram, and twice the best in case that is a harmonic."""
    x, r = x[:2000] - x.min(), r[:2000]
    if (extent := np.ptp(x)) == 0:
        return [1.0]
    r = r - np.polyval(np.polyfit(x / extent, r, 1), x / extent)
    frequencies = np.arange(1 / extent, 1 / shortest, 0.1 / extent)[:20_000]
    power = np.array([abs(np.sum(r * np.exp(2j * np.pi * f * x))) for f in frequencies])
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    best = (1 / frequencies[peaks[np.argsort(-power[peaks])[:3]]]).tolist() or [extent]
    return [*best, 2 * best[0]]


def _range(parameter: Parameter, sites: Sites, r: Array, variance: float) -> tuple[Array, Array]:
    """The bounds of a parameter, and the values worth starting from, both as logs."""
    if parameter.kind == "scale":
        return np.log([1e-8 * variance, 1e8 * variance]), np.log([variance, variance / 30])
    if parameter.kind == "roughness":
        return np.log([0.02, 100.0]), np.log([0.5, 1.5])
    points = sites.locations if parameter.axis is None else sites.locations[:, [parameter.axis]]
    spacing, extent = _spacing_and_extent(points)
    if parameter.kind == "period":
        axis = points[:, np.argmax(np.ptp(points, axis=0))]
        periods = _likely_periods(axis, r, 2 * spacing)
        return np.log([2 * spacing, 4 * extent]), np.log([parameter.value, *periods])
    if parameter.axis is not None:  # along one axis of many, points are closer than in space
        spacing = max(spacing, extent / len(points) ** (1 / sites.locations.shape[1]) / 4)
    return np.log([spacing / 100, 1e3 * extent]), np.log(np.geomspace(spacing, extent, 5))


def _starts(own: Array, options: list[Array], bounds: Array) -> Array:
    """The user's values, then a grid of the options, thinned if it is large."""
    size = 48 * len(options)
    if np.prod([float(len(each)) for each in options]) <= size:
        grid = np.array(list(itertools.product(*options)))
    else:
        rng = np.random.default_rng(0)  # a fixed design: the result is a function of the data
        grid = np.column_stack([rng.choice(each, size) for each in options])
        levels = [[each[i * len(each) // 5] for each in options] for i in range(5)]
        grid = np.vstack([grid, levels])
    starts: Array = np.clip(np.vstack([own, grid]), *bounds.T)
    return starts


def _scouting_rows(points: Array) -> Indices:
    """Points from all over, for the long lengths, and a few neighbourhoods, for the short."""
    spread = spread_rows(len(points), _SCOUTED // 2)
    near = KDTree(points).query(points[spread[8::16]], k=_SCOUTED // 16)[1]
    return np.union1d(spread, near)


def _overall_scale(kernel: Kernel, free: Mask) -> int | None:
    """A free parameter that, with other free ones, can rescale the whole kernel."""
    if isinstance(kernel, Scaled):
        if free[0]:
            return 0
        inner = _overall_scale(kernel.kernel, free[1:])
        return None if inner is None else inner + 1
    if not isinstance(kernel, Sum | Product):
        return None
    firsts = np.cumsum([0, *(len(part._parameters()) for part in kernel.parts)])
    found = [
        int(first) + inner
        for part, first in zip(kernel.parts, firsts, strict=False)
        if (inner := _overall_scale(part, free[first:])) is not None
    ]
    enough = len(kernel.parts) if isinstance(kernel, Sum) else 1
    return found[0] if len(found) >= enough else None


def _search(objective: Objective, starts: Array, bounds: Array) -> Array:
    sites, scout = objective.sites, objective
    if len(sites.y) > _SCOUTED:
        rows = _scouting_rows(sites.locations)
        a, b, c, d = (part[rows] for part in sites[:4])
        subset = Sites(a, b, c, d, sites.axes, sites.names)
        if np.linalg.matrix_rank(c) == c.shape[1] < len(rows) // 2 and np.ptp(b) > 0:
            scout = objective._replace(sites=subset)
    ranked = np.argsort([-scout.value(x) for x in starts], kind="stable")
    chosen = starts[np.union1d(ranked[: len(bounds) + 1], [0])]
    peaks = sorted(
        (climb(scout.with_gradient, x, bounds, 1e-4) for x in chosen), key=lambda p: -p[0]
    )
    distinct = [x for i, (value, x) in enumerate(peaks) if i == 0 or peaks[i - 1][0] - value > 0.05]
    candidates = [*distinct, starts[0]]
    values = [objective.value(x) for x in candidates]
    if not np.isfinite(max(values)):
        candidates, values = list(starts), [objective.value(x) for x in starts]
    value, x = climb(objective.with_gradient, candidates[np.argmax(values)], bounds, 1e-8)
    if not np.isfinite(value):
        raise NumericalError(
            "The kernel matrix is nearly singular at every start. Let tune vary the nugget, or "
            "hold it at 1e-8 or more."
        )
    return _slide_to_bounds(objective, value, x, bounds)


def _slide_to_bounds(objective: Objective, value: float, x: Array, bounds: Array) -> Array:
    """In log parameters a climb stalls on the plateau before a bound; finish the slide."""
    for i, (low, high) in enumerate(bounds):
        trial = x.copy()
        trial[i] = low if x[i] - low < high - x[i] else high
        if trial[i] != x[i] and (reached := objective.value(trial)) >= value:
            value, x = reached, trial
    return x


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
    """The prior whose lengths, periods, scales and nugget have the highest evidence.

    Under a flat trend this is REML. Bounds and starts come from the data, so the given values
    need not be good; ending on a bound gives a `BlmWarning`. `fixed` holds parameters by kind
    ("nugget", "length", "period", "scale") or by their path from the kernel ("parts[1].period").
    ν is never varied. `progress` shows a bar, and needs the `progress` extra.

    >>> from blm_fn import gp
    >>> x = np.linspace(0, 10, 60)
    >>> y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_normal(60)
    >>> round(tune(gp.Prior(gp.SquaredExponential(1e3)), x, y).kernel.length)
    2
    """
    scalars.instance(prior, Prior, "prior", "a gp.Prior")
    sites, _ = read_sites(prior, locations, y, X, measurement_variance, missing)
    if len(sites.y) < 3:
        raise InputError(f"tune needs at least 3 observations; got {len(sites.y)}.")
    trend, parameters = trend_prior(prior, sites.X.shape[1]), prior.kernel._parameters()
    aliases = [{p.path, p.path.rpartition(".")[2]} for p in parameters]
    free = ~np.array(held(fixed, [*aliases, {"nugget"}]))
    if not free[-1]:
        require_distinct(sites.locations, prior.nugget + sites.measurement_variance)
    # When only λ sets the units of Σ, rescaling all of it changes nothing: hold one scale.
    unitless = trend.ledger.noise_precision is None and not sites.measurement_variance.any()
    if unitless and trend.ledger.flat == trend.p and (free[-1] or prior.nugget == 0):
        redundant = _overall_scale(prior.kernel, free)
        if redundant is not None and trend.ledger.beta == 0:
            free[redundant] = False
    if not free.any():
        return prior
    r, variance = _detrended(trend, sites)
    ranges = [_range(p, sites, r, variance) for p in itertools.compress(parameters, free)]
    ranges += [(np.log([1e-8, 1e6]), np.log([1e-4, 0.02, 0.5]))] * int(free[-1])
    own = np.log(
        [*(p.value for p in parameters), max(prior.nugget / prior.kernel._variance(), 1e-4)]
    )
    bounds = np.array([ends for ends, _ in ranges])
    starts = _starts(own[free], [options for _, options in ranges], bounds)
    with progress_bar(scalars.flag(progress, "progress"), "fits") as tick:
        objective = Objective(prior, trend, sites, free, tick)
        x = _search(objective, starts, bounds)
    labels = [p.path + ("" if p.axis is None else f"[{p.axis}]") for p in parameters]
    warn_at_bounds(list(itertools.compress([*labels, "nugget"], free)), x, bounds)
    return objective.prior_at(x)
