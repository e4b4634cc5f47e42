"""A whole analysis from one formula: a thin layer over `build` and the pure verbs."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
import pandas as pd

import blm_fn as blm
from blm_fn import mixed
from blm_fn._record import Array, Data, Labels, Mask, brief, record
from blm_fn._table import Table, printable
from blm_fn.conjugate import Analysis, core_of, posterior_of, state_of
from blm_fn.engine import in_order, solve
from blm_fn.errors import ImproperError, InputError, guarded
from blm_fn.extra.formula.coding import Layout
from blm_fn.extra.formula.design import Design, Encoding, Frame, read_new_rows, term_columns
from blm_fn.extra.formula.notation import Bar
from blm_fn.extra.formula.terms import Aliasing, term_table
from blm_fn.extra.formula.variables import Variables, as_series
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing, pandas_index
from blm_fn.learning.regression import tuned_with_values
from blm_fn.linalg.triangular import column_norms
from blm_fn.noise import Noise, Weights
from blm_fn.noise.arguments import (
    parameters_of,
    warn_if_mispaired,
    warn_unless_continuing,
    with_values,
)
from blm_fn.structures.parameters import held

_MANY_LEVELS = 10


class _Effects(NamedTuple):
    """A formula's bars, and the encoding of each one's terms."""

    bars: tuple[Bar, ...]
    encodings: list[Encoding]

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for bar in self.bars for name in bar.group))

    def prior(self, trend: blm.Belief) -> mixed.Prior:
        effects = []
        for bar, encoding in zip(self.bars, self.encodings, strict=True):
            intercept = not bar.terms[0].factors
            slopes = encoding.names[intercept:]
            effects.append(
                mixed.Effect(bar.group, slopes, intercept=intercept, correlated=bar.correlated)
            )
        return mixed.Prior(effects, trend)

    def table(self, matrices: Iterable[Array], variables: Variables) -> dict[str, Any]:
        """What `mixed` takes as its table, given the columns of each bar's terms."""
        columns: dict[str, Any] = {}
        for encoding, matrix in zip(self.encodings, matrices, strict=True):
            columns.update(zip(encoding.names, matrix.T, strict=True))
        for name in self.groups:
            columns[name] = as_series(variables.columns[name], variables.index, exact=True)
        return columns


def _table_rows(X: Any, y: Array, kept: Mask, noise: Noise | None) -> dict[str, Any]:
    """The arguments of `update`. A noise describes all the table's rows, the dropped ones too."""
    if not isinstance(noise, Noise) or kept.all():
        return {"X": X, "y": y, "noise": noise}
    places = np.flatnonzero(kept)
    whole = np.full(len(kept), np.nan)
    whole[places] = y
    padded = X.set_axis(places).reindex(range(len(kept)))
    return {"X": padded, "y": whole, "noise": noise._replaced(_labels=None), "missing": "drop"}


@record
class Fit(Analysis):
    """What `fit` returns: its `design` and `posterior`, `terms` and `r_squared`. Print it."""

    formula: str
    design: Design
    posterior: Any
    _noise: Noise | None
    _kept: Mask
    _labels: Labels = attrs.field(eq=False)  # of all the table's rows, if it had any
    _aliasing: Aliasing = attrs.field(eq=False)
    _effects: _Effects = attrs.field(eq=False)
    _tuned: tuple[tuple[str, float], ...] | None  # the noise's values, if anything was tuned

    @property
    def _core(self) -> Any:
        return core_of(self.posterior)

    def _response(self) -> Array:
        return self.design.y

    @cached_property
    @guarded
    def terms(self) -> Table:
        """For each term: `F`, `df` and `tail`, given all the terms that do not contain it."""
        table = term_table(self.design, self._aliasing, self._core)
        if isinstance(self.posterior, blm.Average):
            return table._replaced(notes=(*table.notes, "averaged over the parameters"))
        return table

    @property
    def _weights(self) -> Array:
        return (
            self._noise.w[self._kept]
            if isinstance(self._noise, Weights)
            else np.ones(len(self.design.y))
        )

    @cached_property
    @guarded
    def r_squared(self) -> float:
        """The share of y's sum of squares that Xθₙ explains; centred, if X spans a constant."""
        y = self.design.y
        weights = self._weights
        theta = np.zeros(len(self.design.names))
        theta[self._aliasing.kept] = self._core.mean
        centred = y - np.average(y, weights=weights) if self._spans_a_constant() else y
        errors = y - np.einsum("ij,j->i", self.design._matrix, theta)
        left, whole = column_norms((np.array([errors, centred]) * np.sqrt(weights)).T)
        return round(float(1 - (left / whole) ** 2), 14) + 0.0 if whole else np.nan

    def _spans_a_constant(self) -> bool:
        """As an intercept does, or a factor's dummies; only other ways need a factorisation."""
        X = self.design._matrix
        terms = self.design._terms
        if sum(len(term.columns) for term in terms) < X.shape[1]:
            return True
        start = 0
        for term in terms:
            if (X[:, start : start + len(term.columns)].sum(axis=1) == 1).all():
                return True
            start += len(term.columns)
        return X.shape[1] not in Aliasing.of(np.column_stack([X, np.ones(len(X))])).kept

    def _left_out(self) -> tuple[Any, Array]:
        """Each row's law given the others, and its y; but for one that alone fixes a column."""
        if self._effects.bars:
            return mixed.loo(self.posterior), self.design.y
        X = self.design.X.iloc[:, self._aliasing.kept]
        y = self.design.y
        kept = self._kept.copy()
        usable = self._weights > 0
        if isinstance(self._noise, Weights | None):
            spreads = blm.marginal(self.posterior, X).scale * np.sqrt(self._weights)
            unit = solve(self.posterior._state).noise_law()[0]
            usable &= spreads <= (1 - 1e-8) * unit
        kept[kept] = usable
        return blm.loo(self.posterior, **_table_rows(X[usable], y[usable], kept, self._noise)), y[
            usable
        ]

    def _report(self) -> list[Table]:
        coefficients = blm.describe(self.posterior)
        notes = [f"R² = {self.r_squared:.4g}"]
        if dropped := int(np.count_nonzero(~self._kept)):
            notes.append(f"{dropped} row{'s' * (dropped > 1)} with gaps dropped")
        if len(self._aliasing.kept) < len(self.design.names):
            aliased = np.delete(np.array(self.design.names, dtype=object), self._aliasing.kept)
            notes.append(f"aliased with earlier columns, and left out: {', '.join(aliased)}")
        if self._tuned is not None:
            values = "".join(f"{name} = {value:.6g}; " for name, value in self._tuned)
            notes.append(f"{values}tuned by REML, and taken as known")
        parts = [coefficients._replaced(notes=(*coefficients.notes, "; ".join(notes)))]
        if isinstance(self.posterior, mixed.Posterior):
            parts.append(self.posterior._components())
        return [*parts, self.terms] if self.design._terms else parts

    def __repr__(self) -> str:
        return "\n\n".join([printable(self.formula), *map(repr, self._report())])

    def _repr_html_(self) -> str:
        title = f"<p><code>{html.escape(printable(self.formula))}</code></p>"
        return title + "".join(part._repr_html_() for part in self._report())


def _require_repeated_levels(layout: Layout) -> None:
    for term in term_columns(layout):
        if len(term.columns) >= max(layout.n - 1, _MANY_LEVELS):
            raise ImproperError(
                f"The term {term.name!r} has a column for every row, so nothing is left to learn "
                "the noise from. Text becomes a factor: if it holds dates or numbers, convert it."
            )


def _matched(prior: blm.Belief, names: tuple[str, ...]) -> blm.Belief:
    """The prior, with its coefficients in the order of the design's columns."""
    if isinstance(prior, blm.Average) and prior.names in (None, names):
        return prior
    state = state_of(prior, "prior")
    given = names if state.names is None else state.names
    if lacking := [name for name in names if name not in given]:
        fault = f"lacks {scalars.listing(lacking)}"
    elif spare := [name for name in given if name not in names]:
        fault = f"also has {scalars.listing(spare)}"
    elif state.p != len(names):
        fault = f"has {state.p}"
    elif given == names:
        return prior
    else:
        reordered: blm.Belief = posterior_of(in_order(state, names))
        return reordered
    raise InputError(
        f"prior must have a coefficient for each of the formula's columns, "
        f"{scalars.listing(names)}; but it {fault}."
    )


class _Learning(NamedTuple):
    """What to do about the unknown parameters."""

    method: str
    fixed: str | Iterable[str]
    progress: bool


class _Fitted(NamedTuple):
    posterior: Any
    noise: Noise | None = None
    tuned: tuple[tuple[str, float], ...] | None = None


def _regression(
    prior: blm.Belief,
    X: pd.DataFrame,
    y: Array,
    kept: Mask,
    noise: Noise | None,
    learning: _Learning,
) -> _Fitted:
    method, fixed, progress = learning
    rows = _table_rows(X, y, kept, noise)
    if all(held(fixed, parameters_of(noise))):
        return _Fitted(blm.update(prior, **rows), noise)
    if method == "integrate":
        return _Fitted(blm.integrate(prior, **rows, fixed=fixed, progress=progress), noise)
    tuned, values = tuned_with_values(prior, **rows, fixed=fixed, progress=progress)
    rows["noise"] = tuned.noise
    posterior = blm.update(prior, **rows)
    return _Fitted(posterior, tuned.noise, tuple(values.items()))


def _mixed(
    prior: mixed.Prior, table: Data, X: pd.DataFrame, y: Array, learning: _Learning
) -> _Fitted:
    method, fixed, progress = learning
    if method == "tune":
        tuned = mixed.tune(prior, table, y, X, fixed=fixed, progress=progress)
        return _Fitted(mixed.update(tuned, table, y, X), tuned=())
    average = mixed.integrate(prior, table, y, X, fixed=fixed, progress=progress)
    return _Fitted(average if average.parameters else average.members[0])


def _columns(design: Design, aliasing: Aliasing) -> pd.DataFrame:
    """The columns that are kept, without a copy if they are all."""
    X = pd.DataFrame(design._matrix, design._index, list(design.names), copy=False)
    return X if len(aliasing.kept) == len(design.names) else X.iloc[:, aliasing.kept]


@guarded
def fit(
    formula: str,
    table: Data,
    *,
    prior: blm.Belief | None = None,
    noise: Noise | None = None,
    method: Literal["integrate", "tune"] = "integrate",
    fixed: str | Iterable[str] = (),
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a formula to a table, by default under the reference prior.

    (1 | g), (x | g), (x || g), (0 + x | g) and (1 | a/b) are effects, as in lme4. Their parameters
    and those of `noise` are integrated out, unless `fixed`. With `method="tune"` their best values
    are plugged in instead, which is REML. `noise` describes all the table's rows. Without a
    `prior`, a column that is aliased with earlier ones is left out, as in R.

    >>> round(fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]}).r_squared, 3)
    0.893
    """
    if not isinstance(method, str) or method not in ("integrate", "tune"):
        raise InputError(f'method must be "integrate" or "tune"; got {brief(method)}.')
    if not isinstance(fixed, str):
        fixed = scalars.distinct_names(fixed, "fixed")
    learning = _Learning(method, fixed, scalars.flag(progress, "progress"))
    frame = Frame(formula, table, missing, context)
    kept = frame.variables.kept
    labels = pandas_index(table)
    bars = frame.notation.bars
    if bars and noise is not None:
        raise InputError("A formula with effects, as in (1 | g), cannot also take noise=. Use one.")
    scalars.count(frame.n, "The number of rows", at_least=1)
    layout, encoding = frame.layout(frame.notation.terms)
    if prior is None:
        _require_repeated_levels(layout)
    design = frame.design(layout, encoding)
    slopes = [frame.layout(bar.terms) for bar in bars]
    effects = _Effects(bars, [encoding for _, encoding in slopes])
    if not kept.all():
        warn_if_mispaired(noise, labels)

    def fitted(aliasing: Aliasing) -> _Fitted:
        X = _columns(design, aliasing)
        trend = blm.reference_prior(X.columns) if prior is None else _matched(prior, design.names)
        if not bars:
            return _regression(trend, X, design.y, kept, noise, learning)
        rows = effects.table((layout.matrix() for layout, _ in slopes), frame.variables)
        return _mixed(effects.prior(trend), rows, X, design.y, learning)

    aliasing = Aliasing.none(len(design.names))
    if prior is None and (bars or noise is not None):
        aliasing = Aliasing.of(design._matrix)
    result = fitted(aliasing)
    if prior is None and not bars and noise is None:  # the fit's own factor is that of X
        aliasing = Aliasing.of_factor(result.posterior._state.factor.R, frame.n)
        if len(aliasing.kept) < len(design.names):
            result = fitted(aliasing)
    return Fit(
        formula,
        design,
        result.posterior,
        result.noise,
        kept,
        labels,
        aliasing,
        effects,
        result.tuned,
    )


def _continued(fit: Fit, X: Any, kept: Mask, noise: Noise | None) -> Any:
    """Dropped rows, old or new, keep their steps in time."""
    if fit._noise is None:
        raise InputError("continuing=True needs a fit with noise=, such as blm.noise.AR1(0).")
    seen = _table_rows(
        fit.design.X.iloc[:, fit._aliasing.kept], fit.design.y, fit._kept, fit._noise
    )
    new = _table_rows(X, np.zeros(len(X)), kept, fit._noise)["X"]
    given = (seen["X"].to_numpy(), seen["y"])
    noise = fit._noise if noise is None else noise
    law = blm.predictive(fit.posterior, new.to_numpy(), noise=noise, given=given, missing="drop")
    return _with_labels(law, X.index)


def _with_labels(law: Any, labels: Any) -> Any:
    if isinstance(law, blm.distributions.Mixture):
        return law._replaced(components=_with_labels(law.components, labels))
    return law._replaced(_labels=(labels,))


@guarded
def predictive(
    fit: Fit,
    table: Data,
    *,
    noise: Noise | None = None,
    continuing: bool = False,
    missing: Missing = "raise",
) -> Any:
    """The law of a new observation at each row of a table, with its index. Try `.to_frame()`.

    A new label of a group is a new group. `noise` is that of the new rows, as for `blm.predictive`.
    If `continuing`, the rows come straight after the fitted table's, and lean on its last
    residuals: that is a forecast. `noise` then spans both, and is by default the fit's own.

    >>> predictive(fit("y ~ x", {"y": [1, 2, 6], "x": [0, 1, 2]}), {"x": [3]}).loc.round(9).tolist()
    [8.0]
    """
    effects = scalars.instance(fit, Fit, "fit", "the result of formula.fit")._effects
    aliasing = fit._aliasing
    encoding = fit.design._encoding
    variables = read_new_rows([encoding, *effects.encodings], effects.groups, table, missing)
    X = pd.DataFrame(encoding.matrix(variables), variables.index, list(encoding.names))
    if (broken := aliasing.unestimable(X.to_numpy())).any():
        row, column = np.argwhere(broken)[0]
        raise ImproperError(
            f"Row {np.flatnonzero(variables.kept)[row]} of table needs the coefficient of "
            f"{X.columns[column]!r}, which the fitted rows could not tell from the others: it "
            "may be in an empty cell. Leave that row out, or give fit a proper prior."
        )
    X = X.iloc[:, aliasing.kept]
    if fit._tuned and isinstance(noise, Noise):
        noise = with_values(noise, dict(fit._tuned))
    if scalars.flag(continuing, "continuing"):
        spanning = fit._noise if noise is None else noise
        warn_unless_continuing(spanning, fit._labels, pandas_index(table))
        return _continued(fit, X, variables.kept, noise)
    if not effects.bars:
        return blm.predictive(fit.posterior, X, noise=noise)
    if noise is not None:
        raise InputError("A fit with effects, as in (1 | g), takes no noise=.")
    slopes = (each.matrix(variables) for each in effects.encodings)
    return mixed.predictive(fit.posterior, effects.table(slopes, variables), X)
