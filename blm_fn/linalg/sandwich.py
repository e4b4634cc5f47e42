"""The sandwich CR2 of Bell and McCaffrey, without a matrix of a cluster's size squared.

With X′WX = R′R, let U = XR⁻¹ and V = WU. A contrast t′θ̂ has the error ℓ′V′ε, where ℓ = R⁻ᵀt. If ε
were white, the residuals e would have the covariance

    I + FKF′,   F = [U, V],  K = [[V′V, −I], [−I, 0]];   without weights, F = U and K = −I.

Cluster j's block of that has the inverse root Aⱼ. With Gⱼ = AⱼVⱼ, the estimate of the contrast's
variance is Σ(ℓ′Gⱼ′eⱼ)², which is unbiased under white errors, and its df are Satterthwaite's there.
None of this changes if a cluster's rows are rotated, so a large one gives way to its triangle.

If the errors have known variances Θ, the rows are whitened first, and with Cⱼ = I − UⱼUⱼ′ the
adjustment is Gⱼ = Θⱼ(ΘⱼCⱼΘⱼ)^-½·Uⱼ (Pustejovsky and Tipton, 2018). That needs a cluster's own rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.inputs.levels import rows_by_size
from blm_fn.linalg import triangular

_FITTED = 1e-10
"""Residuals with less variance than this are 0 whatever the errors: the model fits them."""

UNSEEN = 0.01
"""A contrast is beyond the residuals' reach if they miss more than this share of its variance."""

_ENTRIES_AT_ONCE = 2**18
_LARGEST_TEST, _COSTLIEST_TEST = 2**25, 2**37


def _by_size(rows: Array, clusters: Indices | None) -> Iterator[Array]:
    """Stacks of clusters of one size, (k, size, columns)."""
    if clusters is None:
        step = _ENTRIES_AT_ONCE // rows.shape[1] + 1
        yield from (rows[first : first + step, None] for first in range(0, len(rows), step))
        return
    for places in rows_by_size(clusters):
        step = _ENTRIES_AT_ONCE // (places.shape[1] * rows.shape[1]) + 1
        for i in range(0, len(places), step):
            yield rows.take(places[i : i + step], axis=0)


def _adjusted(F: Array, K: Array, p: int) -> tuple[Array, Array]:
    """G = AV for a stack of clusters; and the ℓ's of any fitted values that lie within just one."""
    if F.shape[1] == 1:
        variances = 1 + np.einsum("jc,jc->j", F[:, 0] @ K, F[:, 0])[:, None]
        axes = None
    else:
        variances, axes = np.linalg.eigh(np.eye(F.shape[1]) + F @ K @ F.swapaxes(1, 2))
        F = axes.swapaxes(1, 2) @ F
    is_fitted = variances <= _FITTED
    G = F[..., -p:] / np.sqrt(np.where(is_fitted, np.inf, variances))[..., None]
    return G if axes is None else axes @ G, F[..., :p][is_fitted]


def _adjusted_for(variances: Array, U: Array) -> tuple[Array, Array]:
    """`_adjusted`, for a stack of whitened clusters whose errors had these `variances`."""
    sizes, axes = np.linalg.eigh(np.eye(U.shape[1]) - U @ U.swapaxes(1, 2))
    is_fitted = sizes <= _FITTED
    root = variances[..., None] * axes * np.sqrt(np.where(is_fitted, 0.0, sizes))[:, None]
    directions, lengths, _ = np.linalg.svd(root)  # of ΘC^½, since its square loses more digits
    inverses = 1 / np.where(is_fitted[:, ::-1], np.inf, lengths)
    G = variances[..., None] * (directions * inverses[:, None]) @ (directions.swapaxes(1, 2) @ U)
    return G, (axes.swapaxes(1, 2) @ U)[is_fitted]


def unseen_directions(U: Array, clusterings: Iterable[Indices | None]) -> Array:
    """Orthonormal ℓ's of the fitted values that lie within one cluster, for whitened rows U.

    Only a cluster whose leverages sum to 1 can hold one. None stands for each row by itself.
    """
    p = U.shape[1]
    leverages = triangular.row_squares(U)
    found: list[Array] = [np.zeros((0, p))]
    for codes in clusterings:
        totals = leverages if codes is None else np.bincount(codes, leverages)[codes]
        if (rows := totals > 1 - _FITTED).any():
            for stack in _by_size(U[rows], None if codes is None else codes[rows]):
                short = np.asarray(np.linalg.qr(stack, mode="r")) if stack.shape[1] > p else stack
                found.append(_adjusted(short, -np.eye(p), p)[1])
    _, sizes, axes = np.linalg.svd(np.vstack(found), full_matrices=False)
    return np.asarray(axes[sizes > UNSEEN / p])


class Sandwich(NamedTuple):
    """The reduced rows of F and G, in which each cluster is a run from one of the `starts`."""

    R: Array
    K: Array
    F: Array
    G: Array
    starts: Indices
    meat: Array  # a triangle whose square is Σ Gⱼ′eⱼeⱼ′Gⱼ
    unseen: Array  # orthonormal ℓ's, whose errors leave no trace in the residuals

    @classmethod
    def of(
        cls,
        R: Array,
        U: Array,
        e: Array,
        weights: Array | None,
        clusters: Indices | None,
        known_variances: bool = False,
    ) -> Sandwich:
        """Build the CR2 sandwich. Without `clusters`, each row is a cluster, which gives HC2.

        The working model has equal variances, or if they are `known_variances`, 1/`weights`.
        """
        p = len(R)
        K = -np.eye(p)
        columns = [U, e]
        whitens = weights is not None and known_variances
        if weights is not None and whitens:
            columns = [U * np.sqrt(weights)[:, None], 1 / weights, e * np.sqrt(weights)]
        elif weights is not None:
            V = U * weights[:, None]
            K = np.block([[V.T @ V, K], [K, np.zeros((p, p))]])
            columns = [U, V, e]
        Fs, Gs, scores, unseen = [], [], [], []
        for stack in _by_size(np.column_stack(columns), clusters):
            if whitens:
                F = stack[..., :p]
                G, within_one = _adjusted_for(stack[..., p], F)
            else:
                if stack.shape[1] > stack.shape[2]:
                    stack = np.asarray(np.linalg.qr(stack, mode="r"))
                F = stack[..., :-1]
                G, within_one = _adjusted(F, K, p)
            Fs.append(F)
            Gs.append(G)
            unseen.append(within_one)
            scores.append((G * stack[..., -1:]).sum(axis=1))
        sizes = np.repeat([F.shape[1] for F in Fs], list(map(len, Fs)))
        F, G = (np.vstack([part.reshape(-1, part.shape[2]) for part in each]) for each in (Fs, Gs))
        meat = triangular.triangularize(np.vstack(scores))
        return cls(R, K, F, G, sizes.cumsum() - sizes, meat, np.linalg.qr(np.vstack(unseen).T)[0].T)

    def _sums(self, rows: Array) -> Array:
        """The sum of the rows within each cluster."""
        return rows if len(self.starts) == len(rows) else np.add.reduceat(rows, self.starts)

    def _ells(self, T: Array) -> Array:
        return triangular.solve(self.R, T.T, transposed=True)

    def root(self, T: Array) -> Array:
        """H, for the estimate H′H of the covariance of Tθ̂."""
        return self.meat @ self._ells(T)

    def scales(self, T: Array) -> Array:
        """Each contrast's standard error."""
        return triangular.column_norms(self.root(T))

    @property
    def cost(self) -> int:
        """The multiplications for one contrast's df."""
        return self.F.size * len(self.K)

    def _df(self, ell: Array) -> float:
        """For a unit ℓ, (tr Γ)²/tr Γ², where Γᵢⱼ = δᵢⱼ·gⱼ′gⱼ + aᵢ′Kaⱼ, gⱼ = Gⱼℓ and aⱼ = Fⱼ′gⱼ."""
        if np.sum((self.unseen @ ell) ** 2) > UNSEEN:
            return np.nan
        g = self.G @ ell
        a = self._sums(self.F * g[:, None])
        Ka = a @ self.K
        shared = np.einsum("jc,jc->j", Ka, a)
        diagonal = self._sums(g * g) + shared
        KS = Ka.T @ a
        off_diagonal = max(np.sum(KS * KS.T) - shared @ shared, 0.0)
        return float(diagonal.sum() ** 2 / (diagonal @ diagonal + off_diagonal))

    def dfs(self, T: Array) -> Array:
        """Each contrast's df; NaN if it rests on residuals which the model sets to 0."""
        ells = self._ells(T).T
        lengths = triangular.column_norms(ells.T)
        pairs = zip(ells, lengths, strict=True)
        return np.array([self._df(ell / length) if length else 1.0 for ell, length in pairs])

    def joint_df(self, T: Array) -> float:
        """η of the Wishart law with the estimate's total variance (Tipton and Pustejovsky's HTZ).

        With ℓ's whose estimate has the mean I, and Γᵢⱼ now q × q, η = q(q + 1)/Σ(tr Γᵢⱼ² + tr²Γᵢⱼ).
        It is NaN if the contrasts are redundant, beyond the residuals' reach, or too many.
        """
        q = len(T)
        J = len(self.starts)
        c = len(self.K)
        size = (c * q) ** 2
        if q >= J or size > _LARGEST_TEST or size * len(self.F) > _COSTLIEST_TEST:
            return np.nan
        ells = self._ells(T)
        ells = ells / np.maximum(triangular.column_norms(ells), np.finfo(float).tiny)
        variances, axes = np.linalg.eigh(ells.T @ ells)
        if variances[0] <= _FITTED * variances[-1]:
            return np.nan
        ells = ells @ axes / np.sqrt(variances)
        if self.unseen.size and np.linalg.norm(self.unseen @ ells, 2) ** 2 > UNSEEN:
            return np.nan
        mean = sum(diagonal.sum(axis=0) for _, _, diagonal in self._moments(ells))
        variances, axes = np.linalg.eigh(mean)
        total = 0.0
        S = np.zeros((c * q, c * q))
        for a, shared, diagonal in self._moments(ells @ axes / np.sqrt(variances)):
            total += _wishart_terms(diagonal) - _wishart_terms(shared)
            S += a.reshape(len(a), -1).T @ a.reshape(len(a), -1)
        KS = (self.K @ S.reshape(c, -1)).reshape(c, q, c, q)
        total += np.einsum("asbt,bsat->", KS, KS) + np.einsum("asbt,btas->", KS, KS)
        return float(q * (q + 1) / total)

    def _moments(self, ells: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For some clusters at a time: aⱼ, aⱼ′Kaⱼ and Γⱼⱼ."""
        sizes = np.diff(self.starts, append=len(self.F))
        edges = np.flatnonzero(np.diff(sizes, prepend=0, append=0)).tolist()
        for first, last in itertools.pairwise(edges):  # a run of clusters of one size
            size = int(sizes[first])
            step = _ENTRIES_AT_ONCE // (len(self.K) * max(size, ells.shape[1])) + 1
            for j in range(first, last, step):
                rows = slice(self.starts[j], self.starts[j] + size * min(step, last - j))
                g = (self.G[rows] @ ells).reshape(-1, size, ells.shape[1])
                a = self.F[rows].reshape(len(g), size, -1).swapaxes(1, 2) @ g
                shared = a.swapaxes(1, 2) @ (self.K @ a)
                yield a, shared, g.swapaxes(1, 2) @ g + shared


def _wishart_terms(matrices: Array) -> float:
    """Σ(tr Γ² + tr²Γ) over some symmetric Γ's."""
    return float(np.sum(matrices**2) + np.sum(np.trace(matrices, axis1=1, axis2=2) ** 2))
