"""Many parameters: the Hamiltonian sampler, the limits, and parameters that the data cannot see."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import blm_fn as blm
from blm_fn import gp, mixed
from blm_fn.extra import formula
from blm_fn.learning.effort import Effort
from blm_fn.learning.hamiltonian import hamiltonian_nodes
from blm_fn.learning.posterior import ScoreDensity, find_modes
from blm_fn.learning.surface import Surface
from blm_fn.noise import AR1, Exchangeable
from blm_fn.structures.parameters import Name, Parameter
from tests.helpers import close

SHAPES = np.linspace(0.5, 30, 20)


class Gammas(Surface):
    """Under standard log-normal priors, the posteriors are Gamma(shape) and the evidence is e³."""

    effort = Effort(gradients=True, most_weighted=8, climbs=1, starts=2)

    def evidences(self, settings):
        ratios = stats.gamma.logpdf(settings, SHAPES) - stats.lognorm.logpdf(settings, 1)
        return 3 + ratios.sum(axis=1)

    def evidence(self, values):
        return self.evidences(values[None])[0]

    def slopes(self, places):
        return self.evidences(np.exp(places)), SHAPES - np.exp(places) + places


def test_the_sampler_is_within_its_stated_error_of_a_known_posterior():
    parameters = [
        Parameter(Name(str(shape)), frozenset(), 1, (1e-9, 1e9), (1, 9)) for shape in SHAPES
    ]
    density = ScoreDensity(Gammas(parameters), [each.prior for each in parameters])
    nodes = hamiltonian_nodes(density, find_modes(density)[0])
    chances = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None]
    below = density.values(nodes.cloud)[:, None] < stats.gamma.ppf(chances, SHAPES)
    misses = np.tensordot(nodes.cloud_weights, below, 1) - chances
    assert np.abs(misses).max() <= nodes.error <= 0.05
    assert abs(nodes.log_evidence - 3) <= 4 * nodes.error


@pytest.fixture
def d(rng):
    table = pd.DataFrame(rng.normal(size=(120, 12)), columns=list("yabcdefhijkl"))
    table["g"], table["visit"] = np.divmod(np.arange(120), 4)
    return table.assign(y=table.y + np.sin(table.g), visit=table.visit.astype(str))


def test_ten_parameters_give_a_function_of_the_data(d):
    first, second = (formula.fit("y ~ a + (a + b + c | g)", d).posterior for _ in range(2))
    assert first == second
    assert 0 < first.error < 0.06


def test_too_many_parameters_are_refused_with_a_remedy_that_works(d):
    text = "y ~ (a + b + c + d + e + f + h + i + j + k | visit)"
    with pytest.raises(blm.InputError, match=r'66 parameters.*limit is 64.*method="tune"'):
        formula.fit(text, d)
    assert formula.fit(text, d, method="tune").posterior.trend.n == 120


def test_each_family_names_its_limit():
    with pytest.raises(blm.InputError, match="limit is 64"):
        mixed.integrate(mixed.Prior([mixed.Effect("g", list("abcdefhijk"))]), None, None)
    with pytest.raises(blm.InputError, match="limit is 16"):
        gp.integrate(gp.Prior(gp.Matern(np.ones(20)), 1.0), np.eye(20), np.arange(20))


@pytest.mark.parametrize("method", ["integrate", "tune"])
@pytest.mark.parametrize(
    ("text", "grouped", "named"),
    [
        ("y ~ C(g)", True, "on 'rho'"),
        ("y ~ C(g) + (1 | g)", False, r"on 'sd\(1 \| g\)'"),
        ("y ~ visit + (0 + visit | g)", False, r"combination of 'sd\(visit\[0\] \| g\)'"),
    ],
)
def test_a_parameter_on_which_the_data_are_silent_is_named(text, grouped, named, method, d):
    with pytest.warns(blm.BlmWarning, match=f"silent.*{named}"):
        formula.fit(text, d, noise=Exchangeable(0, d.g) if grouped else None, method=method)


def test_fit_can_tune_and_says_so(d, capsys):
    fit = formula.fit("y ~ a + (1 | g)", d, method="tune", progress=True)
    assert "fits" in capsys.readouterr().err
    X = fit.design.X
    close(
        fit.posterior.prior.effects[0].covariance,
        mixed.tune(mixed.Prior([mixed.Effect("g")]), d, d.y, X).effects[0].covariance,
    )
    serial = formula.fit("y ~ a", d, noise=AR1(0), method="tune")
    tuned = blm.tune(blm.reference_prior(2), X, d.y, noise=AR1(0))
    close(serial.posterior.mean, blm.update(tuned.prior, X, d.y, noise=tuned.noise).mean)
    assert "REML" in repr(fit)
    assert "REML" in repr(serial)
    with pytest.raises(blm.InputError, match="method must be"):
        formula.fit("y ~ a", d, method="REML")
