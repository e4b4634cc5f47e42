"""The type II test of each term."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from blm_fn._record import Array, Mask
from blm_fn._table import Bound, Table
from blm_fn.conjugate import Members, Weighted
from blm_fn.conjugate.sandwiches import Sandwiched
from blm_fn.formula.fitting.aliasing import Aliasing, independent
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.formula.language.design import Design, TermColumns, matrix_of
from blm_fn.linalg import triangular

LEAST_TAIL = 1e-3
"""A smaller tail of an average rests on parameters that are too extreme for the quadrature."""


class _Tests(NamedTuple):
    """One for each posterior."""

    F: Array
    df: Array
    tails: Array
    is_positive: Mask  # the last column's coefficient

    def signed_tail(self, weights: Array) -> float:
        """For one column: twice the probability of the other sign, as its coefficient has it."""
        other = self.tails / 2
        below = weights @ np.where(self.is_positive, other, 1 - other)
        above = weights @ np.where(self.is_positive, 1 - other, other)
        return 2 * float(np.minimum(below, above))


def _test(
    members: Members[Any], columns: Array, count: int, penalised: int, factors: Array
) -> _Tests:
    """The F test of the last `count` columns, given the others.

    The QR factorisation of [R·columns, Rθₙ] leaves each column's gain in the sum of squares. Where
    the last few are `penalised`, each by f, the df is effective: count − f·Σ(Aₙ⁻¹)ⱼⱼ. If the term
    does nothing, the gain has that mean and less spread than a χ², which makes up for learning f.
    """
    R = members.triangles()
    triangles = np.concatenate([R @ columns, R @ members.means()[:, :, None]], axis=2)
    width = columns.shape[1]
    factored = np.asarray(np.linalg.qr(triangles, mode="r"))
    gains = factored[:, width - count : width, -1]
    last = slice(width - penalised, width)
    df = count - factors * (np.linalg.inv(factored[:, last, last]) ** 2).sum(axis=(1, 2))
    tested = np.maximum(df, 1.0)  # a curve that is shrunk to nothing has a tail near 1
    scales, dfs = members.noise_laws()
    with np.errstate(all="ignore"):  # an exact fit has F = inf
        F = triangular.row_squares(gains / scales[:, None]) / tested
    is_known = np.isinf(dfs[0])
    tails = special.chdtrc(tested, tested * F) if is_known else special.fdtrc(tested, dfs, F)
    is_positive = (gains[:, -1] > 0) == (factored[:, width - 1, width - 1] > 0)
    return _Tests(F, np.maximum(df, 0.0), tails, is_positive)


def tested_columns(design: Design, aliasing: Aliasing, term: TermColumns) -> tuple[Array, int]:
    """The terms that do not contain this one, and then its own `df` columns, in the kept ones."""
    containing = (other for other in matrix_of(design).terms if term.factors <= other.factors)
    later = {name for other in containing for name in other.columns}
    places = {name: j for j, name in enumerate(design.names)}
    # A straight part that another term holds is tested there.
    straight = {name for curve in matrix_of(design).encoding.curves for name in curve.straight}
    later |= straight.difference(design.names[j] for j in aliasing.kept)
    before = [j for name, j in places.items() if name not in later]
    order = [*before, *(places[name] for name in term.columns)]
    if len(aliasing.kept) < len(places):
        order = independent(aliasing.R, order)
    return aliasing.spans[:, order], len(set(order) - set(before))


def robust_term_table(encoder: Encoder, sandwich: Sandwiched) -> Table:
    """Robust tests that each term's gains, given the columns before it, are 0."""
    R = sandwich.state.factor.R
    rows = {}
    for term in matrix_of(encoder.design).terms:
        columns, count = tested_columns(encoder.design, encoder.aliasing, term)
        F, df = np.nan, np.nan
        if count:
            F, df = sandwich.test(np.linalg.qr(R @ columns)[0][:, -count:].T @ R)
        rows[term.name] = [F, count, special.fdtrc(count, df, F)]
    return Table(tuple(rows), ("F", "df", "tail"), np.reshape([*rows.values()], (-1, 3)))


def term_table(encoder: Encoder, weighted: Weighted[Any], tuned: Mapping[Any, float]) -> Table:
    """Each term, tested after all the others but those that contain it."""
    design = encoder.design
    weights = weighted.weights
    settings = [{**tuned, **values} for values in weighted.learnt.by_member()]
    rows: dict[str, list[Any]] = {}
    for term in matrix_of(design).terms:
        columns, count = tested_columns(design, encoder.aliasing, term)
        penalised = len(encoder.shrink.get(term.name, ()))
        if count:
            factors = np.array([values.get(term.name, 1.0) for values in settings])
            tests = _test(weighted.members.cores, columns, count, penalised, factors)
            df = weights @ tests.df if penalised else count
            is_signed = count == 1 and not penalised
            tail = tests.signed_tail(weights) if is_signed else weights @ tests.tails
            rows[term.name] = [weights @ tests.F, df, tail]
        else:
            rows[term.name] = [np.nan, 0, np.nan]
    values = np.reshape(np.array([*rows.values()], float), (-1, 3))
    if weighted.error == 0:
        return Table(tuple(rows), ("F", "df", "tail"), values)
    rough = np.flatnonzero(values[:, 2] < LEAST_TAIL).tolist()
    bounds = tuple(Bound(row, "tail", "<", LEAST_TAIL) for row in rough)
    return Table(
        tuple(rows), ("F", "df", "tail"), values, ("averaged over the parameters",), bounds
    )
