"""From a sampler's many points to the few that become an average's members."""

from __future__ import annotations

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.learning.posterior import Nodes
from blm_fn.linalg.tilting import tilt

_FEWEST = 25.0
"""The effective number of members below which sampled ones no longer follow the posterior."""

_LEAST_VARIANCE = 1e-16
_POINTS_PER_MOMENT = 2


def effective(weights: Array) -> float:
    """The number of equally weighted points that would do as well."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _blur_for(weights: Array) -> float:
    """The width of a kernel that smooths a cloud's cdf, in sds. The best falls as n^(−1/3)."""
    return float(min(1.2 * effective(weights) ** (-1 / 3), 0.5))


def _moments(standard: Array, bent: Array, size: int) -> Array:
    """The features whose means the members are to keep: as many as `size` of them can.

    `bent` is the tanh of each standardised score, which stands for its median. Its factor of 3
    gives it about the spread of the others.
    """
    d = standard.shape[1]
    first, second = np.triu_indices(d)
    if _POINTS_PER_MOMENT * (len(first) + 2 * d) <= size or d <= 2:
        return np.column_stack([standard, standard[:, first] * standard[:, second], 3 * bent])
    return np.column_stack([standard, 3 * bent**2])


def fewer(scores: Array, weights: Array, size: int) -> tuple[Indices, Array]:
    """The places of about `size` points, and new weights that keep the moments of them all.

    Heavy points are all kept, and others in proportion to weight (Fearnhead and Clifford).
    A point is kept with the probability min(w/cut, 1), where the cut makes those sum to `size`.
    """
    ranked = np.sort(weights)[::-1]
    cuts = (1 - np.r_[0, ranked.cumsum()[: size - 1]]) / (size - np.arange(size))
    cut = max(cuts[np.argmax(ranked[:size] <= cuts)], 1e-9)
    centred = scores - weights @ scores
    sizes, axes = np.linalg.eigh((centred.T * weights) @ centred)
    standard = centred @ axes / np.sqrt(np.maximum(sizes, _LEAST_VARIANCE))
    order = np.lexsort([standard[:, -1], *(standard.T > 0)])  # so that each orthant gets its share
    counts = np.floor(np.minimum(weights[order] / cut, 1).cumsum() + 0.5)
    kept = order[np.diff(counts, prepend=0) > 0]
    shares = np.maximum(weights[kept], cut)
    if effective(weights) < 2 * scores.shape[1]:  # there are no moments worth keeping
        return kept, shares / shares.sum()
    bent = np.tanh(centred / np.sqrt(weights @ centred**2 + _LEAST_VARIANCE))
    features = _moments(standard, bent, size)
    slopes = tilt(shares, features[kept], weights @ features, slack=0.01)
    return kept, special.softmax(np.log(shares) + features[kept] @ slopes)


def _error(whole: tuple[Array, Array], part: tuple[Array, Array]) -> float:
    """How far the two disagree on smooth events along some directions."""
    scores, weights = whole
    directions = np.random.default_rng(0).standard_normal((scores.shape[1], 8))
    centre = weights @ scores
    directions /= np.sqrt(weights @ (scores - centre) ** 2 + 1e-300)[:, None]
    directions /= np.sqrt(weights @ ((scores - centre) @ directions) ** 2 + 1e-300)
    a, b = (w @ special.ndtr((z - centre) @ directions - 0.5) for z, w in (whole, part))
    return float(np.abs(a - b).max())


def thinned(scores: Array, weights: Array, size: int, log_evidence: float, error: float) -> Nodes:
    """A rule with about `size` of some weighted points, reweighted to keep the moments of them all.

    Its error is the sampler's `error`, or that of the thinning if that is larger.
    """
    kept, shares = fewer(scores, weights, min(size, len(scores)))
    members = scores[kept], shares
    return Nodes(
        *members,
        log_evidence,
        max(error, _error((scores, weights), members)),
        fewest=_FEWEST,
        cloud=scores,
        cloud_weights=weights,
        blur=_blur_for(weights),
    )
