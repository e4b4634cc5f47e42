"""Σ = SCS: some scales, times at most one other noise."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from blm_fn._record import Array, Indices, record, replaced, trusted
from blm_fn.errors import InputError
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.covariance import Covariance, Diagonal, ScaledCovariance
from blm_fn.noise.base import BoundNoise, Keep, Noise, Values, as_factor, not_a_product
from blm_fn.structures import Reported, Structure, Task, Whitened
from blm_fn.structures.interface import reported_by, shares_of

_Noise = TypeVar("_Noise", bound=Noise, covariant=True)


@record
class Scale(Noise):
    """Σ = S², for a diagonal S."""

    @abstractmethod
    def _bind(self, n: int, keep: Keep) -> BoundScale[Any]: ...

    def _times(self, other: Noise) -> Noise:
        return product(self, other)

    def _scaling(self, correlation: Noise) -> Noise:
        return product(correlation, self)


@record
class Product(Noise):
    """The result of `a * b`. Its `scales` give S, and its `correlation`, if any, gives C."""

    scales: tuple[Scale, ...]
    correlation: Noise | None

    @property
    def _parts(self) -> tuple[Noise, ...]:
        return self.scales if self.correlation is None else (*self.scales, self.correlation)

    def _mapped(self, change: Callable[[Noise], Noise]) -> Noise:
        correlation = self.correlation and change(self.correlation)
        return replaced(self, scales=tuple(map(change, self.scales)), correlation=correlation)

    def _times(self, other: Noise) -> Noise:
        return product(self, other)

    def _scaling(self, correlation: Noise) -> Noise:
        return product(correlation, self)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._parts))

    def _size(self) -> int | None:
        sizes = {part._size() for part in self._parts} - {None}
        if len(sizes) > 1:
            raise InputError(f"The parts of noise describe {scalars.listing(sizes)} rows.")
        return next(iter(sizes), None)

    def _bind(self, n: int, keep: Keep) -> BoundNoise[Any]:
        scales = _BoundScales(self, n, keep)
        if self.correlation is None:
            return scales
        return _BoundProduct(scales, self.correlation._bind(n, keep))


def product(*noises: object) -> Product:
    """The product of some noises, which may be products themselves."""
    parts = [part for noise in noises for part in as_factor(noise)._parts]
    scales = tuple(part for part in parts if isinstance(part, Scale))
    others = [part for part in parts if not isinstance(part, Scale)]
    if len(others) > 1 or not scales:
        raise not_a_product(others)
    names = [name for part in parts for name in part._in_table()._learns()]
    spread_by = {title for name in names if name.kind == "spread" for title in name.terms}
    if any(title in spread_by for part in others for title in part._sds_by()):
        raise InputError("Unstructured already has an sd for each occasion. Leave the Spread out.")
    if len(set(names)) < len(names):
        raise InputError(
            "Two Spreads in a product have the same name. Give one of them both columns, as a "
            "dict or a table."
        )
    labels = tables.shared_index((type(part).__name__, part._labels) for part in parts)
    return trusted(Product, scales=scales, correlation=next(iter(others), None), _labels=labels)


class LogSds(Structure, ABC):
    """The log sd of each row kept, as a function of some parameters."""

    @abstractmethod
    def at(self, settings: Array) -> Array:
        """The log sds of the n rows under k settings, (k, n)."""

    @abstractmethod
    def pull_back(self, settings: Array, adjoint: Array) -> Array:
        """The gradient in the parameters, given the gradient in the log sds, `adjoint`."""


class BoundScale(BoundNoise[_Noise]):
    """Independent rows, whose sds are the held `sds` times those of some free `spreads`."""

    is_batched = True
    differenced = 0
    spreads: Sequence[LogSds] = ()

    @abstractmethod
    def sds_at(self, learnt: Values) -> Array:
        """The sd of each row kept."""

    @functools.cached_property
    def sds(self) -> Array | float:
        return self.sds_at({})

    def groups(self) -> None:
        return None

    def covariance(self, learnt: Values) -> Covariance:
        sds = self.sds_at(learnt)
        return Diagonal(len(sds), sds**2)

    def log_sds(self, settings: Array) -> Array:
        """The rows' log sds under k settings, (k or 1, n)."""
        shares = shares_of(self.spreads, settings).items()
        return np.atleast_2d(np.log(self.sds) + sum(part.at(share) for part, share in shares))

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        log_sds = self.log_sds(settings)
        return Whitened(columns * np.exp(-log_sds)[:, None], 2 * log_sds.sum(axis=1))

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
        # A row's log sd divides its whitened entries, and adds to ½log|R|.
        by_row = -np.einsum("kcn,kcn->kn", adjoint, whitened.columns) - 1
        shares = shares_of(self.spreads, settings).items()
        return np.hstack([part.pull_back(share, by_row) for part, share in shares])

    def reported(self, settings: Array) -> Reported:
        return reported_by(self.spreads, settings)

    def silent(self) -> list[str]:
        return [sentence for part in self.spreads for sentence in part.silent()]


class _BoundScales(BoundScale[Product]):
    """The S of a product."""

    def __init__(self, noise: Product, n: int, keep: Keep) -> None:
        super().__init__(noise, n, keep)
        self.parts = [scale._bind(n, keep) for scale in noise.scales]

    def sds_at(self, learnt: Values) -> Array:
        return functools.reduce(np.multiply, (part.sds_at(learnt) for part in self.parts))

    def free(self, task: Task) -> None:
        for part in self.parts:
            part.free(task)
        self.spreads = [spread for part in self.parts for spread in part.spreads]
        self.sds = functools.reduce(np.multiply, (part.sds for part in self.parts))
        self.fixable = frozenset().union(*(part.fixable for part in self.parts))
        self.parameters = tuple(each for part in self.parts for each in part.parameters)


class _BoundProduct(BoundNoise[Product]):
    """SCS. The parameters are those of the `scales`, and then those of the `correlation`."""

    def __init__(self, scales: _BoundScales, correlation: BoundNoise[Any]) -> None:
        super().__init__(scales.noise, scales.n, scales.keep)
        self.scales = scales
        self.correlation = correlation
        self.sources = correlation.sources

    @functools.cached_property
    def sds(self) -> Array | float:
        return self.scales.sds

    @property
    def batch_sources(self) -> Indices | slice:
        return self.correlation.batch_sources

    def groups(self) -> Indices | None:
        return self.correlation.groups()

    def covariance(self, learnt: Values) -> Covariance:
        return ScaledCovariance(self.scales.sds_at(learnt), self.correlation.covariance(learnt))

    def free(self, task: Task) -> None:
        self.scales.free(task)
        self.correlation.free(task)
        self.split = len(self.scales.parameters)
        self.fixable = self.scales.fixable | self.correlation.fixable
        self.parameters = self.scales.parameters + self.correlation.parameters
        self.is_underdetermined = self.correlation.is_underdetermined
        self.is_batched = self.correlation.is_batched or not self.correlation.parameters

    @property
    def differenced(self) -> int:
        return len(self.scales.parameters) + self.correlation.differenced

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        scaled = self.scales.whitened_at_once(settings[:, : self.split], columns)
        whitened = self.correlation.whitened(settings[:, self.split :], scaled.columns)
        return whitened._replace(log_det=whitened.log_det + scaled.log_det)

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
        scaled = self.scales.whitened_at_once(settings[:, : self.split], columns).columns
        inner = self.correlation.pull_back(settings[:, self.split :], scaled, whitened, adjoint)
        return np.hstack([self.differences(settings, columns, adjoint, self.split), inner])

    def reported(self, settings: Array) -> Reported:
        return reported_by([self.scales, self.correlation], settings)

    def silent(self) -> list[str]:
        return self.scales.silent() + self.correlation.silent()

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        return self.correlation.log_prior_mass(lambda size: draws(size)[:, self.split :])
