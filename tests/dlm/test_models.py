import numpy as np
import pandas as pd
import pytest

import blm_fn as blm
from blm_fn import dlm
from tests.helpers import close, same_law

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize(
    ("prior", "square"),
    [(blm.NormalPrior(0, 0.5, 1), 0.666667), (blm.NormalGammaPrior(0, 0.5, 0.5, 0.5), 0.654444)],
)
def test_one_observation(prior, square):
    for posterior in (
        dlm.step(dlm.level(), prior, 1.7),
        dlm.filter(dlm.level(), prior, [1.7]).posterior,
    ):
        law = blm.marginal(posterior, "level")
        close([law.loc, law.scale**2], [1.133333, square], 1e-6)


@pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")
@pytest.mark.parametrize("y", [[1, 2, np.nan, 3, 2], [None, 1, 2, 3, 2], [1, 2, 3, 2, pd.NA]])
def test_a_gap_gives_no_evidence_or_degrees_of_freedom(y):
    model = dlm.level(W=0.5)
    prior = dlm.vague_prior(model, y)
    run = dlm.filter(dlm.tune(model, prior, y), prior, y)
    assert (run.posterior.n, run.posterior.alpha) == (4, prior.alpha + 2)
    assert (dlm.smooth(run).states.scale > 0).all()
    assert (dlm.forecast(model, run.posterior, 3).scale > 0).all()
    later = dlm.step(model, run.posterior, np.nan)
    close([later.alpha, blm.evidence(later)], [run.posterior.alpha, blm.evidence(run.posterior)])


def test_forecasting_changes_nothing_and_holds_the_first_w(rng):
    model = dlm.level(discount=0.8)
    watched = quiet = blm.NormalPrior(0, 1, 1)
    for y in rng.normal(size=10):
        watched, quiet = dlm.step(model, watched, y), dlm.step(model, quiet, y)
        law = dlm.forecast(model, watched, 4)
    assert watched == quiet
    close(law.var(), 1 + (1 + 0.25 * np.arange(1, 5)) / quiet.precision.item())


@pytest.mark.parametrize("drift", [{}, {"W": 0.01}, {"discount": 0.95}])
def test_the_vague_prior_follows_units_and_origin(drift, rng):
    model = dlm.trend(**drift) + dlm.seasonal(4, **drift) + dlm.regression(1)
    x = rng.normal(size=60)
    y = 0.1 * np.arange(60) + np.resize([50, 0, -20, -30], 60) + 2 * x + 0.1 * rng.normal(size=60)

    def forecast(y, x):
        run = dlm.filter(model, dlm.vague_prior(model, y, x), y, x)
        return dlm.forecast(model, run.posterior, 4, x[:4])

    plain, moved = forecast(y, x), forecast(1e-6 * y + 3e-3, 1e5 * x)
    close([(moved.loc - 3e-3) * 1e6, moved.scale * 1e6], [plain.loc, plain.scale], 1e-8)
    close(plain.loc, 6 + 0.1 * np.arange(4) + [50, 0, -20, -30] + 2 * x[:4], 0.005)
    assert plain.scale.max() < 0.25
    if "discount" not in drift:
        same_law(forecast(y, x + 300), plain, 1e-7)


@pytest.mark.parametrize("period", [2, 7, 12])
def test_a_full_seasonal_is_any_pattern_that_sums_to_zero(period):
    model = dlm.seasonal(period)
    effects = np.array([model.F @ np.linalg.matrix_power(model.G, t) for t in range(period + 1)])
    close(effects[period], effects[0])
    close(effects[:period].sum(axis=0), np.zeros(period - 1), floor=1)
    assert np.linalg.matrix_rank(effects) == period - 1


def test_regressors_and_states_have_names(rng):
    model = dlm.level() + dlm.regression(["a", "b"]) + dlm.level()
    assert model.names == ("level", "a", "b", "level_2")
    X, y, prior = rng.normal(size=(9, 2)), rng.normal(size=9), blm.NormalPrior(np.zeros(4), 1, 1)
    assert dlm.filter(model, prior, y, {"b": X[:, 1], "a": X[:, 0]}) == dlm.filter(
        model, prior, y, X
    )


@pytest.mark.parametrize("start", [dlm.trend(W=[1e-9, 1e3]), dlm.trend(discount=0.999)])
def test_tune_reaches_a_maximum(start, rng):
    y = (0.1 * rng.normal(size=200).cumsum() + rng.normal(size=200)).cumsum() + rng.normal(size=200)
    prior = dlm.vague_prior(start, y)
    best = dlm.tune(start, prior, y)
    if best.discounts:
        rivals = [dlm.trend(discount=best.discounts["trend"] + step) for step in (-0.003, 0.003)]
    else:
        rivals = [
            dlm.trend(W=best.W.diagonal() * f) for f in 1 + 0.03 * np.r_[np.eye(2), -np.eye(2)]
        ]
        rivals.append(dlm.trend(W=[1, 0.01]))
        assert dlm.tune(start, prior, y, fixed="level").W[0, 0] == 1e-9
    scores = [blm.evidence(dlm.filter(m, prior, y).posterior) for m in (best, *rivals)]
    assert scores[0] == max(scores)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: dlm.level(W=1, discount=0.9), "not both"),
        (lambda p: dlm.trend(W=[[1, 2], [2, 1]]), "indefinite"),
        (lambda p: dlm.level(discount=0), "above 0"),
        (lambda p: dlm.seasonal(12, 7), "limit of 6"),
        (lambda p: dlm.filter(dlm.trend(), p, [1]), "2 states"),
        (lambda p: dlm.filter(dlm.regression(1), p, [1]), "X is needed"),
        (lambda p: dlm.filter(dlm.level(), p, [1], [1]), "no dlm.regression"),
        (lambda p: dlm.filter(dlm.level(), p, [1, np.inf]), "row 1"),
        (lambda p: dlm.filter([dlm.level()], p, [1, 2]), "each of the 2 steps"),
        (lambda p: dlm.step(dlm.level(), p, 1, variance_discount=0.9), "unknown noise"),
        (lambda p: dlm.step(dlm.level(), p, [1, 2]), "use filter"),
        (lambda p: dlm.tune(dlm.level(), p, [1, 2]), "nothing to tune"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(blm.InputError, match=message):
        call(blm.NormalPrior(0, 1, 1))
