"""A formula's fit along one column, drawn over its data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import blm_fn as blm
from blm_fn._record import Array, Indices
from blm_fn.extra.plot.drawing import DOTS, Axes, abscissa, axes_of, legend, percent, text
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import Column
from blm_fn.inputs.levels import read_levels

if TYPE_CHECKING:
    from blm_fn.formula import Fit

_POINTS = 100
_MOST_LINES = 10
"""As many as matplotlib has colours."""

_MOST_LEVELS = 40
_MOST_DOTS = 5000
_CROWDED = 500
_DODGE = 0.4
"""The width over which the lines of an interaction plot stand side by side."""


class _Values(NamedTuple):
    """Some values of a column, and the one that each row has or is nearest to."""

    column: Column
    codes: Indices

    @classmethod
    def levels(cls, column: Column, name: str) -> _Values:
        codes = read_levels(column, name)[1]
        _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
        return cls(column.rows(firsts), codes)

    @classmethod
    def thirds(cls, column: Column) -> _Values:
        """The middle value of each third of the rows."""
        order = np.argsort(column.values, kind="stable")
        middles = order[len(order) * np.array([1, 3, 5]) // 6]
        middles = middles[np.unique(column.values[middles], return_index=True)[1]]
        distances = np.abs(column.values[:, None] - column.values[middles])
        return cls(column.rows(middles), np.argmin(distances, axis=1))

    def __len__(self) -> int:
        return len(self.column.gaps)


def _grid(column: Column) -> Column:
    """Evenly spaced numbers or dates over a column's range."""
    values = column.floats() if column.kind == "number" else column.values
    spaced = values.min() + np.ptp(values) * np.linspace(0, 1, _POINTS)
    spaced = np.unique(np.clip(spaced, values.min(), values.max()))
    return column._replace(values=spaced, gaps=np.zeros(len(spaced), dtype=bool))


def _dots(ax: Axes, x: Any, y: Array, colour: Any, n: int) -> None:
    step = n // _MOST_DOTS + 1
    style: dict[str, Any] = {**DOTS, "color": colour, "alpha": 0.25 if n > _CROWDED else 0.6}
    ax.plot(x[::step], y[::step], **style)


def curves(
    fit: Fit, x: str, *, by: str | Iterable[str] = (), level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The data, with the fitted mean and its band along the column `x`, for each level of `by`.

    If `x` is a factor, this is an interaction plot. A numeric `by` is drawn at three of its values.
    The lines are those of `formula.means`, so other columns are averaged over or at their means.

    >>> from blm_fn import formula
    >>> table = {"y": [1, 2, 4, 3, 6, 8], "x": [0, 1, 2] * 2, "g": list("aaabbb")}
    >>> ax = curves(formula.fit("y ~ x * g", table), "x", by="g")
    """
    from blm_fn import formula
    from blm_fn.formula.fits import model_of
    from blm_fn.formula.language.design import matrix_of
    from blm_fn.formula.language.sketches import has_labels
    from blm_fn.formula.language.variables import as_series
    from blm_fn.formula.reporting.grids import Axis, require_used

    matrix = matrix_of(model_of(fit).encoder.design)
    matrix.require_rows("plot.curves")
    scalars.instance(x, str, "x", "the name of a column")
    names = scalars.distinct_names([by] if isinstance(by, str) else by, "by")
    columns = matrix.variables.columns
    require_used([x, *names], columns)
    if x in names:
        raise blm.InputError(f"by must name other columns than {x!r}.")

    def is_factor(name: str) -> bool:
        return has_labels(matrix.encoding, name, columns[name])

    splits = {name: _Values.levels(columns[name], name) for name in names}
    for name in (each for each in names if not is_factor(each) and len(splits[each]) > 3):
        splits[name] = _Values.thirds(columns[name])
    shape = [len(each) for each in splits.values()]
    count = scalars.count(int(np.prod(shape)), "The number of lines", at_most=_MOST_LINES)
    line_of = np.zeros(len(matrix.y), dtype=np.intp)
    for each in splits.values():
        line_of = line_of * len(each) + each.codes

    def positions(column: Column) -> Any:
        return abscissa(as_series(column, None, exact=True), len(column.gaps))

    ticks = _Values.levels(columns[x], x) if is_factor(x) else None
    along = _grid(columns[x]) if ticks is None else ticks.column
    if ticks is not None:
        scalars.count(len(ticks), f"The number of levels of {x!r}", at_most=_MOST_LEVELS)
    at = {name: each.column for name, each in splits.items()} | {x: along}
    given = {name: as_series(column, None, exact=True) for name, column in at.items()}
    means = formula.means(fit, x, by=names, at=given, level=level).values.reshape(count, -1, 4)

    ax = axes_of(ax)
    y = matrix.y + matrix.offset
    places = positions(columns[x]) if ticks is None else ticks.codes
    lines = []
    for j, (middle, _, low, high) in enumerate(means.swapaxes(1, 2)):
        rows = line_of == j
        if ticks is None:
            own = columns[x].values[rows] if rows.any() else along.values
            inside = (along.values >= own.min()) & (along.values <= own.max())
            grid = positions(along)[inside]
            lines += ax.plot(grid, middle[inside], linewidth=1.5)
            colour = lines[-1].get_color()
            ax.fill_between(grid, low[inside], high[inside], color=colour, alpha=0.2, lw=0)
            _dots(ax, places[rows], y[rows], colour if names else DOTS["color"], len(y))
        else:
            dodge = _DODGE * ((j + 0.5) / count - 0.5)
            lines += ax.plot(np.arange(len(ticks)) + dodge, middle, "o-", linewidth=1.5)
            colour = lines[-1].get_color()
            ax.vlines(np.arange(len(ticks)) + dodge, low, high, color=colour, linewidth=1.5)
            _dots(ax, places[rows] + dodge + _DODGE / 3 / count, y[rows], colour, len(y))
    if ticks is not None:
        ax.set_xticks(range(len(ticks)), map(text, Axis(along, True).labels()), usetex=False)
    if names:
        labels = [Axis(each.column, True).labels() for each in splits.values()]
        cells = (zip(names, labels, cell, strict=True) for cell in np.ndindex(*shape))
        legend(ax, lines, (", ".join(f"{n} = {own[i]}" for n, own, i in cell) for cell in cells))
    ax.set_xlabel(text(x), usetex=False)
    ax.set_ylabel(
        text(f"{matrix.response}, with {percent(level)} intervals of its mean"), usetex=False
    )
    return ax
