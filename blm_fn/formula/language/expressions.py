"""A factor as a tree over a closed list of operations, and the interpreter of such trees.

Fitting and a loaded fit both use this interpreter, so they cannot disagree. It finds each operation
in the tables below, and never looks up a module or an attribute by a name that a tree holds.
"""

from __future__ import annotations

import datetime
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts

from blm_fn._record import brief
from blm_fn.errors import InputError
from blm_fn.formula.language.arithmetic import on_reals, real_valued, widened
from blm_fn.formula.language.functions import FUNCTIONS
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.memory import Recall
from blm_fn.inputs.scalars import MAX_COLUMNS

DEEPEST = 100
"""The deepest nesting that a tree may have."""

_MOST_OPERANDS = 100

_LARGEST = {
    **dict.fromkeys(("degree", "ndigits", "decimals", "precision"), 100),
    **dict.fromkeys(("df", "bins", "q"), MAX_COLUMNS),
}
"""The options that say how much work to do, with the largest size of each."""

_ROW_WISE = ("a_min", "a_max", "lower", "upper", "left", "right", "base", "cond", "other")
"""The options that may have a value for each row."""

_LISTS = "arg bins constraints contrasts edges knots labels levels names q scores test_elements"
_TAKE_LISTS = (*_LISTS.split(), "pat", "to_replace", "value", "values")


class Expression(NamedTuple):
    """One of the `OPERATIONS` on some arguments; or a leaf, which has a `value`.

    column      a `Lag`, which has 0 steps for the column itself
    constant    None, a number, a text, a date, a duration, or a tuple of constants
    mapping     a tuple of pairs of constants
    name        a key of `NAMED`
    """

    operation: str
    arguments: tuple[Expression, ...] = ()
    options: tuple[tuple[str, Expression], ...] = ()
    value: Any = None

    def nodes(self) -> Iterator[Expression]:
        """This expression, and all those within it."""
        yield self
        for inner in (*self.arguments, *dict(self.options).values()):
            yield from inner.nodes()

    def columns(self) -> list[Lag]:
        """The columns that it reads."""
        return list(
            dict.fromkeys(each.value for each in self.nodes() if each.operation == "column")
        )

    def named_options(self) -> dict[str, Expression]:
        """Its options by name, whether they were given by name or by position."""
        operation = OPERATIONS[self.operation]
        by_position = self.arguments[operation.operands :]
        return dict([*zip(operation.options.split(), by_position, strict=False), *self.options])

    def _step_pools(self) -> bool:
        options = self.named_options()
        if any(each.columns() for name, each in options.items() if name not in _ROW_WISE):
            return True
        if self.operation == "pd.to_datetime":  # which otherwise follows the first row's format
            return not {"format", "unit"} & set(options)
        if options.get("labels") == Expression("constant", value=False):  # bins are not remembered
            return not ("bins" in options and options["bins"].is_collection)
        return OPERATIONS[self.operation].pools

    def pools(self) -> bool:
        """Whether a row's value may depend on the other rows. What is remembered does not count."""
        return any(node._step_pools() for node in self.nodes() if node.operation in OPERATIONS)

    @property
    def is_collection(self) -> bool:
        """Whether it is a list or a dict, which may be an option but has no value for each row."""
        return self.operation in ("constant", "mapping") and type(self.value) is tuple


class Operation(NamedTuple):
    """A function of some `operands`, which have a value for each row, and then some `options`."""

    function: Callable[..., Any]
    operands: int = 1
    options: str = ""  # their names in order, with spaces between
    pools: bool = False


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    """A product, power or remainder that refuses text, which Python would repeat or format."""

    def checked(*operands: Any) -> Any:
        for each in operands:
            if (
                isinstance(each, str)
                or getattr(getattr(each, "dtype", None), "kind", "f") in "OUST"
            ):
                raise TypeError("this arithmetic needs numbers, and not text or categories")
        return function(*operands)

    return checked


def _operator(function: Callable[..., Any], operands: int = 2) -> Operation:
    return Operation(functools.partial(on_reals, function), operands)


def _method(name: str, options: str = "") -> Operation:
    """A method of a pandas series, or of its `dt` or `str`."""
    find = operator.attrgetter(name)
    return Operation(lambda x, *given, **named: find(x)(*given, **named), options=options)


def _part(name: str) -> Operation:
    find = operator.attrgetter(name)
    return Operation(lambda x: widened(find(x)))


_OPERATORS = {
    "+": _operator(operator.add),
    "-": _operator(operator.sub),
    "/": _operator(operator.truediv),
    "//": _operator(operator.floordiv),
    "*": Operation(_numeric(_operator(operator.mul).function), 2),
    "%": Operation(_numeric(_operator(operator.mod).function), 2),
    "**": Operation(_numeric(_operator(operator.pow).function), 2),
    "minus": _operator(operator.neg, 1),
    "plus": _operator(operator.pos, 1),
    "~": Operation(operator.invert),
    "&": Operation(operator.and_, 2),
    "|": Operation(operator.or_, 2),
    "^": Operation(operator.xor, 2),
    "==": Operation(operator.eq, 2),
    "!=": Operation(operator.ne, 2),
    "<": Operation(operator.lt, 2),
    "<=": Operation(operator.le, 2),
    ">": Operation(operator.gt, 2),
    ">=": Operation(operator.ge, 2),
}

_ELEMENTWISE = """
    absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and bitwise_or
    bitwise_xor cbrt ceil copysign cos cosh deg2rad degrees divide equal exp exp2 expm1 fabs
    float_power floor floor_divide fmax fmin fmod greater greater_equal heaviside hypot invert
    isfinite isinf isnan less less_equal log log10 log1p log2 logaddexp logaddexp2 logical_and
    logical_not logical_or logical_xor maximum minimum multiply negative not_equal positive power
    rad2deg radians reciprocal remainder rint sign signbit sin sinh sqrt square subtract tan tanh
    trunc
"""

_SPLINE_BOUNDS = "lower_bound upper_bound"
_CUBIC = f"df knots {_SPLINE_BOUNDS} constraints cyclic extrapolation"

CALLED = {
    **{
        f"np.{name}": Operation(getattr(np, name), getattr(np, name).nin)
        for name in _ELEMENTWISE.split()
    },
    "np.where": Operation(np.where, 3),
    "np.clip": Operation(np.clip, options="a_min a_max"),
    "np.round": Operation(np.round, options="decimals"),
    "np.sinc": Operation(np.sinc),
    "np.isin": Operation(np.isin, options="test_elements"),
    "np.digitize": Operation(np.digitize, options="edges right"),
    "abs": Operation(abs),
    "round": Operation(round, options="ndigits"),
    "I": Operation(FUNCTIONS["I"]),
    "log": Operation(FUNCTIONS["log"], options="base"),
    "exp10": Operation(FUNCTIONS["exp10"]),
    "pmin": Operation(FUNCTIONS["pmin"], _MOST_OPERANDS),
    "pmax": Operation(FUNCTIONS["pmax"], _MOST_OPERANDS),
    **{name: Operation(FUNCTIONS[name], pools=True) for name in ("mean", "median", "sd", "var")},
    "C": Operation(FUNCTIONS["C"], options="contrasts levels spans_intercept"),
    "center": Operation(FUNCTIONS["center"]),
    "scale": Operation(FUNCTIONS["scale"], options="center scale ddof"),
    "standardize": Operation(FUNCTIONS["standardize"], options="center rescale ddof"),
    "poly": Operation(FUNCTIONS["poly"], options="degree raw"),
    "bs": Operation(
        FUNCTIONS["bs"], options=f"df knots degree include_intercept {_SPLINE_BOUNDS} extrapolation"
    ),
    "cr": Operation(FUNCTIONS["cr"], options=_CUBIC),
    "cc": Operation(FUNCTIONS["cc"], options=_CUBIC),
    "pd.cut": Operation(
        pd.cut, options="bins right labels include_lowest precision duplicates ordered"
    ),
    "pd.qcut": Operation(pd.qcut, options="q labels precision duplicates"),
    "pd.to_numeric": Operation(pd.to_numeric, options="errors"),
    "pd.to_datetime": Operation(
        pd.to_datetime, options="errors dayfirst yearfirst utc format unit"
    ),
    "Treatment": Operation(FUNCTIONS["Treatment"], 0, "reference"),
    "contr.treatment": Operation(contrasts.TreatmentContrasts, 0, "base"),
    "contr.SAS": Operation(contrasts.SASContrasts, 0, "base"),
    "contr.sum": Operation(contrasts.SumContrasts, 0),
    "contr.helmert": Operation(contrasts.HelmertContrasts, 0, "reverse scale"),
    "contr.diff": Operation(contrasts.DiffContrasts, 0, "backward"),
    "contr.poly": Operation(contrasts.PolyContrasts, 0, "scores"),
    "contr.custom": Operation(contrasts.CustomContrasts, 0, "contrasts names"),
}
"""The functions that code can call, under any name that it has for them."""

_PARTS = """
    dt.year dt.quarter dt.month dt.day dt.hour dt.minute dt.second dt.microsecond dt.date
    dt.day_of_week dt.day_of_year dt.days_in_month
    dt.is_month_start dt.is_month_end dt.is_quarter_start dt.is_quarter_end dt.is_year_start
    dt.is_year_end dt.is_leap_year dt.days dt.seconds dt.start_time week
"""

_OLD_PARTS = {
    "dt.dayofweek": "dt.day_of_week",
    "dt.weekday": "dt.day_of_week",
    "dt.dayofyear": "dt.day_of_year",
}
"""Names that pandas is retiring, which a saved fit must outlive."""

_METHODS = {
    **dict.fromkeys(("abs", "isna", "notna", "str.lower", "str.upper", "str.title", "str.len"), ""),
    **dict.fromkeys(("dt.total_seconds", "dt.day_name", "dt.month_name"), ""),
    **dict.fromkeys(("dt.normalize", "dt.isocalendar"), ""),
    "astype": "dtype",
    "between": "left right inclusive",
    "clip": "lower upper",
    "dt.floor": "freq",
    "dt.to_period": "freq",
    "isin": "values",
    "map": "arg",
    "replace": "to_replace value",
    "round": "decimals",
    "str.strip": "to_strip",
    "str.startswith": "pat",
    "str.endswith": "pat",
    "where": "cond other",
}

OPERATIONS: dict[str, Operation] = {
    **_OPERATORS,
    **CALLED,
    **{f".{name}": _part(name) for name in _PARTS.split()},
    **{f".{old}": _part(name) for old, name in _OLD_PARTS.items()},
    **{f".{name}()": _method(name, options) for name, options in _METHODS.items()},
    **{f".{name}()": _method(name)._replace(pools=True) for name in ("mean", "std", "min", "max")},
}

NAMED: dict[str, Any] = {
    **{name: each.function for name, each in CALLED.items() if not each.operands},
    **{kind.__name__: kind for kind in (bool, int, float, str)},
}
"""What an option may name without calling it, as in C(g, Sum) and x.astype(float)."""

_TYPES = ("bool", "int", "int64", "float", "float64", "str", "category")
"""What `astype` may be asked for in text."""


def _is_allowed(name: str, option: Expression) -> bool:
    if name == "dtype":
        return option.operation == "name" or option.value in _TYPES
    if name in _LARGEST:
        is_a_count = isinstance(option.value, int | float)
        return option.operation == "constant" and not (
            is_a_count and abs(option.value) > _LARGEST[name]
        )
    return name in _TAKE_LISTS or not option.is_collection


def applied(
    name: str, arguments: tuple[Expression, ...], options: tuple[tuple[str, Expression], ...] = ()
) -> Expression:
    """An operation on some arguments. Anything outside the closed list is refused."""
    if (operation := OPERATIONS.get(name)) is None:
        raise InputError(f"{brief(name)} is an unknown operation.")
    expression = Expression(name, arguments, options)
    operands = arguments[: operation.operands]
    known = operation.options.split()
    if len(arguments) > operation.operands + len(known):
        raise InputError(f"{name} has too many arguments.")
    if any(each.is_collection or each.operation == "name" for each in operands):
        raise InputError(f"{name} takes columns and single values, and not a list.")
    for option, value in expression.named_options().items():
        if option not in known or not _is_allowed(option, value):
            raise InputError(f"{name} cannot take this {brief(option)}.")
    return expression


def _is_constant(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return isinstance(value, datetime.date | datetime.timedelta | bool | int | float | str | None)


def leaf(kind: str, value: Any) -> Expression:
    """A "constant", a "mapping" or a "name". Refuses a value that such a leaf cannot hold."""
    is_valid = _is_constant(value)
    if kind == "name":
        is_valid = is_valid and value in NAMED
    elif kind == "mapping":
        is_valid = is_valid and type(value) is tuple
        is_valid = is_valid and all(type(pair) is tuple and len(pair) == 2 for pair in value)
    if not is_valid:
        raise InputError(f"{brief(value)} is an unknown {kind}.")
    return Expression(kind, value=value)


def _thawed(constant: Any) -> Any:
    return list(map(_thawed, constant)) if type(constant) is tuple else constant


_MULTIPLYING = (np.multiply, np.power, np.square, np.remainder)


def interpret(expression: Expression, columns: Mapping[str, Any], recall: Recall) -> Any:
    """An expression's value, given its columns by name and what its transforms remember."""
    places = itertools.count()

    def value_of(node: Expression) -> Any:
        match node.operation:
            case "column":
                return columns[node.value.name]
            case "constant":
                return _thawed(node.value)
            case "mapping":
                return {key: _thawed(value) for key, value in node.value}
            case "name":
                return NAMED[node.value]
        listed = OPERATIONS[node.operation].function
        function = real_valued(recall(listed, next(places)))
        if any(listed is each for each in _MULTIPLYING):
            function = _numeric(function)
        options = {name: value_of(each) for name, each in node.options}
        return function(*map(value_of, node.arguments), **options)

    return value_of(expression)
