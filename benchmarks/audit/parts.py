"""Each structure's dense matrix and default prior, as the manual states them."""

import numpy as np
from scipy import special, stats

from benchmarks.audit.dense import Part, Unknown

LOG_RATIO = Unknown(stats.logistic(), -13, 10)
CORRELATION = Unknown(stats.logistic(), -12.5, 12.5)
"""Its value is tanh(x/2), which is then uniform."""


def _matrices(values):
    return values[:, None, None]


def same(labels):
    return np.equal.outer(labels, labels)


def effect(name, groups, term=None, typical=1.0):
    """An independent effect of each group on one term, by default the intercept."""
    term = np.ones(len(groups)) if term is None else term
    unit = typical / np.sqrt(np.mean(term**2))
    shape = same(groups) * np.outer(term, term)
    return Part(
        "effect",
        [LOG_RATIO],
        lambda x: _matrices((unit * np.exp(x)) ** 2) * shape,
        lambda x: {f"sd({name})": unit * np.exp(x)},
    )


def line_effects(groups, term):
    """(x | g): an intercept at the mean of x and a slope, which are correlated."""
    centred = term - term.mean()
    ones = np.ones(len(term))
    shapes = [np.outer(ones, ones), np.outer(centred, centred), np.add.outer(centred, centred)]

    def entries(first, second, third):
        intercept = np.exp(first)
        slope = np.exp(second) / centred.std()
        return intercept**2, slope**2, intercept * slope * np.tanh(third / 2)

    def matrix(*places):
        pairs = zip(entries(*places), shapes, strict=True)
        return same(groups) * sum(_matrices(entry) * shape for entry, shape in pairs)

    def shown(*places):
        at_mean, of_slope, shared = entries(*places)
        at_zero = at_mean - 2 * term.mean() * shared + term.mean() ** 2 * of_slope
        correlation = (shared - term.mean() * of_slope) / np.sqrt(at_zero * of_slope)
        return {
            "sd(1 | g)": np.sqrt(at_zero),
            "sd(x | g)": np.sqrt(of_slope),
            "cor(1, x | g)": correlation,
        }

    return Part("effect", [LOG_RATIO, LOG_RATIO, CORRELATION], matrix, shown)


def penalty(columns, noise_variance):
    """A smooth's curved columns, whose share of the variance beside the noise is uniform."""
    shape = columns @ columns.T * noise_variance / columns.var(axis=0).sum()
    return Part(
        "effect", [Unknown(stats.logistic(), -20, 18)], lambda x: _matrices(np.exp(-x)) * shape
    )


def low_rank(factors):
    shape = factors @ factors.T / np.mean((factors**2).sum(axis=1))
    unit = np.mean((factors**2).sum(axis=1)) ** -0.5
    return Part(
        "correlation",
        [LOG_RATIO],
        lambda x: np.eye(len(shape)) + _matrices(np.exp(2 * x)) * shape,
        lambda x: {"scale": unit * np.exp(x)},
    )


def ar1(groups, ticks, tick=1.0):
    """At times that are `ticks` times a `tick`. If the ticks are integers, ρ may be negative."""
    apart = np.abs(np.subtract.outer(ticks, ticks))
    order = np.lexsort([ticks, groups])
    gaps = np.diff(ticks[order])[np.diff(groups[order]) == 0]
    is_signed = ticks.dtype.kind == "i"
    is_odd = apart // np.gcd.reduce(gaps) % 2 == 1 if is_signed else False

    def rate(x):
        """The correlation u is over a gap that runs from the shortest at 0 to the longest at 1."""
        u = np.abs(np.tanh(x / 2)) + 1e-300 if is_signed else special.expit(x)
        return -np.log(u) / (gaps.min() ** (1 - u) * gaps.max() ** u)

    def matrix(x):
        signs = np.where(_matrices(x < 0) & is_odd, -1.0, 1.0)
        return same(groups) * signs * np.exp(-_matrices(rate(x)) * apart)

    def shown(x):
        signs = np.sign(x) if is_signed else 1.0
        return {"rho": signs * np.exp(-rate(x) / tick), "range": tick / rate(x)}

    return Part("correlation", [CORRELATION], matrix, shown)


def arma(groups, steps, moving):
    """ARMA(1, 1) if `moving`, and otherwise AR(2), by their partial correlations."""
    apart = np.abs(np.subtract.outer(steps, steps))

    def coefficients(first, second):
        a, b = np.tanh(first / 2), np.tanh(second / 2)
        return (a, b) if moving else (a * (1 - b), b)

    def matrix(*places):
        a, b = coefficients(*places)
        lag_one = (1 + a * b) * (a + b) / (1 + 2 * a * b + b**2) if moving else a / (1 - b)
        correlations = [np.ones(len(a)), lag_one]
        while len(correlations) <= apart.max():
            correlations.append(a * correlations[-1] + (0 if moving else b * correlations[-2]))
        return same(groups) * np.transpose(correlations)[:, apart]

    names = "ar[0]", "ma[0]" if moving else "ar[1]"
    return Part(
        "correlation",
        [CORRELATION] * 2,
        matrix,
        lambda *x: dict(zip(names, coefficients(*x), strict=True)),
    )


def exchangeable(groups):
    least = -1 / (np.bincount(groups).max() - 1)
    others = same(groups) - np.eye(len(groups))

    def rho(x):
        return least + (1 - least) * special.expit(x)

    return Part(
        "correlation",
        [CORRELATION],
        lambda x: np.eye(len(groups)) + _matrices(rho(x)) * others,
        lambda x: {"rho": rho(x)},
    )


def two_strata(is_second):
    """Spread("a"), with the levels p and q."""
    signs = np.where(is_second, 1.0, -1.0) / np.sqrt(2)
    return Part(
        "scale",
        [Unknown(stats.norm(0, 1.5), -9, 9)],
        lambda x: np.exp(np.outer(x, signs)),
        lambda x: {"sd(a[p])": np.exp(-x / np.sqrt(2)), "sd(a[q])": np.exp(x / np.sqrt(2))},
    )


def spread_in(z):
    """Spread("z")."""
    standard = (z - z.mean()) / z.std()
    return Part(
        "scale",
        [Unknown(stats.norm(), -6, 6)],
        lambda x: np.exp(np.outer(x, standard)),
        lambda x: {"slope(z)": x / z.std()},
    )


def unstructured(groups, visits):
    """Unstructured("visit", "g") over two or three visits, as a correlation times scales."""
    count = visits.max() + 1
    contrasts = np.linalg.qr(np.eye(count) - 1 / count)[0][:, :-1].T

    def covariance(*places):
        sds = np.exp(np.column_stack(places[: count - 1]) @ contrasts)
        partials = np.tanh(np.array(places[count - 1 :]) / 2)
        pairs = {(0, 1): partials[0]}
        if count == 3:
            rest = np.sqrt((1 - partials[0] ** 2) * (1 - partials[1] ** 2))
            pairs |= {(0, 2): partials[1], (1, 2): partials[0] * partials[1] + partials[2] * rest}
        matrix = np.tile(np.eye(count), (len(sds), 1, 1))
        for (i, j), values in pairs.items():
            matrix[:, i, j] = matrix[:, j, i] = values
        return matrix * sds[:, None] * sds[:, :, None]

    def shown(*places):
        matrix = covariance(*places)
        sds = np.sqrt(matrix.diagonal(0, 1, 2))
        rows = {f"sd(visit[{j}])": sds[:, j] for j in range(count)}
        return rows | {"cor(0, 1)": matrix[:, 0, 1] / sds[:, 0] / sds[:, 1]}

    unknowns = [Unknown(stats.norm(0, 1.5), -9, 9)] * (count - 1) + [CORRELATION] * (2 * count - 3)
    return Part(
        "correlation",
        unknowns,
        lambda *x: same(groups) * covariance(*x)[:, visits[:, None], visits],
        shown,
    )


def known_sds(sds):
    return Part("scale", [], lambda: sds[None])


PROFILES = {
    "Exponential": lambda r: np.exp(-r),
    "Matern": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "SquaredExponential": lambda r: np.exp(-(r**2) / 2),
}


def process(sites, kernels):
    """One kernel or the sum of two, and a nugget as a share of their variance."""
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    spacing = np.median(np.sort(distances, axis=1)[:, 1])
    extent = np.linalg.norm(np.ptp(sites, axis=0))
    law = stats.norm(np.log(spacing) / 3 + 2 * np.log(extent) / 3, 1 + np.log(extent / spacing) / 6)
    length = Unknown(law, np.log(spacing / 100), np.log(1e3 * extent))
    nugget = Unknown(stats.norm(np.log(0.02), 3), -18, 12)

    def matrix(*places):
        *lengths, share = places if len(kernels) == 1 else places[:-1]
        weights = [1.0] if len(kernels) == 1 else special.expit([places[-1], -places[-1]])
        each = zip(kernels, lengths, weights, strict=True)
        total = sum(
            np.reshape(w, (-1, 1, 1)) * PROFILES[k](distances / _matrices(np.exp(x)))
            for k, x, w in each
        )
        return total + _matrices(1e-8 + np.exp(share)) * np.eye(len(sites))

    unknowns = [length] * len(kernels) + [nugget] + [CORRELATION] * (len(kernels) - 1)
    return Part(
        "correlation",
        unknowns,
        matrix,
        lambda *x: {"length": np.exp(x[0]), "nugget": 1e-8 + np.exp(x[1])},
    )


def state_paths(F, G, steps):
    """FGᵗ for t = 0, 1, ..., steps."""
    return np.array([F @ np.linalg.matrix_power(G, t) for t in range(steps + 1)])


def drift(name, paths, states, times, median):
    """A dynamic model's W for some `states`. A shock at the step s reaches yₜ through FGᵗ⁻ˢ."""
    since = times[:, None] - np.arange(times.max() + 1)
    reach = np.where(since[..., None] >= 0, paths[np.maximum(since, 0)][..., states], 0.0)
    shape = np.einsum("isc,jsc->ij", reach, reach)
    unknown = Unknown(stats.logistic(np.log(median), 2), -32, 13)
    return Part(
        "effect", [unknown], lambda x: _matrices(np.exp(x)) * shape, lambda x: {name: np.exp(x)}
    )
