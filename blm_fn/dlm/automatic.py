"""`auto`: one model of a level, a damped slope and seasons, with priors that can switch each off.

Every variance is a multiple of the unit 1 + W_level, the variance of the noise and of the level's
step together. So a pure random walk is in reach, and the evidences of all settings compare fairly.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from blm_fn._record import Array, Data, replaced
from blm_fn.conjugate import Average, Joined, NormalGammaPrior, Weighted, state_of
from blm_fn.dlm import builders, placeholders, schedule
from blm_fn.dlm.filtering import Run
from blm_fn.dlm.model import Model, blocks_of, model_of, parts_of, system_of
from blm_fn.dlm.runs import Runs, runs_of
from blm_fn.dlm.schedule import Series
from blm_fn.dlm.unknowns import Place
from blm_fn.engine import State
from blm_fn.errors import InputError, guarded, out_of_range
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.learning.effort import Effort
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.sampling import FIRST_ROUND
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import LinePrior, Name, Parameter, Range, log_normal

_MOST_PERIODS = 4
_ALL_HARMONICS_UP_TO, _HARMONICS = 24, 10

_SHARE = LinePrior(Range(0, 1), 1.0, 3.0)
_SLOPE_DRIFT, _SLOPE_SIZE = LinePrior(Range(0, 0.2), -3.0, 2.5), log_normal(0.3, 2.5)
_SEASON_DRIFT, _SEASON_SIZE = log_normal(1e-3, 2.5), log_normal(0.2, 2.5)
_EFFECT_SIZE = log_normal(1.0, 4.0)
"""The priors: of the level's share of the unit, and of variances in that unit."""

_SWING_MEMORY, _SWING_DRIFT = LinePrior(Range(0, 1), 1.5, 1.5), log_normal(1.0, 3.0)
"""With steps as fine as hours, the seasons leave swings that soon die away. An AR(1) takes them,
or else the level and slope would, and would carry them into every forecast."""

_DAMPINGS = 0.9, 0.99
"""The least for a step, and the most for the longest period."""

_LOG_DAMPING = 7.0
"""Exponential growth does not last. On the log scale, each longest period damps the slope by this
many steps' worth more."""

_FLAT_SD, _FAINT = 1e5, 1e-8
"""The level's prior sd, in units of the noise; and the rows' worth of λ's prior."""

_HOPELESS, _NEGLIGIBLE = 15.0, 1e-4
"""A scale this far behind in log evidence is dropped, and so are members with this total weight."""

_BEST_SETTINGS = 8
"""The number of a round's best settings at which the scales (y and log y) are compared."""

_EFFORT = Effort(
    climbs=1,
    contained=0,
    scans=False,
    most_points=2048,
    most_members=64,
    tolerance=0.15,
)
"""A forecast needs the parameters only roughly."""

_TRIAL_SETTINGS = 128
"""The draws from the priors whose likeliest stands for a scale, in the check for placeholders."""

_LONG = 200
"""From this many steps, or with several seasons, the posterior is far sharper than the prior. Its
peak is then sought before it is sampled."""


def _is_long(value: Any) -> bool:
    """Whether an argument is more like data than a list of periods."""
    return math.prod(getattr(value, "shape", ())) > 4 * _MOST_PERIODS


def _read_periods(periods: Any) -> list[float]:
    if isinstance(periods, str) or tables.columns_of(periods) or _is_long(periods):
        wanted = "the number of steps in a season, such as 12, or a few (give regressors as X=)"
        raise scalars.wrong_type(periods, "periods", wanted)
    given = arrays.array(() if periods is None else periods, "periods", 0, 1)
    listed = sorted(
        {scalars.number(p, "A period", at_least=1) for p in given.ravel().tolist()} - {1}
    )
    scalars.count(len(listed), "The number of periods", at_most=_MOST_PERIODS)
    return listed


def _seasons(periods: list[float]) -> dict[str, Model]:
    """A season for each period, with its first harmonics except those that a shorter one has."""
    seasons = {}
    taken = list[float]()
    for period in periods:
        most = int(scalars.number(period, "A period other than 1", at_least=2) // 2)
        wanted = range(1, 1 + (most if period <= _ALL_HARMONICS_UP_TO else _HARMONICS))
        if harmonics := [j for j in wanted if not any(math.isclose(j / period, f) for f in taken)]:
            seasons[f"season{period:g}"] = builders.seasonal(period, harmonics, W=1)
            taken += [j / period for j in harmonics]
    return seasons


def _regression(X: Data, n: int) -> list[Model]:
    """The regression on X, if any. Regressors are centred, so that the level is that of y."""
    if X is None:
        return []
    values, names, _ = tables.read_design(X, None, None, vector_is_row=n == 1)
    (part,) = parts_of(builders.regression(names or values.shape[1]))
    complete = values[np.isfinite(values).all(axis=1)]
    return [model_of(part._replace(F=-complete.sum(axis=0) / max(len(complete), 1)))]


def _require_positive(y: Array) -> None:
    if (y <= 0).any():
        row = int(np.argmax(y <= 0))
        raise InputError(
            f"{arrays.place('y', (row,))} is {y[row]:g}, but must be positive for log=True. "
            "Use log=False, or replace it with NaN if it stands for a gap."
        )


def _start(series: Series, sds: Array, *, logged: bool) -> State:
    seen = series.y[~np.isnan(series.y)]
    size_if_constant = 1.0 if logged else abs(seen[0]) or 1.0
    size = float(np.hypot.reduce(np.diff(seen)) / math.sqrt(len(seen))) or size_if_constant
    if _FAINT * size**2 == 0:
        raise out_of_range("The variance of y", "underflow")
    mean = np.eye(1, len(sds))[0] * seen[0]
    names = series.plan.models[0].names
    return state_of(NormalGammaPrior(mean, sds**-2, _FAINT, _FAINT * size**2, names=names))


def _unit_sds(series: Series) -> Array:
    """The states' prior sds when every size is 1."""
    model = series.plan.models[0]
    X = series.plan.X[~np.isnan(series.y)]
    sds = np.ones(len(model.names))
    spreads = X.std(axis=0)
    if (constant := np.ptp(X, axis=0) == 0).any():
        name = model.names[system_of(model).regressors[np.argmax(constant)]]
        raise InputError(f"X's column {name!r} is constant, as the level already is. Leave it out.")
    for block, part in zip(blocks_of(model).values(), parts_of(model), strict=True):
        if part.kind == "seasonal":
            shape = part.F.cumsum() ** -0.5  # the j-th harmonic's variance goes as 1/j
            sds[block] = shape / math.sqrt(shape**2 @ part.F)
    sds[system_of(model).regressors] = 1 / spreads
    sds[0] = _FLAT_SD
    return sds


def _parameter(name: str, prior: LinePrior) -> Parameter:
    low, *starts, high = prior.values(np.array([-8, -1.5, 0, 1.5, 8])).tolist()
    return Parameter(
        Name(name), frozenset(), starts[1], (low, high), tuple(starts), prior, prior.range
    )


class _Shape(NamedTuple):
    """What a model has beside its level and slope."""

    harmonics: dict[str, float]  # the number in each season, by its name
    swings: bool
    regressors: bool

    def priors(self, longest: float) -> dict[str, LinePrior]:
        """Each parameter's prior, by name: the model's own, then the sizes of its first states."""
        dampings = Range(_DAMPINGS[0], _DAMPINGS[1] ** (1 / longest))
        damping = LinePrior(dampings, 0.0, 1.5, logistic=True)
        priors = {"level share": _SHARE, "damping": damping, "slope drift": _SLOPE_DRIFT}
        priors |= {f"{name} drift": _SEASON_DRIFT for name in self.harmonics}
        if self.swings:
            priors |= {"swing memory": _SWING_MEMORY, "swing drift": _SWING_DRIFT}
        priors["slope size"] = _SLOPE_SIZE
        priors |= {f"{name} size": _SEASON_SIZE for name in self.harmonics}
        if self.regressors:
            priors["regression size"] = _EFFECT_SIZE
        return priors

    def places(self) -> dict[str, Place]:
        """Where the model's own parameters go. Its components are the trend, seasons and swings."""
        places = {
            "level share": Place("W", component=0, state=0),
            "damping": Place("damping", component=0),
            "slope drift": Place("W", component=0, state=1),
        }
        for component, name in enumerate(self.harmonics, start=1):
            places[f"{name} drift"] = Place("W", component)
        if self.swings:
            component = 1 + len(self.harmonics)
            places["swing memory"] = Place("damping", component)
            places["swing drift"] = Place("W", component, state=0)
        return places

    def sizes(self, named: dict[str, Array]) -> list[Array]:
        """The first variances of the level, the slope and each later component."""
        sizes = [np.ones(len(named["slope size"])), named["slope size"]]
        sizes += [named[f"{name} size"] for name in self.harmonics]
        if self.swings:  # they start with their stationary variance
            sizes.append(named["swing drift"] / np.maximum(1 - named["swing memory"] ** 2, 1e-6))
        if self.regressors:
            sizes.append(named["regression size"])
        return sizes


class _Auto(Surface):
    """The evidence is the mean of those on y and on log y, where both are in play."""

    def __init__(
        self, series: Series, seasons: Collection[str], longest: float, log: bool | None
    ) -> None:
        _, *later = parts_of(series.plan.models[0])
        harmonics = (part.F.sum() for part in later if part.kind == "seasonal")
        self.shape = _Shape(
            harmonics=dict(zip(seasons, harmonics, strict=True)),
            swings=any(part.kind == "autoregressive" for part in later),
            regressors=series.plan.X.shape[1] > 0,
        )
        super().__init__([_parameter(*each) for each in self.shape.priors(longest).items()])
        self.places = self.shape.places()
        self.counts = [1, 1, *(len(part.F) for part in later)]  # of the states that share a size
        self.log_power = 1 + _LOG_DAMPING / longest
        sds = _unit_sds(series)
        self.scales = [self._scale(series, sds, logged=bool(log))]
        if log is None and 0 < np.nanmin(series.y) < np.nanmax(series.y):
            on_logs = self._scale(series, sds, logged=True)
            if not self._has_placeholders(self.scales[0], on_logs, longest):
                self.scales.append(on_logs)
        self.log_odds = math.log(len(self.scales))
        self.effort = _EFFORT.but(finds_peaks=len(series.y) >= _LONG or len(seasons) > 1)

    def _scale(self, series: Series, sds: Array, *, logged: bool) -> Runs:
        """The runs on y or on log y, with no members yet."""
        if logged:
            series = series._replace(y=np.log(series.y))
        state = _start(series, sds, logged=logged)
        return replaced(runs_of(series, state, 1.0, tuple(self.places.values())), logged=logged)

    def _has_placeholders(self, on_y: Runs, on_logs: Runs, longest: float) -> bool:
        """Whether y has tiny values that rule out logs, as zeros would."""
        floor = placeholders.floor_of(on_y.y, longest)
        if np.nanmin(on_y.y) >= floor:
            return False
        rng = np.random.default_rng(0)  # a fixed design: the result is a function of the data
        draws = [
            each.prior.values(rng.standard_normal(_TRIAL_SETTINGS)) for each in self.parameters
        ]
        settings = np.column_stack(draws)
        return placeholders.favour_logs_falsely(
            self.runs(on_y, settings), self.runs(on_logs, settings), floor
        )

    def runs(self, scale: Runs, settings: Array) -> Runs:
        """Each variance goes from the unit, 1 + W_level, to the noise's own."""
        named = {str(each.name): row for each, row in zip(self.parameters, settings.T, strict=True)}
        named["level share"] = np.clip(named["level share"], 1e-9, 1 - 1e-6)
        if scale.logged:
            named["damping"] = named["damping"] ** self.log_power
        for name, count in self.shape.harmonics.items():
            named[f"{name} drift"] = named[f"{name} drift"] / count
        units = 1 / (1 - named["level share"])
        values = [
            named[name] * (units if at.kind == "W" else 1) for name, at in self.places.items()
        ]
        sizes = np.column_stack(self.shape.sizes(named)) * units[:, None]
        stretches = np.sqrt(np.repeat(sizes, self.counts, axis=1))
        return replaced(scale, values=np.column_stack(values), stretches=stretches, units=units)

    def by_scale(self, settings: Array) -> Array:
        logs = np.array([self.runs(scale, settings).ends.evidences for scale in self.scales])
        return np.where(np.isfinite(logs), logs, -np.inf) - self.log_odds

    def evidences(self, settings: Array) -> Array:
        """After each whole round, a scale that is hopeless is dropped. Its prior odds stay."""
        logs = self.by_scale(settings)
        total = np.logaddexp.reduce(logs, axis=0)
        if len(settings) >= FIRST_ROUND:
            best = np.argsort(-total)[:_BEST_SETTINGS]
            leads = (logs[:, best] - total[best]).max(axis=1)
            pairs = zip(self.scales, leads, strict=True)
            self.scales = [scale for scale, lead in pairs if not lead < -_HOPELESS]
        return np.asarray(total)

    def evidence(self, values: Array) -> float:
        self.runs(self.scales[0], values[None])[0]  # it raises, if anything is wrong
        return float(self.evidences(values[None])[0])

    def members(self, settings: Array) -> Joined[Run]:
        return Joined(tuple(self.runs(scale, settings) for scale in self.scales))


def _split_by_scale(weighted: Weighted[Run]) -> Weighted[Run]:
    """Share each setting's weight between its runs on the two scales, by their evidences."""
    parts = cast(list[Runs], weighted.members.parts)
    logs = np.nan_to_num([part.ends.evidences for part in parts], nan=-np.inf, neginf=-np.inf)
    weights = weighted.weights * special.softmax(logs, axis=0)  # (scales, settings)
    ranked = np.sort(weights.ravel())
    kept = weights >= ranked[np.searchsorted(ranked.cumsum(), _NEGLIGIBLE)]
    taken = (part.taken(row) for part, row in zip(parts, kept, strict=True) if row.any())
    _, settings = np.nonzero(kept)
    return replaced(
        weighted,
        weights=weights[kept] / weights[kept].sum(),
        members=Joined(tuple(taken)),
        learnt=weighted.learnt._replace(settings=weighted.learnt.settings[settings]),
    )


@guarded
def auto(
    y: Data,
    periods: float | Sequence[float] = (),
    X: Data = None,
    *,
    log: bool | None = None,
    progress: bool = False,
    missing: Missing = "raise",
) -> Average[Run]:
    """A forecasting model chosen by the evidence: an `Average` of runs, for `predictive`.

    It has a level, a damped slope, a drifting season for each of `periods`, and fixed coefficients
    on `X`. How much each drifts, and whether it is there at all, are integrated out. So is the
    choice between y and log y, if y is positive and no tiny values stand in for zeros; `log=True`
    or `False` settles it. The evidence is that of y in every case. NaN in `y` is a gap.

    A period of up to 24 has all its harmonics, and a longer one the first 10, less any that a
    shorter period has. Each variance is a multiple of that of the noise and the level's step
    together. The priors are wide enough to switch each part off:

        level share       The level's part of that unit; near 1, a random walk.
                          Logit-normal about 0.73, sd 3.
        damping           What a step keeps of the slope. From 0.9 up to the value that keeps
                          0.99 over the longest period.
        slope drift       The variance of its step. Logit-normal on 0 to 0.2, about 0.01.
        season12 drift    That of the season's step. Log-normal about 0.001, sd 2.5.
        slope size,       Their variances at the start; a harmonic's goes as 1/j.
        season12 size     Log-normal about 0.3 and 0.2, sd 2.5.
        swing memory,     With several periods, all 24 or more: an AR(1) for what the harmonics
        swing drift       miss. Logit-normal about 0.82, sd 1.5; log-normal about 1, sd 3.
        regression size   The variance of a regressor's effect per sd. Log-normal about 1, sd 4.

    On logs the slope is damped by 7 more steps' worth in each longest period, since exponential
    growth does not last. A forecast needs the parameters only roughly, so the quadrature stops at
    an `.error` of 0.15, with about 64 members.

    >>> from blm_fn import dlm
    >>> y = 20 + np.resize([3, 0, -1, -2], 40) + np.sin(np.arange(40) ** 2) / 4
    >>> dlm.predictive(auto(y, 4), 4).ppf(0.5).round().tolist()
    [23.0, 20.0, 19.0, 18.0]
    """
    log = None if log is None else scalars.flag(log, "log")
    cycles = _read_periods(periods)
    seasons = _seasons(cycles)
    n = len(tables.read_response(y).values)
    longest = max(cycles, default=1.0)
    fine_steps = len(cycles) > 1 and cycles[0] >= _ALL_HARMONICS_UP_TO
    swings = [builders.autoregressive(0.5, W=1)] * fine_steps
    parts = builders.trend(damping=0.9, W=1), *seasons.values(), *swings, *_regression(X, n)
    series = schedule.read_series(functools.reduce(operator.add, parts), y, X, missing)
    if (count := np.count_nonzero(~np.isnan(series.y))) < 3:
        raise InputError(f"auto needs at least 3 observations in y; got {count}.")
    if log:
        _require_positive(series.y)
    weighted = integrated(_Auto(series, seasons, longest, log), None, progress)
    return Average(_split_by_scale(weighted))
