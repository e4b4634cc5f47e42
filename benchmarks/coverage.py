"""How often 95% intervals hold the truth, with parameters tuned and with them integrated out.

Each design draws one data set from fixed true values, and returns the two laws and the truth.
"""

import multiprocessing
import warnings
from functools import partial

import numpy as np

import blm_fn as blm
from benchmarks.harness import figure
from benchmarks.sandwiches import coverage_rows
from blm_fn import dlm, formula, gp, mixed
from blm_fn.noise import AR1, ARMA, Exchangeable, Spread, Unstructured


def errors(rng, noise, n):
    return blm.predictive(blm.NormalPrior(0, 1, 1), np.zeros(n), noise=noise, joint=True).rvs(
        rng=rng
    )


def coefficient(rng, x, noise):
    X, prior = np.column_stack([np.ones(len(x)), x]), blm.reference_prior(2)
    y = errors(rng, noise, len(x))
    plugged = blm.update(prior, X, y, noise=blm.tune(prior, X, y, noise=noise).noise)
    return blm.marginal(plugged, 1), blm.marginal(blm.integrate(prior, X, y, noise=noise), 1), 0


def process(rng, n, kernel, nugget):
    sites = rng.uniform(size=(n + 20, np.size(kernel.length)))
    y = errors(rng, blm.noise.Dense(kernel(sites) + nugget * np.eye(n + 20)), n + 20)
    prior, seen = gp.Prior(kernel, nugget), (sites[:n], y[:n])
    fits = gp.update(gp.tune(prior, *seen), *seen), gp.integrate(prior, *seen)
    return *(gp.predictive(fit, sites[n:]) for fit in fits), y[n:]


def ridge(rng, n=30, p=20):
    X, theta = rng.normal(size=(n, p)), 0.2 * rng.normal(size=p)
    y, prior = X @ theta + rng.normal(size=n), blm.NormalGammaPrior(np.zeros(p), 1, 0, 0)
    plugged = blm.update(blm.tune(prior, X, y, shrink=[range(p)]).prior, X, y)
    fit = blm.integrate(prior, X, y, shrink=[range(p)])
    return blm.marginal(plugged), blm.marginal(fit), theta


def grouped(rng, sd):
    table, X = {"g": CLUSTERS}, np.column_stack([np.ones(60), CLUSTERS % 2])
    y, prior = (
        rng.normal(size=60) + rng.normal(0, sd, 6)[CLUSTERS],
        mixed.Prior([mixed.Effect("g")]),
    )
    fits = (
        mixed.update(mixed.tune(prior, table, y, X), table, y, X),
        mixed.integrate(prior, table, y, X),
    )
    return *(blm.marginal(fit.trend, 1) for fit in fits), 0


def forecast(rng, n=20, steps=8):
    drifts = rng.normal(size=(3, n + steps)) * [[1], [0.5], [0.1]]
    y, model = drifts[0] + (drifts[1] + drifts[2].cumsum()).cumsum(), dlm.trend(W=1)
    prior = dlm.vague_prior(model, y[:n])
    runs = (
        dlm.filter(dlm.tune(model, prior, y[:n]), prior, y[:n]),
        dlm.integrate(model, prior, y[:n]),
    )
    return *(dlm.predictive(run, steps) for run in runs), y[n:]


def by_formula(text, table, contrast, **options):
    fits = (formula.fit(text, table, method=way, **options) for way in ("tune", "integrate"))
    return *(blm.marginal(fit, contrast) for fit in fits), 0


def dropouts(rng, subjects=20):
    """After each visit a subject leaves with chance 0.15, and more often after a low value."""
    subject, visit = np.divmod(np.arange(4 * subjects), 4)
    y = (1 + visit / 3) * errors(rng, AR1(0.6, subject), len(subject))
    leaves = rng.uniform(size=(subjects, 4)) < np.where(y.reshape(-1, 4) < 0, 0.2, 0.1)
    leaves[:4] = False  # so that each arm has its last visit
    stays = (leaves.cumsum(axis=1) - leaves == 0).ravel()
    columns = {"y": y, "subject": subject, "visit": visit, "arm": subject % 2}
    table = {name: column[stays] for name, column in columns.items()}
    noise = Unstructured("visit", "subject")
    return by_formula("y ~ 0 + C(visit) + C(visit):arm", table, 7, noise=noise)


def strata(rng):
    small = np.arange(36) < 6
    table = {"y": rng.normal(0, np.where(small, 3, 1)), "arm": np.where(small, "a", "b")}
    return by_formula("y ~ arm", table, 1, noise=Spread("arm"))


def serial_groups(rng):
    g, time = np.divmod(np.arange(64), 8)
    y = rng.normal(size=8)[g] + errors(rng, AR1(0.6, g), 64)
    table = {"y": y, "g": g, "time": time, "arm": g % 2}
    return by_formula("y ~ arm + time + (1 | g)", table, 1, noise=AR1(groups="g", times="time"))


def studies(rng, tau):
    se = rng.uniform(0.1, 0.5, 5)
    table = {"y": rng.normal(0, np.hypot(tau, se)), "se": se, "study": range(5)}
    return by_formula("y ~ 1 + (1 | study)", table, 0, se="se")


def curve(rng, n, waves):
    x = rng.uniform(size=n)
    truth = np.sin(2 * np.pi * waves * x**2) + x
    table = {"x": x, "y": truth + rng.normal(size=n) / 2}
    fits = (formula.fit("y ~ s(x)", table, method=way) for way in ("tune", "integrate"))
    return *(formula.latent(fit, table) for fit in fits), truth


CLUSTERS, UNEVEN = np.arange(60) // 10, np.repeat(range(8), [2, 3, 4, 6, 9, 12, 20, 30])
DESIGNS = {
    "slope, n = 30, AR(1) of 0.8": (1500, partial(coefficient, x=range(30), noise=AR1(0.8))),
    "slope, n = 20, AR(1) of 0": (1500, partial(coefficient, x=range(20), noise=AR1(0))),
    "a step, n = 50, ARMA(0.7, 0.4)": (
        400,
        partial(coefficient, x=np.arange(50) > 30, noise=ARMA([0.7], [0.4])),
    ),
    "3 of 6 clusters of 10, ρ = 0.3": (
        1500,
        partial(coefficient, x=CLUSTERS % 2, noise=Exchangeable(0.3, CLUSTERS)),
    ),
    "4 of 8 uneven clusters, ρ = 0.6": (
        1500,
        partial(coefficient, x=UNEVEN % 2, noise=Exchangeable(0.6, UNEVEN)),
    ),
    "3 of 6 groups by `mixed`, sd 0.3": (1000, partial(grouped, sd=0.3)),
    "3 of 6 groups by `mixed`, sd 0.65": (1000, partial(grouped, sd=0.65)),
    "3 of 6 groups by `mixed`, sd 3": (1000, partial(grouped, sd=3)),
    "a trial of 20 subjects and 4 visits, with dropouts": (200, dropouts),
    "strata of 6 and 30 rows, with sds of 3 and 1": (1000, strata),
    "effects with AR(1) errors in 8 groups": (400, serial_groups),
    "a meta-analysis of 5 studies, τ = 0.3": (1000, partial(studies, tau=0.3)),
    "a meta-analysis of 5 studies, τ = 1": (1000, partial(studies, tau=1)),
    "a smooth of half a wave, n = 40": (300, partial(curve, n=40, waves=0.5)),
    "a smooth of three waves, n = 200": (200, partial(curve, n=200, waves=3)),
    "ridge, n = 30, p = 20": (400, ridge),
    "process, n = 12, 1-D": (300, partial(process, n=12, kernel=gp.Matern(0.2), nugget=0.05)),
    "process, n = 25, 5-D": (
        60,
        partial(process, n=25, kernel=gp.Matern([0.4, 0.7, 1, 2, 4], 2.5), nugget=0.02),
    ),
    "8 steps of a local trend, n = 20": (400, forecast),
}


def trial(name, seed):
    with warnings.catch_warnings(action="ignore"):
        *laws, truth = DESIGNS[name][1](np.random.default_rng(seed))
    return [np.mean(np.abs(law.cdf(truth) - 0.5) < 0.475) for law in laws]


def rows():
    for name, (repeats, _) in DESIGNS.items():
        with multiprocessing.Pool() as pool:
            tuned, integrated = np.mean(pool.map(partial(trial, name), range(repeats), 4), axis=0)
        yield figure(f"{name} ({repeats} data sets; tuned {tuned:.3f})", integrated, 0.93, 0.98)
    yield from coverage_rows()
