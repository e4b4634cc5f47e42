"""Mixed models, as their priors and rows. They are refitted on loading."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from blm_fn import mixed
from blm_fn._record import Labels, brief
from blm_fn.errors import InputError
from blm_fn.mixed.model import columns_in
from blm_fn.mixed.posterior import Fits, fit
from blm_fn.mixed.sites import Grouping, Sites
from blm_fn.mixed.summary import Summary, summarize_sites
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.registry import encode, inner

_KINDS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "text": (str, str),
    "flag": (bool, lambda text: text == "True"),
    "integer": (int, int),
    "real": (float, float),
    "date": (datetime.datetime, datetime.datetime.fromisoformat),
    "day": (datetime.date, datetime.date.fromisoformat),
}


def _write_label(label: Any) -> str:
    """As "kind:value", since JSON has no dates and would round a large integer."""
    label = label.item() if isinstance(label, np.generic) else label
    for name, (kind, _) in _KINDS.items():
        if isinstance(label, kind):
            return f"{name}:{label}"
    raise InputError(f"The label {brief(label)} cannot be saved. Use text, numbers or dates.")


def _read_grouping(fields: Fields, parts: int, n: int) -> Grouping:
    try:
        split = [[text.split(":", 1) for text in level] for level in fields.items("levels")]
        levels = [tuple(_KINDS[kind][1](text) for kind, text in level) for level in split]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f'{fields.where} must have levels that are lists of "kind:value".'
        ) from None
    codes = fields.array("codes", (n,), 0, len(levels) - 1).astype(np.intp)
    if {*map(len, levels)} != {parts} or not len(levels) == len({*levels}) == len(np.unique(codes)):
        raise InputError(f"{fields.where} must have distinct levels that all have rows.")
    return Grouping(tuple(level if parts > 1 else level[0] for level in levels), codes)


def _write(prior: mixed.Prior, sites: Sites, labels: Labels) -> Json:
    groupings = [
        {
            "levels": [
                list(map(_write_label, [own] if isinstance(group, str) else own)) for own in levels
            ],
            "codes": codes,
        }
        for group, (levels, codes) in zip(prior._groups, sites.groupings, strict=True)
    ]
    rows = {"terms": sites.terms, "X": sites.X, "y": sites.y, "names": sites.names}
    return {"prior": encode(prior), "groupings": groupings, **rows, "labels": write_labels(labels)}


def _read(fields: Fields) -> tuple[mixed.Prior, Sites, Summary, Labels]:
    prior, y = inner(fields, "prior", mixed.Prior), fields.array("y", (None,))
    if len(fields.each("groupings")) != len(prior._groups):
        raise InputError(f"{fields.where} must have {len(prior._groups)} groupings.")
    pairs, n = zip(fields.each("groupings"), prior._groups, strict=True), len(y)
    groupings = tuple(_read_grouping(own, len(columns_in(group)), n) for own, group in pairs)
    X = fields.array("X", (n, None if prior.trend is None else prior.trend._state.p))
    terms, names = fields.array("terms", (n, len(prior._terms))), fields.names("names", X.shape[1])
    sites = Sites(groupings, terms, X, y, names)
    return prior, sites, summarize_sites(prior, sites), read_labels(fields, "labels", n)


def write_posterior(posterior: mixed.Posterior) -> Json:
    return _write(posterior.prior, posterior._sites, posterior._labels)


def read_posterior(fields: Fields) -> mixed.Posterior:
    return fit(*_read(fields))


def write_fits(fits: Fits) -> Json:
    roots = [{"each": own} for own in fits.roots]
    return _write(fits.prior, fits.sites, fits.labels) | {"members": len(fits), "roots": roots}


def read_fits(fields: Fields) -> Fits:
    (prior, sites, summary, labels), k = _read(fields), fields.integer("members", at_least=1)
    if len(listed := fields.each("roots")) != len(prior.effects):
        raise InputError(f"{fields.where} must have roots for {len(prior.effects)} effects.")
    pairs = zip(listed, prior.effects, strict=True)
    roots = tuple(own.array("each", (k, *effect.covariance.shape)) for own, effect in pairs)
    return Fits(prior, roots, sites, summary, labels)
