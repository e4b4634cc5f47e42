"""Vecchia's process, against the exact one and against its definition in dense algebra."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import gp
from blm_fn.gp import neighbours, tuning
from blm_fn.learning import search
from tests.gp.test_kernels import KERNELS
from tests.helpers import close, same_belief, same_law, with_ones

GRID = np.indices((20, 20)).reshape(2, -1).T / 4


def draw(kernel, sites, rng, nugget=0.05):
    root = np.linalg.cholesky(kernel(sites) + nugget * np.eye(len(sites)))
    return 3 + root @ rng.normal(size=len(sites))


def evidence(posterior):
    return blm.evidence(posterior.trend, allow_improper=True)


@given(st.sampled_from(KERNELS), st.integers(6, 25), st.integers(-1, 3), st.integers(0, 2**32))
def test_with_every_neighbour_it_is_the_exact_process(kernel, n, spare, seed):
    rng = np.random.default_rng(seed)
    s, y, t = rng.normal(size=(n, 2)), rng.normal(size=n), rng.normal(size=(4, 2))
    X, new, extra = with_ones(s[:, 0]), with_ones(t[:, 0]), rng.uniform(size=n)
    near, exact = (
        gp.update(gp.Prior(kernel, 0.1, neighbours=m), s, y, X, measurement_variance=extra)
        for m in (n + spare, None)
    )
    same_belief(near.trend, exact.trend)
    same_law(gp.loo(near), gp.loo(exact))
    for verb in (gp.predictive, gp.latent):
        same_law(verb(near, t, new), verb(exact, t, new))
        close(*(verb(each, t, new, joint=True).dispersion for each in (near, exact)), 1e-6)


def test_it_is_the_core_with_the_covariance_that_its_definition_gives(rng):
    s, kernel = rng.uniform(0, 5, (150, 2)), gp.Matern([0.5, 2.0])
    y, order, m = draw(kernel, s, rng), neighbours.shuffled(s), 4
    K, U = kernel(s) + 0.1 * np.eye(150), np.eye(150)
    for rank, i in enumerate(order):
        near = sorted(order[:rank], key=lambda j: -K[i, j])[:m]
        U[i, near] = -np.linalg.solve(K[np.ix_(near, near)], K[near, i])
        U[i] /= np.sqrt(U[i] @ K @ U[i])
    noise, X = blm.noise.Dense(np.linalg.inv(U.T @ U)), np.ones(150)
    core = blm.update(blm.reference_prior(1), X, y, noise=noise)
    posterior = gp.update(gp.Prior(kernel, 0.1, neighbours=m), s, y)
    same_belief(posterior.trend, core)
    same_law(gp.loo(posterior), blm.loo(core, X, y, noise=noise))


SITES = {
    "grid": GRID,
    "line": np.outer(np.linspace(0, 30, 400), [1, 2]),
    "repeats": np.repeat(GRID[::4], 4, axis=0),
    "globe": gp.lonlat(*(GRID * [72, 30] - [180, 70]).T, radius=2),
}


@pytest.mark.parametrize("name", SITES)
def test_the_order_of_the_rows_is_immaterial_and_the_error_falls(name, rng):
    s, kernel = SITES[name], gp.Exponential(1.0)
    y, mixed, t = draw(kernel, s, rng), rng.permutation(400), s[::9] + 0.1
    prior = gp.Prior(kernel, 0.05, neighbours=8)
    whole, first = gp.update(prior, s, y), gp.update(prior, s[mixed[:5]], y[mixed[:5]])
    later = gp.update(first, s[mixed[5:]], y[mixed[5:]])
    same_belief(later.trend, whole.trend)
    same_law(gp.predictive(later, t), gp.predictive(whole, t))
    same_law(gp.loo(later), gp.loo(whole)[mixed])
    exact, *others = (gp.update(gp.Prior(kernel, 0.05, neighbours=m), s, y) for m in (None, 3, 40))
    few, many = (np.abs(gp.loo(each).loc - gp.loo(exact).loc).mean() for each in others)
    assert many < few / 8
    same_law(gp.latent(others[1], t), gp.latent(exact, t), 0.01)


def test_neighbours_follow_the_metric_even_on_a_grid(rng):
    y, lengths = rng.normal(size=400), np.array([0.3, 7.0])
    scaled = gp.update(gp.Prior(gp.Matern(1.0), 0.1, neighbours=6), GRID / lengths, y)
    stretched = gp.update(gp.Prior(gp.Matern(lengths), 0.1, neighbours=6), GRID + 1000, y)
    same_belief(stretched.trend, scaled.trend)


@pytest.mark.parametrize("kernel", KERNELS[3:], ids=range(3, len(KERNELS)))
@pytest.mark.slow
def test_the_gradient_is_that_of_the_evidence(kernel, rng):
    s, y, X = rng.normal(size=(30, 2)), rng.normal(size=30), with_ones(rng.normal(size=30))
    for m in (5, None):
        surface = tuning._objective(
            gp.Prior(kernel, 0.3, neighbours=m), (s, y, X, 0.1, "raise"), ()
        )
        place = np.array([each.range.to_line(each.value) for each in surface.parameters])
        steps = 1e-6 * np.eye(len(place))
        rises = surface.heights(place + steps) - surface.heights(place - steps)
        close(surface.slope(place)[1], rises / 2e-6, 1e-6)


@pytest.mark.parametrize("m", [None, 15])
@pytest.mark.slow
def test_tune_finds_the_direction_from_a_poor_start(m, rng):
    y = draw(gp.Rotated(gp.Matern([3.0, 0.4]), 125), GRID, rng)
    kernel = gp.tune(gp.Prior(gp.Rotated(gp.Matern([1, 1]), 0), neighbours=m), GRID, y).kernel
    assert abs(kernel.angle + 55) < 4
    assert 4 < kernel.kernel.length[0] / kernel.kernel.length[1] < 14


@pytest.mark.slow
def test_integrating_agrees_with_the_exact_process(rng):
    s = rng.uniform(0, 5, (80, 2))
    y = draw(gp.Exponential(1.0), s, rng)
    near, exact = (
        gp.integrate(gp.Prior(gp.Exponential(1), neighbours=m), s, y) for m in (25, None)
    )
    close(*(each.parameters["length"].ppf([0.1, 0.9]) for each in (near, exact)), 0.03)
    close(*(gp.latent(each, GRID[::40]).ppf(0.9) for each in (near, exact)), 0.003)
    assert blm.loads(blm.dumps(near)) == near


@pytest.mark.parametrize("kernel", [gp.Exponential(1.0), gp.Matern(1.0, 2.5)])
def test_many_targets_are_drawn_together_without_a_square_matrix(kernel, rng):
    s = rng.uniform(0, 5, (60, 2))
    y, t = draw(kernel, s, rng), np.vstack([np.indices((70, 70)).reshape(2, -1).T / 14, [[0, 0]]])
    tracemalloc.start()
    law = gp.latent(gp.update(gp.Prior(kernel, 0.05, neighbours=10), s, y), t, joint=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(t) ** 2 / 3
    draws, some = law.rvs(1500, rng=rng), [0, 1, 75, 700, 2500, 2501, 2640, 4900]
    exact = gp.latent(gp.update(gp.Prior(kernel, 0.05), s, y), t[some], joint=True)
    close(np.corrcoef(draws[:, some].T), exact.cov() / np.outer(exact.std(), exact.std()), 0.12)
    close(draws.std(axis=0) / law.std(), np.ones(len(t)), 0.15)
    close(draws[:, 0], draws[:, -1], 1e-6)


def test_draws_that_a_smooth_kernel_unsteadies_come_with_a_warning(rng):
    s, t = rng.uniform(0, 5, (1000, 2)), np.indices((55, 55)).reshape(2, -1).T / 11
    prior = gp.Prior(gp.SquaredExponential(1.0), 0.05, neighbours=6)
    with pytest.warns(blm.BlmWarning, match="spread of joint draws"):
        gp.latent(gp.update(prior, s, np.sin(s[:, 0])), t, joint=True)


def test_without_a_nugget_it_interpolates_or_says_why_not(rng):
    y = draw(gp.Exponential(1.0), GRID, rng)
    posterior = gp.update(gp.Prior(gp.Exponential(1.0), neighbours=5), GRID, y)
    close(gp.latent(posterior, GRID[:9], joint=True).rvs(rng=rng), y[:9])
    with pytest.raises(blm.NumericalError, match="nugget="):
        gp.update(gp.Prior(gp.SquaredExponential(9.0), neighbours=30), GRID, y)
    with pytest.raises(blm.InputError, match="repeats a point"):
        gp.update(posterior, GRID[:1], y[:1])


@pytest.mark.parametrize(("m", "message"), [(None, "neighbours=20"), (5000, "too long")])
def test_work_past_the_limits_is_refused(m, message):
    with pytest.raises(blm.InputError, match=message):
        gp.update(gp.Prior(gp.Matern(1), neighbours=m), np.arange(20_001), np.zeros(20_001))


def test_long_work_shows_progress(capsys):
    prior = gp.Prior(gp.Matern(1), 0.1, neighbours=5)
    gp.latent(gp.update(prior, GRID, GRID[:, 0], progress=True), GRID[:7], progress=True)
    shown = capsys.readouterr().err
    assert "400/400" in shown
    assert "7 targets" in shown


def test_columns_that_the_kernel_ignores_change_nothing(rng):
    prior, y = gp.Prior(gp.Matern(1, axes=["x", "y"]), 0.1, neighbours=4), rng.normal(size=400)
    table = {"x": GRID[:, 0], "y": GRID[:, 1]}
    other = {"height": rng.normal(size=400), "y": table["y"], "x": table["x"]}
    same_belief(gp.update(prior, other, y).trend, gp.update(prior, table, y).trend)


@pytest.mark.parametrize(("m", "stray"), [(None, [0.5, 1e-8]), (10, [5e3, 1e-5])])
def test_a_search_recovers_from_a_pilot_that_strays(m, stray, rng, monkeypatch):
    y, prior = draw(gp.Exponential(0.7), GRID, rng, 0.3), gp.Prior(gp.Exponential(1), neighbours=m)
    surface = tuning._objective(prior, (GRID, y, None, 0.0, "raise"), ())
    expected = search.best_values(surface, False)
    monkeypatch.setattr(surface, "pilot", surface.changed)
    monkeypatch.setattr(search, "_foothill", lambda *_: search.Peak(0.0, np.log(stray)))
    close(search.best_values(surface, False), expected, 0.01)
