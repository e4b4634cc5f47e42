"""Observations as the verbs receive them: X, y and the covariance of their errors."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Data, Labels, Mask, Names, brief
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, tables
from blm_fn.inputs.tables import Complete, Labelled
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    covariance_of,
    is_weighted,
    warn_if_mispaired,
    warn_unless_continuing,
    weighted_rows,
)

Given: TypeAlias = tuple[Data, Data]


class Rows(NamedTuple):
    """y = Xθ + N(0, covariance/λ). X and y may be the user's own arrays: never write to them."""

    X: Array
    y: Array
    covariance: Covariance
    names: Names
    labels: Labels = None
    weighted: bool = False  # whether Σ, before any conditioning, has a diagonal other than 1
    unconditioned: tuple[Array, Array] | None = None  # X and y before `given` changed them
    kept: Mask | None = None  # which of the input rows were kept; None if all were

    @property
    def independent(self) -> bool:
        """Whether Σ is the identity."""
        return isinstance(self.covariance, Diagonal) and self.covariance.variances is None

    def excess(self, whitened: Array) -> Array:
        """X′y of the rows as they came, less their given X′Σ⁻¹y. See `notes.Flatness`."""
        X, y = self.unconditioned or (self.X, self.y)
        with np.errstate(all="ignore"):
            excess: Array = np.einsum("ij,i->j", X, y) - whitened
        return np.where(np.isfinite(excess), excess, 0.0)

    def require_finite(self) -> None:
        """The check of X that `read_rows` leaves out when it is told to defer."""
        arrays.require_finite(self.X, "X", self.names, remedy=tables.DROP_REMEDY)


class Targets(NamedTuple):
    """Rows whose response is shift + Xθ + N(0, covariance/λ)."""

    X: Array
    shift: Array | float
    covariance: Covariance
    labels: Labels = None


def _read_pair(X: Data, y: Data, p: int | None, names: Names) -> tuple[Labelled, Labelled]:
    response = tables.read_response(y)
    return tables.read_design(X, p, names, vector_is_row=len(response.values) == 1), response


def _read_given(given: Given, new: Labelled, noise: Noise | None) -> dict[str, Labelled]:
    """Read `given`: the rows that were seen before the rows of the design `new`."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"given must be a pair (X_seen, y_seen); got {brief(given)}.")
    seen = {
        "given X": tables.read_design(given[0], new.values.shape[1], new.names, "given X"),
        "given y": tables.read_response(given[1], "given y"),
    }
    warn_unless_continuing(noise, tables.paired(seen), new.labels)
    return seen


def _conditioned(
    new: Complete, seen: dict[str, Labelled], absorbed: int, noise: Noise | None, missing: str
) -> Targets:
    """New rows given seen ones: y − Σ₂₁Σ₁₁⁻¹y₁ = (X − Σ₂₁Σ₁₁⁻¹X₁)θ + errors independent of y₁."""
    X = new.values[0]
    n = len(seen["given y"].values)
    total = n + len(new.kept)
    weighted = weighted_rows(noise, total, n)
    old = tables.complete(seen, missing, None if weighted is None else weighted[:n])
    past = np.column_stack(old.values)
    if len(past) > absorbed:
        raise InputError(
            f"given has {len(past)} rows, but the belief has absorbed only {absorbed}. "
            "Update the belief with those rows first."
        )
    both = np.concatenate([old.kept, new.kept])
    covariance = covariance_of(noise, total, None if both.all() else both, seen=n)
    if len(past) == 0:
        return Targets(X, 0.0, covariance, new.labels)
    shift, covariance = covariance.condition(past)
    return Targets(X - shift[:, :-1], shift[:, -1], covariance, new.labels)


def read_targets(
    X: Data,
    p: int,
    names: Names,
    noise: Noise | None,
    *,
    given: Given | None = None,
    absorbed: int = 0,
    missing: str = "raise",
) -> Targets:
    """Check the rows to be predicted."""
    design = tables.read_design(X, p, names)
    new = tables.complete({"X": design}, missing)
    if given is not None:
        return _conditioned(new, _read_given(given, design, noise), absorbed, noise, missing)
    warn_if_mispaired(noise, design.labels)
    covariance = covariance_of(noise, len(new.kept), None if new.kept.all() else new.kept)
    return Targets(new.values[0], 0.0, covariance, new.labels)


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
    design, response = _read_pair(X, y, p, names)
    pair = {"X": design, "y": response}
    labels = tables.paired(pair)
    n = len(response.values)
    if given is not None:
        seen = _read_given(given, design._replace(labels=labels), noise)
        before = len(seen["given y"].values)
        weighted = weighted_rows(noise, before + n, before)
        new = tables.complete(pair, missing, None if weighted is None else weighted[before:])
        X, y = new.values
        matrix, shift, covariance, labels = _conditioned(new, seen, absorbed, noise, missing)
        return Rows(matrix, y - shift, covariance, design.names, labels, is_weighted(noise), (X, y))
    warn_if_mispaired(noise, labels)
    weighted = weighted_rows(noise, n)
    kept = None
    if defer and not drop and weighted is None:
        X = design.values
        y = response.values
        arrays.require_finite(y, "y", remedy=tables.DROP_REMEDY)
    else:
        (X, y), labels, mask = tables.complete(pair, missing, weighted)
        kept = None if mask.all() else mask
    covariance = covariance_of(noise, n, kept)
    return Rows(X, y, covariance, design.names, labels, is_weighted(noise), kept=kept)
