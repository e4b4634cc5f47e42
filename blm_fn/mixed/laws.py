"""The law of some targets, under one posterior or under a batch of them.

With b = Λu, and given θ, u is normal about M⁻¹Z′R⁻¹(y − Xθ) with precision λM. So any Tu + Xθ is a
shift, plus a design times θ, plus independent errors: a target for the core's predictive.

A row whose error is correlated with the fitted ones has ε = K(y − X₁θ − Z₁u) + an error of its own,
where K = R₂₁R₁₁⁻¹. That shifts it by Ky, and takes KX₁ from its X and KZ₁ from its T.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from blm_fn import evaluator
from blm_fn._record import Array
from blm_fn.conjugate import state_of, trend_state
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.mixture import side_by_side
from blm_fn.distributions.student import student
from blm_fn.engine import Targets, observation_law, solve
from blm_fn.inputs import scalars
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.linalg.triangular import row_squares
from blm_fn.mixed.covariance import dense
from blm_fn.mixed.members import Batched, Fits
from blm_fn.mixed.model import Prior, outline_of
from blm_fn.mixed.posterior import Posterior, prior_of, solved_of
from blm_fn.mixed.summary import filled_columns
from blm_fn.mixed.targets import NewRows

_LEANT_AT_ONCE = 2**20


def _spread(covariance: Covariance, joint: bool) -> Array:
    return np.array(covariance.dense() if joint else covariance.diagonal())


def _given_rows(
    posterior: Posterior, asked: NewRows, values: list[Array], errors: Covariance, joint: bool
) -> tuple[Array, Array, Array]:
    """The design, shift and scale-free spread of targets with these values at the fitted levels."""
    solved = solved_of(posterior)
    summary = solved.summary
    layout = summary.layout
    codes = [each * (each < count) for each, count in zip(asked.codes, layout.levels, strict=True)]
    X = asked.X
    shift: Array = np.zeros(len(X))
    T = layout.matrix(codes, values, layout.spelt_out(codes, values, len(X)))
    if asked.kin is not None:
        sites = solved.sites
        parts = sites.terms, filled_columns(posterior.prior, sites, layout), sites.X
        leant, errors = errors.condition(np.column_stack([*parts, sites.y]))
        terms, filled, of_X, of_y = np.split(leant, np.cumsum([p.shape[1] for p in parts]), axis=1)
        of_partners = [terms @ loadings for loadings in outline_of(posterior.prior).loadings()]
        T = T - layout.matrix(
            [each[asked.kin.partners] for each in sites.codes], of_partners, filled
        )
        X = X - of_X
        shift = of_y[:, 0]
    shrunk = T @ solved.covariance.shrunk(summary.data)
    shift = shift + shrunk[:, -1] + shrunk[:, :-1] @ summary.plain.origin
    spread = _spread(errors, joint)
    if joint:
        spread += sum(dense(H @ H.T) for H in solved.covariance.loadings(T))
    else:
        spread += solved.covariance.variances(T)
    return X - shrunk[:, :-1], shift, spread


def law_of(
    belief: Prior | Posterior, asked: NewRows, joint: bool, learnt: Mapping[str, float]
) -> Any:
    """`learnt` has the values of the noise, if they are not those that it was asked with."""
    prior = prior_of(belief)
    outline = outline_of(prior)
    by_group = zip(outline.groups, outline.loadings(), strict=True)
    fresh: list[Array] = [asked.terms_of(group) @ loadings for group, loadings in by_group]
    errors = asked.covariance(learnt)
    if isinstance(belief, Posterior):
        state = state_of(belief.trend)
        levels = solved_of(belief).summary.layout.levels
        seen = [each[:, None] < count for each, count in zip(asked.codes, levels, strict=True)]
        old = [values * known for values, known in zip(fresh, seen, strict=True)]
        fresh = [values * ~known for values, known in zip(fresh, seen, strict=True)]
        X, shift, spread = _given_rows(belief, asked, old, errors, joint)
    else:
        state = trend_state(prior.trend, asked.X.shape[1])
        X = asked.X
        shift = np.zeros(len(X))
        spread = _spread(errors, joint)
    for codes, values in zip(asked.codes, fresh, strict=True):  # new levels add their prior's
        spread += (codes[:, None] == codes) * (values @ values.T) if joint else row_squares(values)
    covariance: Covariance = Full(spread) if joint else Diagonal(len(X), spread)
    return observation_law(solve(state), Targets(X, shift, covariance, asked.labels), joint)


def _targets(fits: Fits, batched: Batched, asked: NewRows) -> evaluator.LinearFunctions:
    """The rows asked for, as the evaluator takes them."""
    codes = []
    terms = []
    for each in batched.effects:
        group, columns = outline_of(fits.prior).places(each.effect)
        codes.append(asked.codes[group])
        terms.append(each.centred_terms(asked.terms_of(each.effect.group)[:, columns]))
    return evaluator.LinearFunctions(codes, terms, asked.X)


def _moments(fits: Fits, batched: Batched, asked: NewRows, joint: bool) -> tuple[Array, Array]:
    """Each member's means and scale-free spreads, with the rows' own errors."""
    solver, _, pieces = batched
    targets = _targets(fits, batched, asked)
    learnt = fits.varied.noise_values
    if asked.kin is None:
        means, spreads = evaluator.moments(solver, pieces, targets, joint)
        distinct = range(len(fits) if fits.varied.of_noise and asked.errors else 1)
        return means, spreads + [_spread(asked.covariance(learnt(i)), joint) for i in distinct]
    columns = solver.columns[0][:, asked.kin.rows].T
    step = max(_LEANT_AT_ONCE // (columns.size + columns.shape[1] * len(asked.X)), 1)
    parts = []
    for start in range(0, len(fits), step):
        members = range(len(fits))[start : start + step]
        spanning = [asked.kin.errors.covariance(learnt(i)) for i in members]
        leant, errors = zip(*spanning[0].condition_each(spanning, columns), strict=True)
        leaning = evaluator.Leaning(asked.kin.partners, np.swapaxes(leant, 1, 2))
        some = pieces.taken(slice(start, start + step))
        means, spreads = evaluator.moments(solver, some, targets, joint, leaning)
        parts.append((means, spreads + [_spread(each, joint) for each in errors]))
    all_means, all_spreads = map(np.concatenate, zip(*parts, strict=True))
    return all_means, all_spreads


def laws_of(fits: Fits, asked: NewRows, joint: bool) -> Any:
    """Each member's law: a list of them if they are `joint`, or else side by side."""
    k = len(fits)
    m = len(asked.X)
    scalars.afford(3 * k * m * (m if joint else 1), "The mixture", "Ask for less at a time.")
    learnt = fits.varied.noise_values
    exact = {
        i: law_of(fits[i], asked, joint, learnt(i)) for i in np.flatnonzero(fits.lossy).tolist()
    }
    if fits.batched is None or len(exact) == k:  # without a batch, every member is lossy
        return list(exact.values()) if joint else side_by_side(list(exact.values()))
    means, spreads = _moments(fits, fits.batched, asked, joint)
    spreads[fits.lossy] = 0.0
    units, (df, *_) = fits.cores.noise_laws()
    if joint:
        return [
            exact.get(i) or joint_student(means[i], Full(spreads[i]), units[i], df, asked.labels)
            for i in range(k)
        ]
    scales = units[:, None] * np.sqrt(np.maximum(spreads, 0.0))
    for i, law in exact.items():
        means[i] = law.loc
        scales[i] = law.scale
    return student(means.T, scales.T, df, (asked.labels,))
