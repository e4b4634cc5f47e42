"""The members of an average of mixed models, which share their rows and are read as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from blm_fn._record import Array, Labels, Mask, Names, frozen, record
from blm_fn.conjugate import Members, trend_state
from blm_fn.engine import Rows, summarize
from blm_fn.evaluator import Evaluator, Pieces, Problem, evaluator_of
from blm_fn.learning.covariances import core_posteriors
from blm_fn.linalg.covariance import Diagonal
from blm_fn.mixed.model import Prior
from blm_fn.mixed.posterior import Posterior, fit
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import Summary, summarize_sites
from blm_fn.mixed.unknowns import GroupEffects


def problem_of(prior: Prior, sites: Sites, effects: Sequence[GroupEffects]) -> Problem:
    """A mixed model as the evaluator takes it."""
    start = trend_state(prior.trend, sites.X.shape[1])._replace(names=sites.names)
    plain = summarize(Rows(sites.X, sites.y, Diagonal(len(sites.y)), sites.names)).factor
    return Problem(start, sites.X, sites.y, plain, effects)


@record
class Fits(Members):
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

    def _kind(self) -> type:
        return Posterior

    def _layouts(self) -> list[tuple[int, Names]]:
        return [(self.sites.X.shape[1], self.sites.names)]

    @cached_property
    def _summary(self) -> Summary:
        return summarize_sites(self.prior, self.sites)

    def _member(self, i: int) -> Posterior:
        prior = self.prior._with([roots[i] for roots in self.roots])
        return fit(prior, self.sites, self._summary, self.labels)

    def _is_shown(self, parameter: str) -> bool:
        return parameter.startswith(("sd(", "cor("))

    @property
    def pieces(self) -> Pieces:
        """The members' Σ's, for the evaluator."""
        pairs = zip(self.effects, self.roots, strict=True)
        return Pieces(np.zeros((len(self), 0)), [each.centred(roots) for each, roots in pairs])

    @cached_property
    def _read(self) -> tuple[Members, Mask]:
        trends, lossy = core_posteriors(
            self.evaluator, self.pieces, lambda i: self[i].trend._state, True
        )
        return trends, frozen(lossy)

    def _cores(self) -> Members:
        return self._read[0]

    @property
    def lossy(self) -> Mask:
        """The members in which cross-products lose digits, so that they must be built."""
        return self._read[1]
