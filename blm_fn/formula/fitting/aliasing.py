"""Which columns of a design the others span."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Mask
from blm_fn.engine import Rows, deficiency, summarize
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Diagonal

_ALIASED, _ESTIMABLE = 1e-11, 1e-7
"""Relative distances: of a column from the span of those before it, and of a row from the rule."""


def independent(R: Array, order: Sequence[int]) -> list[int]:
    """The columns, taken in this order, that are outside the span of the ones before."""
    units = np.empty((len(order), len(R)))  # an orthonormal row for each column kept
    lengths = triangular.column_norms(R)
    kept: list[int] = []
    for j in order:
        basis = units[: len(kept)]
        left = R[:, j] - (basis @ R[:, j]) @ basis
        left -= (basis @ left) @ basis
        if (length := np.hypot.reduce(left)) > _ALIASED * lengths[j]:
            units[len(kept)] = left / length
            kept.append(j)
    return kept


class Aliasing(NamedTuple):
    """X = X[:, kept]·`spans` in the rows fitted, whose columns have these root mean squares."""

    kept: Indices
    spans: Array
    sizes: Array
    R: Array  # of X

    @classmethod
    def none(cls, p: int) -> Aliasing:
        """Every column is kept."""
        return cls(np.arange(p), np.eye(p), np.zeros(p), np.zeros((0, p)))

    @classmethod
    def of(cls, X: Array, proper: Mask | None = None) -> Aliasing:
        """Columns that have a `proper` prior are all kept, as if each had a row of its own."""
        n = len(X)
        R = summarize(Rows(X, np.zeros(n), Diagonal(n), None)).factor.R
        if proper is not None and proper.any():
            lengths = triangular.column_norms(R)
            rows = np.diag(np.where(lengths > 0, lengths, 1.0))[proper]
            R = triangular.triangularize(np.vstack([R, rows]))
        return cls.of_factor(R, n)

    @classmethod
    def of_factor(cls, R: Array, n: int) -> Aliasing:
        """From R′R = X′X. A column that those before it span is left out."""
        p = len(R)
        if deficiency(R, 10**9) is None:
            return cls.none(p)
        sizes = triangular.column_norms(R) / np.sqrt(n)
        kept = independent(R, range(p))
        spans = np.eye(p)[kept]
        if others := sorted(set(range(p)) - set(kept)):
            T = triangular.triangularize(R[:, kept + others])[: len(kept)]
            spans[:, others] = triangular.solve(T[:, : len(kept)], T[:, len(kept) :]) if kept else 0
        return cls(np.array(kept, dtype=np.intp), spans, sizes, R)

    def unestimable(self, X: Array) -> Mask:
        """The entries of new rows that break the rule that the fitted rows obeyed."""
        if len(self.kept) == X.shape[1]:
            return np.zeros(X.shape, dtype=bool)
        kept_columns = X[:, self.kept]
        reach = (np.abs(kept_columns) + self.sizes[self.kept]) @ np.abs(self.spans)
        return np.asarray(np.abs(X - kept_columns @ self.spans) > _ESTIMABLE * reach)
