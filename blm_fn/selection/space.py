"""Which models there are: the columns that come and go together, and what each needs."""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Mask, brief
from blm_fn.engine import Rows
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.selection.priors import ModelPrior


class Space(NamedTuple):
    """The models: the columns in all of them, the units that come and go, and the prior by size."""

    always: tuple[int, ...]
    units: tuple[tuple[int, ...], ...]
    log_prior: Array
    needs: tuple[tuple[int, int], ...] = ()  # (a unit, another without which it may not be in)

    def allows(self, state: Mask) -> Mask:
        """Whether each of some models, (k, units), has all that its units need."""
        children, parents = np.reshape(np.array(self.needs, dtype=np.intp), (-1, 2)).T
        return np.asarray(~(state[:, children] & ~state[:, parents]).any(axis=1))

    def barred(self, state: Mask) -> Mask:
        """In allowed models, the units that may not be flipped."""
        barred = np.zeros_like(state)
        for child, parent in self.needs:
            barred[:, child] |= ~state[:, parent]
            barred[:, parent] |= state[:, child]
        return barred


def _columns(keys: Any, rows: Rows, name: str) -> tuple[int, ...]:
    if isinstance(keys, str | int | np.integer):
        keys = [keys]
    listed = scalars.sequence(keys, name, "a list of column names or indexes")
    return tuple(sorted({scalars.position(k, rows.names, rows.X.shape[1], name) for k in listed}))


def _needs(
    requires: Any, groups: Any, rows: Rows, units: list[tuple[int, ...]]
) -> Iterator[tuple[int, int]]:
    """The pairs (unit, a unit that it needs). A key is the name of a group, or else a column."""
    owners = {j: u for u, unit in enumerate(units) for j in unit}

    def owner(key: Any) -> int | None:
        named = isinstance(groups, Mapping) and isinstance(key, str) and key in groups
        place = next(iter(groups[key])) if named else key
        return owners.get(scalars.position(place, rows.names, rows.X.shape[1], "requires"))

    if not isinstance(requires, Mapping):
        raise scalars.wrong_type(requires, "requires", "a dict {term: the terms that it needs}")
    for key, given in requires.items():
        listed = [given] if isinstance(given, str | int | np.integer) else given
        for parent in scalars.sequence(listed, "Each value of requires", "a list of terms"):
            child = owner(key)
            needed = owner(parent)
            if child is None and needed is not None:
                raise InputError(f"always holds {brief(key)}, so it must hold {brief(parent)} too.")
            if child is not None and needed is not None and child != needed:
                yield child, needed


def _require_acyclic(needs: tuple[tuple[int, int], ...]) -> None:
    sorter = graphlib.TopologicalSorter[int]()
    for pair in needs:
        sorter.add(*pair)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        raise InputError("requires has terms that need each other. Make them one group.") from None


def read_space(
    rows: Rows, model_prior: ModelPrior, always: Any, groups: Any, requires: Any
) -> Space:
    """Check the arguments that say which models there are."""
    fixed = _columns(always, rows, "always")
    listed = groups.values() if isinstance(groups, Mapping) else () if groups is None else groups
    units = []
    taken = set[int]()
    for group in scalars.sequence(listed, "groups", "a list or dict of lists of columns"):
        unit = _columns(scalars.sequence(group, "Each group", "a list of columns"), rows, "groups")
        if not unit or taken.intersection(unit):
            raise InputError(
                f"groups must be non-empty and not overlap; got {scalars.listing(group)}."
            )
        taken.update(unit)
        if set(unit).isdisjoint(fixed):
            units.append(unit)
        elif not set(unit) <= set(fixed):
            raise InputError(f"always holds only part of the group {scalars.listing(group)}.")
    units += [(j,) for j in range(rows.X.shape[1]) if j not in taken and j not in fixed]
    units.sort()
    needs = () if requires is None else tuple(sorted(set(_needs(requires, groups, rows, units))))
    _require_acyclic(needs)
    return Space(fixed, tuple(units), model_prior._log_probabilities(len(units)), needs)
