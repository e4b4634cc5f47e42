"""Any covariance between the occasions on which a group is seen."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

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
    Keep,
    Noise,
    Task,
    UnknownNoise,
    Variates,
    Wanted,
    bound_groups,
    common_size,
    differs_from_one,
    filled,
    named,
    read_groups,
    twice_at_once,
)
from blm_fn.noise.strata import contrast_parameters, contrasts, places_among, ratio_name
from blm_fn.structures import Reported, Whitened
from blm_fn.structures.correlations import Symmetric, correlations, partials_of, triangles
from blm_fn.structures.interface import chain_rule
from blm_fn.structures.parameters import Parameter, Range, uniform


def _correlation_name(first: Any, second: Any) -> str:
    return f"cor({first}, {second})"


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
        occasions = self._title if self._occasions is None else None
        return named((occasions, "labels"), (self.groups, "labels"))

    def _settled(self, variates: Variates, kept: Mask) -> Noise:
        if self._occasions is not None:
            return self
        data = variates[Wanted(self._title, "labels")]
        matrix, levels = _matched(self.covariance, self.levels, data, kept)
        return replaced(self, covariance=matrix, levels=levels)

    def _bound(self, variates: Variates) -> Noise:
        data = (
            variates[Wanted(self._title, "labels")] if self._occasions is None else self._occasions
        )
        return replaced(self, groups=bound_groups(self.groups, variates), _occasions=data)

    def _size(self) -> int | None:
        occasions = None if self._occasions is None else self._occasions.values
        return common_size(occasions=occasions, groups=self.groups)

    def _blocks(self, n: int) -> Indices:
        codes: Indices = filled(self.groups)
        return codes

    def _known(self) -> tuple[Array, tuple[Hashable, ...]]:
        assert self.covariance is not None
        assert self.levels is not None
        return self.covariance, self.levels

    def _places(self, keep: Keep) -> Indices:
        """Each kept row's occasion. No group may have one twice."""
        assert self._occasions is not None
        _, levels = self._known()
        places = places_among(levels, self._title, self._occasions, keep)
        cells = filled(self.groups)[keep] * len(levels) + places
        order = np.argsort(cells, kind="stable")
        if (repeats := np.flatnonzero(np.diff(cells[order]) == 0)).size:
            first, second = order[repeats[0] : repeats[0] + 2].tolist()
            raise twice_at_once(f"the occasion {levels[places[first]]!r}", keep, first, second)
        return places

    def _covariance(self, n: int, keep: Keep) -> Covariance:
        matrix, _ = self._known()
        grid = Grid.of(filled(self.groups)[keep], self._places(keep), len(matrix))
        scalars.afford(len(grid.patterns) * matrix.size, "Unstructured", "Use fewer occasions.")
        return Visits(grid, restricted(matrix, grid.present))

    def _is_weighted(self) -> bool:
        return differs_from_one(self._known()[0].diagonal())

    def _sds_by(self) -> list[str]:
        return [self._title]

    def _learns_scales(self) -> bool:
        return True

    def _learns(self) -> list[str]:
        return ["covariance"]

    def _parameters(self, task: Task) -> list[Parameter]:
        used = np.unique(self._places(task.kept))
        whole, levels = self._known()
        matrix = whole[np.ix_(used, used)]
        aliases = self._title, "covariance"
        log_sds = np.log(matrix.diagonal()) / 2
        parameters = contrast_parameters(self._title, log_sds, task.known_scale, "covariance")
        pairs = itertools.combinations(range(len(used)), 2)
        for (i, j), value in zip(pairs, partials_of(matrix), strict=True):
            name = f"partial({levels[used[i]]}, {levels[used[j]]})"
            each = uniform(name, value, Range(-1, 1), *aliases)
            parameters.append(each._replace(starts=(0.0,), prior=Symmetric((len(used) - i) / 2)))
        return parameters

    def _unknown(self, free: Sequence[Parameter], task: Task) -> UnknownNoise:
        if not free:
            return UnknownNoise(self, free, task.kept)
        if len(free) < len(self._parameters(task)):
            raise InputError('fixed can hold an Unstructured only as a whole, by "covariance".')
        used, places = np.unique(self._places(task.kept), return_inverse=True)
        levels = [self._known()[1][j] for j in used.tolist()]
        grid = Grid.of(filled(self.groups)[task.kept], places, len(used))
        if len(grid.patterns) <= len(used):
            warn(
                f"Unstructured has {len(used)} occasions and only {len(grid.patterns)} groups, too "
                "few to learn their covariance. Its arguments are the occasions, then the groups."
            )
        return _UnknownCovariance(self, free, task, self._title, levels, grid)

    def _with(self, values: Mapping[str, float]) -> Noise:
        if not any(name.startswith(f"ratio({self._title}[") for name in values):
            return self
        levels = tuple(
            each for each in self.levels or () if ratio_name(self._title, each) in values
        )
        sds = np.array([values[ratio_name(self._title, level)] for level in levels])
        matrix = np.eye(len(levels))
        for (i, first), (j, second) in itertools.combinations(enumerate(levels), 2):
            name = _correlation_name(first, second)
            matrix[i, j] = matrix[j, i] = values[
                name if name in values else _correlation_name(second, first)
            ]
        return replaced(self, covariance=matrix * np.outer(sds, sds), levels=levels)

    def _stated(self) -> dict[str, float]:
        if self.levels is None:
            return {}
        matrix, levels = self._known()
        return {
            name: float(v[0])
            for name, (v, _) in _reported(self._title, levels, matrix[None]).items()
        }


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


class _UnknownCovariance(UnknownNoise):
    """The covariance C by the contrasts of its log sds, and its partial correlations.

    A pattern with the factor LL′ whitens its groups by J = L⁻¹. With their whitened rows w and the
    adjoint a = −wΩ, the gradient in C is the sum over the groups of ½J′(wΩw′ − I)J.
    """

    differenced = 0

    def __init__(
        self,
        noise: Noise,
        free: Sequence[Parameter],
        task: Task,
        title: str,
        levels: list[Any],
        grid: Grid,
    ) -> None:
        super().__init__(noise, free, task.kept)
        self.title = title
        self.levels = levels
        self.is_underdetermined = len(grid.patterns) <= len(levels) + 1
        # With the groups in the order of their patterns, each pattern's sum is over a run of them.
        order = np.argsort(grid.patterns, kind="stable")
        self.grid = grid._replace(
            groups=np.argsort(order)[grid.groups], patterns=grid.patterns[order]
        )
        self.counts = np.bincount(grid.patterns)
        self.contrasts = contrasts(len(levels), task.known_scale)
        rows = np.zeros(len(order), dtype=np.intp)
        rows[self.grid.groups] = np.arange(len(grid.groups))
        self.sources = np.repeat(rows, len(levels))
        self.last: tuple[Array, Array] | None = None  # some columns, and the same padded

    def _covariances(self, settings: Array) -> Array:
        spreads, partials = np.split(settings, [len(self.contrasts)], axis=1)
        roots = triangles(np.exp(spreads @ self.contrasts), partials)
        return np.asarray(roots @ roots.swapaxes(1, 2))

    def _padded(self, columns: Array) -> Array:
        if (last := self.last) is None or last[0] is not columns:
            self.last = last = columns, self.grid.padded(columns.swapaxes(1, 2))
        return last[1]

    def whitened(self, settings: Array, columns: Array) -> Whitened:
        matrices = restricted(self._covariances(settings)[:, None], self.grid.present)
        inverses = stacked.inverse_factors(matrices)
        padded = inverses[:, self.grid.patterns] @ self._padded(columns)
        log_det = -2 * np.log(inverses.diagonal(0, 2, 3)).sum(axis=2) @ self.counts
        rows = padded.reshape(len(settings), -1, columns.shape[1])
        return Whitened(rows.swapaxes(1, 2), log_det, inverses)

    def pull_back(
        self, settings: Array, columns: Array, whitened: Whitened, adjoint: Array
    ) -> Array:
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
        return _reported(self.title, self.levels, self._covariances(settings))

    def silent(self) -> list[str]:
        meetings = self.grid.present.T @ self.grid.present
        apart = np.argwhere(np.triu(~meetings)).tolist()
        if not apart:
            return []
        names = scalars.listing(_correlation_name(self.levels[i], self.levels[j]) for i, j in apart)
        return [f"{names}: no group has both occasions"]
