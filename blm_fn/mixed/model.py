"""Effects, and the prior that lists them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Record, record, replaced
from blm_fn.conjugate import Belief, state_of
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.linalg import read_covariance
from blm_fn.linalg.triangular import is_diagonal, semidefinite_root
from blm_fn.noise import Noise
from blm_fn.noise.arguments import in_table, values_of
from blm_fn.structures import Name
from blm_fn.structures.correlations import correlations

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

    def _shown(self) -> dict[str, object]:
        return {
            "group": self.group,
            "terms": terms_of(self),
            "variances": self.covariance.diagonal(),
        }


def terms_of(effect: Effect) -> tuple[str, ...]:
    """An effect's intercept, if it has one, and then its slopes."""
    return (INTERCEPT,) * effect.intercept + effect.slopes


def parameter_name(effect: Effect, kind: str, *places: int) -> Name:
    """The name of a parameter of some of an effect's terms, such as "cor(1, days | subject)"."""
    terms = ("1" if (term := terms_of(effect)[j]) == INTERCEPT else term for j in places)
    return Name(kind, *terms, owner=name_of(effect.group))


def pairs_of(effect: Effect) -> list[tuple[int, int]]:
    """The pairs of its terms that have a correlation."""
    size = len(terms_of(effect)) * effect.correlated
    return [(i, j) for i in range(size) for j in range(i + 1, size)]


def root_of(effect: Effect) -> Array:
    """A square Λ with ΛΛ′ = its covariance."""
    rows = semidefinite_root(effect.covariance, "covariance")
    root = np.zeros(effect.covariance.shape)
    root[:, : len(rows)] = rows.T
    return root


class Outline(NamedTuple):
    """The columns that some effects use."""

    effects: tuple[Effect, ...]
    terms: tuple[str, ...]  # every term of any effect
    groups: dict[Group, tuple[str, ...]]  # each distinct group, with the terms of all its effects

    def places(self, effect: Effect) -> tuple[int, list[int]]:
        """Where an effect's group is among the `groups`, and its terms among the `terms`."""
        return list(self.groups).index(effect.group), list(map(self.terms.index, terms_of(effect)))


@record
class Prior(Record):
    """Some `effects`, and a core prior `trend` for θ and λ, by default the reference prior.

    `noise` is the R of Σ = R + ZGZ′, and may name columns of the table. There need be no effects.

    >>> Prior([Effect("batch", covariance=2)])
    Prior(effects=(Effect(group='batch', terms=('Intercept',), variances=[2]),))
    """

    effects: tuple[Effect, ...]
    trend: Belief | None
    noise: Noise | None

    def __init__(
        self,
        effects: Effect | Iterable[Effect],
        trend: Belief | None = None,
        *,
        noise: Noise | None = None,
    ) -> None:
        wanted = "a list of mixed.Effect"
        given = [effects] if isinstance(effects, Effect) else effects
        listed = scalars.sequence(given, "effects", wanted)
        scalars.count(len(listed), "The number of effects", at_most=MAX_TERMS)
        taken = set()
        for effect in listed:
            for term in terms_of(scalars.instance(effect, Effect, "effects", wanted)):
                if (key := (frozenset(columns_in(effect.group)), term)) in taken:
                    raise InputError(f"effects gives {effect.group!r} the term {term!r} twice.")
                taken.add(key)
        if trend is not None:
            state_of(trend, "trend")
        self.__setstate__(
            {"effects": listed, "trend": trend, "noise": None if noise is None else in_table(noise)}
        )

    @cached_property
    def _outline(self) -> Outline:
        groups: dict[Group, tuple[str, ...]] = {}
        for effect in self.effects:
            groups[effect.group] = groups.get(effect.group, ()) + terms_of(effect)
        terms = dict.fromkeys(term for effect in self.effects for term in terms_of(effect))
        return Outline(self.effects, tuple(terms), groups)


def outline_of(prior: Prior) -> Outline:
    """A prior's groups and terms, and which of the terms each effect has."""
    return prior._outline


def with_roots(prior: Prior, roots: Sequence[Array]) -> Prior:
    """The prior whose covariances have these Λ's."""
    pairs = zip(prior.effects, roots, strict=True)
    effects = tuple(replaced(effect, covariance=root @ root.T) for effect, root in pairs)
    return replaced(prior, effects=effects)


def variation_of(prior: Prior) -> dict[Name, float]:
    """The effects' ratios and correlations, and the noise's parameters."""
    values = {}
    for effect in prior.effects:
        for j, variance in enumerate(effect.covariance.diagonal()):
            values[parameter_name(effect, "ratio", j)] = float(np.sqrt(variance))
        for pair in pairs_of(effect):
            values[parameter_name(effect, "cor", *pair)] = correlations(effect.covariance)[pair]
    return values | values_of(prior.noise)
