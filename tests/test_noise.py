"""One contract for every noise structure: it behaves as `Dense` does on its matrix."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal

import blm_fn as blm
from blm_fn.noise import AR1, ARMA, Dense, Exchangeable, LowRank, Spread, Unstructured, Weights
from tests.helpers import close, same_belief, same_law, with_ones

N = 14
GROUPS = np.array(list("abacbbacadcbea"))
SAME = GROUPS[:, None] == GROUPS
LAG = np.abs(np.subtract.outer(range(N), range(N)))
TIME = np.tril(SAME).sum(axis=1)
D, Z = np.linspace(0.5, 2, N), np.sin(np.arange(3 * N) ** 2).reshape(N, 3)

CLOCK = np.sqrt(np.arange(N) * 5 % N)
VISITS = np.eye(5) + 0.1 * np.outer(range(5), range(5))
SDS = np.exp(0.3 * D)


def arma_correlations(ar, ma):
    """From the weights of the process as an endless moving average."""
    weights = signal.lfilter([1, *ma], [1, *np.negative(ar)], np.eye(1, 2000)[0])
    return np.correlate(weights, weights, "full")[1999:] / (weights @ weights)


CASES = {
    "arma": (ARMA([0.9, -0.3], [0.5]), arma_correlations([0.9, -0.3], [0.5])[LAG]),
    "white arma": (ARMA(), np.eye(N)),
    "moving average on the circle": (ARMA(ma=[0, -1]), arma_correlations([], [0, -1])[LAG]),
    "arma in groups, not invertible": (
        ARMA([-0.7], [2, 0.3], GROUPS),
        SAME * arma_correlations([-0.7], [2, 0.3])[np.abs(TIME[:, None] - TIME)],
    ),
    "weights": (Weights(1 / D), np.diag(D)),
    "ar1": (AR1(0.8), 0.8**LAG),
    "ar1 at zero": (AR1(0.0), np.eye(N)),
    "ar1 in groups": (AR1(-0.6, GROUPS), SAME * (-0.6) ** np.abs(TIME[:, None] - TIME)),
    "exchangeable": (Exchangeable(0.4, GROUPS), 0.6 * np.eye(N) + 0.4 * SAME),
    "negative exchangeable": (Exchangeable(-0.2, GROUPS), 1.2 * np.eye(N) - 0.2 * SAME),
    "ar1 at uneven times": (
        AR1(0.6, GROUPS, times=CLOCK),
        SAME * 0.6 ** np.abs(CLOCK[:, None] - CLOCK),
    ),
    "spread": (Spread(D, 0.3), np.diag(SDS**2)),
    "unstructured": (Unstructured(TIME, GROUPS, VISITS), SAME * VISITS[np.ix_(TIME - 1, TIME - 1)]),
    "a product": (Spread(D, 0.3) * AR1(0.8), np.outer(SDS, SDS) * 0.8**LAG),
    "low rank": (LowRank(D, Z), np.diag(D) + Z @ Z.T),
}
PRIOR = blm.NormalGammaPrior([0, 0], 0.1, 2, 2)
X, Y = with_ones(np.cos(np.arange(N))), np.sin(3.0 * np.arange(N) ** 2)

contract = pytest.mark.parametrize(("noise", "S"), CASES.values(), ids=CASES)


@contract
def test_update_evidence_and_loo(noise, S):
    posterior = blm.update(PRIOR, X, Y, noise=noise)
    same_belief(posterior, blm.update(PRIOR, X, Y, noise=Dense(S)))
    same_law(blm.loo(posterior, X, Y, noise=noise), blm.loo(posterior, X, Y, noise=Dense(S)))


@contract
@pytest.mark.parametrize("k", [0, 1, 6, N - 1, N])
def test_given(noise, S, k):
    seen = blm.update(PRIOR, X[:k], Y[:k], noise=Dense(S[:k, :k]))
    given = X[:k], Y[:k]
    ours, dense = (
        blm.predictive(seen, X[k:], noise=each, given=given, joint=True)
        for each in (noise, Dense(S))
    )
    close(ours.loc, dense.loc)
    close(ours.dispersion, dense.dispersion)
    close(ours.logpdf(Y[k:]), dense.logpdf(Y[k:]))
    close(blm.predictive(seen, X[k:], noise=noise, given=given).std(), dense.std())
    whole = blm.update(PRIOR, X, Y, noise=noise)
    same_belief(blm.update(seen, X[k:], Y[k:], noise=noise, given=given), whole)


@contract
def test_dropped_rows_leave_the_noise_too(noise, S):
    holed_X, holed_y = X.copy(), Y.copy()
    holed_X[[0, 6], 1], holed_y[[5, 9]] = np.nan, np.nan
    keep = np.delete(np.arange(N), [0, 5, 6, 9])
    expected = blm.update(PRIOR, X[keep], Y[keep], noise=Dense(S[np.ix_(keep, keep)]))
    for each in (noise, Dense(S)):
        same_belief(blm.update(PRIOR, holed_X, holed_y, noise=each, missing="drop"), expected)
    given = holed_X[:7], holed_y[:7]
    first = blm.update(PRIOR, *given, noise=Dense(S[:7, :7]), missing="drop")
    both = blm.update(first, holed_X[7:], holed_y[7:], noise=noise, given=given, missing="drop")
    same_belief(both, expected)


@contract
def test_joint_draws_have_the_covariance(noise, S):
    law = blm.predictive(blm.NormalPrior([0, 0], 1, 1), X, noise=noise, joint=True)
    close(np.cov(law.rvs(40_000, random_state=1).T), S + X @ X.T, 0.03)


@pytest.mark.parametrize("kind", ["ar1", "arma", "grouped", "exchangeable", "low rank"])
def test_long_data_needs_linear_memory_and_obeys_the_chain_rule(kind, rng):
    n, k = 120_000, 100_000
    X, y, groups = with_ones(rng.normal(size=n)), rng.normal(size=n), rng.integers(0, 500, n)
    Z = rng.normal(size=(n, 2))
    build = {
        "ar1": lambda m: AR1(0.5),
        "arma": lambda m: ARMA([0.5], [0.3], groups[:m]),
        "grouped": lambda m: AR1(0.5, groups[:m]),
        "exchangeable": lambda m: Exchangeable(0.5, groups[:m]),
        "low rank": lambda m: LowRank(2.0, Z[:m]),
    }[kind]
    tracemalloc.start()
    first = blm.update(PRIOR, X[:k], y[:k], noise=build(k))
    rest = blm.predictive(first, X[k:], noise=build(n), given=(X[:k], y[:k]), joint=True)
    blm.loo(first, X[:k], y[:k], noise=build(k))
    close(blm.evidence(first) + rest.logpdf(y[k:]), blm.evidence(PRIOR, X, y, noise=build(n)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * n


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dense([[1, 0.5], [0.4, 1]]), "symmetric; row 0, column 1"),
        (
            lambda: Dense([[1, 0, 0], [0, 1, 2], [0, 2, 1]]),
            "indefinite; it fails at row and column 2",
        ),
        (lambda: Dense([[1, 0], [0, -1]]), "row and column 1"),
        (lambda: blm.update(PRIOR, X[:2], Y[:2], noise=Dense(np.ones((2, 2)))), "row 1"),
        (lambda: Weights([1, -1]), "row 1 must be zero or positive"),
        (lambda: blm.predictive(PRIOR, X[:2], noise=Weights([1, 0])), "row 1 a weight of 0"),
        (lambda: AR1(1.0), "below 1"),
        (lambda: ARMA([0.6, 0.4]), "stationary"),
        (lambda: AR1(0.5, ["a", None]), "row 1 is missing"),
        (lambda: Exchangeable(-0.5, [1, 1, 1]), "above -1/2"),
        (lambda: LowRank([1, 1], Z), "14 rows"),
        (lambda: blm.update(PRIOR, X, Y, noise=Weights([1, 1])), "2 rows, but there are 14"),
        (lambda: blm.update(PRIOR, X, Y, noise=np.eye(N)), "Dense"),
        (lambda: blm.predictive(PRIOR, X, noise=AR1(0.5), given=(X, Y)), "absorbed only 0"),
    ],
)
def test_bad_noise_is_named(build, message):
    with pytest.raises(blm.InputError, match=message):
        build()


def test_asymmetry_at_rounding_level_is_accepted():
    S = 0.8**LAG
    tilted = Dense(S * (1 + 1e-15 * np.tri(N)))
    same_belief(blm.update(PRIOR, X, Y, noise=tilted), blm.update(PRIOR, X, Y, noise=Dense(S)))


def test_a_covariance_that_only_rounding_keeps_definite_is_refused():
    S = np.exp(-((LAG / 4) ** 2) / 2)
    assert np.linalg.cholesky(S).diagonal().min() > 1e-6
    with pytest.raises(blm.InputError, match="singular"):
        blm.update(PRIOR, X, Y, noise=Dense(S))
