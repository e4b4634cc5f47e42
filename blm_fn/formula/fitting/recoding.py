"""Whether a formula's columns mean what they did in the fit whose posterior is now its prior.

A posterior knows its columns by name. But scale(x) is another column in every table, and g[T.b] is
the difference from whichever level comes first.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from blm_fn._record import replaced
from blm_fn.conjugate import Belief, state_of, weighted_of
from blm_fn.engine import with_notes
from blm_fn.errors import warn
from blm_fn.formula.language.design import Encoding
from blm_fn.formula.language.evaluation import is_swayed, may_pool
from blm_fn.formula.language.factors import TermFactor
from blm_fn.formula.language.frames import Frame
from blm_fn.inputs import scalars

_Belief = TypeVar("_Belief", bound=Belief)


def _levels(encoding: Encoding) -> dict[str, tuple[str, ...]]:
    categorical = (factor for factor in encoding.factors if factor.code in encoding.levels)
    return {each.text: tuple(map(str, encoding.levels[each.code])) for each in categorical}


def with_coding(prior: _Belief, encoding: Encoding) -> _Belief:
    """The prior, with a note of the factors' levels that its posterior will carry on."""
    if not (encoding.levels and isinstance(prior, Belief)):
        return prior
    state = state_of(prior)
    if state.ledger.notes.hints.levels:
        return prior
    noted = with_notes(state, state.ledger.notes.hinting(levels=_levels(encoding)))
    return replaced(prior, _state=noted)


def _follows_the_table(factor: TermFactor, frame: Frame) -> bool:
    """Whether a factor's values would change in a table of only the first or the last row."""
    has_learnt = any(state for (code, *_), state in frame.memory.items() if code == factor.code)
    if not (has_learnt or may_pool(factor, frame.context)):
        return False
    rows = frame.variables
    ends = (np.arange(frame.n) == end for end in (0, frame.n - 1))
    return any(is_swayed(factor, rows.some(end), rows, end, frame.context, {}) for end in ends)


def warn_if_recoded(prior: Belief, frame: Frame, encoding: Encoding) -> None:
    """Warn if a prior has absorbed rows whose columns had these names and another meaning."""
    state = weighted_of(prior).members.specimen()
    if state.n == 0:
        return
    factors = [frame.notation.response, *encoding.factors]
    if learnt := [each.text for each in factors if _follows_the_table(each, frame)]:
        warn(
            f"prior is a posterior of other rows, but {scalars.listing(learnt)} is worked out "
            "afresh from this table, so its columns mean something else now. Write the constants "
            "out, as in I((x - 3.2) / 0.9); or keep the first fit's columns, by passing "
            "formula.encode(fit.design, table) to blm.update."
        )
    before = state.ledger.notes.hints.levels
    for name, levels in _levels(encoding).items():
        if before.get(name, levels) != levels:
            warn(
                f"prior was fitted with the levels {scalars.listing(before[name])} of {name}, but "
                f"this table has {scalars.listing(levels)}, so its columns mean something else "
                "now. List all the levels in both fits, as in C(g, levels=[...]), and start from a "
                "proper prior if the first table lacks some."
            )
