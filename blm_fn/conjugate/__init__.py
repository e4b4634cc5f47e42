"""The beliefs and the paper's verbs. The names here are what the layers above need of them."""

from blm_fn.conjugate.averages import (
    Average,
    Learnt,
    averaged,
    of_kind,
    require_alike,
    reweighted,
    shared_draws,
)
from blm_fn.conjugate.beliefs import (
    Belief,
    NormalGammaPrior,
    NormalPrior,
    Posterior,
    posterior_of,
    reference_prior,
    state_of,
    trend_state,
)
from blm_fn.conjugate.members import Analysis, Batch, Joined, Listed, Members, core_of
from blm_fn.conjugate.parameters import Sample

__all__ = [
    "Analysis",
    "Average",
    "Batch",
    "Belief",
    "Joined",
    "Learnt",
    "Listed",
    "Members",
    "NormalGammaPrior",
    "NormalPrior",
    "Posterior",
    "Sample",
    "averaged",
    "core_of",
    "of_kind",
    "posterior_of",
    "reference_prior",
    "require_alike",
    "reweighted",
    "shared_draws",
    "state_of",
    "trend_state",
]
