"""The log evidence and its gradient under Vecchia's Σ.

The neighbours are held during a search, since a change in them is a jump in the evidence. They are
first chosen for the metric of a rough peak.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.spatial.distance import pdist

from blm_fn._record import Array
from blm_fn.engine import Factor, Solution, absorb_whitened, log_evidence, solve, spread_rows
from blm_fn.errors import FAILURES
from blm_fn.gp import vecchia
from blm_fn.gp.kernels import BLOCK_ENTRIES, Kernel
from blm_fn.gp.neighbours import Graph
from blm_fn.gp.objective import SMOOTH_ENOUGH, Objective, can_stand_in, too_singular
from blm_fn.gp.process import Prior, noise_of, site_graph
from blm_fn.learning.search import rough_values
from blm_fn.learning.surface import Surface
from blm_fn.linalg import compensated, triangular
from blm_fn.linalg.sequential import Sequential, packed_columns

_SCOUTED = 400, 2500
"""The fewest and the most conditionals on which starts are compared."""

_ROUNDS, _NEAR_METRIC, _SAME_METRIC = 3, 1.25, 1 + 1e-9
_GAIN_PER_POINT = 1e-8


def _distortion(a: Kernel, b: Kernel, points: Array) -> float:
    """By what factor two metrics differ, apart from their scale."""
    some = np.unique(points, axis=0) - points.min(axis=0)
    first, second = (pdist(kernel._features(some)) for kernel in (a, b))
    ratios = (first / np.where(second > 0, second, np.nan))[(first > 0) & (second > 0)]
    return float(ratios.max() / ratios.min()) if len(ratios) else 1.0


def _pair_weights(u: Array, v: Array) -> Array:
    """uᵢvⱼ + uⱼvᵢ, in the order of `vecchia.lags`."""
    size, count = u.shape
    weights = np.empty((size * (size - 1) // 2, count))
    for j, column in enumerate(packed_columns(size)):
        weights[column] = u[j + 1 :] * v[j] + v[j + 1 :] * u[j]
    return weights.ravel()


class SparseObjective(Objective):
    """The log evidence under Vecchia's Σ, as a function of the free parameters.

    The pilot keeps some of the conditionals, each with its own neighbours.
    """

    def __init__(self, *arguments: Any, origin: Array) -> None:
        super().__init__(*arguments)
        sites = self.sites
        self.links = site_graph(self.prior, sites)
        self.metric = self.prior.kernel
        self.effort = self.effort.but(least_gain=_GAIN_PER_POINT * len(sites.y))
        # Residuals about a rough fit, `origin`, lose no digits when they are whitened.
        self.origin = origin
        rough = (origin, np.zeros_like(origin))
        self.table = np.column_stack([sites.X, compensated.residual(sites.y, sites.X, rough)[0]])

    def _moved_by(self, kernel: Kernel) -> float:
        return _distortion(self.metric, kernel, self.sites.locations[self.links.order[:64]])

    def _is_rigid(self) -> bool:
        """Whether the free parameters leave the metric as it is."""
        values = np.array([each.value for each in self.parameters])
        nudged = (np.abs(values) + 1e-300) * (1.1 + np.arange(len(values)) / 7)
        nudged += [each.range.low < 0 for each in self.parameters]  # an angle may be 0
        return self._moved_by(self.prior_at(nudged).kernel) < _SAME_METRIC

    def settled(self) -> Self:
        objective = self
        for _ in range(0 if self._is_rigid() else _ROUNDS):
            likely = self.prior_at(rough_values(objective))
            moved = objective._moved_by(likely.kernel)
            objective = self.changed(links=site_graph(likely, self.sites), metric=likely.kernel)
            if moved < _NEAR_METRIC:
                break
        return objective

    def tuned(self, values: Array) -> Prior:
        best = self.prior_at(values)
        if self._is_rigid():
            return best
        try:  # with its own neighbours, the peak may be a little lower
            gained = self._own_evidence(best) > self.given_evidence()
        except FAILURES:
            return best
        return best if gained else self.prior

    def given_evidence(self) -> float:
        if self._is_rigid():
            return log_evidence(self._fit(self.prior)[1])
        return self._own_evidence(self.prior)

    def pilot(self) -> Surface:
        n = len(self.links.columns)
        size = int(np.clip(len(self.sites.y) // 16, *_SCOUTED))
        if n <= 2 * size:
            return self
        columns = self.links.columns[spread_rows(n, size)]
        if not can_stand_in(self.sites.rows(columns[:, -1])):
            return self
        # Only the sites in use are kept, so that the cost does not grow with n.
        used, places = np.unique(columns, return_inverse=True)
        links = Graph(np.arange(len(used)), places.reshape(columns.shape))
        return self.changed(links=links, sites=self.sites.rows(used), table=self.table[used])

    def _fit(self, prior: Prior) -> tuple[Sequential, Solution]:
        noise = noise_of(prior, self.sites)
        sites = self.sites
        covariance = vecchia.sequential(prior.kernel, sites.locations, noise, self.links)
        if vecchia.least_eigenvalues(covariance).min() < SMOOTH_ENOUGH * prior.kernel._variance():
            raise too_singular()
        factor = Factor(triangular.triangularize(covariance.whiten(self.table)), self.origin)
        n = len(covariance.sds)
        products = np.zeros(len(self.origin))
        state = absorb_whitened(self.trend, factor, n, covariance.log_det(), products)
        return covariance, solve(state)

    def _with_gradient(self, prior: Prior) -> tuple[float, Array]:
        """The log evidence and its gradient.

        Each conditional adds u′·dK·v, where u is its row of the whitener and K its covariance.
        With V = [r·√E[λ], XRₙ⁻¹] on its points and w = V′u: v = ½(w′w − 1)u + K₁₁⁻¹V₁w, where
        ₁ marks the neighbours.
        """
        covariance, solution = self._fit(prior)
        value = log_evidence(solution)
        unit = solution.noise_law()[0]
        X = self.sites.X
        high, low, _ = solution.minimum
        r = self.table[:, -1] - np.einsum("ij,j->i", X, (high - self.origin) + low)
        V = np.column_stack([r / unit, solution.loadings(X)])
        W = covariance.whiten(V)
        noise = noise_of(prior, self.sites)
        origin = np.zeros((1, self.sites.locations.shape[1]))

        def share(rows: slice) -> Array:
            columns = covariance.columns[rows]
            w = W[rows]
            lags, own_noise = vecchia.gathered(self.sites.locations, noise, columns)
            u = np.ascontiguousarray(covariance.entries[rows].T / covariance.sds[rows])
            v = u * (triangular.row_squares(w) - 1) / 2
            pulls = np.einsum("ibc,bc->ib", V.take(columns[:, :-1].T, axis=0), w)
            v[:-1] += vecchia.conditionals(prior.kernel, lags, own_noise).fits.solve(pulls)
            weights = _pair_weights(u, v)
            sums = np.sum(u * v) * np.r_[np.ravel(prior.kernel._gradients(origin, origin)[1]), 1]
            for start in range(0, len(lags), BLOCK_ENTRIES):
                part = slice(start, start + BLOCK_ENTRIES)
                slopes = prior.kernel._gradients(origin, lags[part])[1]
                sums[:-1] += [np.einsum("i,i->", weights[part], s[0]) for s in slopes]
            return np.asarray(sums)

        shares = vecchia.by_blocks(share, len(W), covariance.columns.shape[1] - 1)
        return value, np.sum(list(shares), axis=0)
