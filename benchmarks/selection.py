import io
import shutil
import subprocess

import numpy as np

from benchmarks.harness import agree, memory, peak_megabytes, race, ratio, skipped, timed
from blm_fn import selection

LEAN = "nmodel=100, g.stats=FALSE, user.int=FALSE"  # as many models kept as we keep


def bms(setup, call, given=""):
    """The seconds that a call of `bms` takes in R, and its inclusion probabilities."""
    script = f"""library(BMS); {setup}
        seconds <- system.time(fit <- {call})[["elapsed"]]
        cat(format(c(seconds, coef(fit, order.by.pip=FALSE)[, 1]), digits=15))"""
    seconds, *inclusion = map(float, rscript(script, given).split())
    return seconds, inclusion


def rscript(script, given=""):
    done = subprocess.run(
        ["Rscript", "-e", script], input=given, capture_output=True, text=True, check=True
    )
    return done.stdout


def has_bms():
    return shutil.which("Rscript") and "TRUE" in rscript(
        'cat(requireNamespace("BMS", quietly=TRUE))'
    )


def rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 25))
    y = X[:, :6] @ np.linspace(0.1, 0.6, 6) + rng.standard_normal(200)
    (largest, _), (ours, [result, *_]) = race(
        lambda: selection.enumerate_models(X, y),
        lambda: [selection.enumerate_models(X[:, :20], y) for _ in range(32)],
        3,
    )
    yield ratio("2²⁵ models, each", largest / 2**25, "32 runs of 2²⁰", ours / 2**25, 1)
    yield memory("2²⁵ models", peak_megabytes(lambda: selection.enumerate_models(X, y)), 1000)
    if not has_bms():
        yield skipped("2²⁰ models, and 41 columns by MCMC", "R with BMS is not installed")
        return

    np.savetxt(table := io.StringIO(), np.c_[y, X[:, :20]])
    call = f'bms(d, mcmc="enumerate", g="UIP", mprior="uniform", {LEAN})'
    theirs, inclusion = bms('d <- read.table(file("stdin"))', call, table.getvalue())
    agree(result.inclusion, inclusion)
    yield ratio("2²⁰ models with moments, each", ours / 2**25, "BMS", theirs / 2**20, 1 / 30)

    growth = np.loadtxt(
        rscript(
            "data(datafls, package='BMS'); write.table(datafls, row.names=FALSE, col.names=FALSE)"
        ).splitlines()
    )
    options = {"prior": selection.GPrior(41**2), "draws": 150_000, "rng": 0, "chains": 64}
    ours, result = timed(lambda: selection.sample_models(growth[:, 1:], growth[:, 0], **options))
    call = f'bms(datafls, burn=1e5, iter=2e6, g="BRIC", mprior="uniform", mcmc="bd", {LEAN})'
    theirs, inclusion = bms("data(datafls)", call)
    # BMS seeds itself from the clock, and its own error is of the same size as ours.
    agree(result.inclusion, inclusion, 0.05)
    gap = np.abs(result.inclusion - inclusion).max()
    error = result.inclusion_error.max()
    work = f"41 columns, 150,000 draws (standard error {error:.3f}; {gap:.3f} from BMS)"
    yield ratio(work, ours, "BMS, 2 million draws", theirs, 0.1)
