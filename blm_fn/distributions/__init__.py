"""Probability laws as frozen records, with the methods of scipy's frozen distributions."""

from blm_fn.distributions.joint import MultivariateNormal, MultivariateStudentT
from blm_fn.distributions.mixture import Mixture
from blm_fn.distributions.positive import Gamma, InverseGamma
from blm_fn.distributions.student import Normal, StudentT

__all__ = [
    "Gamma",
    "InverseGamma",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "StudentT",
]
