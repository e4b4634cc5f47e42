"""The coefficients of a mixture of exact posteriors: all that is inside an `Average`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Generic, NamedTuple, cast

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Labels, Names, Record, frozen, record, trusted
from blm_fn._table import Bound, Table
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.coefficients import Coefficients, Sample, Signature
from blm_fn.conjugate.fitted import REGRESSION, Belief
from blm_fn.conjugate.members import Joined, Member, Members, ResponseScale, by_part
from blm_fn.conjugate.single import LEAST_SCALE, Single
from blm_fn.distributions import Gamma, InverseGamma
from blm_fn.distributions.joint_mixture import JointMixture, joint_mixture_of
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.pointwise import Pointwise, labelled
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.engine import State, mean_of
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.inputs.contrasts import read_combinations


class Learnt(NamedTuple):
    """What a quadrature knows of the parameters."""

    names: tuple[str, ...] = ()
    laws: tuple[Tabulated, ...] = ()
    settings: Array = frozen(np.zeros((0, 0)))  # (members, parameters)
    fewest: float = 0.0  # the effective number of members below which the quadrature fails
    of_noise: tuple[str, ...] = ()  # those names that belong to a noise structure
    parts: tuple[Learnt, ...] = ()  # of the fits that `average` joined
    bounded: tuple[str, ...] = ()  # the parameters whose range, and so whose moments, are finite
    shown: tuple[str, ...] = ()  # the parameters that a table lists
    noise_sd: Tabulated | None = None  # if it is known better than the members' mixture gives it

    @classmethod
    def nothing(cls, members: int) -> Learnt:
        return cls(settings=frozen(np.zeros((members, 0))))

    def shortfall(self, weights: Array) -> float:
        """The fraction by which the effective members fall short of `fewest`, weighted by part."""
        if not self.parts:
            return max(1 - 1 / float(weights @ weights) / self.fewest, 0.0) if self.fewest else 0.0
        ends = np.cumsum([sum(1 for _ in part.by_member()) for part in self.parts])
        pairs = zip(self.parts, np.split(weights, ends[:-1]), strict=True)
        return float(sum(w.sum() * part.shortfall(w / w.sum()) for part, w in pairs))

    def noise_names(self) -> list[str]:
        return [*self.of_noise, *(name for part in self.parts for name in part.noise_names())]

    def by_member(self) -> Iterator[dict[str, float]]:
        """Each member's values of the parameters."""
        yield from (dict(zip(self.names, row, strict=True)) for row in self.settings.tolist())
        for part in self.parts:
            yield from part.by_member()


class PooledCoefficients(NamedTuple):
    """All the coefficients of some members, and where each member's own are among them."""

    p: int
    names: Names
    places: list[Indices] | None  # None if every member has them all

    def of(self, i: int) -> Indices:
        return np.arange(self.p) if self.places is None else self.places[i]


@record
class Weighted(Record, Coefficients, Generic[Member]):
    """Members with their posterior probabilities. A coefficient that one lacks is 0 in it."""

    weights: Array
    members: Members[Member]
    error: float
    log_evidence: float
    learnt: Learnt
    labels: Labels = attrs.field(eq=False, default=None)  # of the fit that each member came from
    response: Array | None = attrs.field(eq=False, default=None)  # y, where the members lack it

    def parameters(self) -> dict[str, Tabulated]:
        return dict(zip(self.learnt.names, self.learnt.laws, strict=True))

    def shown_parameters(self) -> dict[str, Tabulated]:
        laws = self.parameters()
        return {name: laws[name] for name in self.learnt.shown}

    def by_label(self) -> dict[Any, float]:
        """The total weight of each fit that `average` was given."""
        totals: dict[Any, float] = {}
        for label, weight in zip(
            self.labels or range(len(self.weights)), self.weights, strict=True
        ):
            totals[label] = totals.get(label, 0.0) + float(weight)
        return totals

    def shares(self) -> dict[ResponseScale, float]:
        """The probability of each scale that some members are on."""
        parts = self.members.parts
        shares: dict[ResponseScale, float] = {}
        for part, weights in zip(parts, by_part(parts, self.weights), strict=True):
            shares[part.scale] = shares.get(part.scale, 0.0) + float(weights.sum())
        return shares

    def likeliest_scale(self) -> tuple[ResponseScale, float]:
        return max(self.shares().items(), key=lambda share: share[1])

    @property
    def core(self) -> Weighted[Belief]:
        """The mixture of the members' core posteriors, keeping those on the likeliest scale."""
        return cast(Weighted[Belief], self) if self.members.family == REGRESSION else self._core

    @cached_property
    def _core(self) -> Weighted[Belief]:
        if len(self.shares()) == 1:
            cores = self.members.cores
            return Weighted(
                self.weights, cores, self.error, self.log_evidence, self.learnt, self.labels
            )
        scale, share = self.likeliest_scale()
        parts = self.members.parts
        kept = np.repeat([part.scale == scale for part in parts], list(map(len, parts)))
        members = Joined(tuple(part.cores for part in parts if part.scale == scale))
        log_evidence = self.log_evidence + math.log(share)
        learnt = Learnt.nothing(len(members))
        return Weighted(self.weights[kept] / share, members, self.error, log_evidence, learnt)

    @cached_property
    def columns(self) -> PooledCoefficients:
        if len(layouts := self.members.layouts()) == 1:
            return PooledCoefficients(*layouts[0], None)
        if any(names is None for _, names in layouts):
            raise InputError(
                "The members have different columns, so each needs names to match them by. Fit "
                "them to tables, or give their priors names=."
            )
        every = tuple(dict.fromkeys(name for layout in layouts for name in layout.labels))
        places = [np.array(list(map(every.index, layout.labels))) for layout in layouts]
        return PooledCoefficients(len(every), every, places)

    @property
    def layout(self) -> Signature:
        p, names, _ = self.core.columns
        return Signature(p, names)

    def _singles(self) -> Iterator[tuple[Single, Indices]]:
        """Each core posterior, and the places of its columns."""
        for i, member in enumerate(self.core.members):
            yield Single(state_of(member)), self.core.columns.of(i)

    def mean(self) -> Array:
        core = self.core
        if core.columns.places is None:
            return core.weights @ core.members.means()
        mean = np.zeros(core.columns.p)
        for weight, (single, places) in zip(core.weights, self._singles(), strict=True):
            mean[places] += weight * mean_of(single.state)
        return mean

    def linear_law(self, T: Array | None, variances: Array | float = 0.0) -> Mixture:
        """The law of Tθ + N(0, variances/λ), or of θ. The variances may differ by member."""
        core = self.core
        shape = len(core.weights), core.columns.p if T is None else len(T)
        scalars.afford(3 * math.prod(shape), "The mixture", "Ask for less at a time.")
        variances = np.broadcast_to(variances, shape)
        if core.columns.places is None:
            return Mixture(core.members.linear_laws(T, variances), core.weights, 1.0)
        matrix = np.eye(core.columns.p) if T is None else T
        pairs = zip(self._singles(), variances, strict=True)
        laws = (single.linear_law(matrix[:, places], row) for (single, places), row in pairs)
        return mixture_of(laws, core.weights)

    def marginal(self, T: Any) -> Mixture:
        if T is None:
            return labelled(self.linear_law(None), self.layout.names)
        matrix, labels, single = read_combinations(T, *self.layout)
        law = labelled(self.linear_law(matrix), labels)
        return law[0] if single else law

    def joint_marginal(self, T: Any) -> JointMixture:
        matrix, labels, _ = read_combinations(T, *self.layout)
        laws = (single.joint_law(matrix[:, places], labels) for single, places in self._singles())
        return joint_mixture_of(laws, self.core.weights)

    def _gammas(self) -> tuple[Array, Array] | None:
        """Each αₙ and βₙ; None if they are best left to the members, which say what is wrong."""
        scales, dfs = self.core.members.noise_laws()
        if not (np.isfinite(dfs) & (scales > LEAST_SCALE)).all():
            return None
        return dfs / 2, dfs / 2 * scales**2

    def _sigma(self) -> Tabulated | None:
        """The law of σ, where it was a parameter and each member takes it as known."""
        is_known = self.members.specimen().ledger.noise_precision is not None
        return self.parameters().get("sigma") if is_known else None

    def noise_precision(self) -> Mixture | Tabulated:
        if (sigma := self._sigma()) is not None:
            return Tabulated(sigma.quantiles[::-1] ** -2.0, -sigma.scores[::-1])
        if (gammas := self._gammas()) is None:
            laws = (single.noise_precision() for single, _ in self._singles())
            return mixture_of(laws, self.core.weights)
        alphas, betas = gammas
        return Mixture(trusted(Gamma, shape=alphas, rate=betas, _labels=()), self.core.weights, 1.0)

    def noise_variance(self) -> Mixture | Tabulated:
        if (sigma := self._sigma()) is not None:
            return Tabulated(sigma.quantiles**2, sigma.scores)
        if (gammas := self._gammas()) is None:
            laws = (single.noise_variance() for single, _ in self._singles())
            return mixture_of(laws, self.core.weights)
        alphas, betas = gammas
        components = trusted(InverseGamma, shape=alphas, scale=betas, _labels=())
        return Mixture(components, self.core.weights, 1.0)

    def shared_draws(self, size: int, rng: np.random.Generator) -> Iterator[tuple[int, Indices]]:
        """Choose a member for each of `size` draws. Yield each member with its draws' indices."""
        chosen = rng.choice(len(self.weights), size, p=self.weights)
        return ((int(i), np.flatnonzero(chosen == i)) for i in np.unique(chosen))

    def sample(self, size: int, rng: np.random.Generator) -> Sample:
        core = self.core
        coefficients = np.zeros((size, core.columns.p))
        precisions = np.empty(size)
        for i, rows in core.shared_draws(size, rng):
            draws = Single(state_of(core.members[i])).sample(len(rows), rng)
            coefficients[np.ix_(rows, core.columns.of(i))] = draws.coefficients
            precisions[rows] = draws.noise_precision
        return Sample(coefficients, precisions)

    def _moment_bounds(self, rows: Array, parameters: list[str]) -> tuple[Bound, ...]:
        """The moments that a quadrature knows only from below, since it stops short of the ends.

        `rows` lists the coefficients, then the parameters. A bounded parameter needs no `Bound`.
        """
        if self.error == 0:
            return ()
        p = len(rows) - len(parameters)
        endless = [p + j for j, name in enumerate(parameters) if name not in self.learnt.bounded]
        means = [Bound(row, "mean", ">", rows[row, 0]) for row in endless]
        sds = [Bound(row, "std", ">", rows[row, 2]) for row in (*range(p), *endless)]
        return tuple(bound for bound in means + sds if math.isfinite(bound.limit))

    def _remarks(self, level: float) -> list[str]:
        members = self.core.members
        state = members.specimen()
        line = f"{100 * level:.10g}% intervals; n = {state.n}; an average of {len(members)}"
        if np.isfinite(members.noise_laws().dfs).all():
            source = "process" if state.ledger.notes.process else "noise"
            line += f"; median {source} sd = {math.sqrt(self.noise_variance().ppf(0.5)):.6g}"
        if not (choice := next((scale.choice for scale in self.shares() if scale.choice), "")):
            return [line]
        scale, share = self.likeliest_scale()
        chosen = f"these are effects on {scale.name}, the scale with probability {share:.2f}"
        return [line, f"{chosen}; {choice}"]

    def describe(self, level: float) -> Table:
        def summary(law: Pointwise) -> Array:
            return np.column_stack([law.mean(), law.ppf(0.5), law.std(), *law.interval(level)])

        parameters = self.shown_parameters()
        labels = list(self.layout.labels)
        for name in parameters:
            labels.append(f"{name} (parameter)" if name in labels else name)
        rows = np.vstack([summary(law) for law in (self.marginal(None), *parameters.values())])
        bounds = self._moment_bounds(rows, list(parameters))
        remarks = self._remarks(level)
        if bounds:
            remarks.append("> marks a moment without the parameters' far tails; it may be infinite")
        columns = "mean", "median", "std", "lower", "upper"
        return Table(tuple(labels), columns, rows, tuple(remarks), bounds)

    def evidence(self, allow_improper: bool) -> float:
        for part in self.members.parts:
            Single(part.specimen()).evidence(allow_improper)  # it raises if there is none
        return self.log_evidence

    def rival(self) -> State:
        return state_of(self.members.core(0))
