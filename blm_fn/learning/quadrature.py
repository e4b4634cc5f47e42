"""Integrate the parameters out: the mechanism behind every `integrate`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from blm_fn._optional import progress_bar
from blm_fn._record import Indices
from blm_fn.conjugate import Learnt, Members, Weighted
from blm_fn.errors import InputError, NumericalError, warn
from blm_fn.inputs import scalars
from blm_fn.learning.hamiltonian import LARGE_ERROR, hamiltonian_nodes
from blm_fn.learning.lattice import lattice_nodes
from blm_fn.learning.marginals import NoiseSd, ParameterLaws
from blm_fn.learning.posterior import Mode, Nodes, ScoreDensity, find_modes
from blm_fn.learning.priors import read_priors
from blm_fn.learning.sampling import sampled_nodes
from blm_fn.learning.surface import Surface
from blm_fn.structures.parameters import listed

_NEGLIGIBLE = 1e-6
"""The lightest nodes, up to this total weight, are left out."""

_VISITED = 3.0
"""In sds, beyond the usual distance of a draw from its peak."""
_ABSURD = 7.0
"""A score beyond which a prior has a probability of 1e-12."""
_FEW_POINTS = 512
"""For a peak out there, where the warning will matter and not the digits."""
_LARGE_ERROR, _TOLERANCES = 0.03, 5 / 3
"""An error is worth a warning if it is above this, and above so many times the one aimed at."""


def _allowing_for(modes: list[Mode], nodes: Nodes) -> Nodes:
    """A rule that set out from the heaviest peak, with the mass of any it missed in its error."""
    reach = math.sqrt(nodes.cloud.shape[1]) + _VISITED
    masses = special.softmax([mode.log_mass for mode in modes])
    missed = (len(modes) > 1) * sum(
        mass
        for mode, mass in zip(modes, masses, strict=True)
        if nodes.cloud_weights @ (mode.distance(nodes.cloud) < reach) < mass / 100
    )
    if missed <= nodes.error:
        return nodes
    warn(
        f"About {missed:.0%} of the posterior may lie elsewhere, at a second peak that the result "
        "leaves out. Look for a prior that the data contradict, or hold a parameter with fixed=."
    )
    return nodes._replace(error=float(missed))


def _nodes(density: ScoreDensity) -> Nodes:
    effort = density.effort
    modes = find_modes(density) if effort.finds_peaks else []
    is_absurd = modes and np.abs(modes[0].centre).max() > _ABSURD
    most_points = _FEW_POINTS if is_absurd else effort.most_points
    large_error = max(_LARGE_ERROR, _TOLERANCES * effort.tolerance)
    nodes = None
    d = len(density.parameters)
    if modes and d <= 2:
        nodes = lattice_nodes(density, modes)
    elif d > effort.most_weighted and (modes or not effort.finds_peaks):
        large_error = LARGE_ERROR
        modes = modes or [Mode(np.zeros(d), np.eye(d) / 2, 0.0)]  # well inside the prior
        nodes = _allowing_for(modes, hamiltonian_nodes(density, modes[0]))
    if (nodes := nodes or sampled_nodes(density, modes, most_points)) is None:
        density.evidence(density.values(np.zeros((1, len(density.parameters))))[0])  # it says why
        raise NumericalError("The evidence could not be computed at any value of the parameters.")
    if nodes.error > large_error:
        warn(
            f"The quadrature is rough: a probability may be off by {nodes.error:.2g}. Use a "
            "model with fewer unknowns, or narrower priors. Data with no noise also cause this."
        )
    return nodes


def _learnt(density: ScoreDensity, nodes: Nodes, kept: Indices, members: Members[Any]) -> Learnt:
    """What is known of the parameters, given the nodes that were `kept` as members."""
    surface = density.surface
    weights = nodes.weights[kept] / nodes.weights[kept].sum()
    marginals = ParameterLaws(density, nodes)
    laws = {name: marginals.of(name) for name in marginals.cloud}
    reported = surface.reported(density.values(nodes.scores[kept]))
    columns = [values for values, _ in reported.values()]
    sds = {name: name.in_report for name in laws if name.is_ratio and name.in_report not in laws}
    # The members' scales are far apart in a lattice's tails, so their mixture rises in steps.
    has_noise_sd = surface.has_unknown_noise() and nodes.interpolate is not None
    noise_sd = None
    if sds or has_noise_sd:
        noise = NoiseSd(members, kept, nodes)
        laws |= {sd: noise.times(marginals.cloud[name][0]) for name, sd in sds.items()}
        columns += [reported[name][0] * noise.scales for name in sds]
        noise_sd = noise.times(np.ones(1)) if has_noise_sd else None
    fewest = min(nodes.fewest, 0.8 / float(weights @ weights))
    bounded = tuple(str(name) for name, (_, within) in reported.items() if within.high < np.inf)
    settings = np.column_stack(columns)
    shown = tuple(map(str, listed(laws)))
    return Learnt(
        tuple(map(str, laws)),
        tuple(laws.values()),
        settings,
        fewest,
        bounded=bounded,
        shown=shown,
        noise_sd=noise_sd,
    )


def require_integrable(count: int, limit: int) -> None:
    """Refuse too many parameters. A family that can count them before its work asks then."""
    if count > limit:
        raise InputError(
            f"There are {count} parameters to integrate over; the limit is {limit}. Hold some with "
            'fixed=, or use tune, which in formula.fit is method="tune".'
        )


def integrated(surface: Surface, priors: Mapping[str, Any] | None, progress: bool) -> Weighted[Any]:
    """The average of the surface's posteriors, under the priors times the evidence."""
    density = ScoreDensity(surface, read_priors(priors, surface.parameters))
    shown = scalars.flag(progress, "progress")
    d = len(surface.parameters)
    require_integrable(d, surface.most_parameters)
    if d == 0:
        none = np.zeros((1, 0))
        members = surface.members(none)
        learnt = Learnt.nothing(1)
        return Weighted(np.ones(1), members, 0.0, surface.evidence(none[0]), learnt)
    with progress_bar(shown, "fits") as density.tick:
        nodes = _nodes(density)
    for each, score in zip(surface.parameters, nodes.weights @ nodes.scores, strict=True):
        if abs(score) > _ABSURD:
            warn(
                f"The data push {each.name.in_report} far beyond where its prior expects it, so "
                "the result rests on that prior's tail. The model may fit exactly, as with "
                "repeated rows."
            )
    order = np.argsort(nodes.weights, kind="stable")
    kept = np.sort(order[nodes.weights[order].cumsum() > _NEGLIGIBLE])
    settings = density.values(nodes.scores[kept])
    weights = nodes.weights[kept] / nodes.weights[kept].sum()
    members = surface.members(settings)
    learnt = _learnt(density, nodes, kept, members)
    log_evidence = nodes.log_evidence - surface.log_prior_mass(
        lambda size: density.values(np.random.default_rng(0).standard_normal((size, d)))
    )
    return Weighted(weights, members, nodes.error, log_evidence, learnt)
