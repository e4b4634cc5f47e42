"""What every noise has, and its form as a structure with unknown parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from blm_fn._record import Array, Labels, Mask, Record, record
from blm_fn.errors import FAILURES
from blm_fn.inputs import tables
from blm_fn.linalg.covariance import Covariance
from blm_fn.structures import Errors, Whitened
from blm_fn.structures.parameters import Parameter


@record
class Noise(Record, ABC):
    """Any of the noise structures; for annotations and `isinstance`."""

    _labels: Labels = attrs.field(eq=False, init=False)  # of the pandas object it was made from

    def _set(self, source: object, **fields: Any) -> None:
        self.__setstate__({**fields, "_labels": tables.pandas_index(source)})

    @abstractmethod
    def _size(self) -> int | None:
        """The number of rows described, or None if any number will do."""

    @abstractmethod
    def _covariance(self, n: int, keep: Mask | slice) -> Covariance:
        """The operator for those of the n rows that are kept."""

    def _parameters(self) -> list[Parameter]:
        """All that can be learnt of it."""
        return []

    def _unknown(
        self, free: Sequence[Parameter], kept: Mask, given: Collection[str]
    ) -> UnknownNoise:
        """It with some parameters free, on the rows kept. Those in `given` have own priors."""
        return UnknownNoise(self, free, kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        """The structure with those of its parameters that are named replaced, and checked."""
        return self

    def _is_weighted(self) -> bool:
        """Whether Σ has a diagonal other than 1."""
        return False

    def _check_steps(self, labels: Labels) -> None:
        """Warn if the rows are taken as steps in time, and their labels say otherwise."""
        return

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        """The same, for new rows that are taken to carry on from past ones."""
        return


class UnknownNoise(Errors):
    """A noise with some parameters free. This serves any noise, one setting at a time."""

    def __init__(self, noise: Noise, free: Sequence[Parameter], kept: Mask) -> None:
        self.noise = noise
        self.parameters = tuple(free)
        self.n = len(kept)
        self.keep: Mask | slice = slice(None) if kept.all() else kept

    def at(self, values: Array) -> Noise:
        """The noise at one setting. It raises if that is not valid."""
        if not self.parameters:
            return self.noise
        reported = self.reported(values[None])
        return self.noise._with({name: float(v[0]) for name, (v, _) in reported.items()})

    def covariance(self, values: Array) -> Covariance:
        """The operator at one setting."""
        return self.at(values)._covariance(self.n, self.keep)

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        each = {}
        log_det = np.full(len(settings), np.nan)
        for i, values in enumerate(settings):
            try:
                covariance = self.covariance(values)
                each[i] = covariance.whiten(columns.T).T
            except FAILURES:
                continue
            log_det[i] = covariance.log_det()
        absent = np.full(next(iter(each.values()), columns).shape, np.nan)
        return Whitened(np.array([each.get(i, absent) for i in range(len(settings))]), log_det)


def differs_from_one(variances: Array) -> bool:
    """Whether some variance is not 1, beyond the rounding of a computed correlation matrix."""
    return bool((np.abs(variances - 1) > 1e-6).any())
