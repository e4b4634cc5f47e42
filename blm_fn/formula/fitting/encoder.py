"""How a fit turns a table, its own or a new one, into the rows of its model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from blm_fn import mixed
from blm_fn._record import Array, Data, Indices, Mask, Record, record
from blm_fn.errors import ImproperError, InputError
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.sources import Source
from blm_fn.formula.language.design import Design, Encoding, Roles, matrix_of, read_new_rows
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.smooths import Curve
from blm_fn.formula.language.variables import Columns, Variables
from blm_fn.inputs.columns import Column
from blm_fn.inputs.variates import Variate
from blm_fn.linalg.triangular import column_norms
from blm_fn.mixed.model import outline_of
from blm_fn.mixed.sites import NoiseColumns, Sites, groupings_of, variate_for
from blm_fn.noise import Noise, Weights
from blm_fn.noise.arguments import columns_wanted
from blm_fn.noise.base import Wanted


def with_standard_errors(noise: Noise | None, se: str | None) -> Noise | None:
    """A noise times the weights that a column of standard errors stands for, if there is one.

    The verbs of `mixed` take those weights from a column with their name.
    """
    if se is None:
        return noise
    weights = Weights(f"1/{se}²")
    return weights if noise is None else weights * noise


def _precisions(column: Column, se: str) -> Variate:
    if column.kind != "number":
        raise InputError(f"se must name a column of numbers, but {se!r} is not one.")
    errors = column.floats()
    if (bad := (errors <= 0) | np.isinf(errors)).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"The standard error {se!r} at row {row} must be positive; got {errors[row]:g}."
        )
    return Variate("numbers", errors**-2.0)


class ResponseSums(NamedTuple):
    """Σw, the weighted mean ȳ, and the root of Σw(y − ȳ)²."""

    weight: float
    mean: float
    root: float
    is_centred: bool  # whether X spans a constant, so that R² is about ȳ and not about 0

    def then(self, later: ResponseSums) -> ResponseSums:
        """The sums of these rows and others."""
        weight = self.weight + later.weight
        step = later.mean - self.mean
        between = step * math.sqrt(self.weight * later.weight / weight)
        mean = self.mean + step * later.weight / weight
        root = math.hypot(self.root, later.root, between)
        return ResponseSums(weight, mean, root, self.is_centred and later.is_centred)

    def r_squared(self, residual_root: float) -> float:
        """1 − Σw(y − Xθ)²/Σwy², where y is centred if X spans a constant."""
        whole = self.root
        if not self.is_centred:
            whole = math.hypot(whole, self.mean * math.sqrt(self.weight))
        return round(1 - (residual_root / whole) ** 2, 14) + 0.0 if whole else math.nan


@record
class Encoder(Record):
    """A design, with the table's rows that it `kept` and the columns that the fit kept of it."""

    design: Design
    kept: Mask
    columns: Columns = attrs.field(eq=False)  # those used, with all the table's rows
    aliasing: Aliasing = attrs.field(eq=False)
    dropped: int  # of the rows not kept, those with a gap; the others have a weight of 0
    slopes: tuple[Encoding, ...] = attrs.field(eq=False)  # of each effect's terms
    se: str | None  # the column of standard errors
    sources: tuple[Source, ...] = attrs.field(
        eq=False, default=()
    )  # for columns that are named later

    @property
    def aliased(self) -> list[str]:
        """The columns that were left out."""
        kept = set(self.aliasing.kept.tolist())
        return [name for j, name in enumerate(self.design.names) if j not in kept]

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that were kept."""
        return tuple(self.design.names[j] for j in self.aliasing.kept.tolist())

    @property
    def X(self) -> pd.DataFrame:
        """The columns kept, without a copy if they are all."""
        matrix = matrix_of(self.design)
        X = pd.DataFrame(matrix.values, matrix.variables.index, list(self.design.names), copy=False)
        return X.iloc[:, self.aliasing.kept] if self.aliased else X

    def new_rows(
        self, table: Data, missing: str, others: Sequence[Encoding] = (), also: Roles = ()
    ) -> tuple[Array, Variables]:
        """X of the rows that are complete in its columns, in the `others`' and in those `also`."""
        encoding = matrix_of(self.design).encoding
        variables = read_new_rows([encoding, *others], also, table, missing)
        X = encoding.matrix(variables)
        self.require_estimable(X, np.flatnonzero(variables.kept), "table")
        return X[:, self.aliasing.kept] if self.aliased else X, variables

    def _is_se(self, wanted: Wanted) -> bool:
        return wanted in columns_wanted(with_standard_errors(None, self.se))

    def noise_roles(self, noise: Noise | None) -> Roles:
        """The columns of a table that a noise needs."""
        return [
            (self.se, each.role) if self.se and self._is_se(each) else each
            for each in columns_wanted(noise)
        ]

    def _variate(self, wanted: Wanted, variables: Variables, seen: Sites | None) -> Variate:
        if self.se is not None and self._is_se(wanted):
            return _precisions(variables.arrived[self.se].within(variables.kept), self.se)
        return variate_for(wanted, variables.arrived[wanted.name], seen)

    def sites(
        self,
        structures: mixed.Prior,
        variables: Variables,
        X: Array,
        slopes: Iterable[Array],
        seen: Sites | None = None,
    ) -> Sites:
        """The model's rows, or new ones after those `seen`. `slopes` has each effect's terms."""
        columns: dict[str, Array] = {}
        for encoding, matrix in zip(self.slopes, slopes, strict=True):
            columns.update(zip(encoding.names, matrix.T, strict=True))
        terms = np.empty((len(X), len(outline_of(structures).terms)))
        for j, name in enumerate(outline_of(structures).terms):
            terms[:, j] = columns[name]
        wanted = columns_wanted(structures.noise)
        variates = tuple((each, self._variate(each, variables, seen)) for each in wanted)
        return Sites(
            groupings_of(structures, variables.columns, seen),
            terms,
            X,
            matrix_of(self.design).y if seen is None else np.zeros(len(X)),
            self.names,
            None if structures.noise is None else NoiseColumns(variables.kept, variates),
            variables.index,
        )

    @property
    def curves(self) -> tuple[Curve, ...]:
        return matrix_of(self.design).encoding.curves

    @property
    def shrink(self) -> dict[str, tuple[str, ...]]:
        """The columns of each smooth's penalty."""
        return {curve.name: curve.penalised for curve in self.curves}

    def is_date(self, factor: TermFactor) -> bool:
        """Whether a factor is a column of dates."""
        seen = matrix_of(self.design).encoding.specimens.get(factor.column or "")
        return seen is not None and seen.kind == "date"

    def offset(self, variables: Variables) -> Array | float:
        """The offset of some new rows."""
        return matrix_of(self.design).encoding.offset(variables)

    def require_estimable(self, X: Array, rows: Indices, name: str) -> None:
        """Refuse any of some rows of an argument that needs a column that was left out."""
        if (broken := self.aliasing.unestimable(X)).any():
            row, column = np.argwhere(broken)[0]
            raise ImproperError(
                f"Row {rows[row]} of {name} needs the coefficient of "
                f"{self.design.names[column]!r}, which the fitted rows could not tell from the "
                "others: it may be in an empty cell. Leave it out, or give fit a proper prior."
            )

    def line(self, coefficients: Array) -> Array:
        """Xθ at the fitted rows."""
        theta = np.zeros(len(self.design.names))
        theta[self.aliasing.kept] = coefficients
        return np.asarray(np.einsum("ij,j->i", matrix_of(self.design).values, theta))

    def spans_a_constant(self) -> bool:
        """As an intercept does, or a factor's dummies; only other ways need a factorisation."""
        X = matrix_of(self.design).values
        terms = matrix_of(self.design).terms
        if sum(len(term.columns) for term in terms) < X.shape[1]:
            return True
        start = 0
        for term in terms:
            if (X[:, start : start + len(term.columns)].sum(axis=1) == 1).all():
                return True
            start += len(term.columns)
        return X.shape[1] not in Aliasing.of(np.column_stack([X, np.ones(len(X))])).kept

    def totals(self, weights: Array) -> ResponseSums:
        """The sums that R² compares the residuals with."""
        y = matrix_of(self.design).y
        is_centred = self.spans_a_constant()
        mean = float(np.average(y, weights=weights))
        root = column_norms(((y - mean) * np.sqrt(weights))[:, None])[0]
        return ResponseSums(float(weights.sum()), mean, float(root), is_centred)
