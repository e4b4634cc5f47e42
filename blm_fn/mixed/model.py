"""Effects, and the prior that lists them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Record, record
from blm_fn.conjugate import Belief, state_of
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.linalg import read_covariance
from blm_fn.linalg.triangular import is_diagonal, semidefinite_root

Group: TypeAlias = str | tuple[str, ...]

INTERCEPT = "Intercept"
MAX_TERMS = 50


def _names(value: str | Iterable[str], name: str) -> tuple[str, ...]:
    listed = scalars.sequence([value] if isinstance(value, str) else value, name, "a list of names")
    return scalars.distinct_names(listed, name) if listed else ()


def columns_in(group: Group) -> tuple[str, ...]:
    """The columns whose labels make a group."""
    return (group,) if isinstance(group, str) else group


def name_of(group: Group) -> str:
    """As a formula writes it."""
    return ":".join(columns_in(group))


@record
class Effect(Record):
    """An intercept and `slopes` that vary by `group`, as N(0, covariance/λ).

    `group` names a column of labels, or is a tuple of names for nesting: ("school", "class").
    `slopes` names numeric columns. `covariance` is in units of the noise's variance, with the
    intercept first: a number, a diagonal or a matrix. Unless `correlated`, it stays diagonal.

    >>> Effect("subject", ["days"], covariance=[1, 0.05]).covariance.tolist()
    [[1.0, 0.0], [0.0, 0.05]]
    """

    group: Group
    slopes: tuple[str, ...]
    covariance: Array
    intercept: bool
    correlated: bool

    @guarded
    def __init__(
        self,
        group: Group,
        slopes: str | Iterable[str] = (),
        *,
        covariance: ArrayLike = 1.0,
        intercept: bool = True,
        correlated: bool = True,
    ) -> None:
        columns = _names(group, "group")
        slopes = _names(slopes, "slopes")
        scalars.count(len(columns), "The number of columns in group", at_least=1)
        if INTERCEPT in slopes:
            raise InputError(f"slopes must not hold {INTERCEPT!r}, which intercept=True adds.")
        size = len(slopes) + scalars.flag(intercept, "intercept")
        scalars.count(size, "The number of an effect's terms", at_least=1, at_most=MAX_TERMS)
        matrix = read_covariance(covariance, size, "covariance")
        if not (scalars.flag(correlated, "correlated") or is_diagonal(matrix)):
            raise InputError("covariance must be diagonal when correlated is False.")
        flags = {"intercept": bool(intercept), "correlated": bool(correlated)}
        group = columns[0] if len(columns) == 1 else columns
        self.__setstate__({"group": group, "slopes": slopes, "covariance": matrix, **flags})

    @property
    def _terms(self) -> tuple[str, ...]:
        return (INTERCEPT,) * self.intercept + self.slopes

    def _name(self, kind: str, *places: int) -> str:
        """The name of a parameter of some of its terms, such as "cor(1, days | subject)"."""
        terms = ("1" if (term := self._terms[j]) == INTERCEPT else term for j in places)
        return f"{kind}({', '.join(terms)} | {name_of(self.group)})"

    def _pairs(self) -> list[tuple[int, int]]:
        """The pairs of terms that have a correlation."""
        size = len(self._terms) * self.correlated
        return [(i, j) for i in range(size) for j in range(i + 1, size)]

    def _root(self) -> Array:
        """A square Λ with ΛΛ′ = covariance."""
        rows = semidefinite_root(self.covariance, "covariance")
        root = 0 * self.covariance
        root[:, : len(rows)] = rows.T
        return root

    def _shown(self) -> dict[str, object]:
        return {"group": self.group, "terms": self._terms, "variances": self.covariance.diagonal()}


@record
class Prior(Record):
    """Some `effects`, and a core prior `trend` for θ and λ, by default the reference prior.

    >>> Prior([Effect("batch", covariance=2)])
    Prior(effects=(Effect(group='batch', terms=('Intercept',), variances=[2]),))
    """

    effects: tuple[Effect, ...]
    trend: Belief | None

    def __init__(self, effects: Effect | Iterable[Effect], trend: Belief | None = None) -> None:
        wanted = "a list of mixed.Effect"
        given = [effects] if isinstance(effects, Effect) else effects
        listed = scalars.sequence(given, "effects", wanted)
        scalars.count(len(listed), "The number of effects", at_least=1, at_most=MAX_TERMS)
        taken = set()
        for effect in listed:
            for term in scalars.instance(effect, Effect, "effects", wanted)._terms:
                if (key := (frozenset(columns_in(effect.group)), term)) in taken:
                    raise InputError(f"effects gives {effect.group!r} the term {term!r} twice.")
                taken.add(key)
        if trend is not None:
            state_of(trend, "trend")
        self.__setstate__({"effects": listed, "trend": trend})

    @cached_property
    def _terms(self) -> tuple[str, ...]:
        """Every term of any effect."""
        return tuple(dict.fromkeys(term for effect in self.effects for term in effect._terms))

    @cached_property
    def _groups(self) -> dict[Group, tuple[str, ...]]:
        """Each distinct group, with the terms of all its effects."""
        groups: dict[Group, tuple[str, ...]] = {}
        for effect in self.effects:
            groups[effect.group] = groups.get(effect.group, ()) + effect._terms
        return groups

    def _places(self, effect: Effect) -> tuple[int, list[int]]:
        """Where an effect's group is among `_groups`, and its terms among `_terms`."""
        return list(self._groups).index(effect.group), list(map(self._terms.index, effect._terms))

    def _loadings(self, roots: Sequence[Array]) -> list[Array]:
        """The effects' Λ's, (..., q, q), as each group's map from its u to all of `_terms`."""
        parts: dict[Group, list[Array]] = {group: [] for group in self._groups}
        for effect, root in zip(self.effects, roots, strict=True):
            spread = np.zeros((*root.shape[:-2], len(self._terms), root.shape[-1]))
            spread[..., self._places(effect)[1], :] = root
            parts[effect.group].append(spread)
        return [np.concatenate(own, axis=-1) for own in parts.values()]

    def _with(self, roots: Sequence[Array]) -> Prior:
        """The prior whose covariances have these Λ's."""
        pairs = zip(self.effects, roots, strict=True)
        return self._replaced(effects=tuple(e._replaced(covariance=r @ r.T) for e, r in pairs))
