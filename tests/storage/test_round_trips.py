"""Whatever saves, loads: any mix of effects, smooths, noises, `se=`, `priors=` and method."""

import functools
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import blm_fn as blm
from blm_fn._record import replaced
from blm_fn.distributions import Normal
from blm_fn.extra import formula
from blm_fn.noise import AR1, ARMA, Dense, Exchangeable, LowRank, Spread, Unstructured, Weights
from tests.helpers import close

ROWS = 48
TERMS = ["x", "x + a", "x + s(z, k=5)", "x + offset(z)", "x + s(z, by=a, k=4)"]
EFFECTS = ["", " + (1 | g)", " + (x || g)", " + (x | g)", " + (1 | g) + (1 | h)", " + (1 | h/g)"]
NOISES = {
    "none": lambda d: None,
    "weights by name": lambda d: Weights("w"),
    "weights": lambda d: Weights(d.w),
    "strata": lambda d: Spread("a"),
    "a power": lambda d: Spread("w", power=True),
    "steps": lambda d: AR1(),
    "times": lambda d: AR1(groups="g", times="t"),
    "ARMA": lambda d: ARMA([0], groups="g"),
    "exchangeable": lambda d: Exchangeable(0, "h"),
    "occasions": lambda d: Unstructured("visit", "pair"),
    "a product": lambda d: Spread("a") * AR1(groups="g", times="t"),
    "low rank": lambda d: LowRank(1.0, d[["z"]]),
    "dense": lambda d: Dense(np.eye(len(d)) + 0.2),
}
GIVEN_BY_ROW = ("weights", "low rank", "dense")
LAWS = {"x": Normal(0, 2), "sigma": stats.halfnorm(scale=3), "sd(1 | g)": stats.halfnorm()}


@functools.cache
def table():
    rng = np.random.default_rng(0)
    rows = np.arange(ROWS)
    d = pd.DataFrame({"g": rows // 6, "h": rng.permutation(rows % 4), "pair": rows // 2})
    d["t"] = np.resize([0, 2, 3, 7, 8.5, 12], ROWS)
    d["visit"] = np.resize(["before", "after"], ROWS)
    d["a"] = rng.permutation(np.resize(["p", "q"], ROWS))
    d["x"], d["z"] = rng.normal(size=(2, ROWS))
    d["w"], d["s"] = rng.uniform(0.5, 2, (2, ROWS))
    d["y"] = d.x + np.sin(2 * d.z) + rng.normal(size=8)[d.g] + rng.normal(size=ROWS)
    d.loc[5, "y"] = np.nan
    return d


def is_too_negative(fit):
    """Whether an exchangeable ρ was tuned to a value at which a group can have no 13th row."""
    noise = None if isinstance(fit.posterior, blm.Average) else fit.posterior.prior.noise
    return getattr(getattr(noise, "correlation", noise), "rho", 0) < -1 / 12


def answers(fit, noise):
    """Numbers that depend on all that a fit's posterior holds."""
    new = table().iloc[[0, 20]].assign(t=20, pair=[100, 101], g=[0, 99])
    laws = blm.marginal(fit), formula.latent(fit, new)
    numbers = [law.ppf(0.9) for law in laws]
    if noise == "exchangeable" and is_too_negative(fit):
        with pytest.raises(blm.InputError, match="above -1/12 for a group of 13"):
            formula.predictive(fit, new)
    elif noise not in GIVEN_BY_ROW:
        numbers.append(formula.predictive(fit, new).ppf(0.9))
    numbers.append(fit.variation.values[:, 0])
    return np.hstack([*numbers, blm.evidence(fit, allow_improper=True)])


MIXES = st.tuples(
    st.sampled_from(TERMS),
    st.sampled_from(EFFECTS),
    st.sampled_from(list(NOISES)),
    st.sampled_from([None, "s"]),
    st.sets(st.sampled_from(list(LAWS))),
    st.sampled_from(["integrate", "tune"]),
)


def check_round_trip(terms, effects, noise, se, named, method):
    unknown = {"sigma": se is None, "sd(1 | g)": "| g)" in effects}
    priors = {name: LAWS[name] for name in sorted(named) if unknown.get(name, True)}
    options = {"priors": priors} if method == "integrate" else {"method": method}
    d = table()
    fit = formula.fit(
        f"y ~ {terms}{effects}", d, noise=NOISES[noise](d), se=se, missing="drop", **options
    )
    loaded = blm.loads(blm.dumps(fit.posterior))
    assert loaded == fit.posterior
    close(answers(replaced(fit, posterior=loaded), noise), answers(fit, noise), 1e-8)
    assert blm.loads(blm.dumps(fit)) == fit


@pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")
@settings(max_examples=10)
@given(MIXES)
@example(("x", " + (1 | g)", "none", None, {"sd(1 | g)"}, "integrate"))
@example(("x", " + (1 | g)", "none", None, {"sigma"}, "integrate"))
@example(("x", "", "exchangeable", None, set(), "integrate"))
@example(("x", "", "strata", None, {"sigma"}, "integrate"))
@example(("x", " + (1 | g)", "none", "s", {"sd(1 | g)"}, "integrate"))
def test_a_posterior_loads_and_gives_the_same_answers(mix):
    check_round_trip(*mix)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")
@pytest.mark.parametrize("seed", range(100))
def test_so_do_many_more(seed):
    choose = random.Random(seed).choice
    named = {name for name in LAWS if choose([True, False])}
    options = TERMS, EFFECTS, list(NOISES), [None, "s"], [named], ["integrate", "tune"]
    mix = map(choose, options)
    check_round_trip(*mix)


@pytest.mark.parametrize("name", ["sd", "sigma", "spread"])
def test_a_posterior_with_a_prior_on_an_sd_opens_as_1_2_0_wrote_it(name):
    loaded = blm.load(Path(__file__).with_name("priors_on_sds") / f"{name}.json")
    written = {
        "sd": [4.598899982259176],
        "sigma": [4.7222338314494285],
        "spread": [4.274983182322729],
    }
    close(blm.marginal(loaded).ppf(0.9), written[name], 1e-8)


def test_samples_of_version_4_keep_a_step_and_a_baseline():
    folder = Path(__file__).with_name("version_4")
    noise = blm.load(folder / "tuned_on_a_grid.json").noise
    errors = blm.predictive(blm.NormalPrior(0, 1, 1), np.zeros(12), noise=noise, joint=True)
    close(errors.cov()[0, 1], -(noise.rho**2))
    prior = blm.load(folder / "posterior_of_a_factor.json")
    with pytest.warns(blm.BlmWarning, match="mean something else"):
        formula.fit("y ~ g", {"y": [1, 2, 3], "g": ["A", "b", "b"]}, prior=prior)
