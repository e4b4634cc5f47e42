"""Evaluate each factor of a formula on a table's variables, for formulaic to encode.

formulaic could evaluate them too, but it would do integer arithmetic in the column's own width,
and it confuses the learnt states of names such as `a b` and `a-b`.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from blm_fn.errors import InputError, warn
from blm_fn.extra.formula.variables import Variables, as_series, is_mixed
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import read_column

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_QUOTING = re.compile(rf"`(?P<ticked>[^`]*)`|(?<![\w.])Q\((?P<called>{STRING})\)|{STRING}")
"""A name in backticks or in Q("..."); or else a string, inside which neither counts."""


class Factor(NamedTuple):
    """One factor of a formula, as Python code in which every column has a plain name."""

    text: str
    code: str
    columns: dict[str, str]  # {name in the code: name in the table}
    summed: frozenset[str]  # names that are added or subtracted, so that True must count as 1


def _has_number(node: ast.AST) -> bool:
    """Whether an expression is, or starts with, a number; ^ binds less tightly than + or *."""
    match node:
        case ast.BinOp(left=first) | ast.UnaryOp(operand=first):
            return _has_number(first)
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def read_factor(text: str, is_name: bool, available: Iterable[str]) -> Factor:
    """Find the columns that a factor uses."""
    quoted: dict[str, str] = {}

    def plain_name(name: str) -> str:
        alias = "_column_" + name.encode("utf-8", "surrogatepass").hex()
        quoted[alias] = name
        return alias

    def replaced(match: re.Match[str]) -> str:
        name = ast.literal_eval(match["called"]) if match["called"] else match["ticked"]
        return match[0] if name is None else f" {plain_name(name)} "

    code = plain_name(text) if is_name else _QUOTING.sub(replaced, text).strip()
    names, summed = set(), set()
    for node in ast.walk(ast.parse(code, mode="eval")):
        match node:
            case ast.Name(id=name):
                names.add(name)
            case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
                summed |= {side.id for side in (left, right) if isinstance(side, ast.Name)}
            case ast.BinOp(op=ast.BitXor(), right=right) if _has_number(right):
                warn(
                    f"In the formula's {text!r}, ^ is Python's exclusive or. For a power, write **."
                )
    columns = {name: name for name in available if name in names} | quoted
    return Factor(text, code, columns, frozenset(summed))


def _run(
    factor: Factor, variables: Variables, context: Mapping[str, Any], state: Any, exact: bool
) -> Any:
    data = {}
    for alias, name in factor.columns.items():
        if name in variables.columns:
            column = variables.columns[name]
            logical = column.values.dtype == bool and alias not in factor.summed
            data[alias] = as_series(column, variables.index, exact=exact or logical)
        elif name in context:
            data[alias] = context[name]
        else:
            raise InputError(f"The formula uses {name!r}, which is not a column of table.")
    scope = LayeredMapping(LayeredMapping(data, name="data"), context, TRANSFORMS)
    return stateful_eval(factor.code, scope, {}, state, None)


def _unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _is_labels(value: Any) -> bool:
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.kind.value != "unknown":
        return bool(value.__formulaic_metadata__.kind.value == "categorical")
    return getattr(getattr(value, "dtype", None), "kind", "f") in "OUS"


def _evaluated(factor: Factor, variables: Variables, context: Mapping[str, Any], state: Any) -> Any:
    """Arithmetic is done in float64. Integers stay so as labels, or where a float will not do."""
    used = (variables.columns.get(name) for name in factor.columns.values())
    if not any(c is not None and c.kind == "number" and c.values.dtype.kind in "iu" for c in used):
        return _run(factor, variables, context, state, exact=False)
    trial = copy.deepcopy(state)
    with contextlib.suppress(Exception):  # such as a & 1; a real fault comes again below
        if not _is_labels(value := _run(factor, variables, context, trial, exact=False)):
            state.update(trial)
            return value
    return _run(factor, variables, context, state, exact=True)


def evaluate(factor: Factor, variables: Variables, context: Mapping[str, Any], state: Any) -> Any:
    """A factor's values: float64, labels with no unused level, or a transform's own columns.

    `state` holds what transforms such as center(x) have learnt, and is filled if it is empty.
    """
    value = _evaluated(factor, variables, context, state)
    inner, declared = _unwrapped(value), isinstance(value, FactorValues) and _is_labels(value)
    if isinstance(inner, dict) or np.ndim(inner) != 1:
        return value
    column = read_column(inner, factor.text)
    if not declared and column.kind in ("date", "duration"):
        raise InputError(
            f"The formula takes {factor.text!r} as a number, but it holds {column.kind}s. Turn "
            f"them into a number of days first, or write C({factor.text}) to give each a level."
        )
    if column.gaps.any():
        raise InputError(
            f"The formula's {factor.text} is null (NaN or None) at row "
            f"{np.flatnonzero(variables.kept)[np.argmax(column.gaps)]} of table. Correct that row, "
            "or add the result to table as a column, whose gaps can be dropped."
        )
    if not declared and is_mixed(column):
        text = scalars.listing(dict.fromkeys(v for v in column.values if not scalars.is_real(v)))
        warn(
            f"{factor.text!r} mixes numbers with {text}, so each value becomes a category. Make "
            f"the column numeric, or write C({factor.text}) if that is what you mean."
        )
    series = as_series(column, None, exact=declared)
    if column.kind == "category":
        series = series.cat.remove_unused_categories()
    if isinstance(value, FactorValues):
        return FactorValues(series, metadata=value.__formulaic_metadata__)
    return series


def _last_row(value: Any) -> list[Any]:
    inner = _unwrapped(value)
    parts = inner.values() if isinstance(inner, dict) else [inner]
    return [entry for part in parts for entry in np.atleast_1d(np.asarray(part)[-1]).tolist()]


def uses_other_rows(
    factor: Factor, whole: Any, variables: Variables, context: Mapping[str, Any], state: Any
) -> bool:
    """Whether the last row, taken alone, gets other values than it got in the `whole` table.

    So it does under x − x.mean() or a running sum, and not under center(x), which remembers.
    """
    if factor.code in factor.columns or not set(factor.columns.values()) & set(variables.columns):
        return False
    columns = {name: column.rows([-1]) for name, column in variables.columns.items()}
    last = Variables(columns, variables.index[-1:], variables.kept)
    try:
        with warnings.catch_warnings(action="ignore"):
            alone = _last_row(_evaluated(factor, last, context, copy.deepcopy(state)))
        pairs = list(zip(alone, _last_row(whole), strict=True))
    except Exception:  # the formula's own code may not take a single row; that proves nothing
        return False
    return not all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12) if isinstance(a, float) else a == b
        for a, b in pairs
    )
