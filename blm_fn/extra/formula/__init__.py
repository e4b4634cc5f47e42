"""From a formula and a table to a named design, through formulaic.

A formula is Python code and is run as such: never take one from someone you do not trust. For
the same reason a `Design` cannot be saved.
"""

from blm_fn._optional import needs

with needs("formula"):
    from blm_fn.extra.formula.design import Design, build, encode

__all__ = ["Design", "build", "encode"]
