"""A mixture of exact posteriors, and what the verbs share in reading one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from types import MappingProxyType
from typing import Any, Generic, TypeGuard, TypeVar, cast

import numpy as np
from scipy import special

from blm_fn._record import Array, Names, frozen, record
from blm_fn._table import Table
from blm_fn.conjugate.beliefs import Posterior, state_of
from blm_fn.conjugate.coefficients import Law
from blm_fn.conjugate.fitted import REGRESSION, Belief, Exact, Family, Fitted, left_out
from blm_fn.conjugate.members import Listed, Member, Members
from blm_fn.conjugate.weighted import Learnt, Weighted
from blm_fn.distributions.mixture import Mixture, joined, side_by_side
from blm_fn.distributions.pointwise import Pointwise
from blm_fn.distributions.tabulated import Tabulated, tilted
from blm_fn.engine import log_evidence, solve
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars, tables
from blm_fn.noise import Noise
from blm_fn.noise.arguments import learnable, with_values

_Exact = TypeVar("_Exact", bound=Exact)

_NO_SHORTFALL = 1e-3


@record
class Average(Fitted, Generic[Member]):
    """A mixture of exact posteriors, from an `integrate` or from `average`.

    Whatever reads a member also reads the average, and gives a mixture. In annotations it takes
    the type of its members, as in `Average[gp.Posterior]`.
    """

    _weighted: Weighted[Member]

    @property
    def weights(self) -> Array:
        """The members' probabilities."""
        return self._weighted.weights

    @property
    def members(self) -> Members[Member]:
        """The exact posteriors, as a sequence."""
        return self._weighted.members

    @property
    def error(self) -> float:
        """An estimate of the quadrature's error in a probability."""
        return self._weighted.error

    @property
    def parameters(self) -> Mapping[str, Tabulated]:
        """The marginal law of each parameter that was integrated out."""
        return MappingProxyType(self._weighted.parameters())

    @property
    def trend(self) -> Average[Posterior]:
        """The average of the members' core posteriors; on the likelier scale, if they have two."""
        core = self._weighted.core
        return cast("Average[Posterior]", self if core is self._weighted else Average(core))

    @property
    def posterior(self) -> Average[Posterior]:
        """An alias of `trend`, under the name that a run of a dynamic model uses."""
        return self.trend

    @property
    def names(self) -> Names:
        """The names of the coefficients or states."""
        return self._weighted.columns.names

    @property
    def mean(self) -> Array:
        """The coefficients' mean, with 0 for one that a member lacks."""
        return frozen(self._weighted.mean())

    @property
    def n(self) -> int:
        """The number of rows absorbed."""
        return self.members.specimen().n

    @property
    def states(self) -> Mixture:
        """The mixture of the members' `states`, for an average of dynamic model runs."""
        self._require_law("states")
        require_alike(self)
        return averaged(self, attrgetter("states"))

    @property
    def one_step(self) -> Mixture:
        """For an average of runs, each yₜ given earlier rows, with parameters learnt from all."""
        self._require_law("one_step")
        return averaged(self, attrgetter("one_step"))

    def _require_law(self, name: str) -> None:
        if name not in self.members.family.laws:
            raise AttributeError(f"An average of {self.members.family.name} models has no {name}.")

    def _family(self) -> Family:
        return self.members.family

    def _advice(self) -> str:
        return self.members.family.advice or "Take one from the average, as .members[i]."

    def _coefficients(self) -> Weighted[Member]:
        return self._weighted

    def _response(self) -> Array | None:
        y = self._weighted.response
        return self.members.response() if y is None else y

    def _left_out(self, lenient: bool) -> tuple[Law, Array] | None:
        laws = []
        for member in self.members:
            if (found := left_out(member, lenient=lenient)) is None:
                return None
            law, y = found
            laws.append(law)
        return Mixture(side_by_side(laws), self.weights, 1.0), y

    def _summary(self) -> Table:
        head = f"An average of {len(self.weights)} {self.members.family.name} models"
        if self.error > 0:
            head += f"; its probabilities are good to about {self.error:.1g}"
        for scale, share in self._weighted.shares().items():
            if scale.title:
                head += f"; probability of {scale.title} {share:.2f}"
        if laws := self._weighted.shown_parameters():
            rows = [[law.ppf(0.5), *law.interval(0.95)] for law in laws.values()]
            return Table(tuple(laws), ("median", "lower", "upper"), np.array(rows), (head,))
        labels, weights = zip(*self._weighted.by_label().items(), strict=True)
        return Table(tuple(map(str, labels)), ("weight",), np.array(weights)[:, None], (head,))

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def weighted_of(posterior: _Exact | Average[_Exact]) -> Weighted[_Exact]:
    """The `Weighted` of an average. A single posterior is one member, with NaN log evidence."""
    if isinstance(posterior, Average):
        return posterior._weighted
    return Weighted(np.ones(1), Listed((posterior,)), 0.0, np.nan, Learnt.nothing(1))


def is_average(value: object, family: Family) -> TypeGuard[Average[Any]]:
    """Whether a value is an average of one family's posteriors."""
    return isinstance(value, Average) and value.members.family == family


def core_average(average: Average[Any], name: str = "belief") -> Weighted[Belief]:
    """The `Weighted` of an argument that must be an average of core posteriors."""
    if (family := average.members.family) != REGRESSION:
        raise InputError(f"{name} is an average of {family.name} models. {family.advice}")
    return average._weighted


def require_alike(average: Average[Any]) -> None:
    """Refuse an average whose members' states cannot be laid side by side."""
    if len(average.members.layouts()) > 1:
        raise InputError("The members of this average have different states. Take them singly.")


def averaged(
    average: Average[_Exact],
    of_member: Callable[[_Exact], Pointwise],
    of_part: Callable[[Members[_Exact]], Pointwise | None] = lambda _: None,
) -> Mixture:
    """The mixture of the members' pointwise laws.

    `of_part` gives the laws of a whole part's members side by side, or None if it cannot.
    """
    laws = []
    for part in average.members.parts:
        at_once = of_part(part)
        laws.append(side_by_side(list(map(of_member, part))) if at_once is None else at_once)
    return Mixture(joined(laws), average.weights, 1.0)


def for_members(weighted: Weighted[Belief], X: Any, given: Any = None) -> tuple[Any, Any]:
    """`X` and `given`, with names on their columns if the members each take their own."""
    p, names, places = weighted.columns

    def named(design: Any) -> Any:
        if places is None or tables.columns_of(design) is not None:
            return design
        return dict(zip(names or (), tables.read_design(design, p, names).values.T, strict=True))

    paired = isinstance(given, tuple | list) and len(given) == 2
    return named(X), (named(given[0]), given[1]) if paired else given


def warn_if_unused(weighted: Weighted[Belief], noise: Noise | None, *, needed: bool = True) -> None:
    """Warn if an average has learnt parameters that `noise` has no place for.

    `needed` is False for rows that are only to be predicted one by one.
    """
    taken = learnable(noise)
    unused = [name for name in weighted.learnt.noise_names() if name not in taken]
    if unused and (needed or taken):
        warn(
            f"The average learnt {scalars.listing(dict.fromkeys(unused))}, which this call cannot "
            "use, so the result ignores it. Pass noise= with the structure that it was learnt for."
        )


def noises(weighted: Weighted[Belief], noise: Noise | None) -> Iterable[Noise | None]:
    """For each member, `noise` with the learnt parameters in place of its own."""
    warn_if_unused(weighted, noise)
    if not isinstance(noise, Noise):
        return [noise] * len(weighted.weights)
    return (with_values(noise, values) for values in weighted.learnt.by_member())


def _scores(cores: Iterable[Belief]) -> Array:
    return np.array([log_evidence(solve(state_of(core))) for core in cores])


def reweighted(
    average: Average[Any], members: Members[_Exact], before: Iterable[Belief]
) -> Average[_Exact]:
    """The average of members that have taken new rows, given their core posteriors `before`.

    Each weight is multiplied by its member's evidence for the new rows.
    """
    old = average._weighted
    if len({state_of(core).n for core in members.cores}) > 1:
        raise InputError("The members would keep different rows. Drop those with gaps beforehand.")
    logs = np.log(old.weights) + (_scores(members.cores) - _scores(before))
    weights = np.maximum(special.softmax(logs), np.finfo(float).tiny)
    error = old.error
    if (shortfall := old.learnt.shortfall(weights)) > _NO_SHORTFALL:
        error = max(error, shortfall / 2)
        effective = 1 / float(weights @ weights)
        warn(
            f"About {effective:.1f} of the {len(weights)} members now carry the weight, too few to "
            "follow what the rows say of the parameters. Integrate afresh on all the rows."
        )
    pairs = zip(old.learnt.laws, old.learnt.settings.T, strict=True)
    laws = tuple(tilted(law, values, old.weights, weights) for law, values in pairs)
    evidence = old.log_evidence + float(special.logsumexp(logs))
    learnt = old.learnt._replace(laws=laws, noise_sd=None)
    return Average(Weighted(weights, members, error, evidence, learnt, old.labels))
