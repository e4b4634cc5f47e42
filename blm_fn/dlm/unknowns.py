"""The numbers in a dynamic model that can be learnt, and the model at other values of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.dlm.model import Component, Model, blocks_of, model_of, parts_of, system_of
from blm_fn.dlm.schedule import Systems
from blm_fn.linalg.triangular import is_diagonal, semidefinite_root, triangularize
from blm_fn.structures.parameters import LinePrior, Name, Parameter, Range

_LIKELY_W, _LIKELY_SLOW_W = 0.1, 1e-3
"""The priors' medians, in units of the noise. A slope or a season drifts less than a level."""


class Place(NamedTuple):
    """Where in a model an unknown is."""

    kind: str  # "discount", "W", or "damping": the last column of a trend's or an AR(1)'s G
    component: int
    state: int | None = None  # of a W that is learnt entry by entry


def _near_one(kind: str, name: str, value: float, median: float, *aliases: str) -> Parameter:
    within = Range(0, 1)
    prior = LinePrior(within, float(within.to_line(median)), 1.5)
    bounds = (0.01, 1 - 1e-6)
    starts = (0.5, 0.9, 0.99)
    return Parameter(
        Name(kind, text=name),
        frozenset(aliases),
        value,
        bounds,
        starts,
        prior,
        within,
        ("upper",),
        1.0,
    )


def _variances(part: Component) -> Iterator[tuple[int | None, int]]:
    """For each unknown of a W: its `Place.state`, and the entry that gives its value."""
    if part.W is None or not part.W.any():
        return
    if part.kind == "seasonal" or not is_diagonal(part.W):
        yield None, int(np.argmax(part.W.diagonal()))
    else:
        yield from ((j, j) for j in np.flatnonzero(part.W.diagonal()).tolist())


def unknowns(model: Model, X: Array, reach: float, known: bool) -> dict[Place, Parameter]:
    """`reach` is the variance of y's steps in units of the noise, which may be `known`."""
    squares = np.where(model.F != 0, model.F**2, 1.0)
    squares[system_of(model).regressors] = np.where(X.any(axis=0), (X**2).mean(axis=0), 1.0)
    found = {}
    blocks = zip(blocks_of(model).items(), parts_of(model), strict=True)
    for i, ((name, block), part) in enumerate(blocks):
        if part.discount is not None:
            found[Place("discount", i)] = _near_one("discount", name, part.discount, 0.95)
        if part.kind == "trend" and part.G[1, 1] < 1:
            label = name.replace("trend", "damping")
            found[Place("damping", i)] = _near_one("damping", label, part.G[1, 1], 0.9, name)
        for state, j in _variances(part):
            assert part.W is not None
            unit = 1 / squares[block][j]
            slow = part.kind == "seasonal" or part.F[j] == 0
            median = unit * (_LIKELY_SLOW_W if slow else _LIKELY_W) * (reach if known else 1.0)
            found[Place("W", i, state)] = Parameter(
                Name("W", text=name if state is None else model.names[block][j]),
                frozenset([name]),
                part.W[j, j],
                (1e-14 * unit, 1e6 * reach * unit),
                (1e-5 * unit, 1e-2 * unit, 0.3 * unit, 3 * reach * unit),
                LinePrior(Range(), math.log(median), 2.0, logistic=True),
                natural_ends=("lower",),
                null=0.0,
            )
    return found


def model_at(model: Model, places: Sequence[Place], values: Array) -> Model:
    """The model with these values in those places."""
    parts = list(parts_of(model))
    for (kind, component, state), value in zip(places, values.tolist(), strict=True):
        part = parts[component]
        if kind == "damping":
            part = part._replace(G=np.column_stack([part.G[:, :-1], np.full(len(part.G), value)]))
        elif (W := part.W) is None:
            part = part._replace(discount=value)
        elif state is None:
            part = part._replace(W=W / W.diagonal().max() * value)
        else:
            W = W.copy()
            W[state, state] = value
            part = part._replace(W=W)
        parts[component] = part
    return model_of(*parts)


def _triangular_root(W: Array) -> Array:
    if is_diagonal(W):
        return np.sqrt(W)
    root = triangularize(semidefinite_root(W, "W"))
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]


def systems_at(model: Model, places: Sequence[Place], settings: Array) -> Systems:
    """The systems of `model_at` for k settings, (k, d), of a model without discounts.

    Each drift is a triangle with no negative entry on its diagonal.
    """
    k = len(settings)
    p = len(model.names)
    blocks = list(blocks_of(model).values())
    G = np.tile(model.G, (k, 1, 1))
    root = np.zeros((p, p))
    for block, part in zip(blocks, parts_of(model), strict=True):
        if part.W is not None:
            root[block, block] = _triangular_root(part.W)
    drift = np.tile(root, (k, 1, 1))
    variances = (root**2).sum(axis=0)
    for (kind, component, state), values in zip(places, settings.T, strict=True):
        rows = blocks[component]
        if kind == "damping":
            G[:, rows, rows.stop - 1] = values[:, None]
            continue
        rows = rows if state is None else slice(rows.start + state, rows.start + state + 1)
        drift[:, rows] *= np.sqrt(values / variances[rows].max())[:, None, None]
    return Systems(G, drift, np.zeros((k, 0, p)), np.zeros(k), np.zeros(0, dtype=np.intp))
