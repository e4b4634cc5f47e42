"""What a belief remembers of its past only in order to warn of a misleading use."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Record, record, replaced
from blm_fn.engine.factor import Factor
from blm_fn.linalg.triangular import column_norms


class Flatness(NamedTuple):
    """How a prior was improper. Evidences can be compared only where this is shared.

    A flat column is known by its x′y, which does not depend on Σ or on the column's name.
    """

    directions: int
    alpha: float | None  # α₀, if β₀ was 0
    columns: tuple[int, ...]  # those with no precision at all, while the factor still tells of them
    excess: Array  # for each of them, x′y less the factor's x′Σ⁻¹y


@record
class Hints(Record):
    """The notes that, like labels, do not enter `==`."""

    levels: dict[str, tuple[str, ...]] = attrs.field(eq=False, factory=dict)  # by formula factor
    may_be_serial: bool = attrs.field(eq=False, default=False)  # whether its rows may be a series


class Notes(NamedTuple):
    """Facts about a belief's past that serve only for warnings, and enter no result."""

    weighted: bool = False  # whether some Σ had a diagonal other than 1
    process: bool = False  # whether 1/λ is the variance of a Gaussian process, not of noise
    flatness: Flatness | None = None
    hints: Hints = Hints()

    def hinting(self, **hints: Any) -> Notes:
        """The notes with some hints changed."""
        return self._replace(hints=replaced(self.hints, **hints))

    def after_mixing(self) -> Notes:
        """The notes once a discount or a step in time has blurred the factor's columns."""
        if self.flatness is None or not self.flatness.columns:
            return self
        return self._replace(flatness=self.flatness._replace(columns=(), excess=np.zeros(0)))

    def after_rows(self, weighted: bool, excess: Array | None) -> Notes:
        """The notes after more rows, given the excess of x′y for every column, if there is any."""
        flatness = self.flatness
        if flatness is not None and excess is not None:
            flatness = flatness._replace(excess=flatness.excess + excess[list(flatness.columns)])
        return self._replace(weighted=self.weighted or weighted, flatness=flatness)


def _response(factor: Factor) -> Array:
    response: Array = factor.z + factor.R @ factor.origin
    return response


def whitened_products(factor: Factor) -> Array:
    """X′Σ⁻¹y, from the factor of the rows. Entries that overflow float64 are not finite."""
    with np.errstate(all="ignore"):
        return _response(factor) @ factor.R


def _signature(flatness: Flatness, factor: Factor) -> tuple[Array, Array]:
    """The flat columns' x′y in rising order, and the size that their rounding goes by."""
    columns = list(flatness.columns)
    with np.errstate(all="ignore"):
        products = whitened_products(factor)[columns] + flatness.excess
        sizes = column_norms(factor.R)[columns] * np.hypot.reduce([*_response(factor), factor.rho])
        order = np.argsort(products)
        return products[order], (sizes + np.abs(products))[order]


def share_flatness(
    a: Flatness | None, a_factor: Factor, b: Flatness | None, b_factor: Factor
) -> bool:
    """Whether two fits are improper in the same way, as far as they remember."""
    if a is None or b is None:
        return a is b
    if (a.directions, a.alpha) != (b.directions, b.alpha):
        return False
    if not (a.columns and b.columns):
        return True
    if len(a.columns) != len(b.columns):
        return False
    first, first_size = _signature(a, a_factor)
    second, second_size = _signature(b, b_factor)
    with np.errstate(all="ignore"):
        return not (np.abs(first - second) > 1e-12 * (first_size + second_size)).any()
