"""The filter over a whole series: the fold of `step`, with every step's laws kept."""

from __future__ import annotations

import math
from typing import NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Mask, Names, Record, record
from blm_fn.conjugate import (
    Belief,
    Built,
    Family,
    NormalGammaPosterior,
    NormalPosterior,
    posterior_of,
)
from blm_fn.distributions.special import LOG_2PI, log_gamma_ratio, student_logpdf
from blm_fn.distributions.student import StudentT, student, with_gaps
from blm_fn.dlm import guards, loops, schedule
from blm_fn.dlm.model import Model
from blm_fn.dlm.schedule import Models, Schedule, Series, Systems
from blm_fn.engine import Solution, State, assemble, history, solve, start
from blm_fn.errors import ImproperError, guarded, out_of_range
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular

DYNAMIC = Family(
    "dlm",
    "Use the verbs in dlm, such as dlm.predictive, or take .posterior for the last states.",
    laws=("states", "one_step"),
)


class StateMoments(NamedTuple):
    """θ ~ N(mean, root′root/λ)."""

    mean: Array
    root: Array


class Checkpoint(NamedTuple):
    """A segment of steps, and the moments before it from which it can be recomputed."""

    start: int
    stop: int
    before: StateMoments


class Segment(NamedTuple):
    """The states over some steps: step t has means[t], and roots and variances at which[t].

    Those two may be padded with columns of zeros.
    """

    means: Array
    roots: Array
    variances: Array
    which: Indices

    def at(self, t: int) -> StateMoments:
        root = self.roots[self.which[t], :, : self.means.shape[1]]
        return StateMoments(self.means[t].copy(), root.copy())

    def spreads(self) -> Array:
        """The scale-free standard deviations, for each distinct factor."""
        return np.sqrt(self.variances[:, : self.means.shape[1]])


class NoisePath(NamedTuple):
    """λ ~ Gamma(alpha[t], beta[t]) after step t, and the discount between steps."""

    alpha: Array
    beta: Array
    discount: float


@record
class Trace(Record):
    """What a run keeps, to look back and to carry on."""

    plan: Schedule
    y: Array
    checkpoints: tuple[Checkpoint, ...]
    last: StateMoments
    strain: float  # the most by which rounding may have been magnified
    noise: NoisePath | None
    start: State = attrs.field(eq=False)
    labels: Labels = attrs.field(eq=False)
    columns: Names = attrs.field(eq=False)  # of the table that held the regressors

    @property
    def variance_discount(self) -> float:
        return 1.0 if self.noise is None else self.noise.discount


@record
class Run(Built):
    """The result of `filter`.

    `states` (n, p) is θₜ given y₁..yₜ, and `one_step` (n,) is yₜ given y₁..yₜ₋₁. `posterior` is
    the core belief after the last step, and holds the evidence. The laws keep the index of a
    pandas `y`, and `states["level"]` picks a state by name.
    """

    states: StudentT
    one_step: StudentT
    posterior: NormalGammaPosterior | NormalPosterior
    _trace: Trace

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self.posterior.names or self._trace.plan.models[0].names

    def _family(self) -> Family:
        return DYNAMIC

    def _core(self) -> Belief:
        return self.posterior

    def _response(self) -> Array:
        return self._trace.y

    def _shown(self) -> dict[str, object]:
        return {"steps": len(self._trace.y), "names": self.names}


def trace_of(run: Run) -> Trace:
    """The trace that a run keeps of its filtering."""
    return run._trace


def initial(state: State, model: Model) -> tuple[Solution, StateMoments]:
    """A proper belief in covariance form."""
    solution = solve(state)
    if solution.deficiency is not None and not state.ledger.flat:
        raise guards.lost_digits(model)
    try:
        mean = solution.mean()
        solution.require_noisy()
    except ImproperError as error:
        raise ImproperError(f"{error} dlm.vague_prior(model, y) gives a proper start.") from None
    return solution, StateMoments(mean, triangular.inverse_factor(state.factor.R))


class Pass(NamedTuple):
    """What the filter makes of one segment. See `loops` for the links."""

    states: Segment
    forecasts: Array
    sds: Array  # in units of the noise
    links: Array


def _repeated_steps(which: Indices, F: Array, y: Array) -> Mask:
    """The steps that have the system, the F and the missingness of the one before."""
    missing = np.isnan(y)
    repeats = np.zeros(len(y), dtype=bool)
    repeats[1:] = (which[1:] == which[:-1]) & (missing[1:] == missing[:-1])
    if len(F) > 1:
        repeats[1:] &= (F[1:] == F[:-1]).all(axis=1)
    return repeats


def run_segment(
    systems: Systems, F: Array, y: Array, before: StateMoments, *, linked: bool = False
) -> Pass:
    """Filter some steps."""
    repeats = _repeated_steps(systems.which, F, y)
    # Fresh C-ordered arrays, so that numba compiles the loop for one signature only.
    arrays = (np.array(a, order="C") for a in (y, *before))
    with np.errstate(all="ignore"):  # the callers check the results, and name the state at fault
        means, forecasts, sds, roots, variances, links, index = loops.fastest().forward(
            *systems, F, repeats, *arrays, linked
        )
    return Pass(Segment(means, roots, variances, index), forecasts, sds, links)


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


def _checked_strain(model: Model, F: Array, filtered: Pass, spreads: Array) -> float:
    """How much a segment may magnify rounding; an error if that, or overflow, has taken over."""
    states = filtered.states
    sound = len(spreads)
    if not spreads.max() < guards.HUGE_SD:  # the cause may show in the factors before
        sound = int(np.argmin((spreads < guards.HUGE_SD).all(axis=1)))
    fresh = np.flatnonzero(np.diff(states.which, prepend=-1))[:sound]
    loadings = F if len(F) == 1 else F[fresh]
    strain = max(
        guards.require_resolved(model, loadings, spreads[:sound], filtered.sds[fresh]),
        guards.require_definite(model, states.roots[:sound], spreads[:sound]),
    )
    guards.require_bounded(model, spreads)
    return strain


class Sweep(NamedTuple):
    """The filter over a whole series, in units of the noise."""

    checkpoints: tuple[Checkpoint, ...]
    last: StateMoments
    strain: float
    means: Array
    spreads: Array
    forecasts: Array
    sds: Array


def sweep(plan: Schedule, y: Array, now: StateMoments) -> Sweep:
    """Filter a segment at a time, keeping only the moments between them."""
    means, spreads = np.empty((2, len(y), len(now.mean)))
    forecasts, sds = np.empty((2, len(y)))
    checkpoints = []
    strain = 1.0
    steps = plan.segment_after(0, settled=False)
    while steps.start < len(y):
        F = plan.loadings(steps)
        filtered = run_segment(plan.systems(steps), F, y[steps], now)
        states, forecasts[steps], sds[steps], _ = filtered
        distinct = states.spreads()
        means[steps] = states.means
        strain = max(strain, _checked_strain(plan.models[0], F, filtered, distinct))
        np.take(distinct, states.which, axis=0, out=spreads[steps], mode="clip")
        checkpoints.append(Checkpoint(steps.start, steps.stop, now))
        now = states.at(-1)
        settled = 4 * len(distinct) < len(states.which)
        steps = plan.segment_after(steps.stop, settled=settled)
    return Sweep(tuple(checkpoints), now, strain, means, spreads, forecasts, sds)


def run_filter(series: Series, state: State, discount: float) -> Run:
    """`filter`, on checked arguments."""
    plan, y, labels, columns = series
    solution, first = initial(state, plan.models[0])
    checkpoints, last, strain, means, spreads, forecasts, sds = sweep(plan, y, first)
    seen = ~np.isnan(y)
    known = state.ledger.noise_precision
    noise = None
    errors = np.where(seen, (y - forecasts) / sds, 0.0)
    count = int(seen.sum())
    half_ss = float(np.sum(errors**2)) / 2
    alpha = state.alpha
    beta = solution.beta
    if known:
        unit = 1 / math.sqrt(known)
        spreads *= unit
        states = student(means, spreads, math.inf, (labels, state.names))
        one_step = student(forecasts, unit * sds, math.inf, (labels,))
        score = count / 2 * (math.log(known) - LOG_2PI) - known * half_ss
    else:
        noise = _noise_path(solution, errors, seen.astype(float), discount)
        alphas = np.r_[alpha, noise.alpha]
        betas = np.r_[beta, noise.beta]
        units = np.sqrt(betas / alphas)
        dfs = 2 * discount * alphas[:-1]
        spreads *= units[1:, None]
        states = student(means, spreads, 2 * noise.alpha[:, None], (labels, state.names))
        one_step = student(forecasts, units[:-1] * sds, dfs, (labels,))
        if discount == 1:  # the product of the t densities telescopes
            score = float(log_gamma_ratio(alpha, count / 2)) - alpha * math.log1p(half_ss / beta)
            score -= count / 2 * (math.log(beta + half_ss) + LOG_2PI)
        else:
            terms = student_logpdf(errors / units[:-1], dfs) - np.log(units[:-1])
            score = float(terms[seen].sum())
        alpha = float(alphas[-1])
        beta = float(betas[-1])
    past = history(solution)
    score -= float(np.log(sds[seen]).sum())
    evidence = None if past.evidence is None else past.evidence + score
    past = past._replace(n=past.n + count, evidence=evidence)
    factor = assemble(triangular.inverse_factor(last.root), last.mean)
    posterior = posterior_of(start(factor, state.names, alpha, beta, known, past))
    one_step = with_gaps(one_step, plan.unknown)
    trace = Trace(plan, y, checkpoints, last, strain, noise, state, labels, columns)
    return Run(states, one_step, posterior, trace)


def warn_if_run_diverges(run: Run) -> None:
    """Warn if the discounts, not the data, drive the forecast variance at the end of a run."""
    if len((plan := trace_of(run).plan).which):
        last = plan.models[plan.which[-1]]
        F = plan.loadings(slice(-1, None))
        guards.warn_if_diverging(last, F[0], trace_of(run).last.root)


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
    run = run_filter(series, state, schedule.read_variance_discount(variance_discount, state))
    warn_if_run_diverges(run)
    return run


def checked_run(run: object) -> Run:
    """Check that an argument is a run, and return it."""
    return scalars.instance(run, Run, "run", "the result of dlm.filter or dlm.integrate")
