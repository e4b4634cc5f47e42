"""The few values of a column that marginal means need, so that a compact fit can do without it."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from blm_fn._record import Indices
from blm_fn.formula.language.coding import Categories
from blm_fn.formula.language.design import Encoding
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.variables import Variables, as_series, joined
from blm_fn.inputs.columns import Column
from blm_fn.inputs.levels import crossed_codes, read_levels


class Sketch(NamedTuple):
    """What is kept of a column.

    `values` has one example of each category, or both values of a column that has only two, and
    is otherwise empty. Numbers or dates that stand for no categories also have a `mean`, and
    an `sd`, which for dates is in days.
    """

    values: Column
    mean: Column | None = None
    sd: float = 0.0


def label_of(item: Any) -> str:
    """A level or a value, as a table shows it."""
    if isinstance(item, pd.Timestamp) and item == item.normalize():
        return str(item.date())
    if isinstance(item, float) and item.is_integer() and 0 < abs(item) < 2**53:
        return str(int(item))
    return f"{item:.10g}" if isinstance(item, float) else str(item)


def _distinct(column: Column, name: str) -> Column:
    _, codes = read_levels(column, name)
    return column.rows(np.unique(codes, return_index=True)[1])


def _mean(column: Column, weights: list[int] | None = None) -> Column:
    values = column.values
    if column.kind == "number":
        middle = np.array([np.average(values.astype(float), weights=weights)])
    else:
        spans = values - values[0]
        middle = values[:1] + np.array(np.average(spans.astype(float), weights=weights)).astype(
            spans.dtype
        )
    return column._replace(values=middle, gaps=np.zeros(1, dtype=bool))


def _is_plain(factor: TermFactor) -> bool:
    """Whether a factor makes a category of each value, as C(cyl) does."""
    return factor.column is not None and not factor.is_name


def _categorical_factors(encoding: Encoding, name: str) -> tuple[list[TermFactor], bool]:
    """The categorical factors that are made of one column alone, and whether no other uses it."""
    users = [factor for factor in encoding.factors if name in factor.columns.values()]
    own = [each for each in users if each.code in encoding.levels and len(each.columns) == 1]
    return own, len(own) == len(users)


def has_labels(encoding: Encoding, name: str, column: Column) -> bool:
    """Whether each of a column's values is a category."""
    own, _ = _categorical_factors(encoding, name)
    is_label = column.kind in ("text", "category") or column.values.dtype == bool
    return is_label or any(map(_is_plain, own))


def bins_of(encoding: Encoding, name: str, column: Column) -> list[Categories]:
    """A column's factors on its rows, if it appears in nothing but the likes of C(hp > 120)."""
    own, is_alone = _categorical_factors(encoding, name)
    if not is_alone or has_labels(encoding, name, column):
        return []
    n = len(column.gaps)
    rows = Variables({name: column}, pd.RangeIndex(n), np.ones(n, dtype=bool))
    return cast(list[Categories], [*encoding.coded(own, rows).values()])


def labels_of_values(encoding: Encoding, name: str, values: Column) -> tuple[str, ...]:
    """The label of each of a few values of a factor's column. One in a bin has its bin's."""
    if not (bins := bins_of(encoding, name, values)):
        return tuple(map(label_of, as_series(values, None, exact=True).tolist()))
    rows = range(len(values.gaps))
    return tuple(" ".join(label_of(each.labels[each.codes[i]]) for each in bins) for i in rows)


def labelled_rows(
    encoding: Encoding, name: str, column: Column
) -> tuple[tuple[str, ...], Indices] | None:
    """The labels of a column's categories, and each row's; None if it has none."""
    if has_labels(encoding, name, column):
        codes = [read_levels(column, name)[1]]
    elif not (codes := [each.codes for each in bins_of(encoding, name, column)]):
        return None
    first, categories = crossed_codes(codes)
    return labels_of_values(encoding, name, column.rows(first)), categories


def _sd(column: Column) -> float:
    if column.kind == "number":
        return float(np.std(column.floats()))
    return float(np.std((column.values - column.values[0]) / np.timedelta64(1, "D")))


def sketch_of(encoding: Encoding, name: str, column: Column) -> Sketch:
    """The sketch of a column without gaps, which some of an encoding's terms use."""
    if has_labels(encoding, name, column):
        return Sketch(_distinct(column, name))
    values = column.values
    if bins := bins_of(encoding, name, column):
        rows = np.unique([each.codes for each in bins], axis=1, return_index=True)[1]
        return Sketch(column.rows(rows[np.argsort(values[rows], kind="stable")]))
    are_few = ((values == values.min()) | (values == values.max())).all()
    few = _distinct(column, name) if are_few else column.rows(np.arange(0))
    return Sketch(few, _mean(column), _sd(column))


def merged_sketch(
    encoding: Encoding, name: str, old: Sketch, new: Sketch, counts: tuple[int, int]
) -> Sketch:
    """The sketch of some rows followed by others, given how many each were."""
    values = new.values.rows(np.arange(0))
    if len(old.values.gaps) and len(new.values.gaps):
        values = sketch_of(encoding, name, joined(old.values, new.values, name)).values
    if old.mean is None or new.mean is None:
        return Sketch(values)
    means = joined(old.mean, new.mean, name)
    shares = np.divide(counts, sum(counts))
    variance = shares @ np.square([old.sd, new.sd]) + shares.prod() * (2 * _sd(means)) ** 2
    return Sketch(values, _mean(means, list(counts)), float(np.sqrt(variance)))
