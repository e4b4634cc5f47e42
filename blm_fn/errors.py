"""The exception family, and the guard that keeps floating-point faults inside it."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import numpy as np

__all__ = ["BlmError", "BlmWarning", "ImproperError", "InputError", "NumericalError"]

_P = ParamSpec("_P")
_T = TypeVar("_T")

_SAID: ContextVar[list[str] | None] = ContextVar("said", default=None)
"""The warnings of the user's current call, in which each member of an average may repeat one."""

_IS_QUIET = ContextVar("is_quiet", default=False)


class BlmError(Exception):
    """Base class of every error that blm_fn raises on purpose."""


class InputError(BlmError, ValueError):
    """An argument breaks a rule: a wrong shape, a missing value, a size past a stated limit."""


class ImproperError(BlmError):
    """The prior and the data so far do not determine what was asked for."""


class NumericalError(BlmError):
    """The answer exists, but float64 cannot deliver it accurately."""


class BlmWarning(UserWarning):
    """The result is right as defined, but may not be what was wanted."""


FAILURES = (BlmError, FloatingPointError, OverflowError, np.linalg.LinAlgError)
"""The errors that a trial value of some parameters may raise. Such a value is skipped."""


def warn(message: str) -> None:
    """Give a `BlmWarning` at the line that called into the library, once for that call."""
    if _IS_QUIET.get():
        return
    if (said := _SAID.get()) is not None:
        if message in said:
            return
        said.append(message)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("blm_fn."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, BlmWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Give no `BlmWarning`, while work is redone whose warnings were given the first time."""
    before = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(before)


def warnings_so_far() -> tuple[str, ...]:
    """The messages of the warnings given so far in the user's current call."""
    return tuple(_SAID.get() or ())


def out_of_range(where: str, detail: object = "overflow") -> NumericalError:
    """The error for a result that float64 cannot hold."""
    return NumericalError(
        f"{where} left the range of float64 ({detail}). "
        "Rescale the data and the prior so that their magnitudes are nearer to 1."
    )


def guarded(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Turn overflow and invalid operations into a `NumericalError` in place of inf or NaN."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        outermost = _SAID.set([]) if _SAID.get() is None else None
        try:
            with np.errstate(all="raise", under="ignore"):
                return function(*args, **kwargs)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
            raise out_of_range(function.__name__.lstrip("_"), error) from error
        finally:
            if outermost is not None:
                _SAID.reset(outermost)

    return call
