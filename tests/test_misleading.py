"""Results that are right as defined, and would mislead without a warning or a mark."""

import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn import dlm, gp, mixed
from blm_fn.extra import formula
from blm_fn.noise import AR1, ARMA, LowRank
from tests.helpers import close, with_ones

PROPER = blm.NormalGammaPrior([0, 0], 1e-3, 1, 1)


@pytest.fixture
def d(rng):
    x, w, noise = rng.uniform(0, 1, (3, 48))
    months = pd.date_range("2020-01", periods=48, freq="MS")
    return pd.DataFrame({"y": 10 + 5 * x + noise, "x": x, "w": w, "g": np.arange(48) % 6}, months)


def printed_row(table, label):
    return next(line for line in repr(table).splitlines() if line.startswith(f"{label} ")).split()


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: formula.fit("y ~ x", d, prior=PROPER),
        lambda d: formula.fit("y ~ x", d, prior=PROPER, noise=AR1(0)),
        lambda d: mixed.update(mixed.Prior([mixed.Effect("g")], PROPER), d, d.y, with_ones(d.x)),
        lambda d: gp.update(gp.Prior(gp.Matern(1), 1, PROPER), d.x, d.y, with_ones(d.x)),
        lambda d: dlm.filter(dlm.trend(), PROPER, d.y),
    ],
)
@pytest.mark.parametrize("verb", [blm.compare, blm.average])
def test_fits_of_different_responses_are_not_compared_in_silence(fit, verb, d):
    verb({"first": fit(d), "second": fit(d.assign(x=d.w))})
    with pytest.warns(blm.BlmWarning, match="responses of 'y' and 'log y' differ"):
        verb({"y": fit(d), "log y": fit(d.assign(y=np.log(d.y)))})


@pytest.mark.parametrize("other", ["y ~ w", "y ~ x + (1 | g)"])
def test_fits_are_averaged(other, d):
    fits = {text: formula.fit(text, d, prior=PROPER) for text in ("y ~ x", other)}
    slopes = [blm.describe(fit.posterior).to_dict().get("x", {"mean": 0}) for fit in fits.values()]
    expected = np.dot(list(blm.compare(fits).values()), [slope["mean"] for slope in slopes])
    close(blm.describe(blm.average(fits)).to_dict()["x"]["mean"], expected)


@pytest.mark.parametrize("newest_first", [False, True])
def test_a_forecast_must_come_straight_after_the_table(newest_first, d):
    fit = formula.fit("y ~ x", d[:38][:: -1 if newest_first else 1], noise=AR1(0))
    if not newest_first:
        formula.predictive(fit, d[38:], continuing=True)
    with pytest.warns(blm.BlmWarning, match="202"):
        formula.predictive(fit, d[38 if newest_first else 47 :], continuing=True)


def test_a_table_of_effects_says_which_scale_they_are_on(d):
    y = np.exp(np.arange(48) / 9 + d.x / 5 + d.w / 9)
    assert "on log y, the scale with probability 1.00; choose it with log=" in repr(
        blm.describe(dlm.auto(y, X=d[["x"]]))
    )


def test_a_moment_that_may_be_infinite_is_shown_as_a_bound(d):
    table = blm.describe(formula.fit("y ~ x", d, noise=AR1(0)).posterior)
    assert printed_row(table, "Intercept")[3].startswith(">")
    assert ">" not in "".join(printed_row(table, "rho"))
    prior = blm.NormalGammaPrior(0, [0, 1], -0.5, 0)
    ridge = blm.integrate(prior, with_ones(d.w), d.y, shrink={"penalty": [1]})
    marks = [cell[0] == ">" for cell in printed_row(blm.describe(ridge), "penalty")[1:]]
    assert marks == [True, False, True, False, False]
    assert repr(blm.describe(blm.loads(blm.dumps(ridge)))) == repr(blm.describe(ridge))


def test_a_tiny_tail_of_an_average_is_shown_as_a_bound(d):
    terms = formula.fit("y ~ x + w + (1 | g)", d).terms
    assert printed_row(terms, "x")[-1] == "<0.001"
    close(float(printed_row(terms, "w")[-1]), terms.to_dict()["w"]["tail"], 1e-5)


def test_no_warning_of_scipy_leaks_near_a_unit_root(rng):
    y = rng.normal(size=100).cumsum().cumsum()
    fit = blm.integrate(blm.reference_prior(1), np.ones(100), y, noise=ARMA(ar=[0, 0]))
    close([law.ppf(0.5) for law in fit.parameters.values()], [2, -1], 0.05)


def test_an_average_gives_each_warning_once(d):
    fit = blm.integrate(PROPER, with_ones(d.x), d.y, noise=LowRank(1.0, d[["w"]]))
    for _ in range(2):
        with pytest.warns(blm.BlmWarning, match="diagonal is not 1") as caught:
            blm.predictive(fit, [1, 0])
        assert len(caught) == 1
