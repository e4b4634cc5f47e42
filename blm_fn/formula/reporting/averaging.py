"""The weights with which marginal means average over the columns that are not asked about.

A factor that is nested in others is averaged within them, over the levels that they have. The other
factors are crossed, and share one joint law: equal weights, or the observed counts. So

    weight = P(the crossed factors) · ΠP(a nested factor | its parents).
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.formula.language.tallies import Tally
from blm_fn.inputs.levels import crossed_codes


class Nesting(NamedTuple):
    """A factor within another."""

    child: str
    parent: str
    is_unique: bool  # whether each level of the child has only one parent


def nestings_of(
    tally: Tally, uses: Collection[frozenset[str]], factors: Collection[str]
) -> list[Nesting]:
    """Those of some factors that are nested: in the data, or as the terms a/b are written."""
    found: dict[tuple[str, str], bool] = {}
    for parent, child in itertools.permutations([n for n in tally.labels if n in factors], 2):
        with_child = [parent in used for used in uses if child in used]
        with_parent = [child in used for used in uses if parent in used]
        appears_only_with_parent = any(with_child) and all(with_child) and not all(with_parent)
        is_unique = tally.is_nested(child, parent)
        if (appears_only_with_parent or is_unique) and (parent, child) not in found:
            found[child, parent] = is_unique
    return [Nesting(*pair, is_unique) for pair, is_unique in found.items()]


class Averaging:
    """The weights of a grid whose columns have these `labels`. Those `asked` are not averaged."""

    def __init__(
        self,
        tally: Tally | None,
        labels: Mapping[str, Sequence[str]],
        asked: Sequence[str],
        is_observed: bool,
        nestings: Iterable[Nesting] = (),
    ) -> None:
        self.asked = asked
        self.is_observed = is_observed
        self.places: dict[str, Indices] = {}  # each cell's place on each axis that is a factor's
        self.counts: Array = np.zeros(0)
        self.conditioned_on: dict[
            str, list[str]
        ] = {}  # the factors that each one's weights depend on
        self.parents: set[str] = set()
        if tally is None:
            return
        self.places = {name: tally.places(name, labels[name]) for name in tally.labels}
        is_in_grid = np.all([tally.counts > 0, *(own >= 0 for own in self.places.values())], axis=0)
        self.places = {name: own[is_in_grid] for name, own in self.places.items()}
        self.counts = tally.counts[is_in_grid]
        for child, parent, is_unique in nestings:
            if child not in asked:
                self.conditioned_on.setdefault(child, []).append(parent)
                self.parents.add(parent)
            elif parent not in asked and is_unique:
                self.conditioned_on.setdefault(parent, []).append(child)

    def needed(self, used: Iterable[str]) -> set[str]:
        """Some columns, and those that their weights depend on."""
        names = set(used)
        while (
            more := {each for name in names for each in self.conditioned_on.get(name, ())} - names
        ):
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
        if self.is_observed and (
            crossed := [name for name in averaged if name not in self.conditioned_on]
        ):
            weights = self._counts(crossed, grid)
        for name in self.parents.intersection(averaged):  # at= may leave one without children
            weights = weights * np.sign(self._counts([name], grid))
        for name in (each for each in averaged if each in self.conditioned_on):
            shares = self._counts([name, *self.conditioned_on[name]], grid)
            shares = shares if self.is_observed else np.sign(shares)
            _, siblings = crossed_codes([own for other, own in grid.items() if other != name])
            totals = np.bincount(siblings, shares)[siblings]
            weights = weights * shares / np.where(totals > 0, totals, 1.0)
        weights = weights.reshape(cells, -1)
        weights[~weights.any(axis=1)] = 1.0
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))
