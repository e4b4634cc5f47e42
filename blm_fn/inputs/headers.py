"""What to say when a table lacks a column: the nearest names, or why its header is not right."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection

from blm_fn.inputs.cells import spelling_key
from blm_fn.inputs.scalars import listing

_UNNAMED = re.compile(r"|Unnamed: \d+|_duplicated_\d+")
"""The names that pandas and polars give to columns whose header is blank."""
_SKIP_THE_TITLE = (
    "If the file has a title above its header, skip those lines with skiprows= in pandas' "
    "read_csv, or skip_rows= in polars'."
)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", spelling_key(name))


def nearest_names(wanted: str, found: Collection[str]) -> list[str]:
    """The names in `found` that are nearest to `wanted`.

    These differ only in case, spaces or signs; or failing that, by a unit in brackets or by a few
    letters.
    """
    by_letters: dict[str, list[str]] = {}
    for name in found:
        by_letters.setdefault(_letters(name), []).append(name)
    if same := by_letters.get(_letters(wanted)):
        return same
    with_units = [
        name for name in found if _letters(re.split(r"[(\[]", name)[0]) == _letters(wanted)
    ]
    close = difflib.get_close_matches(_letters(wanted), by_letters, n=3, cutoff=0.7)
    return with_units or [name for letters in close for name in by_letters[letters]]


def advice_on_header(wanted: str, found: Collection[str]) -> str:
    """Advice on why `wanted` is not among the columns `found`: empty, or starting with a space."""
    for separator in ";\t,|":
        for name in found:
            parts = [_letters(part) for part in name.split(separator)]
            if len(parts) > 1 and _letters(wanted) in parts:
                return (
                    f" The file was not split into its columns: read it with sep={separator!r} in "
                    f"pandas, or separator={separator!r} in polars."
                )
    if nearest := nearest_names(wanted, found):
        return f" The nearest {'is' if len(nearest) == 1 else 'are'} {listing(nearest)}."
    unnamed = sum(_UNNAMED.fullmatch(name) is not None for name in found)
    is_sentence = len(found) == 1 and " " in next(iter(found))
    return f" {_SKIP_THE_TITLE}" if is_sentence or 0 < len(found) <= 2 * unnamed else ""
