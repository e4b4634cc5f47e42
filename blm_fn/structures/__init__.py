"""The pieces of Σ = R + ZGZ′ that have unknown parameters, behind one interface. Internal.

A structure names its parameters and their priors, builds its piece of Σ for a batch of their
values, and passes a gradient back to them. `Errors` are an R, and `Effects` are a part of ZGZ′.
An `UnknownPrior` holds the penalties, and σ where a prior is in the user's own units.
"""

from blm_fn.structures.interface import Effects, Errors, Reported, Structure, Whitened
from blm_fn.structures.parameters import Name, Parameter, Range, Task
from blm_fn.structures.priors import PriorBlock, Scalings, UnknownPrior

__all__ = [
    "Effects",
    "Errors",
    "Name",
    "Parameter",
    "PriorBlock",
    "Range",
    "Reported",
    "Scalings",
    "Structure",
    "Task",
    "UnknownPrior",
    "Whitened",
]
