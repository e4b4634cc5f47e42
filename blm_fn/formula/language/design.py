"""A formula's design, and the encoding that gives new rows the same columns."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd

from blm_fn._record import Array, Data, Record, record
from blm_fn._table import printable
from blm_fn.errors import BlmError, BlmWarning, InputError, guarded, warn
from blm_fn.formula.language.coding import (
    Coded,
    LazyDesign,
    Levels,
    Piece,
    coded,
    lay_out,
)
from blm_fn.formula.language.evaluation import Context, evaluate, is_swayed, may_pool
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.memory import Memory
from blm_fn.formula.language.notation import Term
from blm_fn.formula.language.smooths import Curve, numbers_of
from blm_fn.formula.language.specials import Smooth
from blm_fn.formula.language.tokens import unreadable
from blm_fn.formula.language.variables import (
    Variables,
    conformed,
    read_table,
    variables_of,
)
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import Missing
from blm_fn.inputs.variates import Role
from blm_fn.linalg.splines import SplineBasis

Roles: TypeAlias = Sequence[tuple[str, Role]]
"""Some columns' names, each with what it is wanted as."""


@contextmanager
def reported(formula: str) -> Iterator[None]:
    """Turn whatever a formula's own code raises into an `InputError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (BlmError, BlmWarning):
        raise
    except Exception as error:
        raise unreadable(formula, printable(str(error).partition("\n")[0])) from None


def factors_of(terms: Iterable[Term]) -> list[TermFactor]:
    """The distinct factors of some terms."""
    return list({factor.code: factor for term in terms for factor in term.factors}.values())


def inner_terms(smooths: Iterable[Smooth], offsets: Iterable[TermFactor]) -> list[Term]:
    """The factors inside some smooths and offsets, each as a term."""
    of_smooths = (factor for smooth in smooths for factor in (*smooth.places, smooth.by) if factor)
    return [Term((factor,)) for factor in (*of_smooths, *offsets)]


def offset_of(offsets: Iterable[TermFactor], factors: Mapping[str, Coded]) -> Array | float:
    """The sum of some offsets, given the values of their factors."""
    return sum((numbers_of(factor, factors, "offset") for factor in offsets), 0.0)


def lags_of(factors: Iterable[TermFactor]) -> dict[str, Lag]:
    """The lagged columns that some factors use, by name."""
    return {name: lag for factor in factors for name, lag in factor.lags.items()}


def warn_of_pooling(factors: list[TermFactor], rows: str) -> None:
    """Warn that some factors depend on the other rows, and were computed from these `rows`."""
    if factors:
        warn(
            f"The formula's {scalars.listing(factor.text for factor in factors)} depends on the "
            f"other rows of the table, and is computed from {rows}. Use center(x) or scale(x), "
            "which remember what build saw, or add it to the table as a column."
        )


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((key, _hashable(each)) for key, each in value.items())
    if isinstance(value, np.ndarray | pd.Index):
        value = value.tolist()
    hashable: Hashable = tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value
    return hashable


class Encoding(NamedTuple):
    """All that was learnt from a table about some terms, to give new rows the same columns."""

    formula: str
    terms: tuple[Term, ...]
    pieces: tuple[list[Piece], ...]
    names: tuple[str, ...]
    specimens: dict[str, Column]  # of each column used
    memory: Memory
    levels: Levels
    context: Context
    fitted: Variables  # the columns of those factors that may pool the rows
    curves: tuple[Curve, ...] = ()
    offsets: tuple[TermFactor, ...] = ()

    @property
    def factors(self) -> list[TermFactor]:
        smooths = (curve.smooth for curve in self.curves)
        return factors_of([*self.terms, *inner_terms(smooths, self.offsets)])

    @property
    def bases(self) -> dict[str, SplineBasis]:
        """The basis of each smooth, by its text."""
        return {curve.smooth.text: curve.basis for curve in self.curves}

    def learnt(self) -> Hashable:
        """What tells this encoding from another of the same formula."""
        bases = [(each.centre, each.unit, each.projection) for each in self.bases.values()]
        trees = [factor.tree for factor in self.factors]
        levels = {code: list(map(str, own)) for code, own in self.levels.items()}
        return _hashable([self.memory, levels, bases, trees])

    def coded(self, factors: Iterable[TermFactor], rows: Variables) -> dict[str, Coded]:
        """Code some of this encoding's factors, on rows of the kind that it was learnt from."""
        memory = copy.deepcopy(self.memory)
        levels = dict(self.levels)
        return {
            f.code: coded(f, evaluate(f, rows, self.context, memory), len(rows.index), levels)
            for f in factors
        }

    def offset(self, variables: Variables) -> Array | float:
        """The known part of new rows' means."""
        if not (self.offsets and len(variables.index)):
            return 0.0
        with reported(self.formula):
            rows = conformed(variables, self.specimens)
            return offset_of(self.offsets, self.coded(self.offsets, rows))

    def _pooled(self, new: Variables) -> list[TermFactor]:
        """The factors under which old or new rows would change if they were in one table."""
        suspects = [f for f in self.factors if may_pool(f, self.context)]
        if not (suspects and len(self.fitted.index)):  # a compact fit has none that pool
            return []
        both = self.fitted.then(new)
        n = len(self.fitted.index)
        return [
            factor
            for factor in suspects
            if is_swayed(factor, new, both, slice(n, None), self.context, self.memory)
            or is_swayed(factor, self.fitted, both, slice(n), self.context, self.memory)
        ]

    def matrix(self, variables: Variables) -> Array:
        """The columns for new rows."""
        n = len(variables.index)
        with reported(self.formula):
            rows = conformed(variables, self.specimens)
            if n == 0:
                return np.zeros((0, len(self.names)))
            factors = self.coded(self.factors, rows)
            warn_of_pooling(self._pooled(rows), "these rows alone")
            smooths = [curve.product(factors, n) for curve in self.curves]
            layout = lay_out(self.terms, self.pieces, factors, n, smooths)
            if layout.names != self.names:
                raise InputError(
                    f"table gives the columns {scalars.listing(layout.names)}, not the design's."
                )
            return layout.matrix()


class TermColumns(NamedTuple):
    """A term other than the intercept, as a design holds it."""

    name: str
    columns: tuple[str, ...]
    factors: frozenset[str]


def term_columns(layout: LazyDesign) -> tuple[TermColumns, ...]:
    """The terms that have any columns."""
    terms: dict[frozenset[str], TermColumns] = {}
    for product in layout.products:
        if key := product.term.key:
            earlier = terms[key].columns if key in terms else ()
            terms[key] = TermColumns(product.term.name, (*earlier, *product.names), key)
    return tuple(terms.values())


@record
class Matrix(Record):
    """A design's values and terms, with the encoding and the variables that gave them."""

    values: Array
    y: Array
    terms: tuple[TermColumns, ...]
    encoding: Encoding = attrs.field(eq=False)
    offset: Array | float  # which y is without; if it is compact, the offset's mean
    response: str
    variables: Variables = attrs.field(eq=False)  # those that the fixed terms use
    is_compact: bool = False  # whether its rows have been dropped

    def _values(self) -> tuple[Any, ...]:
        return *super()._values(), self.encoding.learnt()

    def require_rows(self, subject: str) -> None:
        """Refuse something that needs the rows, if they have been dropped."""
        if self.is_compact:
            raise InputError(
                f"{subject} needs the rows that were fitted, and a compact fit has none. Use the "
                "fit from before formula.compact."
            )


@record
class Design(Record):
    """What `build` returns: `X` and `y`, the columns' `names`, and how to encode new rows."""

    formula: str
    names: tuple[str, ...]
    _matrix: Matrix

    @property
    def X(self) -> pd.DataFrame:
        """The design, as a pandas table with the index of the rows kept."""
        matrix = self._matrix
        matrix.require_rows("design.X")
        return pd.DataFrame(matrix.values, matrix.variables.index, list(self.names), copy=True)

    @property
    def y(self) -> Array:
        """The response, less any offset."""
        self._matrix.require_rows("design.y")
        return self._matrix.y

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The columns of each term but the intercept, for `groups=` in a selection."""
        return {term.name: term.columns for term in self._matrix.terms}

    @property
    def requires(self) -> dict[str, tuple[str, ...]]:
        """The terms that each interaction contains, for `requires=` in a selection."""
        parents = {
            term.name: tuple(
                other.name for other in self._matrix.terms if other.factors < term.factors
            )
            for term in self._matrix.terms
        }
        return {name: contained for name, contained in parents.items() if contained}

    @property
    def candidates(self) -> pd.DataFrame:
        """`X` without the intercept, for a selection under a g-prior."""
        return self.X[[name for term in self._matrix.terms for name in term.columns]]

    def _shown(self) -> dict[str, object]:
        return {"formula": self.formula, "n": len(self._matrix.y) or None, "names": self.names}


def matrix_of(design: Design) -> Matrix:
    """The `Matrix` inside a design, which holds its values, terms and encoding."""
    return design._matrix


def read_new_rows(
    encodings: Sequence[Encoding], also: Roles, table: Data, missing: str
) -> Variables:
    """The rows that are complete in the columns of some encodings, and in those `also` named."""
    used = [name for encoding in encodings for name in encoding.specimens]
    lags = lags_of(factor for encoding in encodings for factor in encoding.factors)
    with reported(encodings[0].formula):
        names = tuple(dict.fromkeys([*used, *(name for name, _ in also)]))
        variables = variables_of(read_table(table, names, lags), names, missing, lags)
    variables.check_roles(also, "make it a category")
    return variables


@guarded
def encode(design: Design, table: Data, *, missing: Missing = "raise") -> pd.DataFrame:
    """New rows in the design's encoding, as a pandas table with the index of the rows kept.

    Each column is given the kind and levels that `build` saw. An unseen category is an error.

    >>> from blm_fn.formula import build
    >>> design = build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]})
    >>> encode(design, {"g": ["b"]}).to_numpy().tolist()
    [[1.0, 1.0]]
    """
    encoding = scalars.instance(
        design, Design, "design", "the result of formula.build"
    )._matrix.encoding
    rows = read_new_rows([encoding], (), table, missing)
    return pd.DataFrame(encoding.matrix(rows), rows.index, list(design.names))
