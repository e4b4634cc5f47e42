import importlib
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from blm_fn.dlm import loops

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


class Figures:
    """A plugin, because a fixture here would not reach the doctests in the package."""

    def pytest_runtest_teardown(self):
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


def pytest_configure(config):
    config.pluginmanager.register(Figures())
    os.environ["MPLBACKEND"] = "agg"
    # The workers inherit this. With a pool of threads each, they would fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def rng():
    return np.random.default_rng(20240603)


@pytest.fixture(params=["compiled", "numpy"])
def backend(request, monkeypatch):
    """Run a test of the dynamic models with numba, and again as if it were not installed."""
    if request.param == "numpy":
        monkeypatch.setitem(sys.modules, "numba", None)
    elif importlib.import_module("numba").config.DISABLE_JIT:
        pytest.skip("NUMBA_DISABLE_JIT is set")
    assert loops.fastest().__name__.endswith("compiled") == (request.param == "compiled")
    return request.param
