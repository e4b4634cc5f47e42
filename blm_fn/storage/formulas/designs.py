"""A formula's design and its encoding, as JSON. No part of either is code.

formula.Design    formula, response, encoding, and either the rows or, if it is compact, the
                  mean `offset`. The rows are y, offset, their labels, and the terms' columns.
an encoding       factors; the terms and offsets, by the places of their factors; each term's
                  pieces and columns; names; curves; and what was learnt: the kinds of the
                  columns, the `levels` of categorical factors, and the transforms' `memory`
a factor          its text, a `key` that is only compared, and its `tree`
a tree            an `operation` of `formula/language/expressions.py`, with its `arguments` and
                  `options`; or a leaf, with a `value`
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from blm_fn._record import Labels, brief, replaced
from blm_fn.errors import BlmError, InputError, quietly
from blm_fn.formula.language.design import Design, Encoding, Matrix, TermColumns, matrix_of
from blm_fn.formula.language.expressions import DEEPEST, Expression, applied, leaf
from blm_fn.formula.language.factors import TermFactor, factor_of_tree
from blm_fn.formula.language.lags import Lag
from blm_fn.formula.language.notation import Term
from blm_fn.formula.language.smooths import Curve
from blm_fn.formula.language.specials import MOST_KNOTS, Smooth
from blm_fn.formula.language.variables import Variables
from blm_fn.inputs import scalars
from blm_fn.inputs.columns import Column
from blm_fn.linalg.splines import Cubic, Harmonics, SplineBasis, ThinPlate
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.formulas.values import read_saved_column, read_value, write_column, write_value
from blm_fn.storage.labels import read_labels, write_labels


@contextmanager
def rebuilding(fields: Fields) -> Iterator[None]:
    """Redo some work on a file's parts, which may not go together, without warning again."""
    try:
        with quietly():
            yield
    except (BlmError, RecursionError):
        raise
    except Exception as error:
        cause = brief(f"{type(error).__name__}: {error}")
        raise InputError(f"{fields.where} has parts that do not go together ({cause}).") from None


def _write_tree(tree: Expression) -> Json:
    operation, arguments, options, value = tree
    if operation == "column":
        return {"operation": operation, "value": value.column, "steps": value.steps}
    if operation in ("constant", "mapping", "name"):
        return {"operation": operation, "value": write_value(value)}
    return {
        "operation": operation,
        "arguments": list(map(_write_tree, arguments)),
        "options": [{"name": name, "tree": _write_tree(each)} for name, each in options],
    }


def read_tree(fields: Fields, depth: int = 1) -> Expression:
    """A tree, which may hold only listed operations, each with options that it has."""
    if depth > DEEPEST:
        raise InputError(f"A saved term is nested more than {DEEPEST} deep.")
    operation = fields.string("operation")
    if operation == "column":
        steps = fields.integer("steps", at_least=-(2**31))
        return Expression(operation, value=Lag(fields.string("value"), steps))
    if operation in ("constant", "mapping", "name"):
        return leaf(operation, read_value(fields.raw("value")))

    def inner(content: Any) -> Expression:
        return read_tree(Fields(content, "A saved term"), depth + 1)

    arguments = tuple(map(inner, fields.items("arguments")))
    options = ((each.string("name"), inner(each.raw("tree"))) for each in fields.each("options"))
    return applied(operation, arguments, tuple(options))


def write_factor(factor: TermFactor, columns: Iterable[str]) -> Json:
    """A factor that uses only some `columns` of a table."""
    if factor.tree is None or not set(factor.columns.values()).issubset(columns):
        raise InputError(
            f"The formula's {factor.text} cannot be saved, because a file holds no code. Add it to "
            "the table as a column, and fit with that."
        )
    tree = _write_tree(factor.tree)
    return {"text": factor.text, "key": factor.code, "tree": tree, "is_place": factor.is_place}


def read_factor(fields: Fields) -> TermFactor:
    tree = read_tree(fields.inner("tree"))
    factor = factor_of_tree(fields.string("text"), fields.string("key"), tree)
    return factor._replace(is_place=fields.flag("is_place"))


class Places:
    """The factors of an encoding or a formula, by which a file refers to them."""

    def __init__(self, factors: Sequence[TermFactor]) -> None:
        self.factors = list(factors)
        self.places = {factor.code: j for j, factor in enumerate(factors)}

    def of(self, factors: Iterable[TermFactor]) -> list[int]:
        return [self.places[factor.code] for factor in factors]

    def at(self, fields: Fields, key: str) -> tuple[TermFactor, ...]:
        places = fields.array(key, (len(fields.items(key)),), 0, len(self.factors) - 1)
        return tuple(self.factors[j] for j in places.astype(int).tolist())

    def write_terms(self, terms: Iterable[Term]) -> list[Json]:
        return [{"factors": self.of(term.factors), "scale": term.scale} for term in terms]

    def read_terms(self, fields: Fields, key: str) -> tuple[Term, ...]:
        return tuple(
            Term(self.at(each, "factors"), each.number("scale")) for each in fields.each(key)
        )


def _write_basis(basis: SplineBasis) -> Json:
    centre, unit, straight, curves, projection, size, is_full = basis
    fields = {"centre": centre, "unit": unit, "straight": straight, "projection": projection}
    shape: Json
    if isinstance(curves, Cubic):
        shape = {"kind": "cubic", "knots": curves.knots}
    elif isinstance(curves, Harmonics):
        shape = {"kind": "harmonics", "period": curves.period, "harmonics": curves.harmonics}
    else:
        shape = {"kind": "thin plate", "knots": curves.knots, "weights": curves.weights}
    return {**fields, **shape, "size": size, "is_full": is_full}


def _read_basis(fields: Fields, dimension: int) -> SplineBasis:
    straight = fields.integer("straight")
    projection = fields.array("projection", (1 + straight, None))
    width = scalars.count(projection.shape[1], "A smooth's size", at_most=MOST_KNOTS)
    curves: Cubic | Harmonics | ThinPlate
    match fields.choice("kind", ("cubic", "harmonics", "thin plate")):
        case "cubic":
            curves = Cubic.on(fields.array("knots", (width + 2,)))
        case "harmonics":
            curves = Harmonics(fields.number("period", 1e-300), fields.integer("harmonics"))
            scalars.count(2 * curves.harmonics, "A cycle's size", at_least=width, at_most=width)
        case _:
            knots = fields.array("knots", (width + 3, 2))
            curves = ThinPlate(knots, fields.array("weights", (width + 3, width)))
    centre = fields.array("centre", (dimension,))
    unit = fields.array("unit", (dimension,), 1e-300)
    size = fields.number("size", 1e-300)
    return SplineBasis(centre, unit, straight, curves, projection, size, fields.flag("is_full"))


def _write_smooth(curves: Sequence[Curve], places: Places) -> Json:
    text, variables, by, k, period, isotropic = curves[0].smooth
    return {
        "text": text,
        "variables": places.of(variables),
        "by": places.of([by] if by else []),
        "k": k,
        "period": period,
        "isotropic": isotropic,
        "basis": _write_basis(curves[0].basis),
        "curves": [{"name": curve.name, "places": curve.places} for curve in curves],
    }


def _read_curves(fields: Fields, places: Places) -> list[Curve]:
    variables = places.at(fields, "variables")
    by = next(iter(places.at(fields, "by")), None)
    period = fields.number("period", 1e-300) if fields.has("period") else None
    options = fields.integer("k"), period, fields.flag("isotropic")
    smooth = Smooth(fields.string("text"), variables, by, *options)
    basis = _read_basis(fields.inner("basis"), len(variables))
    return [
        Curve(each.string("name"), smooth, basis, each.array("places", (None, len(variables))))
        for each in fields.each("curves")
    ]


def write_columns(columns: dict[str, Column]) -> list[Json]:
    return [{"name": name, **write_column(column)} for name, column in columns.items()]


def read_columns(fields: Fields, key: str) -> dict[str, Column]:
    return {each.string("name"): read_saved_column(each) for each in fields.each(key)}


def write_encoding(
    encoding: Encoding, factors: Sequence[TermFactor], columns: Iterable[str]
) -> Json:
    """An encoding, with what was learnt of some `factors`: its own, or all of its formula's."""
    places = Places(factors)
    known = places.places
    by_smooth = ([c for c in encoding.curves if c.smooth.text == text] for text in encoding.bases)
    return {
        "formula": encoding.formula,
        "factors": [write_factor(factor, columns) for factor in factors],
        "terms": places.write_terms(encoding.terms),
        "pieces": [
            [[[known[code], reduced] for code, reduced in piece] for piece in of_term]
            for of_term in encoding.pieces
        ],
        "names": encoding.names,
        "kinds": write_columns(encoding.specimens),
        "memory": [
            {"factor": [known[code]], "place": place, "state": write_value(state)}
            for (code, place, _), state in encoding.memory.items()
            if code in known
        ],
        "levels": [
            {"factor": [known[code]], "levels": write_value(list(levels))}
            for code, levels in encoding.levels.items()
            if code in known
        ],
        "smooths": [_write_smooth(curves, places) for curves in by_smooth],
        "offsets": places.of(encoding.offsets),
    }


def read_encoding(fields: Fields) -> tuple[Encoding, Places]:
    """An encoding, and the factors that it was written with."""
    places = Places(list(map(read_factor, fields.each("factors"))))

    def code_in(each: Fields) -> str:
        return places.at(each, "factor")[0].code

    pieces = tuple(
        [tuple((places.factors[int(j)].code, bool(reduced)) for j, reduced in each) for each in own]
        for own in fields.items("pieces")
    )
    memory = {
        (code_in(each), each.integer("place"), 0): dict(read_value(each.raw("state")))
        for each in fields.each("memory")
    }
    encoding = Encoding(
        fields.string("formula"),
        places.read_terms(fields, "terms"),
        pieces,
        scalars.distinct_names(fields.items("names"), "names"),
        read_columns(fields, "kinds"),
        memory,
        {code_in(each): list(read_value(each.raw("levels"))) for each in fields.each("levels")},
        {},
        Variables({}, pd.RangeIndex(0), np.zeros(0, dtype=bool)),
        tuple(curve for each in fields.each("smooths") for curve in _read_curves(each, places)),
        places.at(fields, "offsets"),
    )
    return encoding, places


def write_index(labels: Labels) -> Json | None:
    """The labels of a table's rows. The usual ones, which count the rows, take no room."""
    if isinstance(labels, pd.RangeIndex) and labels.name is None:
        return {"start": labels.start, "step": labels.step}
    return None if labels is None else {"listed": write_labels(labels)}


def read_index(parent: Fields, key: str, n: int) -> Labels:
    if not parent.has(key):
        return None
    fields = parent.inner(key)
    if fields.added("listed"):
        return pd.Index(read_labels(fields, "listed", n))
    start, step = (fields.integer(each, at_least=-(2**53)) for each in ("start", "step"))
    return pd.RangeIndex(start, start + n * step, step)


def write_outline(design: Design) -> Json:
    """All of a design but for its encoding and its rows."""
    matrix = matrix_of(design)
    terms = [
        {"name": name, "columns": columns, "keys": sorted(keys)}
        for name, columns, keys in matrix.terms
    ]
    fields = {"formula": design.formula, "response": matrix.response, "terms": terms}
    return fields | {"offset": matrix.offset if matrix.is_compact else None}


def read_outline(fields: Fields, encoding: Encoding) -> Design:
    """A compact design."""
    terms = tuple(
        TermColumns(each.string("name"), each.strings("columns"), frozenset(each.strings("keys")))
        for each in fields.each("terms")
    )
    if not set(encoding.names).issuperset(name for term in terms for name in term.columns):
        raise InputError(f"{fields.where}'s terms do not go with its columns.")
    none = np.arange(0)
    columns = {name: column.rows(none) for name, column in encoding.specimens.items()}
    variables = encoding.fitted._replace(columns=columns)
    rows = np.zeros((0, len(encoding.names))), np.zeros(0)
    offset = fields.number("offset") if fields.has("offset") else 0.0
    matrix = Matrix(*rows, terms, encoding, offset, fields.string("response"), variables, True)
    return Design(fields.string("formula"), encoding.names, matrix)


def write_design(design: Design) -> Json:
    matrix = matrix_of(design)
    encoding = matrix.encoding
    rows = None
    if not matrix.is_compact:
        columns = write_columns(matrix.variables.columns)
        rows = {"y": matrix.y, "columns": columns, "labels": write_index(matrix.variables.index)}
    written = write_encoding(encoding, encoding.factors, encoding.specimens)
    return {**write_outline(design), "encoding": written, "rows": rows}


def read_design(fields: Fields) -> Design:
    with rebuilding(fields):
        encoding, _ = read_encoding(fields.inner("encoding"))
        design = read_outline(fields, encoding)
        if not fields.has("rows"):
            return design
        rows = fields.inner("rows")
        y = rows.array("y", (len(rows.items("y")),))
        index = read_index(rows, "labels", len(y))
        variables = Variables(read_columns(rows, "columns"), index, np.ones(len(y), dtype=bool))
        matrix = replaced(
            matrix_of(design),
            values=encoding.matrix(variables),
            y=y,
            encoding=encoding._replace(fitted=variables),
            offset=encoding.offset(variables),
            variables=variables,
            is_compact=False,
        )
        return replaced(design, _matrix=matrix)
