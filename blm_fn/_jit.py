"""Compilation by numba, with a disk cache that can fail without harm."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from blm_fn._optional import needs

with needs("fast"):
    import numba
    from numba.core.caching import FunctionCache

_F = TypeVar("_F", bound=Callable[..., object])


class _Cache(FunctionCache):  # type: ignore[misc]
    """A numba cache that recompiles if a file is unreadable, and skips a file it cannot write."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index first
            super().save_overload(sig, data)


def _compiled(function: _F, **options: Any) -> Any:
    # Sums may be reordered, for SIMD; NaN and inf keep their meaning.
    fastmath = {"reassoc", "contract"}
    return numba.njit(fastmath=fastmath, error_model="numpy", nogil=True, **options)(function)


def jit(function: _F) -> _F:
    """Compile on first use, and keep the result on disk."""
    compiled = _compiled(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to keep it
        compiled._cache = _Cache(function)
    return cast(_F, compiled)


def jit_inner(function: _F) -> _F:
    """Compile a helper that makes no array, and so need not count references to its arguments."""
    return cast(_F, _compiled(function, _nrt=False, no_cpython_wrapper=True))
