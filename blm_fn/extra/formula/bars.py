"""lme4's notation for effects, such as (x | g), taken out of a formula."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from blm_fn.errors import InputError
from blm_fn.extra.formula.factors import STRING

_TOKEN = re.compile(rf"`[^`]*`|{STRING}|.", re.S)
_NAME = re.compile(r"`([^`]+)`|(?:C|factor)\(\s*(\w+)\s*\)|([\w.]+)")


class Bar(NamedTuple):
    """Some terms, in formula notation, that vary by a group."""

    terms: str
    group: tuple[str, ...]
    correlated: bool


def _outside(text: str, signs: str) -> list[int]:
    """The places of some signs, outside all brackets and quotes."""
    places, depth = [], 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0 and token[0] in signs:
            places.append(token.start())
    return places


def _split(text: str, sign: str) -> list[str]:
    cuts = [-1, *_outside(text, sign), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


def _groups(text: str) -> Iterator[tuple[str, ...]]:
    """a/b stands for a, and for b within a."""
    names: tuple[str, ...] = ()
    for level in _split(text, "/"):
        for part in _split(level, ":"):
            if (match := _NAME.fullmatch(part)) is None:
                raise InputError(
                    f"A group in a formula must be a column, a:b or a/b; got {text!r}. Add it to "
                    "the table as a column."
                )
            names += (match[match.lastindex or 0],)
        yield names


def without_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula of the fixed effects, and the bars."""
    if len(sides := _split(formula, "~")) != 2:
        return formula, []
    right, kept, bars = "+" + sides[1], [], []
    cuts = [*_outside(right, "+-"), len(right)]
    for piece in (right[a:b].strip() for a, b in itertools.pairwise(cuts)):
        term = piece[1:].strip()
        bracketed = piece[0] == "+" and term[:1] == "(" and _outside(term, ")") == [len(term) - 1]
        if bracketed and len(parts := _split(term[1:-1], "|")) > 1 and not any(parts[1:-1]):
            bars += [Bar(parts[0], group, len(parts) == 2) for group in _groups(parts[-1])]
        elif term:
            kept.append(piece)
    return (
        f"{sides[0]} ~ {' '.join(kept).removeprefix('+').strip() or 1}" if bars else formula
    ), bars
