"""The evidence of a model, and the probabilities of rival models."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np
from scipy import special

from blm_fn._record import Array, Data, brief
from blm_fn.conjugate.averages import Average, core_average, for_members, noises, weighted_of
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.fitted import (
    Exact,
    Fitted,
    coefficients_of,
    columns_of,
    offset_of,
    posterior_in,
    response_of,
    tuned_in,
)
from blm_fn.conjugate.many import update_each
from blm_fn.conjugate.members import Joined
from blm_fn.conjugate.single import Single
from blm_fn.conjugate.stacks import Stack, stacked_of
from blm_fn.conjugate.weighted import Learnt, Weighted
from blm_fn.engine import Flatness, State, absorb_rows, read_rows, restart, share_flatness
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular
from blm_fn.noise import Noise

_Exact = TypeVar("_Exact", bound=Exact)
_Label = TypeVar("_Label", bound=Hashable)

_ROUNDING = 1e-6
"""Responses this close are the same, though one may have passed through float32."""


@overload
def evidence(  # type: ignore[overload-overlap]
    belief: Stack,
    X: Data = None,
    y: Data = None,
    *,
    noise: Noise | None = None,
    allow_improper: bool = False,
    missing: Missing = "raise",
) -> Array: ...
@overload
def evidence(
    belief: Fitted,
    X: Data = None,
    y: Data = None,
    *,
    noise: Noise | None = None,
    allow_improper: bool = False,
    missing: Missing = "raise",
) -> float: ...
@guarded
def evidence(
    belief: Fitted,
    X: Data = None,
    y: Data = None,
    *,
    noise: Noise | None = None,
    allow_improper: bool = False,
    missing: Missing = "raise",
) -> float | Array:
    """The natural log of the marginal likelihood, with every constant kept.

    With a posterior alone, it is that of all rows since the prior. With `X` and `y`, it is that
    of those rows given the belief. An improper prior has none: `allow_improper=True` drops its
    undefined constant, which is right for comparing Σ's on one X (it is REML) and wrong for
    comparing X's. A `Stack` gives (k,), and its `y` has a column for each member.

    >>> import blm_fn as blm
    >>> round(evidence(blm.NormalPrior(0, 1, noise_precision=2), 1, 0), 6)  # N(0 | 0, 1)
    -0.918939
    """
    tables.drops_missing(missing)
    if (X is None) != (y is None) or (X is None and noise is not None):
        raise InputError("evidence takes X and y together, and noise only with them.")
    if X is None:
        return coefficients_of(belief).evidence(allow_improper)
    if isinstance(belief, Average):
        weighted = core_average(belief)
        X, _ = for_members(weighted, X)
        pairs = zip(weighted.members, noises(weighted, noise), strict=True)
        gains = [evidence(member, X, y, noise=learnt, missing=missing) for member, learnt in pairs]
        return float(special.logsumexp(np.log(weighted.weights) + gains))
    if isinstance(belief, Stack):
        later = update_each(belief, X, y, noise=noise, missing=missing)
        return stacked_of(later).scores() - stacked_of(belief).scores()
    state = restart(state_of(belief))
    rows = read_rows(X, y, state.p, state.names, noise, missing=missing, defer=True)
    return Single(absorb_rows(state, rows) if len(rows.y) else state).evidence(allow_improper)


def _span_alike(fits: list[Fitted], a: Flatness | None, b: Flatness | None) -> bool:
    """Whether the flat columns span one space with one volume, as [1, x] and [1, x − x̄] do."""
    if a is None or b is None or (a.directions, a.alpha) != (b.directions, b.alpha):
        return False
    first, second = map(columns_of, fits, (a.columns, b.columns))
    if first is None or second is None or first.shape != second.shape:
        return False
    q = first.shape[1]
    R = triangular.triangularize(np.hstack([first, second]))
    apart = triangular.column_norms(R[q:, q:]) > _ROUNDING * triangular.column_norms(R[:, q:])
    volumes = [np.linalg.slogdet(block)[1] for block in (R[:q, :q], R[:q, q:])]
    return not apart.any() and bool(abs(volumes[0] - volumes[1]) < _ROUNDING)


def _warn_unless_comparable(
    posteriors: Mapping[_Label, Fitted], states: Mapping[_Label, State]
) -> None:
    """An improper prior's missing constant cancels only among priors that share it."""
    known = [  # a file of format 1 does not say how its prior was improper
        (label, state.ledger.notes.flatness, state.factor)
        for label, state in states.items()
        if state.ledger.notes.flatness is not None or not state.ledger.improper
    ]
    for first, (label, flatness, factor) in itertools.pairwise(known):
        fits = [posteriors[first[0]], posteriors[label]]
        if not (
            share_flatness(*first[1:], flatness, factor) or _span_alike(fits, first[1], flatness)
        ):
            warn(
                f"The priors of {brief(first[0])} and {brief(label)} are not flat in the same "
                "directions, so these probabilities change with the units of y and X. To compare "
                "columns, give those that differ a proper prior, or use selection.enumerate_models."
            )
            return


def _check_responses(posteriors: Mapping[Any, Fitted]) -> bool:
    """Warn if the fits' responses differ, and return whether they are the same."""
    responses = ((label, response_of(fit)) for label, fit in posteriors.items())
    known = [(label, np.sort(y[~np.isnan(y)])) for label, y in responses if y is not None]
    for (first, y), (second, other) in itertools.pairwise(known):
        if y.shape == other.shape and (np.abs(y - other) > _ROUNDING * np.abs(y)).any():
            warn(
                f"The responses of {brief(first)} and {brief(second)} differ, so their evidences "
                "are of different data and these probabilities mean nothing. Fit both to the same "
                "rows and response. The evidence of y is that of log y less the sum of log y."
            )
            return False
    return True


def _warn_unless_tuned_alike(posteriors: Mapping[Any, Fitted]) -> None:
    counts = {label: len(tuned_in(fit)) for label, fit in posteriors.items()}
    if len(set(counts.values())) > 1:
        most = max(counts, key=counts.__getitem__)
        warn(
            f"{brief(most)} has more tuned parameters than a rival, and its evidence is taken at "
            'their best values, which flatters it. Fit them with method="integrate".'
        )


def _log_weights(posteriors: Any, prior_probabilities: Any, allow_improper: bool) -> Array:
    """Each model's log evidence plus the log of its prior probability."""
    if not isinstance(posteriors, Mapping):
        raise scalars.wrong_type(posteriors, "posteriors", "a dict {label: posterior}")
    if not posteriors:
        raise InputError("posteriors must hold at least one model; got none.")
    rivals = {key: coefficients_of(fit, f"posteriors[{key!r}]") for key, fit in posteriors.items()}
    states = {label: rival.rival() for label, rival in rivals.items()}
    if len({state.n for state in states.values()}) > 1:
        counts = scalars.listing((label, state.n) for label, state in states.items())
        raise InputError(f"posteriors must be fitted to the same rows, but their n are {counts}.")
    if isinstance(prior_probabilities, Mapping):
        if set(prior_probabilities) != set(states):
            raise InputError(
                f"prior_probabilities must have the labels {scalars.listing(states)}; "
                f"got {scalars.listing(prior_probabilities)}."
            )
        prior_probabilities = [prior_probabilities[label] for label in states]
    given = np.ones(len(states)) if prior_probabilities is None else prior_probabilities
    weights = arrays.positive(given, "prior_probabilities", 1, or_zero=True)
    if len(weights) != len(states) or not weights.any():
        raise InputError(f"prior_probabilities must be {len(states)} numbers, not all of them 0.")
    scores = np.array([rival.evidence(allow_improper) for rival in rivals.values()])
    if _check_responses(posteriors):
        _warn_unless_comparable(posteriors, states)
        _warn_unless_tuned_alike(posteriors)
    with np.errstate(divide="ignore"):
        return np.asarray(scores + np.log(weights / weights.sum()))


@guarded
def compare(
    posteriors: Mapping[_Label, Fitted],
    *,
    prior_probabilities: Mapping[_Label, float] | Sequence[float] | None = None,
    allow_improper: bool = False,
) -> dict[_Label, float]:
    """Each model's posterior probability, ∝ its prior probability times its evidence.

    All must have been fitted to the same y, and those that keep their rows warn if they were not.
    `prior_probabilities`, by label or in order, are equal by default and need not sum to 1. With
    `allow_improper`, priors that are flat in different directions give a `BlmWarning`.

    >>> import blm_fn as blm
    >>> fits = {m: blm.update(blm.NormalPrior(m, 1, 1), 1, 0.0) for m in (0, 2)}
    >>> {m: round(chance, 4) for m, chance in compare(fits).items()}
    {0: 0.7311, 2: 0.2689}
    """
    chances = special.softmax(_log_weights(posteriors, prior_probabilities, allow_improper))
    return dict(zip(posteriors, chances.tolist(), strict=True))


@overload
def average(
    posteriors: Mapping[_Label, _Exact | Average[_Exact]],
    *,
    prior_probabilities: Mapping[_Label, float] | Sequence[float] | None = None,
    allow_improper: bool = False,
) -> Average[_Exact]: ...
@overload
def average(
    posteriors: Mapping[_Label, Fitted],
    *,
    prior_probabilities: Mapping[_Label, float] | Sequence[float] | None = None,
    allow_improper: bool = False,
) -> Average[Exact]: ...
@guarded
def average(
    posteriors: Mapping[_Label, Fitted],
    *,
    prior_probabilities: Mapping[_Label, float] | Sequence[float] | None = None,
    allow_improper: bool = False,
) -> Average[Exact]:
    """`compare`, keeping the posteriors: their mixture, weighted by their probabilities.

    Posteriors with different columns need names, and a coefficient that one lacks is 0 in it. An
    `Average` among them brings its members. An average across families serves only the verbs
    about the coefficients.

    >>> import blm_fn as blm
    >>> fits = {m: blm.update(blm.NormalPrior(m, 1, 1), 1, 0.0) for m in (0, 2)}
    >>> average(fits).mean.round(4).tolist()
    [0.2689]
    """
    logs = _log_weights(posteriors, prior_probabilities, allow_improper)
    if any(np.any(a != b) for a, b in itertools.pairwise(map(offset_of, posteriors.values()))):
        raise InputError(
            "These fits have different offsets, which an average of their coefficients would lose. "
            "Use compare, and weigh their predictions by its probabilities."
        )
    parts = [weighted_of(posterior_in(fit)) for fit in posteriors.values()]
    chances = special.softmax(logs)
    weights = [chance * part.weights for chance, part in zip(chances, parts, strict=True)]
    labels = (label for label, part in zip(posteriors, parts, strict=True) for _ in part.weights)
    return Average(
        Weighted(
            np.maximum(np.concatenate(weights), np.finfo(float).tiny),
            Joined(tuple(part.members for part in parts)),
            error=float(chances @ [part.error for part in parts]),
            log_evidence=float(special.logsumexp(logs)),
            learnt=Learnt(parts=tuple(part.learnt for part in parts)),
            labels=tuple(labels),
            response=next(
                (y for y in map(response_of, posteriors.values()) if y is not None), None
            ),
        )
    )
