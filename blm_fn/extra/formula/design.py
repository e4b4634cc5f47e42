"""A formula's design: building it from a table, and encoding new rows in the same way."""

from __future__ import annotations

import copy
import itertools
import keyword
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaParsingError

from blm_fn._record import Array, Data, Record, record
from blm_fn._table import printable
from blm_fn.errors import BlmError, BlmWarning, InputError, warn
from blm_fn.extra.formula.factors import Factor, evaluate, read_factor, uses_other_rows
from blm_fn.extra.formula.variables import (
    Variables,
    conformed,
    names_of,
    read_variables,
    specimen,
    unseen_levels,
)
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import Missing

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


class _Encoding(NamedTuple):
    """All that `build` learnt about the right-hand side."""

    factors: tuple[Factor, ...]
    specimens: dict[str, Column]  # of each column used
    state: dict[str, Any]  # of the transforms
    spec: Any  # formulaic's, with the levels of each factor
    context: Mapping[str, Any]
    pooled: tuple[str, ...]  # the factors whose value in a row depends on the other rows


class _Term(NamedTuple):
    name: str
    columns: tuple[str, ...]
    factors: frozenset[str]


@record
class Design(Record):
    """What `build` returns: `X` and `y`, the columns' `names`, and how to encode new rows."""

    formula: str
    names: tuple[str, ...]
    y: Array
    _matrix: Array
    _terms: tuple[_Term, ...]
    _index: Any = attrs.field(eq=False)
    _encoding: _Encoding = attrs.field(eq=False)

    @property
    def X(self) -> Any:
        """The design, as a pandas table with the index of the rows kept."""
        return pd.DataFrame(self._matrix, self._index, list(self.names), copy=True)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The columns of each term but the intercept, for `groups=` in a selection."""
        return {term.name: term.columns for term in self._terms}

    @property
    def requires(self) -> dict[str, tuple[str, ...]]:
        """The terms that each interaction contains, for `requires=` in a selection."""
        parents = {
            term.name: tuple(other.name for other in self._terms if other.factors < term.factors)
            for term in self._terms
        }
        return {name: own for name, own in parents.items() if own}

    @property
    def candidates(self) -> Any:
        """`X` without the intercept, for a selection under a g-prior."""
        return self.X[[name for term in self._terms for name in term.columns]]

    def _shown(self) -> dict[str, object]:
        return {"formula": self.formula, "n": len(self.y), "names": self.names}


@contextmanager
def _reported(formula: str) -> Iterator[None]:
    """Run formulaic, which would only warn as it encodes an unseen category as the baseline."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        found = str(warning).partition("{")[2].rpartition("}")[0]
        found = re.sub(r"np\.\w+\((.*?)\)", r"\1", found)
        raise InputError(
            f"table has the categories {found}, which are not among the levels that the formula "
            "lists. Leave those rows out, or add the levels."
        ) from None
    except (BlmError, BlmWarning):
        raise
    except Exception as error:  # a formula's own code can raise anything
        cause = printable(_COLOUR_CODE.sub("", str(error)).partition("\n")[0])
        raise InputError(f"The formula {formula!r} cannot be applied to table: {cause}") from None


def _parsed(formula: str, available: tuple[str, ...]) -> Any:
    """A formula's two sides, as formulaic's lists of terms."""
    context = {"__formulaic_variables_available__": available}  # what a dot stands for
    try:
        parsed = formulaic.Formula.from_spec(formula, context=context)
    except SyntaxError:  # formulaic takes the quotes off a keyword, as in C(`class`)
        spelt = re.sub(f"`({'|'.join(keyword.kwlist)})`", r"Q('\1')", formula)
        if spelt == formula:
            raise
        return _parsed(spelt, available)
    except FormulaParsingError:
        if "|" not in formula:
            raise
        parsed = None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        return parsed
    if "|" in formula:
        raise InputError(
            f"formula has a | that cannot be read; got {formula!r}. A random effect goes in its "
            "own brackets, as in y ~ x + (x | g), and needs formula.fit rather than build."
        )
    raise InputError(f'formula must have the form "response ~ terms"; got {formula!r}.')


def _factors(terms: Any, available: tuple[str, ...]) -> tuple[Factor, ...]:
    factors = {}
    for term in terms:
        for factor in term.factors:
            if (method := factor.eval_method.value) != "literal" and factor.expr not in factors:
                factors[factor.expr] = read_factor(factor.expr, method == "lookup", available)
    return tuple(factors.values())


def _used(factors: Iterable[Factor], available: tuple[str, ...]) -> tuple[str, ...]:
    names = {name for factor in factors for name in factor.columns.values()}
    return tuple(name for name in available if name in names)


def _matrix(spec: Any, values: Mapping[str, Any], variables: Variables) -> Any:
    rows = pd.DataFrame(index=pd.RangeIndex(len(variables.index)))
    return spec.get_model_matrix(rows, context=values)


def _new_spec(terms: Any) -> Any:
    """A spec in which formulaic looks each factor's values up, in place of computing them."""
    terms = copy.deepcopy(terms)
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "python":
            factor.eval_method = "lookup"
    return formulaic.ModelSpec(formula=terms, output="pandas", na_action="ignore")


def _floats(matrix: Any) -> Array:
    return tables.design(pd.DataFrame(matrix), None, None, "The formula's result").values.copy()


def _warn_of_pooling(factors: tuple[str, ...], rows: str) -> None:
    warn(
        f"The formula's {scalars.listing(factors)} depends on the other rows of the table, and is "
        f"computed from {rows}. Use center(x) or scale(x), which remember what build saw, or add "
        "it to the table as a column."
    )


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
    return build_together([formula], (), table, missing, context)[0][0]


def build_together(
    formulas: list[str], also: tuple[str, ...], table: Data, missing: str, context: Any
) -> tuple[list[Design], Variables]:
    """Designs on the rows that are complete for them all, and in the columns `also`."""
    with _reported(checked_formula(formulas[0])):
        available, extras = names_of(table), dict({} if context is None else context)
        parsed = [_parsed(formula, available) for formula in formulas]
        sides = [_factors(side, available) for own in parsed for side in (own.lhs, own.rhs)]
        used = tuple(dict.fromkeys(_used(itertools.chain(*sides), available) + also))
        variables = read_variables(table, used, missing)
    if len(variables.kept) and not variables.kept.any():
        raise InputError("table has no complete row in the columns that the formula uses.")
    pairs = zip(formulas, parsed, strict=True)
    return [_design(*each, available, variables, extras) for each in pairs], variables


def checked_formula(formula: object) -> str:
    """An argument that must be a formula."""
    return scalars.instance(formula, str, "formula", 'a string such as "y ~ x"')


def _design(
    formula: str, parsed: Any, available: tuple[str, ...], variables: Variables, extras: Any
) -> Design:
    with _reported(formula):
        state: dict[str, Any] = {}
        left, right = (_factors(side, available) for side in (parsed.lhs, parsed.rhs))
        values = {each.text: evaluate(each, variables, extras, state) for each in left + right}
        y, X = (_matrix(_new_spec(side), values, variables) for side in (parsed.lhs, parsed.rhs))
        pooled = tuple(
            each.text
            for each in right
            if uses_other_rows(each, values[each.text], variables, extras, state)
        )
    if pooled and not variables.kept.all():
        _warn_of_pooling(pooled, "the rows that were not dropped")
    if y.shape[1] != 1 or y.model_spec.factor_contrasts:
        raise InputError(
            f"The response must be one numeric column; got {scalars.listing(y.columns)}."
        )
    if not (names := tuple(X.columns)):
        raise InputError(
            f"The formula {formula!r} has no fixed term. Keep the intercept, or add one."
        )
    terms = tuple(
        _Term(str(term), tuple(names[j] for j in columns), frozenset(f.expr for f in term.factors))
        for term, columns in X.model_spec.term_indices.items()
        if columns and str(term) != "1"
    )
    specimens = {name: specimen(variables.columns[name]) for name in _used(right, available)}
    encoding = _Encoding(right, specimens, state, X.model_spec, extras, pooled)
    return Design(formula, names, _floats(y)[:, 0], _floats(X), terms, variables.index, encoding)


def _require_known_levels(spec: Any, values: Mapping[str, Any]) -> None:
    for factor, contrasts in spec.factor_contrasts.items():
        labels = pd.Series(getattr(value := values[factor.expr], "__wrapped__", value)).unique()
        known = set(contrasts.levels)
        if unseen := [label for label in labels.tolist() if label not in known]:
            raise unseen_levels(factor.expr, unseen)


def encode(design: Design, table: Data, *, missing: Missing = "raise") -> Any:
    """New rows in the design's encoding, as a pandas table with the index of the rows kept.

    Each column is given the kind and levels that `build` saw. An unseen category is an error.

    >>> design = build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]})
    >>> encode(design, {"g": ["b"]}).to_numpy().tolist()
    [[1.0, 1.0]]
    """
    scalars.instance(design, Design, "design", "the result of formula.build")
    return encode_together([design], (), table, missing)[0][0]


def encode_together(
    designs: list[Design], also: tuple[str, ...], table: Data, missing: str
) -> tuple[list[Any], Variables]:
    """The counterpart of `build_together`, for new rows."""
    used = (name for design in designs for name in design._encoding.specimens)
    with _reported(designs[0].formula):
        names_of(table)
        variables = read_variables(table, tuple(dict.fromkeys([*used, *also])), missing)
    return [_encoded(design, variables) for design in designs], variables


def _encoded(design: Design, variables: Variables) -> Any:
    factors, specimens, state, spec, context, pooled = design._encoding
    if pooled:
        _warn_of_pooling(pooled, "these rows alone")
    with _reported(design.formula):
        variables = conformed(variables, specimens)
        if len(variables.index) == 0:
            return pd.DataFrame(np.zeros((0, len(design.names))), variables.index, design.names)
        state = copy.deepcopy(state)
        values = {factor.text: evaluate(factor, variables, context, state) for factor in factors}
        _require_known_levels(spec, values)
        X = _matrix(spec, values, variables)
    if tuple(X.columns) != design.names:
        raise InputError(f"table gives the columns {list(X.columns)}, not the design's.")
    return pd.DataFrame(_floats(X), variables.index, list(design.names))
