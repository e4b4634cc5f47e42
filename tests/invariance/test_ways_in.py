"""The answer does not depend on how a study is handed over. A new feature adds a line to `WAYS`.

Answers are compared as probabilities: to 1e-6 if they are exact, and otherwise within the stated
errors of the two quadratures. Rows of weight 0 change nothing, and predicting some of the new rows
gives some of the predictions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import dlm, gp, mixed
from blm_fn.extra import formula
from blm_fn.noise import AR1, ARMA, Exchangeable, Spread, Weights
from blm_fn.noise.arguments import columns_wanted
from tests.invariance.studies import NEW, View, views

EXACT, TUNED = 1e-6, 1e-3


class Answer(NamedTuple):
    law: Any  # of the new rows
    posterior: Any
    chances: tuple = ()  # any other probabilities, in an order that the view does not change


class Way(NamedTuple):
    answer: Callable[[View], Answer]
    but: tuple = ()  # the changes that mean something here
    tolerance: float = EXACT


def without_ghosts(view, noise):
    """A noise times the weights of 0. They are a column's name if the noise names columns too."""
    if not view.ghosts:
        return noise
    weights = Weights("weight" if columns_wanted(noise) else view.weights)
    return weights if noise is None else weights * noise


def by_formula(text, *, but=(), **options):
    """An option that is a function is called with the view."""

    def answer(view):
        given = {key: v(view) if callable(v) else v for key, v in options.items()}
        noise = without_ghosts(view, given.get("noise"))
        dot = " - weight" * (view.ghosts and " ." in text)
        fit = view.kept(formula.fit(view.text(text) + dot, view.table, **given | {"noise": noise}))
        ones = (
            Weights(np.ones(len(view.asked))) if isinstance(given.get("noise"), Weights) else None
        )
        tails = np.sort(fit.terms.values[:, 2]) if " ." in text else fit.terms.values[:, 2]
        law = formula.predictive(fit, view.new, noise=ones)
        return Answer(law, fit.posterior, (*tails, fit.r_squared))

    return Way(answer, but, TUNED if options.get("method") == "tune" else EXACT)


def by_fold(text, start=lambda fit: fit, **options):
    """A fit of the first batch, and then the others, with a save and a load between them."""

    def answer(view):
        first, *later = view.batches
        noise = Weights("weight") if view.ghosts else None
        fit = start(formula.fit(view.text(text), first, noise=noise, **options))
        for batch in later:
            fit = formula.update(view.kept(fit), batch)
        chances = *fit.terms.values[:, 2], fit.r_squared
        return Answer(formula.predictive(fit, view.new), fit.posterior, chances)

    return Way(answer, (), TUNED if options.get("method") == "tune" else EXACT)


def by_sandwich(view):
    fit = formula.fit(view.text("{y} ~ {x} + C({a})"), view.table, noise=without_ghosts(view, None))
    fit = view.kept(formula.robust(fit, view.name("g")))
    tails = np.sort(formula.differences(fit, view.name("a"), simultaneous=True).values[:, 4])
    return Answer(formula.latent(fit, view.new), fit.posterior, (*fit.terms.values[:, 2], *tails))


def learnt(family, verb, prior, *data):
    """The posterior by `update`, `tune` or `integrate`."""
    if verb == "integrate":
        return family.integrate(prior, *data)
    return family.update(family.tune(prior, *data) if verb == "tune" else prior, *data)


def by_mixed(verb, *, but=()):
    def answer(view):
        slope = mixed.Effect(view.name("g"), [view.name("x")], covariance=[1, view.units[1] ** -2])
        prior = view.kept(mixed.Prior([slope], view.prior("one")))
        X, new = (view.columns(table, "xw", ones="one") for table in (view.table, view.new))
        fit = view.kept(learnt(mixed, verb, prior, view.table, view.column("y"), X))
        return Answer(mixed.predictive(fit, view.new, new), fit)

    return Way(answer, ("ghosts", *but), TUNED if verb == "tune" else EXACT)


def by_process(verb, neighbours=None):
    def answer(view):
        kernel = gp.Matern(5 * view.units[1], axes=view.name("x"))
        prior = view.kept(gp.Prior(kernel, 0.5, view.prior("one"), neighbours=neighbours))
        sites, targets = (view.columns(table, "x") for table in (view.table, view.new))
        X, new = (view.columns(table, "xw", ones="one") for table in (view.table, view.new))
        fit = view.kept(learnt(gp, verb, prior, sites, view.column("y"), X))
        return Answer(gp.predictive(fit, targets, new), fit)

    return Way(answer, ("ghosts",), TUNED if verb == "tune" else EXACT)


def by_dynamics(verb, *, but=()):
    def answer(view):
        y, X = view.column("y"), view.columns(view.table, "xw")
        drift = 1e-4 if verb in ("tune", "integrate") else 1e-4 / view.units[1] ** 2
        model = dlm.level(W=0.1) + dlm.regression([view.name("x")], W=drift)
        model = view.kept(model + dlm.regression([view.name("w")]))
        prior = view.prior("level") if verb == "filter" else dlm.vague_prior(model, y, X)
        if verb == "auto":
            fit = dlm.auto(y, X=X, log=False)
        elif verb == "integrate":
            fit = dlm.integrate(model, prior, y, X)
        else:
            fit = dlm.filter(dlm.tune(model, prior, y, X) if verb == "tune" else model, prior, y, X)
        return Answer(dlm.predictive(view.kept(fit), NEW, view.columns(view.new, "xw")), fit)

    return Way(answer, ("row_order", "ghosts", "asked", *but), TUNED if verb == "tune" else EXACT)


def weights(view):
    return Weights(np.asarray(view.column("t"), float) + 1)


def spread_in_x(view):
    return Spread(view.name("x"))


def over_time(view):
    return AR1(groups=view.name("g"), times=view.name("t"))


def own_units(view):
    return {view.name("x"): blm.distributions.Normal(0, 0.3 * view.units[0] / view.units[1])}


IN_TIME = ("row_order",)
AS_NUMBERS = ("labels",)
"""To a Spread, integers and dates are not labels."""

SLOPE_AT_0 = ("origins",)
"""A slope that is independent of its intercept, or has a given covariance, is so at x = 0."""

WAYS = {
    "plain": by_formula("{y} ~ {x} * C({a}) + {w}"),
    "transforms": by_formula("{y} ~ poly({x}, 2) * scale({w}) + C({a}, Sum)"),
    "a product in code": by_formula(
        "{y} ~ poly({x}, 2) + scale({w}) + C({a}, Sum) + I({x} * {w})", but=("origins",)
    ),
    "a transform twice": by_formula(
        "{y} ~ ifelse(center({x}) > 0, center({x}), scale({w}) * scale({w}) * center({x}))"
    ),
    "splines": by_formula("{y} ~ bs({x}, df=4, extrapolation='extend') + center({w})"),
    "a dot": by_formula("I({y} + 0) ~ . - {a} - {g} - {h}"),
    "a prior": by_formula("{y} ~ {x} + {w}", prior=View.prior),
    "weights": by_formula("{y} ~ {x} + {w}", noise=weights),
    "AR1": by_formula("{y} ~ {x}", noise=lambda v: AR1(0, v.column("g")), but=IN_TIME),
    "ARMA": by_formula("{y} ~ {x} + {w}", noise=ARMA([0], [0]), prior=View.prior, but=IN_TIME),
    "exchangeable": by_formula("{y} ~ {x}", noise=lambda v: Exchangeable(0, v.column("g"))),
    "an intercept by group": by_formula("{y} ~ {x} + {w} + (1 | {g})", prior=View.prior),
    "a slope by group": by_formula("{y} ~ {x} + ({x} | {g})"),
    "crossed groups": by_formula("{y} ~ {x} + (1 | {g}) + (1 | {h})"),
    "nested groups, tuned": by_formula("{y} ~ {x} + (1 | {g}/{h})", method="tune"),
    "a spread": by_formula("{y} ~ {x}", noise=lambda v: Spread(v.name("a")), but=AS_NUMBERS),
    "a spread in x, tuned": by_formula("{y} ~ {x}", noise=spread_in_x, method="tune"),
    "a spread in x, and effects": by_formula("{y} ~ {x} + (1 | {g})", noise=spread_in_x),
    "times, and effects": by_formula("{y} ~ {x} + (1 | {h})", noise=over_time),
    "smooths": by_formula("{y} ~ s({x}, k=8) + s({w}, k=5)"),
    "a surface, tuned": by_formula("{y} ~ s({x}, {w}, k=12)", method="tune"),
    "a smooth, and effects": by_formula("{y} ~ s({x}, k=8) + (1 | {g})"),
    "a prior in own units": by_formula("{y} ~ {x} + {w}", priors=own_units),
    "a fold": by_fold("{y} ~ {x} + C({a}) + scale({w}) + C({g})"),
    "a compact fold": by_fold("{y} ~ {x} + C({a}) + scale({w}) + C({g})", formula.compact),
    "a fold of groups, tuned": by_fold("{y} ~ {x} + (1 | {g})", method="tune"),
    "robust differences": Way(by_sandwich, tolerance=1e-4),
    "mixed.update": by_mixed("update", but=SLOPE_AT_0),
    "mixed.tune": by_mixed("tune"),
    "mixed.integrate": by_mixed("integrate"),
    "gp.update": by_process("update"),
    "gp with neighbours": by_process("update", neighbours=8),
    "gp.tune": by_process("tune"),
    "gp.integrate": by_process("integrate"),
    "dlm.filter": by_dynamics("filter", but=SLOPE_AT_0),
    "dlm.tune": by_dynamics("tune", but=SLOPE_AT_0),
    "dlm.integrate": by_dynamics("integrate", but=SLOPE_AT_0),
    "dlm.auto": by_dynamics("auto"),
}
SLOW = ("ARMA", "times, and effects", "a spread in x, and effects", "gp.integrate")


@functools.cache
def plain_answer(name, seed):
    answer = WAYS[name].answer(View(seed))
    return answer, answer.law.ppf([[0.1], [0.5], [0.9]])


@pytest.mark.filterwarnings("ignore:tune ended with")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in WAYS]
)
@settings(max_examples=12)
@given(data=st.data())
def test_the_answer_is_that_of_the_plain_view(name, data):
    view = data.draw(views(but=WAYS[name].but))
    plain, quantiles = plain_answer(name, view.seed)
    answer = WAYS[name].answer(view)
    stated = sum(a.posterior.error for a in (plain, answer) if isinstance(a.posterior, blm.Average))
    found = [*answer.law.cdf(view.in_units(quantiles[:, view.asked])).ravel(), *answer.chances]
    expected = [*np.repeat([0.1, 0.5, 0.9], len(view.asked)), *plain.chances]
    assert np.abs(np.subtract(found, expected)).max() <= WAYS[name].tolerance + stated
