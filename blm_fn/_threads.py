"""Work shared among threads, within the limit that the user has set for BLAS."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

_MOST_THREADS = 8
"""More threads than this only wait for memory and for Python's global lock."""

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


def thread_limit() -> int:
    """The least of the cores allowed, the usual variables, and any limit set by threadpoolctl."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    settings = (os.environ.get(name, "").partition(",")[0] for name in _VARIABLES)
    limits = [int(setting) for setting in settings if setting.isdecimal()]
    if (control := sys.modules.get("threadpoolctl")) is not None:
        pools = control.threadpool_info()
        limits += [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]
    return min(cores, _MOST_THREADS, *filter(None, limits))


def in_threads(work: Callable[[_Part], _Result], parts: Sequence[_Part]) -> Iterator[_Result]:
    """Map `work` over `parts` in threads. Results come in order, whatever the number of threads."""
    threads = min(len(parts) // 2, thread_limit()) if len(parts) >= 4 else 1
    if threads == 1:
        yield from map(work, parts)
        return
    from concurrent.futures import ThreadPoolExecutor

    errors = np.geterr()
    with ThreadPoolExecutor(threads, initializer=lambda: np.seterr(**errors)) as pool:
        yield from pool.map(work, parts)
