"""One trial of each of the audit's checks."""

import warnings
from typing import NamedTuple

import numpy as np

import blm_fn as blm
from benchmarks.audit import problems
from benchmarks.audit.dense import Grid, highest_evidence
from blm_fn import formula
from blm_fn.noise import AR1

DOUBTS = ("did not converge", "quadrature is rough", "may lie elsewhere", "far beyond")
"""Words of the warnings which say that a search or an integral may be wrong."""

STRUCTURES = {
    "an effect": lambda rng: problems.regression(rng, "intercept", "none", "none"),
    "a correlated slope": lambda rng: problems.regression(rng, "line", "none", "none"),
    "an effect with se=": lambda rng: problems.regression(rng, "intercept", "none", "se"),
    "AR1 with times": lambda rng: problems.regression(rng, "none", "times", "none"),
    "AR1 under an effect": lambda rng: problems.regression(rng, "intercept", "times", "none"),
    "ARMA": lambda rng: problems.regression(rng, "none", "ARMA", "none"),
    "Exchangeable": lambda rng: problems.regression(rng, "none", "exchangeable", "none"),
    "Unstructured": lambda rng: problems.regression(rng, "none", "visits", "none", most_rows=18),
    "LowRank": lambda rng: problems.regression(rng, "none", "low rank", "none"),
    "Spread": lambda rng: problems.regression(rng, "none", "none", rng.choice(["strata", "slope"])),
    "a smooth": lambda rng: problems.regression(rng, "none", "none", "none", smooth=True),
    "a kernel": problems.process,
    "a dynamic model": lambda rng: problems.dynamics(rng, rng.choice(["level", "trend"])),
}


class Trial(NamedTuple):
    """How far the library was off, how far it may be, and what it said."""

    title: str
    miss: float
    allowed: float
    warnings: list[str]

    @property
    def is_doubted(self):
        return any(words in message for message in self.warnings for words in DOUBTS)

    @property
    def is_at_a_bound(self):
        return any("bound" in message for message in self.warnings)

    @property
    def is_silently_wrong(self):
        return self.miss > self.allowed and not self.is_doubted


def _fitted(problem, method):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = problem.fit(problem.dense.y, method)
    return fit, [str(each.message) for each in caught]


def _problem(make, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return make(*arguments)


def tuned(seed):
    """The log evidence by which `tune` falls short of the dense search."""
    problem = _problem(problems.awkward, seed)
    fit, said = _fitted(problem, "tune")
    best = highest_evidence(problem.dense, np.random.default_rng(seed))
    return Trial(problem.title, best - blm.evidence(fit, allow_improper=True), 1e-3, said)


def _printed(fit):
    """The parameters' rows in a report, each with its median and the ends of its interval."""
    if isinstance(fit, formula.Fit):
        return dict(zip(fit.variation.labels, fit.variation.values, strict=True))
    return {name: law.ppf([0.5, 0.025, 0.975]) for name, law in fit.parameters.items()}


def problem_to_integrate(seed):
    return (
        _problem(problems.in_conflict, seed)
        if seed % 4 == 0
        else _problem(problems.awkward, seed, 3, 30)
    )


def misses(fit, grid):
    """For each row that is printed, the largest error in one of its probabilities."""
    chances = np.array([0.5, 0.025, 0.975])
    found = {name: grid.miss(name, row, chances) for name, row in _printed(fit).items()}
    for j in range(min(grid.model.X.shape[1], 2)):
        law = blm.marginal(fit, j)
        values = np.r_[law.ppf(chances), 0.0]
        found[j] = np.abs(grid.coefficient_cdf(j, values) - law.cdf(values)).max()
    return found


def integrated(seed):
    """The largest error in a probability that `integrate` prints, against the dense grid."""
    problem = problem_to_integrate(seed)
    fit, said = _fitted(problem, "integrate")
    error = (fit.posterior if isinstance(fit, formula.Fit) else fit).error
    return Trial(problem.title, max(misses(fit, Grid(problem.dense)).values()), 2 * error, said)


def ranks(structure, seed):
    """The posterior probabilities below the truth, which is drawn from the prior.

    They are those of the last coefficient, if there is any, and of the first parameter. A flat
    prior has no draws, but under it these are uniform whatever θ and σ are.
    """
    rng = np.random.default_rng([seed, list(STRUCTURES).index(structure)])
    problem = _problem(STRUCTURES[structure], rng)
    dense = problem.dense
    places = np.array(
        [np.clip(u.prior.rvs(random_state=rng), u.low, u.high) for u in dense.unknowns]
    )
    alpha, beta = dense.gamma
    sigma = rng.gamma(alpha, 1 / beta) ** -0.5 if beta else 1.0
    fit, _ = _fitted(problems.with_y(problem, places, rng, sigma), "integrate")
    laws = (fit.posterior if isinstance(fit, formula.Fit) else fit).parameters
    truths = {
        name: v[0]
        for part, own in dense.by_part(places[None])
        for name, v in part.shown(*own).items()
    }
    below = [laws[name].cdf(truths[name]) for name in truths if name in laws][:1]
    if dense.X.shape[1]:
        below.append(blm.marginal(fit, dense.X.shape[1] - 1).cdf(0.0))
    return np.array(below, dtype=float)


def claims_a_correlation(seed):
    """Whether independent errors get a 95% interval that rules out any correlation under 0.05.

    That is the correlation over the shortest gap, which is the largest.
    """
    rng = np.random.default_rng(seed)
    d = problems.panel(rng, 60)
    d = d.assign(t=d.ticks * rng.choice([1, 0.5, 24]), y=rng.normal(size=len(d)))
    d["y"] += rng.normal(0, rng.choice([0, 1, 5]), len(d))[d.g]
    with warnings.catch_warnings(action="ignore"):
        fit = formula.fit("y ~ 1 + (1 | g)", d, noise=AR1(groups="g", times="t"))
    ends = np.array(fit.posterior.parameters["rho"].interval())
    lower, upper = np.sign(ends) * np.abs(ends) ** d.groupby("g").t.diff().min()
    return bool(lower > 0.05 or upper < -0.05)
