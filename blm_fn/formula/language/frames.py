"""A formula's factors on a table's rows, from which its design is made."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blm_fn._record import Array, Data
from blm_fn.errors import InputError, guarded, warnings_so_far
from blm_fn.formula.language.coding import (
    Coded,
    LazyDesign,
    Levels,
    Numbers,
    coded,
    grown,
    lay_out,
    pieces_of,
)
from blm_fn.formula.language.design import (
    Design,
    Encoding,
    Matrix,
    Roles,
    factors_of,
    inner_terms,
    lags_of,
    offset_of,
    reported,
    term_columns,
    warn_of_pooling,
)
from blm_fn.formula.language.evaluation import Context, evaluate, is_swayed, may_pool
from blm_fn.formula.language.factors import Scope, TermFactor
from blm_fn.formula.language.memory import Memory
from blm_fn.formula.language.notation import Notation, Term, read_notation
from blm_fn.formula.language.roles import column_roles
from blm_fn.formula.language.smooths import Curve, basis_of, curves_of, warn_of_flags
from blm_fn.formula.language.specials import Smooth
from blm_fn.formula.language.variables import (
    Columns,
    names_of,
    read_table,
    require_a_row,
    specimen,
    variables_of,
)
from blm_fn.inputs import arrays, scalars
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import Missing


def _used(factors: Iterable[TermFactor], available: Iterable[str]) -> tuple[str, ...]:
    names = {name for factor in factors for name in factor.columns.values()}
    return tuple(name for name in available if name in names)


def _own_copy(context: Context, formula: str) -> dict[str, Any]:
    """The context, with copies of those of the formula's entries that could be changed later."""
    changeable = np.ndarray | list | dict | set | pd.Series | pd.DataFrame
    words = set(re.findall(r"\w+", formula))
    return {
        name: value.copy() if isinstance(value, changeable) and name in words else value
        for name, value in dict(context).items()
    }


def _factors_in(notation: Notation) -> list[TermFactor]:
    response, terms, bars, _, smooths, offsets = notation
    in_bars = (term for bar in bars for term in bar.terms)
    return factors_of([Term((response,)), *terms, *in_bars, *inner_terms(smooths, offsets)])


class Parsed(NamedTuple):
    """A formula that has been read once, and is never read from its `text` again."""

    text: str
    notation: Notation
    context: Context
    used: tuple[str, ...]  # the columns, lagged or not, in which a row must be complete
    roles: Roles
    warnings: tuple[str, ...]  # those that reading it gave

    @property
    def factors(self) -> list[TermFactor]:
        return _factors_in(self.notation)

    def read(self, table: Data) -> Columns:
        """The columns of a table that the formula needs."""
        with reported(self.text):
            return read_table(table, self.used, lags_of(self.factors))


def parse(formula: str, table: Data, context: Context | None, also: Roles = ()) -> Parsed:
    """Read a formula, given a table's names. Rows must be complete in some columns `also`."""
    scalars.instance(formula, str, "formula", 'a string such as "y ~ x"')
    with reported(formula):
        context = _own_copy({} if context is None else context, formula)
        available = names_of(table)
        notation = read_notation(formula, Scope(available, context))
        factors = _factors_in(notation)
        groups: Roles = [(name, "labels") for bar in notation.bars for name in bar.group]
        named = (name for name, _ in (*groups, *also))
        used = tuple(dict.fromkeys([*_used(factors, [*available, *lags_of(factors)]), *named]))
        roles = tuple(dict.fromkeys([*column_roles(factors, context), *groups, *also]))
    return Parsed(formula, notation, context, used, roles, warnings_so_far())


class Frame:
    """A formula's factors, evaluated on the rows that are complete in all the columns it uses.

    A row with one of the `weights` at 0 is left out too. The centres, knots and baselines are
    learnt from these rows, or else are those of an `earlier` encoding, whose levels may grow.
    """

    def __init__(
        self,
        parsed: Parsed,
        columns: Columns,
        missing: str,
        weights: Iterable[Array | str] = (),
        earlier: Encoding | None = None,
    ) -> None:
        self.parsed = parsed
        self.formula, self.notation, self.context, *_ = parsed
        self.columns = columns
        self.memory: Memory = copy.deepcopy(earlier.memory) if earlier else {}
        self.levels: Levels = dict(earlier.levels) if earlier else {}
        self.bases = earlier.bases if earlier else {}
        factors = parsed.factors
        with reported(self.formula):
            self.variables = variables_of(columns, parsed.used, missing, lags_of(factors), weights)
            require_a_row(self.variables)
            self.n = len(self.variables.index)
            self.factors = {f.code: self._coded(f) for f in factors}
            smooths = self.notation.smooths
            multipliers = (smooth.by for smooth in smooths if smooth.by is not None)
            warn_of_flags(smooths, {by.code for by in multipliers if self._is_flag(by)})
            warn_of_pooling(self._swayed_by_drop(factors), "the rows that were not dropped")

    def _coded(self, factor: TermFactor) -> Coded:
        values = evaluate(factor, self.variables, self.context, self.memory)
        if factor.code in self.levels:
            self.levels[factor.code] = grown(factor, self.levels[factor.code], values)
        return coded(factor, values, self.n, self.levels)

    def _curves(self, smooth: Smooth) -> list[Curve]:
        basis = self.bases.get(smooth.text) or basis_of(smooth, self.factors)
        return curves_of(smooth, basis, self.factors, self.n)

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

    def pooling_factors(self) -> list[TermFactor]:
        """The factors whose value at a row depends on other rows. Code without a tree is tried."""
        rows = self.variables
        places = np.arange(self.n)
        parts = [part for part in (places < self.n / 2, places >= self.n / 2) if part.any()]

        def pools(factor: TermFactor) -> bool:
            return factor.tree is not None or any(
                is_swayed(factor, rows.some(part), rows, part, self.context, self.memory)
                for part in parts
            )

        return [f for f in self.parsed.factors if may_pool(f, self.context) and pools(f)]

    def new_levels(self, factor: TermFactor, earlier: Encoding) -> list[Any]:
        """The levels of a factor that an earlier encoding lacks."""
        known = set(earlier.levels.get(factor.code, ()))
        return [level for level in self.levels.get(factor.code, ()) if level not in known]

    def term_variables(self) -> dict[str, Column]:
        """The columns that the right side uses, in its fixed terms or as slopes in its bars."""
        response = self.notation.response.code
        factors = (each.factor for code, each in self.factors.items() if code != response)
        columns = self.variables.in_table
        return {name: columns[name] for name in _used(factors, columns)}

    def check_text(self) -> None:
        """Warn of flaws in the text columns. This comes after the errors, which name them too."""
        self.variables.check_roles(self.parsed.roles, "write C({}), or make it a category")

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
        with reported(self.formula):
            pieces = pieces_of(terms, self.factors)
            curves = [curve for each in smooths for curve in self._curves(each)]
            products = [curve.product(self.factors, self.n) for curve in curves]
            layout = lay_out(terms, pieces, self.factors, self.n, products)
        columns = self.variables.columns
        factors = factors_of([*terms, *inner_terms(smooths, offsets)])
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
        with reported(self.formula):
            X = layout.matrix()
        formula = self.notation.without_bars
        terms = term_columns(layout)
        offset = offset_of(encoding.offsets, self.factors)
        variables = self.variables.only(encoding.specimens)
        response = self.notation.response.text
        matrix = Matrix(X, y - offset, terms, encoding, offset, response, variables)
        return Design(formula, layout.names, matrix)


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
    parsed = parse(formula, table, context)
    frame = Frame(parsed, parsed.read(table).copied(), missing)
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
