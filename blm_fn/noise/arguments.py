"""A `noise=` argument as the verbs meet it: checked against the rows, and made an operator."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from blm_fn._record import Labels, Mask
from blm_fn.errors import InputError, warn
from blm_fn.inputs import scalars, tables
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.noise.base import Noise, UnknownNoise
from blm_fn.noise.given import Weights
from blm_fn.structures.parameters import Parameter


def _checked(noise: object, n: int, seen: int) -> Noise:
    if not isinstance(noise, Noise):
        wanted = "a structure from blm.noise, such as Weights(w) or Dense(covariance)"
        raise scalars.wrong_type(noise, "noise", wanted)
    if noise._size() not in (None, n):
        parts = f" ({seen} given, followed by {n - seen} new)" if seen else ""
        raise InputError(f"noise describes {noise._size()} rows, but there are {n}{parts}.")
    return noise


def parameters_of(noise: Noise | None) -> list[Parameter]:
    """All that can be learnt of a noise."""
    return noise._parameters() if isinstance(noise, Noise) else []


def unknown_noise(
    noise: Noise, free: Sequence[Parameter], kept: Mask, given: Collection[str]
) -> UnknownNoise:
    """A noise as a structure, on the rows kept. The parameters named in `given` have own priors."""
    return noise._unknown(free, kept, given)


def with_values(noise: Noise, values: Mapping[str, float]) -> Noise:
    """A structure with learnt values in place of its own. Names that it lacks are passed over."""
    return noise._with(values)


def is_weighted(noise: Noise | None) -> bool:
    """Whether a checked `noise` gives some row a variance other than 1/λ."""
    return noise is not None and noise._is_weighted()


def warn_of_unit_variance() -> None:
    """The warning for a prediction with no `noise` from a fit that had weights."""
    warn(
        "The fit had a Σ whose diagonal is not 1, but with no noise= each new row is given a "
        "variance of 1 in those units. Pass the new rows' own, such as noise=Weights(w); "
        "Weights of 1 say that this is what you mean."
    )


def weighted_rows(noise: Noise | None, n: int, seen: int = 0) -> Mask | None:
    """Which of n rows have a weight above 0; None if all do."""
    if isinstance(noise, Weights) and not noise.w.all():
        _checked(noise, n, seen)
        return noise.w > 0
    return None


def warn_if_mispaired(noise: Noise | None, labels: Labels) -> None:
    """Noise goes with the rows by position. Warn where their pandas labels say otherwise."""
    if not isinstance(noise, Noise) or labels is None:
        return
    noise._check_steps(labels)
    tables.warn_if_reordered("noise", noise._labels, labels)


def warn_unless_continuing(noise: Noise | None, past: Labels, new: Labels) -> None:
    """Warn if a serial noise spans past and new rows whose labels are not consecutive steps."""
    if isinstance(noise, Noise):
        noise._check_sequel(past, new)


def covariance_of(
    noise: Noise | None, n: int, keep: Mask | None = None, seen: int = 0
) -> Covariance:
    """Check a `noise` argument against n rows, `seen` of them given, and return its operator."""
    if noise is None:
        return Diagonal(n if keep is None else int(keep.sum()))
    return _checked(noise, n, seen)._covariance(n, slice(None) if keep is None else keep)
