"""The values of a factor on some rows, and whether they depend on the other rows.

New rows are evaluated alone and again beside the fitted ones, and there is a warning if any value
differs; likewise if dropping rows changed one.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping, Sized
from typing import Any, TypeAlias

import numpy as np
from formulaic.materializers import FactorValues

from blm_fn._record import Mask
from blm_fn.errors import InputError, warn
from blm_fn.formula.language.arithmetic import HELPERS, compiled
from blm_fn.formula.language.expressions import interpret
from blm_fn.formula.language.factors import TermFactor, caret_advice
from blm_fn.formula.language.functions import FUNCTIONS, advice_for, unwrapped
from blm_fn.formula.language.memory import Memory, Recall
from blm_fn.formula.language.variables import Variables, as_series, is_mixed
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.columns import Column, read_column
from blm_fn.inputs.headers import advice_on_header
from blm_fn.inputs.tables import pandas_index
from blm_fn.inputs.variates import variate_of

Context: TypeAlias = Mapping[str, Any]

_LARGEST_EXACT = 2**53
"""Of the integers that float64 holds. Times in nanoseconds are larger."""

_SAME = 1e-9
"""Values that differ by less, relative to the largest, differ only by rounding."""


def _not_a_column(name: str | None, factor: TermFactor, found: tuple[str, ...]) -> InputError:
    advice = advice_for(factor.text)
    remedy = f" {advice}" if advice else advice_on_header(name or "", found)
    if not remedy:
        remedy = " Pass your own functions and constants in context=."
        if name and "." in name:
            remedy += f" If it is code, write I({name})."
    listed = f" Its columns are {scalars.listing(found)}." * bool(found)
    return InputError(f"The formula uses {name!r}, which is not a column of table.{listed}{remedy}")


def _not_numbers(factor: TermFactor, rows: Variables) -> InputError | None:
    """The error for code that failed on a column of numbers or dates that is held as text."""
    cause = rows.why_text(factor.columns.values())
    return InputError(f"The formula's {factor.text} cannot be computed.{cause}") if cause else None


def _run(factor: TermFactor, rows: Variables, context: Context, memory: Memory, exact: bool) -> Any:
    data = {}
    for alias, name in factor.columns.items():
        if (column := rows.columns.get(name)) is not None:
            data[alias] = as_series(column, rows.index, exact=exact or column.values.dtype == bool)
        elif name in context:
            data[alias] = context[name]
            tables.warn_if_reordered(f"context[{name!r}]", pandas_index(data[alias]), rows.index)
        else:
            raise _not_a_column(name, factor, rows.available)
    if factor.is_name:
        return next(iter(data.values()))
    try:
        if factor.tree is not None:
            columns = {factor.columns[alias]: values for alias, values in data.items()}
            return interpret(factor.tree, columns, Recall(memory, factor.code, {}))
        scope = {**FUNCTIONS, **context, **HELPERS, **data}
        scope["_recall_"] = Recall(memory, factor.code, scope)
        return eval(compiled(factor.code), scope)  # a formula is code
    except NameError as error:
        raise _not_a_column(error.name, factor, rows.available) from None
    except (TypeError, ValueError, AttributeError) as error:
        if isinstance(error, TypeError) and ("xor" in str(error) or " ^" in str(error)):
            raise InputError(caret_advice(factor.text)) from None
        if isinstance(error, InputError) or (found := _not_numbers(factor, rows)) is None:
            raise
        raise found from None


def is_labels(value: Any) -> bool:
    """Whether a factor's values are categories, and not numbers."""
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.kind.value != "unknown":
        return bool(value.__formulaic_metadata__.kind.value == "categorical")
    return getattr(getattr(value, "dtype", None), "kind", "f") in "OUS"


def _typed(factor: TermFactor, rows: Variables, context: Context, memory: Memory) -> Any:
    """Integer columns come as float64, unless they end as labels or a float will not do."""
    used = (rows.columns.get(name) for name in factor.columns.values())
    whole = [c.values for c in used if c and c.kind == "number" and c.values.dtype.kind in "iu"]
    if not whole:
        return _run(factor, rows, context, memory, exact=False)
    if any(np.abs(values.astype(float)).max(initial=0) > _LARGEST_EXACT for values in whole):
        return _run(factor, rows, context, memory, exact=True)
    trial = copy.deepcopy(memory)
    with contextlib.suppress(Exception):  # such as a & 1; a real fault comes again below
        if not is_labels(value := _run(factor, rows, context, trial, exact=False)):
            memory.update(trial)
            return value
    return _run(factor, rows, context, memory, exact=True)


def _length(value: Any) -> int | None:
    inner = unwrapped(value)
    if isinstance(inner, dict):
        inner = next(iter(inner.values()))
    return len(inner) if np.ndim(inner) else None


def _kept(value: Any, kept: Mask) -> Any:
    """Some rows of a factor's values."""
    inner = unwrapped(value)
    if isinstance(inner, dict):
        inner = {key: _kept(column, kept) for key, column in inner.items()}
    elif np.ndim(inner):
        inner = (np.asarray(inner) if isinstance(inner, list | tuple) else inner)[kept]
    is_noted = isinstance(value, FactorValues)
    return FactorValues(inner, metadata=value.__formulaic_metadata__) if is_noted else inner


def _raw(factor: TermFactor, rows: Variables, context: Context, memory: Memory) -> Any:
    """A factor's values on the rows kept.

    Code that uses a vector of the user's, with an entry for each of the table's rows, works only
    on all of those. Then it is run on them all, and the others are taken out afterwards.
    """
    if rows.kept.all() or not (rows.arrived and context):
        return _typed(factor, rows, context, memory)
    for trial_rows in (rows, rows.filled(np.ones_like(rows.kept))):
        trial = copy.deepcopy(memory)
        with contextlib.suppress(Exception):  # a real fault comes again below
            value = _typed(factor, trial_rows, context, trial)
            if _length(value) in (None, len(trial_rows.index)):
                memory.update(trial)
                return value if trial_rows is rows else _kept(value, rows.kept)
    return _typed(factor, rows, context, memory)


def _days(factor: TermFactor, column: Column) -> str:
    """The code that makes a number of a date or a duration."""
    if column.kind == "duration":
        return f"{factor.text}.dt.days"
    start = ".dt.start_time" * (column.period is not None)
    zone = ', tz="UTC"' * (column.zone is not None)
    return f'({factor.text}{start} - pd.Timestamp("2000"{zone})).dt.days'


def evaluate(factor: TermFactor, rows: Variables, context: Context, memory: Memory) -> Any:
    """A factor's values: float64, labels with no unused level, or a transform's own columns."""
    value = _raw(factor, rows, context, memory)
    inner = unwrapped(value)
    if scalars.is_real(inner):
        inner = np.full(len(rows.index), inner)
    if isinstance(inner, dict) or np.ndim(inner) != 1:
        return value
    column = read_column(inner, factor.text)
    declared = isinstance(value, FactorValues) and is_labels(value)
    if len(column.gaps) != len(rows.index):
        raise InputError(
            f"The formula's {factor.text} has {len(column.gaps)} values, for {len(rows.index)} "
            "rows. Add it to table as a column."
        )
    if factor.is_place and column.kind in ("date", "duration"):
        column = read_column(variate_of(column, factor.text, False).values, factor.text)
    if not declared and column.kind in ("date", "duration"):
        raise InputError(
            f"The formula takes {factor.text!r} as a number, but it holds {column.kind}s. Turn "
            f"them into a number of days first, as in I({_days(factor, column)}); or write "
            f"C({factor.text}) to give each a level."
        )
    if column.gaps.any():
        raise InputError(
            f"The formula's {factor.text} is null (NaN or None) at row "
            f"{np.flatnonzero(rows.kept)[np.argmax(column.gaps)]} of table. Correct that row, "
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


def may_pool(factor: TermFactor, context: Context) -> bool:
    """False if the code is made only of parts that are known to work row by row."""
    has_vector = any(isinstance(context.get(name), Sized) for name in factor.columns.values())
    return has_vector or factor.tree is None or factor.tree.pools()


def values_by_row(factor: TermFactor, rows: Variables, context: Context, memory: Memory) -> Any:
    """A factor's values as an array, unchecked. The memory is left as it was."""
    inner = unwrapped(_raw(factor, rows, context, copy.deepcopy(memory)))
    values = np.column_stack([*inner.values()]) if isinstance(inner, dict) else np.asarray(inner)
    return np.broadcast_to(values, (len(rows.index), *values.shape[1:]))


def _are_same(first: Any, second: Any) -> bool:
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.array_equal(first, second))
    return bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())


def is_swayed(
    factor: TermFactor,
    part: Variables,
    whole: Variables,
    places: Any,
    context: Context,
    memory: Memory,
) -> bool:
    """Whether some rows get other values alone than at their `places` among more rows.

    So they do under x − x.mean() or a running sum, and not under center(x), which remembers.
    """
    try:
        alone = values_by_row(factor, part, context, memory)
        return not _are_same(alone, values_by_row(factor, whole, context, memory)[places])
    except Exception:  # the code took the rows alone, so the others do matter to it
        return True
