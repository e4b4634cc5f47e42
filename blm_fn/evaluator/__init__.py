"""The evidence and its gradient under Σ = R + ZGZ′, for a batch of settings. Internal.

    1. Whiten by R; once only, if R has no unknowns.                        products
    2. Eliminate the largest chain of nested groups, block by block.        chain
    3. Factorise what is left: the crossed effects, X and y.               corner

It works on cross-products, and says how many digits those lost. Where that is too many, its caller
turns to the engine's own factors.
"""

from blm_fn.evaluator.elimination import Evaluator, evaluator_of
from blm_fn.evaluator.layout import chain_of
from blm_fn.evaluator.prediction import Leaning, LinearFunctions, moments
from blm_fn.evaluator.problem import Pieces, Problem
from blm_fn.evaluator.scores import Posteriors, Scores, posteriors, scores
from blm_fn.evaluator.silence import silent_parameters

__all__ = [
    "Evaluator",
    "Leaning",
    "LinearFunctions",
    "Pieces",
    "Posteriors",
    "Problem",
    "Scores",
    "chain_of",
    "evaluator_of",
    "moments",
    "posteriors",
    "scores",
    "silent_parameters",
]
