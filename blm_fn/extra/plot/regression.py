"""Pictures of laws, coefficients, parameters and model probabilities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from scipy import special

import blm_fn as blm
from blm_fn import selection
from blm_fn._record import Array, Data
from blm_fn._table import Table
from blm_fn.conjugate import (
    REGRESSION,
    Fitted,
    Law,
    coefficients_of,
    curves,
    family_of,
    posterior_in,
    weighted_of,
)
from blm_fn.conjugate.fitted import fitted
from blm_fn.conjugate.stacks import one_at_a_time
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.pointwise import centre
from blm_fn.extra.plot.drawing import (
    Axes,
    abscissa,
    axes_for_rows,
    axes_of,
    chosen_names,
    dots,
    draw,
    label_rows,
    legend,
    name_bands,
    percent,
    row_labels,
    text,
)
from blm_fn.inputs import arrays, scalars


def _one(belief: Fitted) -> Fitted:
    if isinstance(belief, blm.Stack):
        raise one_at_a_time("This plot")
    return fitted(belief)


def _columns(belief: Fitted, columns: Any) -> tuple[list[str], Law]:
    layout = coefficients_of(_one(belief)).layout
    keys = [columns] if isinstance(columns, str | int) else columns
    listed = range(layout.p) if keys is None else scalars.sequence(keys, "columns", "a list")
    places = [scalars.position(key, layout.names, layout.p, "columns") for key in listed]
    scalars.count(len(places), "The number of columns", at_least=1)
    return [layout.labels[j] for j in places], blm.marginal(belief, np.eye(layout.p)[places])


def _curves(belief: Fitted, X: Data) -> tuple[Law, Law | None]:
    """The line, and new data unless those depend on more than X."""
    if (found := curves(_one(belief), X)) is not None:
        return found
    line = blm.marginal(belief, X)
    posterior = posterior_in(belief)
    return line, blm.predictive(posterior, X) if family_of(posterior) == REGRESSION else None


def band(
    law: StudentT | Mixture, x: Data = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The median and interval of any pointwise law of shape (m,), against `x`.

    >>> ax = band(blm.distributions.Normal([1, 2, 4], [0.5, 0.5, 1]), [10, 20, 30])
    """
    draw(ax := axes_of(ax), x, law, [level])
    name_bands(ax, [f"{percent(level)} interval"])
    return ax


def fit(
    belief: Fitted,
    X: Data,
    x: Data,
    *,
    data: tuple[Data, Data] | None = None,
    label: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The regression line at the rows of `X`, against `x`, and the points `data=(x, y)`.

    The dark band is for the line, and the light one for a new observation. The rows may come in
    any order. `label` names the line in the legend, to tell several fits apart.
    For a formula's fit, `X` may be a table like the one fitted.

    >>> x, y, X = [2, 0, 1, 3], [2.2, 0.1, 0.8, 3.1], [[1, 2], [1, 0], [1, 1], [1, 3]]
    >>> ax = fit(blm.update(blm.reference_prior(2), X, y), X, x, data=(x, y), label="straight")
    """
    line, new = _curves(belief, X)
    curve = draw(ax := axes_of(ax), x, line, [level])
    bands = [f"{percent(level)} for the line"]
    if new is not None:
        x = abscissa(x, len(new), row_labels(new))
        order = np.argsort(x, kind="stable")
        ends = new[order].interval(level)
        ax.fill_between(x[order], *ends, color=curve.get_color(), alpha=0.1, lw=0)
        bands.append(f"{percent(level)} for new data")
    name_bands(ax, bands, inner_first=True)
    if label is not None:
        curve.set_label(text(label))
        legend(ax, [curve], [label])
    if data is not None:
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise scalars.wrong_type(data, "data", "a pair (x, y)")
        dots(ax, *data)
    return ax


def _density(ax: Axes, law: Any) -> Any:
    heavy = isinstance(law, StudentT) and law.df <= 4
    if not np.isfinite(ends := law.interval(0.95 if heavy else 0.999)).all():
        raise blm.NumericalError("With so few degrees of freedom, a density is too wide to draw.")
    grid = np.linspace(ends[0], ends[1], 301)
    return ax.plot(grid, law.pdf(grid))[0] if ends[0] < ends[1] else ax.axvline(float(ends[0]))


def marginals(belief: Fitted, columns: Any = None, *, ax: Axes | None = None) -> Axes:
    """The density of each coefficient, or of those listed by name or index.

    >>> ax = marginals(blm.NormalPrior([0, 2], [1, 4], 1, names=["a", "b"]))
    """
    names, laws = _columns(belief, columns)
    ax = axes_of(ax)
    legend(ax, [_density(ax, law) for law in laws], names)
    ax.set(ylabel="density", ylim=(0, None))
    return ax


def parameters(average: Fitted, names: Any = None, *, ax: Axes | None = None) -> Axes:
    """The density of each parameter that was integrated out, or of those in `names`.

    Positive parameters that span more than a factor of 20 are drawn on a log scale.

    >>> y = np.sin(np.arange(40) / 3) + np.cos(np.arange(40) ** 2)
    >>> ax = parameters(blm.integrate(blm.reference_prior(1), 0 * y + 1, y, noise=blm.noise.AR1(0)))
    """
    wanted = "the result of an integrate, or a formula's fit with parameters"
    weighted = weighted_of(scalars.instance(posterior_in(average), blm.Average, "average", wanted))
    laws = weighted.parameters()
    if not laws:
        raise blm.InputError("average has no parameters. For its weights, use probabilities.")
    shown = chosen_names(tuple(laws), list(weighted.shown_parameters()) if names is None else names)
    ax = axes_of(ax)
    # Between quantiles the mass is known exactly, whereas the table's slope is a little ragged.
    chances = special.ndtr(np.linspace(-3, 3, 41))
    ends = np.array([laws[name].ppf(chances) for name in shown])
    logged = ends.min() > 0 and ends[:, -8].max() > 20 * ends[:, 7].min()
    heights = np.diff(chances) / np.maximum(np.diff(np.log10(ends) if logged else ends), 1e-300)
    meaning = "density of the log" if logged else "density"
    peaks = heights.max(axis=1)
    if peaks.max() > 8 * peaks.min():  # the sharpest would flatten the others
        meaning = f"{meaning}, over its own peak"
        heights = heights / peaks[:, None]
    legend(ax, ax.plot((ends[:, 1:] + ends[:, :-1]).T / 2, heights.T), shown)
    ax.set(ylabel=meaning, ylim=(0, None))
    ax.set_xscale("log" if logged else "linear")
    return ax


def _mark_estimates(
    ax: Axes, estimates: Array, lower: Array, labels: Iterable[str]
) -> tuple[Any, list[str]]:
    """A dot for each estimate, and the rows' labels. One that has no interval gets a cross."""
    rows = np.arange(len(estimates))
    is_bare = np.isnan(lower) & ~np.isnan(estimates)
    (marks,) = ax.plot(np.where(is_bare, np.nan, estimates), rows, "o")
    if is_bare.any():
        ax.plot(estimates[is_bare], rows[is_bare], "x", color="0.5")
    remarks = np.select([np.isnan(estimates), is_bare], [" (not estimable)", " (no interval)"], "")
    return marks, [f"{label}{remark}" for label, remark in zip(labels, remarks, strict=True)]


def coefficients(
    belief: Fitted,
    columns: Any = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient's centre and interval, with the central half drawn thick.

    >>> ax = coefficients(blm.NormalPrior([0, 2], [1, 4], 1, names=["a", "b"]))
    """
    names, law = _columns(belief, columns)
    ax = axes_for_rows(ax, len(names))
    rows = np.arange(len(names))
    marks, names = _mark_estimates(ax, centre(law), law.interval()[0], names)
    for chance, width in ((scalars.number(level, "level", above=0, below=1), 1), (0.5, 3)):
        ax.hlines(rows, *law.interval(chance), color=marks.get_color(), linewidth=width)
    ax.axvline(0, color="0.7", linewidth=1, zorder=0)
    label_rows(ax, names)
    return ax


def means(table: Table, *, ax: Axes | None = None) -> Axes:
    """Each row of `formula.means` or `formula.differences`, with its interval.

    Ratios are on a log axis.

    >>> from blm_fn import formula
    >>> ax = means(formula.means(formula.fit("y ~ g", {"y": [1, 3, 5, 9], "g": list("aabb")}), "g"))
    """
    needed = ("median", "lower", "upper")
    if not isinstance(table, Table) or not set(needed) <= set(table.columns):
        raise scalars.wrong_type(table, "table", "the result of formula.means or differences")
    median, lower, upper = (table.values[:, table.columns.index(name)] for name in needed)
    ax = axes_for_rows(ax, len(median))
    rows = np.arange(len(median))
    marks, labels = _mark_estimates(ax, median, lower, table.labels)
    ax.hlines(rows, lower, upper, color=marks.get_color())
    quantity, null = "marginal mean", None
    if hasattr(type(table), "law"):
        from blm_fn.formula.reporting.estimates import Means, question_of

        *_, quantity, null = question_of(cast(Means, table))
    if null is not None:
        ax.axvline(null, color="0.7", linewidth=1, zorder=0)
    if null == 1:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        if np.ptp(np.log10(ax.get_xlim())) < 1:  # a log axis has too few ticks within a decade
            from matplotlib.ticker import MaxNLocator

            ax.xaxis.set_major_locator(MaxNLocator(6))
    label_rows(ax, labels)
    ax.set_xlabel(text(quantity), usetex=False)
    return ax


def _bars(labels: list[Any], values: Array, meaning: str, ax: Axes | None) -> Axes:
    (ax := axes_for_rows(ax, len(values))).barh(range(len(values)), values)
    label_rows(ax, labels)
    ax.set(xlim=(0, 1), xlabel=meaning)
    return ax


def probabilities(
    models: Mapping[Any, float] | blm.Average[Any] | selection.Result, *, ax: Axes | None = None
) -> Axes:
    """Model probabilities: the result of `compare` or `average`, or the ten best of a selection.

    >>> ax = probabilities({"line": 0.8, "parabola": 0.2})
    """
    if isinstance(models, blm.Average) and weighted_of(models).labels:
        models = weighted_of(models).by_label()
    if isinstance(models, selection.Result):
        models = {
            ", ".join(map(str, m.columns)) or "(none)": m.probability for m in models.top[:10]
        }
    if not isinstance(models, Mapping) or not models or any(map(family_of, models.values())):
        raise scalars.wrong_type(models, "models", "the result of compare or of a selection")
    values = arrays.positive(list(models.values()), "models", 1, or_zero=True)
    return _bars(list(models), values, "posterior probability", ax)


def inclusion(result: selection.Result, *, ax: Axes | None = None) -> Axes:
    """Each column's inclusion probability, highest first.

    >>> X, y = {"a": [1, 2, 3, 4, 5], "b": [1, 0, 0, 1, 0]}, [1.1, 1.9, 3.2, 3.9, 5.1]
    >>> ax = inclusion(selection.enumerate_models(X, y))
    """
    names = list(scalars.instance(result, selection.Result, "result", "a selection").to_dict())
    order = np.argsort(-result.inclusion, kind="stable")
    return _bars([names[j] for j in order], result.inclusion[order], "inclusion probability", ax)
