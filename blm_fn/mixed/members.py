"""The members of an average of mixed models, which share their rows and are read as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, record, replaced
from blm_fn.conjugate import Belief, Family, Members, Signature, posterior_of, state_of
from blm_fn.evaluator import Pieces
from blm_fn.learning.shrinkage import scaled_state
from blm_fn.learning.solver import Solved, Solver
from blm_fn.linalg.covariance import Covariance
from blm_fn.mixed.model import Prior, root_of, with_roots
from blm_fn.mixed.posterior import MIXED, Posterior, held_errors, held_problem
from blm_fn.mixed.sites import Sites
from blm_fn.noise.arguments import with_values
from blm_fn.noise.base import BoundNoise, Values
from blm_fn.structures import Effects, Errors, Name, Scalings, UnknownPrior, Whitened
from blm_fn.structures.parameters import real


class Varied(NamedTuple):
    """What differs among k members, as the user's terms and names have it."""

    size: int
    roots: tuple[Array, ...]  # for each effect, the members' Λ's
    of_noise: tuple[tuple[str, Array], ...] = ()  # the values of each parameter that was learnt
    scalings: Scalings | None = None  # of the trend's prior

    @classmethod
    def given(cls, prior: Prior) -> Varied:
        """One member, which is the prior as it is."""
        return cls(1, tuple(root_of(effect)[None] for effect in prior.effects))

    def noise_values(self, i: int) -> Values:
        return {name: float(values[i]) for name, values in self.of_noise}

    def prior(self, base: Prior, i: int) -> Prior:
        """A member's prior."""
        prior = with_roots(base, [roots[i] for roots in self.roots])
        if self.scalings is not None:
            state = scaled_state(state_of(base.trend), self.scalings, i)
            prior = replaced(prior, trend=posterior_of(state))
        if base.noise is None:
            return prior
        return replaced(prior, noise=with_values(base.noise, self.noise_values(i)))

    def pieces(self, effects: Sequence[Effects]) -> Pieces:
        """The members' Σ's. A noise that was learnt is known by the member's number."""
        roots = [each.centred(own) for each, own in zip(effects, self.roots, strict=True)]
        numbers = np.arange(self.size, dtype=float)[:, None]
        return Pieces(numbers if self.of_noise else numbers[:, :0], roots, self.scalings)


class _ListedNoise(Errors):
    """The noises of some saved members, whose one parameter is the member's number."""

    parameters = (real(Name("member"), 0.0, 1.0),)

    def __init__(self, errors: BoundNoise[Any], varied: Varied) -> None:
        self.errors = errors
        self.members = list(map(varied.noise_values, range(varied.size)))
        self.blocks = errors.blocks
        self.sources = errors.sources
        self.sds = errors.sds

    def operator(self, setting: Array) -> Covariance:
        return self.errors.covariance(self.members[int(setting[0])])

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        return self.errors.whitened_singly([self.members[int(i)] for i in settings[:, 0]], columns)


@record
class Fits(Members[Posterior]):
    """Posteriors on the same rows. One is built only if it is asked for by itself."""

    prior: Prior
    varied: Varied
    sites: Sites
    solved: Solved = attrs.field(eq=False)

    @classmethod
    def of(cls, prior: Prior, varied: Varied, sites: Sites) -> Fits:
        """The members that a file describes."""
        errors = held_errors(prior, sites)
        listed = _ListedNoise(errors, varied) if errors and varied.of_noise else errors
        problem = held_problem(prior, sites, listed)
        if varied.scalings is not None:
            problem = problem._replace(unknown_prior=UnknownPrior(varied.scalings.blocks))
        return cls(prior, varied, sites, Solved(Solver(problem), varied.pieces(problem.effects)))

    def __len__(self) -> int:
        return self.varied.size

    @property
    def family(self) -> Family:
        return MIXED

    def member(self, i: int) -> Posterior:
        factorised = self.solved.solver.factorised(self.solved.pieces, i)
        prior = self.varied.prior(self.prior, i)
        return Posterior(prior, posterior_of(factorised.state), self.sites, factorised)

    @property
    def cores(self) -> Members[Belief]:
        return self.solved.cores

    def core(self, i: int) -> Belief:
        return self.cores[i]

    def layouts(self) -> list[Signature]:
        return [Signature(self.sites.X.shape[1], self.sites.names)]

    def response(self) -> Array:
        return self.sites.y
