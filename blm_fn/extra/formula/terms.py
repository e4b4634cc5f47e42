"""Which columns of a design are aliased, and the type II test of each term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices, Mask
from blm_fn._table import Bound, Table
from blm_fn.conjugate import Average, Listed, Members
from blm_fn.engine import Rows, deficiency, summarize
from blm_fn.extra.formula.design import Design
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Diagonal

_ALIASED, _ESTIMABLE = 1e-11, 1e-7
"""Relative distances: of a column from the span of those before it, and of a row from the rule."""

LEAST_TAIL = 1e-3
"""A smaller tail of an average rests on parameters that are too extreme for the quadrature."""


def _independent(R: Array, order: Sequence[int]) -> list[int]:
    """Those of the columns, taken in this order, that are outside the span of the ones before."""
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
    def of(cls, X: Array) -> Aliasing:
        n = len(X)
        return cls.of_factor(summarize(Rows(X, np.zeros(n), Diagonal(n), None)).factor.R, n)

    @classmethod
    def of_factor(cls, R: Array, n: int) -> Aliasing:
        """From R′R = X′X. A column that those before it span is left out."""
        p = len(R)
        if deficiency(R, 10**9) is None:
            return cls.none(p)
        sizes = triangular.column_norms(R) / np.sqrt(n)
        kept = _independent(R, range(p))
        spans = np.eye(p)[kept]
        if others := sorted(set(range(p)) - set(kept)):
            T = triangular.triangularize(R[:, kept + others])[: len(kept)]
            spans[:, others] = triangular.solve(T[:, : len(kept)], T[:, len(kept) :]) if kept else 0
        return cls(np.array(kept, dtype=np.intp), spans, sizes, R)

    def unestimable(self, X: Array) -> Mask:
        """The entries of new rows that break the rule that the fitted rows obeyed."""
        if len(self.kept) == X.shape[1]:
            return np.zeros(X.shape, dtype=bool)
        own = X[:, self.kept]
        reach = (np.abs(own) + self.sizes[self.kept]) @ np.abs(self.spans)
        return np.asarray(np.abs(X - own @ self.spans) > _ESTIMABLE * reach)


def _test(members: Members, columns: Array, first: int, df: int) -> tuple[Array, Array]:
    """For each posterior, F and its tail for `df` of some columns, given the `first` of them."""
    R, means = members._triangles()
    triangles = np.concatenate([R @ columns, R @ means[:, :, None]], axis=2)
    gains = np.asarray(np.linalg.qr(triangles, mode="r"))[:, first : first + df, -1]
    units, dfs = members._noise_laws()
    with np.errstate(all="ignore"):  # an exact fit has F = inf
        F = triangular.row_squares(gains / units[:, None]) / df
    return F, special.chdtrc(df, df * F) if np.isinf(dfs[0]) else special.fdtrc(df, dfs, F)


def term_table(design: Design, aliasing: Aliasing, posterior: Any) -> Table:
    """Each term, tested after all the others but those that contain it."""
    average = posterior if isinstance(posterior, Average) else None
    weights = np.ones(1) if average is None else average.weights
    members = Listed((posterior,)) if average is None else average.members
    places = {name: j for j, name in enumerate(design.names)}
    rows = []
    for term in design._terms:
        later = {
            c for other in design._terms if term.factors <= other.factors for c in other.columns
        }
        before = [j for name, j in places.items() if name not in later]
        order = [*before, *(places[name] for name in term.columns)]
        if len(aliasing.kept) < len(places):
            order = _independent(aliasing.R, order)
        if df := len(set(order) - set(before)):
            F, tail = _test(members, aliasing.spans[:, order], len(order) - df, df)
        rows.append([weights @ F, df, weights @ tail] if df else [np.nan, 0, np.nan])
    names = tuple(term.name for term in design._terms)
    values = np.reshape(np.array(rows, float), (-1, 3))
    rough = np.flatnonzero(values[:, 2] < LEAST_TAIL) if average and average.error > 0 else ()
    bounds = tuple(Bound(row, "tail", "<", LEAST_TAIL) for row in map(int, rough))
    return Table(names, ("F", "df", "tail"), values, (), bounds)
