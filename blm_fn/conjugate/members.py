"""The posteriors of an average, kept or rebuilt on demand."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from blm_fn._labels import BadIndex
from blm_fn._record import Array, Names, Record, brief, freeze, record
from blm_fn.conjugate.beliefs import Posterior, posterior_of
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Solutions, State, States, mean_of, solve, solve_each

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

    _reads_at_once = False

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

    def _specimen(self) -> State:
        """For core members: a state with the n and the ledger's kind that they all have."""
        state: State = self[0]._state
        return state

    def _noise_laws(self) -> tuple[Array, Array]:
        """For core members: each one's scale and df, as `Solution.noise_law` gives them."""
        units, dfs = np.transpose([solve(member._state).noise_law() for member in self])
        return units, dfs

    def _triangles(self) -> tuple[Array, Array]:
        """For core members with the same columns: each one's R, (k, p, p), and θₙ, (k, p)."""
        states = [member._state for member in self]
        return np.array([state.factor.R for state in states]), np.array(list(map(mean_of, states)))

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

    def _linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        """If `_reads_at_once`: the (m, k) laws of Tθ + N(0, variances/λ), for (k, m) variances."""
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
class Batch(Members):
    """Core posteriors of one prior and the same rows, held as arrays."""

    states: States

    _reads_at_once = True

    def __len__(self) -> int:
        return len(self.states.n)

    def _member(self, i: int) -> Any:
        return posterior_of(self.states.member(i))

    def _kind(self) -> type:
        return Posterior

    def _cores(self) -> Members:
        return self

    @cached_property
    def _solutions(self) -> Solutions:
        solutions = solve_each(self.states)
        for i in np.flatnonzero(~solutions.noise_laws()[2]).tolist():  # each says what it lacks
            solve(self.states.member(i)).noise_law()
            solve(self.states.member(i)).require_determined()
        freeze(solutions)
        return solutions

    def _noise_laws(self) -> tuple[Array, Array]:
        return self._solutions.noise_laws()[:2]

    def _triangles(self) -> tuple[Array, Array]:
        return self.states.factors.R, self._solutions.mean()

    def _linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        loc, spread = self._solutions.moments(np.eye(self.states.p) if T is None else T)
        units, dfs = self._noise_laws()
        return student(loc.T, units * np.hypot(spread, np.sqrt(variances)).T, float(dfs[0]))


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
