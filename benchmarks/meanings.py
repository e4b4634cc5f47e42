"""R as the judge of what a formula means: `python -m benchmarks.meanings [COUNT [SEED]]`.

Formulas are drawn from a grammar, each in R's spelling and in ours, and fitted by `lm` or `lmer`
and by `formula.fit`. Each must agree in its fitted values and df, be refused with the cause, or
have one of the differences that docs/formulas.md lists. Any other is printed, and fails the run.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import blm_fn as blm
from benchmarks.harness import figure, skipped
from blm_fn import formula, mixed

ROWS = 240
JUDGE = """
suppressMessages(library(lme4))
table <- read.csv("{folder}/table.csv", check.names = FALSE, stringsAsFactors = TRUE)
judge <- function(text) tryCatch(suppressMessages(suppressWarnings({{
  if (grepl("|", text, fixed = TRUE)) {{
    fit <- lmer(as.formula(text), table, control = lmerControl(optimizer = "bobyqa"))
    theta <- getME(fit, "theta")
    deviance <- lmer(as.formula(text), table, devFunOnly = TRUE)
    gain <- (deviance(0 * theta) - REMLcrit(fit)) / 2
    list(fitted = fitted(fit), rank = length(fixef(fit)), thetas = length(theta), gain = gain)
  }} else {{
    fit <- lm(as.formula(text), table)
    list(fitted = fitted(fit), rank = fit$rank, thetas = 0)
  }}
}})), error = function(e) list(error = conditionMessage(e)))
answers <- lapply(readLines("{folder}/formulas.txt"), judge)
jsonlite::write_json(answers, "{folder}/answers.json", digits = NA, auto_unbox = TRUE)
"""

NUMBERS = ["x", "w", "k", "`a b`", "Solar.R", "log"]
CATEGORIES = ["a", "b", "c", "factor(k)", "as.factor(k)"]
TRANSFORMS = [
    *("log(Solar.R)", "log(Solar.R, 2)", "sqrt(Solar.R)", "exp(x)", "abs(w)", "sin(2*pi*x)"),
    *("scale(x)", "poly(x, 2)", "poly(w, 3, raw=TRUE)", "I(x**2)", "I(x*w)", "I(x - w)"),
    *("I(-x)", "I(1/Solar.R)", "I(k**2)", "I(k %% 2)", "I(x/max(x))", "I(x - mean(x))"),
    *("I((x > 0) + (w > 0))", "I(flag*x)", "exp(flag)", "pmax(x, 0)", "ifelse(x > 0, w, 0)"),
    *("log(log + 9)", "I(`a b`**2)", "I(x^2)", "I(x > 0)", "flag", "cut(x, 3)"),
]
RESPONSES = [
    *(["y"] * 12),
    *("y - x", "y + w", "y*2", "y/Solar.R", "-y", "y - 1", "y**2", "y^2", "(y - w)/2", "1 - y"),
    *("log(Solar.R)", "scale(y)", "I(y - x)", "sqrt(abs(y))", "y - `a b`", "y > 0", "y*flag"),
]
GROUPS = ["g", "g", "h", "g:b", "h/b", "g/a", "factor(g)"]
VARYING = ["1", "1", "x", "1 + x", "0 + x", "x - 1", "-1 + w", "x + w", "b", "0 + b", "scale(x)"]


def table_for(rng):
    table = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["x", "w", "a b", "log"])
    table["Solar.R"] = rng.uniform(1, 9, ROWS)
    table["k"] = rng.integers(1, 5, ROWS)
    table["flag"] = rng.random(ROWS) < 0.4
    for name, levels in {
        "a": "pqr",
        "b": "uv",
        "c": "lm",
        "g": "ABCDEFGHIJ",
        "h": "STUVWXYZ",
    }.items():
        table[name] = rng.choice(list(levels), ROWS)
    table["y"] = table.x + rng.normal(size=ROWS)
    for group in (table.g, table.h, table.g + table.b):
        codes = pd.factorize(group)[0]
        table["y"] += rng.normal(size=20)[codes] + 0.5 * rng.normal(size=20)[codes] * table.x
    return table


def terms(rng, depth):
    """A random expression of terms."""
    if depth == 0 or rng.random() < 0.25:
        return rng.choice([NUMBERS, CATEGORIES, CATEGORIES, TRANSFORMS][rng.integers(4)])
    left, right = terms(rng, depth - 1), terms(rng, depth - 1)
    forms = [
        *(["{} + {}"] * 4),
        *("{} * {}", "{}:{}", "{}/{}", "{} - {}", "{} %in% {}", "({}) * ({})", "({}):({})"),
        *("({})/({})", "({} + {})^2", "({} + {})**2", "{0} * {1} - {0}", "{0} * {1} - {0}:{1}"),
        *("({} + {} - 1)", "{} + (0 + {})"),
    ]
    return rng.choice(forms).format(left, right)


def drawn(rng):
    right = terms(rng, 2)
    kind = rng.random()
    if kind < 0.08:
        right = rng.choice([".", ". - g", ". - g - h + x:w", f". + {right}", "(. - g - h - a)^2"])
    elif kind < 0.3:
        bars = [
            f"({rng.choice(VARYING)} {rng.choice(['|', '|', '||'])} {rng.choice(GROUPS)})"
            for _ in range(rng.integers(1, 3))
        ]
        right = " + ".join(rng.permutation([terms(rng, 1), *bars]))
    endings = ["{}"] * 8 + ["0 + {}", "{} - 1", "-1 + {}", "{} + 0", "1 + {}", "{} - 1 + 1"]
    return f"{rng.choice(RESPONSES)} ~ {rng.choice(endings).format(right)}"


def judged(formulas, table):
    with tempfile.TemporaryDirectory() as folder:
        as_in_r = table.assign(flag=table.flag.map({True: "TRUE", False: "FALSE"}))
        as_in_r.to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "formulas.txt").write_text("\n".join(formulas) + "\n")
        subprocess.run(["Rscript", "-e", JUDGE.format(folder=folder)], check=True)
        return json.loads(Path(folder, "answers.json").read_text())


def ours(text, table):
    """The fitted values, the design's rank, the variance parameters and their gain in evidence."""
    with warnings.catch_warnings(action="ignore", category=blm.BlmWarning):
        fit = formula.fit(text, table, method="tune")
        fitted = formula.predictive(fit, table).loc
    if not isinstance(fit.posterior, mixed.Posterior):
        return fitted, len(fit.posterior.mean), 0, 0.0
    sizes = [(len(e.covariance), e.correlated) for e in fit.posterior.prior.effects]
    thetas = sum(q * (q + 1) // 2 if correlated else q for q, correlated in sizes)
    trend = fit.posterior.trend
    plain = blm.update(blm.reference_prior(trend.names), fit.design.X, fit.design.y)
    gain = blm.evidence(trend, allow_improper=True) - blm.evidence(plain, allow_improper=True)
    return fitted, len(trend.mean), thetas, gain


def spans_more(text, table, fitted):
    """Whether R's fitted values are a fit of ours with some columns left out."""
    with warnings.catch_warnings(action="ignore", category=blm.BlmWarning):
        X = formula.build(text, table).X.to_numpy()
    return np.allclose(X @ np.linalg.lstsq(X, fitted)[0], fitted)


def listed_difference(text, table, answer, rank):
    """The manual's entry that accounts for a disagreement, if any does."""
    right = text.partition("~")[2]
    if re.search(r"\bb \|\|", right):
        return "|| makes a factor's columns independent too"
    if re.search(r"(?<!exp\()\bflag\b(?!\*)|I\(x > 0\)|\. ", right + " "):
        return "a boolean is a number"
    if "|" not in text and rank > answer["rank"] and spans_more(text, table, answer["fitted"]):
        return "an interaction without its margins keeps all its cells"
    return None


def verdict(text, table, answer):
    try:
        fitted, rank, thetas, gain = ours(text, table)
    except blm.BlmError as error:
        return "refused by both" if "error" in answer else f"refused: {str(error)[-48:]}"
    if "error" in answer:
        return "refused by R alone"
    tolerance = (2e-3 if thetas else 1e-7) * (np.abs(answer["fitted"]).max() + 1e-9)
    close = np.abs(fitted - answer["fitted"]).max() <= tolerance
    if (rank, thetas) == (answer["rank"], answer["thetas"]):
        if close:
            return "agrees"
        if thetas and gain > answer["gain"] + 1e-4:
            return "the same model, at a higher peak than lmer's"
    listed = listed_difference(text, table, answer, rank)
    return f"listed: {listed}" if listed else "DISAGREES"


def verdicts(count, seed):
    rng = np.random.default_rng(seed)
    table = table_for(rng)
    formulas = list(dict.fromkeys(drawn(rng) for _ in range(count)))
    answers = judged(formulas, table)
    return {text: verdict(text, table, a) for text, a in zip(formulas, answers, strict=True)}


def rows():
    if shutil.which("Rscript") is None:
        yield skipped("the meanings of formulas", "needs R with lme4 and jsonlite")
        return
    counts = Counter(said.partition(":")[0] for said in verdicts(800, 0).values())
    yield figure("formulas that disagree with R", counts.pop("DISAGREES", 0), most=0)
    for said, count in counts.most_common():
        yield figure(f"formulas: {said}", count)


def main(count=800, seed=0):
    found = verdicts(count, seed)
    for said, times in Counter(found.values()).most_common():
        example = min((text for text in found if found[text] == said), key=len)
        print(f"{times:4}  {said}\n      {example}")
    faults = [text for text, said in found.items() if said == "DISAGREES"]
    print(*faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
