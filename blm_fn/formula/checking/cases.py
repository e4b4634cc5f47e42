"""A fit as the report's checks see it, and what a check finds."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from blm_fn._record import Array, Indices
from blm_fn._table import Table
from blm_fn.engine import Deletion
from blm_fn.formula.checking.members import FittedMembers
from blm_fn.formula.checking.peeling import Peeled, peeled
from blm_fn.formula.fitting.calls import Call
from blm_fn.formula.fitting.clusters import Robustness
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.reporting.report import MOST_COLUMNS, listed_coefficients
from blm_fn.inputs.columns import Column
from blm_fn.linalg import triangular

TOO_NARROW = 1.25
"""The ratio of standard errors that is worth a note."""

FEWEST_DF = 10
"""With fewer, the residuals have no shape to speak of."""

MOST_ROWS = 2**12
"""A check of the residuals' shape reads a sample of this many rows."""

_MOST_COEFFICIENTS = 24

_Result = TypeVar("_Result")


class Finding(NamedTuple):
    """A note for the report."""

    text: str
    rows: tuple[int, ...] = ()  # the places of those that it names
    is_final: bool = False  # whether this fault leaves the later checks without meaning


class Case:
    """What the checks share. Each part is computed when a check first asks for it.

    Parameters that were integrated out are held at central values.
    """

    def __init__(
        self,
        call: Call,
        model: FormulaModel,
        posterior: AnyPosterior,
        terms: Table,
        robustness: Robustness | None,
    ) -> None:
        self.call = call
        self.model = model
        self.posterior = posterior
        self.terms = terms
        self.is_robust = robustness is not None
        self.is_robust_to_correlation = robustness is not None and any(
            robustness
        )  # clusters or lags
        self.matrix = matrix_of(model.encoder.design)
        self.n = len(model.sites.y)
        self.results: dict[object, Any] = {}  # of the functions that are `shared`

    @cached_property
    def deletion(self) -> Deletion:
        return FittedMembers(self.model, self.posterior, "A check").central()

    @cached_property
    def peeled(self) -> Peeled:
        """The residuals once any stray rows are left out."""
        return peeled(self.deletion)

    @cached_property
    def can_be_robust(self) -> bool:
        return self.model.least_squares_weights(self.posterior) is not None

    @cached_property
    def coefficients(self) -> dict[str, int]:
        """Some of those that the report prints, with their places."""
        folded = (term for term in self.matrix.terms if len(term.columns) > MOST_COLUMNS)
        hidden = {name for term in folded for name in term.columns}
        names = [name for name in listed_coefficients(self.model.encoder) if name not in hidden]
        return {name: self.model.encoder.names.index(name) for name in names[:_MOST_COEFFICIENTS]}

    def gravest(self, sizes: Array, least: float) -> int:
        """The coefficient with the largest of some sizes. Any slope above `least` comes first."""
        slopes = np.where([name == "Intercept" for name in self.coefficients], 0.0, sizes)
        return int(np.argmax(slopes if slopes.max() > least else sizes))

    @cached_property
    def directions(self) -> Array:
        """R⁻ᵀ's columns for those coefficients, where R′R = Aₙ. Each one's length is √(Aₙ⁻¹)ⱼⱼ."""
        R = self.deletion.state.factor.R
        picks = np.equal.outer(np.arange(len(R)), list(self.coefficients.values()))
        return triangular.solve(R, picks.astype(float), transposed=True)

    @cached_property
    def unit_directions(self) -> Array:
        """The loadings times these are the rows' weights in the standardized coefficients."""
        return self.directions / triangular.column_norms(self.directions)

    @cached_property
    def sample(self) -> Indices:
        """The places of some rows that have a residual: all, or a fixed random sample."""
        places = np.flatnonzero(self.peeled.has_residual)
        if len(places) <= MOST_ROWS:
            return places
        return np.unique(places[np.random.default_rng(0).integers(len(places), size=MOST_ROWS)])

    @property
    def columns(self) -> dict[str, Column]:
        """Some of the table's columns that the fixed terms use."""
        return dict(list(self.matrix.variables.columns.items())[:_MOST_COEFFICIENTS])

    @property
    def can_take_logs(self) -> bool:
        """Whether the left side is a plain column of positive numbers."""
        is_plain = self.call.parsed.notation.response.is_name and not self.model.has_known_errors
        return is_plain and bool((self.matrix.y + self.matrix.offset > 0).all())

    @property
    def log_of_response(self) -> str:
        name = self.matrix.response
        return f"log({name if name.isidentifier() else f'`{name}`'})"


def shared(work: Callable[[Case], _Result]) -> Callable[[Case], _Result]:
    """Work that several checks need, done once for each case."""

    def once(case: Case) -> _Result:
        if work not in case.results:
            case.results[work] = work(case)
        result: _Result = case.results[work]
        return result

    return once
