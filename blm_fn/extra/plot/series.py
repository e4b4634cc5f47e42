"""Pictures of dynamic models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import blm_fn as blm
from blm_fn import dlm
from blm_fn._record import Data
from blm_fn.conjugate import is_average
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.pointwise import shape_of
from blm_fn.distributions.warped import Warped
from blm_fn.dlm.filtering import DYNAMIC, trace_of
from blm_fn.dlm.model import parts_of
from blm_fn.dlm.smoothing import source_of
from blm_fn.extra.plot.drawing import (
    Axes,
    Patch,
    abscissa,
    axes_of,
    chosen_names,
    draw,
    legend,
    name_bands,
    percent,
    row_labels,
)
from blm_fn.inputs import dates, scalars, tables


def _several(
    laws: Mapping[str, StudentT | Mixture],
    chosen: Any,
    x: Data,
    level: float,
    ax: Axes | None,
    notes: Mapping[str, str] | None = None,
) -> Axes:
    shown = chosen_names(tuple(laws), chosen)
    ax = axes_of(ax)
    lines = [draw(ax, x, laws[name], [level]) for name in shown]
    legend(ax, lines, [name + (notes or {}).get(name, "") for name in shown])
    legend(ax, [Patch(color="0.5", alpha=0.2, lw=0)], [f"{percent(level)} interval"])
    # A vague start would flatten the rest of the picture: let its band run off the edge.
    bands = np.array([laws[name].interval(level) for name in shown])
    if bands.size:
        widths = bands[:, 1] - bands[:, 0]
        usual = widths <= 10 * np.nanmedian(widths, axis=1, keepdims=True)
        if not usual.all() and widths[usual].any():
            ax.set_ylim(bands[:, 0][usual].min(), bands[:, 1][usual].max())
    return ax


def states(
    run: dlm.Run | dlm.Smoothed[Any] | blm.Average[dlm.Run],
    names: Any = None,
    x: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Filtered or smoothed states through time: all, or those in `names`.

    >>> run = dlm.filter(dlm.level(W=1), blm.NormalPrior(0, 1, 1), [2, 4, 3])
    >>> ax = states(dlm.smooth(run))
    """
    if not (isinstance(run, dlm.Run | dlm.Smoothed) or is_average(run, DYNAMIC)):
        raise scalars.wrong_type(run, "run", "the result of dlm.filter or dlm.smooth")
    laws = run.states
    return _several(
        {name: laws[:, j] for j, name in enumerate(run.names or ())}, names, x, level, ax
    )


def components(
    run: dlm.Run | dlm.Smoothed[Any] | blm.Average[dlm.Run],
    names: Any = None,
    x: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each component's contribution to the series: all, or those in `names`.

    >>> model, y = dlm.level() + dlm.seasonal(2), [1.0, 3.1, 0.9, 3.0]
    >>> ax = components(dlm.smooth(dlm.filter(model, dlm.vague_prior(model, y), y)))
    """
    laws = dlm.components(run)
    source = source_of(run)
    model = trace_of(source.members[0] if isinstance(source, blm.Average) else source).plan.models[
        0
    ]
    parts = zip(laws, parts_of(model), strict=True)
    periods = {name: f" (period {part.period})" for name, part in parts if part.kind == "seasonal"}
    return _several(laws, names, x, level, ax, periods if len(periods) > 1 else None)


def forecast(
    law: StudentT | Mixture,
    y: Data = (),
    x: Data = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A fan of the 50%, 80% and `level` intervals after the series `y`.

    `x` spans both. By default it is the dates of `y`, followed by those of the law.

    >>> run = dlm.filter(dlm.level(W=1), blm.NormalPrior(0, 1, 1), y := [2, 4, 3])
    >>> ax = forecast(dlm.predictive(run, 5), y)
    """
    past, _, before = tables.read_response(y)
    if not isinstance(law, StudentT | Mixture | Warped) or len(shape_of(law)) != 1:
        raise scalars.wrong_type(law, "law", "the result of dlm.predictive or dlm.forecast")
    after = row_labels(law)
    if dates.is_dated(before) != dates.is_dated(after) or after is None:
        after = dates.following(before, len(law)) if len(past) else after
    x = abscissa(
        x, len(past) + len(law), tables.joined_labels(before, after) if len(past) else after
    )
    (ax := axes_of(ax)).plot(x[: len(past)], past, color="0.15", linewidth=1)
    draw(ax, x[len(past) :], law, levels := [level, 0.8, 0.5])
    name_bands(
        ax,
        [f"{percent(coverage)} interval" for coverage in levels],
    )
    return ax
