import mpmath
import numpy as np
import pytest
from scipy import stats

import blm_fn as blm
from blm_fn.distributions import (
    Gamma,
    InverseGamma,
    Mixture,
    MultivariateNormal,
    MultivariateStudentT,
    Normal,
    StudentT,
)
from tests.helpers import close

LAWS = [
    *((StudentT(1.0, 2.0, df), stats.t(df, 1, 2)) for df in (0.5, 1, 1.5, 2, 3, 50)),
    (Normal(1.0, 2.0), stats.norm(1, 2)),
    *((Gamma(a, 2.0), stats.gamma(a, scale=0.5)) for a in (0.5, 1, 3, 60)),
    *((InverseGamma(a, 2.0), stats.invgamma(a, scale=2)) for a in (0.5, 1.5, 3, 60)),
]
S = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.mark.parametrize(("law", "peer"), LAWS, ids=[repr(law) for law, _ in LAWS])
def test_pointwise_laws_agree_with_scipy(law, peer):
    q = np.array([0, 1e-6, 0.1, 0.5, 0.9, 1])
    x = np.r_[-3, peer.ppf(q[1:-1])]
    for ours in (law, law.to_scipy()):
        for method, arguments in [
            *((name, ()) for name in ("mean", "std", "var")),
            *((name, (x,)) for name in ("pdf", "logpdf", "cdf", "sf")),
        ]:
            actual, expected = (getattr(each, method)(*arguments) for each in (ours, peer))
            np.testing.assert_allclose(actual, expected, rtol=1e-10)
    # Through scipy's cdf, since its own quantiles are only good to 1e-8 in older releases.
    np.testing.assert_allclose(peer.cdf(law.ppf(q)), q, rtol=1e-10)
    np.testing.assert_allclose(peer.cdf(law.interval(0.9)), [0.05, 0.95], rtol=1e-10)
    assert law.interval(1) == peer.support()
    assert stats.kstest(law.rvs(3000, random_state=1), peer.cdf).pvalue > 1e-3
    assert law.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert law.pdf([-np.inf, np.inf]).tolist() == [0, 0]


@pytest.mark.parametrize("df", [39.0, 41.0, 1e5, 1e13])
def test_log_densities_keep_their_digits_at_many_degrees_of_freedom(df):
    with mpmath.workdps(60):
        nu, x = mpmath.mpf(df), mpmath.mpf(1.25)
        t = mpmath.loggamma((nu + 1) / 2) - mpmath.loggamma(nu / 2) - mpmath.log(nu * mpmath.pi) / 2
        t -= (nu + 1) / 2 * mpmath.log1p(x**2 / nu)
        gamma = (nu - 1) * mpmath.log(nu + 2) - (nu + 2) - mpmath.loggamma(nu)
    close(StudentT(0, 1, df).logpdf(1.25), float(t), 1e-14)
    close(Gamma(df, 1).logpdf(df + 2), float(gamma), 1e-14)


def test_a_zero_scale_is_a_point_mass():
    law = StudentT([2.0, 2.0], [0.0, 1.0], 1)[0]
    assert (law.mean(), law.std(), law.rvs(random_state=0)) == (2, 0, 2)
    assert law.interval(1.0) == (2, 2)
    assert law.cdf([1, 2, 3]).tolist() == [0, 1, 1]
    assert law.sf([1, 2, 3]).tolist() == [1, 0, 0]
    assert law.logpdf([1, 2]).tolist() == [-np.inf, np.inf]


def test_indexing_and_shapes():
    law = StudentT(np.arange(6.0).reshape(3, 2), 1.0, [[3], [4], [5]])
    assert law[2, 1] == StudentT(5, 1, 5)
    assert [len(row) for row in law] == [2, 2, 2]
    assert law.rvs((7, 3, 2), random_state=0).shape == law.rvs(7, random_state=0).shape == (7, 3, 2)
    assert isinstance(Normal([0, 1], 1)[0], Normal)
    with pytest.raises(IndexError):
        law[3]
    with pytest.raises(blm.InputError, match="broadcast"):
        law.cdf([1, 2, 3])


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (MultivariateStudentT([1, -1], S, 9), stats.multivariate_t([1, -1], S, df=9, seed=0)),
        (MultivariateNormal([1, -1], S), stats.multivariate_normal([1, -1], S, seed=0)),
    ],
)
def test_joint_laws_agree_with_scipy(law, peer, rng):
    x = rng.normal(size=(4, 3, 2))
    close(law.logpdf(x), peer.logpdf(x))
    close(law.to_scipy().pdf(x), law.pdf(x))
    close(law.cdf([1.5, 0]), peer.cdf([1.5, 0]), 1e-3)
    draws = law.rvs(100_000, random_state=rng)
    close(np.cov(draws.T), law.cov(), 0.02)
    close(law.sf([1.5, -1]), (draws > [1.5, -1]).all(axis=1).mean(), 0.02)
    close(law.var(), law.cov().diagonal())
    close(law.interval(0.8), np.quantile(draws, [0.1, 0.9], axis=0), 0.02)


def test_a_singular_joint_law_has_draws_but_no_density():
    law = blm.marginal(blm.NormalPrior(1, 1, 1), [[1], [2]], joint=True)
    draws = law.rvs(5, random_state=0)
    close(draws[:, 1], 2 * draws[:, 0])
    with pytest.raises(blm.InputError, match="singular"):
        law.logpdf([1, 2])


@pytest.mark.parametrize(
    ("law", "x", "expected"),
    [
        (Normal(0, 1), 30, stats.norm.sf(30)),
        (StudentT(0, 1, 50), 100, stats.t.cdf(-100, 50)),
        (StudentT(0, 1, 1), 1e200, 1e-200 / np.pi),
        (Gamma(1, 1), 300, np.exp(-300)),
        (InverseGamma(1, 1), 1e30, 1e-30),
        (Mixture(StudentT([0, 0], 1, 1), np.array([0.3, 0.7]), 1.0), 1e30, 1e-30 / np.pi),
    ],
)
def test_an_upper_tail_keeps_its_digits(law, x, expected):
    close(law.sf(x), expected)


def test_laws_with_less_than_one_degree_of_freedom():
    assert StudentT(0, 1, 0.002).ppf([0.025, 0.975]).tolist() == [-np.inf, np.inf]
    for df in (0.01, 0.02, 0.3):
        law = StudentT(0, 1, df)
        close(law.cdf(law.ppf([0.025, 0.3, 0.9])), [0.025, 0.3, 0.9])
    dispersion = [[1, 0.5], [0.5, 1]]
    close(MultivariateStudentT([0, 0], dispersion, 0.5).cdf([1, 1]), 0.5743, 2e-4)
    for df in (0.01, 0.9):
        margin = MultivariateStudentT([0, 0], dispersion, df).cdf([-2, np.inf])
        close(margin, StudentT(0, 1, df).cdf(-2), 2e-4)
