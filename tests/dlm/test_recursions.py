import functools
import tracemalloc

import numpy as np
import pytest

import blm_fn as blm
from blm_fn import dlm
from blm_fn.dlm.filtering import trace_of
from blm_fn.dlm.model import blocks_of, system_of
from tests.dlm.oracles import dense_states, exact_filter
from tests.helpers import close, same_belief, same_law

pytestmark = pytest.mark.usefixtures("backend")

MODELS = {
    "static": dlm.trend(),
    "singular W": dlm.trend(W=[0, 0.1])
    + dlm.seasonal(4, W=0.05)
    + dlm.regression(2, W=[[1, 1], [1, 1]]),
    "singular G": dlm.level(W=0.2) + dlm.autoregressive([0.5, 0.0], W=1) + dlm.Model(1, 0, W=2),
}
DISCOUNTED = {
    "one discount": dlm.trend(discount=0.9),
    "mixed": dlm.trend(discount=0.9)
    + dlm.seasonal(5.5, 1, W=0.1)
    + dlm.regression(1, discount=0.95),
}


def series(model, n, rng, known=False):
    p, k = len(model.F), len(system_of(model).regressors)
    mean, precision = rng.normal(size=p), np.eye(p) + 0.3
    prior = (
        blm.NormalPrior(mean, precision, 2)
        if known
        else blm.NormalGammaPrior(mean, precision, 2, 3)
    )
    y = rng.normal(size=n).cumsum()
    y[[0, 4, 5]] = np.nan
    return prior, y, rng.normal(size=(n, k)) if k else None


def fold(model, prior, y, X=None, **options):
    rows = zip(y, [None] * len(y) if X is None else X, strict=True)
    return functools.reduce(lambda b, row: dlm.step(model, b, *row, **options), rows, prior)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("name", [*MODELS, "intervention"])
def test_everything_agrees_with_one_dense_gaussian(name, known, rng):
    n, ahead = 9, 3
    models = [MODELS.get(name, dlm.trend(W=0.1))] * (n + ahead)
    if name == "intervention":
        models[3], models[10] = dlm.trend(W=[50, 0]), dlm.Model([2, 1], [[0.5, 0], [1, 1]], W=1)
    prior, y, X = series(models[0], n + ahead, rng, known)
    y[n - 1 :], p = np.nan, len(prior.mean)
    F = np.array([model.F for model in models])
    past, future = (None, None) if X is None else (X[:n], X[n:])
    F[:, system_of(models[0]).regressors] = np.zeros((len(F), 0)) if X is None else X
    run = dlm.filter(models[:n], prior, y[:n], past)
    for t in range(n):
        mean, cov = dense_states(models, F, prior, np.where(np.arange(len(y)) <= t, y, np.nan))
        close(run.states.loc[t], mean[t * p :][:p])
        close(run.states.scale[t] ** 2, cov.diagonal()[t * p :][:p])
        if t + 1 < n:
            following = len(y) * p + t + 1
            close(
                [run.one_step.loc[t + 1], run.one_step.scale[t + 1] ** 2],
                [mean[following], cov[following, following]],
            )
    smoothed = dlm.smooth(run)
    close(smoothed.states.loc.ravel(), mean[: n * p])
    close(smoothed.states.scale.ravel() ** 2, cov.diagonal()[: n * p])
    for law, block in zip(
        dlm.components(smoothed).values(), blocks_of(models[0]).values(), strict=True
    ):
        f, own = F[2, block], np.arange(2 * p, 3 * p)[block]
        close([law.loc[2], law.scale[2] ** 2], [f @ mean[own], f @ cov[np.ix_(own, own)] @ f])
    joint = dlm.forecast(models[n:], run.posterior, ahead, future, joint=True)
    close(joint.loc, mean[-ahead:])
    close(joint.dispersion, cov[-ahead:, -ahead:])
    close(dlm.forecast(models[n:], run.posterior, ahead, future).std(), joint.std())
    draws = dlm.sample(run, 30_000, rng=rng).coefficients.reshape(30_000, -1)
    close(draws.mean(axis=0), mean[: n * p], 0.03)
    close(np.cov(draws.T) * (1 - 2 / joint.df), cov[: n * p, : n * p], 0.04)


@pytest.mark.parametrize("discount", [1.0, 0.9])
@pytest.mark.parametrize("name", [*MODELS, *DISCOUNTED])
def test_the_fold_equals_the_filter(name, discount, rng):
    model, options = (MODELS | DISCOUNTED)[name], {"variance_discount": discount}
    prior, y, X = series(model, 300, rng)
    run = dlm.filter(model, prior, y, X, **options)
    same_belief(fold(model, prior, y, X, **options), run.posterior)
    close(run.states.scale[-1], blm.marginal(run.posterior).scale)
    seen = ~np.isnan(y)
    close(blm.evidence(run.posterior), run.one_step[seen].logpdf(y[seen]).sum())
    close(sum(law.loc for law in dlm.components(run).values())[4], run.one_step.loc[4])
    (head, tail) = (None, None) if X is None else (X[:100], X[100:])
    halfway = dlm.filter(model, prior, y[:100], head, **options).posterior
    same_belief(dlm.filter(model, halfway, y[100:], tail, **options).posterior, run.posterior)
    following = dlm.forecast(model, halfway, 1, None if X is None else X[100], **options)
    same_law(following[0], run.one_step[100])


def test_without_drift_it_is_the_batch_regression(rng):
    X, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    prior, flat = blm.NormalGammaPrior(np.ones(3), 2, 1, 1), blm.reference_prior(3)
    same_belief(dlm.filter(dlm.regression(3), prior, y, X).posterior, blm.update(prior, X, y))
    same_belief(fold(dlm.regression(3), flat, y, X), blm.update(flat, X, y))
    line = blm.update(blm.reference_prior(2), np.c_[np.ones(30), np.arange(-29, 1)], y)
    same_belief(fold(dlm.trend(), blm.reference_prior(2), y), line)


def test_the_papers_recursion_is_no_drift(rng):
    G, F, y = np.array([[0.9, 0.4], [-0.2, 1.0]]), np.array([1.0, 0.5]), rng.normal(size=8)
    belief = prior = blm.NormalGammaPrior([1, 2], [1, 3], 2, 2)
    for value in y:
        precision = np.linalg.inv(G @ np.linalg.inv(belief.precision) @ G.T)
        moved = blm.NormalGammaPrior(G @ belief.mean, precision, belief.alpha, belief.beta)
        belief = blm.update(moved, F, value)
    same_law(blm.marginal(dlm.filter(dlm.Model(F, G), prior, y).posterior), blm.marginal(belief))


@pytest.mark.parametrize("model", [dlm.trend(W=[0.3, 0.1]), dlm.trend(discount=0.8)])
def test_a_flat_prior_is_the_limit_of_vague_ones(model, rng):
    y = rng.normal(size=12)
    flat, vague = (fold(model, blm.NormalPrior([0, 0], a, 1), y) for a in (0, 1e-12))
    same_law(blm.marginal(flat), blm.marginal(vague))
    close(
        blm.evidence(flat, allow_improper=True) + np.log(1e-12 / (2 * np.pi)), blm.evidence(vague)
    )
    with pytest.raises(blm.ImproperError, match="vague_prior"):
        dlm.filter(model, blm.reference_prior(2), y)


@pytest.mark.parametrize("variance", [1e12, 1e18])
@pytest.mark.parametrize(
    "model", [dlm.trend(W=0.01) + dlm.seasonal(4, W=0.1), dlm.trend(discount=0.9)]
)
def test_a_huge_prior_variance_gives_the_right_answers(model, variance, rng):
    y, prior = rng.normal(size=20).cumsum(), blm.NormalPrior(0 * model.F, 1 / variance, 1)
    run = dlm.filter(model, prior, y)
    for law, exact in zip(
        (run.states, dlm.smooth(run).states), exact_filter(model, variance, y), strict=True
    ):
        close(law.loc, exact[..., 0], 1e-9)
        close(law.scale / exact[..., 1], np.ones(law.scale.shape), 1e-9)
    same_belief(fold(model, prior, y), run.posterior, 1e-9)


def test_a_regressor_that_sleeps_and_wakes(rng):
    model, prior = (
        dlm.level(W=0.1) + dlm.regression(["promo"], discount=0.5),
        blm.NormalPrior([0, 0], 1, 1),
    )
    x, y = rng.normal(size=(2, 170))
    x[10:160] = 0
    run, exact = dlm.filter(model, prior, y, x), exact_filter(model, 1, y, x[:, None])[0]
    close(run.states.loc, exact[..., 0])
    close(run.states.scale / exact[..., 1], np.ones((170, 2)))
    same_belief(fold(model, prior, y, x), run.posterior)
    with pytest.raises(blm.NumericalError, match="state 'promo' grows"):
        dlm.filter(model, prior, rng.normal(size=100_000), np.zeros(100_000))
    with pytest.raises(blm.NumericalError, match="state 'promo' grows"):
        fold(model, prior, np.ones(2000), np.zeros(2000))


def test_states_that_cannot_be_told_apart_are_named(rng):
    model, prior = dlm.regression(["a", "b"], discount=0.9), blm.NormalPrior([0, 0], 1, 1)
    for run in (dlm.filter, fold):
        with pytest.raises(blm.NumericalError, match="'a', 'b'"):
            run(model, prior, rng.normal(size=9000), np.ones((9000, 2)))
        with pytest.raises(blm.NumericalError, match="singular: state 'state1'"):
            run(dlm.Model([1, 0], [[1, 0], [0, 0]]), prior, [1.0])


@pytest.mark.slow
def test_a_million_steps(rng):
    y = rng.normal(size=10**6).cumsum() + rng.normal(size=10**6)
    model, prior = dlm.level(W=1), blm.NormalPrior(0, 1e-12, 1)
    run = dlm.filter(model, prior, y)
    close(run.states.scale[-1] ** 2, [(np.sqrt(5) - 1) / 2], 1e-13)
    same_law(run.states[-50:], dlm.filter(model, prior, y[-150:]).states[-50:], 1e-13)


@pytest.mark.slow
def test_smoothing_across_segments_keeps_few_factors(rng):
    model = dlm.level(W=0.5) + dlm.seasonal(24, W=0.5)
    y, prior = rng.normal(size=30_000), blm.NormalPrior(np.zeros(24), 1, 1)
    dlm.smooth(dlm.filter(model, prior, y[:3]))
    tracemalloc.start()
    run = dlm.filter(model, prior, y)
    states = dlm.smooth(run).states
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * len(y) * 24**2
    seam = next(each.stop for each in trace_of(run).checkpoints if each.stop > 5000)
    local = dlm.smooth(dlm.filter(model, prior, y[seam - 1500 : seam + 1500])).states
    same_law(states[seam - 5 : seam + 5], local[1495:1505])


def test_smoothing_under_a_variance_discount_follows_the_noise(rng):
    y = rng.normal(size=600) * np.repeat([1, 10], 300)
    run = dlm.filter(dlm.level(W=0.01), blm.NormalGammaPrior(0, 1, 1, 1), y, variance_discount=0.95)
    states, draws = dlm.smooth(run).states, dlm.sample(run, 4000, rng=rng)
    assert 7 < states.scale[450, 0] / states.scale[150, 0] < 14
    same_law(states[-1], run.states[-1])
    close(draws.coefficients[:, [150, 450], 0].std(axis=0), states.std()[[150, 450], 0], 0.1)
