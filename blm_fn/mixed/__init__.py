"""Mixed models: effects that vary by group, integrated out along with θ and λ.

y = Xθ + Zb + ε,   b ~ N(0, G/λ),   ε ~ N(0, R/λ),   so Σ = R + ZGZ′
"""

from blm_fn.mixed.model import Effect, Prior
from blm_fn.mixed.posterior import Posterior
from blm_fn.mixed.prediction import effects, latent, loo, predictive
from blm_fn.mixed.tuning import integrate, tune
from blm_fn.mixed.updating import update

__all__ = [
    "Effect",
    "Posterior",
    "Prior",
    "effects",
    "integrate",
    "latent",
    "loo",
    "predictive",
    "tune",
    "update",
]
