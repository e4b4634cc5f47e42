"""The empirical variogram of a process's residuals, beside the model's."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

import blm_fn as blm
from blm_fn import gp
from blm_fn._record import Array, Indices
from blm_fn.engine import spread_rows
from blm_fn.extra.plot.drawing import DOTS, Axes, axes_of, legend
from blm_fn.extra.plot.processes import process_of
from blm_fn.gp.neighbours import shuffled
from blm_fn.gp.process import kriging_of
from blm_fn.gp.variogram import semivariances, used_axes
from blm_fn.inputs import scalars

_MOST_PAIRS, _PILOT, _DIRECTIONS, _CURVE_POINTS = 4_000_000, 2000, 256, 200


def _pairs(sites: Array, cutoff: float) -> Indices:
    """The pairs within the cutoff; where they are too many, those of some of the sites."""
    order = shuffled(sites)
    pilot = KDTree(sites[order[:_PILOT]])
    share = pilot.count_neighbors(pilot, cutoff) / pilot.n**2
    some = order[: int(np.sqrt(2 * _MOST_PAIRS / share))]
    pairs: Indices = some[KDTree(sites[some]).query_pairs(cutoff, output_type="ndarray")]
    return pairs


def variogram(
    posterior: gp.Posterior | blm.Average[gp.Posterior],
    *,
    bins: int = 15,
    cutoff: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Half the mean squared difference of the trend's residuals by distance, and the model's curve.

    `cutoff` is by default a third of the diagonal of the sites' box, as in gstat. An anisotropic
    kernel is averaged over the directions of the pairs. Past 4 million pairs, a sample is used.

    >>> x = np.arange(60)
    >>> ax = variogram(gp.update(gp.Prior(gp.Matern(5.0), 0.1), x, np.sin(x / 4)))
    """
    process = process_of(posterior)
    bins = scalars.count(bins, "bins", at_least=1, at_most=10_000)
    seen = used_axes(process)
    sites = process.locations * seen
    r = process.y - kriging_of(process).sites.X @ posterior.trend.mean
    default = float(np.linalg.norm(np.ptp(sites, axis=0))) / 3
    cutoff = default if cutoff is None else scalars.number(cutoff, "cutoff", above=0)
    first, second = _pairs(sites, cutoff).T
    lags = sites[first] - sites[second]
    if not (apart := np.flatnonzero(distances := np.linalg.norm(lags, axis=1))).size:
        raise blm.InputError(f"No two distinct sites are within the cutoff, {cutoff:g}. Raise it.")
    which = np.maximum(np.ceil(distances * (bins / cutoff)), 1).astype(int).clip(max=bins)
    counts = np.bincount(which)
    halves = (r[first] - r[second]) ** 2 / 2
    x, y = (np.bincount(which, v)[counts > 0] / counts[counts > 0] for v in (distances, halves))
    some = apart[spread_rows(len(apart), _DIRECTIONS)]
    along = np.linspace(0, cutoff, _CURVE_POINTS)
    directions = lags[some] / distances[some, None]
    curve: Array
    if isinstance(posterior, blm.Average):
        curve = posterior.weights @ [semivariances(m, along, directions) for m in posterior.members]
    else:
        curve = semivariances(posterior, along, directions)
    ax = axes_of(ax)
    lines = ax.plot(x, y, "o", color=DOTS["color"], markersize=4) + ax.plot(along, curve)
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, cutoff), ylim=(0, None))
    legend(ax, lines, ["residuals", "model"])
    return ax
