"""An average predicts the rows of a seen group as its members do, without building them."""

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn import formula, mixed
from blm_fn.learning.solver import Solver
from blm_fn.noise import AR1, ARMA, Exchangeable, Spread, Unstructured
from tests.helpers import close

SERIAL = AR1(groups="id", times="t")
CASES = {
    "a slope": ("y ~ t + (t | id)", SERIAL, {}),
    "nested": ("y ~ t + (1 | site) + (1 | id)", SERIAL * Spread("arm"), {}),
    "crossed": ("y ~ t + (1 | id) + (1 | rater)", SERIAL, {}),
    "crossed, under a known noise": (
        "y ~ t + (1 | id) + (1 | rater) + (1 | batch)",
        AR1(0.5, groups="id", times="t"),
        {"fixed": "rho"},
    ),
    "steps": ("y ~ t + (1 | id)", ARMA([0.0], [], groups="id"), {}),
    "exchangeable": ("y ~ t + (1 | site)", Exchangeable(0, "id"), {}),
    "only a prior is unknown": (
        "y ~ t",
        AR1(0.5, groups="id", times="t"),
        {"fixed": "rho", "priors": {"t": blm.distributions.Normal(0, 1)}},
    ),
}


def visits(rng):
    subject, t = np.divmod(np.arange(90), 5)
    table = pd.DataFrame({"id": subject, "t": t, "site": subject // 3, "batch": subject % 4})
    table["arm"] = np.where(subject % 2, "a", "b")
    table["rater"] = rng.integers(4, size=90)
    effects = (rng.normal(size=18)[table[name]] for name in ("id", "site", "batch", "rater"))
    table["y"] = sum(effects) + rng.normal(size=(18, 5)).cumsum(axis=1).ravel()
    table.loc[[7, 24, 61], "y"] = np.nan
    return table.sample(frac=1, random_state=0).sort_values("t", kind="stable")


NEW = pd.DataFrame(
    {
        "id": [4, 4, 12, 99, 1],
        "t": [5, 6, 5, 0, 7],
        "site": [1, 1, 0, 2, 77],  # a row may come to another site, or to a new one
        "batch": [0, 0, 3, 1, 1],
        "arm": ["b", "b", "b", "a", "a"],
        "rater": [0, 9, 2, 2, 1],
    }
)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_batch_gives_the_laws_of_the_members(case, is_loaded, rng, monkeypatch):
    text, noise, options = CASES[case]
    average = formula.fit(text, visits(rng), noise=noise, missing="drop", **options).posterior
    X = pd.DataFrame({"Intercept": 1.0, "t": NEW.t})
    laws = [mixed.predictive(each, NEW, X, joint=True) for each in average.members]
    means = np.array([law.mean() for law in laws])
    mean = average.weights @ means
    within = np.tensordot(average.weights, [law.cov() for law in laws], 1)
    covariance = within + (means - mean).T * average.weights @ (means - mean)

    if is_loaded:
        average = blm.loads(blm.dumps(average))
    built = []
    exact = Solver.factorised
    monkeypatch.setattr(Solver, "factorised", lambda *given: built.append(given) or exact(*given))
    joint, apart = (mixed.predictive(average, NEW, X, joint=joint) for joint in (True, False))
    close(joint.mean(), mean)
    close(joint.cov(), covariance)
    close(apart.mean(), mean)
    close(apart.var(), covariance.diagonal())
    assert len(built) < len(laws) / 4


def test_an_error_counts_the_rows_of_the_whole_table(rng):
    table = visits(rng).sort_index().dropna().reset_index(drop=True)
    fit = formula.fit("y ~ t", table, noise=blm.noise.Unstructured("t", "id"), method="tune")
    with pytest.raises(blm.InputError, match="fitted row 50 and row 1 of table"):
        formula.predictive(fit, pd.concat([NEW[3:4], table[50:51]]))


def test_members_may_be_taken_a_few_at_a_time(rng, monkeypatch):
    fit = formula.fit("y ~ t + (1 | id)", visits(rng), noise=SERIAL, missing="drop")
    together = formula.predictive(fit, NEW)
    monkeypatch.setattr("blm_fn.learning.solver._LEANT_AT_ONCE", 1000)
    close(formula.predictive(fit, NEW).interval(), together.interval())


@pytest.mark.parametrize("joint", [False, True])
def test_a_larger_group_rules_out_the_most_negative_correlations(joint):
    table = pd.DataFrame({"g": np.arange(48) % 4, "y": np.random.default_rng(1).normal(size=48)})
    average = formula.fit("y ~ 1", table, noise=Exchangeable(0, "g")).posterior
    new, X = {"g": [0] * 20}, np.ones((20, 1))
    is_possible = np.array([each.prior.noise.rho > -1 / 31 for each in average.members])
    members = [each for each, kept in zip(average.members, is_possible, strict=True) if kept]
    means = [mixed.predictive(each, new, X).mean() for each in members]
    with pytest.warns(blm.BlmWarning, match="rules out the most negative"):
        law = mixed.predictive(average, new, X, joint=joint)
    close(law.mean(), np.average(means, axis=0, weights=average.weights[is_possible]))


@pytest.mark.parametrize("method", ["tune", "integrate"])
@pytest.mark.parametrize("noise", [Spread("arm"), Unstructured("t", "id"), SERIAL * Spread("arm")])
def test_the_fits_own_noise_may_be_passed_again(noise, method, rng):
    table = visits(rng).query("t < 3")
    fit = formula.fit("y ~ t", table, noise=noise, method=method, missing="drop")
    new = NEW.assign(id=[50, 50, 51, 52, 52], t=[0, 1, 2, 0, 2])
    close(formula.predictive(fit, new, noise=noise).ppf(0.9), formula.predictive(fit, new).ppf(0.9))
