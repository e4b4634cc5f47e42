"""Gaussian processes and kriging, with the trend and the process variance integrated out.

y(s) = x(s)′θ + f(s) + ε,   Cov(f + ε) = (K + nugget·I)/λ
"""

from blm_fn.gp.kernels import Kernel
from blm_fn.gp.locations import lonlat
from blm_fn.gp.periodic import Periodic
from blm_fn.gp.prediction import latent, loo, predictive
from blm_fn.gp.process import Posterior, Prior
from blm_fn.gp.radial import Custom, Exponential, Matern, Spherical, SquaredExponential
from blm_fn.gp.rotated import Rotated
from blm_fn.gp.tuning import integrate, tune
from blm_fn.gp.updating import update

__all__ = [
    "Custom",
    "Exponential",
    "Kernel",
    "Matern",
    "Periodic",
    "Posterior",
    "Prior",
    "Rotated",
    "Spherical",
    "SquaredExponential",
    "integrate",
    "latent",
    "lonlat",
    "loo",
    "predictive",
    "tune",
    "update",
]
