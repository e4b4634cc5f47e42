"""Any covariance between the occasions on which a group is seen."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blm_fn._record import Array, Indices, Mask, record, replaced
from blm_fn.errors import InputError, guarded, warn
from blm_fn.inputs import arrays, scalars
from blm_fn.inputs.levels import canonical
from blm_fn.inputs.tables import pandas_index
from blm_fn.inputs.variates import Variate, read_variate
from blm_fn.linalg import stacked
from blm_fn.linalg.covariance import Covariance, Full
from blm_fn.linalg.visits import MOST_OCCASIONS, Grid, Visits, restricted
from blm_fn.noise.base import (
    BoundNoise,
    Keep,
    Noise,
    RowFields,
    Values,
    Variates,
    Wanted,
    common_size,
    differs_from_one,
    per_row,
    read_groups,
    twice_at_once,
)
from blm_fn.noise.strata import (
    contrast_parameters,
    contrasts,
    learnt_ratios,
    places_among,
    ratio_name,
)
from blm_fn.structures import Name, Parameter, Range, Reported, Task, Whitened
from blm_fn.structures.correlations import Symmetric, correlations, partials_of, triangles
from blm_fn.structures.interface import chain_rule, silence_on
from blm_fn.structures.parameters import uniform


def _correlation_name(first: Any, second: Any) -> Name:
    return Name("cor", f"{first}", f"{second}")


def _read_covariance(covariance: Any) -> tuple[Array, tuple[Any, ...] | None]:
    """The matrix, and its occasions if it is a pandas table with the same labels on both axes."""
    matrix = arrays.symmetric(covariance, "covariance")
    scalars.count(len(matrix), "The number of occasions", at_least=1, at_most=MOST_OCCASIONS)
    if Full(matrix).cholesky[1] is not None:
        raise InputError("covariance must be positive definite.")
    index = pandas_index(covariance)
    labelled = index is not None and type(index).__name__ != "RangeIndex"
    if labelled and not index.equals(covariance.columns):
        raise InputError("covariance must have the same labels on its rows and its columns.")
    return matrix, tuple(map(canonical, index)) if labelled else None


@record
class Unstructured(Noise):
    """Any `covariance` between the `occasions` of a group, and none between `groups`.

    Each of those has a label for each row, or is a column's name. A group may miss occasions. The
    matrix, by default the identity, is in the order of the `levels`: sorted, or a category's own.

    >>> Unstructured(["pre", "post", "pre"], [1, 1, 2]).levels
    ('post', 'pre')
    """

    groups: Indices | str
    covariance: Array | None
    levels: tuple[Hashable, ...] | None
    _title: str
    _occasions: Variate | None  # None until the title is looked up

    _row_fields: ClassVar[RowFields] = {"groups": "labels"}
    _learns_scales: ClassVar = True

    @guarded
    def __init__(
        self,
        occasions: ArrayLike | str,
        groups: ArrayLike | str,
        covariance: ArrayLike | None = None,
    ) -> None:
        matrix, levels = (None, None) if covariance is None else _read_covariance(covariance)
        if isinstance(occasions, str):
            title = occasions
            data = None
        else:
            title = "occasions"
            data = read_variate(occasions, title, "labels")
            matrix, levels = _matched(matrix, levels, data, slice(None))
        fields = {"groups": read_groups(groups), "covariance": matrix, "levels": levels}
        self._set(groups, **fields, _title=title, _occasions=data)
        self._size()

    def _shown(self) -> dict[str, object]:
        shown = {"occasions": self._title if self._occasions is None else None}
        return shown | {"groups": self.groups, "levels": self.levels, "covariance": self.covariance}

    def _wanted(self) -> list[Wanted]:
        occasions = [Wanted(self._title, "labels")] if self._occasions is None else []
        return occasions + super()._wanted()

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        if self._occasions is not None:
            return self
        data = variates[Wanted(self._title, "labels")]
        matrix, levels = _matched(self.covariance, self.levels, data, kept)
        return replaced(self, covariance=matrix, levels=levels)

    def _filled(self, variates: Variates) -> Noise:
        data = self._occasions or variates[Wanted(self._title, "labels")]
        return replaced(super()._filled(variates), _occasions=data)

    def _size(self) -> int | None:
        occasions = None if self._occasions is None else self._occasions.values
        return common_size(occasions=occasions, groups=self.groups)

    def _known(self) -> tuple[Array, tuple[Hashable, ...]]:
        assert self.covariance is not None
        assert self.levels is not None
        return self.covariance, self.levels

    def _is_weighted(self) -> bool:
        return differs_from_one(self._known()[0].diagonal())

    def _bind(self, n: int, keep: Keep) -> _BoundUnstructured:
        return _BoundUnstructured(self, n, keep)

    def _sds_by(self) -> list[str]:
        return [self._title]

    def _learns(self) -> list[Name]:
        return [Name("covariance")]

    def _matrix(self, learnt: Values) -> tuple[Array, tuple[Hashable, ...]] | None:
        """The learnt covariance and its levels; None if it was not learnt."""
        if (ratios := learnt_ratios(self._title, self.levels or (), learnt)) is None:
            return None
        matrix = np.eye(len(ratios))
        for (i, first), (j, second) in itertools.combinations(enumerate(ratios), 2):
            if (name := _correlation_name(first, second)) not in learnt:
                name = _correlation_name(second, first)
            matrix[i, j] = matrix[j, i] = learnt[name]
        sds = list(ratios.values())
        return matrix * np.outer(sds, sds), tuple(ratios)

    def _with(self, learnt: Values) -> Noise:
        found = self._matrix(learnt)
        return self if found is None else replaced(self, covariance=found[0], levels=found[1])

    def _stated(self) -> dict[Name, float]:
        if self.levels is None:
            return {}
        matrix, levels = self._known()
        reported = _reported(self._title, levels, matrix[None])
        return {name: float(values[0]) for name, (values, _) in reported.items()}


def occasions_of(noise: Unstructured) -> tuple[str, Variate | None]:
    """The title of a noise's occasions, and each row's occasion (None while a column is named)."""
    return noise._title, noise._occasions


def _matched(
    matrix: Array | None, levels: tuple[Any, ...] | None, data: Variate, kept: Keep
) -> tuple[Array, tuple[Any, ...]]:
    """The covariance and its levels, which are by default those of the rows."""
    if levels is None:
        levels = data.levels_in(kept)
        scalars.count(len(levels), "The number of occasions", at_most=MOST_OCCASIONS)
    if matrix is not None and len(matrix) != len(levels):
        raise InputError(
            f"covariance must have a row for each of the {len(levels)} occasions, "
            f"{scalars.listing(levels)}; got {len(matrix)}. To give it more, label it in pandas."
        )
    return np.eye(len(levels)) if matrix is None else matrix, levels


def _reported(title: str, levels: Sequence[Any], covariances: Array) -> Reported:
    reported = {
        ratio_name(title, level): (np.sqrt(covariances[:, j, j]), Range())
        for j, level in enumerate(levels)
    }
    matrices = correlations(covariances)
    for (i, first), (j, second) in itertools.combinations(enumerate(levels), 2):
        reported[_correlation_name(first, second)] = matrices[:, i, j], Range(-1, 1)
    return reported


class _BoundUnstructured(BoundNoise[Unstructured]):
    """The covariance C is varied by the contrasts of its log sds, and its partial correlations.

    A pattern with the factor LL′ whitens its groups by J = L⁻¹. With their whitened rows w and the
    adjoint a = −wΩ, the gradient in C is the sum over the groups of ½J′(wΩw′ − I)J.
    """

    differenced = 0
    is_batched = True

    def __init__(self, noise: Unstructured, n: int, keep: Keep) -> None:
        super().__init__(noise, n, keep)
        self.grids: dict[tuple[Hashable, ...], Grid] = {}  # by the levels that a covariance has

    def groups(self) -> Indices:
        return per_row(self.noise.groups)

    def _places(self, levels: Sequence[Hashable]) -> Indices:
        """Each kept row's occasion. No group may have one twice."""
        title, occasions = occasions_of(self.noise)
        assert occasions is not None
        places = places_among(levels, title, occasions, self.keep)
        cells = self.groups()[self.keep] * len(levels) + places
        order = np.argsort(cells, kind="stable")
        if (repeats := np.flatnonzero(np.diff(cells[order]) == 0)).size:
            first, second = order[repeats[0] : repeats[0] + 2].tolist()
            raise twice_at_once(f"the occasion {levels[places[first]]!r}", self.keep, first, second)
        return places

    def covariance(self, learnt: Values) -> Covariance:
        matrix, levels = self.noise._matrix(learnt) or self.noise._known()
        if (grid := self.grids.get(levels)) is None:
            grid = Grid.of(self.groups()[self.keep], self._places(levels), len(levels))
            scalars.afford(len(grid.patterns) * matrix.size, "Unstructured", "Use fewer occasions.")
            self.grids[levels] = grid
        return Visits(grid, restricted(matrix, grid.present))

    def learnable(self, task: Task) -> list[Parameter]:
        whole, levels = self.noise._known()
        used, self.places = np.unique(self._places(levels), return_inverse=True)
        self.levels = [levels[j] for j in used.tolist()]
        matrix = whole[np.ix_(used, used)]
        title = self.noise._title
        log_sds = np.log(matrix.diagonal()) / 2
        parameters = contrast_parameters(title, log_sds, task.known_scale, "covariance")
        pairs = itertools.combinations(range(len(used)), 2)
        for (i, j), value in zip(pairs, partials_of(matrix), strict=True):
            name = Name("partial", f"{self.levels[i]}", f"{self.levels[j]}")
            each = uniform(name, value, Range(-1, 1), title, "covariance")
            parameters.append(each._replace(starts=(0.0,), prior=Symmetric((len(used) - i) / 2)))
        return parameters

    def free(self, task: Task) -> None:
        super().free(task)
        if not self.parameters:
            return
        if not self.fixable.isdisjoint(task.fixed):
            raise InputError('fixed can hold an Unstructured only as a whole, by "covariance".')
        size = len(self.levels)
        grid = Grid.of(self.groups()[self.keep], self.places, size)
        if len(grid.patterns) <= size:
            warn(
                f"Unstructured has {size} occasions and only {len(grid.patterns)} groups, too "
                "few to learn their covariance. Its arguments are the occasions, then the groups."
            )
        self.is_underdetermined = len(grid.patterns) <= size + 1
        # With the groups in the order of their patterns, each pattern's sum is over a run of them.
        order = np.argsort(grid.patterns, kind="stable")
        self.grid = grid._replace(
            groups=np.argsort(order)[grid.groups], patterns=grid.patterns[order]
        )
        self.counts = np.bincount(grid.patterns)
        self.contrasts = contrasts(size, task.known_scale)
        self.last: tuple[Array, Array] | None = None  # some columns, and the same padded

    @property
    def batch_sources(self) -> Indices | slice:
        """In a batch, every group has a whitened row for every occasion."""
        if not self.parameters:
            return self.sources
        rows = np.zeros(len(self.grid.patterns), dtype=np.intp)
        rows[self.grid.groups] = np.arange(len(self.grid.groups))
        return np.repeat(rows, len(self.levels))

    def _covariances(self, settings: Array) -> Array:
        spreads, partials = np.split(settings, [len(self.contrasts)], axis=1)
        roots = triangles(np.exp(spreads @ self.contrasts), partials)
        return np.asarray(roots @ roots.swapaxes(1, 2))

    def _padded(self, columns: Array) -> Array:
        if (last := self.last) is None or last[0] is not columns:
            self.last = last = columns, self.grid.padded(columns.swapaxes(1, 2))
        return last[1]

    def whitened_at_once(self, settings: Array, columns: Array) -> Whitened:
        matrices = restricted(self._covariances(settings)[:, None], self.grid.present)
        inverses = stacked.inverse_factors(matrices)
        padded = inverses[:, self.grid.patterns] @ self._padded(columns)
        log_det = -2 * np.log(inverses.diagonal(0, 2, 3)).sum(axis=2) @ self.counts
        rows = padded.reshape(len(settings), -1, columns.shape[1])
        return Whitened(rows.swapaxes(1, 2), log_det, inverses)

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
        if not self.parameters:
            return settings
        J = whitened.factors
        assert J is not None
        shape = len(settings), -1, len(self.levels), columns.shape[1]
        w = whitened.columns.swapaxes(1, 2).reshape(shape)
        a = adjoint.swapaxes(1, 2).reshape(shape)
        sums = np.add.reduceat(a @ w.swapaxes(2, 3), self.counts.cumsum() - self.counts, axis=1)
        identities = (
            self.counts[:, None, None] * self.grid.present[:, None] * np.eye(len(self.levels))
        )
        gradient = -(J.swapaxes(2, 3) @ (sums + identities) @ J).sum(axis=1) / 2
        return chain_rule(self.parameters, self._covariances, settings, gradient)

    def reported(self, settings: Array) -> Reported:
        return _reported(self.noise._title, self.levels, self._covariances(settings))

    def silent(self) -> list[str]:
        if not self.parameters:
            return []
        meetings = self.grid.present.T @ self.grid.present
        apart = np.argwhere(np.triu(~meetings)).tolist()
        if not apart:
            return []
        names = scalars.listing(_correlation_name(self.levels[i], self.levels[j]) for i, j in apart)
        return [silence_on(f"{names}: no group has both occasions")]
