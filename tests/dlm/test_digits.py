"""A dynamic model's results are right to 6 digits, or there is a true `NumericalError`."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import dlm
from tests.dlm.oracles import exact_filter
from tests.helpers import close

drifts = st.one_of(
    st.just({}),
    st.floats(-6, 2).map(lambda power: {"W": 10**power}),
    st.floats(0.3, 1).map(lambda discount: {"discount": discount}),
)
COMPONENTS = [
    dlm.level,
    dlm.trend,
    lambda **drift: dlm.seasonal(7.5, 1, **drift),
    lambda **drift: dlm.seasonal(52, 1, **drift),
    lambda **drift: dlm.autoregressive([0.5, 0.2], **drift),
    lambda **drift: dlm.autoregressive([-0.3], **drift),
]


@st.composite
def models(draw):
    kinds = draw(st.lists(st.sampled_from(COMPONENTS), min_size=1, max_size=3, unique=True))
    first, *others = (kind(**draw(drifts)) for kind in kinds)
    return sum(others, first)


class Shockless(np.random.Generator):
    """Its draws of a path are the path's mean."""

    def standard_normal(self, size):
        return np.zeros(size)


@pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")
@settings(max_examples=30, suppress_health_check=list(HealthCheck))
@given(models(), st.sampled_from([1, 1e4, 1e10, 1e16]), st.integers(0, 2**32), st.integers(3, 40))
def test_the_smoother_and_the_sampler_against_mpmath(backend, model, variance, seed, n):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random(n) < rng.choice([0, 0.3]), np.nan, rng.normal(size=n).cumsum())
    try:
        run = dlm.filter(model, blm.NormalPrior(0 * model.F, 1 / variance, 1), y)
        states = dlm.smooth(run).states
    except blm.NumericalError:
        return
    mean, sd = np.moveaxis(exact_filter(model, variance, y, digits=250)[1], -1, 0)
    for ours in (states.loc, dlm.sample(run, 1, rng=Shockless(np.random.PCG64())).coefficients[0]):
        assert (np.abs(ours - mean) <= 1e-6 * (np.abs(mean) + sd)).all()
    close(states.scale / sd, np.ones(sd.shape), 1e-6)
    close(dlm.sample(run, 3000, rng=rng).coefficients.std(axis=0) / sd, np.ones(sd.shape), 0.07)


def test_states_that_decay_at_different_rates_are_smoothed(backend):
    model = dlm.level(discount=0.9) + dlm.autoregressive([0.5, 0.2], discount=0.9)
    y = np.random.default_rng(0).normal(size=30)
    first = dlm.smooth(dlm.filter(model, blm.NormalPrior(np.zeros(3), 1, 1), y)).states[0, "ar"]
    assert [round(float(value), 4) for value in (first.loc, first.scale)] == [0.1137, 0.4866]


def test_a_smoother_that_rounding_decides_is_refused(backend, rng):
    model = dlm.trend(discount=0.8) + dlm.autoregressive([0.5], discount=0.99)
    prior, y = blm.NormalPrior(np.zeros(3), [1, 1e-26, 1], 1), np.r_[np.nan, rng.normal(size=19)]
    run = dlm.filter(model, prior, y)
    for verb in (dlm.smooth, lambda run: dlm.sample(run, 1, rng=0)):
        with pytest.raises(blm.NumericalError, match=r"discounts \(trend 0\.8, "):
            verb(run)


def yearly(discount, rng):
    y = 10 * np.sin(2 * np.pi * np.arange(1461) / 365.25) + rng.normal(size=1461)
    model = dlm.trend(discount=discount) + dlm.seasonal(365.25, 2, discount=discount)
    return model, dlm.vague_prior(model, y), y


def test_diverging_discounts_warn_and_then_fail_by_name(backend, rng):
    assert dlm.predictive(dlm.filter(*yearly(0.999, rng)), 1).scale < 1.1
    for discount in (0.98, 0.95):
        model, prior, y = yearly(discount, rng)
        with pytest.warns(blm.BlmWarning, match="The discounts, not the data"):
            run = dlm.filter(model, prior, y)
        if discount == 0.98:
            with pytest.warns(blm.BlmWarning, match=r"trend 0\.98, seasonal 0\.98"):
                dlm.forecast(model, run.posterior, 1)
    for call in (lambda: dlm.predictive(run, 1), lambda: dlm.step(model, run.posterior, 0.0)):
        with pytest.raises(blm.NumericalError, match=r"trend 0\.95, seasonal 0\.95"):
            call()
    for call in (blm.evidence, blm.marginal):
        with pytest.raises(blm.NumericalError):
            call(run.posterior)


def test_a_flat_intercept_is_not_blamed_for_digits_lost_elsewhere(rng):
    x, y = rng.normal(size=(2, 9))
    X = np.c_[np.ones(9), x, x]
    with pytest.raises(blm.NumericalError, match="columns 1, 2"):
        blm.marginal(blm.update(blm.NormalGammaPrior(0, [0, 1e-40, 1e-40], 1, 1), X, y))
    with pytest.raises(blm.ImproperError, match="columns 1, 2"):
        blm.marginal(blm.update(blm.NormalGammaPrior(0, [1, 0, 0], 1, 1), X, y))


def test_the_retrospective_scale_and_df(backend, rng):
    y, delta = rng.normal(size=12) * np.repeat([1, 5], 6), 0.8
    prior = blm.NormalGammaPrior(0, 1, 2, 2)
    run = dlm.filter(dlm.level(W=0.3), prior, y, variance_discount=delta)
    unit_free = dlm.filter(dlm.level(W=0.3), blm.NormalPrior(0, 1, 1), y)
    df, precision = (
        run.states.df[:, 0].copy(),
        (unit_free.states.scale / run.states.scale)[:, 0] ** 2,
    )
    for t in reversed(range(11)):
        df[t] = (1 - delta) * df[t] + delta * df[t + 1]
        precision[t] = (1 - delta) * precision[t] + delta * precision[t + 1]
    smoothed = dlm.smooth(run)
    for law in (smoothed.states["level"], dlm.components(smoothed)["level"]):
        close(law.df, df)
        close(law.scale, dlm.smooth(unit_free).states.scale[:, 0] / np.sqrt(precision))


def test_a_still_state_shows_how_far_smooth_and_sample_can_differ(rng):
    y = rng.normal(size=400) * np.repeat([1, 10], 200)
    run = dlm.filter(dlm.level(), blm.NormalGammaPrior(0, 1, 1, 1), y, variance_discount=0.95)
    drawn = dlm.sample(run, 2000, rng=rng).coefficients[:, 100, 0].std()
    assert 7 < drawn / dlm.smooth(run).states.std()[100, 0] < 13


def test_a_damaged_or_unwritable_cache_compiles_afresh(tmp_path):
    (tmp_path / "kernel.py").write_text("from blm_fn._jit import jit\n@jit\ndef f(x): return x + 1")
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "NUMBA_DISABLE_JIT": "0",
    }

    def hits():
        code = f"import sys; sys.path.append({str(tmp_path)!r}); from kernel import f; "
        code += "assert f(1) == 2; print(len(f.stats.cache_hits))"
        return int(subprocess.check_output([sys.executable, "-c", code], env=environment))

    assert hits() == 0
    files = list((tmp_path / "cache").rglob("*.nb?"))
    for file in files:
        file.write_bytes(file.read_bytes()[:9])
    assert [hits(), hits()] == [0, 1]
    for file in files:
        file.unlink()
        file.mkdir()
    assert hits() == 0


@pytest.mark.parametrize("discounts", [(0.8, 0.8), (0.9, 0.7)])
def test_a_short_season_can_diverge_too(backend, discounts, rng):
    model = dlm.trend(discount=discounts[0]) + dlm.seasonal(12, discount=discounts[1])
    y = rng.normal(size=130)
    with pytest.warns(blm.BlmWarning, match="The discounts, not the data"):
        dlm.filter(model, dlm.vague_prior(model, y), y)
    usual = dlm.trend(discount=0.95) + dlm.seasonal(12, discount=0.98)
    for n in (3, 14, 130):
        dlm.predictive(dlm.filter(usual, dlm.vague_prior(usual, y), y[:n]), 2)
