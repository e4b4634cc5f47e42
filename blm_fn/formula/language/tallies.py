"""How many rows each combination of a design's factors has, which marginal means weigh by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.formula.language.design import Matrix
from blm_fn.formula.language.sketches import labelled_rows
from blm_fn.inputs.levels import crossed_codes

_ALWAYS_SMALL, _CELLS_FOR_EACH_LEVEL = 1000, 4


class Tally(NamedTuple):
    """The cells that have rows. Each column's levels are known by their labels in a table."""

    labels: dict[str, tuple[str, ...]]
    codes: dict[str, Indices]  # each cell's level in each column
    counts: Array

    @classmethod
    def of(cls, matrix: Matrix) -> Tally:
        """Count the rows in each combination of the factors' levels."""
        found = {}
        for name, column in matrix.variables.columns.items():
            if (rows := labelled_rows(matrix.encoding, name, column)) is not None:
                found[name] = rows
        labels = {name: own for name, (own, _) in found.items()}
        codes = {name: own for name, (_, own) in found.items()}
        return cls(labels, codes, np.ones(len(matrix.y)))._summed()

    def _summed(self) -> Tally:
        first, cells = crossed_codes([np.zeros(len(self.counts), np.intp), *self.codes.values()])
        codes = {name: own[first] for name, own in self.codes.items()}
        return Tally(self.labels, codes, np.bincount(cells, self.counts).astype(float))

    @property
    def is_small(self) -> bool:
        """Whether it is far smaller than the rows could be, so that a compact fit may keep it."""
        levels = sum(map(len, self.labels.values()))
        return len(self.counts) <= max(_ALWAYS_SMALL, _CELLS_FOR_EACH_LEVEL * levels)

    def places(self, name: str, labels: Sequence[str]) -> Indices:
        """Each cell's level in a column, as a place among some labels; −1 if it is not there."""
        places = {label: place for place, label in enumerate(labels)}
        found = np.array([places.get(label, -1) for label in self.labels[name]], dtype=np.intp)
        return found[self.codes[name]]

    def then(self, later: Tally) -> Tally:
        """The tally of these rows and others."""
        labels = {
            name: tuple(dict.fromkeys([*own, *later.labels[name]]))
            for name, own in self.labels.items()
        }
        codes = {name: np.r_[self.codes[name], later.places(name, labels[name])] for name in labels}
        return Tally(labels, codes, np.r_[self.counts, later.counts])._summed()

    def is_nested(self, child: str, parent: str) -> bool:
        """Whether each level of one column occurs with only one level of another."""
        if len(self.labels[child]) < len(self.labels[parent]):
            return False
        pairs, _ = crossed_codes([self.codes[child], self.codes[parent]])
        return len(pairs) == len(self.labels[child])
