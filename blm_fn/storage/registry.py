"""A record of any kind to JSON fields and back, by the table that `codecs` fills."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from blm_fn import gp
from blm_fn._record import brief
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.noise import Noise
from blm_fn.storage.fields import Fields, Json


class Codec(NamedTuple):
    kind: type
    write: Callable[[Any], Json]
    read: Callable[[Fields], Any]


CODECS: dict[str, Codec] = {}
"""The codec of each kind of record, by the name that a file gives as its "type"."""


def plain(kind: type, *keys: str, records: tuple[str, ...] = ()) -> Codec:
    """The codec for a record saved as its constructor's arguments, which it checks itself."""

    def nested(convert: Callable[[Any], Any], value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [convert(item) for item in value]
        return None if value is None else convert(value)

    def write(record: Any) -> Json:
        inner = {key: nested(encode, getattr(record, key)) for key in records}
        return {key: getattr(record, key) for key in keys} | inner

    def read(fields: Fields) -> Any:
        inner = {key: nested(decode, fields.raw(key)) for key in records}
        return kind(**{key: fields.raw(key) for key in keys}, **inner)

    return Codec(kind, write, read)


def _add_formulas() -> None:
    """Add the codecs of the formula's records, which need an extra that most files do not."""
    importlib.import_module("blm_fn.formula")  # which names the extra if it is missing
    importlib.import_module("blm_fn.storage.formulas")


def encode(record: object) -> Json:
    """A record's fields, with arrays left for the JSON writer."""
    if isinstance(record, gp.Custom):
        raise InputError(
            "record holds a gp.Custom kernel, whose function cannot be saved, because loading "
            "never runs code. Use a built-in kernel, or save the data and refit."
        )
    if type(record).__module__.startswith("blm_fn.formula."):
        _add_formulas()
    if not (names := [name for name, codec in CODECS.items() if codec.kind is type(record)]):
        if isinstance(record, Noise):
            raise InputError(f"A {type(record).__name__} has no codec, so it cannot be saved.")
        wanted = "a fit, a design, a model, a prior, a posterior or a summary of rows"
        raise scalars.wrong_type(record, "record", wanted)
    return {"type": names[0], **CODECS[names[0]].write(record)}


def decode(content: Any) -> Any:
    """The record that some parsed JSON describes."""
    name = Fields(content, "The saved record").raw("type")
    if name in ("formula.Fit", "formula.Design"):
        _add_formulas()
    if not isinstance(name, str) or name not in CODECS:
        raise InputError(f"The saved record has the unknown type {brief(name)}.")
    return CODECS[name].read(Fields(content, f"The saved {name}"))


def inner(fields: Fields, key: str, kind: Any) -> Any:
    """A field that must hold a record of some kind."""
    return scalars.instance(decode(fields.raw(key)), kind, f"{fields.where}'s {key}", "of its kind")
