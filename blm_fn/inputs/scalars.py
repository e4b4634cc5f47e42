"""Checks of single values: numbers, counts, options, names and sizes."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Sized
from typing import Any, TypeVar

import numpy as np

from blm_fn._record import brief
from blm_fn.errors import InputError

_T = TypeVar("_T")

LARGEST = 1e150
"""Squares of accepted values, and sums of them, stay within float64."""

MAX_COLUMNS = 10_000
MAX_SQUARE = 20_000
MAX_RESULT = 500_000_000


def is_real(value: object) -> bool:
    """Whether an object is a real number. `Decimal` is a `Number` but not a `Complex`."""
    if isinstance(value, numbers.Complex):
        return isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64)
    return isinstance(value, numbers.Number | np.bool_)


def number(
    value: Any,
    name: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite real number within the given bounds."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not is_real(value):
        raise InputError(f"{name} must be a real number; got {brief(value)}.")
    result = to_float(value)
    if not abs(result) <= LARGEST:
        raise InputError(f"{name} must be finite and at most {LARGEST:g} in size; got {result}.")
    rules = [
        ("above", above, above is None or result > above),
        ("at least", at_least, at_least is None or result >= at_least),
        ("below", below, below is None or result < below),
        ("at most", at_most, at_most is None or result <= at_most),
    ]
    if not all(met for *_, met in rules):
        rule = " and ".join(f"{word} {bound:g}" for word, bound, _ in rules if bound is not None)
        raise InputError(f"{name} must be {rule}; got {result!r}.")
    return result


def to_float(value: Any) -> float:
    """`float`, with integers too large for it taken as infinite."""
    try:
        return float(value)
    except OverflowError:
        return math.inf


def count(value: Any, name: str, *, at_least: int = 0, at_most: int = 2**62) -> int:
    """A whole number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        shown = repr(float(value)) if isinstance(value, float) else brief(value)  # 2.0, not 2
        raise InputError(f"{name} must be an integer; got {shown}.")
    if value < at_least:
        raise InputError(f"{name} must be at least {at_least}; got {value}.")
    if value > at_most:
        raise InputError(f"{name} is past its limit of {at_most:,}; got {to_float(value):.12g}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {brief(value)}.")
    return bool(value)


def instance(value: object, kind: type[_T], name: str, wanted: str) -> _T:
    """`value`, which must be a `kind`; `wanted` says so in the user's words."""
    if not isinstance(value, kind):
        raise wrong_type(value, name, wanted)
    return value


def wrong_type(value: object, name: str, wanted: str) -> InputError:
    """The error for an argument of the wrong kind."""
    got = f"the class {value.__name__} itself" if isinstance(value, type) else type(value).__name__
    return InputError(f"{name} must be {wanted}; got {got}.")


def sequence(values: Any, name: str, wanted: str) -> tuple[Any, ...]:
    """The items of a collection other than a string."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise wrong_type(values, name, wanted)
    if isinstance(values, np.ndarray) and values.ndim == 0:
        raise wrong_type(values[()], name, wanted)
    if isinstance(values, Sized) and len(values) > MAX_RESULT // 10:
        raise InputError(f"{name} has {len(values):,} items; the limit is {MAX_RESULT // 10:,}.")
    return tuple(values)


def distinct_names(values: Any, name: str, size: int | None = None) -> tuple[str, ...]:
    """Strings that all differ, `size` of them if that is given."""
    names = sequence(values, name, "a list of strings")
    for item in names:
        instance(item, str, f"Each item of {name}", "a string")
    if repeated := [item for item, times in Counter(names).items() if times > 1]:
        raise InputError(f"{name} repeats {listing(repeated)}; give each column its own name.")
    if size is not None and len(names) != size:
        raise InputError(f"{name} must have {size} entries, one per coefficient; got {len(names)}.")
    return tuple(map(str, names))


def position(key: Any, names: tuple[str, ...] | None, size: int, name: str) -> int:
    """The place of a column that is given by name or by index."""
    if isinstance(key, str):
        if names is None or key not in names:
            known = "the columns have no names" if names is None else f"there are {listing(names)}"
            raise InputError(f"{name} asks for {key!r}, but {known}.")
        return names.index(key)
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise InputError(f"{name} must give columns by name or by index; got {brief(key)}.")
    if not -size <= key < size:
        raise InputError(f"{name} asks for index {brief(key)}, but there are {size} columns.")
    return int(key) % size


def listing(items: Iterable[object]) -> str:
    """Items for a message, cut short if they are many."""
    shown = [brief(item) for item in items]
    return ", ".join(shown[:12]) + (f" and {len(shown) - 12} more" if len(shown) > 12 else "")


def generator(rng: Any, name: str = "rng") -> np.random.Generator:
    """A numpy generator, from a generator or a seed."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    if isinstance(rng, int | np.integer):
        return np.random.default_rng(count(rng, name, at_most=2**256))
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return np.random.default_rng(rng)
    raise wrong_type(rng, name, "a numpy.random.Generator or an integer seed")


def afford(entries: int, what: str, remedy: str, limit: int = MAX_RESULT) -> None:
    """Refuse an array of more than `limit` numbers before it is allocated."""
    if entries > limit:
        raise InputError(
            f"{what} would need {entries * 8 / 1e9:,.1f} GB of memory, past the limit of "
            f"{limit:,} numbers ({limit * 8 / 1e9:,.1f} GB). {remedy}"
        )


def afford_square(size: int, what: str, remedy: str, limit: int = MAX_SQUARE) -> None:
    """Refuse a `size` × `size` matrix past `limit` rows before it is allocated."""
    if size > limit:
        raise InputError(
            f"{what} needs a {size:,} x {size:,} matrix, {size * size * 8 / 1e9:,.1f} GB of "
            f"memory; the limit is {limit:,}. {remedy}"
        )
