"""The laws of new rows and of the groups' own effects."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, Literal, cast, overload

import numpy as np

from blm_fn._record import Array, Data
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
)
from blm_fn.distributions import MultivariateStudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture, joint_mixture_of
from blm_fn.distributions.mixture import Mixture, mixture_of
from blm_fn.distributions.pointwise import labels_of
from blm_fn.distributions.student import StudentT, student
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import scalars
from blm_fn.inputs.tables import Missing
from blm_fn.mixed.laws import law_of, laws_of
from blm_fn.mixed.members import Fits
from blm_fn.mixed.model import Group, Prior, outline_of
from blm_fn.mixed.posterior import MIXED, Posterior, prior_of, solved_of
from blm_fn.mixed.targets import Request, own_effects, read_asked
from blm_fn.noise import Noise
from blm_fn.noise.base import ImpossibleNoise

_NEGLIGIBLE = 1e-3
"""A share of the posterior that is within the error of a quadrature."""


def answer(belief: Prior | Posterior | Average[Posterior], request: Request) -> Law | JointLaw:
    """The law that a request asks for."""

    def of_member(single: Any) -> Any:
        seen = solved_of(single).sites if isinstance(single, Posterior) else None
        return law_of(single, read_asked(prior_of(single), seen, request), request.joint, {})

    def of_part(part: Members[Posterior]) -> Any:
        if not isinstance(part, Fits):
            return None
        return laws_of(part, read_asked(part.prior, part.sites, request), request.joint)

    if not is_average(belief, MIXED):
        return cast(Law | JointLaw, of_member(belief))
    try:
        if not scalars.flag(request.joint, "joint"):
            return averaged(belief, of_member, of_part)
        parts = (of_part(part) or map(of_member, part) for part in belief.members.parts)
        return joint_mixture_of(itertools.chain(*parts), belief.weights)
    except ImpossibleNoise:
        if not isinstance(belief.members, Fits):
            raise
    return _among_possible(belief.members, belief.weights, request)


def _among_possible(fits: Fits, weights: Array, request: Request) -> Law | JointLaw:
    """The mixture of the members under which the new rows can exist.

    An exchangeable ρ is above −1/(m − 1) in a group of m rows, so a larger group rules some out.
    """
    asked = read_asked(fits.prior, fits.sites, request)
    possible = []
    for i in range(len(fits)):
        try:
            asked.covariance(fits.varied.noise_values(i))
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
    laws = laws_of(fits.taken(np.array(possible)), asked, request.joint)
    if request.joint:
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
    return answer(belief, Request(table, X, missing, joint, noisy=True, noise=noise))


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
    return answer(belief, Request(table, X, missing, joint, noisy=False))


def _effects(source: Posterior | Fits) -> dict[Group, StudentT]:
    """{group: laws of shape (levels, terms)}, with a last axis for the members of `Fits`."""
    laws = {}
    for group in outline_of(source.prior).groups:
        if isinstance(source, Fits):
            asked = own_effects(source.prior, source.sites, group)
            law = laws_of(source, asked, False)
        else:
            asked = own_effects(source.prior, solved_of(source).sites, group)
            law = law_of(source, asked, False, {})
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
