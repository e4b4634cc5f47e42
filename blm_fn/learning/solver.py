"""A model's posteriors and predictions under many Σ's, by whichever route keeps the digits."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Labels, Mask, frozen
from blm_fn.conjugate import Batch, Listed, Members, Posterior, posterior_of
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.mixture import side_by_side
from blm_fn.distributions.student import student
from blm_fn.engine import (
    Rows,
    State,
    absorb_rows,
    absorb_summary,
    absorbed_totals,
    observation_law,
    solve,
)
from blm_fn.evaluator import (
    Evaluator,
    Factorised,
    Kin,
    Layout,
    Leaning,
    LinearFunctions,
    Pieces,
    Problem,
    ReducedRows,
    evaluator_of,
    moments,
    posteriors,
    spread_of,
)
from blm_fn.inputs import scalars
from blm_fn.learning.shrinkage import scaled_state, with_variance
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.structures import Errors

_MEMBER_ERROR = 1e-10
"""A member that cross-products may have moved by more, relatively, takes the exact route."""

_LEANT_AT_ONCE = 2**20


def known_rows(X: Array, y: Array, errors: Errors | None) -> Rows:
    """Some rows under what is known of R: all of it, or else the scales that were given."""
    known: Covariance = Diagonal(len(y))
    if errors is not None and not errors.parameters:
        known = errors.operator(np.zeros(0))
    elif errors is not None and np.ndim(errors.sds):
        known = Diagonal(len(y), np.square(errors.sds))
    return Rows(X, y, known, None)


class Solver:
    """A problem's two routes: the `evaluator` for a batch of Σ's, and `factorised` for one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.layout = Layout.of(problem)
        self._rows: ReducedRows | None = None  # if the same serve every Σ

    @cached_property
    def evaluator(self) -> Evaluator | None:
        return evaluator_of(self.problem, self.layout)

    def factorised(self, pieces: Pieces, i: int) -> Factorised:
        """The problem under one of some Σ's, by the exact route."""
        setting = pieces.of_errors[i]
        roots = [each[i] for each in pieces.roots]
        rows = self._rows or ReducedRows.of(self.problem, self.layout, setting, roots)
        if not (len(setting) or self.layout.dense):
            self._rows = rows
        prior = scaled_state(self.problem.prior, pieces.scalings, i)
        return Factorised(self.problem, self.layout, roots, rows, prior)

    def exact(self, pieces: Pieces, i: int, weighted: bool = True) -> State:
        """The posterior under one of some Σ's. Without effects, it is that of the core's update."""
        reference, X, y, plain, effects, errors, _ = self.problem
        if effects:
            return self.factorised(pieces, i).state
        setting = pieces.of_errors[i]
        prior = scaled_state(reference, pieces.scalings, i)
        R = Diagonal(len(y)) if errors is None else errors.operator(setting)
        rows = Rows(X, y, R, prior.names, weighted=weighted)
        if len(setting):
            return absorb_rows(prior, rows, refined=False)
        return absorb_summary(prior, rows, plain)


class NewRows(NamedTuple):
    """Xθ + Zb + ε at some rows."""

    functions: LinearFunctions
    labels: Labels
    errors: Callable[[int], Covariance] | None = (
        None  # a member's covariance of ε, if there is an ε
    )
    kin: Kin | None = None  # if ε is correlated with fitted rows, which come first in `errors`

    def law(self, factorised: Factorised, member: int, joint: bool) -> Any:
        """The rows' law under one Σ."""
        m = len(self.functions.X)
        errors = Diagonal(m, np.zeros(m)) if self.errors is None else self.errors(member)
        targets = factorised.targets(self.functions, errors, self.kin, joint)
        return observation_law(solve(factorised.state), targets._replace(labels=self.labels), joint)


class Solved:
    """A problem under k Σ's. They are `weighted` if some has a diagonal other than 1."""

    def __init__(self, solver: Solver, pieces: Pieces, weighted: bool = True) -> None:
        self.solver = solver
        self.pieces = pieces
        self.weighted = weighted
        self.size = len(pieces.of_errors)

    def _exact(self, i: int) -> State:
        return self.solver.exact(self.pieces, i, self.weighted)

    @cached_property
    def _posteriors(self) -> tuple[Members[Posterior], Mask]:
        every = range(self.size)
        if (evaluator := self.solver.evaluator) is None:
            exact = tuple(posterior_of(self._exact(i)) for i in every)
            return Listed(exact), frozen(np.ones(self.size, dtype=bool))
        prior, X, y, *_ = evaluator.problem
        factors, log_det, losses = posteriors(evaluator, self.pieces)
        products = np.einsum("i,ij->j", y, X)
        states = absorbed_totals(prior, factors, len(y), log_det, products, self.weighted)
        lossy = frozen(~(losses <= _MEMBER_ERROR))
        for i in np.flatnonzero(lossy).tolist():
            states.put(i, self._exact(i))
        scalings = self.pieces.scalings
        if scalings is None or (scalings.variances == 1).all():
            return Batch(states), lossy
        each = map(with_variance, map(states.member, every), scalings.variances)
        return Listed(tuple(map(posterior_of, each))), lossy

    @property
    def cores(self) -> Members[Posterior]:
        """The posterior of θ and λ under each Σ."""
        return self._posteriors[0]

    @property
    def lossy(self) -> Mask:
        """The Σ's under which cross-products lose digits, so that they take the exact route."""
        return self._posteriors[1]

    def _moments(self, evaluator: Evaluator, new: NewRows, joint: bool) -> tuple[Array, Array]:
        """Each member's means and scale-free spreads, with the rows' own errors."""
        functions, _, errors, kin = new
        if kin is None or errors is None:
            means, spreads = moments(evaluator, self.pieces, functions, joint)
            if errors is not None:
                distinct = range(self.size if self.pieces.of_errors.size else 1)
                spreads += [spread_of(errors(i), joint) for i in distinct]
            return means, spreads
        columns = evaluator.columns[0][:, kin.rows].T
        step = max(_LEANT_AT_ONCE // (columns.size + columns.shape[1] * len(functions.X)), 1)
        parts = []
        for batch in (slice(start, start + step) for start in range(0, self.size, step)):
            spanning = list(map(errors, range(self.size)[batch]))
            leant, left = zip(*spanning[0].condition_each(spanning, columns), strict=True)
            leaning = Leaning(kin.partners, np.swapaxes(leant, 1, 2))
            means, spreads = moments(evaluator, self.pieces.taken(batch), functions, joint, leaning)
            parts.append((means, spreads + [spread_of(each, joint) for each in left]))
        all_means, all_spreads = map(np.concatenate, zip(*parts, strict=True))
        return all_means, all_spreads

    def laws(self, new: NewRows, joint: bool) -> Any:
        """Each member's law of some new rows: a list if they are `joint`, or else side by side."""
        m = len(new.functions.X)
        size = 3 * self.size * m * (m if joint else 1)
        scalars.afford(size, "The mixture", "Ask for less at a time.")
        lossy = np.flatnonzero(self.lossy).tolist()
        exact = {i: new.law(self.solver.factorised(self.pieces, i), i, joint) for i in lossy}
        if self.solver.evaluator is None or len(exact) == self.size:
            return list(exact.values()) if joint else side_by_side(list(exact.values()))
        means, spreads = self._moments(self.solver.evaluator, new, joint)
        spreads[lossy] = 0.0
        units, (df, *_) = self.cores.noise_laws()
        if joint:
            return [
                exact.get(i) or joint_student(means[i], Full(spreads[i]), units[i], df, new.labels)
                for i in range(self.size)
            ]
        scales = units[:, None] * np.sqrt(np.maximum(spreads, 0.0))
        for i, law in exact.items():
            means[i] = law.loc
            scales[i] = law.scale
        return student(means.T, scales.T, df, (new.labels,))
