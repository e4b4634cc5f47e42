"""`loo`, `residuals` and `cross_validate` give what real refits do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import blm_fn as blm
from blm_fn import formula
from blm_fn.distributions import Normal
from blm_fn.formula.checking import members
from blm_fn.noise import AR1, ARMA, Dense, Exchangeable, LowRank, Spread, Weights
from tests.extra.shops import PRIOR, fit_of, sales
from tests.helpers import close

TABLE = sales().dropna().query("w > 0")
N = len(TABLE)
SHOPS = np.equal.outer(*[TABLE.shop.to_numpy(object)] * 2)
STEPS = np.abs(np.subtract.outer(*[TABLE.day.to_numpy()] * 2))
ROWS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
WAVE = np.cos(np.arange(N))[:, None]
HELD = {"method": "tune"}

# Each model, with its options and its Σ.
KNOWN = {
    "plain": ("", {}, np.eye(N)),
    "weights": ("", {"noise": Weights("w")}, np.diag(1 / TABLE.w)),
    "a series": ("", {"noise": ARMA([0.6]), "fixed": "ar"}, 0.6**ROWS),
    "times": ("", {"noise": AR1(0.5, "shop", times="day"), "fixed": "rho"}, SHOPS * 0.5**STEPS),
    "exchangeable": (
        "",
        {"noise": Exchangeable(0.3, "shop"), "fixed": "rho"},
        0.3 * SHOPS + 0.7 * np.eye(N),
    ),
    "dense": ("", {"noise": Dense(0.4**ROWS)}, 0.4**ROWS),
    "low rank": ("", {"noise": LowRank(1.0, WAVE), "fixed": "scale"}, np.eye(N) + WAVE @ WAVE.T),
    "effects": (" + (1 | shop)", HELD, None),
    "crossed effects": (" + (1 | shop) + (1 | staff)", HELD | {"noise": Weights("w")}, None),
}


def covariance_of(name, fit):
    if (known := KNOWN[name][2]) is not None:
        return known
    sds = {label: row["estimate"] for label, row in fit.variation.to_dict().items()}
    noise = sds.pop("sd(noise)")
    covariance = np.diag(1 / TABLE.w) if "crossed" in name else np.eye(N)
    for label, sd in sds.items():
        levels = TABLE[label.removeprefix("sd(1 | ")[:-1]].to_numpy(object)
        covariance = covariance + (sd / noise) ** 2 * np.equal.outer(levels, levels)
    return covariance


def by_refit(X, y, covariance, out):
    """The laws of some rows given the others, by the textbook's generalised least squares."""
    inverse = np.linalg.inv(covariance[np.ix_(~out, ~out)])
    cross = covariance[np.ix_(out, ~out)]
    V = np.linalg.inv(X[~out].T @ inverse @ X[~out])
    theta = V @ X[~out].T @ inverse @ y[~out]
    r = y[~out] - X[~out] @ theta
    df = len(r) - X.shape[1]
    H = X[out] - cross @ inverse @ X[~out]
    spread = np.diag(covariance[np.ix_(out, out)] - cross @ inverse @ cross.T + H @ V @ H.T)
    return stats.t(
        df, X[out] @ theta + cross @ inverse @ r, np.sqrt(spread * (r @ inverse @ r) / df)
    )


@pytest.mark.filterwarnings("ignore:tune ended with")
@pytest.mark.parametrize("groups", [None, "shop", "day", "deal"])
@pytest.mark.parametrize("name", KNOWN)
def test_scores_are_those_of_refits(name, groups):
    effects, options, _ = KNOWN[name]
    fit = formula.fit(f"y ~ price + I(day > 3){effects}", TABLE, **options)
    X, y, covariance = fit.design.X.to_numpy(), fit.design.y, covariance_of(name, fit)
    labels = np.arange(N) if groups is None else TABLE[groups].to_numpy()
    outs = [labels == label for label in set(labels)]
    expected = sum(by_refit(X, y, covariance, out).logpdf(y[out]).sum() for out in outs)
    close(formula.cross_validate({name: fit}, groups=groups).values, [[expected, 0, 0]], 1e-9)
    if groups is None:
        close(formula.loo(fit).logpdf(y).sum(), expected, 1e-9)


@pytest.mark.parametrize("weighted", [False, True])
def test_residuals_are_the_classical_ones(weighted):
    fit = formula.fit(
        "y ~ kind + price + offset(day)", TABLE, noise=Weights("w") if weighted else None
    )
    roots = np.sqrt(TABLE.w.to_numpy()) if weighted else np.ones(N)
    peer = sm.OLS(fit.design.y * roots, fit.design.X.to_numpy() * roots[:, None]).fit()
    peer = peer.get_influence()
    found = formula.residuals(fit).to_frame()
    assert found.index.equals(TABLE.index)
    close(found.fitted + found.residual, TABLE.y)
    close(found.residual, peer.resid / roots)
    close(found.studentized, peer.resid_studentized_external)
    close(found.leverage, peer.hat_matrix_diag)
    close(found.influence, peer.cooks_distance[0])


def test_fitted_values_include_the_effects():
    for fit in (formula.fit("y ~ price + (1 | shop)", TABLE), fit_of("slopes, tuned", TABLE)):
        close(formula.residuals(fit).values[:, 0], formula.latent(fit, TABLE).mean(), 1e-9)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("y ~ price + (1 | shop)", {}),
        ("y ~ bs(price, knots=[3], lower_bound=0, upper_bound=6)", {"noise": Spread("deal")}),
        ("y ~ price", {"priors": {"price": Normal(0, 0.5)}}),
        ("y ~ price + (1 | shop)", {"se": "se"}),
    ],
)
def test_an_average_is_reweighted_as_a_refit_would_be(text, options):
    fit = formula.fit(text, TABLE, **options)
    law = formula.loo(fit)
    for row in np.argsort(np.abs(formula.residuals(fit).values[:, 2]))[-2:]:
        refit = formula.fit(text, TABLE.drop(TABLE.index[row]), **options)
        expected = formula.predictive(refit, TABLE.iloc[[row]]).logpdf(TABLE.y.iloc[row])
        close(law[row].logpdf(TABLE.y.iloc[row]), expected[0], 0.005)
    close(law.cdf(law.ppf(0.8)), np.full(N, 0.8))
    close(law.rvs(4000, rng=0).mean(axis=0), law.mean(), 0.01)


def test_so_it_is_for_a_group_and_with_fewer_members(monkeypatch):
    text = "y ~ price + (1 | shop)"
    refits = (
        (formula.fit(text, TABLE.drop(rows.index)), rows) for _, rows in TABLE.groupby("shop")
    )
    expected = sum(formula.predictive(fit, rows).logpdf(rows.y).sum() for fit, rows in refits)
    fit = formula.fit(text, TABLE)
    close(formula.cross_validate([fit], groups="shop").values[0, 0], expected, 0.002)
    by_row = formula.cross_validate([fit]).values
    monkeypatch.setattr(members, "_MOST_ENTRIES", 1)
    close(formula.cross_validate([fit]).values, by_row, 0.002)


def test_a_smooth_is_as_a_refit_with_its_penalty():
    fit = formula.fit("y ~ s(price, k=6)", TABLE, method="tune")
    X = fit.design.X
    prior = blm.NormalGammaPrior(
        np.zeros(X.shape[1]),
        (fit.posterior.precision - X.T.to_numpy() @ X.to_numpy()).diagonal().round(9),
        -1,
        0,
    )
    refit = blm.update(prior, X.to_numpy()[1:], TABLE.y.to_numpy()[1:])
    close(formula.loo(fit)[0].ppf(0.9), blm.predictive(refit, X.to_numpy()[:1]).ppf(0.9)[0], 1e-7)


def test_a_row_that_moves_the_parameters_too_far_is_named():
    table = TABLE.assign(y=TABLE.y + 60 * (np.arange(N) == 9))
    fit = formula.fit("y ~ price", table, noise=Spread("deal"))
    with pytest.warns(blm.BlmWarning, match=f"Leaving out row {TABLE.index[9]} changes"):
        assert "optimistic" in " ".join(formula.cross_validate([fit]).notes)


def test_a_sole_row_has_nan_and_no_score():
    table = TABLE.assign(kind=np.where(np.arange(N) == 2, "alone", TABLE.kind))
    fits = [formula.fit(text, table) for text in ("y ~ kind", "y ~ price")]
    close(formula.residuals(fits[0]).values[2, [0, 3]], [table.y.iloc[2], 1])
    assert np.isnan(formula.residuals(fits[0]).values[2, [2, 4]]).all()
    scores = formula.cross_validate(fits)
    close(scores.values[1, 0], np.delete(formula.loo(fits[1]).logpdf(table.y), 2).sum())
    assert f"No score includes row {table.index[2]}" in repr(scores)
    with pytest.raises(blm.ImproperError, match="'y ~ kind' cannot predict a group"):
        formula.cross_validate(fits, groups="kind")


def test_a_gross_outlier_keeps_its_digits():
    table = TABLE.assign(y=np.where(np.arange(N) == 0, 99999999, TABLE.y))
    law = formula.predictive(formula.fit("y ~ price", table[1:]), table[:1])
    found = formula.residuals(formula.fit("y ~ price", table)).values[0, 2]
    close(found, (99999999 - law.loc[0]) / law.scale[0], 1e-6)


def test_left_sides_are_scored_as_laws_of_y():
    sides = "y", "I(1000 * y - 7)", "I(y - price)", "scale(y)", "log(y)", "log10(y)", "I(-1 / y)"
    fits = [formula.fit(f"{side} ~ price", TABLE) for side in sides]
    scores = formula.cross_validate(fits).values
    close(scores[:4, 0], np.full(4, scores[0, 0]), 1e-8)
    logs = np.log(TABLE.y)
    of_logs = formula.loo(fits[4]).logpdf(logs) - logs
    close(scores[4:6, 0], np.full(2, of_logs.sum()), 1e-8)
    table = formula.cross_validate(fits[::4])
    differences = formula.loo(fits[0]).logpdf(TABLE.y) - of_logs
    close(table.values[:, 1].min(), -abs(differences.sum()), 1e-6)
    close(table.values[:, 2].max(), np.sqrt(N) * differences.std(ddof=1), 1e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: formula.fit("y ~ price", TABLE[1:]), "different rows"),
        (lambda: formula.fit("y ~ price", TABLE[::-1]), "another order"),
        (lambda: formula.fit("w ~ price", TABLE), "different responses"),
        (lambda: formula.fit("abs(y - 17) ~ price", TABLE), "turns back"),
        (lambda: formula.fit("I(y / max(y)) ~ price", TABLE), "depends on the other rows"),
        (lambda: formula.robust(formula.fit("y ~ price", TABLE)), "no model of the errors"),
        (lambda: formula.compact(formula.fit("y ~ price", TABLE)), "needs the rows"),
        (lambda: PRIOR, "formula.fit"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused_with_the_cause(other, message):
    with pytest.raises(blm.InputError, match=message):
        formula.cross_validate({"first": formula.fit("y ~ 1", TABLE), "second": other()})


@pytest.mark.parametrize(
    ("side", "y", "slope"),
    [
        ("log(y - 1000000)", 1e6 + TABLE.y, lambda y: 1 / (y - 1e6)),
        ("log(y / (1 - y))", 1 - TABLE.y / 1e6, lambda y: 1 / y / (1 - y)),
        ("log(y + 1)", np.r_[0.1 + 0.2 - 0.3, TABLE.y[1:]], lambda y: 1 / (y + 1)),
    ],
)
def test_a_left_side_is_differentiated_near_its_singularities(side, y, slope):
    fit = formula.fit(f"{side} ~ price", TABLE.assign(y=y))
    expected = formula.loo(fit).logpdf(fit.design.y) + np.log(slope(y))
    close(formula.cross_validate([fit]).values[0, 0], expected.sum(), 1e-7)


def test_comparisons_that_have_no_one_meaning():
    with pytest.raises(blm.InputError, match="depends on which"):
        formula.cross_validate([formula.fit(f"I(y {sign} w) ~ 1", TABLE) for sign in "-/"])
    lagged = formula.fit("y ~ lag(y)", TABLE.reset_index(), missing="drop")
    serial = formula.fit("y ~ 1", TABLE.reset_index()[1:], noise=AR1())
    with pytest.warns(blm.BlmWarning, match="from later rows too"):
        formula.cross_validate([lagged, serial])


def test_one_df_has_no_studentized_residuals():
    values = formula.residuals(formula.fit("y ~ price", TABLE[:3])).values
    assert np.isnan(values).all(axis=0).tolist() == [False, False, True, False, False]


def test_one_labelled_row_of_a_mixture_can_be_drawn():
    law = formula.loo(formula.fit("y ~ price + (1 | shop)", TABLE))[1]
    close(law.rvs(4000, rng=0).mean(), law.mean(), 0.01)


def test_groups_may_be_values_and_rows_may_have_been_dropped():
    fit = blm.loads(blm.dumps(fit_of("weights")))
    expected = formula.cross_validate([fit_of("weights", TABLE)], groups="day")
    close(formula.cross_validate([fit], groups=sales().day).values, expected.values)
    with pytest.raises(blm.InputError, match="only the columns that it used"):
        formula.cross_validate([fit], groups="day")


def test_a_long_table_prints_its_ends_and_keeps_its_labels():
    table = formula.residuals(formula.fit("y ~ price", TABLE.set_index("date")))
    assert f"{N - 20} more rows" in repr(table)
    assert isinstance(table.to_frame().index, pd.DatetimeIndex)
    with pytest.raises(blm.InputError, match="share a label"):
        table.to_dict()
