"""A regression on a factor of many levels, through `formula.fit` with its printed report."""

import numpy as np
import pandas as pd

from benchmarks.harness import agree, race, ratio
from blm_fn import formula


def many_levels(n, levels, rounds):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(0, levels, n)})
    table["y"] = table.x + rng.normal(size=levels)[table.g] + rng.normal(size=n)
    X = np.ascontiguousarray(formula.build("y ~ x + C(g)", table).X)

    def ours():
        fit = formula.fit("y ~ x + C(g)", table)
        repr(fit)
        return fit.posterior

    (seconds, posterior), (theirs, gram) = race(ours, lambda: X.T @ X, rounds)
    agree(posterior.precision, gram)
    agree(posterior.mean, np.linalg.solve(gram, table.y @ X))
    return ratio(f"`y ~ x + C(g)`, {levels} levels in {n:,} rows", seconds, "`X.T @ X`", theirs, 8)


def rows():
    yield many_levels(20_000, 500, 5)
    yield many_levels(100_000, 2000, 1)
