import numpy as np
import pytest

import blm_fn as blm
from blm_fn import gp
from tests.helpers import close


def simulate(kernel, nugget, s, rng):
    return 5 + np.linalg.cholesky(kernel(s) + nugget * np.eye(len(s))) @ rng.normal(size=len(s))


def score(prior, s, y):
    return blm.evidence(gp.update(prior, s, y).trend, allow_improper=True)


@pytest.mark.parametrize(
    "trend", [None, blm.NormalPrior(0, 0, 0.01), blm.NormalGammaPrior(5, 1, 3, 3)]
)
@pytest.mark.parametrize("n", [80, 350])
def test_the_result_is_a_maximum(trend, n, rng):
    s = rng.uniform(0, 10, (n, 2))
    y = simulate(gp.Matern([1, 3]), 0.1, s, rng)
    best = gp.tune(gp.Prior(1.0 * gp.Matern([1e-3, 1e4]), 50, trend), s, y)
    values, top = (
        np.array([*(p.value for p in best.kernel._parameters()), best.nugget]),
        score(best, s, y),
    )
    for step in np.r_[np.eye(4), -np.eye(4)]:
        moved = values * np.exp(0.01 * step)
        assert score(gp.Prior(best.kernel._with(iter(moved)), moved[-1], trend), s, y) < top + 1e-7
    assert 0.4 < best.kernel.kernel.length[0] < 2.5


def test_units_and_the_start_do_not_matter(rng):
    s = rng.uniform(0, 5000, (90, 2))
    y = simulate(gp.Exponential(800), 0.3, s, rng)
    metres = gp.tune(gp.Prior(gp.Exponential(1e-3)), s, y)
    kilometres = gp.tune(gp.Prior(gp.Exponential(1e6), 1e3), s / 1000, y * 1e6)
    close(kilometres.kernel.length * 1000, metres.kernel.length, 1e-3)
    close(kilometres.nugget, metres.nugget, 1e-3)


def test_a_period_is_found_from_a_poor_start(rng):
    s = rng.uniform(0, 60, 150)
    y = np.exp(np.sin(2 * np.pi * s / 3.7)) + 0.2 * rng.normal(size=150)
    close(gp.tune(gp.Prior(gp.Periodic(1, 20), 0.1), s, y).kernel.period, 3.7, 0.01)


def test_a_sum_beats_the_truth_and_holds_what_is_fixed(rng):
    s = np.linspace(0, 20, 120)
    truth = gp.Prior(gp.SquaredExponential(4) + 0.3 * gp.Periodic(1, 2), 0.02)
    y = simulate(truth.kernel, truth.nugget, s, rng)
    start = gp.Prior(gp.SquaredExponential(0.1) + 9 * gp.Periodic(5, 2), 0.02)
    best = gp.tune(start, s, y, fixed=["parts[1].kernel.period", "nugget"])
    assert (best.kernel.parts[1].kernel.period, best.nugget) == (2, 0.02)
    assert score(best, s, y) > score(truth, s, y)
    with pytest.raises(blm.InputError, match="'lenght'"):
        gp.tune(start, s, y, fixed="lenght")


def test_a_bound_is_reported_and_progress_is_optional(capsys):
    s = np.linspace(0, 10, 30)
    with pytest.warns(blm.BlmWarning, match="nugget at its lower bound") as caught:
        best = gp.tune(gp.Prior(gp.SquaredExponential(1)), s, np.sin(s), progress=True)
    assert caught[0].filename == __file__
    assert "fits" in capsys.readouterr().err
    close(gp.latent(gp.update(best, s, np.sin(s)), [3.3]).loc, np.sin([3.3]), 1e-3)


def test_constant_data_is_a_clear_error():
    with pytest.raises(blm.ImproperError, match="fits the data exactly"):
        gp.tune(gp.Prior(gp.Matern(1)), np.arange(20), np.ones(20))
