"""Every verb about the coefficients reads every kind of fit, and says the same of it."""

import functools
import inspect

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn import dlm, gp, mixed
from blm_fn.extra import formula, plot
from blm_fn.noise import AR1
from tests import public, typed
from tests.helpers import close

T = np.arange(24.0)
D = pd.DataFrame({"x": np.sin(T), "g": T % 4, "y": np.sin(T) + T % 4 / 2 + np.cos(T**2)})
X = pd.DataFrame({"Intercept": 1.0, "x": D.x})
PRIOR = blm.NormalGammaPrior(0, 0.1, 1, 1, names=X.columns)
GROUPS = mixed.Prior([mixed.Effect("g")], PRIOR)
PROCESS = gp.Prior(gp.Matern(3.0), 0.5, PRIOR)
DRIFT = dlm.level(W=0.1) + dlm.regression(["x"])

FITS = {
    "a formula": lambda: formula.fit("y ~ x", D, prior=PRIOR),
    "with noise": lambda: formula.fit("y ~ x", D, prior=PRIOR, noise=AR1(0)),
    "with effects": lambda: formula.fit("y ~ x + (1 | g)", D, prior=PRIOR),
    "tuned": lambda: formula.fit("y ~ x + (1 | g)", D, prior=PRIOR, method="tune"),
    "mixed": lambda: mixed.update(GROUPS, D, D.y, X),
    "mixed average": lambda: mixed.integrate(GROUPS, D, D.y, X),
    "process": lambda: gp.update(PROCESS, T, D.y, X),
    "processes": lambda: gp.integrate(PROCESS, T, D.y, X, fixed="nugget"),
    "run": lambda: dlm.filter(DRIFT, PRIOR, D.y, D[["x"]]),
    "runs": lambda: dlm.integrate(DRIFT, PRIOR, D.y, D[["x"]]),
}


@functools.cache
def fit_of(name):
    return FITS[name]()


def core_of(fit):
    return getattr(fit, "posterior", fit).trend


@pytest.mark.parametrize("name", FITS)
def test_the_verbs_read_its_coefficients(name):
    fit = fit_of(name)
    core = core_of(fit)
    assert blm.marginal(fit, "x") == blm.marginal(core, "x")
    assert blm.marginal(fit, joint=True) == blm.marginal(core, joint=True)
    assert blm.describe(fit).to_dict()["x"] == blm.describe(core).to_dict()["x"]
    assert blm.sample(fit, 3, rng=0) == blm.sample(core, 3, rng=0)
    assert blm.noise_variance(fit) == blm.noise_variance(core)
    assert blm.noise_precision(fit) == blm.noise_precision(core)
    assert blm.evidence(fit) == blm.evidence(core)
    close(plot.coefficients(fit).lines[0].get_xdata(), blm.marginal(core).ppf(0.5))
    close(plot.fit(fit, X, T).lines[0].get_ydata(), blm.marginal(core, X).ppf(0.5))
    assert len(plot.marginals(fit).lines) == 2


def test_fits_of_every_family_are_compared_and_averaged():
    fits = {name: fit_of(name) for name in FITS}
    flattered = "'tuned' has more tuned parameters"
    with pytest.warns(blm.BlmWarning, match=flattered):
        chances = list(blm.compare(fits).values())
    evidences = np.exp([blm.evidence(fit) for fit in fits.values()])
    close(chances, evidences / evidences.sum())
    below = [blm.marginal(fit, "x").cdf(1) for fit in fits.values()]
    with pytest.warns(blm.BlmWarning, match=flattered):
        average = blm.average(fits)
    close(blm.marginal(average, "x").cdf(1), np.dot(chances, below))


@pytest.mark.parametrize(
    ("name", "advice"),
    [("a formula", "formula.predictive"), ("process", "gp.predictive"), ("runs", "dlm.predictive")],
)
def test_a_verb_for_new_rows_points_to_the_right_one(name, advice):
    with pytest.raises(blm.InputError, match=advice):
        blm.predictive(fit_of(name), X)


@pytest.mark.parametrize("name", ["a formula", "with noise", "with effects", "tuned"])
def test_the_population_needs_no_groups(name):
    fit = fit_of(name)
    law = formula.latent(fit, D[["x"]][5:8], effects=False)
    close(law.ppf(0.9), blm.marginal(fit, X[5:8]).ppf(0.9))
    assert list(law.to_frame().index) == [5, 6, 7]
    joint = formula.latent(fit, D[:3], joint=True)
    close(joint.ppf(0.9), formula.latent(fit, D[:3]).ppf(0.9))
    noise = formula.predictive(fit, D[:3]).var() - joint.var()
    close(noise, np.full(3, blm.noise_variance(fit).mean()), 1e-8)


def test_the_plots_take_a_fit_and_its_own_kind_of_table():
    fit = fit_of("with effects")
    assert len(plot.fit(fit, D, D.x).collections) == 2
    assert len(plot.fit(fit, D[["x"]], D.x).collections) == 1
    assert plot.parameters(fit).get_legend().get_texts()[0].get_text() == "sd(1 | g)"


@pytest.mark.parametrize("name", ["core", "processes", "groups", "series", "formulas"])
def test_the_typed_calls_run(name):
    assert getattr(typed, name)() is None


def test_no_public_function_returns_any():
    functions = {name: f for name, f in public.names().items() if inspect.isfunction(f)}
    assert [name for name, f in functions.items() if "Any" in f.__annotations__["return"]] == []
