"""The rows, summarised once for all values of G, and the factor that they give under each.

Rows that share all their labels form a cell. A QR factorisation within each cell leaves at most one
row for each term. The effects do not touch the rest, which go into one triangle for good.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, Indices
from blm_fn.engine import Factor, Rows, deficiency, summarize
from blm_fn.evaluator import chain_of
from blm_fn.inputs import scalars
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Diagonal
from blm_fn.mixed.covariance import Grouped, Stage
from blm_fn.mixed.model import Prior, outline_of
from blm_fn.mixed.sites import Sites, crossed_codes

_SMALL = 20_000
"""With no more entries than this in Z or in M, dense products cost less than sparse overheads."""

_DEPENDENT = 1e-13


class Layout(NamedTuple):
    """Where each group's effects are among the columns of Z."""

    levels: tuple[int, ...]
    sizes: tuple[int, ...]
    order: tuple[int, ...]  # of the groups: the nested chain from its finest, then the others
    chained: int

    @property
    def width(self) -> int:
        return sum(map(math.prod, zip(self.levels, self.sizes, strict=True)))

    def columns(self, group: int, codes: Indices) -> Indices:
        """Those of some levels of a group, (len(codes), size)."""
        before = self.order[: self.order.index(group)]
        start = sum(self.levels[g] * self.sizes[g] for g in before)
        return start + codes[:, None] * self.sizes[group] + np.arange(self.sizes[group])

    def is_small(self, rows: int) -> bool:
        return self.width * max(rows, self.width) <= _SMALL

    def matrix(self, codes: Sequence[Indices], values: Sequence[Array]) -> Any:
        """Z, from each row's level of each group and its values there."""
        places = np.hstack([self.columns(g, codes[g]) for g in self.order])
        entries = np.hstack([values[g] for g in self.order])
        n, each = places.shape
        if self.is_small(n):
            Z = np.zeros((n, self.width))
            Z[np.arange(n)[:, None], places] = entries
            return Z
        parts = entries.ravel(), places.ravel(), np.arange(n + 1) * each
        return sparse.csr_array(parts, shape=(n, self.width))

    def covariance(self, codes: Sequence[Indices], terms: Array, loadings: list[Array]) -> Grouped:
        """Σ of some rows."""
        chain = () if self.is_small(len(terms)) else self.order[: self.chained]
        stages = tuple(Stage(self.levels[g], self.sizes[g]) for g in chain)
        return Grouped(self.matrix(codes, [terms @ own for own in loadings]), stages)


def _layout(prior: Prior, sites: Sites) -> Layout:
    levels = tuple(len(each.levels) for each in sites.groupings)
    sizes = tuple(map(len, outline_of(prior).groups.values()))
    chain = chain_of([each.codes for each in sites.groupings], sizes)
    others = (group for group in range(len(levels)) if group not in chain)
    return Layout(levels, sizes, (*chain, *others), len(chain))


def _within_cells(columns: Array, cells: Indices, terms: int) -> Array:
    """Gram-Schmidt on the leading columns, in all cells at once and in place.

    Returns the cells' rows, (terms, columns, cells). `columns`, (columns, n), keeps the residuals.
    """
    reduced = np.zeros((terms, len(columns), cells.max() + 1))
    lengths = [np.sqrt(np.bincount(cells, own**2)) for own in columns[:terms]]
    for j in range(terms):
        left = np.sqrt(np.bincount(cells, columns[j] ** 2))
        reduced[j, j] = np.where(left > _DEPENDENT * lengths[j], left, 0.0)
        unit = columns[j] / np.where(reduced[j, j] > 0, left, np.inf)[cells]
        for later in range(j + 1, len(columns)):
            reduced[j, later] = np.bincount(cells, unit * columns[later])
            columns[later] -= unit * reduced[j, later][cells]
    return reduced


class Summary(NamedTuple):
    """The columns are the terms, then X, then y − X·origin."""

    layout: Layout
    terms: int
    rows: Array  # what the cells leave, (rows, columns)
    codes: tuple[Indices, ...]  # of those rows
    within: Array  # the triangle of what the effects cannot touch
    plain: Factor  # of the rows under G = 0
    products: Array  # X′y
    n: int

    @property
    def data(self) -> Array:
        return self.rows[:, self.terms :]

    def covariance(self, loadings: list[Array]) -> Grouped:
        return self.layout.covariance(self.codes, self.rows[:, : self.terms], loadings)

    def triangle(self, covariance: Grouped) -> Array:
        """That of the whitened [X, y − X·origin]."""
        return triangular.triangularize(np.vstack([self.within, covariance.whiten(self.data)]))

    def factor(self, triangle: Array) -> Factor:
        """Columns that are collinear stay exactly so, whatever the rounding in whitening them."""
        if (gap := deficiency(self.plain.R, self.n)) is not None:
            rows = triangle.copy()
            rows[:, :-1] -= (
                rows[:, :-1] @ (gap.null / gap.scale[:, None]) @ (gap.null.T * gap.scale)
            )
            triangle = triangular.triangularize(rows)
        return Factor(np.asfortranarray(triangle), self.plain.origin)


def summarize_sites(prior: Prior, sites: Sites) -> Summary:
    """Read the rows, of which there is at least one."""
    layout = _layout(prior, sites)
    n, terms = sites.terms.shape
    first, cells = crossed_codes([each.codes for each in sites.groupings])
    size = len(first) * terms * (terms + sites.X.shape[1] + 1)
    scalars.afford(size, "The summary of these groups", "Use fewer slopes or columns.")
    plain = summarize(Rows(sites.X, sites.y, Diagonal(n), sites.names)).factor
    columns = np.vstack([sites.terms.T, sites.X.T, sites.y - sites.X @ plain.origin])
    reduced = _within_cells(columns, cells, terms)
    term, cell = np.nonzero(reduced[range(terms), range(terms)])
    codes = tuple(each.codes[first[cell]] for each in sites.groupings)
    within = triangular.triangularize(columns[terms:].T)
    products = sites.y @ sites.X
    return Summary(layout, terms, reduced[term, :, cell], codes, within, plain, products, n)
