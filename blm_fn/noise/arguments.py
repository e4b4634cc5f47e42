"""A `noise=` argument as the verbs meet it: checked against the rows, and made an operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise.base import BoundNoise, Noise, Values, Variates, Wanted, per_row
from blm_fn.noise.product import Scale
from blm_fn.noise.serial import Serial
from blm_fn.noise.weights import Weights
from blm_fn.structures import Name, Task


def _parts(noise: object) -> tuple[Noise, ...]:
    return noise._parts if isinstance(noise, Noise) else ()


def as_noise(noise: object) -> Noise:
    """Check that an argument is a `Noise`, and return it."""
    if not isinstance(noise, Noise):
        wanted = "a structure from blm.noise, such as Weights(w) or Dense(covariance)"
        raise scalars.wrong_type(noise, "noise", wanted)
    return noise


def _with_rows(noise: object) -> Noise:
    """Check that an argument is a `Noise` that holds its rows' values and names no column."""
    checked = as_noise(noise)
    if wanted := columns_wanted(checked):
        raise InputError(
            f"noise names the column {wanted[0].name!r}, but this verb has no table to look it up "
            "in. Pass the column's values, or use formula.fit or mixed."
        )
    return checked


def _checked(noise: object, n: int, seen: int) -> Noise:
    checked = _with_rows(noise)
    if checked._size() not in (None, n):
        parts = f" ({seen} given, followed by {n - seen} new)" if seen else ""
        hint = " Its values must cover both, or be columns' names in formula.fit." * bool(seen)
        if columns_wanted(in_table(checked)):
            hint = " Only formula.fit and mixed have a table in which to look up names."
        raise InputError(f"noise describes {checked._size()} rows, but there are {n}{parts}.{hint}")
    return checked


def in_table(noise: object) -> Noise:
    """Check a `noise` argument for a verb that has a table, whose columns the noise may name."""
    return as_noise(noise)._mapped(lambda part: part._in_table())


def columns_wanted(noise: Noise | None) -> list[Wanted]:
    """The columns that a noise names, without repeats."""
    return list(dict.fromkeys(column for part in _parts(noise) for column in part._wanted()))


def names_its_groups(noise: Noise | None) -> bool:
    """Whether a new row's columns say which fitted rows it is correlated with."""
    return any(part._wanted() for part in _parts(noise) if not isinstance(part, Scale))


def is_independent(noise: Noise | None) -> bool:
    """Whether a noise leaves the rows uncorrelated."""
    return all(isinstance(part, Scale) for part in _parts(noise))


def settled(noise: Noise, variates: Variates, kept: Mask) -> Noise:
    """The noise with the strata or occasions of the rows kept, unless it already has its own."""
    return noise._mapped(lambda part: part._settled(variates, kept))


def filled(noise: Noise, variates: Variates) -> Noise:
    """The noise with each column's name replaced by that column's values."""
    return noise._mapped(lambda part: part._filled(variates))


def size_of(noise: Noise) -> int | None:
    """The number of rows that a noise has values for, or None if any number will do."""
    return noise._size()


def bind(noise: Noise, kept: Mask, task: Task | None = None, seen: int = 0) -> BoundNoise[Any]:
    """A `noise` argument on the rows kept, with the parameters that a task does not hold free.

    If it spans rows that were `seen` and then new ones, an error counts both.
    """
    bound = _checked(noise, len(kept), seen)._bind(len(kept), slice(None) if kept.all() else kept)
    if task is not None:
        bound.free(task)
    return bound


def learnable(noise: object) -> list[Name]:
    """Names for a noise's learnable parameters, known without its rows; empty for a non-noise."""
    return [name for part in _parts(noise) for name in part._learns()]


def with_values(noise: Noise, learnt: Values) -> Noise:
    """The noise with learnt values in place of its own. Names that the noise lacks are ignored."""
    return noise._mapped(lambda part: part._with(learnt))


def warn_if_spread_differs(noise: Noise | None, fitted: Noise | None) -> None:
    """Warn if the noise of new rows has a `Spread`, but not the one whose slopes were learnt."""
    old, new = (
        [name for name in learnable(each) if name.kind in ("spread", "power")]
        for each in (fitted, noise)
    )
    if new and (lost := [name for name in old if name not in new]):
        warn(
            f"The fit's noise has {scalars.listing(lost)} and this one does not, so its own slopes "
            "are used. Give its Spread a table with the same column names, and the same power=."
        )


def values_of(noise: Noise | None) -> dict[Name, float]:
    """The values of a noise's reported parameters, by the names that `with_values` takes."""
    return {name: value for part in _parts(noise) for name, value in part._stated().items()}


def remarks_on(noise: Noise | None) -> list[str]:
    """Sentences for a summary that explain how to read a noise's reported parameters."""
    return [remark for part in _parts(noise) for remark in part._remarks()]


def is_weighted(noise: Noise | None) -> bool:
    """Whether a checked `noise` gives some row a variance other than 1/λ."""
    return any(part._is_weighted() for part in _parts(noise))


def learns_scales(noise: Noise) -> bool:
    """Whether other values of a noise's parameters would give it a diagonal other than 1."""
    return any(part._learns_scales for part in noise._parts)


def warn_of_unit_variance() -> None:
    """Warn that a prediction has no `noise`, though the fit had weights."""
    warn(
        "The fit had a Σ whose diagonal is not 1, but with no noise= each new row is given a "
        "variance of 1 in those units. Pass the new rows' own, such as noise=Weights(w); "
        "Weights of 1 say that this is what you mean."
    )


def all_weights(noise: Noise | None) -> list[Array | str]:
    """A noise's weights, each as values or as a column's name."""
    return [part.w for part in _parts(noise) if isinstance(part, Weights)]


def weighted_rows(noise: Noise | None, n: int, seen: int = 0) -> Mask | None:
    """Which of n rows have a weight above 0; None if all do."""
    if noise is None:
        return None
    weights = map(per_row, all_weights(_checked(noise, n, seen)))
    masks = [each > 0 for each in weights if not each.all()]
    return np.logical_and.reduce(masks) if masks else None


def weights_of(noise: Noise | None, n: int) -> Array | None:
    """The weights of n rows: ones if `noise` is None, and None if it is more than weights."""
    if noise is None:
        return np.ones(n)
    weights = list(map(per_row, all_weights(_checked(noise, n, 0))))
    return np.prod(weights, axis=0) if len(weights) == len(noise._parts) else None


def _stepping(noise: Noise) -> Serial | None:
    """The part of a noise that takes each row as one step in time, if there is one."""
    last = _with_rows(noise)._parts[-1]
    return last if isinstance(last, Serial) and last._counts_rows else None


def series_of(noise: Noise | None, n: int) -> Indices | None:
    """The series of each of n rows, under a noise that takes them as steps in time."""
    serial = None if noise is None else _stepping(noise)
    return None if serial is None else serial._series(n)


def warn_if_mispaired(noise: Noise | None, labels: Labels) -> None:
    """Noise goes with the rows by position. Warn where their pandas labels say otherwise."""
    if not isinstance(noise, Noise) or labels is None:
        return
    if serial := _stepping(noise):
        serial._check_steps(labels)
    tables.warn_if_reordered("noise", noise._labels, labels)


def is_serial(noise: Noise | None) -> bool:
    """Whether a checked `noise` is a correlation in time."""
    return noise is not None and isinstance(noise._parts[-1], Serial)


def warn_if_cut_short(noise: Noise | None, n: int) -> None:
    """Warn if a belief that has rows takes a few more of a series as if they began a new one."""
    if any(isinstance(part, Serial) and part._is_cut_short(n) for part in _parts(noise)):
        warn(
            "These rows are taken as independent of those that the belief has absorbed, though "
            "the noise is a correlation in time. To carry a series on, pass its earlier rows as "
            "given=(X_seen, y_seen). If these rows do start a new series, pass given=([], [])."
        )


def warn_unless_continuing(noise: Noise | None, past: Labels, new: Labels) -> None:
    """Warn if a serial noise spans past and new rows whose labels are not consecutive steps."""
    if isinstance(noise, Noise) and (serial := _stepping(noise)):
        serial._check_sequel(past, new)


def covariance_of(
    noise: Noise | None, n: int, keep: Mask | None = None, seen: int = 0
) -> Covariance:
    """Check a `noise` argument against n rows, `seen` of them given, and return its operator."""
    if noise is None:
        return Diagonal(n if keep is None else int(keep.sum()))
    return _checked(noise, n, seen)._bind(n, slice(None) if keep is None else keep).covariance({})
