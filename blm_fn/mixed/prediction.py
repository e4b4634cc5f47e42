"""The laws of new rows and of the groups' own effects.

With b = Λu, and given θ, u is normal about M⁻¹Z′(y − Xθ) with precision λM. So any Tu + Xθ is a
shift, plus a design times θ, plus independent errors: a target for the core's predictive.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast, overload

import numpy as np

from blm_fn import evaluator
from blm_fn._record import Array, Data, Indices, Labels
from blm_fn.conjugate import (
    Average,
    Fitted,
    Law,
    Members,
    averaged,
    family_of,
    is_average,
    left_out,
    posterior_in,
    state_of,
    trend_state,
)
from blm_fn.distributions import MultivariateStudentT
from blm_fn.distributions.joint import joint_student
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture, joint_mixture_of
from blm_fn.distributions.mixture import Mixture, mixture_of, side_by_side
from blm_fn.distributions.pointwise import labels_of
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Targets, observation_law, solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.linalg.covariance import Covariance, Diagonal, Full
from blm_fn.linalg.triangular import row_squares
from blm_fn.mixed.covariance import dense
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import Group, Prior, outline_of
from blm_fn.mixed.posterior import MIXED, Posterior, prior_of, solved_of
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
    by_group = zip(outline_of(prior).groups, outline_of(prior).loadings(), strict=True)
    values = [asked.terms_of(group) @ loadings for group, loadings in by_group]
    shift = np.zeros(m)
    spread = noise * (np.eye(m) if joint else np.ones(m))
    if isinstance(belief, Posterior):
        summary = solved_of(belief).summary
        covariance = solved_of(belief).covariance
        state = state_of(belief.trend)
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
        group, columns = outline_of(fits.prior).places(each.effect)
        codes.append(asked.codes[group])
        terms.append(each.centred_terms(asked.terms_of(each.effect.group)[:, columns]))
    targets = evaluator.Targets(codes, terms, asked.X)
    means, spreads = evaluator.moments(fits.evaluator, fits.pieces, targets, joint)
    units, (df, *_) = fits.cores.noise_laws()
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


def _predict(
    belief: Prior | Posterior | Average[Posterior],
    data: tuple[Data, Data, str],
    noise: float,
    joint: bool,
) -> Law | JointLaw:
    def of_member(single: Any) -> Any:
        seen = solved_of(single).sites if isinstance(single, Posterior) else None
        return _law(single, _read(prior_of(single), seen, data, joint), noise, joint)

    def of_part(part: Members[Posterior]) -> Any:
        if not isinstance(part, Fits):
            return None
        return _batch_laws(part, _read(part.prior, part.sites, data, joint), noise, joint)

    if not is_average(belief, MIXED):
        return cast(Law | JointLaw, of_member(belief))
    if not joint:
        return averaged(belief, of_member, of_part)
    parts = (of_part(part) or map(of_member, part) for part in belief.members.parts)
    return joint_mixture_of(itertools.chain(*parts), belief.weights)


@overload
def predictive(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def predictive(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def predictive(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def predictive(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    missing: Missing = "raise",
) -> JointMixture: ...
@guarded
def predictive(
    belief: Prior | Posterior | Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
    """The law of a new observation at each row. A label that was not seen is a new group.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> predictive(fit, {"g": ["a", "new"]}).loc.round(2).tolist()
    [2.17, 3.5]
    """
    return _predict(belief, (table, X, missing), 1.0, joint)


@overload
def latent(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def latent(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def latent(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def latent(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: Literal[True],
    missing: Missing = "raise",
) -> JointMixture: ...
@overload
def latent(
    belief: Prior | Posterior | Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: bool,
    missing: Missing = "raise",
) -> Law | JointLaw: ...
@guarded
def latent(
    belief: Prior | Posterior | Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    joint: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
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
    terms = outline_of(prior).groups[group]
    levels = sites.groupings[list(outline_of(prior).groups).index(group)].levels
    units = np.eye(len(outline_of(prior).terms))[list(map(outline_of(prior).terms.index, terms))]
    picked = np.repeat(np.arange(len(levels)), len(terms))
    codes = [picked * (other == group) for other in outline_of(prior).groups]
    X = np.zeros((len(picked), sites.X.shape[1]))
    return _Asked(codes, np.tile(units, (len(levels), 1)), X, (levels, terms), group)


def _effects(source: Posterior | Fits) -> dict[Group, StudentT]:
    """{group: laws of shape (levels, terms)}, with a last axis for the members of `Fits`."""
    laws = {}
    for group in outline_of(source.prior).groups:
        if isinstance(source, Fits):
            asked = _own_effects(source.prior, source.sites, group)
            law = _batch_laws(source, asked, 0.0, False)
        else:
            asked = _own_effects(source.prior, solved_of(source).sites, group)
            law = _law(source, asked, 0.0, False)
        shape = (*map(len, asked.labels), *law.loc.shape[1:])
        laws[group] = student(
            law.loc.reshape(shape), law.scale.reshape(shape), law.df, asked.labels
        )
    return laws


def _checked(value: object, name: str) -> Any:
    """A mixed posterior or an average of them, which may be inside a formula's fit."""
    if family_of(posterior := posterior_in(value)) != MIXED:
        wanted = "the result of mixed.update or integrate, or a formula's fit with effects"
        raise scalars.wrong_type(value, name, wanted)
    return posterior


@overload
def effects(belief: Posterior) -> dict[Group, StudentT]: ...
@overload
def effects(belief: Average[Posterior]) -> dict[Group, Mixture]: ...
@overload
def effects(belief: Fitted) -> Mapping[Group, Law]: ...
@guarded
def effects(belief: Fitted) -> Mapping[Group, Law]:
    """{group: the law of its own effects b, (levels, terms)}, with θ and λ integrated out.

    Levels are sorted, or in a category's own order. The laws are labelled with them.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> effects(fit)["g"]["b", "Intercept"].loc.round(2).item()
    1.33
    """
    posterior = _checked(belief, "belief")
    if not is_average(posterior, MIXED):
        return _effects(posterior)
    if isinstance(posterior.members, Fits):
        laws = _effects(posterior.members).items()
        return {group: Mixture(law, posterior.weights, 1.0) for group, law in laws}
    each = [_effects(member) for member in posterior.members]
    if len({tuple((group, labels_of(law)) for group, law in laws.items()) for laws in each}) > 1:
        raise InputError("The members of this average have different effects. Take them singly.")
    return {
        group: mixture_of((laws[group] for laws in each), posterior.weights) for group in each[0]
    }


@overload
def loo(posterior: Posterior) -> StudentT: ...
@overload
def loo(posterior: Average[Posterior]) -> Mixture: ...
@overload
def loo(posterior: Fitted) -> Law: ...
@guarded
def loo(posterior: Fitted) -> Law:
    """Each row's exact predictive given all the others, those of its own groups included.

    An `Average` keeps the weights that all the rows gave it.

    >>> from blm_fn import mixed
    >>> loo(mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])).loc.shape
    (4,)
    """
    found = left_out(_checked(posterior, "posterior"))
    assert found is not None
    return found[0]
