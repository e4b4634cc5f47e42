"""The laws of new rows and of the groups' own effects.

With b = Λu, and given θ, u is normal about M⁻¹Z′(y − Xθ) with precision λM. So any Tu + Xθ is a
shift, plus a design times θ, plus independent errors: a target for the core's predictive.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blm_fn._record import Array, Data, Indices, Labels
from blm_fn.conjugate import Average, averaged, of_kind, trend_state
from blm_fn.distributions.joint_mixture import mixture_of
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Rows, Targets, leave_one_out, observation_law, solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.linalg.triangular import row_squares
from blm_fn.mixed.covariance import dense
from blm_fn.mixed.model import Group, Prior
from blm_fn.mixed.posterior import Fits, Posterior, loadings_of, prior_of
from blm_fn.mixed.sites import read_sites


class _Asked(NamedTuple):
    """Rows to be predicted. A code past a group's levels stands for a new one."""

    codes: list[Indices]
    terms: Array
    X: Array
    labels: Labels


def _read(belief: Any, table: Data, X: Data, missing: str) -> _Asked:
    seen = belief._sites if isinstance(belief, Posterior) else None
    sites, labels = read_sites(prior_of(belief), seen, table, None, X, missing)
    pairs = zip(sites.groupings, (seen or sites).groupings, strict=True)
    return _Asked([own.places_in(old) for own, old in pairs], sites.terms, sites.X, labels)


def _law(belief: Prior | Posterior, asked: _Asked, noise: float, joint: bool) -> Any:
    prior, (codes, terms, X, labels), m = prior_of(belief), asked, len(asked.X)
    values, shift = [terms @ own for own in loadings_of(prior)], np.zeros(m)
    spread = noise * (np.eye(m) if joint else np.ones(m))
    if isinstance(belief, Posterior):
        summary, covariance, state = belief._summary, belief._covariance, belief.trend._state
        seen = [own < count for own, count in zip(codes, summary.layout.levels, strict=True)]
        old = [own * known[:, None] for own, known in zip(values, seen, strict=True)]
        values = [own - known for own, known in zip(values, old, strict=True)]
        T = summary.layout.matrix([c * known for c, known in zip(codes, seen, strict=True)], old)
        leaning = T @ covariance.shrunk(summary.data)
        X, shift = X - leaning[:, :-1], leaning[:, -1] + leaning[:, :-1] @ summary.plain.origin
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


def _predict(belief: Any, data: tuple[Data, Data, str], noise: float, joint: bool) -> Any:
    def read(member: Any) -> _Asked:
        asked = _read(member, *data)
        if scalars.flag(joint, "joint"):
            scalars.afford_square(len(asked.X), "A joint law of these rows", "Ask for fewer.")
        return asked

    if not of_kind(belief, Posterior):
        return _law(belief, read(belief), noise, joint)
    shared = read(belief.members[0]) if isinstance(belief.members, Fits) else None
    return averaged(belief, lambda member: _law(member, shared or read(member), noise, joint))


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


def _effects(posterior: Posterior) -> dict[Group, StudentT]:
    prior, sites, laws = posterior.prior, posterior._sites, {}
    for g, (group, terms) in enumerate(prior._groups.items()):
        levels = sites.groupings[g].levels
        units = np.eye(len(prior._terms))[[prior._terms.index(term) for term in terms]]
        picked = np.repeat(np.arange(len(levels)), len(terms))
        only = prior._replaced(
            effects=tuple(
                e if e.group == group else e._replaced(covariance=0 * e.covariance)
                for e in prior.effects
            )
        )
        codes = [picked * (other == group) for other in prior._groups]
        X = np.zeros((len(picked), sites.X.shape[1]))
        asked = _Asked(codes, np.tile(units, (len(levels), 1)), X, None)
        law = _law(posterior._replaced(prior=only), asked, 0.0, False)
        loc, scale = (part.reshape(len(levels), -1) for part in (law.loc, law.scale))
        laws[group] = student(loc, scale, law.df, (levels, terms))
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
    (groupings, terms, X, y, names), layout = posterior._sites, posterior._summary.layout
    codes = [each.codes for each in groupings]
    covariance = layout.covariance(codes, terms, loadings_of(posterior.prior))
    return leave_one_out(posterior.trend._state, Rows(X, y, covariance, names, posterior._labels))
