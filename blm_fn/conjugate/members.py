"""The posteriors of an average, kept or rebuilt on demand."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from blm_fn._labels import BadIndex
from blm_fn._record import Array, Names, Record, brief, record

Layout = tuple[int, Names]
"""The number and the names of a member's coefficients."""


class Analysis(Record, ABC):
    """A posterior with the rows that it was fitted to, as a formula gives it."""

    posterior: Any

    @abstractmethod
    def _response(self) -> Array:
        """y."""


def core_of(member: Any) -> Any:
    """The core posterior within a family's, which holds the evidence."""
    return getattr(member, "trend", getattr(member, "posterior", member))


class Members(Record, Sequence[Any], ABC):
    """The posteriors of an average. Large ones are rebuilt each time that they are asked for."""

    _is_implicit = False

    @abstractmethod
    def _member(self, i: int) -> Any: ...

    @abstractmethod
    def _kind(self) -> type:
        """The class of the members."""

    def _family(self) -> str:
        """The package whose verbs take the members."""
        return self._kind().__module__.split(".")[1]

    def _cores(self) -> Members:
        return Listed(tuple(map(core_of, self)))

    def _noise_beliefs(self) -> Members:
        """For core members: beliefs with the same n and the same law of λ."""
        return self

    def _layouts(self) -> list[Layout]:
        """The number and names of the coefficients of each member, or once for all."""
        state = core_of(self[0])._state
        return [(state.p, state.names)]

    def _scale(self) -> str:
        """What the core posteriors model. Those of different things cannot be mixed."""
        return "y"

    def _parts(self) -> list[Members]:
        return [self]

    def _is_shown(self, parameter: str) -> bool:
        """Whether a table of the parameters should list this one."""
        return True

    def _linear_law(self, i: int, T: Array | None, variances: Array | float) -> Any:
        """For implicit members: the law of Tθ + N(0, variances/λ), without building member i."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        try:
            places = range(len(self))[key]
        except (IndexError, TypeError):
            raise BadIndex(f"There are {len(self)} members; got the index {brief(key)}.") from None
        return self._member(places) if isinstance(places, int) else tuple(map(self._member, places))

    def __iter__(self) -> Iterator[Any]:
        return map(self._member, range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} of {self._kind().__name__}>"


@record
class Listed(Members):
    """Members that are small enough to keep."""

    items: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.items)

    def _member(self, i: int) -> Any:
        return self.items[i]

    def _kind(self) -> type:
        return type(self.items[0])

    def _layouts(self) -> list[Layout]:
        layouts = [(s.p, s.names) for s in (core_of(item)._state for item in self.items)]
        return layouts[:1] if len(set(layouts)) == 1 else layouts


@record
class Joined(Members):
    """The members of several averages, one after another."""

    parts: tuple[Members, ...]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def _member(self, i: int) -> Any:
        for part in self.parts:
            if i < len(part):
                break
            i -= len(part)
        return part[i]

    def _kind(self) -> type:
        return self.parts[0]._kind()

    def _parts(self) -> list[Members]:
        return [own for part in self.parts for own in part._parts()]

    def _cores(self) -> Members:
        return Joined(tuple(part._cores() for part in self.parts))

    def _layouts(self) -> list[Layout]:
        each = [part._layouts() for part in self.parts]
        if len({layout for own in each for layout in own}) == 1:
            return each[0]
        pairs = zip(each, self.parts, strict=True)
        return [layout for own, part in pairs for layout in own * (len(part) // len(own))]
