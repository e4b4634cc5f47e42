"""Lags in a formula's code, which are taken from the whole table before any row is dropped.

Each lagged column counts as a column of its own, with gaps in its first rows. So lag(log(x) * z, 2)
is evaluated as log(x₋₂) * z₋₂, and those rows are dropped or refused like any others with a gap.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blm_fn.inputs.columns import Column

_FILLS_GAPS = re.compile(
    r"\b(fillna|[bf]fill|(is|not)(na|null)|isnan|isfinite|nan_to_num|interpolate|fm(ax|in)"
    r"|combine_first|groupby|rolling|expanding|ewm|cum(sum|prod|max|min))\b"
)
"""Code with one of these fills its own gaps, or needs its rows in place, so it runs as it is."""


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


def _steps(arguments: list[ast.expr], options: list[ast.keyword]) -> int | None:
    """The number of rows that a call shifts by, if it is written out and nothing else is asked."""
    if any(option.arg not in ("k", "offset", "periods") for option in options):
        return None
    match [*arguments, *(option.value for option in options)]:
        case []:
            return 1
        case [ast.Constant(value=int(steps))]:
            return steps
        case [ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(steps)))]:
            return -steps
    return None


class _Lagged(ast.NodeTransformer):
    def __init__(self, shifted: Callable[[ast.expr, int], ast.expr | None], is_ours: bool) -> None:
        self.shifted = shifted
        self.is_ours = is_ours

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(func=ast.Name(id="lag"), args=[inner, *arguments]) if self.is_ours:
                is_difference = False
            case ast.Call(func=ast.Attribute(value=inner, attr="shift" | "diff" as method)) if (
                not isinstance(inner, ast.Name) or inner.id not in ("np", "pd")
            ):
                arguments = node.args
                is_difference = method == "diff"
            case _:
                return node
        steps = _steps(arguments, node.keywords)
        if steps is None or (earlier := self.shifted(inner, steps)) is None:
            return node
        return ast.BinOp(inner, ast.Sub(), earlier) if is_difference else earlier


def with_lagged_columns(
    tree: ast.expr, shifted: Callable[[ast.expr, int], ast.expr | None], *, is_ours: bool
) -> ast.expr:
    """Some code, with lag(x, k), x.shift(k) and x.diff(k) in terms of lagged columns.

    `shifted` gives an expression in its columns' earlier values, or None if it cannot. `is_ours`
    is false if the user has a function called lag.
    """
    if _FILLS_GAPS.search(ast.unparse(tree)):
        return tree
    lagged: ast.expr = _Lagged(shifted, is_ours).visit(tree)
    return lagged
