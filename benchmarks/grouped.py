"""`formula.fit` with its printed report, against lme4's through Rscript, and against Bambi."""

import importlib.util
import json
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import blm_fn as blm
from benchmarks.harness import agree, figure, memory, peak_megabytes, ratio, skipped, timed
from blm_fn import formula, mixed
from blm_fn.mixed import Effect

KB07 = Path(os.environ.get("BLM_FN_REFERENCE_DIR", "reference"), "mixed_kb07", "data.csv")
LMER = """
suppressMessages(library(lme4)); d <- read.csv("{path}")
quick <- lmerControl(calc.derivs = FALSE)
work <- function() capture.output(print(summary(fit <<- lmer({formula}, d, control = quick))))
seconds <- min(replicate({rounds}, system.time(work())[["elapsed"]]))
cat(jsonlite::toJSON(list(
  seconds = seconds, coefficients = fixef(fit), errors = sqrt(diag(as.matrix(vcov(fit)))),
  reml = -REMLcrit(fit) / 2
), digits = NA, auto_unbox = TRUE))
"""


def rscript(code):
    return subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True, check=True
    ).stdout


def of_lme4(name):
    with tempfile.TemporaryDirectory() as folder:
        rscript(f'write.csv(lme4::{name}, "{folder}/table.csv")')
        return pd.read_csv(Path(folder, "table.csv"))


def against_lme4(work, text, table, targets, *, rounds=1, megabytes=None):
    """A row for each method in `targets`. The coefficients must agree to a tenth of their error."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"))
        peer = json.loads(rscript(LMER.format(path=path, formula=text, rounds=rounds)))
    for method, target in targets.items():

        def ours(method=method):
            fit = formula.fit(text, table, method=method)
            repr(fit)
            return fit.posterior.trend

        seconds, trend = min((timed(ours) for _ in range(max(rounds, 2))), key=lambda run: run[0])
        agree(1 + np.abs((trend.mean - peer["coefficients"]) / peer["errors"]).max(), 1.0, 0.1)
        yield ratio(f"{work}, {method}d", seconds, "lme4", peer["seconds"], target)
        if method == "tune":
            # Our flat prior has the density 1, and lme4 plugs in σ where we integrate it out.
            df = trend.n - len(trend.mean)
            constant = special.gammaln(df / 2) - df / 2 * (np.log(df / 2) - 1)
            lag = peer["reml"] + constant - blm.evidence(trend, allow_improper=True)
            yield figure("lme4's log evidence less ours", lag, most=1e-6)
        if megabytes:
            yield memory("its memory", peak_megabytes(ours), megabytes)


def thousand_rows():
    """50 and 20 crossed levels with slopes, for y; 10, 50 and 200 nested ones, for z."""
    rng, rows = np.random.default_rng(0), np.arange(1000)
    x, noise, other_noise = rng.normal(size=(3, 1000))
    g, h = rng.integers(0, [50, 20], (1000, 2)).T

    def effects(codes, sd):
        return rng.normal(0, sd, codes.max() + 1)[codes]

    y = 1 + x + effects(g, 1) + effects(g, 0.5) * x + effects(h, 0.7) + effects(h, 0.3) * x + noise
    z = (
        x
        + effects(rows // 100, 1)
        + effects(rows // 20, 0.7)
        + effects(rows // 5, 0.5)
        + other_noise
    )
    nested = {"a": rows // 100, "b": rows // 20 % 5, "c": rows // 5 % 4}
    return pd.DataFrame({"y": y, "z": z, "x": x, "g": g, "h": h, **nested})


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
    small = {
        "y ~ x + (x | g) + (1 | h)": {"integrate": 5},
        "y ~ x + (x | g) + (x | h)": {"integrate": 5, "tune": 0.5},
        "z ~ x + (1 | a/b/c)": {"integrate": 5},
    }
    for text, targets in small.items():
        work = "1000 rows, `{}`".format(text.partition(" + ")[2].replace("|", r"\|"))
        yield from against_lme4(work, text, thousand_rows(), targets, rounds=7)
    if KB07.exists():
        terms = "speaker + precedent + load"
        text = f"seconds ~ {terms} + ({terms} | subj) + ({terms} | item)"
        yield from against_lme4("kb07", text, pd.read_csv(KB07), {"integrate": 1, "tune": 0.05})
    else:
        yield skipped("kb07", "its data are not in BLM_FN_REFERENCE_DIR")
    text, targets = "y ~ service + (1 | s) + (1 | d) + (1 | dept)", {"integrate": 1, "tune": 0.36}
    yield from against_lme4("InstEval", text, of_lme4("InstEval"), targets, megabytes=2000)
    work, targets = "10⁶ rows in 10⁵ groups", {"integrate": 1, "tune": 0.08}
    yield from against_lme4(work, "y ~ x + (x | g)", many_groups(), targets, megabytes=2000)
