"""Looking back over a run: smoothed states, draws of their path, and each component's share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Generic, TypeVar, overload

import numpy as np

from blm_fn._record import Array, Record, record, replaced
from blm_fn.conjugate import (
    Average,
    Sample,
    averaged,
    is_average,
    require_alike,
    state_of,
    weighted_of,
)
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.pointwise import Indexable
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.dlm import guards, logs, loops
from blm_fn.dlm.filtering import (
    DYNAMIC,
    Pass,
    Run,
    Segment,
    StateMoments,
    checked_run,
    run_segment,
    sweep,
    trace_of,
)
from blm_fn.dlm.model import blocks_of, parts_of, system_of
from blm_fn.engine import solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.linalg.triangular import recur, row_squares

_TRUSTED_STRAIN = 1e7
"""Rounding that is magnified by less than this leaves 8 digits."""

_NUDGE, _AGREEMENT = 1e-12, 1e-7
"""The relative change of the prior's sds in a second run, and how near the two must end."""

_Law = TypeVar("_Law", bound=Indexable, covariant=True)


@record
class Smoothed(Record, Generic[_Law]):
    """The result of `smooth`: `states` (n, p) is θₜ given the whole series."""

    states: _Law
    _run: Run | Average[Run]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._run.names or ()

    def _shown(self) -> dict[str, object]:
        return {"steps": len(self.states), "names": self.names}


def _passes(run: Run, *, linked: bool) -> Iterator[tuple[slice, Pass]]:
    """The filter's segments, recomputed from their checkpoints, last first."""
    plan = trace_of(run).plan
    for start, stop, before in reversed(trace_of(run).checkpoints):
        steps = slice(start, stop)
        F = plan.loadings(steps)
        y = trace_of(run).y[steps]
        yield steps, run_segment(plan.systems(steps), F, y, before, linked=linked)


def _errors(y: Array, filtered: Pass) -> Array:
    """The forecast errors over their scale-free sds, and 0 where y is missing."""
    return np.where(np.isnan(y), 0.0, (y - filtered.forecasts) / filtered.sds)


def _filtered(run: Run) -> Iterator[tuple[slice, Segment]]:
    return ((steps, filtered.states) for steps, filtered in _passes(run, linked=False))


def _smoothed(run: Run, *, rooted: bool = True) -> Iterator[tuple[slice, Segment]]:
    shift = np.zeros(len(run.names))
    root = np.eye(len(run.names))
    for steps, filtered in _passes(run, linked=True):
        means, factors, _, which = filtered.states
        errors = _errors(trace_of(run).y[steps], filtered)
        *segment, shift, root = loops.fastest().backward(
            means, factors, filtered.links, which, errors, shift, root, rooted
        )
        yield steps, Segment(*segment)


def _noise_law(run: Run, *, looking_back: bool) -> tuple[Array, Array | float]:
    """Each step's √(β/α) and df. Looking back, they are West and Harrison's retrospective ones."""
    n = len(trace_of(run).y)
    path = trace_of(run).noise
    if path is None or n == 0 or (looking_back and path.discount == 1):
        unit, df = solve(state_of(run.posterior)).noise_law()
        return np.full(n, unit), df
    estimates = np.column_stack([path.alpha / path.beta, 2 * path.alpha])
    if looking_back:
        estimates[:-1] *= 1 - path.discount
        estimates = recur(np.full(n, path.discount), estimates[::-1])[::-1]
    return 1 / np.sqrt(estimates[:, 0]), estimates[:, 1]


def _moments(run: Run) -> tuple[Array, Array]:
    """The smoothed means and scale-free sds."""
    means, spreads = np.empty((2, *run.states.loc.shape))
    for steps, segment in _smoothed(run, rooted=False):
        means[steps] = segment.means
        np.take(segment.spreads(), segment.which, axis=0, out=spreads[steps], mode="clip")
    return means, spreads


def _is_strained(run: Run, spreads: Array) -> bool:
    """Whether the filter, or the fall from its sds to the smoothed ones, may have cost digits."""
    blocked = any(not system_of(model).inflation.all() for model in trace_of(run).plan.models)
    limit = math.sqrt(_TRUSTED_STRAIN) if blocked else _TRUSTED_STRAIN  # those act on squares
    if trace_of(run).strain > limit:
        return True
    units = _noise_law(run, looking_back=False)[0]
    filtered = run.states.scale
    if filtered.max() < limit * units.min() * spreads.min():
        return False
    return bool((filtered > limit * units[:, None] * spreads).any())


def _accurate_moments(run: Run) -> tuple[Array, Array]:
    """`_moments`, or an error. A strained run is redone with other roundings, and must agree."""
    means, spreads = _moments(run)
    if len(means) == 0 or not _is_strained(run, spreads):
        return means, spreads
    mean, root = trace_of(run).checkpoints[0].before
    nudged = root * (1 + _NUDGE * np.cos(np.arange(1, len(root) + 1)))[:, None]
    checkpoints = sweep(trace_of(run).plan, trace_of(run).y, StateMoments(mean, nudged)).checkpoints
    other_means, other_spreads = _moments(
        replaced(run, _trace=replaced(trace_of(run), checkpoints=checkpoints))
    )
    sizes = np.abs(means) + spreads * _noise_law(run, looking_back=True)[0][:, None]
    agree = np.abs(other_means - means) <= _AGREEMENT * sizes
    if not (agree & (np.abs(other_spreads - spreads) <= _AGREEMENT * spreads)).all():
        raise guards.lost_digits(trace_of(run).plan.models[0])
    return means, spreads


@overload
def smooth(run: Run) -> Smoothed[StudentT]: ...
@overload
def smooth(run: Average[Run]) -> Smoothed[Mixture]: ...
@guarded
def smooth(run: Run | Average[Run]) -> Smoothed[Indexable]:
    """The law of each θₜ given the whole series, by the square-root backward recursion.

    It is exact unless the run had a `variance_discount`; then the means are exact, and the
    scales and df are West and Harrison's retrospective approximation. Where fewer than 6 digits
    would be right, it raises `NumericalError`.

    There, E[λₜ] and the df each follow xₜ ← (1 − δ)·xₜ + δ·xₜ₊₁ backwards, while `sample` draws λₜ
    from the Beta-Gamma model. `smooth` scales all of a state's uncertainty by the noise at that
    step, and `sample` gives each later step's share its own noise. So their sds can differ by as
    much as the noise's changes within a state's memory. They agree at the last step, and wherever
    the noise is steady.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = dlm.filter(dlm.level(), blm.NormalPrior(0, 1, 1), [2, 4])
    >>> smooth(run).states.loc[:, 0].round(12).tolist()
    [2.0, 2.0]
    """
    if is_average(run, DYNAMIC):
        require_alike(run)
        return Smoothed(averaged(run, lambda member: smooth(member).states), run)
    run = checked_run(run)
    if (inner := logs.on_log_scale(run)) is not None:
        return Smoothed(logs.states_of(smooth(inner).states), run)
    means, spreads = _accurate_moments(run)
    units, df = _noise_law(run, looking_back=True)
    spreads *= units[:, None]
    df = df if isinstance(df, float) else df[:, None]
    return Smoothed(student(means, spreads, df, (trace_of(run).labels, run.names)), run)


def source_of(run: Run | Smoothed[Any] | Average[Run]) -> Run | Average[Run]:
    """The run or average that was smoothed, if one was."""
    return run._run if isinstance(run, Smoothed) else run


@overload
def components(run: Run | Smoothed[StudentT]) -> dict[str, StudentT]: ...
@overload
def components(run: Average[Run] | Smoothed[Mixture]) -> dict[str, Mixture]: ...
@guarded
def components(run: Run | Smoothed[Any] | Average[Run]) -> dict[str, StudentT] | dict[str, Mixture]:
    """Each component's contribution to the series, (n,), filtered or smoothed as `run` is.

    >>> from blm_fn import dlm
    >>> model, y = dlm.level() + dlm.seasonal(2), [1.0, 3.1, 0.9, 3.0]
    >>> list(components(dlm.smooth(dlm.filter(model, dlm.vague_prior(model, y), y))))
    ['level', 'seasonal']
    """
    source = source_of(run)
    looking_back = source is not run
    if not is_average(source, DYNAMIC):
        return _components(checked_run(source), looking_back)
    each = [_components(member, looking_back) for member in source.members]
    if any(laws.keys() != each[0].keys() for laws in each):
        raise InputError("The members of this average have different components. Take them singly.")
    return {name: mixture_of((laws[name] for laws in each), source.weights) for name in each[0]}


def _components(source: Run, looking_back: bool) -> dict[str, Any]:
    if (inner := logs.on_log_scale(source)) is not None:
        return logs.components_of(_components(inner, looking_back))
    blocks = blocks_of(trace_of(source).plan.models[0])
    locs, spreads = np.empty((2, len(blocks), len(trace_of(source).y)))
    for steps, (means, roots, _, index) in (_smoothed if looking_back else _filtered)(source):
        F = trace_of(source).plan.loadings(steps)
        for i, block in enumerate(blocks.values()):
            locs[i, steps] = (means[:, block] * F[:, block]).sum(axis=1)
            rows = (roots[:, :, block][index] * F[:, None, block]).sum(axis=2)
            spreads[i, steps] = np.sqrt(row_squares(rows))
    units, df = _noise_law(source, looking_back=looking_back)
    plan = trace_of(source).plan
    laws = {}
    for i, (name, part) in enumerate(zip(blocks, parts_of(plan.models[0]), strict=True)):
        law = student(locs[i], units * spreads[i], df, (trace_of(source).labels,))
        laws[name] = with_gaps(law, plan.unknown) if part.kind == "regression" else law
    return laws


def _draw_noise(run: Run, size: int, rng: np.random.Generator) -> Array:
    """λₜ = δλₜ₊₁ + Gamma((1 − δ)αₜ, βₜ), back from the last step; constant when δ = 1."""
    n = len(trace_of(run).y)
    path = trace_of(run).noise
    if path is None:
        return np.full((size, n), state_of(run.posterior).ledger.noise_precision or math.nan)
    shapes = np.r_[(1 - path.discount) * path.alpha[:-1], path.alpha[-1:]]
    shocks = rng.standard_gamma(shapes[:, None], (n, size)) / path.beta[:, None]
    return np.maximum(recur(np.full(n, path.discount), shocks[::-1])[::-1].T, 1e-300)


@guarded
def sample(run: Run | Average[Run], size: int, *, rng: np.random.Generator | int) -> Sample:
    """Joint draws of the whole path: `.coefficients` (size, n, p), `.noise_precision` (size, n).

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = dlm.filter(dlm.level(W=1), blm.NormalPrior(0, 1, 1), [2, 4, 3])
    >>> sample(run, 5, rng=0).coefficients.shape
    (5, 3, 1)
    """
    first = run.members[0] if is_average(run, DYNAMIC) else checked_run(run)
    n = len(trace_of(first).y)
    p = len(first.names)
    source = scalars.generator(rng)
    size = scalars.count(size, "size")
    scalars.afford(size * max(n, 1) * (p + 1), "size", "Draw in batches.")
    if not isinstance(run, Average):
        return _paths(run, size, source)
    require_alike(run)
    precisions = np.empty((size, n))
    paths = np.empty((size, n, p))
    for i, rows in weighted_of(run).shared_draws(size, source):
        draws = sample(run.members[i], len(rows), rng=source)
        paths[rows] = draws.coefficients
        precisions[rows] = draws.noise_precision
    return Sample(paths, precisions)


def _paths(run: Run, size: int, source: np.random.Generator) -> Sample:
    if (inner := logs.on_log_scale(run)) is not None:
        return logs.draws_of(_paths(inner, size, source))
    n, p = run.states.loc.shape
    _accurate_moments(run)  # the draws follow the same links
    precisions = _draw_noise(run, size, source)
    paths = np.empty((size, n, p))
    units = 1 / np.sqrt(precisions)
    u = source.standard_normal((size, p)) * units[:, -1:] if n else np.zeros((size, p))
    for steps, filtered in _passes(run, linked=True):
        means, factors, _, which = filtered.states
        errors = _errors(trace_of(run).y[steps], filtered)
        factors = factors[..., :p]
        links = filtered.links[..., :p]
        for t in reversed(range(len(which))):
            now = steps.start + t
            c, A, B = np.split(links[which[t]], [1, 1 + p])
            paths[:, now] = means[t] + u @ factors[which[t]]
            shocks = source.standard_normal((size, len(B))) @ B
            u = errors[t] * c + u @ A + shocks * units[:, max(now - 1, 0), None]
    return Sample(paths, precisions)
