"""Errors that are correlated in time."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import EPS, Array, Indices, Labels, Mask, record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import dates, panels, scalars, tables
from blm_fn.inputs.variates import Variate, read_variate
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Chain
from blm_fn.noise.base import (
    Keep,
    Noise,
    RowError,
    Task,
    UnknownNoise,
    Variates,
    Wanted,
    bound_groups,
    common_size,
    filled,
    named,
    read_groups,
    twice_at_once,
)
from blm_fn.noise.gaps import GapScale, common_step
from blm_fn.structures import Reported, Whitened
from blm_fn.structures.parameters import Parameter, Range, uniform

_WHOLE = 1e-9
"""A gap that is this near to a whole number is one."""
_PAST_HALF = 0.5 + 1e-6
"""Rounds a count of steps to the nearest, and a half upwards whatever its last digits."""
_LONGEST_IN_STEPS = 1e6
"""With a longer gap, ρ for one step may be too near to 1 to hold the correlation over it."""
_UNEVEN_STARTS = (-0.9, -0.6, -0.2, 0.05, 0.25, 0.5, 0.75, 0.95)


@record
class Serial(Noise):
    """Rows that are steps in time, in one series or in one for each of some `groups`."""

    if TYPE_CHECKING:
        groups: Indices | str | None

    @property
    def _codes(self) -> Indices | None:
        codes: Indices | None = filled(self.groups)
        return codes

    def _wanted(self) -> list[Wanted]:
        return named((self.groups, "labels"))

    def _bound(self, variates: Variates) -> Noise:
        return replaced(self, groups=bound_groups(self.groups, variates))

    def _size(self) -> int | None:
        return common_size(groups=self.groups)

    def _blocks(self, n: int) -> Indices:
        return np.zeros(n, dtype=np.intp) if self._codes is None else self._codes

    def _sources(self, n: int, keep: Keep) -> Indices | slice:
        order, _ = self._steps(n, keep)
        return slice(None) if order is None else order

    def _series(self, n: int) -> Indices | None:
        return self._blocks(n)

    def _check_steps(self, labels: Labels) -> None:
        if self._codes is None:
            dates.warn_if_uneven(labels, "the rows", either_way=True)
        elif len(labels) == len(self._codes):  # otherwise an error is on its way
            panels.warn_if_uneven(labels, self._codes)

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        if self._codes is None:
            dates.warn_unless_following(past, new)
        elif (labels := tables.joined_labels(past, new)) is not None:
            self._check_steps(labels)

    @abstractmethod
    def _first_correlation(self) -> float:
        """The correlation between rows that are one step apart."""

    def _is_serial(self) -> bool:
        return True

    def _is_cut_short(self, n: int) -> bool:
        """Whether n rows are too few to be a series of their own.

        (1 + r)/(1 − r) rows count as one independent row, and a series has at least two such.
        """
        if (r := abs(self._first_correlation())) == 0:
            return False
        if self._codes is not None and self._codes.any():  # a panel may come group by group
            return bool(np.bincount(self._codes).max() == 1)
        return n == 1 or (self._codes is None and n * (1 - r) < 2 * (1 + r))

    def _steps(self, n: int, keep: Keep) -> tuple[Indices | None, Any]:
        """An order that puts each series together, and in it each row's lag; 0 starts a series."""
        order = None if self._codes is None else np.argsort(self._codes, kind="stable")
        if isinstance(keep, slice):
            lags = np.ones(n, dtype=np.intp)
        else:
            times = np.flatnonzero(keep if order is None else keep[order])
            lags = np.diff(times, prepend=-1)
            order = None if order is None else (np.cumsum(keep) - 1)[order[times]]
        lags[:1] = 0
        if self._codes is not None:
            lags[1:][np.diff(self._codes[keep][order]) != 0] = 0
        return order, lags


def _as_times(variate: Variate, name: str) -> Array:
    if variate.kind == "labels" and not variate.ordered:
        raise InputError(
            f"{name} must be numbers, dates or an ordered category; got other labels. Convert "
            "dates that are text, as with pandas.to_datetime."
        )
    return variate.values


@record
class AR1(Serial):
    """Correlation ρ^|Δt| between the rows of a series, with −1 < ρ < 1.

    With `groups`, each group is an independent series. `times` are numbers, dates (in days) or an
    ordered category, and the rows may then come in any order; a negative ρ needs whole gaps,
    or if it is learnt a grid. Without them each row is a step, even one dropped as missing. Either
    has a value for each row, or is a column's name.

    Under a negative ρ, a new time between two points of the grid takes the sign of the nearer.

    >>> AR1(0.8, groups=["a", "b", "a"])
    AR1(rho=0.8, groups=[0, 1, 0])
    """

    rho: float
    groups: Indices | str | None
    times: Array | str | None
    _range: float | None  # −1/log|ρ| if it was learnt, since a unit may be far from the usual gap
    _step: float | None  # the time in which a negative ρ changes sign, if that is learnt and not 1

    def __init__(
        self,
        rho: float = 0.0,
        groups: ArrayLike | str | None = None,
        *,
        times: ArrayLike | str | None = None,
    ) -> None:
        rho = scalars.number(rho, "rho", above=-1, below=1)
        codes = None if groups is None else read_groups(groups)
        when = (
            times
            if isinstance(times, str | None)
            else _as_times(read_variate(times, "times", "quantity"), "times")
        )
        source = times if tables.pandas_index(groups) is None else groups
        self._set(source, rho=rho, groups=codes, times=when, _range=None, _step=None)
        self._size()

    def _wanted(self) -> list[Wanted]:
        return named((self.groups, "labels"), (self.times, "quantity"))

    def _bound(self, variates: Variates) -> Noise:
        times = self.times
        if isinstance(times, str):
            times = _as_times(variates[Wanted(times, "quantity")], f"The times {times!r}")
        return replaced(self, groups=bound_groups(self.groups, variates), times=times)

    def _size(self) -> int | None:
        return common_size(groups=self.groups, times=self.times)

    def _series(self, n: int) -> Indices | None:
        return super()._series(n) if self.times is None else None

    def _check_steps(self, labels: Labels) -> None:
        if self.times is None:
            super()._check_steps(labels)

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        if self.times is None:
            super()._check_sequel(past, new)

    def _steps(self, n: int, keep: Keep) -> tuple[Indices | None, Any]:
        if self.times is None:
            return super()._steps(n, keep)
        times = filled(self.times)[keep]
        groups = self._blocks(n)[keep]
        order = np.lexsort([times, groups])
        follows = np.diff(groups[order], prepend=-1) == 0
        lags = np.diff(times[order], prepend=0) * follows
        if (repeats := np.flatnonzero(follows & (lags == 0))).size:
            first, second = order[repeats[0] - 1 : repeats[0] + 1].tolist()
            hint = " (without groups=, all the rows are one)" * (self.groups is None)
            raise twice_at_once(f"the same time{hint}", keep, first, second)
        whole = np.rint(lags)
        lags = np.where(np.abs(lags - whole) < _WHOLE * whole, whole, lags)
        return None if (np.diff(order) == 1).all() else order, lags

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        order, lags = self._steps(n, keep)
        if self.times is None and self._range is None:
            links = self.rho * lags if isinstance(keep, slice) else (lags > 0) * self.rho**lags
            return Chain(order, links, (1 - links) * (1 + links))
        negative = math.copysign(1, self.rho) < 0 and (self.rho != 0 or self._range is not None)
        if negative and self._step is None and (broken := np.flatnonzero(lags % 1)).size:
            template = (
                "rho is negative, or may be, so the gaps in time must be whole numbers; that "
                "before %s is not. To rule out a negative rho, integrate with a prior on (0, 1)."
            )
            raise RowError.of(template, keep, int(broken[0] if order is None else order[broken[0]]))
        steps = lags if self._step is None else self._grid_lags(self._step, n, keep, order)
        links, shocks = _links(lags, np.array(self._rate()), negative & _is_odd(steps))
        return Chain(order, links, shocks)

    def _rate(self) -> float:
        """−log|ρ|."""
        with np.errstate(divide="ignore"):
            return float(
                -np.log(abs(self.rho)) if self._range is None else 1 / np.float64(self._range)
            )

    def _grid_lags(self, step: float, n: int, keep: Keep, order: Indices | None) -> Array:
        """The steps from each ordered row's predecessor, with each at its nearest point of a grid.

        A series' grid passes through its first row in the table. So a row's point, and with it the
        sign of its correlations, is the same whichever new rows follow.
        """
        times = filled(self.times)[keep]
        _, firsts, series = np.unique(self._blocks(n)[keep], return_index=True, return_inverse=True)
        points = np.floor((times - times[firsts][series]) / step + _PAST_HALF)
        return np.asarray(np.diff(points if order is None else points[order], prepend=0))

    def _first_correlation(self) -> float:
        return self.rho

    def _learns(self) -> list[str]:
        return ["rho"]

    def _parameters(self, task: Task) -> list[Parameter]:
        """The parameter rho, whose sign can be learnt only from times on a grid."""
        signed = self._grid_step(task.kept, *self._steps(len(task.kept), task.kept)) is not None
        rho = uniform("rho", self.rho if signed else abs(self.rho), Range(-1 if signed else 0, 1))
        return [rho._replace(null=0.0)]

    def _grid_step(self, kept: Mask, order: Indices | None, lags: Array) -> float | None:
        """The step of the grid that the times lie on, or None if they lie on no grid."""
        if self.times is None or not lags.any():
            return 1.0
        follows = lags > 0
        step = common_step(filled(self.times)[kept], lags[follows])
        if step is None:
            return None
        on_the_grid = self._grid_lags(step, len(kept), kept, order)
        has_drifted = (on_the_grid != np.rint(lags / step))[follows].any()
        return None if has_drifted else step

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        return _UnknownAR1(self, free[0], task) if free else UnknownNoise(self, free, task.kept)

    def _with(self, values: Mapping[str, float]) -> Noise:
        if "rho" not in values:
            return self
        if "range" in values:
            return replaced(
                self, rho=values["rho"], _range=values["range"], _step=values.get("step")
            )
        rho = scalars.number(values["rho"], "rho", above=-1, below=1)
        return replaced(self, rho=rho, _range=None, _step=None)

    def _stated(self) -> dict[str, float]:
        values = {"rho": self.rho, "range": self._range, "step": self._step}
        return {name: value for name, value in values.items() if value is not None}

    def _remarks(self) -> list[str]:
        if self._range is None:
            return []
        remark = "rho is for one unit of time, or a day. At the range, the correlation is 0.37."
        if self._step is None:
            return [remark]
        return [f"{remark} A negative one changes its sign in every {self._step:.4g} units."]


def _is_odd(steps: Array) -> Mask:
    return np.asarray(np.rint(steps) % 2 == 1)


def _links(lags: Array, rates: Array, negative: Mask) -> tuple[Array, Array]:
    """a = ±exp(−rate·lag), with 0 at the start of a series; and 1 − a²."""
    with np.errstate(invalid="ignore"):
        exponents = np.where(lags > 0, -rates * lags, -np.inf)
    return np.where(negative, -1.0, 1.0) * np.exp(exponents), -np.expm1(2 * exponents)


def _is_stepwise(gaps: Array) -> bool:
    """Whether ρ for one unit of time says enough, without a range."""
    return bool(gaps.min() == np.median(gaps) == 1 and gaps.max() < _LONGEST_IN_STEPS)


class _UnknownAR1(UnknownNoise):
    """A row `lag` after the last has the innovation (εᵢ − aεᵢ₋₁)/√(1 − a²), with a = ρ^lag.

    With times, the parameter is the u of a `GapScale`, with ρ's sign. So neither the search nor the
    default prior depends on their unit. A prior of the user's is for ρ itself.
    """

    def __init__(self, noise: AR1, rho: Parameter, task: Task) -> None:
        self.order, lags = noise._steps(
            len(task.kept), slice(None) if task.kept.all() else task.kept
        )
        self.lags, self.which, self.counts = np.unique(
            lags, return_inverse=True, return_counts=True
        )
        step = noise._grid_step(task.kept, self.order, lags)
        self.is_odd = _is_odd(self.lags / (step or 1.0))
        is_in_whole_units = step == 1 and not (self.lags % 1).any()
        self.step = None if is_in_whole_units else step  # as `AR1._step` has it

        gaps = lags[lags > 0] if noise.times is not None and lags.any() else np.ones(1)
        scale = GapScale(float(gaps.min()), float(gaps.max()))
        starts = np.array(rho.starts)
        if scale.longest > scale.shortest:
            starts = np.array([u for u in _UNEVEN_STARTS if u > rho.range.low])
        if "rho" in task.given:
            self.scale = GapScale(1.0, 1.0)  # u is ρ
            self.has_range = self.step is not None
            starts = np.copysign(np.exp(-scale.rates(np.abs(starts))), starts)
        else:
            self.scale = scale
            self.has_range = self.step is not None or not _is_stepwise(gaps)
            rho = rho._replace(value=math.copysign(scale.at_rate(noise._rate()), rho.value))
        if rho.range.low == 0:  # no correlation is then an end of the range
            rho = rho._replace(natural_ends=("lower",))
        super().__init__(noise, [rho._replace(starts=tuple(starts.tolist()))], task.kept)

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        rates = self.scale.rates(np.abs(settings))
        links, shocks = _links(self.lags, rates, (settings < 0) & self.is_odd)
        ordered = columns if self.order is None else columns[..., self.order]
        innovations = np.empty((len(settings), *ordered.shape[1:]))
        innovations[..., 0] = 0.0
        np.multiply(links[:, None, self.which[1:]], ordered[..., :-1], out=innovations[..., 1:])
        np.subtract(ordered, innovations, out=innovations)
        innovations *= (shocks**-0.5)[:, None, self.which]
        return Whitened(innovations, np.log(shocks) @ self.counts)

    def reported(self, settings: Array) -> Reported:
        if self.scale == (1, 1) and not self.has_range:
            return super().reported(settings)
        u = settings[:, 0]
        rates = np.maximum(self.scale.rates(np.abs(u)), EPS / self.scale.longest)
        reported = {"rho": (np.copysign(np.exp(-rates), u), self.parameters[0].range)}
        if self.has_range:
            reported["range"] = 1 / rates, Range()
        if self.step is not None:
            reported["step"] = np.full(len(u), self.step), Range()
        return reported
