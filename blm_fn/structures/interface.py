"""What the evaluator asks of a structure.

`settings` is (k, d): k values of the structure's d free parameters. A gradient has the same shape,
and is with respect to their places on the line of each one's `Range`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.structures.parameters import Parameter, Range, places_of, values_at

Reported: TypeAlias = dict[str, tuple[Array, Range]]
"""Parameters as users know them: each one's values at some settings, and its range."""

_IMAGINARY_STEP = 1e-30
_CENTRAL_STEP = 1e-5


def in_noise_units(name: str) -> str | None:
    """For a reported parameter that is an sd over the noise's: the name of that sd."""
    return "sd" + name.removeprefix("ratio") if name.startswith("ratio(") else None


def as_ratio(name: str) -> str | None:
    """The inverse of `in_noise_units`."""
    return "ratio" + name.removeprefix("sd") if name.startswith("sd(") else None


def shown(names: Iterable[str], penalties: Collection[str] = ()) -> list[str]:
    """The reported parameters that a table lists. Correlations come last.

    The names of `penalties` are the user's own, and say nothing of their kind.
    """

    def is_a(name: str, *prefixes: str) -> bool:
        return name not in penalties and name.startswith(prefixes)

    kept = (name for name in names if not is_a(name, "ratio(", "offset("))
    kept = (name for name in kept if name != "step" or name in penalties)
    return sorted(kept, key=lambda name: is_a(name, "cor("))


def stretches(parameters: Sequence[Parameter], settings: Array) -> Array:
    """The derivative of each value in its place on the line."""
    pairs = zip(parameters, settings.T, strict=True)
    return np.transpose([each.range.stretch(values) for each, values in pairs])


def chain_rule(
    parameters: Sequence[Parameter],
    matrices: Callable[[Array], Array],
    settings: Array,
    adjoint: Array,
) -> Array:
    """The gradient, from that with respect to some (k, q, q) `matrices` of the settings.

    f(x + ih) = f(x) + ih·f′(x) to every digit if h is tiny, since nothing is subtracted.
    """
    k, d = settings.shape
    if d == 0:
        return settings
    steps = _IMAGINARY_STEP * np.eye(d) * stretches(parameters, settings)[:, None]
    nudged = (settings[:, None] + 1j * steps).reshape(k * d, d)
    slopes = np.imag(matrices(nudged)).reshape(k, d, *adjoint.shape[1:]) / _IMAGINARY_STEP
    return np.asarray(np.einsum("kdab,kab->kd", slopes, adjoint))


class Structure(ABC):
    """A piece of Σ, as a function of its free `parameters`."""

    parameters: tuple[Parameter, ...]

    def reported(self, settings: Array) -> Reported:
        """The parameters as users know them, which need not be those that are varied."""
        pairs = zip(self.parameters, settings.T, strict=True)
        return {each.name: (values, each.range) for each, values in pairs}

    def silent(self) -> list[str]:
        """What the rows plainly cannot tell of it, in words."""
        return []

    def off_saddle(self, values: Array) -> Array:
        """One setting, or another for nearly the same Σ if a search could stall at this one."""
        return values

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        """The log probability of a valid setting, given a way to draw settings from the priors."""
        return 0.0


class Effects(Structure):
    """Each of some `levels` has q effects b ~ N(0, ΛΛ′/λ).

    Row i holds terms[i]·b of the level codes[i], with `terms` of shape (n, q). Without codes, q is
    1 and `terms` is (n, levels), so that each level has a column: a wide penalty.
    """

    terms: Array
    codes: Indices | None
    levels: int

    @property
    def size(self) -> int:
        """q."""
        return 1 if self.codes is None else self.terms.shape[1]

    @abstractmethod
    def roots(self, settings: Array) -> Array:
        """The Λ's, (k, q, q). It must take complex settings too."""

    def pull_back(self, settings: Array, adjoint: Array) -> Array:
        """The gradient, from that with respect to Λ, (k, q, q)."""
        return chain_rule(self.parameters, self.roots, settings, adjoint)


class Whitened(NamedTuple):
    """Some columns under k values of R. Where there is no such R, they are NaN."""

    columns: Array  # (k, c, rows), with each Gram matrix W′R⁻¹W
    log_det: Array  # (k,) log|R|
    factors: Array | None = None  # whatever the structure wants back for its gradient


class Errors(Structure):
    """R, the covariance of the errors."""

    blocks: Indices | None = None
    """A code for each row, with no correlation between codes; None if there is none at all."""

    sources: Indices | slice = slice(None)
    """For each whitened row, a row of its block."""

    sds: Array | float = 1.0
    """The scale of the rows, as far as it is given."""

    is_underdetermined = False
    """Whether the rows are too few for its parameters, which gives the evidence narrow spikes."""

    is_batched = True
    """Whether whitening under many settings costs little more than under one."""

    @property
    def differenced(self) -> int:
        """How many parameters' gradients cost two more whitenings each."""
        return len(self.parameters)

    @abstractmethod
    def whitened(self, settings: Array, columns: Array) -> Whitened:
        """Whiten some columns, (k or 1, c, n)."""

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
        """The gradient of ⟨adjoint, the whitened columns⟩ − ½log|R|."""
        return self.differences(settings, columns, adjoint, len(self.parameters))

    def differences(self, settings: Array, columns: Array, adjoint: Array, count: int) -> Array:
        """`pull_back` for the first `count` parameters, by central differences."""
        places = places_of(self.parameters, settings)

        def height(step: Array) -> Array:
            whitened, log_det, _ = self.whitened(values_at(self.parameters, places + step), columns)
            return np.asarray(np.einsum("kcn,kcn->k", adjoint, whitened) - log_det / 2)

        gradients = np.empty((len(settings), count))
        for j, step in enumerate(_CENTRAL_STEP * np.eye(count, len(self.parameters))):
            gradients[:, j] = (height(step) - height(-step)) / (2 * _CENTRAL_STEP)
        return gradients


def holds_blocks(codes: Indices, blocks: Indices | None) -> bool:
    """Whether R has several blocks, and none lies in two levels of a group.

    Whitening then leaves each row in its level, so that the group's columns stay sparse.
    """
    if blocks is None:
        return True
    levels = np.zeros(blocks.max() + 1, dtype=np.intp)
    levels[blocks] = codes
    return bool(blocks.any()) and np.array_equal(levels[blocks], codes)
