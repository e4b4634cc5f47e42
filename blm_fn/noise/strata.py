"""A log sd for each of some labels, as `Spread` and `Unstructured` both have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import helmert

from blm_fn._record import Array, Indices
from blm_fn.inputs import scalars
from blm_fn.inputs.variates import Variate
from blm_fn.noise.base import Keep, RowError, Values, literal
from blm_fn.structures.parameters import Name, Parameter, real

_SPREAD = 1.5
"""The prior sd of a log sd about their mean. Two are then within a factor of 8, mostly."""


def ratio_name(title: str, level: Any) -> Name:
    """The name of the parameter that is a level's sd divided by the noise's sd."""
    return Name("ratio", f"{title}[{level}]")


def learnt_ratios(title: str, levels: Sequence[Any], learnt: Values) -> dict[Any, float] | None:
    """The ratio of each of some levels that has one; None if no level of this column was learnt."""
    ratios = {each: learnt[name] for each in levels if (name := ratio_name(title, each)) in learnt}
    # A saved fit knows its own levels only by the text of their names.
    stem = ratio_name(title, "").removesuffix("])")
    return ratios if ratios or any(name.startswith(stem) for name in learnt) else None


def contrasts(count: int, known_scale: bool) -> Array:
    """Orthonormal rows that span the log sds. An unknown λ takes the place of their mean.

    Equal normal priors on these do not depend on the order of the levels.
    """
    return np.eye(count) if known_scale else np.asarray(helmert(count)).reshape(-1, count)


def contrast_parameters(
    title: str, log_sds: Array, known_scale: bool, *aliases: str
) -> list[Parameter]:
    """A parameter for each contrast of the log sds, with its value taken from `log_sds`."""
    values = contrasts(len(log_sds), known_scale) @ log_sds
    return [
        real(Name("spread", title, str(j)), value, _SPREAD, title, *aliases)
        for j, value in enumerate(values.tolist(), start=1)
    ]


def places_among(levels: Sequence[Any], title: str, labels: Variate, keep: Keep) -> Indices:
    """Each kept row's place among the levels, which must have its label."""
    places = labels.places_in(levels)[keep]
    if (places < 0).any():
        place = int(np.argmin(places))
        label = labels._replace(values=labels.values[keep]).label(place)
        known = f"The noise has an sd only for {scalars.listing(levels)}."
        raise RowError.of(f"{literal(title)} at %s is {literal(f'{label}. {known}')}", keep, place)
    return places
