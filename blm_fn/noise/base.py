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


class RowError(InputError):
    """An error about some rows, which a caller that joined two tables can number afresh."""

    template: str
    rows: tuple[int, ...]

    @classmethod
    def of(cls, template: str, keep: Keep, *places: int) -> RowError:
        """The template has a %s for each of some places among the rows kept."""
        rows = places if isinstance(keep, slice) else np.flatnonzero(keep)[list(places)].tolist()
        error = cls(template % tuple(f"row {row}" for row in rows))
        error.template = template
        error.rows = tuple(rows)
        return error

    def after(self, fitted: int, places: Indices | None = None) -> InputError:
        """The same, where the first rows were fitted and the others are in a table.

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
        """self * other. A correlation leaves that to the other noise, which must scale it."""
        return other._scaling(self)

    def _scaling(self, correlation: Noise) -> Noise:
        """correlation * self."""
        raise not_a_product([correlation, self])

    def _set(self, source: object, **fields: Any) -> None:
        self.__setstate__({**fields, "_labels": tables.pandas_index(source)})

    # A noise that names columns is `_bound` to them before any of the later methods is called.

    def _wanted(self) -> list[Wanted]:
        return []

    def _names_its_groups(self) -> bool:
        """Whether a new row's columns say which fitted rows it is correlated with."""
        return bool(self._wanted())

    def _in_table(self) -> Noise:
        """It, with a list that could be either labels or names taken as names."""
        return self

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        """It, with the levels that it has values for taken from the rows, unless it has them."""
        return self

    def _bound(self, variates: Variates) -> Noise:
        """It, with each row's values in place of the names."""
        return self

    @abstractmethod
    def _size(self) -> int | None:
        """The number of rows described, or None if any number will do."""

    @abstractmethod
    def _covariance(self, n: int, keep: Keep) -> Covariance:
        """The operator for those of the n rows that are kept."""

    def _blocks(self, n: int) -> Indices | None:
        """See `Errors.blocks`."""
        return np.zeros(n, dtype=np.intp)

    def _sources(self, n: int, keep: Keep) -> Indices | slice:
        """See `Errors.sources`."""
        return slice(None)

    def _sds(self, keep: Keep) -> Array | float:
        """See `Errors.sds`."""
        return 1.0

    def _all_weights(self) -> list[Array | str]:
        """The weights that it has, each as values or as a column's name."""
        return []

    def _weighted_rows(self) -> Mask | None:
        """Which rows have a weight above 0; None if all do."""
        return None

    def _weights_alone(self) -> Array | None:
        """Its weights, if it is no more than those."""
        return None

    def _is_weighted(self) -> bool:
        """Whether Σ has a diagonal other than 1."""
        return False

    def _learns_scales(self) -> bool:
        """Whether the noise's parameters change the diagonal of Σ."""
        return False

    def _parameters(self, task: Task) -> list[Parameter]:
        """All that can be learnt of it."""
        return []

    def _sds_by(self) -> list[str]:
        """The columns whose labels it has an sd for, if it is no `Scale`."""
        return []

    def _learns(self) -> list[str]:
        """Names for that, which do not depend on its rows."""
        return []

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        """It with some parameters free."""
        return UnknownNoise(self, free, task.kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        """It, with those of its reported parameters that are named replaced, and checked."""
        return self

    def _stated(self) -> dict[str, float]:
        """The values of its reported parameters."""
        return {}

    def _remarks(self) -> list[str]:
        """What a reader needs to know to read those."""
        return []

    def _series(self, n: int) -> Indices | None:
        """Each row's series, if the rows are taken as steps in time."""
        return None

    def _check_steps(self, labels: Labels) -> None:
        """Warn if the rows are taken as steps in time, and their labels say otherwise."""
        return

    def _is_serial(self) -> bool:
        """Whether it is a correlation in time."""
        return False

    def _is_cut_short(self, n: int) -> bool:
        """Whether n rows are too few to be a series of their own, so that they seem part of one."""
        return False

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        """The same, for new rows that are taken to carry on from past ones."""
        return


class UnknownNoise(Errors):
    """A noise with some parameters free. This serves any noise, one setting at a time."""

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
        """The noise at one setting. It raises if that is not valid."""
        if not self.parameters:
            return self.noise
        reported = self.reported(values[None])
        return self.noise._with({name: float(v[0]) for name, (v, _) in reported.items()})

    @cached_property
    def _held(self) -> Covariance:
        return self.noise._covariance(self.n, self.keep)

    def covariance(self, values: Array) -> Covariance:
        """The operator at one setting."""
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
    """A column's name, or labels as codes."""
    return groups if isinstance(groups, str) else group_codes(groups, name)


def named(*arguments: tuple[object, Role]) -> list[Wanted]:
    """Those of some arguments that are names, each with its role."""
    return [Wanted(value, role) for value, role in arguments if isinstance(value, str)]


def bound_groups(groups: Any, variates: Variates) -> Any:
    """The codes that a name stands for."""
    return variates[Wanted(groups, "labels")].codes() if isinstance(groups, str) else groups


def filled(values: Any) -> Any:
    """A noise's value for each row, where it is known to be no name."""
    assert not isinstance(values, str)
    return values


def common_size(**arguments: Any) -> int | None:
    """The number of rows in those of some arguments that are neither None nor names."""
    sizes = {name: len(v) for name, v in arguments.items() if not isinstance(v, str | None)}
    if len(set(sizes.values())) > 1:
        found = " and ".join(f"{size} in {name}" for name, size in sizes.items())
        raise InputError(f"A noise needs one value for each row throughout; got {found}.")
    return next(iter(sizes.values()), None)


def differs_from_one(variances: Array) -> bool:
    """Whether some variance is not 1, beyond the rounding of a computed correlation matrix."""
    return bool((np.abs(variances - 1) > 1e-6).any())
