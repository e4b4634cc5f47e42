"""What all records share: read-only arrays, equality by value and a short repr."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Names: TypeAlias = tuple[str, ...] | None
Labels: TypeAlias = Any
"""What the places along an axis are called: a pandas index, a tuple, an array, or None."""

Data: TypeAlias = Any
"""An array-like, or a pandas, polars or pyarrow table."""

_A = TypeVar("_A", bound=np.ndarray[Any, Any])
_R = TypeVar("_R", bound="Record")

EPS = float(np.finfo(np.float64).eps)

_HOLDERS = (np.ndarray, tuple)


def freeze(value: Any) -> None:
    """Make an array, or every array in nested tuples, read-only."""
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    elif isinstance(value, tuple):
        for item in value:
            if isinstance(item, _HOLDERS):
                freeze(item)


def frozen(array: _A) -> _A:
    """Make an array that nobody else holds read-only, and return it."""
    array.setflags(write=False)
    return array


def brief(value: object) -> str:
    """A one-line picture of a value, whatever its size."""
    if isinstance(value, np.number | np.str_ | np.bool_) and value.dtype.kind != "m":
        value = value.item()
    if isinstance(value, np.ndarray):
        if value.ndim == 0:
            return brief(value.item())
        if value.ndim > 1:
            return f"<{' x '.join(map(str, value.shape))} array>"
        return "[" + ", ".join(map(brief, value[:6].tolist())) + ", ..." * (len(value) > 6) + "]"
    if isinstance(value, tuple):
        end = ", ...)" if len(value) > 6 else ",)" if len(value) == 1 else ")"
        return "(" + ", ".join(map(brief, value[:6])) + end
    text = f"{value:.6g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 160 else text[:157] + "..."


def _key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, (value + 0.0).tobytes()  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    key: Hashable = value
    return key


class Record:
    """Base class of the frozen records. Decorate subclasses with `record`."""

    def __attrs_post_init__(self) -> None:
        freeze(tuple(self.__dict__.values()))

    def _fields(self) -> tuple[attrs.Attribute[Any], ...]:
        return tuple(attrs.fields(cast(Any, type(self))))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self._fields()}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # pickle and deepcopy hand back writeable arrays.
        self.__dict__.update(fields)
        freeze(tuple(fields.values()))

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in self._fields() if field.eq)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return _key(self._values()) == _key(other._values())

    def __hash__(self) -> int:
        return hash(_key(self._values()))

    def _shown(self) -> dict[str, object]:
        return {
            field.name: getattr(self, field.name)
            for field in self._fields()
            if field.repr and not field.name.startswith("_")
        }

    def __repr__(self) -> str:
        parts = (f"{k}={brief(v)}" for k, v in self._shown().items() if v is not None)
        return f"{type(self).__name__}({', '.join(parts)})"


def trusted(kind: type[_R], **fields: Any) -> _R:
    """A record from values that are valid and held by nobody else: no checks, no copies."""
    made = object.__new__(kind)
    made.__setstate__(fields)
    return made


def replaced(original: _R, **fields: Any) -> _R:
    """A copy of a record with some fields changed. As in `trusted`, they are not checked."""
    return trusted(type(original), **original.__getstate__() | fields)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(attrs.field,))
def record(cls: type[Any]) -> Any:
    """`attrs.frozen`, leaving equality, repr and pickling to `Record`.

    A class that checks its arguments writes its own `__init__` and ends it with `__setstate__`.
    """
    return attrs.frozen(cls, eq=False, repr=False, slots=False)
