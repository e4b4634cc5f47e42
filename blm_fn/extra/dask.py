"""Sufficient statistics of data that do not fit in memory."""

from __future__ import annotations

import bisect
import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

import blm_fn as blm
from blm_fn._optional import needs
from blm_fn.errors import warn
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.tables import Missing

with needs("dask"):
    import dask
    import dask.array as da

__all__ = ["sufficient_statistics"]

_FAN_IN = 8
_SHUFFLE = re.compile(r"(disk|task|simple|p2p)shuffle|hash-?join|^shuffle-p2p")
"""Tasks after which the order of a partition's rows can differ from one computation to the next."""

_ONE_TABLE = (
    "Put y into X's data frame before any merge, shuffle or conversion to an array, and pass "
    'its name: sufficient_statistics(frame[["a", "b", "y"]], "y").'
)


class _Pieces(NamedTuple):
    """Delayed blocks of whole rows, their lengths, and the shuffles that they went through."""

    blocks: list[Any]
    lengths: list[Any]
    shuffles: set[str]
    persisted: set[str]  # frames held in memory, whose past can no longer be seen


def _pieces(collection: Any, name: str) -> _Pieces:
    # The optimiser would give X and y each its own copy of a shared merge, with rows in its own
    # order. Unoptimised, they read the same blocks.
    if hasattr(collection, "to_dask_array"):
        blocks = list(collection.to_delayed(optimize_graph=False))
        lengths = [math.nan] * len(blocks)
    elif isinstance(collection, da.Array):
        array: Any = collection
        if array.ndim not in (1, 2):
            raise blm.InputError(f"{name} must have 1 or 2 dimensions; got shape {array.shape}.")
        if array.ndim == 2 and np.isnan(array.shape[1]):
            array = array.copy().compute_chunk_sizes()
        array = array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array
        blocks = list(array.to_delayed(optimize_graph=False).ravel())
        lengths = array.chunks[0]
    else:
        raise scalars.wrong_type(collection, name, "a Dask array or data frame")
    tasks = {str(key[0] if isinstance(key, tuple) else key) for key in blocks[0].__dask_graph__()}
    counts = [
        dask.delayed(len)(block) if math.isnan(length) else length
        for block, length in zip(blocks, lengths, strict=True)
    ]
    steps = collection.expr.walk() if hasattr(collection, "to_dask_array") else ()
    persisted = {step._name for step in steps if type(step).__name__ == "FromGraph"}
    return _Pieces(blocks, counts, set(filter(_SHUFFLE.search, tasks)), persisted)


def _counted(block: Any, length: int) -> Any:
    if len(block) != length:
        raise blm.InputError(
            f"A chunk of X or y had {length} rows when they were counted and then {len(block)}, so "
            f"their rows cannot be paired. {_ONE_TABLE}"
        )
    return block


def _joined(pieces: list[Any], spans: list[tuple[int, int]]) -> Any:
    if not pieces:
        return np.zeros(0)
    parts = [getattr(p, "iloc", p)[a:b] for p, (a, b) in zip(pieces, spans, strict=True)]
    if not hasattr(parts[0], "iloc"):
        return np.concatenate([arrays.floats(part, "y") for part in parts])
    import pandas as pd

    return pd.concat(parts)


def _summary(X: Any, y: Any, missing: Missing, where: str) -> blm.SufficientStatistics:
    try:
        if isinstance(y, str):
            X, y = X.drop(columns=y), X[y]
        X = X.to_frame() if hasattr(X, "to_frame") else X
        return blm.sufficient_statistics(X, y, missing=missing)
    except blm.InputError as error:
        raise blm.InputError(f"In {where}: {error}") from None


def _by_label(X: Any, y: Any) -> Any:
    """`y`, for rows that were shuffled apart: only distinct labels can vouch for their pairing."""
    if not (X.index.is_unique and (len(X) == 0 or X.index.equals(y.index))):
        raise _shuffled_apart()
    return y


def _has_distinct_labels(X: Any) -> bool:
    sorted_frame = getattr(X, "known_divisions", False)
    return sorted_frame and X.map_partitions(lambda part: part.index.is_unique).compute().all()


def _shuffled_apart() -> blm.InputError:
    return blm.InputError(
        "X and y went through different shuffles or merges, so their rows may not correspond. "
        + _ONE_TABLE
    )


def _paired_summaries(X: Any, y: Any, missing: Missing) -> list[Any]:
    """Cut y at the edges of X's blocks, after a pass to count the rows where Dask cannot say."""
    design = _pieces(X, "X")
    response = _pieces(y, "y")
    apart = design.shuffles != response.shuffles
    if apart and not all(getattr(each, "known_divisions", False) for each in (X, y)):
        raise _shuffled_apart()
    if design.persisted != response.persisted and not _has_distinct_labels(X):
        warn(
            "X and y were persisted apart. If they came from a merge or shuffle, each now has its "
            "rows in its own order. Persist the whole data frame, and take both from it."
        )
    lengths = dask.compute(design.lengths, response.lengths)
    starts, edges = (list(itertools.accumulate(sizes, initial=0)) for sizes in lengths)
    if starts[-1] != edges[-1]:
        raise blm.InputError(
            f"X and y must have the same number of rows; got {starts[-1]} and {edges[-1]}."
        )
    blocks, responses = (
        list(map(dask.delayed(_counted), pieces.blocks, sizes))
        for pieces, sizes in zip((design, response), lengths, strict=True)
    )
    summaries = []
    for block, (start, stop) in zip(blocks, itertools.pairwise(starts), strict=True):
        touched = range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))
        spans = [(max(start - edges[j], 0), stop - edges[j]) for j in touched]
        values = dask.delayed(_joined)([responses[j] for j in touched], spans)
        values = dask.delayed(_by_label)(block, values) if apart else values
        where = f"the chunk that starts at row {start}"
        summaries.append(dask.delayed(_summary)(block, values, missing, where))
    return summaries


def _summaries(X: Any, y: Any, missing: Missing) -> list[Any]:
    if not isinstance(y, str):
        return _paired_summaries(X, y, missing)
    if y not in getattr(X, "columns", ()) or not hasattr(X, "to_dask_array"):
        raise blm.InputError(f"y names {y!r}, so X must be a Dask data frame with that column.")
    return [
        dask.delayed(_summary)(partition, y, missing, f"partition {i}")
        for i, partition in enumerate(X.to_delayed())
    ]


def sufficient_statistics(
    X: Any, y: Any, *, missing: Missing = "raise"
) -> blm.SufficientStatistics:
    """The core's `sufficient_statistics`, as a tree of `merge` on the current Dask scheduler.

    `X` and `y` are Dask arrays or data frames, whose rows are paired by position however they
    are chunked; two that went through different shuffles are refused. `y` may instead name a
    column of a data frame `X`, which is faster: it saves a pass to count the rows, and Dask can
    skip the columns that are not used.

    Given apart, the two are computed in one graph without Dask's optimiser, which would repeat a
    shared merge and put its rows in another order for each. Shuffled ones are accepted if both are
    sorted by the same distinct index. Two frames that were persisted apart get a warning, since
    their past can no longer be seen.

    >>> sufficient_statistics(da.ones((10, 2), chunks=3), da.ones(10, chunks=4))
    SufficientStatistics(n=10, p=2)
    """
    tables.drops_missing(missing)
    level = _summaries(X, y, missing)
    while len(level) > 1:
        level = [
            dask.delayed(blm.merge)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    statistics: blm.SufficientStatistics = level[0].compute()
    return statistics
