"""The laws of new rows and of the groups' own effects."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias, cast, overload

import numpy as np

from blm_fn._record import Array, Data, replaced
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
    trend_state,
)
from blm_fn.distributions import MultivariateStudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture, joint_mixture_of
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.pointwise import labels_of
from blm_fn.distributions.student import StudentT, student
from blm_fn.engine import Targets, observation_law, solve
from blm_fn.errors import InputError, guarded, warn
from blm_fn.evaluator import effects_spread, spread_of
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.learning.solver import NewRows, Solved
from blm_fn.linalg.covariance import Diagonal, Full
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import Group, Prior, outline_of, root_of
from blm_fn.mixed.posterior import MIXED, Posterior, factorised_of, prior_of, sites_of
from blm_fn.mixed.sites import Sites, read_sites
from blm_fn.mixed.targets import Request, effects_request, latent_request, new_noise, noisy_request
from blm_fn.noise import Noise
from blm_fn.noise.base import ImpossibleNoise, Values

_NEGLIGIBLE = 1e-3
"""A share of the posterior that is within the error of a quadrature."""


Requester: TypeAlias = Callable[[Prior, Sites | None], Request]
"""What gives the rows to be predicted, from a model's prior and any rows that it has fitted."""


def _new_rows(request: Request, learnt: Callable[[int], Values]) -> NewRows:
    """A request as the solver takes it, given each member's values of the noise."""
    functions, labels, errors, kin, _ = request
    if errors is None:
        return NewRows(functions, labels)
    return NewRows(functions, labels, lambda i: errors.covariance(learnt(i)), kin)


def _prior_law(prior: Prior, request: Request, joint: bool) -> Any:
    """The law of some rows before any data, when every level is new."""
    codes, terms, X = request.functions
    errors = (
        Diagonal(len(X), np.zeros(len(X)))
        if request.errors is None
        else request.errors.covariance({})
    )
    spread = spread_of(errors, joint)
    for i, effect in enumerate(prior.effects):
        spread += effects_spread(codes[i], terms[i] @ root_of(effect), joint)
    targets = Targets(X, 0.0, Full(spread) if joint else Diagonal(len(X), spread), request.labels)
    return observation_law(solve(trend_state(prior.trend, X.shape[1])), targets, joint)


def _laws(source: Posterior | Fits, request: Request, joint: bool) -> Any:
    """The law under a posterior, or the laws under all of some members."""
    if isinstance(source, Fits):
        return source.solved.laws(_new_rows(request, source.varied.noise_values), joint)
    return _new_rows(request, lambda _: {}).law(factorised_of(source), 0, joint)


def law_of(belief: Fitted | Prior, requester: Requester, joint: bool) -> Law | JointLaw:
    """The law of some new rows under a mixed prior, posterior or average."""
    joint = scalars.flag(joint, "joint")

    def request_for(prior: Prior, seen: Sites | None) -> Request:
        request = requester(prior, seen)
        if joint:
            size = len(request.functions.X)
            scalars.afford_square(size, "A joint law of these rows", "Ask for fewer.")
        return request

    def of_member(single: Any) -> Any:
        if isinstance(single, Posterior):
            return _laws(single, request_for(single.prior, sites_of(single)), joint)
        return _prior_law(single, request_for(prior_of(single), None), joint)

    def of_part(part: Members[Posterior]) -> Any:
        if not isinstance(part, Fits):
            return None
        return _laws(part, request_for(part.prior, part.sites), joint)

    if not is_average(belief, MIXED):
        return cast(Law | JointLaw, of_member(belief))
    try:
        if not joint:
            return averaged(belief, of_member, of_part)
        parts = (of_part(part) or map(of_member, part) for part in belief.members.parts)
        return joint_mixture_of(itertools.chain(*parts), belief.weights)
    except ImpossibleNoise:
        if not isinstance(fits := belief.members, Fits):
            raise
    return _among_possible(fits, belief.weights, request_for(fits.prior, fits.sites), joint)


def _among_possible(fits: Fits, weights: Array, request: Request, joint: bool) -> Law | JointLaw:
    """The mixture of the members under which the new rows can exist.

    An exchangeable ρ is above −1/(m − 1) in a group of m rows, so a larger group rules some out.
    """
    assert request.errors is not None
    possible = []
    for i in range(len(fits)):
        try:
            request.errors.covariance(fits.varied.noise_values(i))
            possible.append(i)
        except ImpossibleNoise:
            if i == np.argmax(weights):
                raise
    share = weights[possible].sum()
    if 1 - share > _NEGLIGIBLE:
        warn(
            "The new rows make a group larger than any that was fitted, which rules out the most "
            f"negative values of rho. Those are left out: {1 - share:.1%} of the posterior."
        )
    solved = Solved(fits.solved.solver, fits.solved.pieces.taken(np.array(possible)))
    laws = solved.laws(_new_rows(request, lambda i: fits.varied.noise_values(possible[i])), joint)
    if joint:
        return joint_mixture_of(laws, weights[possible] / share)
    return Mixture(laws, weights[possible] / share, 1.0)


@overload
def predictive(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    noise: Noise | None = None,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> StudentT: ...
@overload
def predictive(
    belief: Prior | Posterior,
    table: Data,
    X: Data = None,
    *,
    noise: Noise | None = None,
    joint: Literal[True],
    missing: Missing = "raise",
) -> MultivariateStudentT: ...
@overload
def predictive(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    noise: Noise | None = None,
    joint: Literal[False] = False,
    missing: Missing = "raise",
) -> Mixture: ...
@overload
def predictive(
    belief: Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    noise: Noise | None = None,
    joint: Literal[True],
    missing: Missing = "raise",
) -> JointMixture: ...
@guarded
def predictive(
    belief: Prior | Posterior | Average[Posterior],
    table: Data,
    X: Data = None,
    *,
    noise: Noise | None = None,
    joint: bool = False,
    missing: Missing = "raise",
) -> Law | JointLaw:
    """The law of a new observation at each row. A label that was not seen is a new group.

    Under a noise that names its columns, a row is predicted given the fitted rows of its group: a
    forecast, or a missed visit. Otherwise `noise` is the new rows' own, and takes the fit's values.

    >>> from blm_fn import mixed
    >>> fit = mixed.update(Prior([mixed.Effect("g")]), {"g": list("aabb")}, [1, 2, 5, 6])
    >>> predictive(fit, {"g": ["a", "new"]}).loc.round(2).tolist()
    [2.17, 3.5]
    """

    def requester(prior: Prior, seen: Sites | None) -> Request:
        own = new_noise(prior, seen, noise, continuing=False)
        new = read_sites(replaced(prior, noise=own), seen, table, None, X, missing)
        return noisy_request(prior, seen, new, own)

    return law_of(belief, requester, joint)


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

    def requester(prior: Prior, seen: Sites | None) -> Request:
        new = read_sites(replaced(prior, noise=None), seen, table, None, X, missing)
        return latent_request(prior, seen, new)

    return law_of(belief, requester, joint)


def _effects(source: Posterior | Fits) -> dict[Group, StudentT]:
    """{group: laws of shape (levels, terms)}, with a last axis for the members of `Fits`."""
    laws = {}
    sites = source.sites if isinstance(source, Fits) else sites_of(source)
    for group in outline_of(source.prior).groups:
        request = effects_request(source.prior, sites, group)
        law = _laws(source, request, joint=False)
        shape = (*map(len, request.labels), *law.loc.shape[1:])
        loc, scale = law.loc.reshape(shape), law.scale.reshape(shape)
        laws[group] = student(loc, scale, law.df, request.labels)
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
