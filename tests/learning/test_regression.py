"""`tune` and `integrate` of noise and penalties, against dense algebra on a fine grid."""

import numpy as np
import pytest
from scipy import signal, special, stats

import blm_fn as blm
from blm_fn.noise import AR1, ARMA, Exchangeable, LowRank
from tests.helpers import close, scipy_joint, textbook, with_ones

N = 24
T = np.arange(N)
X, LAG = with_ones(T / N), np.abs(T[:, None] - T)
Y = signal.lfilter([1], [1, -0.6], np.random.default_rng(3).normal(size=N)) + T / 8
PRIOR = blm.NormalGammaPrior([0, 0], 0.1, 2, 2)
MIDDLES = (np.arange(1000) + 0.5) / 1000
SAME, Z = T[:, None] // 4 == T // 4, np.sin(np.outer(T, [1, 2]))


def brute_force(models, X, y, x):
    """For equally likely (prior, Σ): their weights, the log evidence, and P(last θ < x)."""
    logs, chances = [], []
    for prior, S in models:
        spread, fit = S + X @ np.linalg.solve(prior.precision, X.T), textbook(prior, X, y, S)
        logs.append(scipy_joint(prior, X @ prior.mean, spread).logpdf(y))
        scale = np.sqrt(fit.unit * np.linalg.inv(fit.precision)[-1, -1])
        chances.append(stats.t.cdf(x, fit.df, fit.mean[-1], scale))
    weights = special.softmax(logs)
    return weights, special.logsumexp(logs) - np.log(len(logs)), weights @ chances


@pytest.mark.parametrize(
    ("noise", "name", "law", "covariance"),
    [
        (AR1(0), "rho", stats.uniform(-1, 2), lambda rho: rho**LAG),
        (ARMA([0.1]), "ar[0]", stats.beta(3, 2), lambda rho: rho**LAG),
        (
            Exchangeable(0, T // 4),
            "rho",
            stats.beta(1, 2),
            lambda r: r * SAME + (1 - r) * np.eye(N),
        ),
        (LowRank(1, Z), "scale", stats.halfnorm(), lambda s: np.eye(N) + s**2 * Z @ Z.T),
    ],
)
def test_each_structure_under_a_given_prior(noise, name, law, covariance):
    values, x = law.ppf(MIDDLES), np.array([1.0, 2.5, 4.0])
    weights, evidence, chances = brute_force([(PRIOR, covariance(v)) for v in values], X, Y, x)
    fit = blm.integrate(PRIOR, X, Y, noise=noise, priors={name: law})
    close(blm.marginal(fit, 1).cdf(x), chances, 0.002)
    close(fit.parameters[name].cdf(values), weights.cumsum() - weights / 2, 0.002)
    close(blm.evidence(fit), evidence, 0.002 / abs(evidence))


@pytest.mark.parametrize("p", [6, 40])
def test_shrinking_in_both_forms(p, rng):
    design, law, x = rng.normal(size=(N, p)), stats.lognorm(1.5), np.array([-0.2, 0.1, 0.4])
    y, blocked = design[:, -1] / 2 + Y, np.arange(p) > 1

    def prior(factor):
        return blm.NormalGammaPrior(np.full(p, 0.1), np.where(blocked, 3 * factor, 0.5), 2, 2)

    models = [(prior(factor), 0.4**LAG) for factor in law.ppf(MIDDLES)]
    options = {"noise": AR1(0.4), "shrink": [range(2, p)], "fixed": "rho"}
    fit = blm.integrate(prior(1), design, y, **options, priors={"shrink[0]": law})
    _, evidence, chances = brute_force(models, design, y, x)
    close(blm.marginal(fit, p - 1).cdf(x), chances, 0.002)
    close(blm.evidence(fit), evidence, 0.005 / abs(evidence))
    close(blm.predictive(fit, design).ppf(0.9), blm.predictive(fit, design, joint=True).ppf(0.9))
    close(fit.mean, fit.weights @ [member.mean for member in fit.members])
    tuned = blm.tune(prior(1), design, y, **options)
    scores = [blm.evidence(each, design, y, noise=AR1(0.4)) for each, _ in models[::10]]
    assert blm.evidence(tuned.prior, design, y, noise=tuned.noise) >= max(scores)


@pytest.mark.parametrize("options", [{"noise": ARMA([0], [0])}, {"shrink": [[2, 3]]}])
def test_units_and_origin_change_nothing_else(options):
    prior, design = blm.NormalGammaPrior(0, [0, 0, 1, 1], -1, 0), np.c_[X, Z]
    units = [1, 1e3, 1e-4, 1e-4] if "shrink" in options else [1, 1e3, 1, 1]
    moved = design * units + [0, 5e3, 0, 0]
    a, b = (
        blm.integrate(prior, design, Y, **options),
        blm.integrate(prior, moved, 1e5 * Y + 1e9, **options),
    )
    close((blm.predictive(b, moved).ppf(0.9) - 1e9) / 1e5, blm.predictive(a, design).ppf(0.9), 1e-4)


def test_draws_from_the_hyperprior_are_calibrated(rng):
    ranks = []
    for _ in range(150):
        rho, draw = rng.uniform(-1, 1), blm.sample(PRIOR, 1, rng=rng)
        errors = np.linalg.cholesky(rho**LAG) @ rng.normal(size=N) / np.sqrt(draw.noise_precision)
        fit = blm.integrate(PRIOR, X, X @ draw.coefficients[0] + errors, noise=AR1(0))
        slope = blm.marginal(fit, 1).cdf(draw.coefficients[0, 1])
        noise = blm.noise_precision(fit).cdf(draw.noise_precision[0])
        ranks.append([fit.parameters["rho"].cdf(rho), slope, noise])
    assert min(stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks)) > 0.01


def test_more_rows_reweight_as_a_fresh_fit_would():
    first, whole = (blm.integrate(PRIOR, X[:n], Y[:n], noise=AR1(0)) for n in (18, N))
    seen = {"noise": AR1(-0.9), "given": (X[:18], Y[:18])}
    later = blm.update(first, X[18:], Y[18:], **seen)
    close(
        blm.marginal(later).cdf(whole.mean + 0.5), blm.marginal(whole).cdf(whole.mean + 0.5), 1e-3
    )
    close(later.parameters["rho"].cdf([0.2, 0.5]), whole.parameters["rho"].cdf([0.2, 0.5]), 0.01)
    gain = blm.predictive(first, X[18:], **seen, joint=True).logpdf(Y[18:])
    close([blm.evidence(later), blm.evidence(first) + gain], [blm.evidence(whole)] * 2, 1e-4)
    long = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=20_000))
    with pytest.warns(blm.BlmWarning, match="Integrate afresh"):
        blm.update(first, with_ones(0 * long), long, noise=AR1(0))


def test_an_average_of_models_with_different_columns(rng):
    table = {"one": X[:, 0], "t": X[:, 1]}
    fits = {
        "flat": blm.integrate(
            blm.NormalGammaPrior(0, 0.1, 2, 2, names=["one"]), table, Y, noise=AR1(0)
        ),
        "line": blm.update(PRIOR, table, Y),
    }
    both, chances = blm.average(fits), blm.compare(fits)
    assert both.names == ("one", "t")
    close(both.mean[1], chances["line"] * fits["line"].mean[1])
    given = {"noise": AR1(0), "given": (table, Y)}
    ahead = {"one": [1.0], "t": [1.0]}
    each = [chances[k] * blm.predictive(fit, ahead, **given).cdf(3) for k, fit in fits.items()]
    close(blm.predictive(both, ahead, **given).cdf(3), sum(each))
    draws = blm.sample(both, 20_000, rng=rng).coefficients
    close(np.mean(draws[:, 1] == 0), chances["flat"], 0.01, floor=1)
    close(np.cov(draws.T), blm.marginal(both, joint=True).cov(), 0.05)


def test_describe_lists_the_parameters():
    fit = blm.integrate(PRIOR, X, Y, noise=ARMA([0], [0]))
    table = blm.describe(fit, 0.8).to_dict()
    assert list(table) == ["x0", "x1", "ar[0]", "ma[0]"]
    close(table["ma[0]"]["upper"], fit.parameters["ma[0]"].ppf(0.9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to learn"),
        ({"noise": AR1(0), "fixed": "phi"}, "parameters are 'rho'"),
        ({"noise": AR1(0), "priors": {"phi": stats.norm()}}, "to be learnt are 'rho'"),
        ({"noise": AR1(0), "priors": {"rho": stats.uniform(3, 1)}}, "between -1 and 1"),
        ({"shrink": [[0, 1], [1]]}, "overlap"),
        ({"shrink": {"rho": [1]}, "noise": AR1(0)}, "Rename"),
    ],
)
def test_a_bad_request_is_named(options, message):
    with pytest.raises(blm.InputError, match=message):
        blm.integrate(PRIOR, X, Y, **options)


def test_a_coefficient_that_is_probably_absent_is_exactly_zero(rng):
    table = {"one": X[:, 0], "junk": rng.normal(size=N)}
    priors = {p: blm.NormalGammaPrior(0, 1e-3, 2, 2, names=list(table)[:p]) for p in (1, 2)}
    law = blm.marginal(
        blm.average({p: blm.update(own, table, Y) for p, own in priors.items()}), "junk"
    )
    assert (law.ppf(0.5), law.interval(0.9), law.tail(0)) == (0, (0, 0), 1)


def test_learnt_noise_is_not_ignored_silently():
    fit = blm.integrate(PRIOR, X, Y, noise=AR1(0))
    for noise in (None, ARMA([0])):
        with pytest.warns(blm.BlmWarning, match="learnt 'rho'"):
            blm.predictive(fit, X[:1], noise=noise, given=(X, Y))


def test_an_exact_fit_is_named():
    with pytest.raises(blm.ImproperError, match="exactly"):
        blm.integrate(blm.reference_prior(2), X, 2 * T + 1, noise=AR1(0))
