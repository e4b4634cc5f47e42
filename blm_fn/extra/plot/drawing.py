"""What the pictures share: axes, labels that stay text, positions, and a law as a band."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC
from typing import Any

import numpy as np

import blm_fn as blm
from blm_fn._optional import needs
from blm_fn._record import Data, Labels
from blm_fn._table import printable
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.pointwise import centre, labels_of, shape_of
from blm_fn.distributions.warped import Warped
from blm_fn.inputs import dates, scalars, tables
from blm_fn.inputs.columns import decoded, library_reader, raw_array, read_column
from blm_fn.inputs.zones import as_tzinfo

with needs("plot"):
    from matplotlib.axes import Axes
    from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter
    from matplotlib.patches import Patch

__all__ = ["Axes", "Patch"]

_ROW_HEIGHT, _MARGINS, _TALLEST = 0.22, 0.8, 60.0
"""In inches."""

DOTS: dict[str, Any] = {"color": "0.15", "marker": "o", "markersize": 2.5, "linestyle": ""}


def axes_of(ax: Axes | None) -> Axes:
    if ax is not None:
        return scalars.instance(ax, Axes, "ax", "a matplotlib Axes")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def text(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return printable(str(label)).replace("$", r"\$")


def legend(ax: Axes, marks: list[Any], labels: Iterable[object]) -> None:
    """Add entries to the legend. It stands beside the axes, if the figure can make room there."""
    entries = [(text(label), mark) for label, mark in zip(labels, marks, strict=True)]
    if (old := ax.get_legend()) is not None:
        earlier = zip(
            (caption.get_text() for caption in old.get_texts()), old.legend_handles, strict=True
        )
        entries = [each for each in earlier if each[0] not in dict(entries)] + entries
    place: dict[str, Any] = {"edgecolor": "none", "fontsize": "small"}
    if getattr(ax.figure.figure, "get_layout_engine", lambda: None)() is not None:
        place |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    # The texts are set afterwards, since matplotlib hides a label that starts with an underscore.
    box = ax.legend([mark for _, mark in entries], ["-"] * len(entries), **place)
    for entry, (label, _) in zip(box.get_texts(), entries, strict=True):
        entry.set(text=label, usetex=False)


def name_bands(ax: Axes, labels: list[str], *, inner_first: bool = False) -> None:
    """Put the last few bands in the legend, each as dark as it looks on top of the wider ones."""
    bands = list(ax.collections)[-len(labels) :]
    swatches = []
    clear = 1.0
    for band in bands[:: -1 if inner_first else 1]:
        clear *= 1 - np.max(band.get_alpha() or 0.0)
        swatches.append(Patch(facecolor=tuple(np.ravel(band.get_facecolor())[:3]), alpha=1 - clear))
    legend(ax, swatches, labels[:: -1 if inner_first else 1])


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def axes_for_rows(ax: Axes | None, count: int) -> Axes:
    """The user's axes, or new ones that are tall enough for so many labelled rows."""
    axes = axes_of(ax)
    if ax is None:
        figure: Any = axes.figure
        needed = min(_MARGINS + _ROW_HEIGHT * count, _TALLEST)
        figure.set_figheight(max(figure.get_figheight(), needed))
    return axes


def label_rows(ax: Axes, labels: list[Any]) -> None:
    """Label the rows from the top down, in type that is small enough for them not to overlap."""
    ax.set_yticks(range(len(labels)), [text(label) for label in labels], usetex=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    points_per_row = 72 * ax.bbox.height / ax.figure.dpi / max(len(labels), 1)
    for label in ax.get_yticklabels():
        label.set_fontsize(max(min(float(label.get_fontsize()), 0.85 * points_per_row), 1.0))


def _read_positions(x: Data) -> Any:
    """Numbers, or dates in their own time zone."""
    if (columns := tables.columns_of(x)) is not None and len(columns[0]) == 1:
        x = columns[1](0)
    if library_reader(x) is None and np.ndim(raw_array(x, "x")) != 1:
        return tables.design(x, 1, None, "x").values[:, 0]
    if (column := decoded(read_column(x, "x"))).kind != "date":
        return tables.design(x, 1, None, "x").values[:, 0]
    if column.gaps.any():
        raise blm.InputError(
            f"x at row {np.argmax(column.gaps)} is missing; each point needs a date."
        )
    if column.zone is None:
        return column.values.astype("datetime64[us]")
    zone = as_tzinfo(column.zone)
    return np.array([time.replace(tzinfo=UTC).astimezone(zone) for time in column.entries()])


def _is_axis(labels: Labels) -> bool:
    """Whether row labels can serve as positions: dates, or rising numbers such as years."""
    if dates.is_dated(labels):
        return not labels.hasnans
    numeric = labels is not None and getattr(labels, "dtype", np.dtype(object)).kind in "iuf"
    return numeric and bool((np.diff(np.asarray(labels, float)) > 0).all())


def abscissa(x: Data, n: int, labels: Labels = None) -> Any:
    """n positions: `x`, or else the rows' own labels, or else 0, 1, ..."""
    if x is None and not _is_axis(labels):
        return np.arange(n)
    values = _read_positions(labels if x is None else x)
    if len(values) != n:
        raise blm.InputError(f"x must have {n} entries, one for each point; got {len(values)}.")
    return values


def row_labels(law: StudentT | Mixture) -> Labels:
    return next(iter(labels_of(law)), None)


def _warn_if_reordered(x: Data, labels: Labels) -> None:
    tables.warn_if_reordered("x", tables.pandas_index(x), labels)


def draw(ax: Axes, x: Any, law: StudentT | Mixture, levels: Iterable[float]) -> Any:
    if not isinstance(law, StudentT | Mixture | Warped) or len(shape_of(law)) != 1:
        raise scalars.wrong_type(law, "law", "a pointwise law of shape (m,)")
    _warn_if_reordered(x, row_labels(law))
    x = abscissa(x, len(law), row_labels(law))
    order = np.argsort(x, kind="stable")
    (line,) = ax.plot(x[order], centre(law)[order], linewidth=1.5)
    for level in levels:
        low, high = law.interval(scalars.number(level, "level", above=0, below=1))
        ax.fill_between(x[order], low[order], high[order], color=line.get_color(), alpha=0.2, lw=0)
    if isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):
        locator = ax.xaxis.get_major_locator()
        zone = ax.xaxis.units
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    return line


def dots(ax: Axes, x: Data, y: Data) -> None:
    values, _, labels = tables.read_response(y)
    _warn_if_reordered(x, labels)
    try:
        positions = abscissa(x, len(values))
    except blm.InputError as error:
        raise blm.InputError(f"In data, {error}") from None
    ax.plot(positions, values, **DOTS)


def chosen_names(names: tuple[str, ...], chosen: Any) -> list[str]:
    """The names that `chosen` picks, by name or index; all the names if `chosen` is None."""
    keys = names if chosen is None else [chosen] if isinstance(chosen, str | int) else chosen
    listed = scalars.sequence(keys, "names", "a list of names")
    scalars.count(len(listed), "The number of things to draw", at_least=1)
    return [names[scalars.position(key, names, len(names), "names")] for key in listed]
