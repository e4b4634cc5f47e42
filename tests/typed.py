"""The manual's calls, with the types that an editor should see. mypy checks this; pytest runs it.

A line marked `type: ignore` is one that mypy must refuse.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, assert_type

import numpy as np

import blm_fn as blm
from blm_fn import dlm, gp, mixed
from blm_fn._record import Array
from blm_fn._table import Table
from blm_fn.conjugate import Posterior, Sample
from blm_fn.distributions import InverseGamma, Mixture, MultivariateStudentT, StudentT
from blm_fn.distributions.joint_mixture import JointMixture
from blm_fn.extra import formula

t = np.arange(12.0)
X = np.column_stack([np.ones(12), t])
y = t / 4 + np.cos(t**2)
table = {"y": y, "t": t, "g": t % 3}
prior = blm.NormalGammaPrior([0, 0], 1, 1, 1)


def core() -> None:
    posterior = assert_type(blm.update(prior, X, y), blm.NormalGammaPosterior)
    assert_type(blm.update(blm.NormalPrior(0, 1, 1), 1, 0.0), blm.NormalPosterior)
    assert_type(blm.predictive(posterior, X), StudentT)
    assert_type(blm.marginal(posterior, joint=True), MultivariateStudentT)
    assert_type(blm.evidence(posterior), float)
    assert_type(blm.noise_variance(posterior), InverseGamma)
    assert_type(blm.loo(posterior, X, y), StudentT)
    assert_type(blm.downdate(posterior, X[0], y[0]), blm.NormalGammaPosterior)
    assert_type(blm.forget(posterior, 0.9, toward=prior), blm.NormalGammaPosterior)
    assert_type(blm.absorb(prior, blm.sufficient_statistics(X, y)), blm.NormalGammaPosterior)
    assert_type(blm.compare({"only": posterior}), dict[str, float])
    assert_type(blm.average({"only": posterior}), blm.Average[blm.NormalGammaPosterior])
    stack = blm.update_each(prior, X, {"a": y})
    assert_type(blm.evidence(stack), Array)
    assert_type(stack["a"], blm.NormalGammaPosterior | blm.NormalPosterior)
    average = blm.integrate(prior, X, y, noise=blm.noise.AR1(0))
    assert_type(average, blm.Average[Posterior])
    assert_type(average.members[0].mean, Array)
    assert_type(blm.predictive(average, X), Mixture)
    assert_type(blm.marginal(average, joint=True), JointMixture)
    if isinstance(loaded := blm.loads(blm.dumps(posterior)), blm.NormalGammaPosterior):
        assert_type(loaded.beta, float)


def processes() -> None:
    start = gp.Prior(gp.Matern(2.0), 0.1)
    posterior = assert_type(gp.update(start, t, y), gp.Posterior)
    assert_type(gp.predictive(posterior, t), StudentT)
    assert_type(blm.marginal(posterior), StudentT)
    average = assert_type(gp.integrate(start, t, y, fixed="nugget"), blm.Average[gp.Posterior])
    assert_type(gp.latent(average, t), Mixture)
    assert_type(gp.loo(average), Mixture)
    if TYPE_CHECKING:
        blm.predictive(average, X)  # type: ignore[arg-type]


def groups() -> None:
    start = mixed.Prior([mixed.Effect("g")])
    posterior = assert_type(mixed.update(start, table, y), mixed.Posterior)
    assert_type(mixed.effects(posterior)["g"], StudentT)
    assert_type(mixed.predictive(posterior, table, joint=True), MultivariateStudentT)
    average = assert_type(mixed.integrate(start, table, y), blm.Average[mixed.Posterior])
    assert_type(average.members[0].prior, mixed.Prior)
    assert_type(mixed.loo(average), Mixture)


def series() -> None:
    run = assert_type(dlm.filter(dlm.trend(W=0.1), prior, y), dlm.Run)
    assert_type(dlm.predictive(run, 2), StudentT)
    assert_type(dlm.smooth(run).states, StudentT)
    assert_type(dlm.components(dlm.smooth(run)), dict[str, StudentT])
    average = assert_type(dlm.auto(y), blm.Average[dlm.Run])
    assert_type(dlm.predictive(average, 2), Mixture)
    assert_type(dlm.smooth(average).states, Mixture)


def formulas() -> None:
    fit = assert_type(formula.fit("y ~ t + (1 | g)", table), formula.Fit)
    assert_type(blm.marginal(fit, "t"), StudentT | Mixture)
    assert_type(blm.describe(fit), Table)
    assert_type(fit.variation, Table)
    assert_type(formula.loo(fit), StudentT | Mixture)
    assert_type(formula.cross_validate({"mixed": fit}, groups="g"), Table)
    plain = formula.compact(formula.fit("y ~ t", table))
    assert_type(formula.update(plain, table).coefficients, Table)
    assert_type(formula.predictive(fit, table, joint=True), MultivariateStudentT | JointMixture)
    assert_type(blm.sample(fit, 2, rng=0), Sample)
    assert_type(blm.evidence(fit, allow_improper=True), float)
    assert_type(formula.predictive(fit, table), StudentT | Mixture)
    assert_type(formula.latent(fit, table, joint=True), MultivariateStudentT | JointMixture)
    assert_type(mixed.effects(fit), Mapping[str | tuple[str, ...], StudentT | Mixture])
    assert_type(fit.posterior.trend.mean, Array)
    if TYPE_CHECKING:
        fit.posterior.no_such_thing()  # type: ignore[union-attr]
