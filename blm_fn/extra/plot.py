"""Pictures, with matplotlib. Each function draws on `ax`, or on a new figure, and returns it.

None calls `show`. Bands and bars are equal-tailed intervals with probability `level`. Without an
`x`, a law is drawn against its own dates.
"""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

import blm_fn as blm
from blm_fn import dlm, gp, selection
from blm_fn._optional import needs
from blm_fn._record import Array, Data, Labels
from blm_fn._table import printable
from blm_fn.conjugate import state_of
from blm_fn.distributions import Mixture, StudentT
from blm_fn.inputs import arrays, dates, scalars, tables
from blm_fn.inputs.columns import library_reader, raw_array, read_column

with needs("plot"):
    from dateutil import tz
    from matplotlib.axes import Axes
    from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter

__all__ = [
    "band",
    "coefficients",
    "components",
    "fit",
    "forecast",
    "gp_band",
    "gp_map",
    "inclusion",
    "marginals",
    "probabilities",
    "states",
]

_DOTS: dict[str, Any] = {"color": "0.15", "marker": "o", "markersize": 2.5, "linestyle": ""}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return scalars.instance(ax, Axes, "ax", "a matplotlib Axes")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _text(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return printable(str(label)).replace("$", r"\$")


def _legend(ax: Axes, lines: list[Any], labels: Iterable[object]) -> None:
    # Set afterwards, since matplotlib hides a label that starts with an underscore.
    legend = ax.legend(lines, ["-"] * len(lines), edgecolor="none", fontsize="small")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_text(label), usetex=False)


def _label_rows(ax: Axes, labels: list[Any]) -> None:
    ax.set_yticks(range(len(labels)), [_text(label) for label in labels], usetex=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _read_positions(x: Data) -> Any:
    """Numbers, or dates in their own time zone."""
    if (columns := tables.columns_of(x)) is not None and len(columns[0]) == 1:
        x = columns[1](0)
    if library_reader(x) is None and np.ndim(raw_array(x, "x")) != 1:
        return tables.design(x, 1, None, "x").values[:, 0]
    if (column := read_column(x, "x")).kind != "date":
        return tables.design(x, 1, None, "x").values[:, 0]
    if column.gaps.any():
        raise blm.InputError(
            f"x at row {np.argmax(column.gaps)} is missing; each point needs a date."
        )
    if column.zone is None:
        return column.values.astype("datetime64[us]")
    zone = tz.gettz(column.zone) if isinstance(column.zone, str) else column.zone
    zone = zone or datetime.strptime(column.zone, "%z").tzinfo
    return np.array([time.replace(tzinfo=UTC).astimezone(zone) for time in column.entries()])


def _is_axis(labels: Labels) -> bool:
    """Whether row labels can serve as positions: dates, or rising numbers such as years."""
    if dates.is_dated(labels):
        return not labels.hasnans
    numeric = labels is not None and getattr(labels, "dtype", np.dtype(object)).kind in "iuf"
    return numeric and bool((np.diff(np.asarray(labels, float)) > 0).all())


def _abscissa(x: Data, n: int, labels: Labels = None) -> Any:
    """n positions: `x`, or else the rows' own labels, or else 0, 1, ..."""
    if x is None and not _is_axis(labels):
        return np.arange(n)
    values = _read_positions(labels if x is None else x)
    if len(values) != n:
        raise blm.InputError(f"x must have {n} entries, one for each point; got {len(values)}.")
    return values


def _labels(law: StudentT | Mixture) -> Labels:
    return next(iter(law._axes()), None)


def _warn_if_reordered(x: Data, labels: Labels) -> None:
    tables.warn_if_reordered("x", tables.pandas_index(x), labels)


def _draw(ax: Axes, x: Any, law: StudentT | Mixture, levels: Iterable[float]) -> Any:
    if not isinstance(law, StudentT | Mixture) or len(law._shape()) != 1:
        raise scalars.wrong_type(law, "law", "a pointwise law of shape (m,)")
    _warn_if_reordered(x, _labels(law))
    x = _abscissa(x, len(law), _labels(law))
    order = np.argsort(x, kind="stable")
    centre = law.loc if isinstance(law, StudentT) else law.ppf(0.5)
    (line,) = ax.plot(x[order], centre[order], linewidth=1.5)
    for level in levels:
        low, high = law.interval(scalars.number(level, "level", above=0, below=1))
        ax.fill_between(x[order], low[order], high[order], color=line.get_color(), alpha=0.2, lw=0)
    if isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):
        locator, zone = ax.xaxis.get_major_locator(), ax.xaxis.units
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    return line


def _dots(ax: Axes, x: Data, y: Data) -> None:
    values, _, labels = tables.read_response(y)
    _warn_if_reordered(x, labels)
    ax.plot(_abscissa(x, len(values)), values, **_DOTS)


def _columns(belief: blm.Belief, columns: Any) -> tuple[list[str], StudentT]:
    state = state_of(belief)
    names = state.names or tuple(f"x{j}" for j in range(state.p))
    keys = [columns] if isinstance(columns, str | int) else columns
    listed = range(state.p) if keys is None else scalars.sequence(keys, "columns", "a list")
    places = [scalars.position(key, state.names, state.p, "columns") for key in listed]
    scalars.count(len(places), "The number of columns", at_least=1)
    return [names[j] for j in places], blm.marginal(belief, np.eye(state.p)[places])


def band(
    law: StudentT | Mixture, x: Data = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The median and interval of any pointwise law of shape (m,), against `x`."""
    _draw(ax := _axes(ax), x, law, [level])
    return ax


def fit(
    belief: blm.Belief,
    X: Data,
    x: Data,
    *,
    data: tuple[Data, Data] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The regression line at the rows of `X`, against `x`, and the points `data=(x, y)`.

    The dark band is for the line, and the light one for a new observation.
    """
    line, new = blm.marginal(belief, X), blm.predictive(belief, X)
    colour = _draw(ax := _axes(ax), x, line, [level]).get_color()
    x = _abscissa(x, len(new), _labels(new))
    order = np.argsort(x, kind="stable")
    ax.fill_between(x[order], *new[order].interval(level), color=colour, alpha=0.15, lw=0)
    if data is not None:
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise scalars.wrong_type(data, "data", "a pair (x, y)")
        _dots(ax, *data)
    return ax


def marginals(belief: blm.Belief, columns: Any = None, *, ax: Axes | None = None) -> Axes:
    """The density of each coefficient, or of those listed by name or index."""
    (names, laws), ax, lines = _columns(belief, columns), _axes(ax), []
    for law in laws:
        if not np.isfinite(ends := law.interval(0.999 if law.df > 4 else 0.95)).all():
            raise blm.NumericalError(f"With {law.df:g} df, the densities are too wide to draw.")
        grid = np.linspace(*ends, 301)
        lines += ax.plot(grid, law.pdf(grid)) if law.scale else [ax.axvline(float(law.loc))]
    _legend(ax, lines, names)
    ax.set(ylabel="density", ylim=(0, None))
    return ax


def coefficients(
    belief: blm.Belief, columns: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each coefficient's centre and interval, with the central half drawn thick."""
    (names, law), ax = _columns(belief, columns), _axes(ax)
    rows = np.arange(len(names))
    (dots,) = ax.plot(law.loc, rows, "o")
    for chance, width in ((scalars.number(level, "level", above=0, below=1), 1), (0.5, 3)):
        ax.hlines(rows, *law.interval(chance), color=dots.get_color(), linewidth=width)
    ax.axvline(0, color="0.7", linewidth=1, zorder=0)
    _label_rows(ax, names)
    return ax


def _bars(labels: list[Any], values: Array, meaning: str, ax: Axes | None) -> Axes:
    (ax := _axes(ax)).barh(range(len(values)), values)
    _label_rows(ax, labels)
    ax.set(xlim=(0, 1), xlabel=meaning)
    return ax


def probabilities(
    models: Mapping[Any, float] | selection.Result, *, ax: Axes | None = None
) -> Axes:
    """Model probabilities: the result of `compare`, or the ten best of a selection."""
    if isinstance(models, selection.Result):
        models = {
            ", ".join(map(str, m.columns)) or "(none)": m.probability for m in models.top[:10]
        }
    if not isinstance(models, Mapping) or not models:
        raise scalars.wrong_type(models, "models", "the result of compare or of a selection")
    values = arrays.positive(list(models.values()), "models", 1, or_zero=True)
    return _bars(list(models), values, "posterior probability", ax)


def inclusion(result: selection.Result, *, ax: Axes | None = None) -> Axes:
    """Each column's inclusion probability, highest first."""
    names = list(scalars.instance(result, selection.Result, "result", "a selection").to_dict())
    order = np.argsort(-result.inclusion, kind="stable")
    return _bars([names[j] for j in order], result.inclusion[order], "inclusion probability", ax)


def _observed(posterior: gp.Posterior, *dimensions: int) -> Array:
    points = scalars.instance(posterior, gp.Posterior, "posterior", "a gp.Posterior").locations
    if points.shape[1] not in dimensions:
        raise blm.InputError(
            f"posterior must have {dimensions[0]}-D locations; got {points.shape[1]}-D."
        )
    return points


def gp_band(
    posterior: gp.Posterior,
    locations: Data,
    X: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The surface of a process on a line, and its data."""
    points = _observed(posterior, 1)
    _draw(ax := _axes(ax), locations, gp.latent(posterior, locations, X), [level])
    _dots(ax, points, posterior.y)
    return ax


def gp_map(
    posterior: gp.Posterior,
    east: Data,
    north: Data,
    X: Data = None,
    *,
    show: Literal["loc", "scale"] = "loc",
    ax: Axes | None = None,
) -> Axes:
    """The surface's centre or scale on the grid of two axes, with the sites.

    For sites from `gp.lonlat`, the axes are degrees of longitude and latitude. The rows of `X`
    go through the grid with `east` varying fastest.
    """
    if not isinstance(show, str) or show not in ("loc", "scale"):
        raise blm.InputError(f'show must be "loc" or "scale"; got {show!r}.')
    x, y = arrays.array(east, "east", 1), arrays.array(north, "north", 1)
    if min(len(x), len(y)) < 2:
        raise blm.InputError("east and north must each have at least 2 values.")
    scalars.afford(8 * len(x) * len(y), "The grid", "Use a coarser one.")
    grid, points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), _observed(posterior, 2, 3)
    if points.shape[1] == 3:
        radii = np.linalg.norm(points, axis=1)
        if not np.ptp(radii) < 1e-12 * radii[0]:
            raise blm.InputError("posterior must have locations on a plane, or from gp.lonlat.")
        grid, (a, b, c) = gp.lonlat(*grid.T, radius=radii[0]), points.T
        longitude = (np.degrees(np.arctan2(b, a)) - x.mean() + 180) % 360 + x.mean() - 180
        points = np.column_stack([longitude, np.degrees(np.arctan2(c, np.hypot(a, b)))])
    law = gp.latent(posterior, grid, X)
    mesh = (ax := _axes(ax)).pcolormesh(x, y, getattr(law, show).reshape(len(y), len(x)))
    ax.plot(*points.T, **_DOTS, markerfacecolor="white", markeredgewidth=0.5)
    ax.figure.colorbar(mesh, ax=ax, label="kriged value" if show == "loc" else "scale of its error")
    return ax


def _several(
    laws: Mapping[str, StudentT], chosen: Any, x: Data, level: float, ax: Axes | None
) -> Axes:
    names = tuple(laws)
    keys = names if chosen is None else [chosen] if isinstance(chosen, str | int) else chosen
    listed = scalars.sequence(keys, "names", "a list of names")
    shown = [names[scalars.position(key, names, len(names), "names")] for key in listed]
    ax = _axes(ax)
    _legend(ax, [_draw(ax, x, laws[name], [level]) for name in shown], shown)
    # A vague start would flatten the rest of the picture: let its band run off the edge.
    bands = np.array([laws[name].interval(level) for name in shown])
    if bands.size:
        widths = bands[:, 1] - bands[:, 0]
        usual = widths <= 10 * np.nanmedian(widths, axis=1, keepdims=True)
        if not usual.all() and widths[usual].any():
            ax.set_ylim(bands[:, 0][usual].min(), bands[:, 1][usual].max())
    return ax


def states(
    run: dlm.Run | dlm.Smoothed,
    names: Any = None,
    x: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Filtered or smoothed states through time: all, or those in `names`."""
    if not isinstance(run, dlm.Run | dlm.Smoothed):
        raise scalars.wrong_type(run, "run", "the result of dlm.filter or dlm.smooth")
    return _several(
        {name: run.states[:, j] for j, name in enumerate(run.names)}, names, x, level, ax
    )


def components(
    run: dlm.Run | dlm.Smoothed,
    names: Any = None,
    x: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each component's contribution to the series: all, or those in `names`."""
    return _several(dlm.components(run), names, x, level, ax)


def forecast(
    law: StudentT, y: Data = (), x: Data = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A fan of the 50%, 80% and `level` intervals after the series `y`.

    `x` spans both. By default it is the dates of `y`, followed by those of the law.
    """
    past, _, before = tables.read_response(y)
    scalars.instance(law, StudentT, "law", "the result of dlm.predictive or dlm.forecast")
    after = _labels(law)
    if dates.is_dated(before) != dates.is_dated(after) or after is None:
        after = dates.following(before, law.loc.size) if len(past) else after
    x = _abscissa(
        x, len(past) + law.loc.size, tables.joined_labels(before, after) if len(past) else after
    )
    (ax := _axes(ax)).plot(x[: len(past)], past, color="0.15", linewidth=1)
    _draw(ax, x[len(past) :], law, [level, 0.8, 0.5])
    return ax
