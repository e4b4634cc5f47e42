"""Results keep the labels of what they describe."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import blm_fn as blm
from blm_fn import dlm, gp, selection
from blm_fn.distributions import MultivariateNormal
from tests.helpers import close, same_law
from tests.samples import T, Y

INDEX = pd.date_range("2020", periods=12, freq="MS", name="month")
X = pd.DataFrame({"one": 1.0, "a": np.sin(T), "b": T}, INDEX)
SERIES = pd.Series(Y, INDEX)
FIT = blm.update(blm.reference_prior(3), X, SERIES)
PROCESS = gp.update(gp.Prior(gp.Matern(2.0), 0.1), X.b, SERIES)
MODEL = dlm.trend(discount=0.9)
RUN = dlm.filter(MODEL, dlm.vague_prior(MODEL, Y), SERIES, variance_discount=0.9)
BY_ROW = {
    "predictive": blm.predictive(FIT, X),
    "joint": blm.predictive(FIT, X, joint=True),
    "line": blm.marginal(FIT, X),
    "loo": blm.loo(FIT, X, SERIES),
    "kriged": gp.predictive(PROCESS, X.b),
    "latent": gp.latent(PROCESS, X.b, joint=True),
    "gp.loo": gp.loo(gp.update(gp.update(PROCESS.prior, X.b[:5], Y[:5]), X.b[5:], Y[5:])),
    "averaged": selection.predictive(selection.enumerate_models(X[["a", "b"]], Y), X),
    "one step": RUN.one_step,
    "state": RUN.states["level"],
    "smoothed": dlm.smooth(RUN).states[:, "slope"],
    "component": dlm.components(RUN)["trend"],
}


@pytest.mark.parametrize("name", BY_ROW)
def test_a_law_becomes_a_table_with_the_rows_index(name):
    law = pickle.loads(pickle.dumps(BY_ROW[name]))
    expected = dict(
        zip(("median", "lower", "upper"), (law.ppf(0.5), *law.interval(0.8)), strict=True)
    )
    pd.testing.assert_frame_equal(
        law.to_frame(0.8), pd.DataFrame(expected, INDEX), check_freq=False
    )


@pytest.mark.parametrize("name", ["predictive", "averaged"])
@pytest.mark.parametrize(
    ("key", "rows"),
    [
        (slice(2, 5), [2, 3, 4]),
        ([3, -1], [3, 11]),
        (T > 9, [10, 11]),
        (4, [4]),
        (INDEX[4], [4]),
        (slice("2020-11", None), [10, 11]),
        (INDEX[[5, 1]], [5, 1]),
    ],
    ids=range(7),
)
def test_indexing_carries_the_labels_along(name, key, rows):
    law = BY_ROW[name]
    pd.testing.assert_frame_equal(law[key].to_frame(), law.to_frame().iloc[rows], check_freq=False)


def test_states_go_by_name_and_by_date():
    assert RUN.states["slope"] == RUN.states[:, 1] == RUN.states[..., "slope"]
    assert RUN.states[["slope", "level"]] == RUN.states[:, ::-1]
    assert RUN.states[INDEX[3], "level"] == RUN.states[3]["level"] == RUN.states[3, 0]
    table = RUN.states.to_frame()
    assert table.loc[(INDEX[3], "slope"), "median"] == RUN.states.loc[3, 1]
    with pytest.raises(KeyError, match="no label 'levle': there are 'level', 'slope'"):
        RUN.states["levle"]
    with pytest.raises(blm.InputError, match="no labels"):
        blm.predictive(FIT, X.to_numpy())["a"]


def test_labels_do_not_enter_equality():
    assert blm.predictive(FIT, X) == blm.predictive(FIT, X.to_numpy())
    assert hash(RUN) == hash(dlm.filter(MODEL, dlm.vague_prior(MODEL, Y), Y, variance_discount=0.9))


def test_dropped_rows_leave_the_others_labelled():
    holed = X.assign(a=X.a.mask(T == 3))
    fit = blm.update(blm.reference_prior(3), holed, Y, missing="drop")
    assert blm.loo(fit, holed, Y, missing="drop").to_frame().index.equals(INDEX.delete(3))
    places = blm.predictive(fit, holed.to_numpy(), missing="drop").to_frame().index
    assert places.tolist() == [0, 1, 2, *range(4, 12)]


def test_tables_and_coefficients_keep_their_names():
    assert blm.describe(FIT).to_frame().to_dict("index") == blm.describe(FIT).to_dict()
    result = selection.enumerate_models(X[["a", "b"]], Y)
    assert result.to_frame().to_dict("index") == result.to_dict()
    assert blm.marginal(FIT).to_frame().index.tolist() == ["one", "a", "b"]
    assert blm.marginal(FIT, "b").to_frame().index.tolist() == ["b"]
    same_law(blm.marginal(FIT)["a"], blm.marginal(FIT, "a"))
    close(blm.noise_variance(FIT).to_frame().lower, [blm.noise_variance(FIT).ppf(0.025)])


def test_a_dict_is_a_contrast():
    assert blm.marginal(FIT, {"b": -1, "a": 1}) == blm.marginal(FIT, [0, 1, -1])
    assert blm.marginal(FIT, {2: -1, 1: 1}) == blm.marginal(FIT, [0, 1, -1])
    several = blm.marginal(FIT, {"gap": {"a": 1, "b": -1}, "base": {"one": 1}})
    assert several == blm.marginal(FIT, [{"a": 1, "b": -1}, {"one": 1}])
    assert several == blm.marginal(FIT, [[0, 1, -1], [1, 0, 0]])
    assert several.to_frame().index.tolist() == ["gap", "base"]
    with pytest.raises(blm.InputError, match="asks for 'c'"):
        blm.marginal(FIT, {"a": 1, "c": -1})


def test_the_tail_is_the_p_of_the_f_and_t_tests():
    peer = sm.OLS(Y, X).fit()
    close(blm.marginal(FIT, ["a", "b"], joint=True).tail(0), peer.f_pvalue)
    close(blm.marginal(FIT).tail(0), peer.pvalues)
    law = blm.marginal(FIT, [{"a": 1, "b": -1}, {"one": 1}], joint=True)
    close(law.tail([[0.1, 0.5], law.loc]), [peer.f_test("a - b = 0.1, one = 0.5").pvalue, 1])
    close(MultivariateNormal([0, 0], np.eye(2)).tail([20, 0]), stats.chi2.sf(400, 2))


@pytest.mark.parametrize("joint", [False, True])
def test_a_runs_predictive_is_its_forecast(joint):
    expected = dlm.forecast(MODEL, RUN.posterior, 3, joint=joint, variance_discount=0.9)
    assert dlm.predictive(RUN, 3, joint=joint) == expected
    assert expected.rvs(2, rng=1).tolist() == expected.rvs(2, random_state=1).tolist()
    with pytest.raises(blm.InputError, match="only one"):
        expected.rvs(2, 1, rng=1)


def test_a_list_of_models_carries_on_with_its_last():
    prior, shaken = dlm.vague_prior(MODEL, Y), dlm.trend(W=9)
    run = dlm.filter([shaken] + [MODEL] * 11, prior, Y)
    assert dlm.predictive(run, 2) == dlm.forecast(MODEL, run.posterior, 2)
    with pytest.raises(blm.InputError, match="last step"):
        dlm.predictive(dlm.filter([MODEL] * 11 + [shaken], prior, Y), 2)


def test_without_pandas_to_frame_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"\.\[pandas\]"):
        blm.describe(FIT).to_frame()


def test_labelled_arguments_of_a_law_are_not_taken_in_the_wrong_order():
    joint, backwards = blm.marginal(FIT, ["a", "b"], joint=True), {"b": 0.3, "a": 0.1}
    for given in (backwards, pd.Series(backwards)):
        assert joint.tail(given) == joint.tail([0.1, 0.3])
        close(blm.marginal(FIT, ["a", "b"]).cdf(given), blm.marginal(FIT)[1:].cdf([0.1, 0.3]))
    for call in (BY_ROW["loo"].logpdf, BY_ROW["joint"].logpdf, lambda y: BY_ROW["loo"][y > 1]):
        with pytest.warns(blm.BlmWarning, match="another order"):
            call(SERIES.sort_values())
    with pytest.raises(blm.InputError, match="redundant contrast"):
        blm.marginal(FIT, [{"a": 1}, {"b": 1}, {"a": 1, "b": 1}], joint=True).tail(0)
