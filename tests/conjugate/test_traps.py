"""Calls that mislead get a warning, and calls that are right get none."""

import numpy as np
import pytest

import blm_fn as blm
from blm_fn import gp, selection
from blm_fn.noise import AR1, Dense, Exchangeable, LowRank, Weights
from tests.helpers import fold
from tests.samples import T, X, Y

A, B = (column / column.std() for column in (T - T.mean(), np.cos(T) - np.cos(T).mean()))
ONES = np.ones(12)
NOISES = [None, AR1(0.6), Weights(1e6 * (T + 1)), Exchangeable(0.3, T // 3)]


def flat_fit(*columns, noise=None):
    return blm.update(blm.reference_prior(len(columns)), np.column_stack(columns), Y, noise=noise)


def compared(*fits):
    return blm.compare(dict(enumerate(blm.loads(blm.dumps(f)) for f in fits)), allow_improper=True)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("columns", [(ONES,), (ONES, B), (ONES, 1000 * A), (ONES, A, B)])
def test_comparing_different_flat_columns_warns(columns, noise):
    with pytest.warns(blm.BlmWarning, match="not flat in the same directions"):
        compared(flat_fit(ONES, A, noise=AR1(0.2)), flat_fit(*columns, noise=noise))


def test_comparing_a_proper_prior_with_an_improper_one_warns():
    with pytest.warns(blm.BlmWarning, match="not flat in the same directions"):
        compared(flat_fit(ONES), blm.update(blm.NormalGammaPrior(0, 1, 1, 1), ONES, Y))


def test_comparing_noises_on_one_design_is_silent_by_every_route():
    prior, design, noise = blm.reference_prior(2), np.c_[ONES, A], AR1(0.4)
    first = blm.update(prior, design[:7], Y[:7], noise=noise)
    halves = (blm.sufficient_statistics(design[i::2], Y[i::2], noise=noise) for i in (0, 1))
    twice = blm.update(flat_fit(ONES, A), design[:4], Y[:4], noise=noise)
    chances = compared(
        *(flat_fit(ONES, A, noise=each) for each in NOISES),
        flat_fit(A, ONES),
        fold(prior, design, Y),
        blm.update(first, design[7:], Y[7:], noise=noise, given=(design[:7], Y[:7])),
        blm.absorb(prior, blm.merge(*halves)),
        blm.downdate(twice, design[:4], Y[:4], noise=noise),
        gp.update(gp.Prior(gp.Matern(2.0), 0.1), T, Y, design).trend,
    )
    assert sum(chances.values()) == pytest.approx(1)


def test_comparing_columns_under_a_shared_flat_intercept_is_silent():
    fits = [
        blm.update(blm.NormalGammaPrior(0, [0] + [1] * len(own), -0.5, 0), np.c_[ONES, *own], Y)
        for own in ([], [A], [A, B])
    ]
    assert max(compared(*fits).values()) < 1


@pytest.mark.parametrize("noise", [Weights(T + 1), Dense(2 * np.eye(12)), LowRank(1, X)])
def test_predicting_without_the_new_rows_weights_warns(noise):
    prior = blm.NormalGammaPrior([0, 0], 1, 1, 1)
    fit = blm.update(prior, X, Y, noise=noise)
    for belief in (
        blm.loads(blm.dumps(fit)),
        blm.update(fit, X[0], Y[0]),
        blm.forget(fit, 0.9, toward=prior),
        blm.absorb(prior, blm.loads(blm.dumps(blm.sufficient_statistics(X, Y, noise=noise)))),
    ):
        with pytest.warns(blm.BlmWarning, match="diagonal is not 1"):
            blm.predictive(belief, X)
        blm.predictive(belief, X, noise=Weights(ONES))
        blm.marginal(belief, X)
    result = blm.loads(blm.dumps(selection.enumerate_models(A, Y, noise=noise)))
    with pytest.warns(blm.BlmWarning, match="diagonal is not 1"):
        selection.predictive(result, A)


@pytest.mark.parametrize("noise", [AR1(0.5), Weights(T > 0), Dense(0.5 + np.eye(12) / 2)])
def test_predicting_after_a_correlation_matrix_is_silent(noise):
    assert len(blm.predictive(blm.update(blm.reference_prior(2), X, Y, noise=noise), X)) == 12


def test_a_process_is_not_called_noise():
    trend = gp.update(gp.Prior(gp.Matern(2.0), 0.1), T, Y).trend
    (note,) = blm.describe(blm.loads(blm.dumps(trend))).notes
    assert "process scale" in note
    assert "noise" not in note


def test_a_prior_of_single_numbers_says_how_to_get_more_coefficients():
    with pytest.raises(blm.InputError, match=r"mean=np.zeros\(3\)"):
        blm.update(blm.NormalGammaPrior(0, 1, 1, 1), np.eye(3), [1, 2, 3])
