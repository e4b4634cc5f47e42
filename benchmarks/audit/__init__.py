"""An audit of the search and the integral, on awkward problems of every structure and mix.

`problems` makes them, `dense` and `parts` answer them with no code of the library's, and `checks`
compares the two.
"""

import multiprocessing
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.audit import checks
from benchmarks.harness import figure

TUNED, INTEGRATED, DRAWS, INDEPENDENT = 2000, 300, 400, 400


def _run(trial, count):
    with multiprocessing.Pool() as pool:
        return pool.map(trial, range(count), 5)


def _verdicts(work, trials, most_doubted=None):
    wrong = sum(each.is_silently_wrong for each in trials)
    yield figure(f"{len(trials)} {work}: those that are off, with no warning", wrong, most=0)
    yield figure("those that are off, with one", sum(t.miss > t.allowed for t in trials) - wrong)
    yield figure("the share in doubt", np.mean([t.is_doubted for t in trials]), most=most_doubted)


def rows():
    trials = _run(checks.tuned, TUNED)
    yield from _verdicts("tuned fits", trials, 0.02)
    yield figure("the share that warn of a bound", np.mean([t.is_at_a_bound for t in trials]))
    yield from _verdicts("integrated fits", _run(checks.integrated, INTEGRATED))
    for structure in checks.STRUCTURES:
        ranks = np.array(_run(partial(checks.ranks, structure), DRAWS))
        yield figure(f"{structure}: coverage", np.mean(np.abs(ranks - 0.5) < 0.475), 0.93, 0.98)
        least = min(stats.kstest(column, "uniform").pvalue for column in ranks.T)
        yield figure("the p of a test that the ranks are uniform", least, 0.002, 1)
    claims = _run(checks.claims_a_correlation, INDEPENDENT)
    yield figure("Independent errors in which a correlation is claimed", np.mean(claims), most=0.07)
