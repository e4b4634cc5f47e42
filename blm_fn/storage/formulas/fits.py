"""A formula's `Fit`, as JSON. Loading rebuilds its design, and does not fit it again.

design, encoding          as for a design, with the factors of the whole formula
call                      the formula's response and bars, the columns that it uses, and the
                          prior, noise, se, method, fixed and priors that were given
columns, labels           the columns used, with all the table's rows unless the fit is compact
posterior, noise, tuned   what was learnt; and the `aliasing`, if a column was left out
warnings                  those that fitting gave
robust                    if the fit is so: its `clusters` with their columns, or its `lags`
digest                    if the fit is compact: what it keeps in place of the rows
"""

from __future__ import annotations

from typing import Any, get_args

import numpy as np

from blm_fn import mixed
from blm_fn._record import replaced
from blm_fn.conjugate import REGRESSION, Average, Belief, Fitted, family_of, weighted_of
from blm_fn.errors import InputError
from blm_fn.formula import Fit, robust
from blm_fn.formula.fits import call_of, digest_of, model_of, robustness_of, warnings_of
from blm_fn.formula.fitting.aliasing import Aliasing
from blm_fn.formula.fitting.calls import Call
from blm_fn.formula.fitting.digests import DescribedNoise, Digest
from blm_fn.formula.fitting.encoder import Encoder, ResponseSums
from blm_fn.formula.fitting.model import FormulaModel
from blm_fn.formula.fitting.sources import SavedSource, column_of
from blm_fn.formula.language.design import Encoding, matrix_of
from blm_fn.formula.language.frames import Parsed
from blm_fn.formula.language.notation import Bar, Notation
from blm_fn.formula.language.sketches import Sketch
from blm_fn.formula.language.tallies import Tally
from blm_fn.formula.language.variables import Columns
from blm_fn.inputs.variates import Role
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import outline_of
from blm_fn.mixed.posterior import sites_of
from blm_fn.mixed.sites import NoiseColumns, Sites
from blm_fn.noise import Noise
from blm_fn.noise.arguments import columns_wanted
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.formulas.designs import (
    Places,
    read_columns,
    read_encoding,
    read_index,
    read_outline,
    rebuilding,
    write_columns,
    write_encoding,
    write_index,
    write_outline,
)
from blm_fn.storage.formulas.laws import read_law, write_law
from blm_fn.storage.formulas.values import read_saved_column, write_column
from blm_fn.storage.noises import read_variate, write_variate
from blm_fn.storage.registry import encode, inner
from blm_fn.structures import Name


def _write_name(name: Name) -> Json:
    return {"text": name, "kind": name.kind, "terms": name.terms, "owner": name.owner}


def _read_name(fields: Fields) -> Name:
    kind, owner, text = map(fields.string, ("kind", "owner", "text"))
    return Name(kind, *fields.strings("terms"), owner=owner, text=text)


def _write_values(values: tuple[tuple[Name, float], ...]) -> list[Json]:
    return [_write_name(name) | {"value": value} for name, value in values]


def _read_values(fields: Fields, key: str) -> tuple[tuple[Name, float], ...]:
    return tuple((_read_name(each), each.number("value")) for each in fields.each(key))


def write_described(noise: DescribedNoise) -> Json:
    learns = list(map(_write_name, noise.learns))
    return {"values": _write_values(noise.values), "learns": learns, "remarks": noise.remarks}


def read_described(fields: Fields) -> DescribedNoise:
    learns = tuple(map(_read_name, fields.each("learns")))
    return DescribedNoise(_read_values(fields, "values"), learns, fields.strings("remarks"))


def _optional(fields: Fields, key: str, kind: Any) -> Any:
    return inner(fields, key, kind) if fields.has(key) else None


def _write_call(call: Call, places: Places) -> Json:
    parsed = call.parsed
    bars = [
        {"terms": places.write_terms(terms), "group": group, "correlated": correlated}
        for terms, group, correlated in parsed.notation.bars
    ]
    return {
        "response": places.of([parsed.notation.response]),
        "bars": bars,
        "used": parsed.used,
        "roles": [{"column": name, "role": role} for name, role in parsed.roles],
        "warnings": parsed.warnings,
        "prior": call.prior and encode(call.prior),
        "noise": call.noise and encode(call.noise),
        "se": call.se,
        "method": call.method,
        "fixed": call.fixed,
        "priors": [write_law(name, law) for name, law in call.laws],
    }


def _read_call(fields: Fields, encoding: Encoding, places: Places, without_bars: str) -> Call:
    (response,) = places.at(fields, "response")
    bars = tuple(
        Bar(places.read_terms(each, "terms"), each.strings("group"), each.flag("correlated"))
        for each in fields.each("bars")
    )
    smooths = tuple({curve.smooth.text: curve.smooth for curve in encoding.curves}.values())
    notation = Notation(response, encoding.terms, bars, without_bars, smooths, encoding.offsets)
    roles: Any = tuple(
        (each.string("column"), each.choice("role", get_args(Role)))
        for each in fields.each("roles")
    )
    used = fields.strings("used")
    return Call(
        Parsed(encoding.formula, notation, {}, used, roles, fields.strings("warnings")),
        _optional(fields, "prior", Belief | Average),
        _optional(fields, "noise", Noise),
        fields.text("se"),
        fields.choice("method", ("integrate", "tune")),
        fields.strings("fixed"),
        tuple(map(read_law, fields.each("priors"))),
    )


def _write_tally(tally: Tally) -> Json:
    factors = [
        {"name": name, "labels": labels, "codes": tally.codes[name]}
        for name, labels in tally.labels.items()
    ]
    return {"factors": factors, "counts": tally.counts}


def _read_tally(fields: Fields) -> Tally:
    counts = fields.array("counts", (None,), 0)
    labels, codes = {}, {}
    for each in fields.each("factors"):
        name = each.string("name")
        labels[name] = each.strings("labels")
        codes[name] = each.array("codes", counts.shape, 0, len(labels[name]) - 1).astype(np.intp)
    return Tally(labels, codes, counts)


def _write_digest(digest: Digest, model: FormulaModel) -> Json:
    sketches = [
        {
            "name": name,
            "values": write_column(values),
            "mean": mean and write_column(mean),
            "sd": sd,
        }
        for name, (values, mean, sd) in digest.sketches.items()
    ]
    columns = model.sites.noise_columns
    return {
        "n": digest.n,
        "dropped": model.encoder.dropped,
        **digest.sums._asdict(),
        "r_squared": digest.r_squared,
        "cautions": digest.cautions,
        "sketches": sketches,
        "tally": digest.tally and _write_tally(digest.tally),
        "anchor": digest.anchor,
        "of_noise": columns and [write_variate(variate) for _, variate in columns.variates],
    }


def _read_digest(fields: Fields) -> Digest:
    numbers = fields.number("weight", 0), fields.number("mean"), fields.number("root", 0)
    sketches = {
        each.string("name"): Sketch(
            read_saved_column(each.inner("values")),
            read_saved_column(each.inner("mean")) if each.has("mean") else None,
            each.number("sd", 0),
        )
        for each in fields.each("sketches")
    }
    return Digest(
        fields.integer("n", at_least=1),
        ResponseSums(*numbers, fields.flag("is_centred")),
        fields.number("r_squared") if fields.has("r_squared") else None,
        fields.strings("cautions"),
        sketches,
        _read_tally(fields.inner("tally")) if fields.has("tally") else None,
        fields.number("anchor") if fields.has("anchor") else None,
    )


def _write_robust(fit: Fit) -> Json | None:
    if (options := robustness_of(fit)) is None:
        return None
    encoder = model_of(fit).encoder
    lacking = (name for name in options.clusters if name not in encoder.columns.read)
    others = {name: column_of(encoder.sources, name) for name in lacking}
    return {"clusters": options.clusters, "lags": options.lags, "columns": write_columns(others)}


def _made_robust(fit: Fit, fields: Fields) -> Fit:
    lags = fields.integer("lags") if fields.has("lags") else None
    return robust(fit, fields.strings("clusters"), lags=lags)


def write_fit(fit: Fit) -> Json:
    model = model_of(fit)
    call = call_of(fit)
    encoder = model.encoder
    factors = call.parsed.factors
    digest = digest_of(fit)
    return {
        "design": write_outline(fit.design),
        "encoding": write_encoding(matrix_of(fit.design).encoding, factors, call.parsed.used),
        "call": _write_call(call, Places(factors)),
        "columns": write_columns(encoder.columns.read),
        "labels": write_index(encoder.columns.labels),
        "posterior": encode(fit.posterior),
        "noise": model.noise and encode(model.noise),
        "tuned": _write_values(model.tuned),
        "aliasing": encoder.aliasing._asdict() if encoder.aliased else None,
        "warnings": warnings_of(fit),
        "robust": _write_robust(fit),
        "digest": digest and _write_digest(digest, model),
    }


def _read_aliasing(parent: Fields, p: int) -> Aliasing:
    if not parent.has("aliasing"):
        return Aliasing.none(p)
    fields = parent.inner("aliasing")
    kept = fields.array("kept", (None,), 0, p - 1).astype(np.intp)
    spans = fields.array("spans", (len(kept), p))
    return Aliasing(kept, spans, fields.array("sizes", (p,), 0), fields.array("R", (p, p)))


def _compact_model(
    fields: Fields, call: Call, encoding: Encoding, columns: Columns
) -> FormulaModel:
    digest = fields.inner("digest")
    design = read_outline(fields.inner("design"), encoding)
    p = len(design.names)
    no_rows = np.zeros(0, dtype=bool)
    encoder = Encoder(
        design, no_rows, columns, Aliasing.none(p), digest.integer("dropped"), (), call.se
    )
    structures = mixed.Prior([], noise=_optional(fields, "noise", Noise))
    of_noise = None
    if digest.has("of_noise"):
        variates = map(read_variate, digest.each("of_noise"))
        of_noise = NoiseColumns(
            no_rows, tuple(zip(columns_wanted(structures.noise), variates, strict=True))
        )
    rows = np.zeros((0, 0)), np.zeros((0, p)), np.zeros(0)
    return FormulaModel(encoder, structures, Sites((), *rows, design.names, of_noise, None))


def _with_posterior(model: FormulaModel, posterior: Any, noise: Noise | None) -> FormulaModel:
    """A model with what a posterior has learnt of it. The two must be of the same rows."""
    weighted = weighted_of(posterior)
    structures = replaced(model.structures, noise=noise)
    sites = model.sites
    is_core = model.is_plain or model.is_compact
    agrees = (
        weighted.layout.names == sites.names and (family_of(posterior) == REGRESSION) == is_core
    )
    if agrees and not is_core:
        members = weighted.members
        prior, own = (
            (members.prior, members.sites)
            if isinstance(members, Fits)
            else (posterior.prior, sites_of(posterior))
        )
        agrees = outline_of(prior).groups == outline_of(structures).groups and len(own.y) == len(
            sites.y
        )
        structures = replaced(structures, effects=prior.effects)
        sites = replaced(own, labels=sites.labels)
    if not agrees or columns_wanted(noise) != columns_wanted(model.noise):
        raise InputError("The saved fit's posterior does not go with its formula and rows.")
    return replaced(model, structures=structures, sites=sites)


def read_fit(fields: Fields) -> Fit:
    with rebuilding(fields):
        encoding, places = read_encoding(fields.inner("encoding"))
        without_bars = fields.inner("design").string("formula")
        call = _read_call(fields.inner("call"), encoding, places, without_bars)
        read = read_columns(fields, "columns")
        n = len(next(iter(read.values())).gaps)
        columns = Columns(read, read_index(fields, "labels", n), tuple(read))
        digest = _read_digest(fields.inner("digest")) if fields.has("digest") else None
        if digest is None:
            frame = call.frame(columns, "drop", encoding)
            model = call.model(frame, frame.design(*frame.fixed_layout()))
        else:
            model = _compact_model(fields, call, encoding, columns)
        design = model.encoder.design
        model = model.with_aliasing(_read_aliasing(fields, len(design.names)))
        posterior = inner(fields, "posterior", Fitted)
        model = _with_posterior(model, posterior, _optional(fields, "noise", Noise))
        model = replaced(model, tuned=_read_values(fields, "tuned"))
        others = read_columns(fields.inner("robust"), "columns") if fields.has("robust") else {}
        if digest is None:
            model = model.with_sources([SavedSource(read | others)])
        fit = Fit(
            encoding.formula, design, posterior, call, model, fields.strings("warnings"), digest
        )
        return _made_robust(fit, fields.inner("robust")) if fields.has("robust") else fit
