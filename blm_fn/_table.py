"""A table of numbers with labelled rows, as text, HTML, a dict or a pandas table."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import attrs

from blm_fn._labels import frame
from blm_fn._record import Array, Labels, Record, record
from blm_fn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 80
_ENDS = 10
"""The rows shown at each end of a long table."""

_GAP = "  "
_LEFT = ' style="text-align:left"'
_RIGHT = ' style="text-align:right;padding-left:1.2em"'


def printable(label: str) -> str:
    """A label with its control characters spelt out, so that it cannot disturb a layout."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in label)


def tagged(tag: str, text: str, attributes: str = "") -> str:
    """An HTML element that holds some text, as text."""
    return f"<{tag}{attributes}>{html.escape(printable(text))}</{tag}>"


class Sheet(NamedTuple):
    """Cells of text, with each row's label first. A row with one other cell is a remark."""

    head: list[str]
    rows: list[list[str]]

    def lines(self, width: float = math.inf) -> list[str]:
        """The rows as text. A label that would push its row past `width` gets a line of its own."""
        rows = [list(map(printable, row)) for row in (self.head, *self.rows)]
        full = [row for row in rows if len(row) == len(self.head)]
        _, *widths = (max(map(len, column)) for column in zip(*full, strict=True))
        room = width - sum(widths) - len(_GAP) * len(widths)
        first = max((len(row[0]) for row in rows if len(row[0]) <= room), default=0)
        lines = []
        for label, *cells in rows:
            if len(label) > first:
                lines.append(label)
                label = ""
            if len(cells) == len(widths):
                cells = list(map(str.rjust, cells, widths))
            lines.append(_GAP.join([label.ljust(first), *cells]).rstrip())
        return lines

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            label, *cells = row
            span = "" if len(row) == len(self.head) else f' colspan="{len(self.head) - 1}"'
            numbers = "".join(tagged(tag, cell, _RIGHT + span) for cell in cells)
            return f"<tr>{tagged(tag, label, _LEFT)}{numbers}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.head, 'th')}</thead><tbody>{body}</tbody></table>"


class Bound(NamedTuple):
    """A cell whose true value is known only to lie on one side of a limit, and is shown so."""

    row: int
    column: str
    side: Literal["<", ">"]
    limit: float


@record
class Table(Record):
    """Labelled rows of numbers. Print it, show it in a notebook, or call `to_frame`."""

    labels: tuple[Any, ...]  # text, except in a table of a fit's rows
    columns: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()
    _bounds: tuple[Bound, ...] = ()

    def to_dict(self) -> dict[Any, dict[str, float]]:
        """`{row label: {column: value}}`, at full precision."""
        return {
            label: dict(zip(self.columns, row, strict=True))
            for label, row in zip(self.labels, self.values.tolist(), strict=True)
        }

    def to_frame(self) -> pd.DataFrame:
        """This table as a pandas `DataFrame`."""
        return frame(dict(zip(self.columns, self.values.T, strict=True)), (self.labels,))

    def _sheet(self) -> Sheet:
        rows = [
            [label, *(f"{value:.6g}" for value in row)]
            for label, row in zip(self.labels, self.values, strict=True)
        ]
        for row, column, side, limit in self._bounds:
            rows[row][1 + self.columns.index(column)] = f"{side}{limit:.6g}"
        return Sheet(["", *self.columns], rows)

    def __repr__(self) -> str:
        return "\n".join([*self._sheet().lines(), *map(printable, self.notes)])

    def _repr_html_(self) -> str:
        return self._sheet().html() + "".join(tagged("p", note) for note in self.notes)


@record
class WrappedTable(Table):
    """A table whose text fits a page."""

    def __repr__(self) -> str:
        notes = (line for note in self.notes for line in textwrap.wrap(printable(note), WIDTH))
        return "\n".join([*self._sheet().lines(WIDTH), *notes])


@record
class RowTable(Table):
    """A table with a row for each of a fit's, under their own labels. Only its ends are printed."""

    _index: Labels = attrs.field(eq=False, default=None)

    @classmethod
    def of(cls, index: Labels, columns: tuple[str, ...], values: Array) -> RowTable:
        return cls(tuple(index), columns, values, (), (), index)

    def to_dict(self) -> dict[Any, dict[str, float]]:
        """`{row label: {column: value}}`. The labels must be distinct."""
        if len(set(self.labels)) < len(self.labels):
            raise InputError("Some rows share a label, so a dict would lose them. Use to_frame().")
        return super().to_dict()

    def to_frame(self) -> pd.DataFrame:
        """This table as a pandas `DataFrame`, with the index of the rows."""
        return frame(dict(zip(self.columns, self.values.T, strict=True)), (self._index,))

    def _sheet(self) -> Sheet:
        def row(i: int) -> list[str]:
            return [str(self.labels[i]), *(f"{value:.6g}" for value in self.values[i])]

        n = len(self.labels)
        if n <= 3 * _ENDS:
            return Sheet(["", *self.columns], list(map(row, range(n))))
        gap = ["…", f"{n - 2 * _ENDS:,} more rows"]
        rows = [*map(row, range(_ENDS)), gap, *map(row, range(n - _ENDS, n))]
        return Sheet(["", *self.columns], rows)
