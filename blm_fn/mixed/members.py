"""The members of an average of mixed models, which share their rows and are read as a batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import cast

import attrs
import numpy as np

from blm_fn._record import Array, Labels, Mask, frozen, record
from blm_fn.conjugate import Average, Belief, Family, Layout, Listed, Members, state_of, trend_state
from blm_fn.engine import Rows, summarize
from blm_fn.evaluator import Evaluator, Pieces, Problem, evaluator_of
from blm_fn.learning.covariances import core_posteriors
from blm_fn.linalg.covariance import Diagonal
from blm_fn.mixed.model import Prior, root_of, with_roots
from blm_fn.mixed.posterior import MIXED, Posterior, fit, solved_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import Summary, summarize_sites
from blm_fn.mixed.unknowns import GroupEffects


def problem_of(prior: Prior, sites: Sites, effects: Sequence[GroupEffects]) -> Problem:
    """A mixed model as the evaluator takes it."""
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    plain = summarize(Rows(sites.X, sites.y, Diagonal(len(sites.y)), sites.names)).factor
    return Problem(start, sites.X, sites.y, plain, effects)


@record
class Fits(Members[Posterior]):
    """Posteriors on the same rows. One is built only if it is asked for by itself."""

    prior: Prior
    roots: tuple[Array, ...]  # for each effect, the members' Λ's
    sites: Sites
    labels: Labels = attrs.field(eq=False)
    effects: tuple[GroupEffects, ...] = attrs.field(eq=False)
    evaluator: Evaluator | None = attrs.field(eq=False)

    @classmethod
    def of(cls, prior: Prior, roots: tuple[Array, ...], sites: Sites, labels: Labels) -> Fits:
        effects = tuple(
            GroupEffects(effect, *sites.of_effect(prior, effect)) for effect in prior.effects
        )
        return cls(
            prior, roots, sites, labels, effects, evaluator_of(problem_of(prior, sites, effects))
        )

    def __len__(self) -> int:
        return len(self.roots[0])

    @property
    def family(self) -> Family:
        return MIXED

    @cached_property
    def _summary(self) -> Summary:
        return summarize_sites(self.prior, self.sites)

    def member(self, i: int) -> Posterior:
        prior = with_roots(self.prior, [roots[i] for roots in self.roots])
        return fit(prior, self.sites, self._summary, self.labels)

    def core(self, i: int) -> Belief:
        return self.cores[i]

    def layouts(self) -> list[Layout]:
        return [Layout(self.sites.X.shape[1], self.sites.names)]

    def response(self) -> Array:
        return self.sites.y

    def shown(self, parameters: Iterable[str]) -> list[str]:
        """Not the ratios. Correlations come last."""
        names = [name for name in parameters if not name.startswith("ratio(")]
        return sorted(names, key=lambda name: name.startswith("cor("))

    @property
    def pieces(self) -> Pieces:
        """The members' Σ's, for the evaluator."""
        pairs = zip(self.effects, self.roots, strict=True)
        return Pieces(np.zeros((len(self), 0)), [each.centred(roots) for each, roots in pairs])

    @cached_property
    def _read(self) -> tuple[Members[Belief], Mask]:
        if self.evaluator is None:
            return Listed(tuple(member.trend for member in self)), frozen(np.ones(len(self), bool))
        trends, lossy = core_posteriors(
            self.evaluator, self.pieces, lambda i: state_of(self[i].trend), True
        )
        return trends, frozen(lossy)

    @cached_property
    def _cores(self) -> Members[Belief]:
        return self._read[0]

    @property
    def lossy(self) -> Mask:
        """The members in which cross-products lose digits, so that they must be built."""
        return self._read[1]


def fits_in(posterior: Posterior | Average[Posterior]) -> Fits:
    """The members of the result of `integrate`; or a single posterior, in that form."""
    if isinstance(posterior, Average):
        return cast(Fits, posterior.members)
    solved = solved_of(posterior)
    roots = tuple(root_of(effect)[None] for effect in posterior.prior.effects)
    return _Alone(posterior.prior, roots, solved.sites, solved.labels, (), None, posterior)


@record
class _Alone(Fits):
    posterior: Posterior

    def member(self, i: int) -> Posterior:
        return self.posterior
