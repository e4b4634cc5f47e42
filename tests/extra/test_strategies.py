import numpy as np
from hypothesis import given

import blm_fn as blm
from blm_fn.extra import strategies


@given(strategies.problems(n=(3, 9), p=2, known_noise=False, max_condition=30))
def test_problems_keep_to_their_bounds(problem):
    assert 3 <= len(problem.y) <= 9
    assert problem.X.shape == (len(problem.y), 2)
    assert isinstance(problem.prior, blm.NormalGammaPrior)
    for matrix in (problem.X, problem.prior.precision, problem.covariance):
        assert np.linalg.cond(matrix) <= 30 * (1 + 1e-9)
