"""Far neighbours, for a point whose nearest ones lie in a clump.

Seen from outside, a clump is worth little more than one observation, and it crowds out the sites
on the other side of the gap. A site's *spacing* is its distance to the nearest earlier site. The
first site of a cluster has the gap around that cluster, and the later ones have ever less, so each
stands for a patch about as wide as its spacing. The far neighbours are the sites of greatest

    prominence = spacing / distance²

They thin out with distance, and reach a cluster however few its sites. Only the order of the
prominences matters, so the choice does not depend on the kernel's overall length.

Up to half of a point's neighbours give way to them, wherever it has 8 or more.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from blm_fn._record import Array, Indices, Mask


class ClumpRule(NamedTuple):
    """Neighbours are a clump if their median spacing is below

        of_first × the distance to the first + of_last × the distance to the last / their count

    Evenly spread sites reach an `of_last` of about 1.3 along a line, and √count over a plane.
    """

    of_first: float
    of_last: float


ALONE = ClumpRule(of_first=0.0, of_last=3.0)
"""For a target on its own. Any line of sites is a clump; the rim of a gap in a grid seldom is."""

IN_GRAPH = ClumpRule(of_first=0.1, of_last=1.0)
"""A line is a clump only from off it. On it, an observation needs its few neighbours to average the
noise, and targets that lean on far targets for no reason get false correlations."""

_FEWEST = 8
"""With fewer neighbours than this, even sites often look like a clump, and none can be spared."""

_BAND_GROWTH = 3
"""Each band ends this many times as far down the ranking by spacing as the one before."""

_LEAST_SQUARE = 1e-200
"""Stands for a squared distance of 0, which a prominence would divide by."""


class _Band(NamedTuple):
    """Sites of similar spacing, widest first, among which the nearest are the most prominent."""

    sites: Indices
    tree: KDTree


class Landmarks:
    """Sites that can be searched by prominence. A site is known by its place in Vecchia's order.

    `features` (n, d) are in that order, and `closest` (n,) is each site's nearest earlier one.
    `count` is the number of neighbours of a point, of which up to half may be far.
    """

    def __init__(self, features: Array, closest: Indices, count: int, rule: ClumpRule) -> None:
        self.features = features
        self.count = count
        self.rule = rule
        self.far_count = count // 2
        self.asked = max(self.far_count // 2, _FEWEST)  # of each band
        self.spacings = np.linalg.norm(features - features[closest], axis=1)
        self.spacings[0] = np.linalg.norm(np.ptp(features, axis=0))  # the first stands for all

    @cached_property
    def _bands(self) -> list[_Band]:
        ranked = np.argsort(-self.spacings, kind="stable")
        bands = []
        start = 0
        while start < len(ranked):
            sites = ranked[start : max(_BAND_GROWTH * start, self.asked)]
            bands.append(_Band(sites, KDTree(self.features[sites], balanced_tree=False)))
            start += len(sites)
        return bands

    def _squared_distances(self, points: Array, sites: Indices) -> Array:
        """Squared distances from k points to their rows of `sites`. Equal pairs get equal bits."""
        total = np.zeros(sites.shape)
        for axis in range(points.shape[1]):
            total += (self.features[sites, axis] - points[:, axis, None]) ** 2
        return np.maximum(total, _LEAST_SQUARE)

    def _most_prominent(self, points: Array, nearest: Indices, limits: Indices) -> Indices:
        """The far neighbours, nearest first, from the outer half of `nearest` and all beyond it."""
        squares = self._squared_distances(points, nearest)
        squared_reach = squares.max(axis=1)
        chosen = nearest[:, -self.far_count :].copy()
        prominences = self.spacings[chosen] / squares[:, -self.far_count :]
        for sites, tree in self._bands:
            best_possible = self.spacings[sites[0]] / squared_reach
            rows = np.flatnonzero(best_possible > prominences.min(axis=1))
            if len(rows) == 0:
                break
            found = tree.query(points[rows], min(self.asked, tree.n))[1]
            rivals = sites[found.reshape(len(rows), -1)]
            squares = self._squared_distances(points[rows], rivals)
            allowed = (squares > squared_reach[rows, None]) & (rivals < limits[rows, None])
            scores = np.where(allowed, self.spacings[rivals] / squares, -1.0)
            scores = np.hstack([prominences[rows], scores])
            best = np.argsort(-scores, axis=1)[:, : self.far_count]
            chosen[rows] = np.take_along_axis(np.hstack([chosen[rows], rivals]), best, axis=1)
            prominences[rows] = np.take_along_axis(scores, best, axis=1)
        by_distance = np.argsort(self._squared_distances(points, chosen), axis=1)
        return np.take_along_axis(chosen, by_distance, axis=1)

    def _is_clump(self, points: Array, nearest: Indices) -> Mask:
        first, last = np.sqrt(self._squared_distances(points, nearest[:, [0, -1]])).T
        usual_spacing = np.median(self.spacings[nearest], axis=1)
        bound = self.rule.of_first * first + self.rule.of_last * last / self.count
        return np.asarray(usual_spacing < bound)

    def widened(self, points: Array, nearest: Indices, limits: Indices) -> Indices:
        """The `nearest` sites to k points, (k, count), with far ones for the outer half of a clump.

        Point i may have only the sites before place limits[i].
        """
        if self.count < _FEWEST:
            return nearest
        rows = np.flatnonzero(self._is_clump(points, nearest) & (limits > self.count))
        if len(rows) == 0:
            return nearest
        neighbours = nearest.copy()
        far = self._most_prominent(points[rows], nearest[rows], limits[rows])
        neighbours[rows, -self.far_count :] = far
        return neighbours
