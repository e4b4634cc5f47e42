"""The algebra of the tree of all subsets, on many nodes at once: the last axis is the node.

Going down, a node holds the triangular factor of the columns still to be decided, and of y, with
those already included projected out. Coming back up, it holds the moments of their coefficients
over the models below it. Both are square roots, so collinearity is never squared.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices


def _rotate(top: Array, bottom: Array) -> None:
    """A Givens rotation of two rows, in place, that clears the first entry of `bottom`."""
    length = np.sqrt(top[0] ** 2 + bottom[0] ** 2)
    empty = length == 0
    cos = (top[0] + empty) / (length + empty)
    sin = bottom[0] / (length + empty)
    carried = sin * top[1:]
    top[1:] *= cos
    top[1:] += sin * bottom[1:]
    bottom[1:] *= cos
    bottom[1:] -= carried
    top[0] = length
    bottom[0] = 0.0


def _with_row(T: Array, row: Array) -> Array:
    """The factors of T′T + row·row′."""
    T = T.copy()
    row = row.copy()
    for i in range(len(T)):
        _rotate(T[i, i:], row[i:])
    return T


def exclude(T: Array) -> Array:
    """The factors without their first column."""
    return _with_row(T[1:, 1:], T[0, 1:])


def include(T: Array, root: float, target: float) -> tuple[Array, Array]:
    """The first column's own row of the factor, after its prior's row, and what remains."""
    if root:
        row = np.zeros(T.shape[1:])
        row[0] = root
        row[-1] = target
        T = _with_row(T, row)
    return T[0], T[1:, 1:]


class NodeMoments(NamedTuple):
    """Over the models below each node: those of v = (shrinkage, last coefficient, ..., first)."""

    log_weight: Array
    mean: Array  # (m, nodes)
    root: Array  # (m, m, nodes): the factor of Cov v
    noise: Array  # the mean of `Score.noise`
    inclusion: Array  # (m, nodes), in the order of v

    def nodes(self, which: slice | Indices) -> NodeMoments:
        return NodeMoments(*(part[..., which] for part in self))


def with_coefficient(below: NodeMoments, row: Array | None) -> NodeMoments:
    """Add one more coefficient to v: 0 if `row` is None, else by back-substitution in `row`.

    θⱼ = (s·zⱼ − Σ Rⱼₖθₖ + noise)/Rⱼⱼ
    """
    m, nodes = below.mean.shape
    mean = np.zeros((m + 1, nodes))
    inclusion = np.zeros((m + 1, nodes))
    root = np.zeros((m + 1, m + 1, nodes))
    mean[:m] = below.mean
    inclusion[:m] = below.inclusion
    root[:m, :m] = below.root
    if row is not None:
        weights = row[:0:-1] / -row[0]
        weights[0] *= -1
        np.einsum("jn,jn->n", below.mean, weights, out=mean[m])
        np.einsum("ijn,jn->in", below.root, weights, out=root[:m, m])
        root[m, m] = np.sqrt(below.noise) / row[0]
        inclusion[m] = 1.0
    return NodeMoments(below.log_weight, mean, root, below.noise, inclusion)


def mix(a: NodeMoments, b: NodeMoments) -> NodeMoments:
    """The moments over two sets of models together. A weight of −inf is allowed."""
    peak = np.maximum(np.maximum(a.log_weight, b.log_weight), -1e300)
    wa = np.exp(a.log_weight - peak)
    wb = np.exp(b.log_weight - peak)
    total = np.maximum(wa + wb, 1.0)
    wa = wa / total
    wb = wb / total
    root = a.root * np.sqrt(wa)
    rest = np.concatenate([((a.mean - b.mean) * np.sqrt(wa * wb))[None], b.root * np.sqrt(wb)])
    for j in range(len(root)):  # Householder; column j of `rest` ends after j + 2 rows
        top = root[j, j:]
        block = rest[: j + 2, j:]
        norm = np.sqrt(top[0] ** 2 + np.einsum("in,in->n", block[:, 0], block[:, 0]))
        norm = np.copysign(norm, top[0])
        if j + 1 < len(root):
            lead = top[0] + norm
            dots = lead * top[1:] + np.einsum("in,ikn->kn", block[:, 0], block[:, 1:])
            dots /= np.maximum(norm * lead, 1e-300)
            top[1:] -= lead * dots
            block[:, 1:] -= block[:, :1] * dots
        top[0] = -norm
    return NodeMoments(
        np.maximum(a.log_weight, b.log_weight) + np.log(total),
        wa * a.mean + wb * b.mean,
        root,
        wa * a.noise + wb * b.noise,
        wa * a.inclusion + wb * b.inclusion,
    )
