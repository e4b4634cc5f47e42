"""Hypothesis strategies for priors, designs, noise structures and whole problems.

Sizes and options shrink. The entries of arrays come from a drawn seed, so that the bounds on
conditioning hold for every example.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from blm_fn import (
    Average,
    Belief,
    NormalGammaPrior,
    NormalPrior,
    Stack,
    average,
    gp,
    mixed,
    update,
    update_each,
)
from blm_fn import noise as structures
from blm_fn._optional import needs
from blm_fn._record import Array, Record, record
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.noise import Noise
from blm_fn.noise.arguments import covariance_of

with needs("strategies"):
    from hypothesis import strategies as st

__all__ = [
    "Problem",
    "averages",
    "designs",
    "effects",
    "kernels",
    "noises",
    "priors",
    "problems",
    "stacks",
]

Prior: TypeAlias = NormalGammaPrior | NormalPrior
Sizes: TypeAlias = int | tuple[int, int]

_LARGEST = 2000


@record
class Problem(Record):
    """A prior and data for it: `update(prior, X, y, noise=noise)`."""

    prior: Prior
    X: Array
    y: Array
    noise: Noise | None

    @property
    def covariance(self) -> Array:
        """Σ as a dense (n, n) matrix, for oracles."""
        return covariance_of(self.noise, len(self.y)).dense()


def _sizes(sizes: Sizes, name: str) -> st.SearchStrategy[int]:
    ends = sizes if isinstance(sizes, tuple) else (sizes, sizes)
    if len(ends) != 2:
        raise InputError(f"{name} must be an integer or a pair (least, most); got {sizes}.")
    least = scalars.count(ends[0], name, at_least=1)
    return st.integers(least, scalars.count(ends[1], name, at_least=least, at_most=_LARGEST))


def _conditions(max_condition: float) -> st.SearchStrategy[float]:
    most = scalars.number(max_condition, "max_condition", at_least=1, at_most=1e12)
    return st.floats(0, 1).map(lambda power: math.pow(most, power))


def _generators() -> st.SearchStrategy[np.random.Generator]:
    return st.integers(0, 2**32 - 1).map(np.random.default_rng)


def _orthonormal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


def _definite(rng: np.random.Generator, size: int, condition: float) -> Array:
    Q = _orthonormal(rng, size, size)
    return (Q * np.geomspace(condition**-0.5, condition**0.5, size)) @ Q.T


def _design(rng: np.random.Generator, n: int, p: int, condition: float) -> Array:
    rank = min(n, p)
    values = math.sqrt(n) * np.geomspace(1, 1 / condition, rank)
    return (_orthonormal(rng, n, rank) * values) @ _orthonormal(rng, p, rank).T


def _prior(rng: np.random.Generator, p: int, condition: float, known: bool) -> Prior:
    mean = rng.standard_normal(p)
    precision = _definite(rng, p, condition)
    alpha, beta = rng.uniform(0.5, 5, size=2)
    if known:
        return NormalPrior(mean, precision, alpha / beta)
    return NormalGammaPrior(mean, precision, alpha, beta)


_KINDS_OF_NOISE = (
    *("weights", "dense", "ar1", "grouped ar1", "exchangeable", "low rank", "arma"),
    *("timed ar1", "spread", "unstructured", "product"),
)


def _noise(rng: np.random.Generator, n: int, condition: float, kind: str) -> Noise:
    groups = rng.integers(0, 3, size=n)
    root = math.sqrt(condition)
    if kind == "weights":
        return structures.Weights(root ** rng.uniform(-1, 1, size=n))
    if kind == "dense":
        return structures.Dense(_definite(rng, n, condition))
    if kind == "exchangeable":
        return structures.Exchangeable((condition - 1) / (condition - 1 + n), groups)
    if kind == "low rank":
        factors = _orthonormal(rng, n, min(n, 2)) * math.sqrt(condition - root)
        return structures.LowRank(root ** rng.uniform(0, 1, size=n), factors)
    if kind == "spread":
        return structures.Spread(rng.uniform(-1, 1, size=n), math.log(root) / 2)
    if kind == "unstructured":
        subjects, occasions = np.divmod(rng.permutation(n), 3)
        return structures.Unstructured(occasions, subjects, _definite(rng, min(n, 3), condition))
    if kind == "product":  # each factor takes half of the condition number
        return _noise(rng, n, root, "spread") * _noise(rng, n, root, "timed ar1")
    rho = float(rng.choice([-1, 1])) * (root - 1) / (root + 1)
    if kind == "arma":  # each factor of the spectrum takes half of the condition number
        half = math.copysign((math.sqrt(root) - 1) / (math.sqrt(root) + 1), rho)
        return structures.ARMA([half], [half], groups)
    if kind == "timed ar1":
        return structures.AR1(rho, groups, times=rng.permutation(2 * n)[:n])
    return structures.AR1(rho, groups if kind == "grouped ar1" else None)


def designs(
    n: Sizes = (1, 20), p: Sizes = (1, 5), *, max_condition: float = 100.0
) -> st.SearchStrategy[Array]:
    """(n, p) matrices of full rank. A size is an integer or a pair (least, most)."""
    parts = _generators(), _sizes(n, "n"), _sizes(p, "p"), _conditions(max_condition)
    return st.builds(_design, *parts)


def priors(
    p: Sizes = (1, 5), *, known_noise: bool | None = None, max_condition: float = 100.0
) -> st.SearchStrategy[Prior]:
    """Proper priors: `NormalPrior` if `known_noise`, `NormalGammaPrior` if not, either if None."""
    known = (
        st.booleans() if known_noise is None else st.just(scalars.flag(known_noise, "known_noise"))
    )
    return st.builds(_prior, _generators(), _sizes(p, "p"), _conditions(max_condition), known)


def noises(n: Sizes = (1, 20), *, max_condition: float = 100.0) -> st.SearchStrategy[Noise]:
    """Every kind of noise structure, for n rows."""
    kinds = st.sampled_from(_KINDS_OF_NOISE)
    return st.builds(_noise, _generators(), _sizes(n, "n"), _conditions(max_condition), kinds)


def _effects(
    rng: np.random.Generator,
    groups: tuple[Any, ...],
    slopes: tuple[str, ...],
    count: int,
    condition: float,
) -> list[mixed.Effect]:
    effects = []
    for place in rng.permutation(len(groups))[:count]:
        own = [name for name in slopes if rng.random() < 0.5]
        intercept = not own or rng.random() < 0.7
        correlated = rng.random() < 0.7
        root = _definite(rng, len(own) + intercept, condition**0.5)
        root[:, 0] *= rng.random() < 0.8  # singular ones too
        G = root @ root.T if correlated else (root**2).sum(axis=1)
        effects.append(
            mixed.Effect(
                groups[place], own, covariance=G, intercept=intercept, correlated=correlated
            )
        )
    return effects


def effects(
    groups: Iterable[Any],
    slopes: Iterable[str] = (),
    *,
    max_effects: int = 3,
    max_condition: float = 100.0,
) -> st.SearchStrategy[list[mixed.Effect]]:
    """Lists of effects for `mixed.Prior`, each of one of `groups` and with some of `slopes`."""
    checked = [
        mixed.Effect(group, slopes) for group in scalars.sequence(groups, "groups", "a list")
    ]
    scalars.count(len(checked), "The number of groups", at_least=1)
    names = tuple(effect.group for effect in mixed.Prior(checked).effects), checked[0].slopes
    counts = st.integers(1, scalars.count(max_effects, "max_effects", at_least=1))
    return st.builds(
        _effects,
        _generators(),
        st.just(names[0]),
        st.just(names[1]),
        counts,
        _conditions(max_condition),
    )


def problems(
    n: Sizes = (1, 20),
    p: Sizes = (1, 5),
    *,
    known_noise: bool | None = None,
    correlated: bool = True,
    max_condition: float = 100.0,
) -> st.SearchStrategy[Problem]:
    """A proper prior, a design, a response and, unless `correlated` is False, any noise or None.

    `max_condition` bounds the condition numbers of the precision, X and Σ.
    """
    priors(p, known_noise=known_noise, max_condition=max_condition)  # refuse bad bounds at once
    scalars.flag(correlated, "correlated")

    def build(rng: np.random.Generator, prior: Prior, X: Array, noise: Any) -> Problem:
        y = X @ (prior.mean + rng.standard_normal(X.shape[1])) + rng.standard_normal(len(X))
        return Problem(prior, X, y, noise)

    def of_shape(shape: tuple[int, int]) -> st.SearchStrategy[Problem]:
        structured = noises(shape[0], max_condition=max_condition)
        return st.builds(
            build,
            _generators(),
            priors(shape[1], known_noise=known_noise, max_condition=max_condition),
            designs(*shape, max_condition=max_condition),
            st.one_of(structured, st.none()) if correlated else st.none(),
        )

    return st.tuples(_sizes(n, "n"), _sizes(p, "p")).flatmap(of_shape)


def stacks(k: Sizes = (1, 4), p: Sizes = (1, 5)) -> st.SearchStrategy[Stack]:
    """Stacks of k posteriors of p coefficients."""

    def build(rng: np.random.Generator, problem: Problem, count: int) -> Stack:
        Y = problem.y[:, None] + rng.standard_normal((len(problem.y), count))
        return update_each(problem.prior, problem.X, Y, noise=problem.noise)

    return st.builds(build, _generators(), problems(p=p), _sizes(k, "k"))


def averages(k: Sizes = (1, 4), p: Sizes = (1, 5)) -> st.SearchStrategy[Average[Belief]]:
    """Averages of up to k posteriors of p coefficients, which differ in their priors."""

    def build(rng: np.random.Generator, problem: Problem, count: int) -> Average[Belief]:
        rivals = (_prior(rng, problem.X.shape[1], 10.0, known=False) for _ in range(count))
        fits = (update(rival, problem.X, problem.y, noise=problem.noise) for rival in rivals)
        return average(dict(enumerate(fits)))

    return st.builds(build, _generators(), problems(p=p), _sizes(k, "k"))


def _kernel(rng: np.random.Generator, dimension: int, terms: int) -> gp.Kernel:
    if terms > 1:
        first = _kernel(rng, dimension, terms - 1)
        second = _kernel(rng, dimension, 1)
        return first * second if rng.random() < 0.5 else first + rng.uniform(0.2, 5) * second
    axes = rng.permutation(dimension)[: rng.integers(1, min(dimension, 3) + 1)].tolist()
    lengths = rng.uniform(0.3, 3, len(axes))
    kinds: list[gp.Kernel] = [
        kind(lengths, axes=axes) for kind in (gp.Exponential, gp.SquaredExponential, gp.Spherical)
    ]
    kinds += [gp.Matern(lengths, nu, axes=axes) for nu in (0.8, 1.5, 2.5)]
    kernel = [*kinds, gp.Periodic(lengths, 2.5, axes=axes)][rng.integers(len(kinds) + 1)]
    turned = len(axes) > 1 and rng.random() < 0.5
    return gp.Rotated(kernel, rng.uniform(0, 180)) if turned else kernel


def kernels(dimension: int = 2) -> st.SearchStrategy[gp.Kernel]:
    """Sums and products of up to three kernels, each on some of the axes, with lengths near 1."""
    dimension = scalars.count(dimension, "dimension", at_least=1, at_most=_LARGEST)
    return st.builds(_kernel, _generators(), st.just(dimension), st.integers(1, 3))
