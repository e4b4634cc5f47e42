"""What every `tune` promises: it does not fail, it never loses evidence, and it follows units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import dlm, gp
from blm_fn.learning.search import best_values
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import Name, Parameter
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")

seeds = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.floats(-12, 12).map(lambda power: 10**power)


def gp_score(prior, sites, y):
    return blm.evidence(gp.update(prior, sites, y).trend, allow_improper=True)


def dlm_score(model, prior, y):
    return blm.evidence(dlm.filter(model, prior, y).posterior)


def given_score(score, *arguments):
    try:
        return score(*arguments)
    except blm.NumericalError:
        return -np.inf


@settings(max_examples=25)
@given(seeds, st.integers(0, 3), sizes, sizes, st.one_of(st.just(0.0), sizes))
def test_a_process_never_ends_below_its_start(rng, kind, a, b, nugget):
    sites = rng.uniform(0, 100, 30)
    y = np.sin(sites / rng.uniform(0.3, 9)) + rng.choice([0, 0.2]) * rng.normal(size=30)
    kernels = (
        gp.Matern(a),
        gp.SquaredExponential(a),
        gp.Periodic(1, a),
        gp.Matern(9) + b * gp.Exponential(a),
    )
    start = gp.Prior(kernels[kind], nugget)
    least = given_score(gp_score, start, sites, y)
    assert gp_score(gp.tune(start, sites, y), sites, y) >= least - 1e-9


@settings(max_examples=15)
@given(
    seeds,
    st.lists(st.one_of(sizes, st.sampled_from([-1, -0.95, -0.3, -1e-3])), min_size=2, max_size=2),
)
def test_a_dynamic_model_never_ends_below_its_start(rng, drifts):
    first, second = ({"W": value} if value > 0 else {"discount": -value} for value in drifts)
    start = dlm.trend(**first) + dlm.seasonal(4, **second)
    y = rng.normal(size=60).cumsum() * rng.choice([0, 1]) + rng.normal(size=60)
    prior = dlm.vague_prior(start, y)
    least = given_score(dlm_score, start, prior, y)
    assert dlm_score(dlm.tune(start, prior, y), prior, y) >= least - 1e-9


@pytest.mark.parametrize("start", [3.7, 40.0])
def test_a_period_shorter_than_the_spacing_of_uneven_times(start, rng):
    times = rng.uniform(0, 1000, 100)
    y = np.sin(2 * np.pi * times / 3.7) + 0.1 * rng.normal(size=100)
    close(gp.tune(gp.Prior(gp.Periodic(1, start), 0.01), times, y).kernel.period, 3.7, 1e-3)


@pytest.mark.parametrize("trend", [None, blm.NormalPrior(0, 0, 1e-12)])
@pytest.mark.slow
def test_the_size_of_a_kernel_does_not_matter(trend, rng):
    sites = rng.uniform(0, 100, 120)
    y = np.sin(sites / 12) + 0.4 * np.sin(sites * 1.5) + 0.1 * rng.normal(size=120)
    starts = (
        gp.Prior(c * gp.Matern(20) + 0.3 * c * gp.Matern(1), 0.02 * c, trend)
        for c in (1, 1e10, 1e-10)
    )
    scores = [gp_score(gp.tune(start, sites, y), sites, y) for start in starts]
    assert np.ptp(scores) < 1e-3


def test_w_follows_the_units_of_a_known_noise(rng):
    y, prior = 1e6 * rng.normal(size=300).cumsum(), blm.NormalPrior(0, 1e-12, 1)
    close(dlm.tune(dlm.level(W=1), prior, y).W.item(), np.mean(np.diff(y) ** 2), 0.02)


@pytest.mark.parametrize(
    "error", [blm.ImproperError, blm.NumericalError, FloatingPointError, np.linalg.LinAlgError]
)
def test_a_trial_that_fails_is_skipped_unless_all_do(error):
    class Holed(Surface):
        def evidence(self, values):
            if not self.least < values[0] < 5:
                raise error("no evidence here")
            return -((np.log(values[0] / 3)) ** 2)

    surface = Holed([Parameter(Name("a"), frozenset(), 100.0, (1e-3, 1e3), (0.01, 1.0, 50.0))])
    surface.least = 0.5
    close(best_values(surface, False), [3], 1e-4)
    surface.least = 5
    with pytest.raises(error, match="no evidence here"):
        best_values(surface, False)


def test_with_nothing_to_tune_the_message_has_a_call_that_works(rng):
    y, model = rng.normal(size=40), dlm.trend() + dlm.seasonal(12)
    with pytest.raises(blm.InputError, match="nothing to tune") as caught:
        dlm.tune(model, dlm.vague_prior(model, y), y)
    model = eval(str(caught.value).partition("as in ")[2].partition(". ")[0])
    assert dlm.tune(model, dlm.vague_prior(model, y), y).names == model.names
