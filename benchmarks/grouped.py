"""Mixed models against lme4, through Rscript, and against Bambi. Each peer is timed once."""

import importlib.util
import json
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import blm_fn as blm
from benchmarks.harness import agree, figure, memory, peak_megabytes, ratio, skipped, timed
from blm_fn import mixed
from blm_fn.mixed import Effect

LMER = """
suppressMessages(library(lme4)); d <- read.csv("{path}")
quick <- lmerControl(calc.derivs = FALSE)
seconds <- system.time(fit <- lmer({formula}, d, control = quick))[["elapsed"]]
digits <- function(v) paste(sprintf("%.17g", v / sigma(fit)^2), collapse = ",")
blocks <- sapply(VarCorr(fit), digits)
fields <- paste0('"', names(blocks), '": [', blocks, "]", collapse = ",")
cat(sprintf('{{"seconds": %g, %s}}', seconds, fields))
"""


def rscript(code):
    return subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True, check=True
    ).stdout


def of_lme4(name):
    with tempfile.TemporaryDirectory() as folder:
        rscript(f'write.csv(lme4::{name}, "{folder}/table.csv")')
        return pd.read_csv(Path(folder, "table.csv"))


def against_lme4(work, table, formula, effects, column, target):
    X = np.column_stack([np.ones(len(table)), table[column]])

    def fitted(prior):
        return mixed.update(prior, table, table.y, X)

    def ours():
        return fitted(mixed.tune(mixed.Prior(effects), table, table.y, X))

    seconds, fit = min((timed(ours) for _ in range(2)), key=lambda run: run[0])
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"))
        peer = json.loads(rscript(LMER.format(path=path, formula=formula)))
    shaped = [np.reshape(peer[each.group], each.covariance.shape) for each in effects]
    theirs = fitted(
        mixed.Prior(
            Effect(e.group, e.slopes, covariance=G) for e, G in zip(effects, shaped, strict=True)
        )
    )
    agree(fit.trend.mean, theirs.trend.mean, 1e-3)
    yield ratio(f"`tune` and `update`, {work}", seconds, "lme4", peer["seconds"], target)
    lag = np.subtract(*(blm.evidence(own.trend, allow_improper=True) for own in (theirs, fit)))
    yield figure("lme4's log evidence less ours", lag, most=1e-6)
    yield memory("its memory", peak_megabytes(ours), 1000)


def many_groups(n=10**6, groups=10**5):
    rng = np.random.default_rng(0)
    g, x, own = rng.integers(0, groups, n), rng.normal(size=n), rng.normal(size=(groups, 2))
    y = 1 + x + own[g, 0] + (0.2 * own[g, 0] + 0.4 * own[g, 1]) * x + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "g": g})


def sleep():
    work, table = "`integrate` and `describe`, the sleep study", of_lme4("sleepstudy")
    if importlib.util.find_spec("bambi") is None:
        return skipped(work, "needs Bambi")
    import bambi

    prior, X = mixed.Prior([Effect("Subject", "Days")]), np.c_[np.ones(180), table.Days]

    def ours():
        return blm.describe(mixed.integrate(prior, table, table.Reaction, X)).values[:2, 0]

    def peer():
        model = bambi.Model("Reaction ~ Days + (Days | Subject)", table)
        draws = model.fit(chains=2, random_seed=0, progressbar=False).posterior
        return [float(draws[name].mean()) for name in ("Intercept", "Days")]

    with warnings.catch_warnings(action="ignore"):
        peer()  # so that it is compiled
        theirs, expected = timed(peer)
    seconds, means = min((timed(ours) for _ in range(5)), key=lambda run: run[0])
    agree(means, expected, 0.01)
    return ratio(work, seconds, "Bambi, 2 chains", theirs, 0.05)


def rows():
    if shutil.which("Rscript") is None:
        yield skipped("mixed models", "needs R with lme4")
        return
    yield sleep()
    work, effects = "10⁶ rows in 10⁵ groups", [Effect("g", "x")]
    yield from against_lme4(work, many_groups(), "y ~ x + (x | g)", effects, "x", 0.1)
    formula, effects = (
        "y ~ service + (1|s) + (1|d) + (1|dept)",
        list(map(Effect, ["s", "d", "dept"])),
    )
    yield from against_lme4("InstEval", of_lme4("InstEval"), formula, effects, "service", 0.5)
