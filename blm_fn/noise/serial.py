"""Errors that are correlated in time."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import EPS, Array, Indices, Labels, Mask, record, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import dates, panels, scalars, tables
from blm_fn.inputs.variates import Variate, read_variate
from blm_fn.linalg.covariance import Covariance
from blm_fn.linalg.grouped import Chain
from blm_fn.noise.base import (
    BoundNoise,
    Keep,
    Noise,
    RowError,
    RowFields,
    Values,
    per_row,
    read_groups,
    twice_at_once,
)
from blm_fn.noise.gaps import GapScale, common_step
from blm_fn.structures import Name, Parameter, Range, Reported, Task, Whitened
from blm_fn.structures.parameters import uniform

_RHO, _RANGE, _STEP = Name("rho"), Name("range"), Name("step")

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

    _row_fields: ClassVar[RowFields] = {"groups": "labels"}

    @property
    def _codes(self) -> Indices | None:
        return per_row(self.groups)

    @property
    def _counts_rows(self) -> bool:
        """Whether each row is one step, since there are no times."""
        return True

    def _series(self, n: int) -> Indices:
        """The series of each of n rows."""
        return np.zeros(n, dtype=np.intp) if self._codes is None else self._codes

    def _check_steps(self, labels: Labels) -> None:
        """Warn if the rows' labels say that the rows are not even steps."""
        if self._codes is None:
            dates.warn_if_uneven(labels, "the rows", either_way=True)
        elif len(labels) == len(self._codes):  # otherwise an error is on its way
            panels.warn_if_uneven(labels, self._codes)

    def _check_sequel(self, past: Labels, new: Labels) -> None:
        """Warn if the `new` labels do not follow the `past` ones."""
        if self._codes is None:
            dates.warn_unless_following(past, new)
        elif (labels := tables.joined_labels(past, new)) is not None:
            self._check_steps(labels)

    @abstractmethod
    def _first_correlation(self) -> float:
        """The correlation between rows that are one step apart."""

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


_Serial = TypeVar("_Serial", bound=Serial, covariant=True)


class BoundSerial(BoundNoise[_Serial]):
    """A serial noise, with the `order` of its rows and their `lags` in that order."""

    def __init__(self, noise: _Serial, n: int, keep: Keep) -> None:
        super().__init__(noise, n, keep)
        self.order, self.lags = noise._steps(n, keep)
        self.sources = slice(None) if self.order is None else self.order

    def groups(self) -> Indices:
        return self.noise._series(self.n)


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

    _row_fields: ClassVar[RowFields] = {"groups": "labels", "times": "quantity"}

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

    def _quantities(self, name: str, variate: Variate) -> Array:
        return _as_times(variate, f"The times {name!r}")

    @property
    def _counts_rows(self) -> bool:
        return self.times is None

    def _steps(self, n: int, keep: Keep) -> tuple[Indices | None, Any]:
        if self.times is None:
            return super()._steps(n, keep)
        times = per_row(self.times)[keep]
        groups = self._series(n)[keep]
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

    def _first_correlation(self) -> float:
        return self.rho

    def _bind(self, n: int, keep: Keep) -> _BoundAR1:
        return _BoundAR1(self, n, keep)

    def _learns(self) -> list[Name]:
        return [_RHO]

    def _numbers(self, learnt: Values) -> tuple[float, float | None, float | None]:
        """ρ, the range and the step: all as they were learnt, or else all the noise's own."""
        if _RHO not in learnt:
            return self.rho, self._range, self._step
        if _RANGE in learnt:
            return learnt[_RHO], learnt[_RANGE], learnt.get(_STEP)
        return scalars.number(learnt[_RHO], "rho", above=-1, below=1), None, None

    def _with(self, learnt: Values) -> Noise:
        rho, reach, step = self._numbers(learnt)
        return replaced(self, rho=rho, _range=reach, _step=step)

    def _stated(self) -> dict[Name, float]:
        values = {_RHO: self.rho, _RANGE: self._range, _STEP: self._step}
        return {name: value for name, value in values.items() if value is not None}

    def _remarks(self) -> list[str]:
        if self._range is None:
            return []
        remark = "rho is for one unit of time, or a day. At the range, the correlation is 0.37."
        if self._step is None:
            return [remark]
        return [f"{remark} A negative one changes its sign in every {self._step:.4g} units."]


def _rate(rho: float, reach: float | None) -> float:
    """−log|ρ|, from the range if there is one."""
    with np.errstate(divide="ignore"):
        return float(-np.log(abs(rho)) if reach is None else 1 / np.float64(reach))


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


class _BoundAR1(BoundSerial[AR1]):
    """A row `lag` after the last has the innovation (εᵢ − aεᵢ₋₁)/√(1 − a²), with a = ρ^lag.

    With times, the free parameter is the u of a `GapScale`, with ρ's sign. So neither the search
    nor the default prior depends on their unit. A prior of the user's is for ρ itself.
    """

    is_batched = True

    def covariance(self, learnt: Values) -> Covariance:
        rho, reach, step = self.noise._numbers(learnt)
        lags = self.lags
        if self.noise.times is None and reach is None:
            links = rho * lags if isinstance(self.keep, slice) else (lags > 0) * rho**lags
            return Chain(self.order, links, (1 - links) * (1 + links))
        negative = math.copysign(1, rho) < 0 and (rho != 0 or reach is not None)
        if negative and step is None and (broken := np.flatnonzero(lags % 1)).size:
            template = (
                "rho is negative, or may be, so the gaps in time must be whole numbers; that "
                "before %s is not. To rule out a negative rho, integrate with a prior on (0, 1)."
            )
            place = broken[0] if self.order is None else self.order[broken[0]]
            raise RowError.of(template, self.keep, int(place))
        steps = self._grid_lags(step) if negative and step is not None else lags
        links, shocks = _links(lags, np.array(_rate(rho, reach)), negative & _is_odd(steps))
        return Chain(self.order, links, shocks)

    def _times(self) -> Array:
        assert self.noise.times is not None
        return per_row(self.noise.times)[self.keep]

    def _grid_lags(self, step: float) -> Array:
        """The steps from each ordered row's predecessor, with each at its nearest point of a grid.

        A series' grid passes through its first row in the table. So a row's point, and with it the
        sign of its correlations, is the same whichever new rows follow.
        """
        times = self._times()
        groups = self.groups()[self.keep]
        _, firsts, series = np.unique(groups, return_index=True, return_inverse=True)
        points = np.floor((times - times[firsts][series]) / step + _PAST_HALF)
        return np.asarray(np.diff(points[self.sources], prepend=0))

    def _grid_step(self) -> float | None:
        """The step of the grid that the times lie on, or None if they lie on no grid."""
        if self.noise.times is None or not self.lags.any():
            return 1.0
        follows = self.lags > 0
        if (step := common_step(self._times(), self.lags[follows])) is None:
            return None
        has_drifted = (self._grid_lags(step) != np.rint(self.lags / step))[follows].any()
        return None if has_drifted else step

    def learnable(self, task: Task) -> list[Parameter]:
        """The one parameter, whose sign can be learnt only from times on a grid."""
        noise = self.noise
        lags = self.lags
        self.distinct, self.which, self.counts = np.unique(
            lags, return_inverse=True, return_counts=True
        )
        step = self._grid_step()
        self.is_odd = _is_odd(self.distinct / (step or 1.0))
        is_in_whole_units = step == 1 and not (self.distinct % 1).any()
        self.step = None if is_in_whole_units else step  # as `AR1._step` has it
        if step is None:  # no correlation is then an end of the range
            rho = uniform(_RHO, abs(noise.rho), Range(0, 1))._replace(natural_ends=("lower",))
        else:
            rho = uniform(_RHO, noise.rho, Range(-1, 1))

        gaps = lags[lags > 0] if noise.times is not None and lags.any() else np.ones(1)
        scale = GapScale(float(gaps.min()), float(gaps.max()))
        starts = np.array(rho.starts)
        if scale.longest > scale.shortest:
            starts = np.array([u for u in _UNEVEN_STARTS if u > rho.range.low])
        if _RHO in task.given:
            self.scale = GapScale(1.0, 1.0)  # u is ρ
            self.has_range = self.step is not None
            starts = np.copysign(np.exp(-scale.rates(np.abs(starts))), starts)
        else:
            self.scale = scale
            self.has_range = self.step is not None or not _is_stepwise(gaps)
            u = scale.at_rate(_rate(noise.rho, noise._range))
            rho = rho._replace(value=math.copysign(u, rho.value))
        return [rho._replace(starts=tuple(starts.tolist()), null=0.0)]

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        rates = self.scale.rates(np.abs(settings))
        links, shocks = _links(self.distinct, rates, (settings < 0) & self.is_odd)
        ordered = columns[..., self.sources]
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
        reported = {_RHO: (np.copysign(np.exp(-rates), u), self.parameters[0].range)}
        if self.has_range:
            reported[_RANGE] = 1 / rates, Range()
        if self.step is not None:
            reported[_STEP] = np.full(len(u), self.step), Range()
        return reported
