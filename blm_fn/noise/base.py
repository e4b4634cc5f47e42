"""What every noise has, and its form as a structure with unknown parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask, Record, record
from blm_fn.errors import FAILURES, InputError
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.variates import Role, Variate, group_codes
from blm_fn.linalg.covariance import Covariance
from blm_fn.structures import Errors, Whitened
from blm_fn.structures.parameters import Parameter

Keep: TypeAlias = Mask | slice
"""Some of the rows that a noise describes; a slice for all."""


class Wanted(NamedTuple):
    """A column that a noise names."""

    name: str
    role: Role


Variates: TypeAlias = Mapping[Wanted, Variate]


class Task(NamedTuple):
    """What a noise is to be learnt from, and how."""

    kept: Mask
    known_scale: bool = False  # whether λ is known, so that the noise's own level can be learnt
    integrating: bool = False
    given: Collection[str] = ()  # the names that have priors of the user's


class ImpossibleNoise(InputError):
    """Values that give no covariance for so many rows, though they may for fewer."""


class RowError(InputError):
    """An error about some rows, which a caller that joined two tables can number afresh."""

    template: str
    rows: tuple[int, ...]

    @classmethod
    def of(cls, template: str, keep: Keep, *places: int) -> RowError:
        """The error about some `places` among the rows kept. The template has a %s for each."""
        rows = places if isinstance(keep, slice) else np.flatnonzero(keep)[list(places)].tolist()
        error = cls(template % tuple(f"row {row}" for row in rows))
        error.template = template
        error.rows = tuple(rows)
        return error

    def after(self, fitted: int, places: Indices | None = None) -> InputError:
        """This error renumbered, given that `fitted` rows come before those of a new table.

        If the error counted only some of those rows, `places` says which.
        """
        rows = self.rows if places is None else places[list(self.rows)].tolist()
        words = (
            f"fitted row {row}" if row < fitted else f"row {row - fitted} of table" for row in rows
        )
        return InputError(self.template % tuple(words))


def literal(text: object) -> str:
    """Text that can go into a `RowError`'s template."""
    return str(text).replace("%", "%%")


def twice_at_once(when: str, keep: Keep, first: int, second: int) -> RowError:
    """The error for two rows that would have the same error."""
    return RowError.of(
        f"One group has {literal(when)} twice, at %s and %s, and the noise has one error for it. "
        "Average or drop repeats. For a row that was fitted, ask latent or loo.",
        keep,
        first,
        second,
    )


@record
class Noise(Record, ABC):
    """Any of the noise structures; for annotations and `isinstance`.

    `a * b` is SCS: any `Weights` and `Spread`s give each row's scale, and one other noise gives C.
    """

    _labels: Labels = attrs.field(eq=False, init=False)  # of the pandas object it was made from

    def __mul__(self, other: Noise) -> Noise:
        if not isinstance(other, Noise):
            raise scalars.wrong_type(other, "What multiplies a noise", "another noise")
        return self._times(other)

    def _times(self, other: Noise) -> Noise:
        """self * other. A correlation defers to `other._scaling`, since `other` must scale it."""
        return other._scaling(self)

    def _scaling(self, correlation: Noise) -> Noise:
        """correlation * self."""
        raise not_a_product([correlation, self])

    def _set(self, source: object, **fields: Any) -> None:
        self.__setstate__({**fields, "_labels": tables.pandas_index(source)})

    # A noise that names columns is `_bound` to them before any of the later methods is called.

    def _wanted(self) -> list[Wanted]:
        """The columns that this noise names, each with the role in which it is read."""
        return []

    def _names_its_groups(self) -> bool:
        """Whether a new row's columns say which fitted rows it is correlated with."""
        return bool(self._wanted())

    def _in_table(self) -> Noise:
        """This noise, reading a list that could be either labels or column names as names."""
        return self

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        """This noise with its levels (strata or occasions) fixed.

        Levels that the noise does not already have are taken from the rows kept.
        """
        return self

    def _bound(self, variates: Variates) -> Noise:
        """This noise with each column name replaced by that column's values."""
        return self

    @abstractmethod
    def _size(self) -> int | None:
        """The number of rows described, or None if any number will do."""

    @abstractmethod
    def _covariance(self, n: int, keep: Keep) -> Covariance:
        """Σ as a covariance operator, for the rows that `keep` selects from all n."""

    def _blocks(self, n: int) -> Indices | None:
        """A block code for each of n rows, such that different blocks are uncorrelated.

        None means that no two rows are correlated. By default all the rows are one block.
        """
        return np.zeros(n, dtype=np.intp)

    def _sources(self, n: int, keep: Keep) -> Indices | slice:
        """For each whitened row, a kept row of its block; a slice if whitening keeps the order."""
        return slice(None)

    def _sds(self, keep: Keep) -> Array | float:
        """The given scale (relative sd) of each row kept, or one number for all the rows."""
        return 1.0

    def _all_weights(self) -> list[Array | str]:
        """This noise's weights, each as values or as a column's name."""
        return []

    def _weighted_rows(self) -> Mask | None:
        """Which rows have a weight above 0; None if all do."""
        return None

    def _weights_alone(self) -> Array | None:
        """Each row's weight, if this noise consists only of weights; otherwise None."""
        return None

    def _is_weighted(self) -> bool:
        """Whether Σ has a diagonal other than 1."""
        return False

    def _learns_scales(self) -> bool:
        """Whether the noise's parameters change the diagonal of Σ."""
        return False

    def _parameters(self, task: Task) -> list[Parameter]:
        """Every parameter of this noise that can be learnt from the task's rows."""
        return []

    def _sds_by(self) -> list[str]:
        """The columns for whose labels this noise has an sd each, if it is not a `Scale`.

        `product` uses them to refuse a `Spread` on the same column.
        """
        return []

    def _learns(self) -> list[str]:
        """Names for this noise's learnable parameters, known without its rows, such as "rho"."""
        return []

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        """This noise as a structure to be learnt, with the parameters in `free` unknown."""
        return UnknownNoise(self, free, task.kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        """This noise with new, checked values for the reported parameters named in `values`."""
        return self

    def _stated(self) -> dict[str, float]:
        """The values of this noise's reported parameters, by the names that `_with` takes."""
        return {}

    def _remarks(self) -> list[str]:
        """Sentences for a summary that explain how to read this noise's reported parameters."""
        return []

    def _series(self, n: int) -> Indices | None:
        """Each row's series, if the rows are taken as steps in time."""
        return None

    def _check_steps(self, labels: Labels) -> None:
        """Warn if the rows are taken as steps in time, and their labels say otherwise."""
        return

    def _is_serial(self) -> bool:
        """Whether this noise is a correlation in time."""
        return False

    def _is_cut_short(self, n: int) -> bool:
        """Whether n rows are too few to be a series of their own, so that they seem part of one."""
        return False

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        """Warn if the rows are steps in time, and the `new` labels do not follow the `past`."""
        return


class UnknownNoise(Errors):
    """A noise with some parameters free. This class whitens any noise, one setting at a time."""

    def __init__(self, noise: Noise, free: Sequence[Parameter], kept: Mask) -> None:
        self.noise = noise
        self.parameters = tuple(free)
        self.kept = kept
        self.n = len(kept)
        self.keep: Keep = slice(None) if kept.all() else kept
        blocks = noise._blocks(self.n)
        self.blocks = None if blocks is None else np.unique(blocks[kept], return_inverse=True)[1]
        self.sources = noise._sources(self.n, self.keep)
        self.sds = noise._sds(self.keep)
        self.is_batched = not free or type(self).whitened is not UnknownNoise.whitened

    def at(self, values: Array) -> Noise:
        """The noise at one setting of the free parameters. An invalid setting raises an error."""
        if not self.parameters:
            return self.noise
        reported = self.reported(values[None])
        return self.noise._with({name: float(v[0]) for name, (v, _) in reported.items()})

    @cached_property
    def _held(self) -> Covariance:
        return self.noise._covariance(self.n, self.keep)

    def covariance(self, values: Array) -> Covariance:
        """Σ as a covariance operator, at one setting of the free parameters."""
        return self.at(values)._covariance(self.n, self.keep) if self.parameters else self._held

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        each = {}
        log_det = np.full(len(settings), np.nan)
        for i, values in enumerate(settings):
            try:
                covariance = self.covariance(values)
                each[i] = covariance.whiten(columns[i % len(columns)].T).T
            except FAILURES:
                continue
            log_det[i] = covariance.log_det()
        absent = np.full(next(iter(each.values()), columns[0]).shape, np.nan)
        return Whitened(np.array([each.get(i, absent) for i in range(len(settings))]), log_det)


def not_a_product(correlations: Sequence[Noise]) -> InputError:
    """The error for a product with several correlations, or with nothing to scale one."""
    kinds = " and ".join(type(each).__name__ for each in correlations)
    return InputError(f"A product takes Weights and Spreads, and one other noise; got {kinds}.")


def read_groups(groups: Any, name: str = "groups") -> Indices | str:
    """Read a `groups` argument: a column's name is kept, and labels become integer codes."""
    return groups if isinstance(groups, str) else group_codes(groups, name)


def named(*arguments: tuple[object, Role]) -> list[Wanted]:
    """The columns named by some (argument, role) pairs. Only a string names a column."""
    return [Wanted(value, role) for value, role in arguments if isinstance(value, str)]


def bound_groups(groups: Any, variates: Variates) -> Any:
    """The group codes of the column that `groups` names, or `groups` itself if it is no name."""
    return variates[Wanted(groups, "labels")].codes() if isinstance(groups, str) else groups


def filled(values: Any) -> Any:
    """Return a noise's per-row values, asserting that they are no longer a column's name."""
    assert not isinstance(values, str)
    return values


def common_size(**arguments: Any) -> int | None:
    """The length that all the arguments must share, ignoring None and column names."""
    sizes = {name: len(v) for name, v in arguments.items() if not isinstance(v, str | None)}
    if len(set(sizes.values())) > 1:
        found = " and ".join(f"{size} in {name}" for name, size in sizes.items())
        raise InputError(f"A noise needs one value for each row throughout; got {found}.")
    return next(iter(sizes.values()), None)


def differs_from_one(variances: Array) -> bool:
    """Whether some variance is not 1, beyond the rounding of a computed correlation matrix."""
    return bool((np.abs(variances - 1) > 1e-6).any())
