"""The model-averaged predictive."""

from __future__ import annotations

import numpy as np

from blm_fn._record import Array, Data
from blm_fn.conjugate import NormalGammaPrior
from blm_fn.distributions.mixture import Mixture
from blm_fn.distributions.student import student
from blm_fn.engine import read_targets
from blm_fn.errors import guarded, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg import triangular
from blm_fn.noise import Noise
from blm_fn.noise.arguments import warn_of_unit_variance
from blm_fn.selection import hyper_g
from blm_fn.selection.priors import GPrior, HyperG
from blm_fn.selection.problem import PERFECT, Candidates, LeastSquares, fit
from blm_fn.selection.result import Result, problem_of

_LOW_COVERAGE = 0.9


def _shrinkages(problem: Candidates, model: LeastSquares) -> tuple[Array, Array, Array]:
    """Values of the shrinkage s, with 2βₙ and a weight for each. Only `HyperG` has several."""
    prior = problem.prior
    one = np.ones(1)
    rho = min(max(model.ss, PERFECT), 1.0)
    if isinstance(prior, NormalGammaPrior):
        return one, one * (model.ss + problem.prior_ss), one
    if len(model.R) == 0:
        return one, one, one
    u, weights = (
        (one / (1 + (prior.g or problem.n)), one)
        if isinstance(prior, GPrior)
        else hyper_g.gauss_rule((len(model.R) + prior.a) / 2 - 1, problem.df / 2, rho)
    )
    return 1 - u, rho + (1 - rho) * u, weights


@guarded
def predictive(
    result: Result, X: Data, *, noise: Noise | None = None, missing: Missing = "raise"
) -> Mixture:
    """The law of a new observation at each row of `X`: a mixture of the kept models' t's.

    `.coverage` is the probability that those models hold; below 0.9 it gives a `BlmWarning`.
    `noise` gives the new rows' variances, and they are taken as independent of the data.

    >>> from blm_fn import selection
    >>> x = np.linspace(0, 1, 30)
    >>> result = selection.enumerate_models(x, 1 + 2 * x + 0.01 * np.cos(40 * x))
    >>> predictive(result, [0.5]).mean().round(1).tolist()
    [2.0]
    """
    problem = problem_of(
        scalars.instance(result, Result, "result", "the result of a search over models")
    )
    targets = read_targets(X, problem.p, problem.names, noise, missing=missing)
    if noise is None and problem.weighted:
        warn_of_unit_variance()
    matrix = (targets.X - problem.centres[:-1]) / problem.lengths[:-1]
    floor = targets.covariance.diagonal() + 1 / problem.weight
    models = [model for model in result.top if model.probability > 0]
    each = hyper_g.RULE_NODES if isinstance(problem.prior, HyperG) else 1
    scalars.afford(
        4 * len(matrix) * len(models) * each, "The mixture", "Predict in chunks of rows."
    )
    locs = []
    variances = []
    weights = []
    for kept in models:
        columns = [scalars.position(c, problem.names, problem.p, "result") for c in kept.columns]
        model = fit(problem, columns)
        s, ss, shares = _shrinkages(problem, model)
        loadings = triangular.solve(model.R, matrix[:, columns].T, transposed=True).T
        locs.append(np.outer(matrix[:, columns] @ model.estimate, s))
        variances.append((floor[:, None] + np.outer(triangular.row_squares(loadings), s)) * ss)
        weights.append(kept.probability * shares)
    if result.coverage < _LOW_COVERAGE:
        warn(
            f"The {len(models)} kept models cover only {result.coverage:.1%} of the posterior "
            "probability, and the predictive leaves out the rest. Search with a larger keep."
        )
    unit = problem.lengths[-1]
    mass = np.concatenate(weights)
    loc = np.hstack(locs)[:, mass > 0]
    scale = np.sqrt(np.hstack(variances)[:, mass > 0] / problem.df)
    components = student(
        problem.centres[-1] + unit * loc, unit * scale, problem.df, (targets.labels,)
    )
    return Mixture(components, mass[mass > 0] / mass.sum(), result.coverage)
