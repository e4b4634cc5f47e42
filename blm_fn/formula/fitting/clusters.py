"""Labels for a fit's rows that are given only later, as `robust` is given its clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Data, Indices
from blm_fn.errors import InputError
from blm_fn.formula.fitting.encoder import Encoder
from blm_fn.formula.fitting.sources import column_of
from blm_fn.inputs import tables
from blm_fn.inputs.columns import Column, read_column
from blm_fn.inputs.levels import read_levels
from blm_fn.inputs.text import warn_of_flaws


class Robustness(NamedTuple):
    """The arguments that made a fit robust."""

    clusters: tuple[str, ...] = ()
    lags: int | None = None


def labels_column(encoder: Encoder, labels: Data, argument: str) -> Column:
    """A column of the fitted table by its name, or else given by its values."""
    if not isinstance(labels, str):
        tables.warn_if_reordered(argument, tables.pandas_index(labels), encoder.columns.labels)
        return read_column(labels, argument)
    if labels in encoder.columns.read:
        return encoder.columns.read[labels]
    return column_of(encoder.sources, labels)


def cluster_codes(encoder: Encoder, column: Column, name: str) -> Indices:
    """The level of each row kept, from a column with all the table's rows."""
    if len(column.gaps) != len(encoder.kept):
        raise InputError(
            f"The column {name!r} must have a label for each of the table's "
            f"{len(encoder.kept):,} rows; got {len(column.gaps):,}."
        )
    if (gaps := column.gaps & encoder.kept).any():
        raise InputError(
            f"table at row {np.argmax(gaps)}, column {name!r} is missing, so it has no cluster. "
            "Drop such rows before the fit."
        )
    warn_of_flaws(column.within(encoder.kept), f"The column {name!r}")
    return read_levels(column if encoder.kept.all() else column.rows(encoder.kept), name)[1]
