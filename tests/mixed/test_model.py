"""A mixed model is the core's update with a dense Σ = I + ZGZ′, whichever route it takes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import blm_fn as blm
from blm_fn import mixed
from blm_fn.extra.strategies import effects as effect_lists
from blm_fn.mixed import Effect
from blm_fn.noise import Dense
from tests.helpers import close, same_belief, same_law, with_ones

seeds = st.integers(0, 2**32).map(np.random.default_rng)
GROUPS = ["a", "b", ("a", "b"), ("a", "b", "c"), "c"]


def table_of(rng, n):
    labels = {name: rng.integers(0, size, n) for name, size in (("a", 4), ("b", 3), ("c", 9))}
    return pd.DataFrame({**labels, "x": rng.normal(size=n), "z": rng.integers(0, 2, n)})


def terms_of(effect, table):
    return np.column_stack(
        [np.ones(len(table))] * effect.intercept + [table[s] for s in effect.slopes]
    )


def covariance_of(effects, table):
    total = np.eye(len(table))
    for effect in effects:
        labels, Z = table[list(np.atleast_1d(effect.group))].to_numpy(), terms_of(effect, table)
        total += (labels[:, None] == labels).all(axis=2) * (Z @ effect.covariance @ Z.T)
    return total


@pytest.mark.parametrize("small", [0, 10**9], ids=["sparse", "dense"])
@given(seeds, effect_lists(GROUPS, ["x", "z"]), st.integers(6, 30), st.booleans())
def test_it_equals_dense_noise(small, rng, effects, n, proper):
    table, trend = table_of(rng, n + 5), blm.NormalGammaPrior([1, 0], 0.5, 2, 2) if proper else None
    X, y, S = with_ones(table.x), rng.normal(size=n + 5), covariance_of(effects, table)
    noise, seen = Dense(S[:n, :n]), (X[:n], y[:n])
    expected = blm.update(trend or blm.reference_prior(2), *seen, noise=noise)
    ahead = blm.predictive(expected, X[n:], noise=Dense(S), given=seen, joint=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("blm_fn.evaluator.exact._SMALL", small)
        first = mixed.update(mixed.Prior(effects, trend), table[:2], y[:2], X[:2])
        fit = mixed.update(first, table[2:n], y[2:n], X[2:n])
        same_belief(fit.trend, expected, 1e-9)
        same_law(mixed.loo(fit), blm.loo(expected, *seen, noise=noise), 1e-8)
        close(mixed.predictive(fit, table[n:], X[n:]).ppf(0.9), ahead.ppf(0.9), 1e-9)
        latent = mixed.latent(fit, table[n:], X[n:], joint=True)
        close(
            latent.dispersion + expected.beta / expected.alpha * np.eye(5), ahead.dispersion, 1e-9
        )


def test_the_effects_are_coefficients_with_a_prior(rng):
    table, G = table_of(rng, 40), np.array([[2, 0.3], [0.3, 0.5]])
    y, dummies = rng.normal(size=40), pd.get_dummies(table.a).to_numpy()
    Z = np.c_[
        (dummies[:, :, None] * with_ones(table.x)[:, None]).reshape(40, 8), pd.get_dummies(table.b)
    ]
    precision = np.diag(np.r_[np.zeros(9), np.ones(3) / 4])
    precision[1:9, 1:9] = np.kron(np.eye(4), np.linalg.inv(G))
    whole = blm.update(blm.NormalGammaPrior(0, precision, -0.5, 0), np.c_[np.ones(40), Z], y)
    prior = mixed.Prior([Effect("a", "x", covariance=G), Effect("b", covariance=4)])
    laws, expected = mixed.effects(mixed.update(prior, table, y)), blm.marginal(whole).ppf(0.9)
    close(laws["a"].ppf(0.9), expected[1:9].reshape(4, 2))
    close(laws["b"].ppf(0.9), expected[9:, None])
    assert laws["a"].to_frame().index[3] == (1, "x")


def test_a_response_far_from_zero_and_huge_effects_keep_their_digits(rng):
    table = {"g": np.arange(400) // 8, "h": np.arange(400) % 8}
    y = rng.integers(-9, 9, 400) + 2**20 * rng.integers(-9, 9, 50)[table["g"]]
    prior = mixed.Prior([Effect("g", covariance=2.0**40), Effect("h")])
    near, far = (mixed.update(prior, table, y + shift).trend for shift in (0.0, 2.0**40))
    cells = y.reshape(50, 8) - y.mean()
    rows, columns = cells.mean(axis=1), cells.mean(axis=0)
    left = np.sum((cells - rows[:, None] - columns) ** 2)
    exact = left + 8 * rows @ rows / (1 + 8 * 2.0**40) + 50 * columns @ columns / 51
    close([2 * near.beta, 2 * far.beta], [exact, exact], 1e-8)


def test_collinear_columns_stay_collinear(rng):
    table = table_of(rng, 200)
    X = np.c_[np.ones(200), table.a, 0.1 + table.a / 3]
    fit = mixed.update(mixed.Prior([Effect("a", covariance=1e6), Effect("c")]), table, table.x, X)
    with pytest.raises(blm.ImproperError, match="collinear"):
        blm.marginal(fit.trend)


def test_many_nested_groups_need_linear_memory(rng):
    n = 120_000
    table = {"school": np.arange(n) // 12, "class": np.arange(n) // 4 % 3, "year": np.arange(n) % 5}
    prior = mixed.Prior([Effect("school"), Effect(("school", "class")), Effect("year")])
    tracemalloc.start()
    fit = mixed.update(prior, table, rng.normal(size=n))
    assert mixed.effects(fit)["school"].loc.shape == (10_000, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n
    with pytest.raises(blm.InputError, match="limit is 5,000"):
        mixed.update(prior, table | {"year": np.arange(n) % 6001}, np.zeros(n))


def score(prior, *data):
    return blm.evidence(mixed.update(prior, *data).trend, allow_improper=True)


@given(seeds, effect_lists(GROUPS[:3], ["x"], max_effects=2))
@pytest.mark.filterwarnings("ignore::blm_fn.BlmWarning")
def test_tuning_never_loses_evidence(rng, effects):
    table = table_of(rng, 30)
    data, start = (table, rng.normal(size=30) + rng.choice([0, 3]) * table.a), mixed.Prior(effects)
    assert score(mixed.tune(start, *data), *data) >= score(start, *data) - 1e-9


def test_the_origin_and_units_of_a_slope_change_nothing_else(rng):
    table, prior = table_of(rng, 60), mixed.Prior([Effect("c", "x")])
    y, moved = (
        rng.normal(size=60) + np.sin(table.c) * (1 + table.x),
        table.assign(x=2000 + table.x / 50),
    )
    a, b = (mixed.integrate(prior, t, y, with_ones(t.x)) for t in (table, moved))
    ahead = (mixed.predictive(f, t[:4], with_ones(t.x[:4])) for f, t in ((a, table), (b, moved)))
    close(*(law.cdf(y[:4]) for law in ahead), 0.02, floor=1)
    close(*(score(mixed.tune(prior, t, y), t, y) for t in (table, moved)), 1e-7)


def test_integrating_against_a_grid_with_sds_in_the_units_of_y(rng):
    table = table_of(rng, 25)
    y, ratios = (
        50 * (rng.normal(size=25) + np.cos(table.c)),
        stats.halfnorm.ppf((np.arange(400) + 0.5) / 400),
    )
    fits = [mixed.update(mixed.Prior([Effect("c", covariance=r**2)]), table, y) for r in ratios]
    weights = special.softmax([blm.evidence(fit.trend, allow_improper=True) for fit in fits])
    fit = mixed.integrate(fits[0].prior, table, y, priors={"c": stats.halfnorm()})
    x, new = np.array([5.0, 20, 40, 70]), {"c": [table.c[0], 99]}
    below = [
        blm.noise_variance(own.trend).cdf((x / r) ** 2) for own, r in zip(fits, ratios, strict=True)
    ]
    close(fit.parameters["sd(1 | c)"].cdf(x), weights @ below, 0.003)
    close(
        mixed.latent(fit, new).cdf(9), weights @ [mixed.latent(f, new).cdf(9) for f in fits], 0.002
    )


@pytest.mark.slow
def test_a_treatment_given_to_three_of_six_groups_is_covered(rng):
    groups, inside = np.arange(48) // 8, []
    for _ in range(300):
        y = rng.normal(size=48) + 0.8 * rng.normal(size=6)[groups]
        fit = mixed.integrate(mixed.Prior([Effect("g")]), {"g": groups}, y, with_ones(groups % 2))
        inside.append(blm.marginal(fit.trend, 1).tail(0) > 0.05)
    assert 0.93 <= np.mean(inside) <= 0.98


def test_fixed_holds_a_group_or_one_parameter(rng):
    table, start = (
        table_of(rng, 80),
        mixed.Prior([Effect("a", "x", covariance=[2, 3]), Effect("b", covariance=5)]),
    )
    y = rng.normal(size=80) + table.a
    tuned = mixed.tune(start, table, y, fixed=["b", "sd(x | a)"])
    assert tuned.effects[1] == start.effects[1]
    close(tuned.effects[0].covariance[1, 1], 3)
    assert tuned.effects[0].covariance[0, 0] != 2


def test_labels_of_another_kind_are_not_taken_for_new_groups():
    fit = mixed.update(mixed.Prior([Effect("g")]), {"g": ["308", "309"] * 2}, [1, 2, 3, 5])
    with pytest.raises(blm.InputError, match="with numbers, but it was fitted with text"):
        mixed.predictive(fit, {"g": [308]})
    gappy = {"g": ["308", None, "309"]}
    assert mixed.update(fit, gappy, [1, 2, np.nan], missing="drop").trend.n == 5
    with pytest.raises(blm.InputError, match="row 1, column 'g' is missing"):
        mixed.update(fit, gappy, [1, 2, 3])


def test_tuning_does_not_stall_where_the_intercepts_variance_is_nearly_zero():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table = table_of(rng, 60)
        y = rng.normal(size=60) + rng.normal(size=9)[table.c] * table.x
        tuned = mixed.tune(mixed.Prior([Effect("c", "x")]), table, y)
        slope = np.sqrt(tuned.effects[0].covariance[1, 1])
        roots = ([intercept, slope] for intercept in (-0.1, -0.03, 0.03, 0.1))
        rivals = (mixed.Prior([Effect("c", "x", covariance=np.outer(r, r))]) for r in roots)
        assert score(tuned, table, y) >= max(score(rival, table, y) for rival in rivals) - 1e-7
