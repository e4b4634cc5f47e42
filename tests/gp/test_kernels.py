import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as sk

import blm_fn as blm
from blm_fn import gp
from tests.helpers import close

KERNELS = [
    *(gp.Matern([0.7, 2.0], nu) for nu in (0.3, 0.5, 1.0, 1.5, 2.5, 7.2, 80)),
    gp.Exponential(1.3),
    gp.SquaredExponential([1.0, 3.0]),
    gp.Periodic(0.8, 2.5),
    gp.Periodic([0.8, 1.1], [2.5, 1.7]),
    gp.Custom(lambda r: 1 / (1 + r**2), 0.9),
    gp.Spherical([2.0, 3.0]),
    gp.Rotated(2.0 * gp.Matern([2.0, 0.5]), 30),
    gp.Matern([1.0], axes=1) + 0.5 * gp.Periodic(1.0, 2.0, axes=[0]),
    2.0 * gp.Matern(1.0) + gp.Periodic(1.0, 2.0) * gp.Exponential(3.0) * np.float64(0.5),
]
kernels = pytest.mark.parametrize("kernel", KERNELS, ids=range(len(KERNELS)))


@pytest.mark.parametrize(
    ("ours", "peer", "dimension"),
    [
        *((gp.Matern([0.5, 2], nu), sk.Matern([0.5, 2], nu=nu), 2) for nu in (0.5, 1.5, 2.5, 3.3)),
        (gp.Exponential(2), sk.Matern(2, nu=0.5), 3),
        (gp.Periodic(0.7, 1.3), sk.ExpSineSquared(0.7, 1.3), 1),
        (
            3 * gp.SquaredExponential(2) * gp.Matern(1) + gp.Matern(4),
            3 * sk.RBF(2) * sk.Matern(1) + sk.Matern(4),
            2,
        ),
    ],
)
def test_kernels_agree_with_scikit_learn(ours, peer, dimension, rng):
    a, b = rng.normal(size=(2, 9, dimension))
    close(ours(a, b), peer(a, b), 1e-13)


@pytest.mark.parametrize("nu", [0.05, 19.9, 20.1, 400.5])
def test_matern_holds_at_any_smoothness(nu):
    r = [1e-30, 1e-9, 0.01, 1, 4, 1e6]
    with mpmath.workdps(40):
        z = [mpmath.sqrt(2 * mpmath.mpf(nu)) * x for x in r]
        exact = [float(2 * (x / 2) ** nu * mpmath.besselk(nu, x) / mpmath.gamma(nu)) for x in z]
    close(gp.Matern(1, nu)([0], [0, *r])[0], [1, *exact], 1e-13)


@kernels
def test_kernels_are_semidefinite_on_a_grid(kernel):
    matrix = kernel(np.indices((4, 4)).reshape(2, -1).T)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-13
    close(matrix.diagonal(), np.full(16, kernel._variance()))


@kernels
def test_gradients_match_finite_differences(kernel, rng):
    a = rng.normal(size=(6, 2))
    kernel = kernel._on(2, None)
    values = np.array([p.value for p in kernel._parameters()])
    units = np.array([1 if p.kind == "angle" else p.value for p in kernel._parameters()])
    matrix, slopes = kernel._gradients(a, a)
    close(matrix, kernel(a))
    for slope, step in zip(slopes, 1e-6 * np.eye(len(values)), strict=True):
        up, down = (kernel._with(iter(values + units * s))(a) for s in (step, -step))
        close(slope, (up - down) / 2e-6, 1e-7)


def test_axes_pick_columns_by_index_or_by_name(rng):
    points = rng.normal(size=(7, 3))
    table = dict(zip(["t", "x", "y"], points.T, strict=True))
    space = gp.Rotated(gp.Matern([2, 1]), 20)
    expected = space(points[:, 1:]) * gp.Exponential(3)(points[:, 0])
    inside = gp.Rotated(gp.Matern([2, 1], axes=["x", "y"]), 20) * gp.Exponential(3, axes="t")
    outside = gp.Rotated(gp.Matern([2, 1]), 20, axes=(1, -1)) * gp.Exponential(3, axes=0)
    close(inside(table), expected)
    close(outside(points), expected)


def test_a_rotation_is_anticlockwise_and_keeps_its_digits_far_from_the_origin():
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    kernel = gp.Rotated(gp.Exponential([4, 0.5]), 30)
    close(kernel([[0, 0]], [along, across]), np.exp([[-0.25, -2]]))
    grid = np.indices((3, 3)).reshape(2, -1).T
    close(kernel(grid + 1e12), kernel(grid), 1e-15)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (gp.Spherical(1), "above 3 dimensions"),
        (gp.Matern(1, axes=4), "index 4"),
        (gp.Matern(1, axes="t"), "no names"),
        (gp.Matern(1, axes=[3, -1]), "twice"),
        (gp.Matern([1, 2], axes=0), "its axes has 1"),
        (gp.Rotated(gp.Matern(1, axes=0), 10), "at least 2"),
    ],
)
def test_a_kernel_that_does_not_fit_the_columns_is_named(kernel, message):
    with pytest.raises(blm.InputError, match=message):
        gp.update(gp.Prior(kernel), np.eye(4), np.arange(4))


def test_the_sphere_has_no_seam_and_stays_definite(rng):
    a, b = gp.lonlat([179.5, -179.5], [0, 0])
    close(np.linalg.norm(a - b), 111.19, 1e-4)
    assert np.array_equal(gp.lonlat([-180, 10], [5, 90]), gp.lonlat([180, 77], [5, 90]))
    globe = gp.lonlat(rng.uniform(-180, 180, 150), rng.uniform(-90, 90, 150))
    assert np.linalg.eigvalsh(gp.SquaredExponential(15_000)(globe))[0] > -1e-12
    with pytest.raises(blm.InputError, match="latitude at row 0"):
        gp.lonlat(45, 120)


def test_bad_kernels_are_named():
    with pytest.raises(blm.InputError, match="2 entries, but locations has 3"):
        gp.Matern([1, 2])(np.eye(3))
    with pytest.raises(blm.InputError, match="1 at distance 0"):
        gp.Custom(lambda r: 2 + r)
    with pytest.raises(blm.InputError, match="above 0"):
        -1 * gp.Matern(1)
