"""Many fits at once: one for each response, or for each window."""

from __future__ import annotations

import numpy as np

from blm_fn._record import (
    Array,
    Data,
    Labels,
    Mask,
)
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.fitted import Belief
from blm_fn.conjugate.stacks import Stack, stack_of, stacked_of
from blm_fn.engine import States, absorb_each, absorb_windows, joined
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Labelled, Missing
from blm_fn.noise import Noise
from blm_fn.noise.arguments import covariance_of, is_weighted, warn_if_mispaired, weighted_rows


def _read_responses(Y: Data, stack: Stack | None) -> tuple[Labelled, Labels]:
    """Y as (n, k), and the labels of its columns. A stack's labels are matched by name."""
    wanted = None if stack is None or stack.labels is None else tuple(map(str, stack.labels))
    read = tables.read_matrix(Y, wanted, "Y", vector_is_row=stack is not None and len(stack) > 1)
    if stack is not None and read.values.shape[1] != len(stack):
        raise InputError(
            f"Y must have a column for each of the stack's {len(stack)} members; "
            f"got shape {read.values.shape}."
        )
    if wanted is not None and stack is not None:
        return read, stack.labels
    return read, Y.columns if hasattr(Y, "iloc") and Y.ndim == 2 else read.names


def _absorb_by_gaps(states: States, X: Array, Y: Array, kept: Mask, noise: Noise | None) -> States:
    """Absorb together the responses that have their gaps in the same rows."""
    present = kept[:, None] & ~np.isnan(Y)
    _, first, pattern = np.unique(np.packbits(present, axis=0), True, True, axis=1)
    order = np.argsort(pattern.ravel(), kind="stable")
    parts = []
    for j, members in zip(
        first, np.split(order, np.bincount(pattern.ravel()).cumsum()), strict=False
    ):
        rows = present[:, j]
        covariance = covariance_of(noise, len(X), rows)
        parts.append(absorb_each(states.members(members), X[rows], Y[:, members][rows], covariance))
    return joined(parts).members(np.argsort(order))


@guarded
def update_each(
    belief: Belief | Stack,
    X: Data,
    Y: Data,
    *,
    noise: Noise | None = None,
    missing: Missing = "raise",
) -> Stack:
    """One posterior for each column of `Y` (n, k), from one factorisation of `X`.

    `belief` is the prior of all, or a `Stack` whose members each take their own column. With
    `missing="drop"`, a gap in `Y` leaves that row out for that response alone.

    >>> import blm_fn as blm
    >>> stack = update_each(blm.reference_prior(1), [1, 1, 1], {"a": [1, 2, 3], "b": [4, 4, 7]})
    >>> stack.mean.round(12).tolist(), stack["b"].n
    ([[2.0], [5.0]], 3)
    """
    stack = belief if isinstance(belief, Stack) else None
    responses, labels = _read_responses(Y, stack)
    n, k = responses.values.shape
    drop = tables.drops_missing(missing)
    states = States.of(state_of(belief), k) if stack is None else stacked_of(stack).states
    scalars.afford(k * states.p, "The stack", "Take fewer responses at a time.")
    design = tables.read_design(X, states.p, states.names)
    warn_if_mispaired(noise, tables.paired({"X": design, "Y": responses}))
    kept = tables.complete_rows({"X": design}, drop, weighted_rows(noise, n))
    complete = tables.complete_rows({"Y": responses}, drop, None if kept.all() else kept)
    if complete.all() or k == 0:
        states = absorb_each(states, design.values, responses.values, covariance_of(noise, n))
    else:
        scalars.afford(k * states.p**2, "The stack", "Take fewer responses at a time.")
        states = _absorb_by_gaps(states, design.values, responses.values, kept, noise)
    notes = states.ledger.notes.after_rows(is_weighted(noise), None)
    return stack_of(
        states._replace(names=design.names, ledger=states.ledger._replace(notes=notes)), labels
    )


@guarded
def rolling(prior: Belief, X: Data, y: Data, window: int, *, missing: Missing = "raise") -> Stack:
    """One posterior for each run of `window` consecutive rows: n − window + 1 of them.

    Each is labelled by its last row, and nothing outside a window can affect it, even by rounding.
    With `missing="drop"`, a row with a gap still takes its place in the window.

    >>> import blm_fn as blm
    >>> rolling(blm.reference_prior(1), [1, 1, 1, 1], [1, 3, 8, 2], 2).mean.round(12).tolist()
    [[2.0], [5.5], [5.0]]
    """
    state = state_of(prior, "prior")
    window = scalars.count(window, "window", at_least=1)
    pair = {"X": tables.read_design(X, state.p, state.names), "y": tables.read_response(y)}
    labels = tables.paired(pair)
    design, response = pair.values()
    if window > (n := len(response.values)):
        raise InputError(f"window must be at most the number of rows, {n}; got {window}.")
    scalars.afford(
        4 * n * (state.p + 1) ** 2, "The windows", "Roll over a part of the rows at a time."
    )
    kept = tables.complete_rows(pair, tables.drops_missing(missing))
    states = absorb_windows(
        state._replace(names=design.names), design.values, response.values, kept, window
    )
    return stack_of(states, (np.arange(n) if labels is None else labels)[window - 1 :])
