"""A prior whose precision has unknown factors on some sets of columns: `shrink`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Names
from blm_fn.conjugate import (
    NormalGammaPrior,
    NormalPrior,
    state_of,
)
from blm_fn.engine import (
    EMPTY,
    Factor,
    Rows,
    State,
    assemble,
    start,
    with_log_det,
)
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.linalg import compensated, triangular
from blm_fn.structures import Effects, PriorBlock, Scalings
from blm_fn.structures.parameters import LinePrior, Parameter, Range

_ROWS_AT_ONCE = 4096


def read_blocks(prior: Any, shrink: Any, names: Names, p: int) -> dict[str, PriorBlock]:
    """The argument `shrink`, by the name of each set's parameter."""
    if isinstance(shrink, Mapping):
        sets = {str(name): columns for name, columns in shrink.items()}
    else:
        listed = scalars.sequence(shrink, "shrink", "a list of lists of columns")
        sets = {f"shrink[{i}]": columns for i, columns in enumerate(listed)}
    if sets and not isinstance(prior, NormalGammaPrior | NormalPrior):
        raise scalars.wrong_type(prior, "With shrink, prior", "a NormalGammaPrior or a NormalPrior")
    blocks = {}
    taken = np.zeros(p, dtype=bool)
    for name, given in sets.items():
        keys = scalars.sequence(
            given, "Each set in shrink", 'a list of columns, as in [["a", "b"]]'
        )
        columns = np.unique([scalars.position(key, names, p, "shrink") for key in keys]).astype(int)
        if len(columns) == 0 or taken[columns].any():
            raise InputError(f"The sets in shrink must not be empty or overlap, as {name} does.")
        taken[columns] = True
        if triangular.is_diagonal(prior.precision):
            rank = int(np.count_nonzero(prior.precision.diagonal()[columns]))
        elif np.delete(prior.precision[columns], columns, axis=1).any():
            raise InputError(f"The prior's precision ties the columns of {name} to others.")
        else:
            block = prior.precision[np.ix_(columns, columns)]
            rank = len(triangular.semidefinite_root(block, "precision"))
        if rank == 0:
            raise InputError(
                f"The prior is flat in the columns of {name}, so there is no precision to "
                "multiply. Give them a precision of 1."
            )
        blocks[name] = PriorBlock(columns, rank)
    return blocks


class _Split(NamedTuple):
    """Some columns of X, in the coordinates where their prior is N(0, I/λ) or flat."""

    penalised: Array
    flat: Array


def _split(X: Array, precision: Array, columns: Indices) -> _Split:
    """With the precision B′B and B′ = QT, Bθ ~ N(0, I/λ) acts through XQT⁻ᵀ."""
    if triangular.is_diagonal(precision):
        roots = np.sqrt(precision.diagonal()[columns])
        return _Split(X[:, columns[roots > 0]] / roots[roots > 0], X[:, columns[roots == 0]])
    root = triangular.semidefinite_root(precision[np.ix_(columns, columns)], "precision")
    Q, T = np.linalg.qr(root.T, mode="complete")
    turned = X[:, columns] @ Q
    rank = len(root)
    return _Split(triangular.solve(T[:rank], turned[:, :rank].T).T, turned[:, rank:])


def block_parameter(name: str, block: PriorBlock, precision: Array, rows: Rows) -> Parameter:
    """A block's penalty. At its unit, the block's prior spreads y as much as the noise does."""
    n = len(rows.y)
    origin: Array | float = 0.0
    if (precision.diagonal() == 0).any() and n > 1:  # a flat column is taken for an intercept
        origin = _split(rows.X.mean(axis=0)[None], precision, block.columns).penalised
    squares = 0.0
    for first in range(0, n, _ROWS_AT_ONCE):
        effects = _split(rows.X[first : first + _ROWS_AT_ONCE], precision, block.columns).penalised
        squares += float(np.sum((effects - origin) ** 2))
    unit = squares / float(rows.covariance.diagonal().sum()) or 1.0
    bounds = 1e-12 * unit, 1e8 * unit
    starts = unit / 1e3, unit / 10, 10 * unit
    prior = LinePrior(Range(), math.log(unit), 1.0, logistic=True)  # its share is uniform
    return Parameter(
        name, frozenset(["shrink"]), 1.0, bounds, starts, prior, Range(), ("upper",), math.inf
    )


class Penalty(Effects):
    """Coefficients that are N(0, I/λf), for a factor f that is the one parameter, or else 1."""

    codes = None

    def __init__(self, columns: Array, *parameters: Parameter) -> None:
        is_wide = columns.shape[1] > len(columns)  # only ZZ′ matters, and n columns can give it
        self.terms = triangular.trapezoid(columns.T).T if is_wide else columns
        self.levels = self.terms.shape[1]
        self.parameters = parameters

    def roots(self, settings: Array) -> Array:
        return np.asarray(settings.prod(axis=1)[:, None, None] ** -0.5)


def penalised(
    prior: Any, blocks: Sequence[PriorBlock], parameters: Sequence[Parameter], rows: Rows
) -> tuple[State, Rows, list[Penalty]]:
    """A model of the same evidence with each block as effects, for more columns than rows.

    The prior and the rows that it returns are those of the other columns.
    """
    state: State = state_of(prior)
    splits = [_split(rows.X, prior.precision, block.columns) for block in blocks]
    others = np.setdiff1d(np.arange(state.p), np.concatenate([block.columns for block in blocks]))
    if len(others) > len(rows.y):
        splits.append(_split(rows.X, prior.precision, others))
        others = others[:0]
    flat = np.hstack([split.flat for split in splits])
    # The last column is idle, in case there is no other.
    X = np.column_stack([rows.X[:, others], flat, np.zeros(len(rows.y))])
    R = np.zeros((X.shape[1], X.shape[1]))
    R[: len(others), : len(others)] = triangular.triangularize(state.factor.R[:, others])
    R[-1, -1] = 1.0
    _, alpha, beta, noise_precision, *_ = state.ledger
    reduced = start(assemble(R, np.zeros(len(R))), None, alpha, beta, noise_precision)
    # What the flat columns can fit of the others changes no evidence, and would cost digits.
    free = X[:, ~R.any(axis=0)]
    free = free / np.maximum(triangular.column_norms(free), EMPTY)
    columns = [
        s.penalised - free @ np.linalg.lstsq(free, s.penalised, rcond=None)[0] for s in splits
    ]
    penalties = [Penalty(Z, *parameters[i : i + 1]) for i, Z in enumerate(columns) if Z.size]
    y = compensated.residual(rows.y, rows.X, (prior.mean, np.zeros(state.p)))[0]
    return reduced, rows._replace(X=X, y=y, names=None), penalties


def stretches_of(blocks: tuple[PriorBlock, ...], factors: Array, p: int) -> Array:
    """For each column, the root of its block's factor."""
    stretches = np.ones(p)
    for block, factor in zip(blocks, factors, strict=True):
        stretches[block.columns] = math.sqrt(factor)
    return stretches


def shrunk_state(state: State, blocks: tuple[PriorBlock, ...], factors: Array) -> State:
    """The state of a prior, with each block's precision times its factor."""
    return scaled_state(state, Scalings(blocks, factors[None], np.ones(1)) if blocks else None, 0)


def scaled_state(reference: State, scalings: Scalings | None, i: int) -> State:
    """The state of one of some priors."""
    if scalings is None:
        return reference
    stretches = stretches_of(scalings.blocks, scalings.factors[i], reference.p)
    factor = Factor(reference.factor.triangle * np.append(stretches, 1.0), reference.factor.origin)
    ledger = with_log_det(reference.ledger, scalings.log_dets(reference.ledger.flat)[i])
    return with_variance(reference._replace(factor=factor, ledger=ledger), scalings.variances[i])


def with_variance(state: State, multiple: float) -> State:
    """A state whose known σ², if it has one, is multiplied."""
    if (precision := state.ledger.noise_precision) is None:
        return state
    return state._replace(ledger=state.ledger._replace(noise_precision=float(precision / multiple)))


def shrunk_prior(prior: Any, blocks: tuple[PriorBlock, ...], factors: Array) -> Any:
    """A public prior with each block of its precision multiplied by a factor."""
    if not blocks:
        return prior
    stretches = stretches_of(blocks, factors, len(prior.mean))
    return attrs.evolve(prior, precision=prior.precision * stretches * stretches[:, None])
