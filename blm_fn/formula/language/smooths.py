"""A smooth's columns: its basis, times each level of what it is `by`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array
from blm_fn.errors import InputError, warn
from blm_fn.formula.language.coding import Coded, CodedFactor, Interaction, Numbers
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.notation import Term
from blm_fn.formula.language.specials import Smooth
from blm_fn.inputs import arrays
from blm_fn.linalg.splines import SplineBasis, ThinPlate, basis_for, distinct_places

_MOST_SHOWN = 2000
"""Of the places fitted, which a picture marks."""
_SHORT_STEPS = 0.1
"""The quantile of the steps between places that a period is held against."""


def numbers_of(factor: TermFactor, factors: Mapping[str, Coded], term: str) -> Array:
    """The values of a factor that must be one column of numbers."""
    coded = factors[factor.code]
    if not isinstance(coded, Numbers) or coded.width != 1:
        kinds = "numbers or dates" if factor.is_place else "numbers"
        raise InputError(f"{term} needs one column of {kinds}, and {factor.text!r} is not one.")
    values = coded.block(reduced=False).table[:, 0]
    arrays.require_finite(values, f"The formula's {factor.text}")
    return values


def _places(smooth: Smooth, factors: Mapping[str, Coded]) -> Array:
    return np.column_stack([numbers_of(each, factors, smooth.text) for each in smooth.places])


def _multipliers(smooth: Smooth, factors: Mapping[str, Coded], n: int) -> dict[str, CodedFactor]:
    """For each curve, the column that multiplies the basis."""
    if smooth.by is None:
        return {smooth.text: CodedFactor(("",), np.broadcast_to(1.0, (n, 1)))}
    names, table, codes = factors[smooth.by.code].block(reduced=False)
    return {
        smooth.text + name.removeprefix(smooth.by.text): CodedFactor(
            (name,), table[:, j : j + 1], codes
        )
        for j, name in enumerate(names)
    }


class Curve(NamedTuple):
    """One function with a penalty of its own."""

    name: str
    smooth: Smooth
    basis: SplineBasis
    places: Array  # some of those fitted

    @property
    def straight(self) -> tuple[str, ...]:
        """The names of the columns that have no penalty."""
        variables = self.smooth.places[: self.basis.straight]
        return tuple(f"{self.name}[{factor.text}]" for factor in variables)

    @property
    def penalised(self) -> tuple[str, ...]:
        count = self.basis.width - self.basis.straight
        return tuple(f"{self.name}[{j}]" for j in range(1, count + 1))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.straight + self.penalised

    def without_rows(self) -> Curve:
        """This curve with only enough `places` to draw it: its ends, or a surface's knots."""
        basis = self.basis
        if isinstance(basis.curves, ThinPlate):
            return self._replace(places=basis.centre + basis.unit * basis.curves.knots)
        return self._replace(places=np.array([self.places.min(axis=0), self.places.max(axis=0)]))

    def product(self, factors: Mapping[str, Coded], n: int) -> Interaction:
        """This curve's columns of the design, on n rows."""
        multiplier = _multipliers(self.smooth, factors, n)[self.name]
        columns = _SmoothColumns(
            self.columns, self.basis, _places(self.smooth, factors), multiplier
        )
        return Interaction(Term((TermFactor(self.name, self.name, {}, None),)), (columns,))


class _SmoothColumns(NamedTuple):
    """Like a `CodedFactor`, but made only as rows are asked for."""

    names: tuple[str, ...]
    basis: SplineBasis
    places: Array
    multiplier: CodedFactor

    def rows(self, chosen: slice) -> Array:
        return self.basis(self.places[chosen]) * self.multiplier.rows(chosen)


def _require_spread(smooth: Smooth, distinct: Array) -> None:
    least = len(smooth.places) + 2
    if len(distinct) < least:
        raise InputError(
            f"{smooth.text} needs at least {least} distinct values"
            f"{' within its period' * (smooth.period is not None)}; got {len(distinct)}. Use a "
            "straight line or a factor."
        )
    if len(smooth.places) == 2:
        centred = distinct - distinct.mean(axis=0)
        if np.linalg.matrix_rank(centred / (np.ptp(centred, axis=0) + 1e-300), tol=1e-8) < 2:
            raise InputError(f"The points of {smooth.text} lie on a line. Smooth one variable.")


def _warn_if_period_is_short(smooth: Smooth, places: Array) -> None:
    """Rows that are half a period or more apart cannot show a cycle, only an alias of it."""
    steps = np.diff(np.unique(places))
    if smooth.period is None or not len(steps):
        return
    if smooth.period < 2 * (step := float(np.quantile(steps, _SHORT_STEPS))):
        warn(
            f"The period of {smooth.text} is under two of the rows' steps, which are {step:.4g} or "
            "more. Give it in the units of the variable. For dates those are days, so a year is "
            "period=365.25."
        )


def warn_of_flags(smooths: Sequence[Smooth], flags: Set[str]) -> None:
    """Warn of a smooth `by` one of the `flags`, whose false rows no other smooth gives a curve."""
    for smooth in smooths:
        if smooth.by is None or smooth.by.code not in flags:
            continue
        if not any(other is not smooth and other.places == smooth.places for other in smooths):
            warn(
                f"In {smooth.text}, {smooth.by.text} is a number that multiplies one curve, so the "
                f"rows in which it is 0 or false get none. For a curve each, write "
                f"by=C({smooth.by.text})."
            )


def basis_of(smooth: Smooth, factors: Mapping[str, Coded]) -> SplineBasis:
    """Learn a smooth's basis from the rows to be fitted."""
    places = _places(smooth, factors)
    _warn_if_period_is_short(smooth, places)
    distinct = distinct_places(places, smooth.period)
    _require_spread(smooth, distinct)
    return basis_for(places, distinct, smooth.k, smooth.period, smooth.isotropic)


def curves_of(
    smooth: Smooth, basis: SplineBasis, factors: Mapping[str, Coded], n: int
) -> list[Curve]:
    """A smooth's curves on n rows, which all share its basis."""
    places = _places(smooth, factors)
    curves = []
    for name, multiplier in _multipliers(smooth, factors, n).items():
        used = places[multiplier.rows(slice(None))[:, 0] != 0]
        ends = used[[*used.argmin(axis=0), *used.argmax(axis=0)]] if len(used) else places
        shown = np.vstack([used[:: len(used) // _MOST_SHOWN + 1], ends])
        curves.append(Curve(name, smooth, basis, shown))
    return curves
