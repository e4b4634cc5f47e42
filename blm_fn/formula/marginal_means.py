"""Estimated marginal means and slopes, and their contrasts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from blm_fn._record import Array, brief
from blm_fn.conjugate import coefficients_of, weighted_of
from blm_fn.errors import InputError, guarded, warnings_so_far
from blm_fn.formula.cells import Cells
from blm_fn.formula.fits import Fit, anchor_in, left_side_of, sandwich_of
from blm_fn.formula.language.design import matrix_of
from blm_fn.formula.language.inverses import Inverse, inverse_of
from blm_fn.formula.reporting import report
from blm_fn.formula.reporting.estimates import Means, Question, summaries_of
from blm_fn.formula.reporting.scales import TurnedBack, turned_back
from blm_fn.inputs import scalars

_MOST_DIFFERENCES = 10_000
_MOST_TOGETHER = 2000
_COLUMNS = ("median", "error", "lower", "upper")


class _Contrasts(NamedTuple):
    """Weighted sums of the cells of `of`."""

    names: list[str]
    weights: Any  # sparse, (contrasts, cells)
    ratio_names: list[str] | None = None  # "b / a", in place of "b - a"


def _pairs(cells: Cells, versus: Any) -> _Contrasts:
    levels = cells.levels()
    k = len(levels)
    if k < 2:
        name = cells.of[0] if cells.of else str(cells.slope)
        raise InputError(
            f"{' and '.join(cells.of) or name} has one value here, so there is nothing to compare. "
            f"Give a number some, as in at={{{name!r}: [1, 2]}}."
        )
    count = k * (k - 1) // 2 if versus is None else k - 1
    scalars.count(count * len(cells.rows), "The number of differences", at_most=_MOST_DIFFERENCES)
    if versus is None:
        earlier, later = np.triu_indices(k, 1)
    else:
        earlier = np.full(count, cells.place(versus, "versus"))
        later = np.delete(np.arange(k), earlier[0])
    each = sparse.csr_array(sparse.identity(k))
    names = [
        [f"{levels[j]} {sign} {levels[i]}" for i, j in zip(earlier, later, strict=True)]
        for sign in "-/"
    ]
    return _Contrasts(names[0], each[later] - each[earlier], names[1])


def _read_contrasts(cells: Cells, contrasts: Any) -> _Contrasts:
    wanted = "a dict {name: {level: weight}}"
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise scalars.wrong_type(contrasts, "contrasts", wanted)
    count = len(contrasts) * len(cells.rows)
    scalars.count(count, "The number of contrasts", at_most=_MOST_DIFFERENCES)
    weights = np.zeros((len(contrasts), cells.rows.shape[1]))
    for row, (name, given) in zip(weights, contrasts.items(), strict=True):
        if not isinstance(given, Mapping):
            raise scalars.wrong_type(given, f"contrasts[{brief(name)}]", "a dict {level: weight}")
        for level, weight in given.items():
            place = cells.place(level, f"Each level in contrasts[{brief(name)}]")
            row[place] += scalars.number(weight, f"contrasts[{brief(name)}][{brief(level)}]")
        if not row.any():
            raise InputError(f"contrasts[{brief(name)}] must have a weight that is not 0.")
    return _Contrasts(list(map(str, contrasts)), sparse.csr_array(weights))


def _read_scale(cells: Cells, scale: str) -> Inverse | None:
    """What turns the left side back, if that is asked for."""
    if not isinstance(scale, str) or scale not in ("formula", "response"):
        raise InputError(f'scale must be "formula" or "response"; got {brief(scale)}.')
    if scale == "formula":
        return None
    inverse = inverse_of(left_side_of(cells.fit).inner(), anchor_in(cells.fit))
    if cells.slope is not None and inverse.as_line is None:
        raise InputError(
            f"A slope of {inverse.side.factor.text} cannot be turned back, since the slope of "
            f"{inverse.name} also depends on its level. Leave out scale=."
        )
    return inverse


def _heading(cells: Cells, level: float, together: bool) -> str:
    words = f"{100 * level:.10g}% intervals"
    if together:
        words += " that hold together" + f" within each {' and '.join(cells.by)}" * bool(cells.by)
    if (sandwich := sandwich_of(cells.fit)) is not None:
        words += f", {sandwich.method}"
    if cells.slope is None:
        return f"{words}."
    unit = "unit" if cells.axes[cells.slope].values.kind == "number" else "day"
    return f"{words}. Slopes for each {unit} of {cells.slope}."


def _means_table(
    cells: Cells, contrasts: _Contrasts, scale: str, level: float, *, tested: bool, together: bool
) -> Means:
    """Some contrasts within each cell of `by`. If they are `tested`, they have a tail."""
    level = scalars.number(level, "level", above=0, below=1)
    inverse = _read_scale(cells, scale)
    coefficients = coefficients_of(cells.fit)
    estimands = cells.estimands(contrasts.names, contrasts.weights)
    values = summaries_of(estimands, coefficients, level, together)
    has_no_interval = np.isnan(values[estimands.estimable, 1]).any()
    shown = TurnedBack(values[:, :4], f"On the scale of {matrix_of(cells.fit.design).response}.")
    if inverse is not None:
        totals: Array = np.tile(contrasts.weights.sum(axis=1), len(cells.rows))
        if cells.slope is not None:  # which holds none of the left side's constant
            totals = np.zeros(len(totals))
        shown = turned_back(values, totals, inverse)
        tested = tested and np.allclose(totals, 0)  # 0 on the formula's scale is no natural null
    labels = estimands.labels
    if shown.are_ratios and contrasts.ratio_names:
        labels = cells.labels(contrasts.ratio_names)

    cautions = (f"Take care: {warning}" for warning in warnings_so_far())
    notes = [" ".join([_heading(cells, level, together), shown.note, *cells.notes(), *cautions])]
    if has_no_interval and (sandwich := sandwich_of(cells.fit)) is not None:
        notes.append(report.unseen_note(sandwich))
    if not estimands.estimable.all():
        notes.append("A row that is not estimable needs an empty cell or an aliased column.")

    quantity = f"slope in {cells.slope}" if cells.slope else "marginal mean"
    if inverse is not None and inverse.as_line is None:
        quantity = f"median of {inverse.name}"
    null = 0.0 if tested or cells.slope else None
    if shown.are_ratios:
        quantity, null = "ratio", 1.0
    elif tested:
        quantity = "difference" + f" of slopes in {cells.slope}" * bool(cells.slope)
    least_tail = report.least_tail(weighted_of(cells.fit.posterior))
    question = Question(estimands, coefficients, least_tail, quantity, null)
    columns = (*_COLUMNS, "tail") if tested else _COLUMNS
    table = np.column_stack([shown.values, values[:, 4]])[:, : len(columns)]
    return Means(labels, columns, table, tuple(notes), (), question)


@guarded
def means(
    fit: Fit,
    of: str | Iterable[str],
    *,
    by: str | Iterable[str] = (),
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    slope: str | None = None,
    weights: Literal["equal", "observed"] = "equal",
    scale: Literal["formula", "response"] = "formula",
) -> Means:
    """The marginal mean at each level of the column `of`, within each level of `by`.

    Other factors are averaged with equal or observed `weights`, and a nested one within its parent.
    Numbers sit at their means, and effects at 0. `at` gives a column one value or several instead.
    `slope` names a column, and gives the mean's derivative in it; `of` may then be empty.
    `scale="response"` turns a left side such as log(y) back, which gives medians of y.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")})
    >>> means(fit, "g").values[:, 0].round(9).tolist()
    [2.0, 7.0]
    """
    cells = Cells.read(fit, of, by, at, slope, weights)
    levels = cells.levels()
    each = _Contrasts(levels, sparse.csr_array(sparse.identity(len(levels))))
    return _means_table(cells, each, scale, level, tested=False, together=False)


@guarded
def differences(
    fit: Fit,
    of: str | Iterable[str],
    *,
    by: str | Iterable[str] = (),
    at: Mapping[str, Any] | None = None,
    versus: Any = None,
    simultaneous: bool = False,
    level: float = 0.95,
    slope: str | None = None,
    weights: Literal["equal", "observed"] = "equal",
    scale: Literal["formula", "response"] = "formula",
    contrasts: Mapping[str, Mapping[Any, float]] | None = None,
) -> Means:
    """Each later of the `means` less each earlier one, or each less that of the level `versus`.

    `contrasts` gives your own instead, as {name: {level: weight}}. If `of` is several columns, a
    level is a tuple. With `scale="response"`, differences of logs become ratios.

    If `simultaneous`, the intervals within each level of `by` hold together, and the tails allow
    for that: it is Tukey's method, or Dunnett's with `versus`, for any layout.

    >>> from blm_fn import formula
    >>> fit = formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")})
    >>> differences(fit, "g").labels
    ('b - a',)
    """
    together = scalars.flag(simultaneous, "simultaneous")
    if contrasts is not None and versus is not None:
        raise InputError("Give contrasts or versus, not both.")
    cells = Cells.read(fit, of, by, at, slope, weights)
    asked = _pairs(cells, versus) if contrasts is None else _read_contrasts(cells, contrasts)
    if together:
        count = len(asked.names)
        scalars.count(count, "The number of simultaneous intervals", at_most=_MOST_TOGETHER)
    return _means_table(cells, asked, scale, level, tested=True, together=together)
