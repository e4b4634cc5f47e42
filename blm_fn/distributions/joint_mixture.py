"""The joint law of a vector under an average of models."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from blm_fn._record import Array, Record, record
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.mixture import Mixture, side_by_side
from blm_fn.distributions.pointwise import Size, draw_generator, draw_shape, plain


@record
class JointMixture(Record):
    """A mixture of joint laws, its `components`, with the methods of `MultivariateStudentT`."""

    components: tuple[MultivariateStudentT, ...]
    weights: Array

    def _shown(self) -> dict[str, object]:
        return {"size": len(self.components[0].loc), "components": len(self.weights)}

    def _margins(self) -> Mixture:
        return Mixture(side_by_side([law._margins() for law in self.components]), self.weights, 1.0)

    def _averaged(self, values: Iterable[Array]) -> Array:
        return plain(np.asarray(sum(w * own for w, own in zip(self.weights, values, strict=True))))

    def mean(self) -> Array:
        """Each component's mean."""
        return self._margins().mean()

    def std(self) -> Array:
        """Each component's standard deviation."""
        return self._margins().std()

    def var(self) -> Array:
        """Each component's variance."""
        return self._margins().var()

    def ppf(self, q: ArrayLike) -> Array:
        """Each component's own quantile."""
        return self._margins().ppf(q)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Each component's own interval. They are not simultaneous."""
        return self._margins().interval(level)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table of each component's own `median`, `lower` and `upper`."""
        return self._margins().to_frame(level)

    def cov(self) -> Array:
        """The covariance, within and between the models."""
        centre = self._averaged(law.loc for law in self.components)
        with np.errstate(invalid="ignore"):
            return self._averaged(
                law.cov() + np.outer(law.loc - centre, law.loc - centre) for law in self.components
            )

    def logpdf(self, x: ArrayLike) -> Array:
        """The joint log density."""
        terms = np.stack([law.logpdf(x) for law in self.components], -1) + np.log(self.weights)
        return plain(special.logsumexp(terms, axis=-1) if terms.size else terms.sum(axis=-1))

    def pdf(self, x: ArrayLike) -> Array:
        """The joint density."""
        with np.errstate(over="ignore", under="ignore"):
            return plain(np.exp(self.logpdf(x)))

    def cdf(self, x: ArrayLike) -> Array:
        """P(every component ≤ x)."""
        return self._averaged(law.cdf(x) for law in self.components)

    def sf(self, x: ArrayLike) -> Array:
        """P(every component > x)."""
        return self._averaged(law.sf(x) for law in self.components)

    def tail(self, x: ArrayLike) -> Array:
        """The probability of lying outside one's own model's density contour through x."""
        return self._averaged(law.tail(x) for law in self.components)

    def rvs(self, size: Size = None, random_state: Any = None, *, rng: Any = None) -> Array:
        """Joint draws, of shape size + (m,): each from a model that is itself drawn."""
        shape = (*draw_shape(size), len(self.components[0].loc))
        source, count = draw_generator(random_state, rng, shape), math.prod(shape[:-1])
        chosen, draws = (
            source.choice(len(self.weights), count, p=self.weights),
            np.empty((count, shape[-1])),
        )
        for i in np.unique(chosen):
            draws[chosen == i] = self.components[i].rvs(int((chosen == i).sum()), rng=source)
        return draws.reshape(shape)


def mixture_of(laws: Iterable[Any], weights: Array) -> Any:
    """The mixture of some laws of one shape, pointwise or joint."""
    components = tuple(laws)
    if isinstance(components[0], MultivariateStudentT):
        return JointMixture(components, weights)
    return Mixture(side_by_side(components), weights, 1.0)
