"""Which model and which regressors apply at each step, checked and cut into segments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Mask, Names
from blm_fn.conjugate import state_of
from blm_fn.dlm.model import Model, System, regressor_names, system_of
from blm_fn.engine import State, in_order
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, dates, scalars, tables
from blm_fn.inputs.tables import Labelled

Models: TypeAlias = Model | Sequence[Model]

_UNSETTLED_ENTRIES, _SETTLED_ENTRIES = 2**16, 2**19
_FILL = 'Fill it in. For a step in the past, missing="drop" takes its y as missing instead.'


class Systems(NamedTuple):
    """The k distinct systems of some steps, stacked and padded with rows of zeros."""

    G: Array  # (k, p, p)
    drift: Array  # (k, r, p)
    inflation: Array  # (k, b, p)
    overall: Array  # (k,) the inflation of a discount on all the states; its row above is then 0
    which: Indices  # the system of each step


def _stacked(blocks: Sequence[Array]) -> Array:
    result = np.zeros((len(blocks), max(map(len, blocks)), blocks[0].shape[1]))
    for target, block in zip(result, blocks, strict=True):
        target[: len(block)] = block
    return result


def stack(systems: Sequence[System], which: Indices) -> Systems:
    """Stack the matrices of the systems that `which` uses."""
    if len(systems) > 1:
        used, which = np.unique(which, return_inverse=True)
        systems = [systems[i] for i in used]
    G, drift, inflation = zip(*((s.G, s.drift, s.inflation) for s in systems), strict=True)
    blocks = _stacked(inflation)
    overall = np.zeros(len(G))
    if blocks.size:
        overall = np.where(blocks[:, 0].all(axis=1), blocks[:, 0, 0], 0.0)
        blocks[overall > 0] = 0.0
    return Systems(_stacked(G), _stacked(drift), blocks, overall, which.copy())


class Schedule(NamedTuple):
    """The distinct models of a series, the one that each step uses, and its regressors."""

    models: tuple[Model, ...]
    which: Indices
    X: Array

    @property
    def unknown(self) -> Mask:
        """The steps with a gap in their regressors. Their y counts as missing."""
        return np.asarray(np.isnan(self.X).any(axis=1))

    def segment_after(self, start: int, *, settled: bool) -> slice:
        """The steps to take next: as many as keep their covariance factors within the cache.

        While the factor stays settled there are few of those, and the segment can be longer.
        """
        p = len(self.models[0].names)
        entries = _SETTLED_ENTRIES if settled else _UNSETTLED_ENTRIES
        length = min(max(entries // (p * max(p, 8)), 64), 2**15)
        return slice(start, min(start + length, len(self.which)))

    def systems(self, steps: slice | Indices) -> Systems:
        return stack([system_of(model) for model in self.models], self.which[steps])

    def loadings(self, steps: slice) -> Array:
        """Fₜ for each step, or one row if it is the same at all."""
        first = system_of(self.models[0])
        X = self.X[steps]
        if len(self.models) == 1 and X.shape[1] == 0:
            return first.F[None].copy()
        F = np.array([model.F for model in self.models])[self.which[steps]]
        F[:, first.regressors] += np.where(np.isnan(X), 0.0, X)
        return F


def read_models(model: Models, n: int) -> tuple[tuple[Model, ...], Indices]:
    """One model, or one for each of n steps."""
    if isinstance(model, Model):
        return (model,), np.zeros(n, dtype=np.intp)
    given = scalars.sequence(model, "model", "a dlm.Model, or a list with one for each step")
    if len(given) != n or n == 0:
        raise InputError(f"model must list one model for each of the {n} steps; got {len(given)}.")
    places: dict[Model, int] = {}
    known: dict[int, int] = {}  # by identity first: comparing values takes far longer
    for t, item in enumerate(given):
        if id(item) not in known:
            scalars.instance(item, Model, f"model at step {t}", "a dlm.Model")
            same = len(item.names) == len(given[0].names) and regressor_names(
                item
            ) == regressor_names(given[0])
            if not (
                same and np.array_equal(system_of(item).regressors, system_of(given[0]).regressors)
            ):
                raise InputError(
                    f"model at step {t} has other states or regressors than the first."
                )
            known[id(item)] = places.setdefault(item, len(places))
    return tuple(places), np.array([known[id(item)] for item in given], dtype=np.intp)


def _table_columns(model: Model, X: Data, name: str) -> Names:
    """A table's columns in the regressors' order: named ones by name, then the others in turn."""
    wanted = regressor_names(model)
    found = tables.column_names(X, name)
    named = tuple(column for column in wanted if column is not None)
    if len(named) == len(wanted) or not named or found is None:
        return named if len(named) == len(wanted) else None
    tables.match(found, named, name)
    others = [column for column in found if column not in named]
    if len(others) != (unnamed := len(wanted) - len(named)):
        raise InputError(
            f"{name} must have {unnamed} other columns beside {scalars.listing(named)}, one for "
            f"each regressor without a name; got {len(others)}. Name them all in dlm.regression."
        )
    return tuple(others.pop(0) if column is None else column for column in wanted)


def read_schedule(
    model: Models, n: int, X: Data, name: str = "X", *, drop: bool = False, columns: Names = None
) -> tuple[Schedule, Labelled]:
    """Check the models and regressors for n steps. `columns` are those of an earlier table."""
    scalars.afford(n, "A series this long", "Work through it in pieces.")
    models, which = read_models(model, n)
    scalars.afford(n * len(models[0].names), "A series this long", "Work through it in pieces.")
    k = len(system_of(models[0]).regressors)
    if (X is None) != (k == 0):
        if k:
            raise InputError(f"{name} is needed: the model has {k} regressors.")
        raise InputError(f"{name} was given, but the model has no dlm.regression component.")
    if k == 0:
        return Schedule(models, which, np.zeros((n, 0))), Labelled(np.zeros((n, 0)))
    read = tables.read_design(X, k, columns or _table_columns(models[0], X, name), name)
    arrays.require_finite(read.values, name, read.names, allow_missing=drop, remedy=_FILL)
    if (rows := len(read.values)) != n:
        raise InputError(f"{name} must have one row for each of the {n} steps; got {rows}.")
    return Schedule(models, which, read.values.copy()), read


class Series(NamedTuple):
    """A checked series, with the labels of its steps and the names of its regressors' columns."""

    plan: Schedule
    y: Array
    labels: Labels = None
    columns: Names = None


def read_series(model: Models, y: Data, X: Data, missing: str, name: str = "X") -> Series:
    """Check a series, in which NaN is a missing observation, with its models and regressors."""
    response = tables.read_response(y)
    drop = tables.drops_missing(missing)
    plan, regressors = read_schedule(model, len(response.values), X, name, drop=drop)
    arrays.require_finite(response.values, "y", allow_missing=True)
    labels = tables.paired({name: regressors, "y": response})
    dates.warn_if_uneven(labels, "y")
    return Series(plan, np.where(plan.unknown, np.nan, response.values), labels, regressors.names)


def read_belief(model: Model, belief: object) -> State:
    """The state of a belief about this model's states, named after them if it has no names."""
    state = state_of(belief)
    names = model.names
    if state.p != len(names):
        raise InputError(
            f"belief has {state.p} coefficients, but the model has {len(names)} states "
            f"({scalars.listing(names)}). dlm.vague_prior builds one that fits."
        )
    if state.names is not None and state.names != names and set(state.names) == set(names):
        return in_order(state, names)
    return state if state.names else state._replace(names=names)


def read_variance_discount(value: float, state: State) -> float:
    """A factor in (0, 1] for α and β."""
    if type(value) is float and value == 1:
        return value
    discount = scalars.number(value, "variance_discount", above=0, at_most=1)
    if discount < 1 and state.ledger.noise_precision is not None:
        raise InputError("variance_discount needs an unknown noise precision: a NormalGammaPrior.")
    return discount
