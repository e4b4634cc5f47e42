"""Priors that do not scale with σ, against sums over a grid of dense normal densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import blm_fn as blm
from blm_fn import mixed
from blm_fn.distributions import Gamma, Normal
from blm_fn.extra import formula
from blm_fn.noise import AR1
from tests.evaluator.test_evaluator import surface_of
from tests.helpers import close, with_ones

LOGS = np.linspace(-5, 5, 1201)


def study(rng, n=16, slope=1.0):
    x, z = rng.normal(size=(2, n))
    g = np.arange(n) % 4
    y = 3 + slope * x + z + rng.normal(size=n) / 2 + np.sin(2 * g)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


def given_errors(table, errors, law):
    """With flat priors but for x's: the log evidence, and the mean and sd of x's coefficient."""
    X = np.c_[table.x, with_ones(table.z)]
    y = table.y.to_numpy() - law.mean() * X[:, 0]
    inverse = np.linalg.inv(errors)
    A = X.T @ inverse @ X + np.diag([law.var() ** -1, 0, 0])
    b = X.T @ inverse @ y
    mean = np.linalg.solve(A, b[..., None])[..., 0]
    squares = y @ inverse @ y - (b * mean).sum(axis=-1)
    log_dets = np.linalg.slogdet(errors)[1] + np.linalg.slogdet(A)[1] + np.log(law.var())
    evidence = -(log_dets + squares + (len(y) - 2) * np.log(2 * np.pi)) / 2
    return evidence, law.mean() + mean[..., 0], np.sqrt(np.linalg.inv(A)[..., 0, 0])


def check_against_grid(fit, logs, means, sds, tolerance):
    close(blm.evidence(fit, allow_improper=True), special.logsumexp(logs), tolerance, floor=5)
    chances = np.linspace(0.01, 0.99, 15)
    ends = blm.marginal(fit, "x").ppf(chances)
    weights = special.softmax(logs).ravel()
    found = weights @ stats.norm.cdf(ends, means.reshape(-1, 1), sds.reshape(-1, 1))
    assert np.abs(found - chances).max() < tolerance


@pytest.mark.parametrize("slope", [1, 6, 8, 9, 10, 30])
@pytest.mark.parametrize("sigma", [None, Gamma(2, 1)], ids=["default", "a law for sigma"])
def test_a_slope_as_by_brute_force(slope, sigma, rng):
    table, law = study(rng, slope=slope), Normal(0.2, 1.1)
    fit = formula.fit("y ~ x + z", table, priors={"x": law} | ({"sigma": sigma} if sigma else {}))
    logs, means, sds = given_errors(table, np.exp(2 * LOGS)[:, None, None] * np.eye(16), law)
    logs += np.log(LOGS[1] - LOGS[0]) + (sigma.logpdf(np.exp(LOGS)) + LOGS if sigma else np.log(2))
    check_against_grid(fit, logs, means, sds, 0.002)
    cdf = special.softmax(logs).cumsum() - special.softmax(logs) / 2
    assert np.abs(blm.noise_variance(fit).cdf(np.exp(2 * LOGS)) - cdf).max() < 0.005
    close(blm.noise_precision(fit).ppf(0.2), 1 / blm.noise_variance(fit).ppf(0.8), 1e-3)


def test_a_conflict_has_two_modes(rng):
    law = blm.marginal(
        formula.fit("y ~ x + z", study(rng, slope=8), priors={"x": Normal(0.2, 1.1)})
    )
    heights = law["x"].pdf(np.linspace(-2, 10, 200))
    assert (np.diff(np.sign(np.diff(heights))) < 0).sum() == 2


def test_an_effects_sd_as_by_brute_force(rng):
    table, law, sd_law = study(rng), stats.norm(0, 0.5), stats.halfnorm(scale=0.4)
    fit = formula.fit("y ~ x + z + (1 | g)", table, priors={"x": law, "sd(1 | g)": sd_law})
    sigmas, taus = np.exp(LOGS[::10, None]), (np.arange(100) + 0.5) / 40
    same = np.equal.outer(*2 * [table.g.to_numpy()])
    errors = sigmas[..., None, None] ** 2 * np.eye(16) + taus[:, None, None] ** 2 * same
    logs, means, sds = given_errors(table, errors, law)
    logs += np.log(2 * (LOGS[10] - LOGS[0]) / 40) + sd_law.logpdf(taus)
    check_against_grid(fit, logs, means, sds, 0.002)
    cdf = special.softmax(logs).sum(axis=0).cumsum()
    assert np.abs(fit.posterior.parameters["sd(1 | g)"].cdf(taus + 1 / 80) - cdf).max() < 0.005
    loaded = blm.loads(blm.dumps(fit.posterior))
    X = formula.encode(fit.design, table)
    close(mixed.predictive(loaded, table, X).ppf(0.9), formula.predictive(fit, table).ppf(0.9))
    each = mixed.predictive(loaded, table, X).components.ppf(0.9)[:, -1]
    close(each, mixed.predictive(loaded.members[-1], table, X).ppf(0.9), 1e-8)


def test_the_bayes_factor_is_savage_and_dickeys(rng):
    table, law = study(rng, slope=0.3), Normal(0, 0.5)
    full = formula.fit("y ~ x + z", table, priors={"x": law})
    for fit in (full, blm.loads(blm.dumps(full.posterior))):
        chances = blm.compare({"x": fit, "none": formula.fit("y ~ z", table)}, allow_improper=True)
        close(chances["none"] / chances["x"], blm.marginal(fit, "x").pdf(0) / law.pdf(0), 2e-3)


def test_other_coefficients_keep_their_marginal_prior(rng):
    table = study(rng)
    precision = np.array([[2.0, 0.8], [0.8, 1.0]])
    data = np.c_[table.x, table.z], table.y
    priors = {"x0": Normal(1, 0.3)}
    tied = blm.integrate(blm.NormalGammaPrior([5, 2], precision, 2, 3), *data, priors=priors)
    alone = blm.NormalGammaPrior([0, 2], 1 / np.linalg.inv(precision).diagonal(), 2, 3)
    untied = blm.integrate(alone, *data, priors=priors)
    close(blm.marginal(tied).ppf(0.9), blm.marginal(untied).ppf(0.9), 1e-6)
    close(blm.evidence(tied), blm.evidence(untied), 1e-6)


def test_the_conjugate_law_of_sigma_is_its_default(rng):
    table, prior = study(rng), blm.NormalGammaPrior([0, 0], 1, 2, 3)
    data = np.c_[table.x, table.z], table.y
    priors = {"x0": Normal(1, 0.3)}
    same = stats.gengamma(2, -2, scale=np.sqrt(3))  # 1/σ² is Gamma(2, 3)
    fits = [blm.integrate(prior, *data, priors=priors | more) for more in ({}, {"sigma": same})]
    close(*map(blm.evidence, fits), 1e-4)


def test_with_known_errors_it_is_exact():
    table = {"y": [1.0, 2.0], "se": [0.5, 1.0]}
    fit = formula.fit("y ~ 1", table, se="se", priors={"Intercept": Normal(0, 2)})
    close(blm.marginal(fit, 0).var(), 1 / 5.25)
    close(blm.marginal(fit, 0).mean(), 6 / 5.25)


def test_the_gradient_with_every_kind_of_parameter(rng):
    table = study(rng, 40)
    X = np.column_stack([np.ones(40), table.x, rng.normal(size=(40, 3))])
    trend = blm.NormalGammaPrior(0, [0, 0, 1, 1, 1], -1, 0)
    prior = mixed.Prior([mixed.Effect("g", "z")], trend, noise=AR1(groups="g"))
    priors = {"x1": Normal(1, 2), "sd(z | g)": Gamma(2, 2)}
    surface = surface_of(
        mixed.integrate, prior, table, table.y, X, shrink=[[2, 3, 4]], priors=priors
    )
    place = rng.uniform(-0.5, 0.5, 6)
    (height,), (gradient,) = surface.slopes(place[None])
    close(gradient, surface.differenced(place[None])[1][0], 1e-6, floor=1)
    values = np.array(
        [p.range.from_line(x) for p, x in zip(surface.parameters, place, strict=True)]
    )
    close(height, surface.evidence(values), 1e-9)


def test_collinear_columns_with_priors_are_kept(rng):
    table = study(rng).assign(copy=lambda t: t.x)
    fit = formula.fit("y ~ x + copy", table, priors={"x": Normal(0, 1), "copy": Normal(0, 1)})
    close(blm.marginal(fit, {"x": 1, "copy": -1}).std(), np.sqrt(2), 1e-6)


def test_the_report_lists_the_priors(rng):
    priors = {"x": Normal(0, 0.5), "sigma": stats.halfnorm(scale=2)}
    text = str(formula.fit("y ~ x", study(rng), priors=priors))
    assert "halfnorm(scale=2)" in text
    assert "Normal(" in text
    assert "(known)" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"w": Normal(0, 1)}}, "'sigma'.*'Intercept', 'x'"),
        ({"priors": {"x": stats.t(3)}}, "must be one normal law"),
        ({"priors": {"x": Normal(0, 0)}}, "sd of priors"),
        ({"prior": {"x": Normal(0, 1)}}, "in priors="),
        ({"priors": {"x": Normal(0, 1)}, "method": "tune"}, "integrate"),
        ({"priors": {"sigma": Gamma(1, 1)}, "se": "w2"}, "taken as known"),
    ],
)
def test_a_bad_prior_is_refused_with_the_reason(options, message, rng):
    with pytest.raises(blm.InputError, match=message):
        formula.fit("y ~ x", study(rng).assign(w2=1.0), **options)


def test_rows_that_can_be_fitted_exactly_need_a_law_for_sigma():
    table, priors = {"y": [1.0, 3.0], "x": [0, 1]}, {"x": Normal(0, 1)}
    with pytest.raises(blm.ImproperError, match="sigma"):
        formula.fit("y ~ x", table, priors=priors)
    fit = formula.fit("y ~ x", table, priors=priors | {"sigma": Gamma(2, 2)})
    assert 0 < blm.marginal(fit, "x").mean() < 2


def test_a_name_that_two_things_have(rng):
    table, law = study(rng, 40), Normal(0.5, 0.01)
    fit = formula.fit("y ~ z", table, noise=blm.noise.Spread("z"), priors={"z": law})
    close(blm.marginal(fit, "z").mean(), 0.5, 0.02)
    with pytest.warns(blm.BlmWarning, match="not for the coefficient"):
        formula.fit("y ~ g + (1 | g)", table, priors={"g": law})


def test_names_may_be_spelt_as_in_a_report_or_a_formula(rng):
    priors = {"sd(noise)": Gamma(2, 2), "sd(1|g)": Gamma(2, 2)}
    fit = formula.fit("y ~ x + (1|g)", study(rng), priors=priors)
    assert {"sigma", "sd(1 | g)"} <= set(fit.posterior.parameters)
