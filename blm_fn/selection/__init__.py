"""Variable selection and model averaging, by the exact evidence of each subset of the columns."""

from blm_fn.selection.enumeration import enumerate_models
from blm_fn.selection.prediction import predictive
from blm_fn.selection.priors import Bernoulli, BetaBinomial, GPrior, HyperG, Uniform
from blm_fn.selection.result import Result
from blm_fn.selection.sampling import sample_models

__all__ = [
    "Bernoulli",
    "BetaBinomial",
    "GPrior",
    "HyperG",
    "Result",
    "Uniform",
    "enumerate_models",
    "predictive",
    "sample_models",
]
