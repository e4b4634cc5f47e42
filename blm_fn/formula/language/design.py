"""A formula's design: building it from a table, and encoding new rows in the same way."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd

from blm_fn._record import Array, Data, Labels, Record, record
from blm_fn._table import printable
from blm_fn.errors import BlmError, BlmWarning, InputError, guarded, warn
from blm_fn.formula.language.coding import (
    Coded,
    LazyDesign,
    Levels,
    Numbers,
    Piece,
    coded,
    lay_out,
    pieces_of,
)
from blm_fn.formula.language.evaluation import Context, evaluate, is_swayed, may_pool
from blm_fn.formula.language.factors import Scope, TermFactor
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.memory import Memory
from blm_fn.formula.language.notation import Notation, Term, read_notation
from blm_fn.formula.language.roles import column_roles
from blm_fn.formula.language.smooths import Curve, curves_of, numbers_of, warn_of_flags
from blm_fn.formula.language.specials import Smooth
from blm_fn.formula.language.tokens import unreadable
from blm_fn.formula.language.variables import (
    Variables,
    conformed,
    names_of,
    read_variables,
    require_a_row,
    specimen,
)
from blm_fn.inputs import arrays, scalars
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import Missing
from blm_fn.inputs.variates import Role

Roles: TypeAlias = Sequence[tuple[str, Role]]
"""Some columns' names, each with what it is wanted as."""


@contextmanager
def _reported(formula: str) -> Iterator[None]:
    """A formula's own code can raise anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (BlmError, BlmWarning):
        raise
    except Exception as error:
        raise unreadable(formula, printable(str(error).partition("\n")[0])) from None


def _factors(terms: Iterable[Term]) -> list[TermFactor]:
    return list({factor.code: factor for term in terms for factor in term.factors}.values())


def _arguments(smooths: Iterable[Smooth], offsets: Iterable[TermFactor]) -> list[Term]:
    """The factors inside some smooths and offsets, each as a term."""
    of_smooths = (factor for smooth in smooths for factor in (*smooth.places, smooth.by) if factor)
    return [Term((factor,)) for factor in (*of_smooths, *offsets)]


def _offset(offsets: Iterable[TermFactor], factors: Mapping[str, Coded]) -> Array | float:
    return sum((numbers_of(factor, factors, "offset") for factor in offsets), 0.0)


def _used(factors: Iterable[TermFactor], available: Iterable[str]) -> tuple[str, ...]:
    names = {name for factor in factors for name in factor.columns.values()}
    return tuple(name for name in available if name in names)


def _lags(factors: Iterable[TermFactor]) -> dict[str, Lag]:
    return {name: lag for factor in factors for name, lag in factor.lags.items()}


def _own_copy(context: Context, formula: str) -> dict[str, Any]:
    """The context, with copies of those of the formula's entries that could be changed later."""
    changeable = np.ndarray | list | dict | set | pd.Series | pd.DataFrame
    words = set(re.findall(r"\w+", formula))
    return {
        name: value.copy() if isinstance(value, changeable) and name in words else value
        for name, value in dict(context).items()
    }


def _warn_of_pooling(factors: list[TermFactor], rows: str) -> None:
    if factors:
        warn(
            f"The formula's {scalars.listing(factor.text for factor in factors)} depends on the "
            f"other rows of the table, and is computed from {rows}. Use center(x) or scale(x), "
            "which remember what build saw, or add it to the table as a column."
        )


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
        return _factors([*self.terms, *_arguments(smooths, self.offsets)])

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
        with _reported(self.formula):
            rows = conformed(variables, self.specimens)
            return _offset(self.offsets, self.coded(self.offsets, rows))

    def _pooled(self, new: Variables) -> list[TermFactor]:
        """The factors under which old or new rows would change if they were in one table."""
        suspects = [f for f in self.factors if may_pool(f, self.context)]
        if not suspects:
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
        with _reported(self.formula):
            rows = conformed(variables, self.specimens)
            if n == 0:
                return np.zeros((0, len(self.names)))
            factors = self.coded(self.factors, rows)
            _warn_of_pooling(self._pooled(rows), "these rows alone")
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
    terms: tuple[TermColumns, ...]
    index: Labels = attrs.field(eq=False)
    encoding: Encoding = attrs.field(eq=False)
    offset: Array | float  # which the design's y is without
    response: str
    variables: Variables = attrs.field(eq=False)  # those that the fixed terms use


@record
class Design(Record):
    """What `build` returns: `X` and `y`, the columns' `names`, and how to encode new rows."""

    formula: str
    names: tuple[str, ...]
    y: Array
    _matrix: Matrix

    @property
    def X(self) -> pd.DataFrame:
        """The design, as a pandas table with the index of the rows kept."""
        return pd.DataFrame(self._matrix.values, self._matrix.index, list(self.names), copy=True)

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
        return {"formula": self.formula, "n": len(self.y), "names": self.names}


def matrix_of(design: Design) -> Matrix:
    """The `Matrix` inside a design, which holds its values, terms and encoding."""
    return design._matrix


class Frame:
    """A formula's factors, evaluated on the rows that are complete in all the columns it uses.

    Rows must be complete in some columns `also`, and have none of the `weights` at 0.
    """

    def __init__(
        self,
        formula: str,
        table: Data,
        missing: str,
        context: Context | None,
        also: Roles = (),
        weights: Iterable[Array | str] = (),
    ) -> None:
        self.formula = scalars.instance(formula, str, "formula", 'a string such as "y ~ x"')
        with _reported(formula):
            self.context = _own_copy({} if context is None else context, formula)
            available = names_of(table)
            self.notation: Notation = read_notation(formula, Scope(available, self.context))
            response, terms, bars, _, smooths, offsets = self.notation
            in_bars = (term for bar in bars for term in bar.terms)
            factors = _factors([Term((response,)), *terms, *in_bars, *_arguments(smooths, offsets)])
            groups: Roles = [(name, "labels") for bar in bars for name in bar.group]
            lags = _lags(factors)
            named = (name for name, _ in (*groups, *also))
            used = tuple(dict.fromkeys([*_used(factors, [*available, *lags]), *named]))
            self.variables = read_variables(table, used, missing, lags, weights)
            require_a_row(self.variables)
            self.roles = [*column_roles(factors, self.context), *groups, *also]
            self.memory: Memory = {}
            self.levels: Levels = {}
            self.n = len(self.variables.index)
            self.factors = {f.code: self._coded(f) for f in factors}
            multipliers = (smooth.by for smooth in smooths if smooth.by is not None)
            warn_of_flags(smooths, {by.code for by in multipliers if self._is_flag(by)})
            _warn_of_pooling(self._swayed_by_drop(factors), "the rows that were not dropped")

    def _coded(self, factor: TermFactor) -> Coded:
        values = evaluate(factor, self.variables, self.context, self.memory)
        return coded(factor, values, self.n, self.levels)

    def _is_flag(self, factor: TermFactor) -> bool:
        """Whether a factor is numeric, and has just the two values 0 and 1."""
        found = self.factors[factor.code]
        if not isinstance(found, Numbers) or found.width != 1:
            return False
        return np.array_equal(np.unique(found.block(reduced=False).table), [0, 1])

    def _swayed_by_drop(self, factors: list[TermFactor]) -> list[TermFactor]:
        rows = self.variables
        suspects = [factor for factor in factors if may_pool(factor, self.context)]
        if not (suspects and rows.dropped):
            return []
        whole = rows.filled(rows.present_rows)
        places = rows.kept[whole.kept]
        return [f for f in suspects if is_swayed(f, rows, whole, places, self.context, self.memory)]

    def term_variables(self) -> dict[str, Column]:
        """The columns that the right side uses, in its fixed terms or as slopes in its bars."""
        response = self.notation.response.code
        factors = (each.factor for code, each in self.factors.items() if code != response)
        columns = self.variables.in_table
        return {name: columns[name] for name in _used(factors, columns)}

    def check_text(self) -> None:
        """Warn of flaws in the text columns. This comes after the errors, which name them too."""
        self.variables.check_roles(self.roles, "write C({}), or make it a category")

    def require_numbers(self, factors: Iterable[TermFactor]) -> None:
        """Refuse a factor that needs numbers or dates, if a flaw has left its column as text."""
        for factor in factors:
            is_numeric = isinstance(self.factors[factor.code], Numbers)
            if not is_numeric and (cause := self.variables.why_text(factor.columns.values())):
                raise InputError(f"The formula's {factor.text} must be numeric.{cause}")

    def response(self) -> Array:
        """y."""
        factor = self.notation.response
        response = self.factors[factor.code]
        if not (isinstance(response, Numbers) and response.width == 1 and factor.columns):
            raise InputError(f"The response must be one numeric column; got {factor.text!r}.")
        y = response.block(reduced=False).table[:, 0]
        arrays.require_finite(y, f"The response {factor.text}")
        return y

    def fixed_layout(self) -> tuple[LazyDesign, Encoding]:
        """The layout of all but the bars."""
        places = (place for smooth in self.notation.smooths for place in smooth.places)
        self.require_numbers([self.notation.response, *places, *self.notation.offsets])
        return self.layout(self.notation.terms, self.notation.smooths, self.notation.offsets)

    def layout(
        self,
        terms: Sequence[Term],
        smooths: Sequence[Smooth] = (),
        offsets: Sequence[TermFactor] = (),
    ) -> tuple[LazyDesign, Encoding]:
        """The columns of some of the formula's terms, and how to make them again."""
        with _reported(self.formula):
            pieces = pieces_of(terms, self.factors)
            curves = [curve for each in smooths for curve in curves_of(each, self.factors, self.n)]
            products = [curve.product(self.factors, self.n) for curve in curves]
            layout = lay_out(terms, pieces, self.factors, self.n, products)
        columns = self.variables.columns
        factors = _factors([*terms, *_arguments(smooths, offsets)])
        pooling = _used((f for f in factors if may_pool(f, self.context)), columns)
        encoding = Encoding(
            self.formula,
            tuple(terms),
            pieces,
            layout.names,
            {name: specimen(columns[name]) for name in _used(factors, columns)},
            self.memory,
            self.levels,
            self.context,
            self.variables.only(pooling),
            tuple(curves),
            tuple(offsets),
        )
        return layout, encoding

    def design(self, layout: LazyDesign, encoding: Encoding) -> Design:
        """The design of the fixed terms, from their `layout`."""
        y = self.response()
        if not layout.names:
            raise InputError(
                f"The formula {self.formula!r} has no fixed term. Keep the intercept, or add one."
            )
        with _reported(self.formula):
            X = layout.matrix()
        formula = self.notation.without_bars
        terms = term_columns(layout)
        offset = _offset(encoding.offsets, self.factors)
        variables = self.variables.only(encoding.specimens)
        response = self.notation.response.text
        matrix = Matrix(X, terms, variables.index, encoding, offset, response, variables)
        return Design(formula, layout.names, y - offset, matrix)


@guarded
def build(
    formula: str,
    table: Data,
    *,
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Encode a table by a formula such as "mpg ~ C(cyl) * wt + hp", with an intercept by default.

    A gap in a column that the formula uses is an error, unless `missing="drop"`. Text and
    categories become factors, with the levels that the rows kept have. `context` gives the
    formula your own functions and constants.

    >>> build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]}).names
    ('Intercept', 'g[T.b]')
    """
    frame = Frame(formula, table, missing, context)
    if frame.notation.bars:
        raise InputError(
            f"The formula {formula!r} has a random effect, which needs formula.fit, not build."
        )
    if frame.notation.smooths:
        raise InputError(
            f"{frame.notation.smooths[0].text} has a penalty, which needs formula.fit, not build. "
            "For a spline without one, write bs(x, df=5)."
        )
    if frame.notation.offsets:
        raise InputError("An offset needs formula.fit. In build, write y - x on the left.")
    design = frame.design(*frame.fixed_layout())
    frame.check_text()
    return design


def read_new_rows(
    encodings: Sequence[Encoding], also: Roles, table: Data, missing: str
) -> Variables:
    """The rows that are complete in the columns of some encodings, and in those `also` named."""
    used = [name for encoding in encodings for name in encoding.specimens]
    lags = _lags(factor for encoding in encodings for factor in encoding.factors)
    with _reported(encodings[0].formula):
        names = tuple(dict.fromkeys([*used, *(name for name, _ in also)]))
        variables = read_variables(table, names, missing, lags)
    variables.check_roles(also, "make it a category")
    return variables


@guarded
def encode(design: Design, table: Data, *, missing: Missing = "raise") -> pd.DataFrame:
    """New rows in the design's encoding, as a pandas table with the index of the rows kept.

    Each column is given the kind and levels that `build` saw. An unseen category is an error.

    >>> design = build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]})
    >>> encode(design, {"g": ["b"]}).to_numpy().tolist()
    [[1.0, 1.0]]
    """
    encoding = scalars.instance(
        design, Design, "design", "the result of formula.build"
    )._matrix.encoding
    rows = read_new_rows([encoding], (), table, missing)
    return pd.DataFrame(encoding.matrix(rows), rows.index, list(design.names))
