"""Σ = SCS: some scales, times at most one other noise."""

from __future__ import annotations

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask, record, replaced, trusted
from blm_fn.errors import InputError
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.linalg.scaled import ScaledCovariance
from blm_fn.noise.base import Keep, Noise, Task, UnknownNoise, Variates, Wanted, not_a_product
from blm_fn.structures import Reported, Structure, Whitened
from blm_fn.structures.parameters import Parameter


class LogSds(Structure):
    """The log sd of each row kept, as a function of some parameters."""

    @abstractmethod
    def at(self, settings: Array) -> Array:
        """The log sds of the n rows under k settings, (k, n)."""

    @abstractmethod
    def pull_back(self, settings: Array, adjoint: Array) -> Array:
        """The gradient in the parameters, given the gradient in the log sds, `adjoint`."""


@record
class Scale(Noise):
    """Σ = S², for a diagonal S."""

    @abstractmethod
    def _sds(self, keep: Keep) -> Array: ...

    def _times(self, other: Noise) -> Noise:
        return product(self, other)

    def _scaling(self, correlation: Noise) -> Noise:
        return product(correlation, self)

    def _names_its_groups(self) -> bool:
        return False

    def _blocks(self, n: int) -> None:
        return None

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        sds = self._sds(keep)
        return Diagonal(len(sds), sds**2)

    def _log_sds(self, free: Sequence[Parameter], task: Task) -> tuple[Array, list[LogSds]]:
        """The held part of the rows' log sds, and the parts that depend on `free` parameters."""
        return np.log(self._sds(task.kept)), []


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

    def _wanted(self) -> list[Wanted]:
        return [column for part in self._parts for column in part._wanted()]

    def _names_its_groups(self) -> bool:
        return self._parts[-1]._names_its_groups()

    def _in_table(self) -> Noise:
        return self._mapped(lambda part: part._in_table())

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        return self._mapped(lambda part: part._settled(variates, kept))

    def _bound(self, variates: Variates) -> Noise:
        return self._mapped(lambda part: part._bound(variates))

    def _with(self, values: Mapping[str, float]) -> Noise:
        return self._mapped(lambda part: part._with(values))

    def _size(self) -> int | None:
        sizes = {part._size() for part in self._parts} - {None}
        if len(sizes) > 1:
            raise InputError(f"The parts of noise describe {scalars.listing(sizes)} rows.")
        return next(iter(sizes), None)

    def _sds(self, keep: Keep) -> Array:
        return functools.reduce(np.multiply, (scale._sds(keep) for scale in self.scales))

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        sds = self._sds(keep)
        if self.correlation is None:
            return Diagonal(len(sds), sds**2)
        return ScaledCovariance(sds, self.correlation._covariance(n, keep))

    def _blocks(self, n: int) -> Indices | None:
        return self._parts[-1]._blocks(n)

    def _sources(self, n: int, keep: Keep) -> Indices | slice:
        return self._parts[-1]._sources(n, keep)

    def _all_weights(self) -> list[Array | str]:
        return [weights for part in self.scales for weights in part._all_weights()]

    def _weighted_rows(self) -> Mask | None:
        masks = [mask for part in self.scales if (mask := part._weighted_rows()) is not None]
        return functools.reduce(np.logical_and, masks) if masks else None

    def _weights_alone(self) -> Array | None:
        each = [weights for part in self._parts if (weights := part._weights_alone()) is not None]
        return np.prod(each, axis=0) if len(each) == len(self._parts) else None

    def _is_weighted(self) -> bool:
        return any(part._is_weighted() for part in self._parts)

    def _parameters(self, task: Task) -> list[Parameter]:
        return [each for part in self._parts for each in part._parameters(task)]

    def _learns_scales(self) -> bool:
        return any(part._learns_scales() for part in self._parts)

    def _learns(self) -> list[str]:
        return [name for part in self._parts for name in part._learns()]

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        return UnknownProduct(self, self.scales, self.correlation, free, task)

    def _stated(self) -> dict[str, float]:
        return {name: value for part in self._parts for name, value in part._stated().items()}

    def _remarks(self) -> list[str]:
        return [remark for part in self._parts for remark in part._remarks()]

    def _series(self, n: int) -> Indices | None:
        return self._parts[-1]._series(n)

    def _check_steps(self, labels: Labels) -> None:
        self._parts[-1]._check_steps(labels)

    def _is_serial(self) -> bool:
        return self._parts[-1]._is_serial()

    def _is_cut_short(self, n: int) -> bool:
        return self._parts[-1]._is_cut_short(n)

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        self._parts[-1]._check_sequel(past, new)


def product(*noises: object) -> Product:
    """The product of some noises, which may be products themselves."""
    parts: list[Noise] = []
    for noise in noises:
        if not isinstance(noise, Noise):
            raise scalars.wrong_type(noise, "What multiplies a noise", "another noise")
        parts += noise._parts if isinstance(noise, Product) else [noise]
    scales = tuple(part for part in parts if isinstance(part, Scale))
    others = [part for part in parts if not isinstance(part, Scale)]
    if len(others) > 1 or not scales:
        raise not_a_product(others)
    names = [name for part in parts for name in part._in_table()._learns()]
    if any(f"spread({title})" in names for part in others for title in part._sds_by()):
        raise InputError("Unstructured already has an sd for each occasion. Leave the Spread out.")
    if len(set(names)) < len(names):
        raise InputError(
            "Two Spreads in a product have the same name. Give one of them both columns, as a "
            "dict or a table."
        )
    labels = tables.shared_index((type(part).__name__, part._labels) for part in parts)
    return trusted(Product, scales=scales, correlation=next(iter(others), None), _labels=labels)


class UnknownProduct(UnknownNoise):
    """A product with free parameters: first those of the log sds, then the correlation's."""

    def __init__(
        self,
        noise: Noise,
        scales: Sequence[Scale],
        correlation: Noise | None,
        free: Sequence[Parameter],
        task: Task,
    ) -> None:
        self.held: Array | float = 0.0
        self.spreads: list[LogSds] = []
        for scale in scales:
            held, unknown = scale._log_sds(free, task)
            self.held += held
            self.spreads += unknown
        self.split = sum(len(spread.parameters) for spread in self.spreads)
        self.inner = None if correlation is None else correlation._unknown(free[self.split :], task)
        self.parts: list[Structure] = [*self.spreads, *filter(None, [self.inner])]
        super().__init__(
            noise, [each for part in self.parts for each in part.parameters], task.kept
        )
        self.sds = np.exp(self.held)
        if self.inner is not None:
            self.sources = self.inner.sources
            self.is_underdetermined = self.inner.is_underdetermined
            self.is_batched = self.inner.is_batched

    def _shares(self, settings: Array) -> list[Array]:
        ends = itertools.accumulate(len(part.parameters) for part in self.parts)
        return np.split(settings, list(ends), axis=1)

    def _log_sds(self, settings: Array) -> Array:
        pairs = zip(self.spreads, self._shares(settings), strict=False)
        return np.atleast_2d(self.held + sum(spread.at(share) for spread, share in pairs))

    @property
    def differenced(self) -> int:
        return 0 if self.inner is None else self.split + self.inner.differenced

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        log_sds = self._log_sds(settings)
        scaled = columns * np.exp(-log_sds)[:, None]
        log_det = 2 * log_sds.sum(axis=1)
        if self.inner is None:
            return Whitened(scaled, log_det)
        whitened = self.inner.whitened(settings[:, self.split :], scaled)
        return whitened._replace(log_det=whitened.log_det + log_det)

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
        if self.inner is None:  # a row's log sd divides its whitened entries, and adds to ½log|R|
            by_row = -np.einsum("kcn,kcn->kn", adjoint, whitened.columns) - 1
            pairs = zip(self.spreads, self._shares(settings), strict=False)
            return np.hstack([spread.pull_back(share, by_row) for spread, share in pairs])
        scaled = columns * np.exp(-self._log_sds(settings))[:, None]
        of_inner = self.inner.pull_back(settings[:, self.split :], scaled, whitened, adjoint)
        return np.hstack([self.differences(settings, columns, adjoint, self.split), of_inner])

    def reported(self, settings: Array) -> Reported:
        pairs = zip(self.parts, self._shares(settings), strict=False)
        return {name: v for part, share in pairs for name, v in part.reported(share).items()}

    def silent(self) -> list[str]:
        return [words for part in self.parts for words in part.silent()]

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        if self.inner is None:
            return 0.0
        return self.inner.log_prior_mass(lambda size: draws(size)[:, self.split :])
