"""Every entry point, given bad input, raises a `BlmError` or returns something without NaN.

Each argument of a valid call is replaced in turn. Warnings from numpy count as failures.
"""

import inspect
import warnings

import attrs
import dask.array as da
import numpy as np
import pytest
from matplotlib.figure import Figure

import blm_fn as blm
from blm_fn import dlm, gp, mixed, selection
from blm_fn.extra import formula
from tests import public
from tests.samples import T, X, Y

HUGE = np.broadcast_to(1.0, (10**10,))
BAD = [
    *(None, "text", object(), {}, {"a": "b"}, [], [[]], [[1], [1, 2]], ["a", 1], 1j, True),
    *(0, -1, 0.5, 10**12, 10**400, 1e140, 1e-140, 1e-320, 1e308, np.nan, np.inf),
    *(np.zeros((0, 2)), np.ones((2, 2, 2)), np.ones((3, 7)), np.array(2.0)),
    *(HUGE, np.broadcast_to(1.0, (10**6, 10**6)), np.broadcast_to(1.0, (12, 10**5))),
]

PRIOR = blm.NormalGammaPrior([0, 0], 1, 2, 2)
FIT = blm.update(PRIOR, X, Y)
BY_GROUP = formula.fit("y ~ g", {"y": Y, "g": list("abc") * 4})
AVERAGE = blm.integrate(PRIOR, X, Y, noise=blm.noise.AR1(0))
S = np.eye(2) + 0.5
STATISTICS = blm.sufficient_statistics(X, Y)
PROCESS = gp.Prior(gp.Matern(2.0), 0.1)
KRIGED, MAPPED = gp.update(PROCESS, T, Y, X), gp.update(PROCESS, np.c_[T, X[:, 1]], Y)
MODEL = dlm.level(W=0.1) + dlm.regression(1)
RUN = dlm.filter(MODEL, PRIOR, Y, T)
CANDIDATES = np.c_[T, X[:, 1]]
RESULT = selection.enumerate_models(CANDIDATES, Y)
TABLE = {"y": Y, "t": T, "g": T // 3}
EFFECTS = mixed.Prior([mixed.Effect("g")])
GROUPED = mixed.update(EFFECTS, TABLE, Y, X)

VALID = {
    "NormalGammaPrior": (np.zeros(2), S, 1, 1),
    "NormalPrior": (np.zeros(2), np.ones(2), 1),
    "reference_prior": (2,),
    "update": (PRIOR, X, Y),
    "update_each": (PRIOR, X, np.c_[Y, T]),
    "rolling": (PRIOR, X, Y, 4),
    "predictive": (FIT, X),
    "marginal": (FIT, X),
    "evidence": (FIT, X, Y),
    "compare": ({"a": FIT, "b": FIT},),
    "average": ({"a": FIT, "b": AVERAGE},),
    "tune": (PRIOR, X, Y),
    "integrate": (PRIOR, X, Y),
    "noise_precision": (FIT,),
    "noise_variance": (FIT,),
    "sample": (FIT, 3),
    "logpdf": (FIT, np.zeros(2), 1.0),
    "decompose": (PRIOR, X, Y),
    "describe": (FIT,),
    "loo": (FIT, X, Y),
    "sufficient_statistics": (X, Y),
    "merge": (STATISTICS, STATISTICS),
    "absorb": (PRIOR, STATISTICS),
    "downdate": (FIT, X[:3], Y[:3]),
    "forget": (FIT, 0.5),
    "dumps": (FIT,),
    "loads": (blm.dumps(FIT),),
    "save": (FIT, "record.json"),
    "load": ("record.json",),
    "linalg.cholesky": (S,),
    "linalg.cholesky_update": (np.triu(S), X),
    "linalg.cholesky_downdate": (9 * np.triu(S), X),
    "linalg.woodbury_solve": (T + 1, X, Y),
    "linalg.log_determinant_lemma": (T + 1, X),
    "noise.Weights": (T + 1,),
    "noise.Dense": (S,),
    "noise.AR1": (0.5, T // 4),
    "noise.ARMA": (np.array([0.5, 0.1]), np.array([0.3]), T // 4),
    "noise.Exchangeable": (0.5, T // 4),
    "noise.Spread": (T + 1, 0.1),
    "noise.Unstructured": (T % 4, T // 4, np.eye(4) + 0.5),
    "noise.LowRank": (T + 1, X),
    "distributions.StudentT": (T, T, 5),
    "distributions.Normal": (T, T),
    "distributions.Gamma": (3, 1),
    "distributions.InverseGamma": (3, 1),
    "distributions.MultivariateStudentT": (np.zeros(2), S, 5),
    "distributions.MultivariateNormal": (np.zeros(2), S),
    "gp.Matern": (1.0,),
    "gp.Exponential": (1.0,),
    "gp.SquaredExponential": (1.0,),
    "gp.Spherical": (1.0,),
    "gp.Rotated": (gp.Matern([1.0, 2.0]), 30.0),
    "gp.Periodic": (1.0, 2.0),
    "gp.Custom": (np.cos,),
    "gp.Prior": (PROCESS.kernel,),
    "gp.lonlat": (T, T),
    "gp.update": (PROCESS, T, Y, X),
    "gp.predictive": (KRIGED, T, X),
    "gp.latent": (KRIGED, T, X),
    "gp.loo": (KRIGED,),
    "gp.tune": (PROCESS, T, Y, X),
    "gp.integrate": (PROCESS, T, Y, X),
    "dlm.Model": (np.ones(2), S),
    "dlm.level": (),
    "dlm.trend": (),
    "dlm.seasonal": (4,),
    "dlm.regression": (2,),
    "dlm.autoregressive": (np.array([0.5, 0.1]),),
    "dlm.vague_prior": (MODEL, Y, T),
    "dlm.step": (MODEL, PRIOR, 1.0, np.ones(1)),
    "dlm.filter": (MODEL, PRIOR, Y, T),
    "dlm.forecast": (MODEL, PRIOR, 12, T),
    "dlm.tune": (MODEL, PRIOR, Y, T),
    "dlm.integrate": (MODEL, PRIOR, Y, T),
    "dlm.auto": (Y + 2, 2, T),
    "dlm.predictive": (RUN, 12, T),
    "dlm.smooth": (RUN,),
    "dlm.components": (RUN,),
    "dlm.sample": (RUN, 2),
    "mixed.Effect": ("g", ["t"]),
    "mixed.Prior": (EFFECTS.effects,),
    "mixed.update": (EFFECTS, TABLE, Y, X),
    "mixed.tune": (EFFECTS, TABLE, Y, X),
    "mixed.integrate": (EFFECTS, TABLE, Y, X),
    "mixed.predictive": (GROUPED, TABLE, X),
    "mixed.latent": (GROUPED, TABLE, X),
    "mixed.effects": (GROUPED,),
    "mixed.loo": (GROUPED,),
    "selection.GPrior": (),
    "selection.HyperG": (),
    "selection.Uniform": (),
    "selection.Bernoulli": (0.5,),
    "selection.BetaBinomial": (),
    "selection.enumerate_models": (CANDIDATES, Y),
    "selection.sample_models": (CANDIDATES, Y),
    "selection.predictive": (RESULT, CANDIDATES),
    "extra.formula.build": ("y ~ t", TABLE),
    "extra.formula.encode": (formula.build("y ~ t", TABLE), TABLE),
    "extra.formula.fit": ("y ~ t", TABLE),
    "extra.formula.predictive": (formula.fit("y ~ t + (1 | g)", TABLE), TABLE),
    "extra.formula.latent": (formula.fit("y ~ t + (1 | g)", TABLE), TABLE),
    "extra.strategies.effects": (["g"],),
    "extra.plot.residuals": (RUN.one_step, Y),
    "extra.plot.quantiles": (RUN.one_step, Y),
    "extra.plot.effects": (GROUPED,),
    "extra.dask.sufficient_statistics": (da.from_array(X), da.from_array(Y)),
    "extra.strategies.designs": (),
    "extra.strategies.priors": (),
    "extra.plot.smooths": (formula.fit("y ~ s(t)", {"t": T, "y": Y}, method="tune"),),
    "robust": (blm.update(blm.reference_prior(2), X, Y), X, Y),
    "extra.formula.means": (BY_GROUP, "g"),
    "extra.formula.differences": (BY_GROUP, "g"),
    "extra.formula.update": (formula.fit("y ~ t", TABLE), TABLE),
    "extra.formula.compact": (BY_GROUP,),
    "extra.formula.loo": (BY_GROUP,),
    "extra.formula.residuals": (BY_GROUP,),
    "extra.formula.cross_validate": ({"by group": BY_GROUP},),
    "extra.plot.autocorrelation": (BY_GROUP,),
    "extra.plot.curves": (BY_GROUP, "g"),
    "extra.formula.robust": (BY_GROUP,),
    "extra.plot.means": (formula.means(BY_GROUP, "g"),),
    "extra.strategies.noises": (),
    "extra.strategies.problems": (),
    "extra.strategies.stacks": (),
    "extra.strategies.averages": (),
    "extra.strategies.kernels": (),
    "extra.plot.band": (RUN.one_step, T),
    "extra.plot.fit": (FIT, X, T),
    "extra.plot.marginals": (FIT,),
    "extra.plot.parameters": (AVERAGE,),
    "extra.plot.coefficients": (FIT,),
    "extra.plot.probabilities": (RESULT,),
    "extra.plot.inclusion": (RESULT,),
    "extra.plot.gp_band": (KRIGED, T, X),
    "extra.plot.gp_map": (MAPPED, T, T),
    "extra.plot.variogram": (MAPPED,),
    "extra.plot.states": (RUN,),
    "extra.plot.components": (RUN,),
    "extra.plot.forecast": (RUN.one_step, Y),
}
KEYWORDS = {"rng": 0, "toward": PRIOR, "draws": 64, "shrink": [[1]]}


def variants(value):
    yield from BAD
    if isinstance(value, np.ndarray):
        yield from (value[:0], value[:1], value[:-1], value.T, value[None], 0 * value, -value)
        yield from (value * 1e140, value * 1e-160, value * 1e-310, value + 1e15)
        for entry in (np.nan, np.inf, 1e149):
            spoilt = value.copy()
            spoilt.flat[-1] = entry
            yield spoilt
    if isinstance(value, blm.Belief):
        yield from (blm.update_each(PRIOR, X, np.c_[Y, T]), AVERAGE)
        yield from (blm.reference_prior(2), blm.NormalPrior([0, 0], 0, 1), blm.NormalPrior(0, 1, 1))
        yield from (
            blm.update(blm.reference_prior(2), X, 0 * Y),
            blm.NormalGammaPrior([1e149] * 2, 1e149, 1e-9, 1e-300),
        )


def has_nan(value):
    if isinstance(value, float | np.ndarray):
        return np.asarray(value).dtype.kind == "f" and np.isnan(value).any()
    if isinstance(value, dict | tuple):
        return any(map(has_nan, value.values() if isinstance(value, dict) else value))
    if attrs.has(type(value)):
        # A run keeps its missing y as NaN, and a table shows an sd that does not exist as NaN.
        return any(
            has_nan(item) for key, item in vars(value).items() if key not in ("_y", "y", "values")
        )
    return False


def faults(call, arguments):
    """Descriptions of the replacements that break the contract."""
    assert not has_nan(call(**arguments))
    for key, value in arguments.items():
        for bad in variants(value):
            try:
                if has_nan(call(**arguments | {key: bad})):
                    yield f"{key}={bad!r:.60}: NaN"
            except (blm.BlmError, FileNotFoundError):
                pass
            except Exception as error:
                yield f"{key}={bad!r:.60}: {error!r:.120}"


def test_every_entry_point_is_covered():
    entries = {
        name
        for name, value in public.names().items()
        if not inspect.isclass(value) or (attrs.has(value) and public.is_constructed(name, value))
    }
    assert entries == set(VALID)


@pytest.mark.parametrize("name", VALID)
def test_functions(name, tmp_path, monkeypatch):
    warnings.simplefilter("ignore", blm.BlmWarning)
    monkeypatch.chdir(tmp_path)
    blm.save(FIT, "record.json")
    function = public.names()[name]
    if name == "merge":
        function = lambda a, b: blm.merge(a, b)  # noqa: E731
    signature = inspect.signature(function)
    keywords = {key: value for key, value in KEYWORDS.items() if key in signature.parameters}
    if name.startswith("mixed."):  # its trend is flat
        keywords.pop("shrink", None)
    if "ax" in signature.parameters:
        keywords["ax"] = Figure().subplots()
        monkeypatch.setattr("matplotlib.pyplot.subplots", lambda **_: (None, keywords["ax"]))
    bound = signature.bind(*VALID[name], **keywords)
    bound.apply_defaults()
    assert list(faults(function, bound.arguments)) == []


@pytest.mark.parametrize(
    "law",
    [
        blm.predictive(FIT, X[:2]),
        blm.predictive(FIT, X[:2], joint=True),
        blm.noise_precision(FIT),
        blm.noise_variance(FIT),
        selection.predictive(RESULT, X[:2]),
        blm.marginal(AVERAGE, joint=True),
        AVERAGE.parameters["rho"],
        dlm.predictive(dlm.auto(Y + 2), 2),
        pytest.param(dlm.predictive(dlm.auto(Y + 2), 2, joint=True), marks=pytest.mark.slow),
    ],
    ids=lambda law: type(law).__name__,
)
def test_methods_of_laws(law):
    point = np.full(2, 0.5)
    calls = {name: {"x": point} for name in ("pdf", "logpdf", "cdf", "sf")}
    calls |= {
        "ppf": {"q": point},
        "interval": {"level": 0.9},
        "rvs": {"size": 2, "random_state": 0},
        "to_frame": {"level": 0.9},
    }
    calls |= {"tail": {"x": point}} if hasattr(law, "tail") else {}
    assert [
        (name, fault)
        for name, arguments in calls.items()
        for fault in faults(getattr(law, name), arguments)
    ] == []


@pytest.mark.parametrize(
    "kernel",
    [gp.Matern(1, 0.7), gp.Matern(1, 50), gp.SquaredExponential(1), gp.Periodic(1, 2)],
    ids=range(4),
)
def test_calling_a_kernel(kernel):
    assert list(faults(kernel, {"locations": X, "others": X})) == []
