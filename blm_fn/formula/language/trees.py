"""From a factor's Python code to an `Expression`, if the closed list of operations covers it."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from blm_fn.errors import InputError
from blm_fn.formula.language.arithmetic import HELPERS, compiled
from blm_fn.formula.language.expressions import CALLED, DEEPEST, NAMED, Expression, applied, leaf
from blm_fn.formula.language.functions import FUNCTIONS
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.memory import Recall

_OPERATOR_NAMES: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.USub: "minus",
    ast.UAdd: "plus",
    ast.Invert: "~",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as x or np.log; None for any other code."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=owner, attr=attribute) if head := dotted_name(owner):
            return f"{head}.{attribute}"
    return None


def _name_among(named: Mapping[str, Any], value: Any) -> str | None:
    return next((name for name, each in named.items() if each is value), None)


def _constant(value: Any) -> Any:
    """A value as a leaf holds it: in Python's or pandas's own types, with tuples for lists."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return _constant(value.item())
    if isinstance(value, list | tuple | range | np.ndarray):
        return tuple(map(_constant, value))
    if isinstance(value, set | frozenset):
        return tuple(sorted(map(_constant, value), key=repr))
    return value


class _Builder:
    """Each method raises `InputError` for code that is outside the list."""

    def __init__(self, column_of: Callable[[str], Lag | None], context: Mapping[str, Any]) -> None:
        self.column_of = column_of
        self.context = context

    def _function(self, node: ast.expr) -> str | None:
        """The listed function that a name such as np.log stands for."""
        head, *attributes = (dotted_name(node) or "").split(".")
        found = self.context.get(head, FUNCTIONS.get(head, vars(builtins).get(head)))
        for attribute in attributes:
            found = getattr(found, attribute, None)
        return next((name for name, each in CALLED.items() if each.function is found), None)

    def _has_column(self, node: ast.expr) -> bool:
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        return any(map(self.column_of, names))

    def _leaf(self, node: ast.expr) -> Expression:
        """Code without a column is worked out now, so that no tree needs the context."""
        scope = {**FUNCTIONS, **self.context, **HELPERS, "_recall_": Recall({}, "", {})}
        try:
            value = eval(compiled(ast.unparse(node)), scope)  # a formula is code
        except Exception as error:  # running the factor's code will report it
            raise InputError(str(error)) from None
        if name := _name_among(NAMED, value):
            return leaf("name", name)
        if isinstance(value, dict):
            return leaf("mapping", _constant(list(value.items())))
        return leaf("constant", _constant(value))

    def _call(self, name: str, owner: list[ast.expr], node: ast.Call, depth: int) -> Expression:
        arguments = tuple(self.tree(each, depth) for each in (*owner, *node.args))
        options = tuple((str(each.arg), self.tree(each.value, depth)) for each in node.keywords)
        return applied(name, arguments, options)

    def tree(self, node: ast.expr, depth: int = 0) -> Expression:
        if (depth := depth + 1) > DEEPEST:
            raise InputError("The code is nested too deeply.")
        match node:
            case ast.Call(func=callee) if (name := self._function(callee)) and (
                name in NAMED or self._has_column(node)
            ):
                return self._call(name, [], node, depth)
            case ast.Constant(value=value):
                return leaf("constant", _constant(value))
            case ast.Name(id=alias) if column := self.column_of(alias):
                return Expression("column", value=column)
            case _ if not self._has_column(node):
                return self._leaf(node)
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                operands = self.tree(left, depth), self.tree(right, depth)
                return applied(_OPERATOR_NAMES.get(type(sign), ""), operands)
            case ast.UnaryOp(op=unary, operand=operand):
                return applied(_OPERATOR_NAMES.get(type(unary), ""), (self.tree(operand, depth),))
            case ast.Call(func=ast.Attribute() as method):
                owner, path = _path(method)
                return self._call(f"{path}()", [owner], node, depth)
            case ast.Attribute():
                owner, path = _path(node)
                return applied(path, (self.tree(owner, depth),))
        raise InputError("The code is of a kind that has no tree.")


def _path(node: ast.Attribute) -> tuple[ast.expr, str]:
    """The x and the ".dt.year" of x.dt.year."""
    match node.value:
        case ast.Attribute(value=owner, attr="dt" | "str" as accessor):
            return owner, f".{accessor}.{node.attr}"
    return node.value, f".{node.attr}"


def expression_of(
    node: ast.expr, column_of: Callable[[str], Lag | None], context: Mapping[str, Any]
) -> Expression | None:
    """The tree of some code, given the column that each name stands for; or None if it has none."""
    try:
        tree = _Builder(column_of, context).tree(node)
    except InputError:
        return None
    return None if tree.is_collection or tree.operation == "name" else tree
