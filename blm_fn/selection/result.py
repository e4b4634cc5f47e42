"""What a search over models returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blm_fn._record import Array, Names, Record, record
from blm_fn._table import Table
from blm_fn.conjugate import NormalGammaPrior
from blm_fn.selection.problem import Candidates, fit, labels
from blm_fn.selection.space import Space

MAX_KEPT = 2**20

if TYPE_CHECKING:
    import pandas as pd


@record
class Model(Record):
    """One subset of the columns, by name where `X` has names and otherwise by index.

    `log_bayes_factor` is against the null model, and leaves out the model prior.
    """

    columns: tuple[str | int, ...]
    probability: float
    log_bayes_factor: float


@record
class Result(Record):
    """Averages over all the models, and the best of them. It prints as a table.

    `inclusion`, `mean` and `std` are (p,), with a coefficient counted as 0 where it is left
    out. `inclusion_error` is the Monte Carlo standard error, zero after enumeration. `intercept`
    goes with the uncentred columns. `top` lists the kept models, most probable first.
    """

    inclusion: Array
    inclusion_error: Array
    mean: Array
    std: Array
    intercept: float
    top: tuple[Model, ...]
    _problem: Candidates

    @property
    def names(self) -> Names:
        """The columns' names, if `X` was a table or the prior has them."""
        return self._problem.names

    @property
    def median_model(self) -> tuple[str | int, ...]:
        """The columns whose inclusion probability is at least ½."""
        return labels(self.names, np.flatnonzero(self.inclusion >= 0.5))

    @property
    def coverage(self) -> float:
        """The total probability of the models in `top`."""
        return min(math.fsum(model.probability for model in self.top), 1.0)

    def _table(self) -> Table:
        error = {"error": self.inclusion_error} if self.inclusion_error.any() else {}
        columns = {"inclusion": self.inclusion, **error, "mean": self.mean, "std": self.std}
        notes = [f"n = {self._problem.n}; intercept = {self.intercept:.6g}; most probable models:"]
        notes += [
            f"{model.probability:.4f}  {', '.join(map(str, model.columns)) or '(none)'}"
            for model in self.top[:5]
        ]
        names = self.names or tuple(f"x{j}" for j in range(len(self.mean)))
        return Table(names, tuple(columns), np.column_stack(list(columns.values())), tuple(notes))

    def to_dict(self) -> dict[str, dict[str, float]]:
        """The table as `{column of X: {quantity: value}}`."""
        return self._table().to_dict()

    def to_frame(self) -> pd.DataFrame:
        """The table in pandas, with a row for each column of `X`."""
        return self._table().to_frame()

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def problem_of(result: Result) -> Candidates:
    """The data and priors behind a result."""
    return result._problem


class Averages(NamedTuple):
    """Posterior averages in the problem's own units, by column."""

    inclusion: Array
    error: Array
    mean: Array
    std: Array


def assemble_result(
    problem: Candidates,
    space: Space,
    averages: Averages,
    best: list[tuple[list[int], float]],
    log_total: float,
) -> Result:
    """A result from the averages and the best models, each as its units and its log weight."""
    flat = isinstance(problem.prior, NormalGammaPrior) & (problem.prior_rows()[0] == 0)
    R, _, ss, log_pivots = fit(problem, np.flatnonzero(flat).tolist())
    score = problem.score(np.array([ss]), np.array([len(R)]), np.array([log_pivots]))
    null = score.log_bayes_factor[0]
    top = tuple(
        Model(
            labels(problem.names, sorted(sum((space.units[u] for u in units), space.always))),
            min(math.exp(weight - log_total), 1.0),
            float(weight - space.log_prior[len(units)] - null),
        )
        for units, weight in best
    )
    unit = problem.lengths[-1] / problem.lengths[:-1]
    std = averages.std if problem.df > 2 else np.where(averages.inclusion > 0, np.inf, 0.0)
    mean = averages.mean * unit
    intercept = float(problem.centres[-1] - problem.centres[:-1] @ mean)
    inclusion = np.clip(averages.inclusion, 0.0, 1.0)
    return Result(inclusion, averages.error, mean, std * unit, intercept, top, problem)
