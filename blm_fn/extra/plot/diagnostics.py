"""Pictures that check a fit: its leave-one-out residuals, and its groups' effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy import special

import blm_fn as blm
from blm_fn import mixed
from blm_fn._record import Array, Data, Mask, brief
from blm_fn.conjugate import Fitted, Law, left_out, posterior_in
from blm_fn.distributions import Mixture, StudentT
from blm_fn.distributions.mixture import studentized
from blm_fn.distributions.pointwise import centre, labels_of, shape_of
from blm_fn.extra.plot.drawing import DOTS, Axes, axes_of, label_rows, text
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.noise.arguments import is_weighted, learns_scales

if TYPE_CHECKING:
    from blm_fn.formula import Fit

_MOST_LABELS = 40
_MOST_LAGS = 40


class _Rows(NamedTuple):
    """The rows that the others can predict."""

    law: Law
    y: Array
    named: tuple[tuple[int, str], ...] = ()  # the place and label of those that a report names
    are_unequal: bool = False  # whether the model gives them unequal variances

    def scores(self) -> Array:
        """Each row's error as a normal score."""
        below, above = (np.maximum(each(self.y), 1e-300) for each in (self.law.cdf, self.law.sf))
        return np.asarray(np.where(below < above, special.ndtri(below), -special.ndtri(above)))

    def label(self, ax: Axes, x: Array, y: Array) -> None:
        """Mark the named rows, with each label on the side that faces the middle."""
        for place, label in self.named:
            point = x[place], y[place]
            side = 1 if x[place] < (x.min() + x.max()) / 2 else -1
            ax.annotate(
                text(label),
                point,
                (5 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                color="C3",
                fontsize="small",
                usetex=False,
            )


def _of_a_formula(fit: Fit, rows: _Rows, has_law: Mask) -> _Rows:
    from blm_fn.formula.checking.rows import label_text
    from blm_fn.formula.fits import findings_of, model_of

    model = model_of(fit)
    places = np.cumsum(has_law) - 1
    noted = (row for finding in findings_of(fit) for row in finding.rows if has_law[row])
    named = {places[row]: label_text(model.sites.labels[row]) for row in noted}
    noise = model.sites.fill(model.noise)
    are_unequal = noise is not None and (is_weighted(noise) or learns_scales(noise))
    return rows._replace(named=tuple(named.items()), are_unequal=are_unequal)


def _left_out(fit: Fitted | Law, y: Data) -> _Rows:
    """Each row's law given the others, and its y. One that alone fixes a coefficient has none."""
    if y is not None:
        if not isinstance(fit, StudentT | Mixture) or len(shape_of(fit)) != 1:
            raise scalars.wrong_type(fit, "With y, fit", "the result of loo")
        values, _, labels = tables.read_response(y)
        tables.warn_if_reordered("y", labels, next(iter(labels_of(fit)), None))
        if len(values) != len(fit):
            raise blm.InputError(f"y must have {len(fit)} entries, as fit has; got {len(values)}.")
        return _Rows(fit, arrays.array(values, "y"))
    if (found := left_out(fit, lenient=True)) is None:
        wanted = "the result of formula.fit, a gp or mixed posterior, or that of loo along with y"
        raise scalars.wrong_type(fit, "fit", wanted)
    law, values = found
    members = cast(StudentT, law.components if isinstance(law, Mixture) else law)
    has_law = np.isfinite(members.loc.reshape(len(values), -1)[:, 0])
    rows = _Rows(law[has_law], values[has_law])
    return rows if posterior_in(fit) is fit else _of_a_formula(cast("Fit", fit), rows, has_law)


def residuals(fit: Fitted | Law, y: Data = None, *, ax: Axes | None = None) -> Axes:
    """Each row's error when it is predicted from the others, against that prediction.

    `fit` is from `formula.fit`, or a `gp` or `mixed` posterior; or the result of `loo`, with `y`.
    For a formula, the rows that its report names are labelled. If its noise has unequal variances,
    the errors are studentized, so that their spread is even if the noise is right.

    >>> X, y = [1, 1, 1, 1], [1, 2, 6, 4]
    >>> ax = residuals(blm.loo(blm.update(blm.reference_prior(1), X, y), X, y), y)
    """
    rows = _left_out(fit, y)
    predicted = centre(rows.law)
    errors = studentized(rows.law, rows.y) if rows.are_unequal else rows.y - predicted
    (ax := axes_of(ax)).plot(predicted, errors, **DOTS)
    ax.axhline(0, color="0.7", linewidth=1, zorder=0)
    rows.label(ax, predicted, errors)
    ylabel = "its error, studentized" if rows.are_unequal else "its error"
    ax.set(xlabel="prediction from the other rows", ylabel=ylabel)
    return ax


def quantiles(
    fit: Fitted | Law, y: Data = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The leave-one-out errors as normal scores, against what a right model would give.

    The arguments are those of `residuals`. The band holds each point with probability `level`.

    >>> X, y = [1, 1, 1, 1], [1, 2, 6, 4]
    >>> ax = quantiles(blm.loo(blm.update(blm.reference_prior(1), X, y), X, y), y)
    """
    rows = _left_out(fit, y)
    tail = (1 - scalars.number(level, "level", above=0, below=1)) / 2
    scores = rows.scores()
    ranks = np.arange(1, len(scores) + 1)
    low, middle, high = special.ndtri(
        special.betaincinv(ranks, ranks[::-1], [[tail], [0.5], [1 - tail]])
    )
    (ax := axes_of(ax)).fill_between(middle, low, high, alpha=0.2, lw=0)
    ax.plot(middle, middle, linewidth=1)
    ax.plot(middle, np.sort(scores), **DOTS)
    rows.label(ax, middle[np.argsort(np.argsort(scores))], scores)
    ax.set(xlabel="expected normal score", ylabel="leave-one-out error, as a normal score")
    return ax


def autocorrelation(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The correlation of a formula's residuals with those so many rows earlier in the table.

    What the effects and the noise explain is taken out first. So if the model is right, each bar
    stays in the band with about the probability `level`.

    >>> from blm_fn import formula
    >>> ax = autocorrelation(formula.fit("y ~ 1", {"y": np.sin(np.arange(40) / 3)}))
    """
    from blm_fn.formula.checking.members import FittedMembers
    from blm_fn.formula.fits import model_of

    members = FittedMembers(model_of(fit), fit.posterior, "plot.autocorrelation")
    n = scalars.count(len(members.sites.y), "The number of rows", at_least=4)
    reach = special.ndtri((1 + scalars.number(level, "level", above=0, below=1)) / 2) / np.sqrt(n)
    deletion = members.central()
    errors = deletion.whitened(deletion.residuals[:, None])[:n, 0]
    errors = errors / (np.linalg.norm(errors) or 1.0)
    lags = np.arange(1, min(n // 4, _MOST_LAGS) + 1)
    correlations = [errors[lag:] @ errors[:-lag] for lag in lags]
    (ax := axes_of(ax)).axhspan(-reach, reach, alpha=0.2, lw=0)
    ax.plot(lags, correlations, **DOTS)
    ax.vlines(lags, 0, correlations, color=DOTS["color"], linewidth=1)
    ax.axhline(0, color="0.7", linewidth=1, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag, in rows", ylabel="correlation of the residuals")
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
