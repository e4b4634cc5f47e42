"""From a formula and a table to a named design, through formulaic.

A formula is Python code and is run as such: never take one from someone you do not trust. For
the same reason a `Design` cannot be saved.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import attrs
import numpy as np

from blm_fn._optional import needs
from blm_fn._record import Array, Record, record
from blm_fn.conjugate.rows import Data
from blm_fn.errors import BlmError, InputError
from blm_fn.inputs import scalars, tables

with needs("formula"):
    import formulaic
    import pandas as pd
    from formulaic.errors import DataMismatchWarning

__all__ = ["Design", "build", "encode"]


@record
class Design(Record):
    """What `build` returns: `X` and `y`, the columns' `names`, and how to encode new rows."""

    formula: str
    names: tuple[str, ...]
    y: Array
    _matrix: Array
    _terms: tuple[tuple[str, tuple[str, ...]], ...]
    _numeric: frozenset[str] = attrs.field(eq=False)
    _index: Any = attrs.field(eq=False)
    _spec: Any = attrs.field(eq=False)
    _context: Mapping[str, Any] = attrs.field(eq=False)

    @property
    def X(self) -> Any:
        """The design, as a pandas table with the index of the rows kept."""
        return pd.DataFrame(self._matrix, self._index, list(self.names), copy=True)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The columns of each term but the intercept, for `groups=` in a selection."""
        return dict(self._terms)

    @property
    def candidates(self) -> Any:
        """`X` without the intercept, for a selection under a g-prior."""
        return self.X[[name for _, names in self._terms for name in names]]

    def _shown(self) -> dict[str, object]:
        return {"formula": self.formula, "n": len(self.y), "names": self.names}


def _frame(table: Data) -> Any:
    if (columns := tables.columns_of(table)) is None:
        raise scalars.wrong_type(table, "table", "a pandas, polars or pyarrow table, or a dict")
    labels, column = columns
    scalars.distinct_names(map(str, labels), "table")
    if isinstance(table, pd.DataFrame):
        return table
    return pd.DataFrame({label: np.atleast_1d(column(j)) for j, label in enumerate(labels)})


@contextmanager
def _reported(formula: str) -> Iterator[None]:
    """Run formulaic, which would only warn as it encodes an unseen category as the baseline."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        found = str(warning).partition("{")[2].rpartition("}")[0]
        found = re.sub(r"np\.\w+\((.*?)\)", r"\1", found)
        raise InputError(
            f"table has the categories {found}, which are not among the design's levels. Leave "
            "those rows out, or build the design from a table that has them."
        ) from None
    except BlmError:
        raise
    except Exception as error:  # a formula's own code can raise anything
        raise InputError(f"The formula {formula!r} cannot be applied to table: {error}") from error


def _used(frame: Any, specs: list[Any]) -> list[str]:
    # A variable is a column, such as Solar.R, or else an attribute of one, such as x.abs.
    variables = (str(variable) for spec in specs for variable in spec.variables)
    names = {v if v in frame.columns else v.partition(".")[0] for v in variables}
    return [label for label in frame.columns if label in names]


def _complete(frame: Any, used: list[str], missing: str) -> Any:
    """The rows with no gap in the columns used. It comes first, or a gap would spoil center(x)."""
    gaps = frame[used].isna().to_numpy(dtype=bool)
    if gaps.any() and missing == "raise":
        row, column = np.argwhere(gaps)[0]
        raise InputError(
            f"table at row {row}, column {used[column]!r} is missing. Fill it in or leave the row "
            'out; build can do that with missing="drop".'
        )
    return frame[~gaps.any(axis=1)]


def _numeric(frame: Any) -> frozenset[str]:
    """Given text in place of these, formulaic would encode it as a category without a word."""
    return frozenset(label for label, kind in frame.dtypes.items() if kind.kind in "fiub")


def _values(matrix: Any) -> Array:
    return tables.design(pd.DataFrame(matrix), None, None, "The formula's result")[0].copy()


def build(
    formula: str,
    table: Data,
    *,
    missing: Literal["raise", "drop"] = "raise",
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Encode a table by a formula such as "mpg ~ C(cyl) * wt + hp", with an intercept by default.

    A gap in a column that the formula uses is an error, unless `missing="drop"`. `context` gives
    the formula your own functions and constants.

    >>> build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]}).names
    ('Intercept', 'g[T.b]')
    """
    scalars.instance(formula, str, "formula", 'a string such as "y ~ x"')
    tables.drops_missing(missing)
    extras = {} if context is None else context
    with _reported(formula):
        frame, extras = _frame(table), dict(extras)
        options = {"context": extras, "output": "pandas"}
        trial = formulaic.model_matrix(formula, frame, na_action="drop", **options)
        if not (hasattr(trial, "lhs") and hasattr(trial.rhs, "columns")):
            raise InputError(f'formula must have the form "response ~ terms"; got {formula!r}.')
        frame = _complete(frame, _used(frame, [side.model_spec for side in trial]), missing)
        y, X = formulaic.model_matrix(formula, frame, na_action="raise", **options)
    if y.shape[1] != 1 or y.model_spec.factor_contrasts:
        raise InputError(f"The response must be one numeric column; got {list(y.columns)}.")
    names = tuple(X.columns)
    terms = tuple(
        (str(term), tuple(names[j] for j in columns))
        for term, columns in X.model_spec.term_indices.items()
        if columns and str(term) != "1"
    )
    encoding = _numeric(frame), X.index, X.model_spec, extras
    return Design(formula, names, _values(y)[:, 0], _values(X), terms, *encoding)


def encode(design: Design, table: Data) -> Any:
    """New rows in the design's encoding, as a pandas table. An unseen category is an error.

    >>> design = build("y ~ g", {"y": [1, 2, 3], "g": ["a", "b", "a"]})
    >>> encode(design, {"g": ["b"]}).to_numpy().tolist()
    [[1.0, 1.0]]
    """
    spec = scalars.instance(design, Design, "design", "the result of formula.build")._spec
    with _reported(design.formula):
        frame = _frame(table)
        frame = _complete(frame, used := _used(frame, [spec]), "raise")
        for label in design._numeric.intersection(used).difference(_numeric(frame)):
            raise InputError(f"table's column {label!r} must hold numbers, as it did in build.")
        X = spec.get_model_matrix(frame, context=design._context)
    if tuple(X.columns) != design.names:
        raise InputError(f"table gives the columns {list(X.columns)}, not the design's.")
    return pd.DataFrame(_values(X), X.index, list(design.names))
