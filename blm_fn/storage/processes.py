"""Gaussian processes, as their priors and data. They are refitted on loading.

    gp.Posterior          prior, locations, y, X, measurement_variance, axes, names, labels
    gp.Scaled             scale, kernel
    gp.Sum, gp.Product    parts

Version 1 lacks a kernel's `axes` and a prior's `neighbours`.
"""

from __future__ import annotations

from typing import Any

from blm_fn import gp
from blm_fn._record import Labels
from blm_fn.gp import process
from blm_fn.gp.averages import Processes
from blm_fn.gp.process import kriging_of
from blm_fn.inputs import scalars
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.registry import Codec, decode, encode, inner, plain


def _whole(value: Any) -> Any:
    """Turn whole floats, alone or in a list, into integers. A file's numbers all load as floats."""
    if isinstance(value, list):
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in value]
    return _whole([value])[0]


def with_option(kind: type, option: str, *keys: str, records: tuple[str, ...] = ()) -> Codec:
    """A `plain` codec with one more argument, of integers or names, that format version 1 lacks."""

    def read(fields: Fields) -> Any:
        filled = fields.content | {option: _whole(fields.content.get(option))}
        return codec.read(Fields(filled, fields.where))

    codec = plain(kind, *keys, option, records=records)
    return codec._replace(read=read)


def _write_sites(sites: process.Observations, labels: Labels) -> Json:
    return {
        "locations": sites.locations,
        "y": sites.y,
        "X": sites.X,
        "measurement_variance": sites.measurement_variance,
        "axes": sites.axes,
        "names": sites.names,
        "labels": write_labels(labels),
    }


def _read_sites(fields: Fields, prior: gp.Prior) -> tuple[process.Observations, Labels]:
    locations = fields.array("locations", (None, None))
    X = fields.array("X", (None, None))
    axes = fields.names("axes", locations.shape[1])
    names = fields.names("names", X.shape[1])
    table = locations if axes is None else dict(zip(axes, locations.T, strict=True))
    sites, _ = process.read_sites(
        prior, table, fields.raw("y"), X, fields.raw("measurement_variance")
    )
    labels = read_labels(fields, "labels", len(X)) if fields.added("labels") else None
    return sites._replace(axes=axes, names=names), labels


def write_process(posterior: gp.Posterior) -> Json:
    return {
        "prior": encode(posterior.prior),
        **_write_sites(kriging_of(posterior).sites, kriging_of(posterior).labels),
    }


def read_process(fields: Fields) -> gp.Posterior:
    prior = inner(fields, "prior", gp.Prior)
    sites, labels = _read_sites(fields, prior)
    return process.fit(prior, sites, labels)


def write_processes(members: Processes) -> Json:
    priors = [encode(prior) for prior in members.priors]
    return {"priors": priors, **_write_sites(members.sites, members.labels)}


def read_processes(fields: Fields) -> Processes:
    listed = (decode(each) for each in fields.items("priors"))
    priors = tuple(scalars.instance(each, gp.Prior, "Its prior", "a gp.Prior") for each in listed)
    scalars.count(len(priors), "The number of priors", at_least=1)
    return Processes(priors, *_read_sites(fields, priors[0]))
