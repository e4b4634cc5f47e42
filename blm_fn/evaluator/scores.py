"""The evidence, its gradient and the posteriors of θ, read off an elimination.

Let W = [Z, X, y] be whitened by R, v = (b̂, θ̂, −1), and V/λ be the posterior covariance of (b, θ).
The evidence depends on W only through W′W, and its gradient there is −½Ω, where

    Ω = V + E[λ]·vv′.

That is ½tr((E[λ]gg′ − P)dΣ) in the space of the columns. Ω comes from undoing the elimination.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import EPS, Array
from blm_fn.engine import Factors, log_evidences
from blm_fn.evaluator import chain
from blm_fn.evaluator.elimination import Elimination, Evaluator
from blm_fn.evaluator.problem import Pieces
from blm_fn.evaluator.products import weighed
from blm_fn.linalg import stacked


class Scores(NamedTuple):
    """Log evidences, with NaN where the factorisation broke down."""

    values: Array
    errors: Array  # about how far rounding may have moved each
    gradients: Array  # (k, d) on the parameters' lines, if they were asked for


class Posteriors(NamedTuple):
    """The factors of θ's posteriors, the prior's rows included."""

    factors: Factors
    log_det: Array  # log|Σ|, with `Scalings.log_dets`
    losses: Array  # about the relative error of each


def _log_det(evaluator: Evaluator, eliminated: Elimination) -> Array:
    """log|Σ| = log|R| + log|I + Λ′Z′R⁻¹ZΛ|."""
    of_corner = 2 * np.log(eliminated.corner.pivots[:, : evaluator.width]).sum(axis=1)
    of_chain = sum(step.log_det for step in eliminated.steps)
    scalings = eliminated.scalings
    of_prior = 0.0 if scalings is None else scalings.log_dets(evaluator.problem.prior.ledger.flat)
    return np.asarray(eliminated.products.log_det + of_chain + of_corner + of_prior)


def magnifications(evaluator: Evaluator, eliminated: Elimination) -> tuple[Array, Array]:
    """How many times cancellation magnified the rounding of the worst pivot but y's, and of y's.

    For X and y that is a diagonal entry over its pivot. An effect's pivot is at least 1.
    """
    before = eliminated.products.corner.diagonal(0, 1, 2)[:, evaluator.width :]
    after = eliminated.corner.pivots[:, evaluator.width :] ** 2
    ratios = (before + eliminated.prior.diagonal(0, 1, 2)) / after
    of_effects = sum((roots**2).sum(axis=(1, 2)) for roots in eliminated.roots)
    return ratios[:, :-1].max(axis=1) + of_effects, ratios[:, -1]


def _root_gradients(
    evaluator: Evaluator, eliminated: Elimination, corner: Array
) -> tuple[dict[int, Array], Array | None]:
    """The gradients in the chain's roots Λ, from its coarsest group down, given Ω's corner.

    If R has unknowns, also Ω's panel for the finest group.
    """
    gradients = {}
    panel: Array | None = None
    for stage, step in zip(evaluator.stages[::-1], eliminated.steps[::-1], strict=True):
        K = step.K
        if (border := eliminated.products.border) is not None:
            Q = border.sandwiches(corner, step.size)
        else:
            of_parents = (
                None if panel is None or stage.link is None else panel[..., stage.link.parents]
            )
            pulled = chain.pulls(step, of_parents, corner)
            Q = chain.times(chain.turned(step.E), pulled)
            if stage is not evaluator.stages[0] or eliminated.whitened is not None:
                panel = chain.moments(K, Q, pulled, of_parents)
        gradients[stage.effect] = chain.root_gradient(step, K, Q, eliminated.roots[stage.effect])
    return gradients, panel


def _prior_gradients(
    evaluator: Evaluator, eliminated: Elimination, corner: Array, precisions: Array
) -> Array:
    """The gradients of the log evidence in the prior's scalings.

    In the log of a block's factor f, ½(rank − f·tr ΩG); and in log σ², ½(λρ² − n + flat).
    """
    assert eliminated.scalings is not None
    blocks, factors, _ = eliminated.scalings
    moments = corner[:, evaluator.width :, evaluator.width :]
    traces = np.einsum("kab,jab->kj", moments, evaluator.priors[1:])
    of_factors = [block.rank for block in blocks] - factors * traces
    df = len(evaluator.problem.y) - evaluator.problem.prior.ledger.flat
    of_variance = precisions * eliminated.corner.pivots[:, -1] ** 2 - df
    return np.column_stack([of_factors, of_variance]) / 2


def _gradients(
    evaluator: Evaluator, eliminated: Elimination, settings: Array, precisions: Array
) -> Array:
    problem = evaluator.problem
    shares = problem.shares(settings)
    corner, of_blocks = eliminated.corner.moments(precisions)
    of_chain, panel = _root_gradients(evaluator, eliminated, corner)
    adjoints = dict(zip(evaluator.spans, of_blocks, strict=True)) | of_chain
    gradients = [
        each.pull_back(shares[each], adjoints[i] * evaluator.lengths[i][:, None])
        for i, each in enumerate(problem.effects)
    ]
    if (whitened := eliminated.whitened) is not None and (errors := problem.errors) is not None:
        adjoint = -weighed(evaluator.finest, panel, corner, whitened.columns)
        gradients.insert(0, errors.pull_back(shares[errors], evaluator.columns, whitened, adjoint))
    if problem.unknown_prior is not None:
        adjoint = _prior_gradients(evaluator, eliminated, corner, precisions)
        gradients.append(problem.unknown_prior.pull_back(adjoint))
    return np.hstack(gradients)


def _evidences(evaluator: Evaluator, eliminated: Elimination) -> tuple[Array, Array, Array]:
    """The log evidences, their errors, and E[λ] in the units of ỹ."""
    prior = evaluator.problem.prior
    basis = evaluator.basis
    ledger = prior.ledger
    n = prior.n - ledger.n + len(evaluator.problem.y)
    pivots = eliminated.corner.pivots[:, evaluator.width :]
    rho = pivots[:, -1]
    diagonals = pivots[:, :-1] * basis.triangle.diagonal()[:-1]
    if ledger.noise_precision is not None and eliminated.scalings is not None:
        each: Any = ledger.noise_precision / eliminated.scalings.variances
        ledger = ledger._replace(noise_precision=each)
    values = log_evidences(ledger, n, _log_det(evaluator, eliminated), diagonals, basis.unit * rho)
    if ledger.noise_precision is None:
        precisions = (2 * ledger.alpha + n) / (2 * ledger.beta / basis.unit / basis.unit + rho**2)
    else:
        precisions = np.square(np.full(len(rho), np.sqrt(ledger.noise_precision) * basis.unit))
    of_others, of_y = magnifications(evaluator, eliminated)
    return values, EPS * (of_others + precisions * rho**2 * of_y), precisions


def scores(evaluator: Evaluator, settings: Array, *, with_gradients: bool = False) -> Scores:
    """The log evidences at (k, d) settings."""
    values, errors = np.empty((2, len(settings)))
    gradients = np.zeros(settings.shape)
    with np.errstate(all="ignore"):
        for batch, eliminated in evaluator.batches(evaluator.problem.pieces(settings)):
            values[batch], errors[batch], precisions = _evidences(evaluator, eliminated)
            if with_gradients:
                gradients[batch] = _gradients(evaluator, eliminated, settings[batch], precisions)
    return Scores(values, errors, gradients)


def posteriors(evaluator: Evaluator, pieces: Pieces) -> Posteriors:
    """The posterior of θ under each Σ."""
    k = len(pieces.of_errors)
    basis = evaluator.basis
    triangles = np.empty((k, *basis.triangle.shape))
    log_det, losses = np.empty((2, k))
    with np.errstate(all="ignore"):
        for batch, eliminated in evaluator.batches(pieces):
            lower = eliminated.corner.lower[:, evaluator.width :, evaluator.width :]
            triangles[batch] = stacked.products(lower.swapaxes(1, 2), basis.triangle[None])
            log_det[batch] = _log_det(evaluator, eliminated)
            losses[batch] = EPS * np.maximum(*magnifications(evaluator, eliminated))
    return Posteriors(
        Factors.from_triangles(triangles, np.tile(basis.origin, (k, 1))), log_det, losses
    )
