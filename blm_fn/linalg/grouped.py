"""Covariances of rows that come in series or in clusters, in time and memory linear in n."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from blm_fn._record import Array, Indices, record
from blm_fn.linalg.covariance import Covariance, Reader
from blm_fn.linalg.triangular import recur


@record
class InSeries(Covariance):
    """Rows that are worked through in an `order` that puts each series together.

    Within a series, rows are in time order. An `order` of None means that they need no sorting.
    """

    order: Indices | None

    def _sorted(self, rows: Array) -> Array:
        return rows if self.order is None else rows[self.order]

    def _unsorted(self, rows: Array) -> Array:
        if self.order is None:
            return rows
        result = np.empty_like(rows)
        result[self.order] = rows
        return result


@record
class Chain(InSeries):
    """εᵢ = linksᵢ·εᵢ₋₁ + N(0, shocksᵢ). A zero link starts a new series."""

    links: Array
    shocks: Array

    def _innovations(self, rows: Array, span: slice) -> Array:
        """Whiten consecutive sorted rows, taking the first to have no predecessor."""
        result = np.empty_like(rows)
        result[:1] = 0
        np.multiply(rows[:-1], self.links[span][1:, None], out=result[1:])
        np.subtract(rows, result, out=result)
        result *= 1 / np.sqrt(self.shocks[span, None])
        return result

    def whiten(self, rows: Array) -> Array:
        return self._innovations(self._sorted(rows), slice(None))

    def whitened_blocks(self, read: Reader, step: int) -> Iterator[Array]:
        for start in range(0, len(self.links), step):
            overlap = min(start, 1)
            span = slice(start - overlap, start + step)
            rows = read(span if self.order is None else self.order[span])
            yield self._innovations(rows, span)[overlap:]

    def solve(self, rows: Array) -> Array:
        scaled = self.whiten(rows) / np.sqrt(self.shocks)[:, None]
        scaled[:-1] -= self.links[1:, None] * scaled[1:]
        return self._unsorted(scaled)

    def log_det(self) -> float:
        return float(np.log(self.shocks).sum())

    def diagonal(self) -> Array:
        return self._unsorted(recur(self.links**2, self.shocks))

    def precision_diagonal(self) -> Array:
        result = 1 / self.shocks
        result[:-1] += self.links[1:] ** 2 / self.shocks[1:]
        return self._unsorted(result)

    def dense(self) -> Array:
        half = self._unsorted(recur(self.links, np.diag(self.shocks)))
        matrix = self._unsorted(recur(self.links, half.T))
        return (matrix + matrix.T) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        shocks = rng.standard_normal((len(self.links), count)) * np.sqrt(self.shocks)[:, None]
        return self._unsorted(recur(self.links, shocks))

    def condition(self, seen: Array) -> tuple[Array, Chain]:
        """The new rows are again a chain, with a pull towards the next seen row of their series.

        If that row is N(a·εᵢ, v), then εᵢ given it and εᵢ₋₁ has the precision 1/shocksᵢ + a²/v.
        """
        order = self._places()
        is_new = order >= len(seen)
        new = np.flatnonzero(is_new)
        # What follows each new row, from the last back. A zero link ends the series.
        after = new[::-1] + 1
        links_after = np.append(self.links, 0.0)[after]
        shocks_after = np.append(self.shocks, 1.0)[after]
        goes_on = np.append(is_new, False)[after] & (links_after != 0)
        a = recur(links_after * goes_on, links_after * ~goes_on)
        v = recur(1.0 * goes_on, shocks_after * np.where(goes_on, np.roll(a, 1) ** 2, 1.0))
        ends = ~goes_on & (links_after != 0)
        pulls = np.zeros((len(new), seen.shape[1]))
        pulls[ends] = seen[order[after[ends]]]
        pulls = (recur(1.0 * goes_on, pulls) * (a / v)[:, None])[::-1]
        kept = 1 / (1 + self.shocks[new] * (a**2 / v)[::-1])
        shocks = kept * self.shocks[new]
        links = kept * self.links[new]
        resumes = (new > 0) & ~is_new[new - 1]
        inputs = pulls * shocks[:, None]
        inputs[resumes] += links[resumes, None] * seen[order[new[resumes] - 1]]
        rest = Chain(order[new] - len(seen), np.where(resumes, 0.0, links), shocks)
        return rest._unsorted(recur(rest.links, inputs)), rest

    @classmethod
    def condition_each(cls, some: Sequence[Chain], seen: Array) -> list[tuple[Array, Covariance]]:
        """Condition several chains as one, end to end, with all seen rows before all new rows.

        The chains are of the same rows, so they have the same order.
        """
        k, n, order = len(some), len(seen), some[0]._places()
        m = len(order) - n
        copies = np.arange(k)[:, None]
        places = np.where(order < n, order + n * copies, order - n + m * copies + n * k)
        links = np.concatenate([each.links for each in some])
        shocks = np.concatenate([each.shocks for each in some])
        shifts, rest = Chain(places.ravel(), links, shocks).condition(np.tile(seen, (k, 1)))
        own_order = rest._places()[:m]
        spans = (slice(i * m, (i + 1) * m) for i in range(k))
        return [(shifts[s], Chain(own_order, rest.links[s], rest.shocks[s])) for s in spans]

    def _places(self) -> Indices:
        return np.arange(len(self.links)) if self.order is None else self.order


@record
class Clusters(Covariance):
    """Σ = own·I + shared[g]·11′ within each group g, and 0 between groups."""

    own: float
    shared: Array
    groups: Indices

    def _sums(self, rows: Array) -> Array:
        """Each group's sum of the leading rows."""
        groups = self.groups[: len(rows)]
        size = len(self.shared)
        return np.array([np.bincount(groups, column, size) for column in rows.T], float).T

    def _sizes(self, rows: int | None = None) -> Indices:
        return np.bincount(self.groups[:rows], minlength=len(self.shared))

    def _power(self, rows: Array, exponent: float) -> Array:
        """Σ^exponent · rows: Σ scales group means by one eigenvalue and deviations by another."""
        sizes = self._sizes()
        means = self._sums(rows) / np.maximum(sizes, 1)[:, None]
        scaled = means * ((self.own + sizes * self.shared) ** exponent)[:, None]
        result: Array = (rows - means[self.groups]) * self.own**exponent + scaled[self.groups]
        return result

    def whiten(self, rows: Array) -> Array:
        return self._power(rows, -0.5)

    def solve(self, rows: Array) -> Array:
        return self._power(rows, -1.0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        shocks = rng.standard_normal((len(self.groups), count))
        return self._power(shocks, 0.5) if count else shocks

    def log_det(self) -> float:
        between = np.log1p(self._sizes() * self.shared / self.own).sum()
        return float(len(self.groups) * np.log(self.own) + between)

    def diagonal(self) -> Array:
        return self.own + self.shared[self.groups]

    def precision_diagonal(self) -> Array:
        sizes = self._sizes()
        ratio = (self.own + (sizes - 1) * self.shared) / (self.own + sizes * self.shared)
        result: Array = ratio[self.groups] / self.own
        return result

    def dense(self) -> Array:
        together = self.groups[:, None] == self.groups
        matrix: Array = self.own * np.eye(len(self.groups)) + together * self.shared[self.groups]
        return matrix

    def condition(self, seen: Array) -> tuple[Array, Covariance]:
        gain = self.shared / (self.own + self._sizes(len(seen)) * self.shared)
        groups = self.groups[len(seen) :]
        shift = (gain[:, None] * self._sums(seen))[groups]
        return shift, Clusters(self.own, self.own * gain, groups)
