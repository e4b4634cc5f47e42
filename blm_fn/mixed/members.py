"""The members of an average of mixed models, which share their rows and are read as a batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask, frozen, record, replaced
from blm_fn.conjugate import (
    Average,
    Belief,
    Family,
    Listed,
    Members,
    Signature,
    posterior_of,
    state_of,
    trend_state,
)
from blm_fn.engine import Rows, summarize
from blm_fn.evaluator import Evaluator, Pieces, Problem, evaluator_of
from blm_fn.learning.covariances import core_posteriors, given_scales
from blm_fn.learning.shrinkage import scaled_state
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.mixed.model import Prior, root_of, with_roots
from blm_fn.mixed.posterior import MIXED, Posterior, fit, solved_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import ReducedRows, errors_of, summarize_sites
from blm_fn.mixed.unknowns import GroupEffects
from blm_fn.noise import Noise
from blm_fn.noise.arguments import with_values
from blm_fn.noise.base import UnknownNoise
from blm_fn.structures import Scalings, UnknownPrior, shown
from blm_fn.structures.parameters import real


def rows_of(sites: Sites, errors: UnknownNoise | None) -> Rows:
    """The rows under what is known of R."""
    n = len(sites.y)
    R: Covariance = Diagonal(n)
    if errors is not None:
        R = given_scales(errors, n) if errors.parameters else errors.covariance(np.zeros(0))
    return Rows(sites.X, sites.y, R, sites.names)


def problem_of(
    prior: Prior, sites: Sites, effects: Sequence[GroupEffects], errors: UnknownNoise | None
) -> Problem:
    """A mixed model as the evaluator takes it."""
    plain = summarize(rows_of(sites, errors)).factor
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    return Problem(start, sites.X, sites.y, plain, effects, errors)


class Varied(NamedTuple):
    """What differs among k members."""

    size: int
    roots: tuple[Array, ...]  # for each effect, the members' Λ's
    of_noise: tuple[tuple[str, Array], ...] = ()  # the values of each parameter that was learnt
    scalings: Scalings | None = None  # of the trend's prior

    @classmethod
    def given(cls, prior: Prior) -> Varied:
        """One member, which is the prior as it is."""
        return cls(1, tuple(root_of(effect)[None] for effect in prior.effects))

    def noise_values(self, i: int) -> dict[str, float]:
        return {name: float(values[i]) for name, values in self.of_noise}

    def prior(self, base: Prior, i: int) -> Prior:
        """A member's."""
        prior = with_roots(base, [roots[i] for roots in self.roots])
        if self.scalings is not None:
            state = scaled_state(state_of(base.trend), self.scalings, i)
            prior = replaced(prior, trend=posterior_of(state))
        if base.noise is None:
            return prior
        return replaced(prior, noise=with_values(base.noise, self.noise_values(i)))


class _ListedNoise(UnknownNoise):
    """The noises of some members, whose one parameter is the member's number."""

    def __init__(self, held: UnknownNoise, varied: Varied) -> None:
        super().__init__(held.noise, [real("member", 0.0, 1.0)], held.kept)
        self.varied = varied

    def at(self, values: Array) -> Noise:
        return with_values(self.noise, self.varied.noise_values(int(values[0])))


class Batched(NamedTuple):
    """The members as the evaluator takes them."""

    evaluator: Evaluator
    effects: Sequence[GroupEffects]
    pieces: Pieces

    @classmethod
    def of(
        cls,
        evaluator: Evaluator | None,
        effects: Sequence[GroupEffects],
        varied: Varied,
        of_errors: Array,
    ) -> Batched | None:
        roots = [each.centred(roots) for each, roots in zip(effects, varied.roots, strict=True)]
        return (
            None
            if evaluator is None
            else cls(evaluator, effects, Pieces(of_errors, roots, varied.scalings))
        )


@record
class Fits(Members[Posterior]):
    """Posteriors on the same rows. One is built only if it is asked for by itself."""

    prior: Prior
    varied: Varied
    sites: Sites
    labels: Labels = attrs.field(eq=False)
    batched: Batched | None = attrs.field(eq=False)

    @classmethod
    def of(cls, prior: Prior, varied: Varied, sites: Sites, labels: Labels) -> Fits:
        """From a file."""
        effects = [GroupEffects(each, *sites.of_effect(prior, each)) for each in prior.effects]
        errors = errors_of(prior, sites)
        of_errors = np.zeros((varied.size, 0))
        if errors is not None and varied.of_noise:
            errors = _ListedNoise(errors, varied)
            of_errors = np.arange(varied.size, dtype=float)[:, None]
        problem = problem_of(prior, sites, effects, errors)
        if varied.scalings is not None:
            problem = problem._replace(unknown_prior=UnknownPrior(varied.scalings.blocks))
        evaluator = evaluator_of(problem)
        batched = Batched.of(evaluator, effects, varied, of_errors)
        return cls(prior, varied, sites, labels, batched)

    def taken(self, chosen: Indices) -> Fits:
        """Some of the members."""
        _, roots, of_noise, scalings = self.varied
        varied = Varied(
            len(chosen),
            tuple(each[chosen] for each in roots),
            tuple((name, values[chosen]) for name, values in of_noise),
            scalings and scalings.taken(chosen),
        )
        return Fits.of(self.prior, varied, self.sites, self.labels)

    def __len__(self) -> int:
        return self.varied.size

    @property
    def family(self) -> Family:
        return MIXED

    @cached_property
    def _summary(self) -> ReducedRows | None:
        return summarize_sites(self.prior, self.sites) if self.prior.noise is None else None

    def member(self, i: int) -> Posterior:
        return fit(self.varied.prior(self.prior, i), self.sites, self.labels, self._summary)

    def core(self, i: int) -> Belief:
        return self.cores[i]

    def layouts(self) -> list[Signature]:
        return [Signature(self.sites.X.shape[1], self.sites.names)]

    def response(self) -> Array:
        return self.sites.y

    def shown(self, parameters: Iterable[str]) -> list[str]:
        return shown(parameters)

    @cached_property
    def _read(self) -> tuple[Members[Belief], Mask]:
        if self.batched is None:
            return Listed(tuple(member.trend for member in self)), frozen(np.ones(len(self), bool))
        evaluator, _, pieces = self.batched
        trends, lossy = core_posteriors(evaluator, pieces, lambda i: state_of(self[i].trend), True)
        return trends, frozen(lossy)

    @cached_property
    def _cores(self) -> Members[Belief]:
        return self._read[0]

    @property
    def lossy(self) -> Mask:
        """The members in which cross-products lose digits, so that they must be built."""
        return self._read[1] if self.batched else np.ones(len(self), dtype=bool)


@record
class _Alone(Fits):
    posterior: Posterior

    def member(self, i: int) -> Posterior:
        return self.posterior


def fits_in(posterior: Posterior | Average[Posterior]) -> Fits:
    """The members of the result of `integrate`; or a single posterior, in that form."""
    if isinstance(posterior, Average):
        return cast(Fits, posterior.members)
    solved = solved_of(posterior)
    varied = Varied.given(posterior.prior)
    return _Alone(posterior.prior, varied, solved.sites, solved.labels, None, posterior)
