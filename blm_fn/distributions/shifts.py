"""The law of some rows, moved by a known amount or given other labels."""

from __future__ import annotations

from typing import TypeVar, cast

import numpy as np

from blm_fn._record import Array, Labels, replaced
from blm_fn.distributions.joint import MultivariateStudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture
from blm_fn.distributions.mixture import Mixture
from blm_fn.distributions.pointwise import labelled
from blm_fn.distributions.student import StudentT

_Law = TypeVar("_Law", bound=StudentT | Mixture | JointLaw)


def shifted(law: _Law, by: Array | float) -> _Law:
    """The law of X + `by`, where X is a t or a mixture of t's, pointwise or joint."""
    if not np.any(by):
        return law
    if isinstance(law, Mixture):
        components = shifted(cast(StudentT, law.components), np.expand_dims(by, -1))
        return replaced(law, components=components)
    if isinstance(law, JointMixture):
        return replaced(law, components=tuple(shifted(each, by) for each in law.components))
    single = cast(StudentT | MultivariateStudentT, law)
    return cast(_Law, replaced(single, loc=single.loc + by))


def relabelled(law: _Law, labels: Labels) -> _Law:
    """A law of some rows, pointwise or joint, with other labels for them."""
    if isinstance(law, JointMixture):
        return replaced(law, components=tuple(relabelled(each, labels) for each in law.components))
    if isinstance(law, MultivariateStudentT):
        return replaced(law, _labels=labels)
    return cast(_Law, labelled(cast(StudentT | Mixture, law), labels))
