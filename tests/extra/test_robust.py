"""The sandwich, against its definition by dense matrices."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import blm_fn as blm
from blm_fn.extra import formula
from blm_fn.noise import AR1, Weights
from tests.helpers import close


def by_definition(X, y, w, clusters, T):
    """The covariance of Tθ̂, and η, as Pustejovsky and Tipton (2018) define them."""
    bread = np.linalg.solve(X.T @ (X * w[:, None]), X.T * w)
    residual_maker = np.eye(len(y)) - X @ bread
    parts = []
    for rows in (clusters == label for label in np.unique(clusters)):
        sizes, axes = np.linalg.eigh(residual_maker[rows] @ residual_maker[rows].T)
        root = axes / np.sqrt(np.where(sizes > 1e-10, sizes, np.inf)) @ axes.T
        parts.append(T @ bread[:, rows] @ root @ residual_maker[rows])
    parts = np.array(parts)
    sizes, axes = np.linalg.eigh(np.einsum("jsn,jtn->st", parts, parts))
    standard = (axes / np.sqrt(sizes)).T @ parts
    P = np.einsum("isn,jtn->ijst", standard, standard)
    variance = np.einsum("ijst,ijts->", P, P) + np.einsum("ijss,ijtt->", P, P)
    return (parts @ y).T @ (parts @ y), len(T) * (len(T) + 1) / variance


@pytest.fixture
def table(rng):
    g = rng.permutation(np.repeat(range(9), [2, 2, 3, 4, 5, 7, 9, 30, 38]))
    x = rng.normal(size=100)
    y = x + rng.normal(size=100) * (1 + x**2) + np.sin(g)
    a = rng.choice(list("pqr"), 100)
    return pd.DataFrame({"y": y, "x": x, "a": a, "g": g, "w": rng.uniform(0.2, 3, 100)})


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("more", ["", " + C(g)"])
def test_it_is_cr2_with_its_df_and_test(table, weighted, clusters, more):
    noise = Weights("w") if weighted else None
    fit = formula.robust(formula.fit("y ~ x + a" + more, table, noise=noise), clusters)
    X = fit.design.X.to_numpy()
    w = table.w.to_numpy() ** weighted
    data = X, table.y.to_numpy(), w, table.g.to_numpy() if clusters else np.arange(100)
    rows = np.eye(X.shape[1])
    V, df = by_definition(*data, rows[[1]])
    law = blm.marginal(fit, "x")
    close([law.scale, law.df], [np.sqrt(V.item()), df], 1e-9)
    V, eta = by_definition(*data, rows[[2, 3]])
    theta = blm.marginal(fit).loc[2:4]
    F = theta @ np.linalg.solve(V, theta) * (eta - 1) / eta / 2
    close(fit.terms.values[1], [F, 2, stats.f.sf(F, 2, eta - 1)], 1e-9)
    close(blm.marginal(fit, rows[[2, 3]], joint=True).tail(0), fit.terms.values[1, 2], 1e-9)


def test_arrays_give_the_same_with_gaps_and_weights_of_zero(table):
    table.loc[3, "x"], table.loc[7, "w"] = np.nan, 0
    fit = formula.fit("y ~ x", table, noise=Weights("w"), missing="drop")
    data = np.c_[np.ones(100), table.x], table.y
    options = {"noise": Weights(table.w), "missing": "drop"}
    posterior = blm.update(blm.reference_prior(2), *data, **options)
    core = blm.robust(posterior, *data, **options, clusters=table.g)
    whole = formula.fit("y ~ x", table.drop([3, 7]), noise=Weights("w"))
    for each in (fit, whole):
        close(
            blm.describe(formula.robust(each, "g")).values[:, :2], blm.describe(core).values[:, :2]
        )


def test_a_coefficient_that_rests_on_one_cluster_is_marked(table):
    fit = formula.robust(formula.fit("y ~ x + I(g == 7)", table), "g")
    assert np.isnan(blm.marginal(fit).interval()[0]).tolist() == [False, False, True]
    assert "rests on one" in str(fit)
    assert np.isnan(fit.terms.values[1, 2])
    alone = formula.robust(formula.fit("y ~ x + first", table.assign(first=table.index == 0)))
    assert np.isnan(blm.marginal(alone).scale).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + (1 | g)", {"method": "tune"}),
        ("s(x)", {"method": "tune"}),
        ("x", {"noise": AR1(0.5), "fixed": "rho"}),
        ("x", {"prior": blm.NormalGammaPrior([0, 0], 1, 1, 1)}),
        ("x", {"priors": {"x": stats.norm()}}),
    ],
)
def test_other_fits_are_told_what_to_use(table, terms, options):
    with pytest.raises(blm.InputError, match="Spread"):
        formula.robust(formula.fit(f"y ~ {terms}", table, **options))


def test_what_it_cannot_do_says_why(table):
    plain = formula.fit("y ~ x", table.assign(one=1))
    with pytest.raises(blm.InputError, match="only one cluster"):
        formula.robust(plain, "one")
    fit = formula.robust(plain)
    for verb in (
        lambda: blm.evidence(fit, allow_improper=True),
        lambda: formula.predictive(fit, table),
        lambda: blm.update(fit, plain.design.X, table.y),
    ):
        with pytest.raises(blm.InputError, match="no model of the errors"):
            verb()
    with pytest.raises(blm.InputError, match="least squares of these rows"):
        blm.robust(plain.posterior, plain.design.X, table.w)


def test_a_lazy_table_that_has_changed_is_not_read(table, tmp_path):
    table.to_csv(path := tmp_path / "table.csv")
    fit = formula.fit("y ~ x", pl.scan_csv(path))
    table[::-1].to_csv(path)
    with pytest.raises(blm.InputError, match="has changed"):
        formula.robust(fit, "g")


def test_the_report_says_when_an_interval_is_too_narrow(table, rng):
    fit = formula.fit("y ~ x", table)
    assert "formula.robust(fit)" in str(fit)
    assert "times as wide" not in " ".join(str(formula.robust(fit)).split())
    walks = pd.DataFrame(rng.normal(size=(200, 2)).cumsum(axis=0), columns=["y", "x"])
    assert "Neighbouring rows" in str(formula.fit("y ~ x", walks))
    tables = (table.assign(y=rng.normal(size=100)) for _ in range(60))
    assert sum("robust" in str(formula.fit("y ~ x + a", each)) for each in tables) <= 2
