"""Data in pieces: summaries that merge, rolling windows and forgetting."""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeVar, cast, overload

import attrs
import numpy as np

from blm_fn._record import Array, Data, Names, Record, record
from blm_fn.conjugate.beliefs import (
    NormalGammaPosterior,
    NormalGammaPrior,
    NormalPosterior,
    NormalPrior,
    Posterior,
    posterior_of,
    state_of,
)
from blm_fn.conjugate.fitted import Belief
from blm_fn.engine import (
    Factor,
    State,
    assemble,
    combine,
    history,
    read_rows,
    remove_rows,
    reordered,
    solve,
    start,
    summarize,
    weighted,
    whitened_products,
    with_log_det,
)
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise

_Belief = TypeVar("_Belief", bound=Belief)


class Totals(NamedTuple):
    """What a summary holds of its rows."""

    factor: Factor
    log_det: float
    weighted: bool
    excess: Array  # X′y less X′Σ⁻¹y, for the notes of a belief


@record
class SufficientStatistics(Record):
    """All that any belief needs from `n` rows, in O(p²) numbers. See `sufficient_statistics`."""

    n: int
    names: Names
    _totals: Totals = attrs.field(
        validator=lambda _, __, value: scalars.instance(
            value, Totals, "The record's content", "made by sufficient_statistics(X, y)"
        )
    )

    def _shown(self) -> dict[str, object]:
        return {"n": self.n, "p": len(self._totals.factor.origin), "names": self.names}


def totals_of(statistics: SufficientStatistics) -> Totals:
    """The `Totals` inside a `SufficientStatistics`."""
    return statistics._totals


def _matched(factor: Factor, found: Names, p: int, names: Names, name: str) -> list[int]:
    """A factor's columns in the order of `names`, where both sides have names."""
    columns = tables.match(found, names, name) if found and names else list(range(p))
    if len(factor.origin) != p:
        raise InputError(
            f"{name} must have {p} columns, as the other has; got {len(factor.origin)}."
        )
    return columns


def _statistics(value: object) -> SufficientStatistics:
    wanted = "the result of sufficient_statistics(X, y)"
    return scalars.instance(value, SufficientStatistics, "statistics", wanted)


@guarded
def sufficient_statistics(
    X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> SufficientStatistics:
    """Summarise rows without a prior, to `merge` with other summaries or `absorb` later.

    The record holds the triangular factor of the whitened [X, y], not raw sums of squares, so
    it stays accurate far from the origin. A vector `X` is one row if `y` is one number.

    >>> sufficient_statistics([[1, 0], [1, 1]], [1, 2])
    SufficientStatistics(n=2, p=2)
    """
    rows = read_rows(X, y, None, None, noise, missing=missing, defer=True)
    n, p = rows.X.shape
    factor = summarize(rows).factor if n else assemble(np.zeros((p, p)), np.zeros(p))
    excess = np.zeros(p) if rows.independent else rows.excess(whitened_products(factor))
    log_det = rows.covariance.log_det() if n else 0.0
    return SufficientStatistics(n, rows.names, Totals(factor, log_det, rows.weighted, excess))


def _merge_two(a: SufficientStatistics, b: SufficientStatistics) -> SufficientStatistics:
    first = a._totals
    second = b._totals
    columns = _matched(second.factor, b.names, len(first.factor.origin), a.names, "statistics")
    totals = Totals(
        combine(first.factor, reordered(second.factor, columns)),
        first.log_det + second.log_det,
        first.weighted or second.weighted,
        first.excess + second.excess[columns],
    )
    return SufficientStatistics(a.n + b.n, a.names or b.names, totals)


@guarded
def merge(*statistics: SufficientStatistics) -> SufficientStatistics:
    """The summary of all the rows of independent summaries, in any order or grouping.

    >>> merge(sufficient_statistics([1, 0], 1), sufficient_statistics([1, 1], 2)).n
    2
    """
    if not statistics:
        raise InputError("merge needs at least one result of sufficient_statistics; got none.")
    return functools.reduce(_merge_two, map(_statistics, statistics))


@overload
def absorb(
    belief: NormalGammaPrior | NormalGammaPosterior, statistics: SufficientStatistics
) -> NormalGammaPosterior: ...
@overload
def absorb(
    belief: NormalPrior | NormalPosterior, statistics: SufficientStatistics
) -> NormalPosterior: ...
@overload
def absorb(belief: Belief, statistics: SufficientStatistics) -> Posterior: ...
@guarded
def absorb(belief: Belief, statistics: SufficientStatistics) -> Belief:
    """The posterior that `update` would give on the summarised rows.

    >>> import blm_fn as blm
    >>> absorb(blm.reference_prior(1), sufficient_statistics([1, 1], [2, 4]))
    NormalGammaPosterior(n=2, mean=[3], alpha=0.5, beta=1)
    """
    state = state_of(belief)
    summary = _statistics(statistics)
    totals = summary._totals
    columns = _matched(totals.factor, summary.names, state.p, state.names, "statistics")
    if summary.n == 0:
        return belief
    factor = combine(state.factor, reordered(totals.factor, columns))
    notes = state.ledger.notes.after_rows(totals.weighted, totals.excess[columns])
    ledger = with_log_det(state.ledger, totals.log_det)._replace(notes=notes)
    names = state.names or summary.names
    return posterior_of(State(factor, state.n + summary.n, names, ledger, None, state.removed))


@guarded
def downdate(
    posterior: _Belief, X: Data, y: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> _Belief:
    """Take absorbed rows back out, as a rolling window does.

    The rows must be independent of those that stay. Rounding errors from removed rows stay
    behind; once they may exceed 1e-7 of what is left, this raises `NumericalError`.

    >>> import blm_fn as blm
    >>> fitted = blm.update(blm.reference_prior(1), [1, 1, 1], [2, 4, 9])
    >>> downdate(fitted, 1, 9)
    NormalGammaPosterior(n=2, mean=[3], alpha=0.5, beta=1)
    """
    state = state_of(posterior, "posterior")
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing)
    return cast(_Belief, posterior_of(remove_rows(state, rows))) if len(rows.y) else posterior


@overload
def forget(
    belief: NormalGammaPrior | NormalGammaPosterior, factor: float, *, toward: Belief
) -> NormalGammaPosterior: ...
@overload
def forget(
    belief: NormalPrior | NormalPosterior, factor: float, *, toward: Belief
) -> NormalPosterior: ...
@overload
def forget(belief: Belief, factor: float, *, toward: Belief) -> Posterior: ...
@guarded
def forget(belief: Belief, factor: float, *, toward: Belief) -> Belief:
    """Let old data fade: the natural parameters become factor·belief + (1 − factor)·toward.

    Used before each row, it gives a memory of about 1/(1 − factor) rows. `toward`, usually the
    prior, keeps directions that the data never inform from drifting off. The evidence and the
    row count carry on unchanged.

    >>> import blm_fn as blm
    >>> prior = blm.NormalPrior(0, 1, noise_precision=1)
    >>> forget(blm.update(prior, [1, 1], [3, 3]), 0.5, toward=prior).mean.round(12).tolist()
    [1.5]
    """
    state = state_of(belief)
    target = state_of(toward, "toward")
    kept = scalars.number(factor, "factor", at_least=0, at_most=1)
    known = state.ledger.noise_precision
    if known != target.ledger.noise_precision:
        raise InputError(
            "toward must treat the noise precision as belief does: both unknown, or both known "
            f"and equal; got {target.ledger.noise_precision or 'unknown'} and {known or 'unknown'}."
        )
    columns = _matched(target.factor, target.names, state.p, state.names, "toward")
    other = reordered(target.factor, columns)
    if kept == 1:
        return belief
    mixed = combine(weighted(state.factor, kept), weighted(other, 1 - kept))
    alpha = 0.0 if known else kept * state.alpha + (1 - kept) * target.alpha
    beta = kept * state.ledger.beta + (1 - kept) * target.ledger.beta
    past = history(solve(state))
    past = past._replace(determined=(past.determined and kept > 0) or not target.ledger.flat)
    return posterior_of(start(mixed, state.names or target.names, alpha, beta, known, past))
