"""Independent errors with known relative variances."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, record
from blm_fn.errors import InputError
from blm_fn.inputs import arrays
from blm_fn.inputs.variates import Variate
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise.base import Keep, RowError, RowFields, Values, differs_from_one, literal, per_row
from blm_fn.noise.product import BoundScale, Scale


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

    _row_fields: ClassVar[RowFields] = {"w": "quantity"}

    def __init__(self, w: ArrayLike | str) -> None:
        self._set(w, w=w if isinstance(w, str) else _checked_weights(w, "The weight w"))

    def _quantities(self, name: str, variate: Variate) -> Array:
        kind, weights, *_ = variate
        if kind != "numbers":
            raise InputError(f"The weights {name!r} must be numbers; got {kind}.")
        if (weights < 0).any():
            template = f"The weight {literal(repr(name))} at %s is negative."
            raise RowError.of(template, slice(None), int(np.argmax(weights < 0)))
        return _checked_weights(np.nan_to_num(weights, nan=1.0), repr(name))

    def _is_weighted(self) -> bool:
        weights = per_row(self.w)
        return differs_from_one(weights[weights > 0])

    def _remarks(self) -> list[str]:
        return ["The noise's sd is that of a row of weight 1."]

    def _bind(self, n: int, keep: Keep) -> _BoundWeights:
        return _BoundWeights(self, n, keep)


class _BoundWeights(BoundScale[Weights]):
    def __init__(self, noise: Weights, n: int, keep: Keep) -> None:
        super().__init__(noise, n, keep)
        self.weights = per_row(noise.w)[keep]
        if not self.weights.all():
            template = (
                "noise gives %s a weight of 0, so its variance is infinite and it cannot be "
                "predicted. Give it a positive weight."
            )
            raise RowError.of(template, keep, int(np.argmin(self.weights)))

    def sds_at(self, learnt: Values) -> Array:
        return np.asarray(self.weights**-0.5)

    def covariance(self, learnt: Values) -> Covariance:
        return Diagonal(len(self.weights), 1 / self.weights)
