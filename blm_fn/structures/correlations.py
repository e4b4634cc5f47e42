"""A covariance by its sds and partial correlations, which can each be varied freely.

The pairs (i, j), i < j, are in the order of `numpy.triu_indices`. Each has the correlation of i and
j given those before i.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array


def correlations(covariances: Array) -> Array:
    """Of (..., q, q) matrices; 0 beside a variance of 0."""
    sds = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    sds = np.where(sds > 0, sds, 1.0)
    return np.asarray(np.clip(covariances / sds[..., None] / sds[..., None, :], -1, 1))


def partials_of(covariance: Array) -> list[float]:
    """The partial correlations of one covariance matrix."""
    matrix = correlations(covariance)
    partials = []
    for i in range(len(matrix) - 1):
        partials += matrix[i, i + 1 :].tolist()
        rest = matrix - np.outer(matrix[i], matrix[i])
        np.fill_diagonal(rest, np.maximum(rest.diagonal(), 0))
        matrix = correlations(rest)
    return partials


def triangles(sds: Array, partials: Array) -> Array:
    """Cholesky factors, (k, q, q), from (k, q) sds and (k, pairs) partials, real or complex.

    Row j has the length sds[j], and each partial gives a column its share of what is left of that.
    With no partials, the factors are diagonal.
    """
    k, q = sds.shape
    factors = np.zeros((k, q, q), dtype=np.result_type(sds, partials))
    left = sds.astype(factors.dtype)
    first = 0
    for i in range(q):
        factors[:, i, i] = left[:, i]
        if (shares := partials[:, first : first + q - i - 1]).size:
            factors[:, i + 1 :, i] = left[:, i + 1 :] * shares
            left[:, i + 1 :] *= np.sqrt((1 - shares) * (1 + shares))
            first += q - i - 1
    return factors


class Symmetric(NamedTuple):
    """The prior under which (1 + r)/2 is Beta(shape, shape).

    With the shape (q − i)/2 for each pair (i, j), all correlation matrices are equally likely,
    whatever the order of their rows (Lewandowski, Kurowicka and Joe, 2009).
    """

    shape: float

    def values(self, scores: Array) -> Array:
        below = special.betaincinv(self.shape, self.shape, special.ndtr(-np.abs(scores)))
        return np.asarray(np.sign(scores) * (1 - 2 * below))

    def scores(self, values: Array) -> Array:
        below = special.betainc(self.shape, self.shape, np.clip(1 - np.abs(values), 1e-300, 1) / 2)
        return np.asarray(-np.sign(values) * special.ndtri(below))
