import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import blm_fn as blm
from blm_fn.extra.sklearn import BayesianLinearRegression
from tests.helpers import close, same_belief, with_ones


def inapplicable(estimator):
    reason = (
        "A weight is a precision. Repeated rows would tell the evidence that there is no noise."
    )
    return {"check_sample_weight_equivalence_on_dense_data": reason} if estimator.precision else {}


# Some of them fit exactly. The peak is then rounding, and which warning says so depends on the CPU.
@pytest.mark.filterwarnings("ignore:The data push precision", "ignore:The quadrature is rough")
@parametrize_with_checks(
    [BayesianLinearRegression(), BayesianLinearRegression("auto")],
    expected_failed_checks=inapplicable,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_mean_is_ridge_with_a_free_intercept(fit_intercept, rng):
    X, y, w = rng.normal(size=(40, 3)), 100 + rng.normal(size=40), rng.integers(0, 4, 40)
    ours = BayesianLinearRegression(2.0, fit_intercept=fit_intercept).fit(X, y, w)
    peer = Ridge(2.0, fit_intercept=fit_intercept).fit(X, y, w)
    close([ours.intercept_, *ours.coef_], [peer.intercept_, *peer.coef_])


def test_partial_fit_names_and_uncertainty(rng):
    X, y = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "intercept"]), rng.normal(size=40)
    whole = BayesianLinearRegression().fit(X, y)
    pieces = BayesianLinearRegression().partial_fit(X[:25], y[:25]).partial_fit(X[25:], y[25:])
    same_belief(pieces.posterior_, whole.posterior_)
    assert whole.posterior_.names == ("intercept_", "a", "intercept")
    law = blm.predictive(whole.posterior_, with_ones(X.a, X.intercept))
    close(whole.predict(X, return_std=True), [law.loc, law.std()])


def test_grid_search_over_a_pipeline(rng):
    X = rng.normal(size=(60, 3))
    pipeline = make_pipeline(StandardScaler(), BayesianLinearRegression())
    search = GridSearchCV(pipeline, {"bayesianlinearregression__precision": [1e4, 0.1]})
    search.fit(X, X.sum(axis=1) + rng.normal(size=60))
    assert search.best_estimator_[-1].precision == 0.1
    assert np.all(search.best_estimator_.predict(X, return_std=True)[1] > 0.5)


def test_the_default_intervals_cover_with_many_features(rng):
    covered = []
    for _ in range(60):
        X = rng.normal(size=(200, 50))
        y = X.sum(axis=1) + rng.normal(size=200)
        model = BayesianLinearRegression().fit(X[:100], y[:100])
        mean, sd = model.predict(X[100:], return_std=True)
        covered.append(np.abs(y[100:] - mean) < 1.96 * sd)
    assert 0.93 < np.mean(covered) < 0.97
    explicit = BayesianLinearRegression(1e-6, 1e-6, 1e-6).fit(X[:100], y[:100])
    assert explicit.coef_.tolist() == model.coef_.tolist()
    assert explicit.posterior_.alpha == 50 + 1e-6
    close(blm.loads(blm.dumps(model.posterior_)).alpha, 49 / 2, 1e-6)


def test_the_default_counts_only_what_the_data_determine(rng):
    X, y = rng.normal(size=(12, 20)), rng.normal(size=12)
    close(BayesianLinearRegression().fit(X[:, [0, 0, 1]], y).posterior_.alpha, 9 / 2, 1e-6)
    wide = BayesianLinearRegression().fit(X, y, sample_weight=np.arange(12))
    with pytest.warns(blm.BlmWarning, match="passes through every row"):
        assert np.isfinite(wide.predict(X, return_std=True)).all()


@pytest.mark.parametrize("p", [8, 90])
def test_an_automatic_penalty_follows_the_units(p, rng):
    X = rng.normal(size=(160, p))
    y = X @ rng.normal(size=p) / 3 + rng.normal(size=160)
    fit, other = (
        BayesianLinearRegression("auto").fit(a * X[:60], b * y[:60])
        for a, b in ((1, 1), (1e4, 1e-6))
    )
    centre, sd = fit.predict(X[60:], return_std=True)
    close(other.predict(1e4 * X[60:], return_std=True), [1e-6 * centre, 1e-6 * sd], 1e-5)
    close(centre, fit.intercept_ + X[60:] @ fit.coef_)
    assert 0.88 < np.mean(np.abs(y[60:] - centre) < 1.96 * sd) <= 1
