"""Rows to be predicted, and the covariance of their own errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blm_fn._record import Array, Data, Indices, Labels, Mask, replaced
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Covariance, Diagonal
from blm_fn.mixed.model import Group, Prior, outline_of
from blm_fn.mixed.sites import NoiseColumns, Sites, read_sites
from blm_fn.noise import Noise
from blm_fn.noise.arguments import (
    columns_wanted,
    covariance_of,
    held_noise,
    in_table,
    is_weighted,
    learns_scales,
    like,
    names_its_groups,
    size_of,
    values_of,
    warn_of_unit_variance,
    with_values,
)
from blm_fn.noise.base import RowError


class Request(NamedTuple):
    """What a user asks for. Rows that are `continuing` come straight after the fitted ones."""

    table: Data
    X: Data
    missing: str
    joint: bool
    noisy: bool
    noise: Noise | None = None  # in place of the fit's own
    continuing: bool = False


class NewErrors(NamedTuple):
    """A noise with a value for each of some rows, of which the first may be the `fitted` ones."""

    noise: Noise | None
    kept: Mask
    fitted: int = 0
    places: Indices | None = None  # of its rows among all those, if it has only some

    def covariance(self, learnt: Mapping[str, float]) -> Covariance:
        """The covariance of the kept rows' errors, under one member's values."""
        noise = None if self.noise is None else with_values(self.noise, learnt)
        try:
            keep = None if self.kept.all() else self.kept
            return covariance_of(noise, len(self.kept), keep, self.fitted)
        except RowError as error:
            raise error.after(self.fitted, self.places) from None


class Kin(NamedTuple):
    """The fitted rows that share a block of the noise with some new rows."""

    rows: Indices | slice
    errors: NewErrors  # of those rows and the new ones
    partners: Indices  # for each new row, a fitted row of its block; or any, if it has none


class NewRows(NamedTuple):
    """Xθ + Zb + ε at some rows. A code past a group's levels stands for a new one."""

    codes: list[Indices]
    terms: Array
    X: Array
    labels: Labels
    errors: NewErrors | None = None
    kin: Kin | None = None  # if their errors are correlated with those of fitted rows
    only: Group | None = None  # if given, the other groups' effects are no part of the rows

    def terms_of(self, group: Group) -> Array:
        return self.terms if self.only in (None, group) else np.zeros_like(self.terms)

    def covariance(self, learnt: Mapping[str, float]) -> Covariance:
        """The covariance of the rows' errors. If they have `kin`, the fitted rows come first."""
        if self.errors is None:
            return Diagonal(len(self.X), np.zeros(len(self.X)))
        return self.errors.covariance(learnt)


def _noise_for(prior: Prior, seen: Sites | None, request: Request) -> Noise | None:
    """The noise of the new rows, with the fit's values."""
    if not request.noisy:
        return None
    if request.noise is not None:
        return like(in_table(request.noise), prior.noise, values_of(prior.noise))
    if prior.noise is None or seen is None or size_of(prior.noise) is None or request.continuing:
        return prior.noise
    if columns_wanted(prior.noise):
        raise InputError(
            "Part of the fit's noise has values only for the rows fitted. Pass the new rows' own "
            "as noise=, or let all of it name columns."
        )
    if is_weighted(prior.noise) or learns_scales(prior.noise):
        warn_of_unit_variance()
    return None


def _given_kin(asked: NewRows, noise: Noise, both: NoiseColumns, fitted: int) -> NewRows | None:
    """The rows with the fitted rows of their blocks; None if there are none.

    `both` has the `fitted` rows, and then the new ones.
    """
    errors = NewErrors(both.bind(noise), both.kept, fitted)
    assert errors.noise is not None
    try:
        blocks = held_noise(errors.noise, both.kept).blocks
    except RowError as error:
        raise error.after(fitted) from None
    if blocks is None:
        return None
    old, new = np.split(blocks, [np.count_nonzero(both.kept[:fitted])])
    row_of = np.full(blocks.max() + 1, -1)
    row_of[old] = np.arange(len(old))
    if (row_of[new] < 0).all():
        return None
    partners = np.maximum(row_of[new], 0)
    if size_of(noise) is not None:  # it has values of its own for every row
        return asked._replace(errors=errors, kin=Kin(slice(None), errors, partners))
    is_needed = np.ones(len(both.kept), dtype=bool)  # as a row that was dropped is, for its step
    is_needed[both.kept] = np.isin(blocks, new)
    near = both.taken(is_needed)
    fewer = NewErrors(near.bind(both.settle(noise)), near.kept, fitted, np.flatnonzero(is_needed))
    kin = Kin(np.flatnonzero(np.isin(old, new)), fewer, partners)
    return asked._replace(errors=errors, kin=kin)


def _with_errors(
    asked: NewRows, noise: Noise | None, seen: Sites | None, new: Sites, request: Request
) -> NewRows:
    if noise is None or new.arrived is None:
        return asked._replace(errors=NewErrors(None, np.ones(len(new.X), dtype=bool)))
    before = seen and seen.arrived
    if before is None or [key for key, _ in before.variates] != columns_wanted(noise):
        if request.continuing:
            raise InputError("continuing=True needs the fit's own noise, or one that spans both.")
        if before is not None and before.variates and names_its_groups(noise):
            raise InputError(
                "To predict a row given the fitted rows of its group, noise must name the same "
                "columns as the fit's, in the same order. Leave it out to use the fit's own."
            )
        return asked._replace(errors=NewErrors(new.arrived.bind(noise), new.arrived.kept))
    both = before.then(new.arrived)
    fitted = len(before.kept)
    may_have_kin = request.continuing or names_its_groups(noise)
    if may_have_kin and (given := _given_kin(asked, noise, both, fitted)) is not None:
        return given
    if request.continuing:
        errors = NewErrors(both.bind(noise), both.kept, fitted)
        kin = Kin(slice(None), errors, np.zeros(len(new.X), dtype=np.intp))
        return asked._replace(errors=errors, kin=kin)
    later = both.taken(slice(fitted, None))
    return asked._replace(errors=NewErrors(later.bind(noise), new.arrived.kept))


def read_asked(prior: Prior, seen: Sites | None, request: Request) -> NewRows:
    """Check the rows of a request."""
    noise = _noise_for(prior, seen, request)
    reader = replaced(prior, noise=noise)
    new, labels = read_sites(reader, seen, request.table, None, request.X, request.missing)
    if scalars.flag(request.joint, "joint"):
        scalars.afford_square(len(new.X), "A joint law of these rows", "Ask for fewer.")
    pairs = zip(new.groupings, (seen or new).groupings, strict=True)
    asked = NewRows([later.places_in(old) for later, old in pairs], new.terms, new.X, labels)
    return _with_errors(asked, noise, seen, new, request) if request.noisy else asked


def own_effects(prior: Prior, sites: Sites, group: Group) -> NewRows:
    """Targets that pick out each of a group's effects, level by level."""
    outline = outline_of(prior)
    terms = outline.groups[group]
    levels = sites.groupings[list(outline.groups).index(group)].levels
    units = np.eye(len(outline.terms))[list(map(outline.terms.index, terms))]
    picked = np.repeat(np.arange(len(levels)), len(terms))
    codes = [picked * (other == group) for other in outline.groups]
    X = np.zeros((len(picked), sites.X.shape[1]))
    return NewRows(codes, np.tile(units, (len(levels), 1)), X, (levels, terms), only=group)
