"""What a formula's code takes each column for, which decides the flaws to look for in its text."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from blm_fn.formula.language.factors import AS_CATEGORIES, TermFactor
from blm_fn.formula.language.functions import FUNCTIONS
from blm_fn.formula.language.trees import dotted_name
from blm_fn.inputs.variates import Role


def _role_under(parent: ast.AST, context: Mapping[str, Any]) -> Role | None:
    """The role of a column that stands directly in some code; None if that code reads its text."""
    match parent:
        case ast.Compare(ops=[ast.Eq() | ast.NotEq()]) | ast.Attribute(attr="isin"):
            return "labels"
        case ast.Call(func=callee):
            name = dotted_name(callee) or ""
            if name in AS_CATEGORIES:
                return "labels"
            return (
                "either" if name in FUNCTIONS and name not in context and name != "hashed" else None
            )
        case ast.Expression() | ast.BinOp() | ast.UnaryOp() | ast.Compare():
            return "either"
    return None


def column_roles(
    factors: Iterable[TermFactor], context: Mapping[str, Any]
) -> Iterator[tuple[str, Role]]:
    """Each use of a column as it is. Code such as x.str.strip() or pd.to_numeric(x) is not one."""
    for factor in factors:
        for parent in ast.walk(ast.parse(factor.code, mode="eval")):
            for node in ast.iter_child_nodes(parent):
                is_column = isinstance(node, ast.Name) and node.id in factor.columns
                if is_column and (role := _role_under(parent, context)):
                    yield factor.columns[ast.unparse(node)], role
