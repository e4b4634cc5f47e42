"""The log evidence of a process and its gradient, as functions of the free log parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from blm_fn._record import Array, Mask
from blm_fn.conjugate.diagnostics import residuals
from blm_fn.conjugate.state import Solution, State, log_evidence, solve
from blm_fn.conjugate.updating import absorb_rows
from blm_fn.gp.kernels import BLOCK_ENTRIES
from blm_fn.gp.process import Prior, Sites, half_covariance, rows_of
from blm_fn.linalg import triangular


class Objective(NamedTuple):
    """The parameters are the kernel's, then the nugget as a multiple of the kernel's variance.

    That ratio sets the condition number, so a bound on it keeps the search computable.
    """

    prior: Prior
    trend: State
    sites: Sites
    free: Mask
    tick: Callable[[int], object]

    def prior_at(self, x: Array) -> Prior:
        values = np.array([*(p.value for p in self.prior.kernel._parameters()), 0.0])
        values[self.free] = np.exp(x)
        kernel = self.prior.kernel._with(iter(values.tolist()))
        nugget = values[-1] * kernel._variance() if self.free[-1] else self.prior.nugget
        return Prior(kernel, nugget, self.prior.trend)

    def _fit(self, prior: Prior) -> tuple[Array, Solution] | None:
        self.tick(1)
        noise = prior.nugget + self.sites.measurement_variance
        matrix = half_covariance(prior.kernel, self.sites.locations, noise)
        factor, failed = triangular.try_cholesky(matrix, overwrite=True)
        variance = prior.kernel._variance()
        if failed is not None:
            return None
        if noise.min() < 1e-10 * variance and lapack.dpocon(factor, variance)[0] < 1e-10:
            return None
        return factor, solve(absorb_rows(self.trend, rows_of(self.sites, factor)))

    def value(self, x: Array) -> float:
        """The log evidence; −inf where Σ is too near to singular."""
        fitted = self._fit(self.prior_at(x))
        return -math.inf if fitted is None else log_evidence(fitted[1])

    def with_gradient(self, x: Array) -> tuple[float, Array]:
        """d log f = ½tr((E[λ]·gg′ − P)·dΣ), with g = Σ⁻¹r and P = Σ⁻¹ − Σ⁻¹XAₙ⁻¹X′Σ⁻¹."""
        prior = self.prior_at(x)
        if (fitted := self._fit(prior)) is None:
            return -math.inf, np.zeros(len(x))
        factor, solution = fitted
        rows, points = rows_of(self.sites, factor), self.sites.locations
        value, unit = log_evidence(solution), solution.noise_law()[0]
        g = rows.covariance.solve(residuals(solution, rows)) / unit
        V = np.column_stack([g, solution.loadings(rows.covariance.solve(rows.X))])
        # The lower triangle of VV′ − Σ⁻¹. Halving the diagonal makes its sum half the trace.
        M = blas.dsyrk(1.0, V, -1.0, lapack.dpotri(factor)[0], overwrite_c=1).T
        M[np.diag_indices(len(M))] /= 2
        gradient, step = np.zeros(len(self.free)), max(BLOCK_ENTRIES // len(M), 8)
        for start in range(0, len(M), step):
            stop = start + step
            slopes = prior.kernel._gradients(points[start:stop], points[:stop])[1]
            gradient[:-1] += [np.einsum("ij,ij->", M[start:stop, :stop], s) for s in slopes]
        if self.free[-1]:
            gradient[-1] = prior.nugget * np.trace(M)
            variance, slopes = prior.kernel._gradients(points[:1], points[:1])
            gradient[:-1] += gradient[-1] * np.ravel(slopes) / variance.item()
        return value, gradient[self.free]
