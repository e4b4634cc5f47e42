"""A `noise=` argument as the verbs meet it: checked against the rows, and made an operator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise.base import Noise, Task, UnknownNoise, Variates, Wanted
from blm_fn.structures import in_noise_units, shown
from blm_fn.structures.parameters import Parameter


def as_noise(noise: object) -> Noise:
    """Check that an argument is a `Noise`, and return it."""
    if not isinstance(noise, Noise):
        wanted = "a structure from blm.noise, such as Weights(w) or Dense(covariance)"
        raise scalars.wrong_type(noise, "noise", wanted)
    return noise


def _with_rows(noise: object) -> Noise:
    """Check that an argument is a `Noise` that holds its rows' values and names no column."""
    checked = as_noise(noise)
    if wanted := checked._wanted():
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
        if checked._in_table()._wanted():
            hint = " Only formula.fit and mixed have a table in which to look up names."
        raise InputError(f"noise describes {checked._size()} rows, but there are {n}{parts}.{hint}")
    return checked


def in_table(noise: object) -> Noise:
    """Check a `noise` argument for a verb that has a table, whose columns the noise may name."""
    return as_noise(noise)._in_table()


def columns_wanted(noise: Noise | None) -> list[Wanted]:
    """The columns that a noise names, without repeats."""
    return [] if noise is None else list(dict.fromkeys(noise._wanted()))


def names_its_groups(noise: Noise) -> bool:
    """Whether a new row's columns say which fitted rows it is correlated with."""
    return noise._names_its_groups()


def settled(noise: Noise, variates: Variates, kept: Mask) -> Noise:
    """The noise with the strata or occasions of the rows kept, unless it already has its own."""
    return noise._settled(variates, kept)


def bound(noise: Noise, variates: Variates) -> Noise:
    """The noise with each column name replaced by that column's values."""
    return noise._bound(variates)


def size_of(noise: Noise) -> int | None:
    """The number of rows that a noise has values for, or None if any number will do."""
    return noise._size()


def learnable(noise: object) -> list[str]:
    """Names for a noise's learnable parameters, known without its rows; empty for a non-noise."""
    return noise._learns() if isinstance(noise, Noise) else []


def parameters_of(noise: Noise | None, task: Task) -> list[Parameter]:
    """Every parameter of a noise that can be learnt from the task's rows."""
    return [] if noise is None else _checked(noise, len(task.kept), 0)._parameters(task)


def unknown_noise(noise: Noise, free: Sequence[Parameter], task: Task) -> UnknownNoise:
    """A noise as a structure, with some of its parameters free."""
    return noise._unknown(free, task)


def held_noise(noise: Noise, kept: Mask) -> UnknownNoise:
    """A noise as a structure with no free parameters, checked against the number of rows."""
    return UnknownNoise(_checked(noise, len(kept), 0), (), kept)


def with_values(noise: Noise, values: Mapping[str, float]) -> Noise:
    """The noise with learnt values in place of its own. Names that the noise lacks are ignored."""
    return noise._with(values)


def like(noise: Noise, fitted: Noise | None, values: Mapping[str, float]) -> Noise:
    """The noise of new rows, with the fit's learnt values. Warns if a `Spread` misses its own."""
    spreads = [name for name in learnable(fitted) if name.startswith(("spread(", "power("))]
    lost = [name for name in spreads if name not in learnable(noise)]
    if lost and any(name.startswith(("spread(", "power(")) for name in learnable(noise)):
        warn(
            f"The fit's noise has {scalars.listing(lost)} and this one does not, so its own slopes "
            "are used. Give its Spread a table with the same column names, and the same power=."
        )
    return with_values(noise, values)


def values_of(noise: Noise | None) -> dict[str, float]:
    """The values of a noise's reported parameters, by the names that `with_values` takes."""
    return {} if noise is None else noise._stated()


def stated(values: Mapping[str, float], unit: float) -> dict[str, float]:
    """The parameters that a summary lists, with each ratio turned into an sd.

    `unit` is the sd of the noise, which multiplies each ratio.
    """
    sds = {sd: unit * ratio for name, ratio in values.items() if (sd := in_noise_units(name))}
    every = {**sds, **values}
    return {name: every[name] for name in shown(every)}


def remarks_on(noise: Noise | None) -> list[str]:
    """Sentences for a summary that explain how to read a noise's reported parameters."""
    return [] if noise is None else noise._remarks()


def is_weighted(noise: Noise | None) -> bool:
    """Whether a checked `noise` gives some row a variance other than 1/λ."""
    return noise is not None and noise._is_weighted()


def learns_scales(noise: Noise) -> bool:
    """Whether other values of a noise's parameters would give it a diagonal other than 1."""
    return noise._learns_scales()


def warn_of_unit_variance() -> None:
    """Warn that a prediction has no `noise`, though the fit had weights."""
    warn(
        "The fit had a Σ whose diagonal is not 1, but with no noise= each new row is given a "
        "variance of 1 in those units. Pass the new rows' own, such as noise=Weights(w); "
        "Weights of 1 say that this is what you mean."
    )


def all_weights(noise: Noise | None) -> list[Array | str]:
    """A noise's weights, each as values or as a column's name."""
    return [] if noise is None else noise._all_weights()


def weighted_rows(noise: Noise | None, n: int, seen: int = 0) -> Mask | None:
    """Which of n rows have a weight above 0; None if all do."""
    return None if noise is None else _checked(noise, n, seen)._weighted_rows()


def weights_of(noise: Noise | None, n: int) -> Array | None:
    """The weights of n rows: ones if `noise` is None, and None if it is more than weights."""
    if noise is None:
        return np.ones(n)
    return _checked(noise, n, 0)._weights_alone()


def series_of(noise: Noise | None, n: int) -> Indices | None:
    """The series of each of n rows, under a noise that takes them as steps in time."""
    return None if noise is None else _with_rows(noise)._series(n)


def warn_if_mispaired(noise: Noise | None, labels: Labels) -> None:
    """Noise goes with the rows by position. Warn where their pandas labels say otherwise."""
    if not isinstance(noise, Noise) or labels is None:
        return
    _with_rows(noise)._check_steps(labels)
    tables.warn_if_reordered("noise", noise._labels, labels)


def is_serial(noise: Noise | None) -> bool:
    """Whether a checked `noise` is a correlation in time."""
    return noise is not None and noise._is_serial()


def warn_if_cut_short(noise: Noise | None, n: int) -> None:
    """Warn if a belief that has rows takes a few more of a series as if they began a new one."""
    if noise is not None and noise._is_cut_short(n):
        warn(
            "These rows are taken as independent of those that the belief has absorbed, though "
            "the noise is a correlation in time. To carry a series on, pass its earlier rows as "
            "given=(X_seen, y_seen). If these rows do start a new series, pass given=([], [])."
        )


def warn_unless_continuing(noise: Noise | None, past: Labels, new: Labels) -> None:
    """Warn if a serial noise spans past and new rows whose labels are not consecutive steps."""
    if isinstance(noise, Noise):
        _with_rows(noise)._check_sequel(past, new)


def covariance_of(
    noise: Noise | None, n: int, keep: Mask | None = None, seen: int = 0
) -> Covariance:
    """Check a `noise` argument against n rows, `seen` of them given, and return its operator."""
    if noise is None:
        return Diagonal(n if keep is None else int(keep.sum()))
    return _checked(noise, n, seen)._covariance(n, slice(None) if keep is None else keep)
