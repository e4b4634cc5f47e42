"""The verbs about θ and λ themselves. They take anything that has coefficients."""

from __future__ import annotations

import math
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array
from blm_fn._table import Table
from blm_fn.conjugate.averages import Average
from blm_fn.conjugate.beliefs import state_of
from blm_fn.conjugate.coefficients import Law, Sample
from blm_fn.conjugate.fitted import Belief, Exact, Fitted, coefficients_of, require_estimable
from blm_fn.conjugate.single import Single
from blm_fn.conjugate.stacks import Stack
from blm_fn.distributions import Gamma, InverseGamma, Mixture, MultivariateStudentT, StudentT
from blm_fn.distributions.joint_mixture import JointLaw, JointMixture
from blm_fn.distributions.pointwise import plain
from blm_fn.distributions.special import LOG_2PI, student_logpdf
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.engine import solve
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars, tables
from blm_fn.linalg import triangular


@overload
def marginal(
    belief: Exact | Stack, T: Any = None, *, joint: Literal[False] = False
) -> StudentT: ...
@overload
def marginal(belief: Exact, T: Any = None, *, joint: Literal[True]) -> MultivariateStudentT: ...
@overload
def marginal(
    belief: Average[Exact], T: Any = None, *, joint: Literal[False] = False
) -> Mixture: ...
@overload
def marginal(belief: Average[Exact], T: Any = None, *, joint: Literal[True]) -> JointMixture: ...
@overload
def marginal(belief: Fitted, T: Any = None, *, joint: Literal[False] = False) -> Law: ...
@overload
def marginal(belief: Fitted, T: Any = None, *, joint: Literal[True]) -> JointLaw: ...
@overload
def marginal(belief: Fitted, T: Any = None, *, joint: bool) -> Law | JointLaw: ...
@guarded
def marginal(belief: Fitted, T: Any = None, *, joint: bool = False) -> Law | JointLaw:
    """The law of Tθ: loc = Tθₙ and dispersion = (βₙ/αₙ)TAₙ⁻¹T′, with 2αₙ df.

    `T` is None (every coefficient), a list of names, or a (k, p) matrix or table, which give
    shape (k,); or an index, a name or a (p,) vector of weights, which give one number. A dict
    such as {"a": 1, "b": -1} is a contrast, in which absent names count 0; a list of those, or a
    dict of them by label, gives several.
    `T = X` gives the regression line, without the noise.

    >>> import blm_fn as blm
    >>> prior = blm.reference_prior(["a", "b"])
    >>> marginal(blm.update(prior, [[1, 0], [1, 1], [1, 2]], [1, 2, 6]), "b")
    StudentT(loc=2.5, scale=0.866025, df=1)
    """
    coefficients = coefficients_of(belief)
    require_estimable(belief, T)
    if scalars.flag(joint, "joint"):
        return coefficients.joint_marginal(T)
    return coefficients.marginal(T)


@overload
def noise_precision(belief: Exact | Stack) -> Gamma: ...
@overload
def noise_precision(belief: Fitted) -> Gamma | Mixture | Tabulated: ...
@guarded
def noise_precision(belief: Fitted) -> Gamma | Mixture | Tabulated:
    """The law of λ: Gamma(αₙ, rate βₙ).

    >>> import blm_fn as blm
    >>> noise_precision(blm.NormalGammaPrior(0, 1, alpha=3, beta=2))
    Gamma(shape=3, rate=2)
    """
    return coefficients_of(belief).noise_precision()


@overload
def noise_variance(belief: Exact | Stack) -> InverseGamma: ...
@overload
def noise_variance(belief: Fitted) -> InverseGamma | Mixture | Tabulated: ...
@guarded
def noise_variance(belief: Fitted) -> InverseGamma | Mixture | Tabulated:
    """The law of σ² = 1/λ: inverse Gamma with shape αₙ and scale βₙ.

    >>> import blm_fn as blm
    >>> float(noise_variance(blm.NormalGammaPrior(0, 1, alpha=3, beta=2)).mean())
    1.0
    """
    return coefficients_of(belief).noise_variance()


@guarded
def sample(belief: Fitted, size: int, *, rng: np.random.Generator | int) -> Sample:
    """`size` independent draws of (θ, λ), from a generator or a seed.

    >>> import blm_fn as blm
    >>> sample(blm.NormalGammaPrior([0, 0], 1, 2, 2), 5, rng=0).coefficients.shape
    (5, 2)
    """
    coefficients = coefficients_of(belief)
    size = scalars.count(size, "size")
    scalars.afford(size * (coefficients.layout.p + 1), "size", "Draw in batches.")
    return coefficients.sample(size, scalars.generator(rng))


@guarded
def describe(belief: Fitted, level: float = 0.95) -> Table:
    """A table of each coefficient's mean, scale, sd and equal-tailed interval.

    `scale` is the t's, the classical standard error under the reference prior. Print the table,
    show it in a notebook, or call `.to_frame()` or `.to_dict()`. An `Average` has a `median` in
    place of `scale`, and a row for each of its parameters.

    >>> import blm_fn as blm
    >>> describe(blm.update(blm.reference_prior(["mu"]), [1] * 4, [1, 2, 3, 6]))
        mean    scale      std      lower    upper
    mu     3  1.08012  1.87083  -0.437435  6.43743
    95% intervals; n = 4; df = 3; noise scale = 2.16025
    """
    level = scalars.number(level, "level", above=0, below=1)
    return coefficients_of(belief).describe(level)


@guarded
def logpdf(
    belief: Belief, coefficients: ArrayLike, noise_precision: ArrayLike | None = None
) -> Array:
    """The normalised log density of (θ, λ), or of θ alone if `noise_precision` is left out.

    `coefficients` is (..., p), and `noise_precision` broadcasts against its leading axes.

    >>> import blm_fn as blm
    >>> round(float(logpdf(blm.NormalGammaPrior(0, 1, 1, 1), [0.0], 1.0)), 6)
    -1.918939
    """
    solution = solve(state_of(belief))
    solution.require_determined()
    solution.require_noisy()
    state = solution.state
    high, low, _ = solution.minimum
    if tables.columns_of(coefficients) or tables.labels_of(coefficients, "coefficients"):
        matrix = tables.design(coefficients, state.p, state.names, "coefficients")[0]
        coefficients = matrix[0] if getattr(coefficients, "ndim", 2) == 1 else matrix
    theta = np.atleast_1d(arrays.array(coefficients, "coefficients"))
    if theta.shape[-1] != state.p:
        raise InputError(f"coefficients must have shape (..., {state.p}); got {theta.shape}.")
    distance = np.sqrt(triangular.row_squares((theta - high - low) @ state.factor.R.T))
    volume = triangular.log_det(state.factor.R) / 2
    unit, df = solution.noise_law()
    if noise_precision is None:
        return plain(
            student_logpdf(distance / unit, df, state.p) + volume - state.p * math.log(unit)
        )
    lam = arrays.array(noise_precision, "noise_precision")
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(lam.shape[::-1], distance.shape[::-1], strict=False)
    ):
        raise InputError(
            f"noise_precision has shape {lam.shape}, which does not broadcast against the "
            f"{distance.shape} points in coefficients."
        )
    if known := state.ledger.noise_precision:
        if (lam != known).any():
            raise InputError(f"noise_precision is known to be {known:g}; leave the argument out.")
        of_noise: Array | float = 0.0
    else:
        of_noise = Single(state).noise_precision().logpdf(lam)
    safe = np.where(lam > 0, lam, 1.0)
    normal = volume + (state.p * (np.log(safe) - LOG_2PI) - safe * distance**2) / 2
    return plain(np.where(lam > 0, normal + of_noise, -np.inf))
