"""Looking back over a run: smoothed states, draws of their path, and each component's share."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Record, record
from blm_fn.conjugate.parameters import Sample
from blm_fn.conjugate.state import solve
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.dlm import loops
from blm_fn.dlm.filtering import Moments, Run, Segment, checked_run, run_segment
from blm_fn.errors import guarded
from blm_fn.inputs import scalars
from blm_fn.linalg.triangular import recur, row_squares


@record
class Smoothed(Record):
    """The result of `smooth`: `states` (n, p) is θₜ given the whole series."""

    states: StudentT
    _run: Run

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._run.names

    def _shown(self) -> dict[str, object]:
        return self._run._shown()


class _Reversal(NamedTuple):
    """θₜ | θₜ₊₁ ~ N(filtered + (θₜ₊₁ − predicted)·gain, residual′residual/λ), over a segment."""

    gains: Array
    residuals: Array
    which: Indices
    filtered: Array
    predicted: Array


def _filtered(run: Run) -> Iterator[tuple[slice, Segment]]:
    """The filter's segments, recomputed from their checkpoints, last first."""
    plan = run._schedule
    for steps, before in reversed(list(zip(plan.segments(), run._checkpoints, strict=True))):
        yield (
            steps,
            run_segment(plan.systems(steps), plan.loadings(steps), run._y[steps], before)[0],
        )


def _reversals(run: Run) -> Iterator[tuple[slice, _Reversal]]:
    n = len(run._y)
    for steps, (means, roots, index) in _filtered(run):
        # The last step has no successor: it borrows a system here, and a zero gain below.
        ahead = np.minimum(np.arange(steps.start, steps.stop) + 1, n - 1)
        G, drift, inflation, following = run._schedule.systems(ahead)
        fresh = (np.diff(index, prepend=-1) != 0) | (np.diff(following, prepend=-1) != 0)
        fresh[-1] = True
        distinct = roots[index[fresh]]
        if len(G) == 1 and inflation.size and inflation.all():
            # One discount for all the states has a closed form, exact however vague they are.
            odds = inflation[0, 0, 0] ** 2
            gains = np.tile(np.linalg.inv(G[0]).T / (1 + odds), (len(distinct), 1, 1))
            residuals = distinct * math.sqrt(odds / (1 + odds))
        else:
            reverse = loops.fastest().reverse
            gains, residuals = reverse(G, drift, inflation, following[fresh], distinct)
        if steps.stop == n:
            gains[-1], residuals[-1] = 0.0, distinct[-1]
        if len(G) == 1:
            predicted = np.einsum("tj,ij->ti", means, G[0], optimize=len(G[0]) > 4, order="C")
        else:
            predicted = np.einsum("tj,tij->ti", means, G[following])
        yield steps, _Reversal(gains, residuals, np.cumsum(fresh) - 1, means, predicted)


def _smoothed(run: Run) -> Iterator[tuple[slice, Segment]]:
    p = len(run.names)
    after = Moments(np.zeros(p), np.zeros((p, p)))
    for steps, reversal in _reversals(run):
        segment = Segment(*loops.fastest().backward(*reversal, *after))
        after = segment.at(0)
        yield steps, segment


def _noise_law(run: Run, *, looking_back: bool) -> tuple[Array, Array | float]:
    """Each step's √(β/α) and df. Looking back, they are West and Harrison's retrospective ones."""
    n, path = len(run._y), run._noise
    if path is None or n == 0 or (looking_back and path.discount == 1):
        unit, df = solve(run.posterior._state).noise_law()
        return np.full(n, unit), df
    estimates = np.column_stack([path.alpha / path.beta, 2 * path.alpha])
    if looking_back:
        estimates[:-1] *= 1 - path.discount
        estimates = recur(np.full(n, path.discount), estimates[::-1])[::-1]
    return 1 / np.sqrt(estimates[:, 0]), estimates[:, 1]


@guarded
def smooth(run: Run) -> Smoothed:
    """The law of each θₜ given the whole series, by the square-root backward recursion.

    It is exact unless the run had a `variance_discount`; then the means are exact, and the
    scales and df are West and Harrison's retrospective approximation.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = dlm.filter(dlm.level(), blm.NormalPrior(0, 1, 1), [2, 4])
    >>> smooth(run).states.loc[:, 0].round(12).tolist()
    [2.0, 2.0]
    """
    shape = checked_run(run).states.loc.shape
    means, spreads = np.empty(shape), np.empty(shape)
    for steps, segment in _smoothed(run):
        means[steps] = segment.means
        np.take(segment.spreads(), segment.which, axis=0, out=spreads[steps], mode="clip")
    units, df = _noise_law(run, looking_back=True)
    spreads *= units[:, None]
    df = df if isinstance(df, float) else df[:, None]
    return Smoothed(student(means, spreads, df, (run._labels, run.names)), run)


@guarded
def components(run: Run | Smoothed) -> dict[str, StudentT]:
    """Each component's contribution to the series, (n,), filtered or smoothed as `run` is.

    >>> from blm_fn import dlm
    >>> model, y = dlm.level() + dlm.seasonal(2), [1.0, 3.1, 0.9, 3.0]
    >>> list(components(dlm.smooth(dlm.filter(model, dlm.vague_prior(model, y), y))))
    ['level', 'seasonal']
    """
    looking_back = isinstance(run, Smoothed)
    source = run._run if isinstance(run, Smoothed) else checked_run(run)
    blocks = source._schedule.models[0]._blocks()
    locs, spreads = np.empty((2, len(blocks), len(source._y)))
    for steps, (means, roots, index) in (_smoothed if looking_back else _filtered)(source):
        F = source._schedule.loadings(steps)
        for i, block in enumerate(blocks.values()):
            locs[i, steps] = (means[:, block] * F[:, block]).sum(axis=1)
            rows = (roots[:, :, block][index] * F[:, None, block]).sum(axis=2)
            spreads[i, steps] = np.sqrt(row_squares(rows))
    units, df = _noise_law(source, looking_back=looking_back)
    plan, laws = source._schedule, {}
    for i, (name, part) in enumerate(zip(blocks, plan.models[0]._components, strict=True)):
        law = student(locs[i], units * spreads[i], df, (source._labels,))
        laws[name] = with_gaps(law, plan.unknown) if part.kind == "regression" else law
    return laws


def _draw_noise(run: Run, size: int, rng: np.random.Generator) -> Array:
    """λₜ = δλₜ₊₁ + Gamma((1 − δ)αₜ, βₜ), back from the last step; constant when δ = 1."""
    n, path = len(run._y), run._noise
    if path is None:
        return np.full((size, n), run.posterior._state.ledger.noise_precision or math.nan)
    shapes = np.r_[(1 - path.discount) * path.alpha[:-1], path.alpha[-1:]]
    shocks = rng.standard_gamma(shapes[:, None], (n, size)) / path.beta[:, None]
    return np.maximum(recur(np.full(n, path.discount), shocks[::-1])[::-1].T, 1e-300)


@guarded
def sample(run: Run, size: int, *, rng: np.random.Generator | int) -> Sample:
    """Joint draws of the whole path: `.coefficients` (size, n, p), `.noise_precision` (size, n).

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = dlm.filter(dlm.level(W=1), blm.NormalPrior(0, 1, 1), [2, 4, 3])
    >>> sample(run, 5, rng=0).coefficients.shape
    (5, 3, 1)
    """
    (n, p), source = checked_run(run).states.loc.shape, scalars.generator(rng)
    size = scalars.count(size, "size")
    scalars.afford(size * max(n, 1) * (p + 1), "size", "Draw in batches.")
    precisions, paths, theta = _draw_noise(run, size, source), np.empty((size, n, p)), np.zeros(p)
    for steps, (gains, residuals, which, filtered, predicted) in _reversals(run):
        for t in reversed(range(len(which))):
            shocks = source.standard_normal((size, p)) @ residuals[which[t]]
            shocks /= np.sqrt(precisions[:, steps.start + t, None])
            theta = filtered[t] + (theta - predicted[t]) @ gains[which[t]] + shocks
            paths[:, steps.start + t] = theta
    return Sample(paths, precisions)
