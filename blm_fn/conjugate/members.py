"""The posteriors of an average, kept or rebuilt on demand."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast, overload

import numpy as np

from blm_fn._labels import BadIndex
from blm_fn._record import Array, Record, brief, freeze, record
from blm_fn.conjugate.beliefs import Posterior, posterior_of, state_of
from blm_fn.conjugate.coefficients import Signature
from blm_fn.conjugate.fitted import (
    REGRESSION,
    Belief,
    Exact,
    Family,
    core_of,
    family_of,
    response_of,
)
from blm_fn.conjugate.single import Single
from blm_fn.distributions.mixture import joined, side_by_side
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Solutions, State, States, mean_of, solve, solve_each

Member = TypeVar("Member", bound=Exact, covariant=True)

_SEVERAL = Family(
    "unlike", "Only their coefficients can be mixed. Predict from each fit by itself."
)


class ResponseScale(NamedTuple):
    """The scale of y on which coefficients are effects. Different scales cannot be mixed."""

    name: str = "y"
    title: str = ""  # the name of a transformed scale in a summary
    choice: str = ""  # advice on how a user chooses between this scale and y


class NoiseLaws(NamedTuple):
    """Each member's noise scale and degrees of freedom, as `Solution.noise_law` gives them."""

    scales: Array
    dfs: Array


class Members(Record, Sequence[Member], ABC):
    """The posteriors of an average.

    A subclass gives `family`, `member` and its length. The other methods then work through the
    members one by one, and a subclass overrides any that it can compute for all members at once.
    """

    @property
    @abstractmethod
    def family(self) -> Family: ...

    @abstractmethod
    def member(self, i: int) -> Member:
        """The i-th posterior. A member that is not stored is rebuilt on each call."""

    def core(self, i: int) -> Belief:
        """A member's belief about θ and λ."""
        return core_of(self.member(i))

    @property
    def cores(self) -> Members[Belief]:
        """Every member's core belief about θ and λ."""
        return cast(Members[Belief], self) if self.family == REGRESSION else self._cores

    @cached_property
    def _cores(self) -> Members[Belief]:
        return Listed(tuple(map(core_of, self)))

    @property
    def scale(self) -> ResponseScale:
        return ResponseScale()

    @property
    def parts(self) -> list[Members[Member]]:
        """Runs of members that came from one fit each."""
        return [self]

    def layouts(self) -> list[Signature]:
        """The signature of each member's coefficients, or a single one if they all share it."""
        return [Single(state_of(self.core(0))).layout]

    def specimen(self) -> State:
        """A state with the n of all the members, and the kind of ledger of the first part."""
        return state_of(self.core(0))

    def is_weighted(self) -> bool:
        """Whether some member had a Σ whose diagonal is not 1."""
        return self.specimen().ledger.notes.weighted

    def response(self) -> Array | None:
        """The response y, or None if the members do not keep it."""
        return response_of(self.member(0))

    def _states(self) -> Iterator[State]:
        return map(state_of, self.cores)

    def noise_laws(self) -> NoiseLaws:
        return NoiseLaws(*np.transpose([solve(state).noise_law() for state in self._states()]))

    def means(self) -> Array:
        """Each θₙ, (k, p). As for `triangles` and `linear_laws`, members must share columns."""
        return np.array(list(map(mean_of, self._states())))

    def triangles(self) -> Array:
        """Each R, (k, p, p), with R′R = Aₙ."""
        return np.array([state.factor.R for state in self._states()])

    def linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        """The (m, k) laws of Tθ + N(0, variances/λ), or of θ. The variances are (k, m)."""
        pairs = zip(self._states(), variances, strict=True)
        laws: StudentT = side_by_side([Single(state).linear_law(T, row) for state, row in pairs])
        return laws

    @overload
    def __getitem__(self, key: int) -> Member: ...
    @overload
    def __getitem__(self, key: slice) -> tuple[Member, ...]: ...
    def __getitem__(self, key: Any) -> Member | tuple[Member, ...]:
        try:
            places = range(len(self))[key]
        except (IndexError, TypeError):
            raise BadIndex(f"There are {len(self)} members; got the index {brief(key)}.") from None
        return self.member(places) if isinstance(places, int) else tuple(map(self.member, places))

    def __iter__(self) -> Iterator[Member]:
        return map(self.member, range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} {self.family.name} models>"


@record
class Listed(Members[Member]):
    """Members that are small enough to keep."""

    items: tuple[Member, ...]

    def __len__(self) -> int:
        return len(self.items)

    @property
    def family(self) -> Family:
        return family_of(self.items[0]) or REGRESSION

    def member(self, i: int) -> Member:
        return self.items[i]

    def is_weighted(self) -> bool:
        return any(state.ledger.notes.weighted for state in self._states())

    def layouts(self) -> list[Signature]:
        layouts = [Single(state).layout for state in self._states()]
        return layouts[:1] if len(set(layouts)) == 1 else layouts


@record
class Batch(Members[Posterior]):
    """Core posteriors of one prior and the same rows, held as arrays."""

    states: States

    family = REGRESSION

    def __len__(self) -> int:
        return len(self.states.n)

    def member(self, i: int) -> Posterior:
        return posterior_of(self.states.member(i))

    @cached_property
    def _solutions(self) -> Solutions:
        solutions = solve_each(self.states)
        _, _, answers = solutions.noise_laws()
        for i in np.flatnonzero(~answers).tolist():  # raise the error that says what is lacking
            solve(self.states.member(i)).noise_law()
            solve(self.states.member(i)).require_determined()
        freeze(solutions)
        return solutions

    def noise_laws(self) -> NoiseLaws:
        scales, dfs, _ = self._solutions.noise_laws()
        return NoiseLaws(scales, dfs)

    def means(self) -> Array:
        return self._solutions.mean()

    def triangles(self) -> Array:
        return self.states.factors.R

    def linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        loc, spread = self._solutions.moments(np.eye(self.states.p) if T is None else T)
        scales, dfs = self.noise_laws()
        return student(loc.T, scales * np.hypot(spread, np.sqrt(variances)).T, float(dfs[0]))


@record
class Joined(Members[Member]):
    """The members of several averages, one after another."""

    joined: tuple[Members[Member], ...]

    def __len__(self) -> int:
        return sum(map(len, self.joined))

    @property
    def family(self) -> Family:
        families = {part.family for part in self.joined}
        return families.pop() if len(families) == 1 else _SEVERAL

    def _locate(self, i: int) -> tuple[Members[Member], int]:
        for part in self.joined:
            if i < len(part):
                break
            i -= len(part)
        return part, i

    def member(self, i: int) -> Member:
        part, place = self._locate(i)
        return part.member(place)

    def core(self, i: int) -> Belief:
        part, place = self._locate(i)
        return part.core(place)

    @cached_property
    def _cores(self) -> Members[Belief]:
        return Joined(tuple(part.cores for part in self.joined))

    @property
    def parts(self) -> list[Members[Member]]:
        return [inner for part in self.joined for inner in part.parts]

    def layouts(self) -> list[Signature]:
        each = [part.layouts() for part in self.joined]
        if len({layout for layouts in each for layout in layouts}) == 1:
            return each[0]
        every = []
        for part, layouts in zip(self.joined, each, strict=True):
            every += layouts * (len(part) // len(layouts))
        return every

    def specimen(self) -> State:
        return self.joined[0].specimen()

    def noise_laws(self) -> NoiseLaws:
        return NoiseLaws(*np.hstack([part.noise_laws() for part in self.joined]))

    def means(self) -> Array:
        return np.vstack([part.means() for part in self.joined])

    def linear_laws(self, T: Array | None, variances: Array) -> StudentT:
        pairs = zip(self.joined, by_part(self.joined, variances), strict=True)
        laws: StudentT = joined([part.linear_laws(T, rows) for part, rows in pairs])
        return laws


def by_part(parts: Sequence[Members[Any]], values: Array) -> list[Array]:
    """Values with a row for each member, split among the parts that the members are in."""
    return np.split(values, np.cumsum([len(part) for part in parts[:-1]], dtype=np.intp))
