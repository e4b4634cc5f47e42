"""The joint law of (θ, λ): its margin in λ, draws, density and a summary table."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._labels import Axes
from blm_fn._record import Array, Record, record
from blm_fn._table import Bound, Table
from blm_fn.conjugate.averages import Average, averaged, core_average, shared_draws
from blm_fn.conjugate.beliefs import Belief, posterior_of, state_of
from blm_fn.conjugate.members import core_of
from blm_fn.conjugate.prediction import marginal
from blm_fn.conjugate.stacks import Stack, noise_laws
from blm_fn.distributions import Gamma, InverseGamma, Mixture
from blm_fn.distributions.pointwise import plain
from blm_fn.distributions.special import LOG_2PI, student_logpdf
from blm_fn.engine import solve
from blm_fn.errors import InputError, guarded, out_of_range
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.linalg import triangular


def _gamma_parameters(belief: Belief | Stack, *, noisy: bool) -> tuple[Any, Any, Axes]:
    """αₙ, βₙ and the labels of any members. If `noisy`, an exact fit has none."""
    ledger = belief._states.ledger if isinstance(belief, Stack) else state_of(belief).ledger
    if known := ledger.noise_precision:
        raise InputError(
            f"belief takes the noise precision as known ({known:g}), so it has no distribution. "
            "Read belief.noise_precision, or start from a NormalGammaPrior."
        )
    if isinstance(belief, Stack):
        unit, df, answers = noise_laws(belief)
        beta = np.where(answers & ((unit > 0) | (not noisy)), df / 2 * unit**2, np.nan)
        return df / 2, beta, (belief.labels,)
    solution = solve(state_of(belief))
    if 0 < solution.noise_law()[0] < 1e-150:
        raise out_of_range("The noise variance", "underflow")
    if noisy:
        solution.require_noisy()
    return solution.state.alpha, solution.beta, ()


def _averaged_noise(average: Average, verb: Callable[[Belief], Any]) -> Mixture:
    """The mixture of the members' Gamma or inverse Gamma laws, which a verb gives."""
    core = average._core
    units, dfs = core.members._noise_laws()
    if not (np.isfinite(dfs) & (units > 1e-150)).all():  # the verb says what is wrong, if anything
        return cast(Mixture, averaged(core, verb))
    law = verb(posterior_of(core.members._specimen()))
    scale = {"rate" if isinstance(law, Gamma) else "scale": dfs / 2 * units**2}
    return Mixture(law._replaced(shape=dfs / 2, **scale), core.weights, 1.0)


@guarded
def noise_precision(belief: Belief | Stack | Average) -> Any:
    """The law of λ: Gamma(αₙ, rate βₙ).

    >>> import blm_fn as blm
    >>> noise_precision(blm.NormalGammaPrior(0, 1, alpha=3, beta=2))
    Gamma(shape=3, rate=2)
    """
    if isinstance(belief, Average):
        return _averaged_noise(belief, noise_precision)
    alpha, beta, labels = _gamma_parameters(belief, noisy=True)
    return Gamma._trusted(shape=alpha, rate=beta, _labels=labels)


@guarded
def noise_variance(belief: Belief | Stack | Average) -> Any:
    """The law of σ² = 1/λ: inverse Gamma with shape αₙ and scale βₙ.

    >>> import blm_fn as blm
    >>> float(noise_variance(blm.NormalGammaPrior(0, 1, alpha=3, beta=2)).mean())
    1.0
    """
    if isinstance(belief, Average):
        return _averaged_noise(belief, noise_variance)
    alpha, beta, labels = _gamma_parameters(belief, noisy=False)
    return InverseGamma._trusted(shape=alpha, scale=beta, _labels=labels)


@record
class Sample(Record):
    """Joint draws: `coefficients` (size, p) and `noise_precision` (size,)."""

    coefficients: Array
    noise_precision: Array


def _averaged_sample(average: Average, size: int, rng: np.random.Generator) -> Sample:
    columns = average._columns
    size = scalars.count(size, "size")
    scalars.afford(size * (columns.p + 1), "size", "Draw in batches.")
    coefficients = np.zeros((size, columns.p))
    precisions = np.empty(size)
    for i, rows in shared_draws(average, size, rng):
        own = sample(average.members[i], len(rows), rng=rng)
        places = np.arange(columns.p)
        coefficients[np.ix_(rows, places[columns.of(i)])] = own.coefficients
        precisions[rows] = own.noise_precision
    return Sample(coefficients, precisions)


@guarded
def sample(belief: Belief | Average, size: int, *, rng: np.random.Generator | int) -> Sample:
    """`size` independent draws of (θ, λ), from a generator or a seed.

    >>> import blm_fn as blm
    >>> sample(blm.NormalGammaPrior([0, 0], 1, 2, 2), 5, rng=0).coefficients.shape
    (5, 2)
    """
    if isinstance(belief, Average):
        return _averaged_sample(core_average(belief), size, scalars.generator(rng))
    solution = solve(state_of(belief))
    source = scalars.generator(rng)
    state = solution.state
    size = scalars.count(size, "size")
    scalars.afford(size * (state.p + 1), "size", "Draw in batches.")
    mean = solution.mean()
    known = state.ledger.noise_precision
    precisions = np.full(size, known) if known else noise_precision(belief).rvs(size, source)
    shocks = triangular.solve(state.factor.R, source.standard_normal((size, state.p)).T).T
    # With α near 0, a draw of λ can underflow.
    precisions = np.maximum(precisions, np.finfo(float).tiny)
    return Sample(mean + shocks / np.sqrt(precisions)[:, None], precisions)


@guarded
def logpdf(
    belief: Belief, coefficients: ArrayLike, noise_precision: ArrayLike | None = None
) -> Array:
    """The normalised log density of (θ, λ), or of θ alone if `noise_precision` is left out.

    `coefficients` is (..., p), and `noise_precision` broadcasts against its leading axes.

    >>> import blm_fn as blm
    >>> round(float(logpdf(blm.NormalGammaPrior(0, 1, 1, 1), [0.0], 1.0)), 6)
    -1.918939
    """
    solution = solve(state_of(belief))
    solution.require_determined()
    solution.require_noisy()
    state = solution.state
    high, low, _ = solution.minimum
    if tables.columns_of(coefficients) or tables.labels_of(coefficients, "coefficients"):
        matrix = tables.design(coefficients, state.p, state.names, "coefficients")[0]
        coefficients = matrix[0] if getattr(coefficients, "ndim", 2) == 1 else matrix
    theta = np.atleast_1d(arrays.array(coefficients, "coefficients"))
    if theta.shape[-1] != state.p:
        raise InputError(f"coefficients must have shape (..., {state.p}); got {theta.shape}.")
    distance = np.sqrt(triangular.row_squares((theta - high - low) @ state.factor.R.T))
    volume = triangular.log_det(state.factor.R) / 2
    unit, df = solution.noise_law()
    if noise_precision is None:
        return plain(
            student_logpdf(distance / unit, df, state.p) + volume - state.p * math.log(unit)
        )
    lam = arrays.array(noise_precision, "noise_precision")
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(lam.shape[::-1], distance.shape[::-1], strict=False)
    ):
        raise InputError(
            f"noise_precision has shape {lam.shape}, which does not broadcast against the "
            f"{distance.shape} points in coefficients."
        )
    if known := state.ledger.noise_precision:
        if (lam != known).any():
            raise InputError(f"noise_precision is known to be {known:g}; leave the argument out.")
        own: Array | float = 0.0
    else:
        own = Gamma._trusted(shape=state.alpha, rate=solution.beta, _labels=()).logpdf(lam)
    safe = np.where(lam > 0, lam, 1.0)
    normal = volume + (state.p * (np.log(safe) - LOG_2PI) - safe * distance**2) / 2
    return plain(np.where(lam > 0, normal + own, -np.inf))


def _moment_bounds(average: Average, rows: Array, parameters: list[str]) -> tuple[Bound, ...]:
    """The moments that a quadrature knows only from below, since it stops short of the ends.

    The rows are the coefficients' and then the parameters'. One with a finite range is safe.
    """
    if average.error == 0:
        return ()
    p = len(rows) - len(parameters)
    endless = [p + j for j, name in enumerate(parameters) if name not in average._learnt.bounded]
    means = [Bound(row, "mean", ">", rows[row, 0]) for row in endless]
    sds = [Bound(row, "std", ">", rows[row, 2]) for row in (*range(p), *endless)]
    return tuple(bound for bound in means + sds if math.isfinite(bound.limit))


def _described_average(whole: Average, level: float) -> Table:
    def summary(law: Any) -> Array:
        return np.column_stack([law.mean(), law.ppf(0.5), law.std(), *law.interval(level)])

    average = whole._core
    parameters = whole._shown_parameters()
    p, names, _ = average._columns
    ledger = average.members._specimen().ledger
    labels = list(names or (f"x{j}" for j in range(p)))
    for name in parameters:
        labels.append(f"{name} (parameter)" if name in labels else name)
    notes = f"{100 * level:.10g}% intervals; n = {average.n}; an average of {len(average.weights)}"
    if np.isfinite(average.members._noise_laws()[1]).all():
        source = "process" if ledger.notes.process else "noise"
        notes += f"; median {source} sd = {math.sqrt(noise_variance(average).ppf(0.5)):.6g}"
    rows = np.vstack([summary(law) for law in (marginal(average), *parameters.values())])
    columns = "mean", "median", "std", "lower", "upper"
    bounds = _moment_bounds(whole, rows, list(parameters))
    remarks = [notes, *whole._scale_remarks()]
    if bounds:
        remarks.append("> marks a moment without the parameters' far tails; it may be infinite")
    return Table(tuple(labels), columns, rows, tuple(remarks), bounds)


@guarded
def describe(belief: Belief | Average, level: float = 0.95) -> Table:
    """A table of each coefficient's mean, scale, sd and equal-tailed interval.

    `scale` is the t's, the classical standard error under the reference prior. Print the table,
    show it in a notebook, or call `.to_frame()` or `.to_dict()`. An `Average` has a `median` in
    place of `scale`, and a row for each of its parameters.

    >>> import blm_fn as blm
    >>> describe(blm.update(blm.reference_prior(["mu"]), [1] * 4, [1, 2, 3, 6]))
        mean    scale      std      lower    upper
    mu     3  1.08012  1.87083  -0.437435  6.43743
    95% intervals; n = 4; df = 3; noise scale = 2.16025
    """
    level = scalars.number(level, "level", above=0, below=1)
    if isinstance(belief, Average):
        return _described_average(belief, level)
    belief = core_of(belief) if hasattr(belief, "_sites") else belief  # of gp or mixed
    state = state_of(belief)
    law = marginal(belief)
    unit, df = solve(state).noise_law()
    source = "process" if state.ledger.notes.process else "noise"
    noise = (
        f"known {source} sd = {unit:.6g}"
        if math.isinf(df)
        else f"df = {df:g}; {source} scale = {unit:.6g}"
    )
    if state.ledger.notes.process:
        noise += " (the kernel and nugget multiply its square)"
    return Table(
        state.names or tuple(f"x{j}" for j in range(state.p)),
        ("mean", "scale", "std", "lower", "upper"),
        np.column_stack([law.loc, law.scale, law.std(), *law.interval(level)]),
        (f"{100 * level:.10g}% intervals; n = {state.n}; {noise}",),
    )
