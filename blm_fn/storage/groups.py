"""Mixed models, as their priors and rows. They are refitted on loading.

A `mixed.Posterior` has `prior`, `terms`, `X`, `y`, `names`, `labels`, and `groupings`: for each
group its rows' `codes`, its `levels`, and from version 3 the `zones` of its columns. With a noise,
it also has the columns that the noise names.
"""

from __future__ import annotations

import numpy as np

from blm_fn import mixed
from blm_fn.conjugate import state_of
from blm_fn.errors import InputError
from blm_fn.mixed.members import Fits, Varied
from blm_fn.mixed.model import columns_in, outline_of
from blm_fn.mixed.posterior import fit, sites_of
from blm_fn.mixed.sites import NoiseColumns, Sites
from blm_fn.noise.arguments import columns_wanted
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.levels import read_grouping, write_grouping
from blm_fn.storage.noises import read_variate, write_variate
from blm_fn.storage.registry import decode, encode, inner
from blm_fn.structures import PriorBlock, Scalings


def write_prior(prior: mixed.Prior) -> Json:
    records = {"trend": prior.trend, "noise": prior.noise}
    effects = list(map(encode, prior.effects))
    return {"effects": effects} | {key: value and encode(value) for key, value in records.items()}


def read_prior(fields: Fields) -> mixed.Prior:
    effects = list(map(decode, fields.items("effects")))
    trend = decode(fields.raw("trend")) if fields.has("trend") else None
    noise = decode(fields.raw("noise")) if fields.added("noise") else None
    return mixed.Prior(effects, trend, noise=noise)


def _write_arrived(arrived: NoiseColumns) -> Json:
    variates = [write_variate(variate) for _, variate in arrived.variates]
    return {"kept": arrived.kept.astype(int), "variates": variates}


def _read_arrived(fields: Fields, prior: mixed.Prior, n: int) -> NoiseColumns:
    kept = fields.array("kept", (None,), 0, 1) > 0
    wanted = columns_wanted(prior.noise)
    variates = [read_variate(each, gaps=True) for each in fields.each("variates")]
    whole = all(len(v.values) == len(kept) and not np.isnan(v.values[kept]).any() for v in variates)
    if kept.sum() != n or len(variates) != len(wanted) or not whole:
        raise InputError(f"{fields.where} does not go with the rows and the noise.")
    return NoiseColumns(kept, tuple(zip(wanted, variates, strict=True)))


def _write(prior: mixed.Prior, sites: Sites) -> Json:
    groupings = [
        write_grouping(grouping, len(columns_in(group)))
        for group, grouping in zip(outline_of(prior).groups, sites.groupings, strict=True)
    ]
    rows: Json = {"terms": sites.terms, "X": sites.X, "y": sites.y, "names": sites.names}
    rows["arrived"] = sites.noise_columns and _write_arrived(sites.noise_columns)
    return {
        "prior": encode(prior),
        "groupings": groupings,
        **rows,
        "labels": write_labels(sites.labels),
    }


def _read(fields: Fields) -> tuple[mixed.Prior, Sites]:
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
    arrived = None if prior.noise is None else _read_arrived(fields.inner("arrived"), prior, n)
    sites = Sites(groupings, terms, X, y, names, arrived, read_labels(fields, "labels", n))
    return prior, sites


def write_posterior(posterior: mixed.Posterior) -> Json:
    return _write(posterior.prior, sites_of(posterior))


def read_posterior(fields: Fields) -> mixed.Posterior:
    return fit(*_read(fields))


def _write_scalings(scalings: Scalings) -> Json:
    blocks = [block._asdict() for block in scalings.blocks]
    return {"blocks": blocks, "factors": scalings.factors, "variances": scalings.variances}


def _read_block(fields: Fields, p: int) -> PriorBlock:
    """Read a prior block. The block of priors in their own units is empty if only sds have any."""
    columns = fields.array("columns", (len(fields.items("columns")),), 0, p - 1)
    return PriorBlock(columns.astype(np.intp), fields.integer("rank"))


def _read_scalings(fields: Fields, k: int, p: int) -> Scalings:
    blocks = tuple(_read_block(each, p) for each in fields.each("blocks"))
    factors = fields.array("factors", (k, len(blocks)), 1e-300)
    return Scalings(blocks, factors, fields.array("variances", (k,), 1e-300))


def write_fits(fits: Fits) -> Json:
    size, roots, of_noise, scalings = fits.varied
    return _write(fits.prior, fits.sites) | {
        "members": size,
        "roots": [{"each": each} for each in roots],
        "of_noise": [{"name": name, "each": each} for name, each in of_noise],
        "scalings": scalings and _write_scalings(scalings),
    }


def read_fits(fields: Fields) -> Fits:
    prior, sites = _read(fields)
    k = fields.integer("members", at_least=1)
    if len(listed := fields.each("roots")) != len(prior.effects):
        raise InputError(f"{fields.where} must have roots for {len(prior.effects)} effects.")
    pairs = zip(listed, prior.effects, strict=True)
    roots = tuple(saved.array("each", (k, *effect.covariance.shape)) for saved, effect in pairs)
    learnt = fields.each("of_noise") if fields.added("of_noise") else []
    of_noise = tuple((str(saved.raw("name")), saved.array("each", (k,))) for saved in learnt)
    scalings = None
    if fields.added("scalings"):
        scalings = _read_scalings(fields.inner("scalings"), k, state_of(prior.trend, "trend").p)
    return Fits.of(prior, Varied(k, roots, of_noise, scalings), sites)
