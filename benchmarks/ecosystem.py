import compileall
import resource
import subprocess
import sys

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import blm_fn as blm
from benchmarks.harness import agree, duration, memory, ratio, timed
from blm_fn.extra.dask import sufficient_statistics


def import_time(modules):
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def peak_resident():
    """Linux's own high-water mark, since `getrusage` inherits the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )


def rows():
    compileall.compile_dir(blm.__path__[0], quiet=1)  # as installing does
    pairs = [(import_time("blm_fn"), import_time("scipy.linalg, scipy.special")) for _ in range(25)]
    ours, theirs = np.min(pairs, axis=0)
    yield ratio("`import blm_fn`", ours, "scipy.linalg and scipy.special", theirs, 1.3)

    rng, theta = da.random.default_rng(0), np.linspace(-1, 1, 20)
    X = rng.standard_normal((10**8, 20), chunks=(250_000, 20))
    y = X @ theta + rng.standard_normal(10**8, chunks=250_000)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        seconds, statistics = timed(lambda: sufficient_statistics(X, y))
        peak = max(client.run(peak_resident).values())
    agree(blm.absorb(blm.reference_prior(20), statistics).mean, theta, 1e-3)
    yield memory(f"Dask, 10⁸ × 20 in {duration(seconds)}: a worker's peak", peak, 1000)
