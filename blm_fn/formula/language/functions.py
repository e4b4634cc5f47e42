"""The functions that a formula knows: formulaic's transforms, and the commonest of R's."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from blm_fn.errors import InputError
from blm_fn.inputs import scalars


def unwrapped(value: Any) -> Any:
    """A factor's values without formulaic's notes on how to encode them."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _categories(
    data: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None, **options: Any
) -> Any:
    """formulaic's C, which would only warn as it took an unlisted label for the baseline."""
    if levels is not None:
        levels = list(levels)
        labels = pd.Series(unwrapped(data)).dropna().unique().tolist()
        listed = set(levels)
        if unlisted := [label for label in labels if label not in listed]:
            raise InputError(
                f"table has the categories {scalars.listing(unlisted)}, which are not among the "
                "levels that the formula lists. Leave those rows out, or add the levels."
            )
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _log(x: Any, base: Any = None) -> Any:
    """The logarithm for formulas. numpy's would take a base as the place to write its result."""
    logs = np.log(x * 1.0)
    return logs if base is None else logs / np.log(base * 1.0)


def _exp10(x: Any) -> Any:
    return 10.0**x


def _pmin(*values: Any) -> Any:
    return functools.reduce(np.minimum, values)


def _pmax(*values: Any) -> Any:
    return functools.reduce(np.maximum, values)


def _sd(x: Any) -> Any:
    return np.std(x, ddof=1)


def _var(x: Any) -> Any:
    return np.var(x, ddof=1)


_FROM_NUMPY = ("sqrt", "sin", "cos", "tan", "tanh", "floor", "sign", "log1p", "expm1")

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "pd": pd,
    "C": _categories,
    "factor": _categories,
    "as_factor": _categories,
    "log": _log,
    "exp10": _exp10,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": np.where,
    "mean": np.mean,
    "median": np.median,
    "sd": _sd,
    "var": _var,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}

_IN_PYTHON = {
    "as.numeric(": "x.astype(float)",
    "as.integer(": "x.astype(int)",
    "as.character(": "x.astype(str)",
    "is.na(": "x.isna()",
    "c(": "a list, [1, 2]",
    "cbind(": "one formula for each response",
    "cut(": "pd.cut(x, [0, 10, 20])",
    "interaction(": "a:b",
    "ns(": "cr(x, df=4, constraints='center')",
    "offset(": "offset(x) as a term by itself",
    "s(": "s(x) as a term by itself",
    "te(": "s(x, z)",
    "ti(": "s(x, z)",
    "ordered(": "C(g, Poly)",
    "rank(": "x.rank()",
    "relevel(": "C(g, Treatment('b'))",
    "%%": "%",
    "%/%": "//",
    "%in%": "x.isin([1, 2])",
    "&&": "&",
    "||": "|",
    "!": "~",
}


def advice_for(source: str) -> str | None:
    """What to write in place of some of R's words, if the code has one."""
    for word, python in _IN_PYTHON.items():
        boundary = r"(?<![\w.])" * word[0].isalpha()
        if re.search(f"{boundary}{re.escape(word)}(?!=)", source):
            return f"For R's {word.removesuffix('(')}, write {python}."
    return None
