"""The angle of `Rotated` as a parameter. Several angles give one kernel, and one is chosen.

Half a turn changes nothing. Nor does a quarter turn, if the two lengths are exchanged.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.gp.kernels import Setting
from blm_fn.gp.objective import Objective
from blm_fn.learning.search import rough_values
from blm_fn.structures.parameters import LinePrior, Parameter, Range


def _uniform(centre: float, width: float) -> LinePrior:
    return LinePrior(Range(centre - width / 2, centre + width / 2), 0.0, 1.0, logistic=True)


def _inside(angle: str, settings: list[Setting]) -> list[Setting]:
    """The settings, but for scales, of the kernel that an angle turns."""
    stem = angle.removesuffix("angle") + "kernel."
    return [each for each in settings if each.path.startswith(stem) and each.kind != "scale"]


def idle(settings: list[Setting]) -> Mask:
    """Which settings are angles that turn an isotropic kernel, and so do nothing."""

    def isotropic(inner: list[Setting]) -> bool:
        plain = all(each.kind == "length" and each.axis is None for each in inner)
        return plain and len({each.space for each in inner}) == 1

    return np.array([s.kind == "angle" and isotropic(_inside(s.path, settings)) for s in settings])


def with_range(angle: Parameter) -> Parameter:
    """The parameter, free to go more than half a turn about the value given."""
    given = angle.value
    return angle._replace(
        bounds=(given - 135, given + 135),
        starts=tuple(given + offset for offset in (0, 30, -30, 60, -60, 90)),
        prior=_uniform(given, 180),
        range=Range(given - 400, given + 400),
        natural_ends=("lower", "upper"),
    )


def _angles(objective: Objective) -> Iterator[tuple[int, list[int]]]:
    """The place of each free angle, and of the two free lengths that it can exchange, if any."""
    names = [each.name for each in objective.parameters]
    settings = objective.prior.kernel._parameters()
    for i, name in enumerate(names):
        if name.kind == "angle":
            inner = _inside(name.owner, settings)
            pair = [f"{inner[0].path}[{axis}]" for axis in (0, 1)]
            alone = len({s.path for s in inner}) == 1 and set(pair) <= set(names)
            if all(s.kind != "angle" for s in inner):
                yield i, [j for j, each in enumerate(names) if each in pair] if alone else []


def conventional(objective: Objective, values: Array) -> Array:
    """Equivalent values, with angles within 90° of those given and lengths in the order given.

    If the lengths given were equal, the first is the longer.
    """
    values = values.copy()
    given = np.array([each.value for each in objective.parameters])
    for i, pair in _angles(objective):
        if pair and (values[pair[0]] >= values[pair[1]]) != (given[pair[0]] >= given[pair[1]]):
            values[i], values[pair] = values[i] + 90, values[pair[::-1]]
        values[i] = given[i] + (values[i] - given[i] + 90) % 180 - 90
    return values


def centred(objective: Objective, with_priors: Container[str]) -> Sequence[Parameter]:
    """The parameters, with each angle's prior spread once over every kernel, about the peak."""
    parameters = list(objective.parameters)
    if angles := list(_angles(objective)):
        likely = conventional(objective, rough_values(objective))
        parameters = [p._replace(value=v) for p, v in zip(parameters, likely.tolist(), strict=True)]
        for i, pair in angles:
            width = 90 if pair and "length" not in with_priors else 180
            parameters[i] = parameters[i]._replace(prior=_uniform(likely[i], width))
    return tuple(parameters)
