"""Independent errors with known relative variances."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Mask, record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import arrays
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise.base import (
    Keep,
    Noise,
    RowError,
    Variates,
    Wanted,
    common_size,
    differs_from_one,
    filled,
    literal,
    named,
)
from blm_fn.noise.product import Scale


def _checked_weights(w: ArrayLike, name: str) -> Array:
    weights = np.atleast_1d(arrays.positive(w, name, 0, 1, or_zero=True))
    arrays.positive(np.where(weights == 0, 1.0, weights), name)
    return weights


@record
class Weights(Scale):
    """Independent errors with Σ = diag(1/w), for weights `w` of shape (n,), or a column's name.

    A weight of 0 leaves its row out.

    >>> Weights([1, 4])
    Weights(w=[1, 4])
    """

    w: Array | str

    def __init__(self, w: ArrayLike | str) -> None:
        self._set(w, w=w if isinstance(w, str) else _checked_weights(w, "The weight w"))

    @property
    def _weights(self) -> Array:
        weights: Array = filled(self.w)
        return weights

    def _wanted(self) -> list[Wanted]:
        return named((self.w, "quantity"))

    def _bound(self, variates: Variates) -> Noise:
        if not isinstance(self.w, str):
            return self
        kind, weights, *_ = variates[Wanted(self.w, "quantity")]
        if kind != "numbers":
            raise InputError(f"The weights {self.w!r} must be numbers; got {kind}.")
        if (weights < 0).any():
            template = f"The weight {literal(repr(self.w))} at %s is negative."
            raise RowError.of(template, slice(None), int(np.argmax(weights < 0)))
        return replaced(self, w=_checked_weights(np.nan_to_num(weights, nan=1.0), repr(self.w)))

    def _size(self) -> int | None:
        return common_size(w=self.w)

    def _all_weights(self) -> list[Array | str]:
        return [self.w]

    def _weighted_rows(self) -> Mask | None:
        return None if self._weights.all() else self._weights > 0

    def _weights_alone(self) -> Array:
        return self._weights

    def _is_weighted(self) -> bool:
        return differs_from_one(self._weights[self._weights > 0])

    def _remarks(self) -> list[str]:
        return ["The noise's sd is that of a row of weight 1."]

    def _positive(self, keep: Keep) -> Array:
        if not (weights := self._weights[keep]).all():
            template = (
                "noise gives %s a weight of 0, so its variance is infinite and it cannot be "
                "predicted. Give it a positive weight."
            )
            raise RowError.of(template, keep, int(np.argmin(weights)))
        return weights

    def _sds(self, keep: Keep) -> Array:
        return np.asarray(self._positive(keep) ** -0.5)

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        weights = self._positive(keep)
        return Diagonal(len(weights), 1 / weights)
