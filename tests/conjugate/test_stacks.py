"""A stack's members are the posteriors that `update` gives, one at a time."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn.extra.strategies import problems
from tests.helpers import close, digits, same_belief, with_ones

seeds = st.integers(0, 2**32).map(np.random.default_rng)


def agrees(stack, singles, X, tolerance=1e-9):
    """Every verb on the stack gives, in row i, what it gives on the i-th single posterior."""
    assert len(stack) == len(singles)
    noise = blm.noise.Weights(np.arange(1.0, len(X) + 1))
    verbs = [
        blm.marginal,
        lambda b: blm.marginal(b, 0),
        lambda b: blm.predictive(b, X, noise=noise),
    ]
    laws, scores = [verb(stack) for verb in verbs], blm.evidence(stack, allow_improper=True)
    for i, single in enumerate(singles):
        same_belief(stack[i], single, tolerance)
        close(stack.mean[i], single.mean, tolerance)
        close(scores[i], blm.evidence(single, allow_improper=True), tolerance, floor=1)
        for law, verb in zip(laws, verbs, strict=True):
            close(law[i].interval(), verb(single).interval(), tolerance)
        if hasattr(single, "beta"):
            for verb in (blm.noise_variance, blm.noise_precision):
                close(verb(stack)[i].interval(), verb(single).interval(), tolerance)


@given(problems(), seeds, st.integers(1, 4))
def test_each_member_is_the_single_update(problem, rng, k):
    prior, X, noise = problem.prior, problem.X, problem.noise
    Y = problem.y[:, None] + rng.normal(size=(len(X), k))
    singles = [blm.update(prior, X, y, noise=noise) for y in Y.T]
    agrees(blm.update_each(prior, X, Y, noise=noise), singles, X)


@settings(max_examples=30)
@given(seeds, st.sampled_from([0, 1e6, 1e12]), st.lists(st.integers(0, 30), max_size=4))
def test_a_fold_over_chunks_keeps_its_digits_far_from_zero(rng, offset, cuts):
    X, prior = np.c_[rng.normal(size=30), np.ones(30)], blm.reference_prior(2)
    Y = offset * np.array([1, -3, 0]) + X[:, :1] + 0.1 * rng.normal(size=(30, 3))
    chunks = zip(np.split(X, sorted(cuts)), np.split(Y, sorted(cuts)), strict=True)
    stack = functools.reduce(lambda belief, chunk: blm.update_each(belief, *chunk), chunks, prior)
    for member, y in zip(stack, Y.T, strict=True):
        exact = blm.update(prior, X, y)
        close(member.mean[0], exact.mean[0], 1e-12)
        close(member.mean, exact.mean, 1e-12)
        assert digits(member.beta, exact.beta) > 12


@settings(max_examples=40)
@given(problems(correlated=False), st.data())
def test_each_window_is_the_single_update(problem, data):
    prior, X, y = problem.prior, problem.X, problem.y
    window = data.draw(st.integers(1, len(y)))
    spans = [slice(i, i + window) for i in range(len(y) - window + 1)]
    agrees(blm.rolling(prior, X, y, window), [blm.update(prior, X[s], y[s]) for s in spans], X)


@pytest.mark.parametrize("outlier", [20, 29, 30])
def test_what_has_left_a_window_does_no_harm(outlier, rng):
    X = with_ones(rng.normal(size=90), np.arange(90) % 40 < 3)
    y, prior = 1e9 + X[:, 1] + 0.1 * rng.normal(size=90), blm.reference_prior(3)
    X[outlier, 1], y[outlier], y[outlier + 1] = 1e14, -1e17, np.nan
    stack = blm.rolling(prior, X, y, 15, missing="drop")
    law = blm.marginal(stack)
    assert stack.determined.tolist() == [X[i : i + 15, 2].any() for i in range(76)]
    for i in range(76):
        if not stack.determined[i]:
            assert np.isnan([stack.mean[i], law.loc[i], law.scale[i], law.cdf(0)[i]]).all()
            with pytest.raises(blm.ImproperError, match="column 2"):
                blm.marginal(stack[i])
        elif not i <= outlier < i + 15:
            exact = blm.marginal(blm.update(prior, X[i : i + 15], y[i : i + 15], missing="drop"))
            close(law.loc[i, 1:], exact.loc[1:], 1e-12)
            close(law.loc[i], exact.loc, 1e-12)
            close(law.scale[i], exact.scale, 1e-12)


def test_windows_across_batches_and_a_collinear_one(rng):
    X, y = with_ones(*rng.normal(size=(3, 50_000))), rng.normal(size=50_000)
    X[100:200, 2] = 3 * X[100:200, 1] + 1
    stack, prior = blm.rolling(blm.reference_prior(4), X, y, 70), blm.reference_prior(4)
    assert np.flatnonzero(~stack.determined).tolist() == list(range(100, 131))
    for i in (41_859, 41_929, 41_930, 41_931, 49_930):
        same_belief(stack[i], blm.update(prior, X[i : i + 70], y[i : i + 70]))


@pytest.mark.parametrize("noise", [None, blm.noise.AR1(0.5), blm.noise.Weights(np.arange(12))])
def test_a_gap_is_named_or_dropped_for_its_own_response(noise, rng):
    X, Y, prior = with_ones(rng.normal(size=12)), rng.normal(size=(12, 4)), blm.reference_prior(2)
    Y[3, 1] = Y[3, 3] = Y[7, 2] = np.nan
    with pytest.raises(blm.InputError, match=r"Y at row 3, column 1 \('b'\) is missing"):
        blm.update_each(prior, X, dict(zip("abcd", Y.T, strict=True)))
    X[9, 1], options = np.nan, {"noise": noise, "missing": "drop"}
    singles = [blm.update(prior, X, y, **options) for y in Y.T]
    stack = blm.update_each(prior, X, Y, **options)
    agrees(stack, singles, X[:3])
    assert blm.compare({0: stack[1], 1: singles[1]}, allow_improper=True)[0] == pytest.approx(0.5)


def test_members_keep_their_labels(rng):
    days = pd.date_range("2021", periods=9, tz="Asia/Tokyo", name="day")
    X, Y = (
        pd.DataFrame({"one": 1.0, "t": range(9)}, days),
        pd.DataFrame(rng.normal(size=(9, 3)), days, list("abc")),
    )
    prior = blm.reference_prior(2)
    stack = blm.update_each(
        blm.update_each(prior, X[:5], Y[:5]), X[5:], pl.from_pandas(Y[5:][list("cab")])
    )
    same_belief(stack["b"], blm.update(prior, X, Y.b))
    assert list(stack[[True, False, True]].labels) == list(stack[["a", "c"]].labels) == ["a", "c"]
    assert blm.marginal(stack, "t").to_frame().index.tolist() == list("abc")
    assert blm.marginal(stack).to_frame().loc[("c", "t"), "median"] == stack.mean[2, 1]
    close(blm.evidence(stack, X[:2], Y[:2])[1], blm.evidence(stack["b"], X[:2], Y.b[:2]))
    windows = blm.rolling(prior, X, Y.a, 4)
    same_belief(windows["2021-01-06"], blm.update(prior, X[2:6], Y.a[2:6]))
    for each in (
        stack,
        windows,
        windows[:0],
        blm.rolling(prior, X.tz_localize(None).to_period(), Y.a.values, 4),
    ):
        loaded = blm.loads(blm.dumps(each))
        assert (loaded, list(loaded.labels)) == (each, list(each.labels))
    assert blm.noise_variance(windows).to_frame().index.equals(days[3:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, X: blm.update_each(s, X, X), "each of the stack's 3 members"),
        (lambda s, X: blm.marginal(s, joint=True), r"stack\[i\]"),
        (lambda s, X: blm.describe(s), r"stack\[i\]"),
        (lambda s, X: blm.rolling(s[0], X, X[:, 1], 6), "at most the number of rows, 5"),
        (lambda s, X: blm.marginal(blm.rolling(blm.reference_prior(2), X, X[:, 1], 2)), "1 more"),
    ],
)
def test_errors_name_the_cause(call, message, rng):
    X = with_ones(np.arange(5.0))
    with pytest.raises(blm.BlmError, match=message):
        call(blm.update_each(blm.reference_prior(2), X, rng.normal(size=(5, 3))), X)


def test_labels_are_never_guessed_and_an_empty_window_has_no_evidence(rng):
    table = {"a": rng.normal(size=9), "b": rng.normal(size=9)}
    stack = blm.update_each(blm.reference_prior(2), table, {"a": rng.normal(size=9), "c": range(9)})
    assert ("c" in stack, "b" in stack) == (True, False)
    with pytest.raises(blm.InputError, match="more than one axis"):
        blm.marginal(stack)["a"]
    y = np.r_[np.full(4, np.nan), rng.normal(size=5)]
    windows = blm.rolling(blm.reference_prior(2), table, y, 4, missing="drop")
    assert np.isnan(blm.evidence(windows, allow_improper=True)).tolist() == [True] * 3 + [False] * 3
