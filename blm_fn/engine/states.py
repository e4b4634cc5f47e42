"""Many states that began from one prior, held as arrays."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Mask, Names
from blm_fn.engine.batch import (
    Factors,
    combine_each,
    concatenated,
    inverses,
    least_squares_each,
    row_norms,
)
from blm_fn.engine.notes import whitened_products
from blm_fn.engine.state import Ledger, State, log_evidences, with_log_det
from blm_fn.engine.windows import window_factors
from blm_fn.linalg import triangular
from blm_fn.linalg.covariance import Covariance, Diagonal

_BLOCK_ENTRIES = 2**22


class States(NamedTuple):
    """A batch of k `State`s. They share their starting `ledger`; the rest is each member's own."""

    factors: Factors
    n: Indices
    names: Names
    ledger: Ledger
    log_det: Array  # of the Σ of each member's rows
    excess: Array  # (k, flat columns): what those rows add to `Flatness.excess`

    @classmethod
    def of(cls, state: State, k: int) -> States:
        """A batch of k copies of one state."""
        excess = np.zeros((k, len(_flat_columns(state.ledger))))
        factors = Factors.of(state.factor, k)
        n = np.full(k, state.n)
        return cls(factors, n, state.names, state.ledger, np.zeros(k), excess)

    def member(self, i: int) -> State:
        ledger = with_log_det(self.ledger, self.log_det[i])
        excess = np.zeros(self.p)
        excess[_flat_columns(ledger)] = self.excess[i]
        ledger = ledger._replace(notes=ledger.notes.after_rows(False, excess))
        return State(self.factors.member(i), int(self.n[i]), self.names, ledger)

    def put(self, i: int, state: State) -> None:
        """Overwrite a member by a state with the same prior, while nobody else holds the batch."""
        R, z, rho, origin = self.factors
        R[i] = state.factor.R
        z[i] = state.factor.z
        rho[i] = state.factor.rho
        origin[i] = state.factor.origin
        assert self.ledger.offset is not None
        assert state.ledger.offset is not None
        self.log_det[i] = 2 * (self.ledger.offset - state.ledger.offset)
        if (before := self.ledger.notes.flatness) and (after := state.ledger.notes.flatness):
            self.excess[i] = after.excess - before.excess

    def members(self, chosen: Any) -> States:
        per_member = {name: getattr(self, name)[chosen] for name in ("n", "log_det", "excess")}
        return self._replace(factors=self.factors.members(chosen), **per_member)

    @property
    def p(self) -> int:
        return int(self.factors.z.shape[1])


def _flat_columns(ledger: Ledger) -> list[int]:
    return [] if ledger.notes.flatness is None else list(ledger.notes.flatness.columns)


def joined(parts: list[States]) -> States:
    """All the members of some batches that began from one prior."""
    n, log_det, excess = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("n", "log_det", "excess")
    )
    factors = concatenated([part.factors for part in parts])
    return parts[0]._replace(factors=factors, n=n, log_det=log_det, excess=excess)


def _summaries(X: Array, Y: Array, covariance: Covariance) -> Factors:
    """The factor of each column of Y. As in `summary`, they are measured from their means."""
    p = X.shape[1]
    origin = np.zeros((Y.shape[1], X.shape[1]))
    for intercept in np.flatnonzero((X == 1).all(axis=0))[:1]:
        weights = covariance.diagonal().min() / covariance.diagonal()
        origin[:, intercept] = weights @ Y / weights.sum()
        Y = Y - origin[:, intercept]
    top, z, rho = least_squares_each(covariance.whiten(X), covariance.whiten(Y))
    missing = p - len(top)
    return Factors(
        np.pad(top, ((0, missing), (0, 0)))[None], np.pad(z, ((0, 0), (0, missing))), rho, origin
    )


def absorb_each(states: States, X: Array, Y: Array, covariance: Covariance) -> States:
    """Each member after its own column of Y, at the same rows X."""
    if len(X) == 0:
        return states
    data = _summaries(X, Y, covariance)
    excess = states.excess
    independent = isinstance(covariance, Diagonal) and covariance.variances is None
    if not independent and (flat := _flat_columns(states.ledger)):
        with np.errstate(all="ignore"):
            added = Y.T @ X[:, flat] - (data.z + data.times(data.origin)) @ data.R[0][:, flat]
            excess = excess + np.where(np.isfinite(added), added, 0.0)
    return states._replace(
        factors=combine_each(states.factors, data),
        n=states.n + len(X),
        log_det=states.log_det + covariance.log_det(),
        excess=excess,
    )


def absorbed_totals(
    prior: State, totals: Factors, n: int, log_det: Array, products: Array, weighted: bool
) -> States:
    """The states after n rows under k Σ's, from their factors (prior included) and X′y."""
    flat = _flat_columns(prior.ledger)
    with np.errstate(all="ignore"):
        whitened = np.einsum(
            "ki,kij->kj", totals.z + totals.times(totals.origin), totals.R[:, :, flat]
        )
        excess = (products + whitened_products(prior.factor))[flat] - whitened
    ledger = prior.ledger._replace(notes=prior.ledger.notes.after_rows(weighted, None))
    counts = np.full(len(log_det), prior.n + n)
    return States(
        totals, counts, prior.names, ledger, log_det, np.where(np.isfinite(excess), excess, 0.0)
    )


def absorb_windows(state: State, X: Array, y: Array, kept: Mask, window: int) -> States:
    """The state after the rows kept in each window."""
    factors = window_factors(X, y, kept, window)
    counts = np.cumsum(np.r_[0, kept])
    states = States.of(state, len(factors.z))
    if state.factor.triangle.any():
        factors = combine_each(states.factors, factors)
    return states._replace(factors=factors, n=states.n + counts[window:] - counts[:-window])


class Solutions(NamedTuple):
    """Many states, solved. What belongs to a member that is not `determined` means nothing."""

    states: States
    determined: Mask
    steps: Array  # θₙ less the origin
    inverse: Array  # R⁻¹, for one member or each

    def mean(self) -> Array:
        """θₙ, with NaN for the members that are not determined."""
        return np.where(self.determined[:, None], self.states.factors.origin + self.steps, np.nan)

    def moments(self, T: Array, variances: Array | float = 0.0) -> tuple[Array, Array]:
        """Tθₙ and √(variances + diag(TAₙ⁻¹T′)), each (k, m)."""
        loc = self.states.factors.origin @ T.T + self.steps @ T.T
        step = max(_BLOCK_ENTRIES // max(self.inverse[:, 0].size, 1), 1)
        parts = [row_norms(T[i : i + step] @ self.inverse) for i in range(0, max(len(T), 1), step)]
        return loc, np.broadcast_to(np.hypot(np.hstack(parts), np.sqrt(variances)), loc.shape)

    def noise_laws(self) -> tuple[Array, Array, Mask]:
        """Each member's noise scale and df, and whether it has a law of θ and λ; if not, 1's."""
        ledger = self.states.ledger
        k = len(self.determined)
        if ledger.noise_precision is not None:
            return np.full(k, ledger.noise_precision**-0.5), np.full(k, math.inf), self.determined
        rows = self.states.n - ledger.n
        known = self.determined & (rows >= ledger.rows_needed)
        df = np.where(known, 2 * ledger.alpha + rows, 1.0)
        root = np.hypot(math.sqrt(2 * ledger.beta), self.states.factors.rho)
        return np.where(known, root / np.sqrt(df), 1.0), df, known

    def log_evidences(self) -> Array:
        """Each member's log evidence, or NaN for a member that has none."""
        states = self.states
        unit, _, known = self.noise_laws()
        ledger = states.ledger
        known = known & (unit > 0)
        diagonals = np.diagonal(states.factors.R, 0, 1, 2)
        rows = states.n - ledger.n
        with np.errstate(all="ignore"):
            logs = log_evidences(ledger, rows, states.log_det, diagonals, states.factors.rho)
        return np.where(known, logs, np.nan)


def solve_each(states: States) -> Solutions:
    """Find each member's minimum."""
    factors = states.factors
    k = len(states.n)
    regular, inverse = inverses(
        factors.R, states.n.max(initial=0, keepdims=True) if factors.shared else states.n
    )
    R = np.where(regular[:, None, None], factors.R, np.eye(states.p))
    if factors.shared:
        steps = triangular.solve(R[0], factors.z.T).T
    else:
        steps = np.linalg.solve(R, factors.z[..., None])[..., 0]
    return Solutions(states, np.broadcast_to(regular, k), steps, inverse)
