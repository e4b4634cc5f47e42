"""A kernel whose axes are turned in the plane."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from scipy import special

from blm_fn._record import Array, Names, record, replaced
from blm_fn.errors import InputError
from blm_fn.gp.kernels import Kernel, Selective, Setting, checked_kernel
from blm_fn.inputs import scalars

_NUDGE = 1e-4
"""Degrees, for the derivative by the angle."""


@record
class Rotated(Selective):
    """`kernel`, with its first two axes turned by `angle` degrees, anticlockwise from the first.

    With lengths [a, b], a lies along that direction and b across it. `tune` varies the angle.

    >>> from blm_fn import gp
    >>> Rotated(gp.Exponential([2**0.5, 1e-3]), 45)([[0, 0]], [[1, 1], [1, -1]]).round(6).tolist()
    [[0.367879, 0.0]]
    """

    kernel: Kernel
    angle: float

    def __init__(self, kernel: Kernel, angle: float, *, axes: Any = None) -> None:
        self._set(axes, kernel=checked_kernel(kernel), angle=scalars.number(angle, "angle"))

    def _turned(self, points: Array) -> Array:
        turned = self._seen(points).copy()
        i, j = self.kernel._space()[:2]
        cos, sin, x, y = special.cosdg(self.angle), special.sindg(self.angle), *turned.T[[i, j]]
        turned[:, i] = cos * x + sin * y
        turned[:, j] = cos * y - sin * x
        return turned

    def _pair(self, a: Array, b: Array) -> tuple[Array, Array]:
        # Measuring from one of the points keeps the digits of coordinates far from the origin.
        origin = a[0] if len(a) else 0.0
        return self._turned(a - origin), self._turned(b - origin)

    def _matrix(self, a: Array, b: Array) -> Array:
        return self.kernel._matrix(*self._pair(a, b))

    def _gradients(self, a: Array, b: Array) -> tuple[Array, list[Array]]:
        matrix, slopes = self.kernel._gradients(*self._pair(a, b))
        up, down = (replaced(self, angle=self.angle + s)._matrix(a, b) for s in (_NUDGE, -_NUDGE))
        return matrix, [(up - down) / (2 * _NUDGE), *slopes]

    def _features(self, points: Array) -> Array:
        return self.kernel._features(self._turned(points))

    def _on(self, dimension: int, names: Names) -> Kernel:
        columns = self._found(dimension, names)
        kernel = self.kernel._on(len(columns), names and tuple(names[i] for i in columns))
        if len(kernel._space()) < 2:
            raise InputError("Rotated needs a kernel that sees at least 2 columns of locations.")
        return replaced(self, kernel=kernel, _columns=columns)

    def _parameters(self) -> list[Setting]:
        plane = self.kernel._space()[:2]
        settings = [Setting("angle", "angle", None, self.angle)]
        for each in self.kernel._parameters():
            along = each.along if set(plane).isdisjoint(each.along) else {*each.along, *plane}
            settings.append(
                each._replace(
                    path=f"kernel.{each.path}",
                    space=tuple(self._columns[i] for i in each.space if self._columns),
                    along=tuple(self._columns[i] for i in sorted(along) if self._columns),
                )
            )
        return settings

    def _with(self, values: Iterator[float]) -> Kernel:
        angle = float(next(values))
        return replaced(self, angle=angle, kernel=self.kernel._with(values))

    def _variances(self, values: Iterator[Any]) -> Any:
        next(values)
        return self.kernel._variances(values)
