"""The result of a selection, to JSON fields and back.

A saved result has its public fields, with `std` null where infinite; `prior` and `n`; whether it
was `weighted`; and the data. `triangle` is the factor of the whitened [X, y] less `centres`, with
each column divided by its entry of `lengths`. `intercept_weight` is 1′Σ⁻¹1, and `floors` are the
pivots below which a column counts as dependent.
"""

from __future__ import annotations

import math

import numpy as np

from blm_fn import selection
from blm_fn._record import brief
from blm_fn.errors import InputError
from blm_fn.selection.problem import Candidates, CoefficientPrior, labels
from blm_fn.selection.result import Model, problem_of
from blm_fn.storage.fields import Fields, Json, packed
from blm_fn.storage.registry import decode, encode


def write_result(result: selection.Result) -> Json:
    problem = problem_of(result)
    return {
        "prior": encode(problem.prior),
        "n": problem.n,
        "names": problem.names,
        "inclusion": result.inclusion,
        "inclusion_error": result.inclusion_error,
        "mean": result.mean,
        "std": result.std if problem.df > 2 else None,
        "intercept": result.intercept,
        "top": [
            {
                "columns": m.columns,
                "probability": m.probability,
                "log_bayes_factor": m.log_bayes_factor,
            }
            for m in result.top
        ],
        "triangle": packed(problem.triangle),
        "lengths": problem.lengths,
        "centres": problem.centres,
        "intercept_weight": problem.weight if math.isfinite(problem.weight) else None,
        "floors": problem.floors,
        "weighted": problem.weighted,
    }


def read_result(fields: Fields) -> selection.Result:
    prior = decode(fields.raw("prior"))
    inclusion = fields.array("inclusion", (None,), 0, 1)
    p = len(inclusion)
    tiny = math.ulp(0)
    if not isinstance(prior, CoefficientPrior) or len(getattr(prior, "mean", inclusion)) != p:
        raise InputError(f"{fields.where}'s prior is not one for selecting among {p} columns.")
    problem = Candidates(
        prior,
        fields.integer("n", at_least=1),
        fields.names("names", p),
        np.ascontiguousarray(fields.triangle("triangle", p + 1)),
        fields.array("lengths", (p + 1,), tiny),
        fields.array("centres", (p + 1,)),
        fields.number("intercept_weight", tiny) if fields.has("intercept_weight") else math.inf,
        fields.array("floors", (p,), 0),
        fields.added("weighted") and fields.flag("weighted"),
    )
    known = {label: label for label in labels(problem.names, range(p))}

    def read(model: Fields) -> Model:
        columns = model.items("columns")
        if not all(isinstance(c, str | float) and c in known for c in columns):
            raise InputError(f"{fields.where} lists the unknown columns {brief(columns)}.")
        chance = model.number("probability", 0, 1)
        return Model(tuple(known[c] for c in columns), chance, model.number("log_bayes_factor"))

    top = tuple(map(read, fields.each("top")))
    if not any(model.probability for model in top):
        raise InputError(f"{fields.where} lists no model with a positive probability.")
    std = (
        fields.array("std", (p,), 0) if fields.has("std") else np.where(inclusion > 0, np.inf, 0.0)
    )
    error = fields.array("inclusion_error", (p,), 0)
    mean = fields.array("mean", (p,))
    return selection.Result(inclusion, error, mean, std, fields.number("intercept"), top, problem)
