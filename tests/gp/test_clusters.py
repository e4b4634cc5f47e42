"""Nearest-neighbour processes on clustered sites, against the exact process."""

import numpy as np
import pytest

from blm_fn import gp
from blm_fn.gp import neighbours
from tests.gp.test_neighbours import draw
from tests.helpers import close, same_belief, same_law

KERNEL = gp.Exponential(60.0)
NUGGET = 0.003


def holes(collars, counts, depth=3.0):
    """Sites evenly down a hole from each collar."""
    return np.vstack(
        [
            np.column_stack([np.tile(collar, (count, 1)), np.linspace(0, depth, count)])
            for collar, count in zip(collars, np.broadcast_to(counts, len(collars)), strict=True)
        ]
    )


def near_and_exact(sites, y):
    return [gp.update(gp.Prior(KERNEL, NUGGET, neighbours=m), sites, y) for m in (20, None)]


def correlations(law):
    return law.cov() / np.outer(law.std(), law.std())


TWO_HOLES = holes([[0], [20]], 150)
STEP = np.repeat([0.0, 1.0], 150)
STATIONS = np.random.default_rng(0).uniform(0, 20, (6, 2))
DESIGNS = {
    "unequal holes": holes([[0], [12], [20]], [500, 4, 1]),
    "holes in 3-D": holes(STATIONS, 110),
    "transects": holes([[0], [10], [20]], 250, depth=20),
    "tight clusters": np.random.default_rng(1).normal(np.repeat(STATIONS, 110, axis=0), 0.05),
    "repeats": np.repeat(STATIONS, 110, axis=0),
    "stretches of a line": np.add.outer([0, 8, 20], np.linspace(0, 1, 150)).reshape(-1, 1),
}


def test_a_target_between_two_holes_leans_on_both():
    near, _ = near_and_exact(TWO_HOLES, STEP)
    close(gp.predictive(near, [[9.8, 1.5], [10.2, 1.5]]).loc, [0.49, 0.51], 0.02, floor=1)


@pytest.mark.parametrize("name", DESIGNS)
def test_targets_among_clusters_have_nearly_the_exact_law(name, rng):
    sites = DESIGNS[name]
    targets = rng.uniform(sites.min(axis=0), sites.max(axis=0), (30, sites.shape[1]))
    posteriors = near_and_exact(sites, draw(KERNEL, sites, rng, NUGGET))
    near, exact = (gp.latent(each, targets) for each in posteriors)
    assert (np.abs(near.loc - exact.loc) < exact.scale / 4).all()
    close(near.scale / exact.scale, np.ones(30), 0.02)
    near, exact = (gp.latent(each, targets, joint=True) for each in posteriors)
    close(correlations(near), correlations(exact), 0.15)


@pytest.mark.parametrize("east", [6.0, 9.8, 10.2, 13.0])
def test_a_lone_site_is_predicted_from_both_sides_when_left_out(east):
    posteriors = near_and_exact(np.vstack([TWO_HOLES, [east, 1.0]]), np.r_[STEP, 0.5])
    near, exact = (gp.loo(each)[-1] for each in posteriors)
    close(near.loc, exact.loc, 0.02, floor=1)
    close(near.scale, exact.scale, 0.03)


@pytest.mark.parametrize("name", DESIGNS)
def test_far_neighbours_are_distinct_and_earlier(name):
    sites = DESIGNS[name]
    order, columns = neighbours.graph(KERNEL, sites, neighbours.shuffled(sites), 20)
    places = np.argsort(order)[columns]
    full = places[places[:, -1] >= 20]
    assert (full[:, :-1] < full[:, -1:]).all()
    assert np.diff(np.sort(full, axis=1), axis=1).all()


@pytest.mark.parametrize("name", ["holes in 3-D", "repeats"])
def test_far_neighbours_do_not_depend_on_the_order_of_rows(name, rng):
    sites = DESIGNS[name]
    y = 1 + rng.normal(size=len(sites))  # a level of 0 would have no relative error to compare
    mixed = rng.permutation(len(sites))
    targets = rng.uniform(0, 20, (10, sites.shape[1]))
    prior = gp.Prior(KERNEL, NUGGET, neighbours=20)
    given = gp.update(prior, sites, y)
    shuffled = gp.update(prior, sites[mixed], y[mixed])
    same_belief(shuffled.trend, given.trend)
    same_law(gp.latent(shuffled, targets[::-1])[::-1], gp.latent(given, targets))
    close(*(gp.latent(each, targets, joint=True).cov() for each in (shuffled, given)))


def test_with_every_neighbour_clusters_get_the_exact_process(rng):
    sites = holes([[0], [20]], 15, depth=0.1)
    y = draw(KERNEL, sites, rng, NUGGET)
    targets = [[5.0, 0.0], [9.8, 1.0]]
    near, exact = (gp.update(gp.Prior(KERNEL, NUGGET, neighbours=m), sites, y) for m in (29, None))
    same_belief(near.trend, exact.trend)
    close(*(gp.latent(each, targets, joint=True).cov() for each in (near, exact)))
