"""A mixture of exact posteriors, and what the verbs share in reading one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, TypeGuard

import attrs
import numpy as np
from scipy import special

from blm_fn._record import Array, Indices, Labels, Names, Record, frozen, record
from blm_fn._table import Table
from blm_fn.conjugate.beliefs import Belief
from blm_fn.conjugate.members import Joined, Members
from blm_fn.distributions.joint_mixture import mixture_of
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.engine import log_evidence, solve
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.tilting import tilt
from blm_fn.noise import Noise
from blm_fn.noise.arguments import parameters_of, with_values


class Learnt(NamedTuple):
    """What a quadrature knows of the parameters."""

    names: tuple[str, ...] = ()
    laws: tuple[Tabulated, ...] = ()
    settings: Array = frozen(np.zeros((0, 0)))  # (members, parameters)
    fewest: float = 0.0  # the effective number of members below which the quadrature fails
    of_noise: tuple[str, ...] = ()  # those names that belong to a noise structure
    parts: tuple[Learnt, ...] = ()  # of the fits that `average` joined
    bounded: tuple[str, ...] = ()  # those names whose range is finite, and so their moments too

    def noise_names(self) -> list[str]:
        return [*self.of_noise, *(name for part in self.parts for name in part.noise_names())]

    def by_member(self) -> Iterator[dict[str, float]]:
        """Each member's values of the parameters."""
        yield from (dict(zip(self.names, row, strict=True)) for row in self.settings.tolist())
        for part in self.parts:
            yield from part.by_member()


NOTHING_LEARNT = Learnt(settings=frozen(np.zeros((1, 0))))
"""Of a single posterior."""


class Columns(NamedTuple):
    """All the coefficients of some members, and where each member's own are among them."""

    p: int
    names: Names
    places: list[Indices] | None  # None if every member has them all

    def of(self, i: int) -> Indices | slice:
        return slice(None) if self.places is None else self.places[i]


@record
class Average(Record):
    """A mixture of exact posteriors, from an `integrate` or from `average`.

    `weights` go with `members`. `parameters` is {name: law} for what was integrated out, and
    `error` estimates the quadrature's error in a probability. Whatever reads a member also reads
    the average, and gives a mixture.
    """

    weights: Array
    members: Members
    error: float
    _evidence: float
    _learnt: Learnt
    _labels: Labels = attrs.field(eq=False, default=None)

    @property
    def parameters(self) -> Mapping[str, Tabulated]:
        """The marginal law of each parameter that was integrated out."""
        return MappingProxyType(dict(zip(self._learnt.names, self._learnt.laws, strict=True)))

    def _shown_parameters(self) -> dict[str, Tabulated]:
        """Correlations come last."""
        names = sorted(
            filter(self.members._is_shown, self.parameters), key=lambda n: n[:4] == "cor("
        )
        return {name: self.parameters[name] for name in names}

    @cached_property
    def _core(self) -> Average:
        if issubclass(self.members._kind(), Belief):
            return self
        shares = self._shares()
        parts = self.members._parts()
        if len(shares) == 1:
            return self._replaced(members=self.members._cores())
        scale = max(shares, key=shares.__getitem__)
        kept = np.repeat([part._scale() == scale for part in parts], list(map(len, parts)))
        members = Joined(tuple(part._cores() for part in parts if part._scale() == scale))
        evidence = self._evidence + np.log(shares[scale])
        learnt = Learnt(settings=np.zeros((len(members), 0)))
        return Average(self.weights[kept] / shares[scale], members, self.error, evidence, learnt)

    def _shares(self) -> dict[str, float]:
        """The probability of each scale that some members are on."""
        shares = dict[str, float]()
        parts = self.members._parts()
        for part, own in zip(
            parts, np.split(self.weights, np.cumsum(list(map(len, parts)))), strict=False
        ):
            shares[part._scale()] = shares.get(part._scale(), 0.0) + float(own.sum())
        return shares

    def _scale_remarks(self) -> list[str]:
        """What a table of the coefficients must say, if some members model log y."""
        if "log y" not in (shares := self._shares()):
            return []
        scale = max(shares, key=shares.__getitem__)
        return [
            f"these are effects on {scale}, the scale with probability {shares[scale]:.2f}; "
            "choose it with log=True or log=False"
        ]

    @property
    def trend(self) -> Average:
        """The average of the core posteriors of the members' trends."""
        return self._core

    @property
    def posterior(self) -> Average:
        """The average of the core posteriors at the end of the members' runs.

        Where some model y and others log y, it is of those on the likelier scale.
        """
        return self._core

    @cached_property
    def _columns(self) -> Columns:
        if len(layouts := self.members._layouts()) == 1:
            return Columns(*layouts[0], None)
        if any(names is None for _, names in layouts):
            raise InputError(
                "The members have different columns, so each needs names to match them by. Fit "
                "them to tables, or give their priors names=."
            )
        every = tuple(dict.fromkeys(name for _, names in layouts for name in names or ()))
        places = [np.array([every.index(name) for name in names or ()]) for _, names in layouts]
        return Columns(len(every), every, places)

    @property
    def names(self) -> Names:
        """The names of the coefficients or states."""
        return self._columns.names

    @property
    def mean(self) -> Array:
        """The coefficients' mean, with 0 for one that a member lacks."""
        if self._core is not self:
            return self._core.mean
        members = self.members
        mean = np.zeros(self._columns.p)
        if members._reads_at_once:
            return frozen(members._linear_laws(None, np.zeros((1, 1))).loc @ self.weights)
        for i, weight in enumerate(self.weights):
            mean[self._columns.of(i)] += weight * members[i].mean
        return frozen(mean)

    @property
    def n(self) -> int:
        """The number of rows absorbed."""
        return self._core.members._specimen().n

    @property
    def states(self) -> Any:
        """Of an average of runs: the mixture of their `states`."""
        return self._attribute("states")

    @property
    def one_step(self) -> Any:
        """Of an average of runs: each yₜ given those before, with parameters learnt from all."""
        return self._attribute("one_step")

    def _attribute(self, name: str) -> Any:
        if name not in {field.name for field in attrs.fields(self.members._kind())}:
            raise AttributeError(f"An average of {self.members._kind().__name__} has no {name}.")
        if name == "states":
            require_alike(self)
        return averaged(self, lambda member: getattr(member, name))

    def _summary(self) -> Table:
        family = self.members._family().replace("conjugate", "regression")
        head = f"An average of {len(self.weights)} {family} models"
        if self.error > 0:
            head += f"; its probabilities are good to about {self.error:.1g}"
        if "log y" in (shares := self._shares()):
            head += f"; probability of the log scale {shares['log y']:.2f}"
        if laws := self._shown_parameters():
            rows = [[law.ppf(0.5), *law.interval(0.95)] for law in laws.values()]
            return Table(tuple(laws), ("median", "lower", "upper"), np.array(rows), (head,))
        labels, weights = zip(*self._by_label().items(), strict=True)
        return Table(tuple(map(str, labels)), ("weight",), np.array(weights)[:, None], (head,))

    def _by_label(self) -> dict[Any, float]:
        """The total weight of each fit that `average` was given."""
        totals: dict[Any, float] = {}
        for label, weight in zip(
            self._labels or range(len(self.weights)), self.weights, strict=True
        ):
            totals[label] = totals.get(label, 0.0) + float(weight)
        return totals

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def of_kind(value: object, *kinds: type) -> TypeGuard[Average]:
    """Whether a value is an average of one of these kinds of posterior."""
    return isinstance(value, Average) and issubclass(value.members._kind(), kinds)


def core_average(average: Average, name: str = "belief") -> Average:
    """An argument that must be an average of core posteriors."""
    if not of_kind(average, Belief):
        family = average.members._family()
        raise InputError(
            f"{name} is an average of {family} models. Use the verbs in {family}, such as "
            f"{family}.predictive, or take .{'posterior' if family == 'dlm' else 'trend'} for the "
            "coefficients."
        )
    return average


def require_alike(average: Average) -> None:
    """Refuse an average of runs whose states cannot be laid side by side."""
    if len(average.members._layouts()) > 1:
        raise InputError("The members of this average have different states. Take them singly.")


def averaged(average: Average, verb: Callable[[Any], Any]) -> Any:
    """The mixture of the laws that a verb gives for the members."""
    return mixture_of(map(verb, average.members), average.weights)


def for_members(average: Average, X: Any, given: Any) -> tuple[Any, Any]:
    """`X` and `given`, with names on their columns if the members each take their own."""
    p, names, places = average._columns

    def named(design: Any) -> Any:
        if places is None or tables.columns_of(design) is not None:
            return design
        return dict(zip(names or (), tables.read_design(design, p, names).values.T, strict=True))

    paired = isinstance(given, tuple | list) and len(given) == 2
    return named(X), (named(given[0]), given[1]) if paired else given


def noises(average: Average, noise: Noise | None, *, needed: bool = True) -> Iterable[Noise | None]:
    """For each member, `noise` with the learnt parameters in place of its own.

    It is not `needed` for rows that are only to be predicted one by one.
    """
    taken = [each.name for each in parameters_of(noise)]
    unused = [name for name in average._learnt.noise_names() if name not in taken]
    if unused and (needed or taken):
        warn(
            f"The average learnt {scalars.listing(dict.fromkeys(unused))}, which this call cannot "
            "use, so the result ignores it. Pass noise= with the structure that it was learnt for."
        )
    if not isinstance(noise, Noise):
        return [noise] * len(average.weights)
    return (with_values(noise, values) for values in average._learnt.by_member())


def _tilted(law: Tabulated, values: Array, before: Array, after: Array) -> Tabulated:
    """The law, changed so that four moments of its normal score move as the members' do."""
    scores = law._scores(values)

    def features(u: Array) -> Array:
        return np.vander(np.clip(u, scores.min(), scores.max()) / 2, 5)[:, :-1]

    slopes = tilt(before, features(scores), after @ features(scores))
    return law._tilted(lambda u: features(u) @ slopes)


def _scores(cores: Iterable[Any]) -> Array:
    return np.array([log_evidence(solve(core._state)) for core in cores])


def reweighted(average: Average, members: Members, before: Iterable[Any]) -> Average:
    """The average of members that have taken new rows, given their core posteriors `before`."""
    cores = members if issubclass(members._kind(), Belief) else members._cores()
    if len({core.n for core in cores}) > 1:
        raise InputError("The members would keep different rows. Drop those with gaps beforehand.")
    gains = _scores(cores) - _scores(before)
    logs = np.log(average.weights) + gains
    learnt = average._learnt
    error = average.error
    weights = np.maximum(special.softmax(logs), np.finfo(float).tiny)
    if (effective := 1 / float(weights @ weights)) < learnt.fewest:
        error = max(error, min((1 - effective / learnt.fewest) / 2, 0.5))
        warn(
            f"About {effective:.1f} of the {len(weights)} members now carry the weight, too few to "
            "follow what the rows say of the parameters. Integrate afresh on all the rows."
        )
    laws = zip(learnt.laws, learnt.settings.T, strict=True)
    learnt = learnt._replace(laws=tuple(_tilted(*each, average.weights, weights) for each in laws))
    evidence = average._evidence + float(special.logsumexp(logs))
    return Average(weights, members, error, evidence, learnt, average._labels)


def shared_draws(
    average: Average, size: int, rng: np.random.Generator
) -> Iterator[tuple[int, Indices]]:
    """Draw a member for each of `size` draws. Yields each one drawn, and the draws that are its."""
    chosen = rng.choice(len(average.weights), scalars.count(size, "size"), p=average.weights)
    return ((int(i), np.flatnonzero(chosen == i)) for i in np.unique(chosen))
