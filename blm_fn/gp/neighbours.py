"""An order for the sites, and each one's neighbours in the kernel's own metric.

The order looks random but comes from the locations, so `update` on a posterior refits every point.
A search for the best kernel holds the neighbours of a rough peak, since changing them would put
jumps in the evidence.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from blm_fn._record import Array, Indices
from blm_fn._threads import thread_limit
from blm_fn.gp.kernels import Kernel
from blm_fn.gp.landmarks import ALONE, IN_GRAPH, Landmarks

_QUERY_ENTRIES, _THREADED_ENTRIES = 2**20, 2**16

_GROWTH, _SPARE = 0.25, 1.4
"""Each tree has this many more points than the last, and is asked for this many times too many."""

_TIE_BREAK = 1e-9
"""Of the sites' extent. On a grid, rounding would otherwise choose among equally near points."""


class Graph(NamedTuple):
    """Each row of `columns` is a point's neighbours, nearest first, and then the point itself.

    A point with too few has itself in the places left. Points that are close have rows that are
    close, which keeps the work in the cache.
    """

    order: Indices
    columns: Indices


UNOBSERVED = Graph(np.zeros(0, np.intp), np.zeros((0, 1), np.intp))


def shuffled(*keys: Array) -> Indices:
    """A random-looking order of some rows that depends on their values, and not on their order.

    It spreads the early points over the whole region, so that they carry the long-range structure.
    """
    by_value = np.lexsort(np.column_stack(keys).T[::-1])
    return by_value[np.random.default_rng(0).permutation(len(by_value))]


def _features(kernel: Kernel, points: Array, sites: Array) -> Array:
    return kernel._features(points - sites.min(axis=0))


def _untied(kernel: Kernel, points: Array) -> Array:
    """Coordinates for the search alone: no covariance is computed from them."""
    features = _features(kernel, points, points)
    nudges = np.random.default_rng(0).random(features.shape)
    return np.asarray(features + nudges * (_TIE_BREAK * (np.ptp(features) or 1.0)))


def _query(tree: KDTree, features: Array, count: int) -> Indices:
    workers = thread_limit() if len(features) * count >= _THREADED_ENTRIES else 1
    found: Indices = tree.query(features, count, workers=workers)[1].reshape(-1, count)
    return found


def _earlier_in(tree: KDTree, indices: Indices, count: int, asked: int) -> Indices:
    """The nearest earlier points, from the `asked` nearest of all, or more if those are too few."""
    found = _query(tree, tree.data[indices], min(asked, tree.n))
    earlier = found < indices[:, None]
    places = earlier.cumsum(axis=1)
    rows, at = np.nonzero(earlier & (places <= count))
    columns = np.repeat(indices[:, None], count + 1, axis=1)
    columns[rows, places[rows, at] - 1] = found[rows, at]
    if (short := places[:, -1] < np.minimum(indices, count)).any():
        columns[short] = _earlier_in(tree, indices[short], count, 2 * asked)
    return columns


def _nearest_earlier(features: Array, count: int, first: int) -> Indices:
    """A graph's columns with nearest neighbours alone, as places in the order, from `first` on.

    Each stretch of the order is looked up in a tree of all the points up to its end.
    """
    asked = int(_SPARE * count) + 4
    columns: Any = np.empty((len(features) - first, count + 1), np.int32)  # half the memory
    step = max(_QUERY_ENTRIES // asked, 1)
    start = first
    while start < len(features):
        stop = min(start + max(int(_GROWTH * (start - first)), count, 32), len(features))
        tree = KDTree(features[:stop], balanced_tree=False)
        stretch = tree.indices[tree.indices >= start]
        for places in np.split(stretch, range(step, len(stretch), step)):
            columns[start - first :][: len(places)] = _earlier_in(tree, places, count, asked)
            start += len(places)
    return np.asarray(columns)


def _closest(links: Graph) -> Indices:
    """For each place in a graph's order, the place of the nearest earlier point."""
    places = np.empty_like(links.order)
    places[links.order] = np.arange(len(places))
    closest = np.empty_like(places)
    closest[places[links.columns[:, -1]]] = places[links.columns[:, 0]]
    return closest


def graph(
    kernel: Kernel, points: Array, order: Indices, count: int, observed: Graph = UNOBSERVED
) -> Graph:
    """`count` earlier neighbours for each of the new points, which come in this `order`.

    They follow any `observed` sites, both in `points` and in the graph's order.
    """
    order = np.r_[observed.order, len(observed.order) + order]
    features = _untied(kernel, points[order])
    columns = _nearest_earlier(features, count, len(observed.order))
    closest = np.r_[_closest(observed), np.empty(len(columns), np.intp)]
    closest[columns[:, -1]] = columns[:, 0]
    landmarks = Landmarks(features, closest, count, IN_GRAPH)
    step = max(_QUERY_ENTRIES // (count + 1), 1)
    for block in np.split(columns, range(step, len(columns), step)):
        places = block[:, -1]
        block[:, :-1] = landmarks.widened(features[places], block[:, :-1], places)
        block[:] = order[block]
    return Graph(order, columns)


class Finder:
    """`count` neighbours among the observed sites, for any targets."""

    def __init__(self, kernel: Kernel, sites: Array, observed: Graph, count: int) -> None:
        self.kernel = kernel
        self.corner = sites.min(axis=0, keepdims=True)
        self.order = observed.order
        self.count = count
        features = _untied(kernel, sites[self.order])
        self.tree = KDTree(features, balanced_tree=False)
        self.landmarks = Landmarks(features, _closest(observed), count, ALONE)

    def neighbours(self, targets: Array) -> Indices:
        """The rows of each target's neighbours among the sites, (targets, count), nearest first."""
        features = _features(self.kernel, targets, self.corner)
        nearest = _query(self.tree, features, self.count)
        limits = np.full(len(targets), len(self.order))
        return self.order[self.landmarks.widened(features, nearest, limits)]
