"""Lags in a formula's code, which are taken from the whole table before any row is dropped.

Each lagged column counts as a column of its own, with gaps in its first rows. So lag(log(x) * z, 2)
is evaluated as log(x₋₂) * z₋₂, and those rows are dropped or refused like any others with a gap.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn.inputs.columns import Column

_PASS_GAPS_ON = frozenset(
    """
    I C factor as_factor s offset center scale standardize poly bs cr cs cc pmin pmax abs log log2
    log10 log1p exp exp2 exp10 expm1 sqrt square power sin cos tan tanh asin acos atan sign floor
    ceil ceiling minimum maximum
    """.split()  # noqa: SIM905
)
"""The functions, ours or numpy's, that give a gap for a gap. Other code may fill a lag's gaps, as
lag(x).fillna(0) and g != lag(g) do, so it is run as it is written."""


class Lag(NamedTuple):
    """The value that a column had some `steps` rows earlier; or later, if they are negative."""

    column: str
    steps: int

    @property
    def name(self) -> str:
        if self.steps == 0:
            return self.column
        return f"lag({self.column})" if self.steps == 1 else f"lag({self.column}, {self.steps})"

    def of(self, column: Column) -> Column:
        """The lagged column, from all the rows of the table."""
        sources = np.arange(len(column.gaps)) - self.steps
        outside = (sources < 0) | (sources >= len(sources))
        shifted = column.rows(np.where(outside, 0, sources))
        return shifted._replace(gaps=shifted.gaps | outside)


class Lagging:
    """Rewrites lag(x, k), x.shift(k) and x.diff(k) in terms of lagged columns.

    `shifted` gives an expression in its columns' earlier values, or None if it cannot.
    """

    def __init__(
        self, shifted: Callable[[ast.expr, int], ast.expr | None], context: Mapping[str, Any]
    ) -> None:
        self.shifted = shifted
        self.context = context

    def _steps(self, arguments: list[ast.expr], options: list[ast.keyword]) -> int | None:
        """The number of rows that a call shifts by, if it is a constant and all that is asked."""
        if any(option.arg not in ("k", "offset", "periods") for option in options):
            return None
        match [*arguments, *(option.value for option in options)]:
            case []:
                return 1
            case [ast.Constant(value=int(steps))]:
                return steps
            case [ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(steps)))]:
                return -steps
            case [ast.Name(id=name)] if isinstance(self.context.get(name), int | np.integer):
                return int(self.context[name])
        return None

    def _passes_gaps_on(self, node: ast.AST) -> bool:
        match node:
            case ast.Call(func=ast.Name(id=name)):
                return name in _PASS_GAPS_ON and not callable(self.context.get(name))
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
                return name in _PASS_GAPS_ON
        return isinstance(node, ast.BinOp | ast.UnaryOp)

    def _lag(self, call: ast.Call, inner: ast.expr, arguments: list[ast.expr]) -> ast.expr | None:
        inner = self.rewritten(inner)
        calls = (node for node in ast.walk(inner) if isinstance(node, ast.Call))
        steps = self._steps(arguments, call.keywords)
        if steps is None or not all(map(self._passes_gaps_on, calls)):
            return None
        return self.shifted(inner, steps)

    def rewritten(self, node: ast.expr) -> ast.expr:
        """Some code, with its lags as columns wherever their gaps would reach the result."""
        match node:
            case ast.Call(func=ast.Name(id="lag"), args=[inner, *arguments]):
                is_the_users = callable(self.context.get("lag"))
                return node if is_the_users else self._lag(node, inner, arguments) or node
            case ast.Call(func=ast.Attribute(value=inner, attr="shift")):
                return self._lag(node, inner, node.args) or node
            case ast.Call(func=ast.Attribute(value=inner, attr="diff")):
                earlier = self._lag(node, inner, node.args)
                return (
                    node
                    if earlier is None
                    else ast.BinOp(self.rewritten(inner), ast.Sub(), earlier)
                )
            case ast.BinOp(left=left, op=op, right=right):
                return ast.BinOp(self.rewritten(left), op, self.rewritten(right))
            case ast.UnaryOp(op=op, operand=operand):
                return ast.UnaryOp(op, self.rewritten(operand))
            case ast.Call() if self._passes_gaps_on(node):
                options = [ast.keyword(o.arg, self.rewritten(o.value)) for o in node.keywords]
                return ast.Call(node.func, list(map(self.rewritten, node.args)), options)
        return node
