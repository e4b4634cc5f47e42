"""Noise that names its columns, alone and under effects: it is `Dense` on R + ZGZ′."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blm_fn as blm
from blm_fn import mixed
from blm_fn.extra import formula
from blm_fn.extra.strategies import effects as effect_lists
from blm_fn.mixed import Effect
from blm_fn.noise import AR1, ARMA, Dense, Exchangeable, Spread, Unstructured, Weights
from tests.evaluator.test_evaluator import check, surface_of
from tests.helpers import close, same_belief, same_law, with_ones
from tests.mixed.test_model import covariance_of, seeds
from tests.test_noise import arma_correlations

VISITS = np.array([[1, 0.5, 0.2, -0.1], [0.5, 2, 0.6, 0.3], [0.2, 0.6, 1.5, 1], [-0.1, 0.3, 1, 3]])
SDS = {"p": 1.0, "q": 2.5}


def panel(rng, subjects=10, dropped=4):
    """Subjects `a` at four visits, shuffled and with some missed, crossed with `b`."""
    a, visit = np.divmod(rng.permutation(4 * subjects)[dropped:], 4)
    n = len(a)
    return pd.DataFrame(
        {
            "a": a,
            "b": rng.integers(0, 3, n),
            "c": a // 3,
            "visit": np.array(list("jklm"))[visit],
            "t": np.array([1, 2.5, 3, 7])[visit],
            "arm": np.array(list(SDS))[np.arange(n) % 2],
            "w": rng.uniform(0.5, 2, n),
            "x": rng.normal(size=n),
            "y": rng.normal(size=n) + np.sin(a),
        }
    )


def same(column):
    return np.equal.outer(*2 * [column.to_numpy()])


def between_visits(table):
    places = np.searchsorted(list("jklm"), table.visit)
    return same(table.a) * VISITS[np.ix_(places, places)]


def in_order(table):
    step = table.groupby("a").cumcount().to_numpy()
    return same(table.a) * arma_correlations([0.6], [0.3])[np.abs(step[:, None] - step)]


def over_time(table):
    return same(table.a) * 0.7 ** np.abs(np.subtract.outer(*2 * [table.t.to_numpy()]))


SCALES = {
    "weights": (Weights("w"), lambda table: table.w**-0.5),
    "strata": (Spread("arm", np.log([1, 2.5])), lambda table: table.arm.map(SDS)),
    "exponential": (Spread("x", 0.3), lambda table: np.exp(0.3 * table.x)),
    "power": (Spread("t", -0.4, power=True), lambda table: table.t**-0.4),
}
CORRELATIONS = {
    "none": (None, lambda table: np.eye(len(table))),
    "times": (AR1(0.7, "a", times="t"), over_time),
    "arma": (ARMA([0.6], [0.3], "a"), in_order),
    "visits": (Unstructured("visit", "a", VISITS), between_visits),
    "exchangeable": (Exchangeable(0.3, "c"), lambda t: 0.7 * np.eye(len(t)) + 0.3 * same(t.c)),
}


def mix(scales, correlation, table):
    """A product of noises, and its matrix."""
    noise, matrix_of = CORRELATIONS[correlation]
    matrix = matrix_of(table)
    for scale, sds_of in map(SCALES.get, scales):
        noise = scale if noise is None else scale * noise
        matrix = matrix * np.outer(sds_of(table), sds_of(table))
    return noise, matrix


some_scales = st.lists(st.sampled_from(list(SCALES)), max_size=2, unique=True)
some_effects = st.just([]) | effect_lists(["a", "b", "c", ("a", "b")], ["x"])


@pytest.mark.parametrize("correlation", CORRELATIONS)
@settings(max_examples=16)
@given(seeds, some_scales, some_effects, st.sampled_from([0, 10**9]))
def test_it_equals_dense_noise(correlation, rng, scales, effects, small):
    table, n = panel(rng), 30
    table = table.iloc[np.argsort(table.duplicated("visit"), kind="stable")]
    noise, R = mix(scales or ["weights"] * (correlation == "none"), correlation, table)
    S = R + covariance_of(effects, table) - np.eye(len(table))
    X, y = with_ones(table.x), table.y.to_numpy()
    seen = X[:n], y[:n]
    expected = blm.update(blm.reference_prior(2), *seen, noise=Dense(S[:n, :n]))
    ahead = blm.predictive(expected, X[n:], noise=Dense(S), given=seen, joint=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("blm_fn.evaluator.exact._SMALL", small)
        first = mixed.update(mixed.Prior(effects, noise=noise), table[:20], y[:20], X[:20])
        fit = blm.loads(blm.dumps(mixed.update(first, table[20:n], y[20:n], X[20:n])))
        same_belief(fit.trend, expected, 1e-9)
        same_law(mixed.loo(fit), blm.loo(expected, *seen, noise=Dense(S[:n, :n])), 1e-9)
        close(mixed.predictive(fit, table[n:], X[n:]).ppf(0.9), ahead.ppf(0.9), 1e-9)
        close(mixed.predictive(fit, table[n:], X[n:], joint=True).dispersion, ahead.dispersion)


@pytest.mark.filterwarnings("ignore:The data are silent on a combination")  # t is set by visit
@pytest.mark.parametrize("correlation", CORRELATIONS)
@settings(max_examples=5)
@given(seeds, some_scales, some_effects)
def test_the_batched_evidence_and_gradient_are_those_of_single_fits(
    correlation, rng, scales, effects
):
    table = panel(rng)
    noise = mix(scales or ["strata"], correlation, table)[0]
    prior = mixed.Prior(effects or [Effect("b")], noise=noise)
    check(surface_of(mixed.integrate, prior, table, table.y, with_ones(table.x)), rng)


@pytest.mark.parametrize("correlation", ["none", "times", "visits"])
def test_an_average_predicts_as_its_members_do(correlation, rng):
    table = panel(rng, 20)
    prior = mixed.Prior([Effect("c")], noise=mix(["strata"], correlation, table)[0])
    fit = mixed.integrate(prior, table[:-3], table.y[:-3])
    for average in (fit, blm.loads(blm.dumps(fit))):
        each = mixed.predictive(average, table[-3:]).components.ppf(0.9)[:, -1]
        close(each, mixed.predictive(fit.members[-1], table[-3:]).ppf(0.9), 1e-8)
    close(mixed.loo(fit).components.ppf(0.9)[:, 0], mixed.loo(fit.members[0]).ppf(0.9), 1e-8)


@pytest.mark.parametrize("correlation", ["none", "times", "visits"])
def test_the_core_tunes_arrays_to_the_same_peak(correlation, rng):
    table = panel(rng, 20)
    named = mix(["strata"], correlation, table)[0]
    by_array = {
        "times": AR1(0, table.a, times=table.t),
        "visits": Unstructured(table.visit, table.a),
    }
    noise = Spread(table.arm) * by_array.get(correlation, Weights(np.ones(len(table))))
    data = blm.reference_prior(2), with_ones(table.x), table.y
    core = blm.update(*data, noise=blm.tune(*data, noise=noise).noise)
    fit = formula.fit("y ~ x", table, noise=named, method="tune")
    close(blm.marginal(fit).ppf(0.9), blm.marginal(core).ppf(0.9), 1e-4)


def test_known_errors_leave_only_tau_to_integrate(rng):
    table = pd.DataFrame({"study": range(6), "se": rng.uniform(0.2, 1, 6), "y": rng.normal(size=6)})
    tuned = formula.fit("y ~ 1 + (1 | study)", table, se="se", method="tune")
    tau2 = tuned.posterior.prior.effects[0].covariance.item()
    weights = 1 / (table.se**2 + tau2)
    close(blm.marginal(tuned, 0).mean(), weights @ table.y / weights.sum())
    new_study = formula.predictive(tuned, {"study": [9], "se": [0.5]})
    close(new_study.var(), [1 / weights.sum() + tau2 + 0.25])
    common = formula.fit("y ~ 1", table, se="se")
    close(blm.marginal(common, 0).var(), 1 / (table.se**-2).sum())
    assert "I²" in str(formula.fit("y ~ 1 + (1 | study)", table, se="se"))


FAULTS = {
    "one time twice": ({"noise": AR1(groups="a", times="t")}, "twice"),
    "one occasion twice": ({"noise": Unstructured("visit", "a")}, "twice"),
    "no standard error": ({"se": "w"}, "w"),
    "no power of zero": ({"noise": Spread("w", power=True)}, "w"),
}


@pytest.mark.parametrize(("options", "fault"), FAULTS.values(), ids=FAULTS)
def test_a_bad_row_is_named(options, fault, rng):
    table = panel(rng).rename(index="r{}".format)
    if fault == "twice":
        table.loc["r17"] = table.loc["r3"]
    else:
        table.loc["r17", fault] = 0
    with pytest.raises(blm.InputError, match="17"):
        formula.fit("y ~ x", table, **options)


@pytest.mark.parametrize("noise", [Spread("visit"), Unstructured("visit", "a")], ids=repr)
def test_an_unseen_level_is_named(noise, rng):
    fit = formula.fit("y ~ x", panel(rng, 20), noise=noise, method="tune")
    with pytest.raises(blm.InputError, match=r"row 1.*'z'|'z'.*row 1"):
        formula.predictive(fit, {"x": [0, 0], "a": [99, 99], "visit": ["j", "z"]})


def test_the_core_has_no_table_to_look_a_name_up_in():
    with pytest.raises(blm.InputError, match="column"):
        blm.update(blm.reference_prior(1), np.ones(3), [1, 2, 4], noise=Spread("arm"))


def test_occasions_that_never_meet_are_pointed_out(rng):
    table = panel(rng, 30, 0)
    table = table[table.visit != np.where(table.a % 2, "j", "m")]
    with pytest.warns(blm.BlmWarning, match=r"cor\(j, m\)"):
        formula.fit("y ~ x", table, noise=Unstructured("visit", "a"))


def test_the_report_has_an_sd_for_each_stratum_in_the_units_of_y(rng):
    table = panel(rng, 20)
    fit = formula.fit("y ~ arm", table, noise=Spread("arm"), method="tune")
    for arm, sd in table.groupby("arm").y.std().items():
        line = next(line for line in str(fit).splitlines() if line.startswith(f"sd(arm[{arm}])"))
        close(float(line.split()[1]), sd, 5e-3)


def test_a_noise_for_new_rows_keeps_the_standard_errors(rng):
    table, noise = panel(rng), Exchangeable(0.5, "a")
    fit = formula.fit("y ~ 1", table, se="w", noise=noise, method="tune")
    new = {"a": [99], "w": [0.1]}
    same_law(formula.predictive(fit, new, noise=noise), formula.predictive(fit, new))


def test_a_noise_for_new_rows_that_cannot_use_the_fit_says_so(rng):
    table, serial = panel(rng), AR1(groups="a", times="t")
    fit = formula.fit("y ~ 1", table, noise=Spread("x") * serial, method="tune")
    with pytest.raises(blm.InputError, match="the same columns"):
        formula.predictive(fit, table[:1].assign(t=9), noise=Weights("w") * Spread("x") * serial)
    with pytest.warns(blm.BlmWarning, match="own slopes"):
        formula.predictive(fit, table[:2], noise=Spread([1.0, 2.0]))


def test_an_occasion_has_only_one_sd():
    with pytest.raises(blm.InputError, match="already has an sd"):
        Spread("visit") * Unstructured("visit", "a")


def test_dropped_rows_do_not_narrow_the_range_of_rho(rng):
    y = np.outer(rng.normal(size=20), [1, -1]).ravel() + 0.3 * rng.normal(size=40)
    table = {"y": np.r_[y, np.zeros(10)], "g": np.r_[np.arange(40) // 2, np.full(10, np.nan)]}
    fit = formula.fit("y ~ 1", table, noise=Exchangeable(0, "g"), missing="drop", method="tune")
    assert fit.posterior.prior.noise.rho < -0.8


def test_a_rho_that_rounds_to_one_is_saved(rng):
    noise = AR1(times=3e16 * np.arange(30))
    tuned = blm.tune(blm.reference_prior(1), np.ones(30), np.sin(np.arange(30) / 3), noise=noise)
    assert blm.loads(blm.dumps(tuned)) == tuned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": Unstructured("c", "arm")}, "then the groups"),
        ({"noise": Spread("first")}, "has one row"),
        ({"noise": AR1(groups="a"), "fixed": {"rho": 0.5}}, "values are not used"),
    ],
)
@pytest.mark.parametrize("subjects", [6, pytest.param(10, marks=pytest.mark.slow)])
def test_what_cannot_be_learnt_is_pointed_out(subjects, options, message, rng):
    table = panel(rng, subjects).drop_duplicates(["c", "arm"])
    table = table.assign(first=lambda t: t.y == t.y.iloc[0])
    with pytest.warns(blm.BlmWarning) as caught:
        formula.fit("y ~ 1", table, method="tune", **options)
    assert any(message in str(each.message) for each in caught)


@pytest.mark.parametrize("noise", [Spread("visit"), Unstructured("visit", "a")], ids=repr)
def test_the_order_of_strata_and_occasions_changes_nothing(noise, rng):
    table = panel(rng, 14)
    tables = table, table.assign(visit=pd.Categorical(table.visit, list("lmjk")))
    first, second = (formula.fit("y ~ x", each, noise=noise).posterior for each in tables)
    for name in ("sd(visit[j])", "sd(visit[m])"):
        chance = second.parameters[name].cdf(first.parameters[name].ppf(0.5))
        assert abs(chance - 0.5) <= first.error + second.error
