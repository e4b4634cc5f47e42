"""The exact route: one Σ = R + ZGZ′ at a time, by orthogonal factors.

The rows are whitened by R, and reduced to as few as tell the same under any G. Rows that share all
their labels form a cell. Within each, Gram-Schmidt turns the terms T and the other columns
W = [dense part of Z, X, y] into

    Q′[T, W] = [[U, V], [0, W⊥]],   with U triangular.

The coded effects reach only the rows [U, V], of which there is at most one for each term. All the
cells' W⊥ go into one triangle. Q is orthogonal, so no evidence or posterior changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, Indices, Labels
from blm_fn.engine import (
    Deletion,
    Factor,
    Rows,
    State,
    Targets,
    absorb_whitened,
    deficiency,
    summarize,
)
from blm_fn.evaluator.prediction import Kin, LinearFunctions
from blm_fn.evaluator.problem import Layout, Problem
from blm_fn.inputs import scalars
from blm_fn.inputs.levels import crossed_codes
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.linalg.effects import BlockSet, EffectsCovariance, Whole, dense, sparse_rows

_SMALL = 20_000
"""With no more entries than this in Z or in M, dense products cost less than sparse overheads."""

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


class _Columns:
    """The columns of Z under one G, from the `codes` and `terms` that rows have in each effect."""

    def __init__(self, problem: Problem, layout: Layout, roots: Sequence[Array]) -> None:
        self.effects = problem.effects
        self.layout = layout
        self.roots = roots

    def _width(self, places: Sequence[int]) -> int:
        return sum(self.effects[i].levels * self.effects[i].size for i in places)

    def _is_small(self, rows: int, filled: int) -> bool:
        width = self._width(self.layout.coded) + filled
        return not self.layout.coded or width * max(rows, width) <= _SMALL

    def _sparse(self, places: Sequence[int], codes: Any, terms: Any) -> Any:
        indices = []
        for j, i in enumerate(places):
            size = self.effects[i].size
            indices.append(self._width(places[:j]) + codes[i][:, None] * size + np.arange(size))
        entries = np.hstack([terms[i] @ self.roots[i] for i in places])
        return sparse_rows(entries, np.hstack(indices), self._width(places))

    def filled(self, codes: Any, terms: Any, n: int) -> Array:
        """The columns of the dense effects."""
        places = self.layout.dense
        return dense(self._sparse(places, codes, terms)) if places else np.zeros((n, 0))

    def matrix(self, codes: Any, terms: Any, filled: Array) -> Any:
        """Z: the columns of the coded effects, and then the `filled` ones."""
        if not self.layout.coded:
            return filled
        coded = self._sparse(self.layout.coded, codes, terms)
        if self._is_small(*filled.shape):
            return np.hstack([coded.toarray(), filled])
        return sparse.csr_array(sparse.hstack([coded, filled])) if filled.shape[1] else coded

    def covariance(self, codes: Any, terms: Any, filled: Array) -> EffectsCovariance:
        """I + ZZ′."""
        chain = () if self._is_small(*filled.shape) else self.layout.chain
        stages = tuple(BlockSet(self.effects[i].levels, self.effects[i].size) for i in chain)
        return EffectsCovariance(self.matrix(codes, terms, filled), stages, filled.shape[1])

    def of_fitted_rows(self, n: int) -> tuple[Any, list[Array], Array]:
        """The codes, terms and filled columns of the problem's own rows."""
        codes = [each.codes for each in self.effects]
        terms = [each.terms for each in self.effects]
        return codes, terms, self.filled(codes, terms, n)


def _distinct(terms: dict[int, Array]) -> tuple[list[Array], dict[int, list[int]]]:
    """The distinct columns among some effects' terms, and where each effect's own are."""
    columns: list[Array] = []
    places: dict[int, list[int]] = {i: [] for i in terms}
    for i, own in terms.items():
        for column in own.T:
            equal = (j for j, other in enumerate(columns) if np.array_equal(column, other))
            places[i].append(place := next(equal, len(columns)))
            if place == len(columns):
                columns.append(column)
    return columns, places


class ReducedRows(NamedTuple):
    """The reduced rows. Unless some effect is dense, they serve for any G."""

    codes: dict[int, Indices]  # for each coded effect
    terms: dict[int, Array]
    filled: Array  # the dense part of Z
    data: Array  # X, and then y − X·origin
    R: Covariance  # of the rows as they came
    plain: Factor  # of those under G = 0

    @classmethod
    def of(
        cls, problem: Problem, layout: Layout, setting: Array, roots: Sequence[Array]
    ) -> ReducedRows:
        """The rows under R at one `setting` of its parameters."""
        prior, X, y, plain, _, errors, _ = problem
        R = Diagonal(len(y)) if errors is None else errors.operator(setting)
        if len(setting):
            plain = summarize(Rows(X, y, R, prior.names)).factor
        codes, terms, filled = _Columns(problem, layout, roots).of_fitted_rows(len(y))
        shared, places = _distinct({i: terms[i] for i in layout.coded})
        count = len(shared)
        raw = np.vstack([*shared, filled.T, X.T, y - X @ plain.origin])
        columns = np.ascontiguousarray(R.whiten(raw.T).T)
        rows: Array = np.zeros((0, len(columns)))
        origins = np.zeros(0, dtype=np.intp)  # for each reduced row, one of its cell as they came
        if layout.coded:
            sources = np.arange(len(y))[slice(None) if errors is None else errors.sources]
            first, cells = crossed_codes([codes[i][sources] for i in layout.coded])
            size = len(first) * count * len(columns)
            scalars.afford(size, "The summary of these groups", "Use fewer slopes or columns.")
            reduced = _within_cells(columns, cells, count)
            term, cell = np.nonzero(reduced[range(count), range(count)])
            rows = reduced[term, :, cell]
            origins = sources[first[cell]]
        within = triangular.triangularize(columns[count:].T)
        rows = np.vstack([rows, np.pad(within, ((0, 0), (count, 0)))])
        origins = np.pad(origins, (0, len(within)))
        of_terms, of_filled, data = np.split(rows, [count, count + filled.shape[1]], axis=1)
        own_codes = {i: codes[i][origins] for i in layout.coded}
        own_terms = {i: of_terms[:, places[i]] for i in layout.coded}
        return cls(own_codes, own_terms, of_filled, data, R, plain)


def spread_of(covariance: Covariance, joint: bool) -> Array:
    """A fresh copy of a covariance's matrix if `joint`, and otherwise of its diagonal."""
    return np.array(covariance.dense() if joint else covariance.diagonal())


def effects_spread(codes: Indices, values: Array, joint: bool) -> Array:
    """What effects that no row has told of add to rows' spread, given the rows' terms times Λ."""
    if joint:
        return np.asarray((codes[:, None] == codes) * (values @ values.T))
    return triangular.row_squares(values)


class Factorised:
    """A problem under one Σ, with the posterior `state` of θ and λ.

    With b = Λu, and given θ, u is normal about M⁻¹Z′R⁻¹(y − Xθ) with precision λM.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        roots: Sequence[Array],
        rows: ReducedRows,
        prior: State,
    ) -> None:
        self.problem = problem
        self.rows = rows
        self.columns = _Columns(problem, layout, roots)
        self.covariance = self.columns.covariance(rows.codes, rows.terms, rows.filled)
        log_det = rows.R.log_det() + self.covariance.log_det()
        products = problem.y @ problem.X
        self.state = absorb_whitened(prior, self._factor(), len(problem.y), log_det, products)

    def _factor(self) -> Factor:
        """The factor of the whitened data. Collinear columns stay so, whatever the rounding."""
        plain = self.rows.plain
        triangle = triangular.triangularize(self.covariance.whiten(self.rows.data))
        if (gap := deficiency(plain.R, len(self.problem.y))) is not None:
            rows = triangle.copy()
            rows[:, :-1] -= (
                rows[:, :-1] @ (gap.null / gap.scale[:, None]) @ (gap.null.T * gap.scale)
            )
            triangle = triangular.triangularize(rows)
        return Factor(np.asfortranarray(triangle), plain.origin)

    def deletion(self, labels: Labels) -> Deletion:
        """The problem's own rows, ready to be left out."""
        prior, X, y, *_ = self.problem
        R = self.rows.R
        codes, terms, filled = self.columns.of_fitted_rows(len(y))
        Z = P = self.columns.matrix(codes, terms, filled)
        if self.problem.errors is not None:
            solved = {i: R.solve(terms[i]) for i in self.columns.layout.coded}
            P = self.columns.matrix(codes, solved, R.solve(filled) if filled.size else filled)
        rows = Rows(X, y, R, prior.names, labels)
        return Deletion(self.state, rows, Whole(R, Z, P, self.covariance))

    def _leaning(self, kin: Kin, errors: Covariance) -> tuple[Any, Array, Array, Covariance]:
        """KZ₁, KX₁ and Ky, where K = R₂₁R₁₁⁻¹; and the covariance that the new errors have left."""
        _, X, y, *_ = self.problem
        codes, terms, filled = self.columns.of_fitted_rows(len(y))
        parts = [each[kin.rows] for each in (*terms, filled, X, y[:, None])]
        leant, errors = errors.condition(np.hstack(parts))
        ends = np.cumsum([part.shape[1] for part in parts[:-1]])
        *of_terms, of_filled, of_X, of_y = np.split(leant, ends, axis=1)
        of_Z = self.columns.matrix([each[kin.partners] for each in codes], of_terms, of_filled)
        return of_Z, of_X, of_y[:, 0], errors

    def targets(
        self, functions: LinearFunctions, errors: Covariance, kin: Kin | None, joint: bool
    ) -> Targets:
        """Tu + Xθ + ε as a shift, plus a design times θ, plus errors that are independent of θ.

        A row with `kin` has ε = K(y − X₁θ − Z₁u) + an error of its own. That shifts it by Ky, and
        takes KX₁ from its X and KZ₁ from its T. Then `errors` has the kin's rows first.
        """
        codes, terms, X = functions.centred(self.problem.effects)
        are_old = [c < each.levels for c, each in zip(codes, self.problem.effects, strict=True)]
        old_codes = [each * is_old for each, is_old in zip(codes, are_old, strict=True)]
        old_terms = [each * is_old[:, None] for each, is_old in zip(terms, are_old, strict=True)]
        filled = self.columns.filled(old_codes, old_terms, len(X))
        T = self.columns.matrix(old_codes, old_terms, filled)
        shift: Array = np.zeros(len(X))
        if kin is not None:
            of_Z, of_X, shift, errors = self._leaning(kin, errors)
            T = T - of_Z
            X = X - of_X
        shrunk = T @ self.covariance.shrunk(self.rows.data)
        shift = shift + shrunk[:, -1] + shrunk[:, :-1] @ self.rows.plain.origin
        spread = spread_of(errors, joint)
        if joint:
            spread += sum(dense(H @ H.T) for H in self.covariance.loadings(T))
        else:
            spread += self.covariance.variances(T)
        for i, root in enumerate(self.columns.roots):
            spread += effects_spread(codes[i], (terms[i] - old_terms[i]) @ root, joint)
        return Targets(
            X - shrunk[:, :-1], shift, Full(spread) if joint else Diagonal(len(X), spread)
        )
