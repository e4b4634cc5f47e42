"""The joint law of a vector under an average of models."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from blm_fn._record import Array, record
from blm_fn.distributions.joint import Joint, MultivariateStudentT
from blm_fn.distributions.mixture import Mixture, side_by_side
from blm_fn.distributions.pointwise import Size, draw_generator, draw_shape, plain, points
from blm_fn.distributions.warped import warped


@record
class JointMixture(Joint):
    """A mixture of joint laws, its `components`, with the methods of `MultivariateStudentT`.

    A component that is `logged` describes the logs of the vector, which then has no mean.
    """

    components: tuple[MultivariateStudentT, ...]
    weights: Array
    logged: tuple[bool, ...]

    def _shown(self) -> dict[str, object]:
        return {"size": len(self.components[0].loc), "components": len(self.weights)}

    def _margins(self) -> Mixture:
        each = zip(self.components, self.logged, strict=True)
        laws = [warped(law._margins()) if logged else law._margins() for law, logged in each]
        return Mixture(side_by_side(laws), self.weights, 1.0)

    def _points(self, x: ArrayLike) -> list[Any]:
        """x, as each component takes it."""
        if not any(self.logged):
            return [x] * len(self.logged)
        first = self.components[0]
        values = points(first._in_step(x), "x")
        values = first._vectors(values if values.ndim else np.full(len(first.loc), values))
        logs = np.where(values > 0, np.log(np.where(values > 0, values, 1.0)), -np.inf)
        return [logs if logged else values for logged in self.logged]

    def _each(self, method: str, x: ArrayLike) -> list[Array]:
        pairs = zip(self.components, self._points(x), strict=True)
        return [getattr(law, method)(at) for law, at in pairs]

    def _inside(self, method: str, x: ArrayLike, outside: float) -> list[Array]:
        """`_each`, with the value `outside` where x is not positive and a component must be."""
        results = []
        for law, logged, at in zip(self.components, self.logged, self._points(x), strict=True):
            possible = np.asarray(not logged or ~np.isneginf(at).any(axis=-1))
            usable = np.where(possible[..., None], at, 0.0) if logged else at
            results.append(np.where(possible, getattr(law, method)(usable), outside))
        return results

    def _averaged(self, values: Iterable[Array]) -> Array:
        return plain(
            np.asarray(sum(w * term for w, term in zip(self.weights, values, strict=True)))
        )

    def cov(self) -> Array:
        """The covariance, within and between the models."""
        if any(self.logged):
            return np.full_like(self.components[0].dispersion, np.inf)
        centre = self._averaged(law.loc for law in self.components)
        with np.errstate(invalid="ignore"):
            return self._averaged(
                law.cov() + np.outer(law.loc - centre, law.loc - centre) for law in self.components
            )

    def logpdf(self, x: ArrayLike) -> Array:
        """The joint log density."""
        terms = np.stack(self._inside("logpdf", x, -np.inf), -1) + np.log(self.weights)
        if any(self.logged):
            logs = self._points(x)[self.logged.index(True)]
            terms -= np.where(np.isfinite(logs), logs, 0.0).sum(axis=-1)[..., None] * self.logged
        return plain(special.logsumexp(terms, axis=-1) if terms.size else terms.sum(axis=-1))

    def cdf(self, x: ArrayLike) -> Array:
        """P(every component ≤ x)."""
        return self._averaged(self._each("cdf", x))

    def sf(self, x: ArrayLike) -> Array:
        """P(every component > x)."""
        return self._averaged(self._each("sf", x))

    def tail(self, x: ArrayLike) -> Array:
        """The probability of lying outside one's own model's density contour through x."""
        return self._averaged(self._inside("tail", x, 0.0))

    def rvs(self, size: Size = None, random_state: Any = None, *, rng: Any = None) -> Array:
        """Joint draws, of shape size + (m,): each from a model that is itself drawn."""
        shape = (*draw_shape(size), len(self.components[0].loc))
        source = draw_generator(random_state, rng, shape)
        count = math.prod(shape[:-1])
        chosen = source.choice(len(self.weights), count, p=self.weights)
        draws = np.empty((count, shape[-1]))
        for i in np.unique(chosen):
            drawn = self.components[i].rvs(int((chosen == i).sum()), rng=source)
            with np.errstate(over="ignore"):
                draws[chosen == i] = np.exp(drawn) if self.logged[i] else drawn
        return draws.reshape(shape)


JointLaw: TypeAlias = MultivariateStudentT | JointMixture


def joint_mixture_of(laws: Iterable[JointLaw], weights: Array) -> JointMixture:
    """The mixture of some joint laws. Any `JointMixture` among them came from `exponentiated`."""
    listed = tuple(laws)
    logged = tuple(isinstance(law, JointMixture) for law in listed)
    joints = tuple(law.components[0] if isinstance(law, JointMixture) else law for law in listed)
    return JointMixture(joints, weights, logged)


def exponentiated(law: MultivariateStudentT) -> JointMixture:
    """The law of exp(T)."""
    return JointMixture((law,), np.ones(1), (True,))
