"""A law that is known by a table of its quantiles."""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array, record
from blm_fn.distributions.pointwise import Pointwise, plain
from blm_fn.linalg.tilting import tilt

_FINE = np.linspace(-5, 5, 2001)
_MASSES = special.softmax(-(_FINE**2) / 2)
"""Normal scores Φ⁻¹(q), and their probabilities, for sums over a law."""

_EVEN_IN_SCORE, _EVEN_IN_VALUE = 126, 100


@record
class Tabulated(Pointwise):
    """The law of a learnt parameter. Its cdf at the `quantiles` is Φ(`scores`).

    It ends at probabilities of 3e-7, so its moments are those of the law without its far tails.
    """

    quantiles: Array
    scores: Array

    def _shown(self) -> dict[str, object]:
        return {"median": self.ppf(0.5), "interval": self.interval()}

    def _shape(self) -> tuple[int, ...]:
        return ()

    def _scores(self, x: Array) -> Array:
        """Φ⁻¹(cdf(x)), held within the table."""
        return np.asarray(np.interp(x, self.quantiles, self.scores))

    def _at(self, scores: Array) -> Array:
        return np.asarray(np.interp(scores, self.scores, self.quantiles))

    def _logpdf(self, x: Array) -> Array:
        slopes = np.interp(x, self.quantiles, np.gradient(self.quantiles, self.scores))
        density = -(self._scores(x) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * slopes)
        return np.where((x < self.quantiles[0]) | (x > self.quantiles[-1]), -np.inf, density)

    def _tail(self, x: Array, upper: bool) -> Array:
        scores = np.interp(x, self.quantiles, self.scores, left=-np.inf, right=np.inf)
        return np.asarray(special.ndtr(-scores if upper else scores))

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self._at(special.ndtri(q) * (-1 if upper else 1))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._at(rng.standard_normal(shape))

    def mean(self) -> Array:
        """The mean."""
        return plain(self._at(_FINE) @ _MASSES)

    def std(self) -> Array:
        """The standard deviation."""
        return plain(np.hypot.reduce((self._at(_FINE) - self.mean()) * np.sqrt(_MASSES)))


def from_cdf(grid: Array, cdf: Array) -> Tabulated:
    """The law whose cdf is known on a rising grid.

    Even scores follow its peaks, and even values follow the valleys between them.
    """
    known = np.maximum.accumulate(special.ndtri(np.clip(cdf, 1e-12, 1 - 1e-12)))
    evenly = np.linspace(_FINE[0], _FINE[-1], _EVEN_IN_SCORE)
    low, high = np.interp([-3, 3], known, grid)
    values = np.linspace(low, high, _EVEN_IN_VALUE)
    scores = np.union1d(evenly.round(8), np.interp(values, grid, known).round(8))
    return Tabulated(np.asarray(np.interp(scores, known, grid)), scores)


def tilted(law: Tabulated, values: Array, before: Array, after: Array) -> Tabulated:
    """The law, changed so that four moments of its normal score move as those of some values do.

    The `values` had the weights `before`, and now have the weights `after`.
    """
    scores = law._scores(values)

    def features(u: Array) -> Array:
        return np.vander(np.clip(u, scores.min(), scores.max()) / 2, 5)[:, :-1]

    slopes = tilt(before, features(scores), after @ features(scores))
    masses = special.softmax(features(_FINE) @ slopes - _FINE**2 / 2)
    return from_cdf(law._at(_FINE), masses.cumsum() - masses / 2)
