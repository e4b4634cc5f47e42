"""Transforms that remember the fitted rows, such as center(x), so that new rows are coded alike."""

from __future__ import annotations

import functools
import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blm_fn.errors import warn

Memory: TypeAlias = dict[tuple[str, int, int], dict[str, Any]]
"""What each call has learnt, by its factor's code, its place in that code, and its turn in a loop.
Evaluation fills in what it lacks."""


def _rebinned(state: dict[str, Any], x: Any, right: bool) -> Any:
    """New rows in the bins that the fitted rows were given."""
    edges = state["edges"]
    if (outside := np.asarray((x < edges[0]) | (x > edges[-1]))).any():
        warn(
            f"{np.asarray(x)[outside][0]} lies outside the bins that were fitted, from {edges[0]} "
            f"to {edges[-1]}, and is put in the nearest."
        )
    places = np.searchsorted(edges[1:-1], x, side="left" if right else "right")
    bins = pd.Categorical.from_codes(places, dtype=state["dtype"])
    return pd.Series(bins, x.index) if isinstance(x, pd.Series) else bins


def _binned(cut: Callable[..., Any], state: dict[str, Any], *arguments: Any, **options: Any) -> Any:
    """pandas' cut or qcut. If it chooses the bins of a factor itself, they are remembered."""
    call = inspect.signature(cut).bind(*arguments, **options).arguments
    if np.ndim(call.get("bins", 0)) or call.get("labels") is False or call.get("retbins"):
        return cut(*arguments, **options)
    if state:
        return _rebinned(state, call["x"], call.get("right", True))
    bins, edges = cut(**call | {"retbins": True})
    state.update(edges=edges, dtype=bins.dtype)
    return bins


def _is_binning(function: Any) -> bool:
    return function is pd.cut or function is pd.qcut


def _remembers(function: Any) -> bool:
    """Whether a function keeps what it learns from the fitted rows."""
    return _is_binning(function) or getattr(function, "__is_stateful_transform__", False) is True


class Recall:
    """One evaluation of a factor's code, in which each call gets its own part of the memory."""

    def __init__(self, memory: Memory, code: str, scope: dict[str, Any]) -> None:
        self.memory = memory
        self.code = code
        self.scope = scope
        self.turns = Counter[int]()

    def __call__(self, function: Any, place: int) -> Any:
        """The function that the code calls at some place, with its memory if it has one."""
        if not _remembers(function):
            return function
        state = self.memory.setdefault((self.code, place, self.turns[place]), {})
        self.turns[place] += 1
        if _is_binning(function):
            return functools.partial(_binned, function, state)
        return functools.partial(function, _state=state, _context=self.scope)
