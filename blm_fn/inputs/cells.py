"""What one cell of text looks like: a number in some notation, a date, or a mark for no value."""

from __future__ import annotations

import re
import unicodedata
from typing import Literal, TypeAlias

Form: TypeAlias = Literal[
    "integer",  # 12
    "fraction",  # 1.5, 2e-3
    "padded code",  # 007
    "thousands or decimals",  # 1,234
    "decimal comma",  # 1,5
    "thousands and decimal comma",  # 1.234,5
    "thousands",  # 1,234,567 or 1 234.5
    "typeset",  # (1.5) or −1.5, with a true minus sign
    "with a unit",  # $5, 12% or 1.5 kg
    "placeholder",  # . or NA or #DIV/0!
    "date",  # 2024-03-31, 31/03/2024 or Mar 2024
    "code",  # A3, 5+ or 10-19
    "word",
]

_DIGITS = r"\d+(?:[.,'’ ]\d+)*"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_MONTH = r"(?:0?[1-9]|1[0-2])"
_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_YEAR = r"[12]\d{3}"
_TIME = r"(?:[t ,]+\d\d?:\d\d.*)?"
_DATES = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}{_TIME}",
    rf"{_DAY}[-/.]{_DAY}[-/.]\d\d{_TIME}",
    rf"{_YEAR}(?:[-/m]{_MONTH}|[- ]?q[1-4]|[- ]{_MONTH_NAME})",
    rf"{_MONTH}/{_YEAR}",
    rf"(?:[a-z]+day,? )?(?:{_DAY}[-/. ]*)?{_MONTH_NAME}[-/ ]?(?:{_YEAR}|\d\d){_TIME}",
    rf"(?:[a-z]+day,? )?{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",
)
_PATTERNS: dict[Form, str] = {
    "padded code": r"0\d+",
    "integer": r"[-+]?\d+",
    "fraction": r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?",
    "thousands or decimals": r"[-+]?[1-9]\d{0,2},\d{3}",
    "decimal comma": r"[-+]?\d+,\d+(?:e[-+]?\d+)?",
    "thousands and decimal comma": r"[-+]?\d{1,3}(?:[.' ]\d{3})+,\d+",
    "thousands": r"[-+]?[1-9]\d{0,2}(?:,\d\d)*(?:[,.'’ ]\d{3})+(?:\.\d+)?",
    "date": "|".join(_DATES),
    "typeset": rf"[−–']{_DIGITS}|\({_DIGITS}\)|\d+[.,]\d+-",
    "with a unit": (
        rf"[-(]?[$€£¥₹] ?-?{_DIGITS}\)?|-?{_DIGITS} ?[$€£%]"
        rf"|-?{_DIGITS} [a-zμ°]{{1,4}}|-?\d+[.,]\d+[a-zμ°]{{2,4}}"
    ),
    "placeholder": r"[-–—.?*]*|#n/a|#[a-z/0]+[!?]|#{3,}|n[./]?a\.?|nan|null|<na>|missing",
    "code": r"[a-z]{0,3}[-_]?\d+[-_]?[a-z]?|[<>≤≥]=? ?\d+|\d+ ?\+|\d+ ?(?:-|to) ?\d+",
}
_FORMS = tuple(_PATTERNS)
_ANY_FORM = re.compile("|".join(f"({pattern})" for pattern in _PATTERNS.values()))
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


def tidied(cell: str) -> str:
    """A cell in lower case and one Unicode form, with single spaces and none at its ends."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_INVISIBLE)
    return " ".join(cell.casefold().split())


def form_of(cell: str) -> Form:
    """The first of the forms that a cell has."""
    match = _ANY_FORM.fullmatch(tidied(cell))
    return "word" if match is None else _FORMS[(match.lastindex or 1) - 1]


def spelling_key(label: str) -> str:
    """What two labels share if they differ only in case, spaces, Unicode form or a full stop.

    >>> spelling_key("St. Paul. "), spelling_key("12.0")
    ('st. paul', '12')
    """
    key = tidied(label).removesuffix(".").rstrip()
    return key[:-2] if key.endswith(".0") and key[:-2].isdecimal() else key
