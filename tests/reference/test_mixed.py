"""lme4's answers."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import blm_fn as blm
from blm_fn import mixed
from blm_fn.mixed import Effect
from tests.helpers import close

CASES = {
    "sleepstudy": ("Reaction", ["Days"], {"Subject": Effect("Subject", ["Days"])}),
    "pastes": ("strength", [], {"batch": Effect("batch"), "cask:batch": Effect(("cask", "batch"))}),
    "penicillin": ("diameter", [], {"plate": Effect("plate"), "sample": Effect("sample")}),
    "dyestuff2": ("Yield", [], {"Batch": Effect("Batch")}),
}


@pytest.mark.parametrize("name", CASES)
def test_reml_as_in_lme4(case, name):
    expected, (response, columns, effects) = case(f"mixed_{name}").expected, CASES[name]
    text = Path(os.environ["BLM_FN_REFERENCE_DIR"], f"mixed_{name}", "data.csv").read_text()
    names, *rows = (line.split(",") for line in text.replace('"', "").split())
    table = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    table |= {key: np.array(table[key], float) for key in (response, *columns)}
    y, X = table[response], np.column_stack([np.ones(len(rows)), *(table[key] for key in columns)])

    theirs = [
        Effect(e.group, e.slopes, covariance=expected["covariance"][k]) for k, e in effects.items()
    ]
    fit = mixed.update(mixed.Prior(theirs), table, y, X)
    close(fit.trend.mean, expected["coef"], 1e-9)
    close(blm.marginal(fit.trend).scale, expected["se"], 1e-8)
    close(np.sqrt(fit.trend.beta / fit.trend.alpha), expected["sigma"], 1e-9)
    close(mixed.latent(fit, table, X).loc, expected["fitted"], 1e-9)
    for key, effect in effects.items():
        close(
            mixed.effects(fit)[effect.group].loc, expected["effects"][key]["values"], 1e-8, floor=1
        )

    tuned = mixed.tune(mixed.Prior(effects.values()), table, y, X)
    for ours, peer in zip(tuned.effects, theirs, strict=True):
        close(ours.covariance, peer.covariance, 1e-4)
    scores = (
        blm.evidence(own.trend, allow_improper=True)
        for own in (mixed.update(tuned, table, y, X), fit)
    )
    assert next(scores) >= next(scores) - 1e-8


@pytest.mark.slow
def test_twenty_parameters(case):
    formula = pytest.importorskip("blm_fn.extra.formula", exc_type=ImportError)
    kb07 = case("mixed_kb07")
    expected, rows = kb07.expected, kb07.table()
    table = {name: rows[name] for name in rows.dtype.names}
    tuned = formula.fit(expected["formula"], table, method="tune").posterior.trend
    close(blm.marginal(tuned).scale, expected["se"], 1e-3)
    # lme4 plugs in σ, where the evidence integrates it out.
    half = (tuned.n - 4) / 2
    theirs = expected["loglik_reml"] + special.gammaln(half) - half * (np.log(half) - 1)
    assert blm.evidence(tuned, allow_improper=True) >= theirs - 1e-6
    ends = blm.marginal(formula.fit(expected["formula"], table).posterior.trend).interval()
    misses = np.abs(np.transpose(ends) - expected["intervals"])
    assert (misses <= 0.04 * np.diff(expected["intervals"])).all()
