"""Fit one model per chain, and score every model that is one unit away. The first axis is chain.

Each fit is a fresh QR factorisation, so no rounding error passes from one step to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Mask
from blm_fn.selection.problem import Candidates
from blm_fn.selection.space import Space

_CANCELLED = 1e-5
"""A difference of squares this much smaller than its terms is recomputed from the vectors."""


class Visit(NamedTuple):
    """The chains' models, and their neighbours."""

    log_weight: Array  # (chains,)
    log_odds: Array  # (chains, units) of the neighbour against the model; −inf if it cannot be
    mean: Array  # (chains, p) of θ within the model
    variance: Array


def _project_out(vectors: Array, target: Array, present: Mask) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on (items, s, length): the pivots, and ‖target‖² in and out of the span."""
    pivots = np.ones(present.shape)
    inside = np.zeros(len(target))
    for j in range(present.shape[1]):
        length = np.sqrt(np.einsum("il,il->i", vectors[:, j], vectors[:, j]))
        pivots[:, j] = np.where(present[:, j], length, 1.0)
        unit = vectors[:, j] * (present[:, j] / np.maximum(length, 1e-150))[:, None]
        along = np.einsum("il,il->i", unit, target)
        inside = inside + along**2
        target = target - along[:, None] * unit
        later = vectors[:, j + 1 :]
        later -= np.einsum("isl,il->is", later, unit)[..., None] * unit[:, None]
    return pivots, inside, np.einsum("il,il->i", target, target)


class Scorer:
    """Fits each chain's model, and scores the models that are one unit away.

    Column p is padding: it has no data and a unit prior, and so changes nothing.
    """

    def __init__(self, problem: Candidates, space: Space) -> None:
        self.problem = problem
        self.space = space
        p = problem.p
        data = problem.triangle[problem.triangle.any(axis=1)]
        self.columns = np.vstack([data[:, :-1].T, np.zeros(len(data))])
        self.y = data[:, -1]
        roots, targets = problem.prior_rows()
        self.roots = np.append(roots, 1.0)
        self.targets = np.append(targets, 0.0)
        self.log_roots = np.log(np.where(self.roots > 0, self.roots, 1.0))
        self.floors = np.append(problem.floors, 0.0)
        self.sizes = np.array([len(unit) for unit in space.units], dtype=np.intp)
        self.members = np.full((len(space.units), self.sizes.max(initial=1)), p)
        self.owner = np.full(p, len(space.units))
        for u, unit in enumerate(space.units):
            self.members[u, : len(unit)] = unit
            self.owner[list(unit)] = u
        self.first = self.members[:, 0]
        self.leading = np.ascontiguousarray(self.columns[self.first].T)
        self.squares = (self.leading**2).sum(axis=0) + self.roots[self.first] ** 2

    def by_column(self, by_unit: Array | Mask) -> Array:
        """Values for units, spread to their columns; 1 for those always in."""
        padded: Array = np.c_[by_unit, np.ones(len(by_unit))]
        return padded[:, self.owner]

    def _factorize(self, slots: Indices) -> tuple[Array, Array, Array, Array]:
        """Q, R, z = Q′y and the residual, with each slot's prior row below the data's rows."""
        chains, k = slots.shape
        r = len(self.y)
        design = np.zeros((chains, k, r + k))
        y = np.empty((chains, r + k))
        design[:, :, :r] = self.columns[slots]
        design[:, range(k), range(r, r + k)] = self.roots[slots]
        y[:, :r] = self.y
        y[:, r:] = self.targets[slots]
        Q, R = np.linalg.qr(design.transpose(0, 2, 1))
        z = (y[:, None] @ Q)[:, 0]
        return Q, R, z, y - (Q @ z[..., None])[..., 0]

    def _adding(self, Q: Array, residual: Array, ss: Array, out: Mask) -> tuple[Array, Array]:
        """The sum of squares with each unit added, and the rise in ½log(|Aₙ|/|A₀|)."""
        r = len(self.y)
        first = self.first
        shadows = Q[:, :r].transpose(0, 2, 1) @ self.leading
        left = self.squares - np.einsum("cku,cku->cu", shadows, shadows)
        doubtful = (left < _CANCELLED * self.squares) | (self.sizes > 1)
        left[doubtful] = 1.0
        pull = residual[:, :r] @ self.leading + self.roots[first] * self.targets[first]
        before = ss[:, None] + self.targets[first] ** 2
        after = before - pull**2 / left
        rise = np.log(left) / 2 - self.log_roots[first]
        doubtful |= (after < _CANCELLED * before) | (left <= self.floors[first] ** 2)
        for chain in np.flatnonzero((doubtful & out).any(axis=1)):
            units = np.flatnonzero(doubtful[chain] & out[chain])
            members = self.members[units]
            length, _ = Q[chain].shape
            s = members.shape[1]
            vectors = np.zeros((len(units), s, length + s))
            vectors[..., :r] = self.columns[members]
            vectors[:, range(s), range(length, length + s)] = self.roots[members]
            vectors[..., :length] -= vectors[..., :length] @ Q[chain] @ Q[chain].T
            target = np.c_[np.tile(residual[chain], (len(units), 1)), self.targets[members]]
            pivots, _, after[chain, units] = _project_out(vectors, target, members < self.problem.p)
            pivots[pivots <= self.floors[members]] = np.inf
            rise[chain, units] = (np.log(pivots) - self.log_roots[members]).sum(axis=1)
        return after, rise

    def _slots(self, state: Mask) -> Indices:
        """Each model's columns, padded to the length of the longest."""
        included = self.by_column(state) > 0
        order = np.argsort(~included, axis=1, kind="stable")[
            :, : max(included.sum(axis=1).max(), 1)
        ]
        return np.where(np.take_along_axis(included, order, axis=1), order, self.problem.p)

    def identified(self, state: Mask) -> Mask:
        """Whether each of some models is allowed, and the data determine it."""
        slots = self._slots(state)
        pivots = np.abs(np.diagonal(self._factorize(slots)[1], 0, 1, 2))
        small = (slots < self.problem.p).sum(axis=1) <= self.problem.largest
        return np.asarray(
            small & self.space.allows(state) & (pivots > self.floors[slots]).all(axis=1)
        )

    def visit(self, state: Mask) -> Visit:
        """Fit and score, for `state` (chains, units) of identified models."""
        p = self.problem.p
        chains = np.arange(len(state))[:, None]
        slots = self._slots(state)
        size = (slots < p).sum(axis=1)
        count = state.sum(axis=1)
        Q, R, z, residual = self._factorize(slots)
        inverse = np.linalg.inv(R)
        ss = np.einsum("cl,cl->c", residual, residual)
        log_pivots = (np.log(np.abs(np.diagonal(R, 0, 1, 2))) - self.log_roots[slots]).sum(axis=1)
        other_ss, rise = self._adding(Q, residual, ss, ~state)

        # Setting coefficients to 0 gives back the part of z along their rows of R⁻¹.
        chain, unit = np.nonzero(state)
        members = self.members[unit]
        slot_of = np.zeros((len(state), p + 1), dtype=np.intp)
        slot_of[chains, slots] = np.arange(slots.shape[1])
        rows = inverse[chain[:, None], slot_of[chain[:, None], members]]
        pivots, regained, _ = _project_out(rows, z[chain], members < p)
        other_ss[chain, unit] = ss[chain] + regained - (self.targets[members] ** 2).sum(axis=1)
        rise[chain, unit] = (np.log(pivots) + self.log_roots[members]).sum(axis=1)

        change = np.where(state, -1, 1)
        sizes = np.c_[size, size[:, None] + change * self.sizes]
        pivot_sums = np.c_[log_pivots, log_pivots[:, None] + rise]
        score = self.problem.score(np.c_[ss, other_ss].ravel(), sizes.ravel(), pivot_sums.ravel())
        factor, s, s_sd, noise = (part.reshape(sizes.shape) for part in score)
        weights = factor + self.space.log_prior[np.c_[count, count[:, None] + change]]
        weights[(pivot_sums == np.inf) | (sizes > self.problem.largest)] = -np.inf
        weights[:, 1:][self.space.barred(state)] = -np.inf

        estimate = (inverse @ z[..., None])[..., 0]
        mean, variance = np.zeros((2, len(state), p + 1))
        mean[chains, slots] = s[:, :1] * estimate
        spread = noise[:, :1] * np.einsum("cij,cij->ci", inverse, inverse)
        variance[chains, slots] = spread + (s_sd[:, :1] * estimate) ** 2
        return Visit(weights[:, 0], weights[:, 1:] - weights[:, :1], mean[:, :p], variance[:, :p])
