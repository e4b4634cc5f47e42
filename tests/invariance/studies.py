"""One small study, and the many ways of handing it over that must not change its answer."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import strategies as st

import blm_fn as blm

FITTED, NEW = 36, 3
GHOSTS = {
    "y": [1, 120],
    "x": [99, 0],
    "w": [0, 77],
    "a": [3, 0],
    "g": [5, 5],
    "h": [5, 0],
    "t": [8, 9],
}
"""Rows of weight 0, with values and levels that no other row has."""
ROLES = "yxwaght"
"""The response; two numbers; a factor; two crossed groups; and the time within g."""

NAMES = [
    *("y", "x", "g", "C", "I", "log", "np", "pi", "Q", "s", "class", "yield", "lambda", "1st", "0"),
    *("a b", "a-b", "a_b", "a:b", "x.y", "µg", "größe", "<b>$", "it's", "f(x)", "a|b", "a ~ b"),
]


@functools.cache
def study(seed):
    """Whole numbers, so that any type can hold them. The last rows are to be predicted."""
    rng, rows = np.random.default_rng(seed), np.arange(FITTED + NEW)
    x, w = rng.integers(0, 20, (2, len(rows)))
    g, h, a = rows % 6, rng.permutation(rows % 4), rng.permutation(rows % 3)
    drift = rng.normal(size=len(rows)).cumsum()
    y = 40 + x - w / 2 + 3 * a + rng.normal(0, 5, 6)[g] + drift + rng.normal(0, 3, len(rows))
    return dict(zip(ROLES, (y.round().astype(int), x, w, a, g, h, rows // 6), strict=True))


def _labels(kind, codes):
    days = np.datetime64("2021-03-25") + codes
    return {
        "text": lambda: [f"level {code}" for code in codes],
        "text, in another order": lambda: [f"level {9 - code}" for code in codes],
        "integers": lambda: 2**60 + codes,
        "category": lambda: pd.Categorical(codes, [7, *range(6)[::-1]]),
        "dates": lambda: days.astype("datetime64[s]"),
        "dated category": lambda: pd.Categorical(pd.to_datetime(days)),
    }[kind]()


LABELS = ["text", "text, in another order", "integers", "category", "dates", "dated category"]
DTYPES = ["float64", "float32", "int8", "uint8", "int64", "Int16", "Float64", "object"]
LIBRARIES = {
    "pandas": lambda frame: frame,
    "arrow in pandas": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "lists": lambda frame: {name: column.tolist() for name, column in frame.items()},
    "arrays": lambda frame: {name: np.asarray(column) for name, column in frame.items()},
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "polars": lambda frame: pl.DataFrame({name: c.tolist() for name, c in frame.items()}),
}


class View(NamedTuple):
    """A study as one user might hold it. The defaults are the plain view."""

    seed: int
    names: tuple = tuple(ROLES)
    column_order: tuple = tuple(range(len(ROLES)))
    row_order: tuple = tuple(range(FITTED))
    prior_order: tuple = (0, 1, 2)
    units: tuple = (1, 1, 1)  # of y, x and w
    origins: tuple = (0, 0, 0)
    dtype: str = "float64"
    labels: tuple = ("text", "text")  # at fitting, and at prediction
    libraries: tuple = ("pandas", "pandas")
    saved: bool = False
    ghosts: bool = False  # whether the table ends with the `GHOSTS`
    asked: tuple = tuple(range(NEW))  # which of the new rows are predicted
    cuts: tuple = ()  # where a fold splits the rows

    def name(self, role):
        return self.names[ROLES.index(role)]

    def text(self, formula):
        """A formula with a {role} in place of each column."""
        return formula.format(**{role: f"`{self.name(role)}`" for role in ROLES})

    def _table(self, rows, labels, library, ghosts=False):
        columns = {role: values[rows] for role, values in study(self.seed).items()}
        if ghosts:
            columns = {role: np.r_[values, GHOSTS[role]] for role, values in columns.items()}
        for role, unit, origin in zip("yxw", self.units, self.origins, strict=True):
            column = pd.Series(unit * (columns[role] + origin))
            columns[role] = column.astype(self.dtype if (unit, origin) == (1, 0) else float)
        columns |= {role: _labels(labels, columns[role]) for role in "agh"}
        ordered = {self.names[j]: columns[ROLES[j]] for j in self.column_order}
        if self.ghosts:
            ordered["weight"] = np.r_[np.ones(len(rows)), np.zeros(2 * ghosts)]
        return LIBRARIES[library](pd.DataFrame(ordered))

    @property
    def weights(self):
        return np.r_[np.ones(FITTED), np.zeros(2)]

    @property
    def table(self):
        return self._table(list(self.row_order), self.labels[0], self.libraries[0], self.ghosts)

    @property
    def batches(self):
        pieces = np.split(np.array(self.row_order), self.cuts)
        return [
            self._table(rows, self.labels[0], self.libraries[0], self.ghosts) for rows in pieces
        ]

    @property
    def new(self):
        return self._table(FITTED + np.array(self.asked), self.labels[1], self.libraries[1])

    def column(self, role):
        return self.table[self.name(role)]

    def columns(self, table, roles, *, ones=None):
        """Some columns of a table in its own order, and a column of ones with this name."""
        chosen = {self.name(role) for role in roles}
        columns = {self.names[j]: table[self.names[j]] for j in self.column_order}
        picked = {name: column for name, column in columns.items() if name in chosen}
        return picked if ones is None else picked | {ones: np.ones(len(table[self.name("y")]))}

    def prior(self, constant="Intercept"):
        """The same proper belief about a constant, x and w, in this view's units and order."""
        (y_unit, *units), (y_origin, *origins) = self.units, self.origins
        to_plain = np.diag([1.0, *units])
        to_plain[0, 1:] = np.multiply(units, origins)
        mean = y_unit * np.linalg.solve(to_plain, [40 + y_origin, 0.5, 0])
        precision = to_plain.T @ np.diag([0.1, 50, 200]) @ to_plain
        order = list(self.prior_order)
        names = np.array([constant, self.name("x"), self.name("w")])[order].tolist()
        return blm.NormalGammaPrior(
            mean[order], precision[np.ix_(order, order)], 2, 30 * y_unit**2, names=names
        )

    def kept(self, record):
        return blm.loads(blm.dumps(record)) if self.saved else record

    def in_units(self, plain_y):
        return self.units[0] * (plain_y + self.origins[0])


def _same_kind(kind):
    """Dates may be categories on one side only."""
    return st.sampled_from(["dates", "dated category"]) if "date" in kind else st.just(kind)


CHANGES = {
    "names": st.permutations(NAMES).map(lambda names: tuple(names[: len(ROLES)])),
    "column_order": st.permutations(range(len(ROLES))),
    "row_order": st.permutations(range(FITTED)),
    "prior_order": st.permutations(range(3)),
    "units": st.tuples(*[st.sampled_from([1e-6, 1, 2.54, 1e6])] * 3),
    "origins": st.tuples(*[st.sampled_from([0, -273, 2000])] * 3),
    "dtype": st.sampled_from(DTYPES),
    "labels": st.sampled_from(LABELS).flatmap(lambda k: st.tuples(st.just(k), _same_kind(k))),
    "libraries": st.tuples(*[st.sampled_from(list(LIBRARIES))] * 2),
    "saved": st.booleans(),
    "ghosts": st.booleans(),
    "asked": st.lists(st.integers(0, NEW - 1), min_size=1, unique=True).map(tuple),
    "cuts": st.sets(st.integers(FITTED // 3, FITTED - 1), max_size=3).map(sorted).map(tuple),
}


def views(*, but=()):
    """Views with every change at once, save those that mean something to the model."""
    changes = {name: strategy for name, strategy in CHANGES.items() if name not in but}
    fields = st.fixed_dictionaries({"seed": st.integers(0, 1), **changes})
    return fields.map(lambda drawn: View(**drawn))
