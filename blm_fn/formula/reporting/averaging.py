"""The weights with which marginal means average over the columns that are not asked about.

A factor that is nested in others is averaged within them, over the levels that they have. The other
factors share one joint law: equal weights, or the observed counts.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.formula.language.tallies import Tally
from blm_fn.inputs.levels import crossed_codes


def _nestings(tally: Tally, uses: Collection[frozenset[str]]) -> list[tuple[str, str]]:
    """Each factor with one that it is nested in: in the data, or as the terms a/b are written."""
    found = []
    for parent, child in itertools.permutations(tally.labels, 2):
        with_child = [used for used in uses if child in used]
        is_written = all(parent in used for used in with_child) and any(
            parent in used and child not in used for used in uses
        )
        is_nested = (is_written and with_child) or tally.is_nested(child, parent)
        if is_nested and (parent, child) not in found:
            found.append((child, parent))
    return found


class Averaging:
    """The weights of a grid whose columns have these `labels`. Those `asked` are not averaged."""

    def __init__(
        self,
        tally: Tally | None,
        labels: Mapping[str, Sequence[str]],
        asked: Sequence[str],
        uses: Collection[frozenset[str]],
        is_observed: bool,
    ) -> None:
        self.asked = asked
        self.is_observed = is_observed
        self.places: dict[str, Indices] = {}  # each cell's place on each axis that is a factor's
        self.counts: Array = np.zeros(0)
        self.within: dict[str, list[str]] = {}  # the factors that each one's weights depend on
        if tally is None:
            return
        for name, own in tally.labels.items():
            if set(labels[name]) & set(own):
                self.places[name] = tally.places(name, labels[name])
        is_in_grid = np.all([tally.counts > 0, *(own >= 0 for own in self.places.values())], axis=0)
        self.places = {name: own[is_in_grid] for name, own in self.places.items()}
        self.counts = tally.counts[is_in_grid]
        for child, parent in _nestings(tally, uses):
            if child in self.places and parent in self.places:
                if child not in asked:
                    self.within.setdefault(child, []).append(parent)
                elif parent not in asked:
                    self.within.setdefault(parent, []).append(child)

    def needed(self, used: Iterable[str]) -> set[str]:
        """Some columns, and those that their weights depend on."""
        names = set(used)
        while more := {each for name in names for each in self.within.get(name, ())} - names:
            names |= more
        return names

    def _counts(self, names: Sequence[str], grid: Mapping[str, Indices]) -> Array:
        """For each row of a grid, the count of the rows with its levels of some factors."""
        cells = len(self.counts)
        _, codes = crossed_codes([np.r_[self.places[name], grid[name]] for name in names])
        return np.bincount(codes[:cells], self.counts, codes.max() + 1)[codes[cells:]].astype(float)

    def weights(self, grid: Mapping[str, Indices], n: int, cells: int) -> Array:
        """The weights of a grid's n rows, given their places, for each of the cells asked about.

        A cell that no row could be in has equal weights, and is found to be not estimable later.
        """
        weights: Array = np.ones(n)
        averaged = [name for name in grid if name in self.places and name not in self.asked]
        if self.is_observed and (free := [name for name in averaged if name not in self.within]):
            weights = self._counts(free, grid)
        for name in (each for each in averaged if each in self.within):
            shares = self._counts([name, *self.within[name]], grid)
            shares = shares if self.is_observed else np.sign(shares)
            _, fellows = crossed_codes([own for other, own in grid.items() if other != name])
            totals = np.bincount(fellows, shares)[fellows]
            weights = weights * shares / np.where(totals > 0, totals, 1.0)
        weights = weights.reshape(cells, -1)
        weights[~weights.any(axis=1)] = 1.0
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))
