"""Exact Bayesian linear models as frozen records and pure functions.

    y = Xθ + ε,   ε ~ N(0, Σ/λ),   θ | λ ~ N(θ₀, (λA₀)⁻¹),   λ ~ Gamma(α₀, rate β₀)

The mathematics is that of J. A. Christen, "Bayesian Linear Models: A compact general set of
results", arXiv:2406.01819.
"""

import importlib
from typing import TYPE_CHECKING, Any

from blm_fn import distributions, linalg, noise
from blm_fn.conjugate.averages import Average
from blm_fn.conjugate.beliefs import (
    NormalGammaPosterior,
    NormalGammaPrior,
    NormalPosterior,
    NormalPrior,
    reference_prior,
)
from blm_fn.conjugate.diagnostics import decompose, loo
from blm_fn.conjugate.fitted import Belief
from blm_fn.conjugate.many import rolling, update_each
from blm_fn.conjugate.parameters import (
    describe,
    logpdf,
    marginal,
    noise_precision,
    noise_variance,
    sample,
)
from blm_fn.conjugate.prediction import predictive
from blm_fn.conjugate.sandwiches import Robust, robust
from blm_fn.conjugate.scoring import average, compare, evidence
from blm_fn.conjugate.stacks import Stack
from blm_fn.conjugate.streams import (
    SufficientStatistics,
    absorb,
    downdate,
    forget,
    merge,
    sufficient_statistics,
)
from blm_fn.conjugate.updating import update
from blm_fn.errors import BlmError, BlmWarning, ImproperError, InputError, NumericalError

if TYPE_CHECKING:
    from blm_fn import dlm, gp, mixed, selection
    from blm_fn import formula as formula  # not in __all__, since it needs an extra
    from blm_fn.learning.regression import integrate, tune
    from blm_fn.storage import dumps, load, loads, save

__version__ = "1.2.0"

__all__ = [
    "Average",
    "Belief",
    "BlmError",
    "BlmWarning",
    "ImproperError",
    "InputError",
    "NormalGammaPosterior",
    "NormalGammaPrior",
    "NormalPosterior",
    "NormalPrior",
    "NumericalError",
    "Robust",
    "Stack",
    "SufficientStatistics",
    "absorb",
    "average",
    "compare",
    "decompose",
    "describe",
    "distributions",
    "dlm",
    "downdate",
    "dumps",
    "evidence",
    "forget",
    "gp",
    "integrate",
    "linalg",
    "load",
    "loads",
    "logpdf",
    "loo",
    "marginal",
    "merge",
    "mixed",
    "noise",
    "noise_precision",
    "noise_variance",
    "predictive",
    "reference_prior",
    "robust",
    "rolling",
    "sample",
    "save",
    "selection",
    "sufficient_statistics",
    "tune",
    "update",
    "update_each",
]


def __getattr__(name: str) -> Any:
    # The learning, the model families, the formula and the storage all load on first use.
    if name in ("dlm", "formula", "gp", "mixed", "selection"):
        return importlib.import_module(f"blm_fn.{name}")
    if name in ("integrate", "tune"):
        return getattr(importlib.import_module("blm_fn.learning.regression"), name)
    if name in ("dumps", "load", "loads", "save"):
        return getattr(importlib.import_module("blm_fn.storage"), name)
    raise AttributeError(f"module 'blm_fn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
