"""Records as versioned JSON. Loading never runs code or imports by a name from the file."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from blm_fn.errors import BlmError, InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.storage import codecs
from blm_fn.storage.codecs import Saved
from blm_fn.storage.fields import Fields

__all__ = ["dumps", "load", "loads", "save"]

FORMAT_VERSION = 4
MAX_BYTES = 2**27
_SMALLER = " A formula's fit is smaller without its rows, by formula.compact."


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        raise InputError("The saved record repeats a key, so it has been edited.")
    return result


def _parse(text: str) -> Any:
    # Every number is read as a float, so that 1 and 1.0 have the same checksum.
    return json.loads(text, parse_int=float, object_pairs_hook=_unique_keys)


def _checksum(parsed: Any) -> str:
    canonical = json.dumps(parsed, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode("ascii")).hexdigest()


def _require_size(size: int, what: str, advice: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{what} is too large: the limit for a saved record is {MAX_BYTES >> 20} MiB.{advice}"
        )


def dumps(record: object) -> str:
    """A record as ASCII JSON text, with every float exact.

    Any model, prior or posterior can be saved, and so can a formula's `Fit` or `Design`.

    >>> import blm_fn as blm
    >>> loads(dumps(blm.noise.AR1(0.5)))
    AR1(rho=0.5)
    """
    body = json.dumps(codecs.encode(record), allow_nan=False, default=_listed)
    head = {"format": "blm_fn", "version": FORMAT_VERSION, "sha256": _checksum(_parse(body))}
    text = f'{json.dumps(head)[:-1]},\n "record": {body}}}\n'
    _require_size(
        2 * len(text) + 8, "This record", _SMALLER
    )  # it must still open if re-saved as UTF-16
    return text


def _listed(array: Any) -> Any:
    _require_size(8 * array.size, "This record", _SMALLER)
    return array.tolist()


@guarded
def loads(text: str | bytes) -> Saved:
    """The record that `dumps` wrote. Bytes may be UTF-8, UTF-16 or UTF-32, with or without a BOM.

    Text that is cut short, edited, too large, too deeply nested or from a newer release gives an
    `InputError` that says so.
    """
    if not isinstance(text, str | bytes):
        raise scalars.wrong_type(text, "text", "a string from dumps")
    _require_size(len(text), "The text")
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        return _open(_parse(text.removeprefix("\ufeff")))
    except RecursionError:
        raise InputError("The text is nested too deeply to be a saved record.") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The text is not complete JSON; it may be truncated ({error}).") from None


def _open(document: Any) -> Saved:
    if not isinstance(document, dict) or document.get("format") != "blm_fn":
        raise InputError('The text is not a saved record: it lacks "format": "blm_fn".')
    fields = Fields(document, "The file")
    if (version := fields.integer("version", at_least=1)) > FORMAT_VERSION:
        raise InputError(
            f"The record has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads. Upgrade blm_fn."
        )
    fields.require_only("format", "version", "sha256", "record")
    if fields.raw("sha256") != _checksum(fields.raw("record")):
        raise InputError("The record does not match its checksum: it has been edited or damaged.")
    saved: Saved = codecs.decode(fields.raw("record"))
    return saved


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise scalars.wrong_type(path, "path", "a file path")
    return Path(path)


def save(record: object, path: str | os.PathLike[str]) -> None:
    """Write `dumps(record)` atomically: the file ends up either as it was or complete."""
    text = dumps(record)
    target = _path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"path must be a regular file; {target} is not.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text.encode("ascii"))
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = os.fspath(path)  # not the draft's name
        raise
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Saved:
    """The record in a file that `save` wrote. See `loads` for what is refused."""
    with _path(path).open("rb") as file:
        _require_size(os.fstat(file.fileno()).st_size, str(path))
        content = file.read(MAX_BYTES + 1)
    try:
        return loads(content)
    except BlmError as error:
        raise type(error)(f"Cannot load {path}: {error}") from None
