"""The result of `fit`, and the laws of new rows under it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Literal, overload

import attrs
import numpy as np

from blm_fn._record import Array, Data, record
from blm_fn._table import Table
from blm_fn.conjugate import Coefficients, Family, Fitted, Law, coefficients_of, weighted_of
from blm_fn.conjugate.sandwiches import NO_MODEL, ROBUST, Sandwiched
from blm_fn.distributions.joint_mixture import JointLaw
from blm_fn.distributions.shifts import shifted
from blm_fn.errors import BlmError, InputError, guarded
from blm_fn.formula.checking.cases import Case, Finding
from blm_fn.formula.checking.checks import findings
from blm_fn.formula.checking.members import FittedMembers
from blm_fn.formula.checking.rows import left_out_law
from blm_fn.formula.fitting import prediction
from blm_fn.formula.fitting.calls import Call
from blm_fn.formula.fitting.clusters import Robustness
from blm_fn.formula.fitting.digests import Digest
from blm_fn.formula.fitting.model import AnyPosterior, FormulaModel
from blm_fn.formula.language.design import Design, matrix_of
from blm_fn.formula.language.inverses import anchor_of
from blm_fn.formula.language.responses import LeftSide
from blm_fn.formula.language.sketches import Sketch, sketch_of
from blm_fn.formula.language.tallies import Tally
from blm_fn.formula.reporting import report
from blm_fn.formula.reporting.report import Report
from blm_fn.formula.reporting.terms import robust_term_table, term_table
from blm_fn.formula.reporting.variation import (
    Part,
    variation_parts,
    variation_remarks,
    variation_table,
)
from blm_fn.inputs import scalars, tables
from blm_fn.inputs.tables import Missing
from blm_fn.noise import Noise
from blm_fn.structures import Name

_FORMULA = Family(
    "formula",
    "A formula's fit has verbs of its own: formula.update for more rows, formula.predictive and "
    "formula.latent for new ones, and formula.robust. For any other verb, take its .posterior.",
)


@record
class Fit(Fitted):
    """What `fit` returns: `design`, `posterior`, `coefficients`, `terms`, `variation`, `r_squared`.

    Print or save it. `marginal`, `describe`, `sample`, `evidence`, `compare` and the plots take it.
    """

    formula: str
    design: Design
    posterior: AnyPosterior
    _call: Call
    _model: FormulaModel
    _warnings: tuple[str, ...]  # those that fitting gave
    _digest: Digest | None = None  # if it is compact
    _sandwich: Sandwiched | None = attrs.field(eq=False, default=None)  # if it is robust
    _robustness: Robustness | None = None  # and then the arguments that made it so

    @cached_property
    @guarded
    def coefficients(self) -> Table:
        """For each coefficient outside the smooths: `estimate`, `error`, `lower`, `upper`, `tail`.

        This is the report's table, with every digit.
        """
        names = report.listed_coefficients(self._model.encoder)
        least = report.least_tail(weighted_of(self.posterior))
        return report.coefficient_table(self._coefficients(), names, least)

    @cached_property
    @guarded
    def terms(self) -> Table:
        """For each term: `F`, `df` and `tail`, given all the terms that do not contain it.

        A smooth's `df` is its effective df.
        """
        if self._sandwich is not None:
            return robust_term_table(self._model.encoder, self._sandwich)
        return term_table(self._model.encoder, weighted_of(self.posterior), dict(self._model.tuned))

    @cached_property
    def _variation(self) -> dict[Name, Part]:
        return variation_parts(self._model, self.posterior, self._sandwich is not None)

    @property
    @guarded
    def variation(self) -> Table:
        """For each sd, correlation and other parameter: its `estimate`, `lower` and `upper`.

        Sds are in the units of y. The interval is of 95%, and NaN for one that was tuned or held,
        and in a robust fit.
        """
        return variation_table(self._variation, variation_remarks(self._model, self.posterior))

    @cached_property
    @guarded
    def r_squared(self) -> float:
        """The share of y's sum of squares that Xθₙ explains; centred, if X spans a constant."""
        if self._digest is None:
            return self._model.r_squared(self.posterior)
        return math.nan if self._digest.r_squared is None else self._digest.r_squared

    @cached_property
    def _findings(self) -> tuple[Finding, ...]:
        return findings(Case(self._call, self._model, self.posterior, self.terms, self._robustness))

    def _family(self) -> Family:
        return _FORMULA if self._sandwich is None else ROBUST

    def _coefficients(self) -> Coefficients:
        return self._sandwich or coefficients_of(self.posterior)

    def _posterior(self) -> Fitted:
        return self.posterior

    def _response(self) -> Array | None:
        return None if self._digest else self.design.y + self._offset()

    def _tuned(self) -> frozenset[str]:
        return frozenset(name for name, _ in self._model.tuned)

    def _offset(self) -> Array | float:
        return matrix_of(self.design).offset

    def _columns(self, places: tuple[int, ...]) -> Array | None:
        return None if self._digest else self._model.sites.X[:, list(places)]

    def _left_out(self, lenient: bool) -> tuple[Law, Array]:
        law = left_out_law(FittedMembers(self._model, self.posterior, "Leaving a row out"))
        return shifted(law, self._offset()), self.design.y + self._offset()

    def _curves(self, rows: Data) -> tuple[Law, Law | None] | None:
        """Rows without their groups have the population's line, and no law of new data."""
        found = set(tables.column_names(rows, "X") or ())
        if not (found and found.issuperset(matrix_of(self.design).encoding.specimens)):
            return None
        line = latent(self, rows, effects=found.issuperset(self._model.groups))
        predicts = self._sandwich is None and prediction.has_band(self._model, found)
        return line, predictive(self, rows) if predicts else None

    def _require_estimable(self, T: Any) -> None:
        found = tables.column_names(T, "T") if self._model.encoder.aliased else None
        if found is not None and set(found).issuperset(self.design.names):
            rows = tables.design(T, len(self.design.names), self.design.names, "T").values
            self._model.encoder.require_estimable(rows, np.arange(len(rows)), "T")

    def _method_words(self) -> str:
        if self._sandwich is not None:
            return f"Least squares, with confidence intervals {self._sandwich.method}."
        weighted = weighted_of(self.posterior)
        return report.method_words(weighted, bool(self._model.tuned), self._call.prior is not None)

    @guarded
    def _report(self) -> Report:
        model = self._model
        weighted = weighted_of(self.posterior)
        n = self._digest.n if self._digest else len(self.design.y)
        sizes = "; ".join([f"{n:,} row{'s' * (n > 1)}", *model.sites.counts(model.structures)])
        cautions = [*report.table_cautions(model.encoder), *self._warnings]
        try:
            heading = f"{sizes}. {self._method_words()}"
            sections = [
                report.coefficient_section(model.encoder, self._coefficients(), weighted),
                report.variation_section(
                    model, self.posterior, self._variation, lambda: self.r_squared
                ),
            ]
            if self.terms.labels:
                sections.append(report.term_section(self.terms, model.encoder, weighted))
            if self._call.laws:
                sections.append(report.prior_section(self._call.laws_in_words))
            cautions += residual_cautions(self)
            if model.tuned:
                cautions.append(report.TUNED)
        except BlmError as error:  # such as too few rows
            return Report(self.formula, f"{sizes}.", [], [*cautions, str(error)])
        return Report(self.formula, heading, sections, cautions)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def model_of(fit: object) -> FormulaModel:
    """The model of an argument that must be a fit."""
    return scalars.instance(fit, Fit, "fit", "the result of formula.fit")._model


def call_of(fit: Fit) -> Call:
    """The arguments that a fit was made with."""
    return fit._call


def digest_of(fit: Fit) -> Digest | None:
    """What a compact fit keeps of its rows; None for any other fit."""
    return fit._digest


def robustness_of(fit: Fit) -> Robustness | None:
    """The arguments that made a fit robust; None for any other fit."""
    return fit._robustness


def tally_of(fit: Fit) -> Tally | None:
    """The counts of a fit's cells; None if it is compact, and they were too many to keep."""
    return Tally.of(matrix_of(fit.design)) if fit._digest is None else fit._digest.tally


def anchor_in(fit: Fit) -> float | None:
    """A typical value of the quantity in a fit's left side, if that can be turned back."""
    return anchor_of(left_side_of(fit).inner()) if fit._digest is None else fit._digest.anchor


def sketches_of(fit: Fit) -> dict[str, Sketch]:
    """The sketch of each column that a fit's fixed terms use."""
    if fit._digest is not None:
        return fit._digest.sketches
    matrix = matrix_of(fit.design)
    columns = matrix.variables.columns.items()
    return {name: sketch_of(matrix.encoding, name, column) for name, column in columns}


def residual_cautions(fit: Fit) -> list[str]:
    """The report's notes about residuals. A compact fit has those from when it was made."""
    if fit._digest is not None:
        return list(fit._digest.cautions)
    return [finding.text for finding in fit._findings]


def findings_of(fit: Fit) -> tuple[Finding, ...]:
    """What the report's checks find in a fit that has its rows."""
    return fit._findings


def left_side_of(fit: Fit) -> LeftSide:
    """The response of a fit, as a function of its columns."""
    return fit._call.left_side(fit._model.encoder)


def warnings_of(fit: Fit) -> tuple[str, ...]:
    """The warnings that fitting gave, which the report repeats."""
    return fit._warnings


def sandwich_of(fit: Fit) -> Sandwiched | None:
    """The sandwich of a robust fit; None for any other fit."""
    return fit._sandwich


@overload
def predictive(
    fit: Fit,
    table: Data,
    *,
    noise: Noise | None = None,
    continuing: bool = False,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Law: ...
@overload
def predictive(
    fit: Fit,
    table: Data,
    *,
    noise: Noise | None = None,
    continuing: bool = False,
    joint: Literal[True],
    missing: Missing = "raise",
) -> JointLaw: ...
@guarded
def predictive(
    fit: Fit,
    table: Data,
    *,
    noise: Noise | None = None,
    continuing: bool = False,
    joint: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
    """The law of a new observation at each row of a table, with its index. Try `.to_frame()`.

    A new label of a group is a new group. Under a noise that names its columns, a row is predicted
    given the fitted rows of its group. Otherwise `noise` is the new rows', as for `blm.predictive`.
    If `continuing`, the rows come straight after the fitted table's, and lean on its last
    residuals: that is a forecast. `noise` then spans both, and is by default the fit's own.
    With `joint`, the result is one law of all the rows, with their correlations.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]})
    >>> predictive(fit, {"x": [3]}).loc.round(9).tolist()
    [8.0]
    """
    continuing = scalars.flag(continuing, "continuing")
    model = model_of(fit)
    if sandwich_of(fit) is not None:
        raise InputError(NO_MODEL)
    query = prediction.Query(table, noise, continuing, scalars.flag(joint, "joint"), missing)
    return prediction.observations(model, fit.posterior, query)


@overload
def latent(
    fit: Fit,
    table: Data,
    *,
    effects: bool = True,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Law: ...
@overload
def latent(
    fit: Fit, table: Data, *, effects: bool = True, joint: Literal[True], missing: Missing = "raise"
) -> JointLaw: ...
@guarded
def latent(
    fit: Fit, table: Data, *, effects: bool = True, joint: bool = False, missing: Missing = "raise"
) -> Law | JointLaw:
    """The law of the mean at each row of a table: `predictive` without the noise.

    Without `effects` it is the population's mean, and the table needs no column of groups.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ (1 | g)", {"y": [1, 2, 5, 6], "g": list("aabb")}, method="tune")
    >>> latent(fit, {"any": [0]}, effects=False).ppf(0.5).round(9).tolist()
    [3.5]
    """
    effects = scalars.flag(effects, "effects")
    joint = scalars.flag(joint, "joint")
    model = model_of(fit)
    posterior = fit.posterior if sandwich_of(fit) is None else fit
    return prediction.means(model, posterior, table, effects, joint, missing)
