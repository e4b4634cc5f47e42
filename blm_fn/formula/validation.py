"""Fits compared by how well each predicts rows that it has not seen."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from blm_fn._digits import rounded
from blm_fn._record import Array, Data, Indices, brief, record
from blm_fn._table import Sheet, Table, WrappedTable
from blm_fn.conjugate.sandwiches import NO_MODEL
from blm_fn.engine.grouped_deletion import GroupedRows
from blm_fn.errors import ImproperError, InputError, guarded, warn, warnings_so_far
from blm_fn.formula.checking.members import (
    FittedMembers,
    reweighted,
    unreliable,
    warn_of_reweighting,
)
from blm_fn.formula.checking.rows import left_out_law, rows_in_words
from blm_fn.formula.fits import Fit, call_of, left_side_of, model_of, sandwich_of
from blm_fn.formula.fitting.clusters import cluster_codes, labels_column
from blm_fn.formula.language.design import lags_of, matrix_of
from blm_fn.inputs import scalars
from blm_fn.noise.arguments import is_serial

_COLUMNS = "score", "difference", "error"


@record
class ScoreTable(WrappedTable):
    """What `cross_validate` returns. It prints log densities to one decimal."""

    def _sheet(self) -> Sheet:
        pairs = zip(self.labels, self.values, strict=True)
        rows = [[label, *(rounded(value, 1) for value in values)] for label, values in pairs]
        return Sheet(["", *self.columns], rows)


def _read_fits(fits: Any) -> dict[str, Fit]:
    """The fits by their labels. Those in a list are labelled with their formulas."""
    if isinstance(fits, Mapping):
        labels, listed = list(fits), list(fits.values())
    else:
        listed = [fits] if isinstance(fits, Fit) else fits
        listed = list(scalars.sequence(listed, "fits", "a dict {label: fit}"))
        labels = [getattr(fit, "formula", j) for j, fit in enumerate(listed)]
    scalars.count(len(listed), "The number of fits", at_least=1)
    for label, fit in zip(labels, listed, strict=True):
        scalars.instance(fit, Fit, f"fits[{brief(label)}]", "the result of formula.fit")
        matrix_of(fit.design).require_rows("cross_validate")
        if sandwich_of(fit) is not None:
            raise InputError(NO_MODEL)
    if len(set(map(str, labels))) < len(labels):
        raise InputError("Two of the fits have one label. Pass a dict {label: fit}.")
    return dict(zip(map(str, labels), listed, strict=True))


def _require_same_rows(fits: dict[str, Fit]) -> None:
    for (first, one), (second, other) in itertools.pairwise(fits.items()):
        sizes = [len(fit.design.y) for fit in (one, other)]
        masks = [model_of(fit).encoder.kept for fit in (one, other)]
        labels = [model_of(fit).sites.labels for fit in (one, other)]
        kept_others = len(masks[0]) == len(masks[1]) and (masks[0] != masks[1]).any()
        if sizes[0] != sizes[1] or (kept_others and not labels[0].equals(labels[1])):
            raise InputError(
                f"The fits {first!r} and {second!r} are of different rows ({sizes[0]:,} and "
                f"{sizes[1]:,}). Drop the rows that any of them lacks, and fit them all again."
            )


def _log_jacobians(fits: dict[str, Fit]) -> tuple[list[Array | float], str]:
    """What turns the log densities of each left side into those of one quantity, and its name."""
    sides = {label: left_side_of(fit) for label, fit in fits.items()}
    first, *others = sides.values()
    in_every_side = [name for name in first.columns if all(name in side.columns for side in others)]
    with_equal_values = [
        name
        for name in in_every_side
        if all(np.array_equal(side.column(name), first.column(name)) for side in others)
    ]
    monotone = [
        name for name in with_equal_values if all(side.direction(name) for side in sides.values())
    ]
    responses = [fit.design.y + matrix_of(fit.design).offset for fit in fits.values()]
    are_same = all(np.allclose(y, responses[0], rtol=1e-13, atol=0) for y in responses)
    if len(monotone) == 1 or (monotone and not are_same):
        logs = np.log(np.abs([[side.slopes(name) for side in sides.values()] for name in monotone]))
        if not np.allclose(logs - logs[:, :1], logs[0] - logs[0, 0], atol=1e-6):
            raise InputError(
                f"These left sides could be laws of any of {scalars.listing(monotone)}, and the "
                "comparison depends on which. Add a fit whose left side is just the one you mean."
            )
        name = min(monotone, key=list(first.factor.columns.values()).index)
        return list(logs[monotone.index(name)]), name
    if are_same:
        return [0.0] * len(fits), first.factor.text
    if with_equal_values:
        rough = next(side for side in sides.values() if not side.direction(with_equal_values[0]))
        raise InputError(
            f"{rough.factor.text} gives no density for {with_equal_values[0]!r}: at some row it "
            "is flat, turns back, has an infinite slope or depends on the other rows. So it cannot "
            "be compared with another left side."
        )
    if in_every_side:
        raise InputError(
            f"The fits have different values of {in_every_side[0]!r}, or have its rows in "
            "another order. Fit them all to one table."
        )
    texts = dict.fromkeys(side.factor.text for side in sides.values())
    raise InputError(
        f"The fits are of different responses: {scalars.listing(texts)}. Their left sides must be "
        "made from one column, as y and log(y) are."
    )


def _warn_if_one_looks_ahead(fits: dict[str, Fit]) -> None:
    lagged = [label for label, fit in fits.items() if lags_of(call_of(fit).parsed.factors)]
    serial = [label for label, fit in fits.items() if is_serial(model_of(fit).noise)]
    if lagged and serial:
        warn(
            f"{serial[0]!r} predicts each row from later rows too, and the lags of {lagged[0]!r} "
            "look only one way, so the scores are not comparable. Forecast held-out rows instead."
        )


def _group_codes(fits: dict[str, Fit], groups: Data) -> Indices:
    """The group of each row. Any of the fits may hold a column that is named."""
    failures = []
    for fit in fits.values():
        encoder = model_of(fit).encoder
        try:
            column = labels_column(encoder, groups, "groups")
        except InputError as error:
            failures.append(error)
            continue
        codes = cluster_codes(encoder, column, groups if isinstance(groups, str) else "groups")
        scalars.count(int(codes.max()) + 1, "The number of groups", at_least=2)
        return codes
    raise failures[0]


def _log_densities(fit: Fit, groups: Indices | None) -> Array:
    """Each row's log density given the other rows, or the other groups; NaN where it has none."""
    members = FittedMembers(model_of(fit), fit.posterior, "cross_validate")
    y = members.sites.y
    if groups is None:
        with np.errstate(all="ignore"):
            return left_out_law(members)._logpdf(y)
    grouped = GroupedRows(groups, members.clusters())
    deletions, weights = members.affordable(len(y) * (1 + grouped.largest_cluster // 16))
    of_rows, of_groups = np.transpose([grouped.densities(each) for each in deletions], (1, 2, 0))
    without = reweighted(weights, of_groups)
    if len(doubtful := unreliable(weights, without)):
        firsts = doubtful[np.unique(groups[doubtful], return_index=True)[1]]
        warn_of_reweighting(f"the group of {rows_in_words(members.sites.labels, np.sort(firsts))}")
    with np.errstate(all="ignore"):
        return np.asarray(special.logsumexp(of_rows + np.log(without), axis=1))


def _notes(fits: dict[str, Fit], quantity: str, by: str, unscored: Indices) -> tuple[str, ...]:
    notes = [
        f"The score is the log density of {quantity}, with each {by} predicted from the others. "
        "Higher is better, and a difference of less than twice its error may be chance."
    ]
    if len(unscored):
        labels = model_of(next(iter(fits.values()))).sites.labels
        notes.append(
            f"No score includes {rows_in_words(labels, unscored)}, which some fit cannot predict, "
            f"as when a level has only one {by}."
        )
    if tuned := [label for label, fit in fits.items() if model_of(fit).tuned]:
        notes.append(
            f"The parameters of {scalars.listing(tuned)} were tuned on all the rows, which "
            "flatters them a little."
        )
    return *notes, *(f"Take care: {warning}" for warning in warnings_so_far())


@guarded
def cross_validate(fits: Mapping[Any, Fit] | Iterable[Fit], *, groups: Data = None) -> Table:
    """For each fit of the same rows: its `score`, its `difference` from the best, and its `error`.

    The score is the sum of each row's log density given the other rows. With `groups`, a column's
    name or its values, each row is predicted from the other groups alone. A left side such as
    log(y) is scored as a law of y. `error` is the standard error of the difference.

    >>> from blm_fn import formula
    >>> table = {"y": [1, 2, 4, 4, 6, 9], "x": range(6)}
    >>> fits = {"flat": formula.fit("y ~ 1", table), "line": formula.fit("y ~ x", table)}
    >>> cross_validate(fits).values[:, 1].round(1).tolist()
    [-6.2, 0.0]
    """
    labelled = _read_fits(fits)
    _require_same_rows(labelled)
    jacobians, quantity = _log_jacobians(labelled)
    _warn_if_one_looks_ahead(labelled)
    codes = None if groups is None else _group_codes(labelled, groups)
    pairs = zip(labelled.values(), jacobians, strict=True)
    densities = np.array([_log_densities(fit, codes) + jacobian for fit, jacobian in pairs])
    is_scored = np.isfinite(densities).all(axis=0)
    units = np.arange(densities.shape[1]) if codes is None else codes
    units = np.unique(units[is_scored], return_inverse=True)[1]
    by = "row" if codes is None else "group"
    if units.max(initial=0) < 1:
        worst = list(labelled)[np.argmin(np.isfinite(densities).sum(axis=1))]
        raise ImproperError(
            f"The fit {worst!r} cannot predict a {by} from the others. Either it fits exactly, or "
            f"each {by} alone determines a coefficient. An effect such as (1 | g) can predict one."
        )
    totals = np.array([np.bincount(units, each[is_scored]) for each in densities])
    scores = totals.sum(axis=1)
    errors = np.sqrt(totals.shape[1] * np.var(totals - totals[np.argmax(scores)], axis=1, ddof=1))
    values = np.column_stack([scores, scores - scores.max(), errors])
    notes = _notes(labelled, quantity, by, np.flatnonzero(~is_scored))
    return ScoreTable(tuple(labelled), _COLUMNS, values, notes)
