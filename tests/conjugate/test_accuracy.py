"""Digits against 100-digit arithmetic, on designs that cost other methods theirs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn.engine import summary
from blm_fn.engine.rows import read_rows
from blm_fn.extra.strategies import designs
from tests.helpers import close, digits, exact_least_squares, with_ones


def years(rng, n):
    X = np.vander(rng.uniform(1950, 2020, n), 5, increasing=True)
    return X, np.sin(X[:, 1] / 10) + rng.normal(size=n)


def timestamps(rng, n):
    t = 1.7e9 + rng.uniform(0, 600, n)
    return np.c_[t, rng.normal(size=n), np.ones(n)], 0.01 * (t - t[0]) + rng.normal(size=n)


def mixed_units(rng, n):
    X = (rng.normal(size=(n, 3)) + 5) * [1e-6, 1, 1e6]
    return X, X @ [1e6, 1, 1e-6] + rng.normal(size=n)


def far_from_zero(rng, n):
    x = rng.normal(size=n)
    return with_ones(x), 1e12 + x + rng.normal(size=n)


def almost_no_noise(rng, n):
    X = with_ones(rng.normal(size=n), rng.normal(size=n))
    return X, X @ [1, 1e-9, 3] + 1e-11 * rng.normal(size=n)


FAMILIES = [years, timestamps, mixed_units, far_from_zero, almost_no_noise]


@settings(max_examples=12)
@pytest.mark.parametrize("family", FAMILIES)
@given(st.integers(0, 2**32), st.integers(10, 60), st.sampled_from(["plain", "weights", "ridge"]))
def test_a_batch_update_has_every_digit(family, seed, n, variant):
    rng = np.random.default_rng(seed)
    X, y = family(rng, n)
    p, ridge = X.shape[1], 2.0**-20 if variant == "ridge" else 0
    weights = 4.0 ** rng.integers(-3, 4, n) if variant == "weights" else None
    noise = None if weights is None else blm.noise.Weights(weights)
    posterior = blm.update(blm.NormalGammaPrior(np.zeros(p), ridge, 0, 0), X, y, noise=noise)
    theta, ss, _ = exact_least_squares(X, y, weights, ridge)
    assert digits(posterior.mean, theta) > 14.5
    assert digits(2 * posterior.beta, ss) > 14


@settings(max_examples=25)
@given(designs(n=(8, 25), p=(2, 6), max_condition=1e12))
def test_digits_hold_at_any_condition_number(X):
    y = np.cos(np.arange(len(X)))
    posterior = blm.update(blm.reference_prior(X.shape[1]), X, y)
    assert digits(posterior.mean, exact_least_squares(X, y)[0]) > 14


def tiled(X, y, times=1024):
    """Many rows whose exact answer is that of a few, shuffled."""
    order = np.random.default_rng(0).permutation(times * len(y)) % len(y)
    return X[order], y[order]


@pytest.mark.parametrize("family", FAMILIES)
def test_long_data_keeps_twelve_digits(family, rng):
    X, y = family(rng, 80)
    theta, ss, _ = exact_least_squares(X, y)
    posterior = blm.update(blm.reference_prior(X.shape[1]), *tiled(X, y))
    assert digits(posterior.mean, theta) > 12
    assert digits(2 * posterior.beta / 1024, ss) > 12


def test_nothing_jumps_where_the_routes_meet(rng):
    base, routes = rng.normal(size=(60, 3)), set()
    for gap in np.geomspace(1, 1e-5, 16):
        X = with_ones(base[:, 0] + 300, base[:, 0] + gap * base[:, 1])
        y = X @ [1, 2, 3] + base[:, 2]
        theta, ss, diagonal = exact_least_squares(X, y)
        long = tiled(X, y)
        routes.add(np.isfinite(summary.summarize(read_rows(*long, 3, None, None)).error))
        law = blm.marginal(blm.update(blm.reference_prior(3), *long))
        assert digits(law.loc, theta) > 12
        assert digits(law.scale, np.sqrt(diagonal * ss / law.df)) > 11
    assert routes == {True, False}


@pytest.mark.parametrize("p", [4, 40, 120])
def test_uncentred_columns_take_the_gram_route_and_agree_with_lapack(p, rng):
    Z = rng.normal(size=(40_000, p - 1))
    X, y = with_ones(2000 + 10 * Z), Z.sum(axis=1) + rng.normal(size=len(Z))
    assert np.isfinite(summary.summarize(read_rows(X, y, p, None, None)).error)
    posterior = blm.update(blm.reference_prior(p), X, y)
    theta, ss = np.linalg.lstsq(with_ones(X[:, 1:] - 2000), y, rcond=None)[:2]
    close(posterior.mean[1:], theta[1:], 1e-12)
    close(2 * posterior.beta, ss[0], 1e-13)


@pytest.mark.parametrize("size", [1e-170, 1e-120, 1e120])
@pytest.mark.parametrize("n", [50, 80_000])
def test_extreme_units_are_only_units(size, n, rng):
    X, y = rng.normal(size=(n, 2)), rng.normal(size=n)
    plain = blm.marginal(blm.update(blm.reference_prior(2), X, y))
    by_y = blm.marginal(blm.update(blm.reference_prior(2), X, y * size))
    close([by_y.loc / size, by_y.scale / size], [plain.loc, plain.scale])
    by_x = blm.marginal(blm.update(blm.reference_prior(2), X * [1, size], y))
    close([by_x.loc * [1, size], by_x.scale * [1, size]], [plain.loc, plain.scale])


def test_a_column_that_the_pilot_rows_miss(rng):
    X = with_ones(rng.normal(size=100_000), np.arange(100_000) == 54_321)
    y = X @ [1, 2, 1e6] + rng.normal(size=len(X))
    close(
        blm.update(blm.reference_prior(3), X, y).mean, np.linalg.lstsq(X, y, rcond=None)[0], 1e-13
    )


@pytest.mark.parametrize("kind", ["uniform", "every level", "correlated", "no intercept"])
def test_ordinary_designs_take_the_gram_route_and_keep_twelve_digits(kind, rng):
    X = rng.normal(size=(90, 6))
    X = {
        "uniform": with_ones(*rng.uniform(size=(5, 90))),
        "every level": np.c_[np.eye(3)[np.arange(90) % 3], X[:, :3] + 2],
        "correlated": X + 4 * rng.normal(size=(90, 1)),
        "no intercept": X + 50,
    }[kind]
    y = X @ np.arange(1, 7) + rng.normal(size=90)
    assert np.isfinite(summary.summarize(read_rows(*tiled(X, y), 6, None, None)).error)
    theta, ss, diagonal = exact_least_squares(X, y)
    law = blm.marginal(blm.update(blm.reference_prior(6), *tiled(X, y)))
    assert digits(law.loc, theta) > 12
    assert digits(law.scale, np.sqrt(diagonal * ss / law.df)) > 12


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.floats(0, 7), st.floats(0, 3), st.booleans())
def test_the_quick_refinement_has_every_digit_or_stands_aside(seed, signal, offset, proper):
    rng = np.random.default_rng(seed)
    X = with_ones(*(10**offset + rng.normal(size=(3, 40))))
    y, centre = 10**signal * X[:, 1] + rng.normal(size=40), rng.normal(size=4)
    prior = blm.NormalGammaPrior(centre, 0.25 * proper, 0, 0)
    theta, ss, _ = exact_least_squares(
        np.r_[X, proper * np.eye(4) / 2], np.r_[y, proper * centre / 2]
    )
    posterior = blm.update(prior, X, y)
    assert digits(posterior.mean, theta) > 14.7
    assert digits(2 * posterior.beta, ss) > 14.3


@pytest.mark.parametrize("penalty", [1.0, 1e-12])
@pytest.mark.parametrize("chunks", [1, 2])
def test_wide_designs_agree_with_the_n_by_n_form(penalty, chunks, rng):
    n, p, units = 12, 700, 10 ** rng.uniform(-6, 6, 700)
    Z, y = rng.normal(size=(n, p)), rng.normal(size=n)
    belief = blm.NormalGammaPrior(0, np.r_[0, penalty * units**2], 1, 1)
    for rows in np.split(np.arange(n), chunks):
        belief = blm.update(belief, with_ones(Z[rows] * units), y[rows])
    centred = Z - Z.mean(axis=0)
    U, values, Vt = (
        part[..., : n - 1] if i < 2 else part[: n - 1]
        for i, part in enumerate(np.linalg.svd(centred, False))
    )
    mean = Vt.T @ (values / (values**2 + penalty) * (U.T @ y))
    variances = (1 - (Vt.T**2) @ (values**2 / (values**2 + penalty))) / penalty
    law = blm.marginal(belief)
    # A fold is not refined, so it keeps what QR does at this condition number.
    close(law.loc[1:] * units, mean, 1e-13 if chunks == 1 else 1e-14 * np.sqrt(p / penalty))
    close((law.scale[1:] * units) ** 2 * belief.alpha / belief.beta, variances, 1e-9)


def test_the_sds_of_a_wide_fit_under_a_dense_prior(rng):
    root = rng.normal(size=(300, 300))
    prior = blm.NormalPrior(np.zeros(300), root @ root.T + np.eye(300), 1)
    posterior = blm.update(prior, rng.normal(size=(5, 300)), rng.normal(size=5))
    close(blm.marginal(posterior).var(), np.linalg.inv(posterior.precision).diagonal())
