"""The beliefs and the paper's verbs. The names here are what the model families need of them."""

from blm_fn.conjugate.beliefs import (
    Belief,
    NormalGammaPrior,
    Posterior,
    posterior_of,
    reference_prior,
    state_of,
)
from blm_fn.conjugate.parameters import Sample

__all__ = [
    "Belief",
    "NormalGammaPrior",
    "Posterior",
    "Sample",
    "posterior_of",
    "reference_prior",
    "state_of",
]
