"""The flaws of a column of text: numbers or dates held as text, and labels spelt in two ways.

One stray cell makes a CSV reader take a whole column of numbers for text, which a model then takes
for categories. Each check reads a column's distinct cells once. It says what it found and how to
mend it, and repairs nothing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import brief
from blm_fn.errors import warn
from blm_fn.inputs.cells import Form, form_of, spelling_key
from blm_fn.inputs.columns import Column

_NUMERALS: tuple[Form, ...] = (
    "thousands and decimal comma",
    "decimal comma",
    "thousands",
    "thousands or decimals",
    "typeset",
    "with a unit",
    "fraction",
    "integer",
)
"""The forms of a number, from the one that best explains why a column was read as text."""
_NO_NUMERALS: tuple[Form, ...] = ("word", "code", "date")
_FEW, _MANY = 4, 10
"""Counts of distinct numbers. A factor of doses or grades has fewer than many."""
_TOO_MANY_TO_BE_CODES = 30
_RARE = 0.02
"""The share of the rows that typing errors may take."""
_MOST_WORDS = 50
"""Distinct cells that are no numbers or dates. With more, a column is plainly one of labels."""
_NO_LABEL = re.compile(r"\s*(?:[.?]?|NA|nan|NaN|(?i:#?N/A)|null|NULL|#[A-Z/0]+[!?])\s*")
"""The placeholders that nobody means as a label. A dash or "missing" may be meant as one."""
_GENOTYPE = re.compile(r"(?:([a-z])\1)+", re.IGNORECASE)
"""In AA, Aa and aa, the case is the meaning."""

_DECIMAL_COMMA = "decimal=\",\" in pandas' read_csv, or decimal_comma=True in polars'"
_THOUSANDS = (
    'pass it as thousands= to pandas\' read_csv, or in polars use .str.replace_all(",", "") and '
    ".cast(float)"
)
_REMEDIES: dict[Form, str] = {
    "decimal comma": f"Read the file with {_DECIMAL_COMMA}.",
    "thousands and decimal comma": (
        'Read the file with decimal="," and its separator of thousands as thousands= in pandas\' '
        "read_csv. In polars, take out the one and replace the other with .str.replace_all."
    ),
    "thousands": f"Take the separator of thousands out: {_THOUSANDS}.",
    "thousands or decimals": (
        f"If the comma separates thousands, {_THOUSANDS}. If it marks decimals, use "
        f"{_DECIMAL_COMMA}."
    ),
    "typeset": "Write such numbers plainly, as -1.5, and convert the column.",
    "with a unit": "Take the unit off with .str.replace, and convert the column.",
}
_CONVERT = (
    "Convert it with pandas.to_numeric, or in polars with .str.strip_chars() and .cast(float)."
)


class _Cells(NamedTuple):
    """A column's distinct strings in order of appearance, and the words that name the column."""

    column: Column
    name: str
    strings: list[str]

    @classmethod
    def of(cls, column: Column, name: str) -> _Cells:
        present = column.values[~column.gaps]
        entries: Iterable[Any] = ()
        if column.kind == "category":
            entries = [column.levels[code] for code in np.unique(present).tolist()]
        elif column.kind == "text":
            try:
                entries = dict.fromkeys(present.tolist())
            except TypeError:  # entries such as lists, which are refused where they are used
                entries = ()
        return cls(column, name, [entry for entry in entries if isinstance(entry, str)])

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(~self.column.gaps))

    def rows_with(self, cells: Iterable[str]) -> list[int]:
        values = self.column.values
        if self.column.kind == "category":
            values = np.array(self.column.levels, dtype=object)[values]
        present = np.flatnonzero(~self.column.gaps)
        found = np.logical_or.reduce([values[present] == cell for cell in cells])
        rows: list[int] = present[found].tolist()
        return rows

    def located(self, cell: str) -> str:
        return f"{brief(cell)} at row {self.rows_with([cell])[0]}"

    def by_form(self) -> dict[Form, list[str]]:
        """The cells of each form. It stops early in a column that is plainly one of labels."""
        forms: dict[Form, list[str]] = {}
        words = 0
        for cell in self.strings:
            form = form_of(cell)
            forms.setdefault(form, []).append(cell)
            words += form in ("word", "code", "padded code")
            if words > _MOST_WORDS and 2 * words > sum(map(len, forms.values())):
                break
        return forms


def _as_missing(cells: list[str]) -> str:
    marks = repr(cells[:5])
    return (
        f"If that means no value, read the file with na_values={marks} in pandas or "
        f'null_values={marks} in polars, and pass missing="drop".'
    )


def _numerals(forms: dict[Form, list[str]]) -> list[str]:
    return [cell for form in _NUMERALS for cell in forms.get(form, ())]


def _strays(forms: dict[Form, list[str]]) -> list[str]:
    return [cell for form in _NO_NUMERALS for cell in forms.get(form, ())]


def _strays_are_errors(cells: _Cells, forms: dict[Form, list[str]]) -> bool:
    """Whether the cells that are no numbers stand among measurements, unlike in 1, 2 and 3+."""
    count = len(_numerals(forms))
    strays = _strays(forms)
    if len(strays) > max(2, count // 4):
        return False
    whole_numbers = len(forms.get("integer", ())) + len(forms.get("with a unit", ()))
    if count > whole_numbers and count >= _FEW:
        return True
    if "word" not in forms and re.search("[a-zA-Z]", "".join(strays)):  # 11, 12 and A3
        return False
    if count >= _TOO_MANY_TO_BE_CODES:
        return True
    rows = cells.rows_with(strays)
    is_rare = "word" in forms and len(rows) <= max(1, _RARE * cells.rows)
    if is_rare and rows == [0] and cells.rows > _MANY:  # a row of units
        return True
    return count >= _MANY and (is_rare or 2 * count > cells.rows)


def _holds_numbers(cells: _Cells, forms: dict[Form, list[str]]) -> bool:
    """Whether a column is one of numbers, and not of codes, grades or doses that are numbered."""
    count = len(_numerals(forms))
    if count < 2 or "padded code" in forms:
        return False
    seldom_repeat = 2 * count > cells.rows
    if _strays(forms):
        return _strays_are_errors(cells, forms)
    if "placeholder" in forms:
        return True
    is_padded = any(cell != cell.strip() for cell in cells.strings)
    if is_padded or not {"integer", "fraction", "with a unit"}.issuperset(forms):
        return count >= 3
    # No reader leaves plain numerals as text, so a few of them are categories on purpose.
    return count >= _MANY and (seldom_repeat or set(forms) != {"integer"})


def _why_not_numbers(cells: _Cells, forms: dict[Form, list[str]]) -> str:
    """The cell that keeps a column of numbers from being read as one, and the remedy."""
    findings = []
    if strays := _strays(forms):
        remedy = f"Correct that cell. {_as_missing(strays)}"
        if len(strays) == 1 and cells.rows_with(strays) == [0]:
            remedy = (
                "If that is a row of units, skip it with skiprows=[1] in pandas' read_csv, or "
                "skip_rows_after_header=1 in polars'. Otherwise correct that cell."
            )
        findings.append(f"{cells.located(strays[0])}. {remedy}")
    if marks := forms.get("placeholder"):
        findings.append(f"{cells.located(marks[0])}. {_as_missing(marks)}")
    form = next(form for form in _NUMERALS if form in forms)
    if form == "decimal comma" and len(forms.get("fraction", ())) > len(forms[form]):
        findings.append(f"{cells.located(forms[form][0])}. Correct that cell.")
    elif form in _REMEDIES:
        findings.append(f"{cells.located(forms[form][0])}. {_REMEDIES[form]}")
    elif not findings:
        padded = (cell for cell in cells.strings if cell != cell.strip())
        findings.append(f"{cells.located(next(padded, forms[form][0]))}. {_CONVERT}")
    return f"{cells.name} looks like numbers, but is text: it has {' It also has '.join(findings)}"


def _why_not_dates(cells: _Cells, forms: dict[Form, list[str]]) -> str | None:
    dates = forms.get("date", [])
    others = len(cells.strings) - len(dates) - len(forms.get("placeholder", ()))
    if len(dates) < 3 or others > max(1, len(dates) // 10):
        return None
    return (
        f"{cells.name} looks like dates, but is text: it has {cells.located(dates[0])}. Convert it "
        "with pandas.to_datetime, or in polars with .str.to_datetime, giving the format if days "
        "come before months."
    )


def _wrong_kind(cells: _Cells, forms: dict[Form, list[str]]) -> str | None:
    if _holds_numbers(cells, forms):
        return _why_not_numbers(cells, forms)
    return _why_not_dates(cells, forms)


def _placeholder_as_label(cells: _Cells) -> str | None:
    """The warning for a mark of no value, which would become a level."""
    marks = list(filter(_NO_LABEL.fullmatch, cells.strings))
    if "NA" in marks and sum(len(cell) == 2 and cell.isupper() for cell in cells.strings) > 1:
        marks.remove("NA")  # among other codes of two letters, it is North America or Namibia
    if not marks or len(marks) == len(cells.strings):
        return None
    return (
        f"{cells.name} has {cells.located(marks[0])}, which is taken for a label like any other. "
        f"{_as_missing(marks)}"
    )


def _contrasted(first: str, second: str) -> tuple[str, str]:
    """Two spellings, with escapes if they would look the same."""
    if first.isascii() and second.isascii():
        return brief(first), brief(second)
    differs_visibly = first.casefold().strip(" .") == second.casefold().strip(" .")
    return (brief(first), brief(second)) if differs_visibly else (ascii(first), ascii(second))


def _respelling(first: str, second: str) -> str:
    """How to make one label of two spellings."""
    one, other = _contrasted(first, second)
    return f"If they are one label, mend the column, as with .replace({{{other}: {one}}})."


def _two_spellings(cells: _Cells) -> str | None:
    if all(map(_GENOTYPE.fullmatch, cells.strings)) and any(map(str.istitle, cells.strings)):
        return None
    firsts: dict[str, str] = {}
    pairs = [
        (first, cell)
        for cell in cells.strings
        if (first := firsts.setdefault(spelling_key(cell), cell)) is not cell
    ]
    if not pairs:
        return None
    first, second = sorted(pairs[0], key=lambda cell: -len(cells.rows_with([cell])))
    one, other = _contrasted(first, second)
    more = f" It has {len(pairs) - 1} more such pair{'s' * (len(pairs) > 2)}." * (len(pairs) > 1)
    return (
        f"{cells.name} has {other} at row {cells.rows_with([second])[0]} and {one} elsewhere, "
        f"which are taken for two labels.{more} {_respelling(first, second)}"
    )


def warn_of_flaws(column: Column, name: str, *, if_labels: str | None = None) -> None:
    """Warn of what is amiss in a column that is about to be taken as labels.

    `name` starts a sentence. If the column's role would admit numbers or dates too, `if_labels`
    says how a user declares that labels are meant.
    """
    cells = _Cells.of(column, name)
    if not cells.strings:
        return
    is_undeclared = if_labels is not None and column.kind == "text"
    if is_undeclared and (fault := _wrong_kind(cells, cells.by_form())):
        warn(f"{fault} As it is, each value is a category; if that is meant, {if_labels}.")
        return
    for fault in (_placeholder_as_label(cells), _two_spellings(cells)):
        if fault is not None:
            warn(fault)


def why_text(column: Column, name: str) -> str:
    """For an error about a column that had to be numbers or dates: why it is text, if that shows.

    The result starts with a space, or is empty.
    """
    cells = _Cells.of(column, name) if column.kind == "text" else None
    if cells is None or not cells.strings:
        return ""
    forms = cells.by_form()
    if _numerals(forms) and len(_numerals(forms)) >= len(_strays(forms)):
        return f" {_why_not_numbers(cells, forms)}"
    fault = _why_not_dates(cells, forms)
    return "" if fault is None else f" {fault}"


def respelt(unseen: Iterable[Any], known: Iterable[Any]) -> str:
    """For a message about new labels: one that is a known label in another spelling, if any is.

    The result starts with a space, or is empty.
    """
    keys = {spelling_key(label): label for label in unseen if isinstance(label, str)}
    for label in known if keys else ():
        if isinstance(label, str) and (new := keys.get(spelling_key(label), label)) != label:
            fitted, other = _contrasted(label, new)
            return f" {other} is spelt almost as the fitted {fitted}. {_respelling(label, new)}"
    return ""
