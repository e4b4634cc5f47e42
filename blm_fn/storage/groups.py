"""Mixed models, as their priors and rows. They are refitted on loading."""

from __future__ import annotations

from blm_fn import mixed
from blm_fn._record import Labels
from blm_fn.conjugate import state_of
from blm_fn.errors import InputError
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import columns_in, outline_of
from blm_fn.mixed.posterior import fit, solved_of
from blm_fn.mixed.sites import Sites
from blm_fn.mixed.summary import summarize_sites
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.levels import read_grouping, write_grouping
from blm_fn.storage.registry import encode, inner


def _write(prior: mixed.Prior, sites: Sites, labels: Labels) -> Json:
    groupings = [
        write_grouping(grouping, len(columns_in(group)))
        for group, grouping in zip(outline_of(prior).groups, sites.groupings, strict=True)
    ]
    rows = {"terms": sites.terms, "X": sites.X, "y": sites.y, "names": sites.names}
    return {"prior": encode(prior), "groupings": groupings, **rows, "labels": write_labels(labels)}


def _read(fields: Fields) -> tuple[mixed.Prior, Sites, Labels]:
    prior = inner(fields, "prior", mixed.Prior)
    y = fields.array("y", (None,))
    if len(fields.each("groupings")) != len(outline_of(prior).groups):
        raise InputError(f"{fields.where} must have {len(outline_of(prior).groups)} groupings.")
    pairs = zip(fields.each("groupings"), outline_of(prior).groups, strict=True)
    n = len(y)
    groupings = tuple(read_grouping(saved, len(columns_in(group)), n) for saved, group in pairs)
    X = fields.array("X", (n, None if prior.trend is None else state_of(prior.trend).p))
    terms = fields.array("terms", (n, len(outline_of(prior).terms)))
    names = fields.names("names", X.shape[1])
    sites = Sites(groupings, terms, X, y, names)
    return prior, sites, read_labels(fields, "labels", n)


def write_posterior(posterior: mixed.Posterior) -> Json:
    return _write(posterior.prior, solved_of(posterior).sites, solved_of(posterior).labels)


def read_posterior(fields: Fields) -> mixed.Posterior:
    prior, sites, labels = _read(fields)
    return fit(prior, sites, summarize_sites(prior, sites), labels)


def write_fits(fits: Fits) -> Json:
    roots = [{"each": own} for own in fits.roots]
    return _write(fits.prior, fits.sites, fits.labels) | {"members": len(fits), "roots": roots}


def read_fits(fields: Fields) -> Fits:
    prior, sites, labels = _read(fields)
    k = fields.integer("members", at_least=1)
    if len(listed := fields.each("roots")) != len(prior.effects):
        raise InputError(f"{fields.where} must have roots for {len(prior.effects)} effects.")
    pairs = zip(listed, prior.effects, strict=True)
    roots = tuple(own.array("each", (k, *effect.covariance.shape)) for own, effect in pairs)
    return Fits.of(prior, roots, sites, labels)
