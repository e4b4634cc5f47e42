"""A noise as the user specifies it, and the same noise bound to particular rows.

A `Noise` is a public record that says what Σ is meant, and may only name its columns. A
`BoundNoise` has sorted and checked its rows once, and gives Σ for any values of its parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask, Record, record, replaced
from blm_fn.errors import FAILURES, InputError
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.variates import Role, Variate, group_codes
from blm_fn.linalg.covariance import Covariance
from blm_fn.structures import Errors, Name, Parameter, Task, Whitened
from blm_fn.structures.parameters import names_of, plain_name

Keep: TypeAlias = Mask | slice
"""Some of the rows that a noise describes; a slice for all."""

Values: TypeAlias = Mapping[Any, float]
"""Learnt values of parameters, by the names that a report gives them."""


class Wanted(NamedTuple):
    """A column that a noise names."""

    name: str
    role: Role


Variates: TypeAlias = Mapping[Wanted, Variate]
RowFields: TypeAlias = Mapping[str, Role]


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

    _row_fields: ClassVar[RowFields] = {}
    """The fields that hold a value for each row, or else a column's name."""

    _learnt_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that are parameters of the same name."""

    _learns_scales: ClassVar[bool] = False
    """Whether the parameters change the diagonal of Σ."""

    @abstractmethod
    def _bind(self, n: int, keep: Keep) -> BoundNoise[Any]:
        """This noise on the rows that `keep` selects from n. By now it names no column."""

    def _set(self, source: object, **fields: Any) -> None:
        """End a constructor. The noise keeps the pandas index of its argument `source`."""
        self.__setstate__({**fields, "_labels": tables.pandas_index(source)})

    # Products.

    def __mul__(self, other: Noise) -> Noise:
        return self._times(as_factor(other))

    def _times(self, other: Noise) -> Noise:
        """self * other. A correlation defers to `other._scaling`, since `other` must scale it."""
        return other._scaling(self)

    def _scaling(self, correlation: Noise) -> Noise:
        """correlation * self."""
        raise not_a_product([correlation, self])

    @property
    def _parts(self) -> tuple[Noise, ...]:
        """The factors of a product. The methods below, but for `_size`, are asked of each part."""
        return (self,)

    def _mapped(self, change: Callable[[Noise], Noise]) -> Noise:
        """This noise with each of its parts changed."""
        return change(self)

    # Columns.

    def _wanted(self) -> list[Wanted]:
        """The columns that this noise names, each with the role in which it is read."""
        given = ((getattr(self, field), role) for field, role in self._row_fields.items())
        return [Wanted(value, role) for value, role in given if isinstance(value, str)]

    def _in_table(self) -> Noise:
        """This noise, reading a list that could be either labels or column names as names."""
        return self

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        """This noise with the strata or occasions of the rows kept, unless it has its own."""
        return self

    def _filled(self, variates: Variates) -> Noise:
        """This noise with each column's name replaced by that column's values."""
        values: dict[str, Any] = {}
        for field, role in self._row_fields.items():
            if isinstance(name := getattr(self, field), str):
                variate = variates[Wanted(name, role)]
                is_labels = role == "labels"
                values[field] = variate.codes() if is_labels else self._quantities(name, variate)
        return replaced(self, **values) if values else self

    def _quantities(self, name: str, variate: Variate) -> Array:
        """The checked values of a column that is wanted as a quantity."""
        return variate.values

    def _size(self) -> int | None:
        """The number of rows described, or None if any number will do."""
        return common_size(**{field: getattr(self, field) for field in self._row_fields})

    def _is_weighted(self) -> bool:
        """Whether Σ has a diagonal other than 1."""
        return False

    # Parameters.

    def _learns(self) -> list[Name]:
        """Names for what can be learnt, as far as they are known without the rows."""
        return list(map(plain_name, self._learnt_fields))

    def _stated(self) -> dict[Name, float]:
        """The values of the parameters, by the names that `_with` takes."""
        return {plain_name(field): getattr(self, field) for field in self._learnt_fields}

    def _with(self, learnt: Values) -> Noise:
        """This noise with learnt values in place of its own. Names that it lacks are ignored."""
        values = {field: learnt[field] for field in self._learnt_fields if field in learnt}
        return replaced(self, **values) if values else self

    def _sds_by(self) -> list[str]:
        """The columns for whose labels this noise has an sd each, if it is not a `Scale`."""
        return []

    def _remarks(self) -> list[str]:
        """Sentences for a summary that explain how to read the parameters."""
        return []


_Noise = TypeVar("_Noise", bound=Noise, covariant=True)
_Values = TypeVar("_Values")


class BoundNoise(Errors, Generic[_Noise]):
    """A noise on the rows that `keep` selects from n. Its parameters are held until it is `free`.

    A subclass gives `covariance`; and to be learnt, `learnable`. The rest is for speed.
    """

    is_batched = False

    def __init__(self, noise: _Noise, n: int, keep: Keep) -> None:
        self.noise = noise
        self.n = n
        self.keep = keep

    @abstractmethod
    def covariance(self, learnt: Values) -> Covariance:
        """Σ of the rows kept. A parameter that `learnt` lacks has the noise's own value."""

    def learnable(self, task: Task) -> list[Parameter]:
        """Every parameter that can be learnt from these rows."""
        return []

    def groups(self) -> Indices | None:
        """A code for each of the n rows, with no correlation between codes; None if none at all."""
        return np.zeros(self.n, dtype=np.intp)

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        """`whitened`, if a parameter is free. A subclass that overrides this sets `is_batched`."""
        return self.whitened_singly(list(map(self.values_at, settings)), columns)

    def free(self, task: Task) -> None:
        """Make unknown those parameters that the task does not hold."""
        every = self.learnable(task)
        self.fixable = names_of(every)
        self.parameters = tuple(filter(task.frees, every))

    @cached_property
    def blocks(self) -> Indices | None:
        groups = self.groups()
        return None if groups is None else np.unique(groups[self.keep], return_inverse=True)[1]

    def values_at(self, setting: Array) -> Values:
        """The values of one setting of the free parameters."""
        reported = self.reported(setting[None]) if self.parameters else {}
        return {name: float(values[0]) for name, (values, _) in reported.items()}

    @cached_property
    def _held(self) -> Covariance:
        return self.covariance({})

    def operator(self, setting: Array) -> Covariance:
        return self.covariance(self.values_at(setting)) if self.parameters else self._held

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        if self.parameters:
            return self.whitened_at_once(settings, columns)
        return self.whitened_singly([{}] * len(settings), columns)

    def whitened_singly(self, members: Sequence[Values], columns: Array) -> Whitened:
        """Whiten under each of some values in turn, with NaN for those that give no covariance."""
        each = {}
        log_det = np.full(len(members), np.nan)
        for i, learnt in enumerate(members):
            try:
                covariance = self.covariance(learnt) if learnt else self._held
                each[i] = covariance.whiten(columns[i % len(columns)].T).T
            except FAILURES:
                continue
            log_det[i] = covariance.log_det()
        absent = np.full(next(iter(each.values()), columns[0]).shape, np.nan)
        return Whitened(np.array([each.get(i, absent) for i in range(len(members))]), log_det)


def as_factor(value: object) -> Noise:
    """Check what a noise is multiplied by."""
    if not isinstance(value, Noise):
        raise scalars.wrong_type(value, "What multiplies a noise", "another noise")
    return value


def not_a_product(correlations: Sequence[Noise]) -> InputError:
    """The error for a product with several correlations, or with nothing to scale one."""
    kinds = " and ".join(type(each).__name__ for each in correlations)
    return InputError(f"A product takes Weights and Spreads, and one other noise; got {kinds}.")


def read_groups(groups: Any, name: str = "groups") -> Indices | str:
    """Read a `groups` argument: a column's name is kept, and labels become integer codes."""
    return groups if isinstance(groups, str) else group_codes(groups, name)


def per_row(values: _Values | str) -> _Values:
    """A noise's values for each row, at a point where they are no longer a column's name."""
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
