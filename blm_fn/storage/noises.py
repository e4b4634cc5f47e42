"""The noises that hold labels or other noises, and the columns that a noise names.

    noise.Spread          power, and terms: each column's title, data (null for a name), slopes,
                          levels and offset. as_names is the other reading of a list of names.
    noise.Unstructured    title, occasions, groups, covariance and its levels
    noise.Product         parts

The others have their constructor's arguments, with groups numbered from 0 or as a column's name. A
learnt `AR1` keeps its `range` too, and from version 4 the `step` in
which a negative rho changes sign.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blm_fn._record import replaced, trusted
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.inputs.levels import distinct
from blm_fn.inputs.variates import Variate
from blm_fn.noise import AR1, Spread, Unstructured
from blm_fn.noise.arguments import size_of, values_of, with_values
from blm_fn.noise.product import Product, product
from blm_fn.noise.spread import SpreadTerm, terms_in
from blm_fn.noise.unstructured import occasions_of
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.levels import read_label, write_label
from blm_fn.storage.registry import decode, encode
from blm_fn.structures import Name


def _write_levels(levels: tuple[Any, ...] | None) -> list[str] | None:
    return None if levels is None else list(map(write_label, levels))


def _read_levels(fields: Fields) -> tuple[Any, ...] | None:
    if not fields.has("levels"):
        return None
    levels = tuple(read_label(text, fields.where) for text in fields.items("levels"))
    if len(distinct(levels)[0]) < len(levels):
        raise InputError(f"{fields.where} must have distinct levels.")
    return levels


def write_variate(variate: Variate) -> Json:
    values = np.where(np.isnan(variate.values), np.array(None), variate.values)
    levels = _write_levels(variate.levels)
    return {"kind": variate.kind, "values": values, "levels": levels, "ordered": variate.ordered}


def read_variate(fields: Fields, *, gaps: bool = False) -> Variate:
    kind: Any = fields.text("kind")
    if kind not in ("labels", "numbers", "dates", "zoned dates"):
        raise InputError(f"{fields.where} has the unknown kind {kind!r}.")
    levels = _read_levels(fields) or ()
    entries = fields.items("values")
    absent = np.array([gaps and entry is None for entry in entries], dtype=bool)
    present = Fields(
        {"values": [0 if gap else v for v, gap in zip(entries, absent, strict=True)]}, fields.where
    )
    bounds = (0, len(levels) - 1) if kind == "labels" else (-scalars.LARGEST, scalars.LARGEST)
    values = np.where(absent, np.nan, present.array("values", (len(entries),), *bounds))
    return Variate(kind, values, levels, fields.flag("ordered"))


def write_ar1(noise: AR1) -> Json:
    fields = {"rho": noise.rho, "groups": noise.groups, "times": noise.times}
    return fields | {name: values_of(noise).get(Name(name)) for name in ("range", "step")}


def read_ar1(fields: Fields) -> Any:
    rows = {"groups": fields.raw("groups"), "times": fields.content.get("times")}
    if not fields.added("range"):
        return AR1(fields.raw("rho"), **rows)
    rho = fields.number("rho", -1, 1)  # over a tiny unit of time, it rounds to 1
    values = {"rho": rho, "range": fields.number("range", 0)}
    if fields.added("step"):
        values["step"] = fields.number("step", 1e-300)
    return with_values(AR1(**rows), values)


def _write_term(term: SpreadTerm) -> Json:
    data = None if term.data is None else write_variate(term.data)
    slopes = {"slopes": term.slopes, "levels": _write_levels(term.levels), "offset": term.offset}
    return {"title": term.title, "data": data, **slopes}


def _read_term(fields: Fields, power: bool) -> SpreadTerm:
    levels = _read_levels(fields)
    unsettled = (None,) if isinstance(fields.raw("slopes"), list) else ()
    slopes = fields.array("slopes", unsettled if levels is None else (len(levels),))
    data = read_variate(fields.inner("data")) if fields.has("data") else None
    title = scalars.instance(fields.raw("title"), str, "A term's title", "text")
    term = SpreadTerm(title, data, slopes, levels, fields.number("offset"))
    return term if data is None else term.settled(data, slice(None), power)


def write_spread(noise: Spread) -> Json:
    terms, as_names = terms_in(noise)
    other = None if as_names is None else list(map(_write_term, as_names))
    return {"power": noise.power, "terms": list(map(_write_term, terms)), "as_names": other}


def read_spread(fields: Fields) -> Spread:
    power = fields.flag("power")
    terms = tuple(_read_term(each, power) for each in fields.each("terms"))
    scalars.count(len(terms), "The number of a Spread's terms", at_least=1)
    other = (
        tuple(_read_term(t, power) for t in fields.each("as_names"))
        if fields.has("as_names")
        else None
    )
    noise = trusted(Spread, power=power, _terms=terms, _as_names=other, _labels=None)
    size_of(noise)
    return noise


def write_unstructured(noise: Unstructured) -> Json:
    title, occasions = occasions_of(noise)
    return {
        "title": title,
        "occasions": None if occasions is None else write_variate(occasions),
        "groups": noise.groups,
        "covariance": noise.covariance,
        "levels": _write_levels(noise.levels),
    }


def read_unstructured(fields: Fields) -> Unstructured:
    title = scalars.instance(fields.raw("title"), str, "The occasions' title", "text")
    named = Unstructured(title, fields.raw("groups"), fields.raw("covariance"))
    levels = _read_levels(fields)
    occasions = read_variate(fields.inner("occasions")) if fields.has("occasions") else None
    size = None if named.covariance is None else len(named.covariance)
    if (levels is not None and len(levels) != size) or (occasions is not None and levels is None):
        raise InputError(f"{fields.where}'s levels do not go with its covariance.")
    noise = replaced(named, levels=levels, _occasions=occasions)
    size_of(noise)
    return noise


def write_product(noise: Product) -> Json:
    return {"parts": [encode(part) for part in (*noise.scales, noise.correlation) if part]}


def read_product(fields: Fields) -> Product:
    return product(*map(decode, fields.items("parts")))
