from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

import blm_fn as blm
from blm_fn import linalg
from blm_fn.extra.strategies import designs, problems
from blm_fn.linalg import compensated
from tests.helpers import close


@given(problems(correlated=False))
def test_factor_update_and_downdate(problem):
    A, X = problem.prior.precision, problem.X
    R = linalg.cholesky(A)
    grown = linalg.cholesky_update(R, X)
    close(R.T @ R, A)
    close(grown, np.linalg.cholesky(A + X.T @ X).T)
    close(linalg.cholesky_downdate(grown, X), R)
    with pytest.raises(blm.NumericalError):
        linalg.cholesky_downdate(R, 2 * R[0])


@given(designs(max_condition=1e4))
def test_both_lemmas_against_dense_algebra(Z):
    d, b = np.linspace(0.5, 3, len(Z)), np.cos(np.arange(len(Z)))
    dense = np.diag(d) + Z @ Z.T
    close(linalg.woodbury_solve(d, Z, b), np.linalg.solve(dense, b))
    close(linalg.woodbury_solve(d, Z, Z), np.linalg.solve(dense, Z))
    close(linalg.log_determinant_lemma(d, Z), np.linalg.slogdet(dense)[1])


def test_a_lower_factor_is_refused():
    with pytest.raises(blm.InputError, match="Transpose"):
        linalg.cholesky_update([[1, 0], [1, 1]], [1, 1])


@pytest.mark.parametrize("shape", [(5, 3), (4200, 2), (3, 1500)])
def test_compensated_products_have_a_hundred_bits(shape, rng):
    exact = np.vectorize(Fraction)
    X = rng.uniform(0.9, 1, size=shape) * 10.0 ** rng.integers(-8, 8, shape[1])
    theta, v = rng.uniform(0.9, 1, shape[1]) / X[0], rng.uniform(0.9, 1, size=shape[0])
    high, low = compensated.residual(v, X, (theta, theta * 2.0**-60))
    expected = exact(v) - exact(X) @ exact(theta) * (1 + Fraction(1, 2**60))
    assert max(abs((exact(high) + exact(low)) / expected - 1)) < 2.0**-96
    high, low = compensated.transposed_product(X, (v, np.zeros(len(v))))
    assert max(abs((exact(high) + exact(low)) / (exact(v) @ exact(X)) - 1)) < 2.0**-96
