"""The batched evaluator gives what single exact fits give, by every one of its routes."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import evaluator, mixed
from blm_fn.evaluator import products
from blm_fn.extra.strategies import effects as effect_lists
from blm_fn.learning import quadrature
from blm_fn.mixed import Effect
from blm_fn.noise import AR1, ARMA, Exchangeable, LowRank, Spread, Unstructured
from blm_fn.structures.parameters import places_of
from tests.helpers import close, with_ones
from tests.mixed.test_model import GROUPS, seeds, table_of

TRENDS = [None, blm.NormalGammaPrior([1, 0], 0.5, 2, 2), blm.NormalPrior([0, 1], [0, 3], 0.7)]


class Caught(Exception):
    pass


def surface_of(integrate, *arguments, **options):
    """The surface that a call of `integrate` would work on."""

    def catch(density):
        raise Caught(density.surface)

    with mock.patch.object(quadrature, "_nodes", catch), pytest.raises(Caught) as caught:
        integrate(*arguments, **options)
    return caught.value.args[0]


def check(surface, rng):
    """Its evidences are those of single fits, and its gradients their differences."""
    draws = [each.prior.values(rng.uniform(-1, 1, 3)) for each in surface.parameters]
    settings = np.transpose(draws)
    found = evaluator.scores(surface.solver.evaluator, settings, with_gradients=True)
    close(found.values, [surface.evidence(values) for values in settings], 1e-9, floor=1)
    differences = surface.differenced(places_of(surface.parameters, settings))[1]
    close(found.gradients, differences, 1e-6, floor=1)


@settings(max_examples=40)
@given(seeds, effect_lists(GROUPS, ["x", "z"]), st.sampled_from(TRENDS))
def test_nested_and_crossed_effects(rng, effects, trend):
    table = table_of(rng, 50)
    data = table, rng.normal(size=50), with_ones(table.x)
    check(surface_of(mixed.integrate, mixed.Prior(effects, trend), *data), rng)


def sparsely_crossed(rng, n=1500):
    table = pd.DataFrame({"s": np.arange(n) % 500, "d": rng.integers(0, 150, n)})
    table["x"] = rng.normal(size=n)
    return table, rng.normal(size=n) + np.sin(table.s) + np.cos(table.d), with_ones(table.x)


def test_a_sparse_border(rng):
    prior = mixed.Prior([Effect("s", "x"), Effect("d")])
    surface = surface_of(mixed.integrate, prior, *sparsely_crossed(rng))
    assert surface.solver.evaluator.fixed.border is not None
    check(surface, rng)


NOISES = {
    "AR1": lambda: AR1(0),
    "AR1 in groups": lambda: AR1(0, np.arange(30) % 4),
    "ARMA": lambda: ARMA([0, 0], [0]),
    "exchangeable": lambda: Exchangeable(0, np.arange(30) % 4),
    "low rank": lambda: LowRank(1.0, np.c_[np.sin(np.arange(30))]),
    "spread": lambda: Spread({"a": list("pqr") * 10, "x": np.cos(np.arange(30))}),
    "unstructured": lambda: Unstructured(np.arange(30) % 3, np.arange(30) // 3),
    "none": lambda: None,
}


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("p", [8, 45], ids=["long", "wide"])
def test_penalties_under_a_noise_with_gaps(name, p, rng):
    X, y = rng.normal(size=(30, p)), rng.normal(size=30)
    y[[3, 17]] = np.nan
    prior = blm.NormalGammaPrior(0.1, np.r_[0, np.ones(p - 1)], 1, 1)
    options = {"noise": NOISES[name](), "shrink": [[1, 2], range(4, p)], "missing": "drop"}
    check(surface_of(blm.integrate, prior, X, y, **options), rng)


def check_batch(fit, table, X):
    """The batch's predictions and effects are those of its members, one by one."""
    singles = [fit.members[i] for i in (0, -1)]
    for verb in (mixed.predictive, mixed.latent):
        each = verb(fit, table, X).components.ppf(0.9)[:, [0, -1]]
        close(each.T, [verb(single, table, X).ppf(0.9) for single in singles], 1e-8)
    joint = mixed.latent(fit, table, X, joint=True).components[0]
    close(joint.dispersion, mixed.latent(singles[0], table, X, joint=True).dispersion, 1e-8)
    for group, law in mixed.effects(fit).items():
        close(law.components.ppf(0.9)[..., 0], mixed.effects(singles[0])[group].ppf(0.9), 1e-8)
    coefficients = blm.marginal(fit.trend).components.ppf(0.9)
    close(coefficients[:, -1], blm.marginal(singles[1].trend).ppf(0.9), 1e-8)


@pytest.mark.parametrize(
    "effects",
    [
        [Effect("a"), Effect(("a", "b")), Effect(("a", "b", "c"))],
        [Effect("c", "x"), Effect("a")],
        [Effect("school", "x", correlated=False), Effect("class")],
    ],
    ids=["nested", "crossed", "nested by its labels"],
)
def test_members_are_read_as_a_batch(effects, rng):
    table = table_of(rng, 70).assign(**{"class": np.arange(70) % 12, "school": np.arange(70) % 4})
    X = with_ones(table.x)
    fit = mixed.integrate(mixed.Prior(effects), table, rng.normal(size=70) + table.a, X)
    # Some rows are in new groups, and some move a class to another school.
    new = table[:8].assign(a=[0, 1, 9, 9] * 2, c=range(5, 13), school=[1, 1, 7, 3] * 2)
    check_batch(fit, new, X[:8])


def test_members_with_a_sparse_border(rng):
    table, y, X = sparsely_crossed(rng)
    fit = mixed.integrate(mixed.Prior([Effect("s"), Effect("d")]), table, y, X)
    check_batch(fit, table[:6].assign(d=[1, 2, 3, 999, 999, 4]), X[:6])


def test_members_that_lose_digits_are_refitted(rng):
    table = table_of(rng, 60)
    y = 1e6 * rng.normal(size=9)[table.c] + rng.normal(size=60)
    fit = mixed.integrate(mixed.Prior([Effect("c")]), table, y, with_ones(table.x))
    assert fit.members.solved.lossy.all()
    check_batch(fit, table[:4], with_ones(table.x[:4]))


def test_products_that_are_too_large_give_way_to_single_fits(rng, monkeypatch):
    table = table_of(rng, 60)
    data = mixed.Prior([Effect("c")]), table, rng.normal(size=60) + table.c / 4
    expected = mixed.integrate(*data)
    monkeypatch.setattr(products, "_MOST_DENSE", 0)
    fit = mixed.integrate(*data)
    assert fit.members.solved.solver.evaluator is None
    close(*(mixed.latent(each, table[:3]).ppf(0.9) for each in (fit, expected)), 1e-4)
