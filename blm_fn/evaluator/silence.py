"""The parameters on which no y could say anything, given X and the groups.

The evidence sees y through y′P(φ)y. So a direction in φ is beyond the data's reach if it changes
that for no y, or with λ unknown, if it changes it for every y by the same factor. A few more random
y's than there are parameters settle whether there is such a direction.
"""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, Mask
from blm_fn.errors import FAILURES
from blm_fn.evaluator.elimination import Evaluator
from blm_fn.evaluator.problem import Problem
from blm_fn.evaluator.products import TooLarge
from blm_fn.linalg.triangular import row_squares
from blm_fn.structures.parameters import Parameter, places_of, values_at

_SPARE_PROBES = 3
_STEP = 1e-4

_SILENT = 1e-5
"""The sd of a score below which there is only the error of its differences. A parameter that one
row can speak of has about 1."""

_INVOLVED = 0.01
_FAR_FROM_THE_STARTS = 2.0


def _probes(problem: Problem, setting: Array, count: int, rng: np.random.Generator) -> Array:
    """y's with effects as large as the setting expects, so that their scores are of usual size."""
    probes = problem.sds * (rng.random((count, len(problem.y))) - 0.5)
    for each, roots in zip(problem.effects, problem.pieces(setting[None]).roots, strict=True):
        effects = roots[0] @ (rng.random((count, each.size, each.levels)) - 0.5)
        if each.codes is None:
            probes += effects[:, 0] @ each.terms.T
            continue
        for probe, drawn in zip(probes, effects, strict=True):
            for term, by_level in zip(each.terms.T, drawn, strict=True):
                probe += term * by_level[each.codes]
    return probes


def _probed_value(parameter: Parameter, rng: np.random.Generator) -> float:
    """A random value, since a special one, such as equal ar and ma, hides more than almost all do.

    It is from the middle of the prior, unless that is far from where the rows have a say, as it is
    for a uniform ρ over an hour among weekly rows.
    """
    value = parameter.prior.values(rng.uniform(-0.6, 0.6, 1))
    starts = parameter.range.to_line(parameter.starts)
    if np.abs(starts - parameter.range.to_line(value)).min() > _FAR_FROM_THE_STARTS:
        value = parameter.range.from_line(np.quantile(starts, rng.uniform(0.55, 0.8, 1)))
    return float(value[0])


def silent_parameters(evaluator: Evaluator) -> Mask:
    """For each parameter, whether it has a part in a direction that the data cannot see."""
    problem = evaluator.problem
    parameters = [each for structure in problem.structures for each in structure.parameters]
    d = len(parameters)
    rng = np.random.default_rng(0)
    setting = np.array([_probed_value(each, rng) for each in parameters])
    count = d + 1 + _SPARE_PROBES
    try:
        probed = evaluator.with_responses(_probes(problem, setting, count, rng))
    except (TooLarge, *FAILURES):
        return np.zeros(d, dtype=bool)
    first = evaluator.width + problem.X.shape[1]
    places = places_of(parameters, setting) + _STEP * np.vstack([np.eye(d), -np.eye(d)])
    squares = np.empty((2 * d, count))
    with np.errstate(all="ignore"):
        for batch, eliminated in probed.batches(problem.pieces(values_at(parameters, places))):
            squares[batch] = row_squares(eliminated.corner.lower[:, first:, first:]) - 1.0
        scores = len(problem.y) / 2 * np.log(squares[:d] / squares[d:]) / (2 * _STEP)
    if not np.isfinite(scores).all():
        return np.zeros(d, dtype=bool)
    scores /= np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1.0)
    if problem.prior.ledger.noise_precision is None:
        scores -= scores.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray(row_squares(directions[:, sizes < _SILENT]) > _INVOLVED**2)
