"""The terms that are not products of factors: s(…) and offset(…)."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

from blm_fn.errors import InputError
from blm_fn.formula.language.factors import TermFactor, part_of
from blm_fn.formula.language.functions import FUNCTIONS
from blm_fn.inputs import scalars

_KNOTS = {1: 30, 2: 100}
"""By the number of a smooth's variables."""

MOST_KNOTS = 1000


class Smooth(NamedTuple):
    """s(x), s(x, z) or s(x, period=12), perhaps `by` a factor or a number."""

    text: str
    places: tuple[TermFactor, ...]
    by: TermFactor | None
    k: int
    period: float | None
    isotropic: bool  # whether a surface's variables share a unit, as east and north do


def call_of(factor: TermFactor, name: str, context: Mapping[str, Any]) -> ast.Call | None:
    """The call that a factor is, if it is one of this name and the user has no such function."""
    node = ast.parse(factor.code, mode="eval").body
    is_ours = isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
    return (
        node if is_ours and isinstance(node, ast.Call) and not callable(context.get(name)) else None
    )


def _constant(node: ast.expr, factor: TermFactor, context: Mapping[str, Any]) -> Any:
    if part_of(node, context).columns:
        raise InputError(
            f"In {factor.text}, k, period and isotropic must be constants, not columns."
        )
    return eval(ast.unparse(node), {**FUNCTIONS, **context})  # a formula is code


def read_smooth(factor: TermFactor, call: ast.Call, context: Mapping[str, Any]) -> Smooth:
    """The smooth that a call of s stands for."""
    options = {str(option.arg): option.value for option in call.keywords}
    if len(call.args) not in _KNOTS or not {"by", "k", "period", "isotropic"}.issuperset(options):
        raise InputError(
            "s takes one or two variables, and then isotropic=, by=, period= and k=; got "
            f"{factor.text}."
        )
    k = _KNOTS[len(call.args)]
    if "k" in options:
        least = 2 + len(call.args)
        given = _constant(options["k"], factor, context)
        k = scalars.count(given, f"k in {factor.text}", at_least=least, at_most=MOST_KNOTS)
    period = None
    if "period" in options:
        if len(call.args) > 1:
            raise InputError(f"Only a smooth of one variable can have a period; got {factor.text}.")
        given = _constant(options["period"], factor, context)
        period = scalars.number(given, f"period in {factor.text}", above=0)
    isotropic = False
    if "isotropic" in options:
        given = _constant(options["isotropic"], factor, context)
        isotropic = scalars.flag(given, f"isotropic in {factor.text}")
    places = tuple(part_of(argument, context).as_place() for argument in call.args)
    if not all(place.columns for place in places):
        raise InputError(f"The variables of {factor.text} must be columns. For its size, write k=.")
    by = part_of(options["by"], context) if "by" in options else None
    return Smooth(factor.text, places, by, k, period, isotropic)


def read_offset(factor: TermFactor, call: ast.Call, context: Mapping[str, Any]) -> TermFactor:
    """What a call of offset adds to the mean."""
    if len(call.args) != 1 or call.keywords:
        raise InputError(f"offset takes one column or expression; got {factor.text}.")
    return part_of(call.args[0], context)
