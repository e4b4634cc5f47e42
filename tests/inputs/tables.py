"""A strategy for tables, and every way of holding one."""

import datetime
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import strategies as st

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMBERS = [*INTEGERS, "float32", "float64", "decimal", "bool"]
LEVELS = {"text": ["b", "a", "c d"], "integer category": [8, 4, 6], "ordered": ["low", "mid", "hi"]}
ZONE = "Europe/Paris"
NAMES = ["x", "a b", "a-b", "a_b", "Solar.R", "größe", "1st", "class", "<b>$", "it's"]


class Column(NamedTuple):
    kind: str
    entries: list  # None is a gap


class Table(NamedTuple):
    """`columns` is {name: column}; their roles are y, u, v (numbers), g (labels) and t (dates)."""

    columns: dict
    index: pd.Index

    def name(self, role):
        return list(self.columns)["yuvgt".index(role)]

    def column(self, role):
        return self.columns[self.name(role)]

    def floats(self, roles):
        rows = [[np.nan if e is None else float(e) for e in self.column(r).entries] for r in roles]
        return np.array(rows).T

    def complete(self, roles):
        return np.array([[e is not None for e in self.column(r).entries] for r in roles]).all(0)

    def only(self, roles):
        return self._replace(columns={self.name(role): self.column(role) for role in roles})

    def rows(self, kept):
        columns = {
            name: Column(kind, [e for e, keep in zip(entries, kept, strict=True) if keep])
            for name, (kind, entries) in self.columns.items()
        }
        return Table(columns, self.index[kept])


def _entries(kind, n, rng):
    if kind in INTEGERS:  # large enough that a product of two overflows the width
        info = np.iinfo(kind)
        return rng.integers(max(info.min, -(2**40)), min(info.max, 2**40), n).tolist()
    if kind == "bool":
        return rng.permutation(np.arange(n) % 2 == 0).tolist()
    if kind == "decimal":
        return [Decimal(int(k)).scaleb(-2) for k in rng.integers(-9999, 9999, n)]
    if kind == "date":  # across a change of the clocks
        start = datetime.datetime(2021, 3, 26, tzinfo=datetime.UTC)
        hours = rng.permutation(n).tolist()
        return [(start + datetime.timedelta(hours=7 * h)).astimezone(ZoneInfo(ZONE)) for h in hours]
    if kind in LEVELS:
        return [LEVELS[kind][k] for k in rng.permutation(np.arange(n) % rng.integers(2, 4))]
    return rng.normal(size=n).astype(kind).tolist()


@st.composite
def tables(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(18, 24))
    kinds = [draw(st.sampled_from(NUMBERS)) for _ in "yuv"]
    kinds += [draw(st.sampled_from(list(LEVELS))), "date"]
    columns = {}
    for name, kind in zip(draw(st.permutations(NAMES)), kinds, strict=False):
        gaps = draw(st.sets(st.integers(0, n - 1), max_size=2)) if draw(st.booleans()) else ()
        entries = [None if i in gaps else entry for i, entry in enumerate(_entries(kind, n, rng))]
        columns[name] = Column(kind, entries)
    indexes = [
        pd.RangeIndex(n),
        pd.Index(rng.permutation(n)),
        pd.Index(np.arange(n) % 5),
        pd.Index([f"row {i}" for i in range(n)]),
        pd.MultiIndex.from_arrays([np.arange(n) // 4, np.arange(n) % 4]),
    ]
    return Table(columns, draw(st.sampled_from(indexes)))


def _arrow(kind, entries):
    if kind in ("integer category", "ordered"):
        codes = pa.array([None if e is None else LEVELS[kind].index(e) for e in entries], pa.int8())
        return pa.DictionaryArray.from_arrays(codes, LEVELS[kind], ordered=kind == "ordered")
    special = {
        "decimal": pa.decimal128(9, 2),
        "date": pa.timestamp("us", ZONE),
        "text": pa.string(),
    }
    return pa.array(entries, special.get(kind) or pa.type_for_alias(kind))


def _numpy_backed(kind, entries):
    if kind in ("integer category", "ordered"):
        return pd.Categorical(entries, LEVELS[kind], ordered=kind == "ordered")
    if kind == "date":
        return pd.to_datetime(entries, utc=True).tz_convert(ZONE).array
    if kind in ("text", "decimal") or (kind == "bool" and None in entries):
        return np.array(entries, dtype=object)
    return np.array(entries, dtype=float if None in entries and kind in INTEGERS else kind)


def _nullable(kind, entries):
    if kind in ("integer category", "ordered", "date", "decimal"):
        return _numpy_backed(kind, entries)
    special = {"bool": "boolean", "text": "string"}
    return pd.array(entries, special.get(kind) or kind.capitalize().replace("Ui", "UI"))


def _polars(kind, entries):
    if kind in ("integer category", "ordered"):  # polars' levels are always strings
        labels = [None if e is None else str(e) for e in entries]
        return pl.Series(labels, dtype=pl.Enum(map(str, LEVELS[kind])))
    return pl.Series(_arrow(kind, entries))


def _plain(kind, entries):
    if kind in ("integer category", "ordered"):  # a list cannot declare levels
        return _numpy_backed(kind, entries)
    return [np.nan if e is None and i % 2 else e for i, e in enumerate(entries)]


def _chunked(kind, entries):
    return pa.chunked_array([_arrow(kind, entries[:5]), _arrow(kind, entries[5:])])


def holders(table):
    """{name of a way to hold the table: the table held that way}."""

    def each(render):
        return {name: render(*column) for name, column in table.columns.items()}

    return {
        "pandas": pd.DataFrame(each(_numpy_backed), table.index),
        "pandas, nullable": pd.DataFrame(each(_nullable), table.index),
        "pandas, Arrow": pd.DataFrame(
            each(lambda *column: pd.arrays.ArrowExtensionArray(_arrow(*column))), table.index
        ),
        "polars": pl.DataFrame(each(_polars)),
        "pyarrow": pa.table(each(_chunked)),
        "dict": each(_plain),
    }
