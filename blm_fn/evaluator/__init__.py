"""The evidence and its gradient under Σ = R + ZGZ′, for a batch of settings. Internal.

    1. Whiten by R; once only, if R has no unknowns.                        products
    2. Eliminate the largest chain of nested groups, block by block.        chain
    3. Factorise what is left: the crossed effects, X and y.               corner

The `Evaluator` works on cross-products, and says how many digits those lost. The route in `exact`
takes one Σ at a time, and loses none. `learning/solver.py` chooses between the two.
"""

from blm_fn.evaluator.elimination import Evaluator, evaluator_of
from blm_fn.evaluator.exact import Factorised, ReducedRows, effects_spread, spread_of
from blm_fn.evaluator.prediction import Kin, Leaning, LinearFunctions, moments
from blm_fn.evaluator.problem import Layout, Pieces, Problem
from blm_fn.evaluator.scores import Scores, posteriors, scores
from blm_fn.evaluator.silence import silent_parameters

__all__ = [
    "Evaluator",
    "Factorised",
    "Kin",
    "Layout",
    "Leaning",
    "LinearFunctions",
    "Pieces",
    "Problem",
    "ReducedRows",
    "Scores",
    "effects_spread",
    "evaluator_of",
    "moments",
    "posteriors",
    "scores",
    "silent_parameters",
    "spread_of",
]
