"""The usual components. Each takes `W` or `discount`, as `Model` does."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from blm_fn.dlm.model import MAX_STATES, Model, component, model_of
from blm_fn.errors import InputError
from blm_fn.inputs import arrays, scalars


def level(*, W: ArrayLike | None = None, discount: float | None = None) -> Model:
    """A level that walks at random.

    >>> level(W=0.1)
    Model(level(p=1, W=0.1))
    """
    return model_of(component("level", ["level"], [1], [[1]], W, discount))


def trend(
    *, damping: float = 1.0, W: ArrayLike | None = None, discount: float | None = None
) -> Model:
    """A level and its slope per step. Each step first multiplies the slope by `damping`.

    A damping below 1 flattens far forecasts, and is a parameter for `tune` and `integrate`.

    >>> trend(discount=0.95).G.tolist()
    [[1.0, 1.0], [0.0, 1.0]]
    """
    kept = scalars.number(damping, "damping", above=0, at_most=1)
    G = [[1, kept], [0, kept]]
    return model_of(component("trend", ["level", "slope"], [1, 0], G, W, discount))


def seasonal(
    period: float,
    harmonics: int | Iterable[int] | None = None,
    *,
    W: ArrayLike | None = None,
    discount: float | None = None,
) -> Model:
    """A pattern that repeats every `period` steps, which need not be whole, in Fourier form.

    `harmonics` is how many to keep, or a list of them; all up to period/2 by default. Each has
    two states, and the one at exactly period/2 has one.

    >>> seasonal(4).names
    ('season4_cos1', 'season4_sin1', 'season4_cos2')
    """
    period = scalars.number(period, "period", at_least=2)
    highest = math.floor(period / 2)
    if not isinstance(harmonics, Iterable):
        asked = highest if harmonics is None else harmonics
        most = min(highest, MAX_STATES // 2)
        harmonics = range(1, scalars.count(asked, "harmonics", at_least=1, at_most=most) + 1)
    listed = scalars.sequence(harmonics, "harmonics", "a count or a list of integers")
    scalars.count(len(listed), "The number of harmonics", at_least=1, at_most=MAX_STATES // 2)
    chosen = [scalars.count(j, "A harmonic", at_least=1, at_most=highest) for j in listed]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"harmonics must all differ; got {scalars.listing(chosen)}.")
    names = []
    F = []
    blocks = []
    for j in chosen:
        size = 1 if 2 * j == period else 2
        cos = math.cos(2 * math.pi * j / period)
        sin = math.sin(2 * math.pi * j / period)
        names += [f"season{period:g}_cos{j}", f"season{period:g}_sin{j}"][:size]
        F += [1, 0][:size]
        blocks.append(np.array([[cos, sin], [-sin, cos]])[:size, :size])
    return model_of(component("seasonal", names, F, block_diag(*blocks), W, discount))


def regression(
    k: int | Iterable[str], *, W: ArrayLike | None = None, discount: float | None = None
) -> Model:
    """Coefficients on `k` columns of `X`. With names in place of `k`, tables are matched by them.

    >>> (level() + regression(["price"])).names
    ('level', 'price')
    """
    columns = scalars.distinct_names(k, "k") if isinstance(k, Iterable) else None
    size = scalars.count(
        k if columns is None else len(columns), "k", at_least=1, at_most=MAX_STATES
    )
    names = columns or [f"x{j}" for j in range(size)]
    return model_of(
        component("regression", names, np.zeros(size), np.eye(size), W, discount, columns)
    )


def autoregressive(
    coefficients: ArrayLike, *, W: ArrayLike | None = None, discount: float | None = None
) -> Model:
    """uₜ = φ₁uₜ₋₁ + … + φₖuₜ₋ₖ + a shock. A single number `W` is the shock's variance.

    The states are uₜ, uₜ₋₁, ...

    >>> autoregressive([0.5, 0.2], W=1).W.tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    phi = np.atleast_1d(arrays.array(coefficients, "coefficients", 0, 1))
    size = scalars.count(len(phi), "The number of coefficients", at_least=1, at_most=MAX_STATES)
    first = np.eye(1, size)[0]
    G = np.vstack([phi, np.eye(size - 1, size)])
    if W is not None and arrays.floats(W, "W").ndim == 0:
        W = first * arrays.array(W, "W")
    names = ["ar", *(f"ar_lag{j}" for j in range(1, size))]
    return model_of(component("autoregressive", names, first, G, W, discount))
