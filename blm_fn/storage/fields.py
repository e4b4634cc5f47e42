"""Checked access to one object of a parsed file, which is never trusted."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, cast

import numpy as np

from blm_fn._record import Array, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars

Json = dict[str, Any]


class Fields:
    """The fields of a JSON object. `where` names it in messages."""

    def __init__(self, content: Any, where: str) -> None:
        self.content = scalars.instance(content, dict, where, "a JSON object")
        self.where = where

    def _name(self, key: str) -> str:
        return f"{self.where}'s {key}"

    def raw(self, key: str) -> Any:
        if key not in self.content:
            raise InputError(f"{self.where} lacks the field {key!r}.")
        return self.content[key]

    def has(self, key: str) -> bool:
        """Whether a field, which must be there, is not null."""
        return self.raw(key) is not None

    def added(self, key: str) -> bool:
        """Whether a field that an earlier format version lacks is there, and not null."""
        return self.content.get(key) is not None

    def require_only(self, *keys: str) -> None:
        if unknown := sorted(set(self.content) - set(keys)):
            raise InputError(f"{self.where} has the unknown fields {scalars.listing(unknown)}.")

    def inner(self, key: str) -> Fields:
        return Fields(self.raw(key), self._name(key))

    def items(self, key: str) -> list[Any]:
        return scalars.instance(self.raw(key), list, self._name(key), "a list")

    def each(self, key: str) -> list[Fields]:
        return [Fields(item, self._name(key)) for item in self.items(key)]

    def text(self, key: str) -> str | None:
        return self.string(key) if self.has(key) else None

    def string(self, key: str) -> str:
        return scalars.instance(self.raw(key), str, self._name(key), "text")

    def strings(self, key: str) -> tuple[str, ...]:
        return tuple(
            scalars.instance(each, str, self._name(key), "text") for each in self.items(key)
        )

    def choice(self, key: str, known: Collection[str]) -> str:
        if (text := self.string(key)) not in known:
            raise InputError(
                f"{self._name(key)} must be one of {scalars.listing(known)}; got {brief(text)}."
            )
        return text

    def flag(self, key: str) -> bool:
        return scalars.flag(self.raw(key), self._name(key))

    def number(self, key: str, least: float = -np.inf, most: float = np.inf) -> float:
        return float(self.array(key, (), least, most))

    def integer(self, key: str, at_least: int = 0) -> int:
        if not (value := self.number(key)).is_integer():
            raise InputError(f"{self._name(key)} must be a whole number; got {value!r}.")
        return scalars.count(int(value), self._name(key), at_least=at_least)

    def array(
        self, key: str, shape: tuple[int | None, ...], least: float = -np.inf, most: float = np.inf
    ) -> Array:
        """Finite numbers within bounds. None in `shape` is any length but 0."""
        values = arrays.floats(self.raw(key), self._name(key))
        if values.size == 0 and 0 in shape and None not in shape:
            return np.zeros(cast(tuple[int, ...], shape))
        sizes = zip(values.shape, shape, strict=False)
        if (
            values.ndim != len(shape)
            or not values.size
            or any(b not in (a, None) for a, b in sizes)
        ):
            raise InputError(f"{self._name(key)} must have shape {shape}; got {values.shape}.")
        if (bad := ~(np.isfinite(values) & (least <= values) & (values <= most))).any():
            raise InputError(
                f"{self._name(key)} holds {brief(values[bad])}, which is out of range."
            )
        return values

    def triangle(self, key: str, size: int) -> Array:
        """An upper triangle, stored row by row, as a Fortran-ordered matrix."""
        packed = self.array(key, (size * (size + 1) // 2,))
        matrix = np.zeros((size, size), order="F")
        matrix[np.triu_indices(size)] = packed
        return matrix

    def names(self, key: str, size: int) -> Names:
        if not self.has(key):
            return None
        return scalars.distinct_names(self.items(key), self._name(key), size)


def packed(triangle: Array) -> Array:
    """An upper triangle's entries row by row, as `Fields.triangle` reads them."""
    return triangle[np.triu_indices(len(triangle))]
