"""A factor of a formula as Python code, and the columns that it uses.

In that code every column has an alias, made of its name in hexadecimal. So a column's name may be
any text, and cannot hide a function or share a transform's learnt state with another.
"""

from __future__ import annotations

import ast
import functools
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from blm_fn.errors import InputError, warn
from blm_fn.formula.language.expressions import Expression
from blm_fn.formula.language.functions import FUNCTIONS, advice_for
from blm_fn.formula.language.lags import Lag, Lagging
from blm_fn.formula.language.tokens import STRING
from blm_fn.formula.language.trees import dotted_name, expression_of

_PREFIX = "_blm_fn_column_"
_ALIAS = re.compile(rf"\b{_PREFIX}((?:[0-9a-f]{{2}})*)_(?:(lag|lead)(\d+)_)?\b")
_LEXEME = re.compile(rf"`(?P<ticked>[^`]*)`|{STRING}|(?<![\w.])(?P<word>(?:as\.)?[^\W\d]\w*)")
_OF_EXPRESSIONS = frozenset(
    ("and", "else", "for", "if", "in", "is", "lambda", "not", "or", "False", "None", "True")
)
"""Keywords that keep their meaning in code. A column with such a name needs backticks."""

AS_CATEGORIES = ("C", "factor", "as_factor")


class Scope(NamedTuple):
    """What a formula's names can stand for."""

    columns: Collection[str]
    context: Mapping[str, Any]


class TermFactor(NamedTuple):
    """A column or a piece of code, of which terms are products."""

    text: str  # as the design's columns are named
    code: str  # which is run only if there is no `tree`, and otherwise only tells factors apart
    columns: dict[str, str]  # {alias in the code: name in the table or the context}
    tree: Expression | None  # None for code outside the closed list of operations
    column: str | None = None  # the name, if the factor is just g or C(g)
    is_place: bool = False  # of a smooth, which takes dates as days

    def as_place(self) -> TermFactor:
        """This factor as a smooth's argument.

        It gets other code, since its values may differ from those of the same factor in a term.
        """
        return self._replace(code=f"({self.code})", is_place=True)

    @property
    def lags(self) -> dict[str, Lag]:
        """The lagged columns that this factor uses, by name."""
        lags = self.tree.columns() if self.tree else map(_lag, _ALIAS.finditer(self.code))
        return {lag.name: lag for lag in lags if lag.steps}

    @property
    def is_name(self) -> bool:
        return self.tree is not None and self.tree.operation == "column"

    @property
    def label(self) -> str:
        """The text, in a form that cannot be taken for an interaction."""
        return f"`{self.text}`" if self.is_name and ":" in self.text else self.text


def _alias(name: str, steps: int = 0) -> str:
    lag = f"{'lag' if steps > 0 else 'lead'}{abs(steps)}_" * (steps != 0)
    return f"{_PREFIX}{name.encode('utf-8', 'surrogatepass').hex()}_{lag}"


def _lag(alias: re.Match[str]) -> Lag:
    steps = int(alias[3] or 0)
    column = bytes.fromhex(alias[1]).decode("utf-8", "surrogatepass")
    return Lag(column, -steps if alias[2] == "lead" else steps)


def _name(alias: re.Match[str]) -> str:
    return _lag(alias).name


def _as_written(alias: re.Match[str]) -> str:
    name, steps = _lag(alias)
    if keyword.iskeyword(name):
        name = f"Q({name!r})"
    elif not name.isidentifier():
        name = f"`{name}`"
    return Lag(name, steps).name


def _shifted(node: ast.expr, steps: int, scope: Scope) -> ast.expr | None:
    """Some code in its columns' earlier values; None if it has a vector that is no column."""

    def earlier(alias: re.Match[str]) -> str:
        column, before = _lag(alias)
        return _alias(column, before + steps)

    code = ast.unparse(node)
    names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    columns = {_lag(alias).column for alias in _ALIAS.finditer(code)}
    has_vector = any(np.ndim(scope.context[name]) for name in names & scope.context.keys())
    if has_vector or not columns or not columns.issubset(scope.columns):
        return None
    return ast.parse(_ALIAS.sub(earlier, code), mode="eval").body


def _parsable(source: str, scope: Scope) -> str:
    """Aliases for the names that Python would refuse or respell, such as `a b`, yield or µg."""

    def replaced(match: re.Match[str]) -> str:
        if match["ticked"] is not None:
            return f" {_alias(match['ticked'])} "
        if (word := match["word"]) == "as.factor":
            return "as_factor"
        if word in scope.columns and word not in _OF_EXPRESSIONS:
            awkward = keyword.iskeyword(word) or unicodedata.normalize("NFKC", word) != word
            return _alias(word) if awkward else word
        return match[0]

    return _LEXEME.sub(replaced, source).strip()


def _starts_with_number(node: ast.AST) -> bool:
    """Whether some code starts with a number. In x^2 + w, Python's right side is all of 2 + w."""
    match node:
        case ast.BinOp(left=first) | ast.UnaryOp(operand=first):
            return _starts_with_number(first)
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def _has_bare_logic(node: ast.Compare) -> bool:
    """Whether a side of a comparison is a & b or a | b, without brackets of its own."""
    sides = [node.left, *node.comparators]
    if node.col_offset != node.left.col_offset:
        sides.pop(0)
    if node.end_col_offset != node.comparators[-1].end_col_offset:
        sides.pop()
    return any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides)


class _Columns(ast.NodeTransformer):
    """Give each use of a column its alias. A name that is called is a function, never a column."""

    def __init__(self, tree: ast.AST, scope: Scope) -> None:
        nodes = list(ast.walk(tree))
        arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
        loops = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.columns = set(scope.columns) - arguments - loops
        self.known = {**FUNCTIONS, **scope.context}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(_alias(node.id), ast.Load()) if node.id in self.columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (name := dotted_name(node)) in self.columns:  # as R writes them: Solar.R
            return ast.Name(_alias(name), ast.Load())
        return self._with_owner(node)

    def _with_owner(self, node: ast.Attribute) -> ast.expr:
        owner = self.known.get(dotted_name(node.value) or "")
        if not (isinstance(owner, ModuleType | type) and node.attr in dir(owner)):  # np.log
            node.value = self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(_alias(name), ast.Load())
            case ast.Call(func=ast.Attribute() as method):
                node.func = self._with_owner(method)
            case ast.Call(func=function) if not isinstance(function, ast.Name):
                node.func = self.visit(function)
        takes_contrasts = dotted_name(node.func) in AS_CATEGORIES
        for place, argument in enumerate(node.args):
            if not (takes_contrasts and place == 1 and dotted_name(argument) in self.known):
                node.args[place] = self.visit(argument)
        for option in node.keywords:
            if not (option.arg == "contrasts" and dotted_name(option.value) in self.known):
                option.value = self.visit(option.value)
        return node


def name_factor(name: str) -> TermFactor:
    """The factor that is a column, or else an entry of the context."""
    tree = Expression("column", value=Lag(name, 0))
    return TermFactor(name, _alias(name), {_alias(name): name}, tree, name)


def _sole_column(node: ast.expr) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=function), args=[inner], keywords=[]):
            return _sole_column(inner) if function in AS_CATEGORIES else None
        case ast.Name(id=name) if alias := _ALIAS.fullmatch(name):
            return None if _lag(alias).steps else _name(alias)
    return None


def _column_of(name: str) -> Lag | None:
    alias = _ALIAS.fullmatch(name)
    return _lag(alias) if alias else None


def _factor(text: str, node: ast.expr, context: Mapping[str, Any]) -> TermFactor:
    code = ast.unparse(node)
    columns = {alias[0]: _name(alias) for alias in _ALIAS.finditer(code)}
    tree = expression_of(node, _column_of, context)
    return TermFactor(text, code, columns, tree, _sole_column(node))


def part_of(node: ast.expr, context: Mapping[str, Any]) -> TermFactor:
    """The factor that some part of another's code is."""
    code = ast.unparse(node)
    if (column := _column_of(code)) and not column.steps:
        return name_factor(column.column)
    return _factor(_ALIAS.sub(_as_written, code), node, context)


def factor_of_tree(text: str, code: str, tree: Expression) -> TermFactor:
    """The factor that a file describes."""
    inner = tree.arguments[0] if tree.operation == "C" and tree.arguments else tree
    column = inner.value.name if inner.operation == "column" else None
    columns = {_alias(*each): each.name for each in tree.columns()}
    return TermFactor(text, code, columns, tree, column)


def caret_advice(text: str) -> str:
    """What to say of code that has ^ for a power."""
    return f"In the formula's {text!r}, ^ is Python's exclusive or. For a power, write **."


def code_factor(source: str, scope: Scope) -> TermFactor:
    """The factor that some code computes."""
    try:
        tree = ast.parse(_parsable(source, scope), mode="eval")
    except SyntaxError as error:
        raise InputError(
            f"The formula's {source!r} is not Python code ({error.msg}). "
            + (advice_for(source) or "Put a name with spaces or signs in backticks.")
        ) from None
    text = _ALIAS.sub(_as_written, ast.unparse(tree))
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor(), right=right) if _starts_with_number(right):
                warn(caret_advice(text))
            case ast.Compare() if _has_bare_logic(node):
                warn(
                    f"In the formula's {source!r}, & or | is done before the comparison, unlike in "
                    "R. Put each comparison in brackets, as in (a > 1) & (b == 2)."
                )
    tree = _Columns(tree, scope).visit(tree)
    tree.body = Lagging(functools.partial(_shifted, scope=scope), scope.context).rewritten(
        tree.body
    )
    return _factor(text, tree.body, scope.context)
