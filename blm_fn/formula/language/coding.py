"""From the values of factors to the columns of a design.

The columns are named and counted before any is made. A categorical factor is coded by formulaic
on its distinct labels alone, and each row looks its label up.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.utils.cast import as_columns

from blm_fn._record import Array, Indices
from blm_fn.errors import InputError
from blm_fn.formula.language.evaluation import is_labels
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.functions import FUNCTIONS, unwrapped
from blm_fn.formula.language.notation import Term
from blm_fn.formula.language.variables import unseen_levels
from blm_fn.inputs import arrays, scalars

INTERCEPT = "Intercept"

_AS_ARRAYS = formulaic.ModelSpec(formula=[], output="numpy")
_ENTRIES_AT_ONCE = 2**18
_MOST_CROSSED = 13
"""Factors of two levels, past which a term has too many columns."""

_FEWER = "Text becomes a factor: if it holds dates or numbers, convert it; or write (1 | g)."

Levels: TypeAlias = dict[str, list[Any]]
"""The levels of each categorical factor, by the factor's code. Coding adds any missing factor."""

Piece: TypeAlias = tuple[tuple[str, bool], ...]
"""A product of factors: each one's code, and whether it is reduced by its constant direction."""


class ColumnSource(Protocol):
    """Some named columns, which are read a few rows at a time."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def rows(self, chosen: slice) -> Array: ...


class CodedFactor(NamedTuple):
    """A factor's columns. Row i is table[i], or table[codes[i]] if there are `codes`."""

    names: tuple[str, ...]
    table: Array
    codes: Indices | None = None

    def rows(self, chosen: slice) -> Array:
        return self.table[chosen if self.codes is None else self.codes[chosen]]


def _notes(value: Any) -> Any:
    return FactorValues(value).__formulaic_metadata__


def _named_columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(columns := as_columns(value), dict):
        yield name, unwrapped(columns)
        return
    for field, column in columns.items():
        if not str(field).startswith("__"):
            yield from _named_columns(_notes(value).format.format(name=name, field=field), column)


class Numbers:
    """A numeric factor, of one column or of several such as a spline's."""

    def __init__(self, factor: TermFactor, value: Any, n: int) -> None:
        self.factor = factor
        self.notes = _notes(value)
        self.spans_intercept = bool(self.notes.spans_intercept)
        self.columns = {
            name: arrays.floats(column, f"The formula's {name}")
            for name, column in _named_columns(factor.text, value)
        }
        self.width = len(self.columns)
        self.n = n
        for name, column in self.columns.items():
            if column.shape != (n,):
                raise InputError(
                    f"The formula's {name} must have a number for each of the {n} rows; got "
                    f"shape {column.shape}."
                )

    def block(self, reduced: bool) -> CodedFactor:
        dropped = self.notes.format.format(name=self.factor.text, field=self.notes.drop_field)
        names = tuple(name for name in self.columns if not (reduced and name == dropped))
        columns = np.reshape([self.columns[name] for name in names], (len(names), self.n))
        return CodedFactor(names, columns.T)


class Categories:
    """A categorical factor."""

    def __init__(self, factor: TermFactor, value: Any, levels: Levels) -> None:
        self.factor = factor
        self.levels = levels
        self.notes = _notes(value if _notes(value).encoder else FUNCTIONS["C"](value))
        self.spans_intercept = bool(self.notes.spans_intercept)
        self.codes, self.labels = pd.factorize(pd.Series(unwrapped(value)))
        self.width = len(self.labels)
        if factor.code in levels:
            known = {level: level for level in levels[factor.code]}
            if unseen := [label for label in self.labels.tolist() if label not in known]:
                raise unseen_levels(factor.text, unseen, known)
            # True equals 1, but pandas would not match it with that level.
            self.labels = pd.Index([known[label] for label in self.labels.tolist()])

    def _coded(self, labels: Any, state: dict[str, Any], reduced: bool) -> CodedFactor:
        """A row for each of some labels. formulaic keeps the levels in the `state`."""
        if {int, float}.issubset(map(type, state.get("categories", ()))):  # 2 is not to become 2.0
            state["categories"] = pd.Index(state["categories"], dtype=object)
        coded = self.notes.encoder(
            pd.Series(labels),
            reduced_rank=reduced,
            drop_rows=[],
            encoder_state=state,
            model_spec=_AS_ARRAYS,
        )
        notes = _notes(coded)
        names = (notes.format.format(name=self.factor.text, field=f) for f in notes.column_names)
        return CodedFactor(tuple(names), np.ascontiguousarray(unwrapped(coded)))

    def block(self, reduced: bool) -> CodedFactor:
        code = self.factor.code
        state = {"categories": self.levels[code]} if code in self.levels else {}
        block = self._coded(self.labels, state, reduced)
        if "categories" in state:
            self.levels[code] = list(state["categories"])
        return block._replace(codes=self.codes)

    def only_adds_columns(self, earlier: list[Any]) -> bool:
        """Whether rows of some `earlier` levels keep their values, and have 0 in any new column."""
        before = self._coded(earlier, {"categories": earlier}, True)
        after = self._coded(earlier, {"categories": self.levels[self.factor.code]}, True)
        places = np.equal.outer(np.array(before.names, object), np.array(after.names, object))
        return bool(places.any(axis=1).all() and np.array_equal(before.table @ places, after.table))


def _natural_order(levels: list[Any], new: list[Any], labels: pd.Series) -> list[Any]:
    """Some levels and new ones, in the order that one fit would give them, where that is known."""
    if getattr(labels.dtype, "ordered", False) and set(levels).issubset(labels.cat.categories):
        return sorted([*levels, *new], key=labels.cat.categories.get_loc)
    with contextlib.suppress(TypeError):
        if any(part == sorted(part) for part in (levels[1:], levels[:-1])):  # but for a baseline
            return sorted([*levels, *new])
    return [*levels, *new]


def grown(factor: TermFactor, levels: list[Any], value: Any) -> list[Any]:
    """A factor's levels, with any new ones among its values.

    A baseline stays first or last, as it was. Contrasts without one get the natural order.
    """
    labels = pd.Series(unwrapped(value))
    known = set(levels)
    if not (new := [label for label in labels.unique().tolist() if label not in known]):
        return levels
    natural = _natural_order(levels, new, labels)
    first, last = levels[0], levels[-1]
    for order in (
        natural,
        sorted(natural, key=lambda level: level != first),
        sorted(natural, key=lambda level: level == last),
    ):
        if Categories(factor, value, {factor.code: order}).only_adds_columns(levels):
            return order
    return natural


Coded: TypeAlias = Numbers | Categories


def coded(factor: TermFactor, value: Any, n: int, levels: Levels) -> Coded:
    """A factor's values on n rows, ready to give its columns."""
    labelled = is_labels(value) and np.ndim(unwrapped(value)) == 1
    return Categories(factor, value, levels) if labelled else Numbers(factor, value, n)


def _directions(term: Term, factors: Mapping[str, Coded]) -> Iterator[Piece]:
    """With a = 1 ⊕ a⁻ for a factor that spans the constant, a:b = a⁻:b⁻ ⊕ a⁻ ⊕ b⁻ ⊕ 1."""
    options = [
        [((factor.code, True),), ()]
        if factors[factor.code].spans_intercept
        else [((factor.code, False),)]
        for factor in term.factors
    ]
    return (tuple(itertools.chain(*choice)) for choice in itertools.product(*options))


def _merged(pieces: Sequence[Piece]) -> list[Piece]:
    """Fewer pieces with the same span, by the rule x ⊕ x:a⁻ = x:a."""
    merged: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for earlier in merged:
            extra = [part for part in piece if part not in earlier]
            if len(piece) == len(earlier) + 1 and len(extra) == 1 and extra[0][1]:
                whole = tuple((code, reduced and code != extra[0][0]) for code, reduced in piece)
                merged = _merged([*(other for other in merged if other != earlier), whole])
                break
        else:
            merged.append(piece)
    return merged


def pieces_of(terms: Sequence[Term], factors: Mapping[str, Coded]) -> tuple[list[Piece], ...]:
    """For each term, products that span what it adds to the terms before it."""
    spanned: set[frozenset[tuple[str, bool]]] = set()
    pieces = []
    for term in terms:
        spanning = sum(factors[f.code].spans_intercept for f in term.factors)
        if (width := math.prod(factors[f.code].width for f in term.factors)) > scalars.MAX_COLUMNS:
            raise InputError(
                f"The term {term.name!r} needs {width:,} columns; the limit is "
                f"{scalars.MAX_COLUMNS:,}. {_FEWER}"
            )
        scalars.count(
            spanning, "The number of categorical factors in a term", at_most=_MOST_CROSSED
        )
        fresh = [piece for piece in _directions(term, factors) if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, fresh))
        pieces.append(_merged(fresh))
    return tuple(pieces)


class Interaction(NamedTuple):
    """Each column of a block times each of the others', with the first block's varying fastest."""

    term: Term
    blocks: tuple[ColumnSource, ...]

    @property
    def width(self) -> int:
        return math.prod(len(block.names) for block in self.blocks)

    @property
    def names(self) -> list[str]:
        choices = itertools.product(*(block.names for block in reversed(self.blocks)))
        return [":".join(reversed(choice)) or INTERCEPT for choice in choices]

    def rows(self, chosen: slice) -> Array:
        product = np.full((1, 1), self.term.scale)
        for block in self.blocks:
            outer = block.rows(chosen)[:, :, None] * product[:, None, :]
            product = outer.reshape(len(outer), -1)
        return product


class LazyDesign(NamedTuple):
    """A design's columns, not yet made."""

    products: tuple[Interaction, ...]
    names: tuple[str, ...]
    n: int

    def matrix(self) -> Array:
        """The (n, p) design."""
        X = np.empty((self.n, len(self.names)))
        start = 0
        for product in self.products:
            step = _ENTRIES_AT_ONCE // product.width + 1
            for rows in (slice(first, first + step) for first in range(0, self.n, step)):
                X[rows, start : start + product.width] = product.rows(rows)
            start += product.width
        arrays.require_finite(X, "The formula's result", self.names)
        return X


def lay_out(
    terms: Sequence[Term],
    pieces: Sequence[list[Piece]],
    factors: Mapping[str, Coded],
    n: int,
    more: Sequence[Interaction] = (),
) -> LazyDesign:
    """Name and count the terms' columns and some `more`, and refuse them if they are too many."""
    parts = dict.fromkeys(part for of_term in pieces for piece in of_term for part in piece)
    blocks = {(code, reduced): factors[code].block(reduced) for code, reduced in parts}
    every = (
        Interaction(term, tuple(blocks[part] for part in piece))
        for term, of_term in zip(terms, pieces, strict=True)
        for piece in of_term
    )
    products = tuple(product for product in (*every, *more) if product.width)
    if (p := sum(product.width for product in products)) > scalars.MAX_COLUMNS:
        raise InputError(
            f"The formula needs {p:,} columns; the limit is {scalars.MAX_COLUMNS:,}. {_FEWER}"
        )
    scalars.afford(n * p, f"A design of {n:,} rows and {p:,} columns", _FEWER)
    names = tuple(name for product in products for name in product.names)
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(
            f"The formula gives two columns the name {repeated[0]!r}. Rename that column of table."
        )
    return LazyDesign(products, names, n)
