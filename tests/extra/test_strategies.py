import numpy as np
from hypothesis import given

import blm_fn as blm
from blm_fn.extra import strategies
from tests.helpers import close


@given(strategies.problems(n=(3, 9), p=2, known_noise=False, max_condition=30))
def test_problems_keep_to_their_bounds(problem):
    assert 3 <= len(problem.y) <= 9
    assert problem.X.shape == (len(problem.y), 2)
    assert isinstance(problem.prior, blm.NormalGammaPrior)
    for matrix in (problem.X, problem.prior.precision, problem.covariance):
        assert np.linalg.cond(matrix) <= 30 * (1 + 1e-9)


@given(strategies.stacks(k=(2, 3), p=2))
def test_a_stack_answers_as_its_members_do(stack):
    close(blm.marginal(stack).ppf(0.9), [blm.marginal(member).ppf(0.9) for member in stack])


@given(strategies.averages(p=2))
def test_an_average_is_the_mixture_of_its_members(average):
    each = [blm.marginal(member).cdf(0.3) for member in average.members]
    close(blm.marginal(average).cdf(0.3), average.weights @ each)


@given(strategies.kernels(4))
def test_a_kernel_is_semidefinite_and_can_be_saved(kernel):
    assert np.linalg.eigvalsh(kernel(np.random.default_rng(0).normal(size=(25, 4))))[0] > -1e-12
    assert blm.loads(blm.dumps(kernel)) == kernel
