"""The audit's own answers: dense algebra on an n × n covariance, with no code of the library's.

A problem is y = Xθ + N(0, σ²Σ), where Σ is put together from `Part`s. Each unknown of a part has a
place x on the real line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

STARTS, CLIMBS = 1500, 8


class Unknown(NamedTuple):
    """A place on the line: its prior there, and how far a search and a grid go."""

    prior: object  # a frozen law of scipy's, or None for a flat one
    low: float
    high: float


class Part(NamedTuple):
    """A piece of Σ. Its functions take the places of its unknowns, each of shape (k,)."""

    role: str  # "scale" gives the rows' sds, "correlation" their matrix, "effect" one to add
    unknowns: list[Unknown]
    matrix: Callable
    shown: Callable = lambda *places: {}  # the report's rows; an "sd(...)" is in units of σ


class Dense(NamedTuple):
    """A model. `normals` has a (mean, sd) in the units of y for some columns of X.

    σ is `known`, or has 1/σ² ~ Gamma(alpha, beta), or with neither is flat in its log.
    """

    X: np.ndarray
    y: np.ndarray
    parts: list[Part]
    known: bool = False
    gamma: tuple[float, float] = (0.0, 0.0)
    normals: dict = {}  # noqa: RUF012

    @property
    def has_sigma(self):
        """Whether log σ is the last unknown, as it is when a prior does not scale with σ."""
        return bool(self.normals) and not self.known

    @property
    def unknowns(self):
        every = [each for part in self.parts for each in part.unknowns]
        if self.has_sigma:
            size = np.log(np.std(self.y))
            every.append(Unknown(None, size - 8, size + 10))
        return every

    def by_part(self, places):
        columns = iter(places.T)
        return [(part, [next(columns) for _ in part.unknowns]) for part in self.parts]

    def covariances(self, places):
        """Σ at (k, d) places."""
        n = len(self.y)
        matrices = {"scale": np.ones((1, n)), "correlation": np.eye(n)[None], "effect": 0.0}
        for part, own in self.by_part(places):
            combine = {"scale": np.multiply, "effect": np.add}.get(part.role, lambda _, new: new)
            matrices[part.role] = combine(matrices[part.role], part.matrix(*own))
        sds = matrices["scale"]
        return matrices["correlation"] * sds[:, :, None] * sds[:, None] + matrices["effect"]

    def solve(self, places):
        """The fits at (k, d) places, a thousand at a time."""
        with np.errstate(all="ignore"):
            fits = [self._solve(places[i : i + 1000]) for i in range(0, len(places), 1000)]
        return Fits(*map(np.concatenate, zip(*fits, strict=True)))

    def _solve(self, places):
        n, p = self.X.shape
        sigma = np.exp(places[:, -1]) if self.has_sigma else np.ones(len(places))
        L, is_valid = _cholesky(self.covariances(places) * sigma[:, None, None] ** 2)
        rows = _forward(L, np.column_stack([self.X, self.y]))
        priors = np.zeros((len(places), p + 1, p + 1))
        for j, (mean, sd) in self.normals.items():
            priors[:, j, [j, p]] = 1 / sd, mean / sd
        R = np.linalg.qr(np.concatenate([rows, priors], axis=1), mode="r")
        inverse = np.linalg.inv(R[:, :p, :p])
        squares = R[:, p, p] ** 2
        log_pivots = np.log(np.abs(R.diagonal(0, 1, 2)[:, :p])).sum(axis=1)
        log_evidence = -np.log(L.diagonal(0, 1, 2)).sum(axis=1) - log_pivots
        log_evidence -= sum(np.log(sd) for _, sd in self.normals.values())
        rank = n - p + len(self.normals)
        log_evidence -= rank / 2 * np.log(2 * np.pi)
        df = np.full(len(places), np.inf)
        unit = np.ones(len(places))
        if self.known or self.has_sigma:
            log_evidence -= squares / 2
        else:
            alpha, beta = self.gamma
            df[:] = 2 * alpha + rank
            log_evidence += special.gammaln(df / 2) - df / 2 * np.log(beta + squares / 2)
            log_evidence += alpha * np.log(beta) - special.gammaln(alpha) if beta else 0.0
            unit = np.sqrt((2 * beta + squares) / df)
        means = np.einsum("kij,kj->ki", inverse, R[:, :p, p])
        errors = unit[:, None] * np.linalg.norm(inverse, axis=2)
        is_valid &= np.isfinite(log_evidence)
        return np.where(is_valid, log_evidence, -np.inf), means, errors, unit * sigma, df


class Fits(NamedTuple):
    log_evidence: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    sigma: np.ndarray  # its estimate, or its value
    df: np.ndarray


def _cholesky(matrices):
    """The factors, with the identity for a matrix that is too nearly singular to trust."""
    identity = np.eye(matrices.shape[1])
    try:
        L = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return identity[None], np.array([False])
        halves = map(_cholesky, np.array_split(matrices, 2))
        return tuple(map(np.concatenate, zip(*halves, strict=True)))
    is_valid = (L.diagonal(0, 1, 2) ** 2 > 1e-10 * matrices.diagonal(0, 1, 2)).all(axis=1)
    return np.where(is_valid[:, None, None], L, identity), is_valid


def _forward(L, columns):
    """L⁻¹·columns for a stack of lower triangles."""
    if len(L) < 30:
        return np.linalg.solve(L, columns[None])
    solved = np.tile(columns, (len(L), 1, 1))
    for i in range(len(columns)):
        solved[:, i] -= (L[:, None, i, :i] @ solved[:, :i])[:, 0]
        solved[:, i] /= L[:, i, i, None]
    return solved


def highest_evidence(model, rng):
    """The best of many random starts, climbed from the highest and from some that are far apart."""
    box = np.array([(each.low, each.high) for each in model.unknowns])
    d = len(box)
    likely = np.column_stack([each.prior.rvs(STARTS * 2 // 3, rng) for each in model.unknowns])
    starts = np.clip(np.vstack([likely, rng.uniform(*box.T, (STARTS // 3, d))]), *box.T)
    heights = model.solve(starts).log_evidence
    steps = 1e-4 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

    def loss(place):
        near = np.maximum(model.solve(place + steps).log_evidence, heights.max() - 1e4)
        return -near[0], (near[1 + d :] - near[1 : 1 + d]) / 2e-4

    best = heights.max()
    left = heights.copy()
    for _ in range(CLIMBS):
        start = starts[np.argmax(left)]
        options = {"ftol": 1e-10, "gtol": 1e-4, "maxfun": 100}
        found = optimize.minimize(loss, start, jac=True, bounds=box, options=options)
        best = max(best, -loss(found.x)[0])
        left[np.abs(starts - start).max(axis=1) < 1.5] = -np.inf
    return best


class Grid:
    """The posterior of up to three unknowns by the midpoint rule, on cells that follow the mass."""

    def __init__(self, model):
        self.model = model
        d = len(model.unknowns)
        self.edges = [np.linspace(u.low, u.high, [400, 90, 30][d - 1]) for u in model.unknowns]
        for size in ([400, 60, 22][d - 1], [2000, 150, 40][d - 1]):
            self._evaluate()
            self.edges = [self._finer(axis, size) for axis in range(d)]
        self._evaluate()

    def _evaluate(self):
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]
        self.shape = tuple(map(len, middles))
        self.places = _product(middles)
        self.widths = _product([np.diff(edges) for edges in self.edges])
        self.fits = self.model.solve(self.places)
        logs = self.fits.log_evidence + np.log(self.widths).sum(axis=1)
        for unknown, places in zip(self.model.unknowns, self.places.T, strict=True):
            logs += 0.0 if unknown.prior is None else unknown.prior.logpdf(places)
        self.weights = special.softmax(logs)

    def _masses(self, axis):
        others = tuple(j for j in range(len(self.shape)) if j != axis)
        return self.weights.reshape(self.shape).sum(axis=others)

    def _finer(self, axis, size):
        """Edges whose spacing goes as the density to the power −1/3, which suits the rule best."""
        widths = np.diff(self.edges[axis])
        density = np.pad(self._masses(axis) / widths, 1)
        nearby = np.max([density[:-2] / 4, density[1:-1], density[2:] / 4], axis=0)
        shares = np.r_[0, np.cumsum((nearby + 1e-9 * nearby.max()) ** (1 / 3) * widths)]
        return np.interp(np.linspace(0, shares[-1], size + 1), shares, self.edges[axis])

    def coefficient_cdf(self, j, values):
        z = (np.reshape(values, (-1, 1)) - self.fits.means[:, j]) / self.fits.errors[:, j]
        df = self.fits.df[0]
        return (
            np.nan_to_num(special.ndtr(z) if np.isinf(df) else special.stdtr(df, z)) @ self.weights
        )

    def _shown(self, places):
        rows = {"sd(noise)": np.ones(len(places))}
        for part, own in self.model.by_part(places):
            rows |= part.shown(*own)
        if self.model.has_sigma:
            sigma = np.exp(places[:, -1])
            return {name: v * sigma if name.startswith("sd(") else v for name, v in rows.items()}
        return rows

    def miss(self, name, values, chances):
        """How far the probabilities below some values of a row of the report are from `chances`."""
        values = np.reshape(values, (-1, 1))
        df = self.fits.df[0]
        if name.startswith("sd(") and np.isfinite(df):  # σ is its estimate over √(χ²/df)
            sds = self._shown(self.places)[name] * self.fits.sigma
            below = np.nan_to_num(special.chdtrc(df, df * (sds / values) ** 2)) @ self.weights
            return np.abs(below - chances).max()
        # A step function needs points all over each cell. A ρ for a long unit may round to 0.
        count = 2**17
        cells = np.searchsorted(self.weights.cumsum()[:-1], (np.arange(count) + 0.5) / count)
        within = stats.qmc.Sobol(len(self.shape), seed=0).random(count) - 0.5
        draws = self._shown(self.places[cells] + within * self.widths[cells])[name]
        below, up_to = (
            (draws < values - 1e-300).mean(axis=1),
            (draws <= values + 1e-300).mean(axis=1),
        )
        return np.abs(np.clip(chances, below, up_to) - chances).max()


def _product(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
