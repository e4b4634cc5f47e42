"""West and Harrison's univariate dynamic linear model, as a fold of the core's update.

yₜ = Fₜ′θₜ + N(0, 1/λ),   θₜ = Gₜθₜ₋₁ + N(0, Wₜ/λ),   the prior describes θ at time 0
"""

from blm_fn.dlm.automatic import auto
from blm_fn.dlm.builders import autoregressive, level, regression, seasonal, trend
from blm_fn.dlm.evolution import step
from blm_fn.dlm.filtering import Run, filter
from blm_fn.dlm.forecasting import forecast, predictive
from blm_fn.dlm.model import Model
from blm_fn.dlm.priors import vague_prior
from blm_fn.dlm.smoothing import Smoothed, components, sample, smooth
from blm_fn.dlm.tuning import integrate, tune

__all__ = [
    "Model",
    "Run",
    "Smoothed",
    "auto",
    "autoregressive",
    "components",
    "filter",
    "forecast",
    "integrate",
    "level",
    "predictive",
    "regression",
    "sample",
    "seasonal",
    "smooth",
    "step",
    "trend",
    "tune",
    "vague_prior",
]
