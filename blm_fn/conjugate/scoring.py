"""The evidence of a model, and the probabilities of rival models."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from blm_fn._record import Array, Data, brief
from blm_fn.conjugate.averages import (
    NOTHING_LEARNT,
    Average,
    Learnt,
    core_average,
    for_members,
    noises,
    of_kind,
)
from blm_fn.conjugate.beliefs import Belief, state_of
from blm_fn.conjugate.members import Analysis, Joined, Listed, core_of
from blm_fn.conjugate.stacks import Stack, update_each
from blm_fn.engine import (
    Ledger,
    State,
    absorb_rows,
    log_evidence,
    read_rows,
    restart,
    share_flatness,
    solve,
)
from blm_fn.errors import ImproperError, InputError, guarded, warn
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise

_Label = TypeVar("_Label", bound=Hashable)

_ROUNDING = 1e-6
"""Responses this close are the same, though one may have passed through float32."""


def _require_proper(ledger: Ledger, allow_improper: bool) -> None:
    if not scalars.flag(allow_improper, "allow_improper") and ledger.improper:
        raise ImproperError(
            "An improper prior (flat in some direction, or with beta = 0) has no evidence. Use a "
            "proper prior; or, to compare noise structures on one X, pass allow_improper=True."
        )


def _score(state: State, allow_improper: bool) -> float:
    _require_proper(state.ledger, allow_improper)
    return log_evidence(solve(state)) if state.n else 0.0


def _posterior(fit: Any) -> Any:
    return fit.posterior if isinstance(fit, Analysis) else fit


class _Rival(NamedTuple):
    """A model in a comparison: a state like its own, and its evidence if it is an average."""

    state: State
    evidence: float | None

    @classmethod
    def of(cls, fit: Any, name: str) -> _Rival:
        fit = _posterior(fit)
        if isinstance(fit, Average):
            return cls(core_of(fit.members[0])._state, fit._evidence)
        return cls(state_of(core_of(fit), name), None)

    def score(self, allow_improper: bool) -> float:
        own = _score(self.state, allow_improper)
        return own if self.evidence is None else self.evidence


def _scores(stack: Stack, allow_improper: bool) -> Array:
    states = stack._states
    _require_proper(states.ledger, allow_improper)
    if states.ledger.offset is None:
        return np.array([_score(states.member(i), True) for i in range(len(stack))])  # it raises
    return np.where(states.n > 0, stack._solutions.log_evidences(), 0.0)


@guarded
def evidence(
    belief: Belief | Stack | Average,
    X: Data = None,
    y: Data = None,
    *,
    noise: Noise | None = None,
    allow_improper: bool = False,
    missing: Missing = "raise",
) -> Any:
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
    if isinstance(belief, Average):
        if X is None:
            return _Rival.of(belief, "belief").score(allow_improper)
        X, _ = for_members(core_average(belief), X, None)
        each = zip(belief.members, noises(belief, noise), strict=True)
        gains = [evidence(m, X, y, noise=own, missing=missing) for m, own in each]
        return float(special.logsumexp(np.log(belief.weights) + gains))
    if isinstance(belief, Stack):
        if X is None:
            return np.where(belief.determined, _scores(belief, allow_improper), np.nan)
        later = update_each(belief, X, y, noise=noise, missing=missing)
        return _scores(later, True) - _scores(belief, True)
    state = state_of(belief)
    if X is not None:
        rows = read_rows(X, y, state.p, state.names, noise, missing=missing, defer=True)
        state = restart(state)
        if len(rows.y):
            state = absorb_rows(state, rows)
    return _score(state, allow_improper)


def _warn_unless_comparable(states: Mapping[_Label, State]) -> None:
    """An improper prior's missing constant cancels only among priors that share it."""
    known = [  # a file of format 1 does not say how its prior was improper
        (label, state.ledger.notes.flatness, state.factor)
        for label, state in states.items()
        if state.ledger.notes.flatness is not None or not state.ledger.improper
    ]
    for first, (label, flatness, factor) in itertools.pairwise(known):
        if not share_flatness(*first[1:], flatness, factor):
            warn(
                f"The priors of {brief(first[0])} and {brief(label)} are not flat in the same "
                "directions, so these probabilities change with the units of y and X. To compare "
                "columns, give those that differ a proper prior, or use selection.enumerate_models."
            )
            return


def _response(fit: Any) -> Array | None:
    """The values of y in rising order, if a fit has kept them. A core posterior has not."""
    fit = fit.members[0] if isinstance(fit, Average) else fit
    y = fit._response() if hasattr(fit, "_response") else None
    return None if y is None else np.sort(y[~np.isnan(y)])


def _warn_unless_same_response(posteriors: Mapping[Any, Any]) -> None:
    responses = ((label, _response(fit)) for label, fit in posteriors.items())
    known = [(label, y) for label, y in responses if y is not None]
    for (first, y), (second, other) in itertools.pairwise(known):
        if y.shape == other.shape and (np.abs(y - other) > _ROUNDING * np.abs(y)).any():
            warn(
                f"The responses of {brief(first)} and {brief(second)} differ, so their evidences "
                "are of different data and these probabilities mean nothing. Fit both to the same "
                "rows and response. The evidence of y is that of log y less the sum of log y."
            )
            return


def _log_weights(posteriors: Any, prior_probabilities: Any, allow_improper: bool) -> Array:
    """Each model's log evidence plus the log of its prior probability."""
    if not isinstance(posteriors, Mapping):
        raise scalars.wrong_type(posteriors, "posteriors", "a dict {label: posterior}")
    if not posteriors:
        raise InputError("posteriors must hold at least one model; got none.")
    rivals = {label: _Rival.of(fit, f"posteriors[{label!r}]") for label, fit in posteriors.items()}
    states = {label: rival.state for label, rival in rivals.items()}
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
    scores = np.array([rival.score(allow_improper) for rival in rivals.values()])
    _warn_unless_same_response(posteriors)
    _warn_unless_comparable(states)
    with np.errstate(divide="ignore"):
        return np.asarray(scores + np.log(weights / weights.sum()))


@guarded
def compare(
    posteriors: Mapping[_Label, Any],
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


def _as_average(fit: Any) -> Average:
    if isinstance(fit, Average):
        return fit
    return Average(np.ones(1), Listed((fit,)), 0.0, 0.0, NOTHING_LEARNT)


@guarded
def average(
    posteriors: Mapping[_Label, Any],
    *,
    prior_probabilities: Mapping[_Label, float] | Sequence[float] | None = None,
    allow_improper: bool = False,
) -> Average:
    """`compare`, keeping the posteriors: their mixture, weighted by their probabilities.

    Posteriors with different columns need names, and a coefficient that one lacks is 0 in it. An
    `Average` among them brings its members.

    >>> import blm_fn as blm
    >>> fits = {m: blm.update(blm.NormalPrior(m, 1, 1), 1, 0.0) for m in (0, 2)}
    >>> average(fits).mean.round(4).tolist()
    [0.2689]
    """
    logs = _log_weights(posteriors, prior_probabilities, allow_improper)
    each = [_as_average(_posterior(fit)) for fit in posteriors.values()]
    if len({Belief if of_kind(part, Belief) else part.members._kind() for part in each}) > 1:
        if not all(isinstance(fit, Analysis) for fit in posteriors.values()):
            raise InputError(
                "posteriors must all be of one family. Take .trend or .posterior of each."
            )
        each = [part.trend for part in each]  # some formulas have effects and some do not
    chances = special.softmax(logs)
    weights = np.concatenate([c * own.weights for c, own in zip(chances, each, strict=True)])
    return Average(
        np.maximum(weights, np.finfo(float).tiny),
        Joined(tuple(own.members for own in each)),
        float(chances @ [own.error for own in each]),
        float(special.logsumexp(logs)),
        Learnt(parts=tuple(own._learnt for own in each)),
        tuple(label for label, own in zip(posteriors, each, strict=True) for _ in own.weights),
    )
