"""A dynamic model: independent components, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from blm_fn._record import Array, Indices, Names, Record, brief, freeze, frozen, record, trusted
from blm_fn.errors import InputError, guarded
from blm_fn.inputs import arrays, scalars
from blm_fn.linalg import read_covariance
from blm_fn.linalg.triangular import semidefinite_root

MAX_STATES = 1000


class Component(NamedTuple):
    """One diagonal block of a model."""

    kind: str  # the function that built it
    states: tuple[str, ...]
    F: Array  # a regression adds the row of X to it, so there it is 0, or minus a centre for X
    G: Array
    W: Array | None
    discount: float | None
    columns: Names  # for a regression with named regressors

    @property
    def period(self) -> str:
        """The period of a seasonal component, as text from the names of its states."""
        return self.states[0].removeprefix("season").partition("_")[0]


class System(NamedTuple):
    """A model as the recursions take it. With C = T′T, GCG′ + W has the rows of `spread`."""

    F: Array
    G: Array
    drift: Array  # (r, p) rows of a root of the given W
    inflation: Array  # (b, p): √(1/δ − 1) on each discounted block
    regressors: Indices

    def spread(self, moved: Array) -> Array:
        """The rows of a root of the whole of Wₜ, given `moved` = TG′."""
        return np.vstack([self.drift, *(moved * block for block in self.inflation)])

    def predicted(self, moved: Array) -> Array:
        """The rows of a root of GCG′ + Wₜ."""
        inflated = [moved * block for block in self.inflation] if self.inflation.size else []
        return np.concatenate([moved, self.drift, *inflated])


@guarded
def component(
    kind: str,
    states: Iterable[str] | None,
    F: ArrayLike,
    G: ArrayLike,
    W: ArrayLike | None,
    discount: float | None,
    columns: Names = None,
) -> Component:
    """Check the parts of a component."""
    loadings = np.atleast_1d(arrays.array(F, "F", 0, 1))
    size = scalars.count(len(loadings), "The number of states", at_least=1, at_most=MAX_STATES)
    if (shape := np.atleast_2d(arrays.floats(G, "G")).shape) != (size, size):
        raise InputError(
            f"G must have shape ({size}, {size}), as F has {size} entries; got {shape}."
        )
    if W is not None and discount is not None:
        raise InputError("Give a component W or discount, not both; other components may differ.")
    names = [f"state{j}" for j in range(size)] if states is None else states
    return Component(
        kind,
        scalars.distinct_names(names, "names", size),
        loadings,
        np.atleast_2d(arrays.array(G, "G")),
        None if W is None else read_covariance(W, size, "W"),
        None if discount is None else scalars.number(discount, "discount", above=0, at_most=1),
        columns,
    )


def _numbered(labels: Iterable[str]) -> tuple[str, ...]:
    """Labels made distinct: a repeat gets _2, _3, ..."""
    taken: dict[str, None] = {}
    for label in labels:
        name = label
        copy = 1
        while name in taken:
            copy += 1
            name = f"{label}_{copy}"
        taken[name] = None
    return tuple(taken)


def _outline(part: Component) -> str:
    """What tells a component from others of its kind."""
    if part.kind == "seasonal":
        return f"period={part.period}, harmonics={np.count_nonzero(part.F)}"
    damped = part.kind == "trend" and part.G[1, 1] < 1
    return f"p={len(part.F)}" + (f", damping={part.G[1, 1]:.6g}" if damped else "")


@record
class Model(Record):
    """yₜ = F′θₜ + N(0, 1/λ) and θₜ = Gθₜ₋₁ + N(0, W/λ). Add models to superpose them.

    `F` is (p,) and `G` is (p, p). `W`, in units of the observation variance, is a number, a
    diagonal or a semidefinite matrix. A `discount` in (0, 1] divides this model's own block of
    GCG′ instead. With neither, the states do not drift.

    >>> Model([1, 0], [[1, 1], [0, 0.9]], W=[0, 0.1], names=["level", "slope"]).names
    ('level', 'slope')
    """

    _components: tuple[Component, ...]

    def __init__(
        self,
        F: ArrayLike,
        G: ArrayLike,
        *,
        W: ArrayLike | None = None,
        discount: float | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        self.__setstate__({"_components": (component("model", names, F, G, W, discount),)})

    def __add__(self, other: Model) -> Model:
        scalars.instance(other, Model, "What is added to a model", "another dlm.Model")
        return model_of(*self._components, *other._components)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return _numbered(name for part in self._components for name in part.states)

    @property
    def F(self) -> Array:
        """(p,), with zeros where the regressors go."""
        return self._system.F

    @property
    def G(self) -> Array:
        """(p, p)."""
        return self._system.G

    @property
    def W(self) -> Array:
        """(p, p), with zeros in the blocks that have a discount or no drift."""
        blocks = (0 * part.G if part.W is None else part.W for part in self._components)
        matrix: Array = block_diag(*blocks) + 0.0
        return frozen(matrix)

    @property
    def discounts(self) -> dict[str, float]:
        """The discount of each component that has one, by the component's name."""
        parts = zip(blocks_of(self), self._components, strict=True)
        return {name: part.discount for name, part in parts if part.discount is not None}

    @cached_property
    def _system(self) -> System:
        p = len(self.names)
        inflation = []
        regressors = []
        for block, part in zip(blocks_of(self).values(), self._components, strict=True):
            if part.discount is not None and part.discount < 1:
                inflation.append(np.zeros(p))
                inflation[-1][block] = math.sqrt((1 - part.discount) / part.discount)
            if part.kind == "regression":
                regressors += list(range(p)[block])
        system = System(
            np.concatenate([part.F for part in self._components]),
            block_diag(*(part.G for part in self._components)),
            semidefinite_root(self.W, "W"),
            np.reshape(inflation, (-1, p)),
            np.array(regressors, dtype=np.intp),
        )
        freeze(system)
        return system

    @cached_property
    def _reversed(self) -> System:
        F, G, drift, inflation, regressors = self._system
        G = frozen(G[::-1].copy())
        drift = frozen(drift[:, ::-1].copy())
        return System(F[::-1], G, drift, inflation[:, ::-1], frozen(len(F) - 1 - regressors))

    @cached_property
    def _is_static(self) -> bool:
        system = self._system
        still = not (system.drift.size or system.inflation.size)
        return still and np.array_equal(system.G, np.eye(len(system.G)))

    def __repr__(self) -> str:
        def shown(part: Component) -> str:
            drift = ""
            if part.W is not None:
                uniform = np.array_equal(part.W, part.W[0, 0] * np.eye(len(part.W)))
                drift = (
                    f", W={part.W[0, 0]:.6g}" if uniform else f", diag W={brief(part.W.diagonal())}"
                )
            discount = "" if part.discount is None else f", discount={part.discount:.6g}"
            return f"{part.kind}({_outline(part)}{drift}{discount})"

        return f"Model({' + '.join(map(shown, self._components))})"


def model_of(*parts: Component) -> Model:
    """A model from checked components."""
    size = sum(len(part.F) for part in parts)
    scalars.count(size, "The number of states", at_least=1, at_most=MAX_STATES)
    return trusted(Model, _components=parts)


def parts_of(model: Model) -> tuple[Component, ...]:
    """The components of a model."""
    return model._components


def blocks_of(model: Model) -> dict[str, slice]:
    """Each component's name and states."""
    ends = np.cumsum([0, *(len(part.F) for part in model._components)]).tolist()
    names = _numbered(part.kind for part in model._components)
    return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(names)}


def regressor_names(model: Model) -> tuple[str | None, ...]:
    """The name of each regressor, or None for one that was only counted."""
    parts = (part for part in model._components if part.kind == "regression")
    return tuple(name for part in parts for name in part.columns or [None] * len(part.F))


def system_of(model: Model) -> System:
    """A model's matrices, in the form that the recursions take."""
    return model._system


def reversed_system(model: Model) -> System:
    """A model's `System`, with the new states in reverse order."""
    return model._reversed


def is_static(model: Model) -> bool:
    """Whether a model's states never move."""
    return model._is_static
