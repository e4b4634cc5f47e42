import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn.extra.strategies import problems
from tests.helpers import close, fold, same_belief, with_ones


@given(problems(n=(3, 20), correlated=False))
def test_merge_is_associative_and_absorb_is_update(problem):
    X, y = problem.X, problem.y
    a, b, c = (blm.sufficient_statistics(X[i::3], y[i::3]) for i in range(3))
    nothing = blm.sufficient_statistics(X[:0], y[:0])
    for total in (blm.merge(blm.merge(a, b), c), blm.merge(c, nothing, blm.merge(b, a))):
        same_belief(blm.absorb(problem.prior, total), blm.update(problem.prior, X, y))


@given(problems())
def test_statistics_carry_the_noise(problem):
    statistics = blm.sufficient_statistics(problem.X, problem.y, noise=problem.noise)
    expected = blm.update(problem.prior, problem.X, problem.y, noise=problem.noise)
    same_belief(blm.absorb(problem.prior, statistics), expected)


def test_statistics_are_matched_by_name(rng):
    a, b, y = rng.normal(size=(3, 10))
    first = blm.sufficient_statistics({"a": a[:5], "b": b[:5]}, y[:5])
    second = blm.sufficient_statistics({"b": b[5:], "a": a[5:]}, y[5:])
    prior = blm.reference_prior(["b", "a"])
    same_belief(blm.absorb(prior, blm.merge(first, second)), blm.update(prior, np.c_[b, a], y))
    with pytest.raises(blm.InputError, match="lacks the column 'c'"):
        blm.absorb(blm.reference_prior(["a", "c"]), first)


@given(problems())
def test_downdate_undoes_update(problem):
    X, y, noise = problem.X, problem.y, problem.noise
    before = blm.update(problem.prior, X[::-1] + 1, y)
    same_belief(
        blm.downdate(blm.update(before, X, y, noise=noise), X, y, noise=noise), before, 1e-9
    )


def test_a_rolling_window_stays_right(rng):
    X = with_ones(50 + rng.normal(size=3000))
    y = 1e6 + X[:, 1] + rng.normal(size=3000)
    window = blm.update(blm.reference_prior(2), X[:30], y[:30])
    for i in range(30, 3000):
        window = blm.downdate(blm.update(window, X[i], y[i]), X[i - 30], y[i - 30])
    same_belief(window, blm.update(blm.reference_prior(2), X[-30:], y[-30:]), 1e-8)


@pytest.mark.parametrize("column", [1, 2])
def test_downdate_is_accurate_or_refuses(column, rng):
    data, refused = with_ones(*rng.normal(size=(2, 20))), []
    kept = blm.update(blm.reference_prior(2), data[:, :2], data[:, 2])
    for size in 10.0 ** np.arange(14):
        row = np.ones(3)
        row[column] = size
        try:
            same_belief(
                blm.downdate(blm.update(kept, row[:2], row[2]), row[:2], row[2]), kept, 1e-7
            )
        except blm.NumericalError:
            refused.append(size)
    assert 1e4 <= refused[0] <= 1e6


def test_downdate_refuses_rows_that_were_never_there():
    X = with_ones([0.0, 1, 2, 3])
    posterior = blm.update(blm.reference_prior(2), X, [0, 1.1, 1.9, 3])
    for x, y in [([1, 50], 1), ([1, 1], 40), (X[:3], [0, 1.1, 1.9])]:
        with pytest.raises(blm.NumericalError):
            blm.downdate(posterior, x, y)
    with pytest.raises(blm.InputError, match="absorbed 4"):
        blm.downdate(posterior, np.ones((5, 2)), np.ones(5))


@given(problems(known_noise=False), st.floats(0, 1))
def test_forget_mixes_the_natural_parameters(problem, factor):
    def natural(b):
        shift = b.precision @ b.mean
        return np.r_[b.precision.ravel(), shift, b.alpha, b.beta + b.mean @ shift / 2]

    posterior = blm.update(problem.prior, problem.X, problem.y, noise=problem.noise)
    faded = blm.forget(posterior, factor, toward=problem.prior)
    close(natural(faded), factor * natural(posterior) + (1 - factor) * natural(problem.prior))


@given(problems(correlated=False))
def test_evidence_is_the_running_sum_under_forgetting(problem):
    belief, total = problem.prior, 0.0
    for x, y in zip(problem.X, problem.y, strict=True):
        belief = blm.forget(belief, 0.7, toward=problem.prior)
        total += blm.predictive(belief, x).logpdf(y)[0]
        belief = blm.update(belief, x, y)
    close(blm.evidence(belief), total)


@pytest.mark.slow
def test_a_fold_over_a_million_rows_is_flat_in_size_and_agrees_with_the_batch(rng):
    X = with_ones(*rng.normal(loc=20, size=(2, 10**6)))
    y, prior = X @ [1, 2, 3] + rng.normal(size=len(X)), blm.reference_prior(3)
    folded = fold(prior, X, y)
    same_belief(folded, blm.update(prior, X, y))
    assert len(pickle.dumps(folded)) < len(pickle.dumps(fold(prior, X[:9], y[:9]))) + 16


def test_accumulate_gives_every_prefix(rng):
    X, y, prior = rng.normal(size=(9, 2)), rng.normal(size=9), blm.NormalGammaPrior([0, 0], 1, 1, 1)
    rows = zip(X, y, strict=True)
    _, *beliefs = itertools.accumulate(rows, lambda b, row: blm.update(b, *row), initial=prior)
    for n, belief in enumerate(beliefs, start=1):
        same_belief(belief, blm.update(prior, X[:n], y[:n]))


@given(problems(n=(2, 12)))
def test_loo_equals_refitting_without_each_row(problem):
    prior, X, y, S = problem.prior, problem.X, problem.y, problem.covariance
    law = blm.loo(blm.update(prior, X, y, noise=problem.noise), X, y, noise=problem.noise)
    for i in range(len(y)):
        rest = np.delete(np.arange(len(y)), i)
        fit = blm.update(prior, X[rest], y[rest], noise=blm.noise.Dense(S[np.ix_(rest, rest)]))
        noise = blm.noise.Dense(S[np.ix_([*rest, i], [*rest, i])])
        refit = blm.predictive(fit, X[i], noise=noise, given=(X[rest], y[rest]))[0]
        close([law[i].loc, law[i].scale, 1 / law.df], [refit.loc, refit.scale, 1 / refit.df])


def test_loo_says_when_it_cannot_be_right(rng):
    X, y = with_ones(np.arange(9) == 4), rng.normal(size=9)
    with pytest.raises(blm.ImproperError, match="Row 4"):
        blm.loo(blm.update(blm.reference_prior(2), X, y), X, y)
    posterior = blm.update(blm.reference_prior(1), X[:, 0], y)
    with pytest.raises(blm.InputError, match="absorbed"):
        blm.loo(posterior, X[:, 0], y + 5)
    y[2] = 1e9
    with pytest.raises(blm.NumericalError, match="Row 2"):
        blm.loo(blm.update(blm.reference_prior(1), X[:, 0], y), X[:, 0], y)
