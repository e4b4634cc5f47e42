"""Make a factor's code do the arithmetic of real numbers, whatever types its values have.

In numpy True + True is True, integers wrap around, and exp of a boolean has three digits. So each
operation on booleans or integers is also done in float64, and keeps its own type only if it agrees.

So they keep their type as labels, as in C(cyl), and where only it will do, as in I(flags & 1). A
user's own function gets integer columns as float64, and booleans as they are.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


_AGREEMENT = 1e-9
"""Relative to the largest operand or result. A wrap-around is wrong by more than its own size."""


def _kind(value: Any) -> str:
    return "i" if isinstance(value, int) else getattr(getattr(value, "dtype", None), "kind", "O")


def _as_float(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value.astype(np.float64)


def widened(value: Any) -> Any:
    """Narrow integers, such as the years of some dates, as int64."""
    narrow = _kind(value) in "iu" and not isinstance(value, int) and value.dtype.itemsize < 8
    return value.astype(np.int64) if narrow else value


def on_reals(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """A function of some operands, which keeps their integer type only if float64 agrees."""
    whole = all(_kind(operand) in "biu" for operand in operands)
    if options or not whole:
        return function(*operands, **options)
    reals = [_as_float(operand) for operand in operands]
    real = function(*reals)
    if function in (operator.add, np.add):  # so that a sum's type does not depend on its rows
        operands = tuple(operand * 1 for operand in operands)
    with contextlib.suppress(TypeError, ValueError, OverflowError):  # such as True - False
        native = function(*map(widened, operands))
        size = functools.reduce(np.maximum, map(np.abs, [real, *reals]))
        if _kind(native) in "biu" and np.all(abs(_as_float(native) - real) <= _AGREEMENT * size):
            return native
    return real


def _elementwise(function: np.ufunc, *operands: Any, **options: Any) -> Any:
    """Guard a numpy function, which would take an extra operand as the place for its result."""
    if len(operands) > function.nin:
        raise TypeError(f"{function.__name__} takes {function.nin}, not {len(operands)}, values")
    return on_reals(function, *operands, **options)


def real_valued(function: Any) -> Any:
    """A numpy function of real numbers, made safe for booleans and integers; any other as it is."""
    if isinstance(function, np.ufunc) and "d" * function.nin + "->d" in function.types:
        return functools.partial(_elementwise, function)
    return function


HELPERS: dict[str, Any] = {
    "_widened_": widened,
    "_real_valued_": real_valued,
    **{f"_{kind.__name__}_": functools.partial(on_reals, f) for kind, f in _OPERATORS.items()},
}
"""The names that `compiled` adds to the code."""


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_{helper}_", ast.Load()), list(arguments), [])


class _Real(ast.NodeTransformer):
    def __init__(self) -> None:
        self.places = itertools.count()
        self.in_lambda = False

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        """A lambda may be called once for each group, so its calls cannot be known again."""
        outer = self.in_lambda
        self.in_lambda = True
        self.generic_visit(node)
        self.in_lambda = outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        arithmetical = type(node.op) in _OPERATORS
        return _call(type(node.op).__name__, node.left, node.right) if arithmetical else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call(type(node.op).__name__, node.operand) if type(node.op) in _OPERATORS else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        return _call("widened", node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not self.in_lambda:
            node.func = _call("recall", node.func, ast.Constant(next(self.places)))
        node.func = _call("real_valued", node.func)
        return node


@functools.lru_cache(256)
def compiled(code: str) -> CodeType:
    """A factor's code, with its operations passed through `HELPERS`.

    Each function that it calls passes through `_recall_(function, place)`, which its scope needs.
    """
    tree = _Real().visit(ast.parse(code, mode="eval"))
    return compile(ast.unparse(tree), "<formula>", "eval")
