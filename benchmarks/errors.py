"""Correlated and unequal errors: `formula.fit` with its report, against nlme's REML fit."""

import json
import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import blm_fn as blm
from benchmarks.grouped import rscript
from benchmarks.harness import agree, figure, memory, peak_megabytes, ratio, skipped, timed
from blm_fn import formula, mixed
from blm_fn.noise import AR1, Spread, Unstructured

REFERENCE = Path(os.environ.get("BLM_FN_REFERENCE_DIR", "reference"))
NLME = """
library(nlme); d <- na.omit(read.csv("{path}", stringsAsFactors = TRUE))
lean <- list(apVar = FALSE, maxIter = 200, msMaxIter = 200)
seconds <- min(replicate({rounds}, system.time(fit <<- {call})[["elapsed"]]))
cat(jsonlite::toJSON(list(seconds = seconds, table = coef(summary(fit))[, 1:2]), digits = NA))
"""
TRIAL = """gls({}, d, corSymm(form = ~ VISITN | USUBJID), varIdent(form = ~ 1 | AVISIT),
  control = lean)"""
SMALL = {"tune": 1, "integrate": 5}
CASES = {
    "orthodont": (
        Spread("Sex"),
        "lme(distance ~ age * Sex, d, ~ age | Subject, NULL, varIdent(form = ~ 1 | Sex),"
        " control = lean)",
        SMALL,
    ),
    "bodyweight": (
        Spread("Time", power=True) * AR1(groups="Rat", times="Time"),
        "lme(weight ~ Time * factor(Diet), d, ~ Time | Rat, corCAR1(form = ~ Time | Rat),"
        " varPower(form = ~ Time), control = lean)",
        SMALL,
    ),
    "fev": (
        Unstructured("AVISIT", "USUBJID"),
        TRIAL.format("FEV1 ~ RACE + SEX + ARMCD * AVISIT"),
        SMALL,
    ),
    "bcva": (
        Unstructured("AVISIT", "USUBJID"),
        TRIAL.format("BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT"),
        {"tune": 0.01, "integrate": 0.1},
    ),
}


def reported(text, table, **options):
    fit = formula.fit(text, table, missing="drop", **options)
    repr(fit)
    return fit


def against_nlme(name):
    noise, call, targets = CASES[name]
    folder, rounds = REFERENCE / f"errors_{name}", 5 if targets is SMALL else 1
    text = json.loads((folder / "expected.json").read_text())["formula"]
    table = pd.read_csv(folder / "data.csv")
    peer = json.loads(rscript(NLME.format(path=folder / "data.csv", call=call, rounds=rounds)))
    coefficients, errors = np.transpose(peer["table"])
    for method, target in targets.items():

        def ours(method=method):
            return reported(text, table, noise=noise, method=method)

        seconds, fit = min((timed(ours) for _ in range(rounds)), key=lambda run: run[0])
        agree(1 + np.abs((blm.marginal(fit).ppf(0.5) - coefficients) / errors).max(), 1.0, 0.1)
        yield ratio(f"{name}, {method}d", seconds, "nlme", peer["seconds"][0], target)


def panel(n):
    """Subjects with an intercept each, at ten times, with AR(1) errors."""
    rng = np.random.default_rng(0)
    errors = signal.lfilter([1], [1, -0.6], rng.normal(size=(n // 10, 40)))[:, -10:]
    subject, time = np.divmod(np.arange(n), 10)
    x = rng.normal(size=n)
    y = x + rng.normal(size=n // 10)[subject] + errors.ravel()
    return pd.DataFrame({"y": y, "x": x, "subject": subject, "time": time})


def long_panels():
    noise = AR1(groups="subject", times="time")
    for n in (10**5, 10**6):
        table = panel(n)

        def ours(table=table):
            return reported("y ~ x + (1 | subject)", table, noise=noise)

        seconds, fit = timed(ours)
        agree(fit.posterior.parameters["rho"].ppf(0.5), 0.6, 0.03)
        yield figure(f"Seconds to integrate a panel of {n:,} rows", seconds)
        yield memory("its memory", peak_megabytes(ours), 1000)


def forecasts():
    """The next step of 100 subjects, against the first of 100 new ones."""
    table = panel(2000)
    fit = formula.fit("y ~ x + (1 | subject)", table, noise=AR1(groups="subject", times="time"))
    seen = table[table.time == 0][:100].assign(time=10)
    new = seen.assign(subject=-1 - seen.subject)
    X = pd.DataFrame({"Intercept": 1.0, "x": seen.x})
    for name, posterior in (("", fit.posterior), (", loaded", blm.loads(blm.dumps(fit.posterior)))):
        of_seen, of_new = (
            min(timed(partial(mixed.predictive, posterior, asked, X))[0] for _ in range(5))
            for asked in (seen, new)
        )
        yield ratio(f"A forecast for seen groups{name}", of_seen, "new groups", of_new, 2)


def rows():
    for name in CASES:
        if shutil.which("Rscript") and (REFERENCE / f"errors_{name}").exists():
            yield from against_nlme(name)
        else:
            yield skipped(name, "needs R, and the data in BLM_FN_REFERENCE_DIR")
    yield from forecasts()
    yield from long_panels()
