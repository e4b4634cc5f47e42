"""The Gram pass over long data: its threads, and its second pass."""

import numpy as np

import blm_fn as blm
from blm_fn import _threads
from tests.helpers import close, with_ones


def test_the_number_of_threads_changes_no_bit(rng, monkeypatch):
    X = rng.normal(size=(200_000, 50))
    y, fits = X[:, 0] + rng.normal(size=len(X)), []
    for threads in (1, 2, 3):
        monkeypatch.setattr(_threads, "thread_limit", lambda threads=threads: threads)
        fits.append(blm.update(blm.reference_prior(50), X, y))
    assert fits[0] == fits[1] == fits[2]


def test_the_users_thread_limit_is_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert _threads.thread_limit() == 1


def test_a_factor_of_many_levels_gives_its_group_means_to_twelve_digits(rng):
    codes = np.r_[0, rng.integers(1, 200, 5000)]  # a lone reference row makes X ill conditioned
    y = rng.integers(-99, 99, len(codes)).astype(float)
    posterior = blm.update(blm.reference_prior(200), with_ones(np.eye(200)[codes, 1:]), y)
    means = np.bincount(codes, y) / np.bincount(codes)
    close(posterior.mean, np.r_[means[0], means[1:] - means[0]], 1e-12)
    close(2 * posterior.beta, np.sum((y - means[codes]) ** 2), 1e-12)
