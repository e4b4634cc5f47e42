"""The surface of a model that has priors in the user's own units, and so σ as a parameter."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Exact, Members
from blm_fn.learning.surface import Surface
from blm_fn.learning.units import Reference
from blm_fn.structures import Parameter, Reported
from blm_fn.structures.parameters import places_of, values_at


def _as_sd(ratio: Parameter, sigma: float) -> Parameter:
    low, high = ratio.bounds
    return ratio._replace(
        name=ratio.name.in_report,
        aliases=frozenset(),
        value=sigma * ratio.value,
        bounds=(sigma * low, sigma * high),
        starts=tuple(sigma * start for start in ratio.starts),
    )


class InUnits(Surface):
    """A surface on which σ is known or the last parameter, with an sd in place of some ratios."""

    def __init__(self, surface: Surface, reference: Reference, given: Iterable[str]) -> None:
        assert reference.structure is not None
        assert reference.state.ledger.noise_precision is not None
        self.surface = surface
        self.sigma_prior = reference.sigma_prior
        self.has_sigma = reference.structure.has_sigma
        self.sigma = reference.state.ledger.noise_precision**-0.5
        names = set(given)
        self.sds = np.array(
            [p.name.is_ratio and p.name.in_report in names for p in surface.parameters], bool
        )
        pairs = zip(surface.parameters, self.sds, strict=True)
        super().__init__([_as_sd(each, self.sigma) if is_sd else each for each, is_sd in pairs])
        self.most_parameters = surface.most_parameters
        self.effort = surface.effort
        if reference.coefficients:
            climbs = max(self.effort.climbs or 0, 3)
            self.effort = self.effort.but(
                climbs=climbs, starts=max(self.effort.starts, 16), conflicts=True
            )

    def removable(self) -> list[list[int]]:
        return self.surface.removable()

    def _sigmas(self, settings: Array) -> Array:
        return settings[:, -1] if self.has_sigma else np.full(len(settings), self.sigma)

    def _ratios(self, settings: Array) -> Array:
        """The settings as the inner surface takes them."""
        with np.errstate(all="ignore"):  # a trial far in a prior's tail then has no evidence
            return settings / np.where(self.sds, self._sigmas(settings)[:, None], 1.0)

    def _corrections(self, settings: Array) -> tuple[Array, Array]:
        if self.sigma_prior is None:
            return np.zeros(len(settings)), np.zeros(len(settings))
        return self.sigma_prior.corrections(np.log(settings[:, -1]))

    def evidence(self, values: Array) -> float:
        corrections, _ = self._corrections(values[None])
        return self.surface.evidence(self._ratios(values[None])[0]) + float(corrections[0])

    def evidences(self, settings: Array) -> Array:
        return self.surface.evidences(self._ratios(settings)) + self._corrections(settings)[0]

    def slopes(self, places: Array) -> tuple[Array, Array]:
        settings = values_at(self.parameters, places)
        heights, gradients = self.surface.slopes(places_of(self.parameters, self._ratios(settings)))
        corrections, slopes = self._corrections(settings)
        if self.has_sigma:  # log ratio = log sd − log σ
            gradients[:, -1] += slopes - gradients[:, self.sds].sum(axis=1)
        return heights + corrections, gradients

    def members(self, settings: Array) -> Members[Exact]:
        return self.surface.members(self._ratios(settings))

    def reported(self, settings: Array) -> Reported:
        reported = self.surface.reported(self._ratios(settings))
        for name, (ratios, within) in list(reported.items()):
            if name.is_ratio:
                reported[name.in_report] = ratios * self._sigmas(settings), within
        for j in np.flatnonzero(self.sds).tolist():  # to the bit, so that it keeps its prior's ends
            reported[self.parameters[j].name] = settings[:, j], self.parameters[j].range
        return reported

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        return self.surface.log_prior_mass(lambda size: self._ratios(draws(size)))
