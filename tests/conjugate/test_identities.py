"""The paper's identities, on generated problems."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import blm_fn as blm
from blm_fn.extra.strategies import problems
from tests.helpers import close, fold, same_belief, same_law, scipy_joint, textbook


def fit(problem):
    return blm.update(problem.prior, problem.X, problem.y, noise=problem.noise)


def marginal_covariance(problem):
    X = problem.X
    return problem.covariance + X @ np.linalg.solve(problem.prior.precision, X.T)


@given(problems(known_noise=False))
def test_three_forms_of_beta_agree(problem):
    prior, X, y, posterior = problem.prior, problem.X, problem.y, fit(problem)
    expanded = (
        y @ np.linalg.solve(problem.covariance, y)
        + prior.mean @ prior.precision @ prior.mean
        - posterior.mean @ posterior.precision @ posterior.mean
    )
    surprise = y - X @ prior.mean
    marginal = surprise @ np.linalg.solve(marginal_covariance(problem), surprise)
    parts = blm.decompose(prior, X, y, noise=problem.noise)
    for q in (expanded, marginal, parts.residual_ss + parts.discrepancy):
        close(posterior.beta, prior.beta + q / 2)
    assert posterior.alpha == prior.alpha + len(y) / 2


@given(problems())
def test_update_and_decompose_match_dense_algebra(problem):
    expected = textbook(problem.prior, problem.X, problem.y, problem.covariance)
    parts = blm.decompose(problem.prior, problem.X, problem.y, noise=problem.noise)
    close(fit(problem).mean, expected.mean)
    close(fit(problem).precision, expected.precision)
    close([parts.residual_ss, parts.discrepancy], [expected.s2, expected.d2])


@given(problems(n=(6, 20)))
def test_mean_is_a_weighted_average_of_prior_and_estimate(problem):
    prior, X, y = problem.prior, problem.X, problem.y
    W = blm.decompose(prior, X, y, noise=problem.noise).data_weight
    estimate = blm.update(blm.reference_prior(len(W)), X, y, noise=problem.noise).mean
    close(fit(problem).mean, prior.mean - W @ prior.mean + W @ estimate)


@given(problems(correlated=False), st.data())
def test_batch_equals_any_split_in_any_order(problem, data):
    order = np.array(data.draw(st.permutations(range(len(problem.y)))))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(order)), max_size=3)))
    X, y = problem.X[order], problem.y[order]
    same_belief(fold(problem.prior, X, y), fit(problem))
    same_belief(fold(problem.prior, np.split(X, cuts), np.split(y, cuts)), fit(problem))


@given(problems(n=(2, 20), correlated=False), st.data())
def test_evidence_obeys_the_chain_rule(problem, data):
    k = data.draw(st.integers(1, len(problem.y) - 1))
    first = blm.update(problem.prior, problem.X[:k], problem.y[:k])
    rest = blm.evidence(first, problem.X[k:], problem.y[k:])
    close(blm.evidence(first) + rest, blm.evidence(fit(problem)))
    close(blm.predictive(first, problem.X[k:], joint=True).logpdf(problem.y[k:]), rest)


@given(problems())
def test_evidence_is_the_multivariate_t_density_of_y(problem):
    prior, X, y = problem.prior, problem.X, problem.y
    expected = scipy_joint(prior, X @ prior.mean, marginal_covariance(problem)).logpdf(y)
    close(blm.evidence(fit(problem)), expected)
    close(blm.evidence(prior, X, y, noise=problem.noise), expected)
    close(blm.predictive(prior, X, noise=problem.noise, joint=True).logpdf(y), expected)


@given(problems())
def test_prior_times_likelihood_over_evidence_is_the_posterior(problem):
    draw = blm.sample(fit(problem), 1, rng=0)
    theta, lam = draw.coefficients[0], draw.noise_precision[0]
    likelihood = stats.multivariate_normal(problem.X @ theta, problem.covariance / lam)
    joint = blm.logpdf(problem.prior, theta, lam) + likelihood.logpdf(problem.y)
    close(blm.logpdf(fit(problem), theta, lam), joint - blm.evidence(fit(problem)), floor=1)
    alone = blm.marginal(fit(problem), joint=True).logpdf(theta)
    close(blm.logpdf(fit(problem), theta), alone, floor=1)


@given(problems())
def test_correlated_equals_whitened(problem):
    L = np.linalg.cholesky(problem.covariance)
    white = blm.update(problem.prior, np.linalg.solve(L, problem.X), np.linalg.solve(L, problem.y))
    same_law(blm.marginal(fit(problem)), blm.marginal(white))
    close(blm.evidence(fit(problem)), blm.evidence(white) - np.log(L.diagonal()).sum())


@given(problems(n=(2, 20)), st.data())
def test_correlated_predictive_conditions_the_dense_joint(problem, data):
    prior, X, y, S = problem.prior, problem.X, problem.y, problem.covariance
    k = data.draw(st.integers(1, len(y) - 1))
    seen = blm.update(prior, X[:k], y[:k], noise=blm.noise.Dense(S[:k, :k]))
    V, expected = marginal_covariance(problem), textbook(prior, X[:k], y[:k], S[:k, :k])
    gain = np.linalg.solve(V[:k, :k], V[:k, k:]).T
    dispersion = expected.unit * (V[k:, k:] - gain @ V[:k, k:])
    options = {"noise": problem.noise, "given": (X[:k], y[:k])}
    joint = blm.predictive(seen, X[k:], joint=True, **options)
    close(joint.loc, X[k:] @ prior.mean + gain @ (y[:k] - X[:k] @ prior.mean))
    close(joint.dispersion, dispersion)
    close(blm.predictive(seen, X[k:], **options).scale ** 2, dispersion.diagonal())
    close(blm.evidence(seen) + joint.logpdf(y[k:]), blm.evidence(fit(problem)))
    same_belief(blm.update(seen, X[k:], y[k:], **options), fit(problem))


@given(problems(known_noise=True))
def test_known_noise_is_the_limit_of_unknown(problem):
    prior, X = problem.prior, problem.X
    sharp = blm.NormalGammaPrior(prior.mean, prior.precision, 1e14, 1e14 / prior.noise_precision)
    limit = blm.update(sharp, X, problem.y, noise=problem.noise)
    close(blm.evidence(limit), blm.evidence(fit(problem)))
    laws = (blm.predictive(each, X, noise=problem.noise) for each in (limit, fit(problem)))
    close(*(law.interval(0.9) for law in laws))


@given(problems())
def test_marginal_of_any_linear_function(problem):
    expected = textbook(problem.prior, problem.X, problem.y, problem.covariance)
    T = problem.X
    dispersion = expected.unit * T @ np.linalg.solve(expected.precision, T.T)
    close(blm.marginal(fit(problem), T, joint=True).dispersion, dispersion)
    close(blm.marginal(fit(problem), T).scale ** 2, dispersion.diagonal())
    same_law(blm.marginal(fit(problem), T[0]), blm.marginal(fit(problem), T)[0])
    same_law(blm.marginal(fit(problem), -1), blm.marginal(fit(problem))[-1])


@given(problems(n=(2, 20)))
def test_no_argument_is_ever_changed(problem):
    X, y, noise = problem.X.copy(), problem.y.copy(), problem.noise
    posterior = blm.update(problem.prior, X, y, noise=noise)
    before = copy.deepcopy((problem, posterior))
    for verb in (blm.update, blm.evidence, blm.decompose, blm.loo, blm.downdate):
        verb(posterior, X, y, noise=noise)
    blm.update(posterior, X[0], y[0])
    blm.absorb(posterior, blm.sufficient_statistics(X, y, noise=noise))
    blm.predictive(posterior, X, noise=noise, joint=True).logpdf(y)
    blm.marginal(posterior, X)
    blm.forget(posterior, 0.5, toward=problem.prior)
    assert (problem, posterior) == before
    assert np.array_equal(X, problem.X)
    assert np.array_equal(y, problem.y)
    assert X.flags.writeable
    assert y.flags.writeable


@pytest.mark.parametrize(
    "prior", [blm.NormalGammaPrior([1, -1], [0.5, 2], 2, 3), blm.NormalPrior([1, -1], 0.5, 4)]
)
def test_intervals_cover_at_their_level_on_data_from_the_prior(prior, rng):
    trials, level = 1500, 0.8
    X, truth = rng.normal(size=(6, 2)), blm.sample(prior, trials, rng=rng)
    L = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(6), range(6))))
    noise, hits = blm.noise.AR1(0.6), []
    for theta, lam in zip(truth.coefficients, truth.noise_precision, strict=True):
        y = X @ theta + L @ rng.normal(size=6) / np.sqrt(lam)
        posterior = blm.update(prior, X[:5], y[:5], noise=noise)
        new = blm.predictive(posterior, X[5], noise=noise, given=(X[:5], y[:5]))
        checks = [(blm.marginal(posterior, 1), theta[1]), (new[0], y[5])]
        if hasattr(prior, "beta"):
            checks += [
                (blm.noise_precision(posterior), lam),
                (blm.noise_variance(posterior), 1 / lam),
            ]
        hits.append([law.interval(level)[0] < x < law.interval(level)[1] for law, x in checks])
    assert np.abs(np.mean(hits, axis=0) - level).max() < 4 * np.sqrt(level * (1 - level) / trials)


def test_compare_is_bayes_rule_and_survives_long_data(rng):
    y = rng.normal(size=5000)
    fits = {m: blm.update(blm.NormalGammaPrior(m, 9, 2, 2), np.ones(5000), y) for m in (0, 0.5)}
    odds = 3 * np.exp(blm.evidence(fits[0.5]) - blm.evidence(fits[0]))
    for weights in ({0.5: 3, 0: 1}, [0.25, 0.75]):
        chances = blm.compare(fits, prior_probabilities=weights)
        close([chances[0], chances[0.5]], [1 / (1 + odds), odds / (1 + odds)])
    with pytest.raises(blm.InputError, match="same rows"):
        blm.compare({**fits, "short": blm.update(fits[0], 1, 1.0)})


@pytest.mark.parametrize("precision", [1e-8, 1e-12])
def test_evidence_does_not_cancel_under_a_vague_prior(precision, rng):
    X, y = rng.normal(scale=100, size=(10_000, 3)), rng.normal(size=10_000)
    vague = blm.evidence(blm.NormalPrior(np.zeros(3), precision, 1), X, y)
    flat = blm.evidence(blm.NormalPrior(np.zeros(3), 0, 1), X, y, allow_improper=True)
    close(vague, flat + 1.5 * np.log(precision / (2 * np.pi)), 1e-13)
