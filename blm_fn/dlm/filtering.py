"""The filter over a whole series: the fold of `step`, with every step's laws kept."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Names, Record, record
from blm_fn.conjugate.beliefs import Belief, Posterior, posterior_of
from blm_fn.conjugate.factor import assemble
from blm_fn.conjugate.state import Solution, State, history, solve, start
from blm_fn.distributions.special import LOG_2PI, log_gamma_ratio, student_logpdf
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.dlm import loops, schedule
from blm_fn.dlm.schedule import Models, Schedule, Series, Systems
from blm_fn.errors import ImproperError, guarded, out_of_range
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular


class Moments(NamedTuple):
    """θ ~ N(mean, root′root/λ)."""

    mean: Array
    root: Array


class Segment(NamedTuple):
    """The states over some steps: step t has means[t] and roots[which[t]]."""

    means: Array
    roots: Array
    which: Indices

    def at(self, t: int) -> Moments:
        return Moments(self.means[t].copy(), self.roots[self.which[t]].copy())

    def spreads(self) -> Array:
        """The scale-free standard deviations, for each distinct factor."""
        squares: Array = np.einsum("kij,kij->kj", self.roots, self.roots)
        return np.sqrt(squares)


class NoisePath(NamedTuple):
    """λ ~ Gamma(alpha[t], beta[t]) after step t, and the discount between steps."""

    alpha: Array
    beta: Array
    discount: float


@record
class Run(Record):
    """The result of `filter`.

    `states` (n, p) is θₜ given y₁..yₜ, and `one_step` (n,) is yₜ given y₁..yₜ₋₁. `posterior` is
    the core belief after the last step, and holds the evidence. The laws keep the index of a
    pandas `y`, and `states["level"]` picks a state by name.
    """

    states: StudentT
    one_step: StudentT
    posterior: Posterior
    _schedule: Schedule
    _y: Array
    _checkpoints: tuple[Moments, ...]  # one a segment: the smoother recomputes the rest
    _noise: NoisePath | None
    _labels: Labels = attrs.field(eq=False)
    _columns: Names = attrs.field(eq=False)  # of the table that held the regressors

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self.posterior.names or self._schedule.models[0].names

    def _shown(self) -> dict[str, object]:
        return {"steps": len(self._y), "names": self.names}


def initial(state: State) -> tuple[Solution, Moments]:
    """A proper belief in covariance form."""
    solution = solve(state)
    try:
        mean = solution.mean()
        solution.require_noisy()
    except ImproperError as error:
        raise ImproperError(f"{error} dlm.vague_prior(model, y) gives a proper start.") from None
    return solution, Moments(mean, triangular.inverse_factor(state.factor.R))


def run_segment(
    systems: Systems, F: Array, y: Array, before: Moments
) -> tuple[Segment, Array, Array]:
    """The filtered states of some steps, with each forecast and its scale-free sd."""
    missing, repeats = np.isnan(y), np.zeros(len(y), dtype=bool)
    repeats[1:] = (systems.which[1:] == systems.which[:-1]) & (missing[1:] == missing[:-1])
    if len(F) > 1:
        repeats[1:] &= (F[1:] == F[:-1]).all(axis=1)
    # Fresh C-ordered arrays, so that numba compiles the loop for one signature only.
    arrays = (np.array(a, order="C") for a in (y, *before))
    with np.errstate(all="ignore"):  # the callers check the results, and name the state at fault
        means, forecasts, sds, roots, index = loops.fastest().forward(*systems, F, repeats, *arrays)
    return Segment(means, roots, index), forecasts, sds


def _noise_path(solution: Solution, errors: Array, seen: Array, discount: float) -> NoisePath:
    """αₜ = δαₜ₋₁ + ½ and βₜ = δβₜ₋₁ + ½eₜ²/qₜ, where yₜ was seen."""
    steps = np.array([seen / 2, errors**2 / 2])
    steps[:, :1] += [[discount * solution.state.alpha], [discount * solution.beta]]
    if discount == 1:
        alpha, beta = np.cumsum(steps, axis=1)
    else:
        alpha, beta = triangular.recur(np.full(len(seen), discount), steps.T).T
    if len(seen) and min(alpha.min(), beta.min()) < 1e-300:
        raise out_of_range("The discounted law of the noise", "underflow")
    return NoisePath(alpha, beta, discount)


def _sweep(
    plan: Schedule, y: Array, now: Moments
) -> tuple[list[Moments], Array, Array, Array, Array]:
    """The moments between segments; the states' means and sds; the forecasts and their sds."""
    names, checkpoints = plan.models[0].names, [now]
    means, spreads = np.empty((len(y), len(names))), np.empty((len(y), len(names)))
    forecasts, sds = np.empty(len(y)), np.empty(len(y))
    for steps in plan.segments():
        F = plan.loadings(steps)
        part, forecasts[steps], sds[steps] = run_segment(
            plan.systems(steps), F, y[steps], checkpoints[-1]
        )
        distinct, fresh = part.spreads(), np.flatnonzero(np.diff(part.which, prepend=-1))
        sound = np.cumsum(~(distinct < 1e140).all(axis=1)) == 0  # the factors before any overflow
        fresh = fresh[sound]
        schedule.require_resolved(names, F[fresh % len(F)], distinct[sound], sds[steps][fresh])
        schedule.require_definite(names, part.roots[: len(fresh)], distinct[sound])
        schedule.require_bounded(names, distinct)
        means[steps] = part.means
        np.take(distinct, part.which, axis=0, out=spreads[steps], mode="clip")
        checkpoints.append(part.at(-1))
    return checkpoints, means, spreads, forecasts, sds


def run_filter(series: Series, state: State, discount: float) -> Run:
    """`filter`, on checked arguments."""
    plan, y, labels, columns = series
    solution, first = initial(state)
    checkpoints, means, spreads, forecasts, sds = _sweep(plan, y, first)
    seen, known, noise = ~np.isnan(y), state.ledger.noise_precision, None
    errors, count = np.where(seen, (y - forecasts) / sds, 0.0), int(seen.sum())
    half_ss, alpha, beta = float(np.sum(errors**2)) / 2, state.alpha, solution.beta
    if known:
        unit = 1 / math.sqrt(known)
        spreads *= unit
        states, one_step = (
            student(means, spreads, math.inf, (labels, state.names)),
            student(forecasts, unit * sds, math.inf, (labels,)),
        )
        score = count / 2 * (math.log(known) - LOG_2PI) - known * half_ss
    else:
        noise = _noise_path(solution, errors, seen.astype(float), discount)
        alphas, betas = np.r_[alpha, noise.alpha], np.r_[beta, noise.beta]
        units, dfs = np.sqrt(betas / alphas), 2 * discount * alphas[:-1]
        spreads *= units[1:, None]
        states = student(means, spreads, 2 * noise.alpha[:, None], (labels, state.names))
        one_step = student(forecasts, units[:-1] * sds, dfs, (labels,))
        if discount == 1:  # the product of the t densities telescopes
            score = float(log_gamma_ratio(alpha, count / 2)) - alpha * math.log1p(half_ss / beta)
            score -= count / 2 * (math.log(beta + half_ss) + LOG_2PI)
        else:
            terms = student_logpdf(errors / units[:-1], dfs) - np.log(units[:-1])
            score = float(terms[seen].sum())
        alpha, beta = float(alphas[-1]), float(betas[-1])
    past, last = history(solution), checkpoints.pop()
    score -= float(np.log(sds[seen]).sum())
    evidence = None if past.evidence is None else past.evidence + score
    past = past._replace(n=past.n + count, evidence=evidence)
    factor = assemble(triangular.inverse_factor(last.root), last.mean)
    posterior = posterior_of(start(factor, state.names, alpha, beta, known, past))
    one_step = with_gaps(one_step, plan.unknown)
    return Run(states, one_step, posterior, plan, y, tuple(checkpoints), noise, labels, columns)


@guarded
def filter(
    model: Models,
    belief: Belief,
    y: Data,
    X: Data = None,
    *,
    variance_discount: float = 1.0,
    missing: Missing = "raise",
) -> Run:
    """Run a proper belief about θ₀ through the series `y` (n,), in which NaN is missing.

    `model` is one model or a list of n, one for each step. `X` (n, k) holds the regressors.
    `variance_discount` multiplies α and β before each step. Memory is O(np): the n covariance
    factors are not kept. With `missing="drop"`, a step with a gap in `X` counts as missing, and its
    one-step forecast is NaN.

    >>> import blm_fn as blm
    >>> from blm_fn import dlm
    >>> run = filter(dlm.level(), blm.NormalPrior(0, 1, 1), [2, np.nan, 4])
    >>> run.states.loc[:, 0].round(12).tolist()
    [1.0, 1.0, 2.0]
    """
    series = schedule.read_series(model, y, X, missing)
    state = schedule.read_belief(series.plan.models[0], belief)
    return run_filter(series, state, schedule.read_variance_discount(variance_discount, state))


def checked_run(run: object) -> Run:
    """An argument that must be a run."""
    return scalars.instance(run, Run, "run", "the result of dlm.filter")
