"""An order for the sites, and each one's nearest neighbours in the kernel's own metric."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from blm_fn._record import Array, Indices
from blm_fn.gp.kernels import Kernel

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
    workers = -1 if len(features) * count >= _THREADED_ENTRIES else 1
    found: Indices = tree.query(features, count, workers=workers)[1].reshape(-1, count)
    return found


def _earlier_in(tree: KDTree, own: Indices, count: int, asked: int) -> Indices:
    """The nearest earlier points, from the `asked` nearest of all, or more if those are too few."""
    found = _query(tree, tree.data[own], min(asked, tree.n))
    earlier = found < own[:, None]
    places = earlier.cumsum(axis=1)
    rows, at = np.nonzero(earlier & (places <= count))
    columns = np.repeat(own[:, None], count + 1, axis=1)
    columns[rows, places[rows, at] - 1] = found[rows, at]
    if (short := places[:, -1] < np.minimum(own, count)).any():
        columns[short] = _earlier_in(tree, own[short], count, 2 * asked)
    return columns


def graph(kernel: Kernel, points: Array, order: Indices, count: int, first: int = 0) -> Graph:
    """The `count` nearest earlier points, for those from place `first` of `order` on.

    Each stretch of the order is looked up in a tree of all the points up to its end.
    """
    features, asked = _untied(kernel, points[order]), int(_SPARE * count) + 4
    columns: Any = np.empty((len(order) - first, count + 1), np.int32)  # half the memory
    start, step = first, max(_QUERY_ENTRIES // asked, 1)
    while start < len(order):
        stop = min(start + max(int(_GROWTH * (start - first)), count, 32), len(order))
        tree = KDTree(features[:stop], balanced_tree=False)
        stretch = tree.indices[tree.indices >= start]
        for own in np.split(stretch, range(step, len(stretch), step)):
            columns[start - first :][: len(own)] = order[_earlier_in(tree, own, count, asked)]
            start += len(own)
    return Graph(order, columns)


class Finder:
    """The nearest sites to any targets."""

    def __init__(self, kernel: Kernel, sites: Array, order: Indices) -> None:
        self.kernel, self.corner, self.order = kernel, sites.min(axis=0, keepdims=True), order
        self.tree = KDTree(_untied(kernel, sites[order]), balanced_tree=False)

    def nearest(self, targets: Array, count: int) -> Indices:
        """Their rows, (targets, count), nearest first."""
        return self.order[_query(self.tree, _features(self.kernel, targets, self.corner), count)]
