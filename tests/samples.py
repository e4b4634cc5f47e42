"""One of each kind of record."""

import numpy as np

import blm_fn as blm
from blm_fn import dlm, gp, mixed, selection

T = np.arange(12.0)
X = np.c_[np.ones(12), np.sin(T)]
Y = np.cos(T**2) + T / 4
NAMES = ["one", 'größe "<b>$x$']


def storable():
    prior, known = (
        blm.NormalGammaPrior([1, 0], [0, 2], 2, 3, names=NAMES),
        blm.NormalPrior([0, 0], 1, 4),
    )
    posterior = blm.update(prior, X, Y, noise=blm.noise.AR1(0.5))
    kernel = 2 * gp.Matern([1, 2], 2.5) + gp.Periodic(1, 3) * gp.Exponential(
        4
    ) * gp.SquaredExponential(5)
    process, places = gp.Prior(kernel, 0.1, prior), {"east": T, "north": T % 3}
    turned = gp.Rotated(gp.Spherical([9, 4]), 30) + gp.Matern(2, axes="north")
    model = (
        dlm.trend(discount=0.9)
        + dlm.seasonal(4, W=0.1)
        + dlm.regression(["price"])
        + dlm.Model(1, 0.5, W=1)
    )
    integrated = blm.integrate(prior, X, Y, noise=blm.noise.AR1(0))
    wide = blm.NormalGammaPrior(0, [0, 1, 1, 1, 1, 1], 1, 1)
    grouped = mixed.Prior(
        [mixed.Effect("g", "t", covariance=[2, 0.1]), mixed.Effect(("g", "h"))], prior
    )
    rows = {"g": list("abc") * 4, "h": 2**60 + np.arange(12) // 6, "t": T}
    serial = blm.noise.Spread("g", 0.2) * blm.noise.AR1(0.5, "g", times="t")
    auto = dlm.auto(np.exp(T / 3 + Y / 4))
    table, sizes = {"a": X[:, 1], "b": T}, selection.BetaBinomial(1, 2)
    return {
        "prior": prior,
        "known_prior": known,
        "posterior": posterior,
        "window": blm.downdate(blm.update(known, X, Y), X[0], Y[0]),
        "faded": blm.forget(posterior, 0.9, toward=prior),
        "undetermined": blm.update(blm.reference_prior(2), X[1], Y[1]),
        "statistics": blm.sufficient_statistics(X, Y, noise=blm.noise.Weights(T + 1)),
        "stack": blm.update_each(prior, X, {"a": Y, "b": T}, noise=blm.noise.AR1(0.5)),
        "windows": blm.rolling(known, X, Y, 9),
        "weights": blm.noise.Weights(T + 1),
        "dense": blm.noise.Dense(np.eye(3) + 0.5),
        "ar1": blm.noise.AR1(0.5, list("abab")),
        "exchangeable": blm.noise.Exchangeable(0.5, list("abab")),
        "low_rank": blm.noise.LowRank(2, np.c_[T % 2, T / 8]),
        "gp_prior": process,
        "gp_posterior": gp.update(process, places, Y, X, measurement_variance=T / 100),
        "gp_neighbours": gp.update(gp.Prior(turned, 0.1, neighbours=3), places, Y, X),
        "dlm_model": model,
        "selection": selection.enumerate_models(
            table, Y, prior=selection.HyperG(), model_prior=sizes
        ),
        "sampled": selection.sample_models(
            X, Y, prior=blm.NormalGammaPrior([0, 0], 1, 1, 1), draws=3200, rng=0
        ),
        "arma": blm.noise.ARMA([0.5, 0.2], [0.3], list("abab")),
        "tuned": blm.tune(prior, X, Y, noise=blm.noise.AR1(0)),
        "average": blm.average({"plain": posterior, "learnt": integrated}, allow_improper=True),
        "wide": blm.integrate(wide, np.c_[X[:4], np.eye(4)], Y[:4], shrink=[range(1, 6)]),
        "processes": gp.integrate(gp.Prior(gp.Matern(1), 0.1), T, Y, fixed="nugget"),
        "runs": dlm.integrate(dlm.trend(W=[1, 0]), known, np.where(T == 3, np.nan, Y)),
        "run": dlm.filter([dlm.trend(W=t % 2) for t in T], known, Y),
        "auto": auto,
        "logged_run": auto.members[-1],
        "mixed_prior": grouped,
        "mixed_posterior": mixed.update(grouped, rows, Y, X),
        "mixed_average": mixed.integrate(mixed.Prior([mixed.Effect("g")]), rows, Y),
        "spread": blm.noise.Spread({"arm": list("abab"), "x": T[:4]}, [{"a": 0, "b": 1}, 0.1]),
        "unstructured": blm.noise.Unstructured(list("abab"), [1, 1, 2, 2], np.eye(2) + 0.5),
        "product": serial,
        "mixed_errors": mixed.update(
            mixed.Prior([mixed.Effect("h")], prior, noise=serial), rows, Y, X
        ),
        "own_units": mixed.integrate(
            mixed.Prior([mixed.Effect("g")]),
            rows,
            Y,
            X,
            priors={"x1": blm.distributions.Normal(0, 1)},
        ),
        "g_prior": selection.GPrior(9),
        "uniform": selection.Uniform(),
        "bernoulli": selection.Bernoulli(0.2),
        "beta_binomial": sizes,
    }


def others():
    known = storable()
    model = dlm.trend(W=0.1)
    run, posterior = dlm.filter(model, blm.NormalGammaPrior([0, 0], 1, 1, 1), Y), known["posterior"]
    return {
        "pointwise": blm.predictive(posterior, X),
        "normal": blm.marginal(known["known_prior"], 0),
        "joint": blm.predictive(posterior, X, noise=known["low_rank"], joint=True),
        "gamma": blm.noise_precision(posterior),
        "inverse_gamma": blm.noise_variance(posterior),
        "mixture": selection.predictive(known["selection"], {"a": T, "b": T}),
        "sample": blm.sample(posterior, 3, rng=0),
        "decomposition": blm.decompose(posterior, X, Y),
        "table": blm.describe(posterior),
        "row": blm.update(known["known_prior"], X[0], Y[0]),
        "joint_mixture": blm.marginal(known["average"], joint=True),
        "parameter": known["runs"].parameters["level"],
        "smoothed": dlm.smooth(run),
    }
