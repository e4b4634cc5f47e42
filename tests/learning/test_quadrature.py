"""The quadrature against brute force, on surfaces made to be hard."""

import numpy as np
import pytest
from scipy import special, stats

import blm_fn as blm
from blm_fn import Average
from blm_fn.conjugate import Listed
from blm_fn.learning.effort import Effort
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import Name, Range, uniform
from tests.helpers import close


class Made(Surface):
    """A log evidence on the unit cube, under a uniform prior."""

    def __init__(self, function, d):
        super().__init__([uniform(Name(f"u{j}"), 0.5, Range(0, 1)) for j in range(d)])
        self.function = function

    def evidence(self, values):
        return self.function(values[None])[0]

    def evidences(self, settings):
        return self.function(settings)

    def members(self, settings):
        return Listed(tuple(settings))


def bump(u, centre, sd):
    return stats.norm.logpdf(u, centre, sd).sum(axis=1)


TICKS = (np.arange(1200) + 0.5) / 1200
SQUARE = np.stack(np.meshgrid(TICKS, TICKS), axis=-1).reshape(-1, 2)
HARD = {
    "flat": lambda u: 0 * u[:, 0],
    "on a boundary": lambda u: -40 * u[:, 0] + bump(u[:, 1:], 0.4, 0.1),
    "in a corner": lambda u: -60 * u[:, 0] + 25 * u[:, 1],
    "a ridge": lambda u: -(((u[:, 0] - u[:, 1]) / 0.02) ** 2) / 2,
    "a curved ridge": lambda u: -(((u[:, 0] ** 2 - u[:, 1]) / 0.04) ** 2) / 2,
    "two modes": lambda u: np.logaddexp(bump(u, 0.2, 0.03), bump(u, [0.8, 0.6], 0.06) - 0.5),
}


def smooth_event(u):
    """Like a member's own cdf: a probability that moves with the parameters."""
    return special.ndtr((u[:, 0] + u[:, -1] / 2 - 0.7) / 0.25)


def errors(average, points, weights):
    """In the probability of an event, and in the parameters' own cdfs."""
    ours = average.weights @ smooth_event(np.array(average.members.items))
    found = [abs(ours - weights @ smooth_event(points))]
    for law, values in zip(average.parameters.values(), points.T, strict=True):
        distinct, which = np.unique(values, return_inverse=True)
        masses = np.bincount(which, weights)
        found.append(np.abs(law.cdf(distinct) - masses.cumsum() + masses / 2).max())
    return np.array(found)


@pytest.mark.parametrize("function", HARD.values(), ids=HARD)
def test_two_parameters(function):
    logs, average = function(SQUARE), Average(integrated(Made(function, 2), None, False))
    found = errors(average, SQUARE, special.softmax(logs))
    assert found.max() < 0.002
    assert found[0] < 2 * average.error
    close(
        average._weighted.log_evidence, special.logsumexp(logs) - np.log(len(logs)), 0.002, floor=1
    )


def test_a_peak_as_sharp_as_a_million_rows_make_it():
    average = Average(integrated(Made(lambda u: bump(u, [0.9, 0.02], 1e-4), 2), None, False))
    for law, centre in zip(average.parameters.values(), (0.9, 0.02), strict=True):
        close(law.cdf(centre + np.array([-2e-4, 0, 1e-4])), special.ndtr([-2, 0, 1]), 0.002)
    assert abs(average._weighted.log_evidence) < 0.002


@pytest.mark.parametrize("function", HARD.values(), ids=HARD)
def test_eight_parameters(function, rng):
    def whole(u):
        return function(u[:, :2]) + bump(u[:, 2:], 0.5, 0.08)

    first = rng.choice(SQUARE, 200_000, p=special.softmax(function(SQUARE)))
    points = np.c_[first, rng.normal(0.5, 0.08, (len(first), 6))]
    average = Average(integrated(Made(whole, 8), None, False))
    found = errors(average, points, np.full(len(first), 1 / len(first)))
    assert found.max() < min(0.02, 2 * average.error)


def test_a_rough_answer_warns():
    surface = Made(lambda u: 20 * np.sin(40 * u).sum(axis=1), 6)
    surface.effort = Effort(most_points=1024)
    with pytest.warns(blm.BlmWarning, match="may be off by"):
        assert integrated(surface, None, False).error > 0.03


def test_too_many_parameters_are_refused_unevaluated():
    with pytest.raises(blm.InputError, match="17 parameters"):
        integrated(Made(None, 17), None, False)
