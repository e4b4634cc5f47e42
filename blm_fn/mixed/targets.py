"""Rows to be predicted, and the covariance of their own errors."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Indices, Labels, Mask
from blm_fn.errors import InputError
from blm_fn.evaluator import Kin, LinearFunctions
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.mixed.model import Group, Prior, outline_of
from blm_fn.mixed.sites import NoiseColumns, Sites
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    bind,
    columns_wanted,
    in_table,
    is_weighted,
    learns_scales,
    names_its_groups,
    size_of,
    values_of,
    warn_if_spread_differs,
    warn_of_unit_variance,
    with_values,
)
from blm_fn.noise.base import RowError, Values


class NewErrors:
    """A noise bound to some new rows, which may follow some `fitted` ones.

    If only some of all those rows are here, `places` says which, for the messages.
    """

    def __init__(
        self, noise: Noise | None, kept: Mask, fitted: int = 0, places: Indices | None = None
    ) -> None:
        self.kept = kept
        self.fitted = fitted
        self.places = places
        with self._renumbered():
            self.bound = None if noise is None else bind(noise, kept, seen=fitted)

    @contextmanager
    def _renumbered(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            raise error.after(self.fitted, self.places) from None

    def covariance(self, learnt: Values) -> Covariance:
        """The covariance of the kept rows' errors, under one member's values."""
        if self.bound is None:
            return Diagonal(int(self.kept.sum()))
        with self._renumbered():
            return self.bound.covariance(learnt)


class Request(NamedTuple):
    """Xθ + Zb + ε at some rows. Without `errors` there is no ε."""

    functions: LinearFunctions
    labels: Labels
    errors: NewErrors | None = None
    kin: Kin | None = None  # if the errors are correlated with those of fitted rows
    spanning: Noise | None = None  # and then the noise of all the fitted rows and these


def _functions(prior: Prior, codes: list[Indices], terms: Array, X: Array) -> LinearFunctions:
    """Some rows by effect, from their codes by group and their terms in the prior's order."""
    places = list(map(outline_of(prior).places, prior.effects))
    return LinearFunctions([codes[g] for g, _ in places], [terms[:, j] for _, j in places], X)


def latent_request(prior: Prior, seen: Sites | None, new: Sites) -> Request:
    """The means of some new rows."""
    pairs = zip(new.groupings, (seen or new).groupings, strict=True)
    codes = [later.places_in(old) for later, old in pairs]
    return Request(_functions(prior, codes, new.terms, new.X), new.labels)


def effects_request(prior: Prior, sites: Sites, group: Group) -> Request:
    """Each of a group's own effects, level by level."""
    outline = outline_of(prior)
    terms = outline.groups[group]
    levels = sites.groupings[list(outline.groups).index(group)].levels
    units = np.eye(len(outline.terms))[list(map(outline.terms.index, terms))]
    picked = np.repeat(np.arange(len(levels)), len(terms))
    codes = [picked * (other == group) for other in outline.groups]
    X = np.zeros((len(picked), sites.X.shape[1]))
    every = _functions(prior, codes, np.tile(units, (len(levels), 1)), X)
    pairs = zip(prior.effects, every.terms, strict=True)
    own = [values * (effect.group == group) for effect, values in pairs]
    return Request(every._replace(terms=own), (levels, terms))


def new_noise(
    prior: Prior, seen: Sites | None, given: Noise | None, continuing: bool
) -> Noise | None:
    """The noise of new rows: the one `given`, or else the fit's own."""
    if given is not None:
        warn_if_spread_differs(in_table(given), prior.noise)
        return in_table(given)
    if prior.noise is None or seen is None or size_of(prior.noise) is None or continuing:
        return prior.noise
    if columns_wanted(prior.noise):
        raise InputError(
            "Part of the fit's noise has values only for the rows fitted. Pass the new rows' own "
            "as noise=, or let all of it name columns."
        )
    if is_weighted(prior.noise) or learns_scales(prior.noise):
        warn_of_unit_variance()
    return None


def _filled(noise: Noise, columns: NoiseColumns, prior: Prior) -> Noise:
    """A noise on some rows, with the fit's values. Those need its strata, so they come last."""
    filled = columns.fill(noise)
    fitted = values_of(prior.noise)
    return filled if values_of(filled) == fitted else with_values(filled, fitted)


def _with_kin(
    request: Request, prior: Prior, noise: Noise, both: NoiseColumns, fitted: int
) -> Request:
    """The request, given the fitted rows of its rows' blocks if there are any.

    `both` has the `fitted` rows, and then the new ones.
    """
    spanning = _filled(noise, both, prior)
    errors = NewErrors(spanning, both.kept, fitted)
    assert errors.bound is not None
    count = np.count_nonzero(both.kept[:fitted])
    blocks = errors.bound.blocks
    if blocks is None:
        blocks = np.arange(np.count_nonzero(both.kept))
    old, new = np.split(blocks, [count])
    row_of = np.full(blocks.max() + 1, -1)
    row_of[old] = np.arange(count)
    partners = np.maximum(row_of[new], 0)
    has_kin = (row_of[new] >= 0).any()
    if size_of(noise) is not None:  # it has values of its own for every row
        return request._replace(errors=errors, kin=Kin(slice(None), partners), spanning=spanning)
    is_needed = np.ones(len(both.kept), dtype=bool)  # as a row that was dropped is, for its step
    is_needed[both.kept] = np.isin(blocks, new)
    is_needed[:fitted] &= has_kin
    near = both.taken(is_needed)
    errors = NewErrors(
        _filled(both.settle(noise), near, prior), near.kept, fitted, np.flatnonzero(is_needed)
    )
    kin = Kin(np.flatnonzero(np.isin(old, new)), partners) if has_kin else None
    return request._replace(errors=errors, kin=kin, spanning=spanning)


def noisy_request(
    prior: Prior, seen: Sites | None, new: Sites, noise: Noise | None, continuing: bool = False
) -> Request:
    """New observations under their `new_noise`. If `continuing`, they follow the rows seen."""
    request = latent_request(prior, seen, new)
    if noise is None or (after := new.noise_columns) is None:
        return request._replace(errors=NewErrors(None, np.ones(len(new.X), dtype=bool)))
    before = None if seen is None else seen.noise_columns
    if before is None or [key for key, _ in before.variates] != columns_wanted(noise):
        if continuing:
            raise InputError("continuing=True needs the fit's own noise, or one that spans both.")
        if before is not None and before.variates and names_its_groups(noise):
            raise InputError(
                "To predict a row given the fitted rows of its group, noise must name the same "
                "columns as the fit's, in the same order. Leave it out to use the fit's own."
            )
        return request._replace(errors=NewErrors(_filled(noise, after, prior), after.kept))
    both = before.then(after)
    if continuing or names_its_groups(noise):
        return _with_kin(request, prior, noise, both, len(before.kept))
    later = both.taken(slice(len(before.kept), None))
    return request._replace(errors=NewErrors(_filled(noise, later, prior), after.kept))
