"""A table of numbers with labelled rows, as text, HTML, a dict or a pandas table."""

from __future__ import annotations

import html
from typing import Any, Literal, NamedTuple

from blm_fn._labels import frame
from blm_fn._record import Array, Record, record


def printable(label: str) -> str:
    """A label with its control characters spelt out, so that it cannot disturb a layout."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in label)


class Bound(NamedTuple):
    """A cell whose true value is known only to lie on one side of a limit, and is shown so."""

    row: int
    column: str
    side: Literal["<", ">"]
    limit: float


@record
class Table(Record):
    """Labelled rows of numbers. Print it, show it in a notebook, or call `to_frame`."""

    labels: tuple[str, ...]
    columns: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()
    _bounds: tuple[Bound, ...] = ()

    def to_dict(self) -> dict[str, dict[str, float]]:
        """`{row label: {column: value}}`, at full precision."""
        return {
            label: dict(zip(self.columns, row, strict=True))
            for label, row in zip(self.labels, self.values.tolist(), strict=True)
        }

    def to_frame(self) -> Any:
        """The same as a pandas table."""
        return frame(dict(zip(self.columns, self.values.T, strict=True)), (self.labels,))

    def _cells(self) -> list[list[str]]:
        body = [
            [printable(label), *(f"{value:.6g}" for value in row)]
            for label, row in zip(self.labels, self.values, strict=True)
        ]
        for row, column, side, limit in self._bounds:
            body[row][1 + self.columns.index(column)] = f"{side}{limit:.6g}"
        return [["", *self.columns], *body]

    def __repr__(self) -> str:
        cells = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, row, widths)]) for label, *row in cells
        ]
        return "\n".join([*lines, *map(printable, self.notes)])

    def _repr_html_(self) -> str:
        def tagged(tag: str, cells: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

        head, *body = self._cells()
        rows = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in body)
        return (
            f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{rows}</tbody></table>"
            + tagged("p", [printable(note) for note in self.notes])
        )
