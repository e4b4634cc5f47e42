"""An average and its members, to JSON fields and back.

An `Average` has `weights`, `members`, `error`, `log_evidence`, `labels` and `learnt`. That holds
the parameters' `names`, their `laws` as `quantiles` at normal `scores`, each member's `settings`,
the `fewest` effective members that will do, which names are `of_noise` and which `bounded`, and
the same for the `parts` that `average` joined. From version 4 it may have the law of the
`noise_sd`. Its members are one of:

    members.Listed       the posteriors as items
    members.Joined       other members as parts
    members.Batch        as Stack, without labels
    members.Wide         prior, the blocks of columns, X, y, names, which rows of the noise to keep;
                         each member's noises and factors
    members.Processes    as gp.Posterior, with a list of priors
    members.Fits         as mixed.Posterior; the number of members, and for each effect the roots of
                         their covariances; the values of_noise; and the scalings of the trend:
                         blocks of columns, factors on their precisions, and multiples of a known
                         noise's variances
    members.Runs         as dlm.Run; the places (kind, component, state) of the parameters; each
                         member's values, and the stretches of the start's sds and units that divide
                         its β; whether y is logged
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from blm_fn.conjugate import (
    Average,
    Belief,
    Exact,
    Family,
    Joined,
    Learnt,
    Listed,
    Members,
    Weighted,
    family_of,
    state_of,
    weighted_of,
)
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.learning.shrinkage import read_blocks
from blm_fn.learning.wide import Wide
from blm_fn.mixed.members import Fits
from blm_fn.noise import Noise
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.labels import read_labels, write_labels
from blm_fn.storage.registry import decode, encode, inner


def _write_law(law: Tabulated) -> Json:
    return {"quantiles": law.quantiles, "scores": law.scores}


def _write_learnt(learnt: Learnt) -> Json:
    return {
        "names": learnt.names,
        "laws": list(map(_write_law, learnt.laws)),
        "noise_sd": None if learnt.noise_sd is None else _write_law(learnt.noise_sd),
        "settings": learnt.settings,
        "fewest": learnt.fewest,
        "of_noise": learnt.of_noise,
        "bounded": learnt.bounded,
        "shown": learnt.shown,
        "parts": [_write_learnt(part) for part in learnt.parts],
    }


def read_tabulated(fields: Fields) -> Tabulated:
    scores = fields.array("scores", (None,), -10, 10)
    quantiles = fields.array("quantiles", scores.shape, -1e305, 1e305)
    if (np.diff(quantiles) < 0).any() or (np.diff(scores) <= 0).any():
        raise InputError(f"{fields.where}'s quantiles and scores must rise.")
    return Tabulated(quantiles, scores)


def _shown_in_version_2(names: Iterable[str], members: Members[Any] | None) -> Iterable[str]:
    """The parameters that a table lists, for a file that does not say."""
    if not isinstance(members, Fits):
        return names
    sds_and_correlations = (name for name in names if not name.startswith("ratio("))
    return sorted(sds_and_correlations, key=lambda name: name.startswith("cor("))


def _read_learnt(fields: Fields, members: Members[Any] | None = None) -> Learnt:
    laws = tuple(map(read_tabulated, fields.each("laws")))
    d = len(laws)
    k = len(fields.items("settings"))
    names = scalars.distinct_names(fields.items("names"), "names", d) if d else ()
    shown = fields.items("shown") if fields.added("shown") else _shown_in_version_2(names, members)
    return Learnt(
        names,
        laws,
        fields.array("settings", (k, d)),
        fields.number("fewest", 0),
        tuple(map(str, fields.items("of_noise"))),
        tuple(map(_read_learnt, fields.each("parts"))),
        tuple(map(str, fields.items("bounded"))) if fields.added("bounded") else (),
        tuple(name for name in shown if name in names),
        read_tabulated(fields.inner("noise_sd")) if fields.added("noise_sd") else None,
    )


def write_average(average: Average[Exact]) -> Json:
    weighted = weighted_of(average)
    return {
        "weights": weighted.weights,
        "members": encode(weighted.members),
        "error": weighted.error,
        "log_evidence": weighted.log_evidence,
        "learnt": _write_learnt(weighted.learnt),
        "labels": write_labels(weighted.labels and tuple(map(str, weighted.labels))),
    }


def read_average(fields: Fields) -> Average[Exact]:
    members = inner(fields, "members", Members)
    learnt = _read_learnt(fields.inner("learnt"), members)
    weights = fields.array("weights", (len(members),), 1e-320, 1 + 1e-9)
    if abs(weights.sum() - 1) > 1e-9 or len(list(learnt.by_member())) != len(members):
        raise InputError(f"{fields.where}'s weights or settings do not go with its members.")
    error = fields.number("error", 0)
    evidence = fields.number("log_evidence")
    labels = read_labels(fields, "labels", len(members))
    return Average(Weighted(weights, members, error, evidence, learnt, labels))


def _require_one_family(fields: Fields, families: Iterable[Family | None]) -> None:
    if len(set(families)) != 1:
        raise InputError(f"{fields.where} must hold some posteriors, all of one family.")


def read_listed(fields: Fields) -> Listed[Exact]:
    decoded = map(decode, fields.items("items"))
    items = tuple(scalars.instance(item, Exact, "A member", "a posterior") for item in decoded)
    _require_one_family(fields, map(family_of, items))
    return Listed(items)


def write_joined(joined: Joined[Exact]) -> Json:
    return {"parts": list(map(encode, joined.joined))}


def read_joined(fields: Fields) -> Joined[Exact]:
    kind: Any = Members
    decoded = map(decode, fields.items("parts"))
    parts = tuple(scalars.instance(part, kind, "A part", "members") for part in decoded)
    scalars.count(len(parts), "The number of parts", at_least=1)
    return Joined(parts)


def write_wide(wide: Wide) -> Json:
    return {
        "prior": encode(wide.prior),
        "blocks": [block.columns for block in wide.blocks],
        "X": wide.X,
        "y": wide.y,
        "names": wide.names,
        "keep": wide.keep.astype(int),
        "noises": [noise and encode(noise) for noise in wide.noises],
        "factors": wide.factors,
    }


def read_wide(fields: Fields) -> Wide:
    prior = inner(fields, "prior", Belief)
    p = state_of(prior).p
    keep = fields.array("keep", (None,), 0, 1) > 0
    sets = [Fields({"block": own}, fields.where) for own in fields.items("blocks")]
    shrink = [own.array("block", (None,), 0, p).astype(int).tolist() for own in sets]
    blocks = tuple(read_blocks(prior, shrink, None, p).values())
    n = int(keep.sum())
    scalars.count(len(blocks), "The number of blocks", at_least=1)
    kind: Any = Noise | None
    listed = (None if each is None else decode(each) for each in fields.items("noises"))
    noises = tuple(scalars.instance(each, kind, "Its noise", "a structure") for each in listed)
    X = fields.array("X", (n, p))
    y = fields.array("y", (n,))
    names = fields.names("names", p)
    factors = fields.array("factors", (len(noises), len(blocks)), 1e-300)
    return Wide(prior, blocks, X, y, names, keep, noises, factors)
