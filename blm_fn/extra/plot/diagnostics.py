"""Pictures that check a fit: its leave-one-out residuals, and its groups' effects."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from scipy import special

import blm_fn as blm
from blm_fn import mixed
from blm_fn._record import Array, Data, brief
from blm_fn.conjugate import Fitted, Law, left_out
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.pointwise import centre, labels_of, shape_of
from blm_fn.extra.plot.drawing import DOTS, Axes, axes_of, label_rows, text
from blm_fn.inputs import arrays, scalars, tables

_MOST_LABELS = 40


def _left_out(fit: Fitted | Law, y: Data) -> tuple[Law, Array]:
    """Each row's law given the others, and its y. One that alone fixes a coefficient has none."""
    if y is not None:
        if not isinstance(fit, StudentT | Mixture) or len(shape_of(fit)) != 1:
            raise scalars.wrong_type(fit, "With y, fit", "the result of loo")
        values, _, labels = tables.read_response(y)
        tables.warn_if_reordered("y", labels, next(iter(labels_of(fit)), None))
        if len(values) != len(fit):
            raise blm.InputError(f"y must have {len(fit)} entries, as fit has; got {len(values)}.")
        return fit, arrays.array(values, "y")
    if (found := left_out(fit, lenient=True)) is None:
        wanted = "the result of formula.fit, a gp or mixed posterior, or that of loo along with y"
        raise scalars.wrong_type(fit, "fit", wanted)
    law, values = found
    members = cast(StudentT, law.components if isinstance(law, Mixture) else law)
    has_law = np.isfinite(members.loc.reshape(len(values), -1)).all(axis=1)
    return law[has_law], values[has_law]


def residuals(fit: Fitted | Law, y: Data = None, *, ax: Axes | None = None) -> Axes:
    """Each row's error when it is predicted from the others, against that prediction.

    `fit` is from `formula.fit`, or a `gp` or `mixed` posterior; or the result of `loo`, with `y`.

    >>> X, y = [1, 1, 1, 1], [1, 2, 6, 4]
    >>> ax = residuals(blm.loo(blm.update(blm.reference_prior(1), X, y), X, y), y)
    """
    law, values = _left_out(fit, y)
    (ax := axes_of(ax)).plot(predicted := centre(law), values - predicted, **DOTS)
    ax.axhline(0, color="0.7", linewidth=1, zorder=0)
    ax.set(xlabel="prediction from the other rows", ylabel="its error")
    return ax


def quantiles(
    fit: Fitted | Law, y: Data = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The leave-one-out errors as normal scores, against what a right model would give.

    The arguments are those of `residuals`. The band holds each point with probability `level`.

    >>> X, y = [1, 1, 1, 1], [1, 2, 6, 4]
    >>> ax = quantiles(blm.loo(blm.update(blm.reference_prior(1), X, y), X, y), y)
    """
    law, values = _left_out(fit, y)
    tail = (1 - scalars.number(level, "level", above=0, below=1)) / 2
    below, above = (np.maximum(tail, 1e-300) for tail in (law.cdf(values), law.sf(values)))
    scores = np.sort(np.where(below < above, special.ndtri(below), -special.ndtri(above)))
    ranks = np.arange(1, len(scores) + 1)
    low, middle, high = special.ndtri(
        special.betaincinv(ranks, ranks[::-1], [[tail], [0.5], [1 - tail]])
    )
    (ax := axes_of(ax)).fill_between(middle, low, high, alpha=0.2, lw=0)
    ax.plot(middle, middle, linewidth=1)
    ax.plot(middle, scores, **DOTS)
    ax.set(xlabel="expected normal score", ylabel="leave-one-out error, as a normal score")
    return ax


def effects(
    fit: Fitted, group: Any = None, term: Any = 0, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One term's effect in each level of a group, in rising order; by default the first of each.

    >>> prior = mixed.Prior([mixed.Effect("g")])
    >>> ax = effects(mixed.update(prior, {"g": list("aabbcc")}, [1, 2, 5, 6, 3, 5]))
    """
    laws = mixed.effects(fit)
    if isinstance(group, str):
        group = {_joined(key): key for key in laws}.get(group, group)
    if group is not None and not (isinstance(group, str | tuple) and group in list(laws)):
        raise blm.InputError(f"group must be one of {scalars.listing(laws)}; got {brief(group)}.")
    levels, terms = labels_of(law := laws[group := group or next(iter(laws))])
    law = law[:, j := scalars.position(term, terms, len(terms), "term")]
    low, high = law.interval(scalars.number(level, "level", above=0, below=1))
    order = np.argsort(middles := centre(law))
    rows = np.arange(len(levels))
    ax = axes_of(ax)
    (marks,) = ax.plot(middles[order], rows, "o", markersize=4 if len(rows) <= _MOST_LABELS else 1)
    ax.hlines(rows, low[order], high[order], color=marks.get_color(), linewidth=1, alpha=0.6)
    ax.axvline(0, color="0.7", linewidth=1, zorder=0)
    if len(rows) <= _MOST_LABELS:
        label_rows(ax, [_joined(levels[i]) for i in order])
    ax.set_xlabel(text(f"effect on {terms[j]}"), usetex=False)
    ranked = "rank of " * (len(rows) > _MOST_LABELS)
    ax.set_ylabel(text(ranked + _joined(group)), usetex=False)
    return ax


def _joined(label: Any) -> str:
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
