"""The state that every belief holds, and how its parameters and its evidence are read."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.special import gammaln

from blm_fn._record import Array, Indices, Names
from blm_fn.distributions.special import LOG_2PI, log_gamma_ratio
from blm_fn.engine.factor import (
    Deficiency,
    Factor,
    assemble,
    deficiency,
    plainly_regular,
    reordered,
)
from blm_fn.engine.notes import Flatness, Notes
from blm_fn.engine.refine import Minimum
from blm_fn.errors import BlmError, ImproperError, NumericalError
from blm_fn.inputs.scalars import listing
from blm_fn.linalg import triangular


class Ledger(NamedTuple):
    """The belief at its last fresh start: the prior, a `forget`, or a step in time.

    αₙ, βₙ and the evidence follow from this and the factor, so absorbing a row keeps no books.
    """

    n: int
    alpha: float
    beta: float
    noise_precision: float | None  # λ if it is known; alpha and beta are then 0
    flat: int  # how many directions of θ were undetermined
    offset: float | None  # the log evidence then, + ½log|A| then, − ½log|Σ| since; None if lost
    improper: bool  # whether the evidence lacks an improper prior's constant
    notes: Notes = Notes()

    @property
    def rows_needed(self) -> int:
        """How many rows it takes for an unknown λ to have a proper law."""
        return max(math.floor(-2 * self.alpha), self.flat if self.beta == 0 else -1) + 1


class State(NamedTuple):
    """The whole of a belief, in O(p²) numbers."""

    factor: Factor  # A = R′R, and the sum of squares since the ledger's start
    n: int
    names: Names
    ledger: Ledger
    minimum: Minimum | None = None  # the factor's minimum, where refinement has improved on it
    removed: Factor | None = None  # all rows ever downdated, which bound the error of doing so

    @property
    def p(self) -> int:
        return len(self.factor.origin)

    @property
    def alpha(self) -> float:
        return self.ledger.alpha + (self.n - self.ledger.n) / 2

    def labels(self, columns: Indices) -> str:
        """Columns for a message, by name where there are names."""
        return listing(int(j) if self.names is None else self.names[j] for j in columns)


class Solution(NamedTuple):
    """A state, solved. If `deficiency` is set, the minimum is one of many."""

    state: State
    minimum: Minimum
    deficiency: Deficiency | None

    @property
    def beta(self) -> float:
        return self.state.ledger.beta + self.minimum.rho**2 / 2

    def require_determined(self, T: Array | None = None) -> None:
        """Raise unless Tθ (all of θ by default) is determined."""
        if self.deficiency is not None:
            columns = self.deficiency.blocking(T)
            if len(columns):
                raise _undetermined(self.state, columns)

    def mean(self) -> Array:
        """θₙ."""
        self.require_determined()
        return self.minimum.high + self.minimum.low

    def loadings(self, T: Array) -> Array:
        """H with HH′ = T·Aₙ⁻¹·T′."""
        if self.deficiency is None:
            return triangular.solve(self.state.factor.R, T.T, transposed=True).T
        self.require_determined(T)
        return T @ self.deficiency.root

    def spreads(self) -> Array:
        """√diag(Aₙ⁻¹)."""
        self.require_determined()
        return triangular.inverse_row_norms(self.state.factor.R, self.state.n)

    def noise_law(self) -> tuple[float, float]:
        """(√(βₙ/αₙ), 2αₙ), or (1/√λ, inf): the scale and df of every predictive."""
        state = self.state
        ledger = self.state.ledger
        if ledger.noise_precision is not None:
            return 1 / math.sqrt(ledger.noise_precision), math.inf
        if ledger.beta == 0:
            # With columns undetermined, n − p and n − rank have equal claims to be the df.
            self.require_determined()
        if (short := ledger.rows_needed - (state.n - ledger.n)) > 0:
            raise ImproperError(
                f"The noise precision is not determined yet (alpha = {state.alpha:g} after "
                f"{state.n} rows). Absorb at least {short} more, or use a prior with alpha and "
                "beta above 0."
            )
        root = math.hypot(math.sqrt(2 * ledger.beta), self.minimum.rho)
        return root / math.sqrt(2 * state.alpha), 2 * state.alpha

    def require_noisy(self) -> None:
        """Raise unless λ has a proper law. An exact fit under β₀ = 0 leaves λ without one."""
        if self.noise_law()[0] == 0:
            raise ImproperError(
                "The model fits the data exactly and the prior has beta = 0, so the noise "
                "precision is unbounded. Use a prior with alpha and beta above 0."
            )


def _is_flat(state: State) -> bool:
    """Whether what a state leaves undetermined is flat in the prior, not lost to rounding."""
    flat = state.ledger.flat
    flatness = state.ledger.notes.flatness
    if not flat or flatness is None or len(flatness.columns) != flat:
        return flat > 0
    flat_triangle = triangular.triangularize(state.factor.R[:, list(flatness.columns)])
    return deficiency(flat_triangle, state.n) is not None


def _undetermined(state: State, columns: Indices) -> BlmError:
    subject = f"column{'s' * (len(columns) > 1)} {state.labels(columns)}"
    if _is_flat(state):
        return ImproperError(
            f"The prior is flat there and the {state.n} rows so far do not determine {subject}. "
            "Add rows, drop a column that is collinear with the others, or use a proper prior."
        )
    return NumericalError(
        f"The data do not tell apart {subject}, and the prior's precision is too small beside "
        "them for float64. Raise the precision, or centre or drop a column."
    )


def solve(state: State) -> Solution:
    """Find the minimum of the state's sum of squares."""
    factor = state.factor
    if state.minimum is not None:
        return Solution(state, state.minimum, None)
    R = np.asfortranarray(factor.R)
    z = factor.z
    if (gap := deficiency(R, state.n)) is None:
        return Solution(state, Minimum(factor.origin, triangular.solve(R, z), factor.rho), None)
    explained = gap.range.T @ z
    rho = math.hypot(factor.rho, *(z - gap.range @ explained))
    return Solution(state, Minimum(factor.origin, gap.root @ explained, rho), gap)


def mean_of(state: State) -> Array:
    """`solve(state).mean()`, without building the records in between: a fold may ask every row."""
    if state.minimum is not None:
        return state.minimum.high + state.minimum.low
    triangle, origin = state.factor
    R = triangle[:-1, :-1].copy("F")
    if plainly_regular(R, state.n):
        mean: Array = dtrsv(R, triangle[:-1, -1])
        mean += origin
        return mean
    return solve(state).mean()


class History(NamedTuple):
    """What a fresh ledger carries over: the row count and the log evidence, if there is one."""

    n: int = 0
    evidence: float | None = 0.0
    improper: bool = False
    determined: bool = False  # if so, a direction that now looks flat was lost to rounding
    notes: Notes | None = None  # None for a prior


def history(solution: Solution) -> History:
    """The past of a belief that is about to be discounted."""
    state = solution.state
    determined = solution.deficiency is None or not state.ledger.flat
    if state.n == 0:
        return History(determined=determined)
    past = History(state.n, None, True, determined, state.ledger.notes.after_mixing())
    try:
        return past._replace(evidence=log_evidence(solution), improper=state.ledger.improper)
    except BlmError:
        return past


def _proper_part(factor: Factor, n: int) -> tuple[Array, float, int, float]:
    """z within the range of R; the minimum; the number of flat directions; log|A| on the others."""
    R = factor.R
    z = factor.z
    if triangular.is_diagonal(R):  # as most priors are
        roots = np.abs(R.diagonal())
        live = roots[roots > 0]
        rho = math.hypot(factor.rho, *z[roots == 0])
        return z * (roots > 0), rho, len(R) - len(live), 2 * float(np.log(live).sum())
    if (gap := deficiency(R, n)) is None:
        return z, factor.rho, 0, triangular.log_det(R)
    within = gap.range @ (gap.range.T @ z)
    kept = triangular.triangularize((gap.range.T @ R).T)
    return (
        within,
        math.hypot(factor.rho, *(z - within)),
        gap.null.shape[1],
        triangular.log_det(kept),
    )


def start(
    factor: Factor,
    names: Names,
    alpha: float,
    beta: float,
    noise_precision: float | None,
    past: History = History(),  # noqa: B008
) -> State:
    """A state with a fresh ledger. The factor's own minimum is moved into β."""
    n = past.n
    R = factor.R
    z = factor.z
    rho = factor.rho
    flat = 0
    if past.determined:
        volume = triangular.log_det(R) / 2
    else:  # the density is taken to be 1 along each flat direction
        z, rho, flat, log_det = _proper_part(factor, n)
        volume = (log_det + flat * (LOG_2PI - math.log(noise_precision or 1))) / 2
    beta = 0.0 if noise_precision else beta + rho**2 / 2
    improper = past.improper or flat > 0 or not (noise_precision or (alpha > 0 and beta > 0))
    offset = None if past.evidence is None else past.evidence + volume
    if (notes := past.notes) is None:
        columns = tuple(np.flatnonzero(~R.any(axis=0)).tolist()) if flat else ()
        free_scale = None if noise_precision or beta > 0 else alpha
        flatness = Flatness(flat, free_scale, columns, np.zeros(len(columns)))
        notes = Notes(flatness=flatness if improper else None)
    ledger = Ledger(n, alpha, beta, noise_precision, flat, offset, improper, notes)
    unchanged = rho == 0 and np.array_equal(z, factor.z)
    return State(factor if unchanged else assemble(R, factor.origin, z), n, names, ledger)


def restart(state: State) -> State:
    """A state as a new prior, whose evidence will count later rows alone."""
    ledger = state.ledger
    past = History(determined=not state.ledger.flat)
    fresh = start(state.factor, state.names, state.alpha, ledger.beta, ledger.noise_precision, past)
    return with_hints_of(state, fresh)


def with_hints_of(earlier: State, state: State) -> State:
    """`state`, which was started afresh from `earlier`, with the hints of `earlier`."""
    return with_notes(state, state.ledger.notes._replace(hints=earlier.ledger.notes.hints))


def in_order(state: State, names: tuple[str, ...]) -> State:
    """A state with its named coefficients in the order of `names`."""
    assert state.names is not None
    columns = [state.names.index(name) for name in names]
    factor, _, _, ledger, minimum, removed = state
    if (flatness := ledger.notes.flatness) is not None:
        flat = tuple(columns.index(column) for column in flatness.columns)
        ledger = ledger._replace(
            notes=ledger.notes._replace(flatness=flatness._replace(columns=flat))
        )
    if minimum is not None:
        minimum = Minimum(minimum.high[columns], minimum.low[columns], minimum.rho)
    if removed is not None:
        removed = reordered(removed, columns)
    return State(reordered(factor, columns), state.n, names, ledger, minimum, removed)


def with_noise_prior(state: State, alpha: float, beta: float) -> State:
    """The state that the same rows would have given under another Gamma prior on λ."""
    ledger = state.ledger
    flatness = state.ledger.notes.flatness
    flatness = flatness or Flatness(0, None, (), np.zeros(0))
    flatness = flatness._replace(alpha=None if beta else alpha)
    improper = ledger.flat > 0 or beta == 0
    notes = ledger.notes._replace(flatness=flatness if improper else None)
    return state._replace(
        ledger=ledger._replace(alpha=alpha, beta=beta, improper=improper, notes=notes)
    )


def with_notes(state: State, notes: Notes) -> State:
    """The state with other notes."""
    return state._replace(ledger=state.ledger._replace(notes=notes))


def with_log_det(ledger: Ledger, log_det: float) -> Ledger:
    """Enter the log|Σ| of rows being absorbed."""
    if ledger.offset is None or log_det == 0:
        return ledger
    return ledger._replace(offset=ledger.offset - log_det / 2)


def noise_evidence(ledger: Ledger, n: Any, rho: Any) -> Any:
    """The evidence's factor from λ, as a log, for n rows since the ledger's start and their ρ.

    The factor is (2π)^(−n/2)·β₀^α₀·Γ(αₙ)/(βₙ^αₙ·Γ(α₀)), less the constant of an improper prior. The
    arguments may be arrays.
    """
    half_n = n / 2
    half_ss = rho**2 / 2
    alpha = ledger.alpha
    beta = ledger.beta
    if ledger.noise_precision is not None:
        fit = half_n * np.log(ledger.noise_precision) - ledger.noise_precision * half_ss
    elif alpha > 0 and beta > 0:
        fit = log_gamma_ratio(alpha, half_n) - half_n * np.log(beta + half_ss)
        fit -= alpha * np.log1p(half_ss / beta)
    else:
        log_beta = 2 * np.log(np.hypot(math.sqrt(beta), rho / math.sqrt(2)))
        fit = gammaln(alpha + half_n) - (alpha + half_n) * log_beta
    return fit - half_n * LOG_2PI


def log_evidences(ledger: Ledger, n: Any, log_det: Any, diagonal: Array, rho: Any) -> Any:
    """log f(y) = ½log(|A₀|/|Σ||Aₙ|) − (n/2)log 2π + log(β₀^α₀ Γ(αₙ) / (βₙ^αₙ Γ(α₀))).

    This serves one posterior or many of one prior, each with n rows since the ledger's start,
    a log|Σ| that the ledger lacks, the `diagonal` of its R, and its ρ.
    """
    assert ledger.offset is not None
    volume = np.log(np.abs(diagonal)).sum(axis=-1)
    return ledger.offset - log_det / 2 - volume + noise_evidence(ledger, n, rho)


def log_evidence(solution: Solution) -> float:
    """`log_evidences` of one posterior, or the error that says why it has none."""
    state = solution.state
    ledger = solution.state.ledger
    solution.require_determined()
    if ledger.offset is None:
        raise ImproperError(
            "The evidence is undefined: the belief was still improper when it was discounted. "
            "Start from a proper prior, or score new rows with evidence(belief, X, y)."
        )
    solution.require_noisy()
    diagonal = state.factor.R.diagonal()
    result = float(log_evidences(ledger, state.n - ledger.n, 0.0, diagonal, solution.minimum.rho))
    if not math.isfinite(result):
        raise NumericalError("The log evidence overflows: the prior is on another scale than y.")
    return result
