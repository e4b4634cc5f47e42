"""The log evidence of a process and its gradient, as functions of the free parameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from blm_fn._record import Array, Indices, Labels, Mask
from blm_fn.conjugate import Exact, Members, state_of
from blm_fn.engine import (
    Solution,
    State,
    absorb_rows,
    log_evidence,
    residuals,
    solve,
    spread_rows,
)
from blm_fn.errors import FAILURES, NumericalError
from blm_fn.gp.averages import Processes
from blm_fn.gp.kernels import BLOCK_ENTRIES, Sum
from blm_fn.gp.process import Observations, Prior, fit, half_covariance, noise_of, rows_of
from blm_fn.learning.effort import Effort
from blm_fn.learning.surface import Surface
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Covariance, Rooted
from blm_fn.structures import Name, Reported
from blm_fn.structures.parameters import Parameter, Range, values_at

_SCOUTED = 256
"""Starts are compared on a subset of at most this many points."""

_FEW_SITES, _MOST_CLIMBS = 100, 16
SMOOTH_ENOUGH = 1e-10
"""With a smaller reciprocal condition number, rounding makes the evidence too rough to climb."""


def _piloting_rows(points: Array) -> Indices:
    """Points from all over, for the long lengths, and a few neighbourhoods, for the short."""
    spread = spread_rows(len(points), _SCOUTED // 2)
    near = KDTree(points).query(points[spread[8::16]], k=_SCOUTED // 16)[1]
    return np.union1d(spread, near)


def can_stand_in(subset: Observations) -> bool:
    """Whether some of the sites have an evidence of their own."""
    n, p = subset.X.shape
    return bool(np.linalg.matrix_rank(subset.X) == p < n // 2 and np.ptp(subset.y) > 0)


def too_singular() -> NumericalError:
    """The error at a setting whose evidence would be too rough to climb."""
    return NumericalError("The kernel matrix is too near to singular to be tuned.")


class Objective(Surface):
    """The parameters are the kernel's, then the nugget as a multiple of the kernel's variance.

    That ratio sets the condition number, so a bound on it keeps the search computable. `free` says
    which of them all are in `parameters`. Unless `relative`, the nugget is taken as it is.
    """

    effort = Effort(gradients=True)

    def __init__(
        self,
        parameters: Sequence[Parameter],
        free: Mask,
        prior: Prior,
        trend: State,
        sites: Observations,
        relative: bool,
        labels: Labels,
    ) -> None:
        super().__init__(parameters)
        self.free = free
        self.prior = prior
        self.trend = trend
        self.sites = sites
        self.relative = relative and bool(free[-1])
        self.labels = labels
        if len(sites.y) <= _FEW_SITES:  # whose evidence is the most ragged, and the cheapest
            self.effort = self.effort.but(climbs=min(4 * len(parameters), _MOST_CLIMBS))

    def off_saddle(self, values: Array) -> Array:
        """Exchange the lengths and scales of a sum of two kernels, as either may be short."""
        lengths, scales = (
            [j for j, each in enumerate(self.parameters) if kind in each.aliases]
            for kind in ("length", "scale")
        )
        if (
            len(lengths) != 2
            or not isinstance(self.prior.kernel, Sum)
            or len(self.sites.y) > _FEW_SITES
        ):
            return values
        exchanged = values.copy()
        exchanged[lengths] = values[lengths[::-1]]
        exchanged[scales] = values[scales[::-1]] if len(scales) == 2 else 1 / values[scales]
        return exchanged

    def prior_at(self, values: Array) -> Prior:
        every = np.array([*(p.value for p in self.prior.kernel._parameters()), self.prior.nugget])
        every[self.free] = values
        kernel = self.prior.kernel._with(iter(every.tolist()))
        nugget = every[-1] * (kernel._variance() if self.relative else 1.0)
        return Prior(kernel, nugget, self.prior.trend, neighbours=self.prior.neighbours)

    def changed(self, **attributes: object) -> Self:
        """A copy with some attributes replaced."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def settled(self) -> Self:
        """The objective, ready for a search."""
        return self

    def tuned(self, values: Array) -> Prior:
        """What `tune` returns, given the peak."""
        return self.prior_at(values)

    def pilot(self) -> Surface:
        if len(self.sites.y) <= _SCOUTED:
            return self
        subset = self.sites.rows(_piloting_rows(self.sites.locations))
        return self.changed(sites=subset) if can_stand_in(subset) else self

    def _fit(self, prior: Prior) -> tuple[Covariance, Solution]:
        noise = noise_of(prior, self.sites)
        variance = prior.kernel._variance()
        matrix = half_covariance(prior.kernel, self.sites.locations, noise)
        factor, failed = triangular.try_cholesky(matrix, overwrite=True)
        doubtful = noise.min() < SMOOTH_ENOUGH * variance
        if failed is not None or (doubtful and lapack.dpocon(factor, variance)[0] < SMOOTH_ENOUGH):
            raise too_singular()
        rows = rows_of(self.sites, Rooted(factor, is_factor=True))
        return rows.covariance, solve(absorb_rows(self.trend, rows, refined=False))

    def evidence(self, values: Array) -> float:
        return log_evidence(self._fit(self.prior_at(values))[1])

    def members(self, settings: Array) -> Members[Exact]:
        return Processes(tuple(map(self.prior_at, settings)), self.sites, self.labels)

    def reported(self, settings: Array) -> Reported:
        reported = super().reported(settings)
        if self.relative:
            every = np.tile([p.value for p in self.prior.kernel._parameters()], (len(settings), 1))
            every[:, self.free[:-1]] = settings[:, :-1]
            variances = self.prior.kernel._variances(iter(every.T))
            reported[Name("nugget")] = settings[:, -1] * variances, Range()
        return reported

    def _own_evidence(self, prior: Prior) -> float:
        """The log evidence of the posterior that `update` would give for this prior."""
        return log_evidence(solve(state_of(fit(prior, self.sites).trend)))

    def given_evidence(self) -> float:
        return self._own_evidence(self.prior)

    def slopes(self, places: Array) -> tuple[Array, Array]:
        heights, gradients = zip(*map(self.slope, places), strict=True)
        return np.array(heights), np.array(gradients)

    def slope(self, place: Array) -> tuple[float, Array]:
        self.tick(1)
        try:
            prior = self.prior_at(values_at(self.parameters, place))
            value, gradient = self._with_gradient(prior)
        except FAILURES:
            return -math.inf, np.zeros(len(place))
        gradient[-1] *= prior.nugget
        if self.relative:
            origin = self.sites.locations[:1]
            variance, slopes = prior.kernel._gradients(origin, origin)
            gradient[:-1] += gradient[-1] * np.ravel(slopes) / variance.item()
        # An angle's line is a logit. Every other parameter's is its log.
        widths = np.array([each.range.high - each.range.low for each in self.parameters])
        stretch = np.where(np.isinf(widths), 1.0, widths / (2 + 2 * np.cosh(place)))
        return value, gradient[self.free] * stretch

    def _with_gradient(self, prior: Prior) -> tuple[float, Array]:
        """The log evidence, and its derivatives as in `Kernel._gradients`, and by the nugget.

        d log f = ½tr((E[λ]·gg′ − P)·dΣ), with g = Σ⁻¹r and P = Σ⁻¹ − Σ⁻¹XAₙ⁻¹X′Σ⁻¹.
        """
        covariance, solution = self._fit(prior)
        rows = rows_of(self.sites, covariance)
        points = self.sites.locations
        assert isinstance(covariance, Rooted)
        value = log_evidence(solution)
        unit = solution.noise_law()[0]
        g = covariance.solve(residuals(solution, rows)) / unit
        V = np.column_stack([g, solution.loadings(covariance.solve(rows.X))])
        # The lower triangle of VV′ − Σ⁻¹. Halving the diagonal makes its sum half the trace.
        M = blas.dsyrk(1.0, V, -1.0, lapack.dpotri(covariance.factor())[0], overwrite_c=1).T
        M[np.diag_indices(len(M))] /= 2
        gradient = np.zeros(len(self.free))
        step = max(BLOCK_ENTRIES // len(M), 8)
        for start in range(0, len(M), step):
            stop = start + step
            slopes = prior.kernel._gradients(points[start:stop], points[:stop])[1]
            gradient[:-1] += [np.einsum("ij,ij->", M[start:stop, :stop], s) for s in slopes]
        gradient[-1] = np.trace(M)
        return value, gradient
