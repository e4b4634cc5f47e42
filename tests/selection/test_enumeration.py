import numpy as np
import pytest
from scipy import special

import blm_fn as blm
from blm_fn import selection
from blm_fn.selection import enumeration, hyper_g
from tests.helpers import close, with_ones
from tests.selection.oracles import average, core_g_fit, exact_g_fit, hyper_g_moments, subsets

SINGLES = [(j,) for j in range(5)]


@pytest.fixture
def data(rng):
    X = rng.normal(size=(25, 5)) * [1, 10, 1, 0.1, 1] + [0, 5, 0, 1, 0]
    return X, 3 + X @ [0.5, 0.03, 0, 0, 0.3] + rng.normal(size=25)


def same_averages(result, expected, tolerance=1e-10):
    close(result.inclusion, expected.inclusion, tolerance)
    close(result.mean / expected.std, expected.mean / expected.std, tolerance)
    close(result.std / expected.std, np.ones(len(result.std)), tolerance)
    close(
        [m.probability for m in result.top],
        [expected.probability[m.columns] for m in result.top],
        tolerance,
    )
    close(result.top[0].probability, max(expected.probability.values()), tolerance)


def same_predictive(law, probabilities, laws):
    x = np.linspace(-3, 9, 5)[:, None]
    for method in ("pdf", "cdf", "sf"):
        close(
            getattr(law, method)(x),
            sum(w * getattr(laws[c], method)(x) for c, w in probabilities.items()),
        )
    close(
        law.cdf(law.ppf([[1e-9], [0.5], [0.99]])) / [[1e-9], [0.5], [0.99]], np.ones((3, len(law)))
    )
    close(law.sf(law.interval(0.9)[1]), np.full(len(law), 0.05))
    draws = law[1].rvs(50_000, random_state=0)
    close([draws.mean(), draws.std()], [law.mean()[1], law.std()[1]], 0.01)


@pytest.mark.parametrize("noise", [None, blm.noise.AR1(0.5)])
@pytest.mark.parametrize(
    ("options", "units", "log_prior"),
    [
        ({}, SINGLES, lambda k: 0),
        (
            {"model_prior": selection.Bernoulli(0.2), "always": [3]},
            [(0,), (1,), (2,), (4,)],
            lambda k: k * np.log(0.25),
        ),
        (
            {"model_prior": selection.BetaBinomial(2, 3), "groups": {"g": [4, 0, 2]}},
            [(0, 2, 4), (1,), (3,)],
            lambda k: special.betaln(2 + k, 6 - k),
        ),
    ],
)
def test_a_g_prior_equals_a_loop_over_update_and_evidence(data, noise, options, units, log_prior):
    (X, y), fits, laws, intercepts = data, {}, {}, {}
    null = blm.evidence(core_g_fit(X, y, (), 25, noise), allow_improper=True)
    for size, columns in subsets(units, options.get("always", ())):
        fit = core_g_fit(X, y, columns, 25, noise)
        law = blm.marginal(fit)
        fits[columns] = (
            log_prior(size),
            blm.evidence(fit, allow_improper=True) - null,
            law.loc[1:],
            law.var()[1:],
        )
        laws[columns], intercepts[columns] = (
            blm.predictive(fit, np.c_[np.ones(3), X[:3, columns]]),
            law.loc[0],
        )
    result, expected = selection.enumerate_models(X, y, noise=noise, **options), average(5, fits)
    same_averages(result, expected)
    close([m.log_bayes_factor for m in result.top], [fits[m.columns][1] for m in result.top])
    close(result.intercept, sum(w * intercepts[c] for c, w in expected.probability.items()))
    assert result.median_model == tuple(np.flatnonzero(expected.inclusion >= 0.5))
    same_predictive(selection.predictive(result, X[:3]), expected.probability, laws)


@pytest.mark.parametrize("first", [0.0, 0.01])
def test_the_papers_prior_equals_a_loop_over_update_and_evidence(data, first):
    X, y, fits, laws = with_ones(*data[0].T[:4]), data[1], {}, {}
    mean, precision = np.array([1, 0.2, 0, -0.5, 1]), np.array([first, 1, 50, 2, 0.3])
    for _, columns in subsets(SINGLES[1:], (0,)):
        c = list(columns)
        fit = blm.update(blm.NormalGammaPrior(mean[c], precision[c], 2, 3), X[:, c], y)
        fits[columns] = 0, blm.evidence(fit, allow_improper=True), fit.mean, blm.marginal(fit).var()
        laws[columns] = blm.predictive(fit, X[:3, c])
    prior = blm.NormalGammaPrior(mean, precision, 2, 3)
    result = selection.enumerate_models(X, y, prior=prior, always=0)
    same_averages(result, average(5, fits))
    same_predictive(selection.predictive(result, X[:3]), average(5, fits).probability, laws)
    null = blm.evidence(blm.NormalGammaPrior(0, 1, 2, 3), 0 * y, y) if first else fits[(0,)][1]
    close(result.top[0].log_bayes_factor, fits[result.top[0].columns][1] - null, floor=1)


@pytest.mark.parametrize(
    ("n", "k", "rho", "a"),
    [
        (10**5, 3, 1e-12, 3),
        (10**5, 20, 0.9999, 3),
        (10**5, 1, 0.5, 2.01),
        (8, 6, 1e-9, 3),
        (6, 5, 1e-28, 4),
        (400, 300, 0.999, 3),
        (30, 2, 1.0, 3),
    ],
)
def test_hyper_g_against_quadrature(n, k, rho, a):
    log_factor, s, s2 = map(float, hyper_g_moments(n, k, rho, a))
    A, N = (k + a) / 2 - 1, (n - 1) / 2
    log_integral, u, u2 = hyper_g.integrals(np.array([A]), N, np.array([rho]))[:, 0]
    close(np.log(a / 2 - 1) + log_integral, log_factor, 1e-12, floor=1)
    close([1 - u, 1 - 2 * u + u2], [s, s2])
    nodes, weights = hyper_g.gauss_rule(A, N, rho)
    close([weights @ (1 - nodes), weights @ (1 - nodes) ** 2], [s, s2])


def test_hyper_g_averages_and_predictive(data):
    X, y = data[0][:, :2], data[1]
    fits = {c: (0, *exact_g_fit(X, y, c, a=3)) for _, c in subsets(SINGLES[:2])}
    result = selection.enumerate_models(X, y, prior=selection.HyperG())
    same_averages(result, average(2, fits))
    close(selection.predictive(result, X).mean(), result.intercept + X @ result.mean)
    # A new row's density is the ratio of the evidences, each integrated over g.
    law = selection.predictive(
        selection.enumerate_models(X, y, prior=selection.HyperG(), always=[0, 1]), X[0]
    )
    g = np.exp(np.arange(-25, 25, 0.5))
    posteriors = [core_g_fit(X, y, (0, 1), each) for each in g]
    weights = special.softmax(
        [blm.evidence(b, allow_improper=True) for b in posteriors] + np.log(g / (1 + g) ** 1.5)
    )
    close(
        law.pdf(5.0), weights @ [blm.predictive(b, [1, *X[0]]).pdf(5.0) for b in posteriors], 1e-7
    )


def test_strongly_collinear_columns_against_mpmath(rng):
    base = rng.normal(size=(20, 5))
    X = np.c_[base[:, 3] + base[:, 0], base[:, 0], base[:, 0] + 1e-7 * base[:, 1], 1e8 + base[:, 2]]
    y = base @ [1, 0.5, 0.3, 0.5, 1]
    fits = {c: (0, *exact_g_fit(X, y, c, g=20)) for _, c in subsets(SINGLES[:4])}
    same_averages(selection.enumerate_models(X, y), average(4, fits), 1e-7)


def test_progress_counts_the_models(data, capsys):
    selection.enumerate_models(*data, progress=True)
    assert "32/32" in capsys.readouterr().err


def test_batching_and_keep_do_not_change_the_averages(rng, monkeypatch):
    X, y = rng.normal(size=(40, 10)), rng.normal(size=40)
    whole = selection.enumerate_models(X, y, keep=10**9)
    monkeypatch.setattr(enumeration, "_BATCH_ENTRIES", 500)
    few = selection.enumerate_models(X, y, keep=3)
    close([few.inclusion, few.mean, few.std], [whole.inclusion, whole.mean, whole.std])
    assert [m.columns for m in few.top] == [m.columns for m in whole.top[:3]]
    close(whole.coverage, 1)
    with pytest.warns(blm.BlmWarning, match="cover only"):
        assert selection.predictive(few, X).coverage == few.coverage < 0.9


@pytest.mark.parametrize(
    "prior", [selection.GPrior(), selection.HyperG(), blm.NormalGammaPrior(np.zeros(3), 1, 1, 1)]
)
def test_identical_twins_tie(prior, rng):
    a, b, e = rng.normal(size=(3, 10))
    result = selection.enumerate_models(np.c_[a, b, a], a + e, prior=prior)
    close(sum(model.probability for model in result.top), 1)
    close(
        [result.inclusion[0], result.mean[0], result.std[0]],
        [result.inclusion[2], result.mean[2], result.std[2]],
    )
    assert len(result.top) == (8 if isinstance(prior, blm.NormalGammaPrior) else 6)


@pytest.mark.parametrize("prior", [selection.GPrior(), selection.HyperG()])
def test_more_candidates_than_rows(prior, rng):
    X, y = rng.normal(size=(6, 8)), rng.normal(size=6)
    result = selection.enumerate_models(X, y, prior=prior, keep=256)
    assert len(result.top) == sum(special.comb(8, k, exact=True) for k in range(6))
    low, high = selection.predictive(result, X).interval(0.95)
    assert np.isfinite([result.std, result.mean]).all()
    assert ((low < y) & (y < high)).all()


def test_names_stay_text_and_match_tables(data):
    X, y = data
    table = {"<b>": X[:, 0], "c": X[:, 1]}
    result = selection.enumerate_models(table, y, always="<b>")
    assert "<b>" not in result._repr_html_()
    assert "<b>" in str(result)
    assert result.to_dict()["<b>"]["inclusion"] == 1
    assert selection.predictive(result, dict(reversed(table.items()))) == selection.predictive(
        result, X[:, :2]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: {"X": with_ones(*X.T) * 0.1}, "column 0, but the intercept is already included"),
        (lambda X: {"X": np.tile(X, 7)}, "sample_models"),
        (lambda X: {"y": np.full(25, 0.1)}, "y is constant"),
        (lambda X: {"groups": [[0, 1], [1, 2]]}, "overlap"),
        (lambda X: {"groups": [[0, 1]], "always": [0]}, "part of the group"),
        (lambda X: {"X": X[:, [0, 0, 1]], "always": [0, 1]}, "collinear"),
        (lambda X: {"prior": blm.reference_prior(5)}, "flat"),
        (lambda X: {"prior": blm.NormalGammaPrior(0, np.eye(5) + 1, 1, 1)}, "diagonal"),
        (lambda X: {"prior": selection.GPrior}, "the class GPrior itself"),
    ],
)
def test_errors_name_the_cause(data, change, message):
    with pytest.raises(blm.BlmError, match=message):
        selection.enumerate_models(**{"X": data[0], "y": data[1], **change(data[0])})
