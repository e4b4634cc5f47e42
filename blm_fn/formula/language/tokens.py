"""A formula's text, cut into names, numbers, pieces of Python code and signs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from blm_fn.errors import InputError

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_WORD = r"""[^\s+\-*/:^|~%()\[\]{}`'",<>=!&@]+"""
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_NEXT = re.compile(
    rf"(?P<word>{_WORD})|`(?P<ticked>[^`]*)`|(?P<sign>\*\*|\|\||%in%|{STRING}|\S)", re.S
)
_QUOTED_OR_BRACKET = re.compile(rf"`[^`]*`|{STRING}|[()\[\]{{}}]", re.S)
_CALL_GOES_ON = re.compile(rf"\s*[(\[]|(?=\.){_WORD}")

Kind: TypeAlias = Literal["name", "number", "code", "sign", "end"]


class Token(NamedTuple):
    """`text` is without backticks or braces; formula[start:stop] is with them."""

    kind: Kind
    text: str
    start: int
    stop: int


def unreadable(formula: str, reason: str) -> InputError:
    """The error for a formula that breaks the notation."""
    return InputError(f"The formula {formula!r} cannot be applied to table: {reason}")


def _after_brackets(formula: str, start: int) -> int:
    """Where the bracket that opens at `start` has closed."""
    depth = 0
    for match in _QUOTED_OR_BRACKET.finditer(formula, start):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    raise unreadable(formula, f"the {formula[start]} at place {start} is never closed.")


def _after_calls(formula: str, stop: int) -> int:
    """Where the calls, indexes and attributes end that follow a name, as in f(x)[0].abs()."""
    while match := _CALL_GOES_ON.match(formula, stop):
        opens = match[0][-1] in "(["
        stop = _after_brackets(formula, match.end() - 1) if opens else match.end()
    return stop


def _token(formula: str, match: re.Match[str]) -> Token:
    start, stop = match.span()
    if match["sign"] == "{":
        stop = _after_brackets(formula, start)
        return Token("code", formula[start + 1 : stop - 1], start, stop)
    if match["sign"] or match["word"] == ".":
        return Token("sign", match[0], start, stop)
    if _NUMBER.fullmatch(match[0]):
        return Token("number", match[0], start, stop)
    if (end := _after_calls(formula, stop)) > stop:
        return Token("code", formula[start:end], start, end)
    return Token("name", match["word"] or match["ticked"], start, stop)


def tokens_of(formula: str) -> Iterator[Token]:
    """The tokens in order, and then one that marks the end."""
    place = 0
    while match := _NEXT.search(formula, place):
        token = _token(formula, match)
        yield token
        place = token.stop
    yield Token("end", "", len(formula), len(formula))
