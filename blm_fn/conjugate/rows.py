"""Observations as the verbs receive them: X, y and the covariance of their errors."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Mask, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, tables
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise import Noise, covariance_of

Data: TypeAlias = Any
"""An array-like, or a pandas, polars or pyarrow table."""

Given: TypeAlias = tuple[Data, Data]

_DROP = 'Fill it in or leave the row out; update can do that with missing="drop".'


class Rows(NamedTuple):
    """y = Xθ + N(0, covariance/λ). X and y may be the user's own arrays: never write to them."""

    X: Array
    y: Array
    covariance: Covariance
    names: Names

    @property
    def independent(self) -> bool:
        """Whether Σ is the identity."""
        return isinstance(self.covariance, Diagonal) and self.covariance.variances is None

    def require_finite(self) -> None:
        """The check of X that `read_rows` leaves out when it is told to defer."""
        arrays.require_finite(self.X, "X", self.names, remedy=_DROP)


def _read_pair(
    X: Data, y: Data, p: int | None, names: Names, drop: bool, defer: bool, label: str = ""
) -> tuple[Array, Array, Names]:
    x_name, y_name = f"{label}X", f"{label}y"
    response = tables.read_response(y, y_name)
    matrix, names = tables.read_design(X, p, names, x_name, vector_is_row=len(response) == 1)
    tables.require_paired({x_name: (X, matrix), y_name: (y, response)})
    if not defer:
        arrays.require_finite(matrix, x_name, names, allow_missing=drop, remedy=_DROP)
    arrays.require_finite(response, y_name, allow_missing=drop, remedy=_DROP)
    return matrix, response, names


def _complete(X: Array, y: Array) -> Mask:
    return ~(np.isnan(y) | np.isnan(X).any(axis=1))


def condition_on(
    given: Given,
    absorbed: int,
    X: Array,
    names: Names,
    noise: Noise | None,
    keep: Mask | None = None,
) -> tuple[Array, Array, Covariance]:
    """New rows given seen ones: y − shift = (X − Σ₂₁Σ₁₁⁻¹X₁)θ + errors independent of y₁.

    Returns that design, the shift Σ₂₁Σ₁₁⁻¹y₁ and the errors' covariance. `keep` marks the
    complete new rows when incomplete ones are to be dropped.
    """
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"given must be a pair (X_seen, y_seen); got {brief(given)}.")
    drop = keep is not None
    X_seen, y_seen, _ = _read_pair(given[0], given[1], X.shape[1], names, drop, False, "given ")
    seen, total = np.column_stack([X_seen, y_seen]), len(y_seen) + len(X)
    if keep is not None:
        kept = _complete(X_seen, y_seen)
        seen, X, keep = seen[kept], X[keep], np.concatenate([kept, keep])
    if len(seen) > absorbed:
        raise InputError(
            f"given has {len(seen)} rows, but the belief has absorbed only {absorbed}. "
            "Update the belief with those rows first."
        )
    covariance = covariance_of(noise, total, keep, seen=len(y_seen))
    if len(seen) == 0:
        return X, np.zeros(len(X)), covariance
    shift, covariance = covariance.condition(seen)
    return X - shift[:, :-1], shift[:, -1], covariance


def read_rows(
    X: Data,
    y: Data,
    p: int | None,
    names: Names,
    noise: Noise | None,
    *,
    given: Given | None = None,
    absorbed: int = 0,
    missing: str = "raise",
    defer: bool = False,
) -> Rows:
    """Check observations. `defer` leaves the search of X for NaN to the pass that absorbs it."""
    drop = tables.drops_missing(missing)
    defer = defer and not drop and given is None
    matrix, response, names = _read_pair(X, y, p, names, drop, defer)
    keep = _complete(matrix, response) if drop else None
    if given is not None:
        matrix, shift, covariance = condition_on(given, absorbed, matrix, names, noise, keep)
        return Rows(
            matrix, (response if keep is None else response[keep]) - shift, covariance, names
        )
    if keep is None or keep.all():
        return Rows(matrix, response, covariance_of(noise, len(response)), names)
    return Rows(matrix[keep], response[keep], covariance_of(noise, len(keep), keep), names)
