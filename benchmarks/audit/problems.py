"""Awkward problems, each as a call to the library and as the audit's own dense model."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import blm_fn as blm
from benchmarks.audit import parts
from benchmarks.audit.dense import Dense, Part
from blm_fn import dlm, formula, gp
from blm_fn.noise import AR1, ARMA, Exchangeable, LowRank, Spread, Unstructured

SCHEDULES = (
    [0, 1, 30, 60, 90, 120],
    [0, 7, 14, 28, 56, 112],
    [0, 1, 2, 100, 101, 102],
    [0, 2, 5, 9, 20, 21],
    [0, 14, 28, 42, 56, 70],
    [0, 1, 365, 366, 730, 3650],
)
EFFECTS = ("none", "intercept", "intercept", "two groups", "nested", "uncorrelated", "line")
CORRELATIONS = (
    "none",
    "times",
    "times",
    "times",
    "steps",
    "ARMA",
    "AR2",
    "exchangeable",
    "visits",
    "low rank",
)
SCALES = ("none", "none", "none", "none", "strata", "slope", "se")
SIZES = (0.0, 0.0, 0.3, 1.0, 3.0, 100.0)
"""Of an effect's sd over the noise's."""


class Problem(NamedTuple):
    title: str
    dense: Dense
    fit: Callable  # of y and a method; it returns a formula's fit or a family's posterior


def panel(rng, most_rows):
    """Tiny or unbalanced groups, seen at uneven or clustered times in an odd unit."""
    count = rng.choice([3, 4, 6, 10, 14])
    schedule = np.array(SCHEDULES[rng.integers(len(SCHEDULES))])
    longest = int(np.clip(most_rows // count, 3, 6))
    sizes = np.full(count, longest) if rng.random() < 0.4 else rng.integers(1, longest + 1, count)
    sizes[:3] = longest, longest, max(sizes[2], 3)
    g = np.repeat(range(count), sizes)
    d = pd.DataFrame({"g": g, "step": np.arange(len(g)) - np.searchsorted(g, g)})
    d["ticks"] = schedule[d.step]
    if rng.random() < 0.25:
        d["ticks"] = pd.Series(rng.lognormal(0, 2, len(g))).groupby(g).cumsum()
    d["h"] = rng.permutation(np.arange(len(g)) % 4)
    d["a"] = rng.permutation(np.resize(["p", "q"], len(g)))
    d["x"] = (rng.normal(size=len(g)) + rng.choice([0, 3])) * rng.choice([1, 1e-3, 1e4])
    d["z"], d["w"] = rng.uniform(0.3, 3, (2, len(g)))
    return d


def _effects(kind, d, typical):
    g, x = d.g.to_numpy(), d.x.to_numpy()
    intercept = parts.effect("1 | g", g, typical=typical)
    return {
        "none": ("", []),
        "intercept": (" + (1 | g)", [intercept]),
        "two groups": (
            " + (1 | g) + (1 | h)",
            [intercept, parts.effect("1 | h", d.h.to_numpy(), typical=typical)],
        ),
        "nested": (
            " + (1 | g/a)",
            [intercept, parts.effect("1 | g:a", 2 * g + (d.a == "q").to_numpy(), typical=typical)],
        ),
        "uncorrelated": (" + (x || g)", [intercept, parts.effect("x | g", g, x, typical)]),
        "line": (" + (x | g)", [parts.line_effects(g, x)]),
    }[kind]


def _correlation(kind, d, tick):
    g, step = d.g.to_numpy(), d.step.to_numpy()
    return {
        "none": lambda: (None, []),
        "times": lambda: (AR1(groups="g", times="t"), [parts.ar1(g, d.ticks.to_numpy(), tick)]),
        "steps": lambda: (AR1(groups="g"), [parts.ar1(g, step)]),
        "ARMA": lambda: (ARMA([0], [0], "g"), [parts.arma(g, step, moving=True)]),
        "AR2": lambda: (ARMA([0, 0], groups="g"), [parts.arma(g, step, moving=False)]),
        "exchangeable": lambda: (Exchangeable(0, "h"), [parts.exchangeable(d.h.to_numpy())]),
        "visits": lambda: (Unstructured("visit", "g"), [parts.unstructured(g, step)]),
        "low rank": lambda: (
            LowRank(1.0, d[["w", "z"]]),
            [parts.low_rank(d[["w", "z"]].to_numpy())],
        ),
    }[kind]()


def _scale(kind, d):
    return {
        "none": (None, []),
        "strata": (Spread("a"), [parts.two_strata((d.a == "q").to_numpy())]),
        "slope": (Spread("z"), [parts.spread_in(d.z.to_numpy())]),
        "se": (None, [parts.known_sds(d.w.to_numpy())]),
    }[kind]


def regression(rng, effects, correlation, scale, smooth=False, most_rows=40):
    """A mix of structures under a formula, with no y yet."""
    d = panel(rng, most_rows)
    if correlation == "visits":
        d = d.assign(
            g=np.arange(len(d)) // (visits := 2 + (len(d) > 27)), step=np.arange(len(d)) % visits
        )
    tick = rng.choice([1, 1, 0.5, 1 / 24, 86400])
    d = d.assign(t=d.ticks * tick, visit=d.step)
    typical = np.mean(d.w**-2.0) ** -0.5 if scale == "se" else 1.0
    bars, of_effects = _effects(effects, d, typical)
    (first, of_scale), (second, of_correlation) = (
        _scale(scale, d),
        _correlation(correlation, d, tick),
    )
    noises = [each for each in (first, second) if each is not None]
    options = {"noise": functools.reduce(operator.mul, noises) if noises else None}
    options["se"] = "w" if scale == "se" else None
    X = np.column_stack([np.ones(len(d)), d.x])
    text = "y ~ x" + " + s(z, k=8)" * smooth + bars
    if smooth:  # the basis is an input here, as X is
        columns = formula.fit("x ~ s(z, k=8)", d, fixed="shrink").design.X.to_numpy()
        X = np.column_stack([X, columns[:, 1]])
        of_effects.append(parts.penalty(columns[:, 2:], np.mean(d.w**2) if scale == "se" else 1.0))
    dense = Dense(X, np.zeros(len(d)), [*of_scale, *of_correlation, *of_effects], scale == "se")

    def fit(y, method, **more):
        return formula.fit(text, d.assign(y=y), method=method, **options, **more)

    return Problem(f"{text}; {correlation}; {scale}; n = {len(d)}", dense, fit)


def process(rng, count=1, most_rows=40):
    """Sites in clusters, on a line or a plane, under one kernel or the sum of two."""
    n = rng.integers(15, most_rows)
    dimension = rng.integers(1, 3)
    centres = rng.uniform(size=(rng.choice([3, 6, 1000]), dimension))
    sites = centres[rng.integers(len(centres), size=n)] + rng.normal(
        0, rng.choice([0.003, 0.05]), (n, dimension)
    )
    sites *= rng.choice([1, 1e-4, 1e6])
    names = rng.choice(list(parts.PROFILES), count, replace=False).tolist()
    prior = gp.Prior(
        functools.reduce(operator.add, [1.0 * getattr(gp, name)(1.0) for name in names])
        if count > 1
        else getattr(gp, names[0])(1.0),
        0.1,
    )

    def fit(y, method):
        if method == "integrate":
            return gp.integrate(prior, sites, y)
        return gp.update(gp.tune(prior, sites, y), sites, y)

    dense = Dense(np.ones((n, 1)), np.zeros(n), [parts.process(sites, names)])
    return Problem(f"gp {' + '.join(names)}; {dimension}-D; n = {n}", dense, fit)


def dynamics(rng, kind, most_rows=40):
    """A level, a trend, or a trend with a season, seen with long gaps."""
    steps = rng.integers(20, most_rows + 10)
    times = np.flatnonzero(rng.random(steps) < rng.choice([0.7, 2]))[:most_rows]
    model = dlm.level(W=1.0) if kind == "level" else dlm.trend(W=[1.0, 1.0])
    blocks = [np.eye(1) if kind == "level" else np.array([[1.0, 1], [0, 1]])]
    F = np.eye(len(blocks[0]))[0]
    drifts = [("level", [0], 0.1), ("slope", [1], 1e-3)][: len(F)]
    if kind == "season":
        model += dlm.seasonal(5, 1, W=1.0)
        cos, sin = np.cos(2 * np.pi / 5), np.sin(2 * np.pi / 5)
        blocks.append(np.array([[cos, sin], [-sin, cos]]))
        F = np.r_[F, 1, 0]
        drifts.append(("seasonal", [2, 3], 1e-3))
    paths = parts.state_paths(F, block_diag(*blocks), steps)
    start = 100 * paths[times + 1] @ paths[times + 1].T
    every = [parts.drift(name, paths, states, times, median) for name, states, median in drifts]
    every.append(Part("effect", [], lambda: start[None]))
    prior = blm.NormalGammaPrior(np.zeros(len(F)), 0.01, 2, 2)

    def fit(y, method):
        series = np.full(steps, np.nan)
        series[times] = y
        if method == "integrate":
            return dlm.integrate(model, prior, series)
        return dlm.filter(dlm.tune(model, prior, series), prior, series)

    dense = Dense(np.zeros((len(times), 0)), np.zeros(len(times)), every, gamma=(2, 2))
    return Problem(f"dlm {kind}; n = {len(times)}", dense, fit)


def with_y(problem, places, rng, sigma=1.0):
    """The problem with a response that is drawn at some values of its unknowns, and θ = 0."""
    covariance = problem.dense.covariances(np.array([places]))[0]
    sizes, axes = np.linalg.eigh(covariance)
    y = sigma * axes @ (np.sqrt(np.maximum(sizes, 0)) * rng.normal(size=len(sizes)))
    return problem._replace(dense=problem.dense._replace(y=y))


def _awkward_places(dense, rng):
    """Each unknown is absent, huge or drawn from its prior."""
    places = []
    for each in dense.unknowns:
        if each is parts.LOG_RATIO:
            places.append(np.log(rng.choice(SIZES) + 1e-6))
        elif each is parts.CORRELATION:
            places.append(rng.choice([0.0, np.clip(each.prior.rvs(random_state=rng), -4, 4)]))
        else:
            places.append(np.clip(each.prior.rvs(random_state=rng), *each.prior.interval(0.95)))
    return places


def _is_doubled(effects, correlation, scale):
    """Whether the data could never tell two of the structures apart, or they cannot be joined."""
    has_groups = effects != "none"
    return (
        (correlation == "visits" and (has_groups or scale == "se"))
        or (effects == "two groups" and correlation == "exchangeable")
        or (effects == "line" and scale == "se")
    )


def awkward(seed, most_unknowns=6, most_rows=40):
    """A problem of any kind, with its response."""
    rng = np.random.default_rng(seed)
    family = rng.choice(["formula", "gp", "dlm"], p=[0.76, 0.14, 0.1])
    while True:
        kinds = [rng.choice(options) for options in (EFFECTS, CORRELATIONS, SCALES)]
        if family == "gp":
            problem = process(rng, rng.choice([1, 1, 2]), most_rows)
        elif family == "dlm":
            problem = dynamics(rng, rng.choice(["level", "trend", "season"]), most_rows)
        elif _is_doubled(*kinds):
            continue
        else:
            problem = regression(rng, *kinds, rng.random() < 0.15, most_rows)
        count = len(problem.dense.unknowns)
        if 1 <= count <= most_unknowns and len(problem.dense.y) >= 8 + 3 * count:
            break
    has_units = family != "dlm" and not problem.dense.known
    sigma = rng.choice([1, 1e-6, 1e5]) if has_units else 1.0
    return with_y(problem, _awkward_places(problem.dense, rng), rng, sigma)


def in_conflict(seed):
    """A problem whose intercept or slope has a prior that may be many sds from the data."""
    rng = np.random.default_rng(seed)
    kinds = [
        ("intercept", "none", "none"),
        ("intercept", "none", "se"),
        ("none", "times", "none"),
        ("two groups", "none", "se"),
        ("intercept", "steps", "none"),
        ("uncorrelated", "none", "none"),
    ][rng.integers(6)]
    problem = regression(rng, *kinds, most_rows=30)
    problem = with_y(problem, np.minimum(_awkward_places(problem.dense, rng), 1), rng)
    j = rng.integers(2)
    column = problem.dense.X[:, j]
    sd = rng.choice([1, 10]) / np.sqrt(np.mean(column**2))
    y = problem.dense.y + column * sd * rng.choice([0, 4, 7, 11, 20])
    priors = {("Intercept", "x")[j]: blm.distributions.Normal(0, sd)}
    dense = problem.dense._replace(y=y, normals={j: (0.0, sd)})
    return Problem(
        f"{problem.title}; a prior on column {j}",
        dense,
        functools.partial(problem.fit, priors=priors),
    )
