"""Quadrature over one or two parameters: the trapezium rule on a lattice that grows from the peaks.

On a smooth density that vanishes at infinity, the rule's error falls exponentially as the spacing
does. The lattice follows the axes of the heaviest peak, spreads for as long as the density is worth
having, and is halved along any axis on which its alternate points disagree.
"""

from __future__ import annotations

import itertools
import operator

import numpy as np
from scipy import special

from blm_fn._record import Array, Indices
from blm_fn.learning.posterior import Mode, Nodes, ScoreDensity

_SPACINGS = {1: 0.7, 2: 0.95}
_DEPTHS = {1: 11.0, 2: 8.5}
"""By dimension: the spacing in sds, and how far below the top log density the lattice grows."""

_TOLERANCE = 2e-3
_BETWEEN_NODES, _OF_TABLES = 1 / 8, 2e-4
"""The error in a coefficient's law goes as the square of the roughness. A parameter's own law is
worse: it is interpolated between the nodes, which costs about this share of the roughness, and kept
as a table, which costs this much. Both come from comparisons with dense grids."""
_MOST_NODES = 3000
_FINER, _MOST_FINE_POINTS = 12, 2**19
_FEWEST_PER_AXIS = 2.7
"""The effective number of nodes across a normal peak at which the rule's error is about 1e-4."""

_Cell = tuple[int, ...]
_Known = dict[_Cell, float]


def _spread(
    density: ScoreDensity, centre: Array, basis: Array, known: _Known, seeds: Indices
) -> bool:
    """Evaluate outwards from the seeds and what is known. False if that takes too many nodes."""
    d = len(centre)
    steps = [*np.eye(d, dtype=np.intp).tolist(), *(-np.eye(d, dtype=np.intp)).tolist()]
    reach = density.effort.reach if d == 1 else 0
    wanted = set(map(tuple, seeds.tolist()))
    done = set[_Cell]()
    evaluated = dict(known)  # with those that were taken ahead of need
    while True:
        fresh = wanted - known.keys()
        if len(known) + len(fresh) > _MOST_NODES:
            return False
        if lacking := fresh - evaluated.keys():
            near = {(cell[0] + j, *cell[1:]) for cell in lacking for j in range(-reach, reach + 1)}
            cells = sorted(near - evaluated.keys())
            heights = density.heights(centre + np.array(cells) @ basis.T)
            evaluated.update(zip(cells, heights.tolist(), strict=True))
        known.update((cell, evaluated[cell]) for cell in fresh)
        floor = max(known.values()) - _DEPTHS[d]
        if not (edge := [cell for cell in known.keys() - done if known[cell] > floor]):
            return True
        done.update(edge)
        wanted = {tuple(map(operator.add, cell, step)) for cell in edge for step in steps}


def _roughness(cells: Indices, weights: Array) -> dict[tuple[int, ...], float]:
    """For each way to take alternate nodes, how far the two halves differ in mass and centre."""
    spread = cells - weights @ cells
    spread /= np.sqrt(weights @ spread**2 + 1e-12)
    roughness = {}
    for pattern in itertools.islice(itertools.product((0, 1), repeat=cells.shape[1]), 1, None):
        signed = weights * (1 - 2 * (cells @ pattern % 2))
        roughness[pattern] = float(np.linalg.norm([signed.sum(), *(signed @ spread / np.pi)]))
    return roughness


class _Finer:
    """Points between the cells, and their weights by sinc interpolation of the density's root."""

    def __init__(self, cells: Indices, weights: Array) -> None:
        first = cells.min(axis=0)
        self.cells = cells - first
        self.shape = np.ptp(cells, axis=0) + 1
        finer = int(np.clip((_MOST_FINE_POINTS / self.shape.prod()) ** (1 / len(first)), 1, _FINER))
        ticks = [(np.arange(size * finer) + 0.5) / finer - 0.5 for size in self.shape]
        self.kernels = [np.sinc(tick[:, None] - np.arange(len(tick) // finer)) for tick in ticks]
        self.inside = np.zeros(self.shape, dtype=bool)
        self.inside[*self.cells.T] = True
        for axis in range(len(first)):
            self.inside = self.inside.repeat(finer, axis)
        pairs = zip(ticks, np.nonzero(self.inside), strict=True)
        self.places = first + np.column_stack([tick[at] for tick, at in pairs])
        self.roots = np.sqrt(weights)
        self.fine_roots = self._sinc(self.roots)
        self.weights = self.fine_roots**2 / np.sum(self.fine_roots**2)

    def _sinc(self, values: Array) -> Array:
        table = np.zeros(self.shape)
        table[*self.cells.T] = values
        for axis, kernel in enumerate(self.kernels):
            table = np.moveaxis(np.tensordot(kernel, table, (1, axis)), 0, axis)
        return np.asarray(table[self.inside])

    def interpolate(self, values: Array) -> Array:
        """A smooth function, from its values at the cells. Times the root, it vanishes far out."""
        ratios = self._sinc(values * self.roots) * self.fine_roots / (self.fine_roots**2 + 1e-12)
        return np.asarray(np.clip(ratios, values.min(), values.max()))


def lattice_nodes(density: ScoreDensity, modes: list[Mode]) -> Nodes | None:
    """The rule, or None if the peaks are too unlike or too ragged for one lattice."""
    centre = modes[0].centre
    d = len(modes[0].centre)
    basis = modes[0].basis * _SPACINGS[d]
    known = _Known()
    while True:
        inverse = np.linalg.inv(basis)
        seeds = np.array([inverse @ (mode.centre - centre) for mode in modes])
        if d == 1 and not known:  # a normal peak's own width is taken in one call
            seeds = np.vstack([seeds, np.arange(-6, 7)[:, None]])
        if not _spread(density, centre, basis, known, np.rint(seeds).astype(np.intp)):
            return None
        cells, heights = (np.array(part) for part in zip(*sorted(known.items()), strict=True))
        weights = special.softmax(heights)
        roughness = _roughness(cells, weights)
        error = _BETWEEN_NODES * max(roughness.values()) + np.exp(-_DEPTHS[d]) + _OF_TABLES
        # A peak that is narrower than the spacing could hide between the nodes.
        halved = (
            np.max([np.linalg.norm(np.linalg.solve(b.basis, basis), axis=0) for b in modes], 0) > 2
        )
        if error > _TOLERANCE:
            halved |= np.array(max(roughness, key=roughness.__getitem__), dtype=bool)
        if not halved.any():
            break
        basis = basis / (1 + halved)
        cells = cells * (1 + halved)
        if np.ptp(cells, axis=0).max() > _MOST_NODES:
            return None
        known = dict(zip(map(tuple, cells.tolist()), heights.tolist(), strict=True))
    log_evidence = float(special.logsumexp(heights) + np.linalg.slogdet(basis)[1])
    finer = _Finer(cells, weights)
    return Nodes(
        centre + cells @ basis.T,
        weights,
        log_evidence,
        error,
        fewest=_FEWEST_PER_AXIS**d,
        cloud=centre + finer.places @ basis.T,
        cloud_weights=finer.weights,
        blur=0.06,
        interpolate=finer.interpolate,
    )
