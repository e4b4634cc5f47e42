"""The correlation of an ARMA process at any increasing times, in time and memory linear in n.

A Kalman filter turns the rows into independent innovations. Its gains do not depend on the data,
and come from a parallel prefix scan (Särkkä and García-Fernández, 2021). Applying them is one
banded triangular solve. Neither needs a loop over the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from blm_fn._record import EPS, Array, Indices, record
from blm_fn.errors import NumericalError
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import InSeries

_Elements: TypeAlias = tuple[Array, ...]

_FIRST_STRETCH, _SETTLED = 64, 1e-15
"""Without gaps the gains settle. They are computed this far, and then four times as far, ..."""

_MOST_DOUBLINGS = 60


def _scan(join: Callable[[_Elements, _Elements], _Elements], items: _Elements) -> _Elements:
    """Each item joined to all before it, for an associative `join`, in 2·log₂(n) rounds."""
    if (n := len(items[0])) < 2:
        return items
    odd = _scan(join, join(tuple(x[: n - 1 : 2] for x in items), tuple(x[1::2] for x in items)))
    even = join(tuple(x[: (n - 1) // 2] for x in odd), tuple(x[2::2] for x in items))
    result = tuple(x.copy() for x in items)
    for whole, own_odd, own_even in zip(result, odd, even, strict=True):
        whole[1::2] = own_odd
        whole[2::2] = own_even
    return result


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _spreads(moves: Array, added: Array) -> Array:
    """The solution of Cₜ = movesₜ·Cₜ₋₁·movesₜ′ + addedₜ."""

    def join(first: _Elements, then: _Elements) -> _Elements:
        return then[0] @ first[0], then[0] @ first[1] @ _turned(then[0]) + then[1]

    return _scan(join, (moves, added))[1]


def _join_filters(first: _Elements, then: _Elements) -> _Elements:
    """Combine two filter elements (A, C, J). A and C are the state's slope on, and variance given,
    the previous state. J is the precision that the observations give to that previous state."""
    A1, C1, J1 = first
    A2, C2, J2 = then
    damping = np.linalg.inv(np.eye(C1.shape[-1]) + C1 @ J2)
    ahead = A2 @ damping
    slope = damping @ A1
    return A2 @ slope, ahead @ C1 @ _turned(A2) + C2, _turned(slope) @ J2 @ A1 + J1


def _predicted(moves: Array, drifts: Array) -> Array:
    """The first column of the state's covariance at each row, given the rows before."""
    shocks = drifts[:, :1, :1]
    seen = moves[:, :1]
    gains = drifts[:, :, :1] / shocks
    items = moves - gains @ seen, drifts - gains @ drifts[:, :1], _turned(seen) @ seen / shocks
    before = np.roll(_scan(_join_filters, items)[1], 1, axis=0)
    columns: Array = (moves @ before @ _turned(seen))[:, :, 0] + drifts[:, :, 0]
    return columns


def _stationary(step: Array, drift: Array) -> Array:
    """V = Σ Tᵏ·drift·T′ᵏ, by doubling the number of terms. No term is ever subtracted."""
    total = drift
    power = step
    for _ in range(_MOST_DOUBLINGS):
        later = power @ total @ power.T
        total = total + later
        if later.trace() <= EPS * total.trace():
            return total
        power = power @ power
    raise NumericalError(
        "ar is so near a unit root that float64 cannot give its variance. Take differences, or "
        "use a dynamic model."
    )


def _state_space(ar: Array, ma: Array, lags: Indices) -> tuple[Array, Array]:
    """Harvey's form, with variance 1, over each of some lags, where 0 is a fresh start."""
    size = max(len(ar), len(ma) + 1)
    step = np.eye(size, k=1)
    shock = np.r_[1, ma, np.zeros(size - len(ma) - 1)]
    step[: len(ar), 0] = ar
    drift = np.outer(shock, shock)
    stationary = _stationary(step, drift)
    moves = np.array([np.linalg.matrix_power(step, lag) * (lag > 0) for lag in lags])
    drifts = stationary - moves @ stationary @ _turned(moves)
    drifts[lags == 1] = drift
    return moves, drifts / stationary[0, 0]


def _unbroken(ar: Array, ma: Array, longest: int) -> Array:
    """`_predicted` for the start of a series without gaps, until it settles."""
    moves, drifts = _state_space(ar, ma, np.arange(2))
    length = _FIRST_STRETCH
    while True:
        which = np.minimum(np.arange(min(length, longest)), 1)
        columns = _predicted(moves[which], drifts[which])
        change = np.abs(columns[-1] - columns[len(columns) // 2]).max()
        if length >= longest or change <= _SETTLED * np.abs(columns[-1]).max():
            return columns
        length *= 4


def _recur(moves: Array, inputs: Array, *, transposed: bool = False) -> Array:
    """The solution of aₜ = movesₜ·aₜ₋₁ + inputsₜ, (n, r, m), or of its adjoint."""
    n, r, m = inputs.shape
    if inputs.size == 0:
        return inputs
    band = np.zeros((n, r, 2 * r))
    for j in range(r):
        band[:-1, j, r - j : 2 * r - j] = -moves[1:, :, j]
    flat = inputs.reshape(n * r, m)
    trans = "T" if transposed else "N"
    states: Array = lapack.dtbtrs(band.reshape(n * r, -1).T, flat, "L", trans, "U")[0]
    return states.reshape(n, r, m)


@record
class Innovations(InSeries):
    """εₜ = aₜ[0] + vₜ with vₜ ~ N(0, shocksₜ), and aₜ = movesₜ·aₜ₋₁ + gainsₜ·vₜ₋₁."""

    moves: Array
    gains: Array
    shocks: Array

    def _closed(self) -> Array:
        """The moves of a as a function of ε, not of v."""
        closed = self.moves.copy()
        closed[:, :, 0] -= self.gains
        return closed

    def _led(self, moves: Array, inputs: Array) -> Array:
        """aₜ[0] for a state that the inputs, (n, m), push one step later."""
        return _recur(moves, self.gains[:, :, None] * np.roll(inputs, 1, axis=0)[:, None])[:, 0]

    def _innovations(self, rows: Array) -> Array:
        ordered = self._sorted(rows)
        return ordered - self._led(self._closed(), ordered)

    def _coloured(self, innovations: Array) -> Array:
        return self._unsorted(innovations + self._led(self.moves, innovations))

    def whiten(self, rows: Array) -> Array:
        return self._innovations(rows) / np.sqrt(self.shocks)[:, None]

    def solve(self, rows: Array) -> Array:
        scaled = self._innovations(rows) / self.shocks[:, None]
        pulls = np.zeros((*self.gains.shape, rows.shape[1]))
        pulls[:, 0] = scaled
        later = np.einsum("nr,nrm->nm", self.gains, _recur(self._closed(), pulls, transposed=True))
        return self._unsorted(scaled - np.roll(later, -1, axis=0))

    def log_det(self) -> float:
        return float(np.log(self.shocks).sum())

    def diagonal(self) -> Array:
        pushed = self.gains * np.sqrt(np.roll(self.shocks, 1))[:, None]
        spreads = _spreads(self.moves, pushed[:, :, None] * pushed[:, None])
        return self._unsorted(self.shocks + spreads[:, 0, 0])

    def precision_diagonal(self) -> Array:
        own = np.zeros(self.moves.shape)
        own[:, 0, 0] = 1 / self.shocks
        weights = _spreads(_turned(np.roll(self._closed(), -1, axis=0))[::-1], own[::-1])[::-1]
        later = np.einsum("ni,nij,nj->n", self.gains, weights, self.gains)
        return self._unsorted(1 / self.shocks + np.roll(later, -1))

    def dense(self) -> Array:
        root = self._coloured(np.diag(np.sqrt(self.shocks)))
        return root @ root.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        shocks = rng.standard_normal((len(self.shocks), count))
        return self._coloured(shocks * np.sqrt(self.shocks)[:, None])

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        order = np.arange(len(self.shocks)) if self.order is None else self.order
        old = order < len(seen)
        rows = np.zeros((len(order), seen.shape[1]))
        rows[: len(seen)] = seen
        shift = self._coloured(self._innovations(rows) * old[:, None])[len(seen) :]
        follows_new = np.roll(~old, 1)[~old]
        moves = self.moves[~old] * follows_new[:, None, None]
        gains = self.gains[~old]
        return shift, Innovations(
            order[~old] - len(seen), moves, gains * follows_new[:, None], self.shocks[~old]
        )


def innovations(ar: Array, ma: Array, lags: Indices, order: Indices | None) -> Innovations:
    """The operator for rows that, in this order, each come `lags` after the last; 0 starts anew."""
    distinct, which = np.unique(np.r_[lags, 0], return_inverse=True)
    moves, drifts = (part[which[:-1]] for part in _state_space(ar, ma, distinct))
    if len(lags) and distinct[-1] <= 1:
        places = np.arange(len(lags))
        times = places - np.maximum.accumulate(np.where(lags == 0, places, 0))
        columns = _unbroken(ar, ma, times.max() + 1).take(times, axis=0, mode="clip")
    else:
        columns = _predicted(moves, drifts)
    gains = moves @ np.roll(columns / columns[:, :1], 1, axis=0)[:, :, None]
    return Innovations(order, moves, gains[:, :, 0], columns[:, 0].copy())


def partial_correlations(coefficients: Array) -> Array:
    """The partial autocorrelations of an autoregression, which is stationary if all are within ±1.

    If one is not within ±1, those at lower lags are NaN.
    """
    partials = np.full(len(coefficients), np.nan)
    phi = coefficients
    while len(phi):
        partials[len(phi) - 1] = last = phi[-1]
        if not abs(last) < 1:
            break
        phi = (phi[:-1] + last * phi[-2::-1]) / ((1 - last) * (1 + last))
    return partials


def from_partial_correlations(partials: Array) -> Array:
    """The AR coefficients for partial autocorrelations on the last axis, by Durbin-Levinson."""
    phi = partials.copy()
    for k in range(1, phi.shape[-1]):
        phi[..., :k] = phi[..., :k] - phi[..., k, None] * phi[..., k - 1 :: -1]
    return phi
