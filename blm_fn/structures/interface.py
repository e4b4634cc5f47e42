"""What the evaluator asks of a structure.

`settings` is (k, d): k values of the structure's d free parameters. A gradient has the same shape,
and is with respect to their places on the line of each one's `Range`.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn.linalg.covariance import Covariance
from blm_fn.structures.parameters import Name, Parameter, Range, places_of, values_at

Reported: TypeAlias = dict[Name, tuple[Array, Range]]
"""Parameters as users know them: each one's values at some settings, and its range."""

_IMAGINARY_STEP = 1e-30
_CENTRAL_STEP = 1e-5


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


class Parameterised:
    """A function of some free `parameters`: one structure, or the evidence of a whole model."""

    parameters: tuple[Parameter, ...] = ()

    def reported(self, settings: Array) -> Reported:
        """The parameters as users know them, which need not be those that are varied."""
        pairs = zip(self.parameters, settings.T, strict=True)
        return {each.name: (values, each.range) for each, values in pairs}

    def off_saddle(self, values: Array) -> Array:
        """One setting, or another to climb from if a search could stall at this one."""
        return values

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        """The log probability of a valid setting, given a way to draw settings from the priors."""
        return 0.0


class Structure(Parameterised):
    """A piece of Σ, as a function of its free `parameters`."""

    fixable: frozenset[str] = frozenset()
    """The names that `fixed` may use for its parameters, free or held."""

    def silent(self) -> list[str]:
        """A warning for each parameter that the rows plainly cannot tell of."""
        return []


_Structure = TypeVar("_Structure", bound=Structure)


def shares_of(structures: Sequence[_Structure], settings: Array) -> dict[_Structure, Array]:
    """Each structure's own columns, of settings that have all their parameters side by side."""
    ends = itertools.accumulate((len(each.parameters) for each in structures), initial=0)
    columns = (settings[:, start:stop] for start, stop in itertools.pairwise(ends))
    return dict(zip(structures, columns, strict=True))


def reported_by(structures: Sequence[Structure], settings: Array) -> Reported:
    """The `reported` parameters of several structures."""
    reported: Reported = {}
    for structure, share in shares_of(structures, settings).items():
        reported |= structure.reported(share) if structure.parameters else {}
    return reported


def silence_on(subject: str) -> str:
    """The warning for a parameter that the rows cannot tell of."""
    return f"The data are silent on {subject}, so what is shown comes from the prior or start."


class Effects(Structure, ABC):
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

    def centred_terms(self, terms: Array) -> Array:
        """New rows' terms as the user gave them, in the form that `terms` has."""
        return terms

    def centred(self, roots: Array) -> Array:
        """Λ's of the user's terms, as those of `terms`."""
        return roots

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


class Errors(Structure, ABC):
    """R, the covariance of the errors."""

    sources: Indices | slice = slice(None)
    """For each row that the `operator` has whitened, a row of its block."""

    is_underdetermined = False
    """Whether the rows are too few for its parameters, which gives the evidence narrow spikes."""

    is_batched = True
    """Whether whitening under many settings costs little more than under one."""

    @cached_property
    def blocks(self) -> Indices | None:
        """A code for each row, with no correlation between codes; None if there is none at all."""
        return None

    @cached_property
    def sds(self) -> Array | float:
        """The scale of the rows, as far as it is given."""
        return 1.0

    @property
    def differenced(self) -> int:
        """How many parameters' gradients cost two more whitenings each."""
        return len(self.parameters)

    @property
    def batch_sources(self) -> Indices | slice:
        """`sources`, for the rows that `whitened` gives."""
        return self.sources

    @abstractmethod
    def operator(self, setting: Array) -> Covariance:
        """R at one setting. It raises where there is none."""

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
