"""A table's rows as a mixed model reads them: their groups, their terms and their design."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Mask, Names, Record, record, replaced
from blm_fn.conjugate import state_of
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, tables
from blm_fn.inputs.columns import Column
from blm_fn.inputs.tables import Labelled
from blm_fn.inputs.variates import Role, Variate, check_role, variate_of
from blm_fn.learning.model import ModelData
from blm_fn.mixed.groupings import Grouping, check_new_labels, grouping_of
from blm_fn.mixed.model import INTERCEPT, Prior, columns_in, name_of, outline_of
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    columns_wanted,
    filled,
    settled,
    size_of,
    warn_if_mispaired,
    weighted_rows,
)
from blm_fn.noise.base import Wanted


class NoiseColumns(NamedTuple):
    """All the rows that arrived, as a noise sees them. One that was dropped keeps its step."""

    kept: Mask
    variates: tuple[tuple[Wanted, Variate], ...]

    def then(self, later: NoiseColumns) -> NoiseColumns:
        """These rows followed by others."""
        pairs = zip(self.variates, later.variates, strict=True)
        variates = tuple(
            (key, old.then(new, f"table[{key.name!r}]")) for (key, old), (_, new) in pairs
        )
        return NoiseColumns(np.r_[self.kept, later.kept], variates)

    def taken(self, rows: Mask | Indices | slice) -> NoiseColumns:
        """Some of the rows."""
        variates = tuple((key, v._replace(values=v.values[rows])) for key, v in self.variates)
        return NoiseColumns(self.kept[rows], variates)

    def settle(self, noise: Noise) -> Noise:
        """A noise with the strata and occasions of these rows, unless it has some."""
        return settled(noise, dict(self.variates), self.kept)

    def fill(self, noise: Noise) -> Noise:
        """A noise with these rows' values in place of its names."""
        return filled(self.settle(noise), dict(self.variates))


@record
class Sites(Record):
    """Rows that have been read and checked. `groupings` and `terms` are in the prior's order."""

    groupings: tuple[Grouping, ...]
    terms: Array
    X: Array
    y: Array
    names: Names
    noise_columns: NoiseColumns | None  # if there is a noise
    labels: Labels = attrs.field(eq=False)

    @property
    def data(self) -> ModelData:
        columns = self.noise_columns
        kept = np.ones(len(self.y), dtype=bool) if columns is None else columns.kept
        return ModelData(self.X, self.y, self.names, kept)

    def then(self, later: Sites) -> Sites:
        """These rows followed by others."""
        return Sites(
            tuple(map(Grouping.then, self.groupings, later.groupings)),
            np.vstack([self.terms, later.terms]),
            np.vstack([self.X, later.X]),
            np.r_[self.y, later.y],
            later.names,
            self.noise_columns
            and later.noise_columns
            and self.noise_columns.then(later.noise_columns),
            tables.joined_labels(self.labels, later.labels),
        )

    def emptied(self) -> Sites:
        """No rows, but the kinds and levels of the noise's columns. There must be no groups."""
        none = np.arange(0)
        columns = self.noise_columns and self.noise_columns.taken(none)
        return Sites((), self.terms[none], self.X[none], self.y[none], self.names, columns, None)

    def settle(self, prior: Prior) -> Prior:
        """The prior, with its noise's strata and occasions."""
        if prior.noise is None or self.noise_columns is None:
            return prior
        return replaced(prior, noise=self.noise_columns.settle(prior.noise))

    def fill(self, noise: Noise | None) -> Noise | None:
        """A noise with these rows' values in place of its names."""
        return (
            None if noise is None or self.noise_columns is None else self.noise_columns.fill(noise)
        )

    def counts(self, prior: Prior) -> list[str]:
        """The number of each group's levels, in words."""
        pairs = zip(outline_of(prior).groups, self.groupings, strict=True)
        return [f"{len(grouping.levels):,} levels of {name_of(group)}" for group, grouping in pairs]


def groupings_of(
    prior: Prior, columns: Mapping[str, Column], seen: Sites | None
) -> tuple[Grouping, ...]:
    """The prior's groups, from columns without gaps. New rows are checked against those `seen`."""
    groups = outline_of(prior).groups
    groupings = tuple(grouping_of(group, columns) for group in groups)
    if seen is not None:
        for each in zip(groups, seen.groupings, groupings, strict=True):
            check_new_labels(*each)
    return groupings


def variate_for(wanted: Wanted, column: Column, seen: Sites | None) -> Variate:
    """A column that the noise names. New rows are read as, and checked against, those `seen`."""
    like = dict(seen.noise_columns.variates).get(wanted) if seen and seen.noise_columns else None
    variate = variate_of(column, f"table[{wanted.name!r}]", wanted.role == "labels", like)
    if like is not None and like.levels:
        unused = np.zeros(0, dtype=np.intp)
        check_new_labels(
            wanted.name, Grouping(like.levels, unused), Grouping(variate.levels, unused)
        )
    return variate


def _read_table(prior: Prior, table: Data, drop: bool) -> tuple[dict[str, Column], Labelled]:
    """The columns of labels and of the noise; and the terms, with one more for their gaps."""
    outline = outline_of(prior)
    groups = (name for group in outline.groups for name in columns_in(group))
    keys = tuple(dict.fromkeys([*groups, *(wanted.name for wanted in columns_wanted(prior.noise))]))
    slopes = tuple(term for term in outline.terms if term != INTERCEPT)
    # With nothing to read, any column can count the rows.
    wanted = keys + slopes or (tables.column_names(table, "table") or ())[:1]
    columns, labels = tables.read_columns(table, wanted, "table")
    if not columns:
        raise InputError("table must have at least one column; got none.")
    terms = np.ones((len(columns[0].gaps), len(outline.terms) + 1))
    for name, column in zip(slopes, columns[len(keys) :], strict=False):
        terms[:, outline.terms.index(name)] = arrays.column_floats(column, f"table[{name!r}]")
    for name, column in zip(keys, columns, strict=False):
        if column.gaps.any() and not drop:
            row = np.argmax(column.gaps)
            raise InputError(
                f"table at row {row}, column {name!r} is missing. {tables.DROP_REMEDY}"
            )
        terms[column.gaps, -1] = np.nan
    return dict(zip(keys, columns, strict=False)), Labelled(terms, (*outline.terms, ""), labels)


def _check_roles(prior: Prior, columns: dict[str, Column], rows: Mask) -> None:
    """Look for flaws in some rows of the text columns."""
    groups = (name for group in outline_of(prior).groups for name in columns_in(group))
    roles: dict[str, Role] = dict.fromkeys(groups, "labels")
    roles |= {wanted.name: wanted.role for wanted in columns_wanted(prior.noise)}
    for name, role in roles.items():
        check_role(columns[name].within(rows), f"The column {name!r}", role)


def read_sites(
    prior: Prior, seen: Sites | None, table: Data, y: Data, X: Data, missing: str
) -> Sites:
    """A checked copy of some rows. `seen` holds those fitted already.

    Without `y` they are rows to be predicted.
    """
    noise = prior.noise
    columns, terms = _read_table(prior, table, tables.drops_missing(missing))
    n = len(terms.values)
    state = None if prior.trend is None else state_of(prior.trend)
    if seen is not None:
        design = tables.read_trend(X, n, seen.X.shape[1], seen.names, seen.X)
    else:
        design = tables.read_trend(X, n, *((state.p, state.names) if state else (None, None)))
    response = Labelled(np.zeros(n)) if y is None else tables.read_response(y)
    given = {"table": terms, "X": design, "y": response}
    variates = tuple(
        (key, variate_for(key, columns[key.name], seen)) for key in columns_wanted(noise)
    )
    weighted = None
    if noise is not None and y is not None:
        if seen is not None and size_of(noise) is not None:
            raise InputError(
                "The noise has values only for the rows fitted. To add rows, let it name columns."
            )
        try:
            with_rows = filled(noise, dict(variates))
        except InputError:
            _check_roles(prior, columns, np.ones(n, dtype=bool))  # it may name the cell
            raise
        weighted = weighted_rows(with_rows, n)
        warn_if_mispaired(with_rows, tables.paired(given))
    (kept_terms, kept_X, kept_y), labels, kept = tables.complete(given, missing, weighted)
    _check_roles(prior, columns, kept)
    groupings = groupings_of(prior, {name: each.rows(kept) for name, each in columns.items()}, seen)
    noise_columns = None if noise is None else NoiseColumns(kept, variates)
    rows = kept_terms[:, :-1].copy(), np.array(kept_X), np.array(kept_y)
    return Sites(groupings, *rows, design.names, noise_columns, labels)
