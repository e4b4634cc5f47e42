"""The cross-products of the whitened columns, which are all that the evidence needs of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, Indices
from blm_fn.linalg import stacked
from blm_fn.linalg.effects import sparse_rows

_MOST_DENSE, _MOST_PAIRS = 2**26, 2**25
"""Entries of the border, as a dense array and as sparse pairs. Each is about half a gigabyte."""

_SPARSE_COST = 40
"""A multiplication in a sparse product takes as long as this many in a dense one."""


class TooLarge(Exception):
    """The products would not fit in memory."""


class Coded(NamedTuple):
    """The columns of Z for a group, in which row i has terms[:, i] at the level codes[i]."""

    terms: Array  # (q, n)
    codes: Indices
    levels: int

    def matrix(self) -> Any:
        """Z, sparse, with a term's levels together."""
        q = len(self.terms)
        places = self.codes[:, None] + self.levels * np.arange(q)
        return sparse_rows(self.terms.T, places, q * self.levels)

    def dense(self) -> Array:
        """Z′, with a column for each level."""
        return np.asarray(self.matrix().T.toarray())

    def sums(self, columns: Array) -> Array:
        """Each level's products of (c, n) columns with its terms, (c, q, levels)."""
        sums = np.empty((len(columns), len(self.terms), self.levels))
        for column, results in zip(columns, sums, strict=True):
            for term, result in zip(self.terms, results, strict=True):
                result[:] = np.bincount(self.codes, column * term, self.levels)
        return sums

    def crossed(self, other: Coded) -> Array:
        """Z′Z of two groups, dense."""
        cells = Coded(
            other.terms, self.codes * other.levels + other.codes, self.levels * other.levels
        )
        sums = cells.sums(self.terms).reshape(len(self.terms), -1, self.levels, other.levels)
        return sums.swapaxes(1, 2).reshape(len(self.terms) * self.levels, -1)


class Border(NamedTuple):
    """E for a single group whose levels each meet few columns of the corner.

    Σ EKE′ is linear in the K's, and `pairs` is that map. Its transpose gives each E′ΩE.
    """

    rows: Any  # E′, sparse, (q·levels, m)
    pairs: Any  # sparse, (q·q·levels, m·m)

    @classmethod
    def of(cls, rows: Any, q: int) -> Border:
        levels = rows.shape[0] // q
        m = rows.shape[1]
        term, other, level = np.indices((q, q, levels)).reshape(3, -1)
        left = rows[term * levels + level]
        right = rows[other * levels + level]
        # Each entry of a row of `left` is paired with all those of the same row of `right`.
        left_counts = np.diff(left.indptr)
        right_counts = np.diff(right.indptr)
        repeats = np.repeat(right_counts, left_counts)
        firsts = np.repeat(right.indptr[:-1], left_counts) - (repeats.cumsum() - repeats)
        partners = np.repeat(firsts, repeats) + np.arange(repeats.sum())
        values = np.repeat(left.data, repeats) * right.data[partners]
        places = (np.repeat(left.indices * m, repeats) + right.indices[partners]).astype(np.int32)
        starts = np.r_[0, np.cumsum(left_counts * right_counts)].astype(places.dtype)
        return cls(rows, sparse.csr_array((values, places, starts), shape=(len(level), m * m)))

    def loss(self, K: Array) -> Array:
        """Σ EKE′, (k, m, m)."""
        m = self.rows.shape[1]
        losses = [self.pairs.T @ each.ravel() for each in K]
        return np.reshape(losses[0] if len(K) == 1 else losses, (-1, m, m))  # one needs no copy

    def sandwiches(self, corner: Array, q: int) -> Array:
        """Each level's E′ΩE."""
        return np.array([self.pairs @ each.ravel() for each in corner]).reshape(
            len(corner), q, q, -1
        )

    def at(self, levels: Indices, q: int) -> Array:
        """E at some levels, (1, m, q, len(levels))."""
        chosen = self.rows[(levels + self.rows.shape[0] // q * np.arange(q)[:, None]).ravel()]
        return np.asarray(chosen.toarray().T.reshape(1, -1, q, len(levels)))


class Products(NamedTuple):
    """The whitened columns' cross-products, for k values of R or for one that serves all.

    The corner has m columns.
    """

    panel: Array | None  # (k, Q + m, Q, levels) for the finest group, with Q terms in the chain
    corner: Array  # (k, m, m)
    log_det: Array  # (k,) log|R|
    border: Border | None = None  # the panel's last m rows, if it is without them


def _panel(
    finest: Coded, crossed: Sequence[Coded], columns: Array, alone: bool
) -> tuple[Array, Border | None]:
    q = len(finest.terms)
    m = sum(len(each.terms) * each.levels for each in crossed) + len(columns)
    entries = m * q * finest.levels
    inner = finest.sums(finest.terms)
    plain = finest.sums(columns)
    if alone and crossed and entries > 2**16:
        coded = finest.matrix().T @ sparse.hstack([each.matrix() for each in crossed])
        rows = sparse.csr_array(sparse.hstack([coded, plain.reshape(len(columns), -1).T]))
        pairs = np.sum(np.diff(rows.indptr).reshape(q, -1).sum(axis=0).astype(float) ** 2)
        if pairs <= _MOST_PAIRS and (_SPARSE_COST * pairs < entries * m or entries > _MOST_DENSE):
            return inner[None], Border.of(rows, q)
    if entries > _MOST_DENSE:
        raise TooLarge
    coded = [each.crossed(finest).reshape(-1, q, finest.levels) for each in crossed]
    return np.concatenate([inner, *coded, plain])[None], None


def _corner(crossed: Sequence[Coded], columns: Array) -> Array:
    sides = [each.sums(columns).reshape(len(columns), -1) for each in crossed]
    rows = [
        [*(each.crossed(other) for other in crossed), side.T]
        for each, side in zip(crossed, sides, strict=True)
    ]
    return np.block([*rows, [*sides, stacked.grams(columns[None])[0]]])


def fixed_products(
    finest: Coded | None, alone: bool, crossed: Sequence[Coded], columns: Array, log_det: Array
) -> Products:
    """The cross-products under a known R.

    `finest` has all the chain's terms, and is `alone` if it is the whole chain.
    """
    corner = _corner(crossed, columns)[None]
    if finest is None:
        return Products(None, corner, log_det)
    panel, border = _panel(finest, crossed, columns, alone)
    return Products(panel, corner, log_det, border)


class Finest:
    """The finest group of the chain, among the whitened rows. The chain has `size` terms in all."""

    def __init__(self, codes: Indices, levels: int, size: int) -> None:
        self.codes = codes
        self.levels = levels
        self.size = size

    @cached_property
    def _runs(self) -> tuple[Indices | slice, Indices]:
        """An order that puts each level's rows together, and where each starts in it."""
        in_order = (np.diff(self.codes) >= 0).all()
        order = slice(None) if in_order else np.argsort(self.codes, kind="stable")
        return order, np.flatnonzero(np.diff(self.codes[order], prepend=-1))

    def panel(self, whitened: Array) -> Array:
        """Each level's products of (k, size + m, n) columns with the first `size` of them.

        Those first columns are the chain's terms.
        """
        order, starts = self._runs
        ordered = whitened[..., order]
        sums = (np.add.reduceat(ordered * ordered[:, q, None], starts, 2) for q in range(self.size))
        return np.stack(list(sums), axis=2)


def varying_products(finest: Finest | None, whitened: Array, log_det: Array) -> Products:
    """The cross-products of columns that were whitened under k values of R."""
    if finest is None:
        return Products(None, stacked.grams(whitened), log_det)
    return Products(finest.panel(whitened), stacked.grams(whitened[:, finest.size :]), log_det)


def weighed(finest: Finest | None, panel: Array | None, corner: Array, whitened: Array) -> Array:
    """ΩW for each row of the whitened W, from Ω's corner and its panel for the row's level."""
    if finest is None or panel is None:
        return stacked.products(corner, whitened)
    size = finest.size
    weighed = np.zeros(whitened.shape)
    weighed[:, size:] = stacked.products(corner, whitened[:, size:])
    for q in range(size):
        by_row = panel[:, :, q][..., finest.codes]
        weighed[:, q] = np.einsum("kcn,kcn->kn", by_row, whitened)
        weighed[:, size:] += by_row[:, size:] * whitened[:, q, None]
    return weighed
