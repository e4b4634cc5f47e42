"""The rows, whitened by R and reduced to as few as tell the same under any G.

Rows that share all their labels form a cell. Within each, Gram-Schmidt turns the terms T and the
other columns W = [dense part of Z, X, y] into

    Q′[T, W] = [[U, V], [0, W⊥]],   with U triangular.

The coded effects reach only the rows [U, V], of which there is at most one for each term. All the
cells' W⊥ go into one triangle. Q is orthogonal, so no evidence or posterior changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.engine import Factor, Rows, deficiency, summarize
from blm_fn.inputs import scalars
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.mixed.covariance import EffectsCovariance
from blm_fn.mixed.groupings import crossed_codes
from blm_fn.mixed.layout import Layout
from blm_fn.mixed.model import Prior, outline_of
from blm_fn.mixed.sites import Sites
from blm_fn.noise.arguments import held_noise
from blm_fn.noise.base import UnknownNoise

_DEPENDENT = 1e-13


def _within_cells(columns: Array, cells: Indices, terms: int) -> Array:
    """Gram-Schmidt on the leading columns, in all cells at once and in place.

    Returns the cells' [U, V], (terms, columns, cells). `columns`, (columns, n), is left with W⊥.
    """
    reduced = np.zeros((terms, len(columns), cells.max() + 1))
    lengths = [np.sqrt(np.bincount(cells, term**2)) for term in columns[:terms]]
    for j in range(terms):
        left = np.sqrt(np.bincount(cells, columns[j] ** 2))
        reduced[j, j] = np.where(left > _DEPENDENT * lengths[j], left, 0.0)
        unit = columns[j] / np.where(reduced[j, j] > 0, left, np.inf)[cells]
        for later in range(j + 1, len(columns)):
            reduced[j, later] = np.bincount(cells, unit * columns[later])
            columns[later] -= unit * reduced[j, later][cells]
    return reduced


class ReducedRows(NamedTuple):
    """The reduced rows. Their `data` are X, then y − X·origin."""

    layout: Layout
    codes: list[Indices]
    terms: Array
    filled: Array  # the dense part of Z
    data: Array
    R: Covariance  # of the rows as they came
    plain: Factor  # of those under G = 0
    products: Array  # X′y
    n: int

    def covariance(self, prior: Prior) -> EffectsCovariance:
        values = [self.terms @ loadings for loadings in outline_of(prior).loadings()]
        return self.layout.covariance(self.codes, values, self.filled)

    def factor(self, covariance: EffectsCovariance) -> Factor:
        """The factor of the whitened data. Collinear columns stay so, whatever the rounding."""
        triangle = triangular.triangularize(covariance.whiten(self.data))
        if (gap := deficiency(self.plain.R, self.n)) is not None:
            rows = triangle.copy()
            rows[:, :-1] -= (
                rows[:, :-1] @ (gap.null / gap.scale[:, None]) @ (gap.null.T * gap.scale)
            )
            triangle = triangular.triangularize(rows)
        return Factor(np.asfortranarray(triangle), self.plain.origin)


def errors_of(prior: Prior, sites: Sites) -> UnknownNoise | None:
    """The prior's noise on some rows, with nothing unknown."""
    if prior.noise is None or sites.arrived is None:
        return None
    return held_noise(sites.arrived.bind(prior.noise), sites.arrived.kept)


def filled_columns(prior: Prior, sites: Sites, layout: Layout) -> Array:
    """The dense part of Z at the rows as they came."""
    values = [sites.terms @ each for each in outline_of(prior).loadings()] if layout.spelt else []
    return layout.spelt_out(sites.codes, values, len(sites.y))


def summarize_sites(prior: Prior, sites: Sites) -> ReducedRows:
    """Read the rows, of which there is at least one. With a noise, it serves only this prior."""
    n, terms = sites.terms.shape
    errors = errors_of(prior, sites)
    R = Diagonal(n) if errors is None else errors.covariance(np.zeros(0))
    layout = Layout.of(prior, sites, None if errors is None else errors.blocks)
    plain = summarize(Rows(sites.X, sites.y, R, sites.names)).factor
    filled = filled_columns(prior, sites, layout)
    raw = np.vstack([sites.terms.T, filled.T, sites.X.T, sites.y - sites.X @ plain.origin])
    columns = np.ascontiguousarray(R.whiten(raw.T).T)
    rows: Array = np.zeros((0, len(columns)))
    origins = np.zeros(0, dtype=np.intp)  # for each reduced row, one of its cell as they came
    if layout.coded:
        sources = np.arange(n)[slice(None) if errors is None else errors.sources]
        first, cells = crossed_codes([sites.codes[g][sources] for g in layout.coded])
        size = len(first) * terms * len(columns)
        scalars.afford(size, "The summary of these groups", "Use fewer slopes or columns.")
        reduced = _within_cells(columns, cells, terms)
        term, cell = np.nonzero(reduced[range(terms), range(terms)])
        rows = reduced[term, :, cell]
        origins = sources[first[cell]]
    within = triangular.triangularize(columns[terms:].T)
    rows = np.vstack([rows, np.pad(within, ((0, 0), (terms, 0)))])
    origins = np.pad(origins, (0, len(within)))
    codes = [each[origins] for each in sites.codes]
    of_terms, of_filled, data = np.split(rows, [terms, terms + filled.shape[1]], axis=1)
    return ReducedRows(layout, codes, of_terms, of_filled, data, R, plain, sites.y @ sites.X, n)
