"""Pictures, with matplotlib. Each function draws on `ax`, or on a new figure, and returns it.

None calls `show`. Bands and bars are equal-tailed intervals with probability `level`. Without an
`x`, a law is drawn against its own dates.
"""

from blm_fn.extra.plot.diagnostics import autocorrelation, effects, quantiles, residuals
from blm_fn.extra.plot.lines import curves
from blm_fn.extra.plot.processes import gp_band, gp_map
from blm_fn.extra.plot.regression import (
    band,
    coefficients,
    fit,
    inclusion,
    marginals,
    means,
    parameters,
    probabilities,
)
from blm_fn.extra.plot.series import components, forecast, states
from blm_fn.extra.plot.smoothing import smooths
from blm_fn.extra.plot.variograms import variogram

__all__ = [
    "autocorrelation",
    "band",
    "coefficients",
    "components",
    "curves",
    "effects",
    "fit",
    "forecast",
    "gp_band",
    "gp_map",
    "inclusion",
    "marginals",
    "means",
    "parameters",
    "probabilities",
    "quantiles",
    "residuals",
    "smooths",
    "states",
    "variogram",
]
