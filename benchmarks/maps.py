"""Nearest-neighbour kriging: the satellite data against GPBoost, and a million generated points.

`python -m benchmarks.maps PICTURE.png` draws the manual's map.
"""

import importlib.util
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import blm_fn as blm
from benchmarks.harness import agree, figure, memory, peak_megabytes, ratio, skipped, timed
from blm_fn import gp

KERNELS = {
    "exponential": gp.Exponential(1.0),
    "Matérn 3/2": gp.Matern(1.0),
    "exponential + Matérn 3/2": gp.Exponential(1.0) + 1.0 * gp.Matern(1.0),
}
SATELLITE = Path(os.environ.get("BLM_FN_REFERENCE_DIR", "reference"), "satellite", "data.csv.gz")


def linear(sites):
    return np.column_stack([np.ones(len(sites)), sites])


def satellite():
    table = pd.read_csv(SATELLITE)
    parts = table[table.train == 1], table[table.train == 0]
    return [(part[["lon", "lat"]].to_numpy(), part.temperature.to_numpy()) for part in parts]


def fitted(kernel, sites, y):
    with warnings.catch_warnings(action="ignore", category=blm.BlmWarning):  # a nugget near 0
        prior = gp.tune(gp.Prior(kernel, neighbours=20), sites, y, linear(sites))
    return gp.update(prior, sites, y, linear(sites))


def job(kernel, sites, y, targets):
    posterior = fitted(kernel, sites, y)
    law = gp.predictive(posterior, targets, linear(targets))
    return blm.evidence(posterior.trend, allow_improper=True), law.loc, law.std()


def gpboost_job(sites, y, targets):
    """With its defaults: 40 neighbours for a target, and no standard errors of the parameters."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=y, X=linear(sites))
    result = model.predict(gp_coords_pred=targets, X_pred=linear(targets), predict_var=True)
    return result["mu"], np.sqrt(result["var"])


def scores(name, truth, mean, sd, rmse=None, crps=None):
    z = (truth - mean) / sd  # with 10⁵ degrees of freedom, the t is taken as normal
    each = sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    yield figure(f"{name}: RMSE", np.sqrt(np.mean((truth - mean) ** 2)), most=rmse)
    yield figure(f"{name}: CRPS", each.mean(), most=crps)
    yield figure(f"{name}: coverage", np.mean(np.abs(z) < 1.96), *((0.93, 0.97) if rmse else ()))


def on_satellite_data():
    (sites, y), (targets, truth) = satellite()
    results = {name: timed(lambda k=k: job(k, sites, y, targets)) for name, k in KERNELS.items()}
    ours, (_, mean, sd) = results["exponential"]
    yield from scores("satellite, exponential", truth, mean, sd, 1.62, 0.835)
    best = max(results, key=lambda name: results[name][1][0])
    yield from scores(f"satellite, by evidence ({best})", truth, *results[best][1][1:], 1.5, 0.8)
    yield figure("the same: seconds", results[best][0])
    work = "satellite, exponential: tune, update and predict"
    if importlib.util.find_spec("gpboost") is None:
        yield skipped(work, "GPBoost is not installed")
        return
    theirs, peer = timed(lambda: gpboost_job(sites, y, targets))
    agree(np.median(sd / peer[1]), 1.0, 0.03)  # the orders and the targets' neighbours differ
    agree(1 + np.median(np.abs(mean - peer[0]) / sd), 1.0, 0.1)
    yield from scores("satellite, GPBoost", truth, *peer)
    yield ratio(work, ours, "GPBoost", theirs, 0.2)


def generated(n):
    """Noisy values of a rough field of 300 waves, and a tenth as many targets."""
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(300, 2)) / np.abs(rng.normal(size=(300, 1)))  # an exponential kernel
    phases, sites = (
        rng.uniform(0, 2 * np.pi, 300),
        rng.uniform(0, np.sqrt(n) / 10, (n * 11 // 10, 2)),
    )
    field = sum(np.cos(sites @ w + phase) for w, phase in zip(waves, phases, strict=True))
    return sites[:n], field[:n] / 150**0.5 + 0.3 * rng.normal(size=n), sites[n:]


def at_a_million():
    small, large = generated(10**5), generated(10**6)
    times = [timed(lambda d=d: job(gp.Exponential(1.0), *d))[0] for d in (small, large)]
    yield ratio("10⁶ points: tune, update and predict", times[1], "10⁵ points", times[0], 12)
    yield memory("the same", peak_megabytes(lambda: job(gp.Exponential(1.0), *large)), 2000)
    posterior = gp.update(gp.Prior(gp.Exponential(1.0), 0.1, neighbours=20), *small[:2])
    targets = np.indices((317, 317)).reshape(2, -1).T / 10
    seconds, _ = timed(lambda: gp.latent(posterior, targets, joint=True).rvs(10, rng=0))
    yield figure("10 joint draws at 10⁵ targets: seconds", seconds)


def against_the_exact_process():
    sites, y, targets = generated(5000)

    def answers(neighbours):
        posterior = gp.update(gp.Prior(gp.Exponential(1.0), 0.09, neighbours=neighbours), sites, y)
        return blm.evidence(posterior.trend, allow_improper=True), gp.predictive(posterior, targets)

    evidence, exact = answers(None)
    for neighbours in (5, 10, 20, 40, 80):
        own, law = answers(neighbours)
        yield figure(f"n = 5000, {neighbours} neighbours: log evidence lost", evidence - own)
        error = np.sqrt(np.mean(((law.loc - exact.loc) / exact.scale) ** 2))
        yield figure("the same: rms error of predictions, in sds", error)


def rows():
    yield from against_the_exact_process()
    if SATELLITE.exists():
        yield from on_satellite_data()
    else:
        yield skipped("satellite", "its data are not in BLM_FN_REFERENCE_DIR")
    yield from at_a_million()


def draw(path):
    from matplotlib import pyplot

    from blm_fn.extra import plot

    (sites, y), (targets, _) = satellite()
    posterior, every = fitted(KERNELS["exponential + Matérn 3/2"], sites, y), np.r_[sites, targets]
    picture, axes = pyplot.subplots(1, 3, figsize=(13, 2.9), layout="constrained", sharey=True)
    plot.gp_map(posterior, every, X=linear(every), ax=axes[1])
    plot.gp_map(posterior, every, X=linear(every), show="scale", ax=axes[2])
    seen = axes[0].scatter(*sites.T, c=y, s=0.5, lw=0, marker="s", norm=axes[1].collections[0].norm)
    picture.colorbar(seen, ax=axes[0], label="°C")
    for ax, title in zip(
        axes, ["Seen between the clouds", "Filled in", "Uncertainty"], strict=True
    ):
        ax.set(title=title, xlabel="longitude", xlim=axes[1].get_xlim())
    axes[0].set_ylabel("latitude")
    picture.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(sys.argv[1])
