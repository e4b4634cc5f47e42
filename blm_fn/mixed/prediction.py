"""The laws of new rows and of the groups' own effects.

With b = Λu, and given θ, u is normal about M⁻¹Z′(y − Xθ) with precision λM. So any Tu + Xθ is a
shift, plus a design times θ, plus independent errors: a target for the core's predictive.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from blm_fn import evaluator
from blm_fn._record import Array, Data, Indices, Labels
from blm_fn.conjugate import Average, averaged, of_kind, trend_state
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.joint_mixture import mixture_of
from blm_fn.distributions.mixture import Mixture, joined, side_by_side
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Rows, Targets, leave_one_out, observation_law, solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.linalg.triangular import row_squares
from blm_fn.mixed.covariance import dense
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import Group, Prior
from blm_fn.mixed.posterior import Posterior, loadings_of, prior_of
from blm_fn.mixed.sites import Sites, read_sites


class _Asked(NamedTuple):
    """Rows to be predicted. A code past a group's levels stands for a new one."""

    codes: list[Indices]
    terms: Array
    X: Array
    labels: Labels
    only: Group | None = None  # if given, the other groups' effects are no part of the rows

    def terms_of(self, group: Group) -> Array:
        return self.terms if self.only in (None, group) else np.zeros_like(self.terms)


def _read(prior: Prior, seen: Sites | None, data: tuple[Data, Data, str], joint: bool) -> _Asked:
    table, X, missing = data
    sites, labels = read_sites(prior, seen, table, None, X, missing)
    if scalars.flag(joint, "joint"):
        scalars.afford_square(len(sites.X), "A joint law of these rows", "Ask for fewer.")
    pairs = zip(sites.groupings, (seen or sites).groupings, strict=True)
    return _Asked([new.places_in(old) for new, old in pairs], sites.terms, sites.X, labels)


def _law(belief: Prior | Posterior, asked: _Asked, noise: float, joint: bool) -> Any:
    prior = prior_of(belief)
    codes, _, X, labels, _ = asked
    m = len(X)
    by_group = zip(prior._groups, loadings_of(prior), strict=True)
    values = [asked.terms_of(group) @ loadings for group, loadings in by_group]
    shift = np.zeros(m)
    spread = noise * (np.eye(m) if joint else np.ones(m))
    if isinstance(belief, Posterior):
        summary = belief._summary
        covariance = belief._covariance
        state = belief.trend._state
        seen = [own < count for own, count in zip(codes, summary.layout.levels, strict=True)]
        old = [own * known[:, None] for own, known in zip(values, seen, strict=True)]
        values = [own - known for own, known in zip(values, old, strict=True)]
        T = summary.layout.matrix([c * known for c, known in zip(codes, seen, strict=True)], old)
        leaning = T @ covariance.shrunk(summary.data)
        X = X - leaning[:, :-1]
        shift = leaning[:, -1] + leaning[:, :-1] @ summary.plain.origin
        if joint:
            spread += sum(dense(H @ H.T) for H in covariance.loadings(T))
        else:
            spread += covariance.variances(T)
    else:
        state = trend_state(prior.trend, X.shape[1])
    for own, new in zip(codes, values, strict=True):
        spread += (own[:, None] == own) * (new @ new.T) if joint else row_squares(new)
    errors: Covariance = Full(spread) if joint else Diagonal(m, spread)
    return observation_law(solve(state), Targets(X, shift, errors, labels), joint)


def _batch_laws(fits: Fits, asked: _Asked, noise: float, joint: bool) -> Any:
    """Each member's `_law`: a list of them if they are `joint`, or else side by side."""
    k = len(fits)
    m = len(asked.X)
    scalars.afford(3 * k * m * (m if joint else 1), "The mixture", "Ask for less at a time.")
    exact = {i: _law(fits[i], asked, noise, joint) for i in np.flatnonzero(fits.lossy).tolist()}
    if fits.evaluator is None:
        return list(exact.values()) if joint else side_by_side(list(exact.values()))
    codes = []
    terms = []
    for each in fits.effects:
        group, columns = fits.prior._places(each.effect)
        codes.append(asked.codes[group])
        terms.append(each.centred_terms(asked.terms_of(each.effect.group)[:, columns]))
    targets = evaluator.Targets(codes, terms, asked.X)
    means, spreads = evaluator.moments(fits.evaluator, fits.pieces, targets, joint)
    units, (df, *_) = fits._cores()._noise_laws()
    if joint:
        return [
            exact.get(i)
            or joint_student(
                means[i], Full(spreads[i] + noise * np.eye(m)), units[i], df, asked.labels
            )
            for i in range(k)
        ]
    spreads[fits.lossy] = 0.0
    scales = units[:, None] * np.sqrt(np.maximum(spreads, 0.0) + noise)
    for i, law in exact.items():
        means[i] = law.loc
        scales[i] = law.scale
    return student(means.T, scales.T, df, (asked.labels,))


def _predict(belief: Any, data: tuple[Data, Data, str], noise: float, joint: bool) -> Any:
    if not of_kind(belief, Posterior):
        seen = belief._sites if isinstance(belief, Posterior) else None
        return _law(belief, _read(prior_of(belief), seen, data, joint), noise, joint)
    parts = []
    for part in belief.members._parts():
        if isinstance(part, Fits):
            parts.append(
                _batch_laws(part, _read(part.prior, part.sites, data, joint), noise, joint)
            )
        else:
            laws = [_predict(member, data, noise, joint) for member in part]
            parts.append(laws if joint else side_by_side(laws))
    if joint:
        return mixture_of(itertools.chain(*parts), belief.weights)
    return Mixture(joined(parts), belief.weights, 1.0)


@guarded
def predictive(
    belief: Prior | Posterior | Average,
    table: Data,
    X: Data = None,
    *,
    joint: bool = False,
    missing: Missing = "raise",
) -> Any:
    """The law of a new observation at each row. A label that was not seen is a new group.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> predictive(fit, {"g": ["a", "new"]}).loc.round(2).tolist()
    [2.17, 3.5]
    """
    return _predict(belief, (table, X, missing), 1.0, joint)


@guarded
def latent(
    belief: Prior | Posterior | Average,
    table: Data,
    X: Data = None,
    *,
    joint: bool = False,
    missing: Missing = "raise",
) -> Any:
    """The law of Xθ + Zb at each row: `predictive` without ε.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> latent(fit, {"g": ["a"]}).scale.round(2).tolist()
    [0.94]
    """
    return _predict(belief, (table, X, missing), 0.0, joint)


def _own_effects(prior: Prior, sites: Sites, group: Group) -> _Asked:
    """Targets that pick out each of a group's effects, level by level.

    The other groups' effects, whose terms may be the same, are left out by `_Asked.only`.
    """
    terms = prior._groups[group]
    levels = sites.groupings[list(prior._groups).index(group)].levels
    units = np.eye(len(prior._terms))[list(map(prior._terms.index, terms))]
    picked = np.repeat(np.arange(len(levels)), len(terms))
    codes = [picked * (other == group) for other in prior._groups]
    X = np.zeros((len(picked), sites.X.shape[1]))
    return _Asked(codes, np.tile(units, (len(levels), 1)), X, (levels, terms), group)


def _effects(source: Posterior | Fits) -> dict[Group, StudentT]:
    """{group: laws of shape (levels, terms)}, with a last axis for the members of `Fits`."""
    laws = {}
    for group in source.prior._groups:
        if isinstance(source, Fits):
            asked = _own_effects(source.prior, source.sites, group)
            law = _batch_laws(source, asked, 0.0, False)
        else:
            asked = _own_effects(source.prior, source._sites, group)
            law = _law(source, asked, 0.0, False)
        shape = (*map(len, asked.labels), *law.loc.shape[1:])
        laws[group] = student(
            law.loc.reshape(shape), law.scale.reshape(shape), law.df, asked.labels
        )
    return laws


def _checked(belief: object, name: str) -> Posterior:
    return scalars.instance(
        belief,
        Posterior,
        name,
        "the result of mixed.update or integrate, or the .posterior of a fit with effects",
    )


@guarded
def effects(belief: Posterior | Average) -> dict[Group, Any]:
    """{group: the law of its own effects b, (levels, terms)}, with θ and λ integrated out.

    Levels are sorted, or in a category's own order. The laws are labelled with them.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> effects(fit)["g"]["b", "Intercept"].loc.round(2).item()
    1.33
    """
    if not of_kind(belief, Posterior):
        return _effects(_checked(belief, "belief"))
    if isinstance(belief.members, Fits):
        laws = _effects(belief.members).items()
        return {group: Mixture(law, belief.weights, 1.0) for group, law in laws}
    each = [_effects(member) for member in belief.members]
    if len({tuple((group, law._axes()) for group, law in own.items()) for own in each}) > 1:
        raise InputError("The members of this average have different effects. Take them singly.")
    return {group: mixture_of((own[group] for own in each), belief.weights) for group in each[0]}


@guarded
def loo(posterior: Posterior | Average) -> Any:
    """Each row's exact predictive given all the others, those of its own groups included.

    An `Average` keeps the weights that all the rows gave it.

    >>> from blm_fn import mixed
    >>> loo(mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])).loc.shape
    (4,)
    """
    if of_kind(posterior, Posterior):
        return averaged(posterior, loo)
    posterior = _checked(posterior, "posterior")
    groupings, terms, X, y, names = posterior._sites
    layout = posterior._summary.layout
    codes = [each.codes for each in groupings]
    covariance = layout.covariance(codes, terms, loadings_of(posterior.prior))
    return leave_one_out(posterior.trend._state, Rows(X, y, covariance, names, posterior._labels))
