"""Sufficient statistics of data that do not fit in memory."""

import bisect
import itertools
from typing import Any

import numpy as np

import blm_fn as blm
from blm_fn._optional import needs
from blm_fn.inputs import arrays, scalars

with needs("dask"):
    import dask
    import dask.array as da

__all__ = ["sufficient_statistics"]

_FAN_IN = 8


def _pieces(collection: Any, name: str) -> tuple[list[Any], list[int]]:
    """Delayed blocks of whole rows, and the row at which each starts, with the total last."""
    if hasattr(collection, "to_dask_array"):
        pieces, lengths = collection.to_delayed(), collection.map_partitions(len).compute()
    elif isinstance(collection, da.Array):
        array: Any = collection
        if array.ndim not in (1, 2):
            raise blm.InputError(f"{name} must have 1 or 2 dimensions; got shape {array.shape}.")
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        array = array.rechunk({1: -1}) if array.ndim == 2 else array
        # Unoptimised, a y that is computed from X shares X's blocks.
        pieces, lengths = array.to_delayed(optimize_graph=False).ravel(), array.chunks[0]
    else:
        raise scalars.wrong_type(collection, name, "a Dask array or data frame")
    return list(pieces), list(itertools.accumulate(map(int, lengths), initial=0))


def _joined(pieces: list[Any], spans: list[tuple[int, int]]) -> Any:
    if not pieces:
        return np.zeros(0)
    parts = [getattr(p, "iloc", p)[a:b] for p, (a, b) in zip(pieces, spans, strict=True)]
    if not hasattr(parts[0], "iloc"):
        return np.concatenate([arrays.floats(part, "y") for part in parts])
    import pandas as pd

    return pd.concat(parts)


def _summary(X: Any, y: Any, where: str) -> blm.SufficientStatistics:
    try:
        if isinstance(y, str):
            X, y = X.drop(columns=y), X[y]
        return blm.sufficient_statistics(X.to_frame() if hasattr(X, "to_frame") else X, y)
    except blm.InputError as error:
        raise blm.InputError(f"In {where}: {error}") from None


def _summaries(X: Any, y: Any) -> list[Any]:
    if isinstance(y, str):
        if y not in getattr(X, "columns", ()) or not hasattr(X, "to_dask_array"):
            raise blm.InputError(f"y names {y!r}, so X must be a Dask data frame with that column.")
        return [
            dask.delayed(_summary)(p, y, f"partition {i}") for i, p in enumerate(X.to_delayed())
        ]
    (blocks, starts), (responses, edges) = _pieces(X, "X"), _pieces(y, "y")
    if starts[-1] != edges[-1]:
        raise blm.InputError(
            f"X and y must have the same number of rows; got {starts[-1]} and {edges[-1]}."
        )
    summaries = []
    for block, (start, stop) in zip(blocks, itertools.pairwise(starts), strict=True):
        touched = range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))
        spans = [(max(start - edges[j], 0), stop - edges[j]) for j in touched]
        response = dask.delayed(_joined)([responses[j] for j in touched], spans)
        summaries.append(
            dask.delayed(_summary)(block, response, f"the chunk that starts at row {start}")
        )
    return summaries


def sufficient_statistics(X: Any, y: Any) -> blm.SufficientStatistics:
    """The core's `sufficient_statistics`, as a tree of `merge` on the current Dask scheduler.

    `X` and `y` are Dask arrays or data frames, whose rows are paired by position however they
    are chunked. `y` may instead name a column of a data frame `X`, which saves a pass to count
    the rows.

    >>> sufficient_statistics(da.ones((10, 2), chunks=3), da.ones(10, chunks=4))
    SufficientStatistics(n=10, p=2)
    """
    level = _summaries(X, y)
    while len(level) > 1:
        level = [
            dask.delayed(blm.merge)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    statistics: blm.SufficientStatistics = level[0].compute()
    return statistics
