"""What the evaluator asks of a structure.

`settings` is (k, d): k values of the structure's d free parameters. A gradient has the same shape,
and is with respect to their places on the line of each one's `Range`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.structures.parameters import Parameter, Range, places_of, values_at

Reported: TypeAlias = dict[str, tuple[Array, Range]]
"""Parameters as users know them: each one's values at some settings, and its range."""

_IMAGINARY_STEP = 1e-30
_CENTRAL_STEP = 1e-5


class Structure(ABC):
    """A piece of Σ, as a function of its free `parameters`."""

    parameters: tuple[Parameter, ...]

    def reported(self, settings: Array) -> Reported:
        """The parameters as users know them, which need not be those that are varied."""
        pairs = zip(self.parameters, settings.T, strict=True)
        return {each.name: (values, each.range) for each, values in pairs}

    def in_noise_units(self, name: str) -> str | None:
        """For a reported parameter that is an sd over the noise's: the name of that sd."""
        return None

    def off_saddle(self, values: Array) -> Array:
        """One setting, or another for nearly the same Σ if a search could stall at this one."""
        return values

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        """The log probability of a valid setting, given a way to draw settings from the priors."""
        return 0.0


class Effects(Structure):
    """Each of some `levels` has q effects b ~ N(0, ΛΛ′/λ).

    Row i holds terms[i]·b of the level codes[i], with `terms` of shape (n, q). Without codes, q is
    1 and `terms` is (n, levels), so that each level has a column: that is a penalty or a smooth.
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
        """The gradient, from that with respect to Λ, (k, q, q).

        Λ(x + ih) = Λ(x) + ih·Λ′(x) to every digit if h is tiny, since nothing is subtracted.
        """
        k, d = settings.shape
        if d == 0:
            return settings
        pairs = zip(self.parameters, settings.T, strict=True)
        stretches = np.transpose([each.range.stretch(values) for each, values in pairs])
        nudged = settings[:, None] + 1j * _IMAGINARY_STEP * np.eye(d) * stretches[:, None]
        slopes = np.imag(self.roots(nudged.reshape(k * d, d))) / _IMAGINARY_STEP
        return np.asarray(
            np.einsum("kdab,kab->kd", slopes.reshape(k, d, *adjoint.shape[1:]), adjoint)
        )


class Whitened(NamedTuple):
    """Some columns under k values of R. Where there is no such R, they are NaN."""

    columns: Array  # (k, c, rows), with each Gram matrix W′R⁻¹W
    log_det: Array  # (k,) log|R|


class Errors(Structure):
    """R, the covariance of the errors."""

    @abstractmethod
    def whitened(self, settings: Array, columns: Array) -> Whitened:
        """Whiten some columns, (c, n)."""

    def pull_back(self, settings: Array, columns: Array, adjoint: Array) -> Array:
        """The gradient of ⟨adjoint, the whitened columns⟩ − ½log|R|, by central differences."""
        places = places_of(self.parameters, settings)

        def height(step: Array) -> Array:
            whitened = self.whitened(values_at(self.parameters, places + step), columns)
            return np.asarray(
                np.einsum("kcn,kcn->k", adjoint, whitened.columns) - whitened.log_det / 2
            )

        steps = _CENTRAL_STEP * np.eye(len(self.parameters))
        return np.transpose([height(step) - height(-step) for step in steps]) / (2 * _CENTRAL_STEP)
