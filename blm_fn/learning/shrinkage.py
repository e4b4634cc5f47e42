"""A prior whose precision has unknown factors on some sets of columns: `shrink`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Indices, Names
from blm_fn.conjugate import (
    NormalGammaPrior,
    NormalPrior,
)
from blm_fn.engine import (
    Factor,
    State,
    with_log_det,
)
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.linalg import triangular
from blm_fn.structures import PriorBlock, Scalings
from blm_fn.structures.parameters import LinePrior, Name, Parameter, Range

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


def split_columns(X: Array, precision: Array, columns: Indices) -> _Split:
    """With the precision B′B and B′ = QT, Bθ ~ N(0, I/λ) acts through XQT⁻ᵀ."""
    if triangular.is_diagonal(precision):
        roots = np.sqrt(precision.diagonal()[columns])
        return _Split(X[:, columns[roots > 0]] / roots[roots > 0], X[:, columns[roots == 0]])
    root = triangular.semidefinite_root(precision[np.ix_(columns, columns)], "precision")
    Q, T = np.linalg.qr(root.T, mode="complete")
    turned = X[:, columns] @ Q
    rank = len(root)
    return _Split(triangular.solve(T[:rank], turned[:, :rank].T).T, turned[:, rank:])


def block_parameter(name: str, block: PriorBlock, prior: Any, X: Array, trace: float) -> Parameter:
    """A block's penalty. At its unit, its prior spreads y as much as a noise of this trace does."""
    n = len(X)
    precision = prior.precision
    origin: Array | float = 0.0
    if (precision.diagonal() == 0).any() and n > 1:  # a flat column is taken for an intercept
        origin = split_columns(X.mean(axis=0)[None], precision, block.columns).penalised
    squares = 0.0
    for first in range(0, n, _ROWS_AT_ONCE):
        effects = split_columns(
            X[first : first + _ROWS_AT_ONCE], precision, block.columns
        ).penalised
        squares += float(np.sum((effects - origin) ** 2))
    unit = squares / trace or 1.0
    bounds = 1e-12 * unit, 1e8 * unit
    starts = unit / 1e3, unit / 10, 10 * unit
    law = LinePrior(Range(), math.log(unit), 1.0, logistic=True)  # its share is uniform
    named = Name("penalty", text=name), frozenset(["shrink"])
    return Parameter(*named, 1.0, bounds, starts, law, natural_ends=("upper",), null=math.inf)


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
